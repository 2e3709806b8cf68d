"""A graph as the sweeps see it: cut into segments, and sorted. It is free of any model's parameters.

A segment is the stretch of an edge on which one kernel acts. Most edges are one segment. An edge whose kernel is a
`Sequential` is several, with a hidden vertex between each and the next. Hidden vertices are numbered after the user's.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchbffg.engines.route import Itinerary, Route
from torchbffg.errors import InputError
from torchbffg.graph.index import GraphIndex
from torchbffg.graph.schedule import Schedule
from torchbffg.support import _records


class EdgeSet(NamedTuple):
    """The user's vertices that one kernel leads into, from the same number of parents."""

    kind: int  # their edge_type
    arity: int
    vertices: np.ndarray
    averaged: bool = False  # the kernel runs along each parent edge, and one more segment takes the mean of the ends
    key: bytes = b""  # tells apart the sets that one kind of edge is split into


def edge_sets(index: GraphIndex, typed: bool) -> list[EdgeSet]:
    schedule, kinds = index.schedule, np.zeros(index.size, np.int64)
    if typed:
        kinds[schedule.children] = types = index.array("edge_type")
        if len(mixed := np.flatnonzero(kinds[schedule.children] != types)):
            raise InputError(
                f"The edges into {index.name(schedule.children[mixed[0]])} differ in edge_type, but one "
                "kernel takes all its parents."
            )
    inner = np.flatnonzero(schedule.in_degree)
    keys = kinds[inner] * (schedule.in_degree.max() + 1) + schedule.in_degree[inner]
    members = (inner[keys == key] for key in np.unique(keys))
    return [EdgeSet(int(kinds[own[0]]), int(schedule.in_degree[own[0]]), own) for own in members]


class Group:
    """The segments on which one kernel acts, from the same number of parents, shallowest first.

    Attributes:
        vertices: [rows], where they end; parents: [rows, number of parents], where they begin. `rows` and
            `parent_rows` are the same as tensors.
        owners, edges: the user's vertex below each segment, and the user's edges [rows, any] into that. Above a hybrid
            they are only those in the place `slot` among its parents.
    """

    def __init__(self, layout: "Layout", kind: int, vertices: np.ndarray, slot: int | None = None) -> None:
        index, schedule, given = layout.index, layout.schedule, layout.index.schedule
        self.kind, self.vertices = kind, vertices[np.argsort(schedule.depth[vertices], kind="stable")]
        self._depths, self._size = schedule.depth[self.vertices], layout.size
        self.arity, self.owners = int(schedule.in_degree[vertices[0]]), layout.owners[self.vertices]
        self.parents = schedule.parents[schedule.incoming[schedule.first[self.vertices, None] + np.arange(self.arity)]]
        self.edges = given.incoming[given.first[self.owners, None] + np.arange(given.in_degree[self.owners[0]])]
        self.edges = self.edges if slot is None else self.edges[:, slot, None]
        self.lengths = given.length_into[self.owners] if given.lengths is None else given.lengths[self.edges[:, 0]]
        self.longest_edge, self.start_times = float(self.lengths.max()), index.times[given.parents[self.edges[:, 0]]]
        measured = index.optional("edge_has_length")
        self.has_lengths = given.lengths is not None and (measured is None or bool(measured[self.edges].all()))
        self.rows, self.parent_rows = index.tensor(self.vertices), index.tensor(self.parents)
        self.owner_rows = index.tensor(self.owners)

    @cached_property
    def route(self) -> Route:
        return Route(self.parents[:, 0], self.vertices, self._depths, self._size, noise=self.owners)

    def starts(self, states: Tensor) -> Tensor:
        """The parents' states of each row, laid end to end."""
        return join_parents(states[self.parent_rows.flatten()], self.arity)


def join_parents(states: Tensor, arity: int) -> Tensor:
    return states if arity == 1 else states.unflatten(0, (-1, arity)).movedim(1, -2).flatten(-2)


class Block(NamedTuple):
    """The rows of one group at one depth. Block 0 is the roots.

    `edge_index` runs from the rows of the blocks `sources`, taken together, to this block's own.
    """

    group: int
    size: int
    sources: list[int]
    edge_index: Tensor


class Levels(NamedTuple):
    blocks: list[Block]
    order: Tensor  # the vertices, block after block
    restore: Tensor  # the place of each vertex in that order

    def sizes(self, group: int) -> list[int]:
        return [block.size for block in self.blocks if block.group == group]

    def by_block(self, records: Sequence[_records.Nested]) -> dict[int, _records.Nested]:
        """One record for each group, cut into one for each block but the roots'."""
        pieces = [iter(_records.split(record, self.sizes(group))) for group, record in enumerate(records)]
        return {number: next(pieces[block.group]) for number, block in enumerate(self.blocks) if number}

    def deliver(self, number: int, sent: Tensor, inbox: list[Tensor]) -> None:
        """Add what a block has `sent` to the terms of the blocks above it, which have their entries in the `inbox`."""
        sources = self.blocks[number].sources
        for source, terms in zip(sources, sent.split([self.blocks[own].size for own in sources])):
            inbox[source] = inbox[source] + terms

    def by_group(self, records: dict[int, _records.Nested]) -> list[_records.Nested]:
        """The inverse of `by_block`."""
        pieces: dict[int, list[_records.Nested]] = {}
        for number in range(1, len(self.blocks)):
            pieces.setdefault(self.blocks[number].group, []).append(records[number])
        return [_records.join(pieces[group], self.sizes(group)) for group in sorted(pieces)]


class Contracting(NamedTuple):
    """A `Round` of tree contraction, as tensors."""

    gone: Tensor
    edge_index: Tensor  # from those, numbered apart, to their parents
    below: Tensor
    kept: Tensor
    kept_edges: Tensor  # for each kept vertex, its edge among the old ones followed by the joined ones
    restore: Tensor  # the place of each vertex among the kept followed by the gone


class Layout:
    """The edges of each of the `sets` are cut into so many `segments`.

    Attributes:
        size, schedule, graph_ids: as those of the index, with the hidden vertices.
        owners: for each vertex, the user's vertex at the end of its edge.
        stretches: for each of the sets, the numbers of its groups in the order in which they act.
        runs: the same, but with one for each parent edge of a set that is `averaged`, and without the mean.
        is_simple: the graph is a forest with one kernel on every edge.
        is_split: the edges of some kernel are in several groups, by their numbers of steps.
        is_network: some vertices have several parents, and each of those takes the mean of its parent edges.
    """

    def __init__(self, index: GraphIndex, sets: Sequence[EdgeSet], segments: Sequence[int]) -> None:
        self.index, given = index, index.schedule
        self.roots, lone = index.tensor(given.roots), int(given.roots[0])
        self.root_rows = slice(lone, lone + 1) if len(given.roots) == 1 else self.roots  # a slice copies nothing
        self.owners, entry, links = np.arange(index.size), given.children.copy(), list[np.ndarray]()
        self.stretches, self.runs, members = list[range](), list[range](), list[tuple[int, np.ndarray, int | None]]()
        for (kind, arity, vertices, averaged, _), count in zip(sets, segments):
            first = len(members)
            edges = given.incoming[given.first[vertices, None] + np.arange(arity)]
            for slot in range(arity) if averaged else [None]:
                added = count - (not averaged)
                hidden = len(self.owners) + np.arange(added * len(vertices)).reshape(-1, len(vertices))
                ends, self.owners = np.vstack([hidden, vertices]), np.append(self.owners, np.tile(vertices, added))
                entry[edges if slot is None else edges[:, slot, None]] = ends[0, :, None]
                links.append(np.stack([ends[:-1].ravel(), ends[1:].ravel()]))
                self.runs.append(range(len(members), len(members) + count))
                members += [(kind, own, slot) for own in ends[:count]]
            members += [(kind, vertices, None)] * averaged
            self.stretches.append(range(first, len(members)))
        self.size, self.schedule, self.graph_ids = len(self.owners), given, index.graph_ids[self.owners]
        if self.size > index.size:
            self.schedule = Schedule(self.size, np.hstack([np.stack([given.parents, entry]), *links]), None, self.name)
        self.groups = [Group(self, *member) for member in members]
        self.is_network = not given.is_forest and all(own.averaged or own.arity == 1 for own in sets)
        self.is_split = any(own.key for own in sets)
        self.is_forest = given.is_forest and bool(self.groups)
        self.is_simple, self.depth = self.is_forest and len(self.groups) == 1, int(self.schedule.depth.max())
        self.is_chain = self.is_forest and self.depth == self.size - 1

    def name(self, vertex: int) -> str:
        return self.index.name(int(self.owners[vertex]))

    @cached_property
    def graph_rows(self) -> Tensor:
        return self.index.tensor(self.graph_ids)

    @cached_property
    def owner_rows(self) -> Tensor:
        return self.index.tensor(self.owners)

    @cached_property
    def edge_index(self) -> Tensor:
        return self.index.tensor(np.stack([self.schedule.parents, self.schedule.children]))

    @cached_property
    def itinerary(self) -> Itinerary:
        """The order in which a native sweep visits the edges. The graph must be a forest."""
        return Itinerary([group.route for group in self.groups])

    def visible(self, record: _records.Nested) -> _records.Nested:
        """The rows of the user's vertices."""
        return record if self.size == self.index.size else _records.take(record, slice(self.index.size))

    @cached_property
    def contraction(self) -> list[Contracting]:
        """The rounds of tree contraction. The graph must be a forest."""
        rounds, size = [], self.size
        for gone, above, below, kept in self.schedule.contraction:
            renewed = np.arange(size)
            renewed[below] = size + np.arange(len(below))
            arrays = gone, np.stack([np.arange(len(gone)), above]), below, kept, renewed[kept]
            rounds.append(Contracting(*map(self.index.tensor, (*arrays, np.argsort(np.concatenate([kept, gone]))))))
            size = len(kept)
        return rounds

    @cached_property
    def jumps(self) -> Tensor:
        """An edge index [rounds, 2, vertices] to each vertex of a forest from 1, 2, 4, … edges above it."""
        own = np.arange(self.size)
        return self.index.tensor(np.stack([(above, own) for above in self.schedule.ancestors]))

    @cached_property
    def by_vertex(self) -> Tensor:
        """The place of each vertex among the roots followed by the rows of each group."""
        return self.index.tensor(np.argsort(np.concatenate([self.schedule.roots, *(g.vertices for g in self.groups)])))

    @cached_property
    def block_owners(self) -> Sequence[Tensor]:
        """For each block of the `levels`, the user's vertex at the end of each of its edges."""
        return self.owner_rows[self.levels.order].tensor_split(np.cumsum([b.size for b in self.levels.blocks]).tolist())

    @cached_property
    def levels(self) -> Levels:
        index, depth = self.index, self.schedule.depth
        pieces = [(0, -1, self.schedule.roots, np.zeros((0, 1), np.int64))]
        for number, group in enumerate(self.groups):
            cuts = np.flatnonzero(np.diff(depth[group.vertices])) + 1
            pieces += [
                (depth[v[0]], number, v, p)
                for v, p in zip(np.split(group.vertices, cuts), np.split(group.parents, cuts))
            ]
        pieces.sort(key=lambda piece: piece[:2])
        sizes = np.array([len(piece[2]) for piece in pieces])
        order = np.concatenate([piece[2] for piece in pieces])
        restore = np.argsort(order)
        block_of, first = np.repeat(np.arange(len(sizes)), sizes)[restore], np.cumsum(sizes) - sizes
        links, sources = [], []
        for _, _, _, parents in pieces:
            used, which = np.unique(block_of[parents.ravel()], return_inverse=True)
            offsets = np.cumsum(sizes[used]) - sizes[used] - first[used]
            links.append(
                np.stack([restore[parents.ravel()] + offsets[which], np.arange(parents.size) // parents.shape[1]])
            )
            sources.append(used.tolist())
        edge_indices = index.tensor(np.concatenate(links, 1)).split([link.shape[1] for link in links], 1)
        blocks = [Block(piece[1], len(piece[2]), *rest) for piece, *rest in zip(pieces, sources, edge_indices)]
        return Levels(blocks, index.tensor(order), index.tensor(restore))


def rows_last(record: _records.Nested, lead: tuple[int, ...], rank: int) -> _records.Nested:
    """Move the sweeps' [rows, particles, *batch, ...] to the user's [*lead, rows, ...], for `rank` batch axes."""
    return _records.apply(lambda x: x.movedim(0, 1 + rank).reshape(*lead, len(x), *x.shape[2 + rank :]), record)


def rows_first(values: Tensor, batch_shape: tuple[int, ...]) -> tuple[Tensor, tuple[int, ...]]:
    """Move the user's [*sample, *batch, rows, n] to [rows, particles, *batch, n]. Also returns the leading shape."""
    if values.dim() == 2 and not batch_shape:
        return values.unsqueeze(1), ()
    try:
        lead = _records.common_shape(values.shape[:-2], batch_shape)
    except ValueError:
        shape = list(values.shape[:-2])
        raise InputError(
            f"The leading shape {shape} must end in the model's batch shape {list(batch_shape)}."
        ) from None
    batch = lead[len(lead) - len(batch_shape) :]
    return values.expand(*lead, -1, -1).reshape(-1, *batch, *values.shape[-2:]).movedim(-2, 0), lead
