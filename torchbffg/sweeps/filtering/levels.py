"""The backward filter one level at a time, and the weights that keep it exact when a user's layer changes a message.

The weights of the guided edges assume that g at a vertex is the product of its observation and of what its children
pull back. If a layer puts another function in that place, a path gains the ratio of the two at its state there.
"""

import math

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.interface import EdgeGuide, Engine, Move
from torchbffg.messages import Message
from torchbffg.messages.finite import log_ratio
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.sweeps.auxiliary import Auxiliary


class LevelSweep:
    """What the layer needs to pass the messages of an auxiliary from block to block.

    Attributes:
        own: for each block, the packed terms of its observations.
        guides: for each block that has been pulled back, its guided kernel.
    """

    def __init__(self, auxiliary: Auxiliary) -> None:
        plan, evidence = auxiliary.process.plan, auxiliary.evidence
        self.auxiliary, self.levels, self.guides = auxiliary, plan.layout.levels, dict[int, EdgeGuide]()
        self._sizes, self._edges = [block.size for block in self.levels.blocks], self.levels.by_block(auxiliary.edges)
        self._frames = _records.split(_records.take(evidence, self.levels.order), self._sizes)
        terms = evidence.pack().expand(plan.layout.size, 1, *plan.batch_shape, -1)
        self.own: tuple[Tensor, ...] = terms[self.levels.order].split(self._sizes)

    def _frame_above(self, number: int) -> Message:
        """For each edge of a block, a message in the coordinates of its parent."""
        _, _, sources, edge_index = self.levels.blocks[number]
        above = _records.join([self._frames[own] for own in sources], [self._sizes[own] for own in sources])
        return _records.take(above, edge_index[0])

    def _by_child(self, number: int, terms: Tensor) -> Tensor:
        """A child with several parents has its terms on each of its edges."""
        return terms[:: len(terms) // self._sizes[number]]

    def pull(self, number: int, terms: Tensor) -> Tensor:
        engine = self.auxiliary.process.plan.engines[self.levels.blocks[number].group]
        message = self._frames[number].unpack(self._by_child(number, terms))
        pulled, self.guides[number] = self._edges[number].pull(message, engine)
        return pulled.about(self._frame_above(number)).pack().expand_as(terms)

    def messages(self, inbox: list[Tensor]) -> Message:
        """g at each vertex, from the terms of each block."""
        return self.auxiliary.evidence.unpack(torch.cat(inbox)[self.levels.restore])


class WatchedSweep(LevelSweep):
    """A sweep that notes what the layer gave each pullback, and what that returned."""

    def __init__(self, auxiliary: Auxiliary) -> None:
        super().__init__(auxiliary)
        self._given, self._pulled = dict[int, Tensor](), dict[int, Tensor]()
        self._vertices = auxiliary.process.plan.layout.block_owners

    def context(self, number: int) -> tuple[Message, Tensor]:
        """The arguments `frame` and `vertices` of the layer's `message`."""
        return self._frame_above(number), self._vertices[number][self.levels.blocks[number].edge_index[1]]

    def pull(self, number: int, terms: Tensor) -> Tensor:
        self._given[number], self._pulled[number] = self._by_child(number, terms).clone(), super().pull(number, terms)
        return self._pulled[number].clone()  # the layer may change it in place

    def true_and_used(self, at_roots: Tensor, name: str) -> tuple[Message, Message]:
        """At each vertex, the g that the weights assume, and the g that guides the paths."""
        true, numbers = list(self.own), range(1, len(self.own))
        require(len(self._given) == len(numbers), f"{name}.message must call pull, which makes each edge's guide.")
        for number in reversed(numbers):
            _, _, sources, edge_index = self.levels.blocks[number]
            pulled = self._pulled[number]
            nothing = pulled.new_zeros(sum(self._sizes[own] for own in sources), *pulled.shape[1:])
            self.levels.deliver(number, nothing.index_add(0, edge_index[0], pulled), true)
        used = [at_roots, *map(self._given.__getitem__, numbers)]
        require(
            holds("every state is kept", (torch.cat(used) > -math.inf) | ~(torch.cat(true) > -math.inf)),
            f"{name} gives NaN, or rules out a state that the data allow. No weight can make up for that.",
        )
        return self.messages(true), self.messages(used)


class Corrected(EdgeGuide):
    """A guide toward the function `used`, whose weights are put right for the `true` one."""

    inner: EdgeGuide
    true: Message
    used: Message

    def _corrected(self, log_weight: Tensor | None, state: Tensor) -> Tensor | None:
        return _records.total(log_weight, log_ratio(self.true.evaluate(state), self.used.evaluate(state)))

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        move = self.inner.draw(x, noise, engine)
        return move._replace(log_weight=self._corrected(move.log_weight, move.state))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        log_density, log_weight = self.inner.score(x, move)
        return log_density, self._corrected(log_weight, move.state)
