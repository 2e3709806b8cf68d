"""Stage one: all that depends only on the graph and on the model's structure. It is made once, and kept on the graph.

No value of a parameter enters a plan, so a model that is rebuilt for each θ finds the plan that the last one used.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.choice import ChosenEngine
from torchbffg.graph.index import GraphIndex
from torchbffg.graph.readings import Readings
from torchbffg.kernels.functions.callables import Identity
from torchbffg.kernels.interface import ObservationTraits, Rule, Traits
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.setting import Edges
from torchbffg.messages.space import MOST_WORK, Space
from torchbffg.planning.layout import Layout
from torchbffg.planning.strategy import Strategy, choose_strategy
from torchbffg.support._memory import VARIANTS, require_room

Terms = list[tuple[Tensor, Tensor]]  # vertices, each time with terms [rows, particles, *batch] that belong to them


class Structure(NamedTuple):
    """What a plan must know of a model. Models with equal structures share their plan."""

    space: Space
    dtype: torch.dtype
    declared_batch_shape: tuple[int, ...]
    pairing: Pairing | None
    engine: str
    root: Traits
    edges: tuple[Traits, ...]  # for each group of the layout
    functions: tuple[Identity, ...]
    observations: tuple[tuple[int | None, ObservationTraits], ...]  # each with the type of vertex that it observes
    note: str  # a remark on the structure of the messages, if the kernels have one
    root_by_graph: bool


class EdgeNoise(NamedTuple):
    """Noise without padding: [roots, particles, *batch, n], and for each group the same with a row for each edge."""

    roots: Tensor
    groups: list[Tensor]


@dataclass(frozen=True, eq=False)
class Plan:
    """The `traits`, `edges` and `engines` have an entry for each group of the layout."""

    index: GraphIndex
    layout: Layout
    space: Space
    like: Tensor  # an empty tensor with the working dtype and device
    batch_shape: tuple[int, ...]
    ones: tuple[int, ...]  # a 1 for the particles and for each batch axis
    noise_size: int  # how many standard normal numbers one of the user's vertices takes
    noise_columns: tuple[slice, ...]  # the columns of those numbers that drive each group
    exact: bool
    linearises: bool
    smooth: bool
    takes_noisy_pins: bool
    strategy: Strategy
    traits: tuple[Traits, ...]
    edges: tuple[Edges, ...]
    root_edges: Edges
    engines: tuple[ChosenEngine, ...]
    readings: tuple[Readings, ...]  # for each observation kernel
    representatives: np.ndarray | None  # for each vertex, the highest that edges of length zero join it to
    note: str

    @cached_property
    def inexact(self) -> "Plan":
        """This plan, for paths that carry weights although every kernel may be exact."""
        return replace(self, exact=False) if self.exact else self

    @property
    def steps(self) -> int:
        """The number of steps along all edges together."""
        return sum(len(group.vertices) * traits.points for group, traits in zip(self.layout.groups, self.traits))

    @property
    def unpadded_noise_size(self) -> int:
        """The mean number of standard normal numbers that a vertex needs, where that is far below `noise_size`.

        That is so if a few edges take many more steps than the others. Otherwise it is `noise_size` itself.
        """
        needed = sum(len(group.vertices) * own.noise_size for group, own in zip(self.layout.groups, self.traits))
        mean = -(-needed // self.index.size)
        return mean if self.layout.is_split and 2 * mean < self.noise_size else self.noise_size

    @property
    def guided_obstacle(self) -> str | None:
        """Why guided steps run in torch, although unguided ones may be compiled; or None."""
        is_large = any(traits.guided_work > MOST_WORK for traits in self.traits)
        return "the Simulator has too many draws and coordinates for its guide to be compiled" if is_large else None

    def by_edge(self, noise: Tensor | EdgeNoise) -> EdgeNoise:
        """Gather the noise of each group's edges from a row for each vertex."""
        if isinstance(noise, EdgeNoise):
            return noise
        own = [columns[group.owner_rows] for columns, group in zip(self.noise_of(noise), self.layout.groups)]
        return EdgeNoise(noise[self.layout.root_rows], own)

    def noise_of(self, noise: Tensor) -> list[Tensor]:
        """The columns of the noise that each group takes."""
        return [noise if own == slice(0, self.noise_size) else noise[..., own] for own in self.noise_columns]

    def shaped(self, rows: Tensor) -> Tensor:
        return rows.reshape(len(rows), *self.ones, -1)

    def per_graph(self, pieces: Terms, lanes: tuple[int, ...]) -> Tensor:
        """Sum the terms to [graphs, *lanes]."""
        if self.index.graph_of is None:
            sums = [terms if terms.shape[0] == 1 else terms.sum(0, keepdim=True) for _, terms in pieces] or [
                self.like.new_zeros(())
            ]
            total = sum(sums[1:], sums[0])
            return total if total.shape == (1, *lanes) else total.expand(1, *lanes)
        total = self.like.new_zeros(self.index.graphs, *lanes)
        for rows, terms in pieces:
            total = total.index_add(0, self.layout.graph_rows[rows], terms.expand(len(rows), *lanes))
        return total

    def by_graph_last(self, values: Tensor, lead: tuple[int, ...]) -> Tensor:
        """Reshape [graphs, ...] to the user's [*lead], with a last axis for the graphs of a batch."""
        return values.reshape(lead) if self.index.graph_of is None else values.movedim(0, -1).reshape(*lead, -1)


def count_graphs(index: GraphIndex) -> int:
    """The graphs of a batch; or the trees of a forest, such as the series of several subjects."""
    return len(index.schedule.roots) if index.graph_of is None and index.schedule.is_forest else index.graphs


def plan_of(layout: Layout, structure: Structure, rules: Sequence[Rule], observers: Mapping[int | None, str]) -> Plan:
    """The plan for this structure. The `rules` and the names of the `observers` are read only if it is new."""
    plans = layout.index.keep(("plans", layout), dict[Structure, Plan])
    plan = plans.get(structure)
    if plan is None:
        plan = plans[structure] = _new_plan(layout, structure, rules, observers)
        for old in list(plans)[:-VARIANTS]:
            plans.pop(old, None)
    return plan


def _new_plan(layout: Layout, structure: Structure, rules: Sequence[Rule], observers: Mapping[int | None, str]) -> Plan:
    index, root, dtype, pairing = layout.index, structure.root, structure.dtype, structure.pairing
    like = torch.empty(0, dtype=dtype, device=index.device)
    merged = [traits._replace(exact=False, continuous=False, work=None) for traits in structure.edges]
    edges = [
        traits if group.arity == 1 else other for group, traits, other in zip(layout.groups, structure.edges, merged)
    ]
    members: list[Traits | ObservationTraits] = [root, *(traits for _, traits in structure.observations)]
    members += (
        structure.edges if layout.is_network else edges
    )  # a linear model stays exact: see `sweeps/smoothing/networks.py`
    batch_shape = batch_of(structure.declared_batch_shape, *(member.batch_shape for member in members))
    batch_shape = pairing.without(batch_shape) if pairing else batch_shape
    ones = (1,) * (1 + len(batch_shape))

    def column(values: Tensor) -> Tensor:
        return values.to(like).reshape(-1, *ones, 1)

    def readings(kind: int | None, width: int) -> Readings:
        key = "readings", kind, dtype, ones
        found = index.keep(key, lambda: Readings(index, index.vertices_of_type(kind), dtype, len(batch_shape)))
        return found.sized(width, observers[kind])

    lengths = index.fields.get("edge_length", like.new_ones(len(index.schedule.parents)))
    joined = [group.vertices[group.lengths == 0] for group, traits in zip(layout.groups, edges) if traits.continuous]
    columns: list[slice] = []
    for stretch in layout.stretches:
        bounds = np.cumsum([0, *(edges[number].noise_size for number in stretch)]).tolist()
        columns += map(slice, bounds[:-1], bounds[1:])
    starts = [index.schedule.parents[group.edges[:, 0]] for group in layout.groups]
    engines = tuple(
        ChosenEngine(structure.engine, t.work, rule.functions, like, bool(structure.space.blocks))
        for t, rule in zip(edges, rules)
    )
    noise_size = max(1, root.noise_size, *(own.stop for own in columns))
    require_room("The noise of a few paths", (max(index.size, 16), noise_size), like, "Take fewer steps or events.")
    blank, roots = column(like.new_zeros(1)), index.schedule.roots
    owners = index.graph_ids[roots] if count_graphs(index) == index.graphs else np.arange(len(roots))
    return Plan(
        index,
        layout,
        structure.space,
        like,
        batch_shape,
        ones,
        noise_size=noise_size,
        noise_columns=tuple(columns),
        exact=all(member.exact for member in members),
        linearises=any(member.linearises for member in members),
        smooth=all(traits.smooth for traits in (root, *edges)),
        takes_noisy_pins=not structure.space.parts and all(traits.takes_noisy_pins for traits in (root, *edges)),
        strategy=choose_strategy(
            layout, structure.space, edges, engines, structure.engine == "portable" or not like.is_cpu
        ),
        traits=tuple(edges),
        edges=tuple(
            Edges(column(lengths[index.tensor(g.edges[:, 0])]), column(index.clock[index.tensor(own)]))
            for g, own in zip(layout.groups, starts)
        ),
        root_edges=Edges(blank, blank, column(index.tensor(owners)) if pairing or structure.root_by_graph else None),
        engines=engines,
        readings=tuple(readings(kind, traits.width) for kind, traits in structure.observations),
        representatives=layout.schedule.highest(np.concatenate(joined)) if any(map(len, joined)) else None,
        note=structure.note,
    )
