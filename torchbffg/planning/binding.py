"""Apply a model to a graph: each kernel checks its parameters and gives a rule, and the rules find their plan."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.errors import InputError, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.kernels.accumulators import ResetRule
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.compositions.kernel import observation_rule, shared_space
from torchbffg.kernels.gaussians.blocks import BlockObservation, BlockRule
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.hybrids import WeightedMean
from torchbffg.kernels.interface import Rule, Traits
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.resolution import Spans
from torchbffg.kernels.roots.diffuse import Diffuse, DiffuseRule
from torchbffg.kernels.roots.rule import ObservedRoots, root_rule, root_sizes, root_tensors, typical_state
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages.space import Space
from torchbffg.planning.covariates import covariates_of, filled, reading, with_graphs
from torchbffg.planning.events import entered_states
from torchbffg.planning.layout import EdgeSet, Layout
from torchbffg.planning.networks import inheritance_of, takes_the_mean
from torchbffg.planning.periods import check_edges, counts_at_roots
from torchbffg.planning.plan import Plan, Structure, count_graphs, plan_of
from torchbffg.planning.process import ModelParts, Observations, Process
from torchbffg.planning.steps import by_steps, knots_in
from torchbffg.planning.structure import block_obstacle, described
from torchbffg.planning.survey import Survey, survey_of
from torchbffg.support._private import inside_functorch, transforms
from torchbffg.support._snapshot import Snapshot


class _Segments(NamedTuple):
    """A layout, with the kernel, the setting and the rule of each of its groups."""

    layout: Layout
    kernels: list[Kernel]
    settings: list[Setting]
    rules: list[Rule]


def bind(model: ModelParts, graph: Data, pairing: Pairing | None = None) -> Process:
    index = index_of(graph)
    process = bound(model, index, covariates_of(graph, index, _working_dtype(model, index)), pairing)
    _refuse_reports_at_roots(process)
    model.snapshot.excuse_changes()
    return process


def rebind(process: Process, parts: ModelParts, index: GraphIndex | None = None) -> Process:
    """Bind again with other options or observations. All else is as it was, whatever has become of model and graph."""
    parts.snapshot.require_unchanged()
    transitions = {kind: parts.snapshot.as_it_was(kernel) for kind, kernel in parts.transitions.items()}
    observations = {kind: parts.snapshot.as_it_was(kernel) for kind, kernel in parts.observations.items()}
    if (transitions, observations) != (parts.transitions, parts.observations):
        parts = parts._replace(transitions=transitions, observations=observations)
        parts = parts._replace(snapshot=Snapshot((parts.root, transitions, observations)))
    return bound(parts, index or process.plan.index, process.covariates, process.pairing)


def bound(model: ModelParts, index: GraphIndex, covariates: list[Tensor | None], pairing: Pairing | None) -> Process:
    """The model on the indexed graph, with the `covariates` of its edges and of its vertices."""
    if inside_functorch() and (index.device.type == "cpu" or transforms() != ["Vmap"]):  # a kernel takes one more axis
        require(model.engine != "fused", 'engine="fused" cannot run inside torch.func. Leave the engine at "auto".')
        model = model._replace(engine="portable")
    survey, like = survey_of(index), _working_dtype(model, index)
    sets, (at_edges, at_vertices) = survey.edge_sets(None not in model.transitions), covariates
    root = _named_root(model, model.root, survey, like) if isinstance(model.root, str) else model.root
    setting = _setting(model, root, survey, like, pairing, at_edges, at_vertices)
    start, root_traits = _root(root, setting, count_graphs(index) if model.root_by_graph and not pairing else 0)
    observations: list[Observations] = []  # filled below, before any rule asks which states were entered
    edge_rules = functools.partial(
        _edge_rules, survey=survey, setting=setting, at_edges=at_edges, observations=observations
    )
    model, (layout, kernels, settings, rules) = _on_their_grids(model, sets, setting, edge_rules)
    default_steps = np.concatenate([np.zeros(0), *(own for spans in _spans(settings) for own in spans.default_steps)])
    for run in layout.runs:
        group = layout.groups[run[0]]
        name = type(model.transitions.get(None, model.transitions.get(group.kind))).__name__
        check_edges(name, [rules[number] for number in run], group, index, at_edges)
    observers, observing = _observers(model, survey), []
    for kind, kernel in observers.items():
        own = setting if len(observers) == 1 else setting._replace(observes_all=False)
        own = own if at_vertices is None else reading(own, at_vertices, survey.observed(kind)[:, None])
        observing.append(observation_rule(kernel, own))
    space, note = setting.space, ""
    if structured := next((rule.space for rule in rules if isinstance(rule, BlockRule)), None):
        mixed = "a mixture guides the paths" if model.guide == "mixture" or model.components else ""
        if reason := model.dense or mixed or block_obstacle(rules, observers, observing, index):
            rules = [kernel._edge_rule(own) for kernel, own in zip(kernels, settings)]
            note = f"H is dense, because {reason}"
        else:
            space, note, linear = structured, described(structured), cast(list[LinearObservation], observing)
            observing = [BlockObservation(rule.setting._replace(space=space), rule.affine) for rule in linear]
    structure = Structure(
        space,
        like.dtype,
        model.batch_shape,
        pairing,
        model.engine,
        root_traits,
        tuple(rule.traits for rule in rules),
        tuple(function.identity for rule in rules for function in rule.functions),
        tuple(zip(observers, (rule.traits for rule in observing))),
        note,
        model.root_by_graph,
    )
    names = {kind: "the state" if k is None else f"the observation {type(k).__name__}" for kind, k in observers.items()}
    plan = plan_of(layout, structure, rules, names)
    plan = plan if model.backward_layer is None else plan.inexact
    if isinstance(start, DiffuseRule) and not plan.exact:
        raise InputError(
            'root="diffuse" needs a linear Gaussian model, because the checks of any other guide simulate from the '
            "root. Give the root a wide Normal."
        )
    if pairing:  # the number of each row's graph is one more covariate
        at_edges = with_graphs(at_edges, index.schedule.children, plan)
        at_vertices = with_graphs(at_vertices, slice(None), plan)
    edges = _with_covariates(plan, at_edges)
    observations += [
        Observations(
            rule, readings, None if at_vertices is None else plan.shaped(at_vertices[readings.rows].nan_to_num(0))
        )
        for rule, readings in zip(observing, plan.readings)
    ]
    return Process(model, plan, covariates, setting.typical, start, rules, edges, observations, pairing, default_steps)


def _on_their_grids(
    model: ModelParts, sets: list[EdgeSet], setting: Setting, make: Callable[[ModelParts, list[EdgeSet]], _Segments]
) -> tuple[ModelParts, _Segments]:
    """Make the rules, and again if their functions have knots or their edges need very different numbers of steps."""
    made = make(model, sets)
    if model.resolution.knots is None:
        knots = knots_in(_spans(made.settings), setting.times, setting.typical)
        model = model._replace(resolution=dataclasses.replace(model.resolution, knots=knots))
        made = make(model, sets) if len(knots) else made
    apart = by_steps(sets, made.layout, _spans(made.settings)) if model.resolution.groups_edges else sets
    return model, make(model, apart) if len(apart) > len(sets) else made


def _with_covariates(plan: Plan, at_edges: Tensor | None) -> list[Edges]:
    if at_edges is None:
        return list(plan.edges)
    rows = (plan.index.tensor(group.edges[:, 0]) for group in plan.layout.groups)
    return [dataclasses.replace(edges, covariates=plan.shaped(at_edges[own])) for edges, own in zip(plan.edges, rows)]


def _root(root: object, setting: Setting, graphs: int) -> tuple[Rule, Traits]:
    """The root's rule, and its traits in the sweeps. Those carry no batch axis that runs over so many `graphs`."""
    pairing = Pairing(-1, graphs) if graphs else None
    rule = root_rule(root, setting._replace(pairing=pairing) if pairing else setting)
    shape = rule.traits.batch_shape
    if pairing and shape[-1:] not in ((), (1,), (graphs,)):
        raise InputError(
            f"There are {graphs} graphs, but the function of the root gives the batch shape {list(shape)}."
        )
    return rule, rule.traits._replace(batch_shape=pairing.without(shape)) if pairing else rule.traits


def _named_root(model: ModelParts, word: str, survey: Survey, like: Tensor) -> ObservedRoots | Diffuse:
    index = survey.index
    if word != "diffuse":
        return ObservedRoots(word, index, like)
    require(index.seen.any(), 'root="diffuse" is no distribution, so it needs observations and cannot be simulated.')
    # The state is as large as a matrix of the observation or of the transition says, or else as y.
    kernels = [
        part for own in (*model.observations.values(), *model.transitions.values()) if own for part in own.modules()
    ]
    matrices = (
        as_tensor(x, like, "matrix")
        for own in kernels
        if not callable(x := getattr(own, "matrix", None)) and x is not None
    )
    size = next((matrix.shape[-1] for matrix in matrices if matrix.dim()), index.columns)
    return Diffuse(index.tensor(survey.mean_of_y if size == index.columns else np.zeros(size), like.dtype))


def _spans(settings: Sequence[Setting]) -> list[Spans]:
    return [own.spans for own in settings if own.spans]


def _edge_rules(
    model: ModelParts,
    sets: list[EdgeSet],
    survey: Survey,
    setting: Setting,
    at_edges: Tensor | None,
    observations: Sequence[Observations],
) -> _Segments:
    layout, kernels = _cut(model, sets, survey, setting, at_edges)
    settings = [
        reading(setting, at_edges, group.edges)._replace(
            parents=group.arity,
            longest_edge=group.longest_edge,
            spans=Spans(group.start_times, group.lengths, model.resolution),
            entered=functools.partial(entered_states, layout, group, observations, setting.typical),
            weighs_events=model.weighs_events,
        )
        for group in layout.groups
    ]
    return _Segments(
        layout, kernels, settings, [kernel._structured_rule(own) for kernel, own in zip(kernels, settings)]
    )


def _cut(
    model: ModelParts, found: list[EdgeSet], survey: Survey, setting: Setting, at_edges: Tensor | None
) -> tuple[Layout, list[Kernel]]:
    """The graph cut into segments, and the kernel of each group of them."""
    index, sets, segments = survey.index, [], []
    on_edges = setting._replace(covariates=0 if at_edges is None else at_edges.shape[-1])
    for own in found:
        kernel = _kernel_of(model, own, index)
        sets.append(own._replace(averaged=takes_the_mean(kernel, own, found, on_edges, index)))
        segments.append(kernel._segments(own.arity > 1 and not sets[-1].averaged))
    layout, kernels = survey.layout(None not in model.transitions, sets, tuple(map(len, segments))), list[Kernel]()
    for own, run, stretch in zip(sets, segments, layout.stretches):
        kernels += (
            run * own.arity + [WeightedMean(inheritance_of(layout.groups[stretch[-1]], index))] if own.averaged else run
        )
    return layout, kernels


def observers_of(process: Process) -> list[Kernel | None]:
    """The kernel of each of its `observations`."""
    return list(_observers(process.parts, survey_of(process.plan.index)).values())


def with_dense_messages(process: Process, reason: str) -> Process:
    return rebind(process, process.parts._replace(dense=reason))


def _working_dtype(model: ModelParts, index: GraphIndex) -> Tensor:
    """An empty tensor on the graph's device, with the widest dtype of the model and the graph."""
    dtypes = {x.dtype for x in model.tensors + root_tensors(model.root) if x.is_floating_point()}.union(index.dtypes)
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.float64])
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"Use float32 or float64, not {dtype}.")
    return torch.empty(0, dtype=dtype, device=index.device)


def _setting(
    model: ModelParts,
    root: object,
    survey: Survey,
    like: Tensor,
    pairing: Pairing | None,
    at_edges: Tensor | None,
    covariates: Tensor | None,
) -> Setting:
    row = like if at_edges is None else like.new_zeros(at_edges.shape[-1])
    space = shared_space(model.transitions.values(), root_sizes(root, like), row)
    index = survey.index
    width = 0 if covariates is None else covariates.shape[-1]
    setting = Setting(
        space,
        typical_state(root, space, like),
        1,
        width,
        "",
        index.columns,
        model.batch_shape,
        times=survey.span,
        pairing=pairing,
        components=model.components,
        vertex_covariates=None if covariates is None else filled(covariates),
        snapshot=model.snapshot,
        verdicts=model.verdicts,
    )
    if not space.states:
        return setting
    observer = next(iter(model.observations.values()))
    sites = (index.columns if observer is None else observer._site_count(setting)) or 1
    return setting._replace(space=Space(sites, space.states), typical=like.new_zeros(sites))


def _kernel_of(model: ModelParts, edges: EdgeSet, index: GraphIndex) -> Kernel:
    kernel = model.transitions.get(None, model.transitions.get(edges.kind))
    if kernel is None:
        raise InputError(
            f"The edge into {index.name(edges.vertices[0])} has edge_type {edges.kind}, but there are "
            f"transitions only for {list(model.transitions)}."
        )
    return kernel


def _refuse_reports_at_roots(process: Process) -> None:
    """A report at a root would count over no time at all, because the accumulators start there."""
    reset = next((rule for rule in process.rules if isinstance(rule, ResetRule)), None)
    for observed in process.observations if reset and not isinstance(process.parts.root, str) else ():
        for root in counts_at_roots(reset, process.typical, *observed)[:1] if reset else ():
            raise InputError(
                f"The report at {process.plan.index.name(int(root))} is at the root, where the accumulators have "
                "counted nothing yet. Say when the counting began: give from_series a start=, or put a row without "
                "data first."
            )


def _observers(model: ModelParts, survey: Survey) -> Mapping[int | None, Kernel | None]:
    """The observation kernels of the types of vertex that the graph has."""
    if None in model.observations:
        return model.observations
    kinds = survey.vertex_types
    if unknown := [kind for kind in kinds if kind not in model.observations]:
        raise InputError(f"There is no observation for vertex_type {unknown}. Give a kernel, or None for exact values.")
    return {kind: model.observations[kind] for kind in kinds}
