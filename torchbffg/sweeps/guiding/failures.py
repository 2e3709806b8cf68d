"""When a sweep gives no finite answer, find the vertex at which it went wrong."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import NumericalError, ReliabilityWarning
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import HasLinearFilter
from torchbffg.kernels.gaussians.steps import TrueStep
from torchbffg.kernels.simulators.edges import ProgramAuxiliary
from torchbffg.kernels.simulators.steps import UserProgram
from torchbffg.messages import FiniteMessage, GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.planning.binding import observers_of
from torchbffg.planning.process import Paths
from torchbffg.support import _modes, _records
from torchbffg.support._decisions import holds, unless
from torchbffg.support._private import inside_functorch, untransformed
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import WeightedPaths


def _rows(mask: Tensor) -> np.ndarray:
    return np.flatnonzero(_modes.members(mask.flatten(1).any(1)).any(0))


def check_filter(filtered: Filtered) -> None:
    filtered.plan.index.check_unchanged()
    unless("finite filter", filtered.totals.isfinite(), lambda: _explain_filter(filtered))


def _explain_filter(filtered: Filtered) -> None:
    layout, parts = filtered.plan.layout, [part for part, _ in simple_parts(filtered.centred)]
    schedule = layout.schedule
    if holds("only zeros", filtered.totals < math.inf):
        empty = [_rows((part.log_values == -math.inf).all(-1)) for part in parts if isinstance(part, FiniteMessage)]
        vertices = np.concatenate([*empty, schedule.roots[_rows(filtered.at_roots == -math.inf)]])
        vertex = vertices[schedule.depth[vertices].argmax()]
        below = ", ".join(layout.name(child) for child in schedule.children[schedule.parents == vertex][:4])
        warnings.warn(
            "The data are impossible under this model: "
            f"no state that {layout.name(vertex)} can take explains what is seen "
            f"at and below it{f' (its children: {below})' if below else ''}. The log-likelihood is -inf.",
            ReliabilityWarning,
            stacklevel=2,
        )
        return
    broken = _rows(filtered.centred.pack().isnan())
    vertex = (
        broken[schedule.depth[broken].argmax()]
        if len(broken)
        else schedule.roots[_rows(~(filtered.at_roots < math.inf))[0]]
    )
    nearby = np.append(schedule.children[schedule.parents == vertex], vertex)
    pins = [part.exact_pins for part in parts if isinstance(part, GaussianMessage)]
    pinned = [vertex for own in pins if own is not None for vertex in np.intersect1d(_rows(own.active), nearby)]
    cause = "A parameter is NaN or infinite, or the auxiliary overflows on these edges."
    if pinned:
        cause = (
            f"The exact observation of {layout.name(pinned[0])} may have no density, because the last step into "
            "it has no noise in an observed direction: if so, observe through LinearGaussian(covariance=...). "
            "Otherwise a parameter is not finite."
        )
    raise NumericalError(f"Backward filtering broke down at {layout.name(vertex)}. {cause}")


def warn_of_nan_weights(draw: WeightedPaths) -> None:
    blown = untransformed(draw.totals.isnan())
    warnings.warn(
        f"{int(blown.sum())} of {blown.numel()} paths have a NaN weight{first_fault(draw)} That weight counts as zero."
        " Take more steps, or guard the functions where the state leaves their domain.",
        ReliabilityWarning,
        stacklevel=6,
    )


@torch.no_grad()
def first_fault(draw: WeightedPaths, zeros_too: bool = False) -> str:
    """The end of a sentence: where a path first got a NaN weight, and which function made it from a finite state."""
    plan, terms = draw.filtered.plan, draw.by_vertex
    broken = terms.isnan() | ((terms == -math.inf) & zeros_too)
    if not len(vertices := _rows(broken)):
        return "."
    vertex = int(vertices[plan.layout.schedule.depth[vertices].argmin()])
    name = plan.layout.name(vertex)
    if inside_functorch():
        return f", first on the edge into {name}."
    particle = int(broken[vertex].reshape(terms.shape[1], -1).any(1).nonzero()[0])
    dims = draw.paths.states.dim()
    path = _records.apply(lambda x: x.narrow(1 + x.dim() - dims, particle, 1), draw.paths)
    cause = _fault_on_edge(draw.filtered, path, vertex) or _fault_in_observation(draw.filtered, path, vertex)
    return f", first on the edge into {name}. {cause or ''}".strip()


def _at(state: Tensor) -> str:
    values = state.reshape(-1, state.shape[-1])[0].tolist()
    return f"at the state [{', '.join(f'{x:.3g}' for x in values[:8])}{', …' * (len(values) > 8)}]"


def _fault_on_edge(filtered: Filtered, path: Paths, vertex: int) -> str | None:
    layout, transitions = filtered.plan.layout, filtered.process.parts.transitions
    for number, (group, auxiliary) in enumerate(zip(layout.groups, filtered.auxiliary.edges)):
        for row in np.flatnonzero(group.vertices == vertex).tolist():
            for part, _, along in auxiliary.parts(path.along(layout, number)):
                linear = part.filter if isinstance(part, HasLinearFilter) else part
                true = part.program if isinstance(part, ProgramAuxiliary) else getattr(linear, "true", None)
                if isinstance(true, TrueStep | UserProgram) and along is not None:
                    states = along.start.unsqueeze(1) if along.points is None else along.points
                    if fault := _fault_in_steps(*_records.take((true, states), slice(row, row + 1))):
                        return fault
            if not path.states[vertex].isfinite().all():
                kernel = transitions.get(None, transitions.get(group.kind))
                return f"There {type(kernel).__name__} gave a state that is not finite."
    return None


def _fault_in_steps(true: TrueStep | UserProgram, states: Tensor) -> str | None:
    """Call the functions again at each state [1, steps, ...] of one path along one edge."""
    for step in range(states.shape[1]):
        x, own = _records.apply(lambda table, k=step: table[:, min(k, table.shape[1] - 1)], (states, true))
        if isinstance(own, UserProgram):
            if x.isfinite().all() and (fault := own.fault(x)):
                return f"{fault} {_at(x)}."
            continue
        for function in (own.mean, own.noise) if x.isfinite().all() else ():
            if isinstance(function, UserFunction) and not function(own.t, x, own.covariates).isfinite().all():
                return f"The {function.name} is not finite {_at(x)}."
        if own.noise and x.isfinite().all() and (scale := own.scale_at(x)) is not None and scale.isnan().any():
            return f"The covariance is not positive semi-definite {_at(x)}."
    return None


def _fault_in_observation(filtered: Filtered, path: Paths, vertex: int) -> str | None:
    x = path.states[vertex : vertex + 1]
    for kernel, (rule, readings, covariates) in zip(observers_of(filtered.process), filtered.process.observations):
        if x.isfinite().all() and (found := readings.at(np.array([vertex]))):
            own, rows, _ = found
            states, given = x.expand(len(rows), *x.shape[1:]), _records.take(covariates, rows)
            if not rule.log_prob(states, own, given).isfinite().all():
                fault = None if filtered.plan.root_edges.covariates is not None else rule.fault_at(states, given)
                return f"{fault or f'The observation {type(kernel).__name__} has no finite log-density'} {_at(x)}."
    return None
