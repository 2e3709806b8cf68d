"""A model bound to a graph: everything that the sweeps read."""

import copy
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg import _nest
from torchbffg._private import inside_functorch
from torchbffg.errors import InputError, listing
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import Kernel, batch_of, require
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.compose import sensor_of
from torchbffg.kernels.merge import Merge
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.roots import Fixed, anchor_of, root_rule, root_sizes, root_tensors
from torchbffg.kernels.rule import Edges, Reference, Rule, Site
from torchbffg.messages.space import Space
from torchbffg.sweeps.engines import Engines
from torchbffg.sweeps.evidence import Watch, collect, collect_sharp
from torchbffg.sweeps.layout import Group, Layout


class Parts(NamedTuple):
    """What a Model holds. Kernels are by type; a single kernel has the key None."""

    root: Any
    transitions: Mapping[int | None, Kernel]
    observations: Mapping[int | None, Kernel | None]
    tensors: list[Tensor]
    batch_shape: tuple[int, ...]
    engine: str
    pairing: Pairing | None = None


class Paths(NamedTuple):
    """Paths as the sweeps hold them: states [vertices, particles, *batch, d], and the points of each group."""

    states: Tensor
    points: list[Tensor | None]


class Process:
    """Made by `Model.bind(graph)`, and read by `BackwardFilter`.

    Attributes:
        rules, edges, plans: one for each group of the layout.
        messages: the observations at each vertex; `stand_ins` holds them by sensor, as the weights need them.
    """

    def __init__(self, parts: Parts, graph: Data, guided: bool = True, index: GraphIndex | None = None) -> None:
        require(
            not inside_functorch(),
            "A model cannot run inside torch.func.grad or vmap. Use torch.autograd, and batch dimensions.",
        )
        self.parts, self.graph, self.guided = parts, graph, guided
        self.index = index = index or index_of(graph)
        typed = None not in parts.transitions
        require(
            not typed or "edge_type" in index.fields,
            "Several transitions need graph.edge_type, an integer for each edge, to choose between them.",
        )
        self.layout: Layout = index.keep(("layout", typed), lambda: Layout(index, typed))
        dtypes = {x.dtype for x in parts.tensors + root_tensors(parts.root) if x.is_floating_point()} | set(
            index.dtypes
        )
        self.like = torch.empty(
            0, dtype=functools.reduce(torch.promote_types, dtypes or [torch.float64]), device=index.device
        )
        require(self.like.dtype in (torch.float32, torch.float64), f"Use float32 or float64, not {self.like.dtype}.")
        edge_covariates, vertex_covariates = self._covariates("edge_attr"), self._covariates("x")
        site, self.root = self._start(vertex_covariates)
        self.space, self.anchor = site.space, site.anchor
        self.rules = [self._rule(group, _reading(site, edge_covariates, group.edges)) for group in self.layout.groups]
        kinds, seen = self._by_vertex_type(), index.seen
        sensors = [
            sensor_of(kernel, _reading(site, vertex_covariates, rows[seen[rows], None])._replace(alone=len(kinds) == 1))
            for kernel, rows in kinds.values()
        ]
        members: list[Any] = [self.root, *self.rules, *sensors]
        self.given_batch_shape = batch_of(parts.batch_shape, *(item.batch_shape for item in members))
        self.batch_shape = site.swept(self.given_batch_shape)
        self.ones = (1,) * (1 + len(self.batch_shape))
        edge_covariates = self._with_graphs(edge_covariates, index.schedule.children)
        vertex_covariates = self._with_graphs(vertex_covariates, slice(None))
        self.watches = []
        for sensor, (kind, (kernel, vertices)) in zip(sensors, kinds.items()):
            key = ("readings", kind, self.like.dtype, self.ones)
            readings = index.keep(key, lambda v=vertices: Readings(index, v, self.like.dtype, len(self.batch_shape)))  # type: ignore[misc]
            readings = readings.sized(
                sensor.width, "the state" if kernel is None else f"the observation {type(kernel).__name__}"
            )
            if guided:
                sensor.check(readings)
            self.watches.append(
                Watch(
                    sensor,
                    readings,
                    None if vertex_covariates is None else self.shaped(vertex_covariates[readings.rows].nan_to_num(0)),
                )
            )
        self.edges = [self._edges(group, edge_covariates) for group in self.layout.groups]
        for rule, edges in zip(self.rules, self.edges):
            rule.measure(edges.length)
        self.noise_size = max(1, *(rule.noise_size for rule in (self.root, *self.rules)))
        self.engines = Engines(parts.engine, self.rules, self.like)
        blank = self.like.new_zeros(1, *self.ones, 1)
        at_roots = self._with_graphs(None, index.schedule.roots)
        at_roots = None if at_roots is None else self.shaped(at_roots)
        self.root_plan = self.root.prepare(Edges(blank, blank, at_roots, parts.pairing), None)
        self.exact = all(item.exact for item in members)
        self.linearises = guided and any(item.linearises for item in members)
        self.messages: Any = None
        self.plans: list[Any] = []
        self.stand_ins: list[Any] = []
        self.reference: Paths | None = None
        self.splits: Tensor | None = None
        self.sharp = False
        self.slack: Tensor | None = None

    def sharpened(self, spread: Tensor) -> "Process | None":
        """This process with its linear observations kept out of H; None if its kernels cannot take them so.

        A linear Gaussian tree then gets the square-root filter, and with it a slack: see `steps.tilted`.
        """
        if self.space.parts or not all(rule.takes_noisy_pins for rule in (self.root, *self.rules)):
            return None
        new = copy.copy(self)
        new.sharp, new.stand_ins, new.plans = True, [], []
        if self.rules and all(isinstance(rule, GaussianChain) and rule.exact for rule in self.rules):
            eps = torch.finfo(spread.dtype).eps
            slack = eps ** (2 / 3) * spread + 16 * eps * self.messages.centre.detach().abs().flatten(0, -2).amax(0)
            new.slack = slack.clamp_min(eps**2).reshape(1, 1, *self.ones, -1)
            if isinstance(self.root, GaussianChain):
                new.root_plan = self.root_plan | {"slack": 0 * new.slack}
        return new

    def shaped(self, rows: Tensor) -> Tensor:
        return rows.reshape(len(rows), *self.ones, -1)

    def _with_graphs(self, covariates: Tensor | None, vertices: np.ndarray | slice) -> Tensor | None:
        """Under a pairing, the number of each vertex's graph is one more covariate."""
        if self.parts.pairing is None:
            return covariates
        graphs = self.index.tensor(self.index.graph_ids[vertices, None], self.like.dtype)
        return graphs if covariates is None else torch.cat([covariates, graphs], -1)

    def _covariates(self, name: str) -> Tensor | None:
        """The graph's `edge_attr` or `x`, followed by its `graph_attr`."""
        index, found = self.index, []
        owners = index.schedule.children if name == "edge_attr" else np.arange(index.size)
        own, shared = self.graph.get(name), self.graph.get("graph_attr")
        if isinstance(own, Tensor):
            require(
                own.dim() > 0 and len(own) == len(owners),
                f"{name} must have {len(owners)} rows, not shape {list(own.shape)}.",
            )
            found.append(own.reshape(len(owners), own.shape[1:].numel()))
        if isinstance(shared, Tensor):
            require(
                shared.numel() % index.graphs == 0, f"graph_attr must have a row for each of {index.graphs} graphs."
            )
            found.append(shared.reshape(index.graphs, -1)[index.tensor(index.graph_ids[owners])])
        return torch.cat([x.to(self.like) for x in found], -1) if found else None

    def _start(self, covariates: Tensor | None) -> tuple[Site, Rule]:
        """The state space, and the rule of the roots."""
        parts, index, root = self.parts, self.index, self.parts.root
        if isinstance(root, str):
            require(root == "observed", f'The root must be a value, a distribution or "observed", not {root!r}.')
            require("y" in index.fields, 'root="observed" needs observations.')
            root = index.fields["y"][self.layout.roots].to(self.like)
            unseen = index.schedule.roots[root.isnan().any(1).numpy(force=True)]
            require(
                not len(unseen),
                f'root="observed" needs every column at every root, but {listing(map(index.name, unseen))} has a gap.',
            )
        space = next(iter(parts.transitions.values()))._space(root_sizes(root, self.like))
        site = Site(
            space,
            anchor_of(root, space, self.like),
            1,
            _width(covariates),
            "",
            index.columns,
            parts.batch_shape,
            parts.engine,
            self.guided,
            pairing=parts.pairing,
            times=index.keep("span", lambda: (float(index.times.min()), float(index.times.max()))),
        )
        if space.states:
            sensor = next(iter(parts.observations.values()))
            sites = (index.columns if sensor is None else sensor._sites(site)) or 1
            site = site._replace(space=Space(sites, space.states), anchor=self.like.new_zeros(sites))
        return site, Fixed(root, (), site.space) if isinstance(parts.root, str) else root_rule(root, site)

    def _rule(self, group: Group, site: Site) -> Rule:
        kernels = self.parts.transitions
        kernel = kernels.get(None, kernels.get(group.kind))
        if kernel is None:
            raise InputError(
                f"The edge into {self.index.name(group.vertices[0])} has edge_type {group.kind}, but there are "
                f"transitions only for {list(kernels)}."
            )
        rule = kernel._rule(site._replace(parents=group.arity))
        measured = self.index.optional("edge_has_length")
        if rule.continuous and (
            self.index.schedule.lengths is None or (measured is not None and not measured[group.edges].all())
        ):
            raise InputError(
                f"{type(kernel).__name__} runs in continuous time, but the graph has no branch lengths. "
                "Add them to the "
                "tree, or give every edge the same one with read_tree(..., default_length=1) (--default-length 1)."
            )
        return rule if group.arity == 1 else Merge(rule, group.arity)

    def _by_vertex_type(self) -> dict[int | None, tuple[Kernel | None, np.ndarray]]:
        kernels = self.parts.observations
        if None in kernels:
            return {None: (kernels[None], np.arange(self.index.size))}
        require(
            "vertex_type" in self.index.fields,
            "Several observations need graph.vertex_type, an integer for each vertex, to choose between them.",
        )
        types = self.index.array("vertex_type")
        unknown = set(np.unique(types).tolist()) - set(kernels)
        require(
            not unknown,
            f"There is no observation for vertex_type {sorted(unknown)}. Give a kernel, or None for exact values.",
        )
        return {kind: (kernels[kind], np.flatnonzero(types == kind)) for kind in np.unique(types).tolist()}

    def _edges(self, group: Group, covariates: Tensor | None) -> Edges:
        index = self.index

        def fixed() -> tuple[Tensor, Tensor, Tensor]:
            first = index.tensor(group.edges[:, 0])
            length = index.fields["edge_length"][first] if "edge_length" in index.fields else torch.ones_like(first)
            return (
                first,
                self.shaped(length.to(self.like)),
                self.shaped(index.clock[group.parents[:, 0]].to(self.like)),
            )

        first, length, time = index.keep((group, self.like.dtype, self.ones), fixed)
        return Edges(length, time, None if covariates is None else self.shaped(covariates[first]), self.parts.pairing)

    def _tops(self) -> np.ndarray | None:
        groups = tuple(group for group, rule in zip(self.layout.groups, self.rules) if rule.continuous)

        def find() -> np.ndarray | None:
            joined = np.concatenate([np.zeros(0, np.int64), *(group.vertices for group in groups)])
            joined = joined[self.index.schedule.length_into[joined] == 0]
            return self.index.schedule.tops(joined) if len(joined) else None

        return self.index.keep(("tops", groups), find)

    def about(self, reference: Paths | None, fixed: bool = False) -> "Process":
        """This process, ready to filter, with whatever has no auxiliary linearised about the reference.

        With no reference, it is linearised at the data. What does not linearise is computed only the first time.
        With `fixed`, the fitted auxiliaries of the transitions get no gradient.
        """
        new = copy.copy(self)
        if not self.guided:
            new.messages = self.space.flat(self.anchor.expand(self.index.size, *self.ones, -1))
        elif not self.stand_ins or any(watch.sensor.linearises for watch in self.watches):
            new.stand_ins = [watch.message(reference and reference.states) for watch in self.watches]
            evidence = new.stand_ins, self.watches, self.index, self._tops()
            new.messages = collect_sharp(*evidence, self.slack is None) if self.sharp else collect(*evidence)
        if reference is None and self.linearises:
            guess = new.messages.guess().detach()
            reference = Paths(guess.expand(self.index.size, 1, *self.batch_shape, -1), [None] * len(self.rules))
        new.reference, new.plans = reference, []
        for number, (group, rule, edges) in enumerate(zip(self.layout.groups, self.rules, self.edges)):
            if self.plans and not rule.linearises:
                new.plans.append(self.plans[number])
                continue
            own = None
            if reference is not None and rule.linearises:
                own = Reference(
                    group.starts(reference.states), reference.states[group.rows], reference.points[number], fixed
                )
            plan = rule.prepare(edges, own)
            if group.arity > 1:
                draws = self.anchor.expand(self.index.size, *self.ones, -1) if self.splits is None else self.splits
                plan = (plan, group.starts(draws))
            new.plans.append(plan if self.slack is None else plan | {"slack": self.slack})
        return new

    def unconditioned(self) -> "Process":
        return Process(self.parts._replace(batch_shape=self.given_batch_shape), self.graph, False, self.index).about(
            None
        )

    def per_graph(self, pieces: list[tuple[Tensor, Tensor]], lead: tuple[int, ...]) -> Tensor:
        """Sum terms [rows, *lead] that belong to the vertices `rows`, to [graphs, *lead]."""
        if self.index.graph_of is None:
            sums = [terms.sum(0, keepdim=True) for _, terms in pieces] or [self.like.new_zeros(())]
            return sum(sums[1:], sums[0]).expand(1, *lead)
        total = self.like.new_zeros(self.index.graphs, *lead)
        for rows, terms in pieces:
            total = total.index_add(0, self.index.fields["batch"][rows], terms.expand(len(rows), *lead))
        return total

    def by_graph_last(self, values: Tensor, lead: tuple[int, ...]) -> Tensor:
        """[graphs, ...] as the user sees it: [*lead], with a last axis for the graphs of a batch."""
        return values.reshape(lead) if self.index.graph_of is None else values.movedim(0, -1).reshape(*lead, -1)


def _reading(site: Site, covariates: Tensor | None, rows: np.ndarray) -> Site:
    """The site of a kernel that may read the covariates at `rows` [rows, parents]."""
    fault = ""
    if covariates is not None and covariates.is_cpu:
        own = covariates[rows]
        if own.isnan().any():
            fault = "A covariate is NaN, or some graphs of the batch lack it. Give this kernel's every row its values."
        elif rows.shape[1] > 1 and (own != own[:, :1]).any():
            fault = "The edges into one vertex differ in their covariates, but one kernel takes all its parents."
    return site._replace(covariates=_width(covariates), covariate_fault=fault)


def _width(covariates: Tensor | None) -> int:
    return 0 if covariates is None else covariates.shape[-1]


def rows_last(record: Any, lead: tuple[int, ...], rank: int) -> Any:
    """From the sweeps' [rows, particles, *batch, ...] to the user's [*lead, rows, ...]."""

    def move(tensor: Tensor) -> Tensor:
        return tensor.movedim(0, 1 + rank).reshape(*lead, len(tensor), *tensor.shape[2 + rank :])

    return _nest.apply(move, record)
