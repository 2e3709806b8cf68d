"""Renew a path of finite states on a DAG in blocks, each drawn exactly given the rest.

Each vertex is linked to the parent that sways it most: in an epidemic, the same individual a step earlier. The vertices
are coloured so that two of one colour meet in a kernel only along such a link. Given the other colours, a colour is
then a forest of *strands*, on which backward filtering is exact, and a guided draw needs no weight. For coupled chains
this is the sampler of Touloupou, Finkenstädt and Spencer (2020).

The density of a path is a product of entries of one flat table, one *cell* for each kernel, root and observation.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.engines.fused.renewal import Renewal, Rows
from torchbffg.engines.portable import PORTABLE
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.merge import MergeAuxiliary
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import FiniteMessage
from torchbffg.messages.finite import peak
from torchbffg.messages.space import MOST_UNROLLED_STATES
from torchbffg.planning.plan import Plan
from torchbffg.support import _records
from torchbffg.support._linalg import safe_log
from torchbffg.sweeps.auxiliary import Auxiliary


def _kernels(auxiliary: Auxiliary) -> list[object]:
    return [edges.inner if isinstance(edges, MergeAuxiliary) else edges for edges in auxiliary.edges]


def strand_obstacle(auxiliary: Auxiliary) -> str | None:
    """Why the paths of this process cannot be renewed by strands, or None."""
    process, plan = auxiliary.process, auxiliary.process.plan
    if not plan.space.states or not all(isinstance(kernel, FiniteAuxiliary) for kernel in _kernels(auxiliary)):
        return "a kernel is not a FiniteChain or a JumpChain"
    if plan.layout.size > plan.index.size:
        return "a kernel is a Sequential"
    if plan.batch_shape:
        return "the parameters have batch dimensions"
    if not all(rule.traits.exact for rule, _, _ in process.observations):
        return "an observation has an auxiliary"
    if any((np.diff(np.sort(group.parents), axis=1) == 0).any() for group in plan.layout.groups):
        return "a vertex has the same parent twice"
    return None


def _observed(plan: Plan) -> np.ndarray:
    """The vertices with a value or a set of states."""
    return np.unique(np.concatenate([own.vertex[own.informative] for own in plan.readings]))


def log_tables(auxiliary: Auxiliary) -> list[Tensor]:
    """The log-probabilities [rows or 1, sites or 1, joint parents, K] of the roots, each group and the data."""
    plan, root, evidence = auxiliary.process.plan, auxiliary.root, auxiliary.evidence
    assert isinstance(evidence, FiniteMessage)
    if isinstance(root, FixedRoot):
        law = plan.space.point_mass(root.value)[:, 0].unflatten(-1, (plan.space.size, 1, -1))
    else:
        assert isinstance(root, FiniteAuxiliary)
        law = root.matrix[:, 0, 0, :, :1]
    matrices = [kernel.matrix[:, 0, 0] for kernel in _kernels(auxiliary) if isinstance(kernel, FiniteAuxiliary)]
    seen = _records.take(evidence, plan.index.tensor(_observed(plan))).expanded()
    return [*map(safe_log, (law, *matrices)), (seen.log_values + seen.c.unsqueeze(-1))[:, 0].unsqueeze(-2)]


def strongest_parents(plan: Plan, tables: Sequence[Tensor]) -> list[int]:
    """For each group, the place of the parent whose state moves the child's law the furthest."""
    found = []
    for group, table in zip(plan.layout.groups, tables[1:]):
        law = table.exp().mean((0, 1)).unflatten(0, [table.shape[-1]] * group.arity)
        found.append(int(np.argmax([float((law - law.mean(k, True)).abs().sum()) for k in range(group.arity)])))
    return found


class _Factors(NamedTuple):
    """The cell of each is offset + Σ strides·x[vertices]. The first of its vertices is the one that it gives a law."""

    offset: Tensor  # [factors, sites]
    vertices: Tensor  # [places, factors]
    strides: Tensor  # [places, factors, 1]; zero at a place that it does not use

    def cells(self, x: Tensor) -> Tensor:
        cells = self.offset
        for vertices, strides in zip(self.vertices, self.strides):
            cells = torch.addcmul(cells, x.index_select(0, vertices), strides)
        return cells


class _Colour(NamedTuple):
    """Its vertices are rows in the order of their depth. One more row stands above those that have no link."""

    vertices: Tensor
    above: Tensor
    cuts: list[int]  # between its levels
    own: _Factors  # for each row, with its own state and that of its link left out
    moves: Tensor  # [rows, 1, K, K]: what those two add to its cell
    others: _Factors  # the children and observations outside the colour, with the state of its row left out
    other_moves: Tensor  # [others, 1, K]
    other_rows: Tensor


def _coloured(order: np.ndarray, link: np.ndarray, vertices: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Greedily, each vertex taking the colour of its link where it can."""
    size, pairs = len(link), []
    for a, b in itertools.combinations(range(vertices.shape[1]), 2):
        clash = used[:, a] & used[:, b] & ((a > 0) | (link[vertices[:, 0]] != vertices[:, b]))
        pairs.append(vertices[clash][:, [a, b]])
    first, second = np.concatenate([np.zeros((0, 2), np.int64), *pairs]).T
    clashes = sparse.csr_array(
        (np.ones(2 * len(first)), (np.append(first, second), np.append(second, first))), (size,) * 2
    )
    rivals, starts, links, colours = clashes.indices.tolist(), clashes.indptr.tolist(), link.tolist(), [-1] * size
    for vertex in order.tolist():
        taken = {-1, *(colours[rival] for rival in rivals[starts[vertex] : starts[vertex + 1]])}
        wished = (colours[links[vertex]], *range(len(taken)))
        colours[vertex] = next(colour for colour in wished if colour not in taken)
    return np.array(colours)


class Path(NamedTuple):
    states: Tensor  # [vertices, sites]
    cells: Tensor  # [factors, sites]


class Strands:
    """The Gibbs sampler of a plan, given the shapes of its `log_tables` and each group's linked parent."""

    def __init__(self, plan: Plan, shapes: Sequence[Sequence[int]], places: Sequence[int]) -> None:
        self.plan, index, states = plan, plan.index, shapes[0][-1]
        groups, roots, seen = plan.layout.groups, index.schedule.roots, _observed(plan)
        members = [roots[:, None], *(np.column_stack([g.vertices, g.parents]) for g in groups), seen[:, None]]
        width, start = max(own.shape[1] for own in members), 0
        offsets, vertices, strides = (list[np.ndarray]() for _ in range(3))
        for own, (rows, sites, joint, _) in zip(members, shapes):
            number = np.arange(len(own))[:, None] % max(rows, 1) * sites + np.arange(plan.space.size) % sites
            offsets.append(start + number * joint * states)
            start += rows * sites * joint * states
            powers = np.append(1, states ** np.arange(own.shape[1] - 1, 0, -1))
            for found, values in ((vertices, own), (strides, np.broadcast_to(powers, own.shape))):
                found.append(np.pad(values, ((0, 0), (0, width - own.shape[1]))))
        self._offset, self._vertices, self._strides = map(np.concatenate, (offsets, vertices, strides))
        link = np.arange(index.size)
        for group, place in zip(groups, places):
            link[group.vertices] = group.parents[:, place]
        order = np.argsort(index.schedule.depth, kind="stable")
        colours = _coloured(order, link, self._vertices, self._strides > 0)
        self._members = [order[colours[order] == k] for k in range(colours.max() + 1)]
        self._link, self._states = np.where(colours[link] == colours, link, np.arange(index.size)), states
        self._own = np.argsort(self._vertices[: index.size, 0])
        self._all = self._factors(np.arange(len(self._offset)), self._strides)
        self._first_observation = start - math.prod(shapes[-1])
        fused = (
            not plan.strategy.prefers_parallel_algorithms
            and states <= MOST_UNROLLED_STATES
            and native.compiler_obstacle() is None
        )
        self._renewal = self._native() if fused else None

    def _native(self) -> Renewal:
        members, (factor, place) = np.concatenate(self._members), np.nonzero(self._strides)
        row, child, vertex = np.argsort(members), self._vertices[factor, 0], self._vertices[factor, place]
        linked = (place > 0) & (self._link[child] == vertex)
        link_stride, ties = np.zeros_like(members), np.column_stack([factor, self._strides[factor, place]])
        link_stride[child[linked]] = ties[linked, 1]
        kept = (factor != self._own[child]) | (place > 0)
        keys = (2 * row[vertex] + linked)[kept]
        bounds = np.searchsorted(np.sort(keys), 2 * np.arange(len(members)) + np.arange(3)[:, None])
        rows = Rows(members, row[self._link[members]], self._own[members], link_stride[members], *bounds)
        cuts = [0, *itertools.accumulate(map(len, self._members))]
        return Renewal(rows, ties[kept][np.argsort(keys, kind="stable")], cuts, self._states)

    def _factors(self, chosen: np.ndarray, strides: np.ndarray) -> _Factors:
        places = (strides > 0).any(0)
        arrays = self._offset[chosen], self._vertices[chosen][:, places].T, strides[:, places].T[..., None]
        return _Factors(*(self.plan.index.tensor(np.ascontiguousarray(array)) for array in arrays))

    @cached_property
    def _colours(self) -> list[_Colour]:
        return list(map(self._colour, self._members))

    def _colour(self, members: np.ndarray) -> _Colour:
        index, count, labels, link = self.plan.index, len(members), np.arange(self._states), self._link
        row = np.full(index.size, count)
        row[members] = np.arange(count)
        inside = (row[self._vertices] < count) & (self._strides > 0)
        own = self._own[members]
        others = np.setdiff1d(np.flatnonzero(inside.any(1)), own)
        fixed, moving, depths = self._strides * ~inside, self._strides * inside, index.schedule.depth[members]
        moves = moving[own, 1:].sum(1)[:, None, None, None] * labels[:, None] + labels
        above = np.where(link[members] == members, count, row[link[members]])
        return _Colour(
            index.tensor(members),
            index.tensor(above),
            [0, *(np.flatnonzero(np.diff(depths)) + 1).tolist(), count],
            self._factors(own, fixed[own]),
            index.tensor(moves),
            self._factors(others, fixed[others]),
            index.tensor(moving[others].sum(1)[:, None, None] * labels),
            index.tensor(row[self._vertices[others, inside[others].argmax(1)]]),
        )

    def path(self, states: Tensor) -> Path:
        return Path(states, self._all.cells(states))

    def renew(self, path: Path, table: Tensor, uniform: Tensor) -> Path:
        """Draw each colour's states anew in turn, given the flat table and uniform numbers [vertices, sites]."""
        laws, seen = table[: self._first_observation], table[self._first_observation :].view(-1, self._states)
        chances = torch.cat([laws, (seen - peak(seen)).flatten()]).exp()
        if self._renewal and (renewed := self._renewal(*path, chances, uniform)):
            return Path(*renewed)
        x, noise = path.states, torch.special.ndtri(uniform).to(table.dtype)
        for colour in self._colours:
            matrix = chances.take(colour.own.cells(x)[..., None, None] + colour.moves)
            terms = table.take(colour.others.cells(x).unsqueeze(-1) + colour.other_moves)
            seen = terms.new_zeros(len(matrix) + 1, *terms.shape[1:]).index_add_(0, colour.other_rows, terms)
            edges = FiniteAuxiliary(matrix[:, None, None], None, dense=False)
            drawn = _by_level(colour, edges, seen.unsqueeze(1), noise[colour.vertices].unsqueeze(1))
            x = x.index_copy(0, colour.vertices, drawn[:-1, 0].long())
        return self.path(x)


def _by_level(colour: _Colour, edges: FiniteAuxiliary, log_values: Tensor, noise: Tensor) -> Tensor:
    levels, guides = list(itertools.starmap(slice, itertools.pairwise(colour.cuts))), []
    for rows in levels[::-1]:
        sent, guide = _records.take(edges, rows).pull(FiniteMessage.of(log_values[rows]), PORTABLE)
        assert isinstance(sent, FiniteMessage)
        log_values.index_add_(0, colour.above[rows], sent.log_values)
        guides.append(guide)
    x = torch.zeros_like(log_values[..., 0])
    for rows, guide in zip(levels, guides[::-1]):
        x[rows] = guide.draw(x[colour.above[rows]], noise[rows], PORTABLE).state
    return x
