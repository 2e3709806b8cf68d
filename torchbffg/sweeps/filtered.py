"""The result of the backward filter, and the guides that turn one such result into another.

Paths are steered through this one interface, whatever kind of guide does that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.interface import (
    Between,
    EdgeGuide,
    Engine,
    Move,
)
from torchbffg.messages import Message
from torchbffg.planning.layout import rows_last
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Observations, Paths, Process
from torchbffg.support import _records
from torchbffg.support._modes import isolated, lazy
from torchbffg.sweeps.auxiliary import Auxiliary

Weighed = Sequence[tuple[Observations, Message | None]]


class Guide:
    """A way to steer paths toward the data. Subclass it, override `propose`, and pass an instance as `Model(guide=)`.

    Every move along an edge is a function of standard normal noise. A guide of your own draws that noise from another
    law, and gives the ratio of the two densities, so the weights stay exact. It may also be an `nn.Module`.

    Attributes:
        builds_on: "linearised", if unchanged noise is to give the library's guided move. With "bootstrap" it gives a
            move of the model itself.
        name: what `guided.guide` shows.

    Example:
        >>> class Wider(Guide):
        ...     def propose(self, noise, x, vertices):
        ...         return 1.1 * noise, (math.log(1.1) - 0.105 * noise**2).sum(-1)
    """

    builds_on = "linearised"
    # The library's own guides override `steer`, and say by these what a caller may expect of them.
    is_native = False  # it can run in compiled loops, so its particles are cheap
    has_density = False  # its paths have a `log_prob`
    is_myopic = False  # it sees only a few observations ahead, so it relies on many particles
    is_blind = False  # it sees none
    cloud: Paths | None = None  # the states that it was fitted to, if they are not those of the first filter

    @property
    def name(self) -> str:
        return type(self).__name__

    def propose(self, noise: Tensor, x: Tensor, vertices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise to move by, and the log of its standard normal density over its density under this guide.

        Args:
            noise: [edges, particles, *batch, n], standard normal. It holds the noise of each step of the edge in turn.
            x: [edges, particles, *batch, d], the states at the edges' parents.
            vertices: [edges], the vertex that each edge leads to.

        The noise keeps its shape, and the logarithm has the shape [edges, particles, *batch].
        """
        raise NotImplementedError

    def steer(self, first: "Filtered") -> "Filtered":
        """Put this guide in the place of that which the `first` filter of the model has."""
        guiding, groups = first.guiding(), first.plan.layout.groups
        guides: list[EdgeGuide] = [_Proposed(own, g.owner_rows, self) for own, g in zip(guiding.group_guides, groups)]
        steered = replace(first, guide=self, replaced=first.linearised, own_guides=guides)
        return replace(steered, root_guide=guiding.root_guide, refilter=None)


class Linearised(Guide):
    """The guide that the backward filter itself gives."""

    name, is_native, has_density = "linearised", True, True

    def steer(self, first: "Filtered") -> "Filtered":
        return first


LINEARISED = Linearised()


class _Proposed(EdgeGuide):
    inner: EdgeGuide
    vertices: Tensor
    guide: Guide

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        lead = _records.common_shape(x.shape[:-1], noise.shape[:-1])
        z, log_ratio = self.guide.propose(noise.expand(*lead, -1), x.expand(*lead, -1), self.vertices)
        require(
            z.shape == (*lead, noise.shape[-1]) and log_ratio.shape == lead,
            f"{self.guide.name}.propose must return noise of shape {[*lead, noise.shape[-1]]} and a logarithm of shape "
            f"{list(lead)}, not {list(z.shape)} and {list(log_ratio.shape)}.",
        )
        move = self.inner.draw(x, z.to(noise), engine)
        return move._replace(log_weight=_records.total(move.log_weight, log_ratio.to(noise)))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError(f"Paths under {self.guide.name} have no log_prob. Use draw() and its log_weight.")


@dataclass(frozen=True, eq=False)
class Filtered:
    """The result of the backward filter.

    Attributes:
        messages: g at each vertex, in the user's order. For real states it has `c` [*batch, vertices], `F` and `H`,
            with g(x) = exp(c + Fᵀx − ½xᵀHx), and `pins` for exact observations. For finite states, `log_values` and
            `c`.
        log_normalizer: log g at the root, averaged over the root's law: [*batch], or [*batch, graphs].
    """

    auxiliary: Auxiliary
    centred: Message  # g at each vertex, as the sweeps hold it
    at_roots: Tensor  # [roots, 1, *batch]: the terms of the log-normalizer
    totals: Tensor  # [graphs, 1, *batch]: their sums
    root_guide: EdgeGuide
    weighed: Weighed  # the observations that weigh a path, each with the part of it that the guide has already counted
    between: list[Between] | None = None  # from a sweep of the whole graph: for each group, g between its steps
    level_guides: dict[int, EdgeGuide] | None = None  # from a sweep level by level: the guide of each block
    refilter: "Callable[[], Filtered] | None" = None  # where the steps have a slack, this filters with it
    guide: Guide = LINEARISED  # with θ and the data, this is all that the forward sweep depends on
    replaced: "Filtered | None" = None  # the model's first filter, if this is under another guide
    own_guides: list[EdgeGuide] | None = None  # for each group, if some kernel makes its guide in its own way
    settled: bool | None = None  # whether the plain rounds of linearisation sufficed; None if the user fixed the rounds
    posterior_noise: Callable[[Tensor], Tensor] | None = None  # for an exact model on a network: see `networks.py`
    pilot: Any = None  # the bootstrap filter that a discounted guide took its reference from, if it was given none

    @property
    def process(self) -> Process:
        return self.auxiliary.process

    @property
    def plan(self) -> Plan:
        return self.auxiliary.process.plan

    @property
    def linearised(self) -> "Filtered":
        return self.replaced or self

    @property
    def log_normalizer(self) -> Tensor:
        return self.plan.by_graph_last(self.totals, self.plan.batch_shape)

    @lazy
    def messages(self) -> Message:
        shape, plain = (self.plan.index.size, 1, *self.plan.batch_shape), self.plan.layout.visible(self.centred).plain()
        full = _records.apply(lambda x: x.expand(*shape, *x.shape[len(shape) :]), plain)
        return rows_last(full, shape[2:], len(shape) - 2)

    @property
    def obstacle(self) -> str | None:
        """Why its paths are drawn in torch, whatever the plan allows; or None."""
        if not self.guide.is_native:
            return f"a {self.guide.name} guides the paths"
        return self.plan.guided_obstacle if self.auxiliary.form.guided else None

    def under(self, guide: Guide) -> "Filtered":
        """The same process under this guide. One that has been put in place already is kept."""
        return self if guide is self.guide else guide.steer(self)

    def steered(
        self, guide: Guide, weighed: Weighed, at_roots: Tensor, root_guide: EdgeGuide, guides: dict[int, EdgeGuide]
    ) -> "Filtered":
        """This result with other guides, one for each block. Its messages stay those of the linearised filter."""
        totals = self.plan.per_graph([(self.plan.layout.roots, at_roots)], (1, *self.plan.batch_shape))
        return Filtered(
            self.auxiliary, self.centred, at_roots, totals, root_guide, weighed, None, guides, None, guide, self
        )

    @cached_property
    @isolated
    def _with_slack(self) -> "Filtered":
        assert self.refilter is not None
        return self.refilter()

    def guiding(self) -> "Filtered":
        """The result whose guides steer the forward sweep."""
        return self if self.refilter is None else self._with_slack

    def whole_guides(self) -> list[EdgeGuide] | None:
        """The guide of each group with g at every vertex, which is what an engine needs to sweep the whole graph."""
        if self.level_guides is not None or self.own_guides is not None:
            return None
        return [edge.guide(self.centred, own) for edge, own in zip(self.auxiliary.edges, self._between())]

    def _between(self) -> list[Between]:
        return self.between or [None] * len(self.auxiliary.edges)

    @lazy
    def group_guides(self) -> list[EdgeGuide]:
        if self.own_guides is not None:
            return self.own_guides
        if self.level_guides is not None:
            return self.plan.layout.levels.by_group(self.level_guides)
        edges = zip(self.auxiliary.edges, self.plan.layout.groups, self._between())
        return [edge.guide(_records.take(self.centred, group.rows), own) for edge, group, own in edges]

    @lazy
    def block_guides(self) -> dict[int, EdgeGuide]:
        if self.level_guides is not None and self.own_guides is None:
            return self.level_guides
        return self.plan.layout.levels.by_block(self.prepared_guides)

    @lazy
    def prepared_guides(self) -> list[EdgeGuide]:
        """The guides of the groups, for a caller that takes a few of their edges at a time."""
        return [own.prepared(engine) for own, engine in zip(self.group_guides, self.plan.engines)]
