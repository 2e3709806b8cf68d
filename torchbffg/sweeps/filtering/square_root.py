"""The backward sweep of a linear Gaussian tree, with its messages kept as rows: see `messages/rows.py`.

Rows cannot be added, and both engines fuse by adding. So the tree is first made binary: each vertex has two slots, each
slot is filled by one child or by one block of observations, and a vertex with more of those gets helper vertices below
it, on edges that change nothing. A message is then [q, slot 0, slot 1] with one slot zero, and a sum still fuses.
"""

from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.graph.index import index_of
from torchbffg.graph.schedule import places
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.messages import GaussianMessage
from torchbffg.messages.rows import blank_rows, pull_rows
from torchbffg.messages.tilt import NoisyPins, Quadratic
from torchbffg.planning.layout import Layout, edge_sets
from torchbffg.support import _records
from torchbffg.support._linalg import eye, mv
from torchbffg.sweeps.auxiliary import Auxiliary


class BinaryTree(NamedTuple):
    """The graph's own vertices come first in `layout`, and then the helpers."""

    layout: Layout
    edge_slots: Tensor  # [edges, 2], in the layout's order: 1 at the parent's slot that the edge fills
    block_slots: Tensor  # [blocks]: twice the vertex that each block of observations goes to, plus its slot
    empty: Tensor  # [vertices, 2]: 1 at the slots that no edge fills


def _binary_tree(original: Layout, block_owners: np.ndarray) -> BinaryTree:
    """Pair off what is below each vertex, round by round, until no vertex has more than two."""
    index, schedule, size = original.index, original.schedule, original.size
    owner = np.concatenate([block_owners, schedule.parents])
    child = np.concatenate([np.full(len(block_owners), -1), schedule.children])
    while True:
        counts, rank = np.bincount(owner, minlength=size), places(owner)
        paired = np.flatnonzero((counts[owner] > 2) & (rank < counts[owner] // 2 * 2))
        if not len(paired):
            break
        pairs, pair_of = np.unique(np.stack([owner[paired], rank[paired] // 2]), axis=1, return_inverse=True)
        owner[paired] = size + pair_of.ravel()
        owner, child = np.concatenate([owner, pairs[0]]), np.concatenate([child, size + np.arange(pairs.shape[1])])
        size += pairs.shape[1]
    edges = child >= 0
    binary = index_of(Data(edge_index=index.tensor(np.stack([owner[edges], child[edges]])), num_nodes=size))
    layout = Layout(binary, edge_sets(binary, False), [1])
    empty = np.ones((size, 2))
    empty[owner[edges], rank[edges]] = 0
    slots = np.eye(2)[rank[edges][layout.groups[0].edges[:, 0]]]
    return BinaryTree(layout, *map(index.tensor, (slots, (2 * owner + rank)[~edges], empty)))


def _unpack(terms: Tensor, size: int) -> tuple[Quadratic, NoisyPins]:
    q, rows = terms.split([1 + size + size * size, 2 * size * (size + 2)], -1)
    return Quadratic.unpack(q), NoisyPins.unpack(rows.unflatten(-1, (2 * size, size + 2)))


class RowStep(NamedTuple):
    """An edge's step from its parent's centre to its child's."""

    matrix: Tensor
    offset: Tensor
    scale: Tensor
    slot: Tensor  # [..., 2]: 1 at the slot of the parent that this edge fills


def pull_step(terms: Tensor, s: RowStep) -> tuple[Tensor, tuple[Tensor, ...]]:
    q, rows = pull_rows(*_unpack(terms, s.offset.shape[-1]), s.matrix, s.offset, s.scale)
    slots = s.slot.unsqueeze(-1) * rows.pack().flatten(-2).unsqueeze(-2)
    return _records.concatenate_last([q.pack(), slots.flatten(-2)]), ()


class RowSweep:
    """What the sweep starts from (`initial`), what it reads (`steps`), and how to read its result.

    With a `slack` [..., d], every step has that much more noise in each coordinate.
    """

    def __init__(self, auxiliary: Auxiliary, slack: Tensor | None) -> None:
        plan, own = auxiliary.process.plan, cast(GaussianMessage, auxiliary.evidence)
        index = plan.index
        size = plan.space.size
        lead = (1, *plan.batch_shape)
        self.plan = plan
        self.centre = own.centre
        packed = cast(NoisyPins, own.centred_pins).pack().expand(plan.layout.size, *lead, -1, -1)
        packed = torch.nn.functional.pad(packed, (0, 0, 0, -packed.shape[-2] % size))
        blocks = packed.unflatten(-2, (-1, size)).movedim(-3, 1)  # [vertices, blocks, *lead, d rows, d + 2]
        used = NoisyPins.unpack(blocks).active.flatten(2).any(2)
        pattern = used.numpy(force=True)
        self.tree = tree = index.keep(
            ("binary", plan.layout, pattern.tobytes()), lambda: _binary_tree(plan.layout, pattern.nonzero()[0])
        )
        count = tree.layout.size
        slots = packed.new_zeros(2 * count, *blocks.shape[2:]).index_copy(0, tree.block_slots, blocks[used])
        rows, constant = blank_rows(NoisyPins.unpack(slots))
        empty = tree.empty.to(packed).reshape(2 * count, *plan.ones)
        slots = (rows.pack() * empty[..., None, None]).unflatten(0, (count, 2)).movedim(1, -3).flatten(-3)
        q = own.pack().expand(plan.layout.size, *lead, -1)
        c, F, H = Quadratic.unpack(torch.cat([q, q.new_zeros(count - plan.layout.size, *q.shape[1:])]))
        c = c + (constant * empty).unflatten(0, (count, 2)).sum(1)
        self.initial = torch.cat([Quadratic(c, F, H).pack(), slots], -1)
        self.steps = self._steps(cast(list[GaussianAuxiliary], auxiliary.edges))
        if slack is not None:
            real = index.tensor(tree.layout.groups[0].vertices < plan.layout.size).reshape(-1, 1, *plan.ones, 1)
            self.steps = self.steps._replace(
                scale=_records.concatenate_last([self.steps.scale, torch.diag_embed(slack * real)])
            )

    def _steps(self, edges: list[GaussianAuxiliary]) -> RowStep:
        """The edge into a helper is the identity."""
        plan, layout, size = self.plan, self.tree.layout, self.plan.space.size
        identity = eye(size, plan.like).reshape(1, 1, *plan.ones, size, size)
        centre = self.centre.expand(plan.layout.size, *self.centre.shape[1:]).unsqueeze(1)
        rank = max(edge.linear.scale.shape[-1] for edge in edges)
        steps, vertices = [], [group.vertices for group in plan.layout.groups]
        for group, (matrix, offset, scale) in zip(plan.layout.groups, (edge.linear for edge in edges)):
            matrix = identity if matrix is None else matrix
            offset = mv(matrix, centre[group.parent_rows[:, 0]]) - centre[group.rows] + offset
            steps.append((matrix, offset, torch.nn.functional.pad(scale, (0, rank - scale.shape[-1]))))
        vertices.append(np.arange(plan.layout.size, layout.size))
        steps.append((identity, torch.zeros_like(identity[..., 0]), identity.new_zeros(*identity.shape[:-1], rank)))
        place = np.zeros(layout.size, np.int64)
        place[np.concatenate(vertices)] = np.arange(sum(map(len, vertices)))
        joined = _records.take(
            _records.join(steps, list(map(len, vertices))), plan.index.tensor(place[layout.groups[0].vertices])
        )
        return RowStep(*joined, self.tree.edge_slots.to(plan.like).reshape(-1, 1, *plan.ones, 2))

    def messages(self, terms: Tensor) -> GaussianMessage:
        q, rows = _unpack(terms[: self.plan.layout.size], self.plan.space.size)
        return GaussianMessage(*q, self.centre, rows._replace(value=rows.value + mv(rows.matrix, self.centre)))
