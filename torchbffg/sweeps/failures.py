"""When a sweep gives no finite answer, find the vertex at which it went wrong."""

import math
import warnings

import numpy as np
from torch import Tensor

from torchbffg import _modes
from torchbffg._decisions import holds, unless
from torchbffg._private import untransformed
from torchbffg.errors import NumericalError, ReliabilityWarning
from torchbffg.messages import FiniteMessage, GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import WeightedPaths


def _rows(mask: Tensor) -> np.ndarray:
    return np.flatnonzero(_modes.members(mask.flatten(1).any(1)).any(0))


def check_filter(filtered: Filtered) -> None:
    filtered.plan.index.check_unchanged()
    unless("finite filter", filtered.totals.isfinite(), lambda: _explain_filter(filtered))


def _explain_filter(filtered: Filtered) -> None:
    index, parts = filtered.plan.index, [part for part, _ in simple_parts(filtered.centred)]
    schedule = index.schedule
    if holds("only zeros", filtered.totals < math.inf):
        empty = [_rows((part.log_values == -math.inf).all(-1)) for part in parts if isinstance(part, FiniteMessage)]
        vertices = np.concatenate([*empty, schedule.roots[_rows(filtered.at_roots == -math.inf)]])
        vertex = vertices[schedule.depth[vertices].argmax()]
        below = ", ".join(index.name(child) for child in schedule.children[schedule.parents == vertex][:4])
        warnings.warn(
            "The data are impossible under this model: "
            f"no state that {index.name(vertex)} can take explains what is seen "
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
            f"The exact observation of {index.name(pinned[0])} may have no density, because the last step into "
            "it has no noise in an observed direction: if so, observe through LinearGaussian(covariance=...). "
            "Otherwise a parameter is not finite."
        )
    raise NumericalError(f"Backward filtering broke down at {index.name(vertex)}. {cause}")


def check_draw(draw: WeightedPaths) -> None:
    if not draw.filtered.plan.exact:
        unless("no NaN weight", draw.totals == draw.totals, lambda: _explain_draw(draw))


def _explain_draw(draw: WeightedPaths) -> None:
    index, blown = draw.filtered.plan.index, untransformed(draw.totals.isnan())
    vertices = _rows(draw.by_vertex.isnan())
    where = (
        f", first on the edge into {index.name(vertices[index.schedule.depth[vertices].argmin()])}"
        if len(vertices)
        else ""
    )
    warnings.warn(
        f"{int(blown.sum())} of {blown.numel()} paths have a NaN weight{where}. "
        "The model's functions returned NaN or the "
        "steps blew up: take more steps, or guard the functions where the state leaves their domain.",
        ReliabilityWarning,
        stacklevel=6,
    )
