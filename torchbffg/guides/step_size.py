"""Notice when an Euler step is too coarse for the drift.

Where the drift's Jacobian has the eigenvalue λ, a step of length h multiplies by 1 + z in place of eᶻ, for z = hλ: a
relative error of |z|²/2. These errors add up for as long as the process remembers them. That is about 1/|z| steps for
a decay, and the whole edge for a rotation. A decay's error is in the variance. A rotation's is in the mean, which the
data see far more sharply, so it counts for more.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import ReliabilityWarning
from torchbffg.kernels.diffusions.euler import EulerAuxiliary
from torchbffg.kernels.discretisation import Discretised, EulerSteps
from torchbffg.kernels.setting import Edges
from torchbffg.messages.space import LARGE
from torchbffg.planning.process import Paths
from torchbffg.support import _modes
from torchbffg.support._decisions import holds, unless
from torchbffg.sweeps.auxiliary import Auxiliary

_LIMIT = 0.6  # an edge is reported from this error on, which is that of a decay with hλ = −0.8
_SLIGHT = 0.15  # with the default steps, errors above this are reported if they add up to half a nat
_ADVISED = 0.03  # the error that is left with the advised step
_ROTATION = {False: 12.0, True: 2.0}  # the weight of an error in rotation, which is lower if the user chose the steps


class CoarseStep(NamedTuple):
    message: str
    excess: float  # the worst edge's error, divided by the limit
    is_default: bool = False  # the user did not choose these steps, so they can be refined

    def warn(self) -> None:
        warnings.warn(self.message, ReliabilityWarning, stacklevel=2)


StepReport: TypeAlias = Callable[[CoarseStep], None]  # what to do about a step that is too coarse


class _Suspects(NamedTuple):
    """Edges of one diffusion: the step lengths [edges, steps, ..., 1] and the Jacobian's eigenvalues [..., d]."""

    vertices: np.ndarray
    h: np.ndarray
    rates: np.ndarray
    chosen: bool  # they are judged as steps that the user chose
    kernel: str
    is_default: bool

    def errors(self, dt: float | None = None) -> np.ndarray:
        """The relative error of each edge, with its own steps or with steps of `dt`."""
        lengths = self.h.sum(1, keepdims=True)
        h = self.h if dt is None else np.minimum(lengths, dt)
        z = h * self.rates * (self.h > 0)
        remembered = 1 / np.maximum(h / lengths, -np.expm1(np.minimum(z.real, 0))).clip(1e-30)
        local = (z.real**2 + _ROTATION[self.chosen and dt is None] * z.imag**2) / 2
        along = ((local * remembered).max(-1) * (self.h / lengths)[..., 0]).sum(1)
        unstable = (np.abs(z) ** 2).max((1, -1)) / 4  # one such step is enough
        return cast(np.ndarray, np.maximum(along, unstable).reshape(len(z), -1).max(1))


def _bounds(
    auxiliary: Auxiliary, paths: Paths | None, slight: float = _SLIGHT
) -> Iterator[tuple[np.ndarray, EulerSteps, Tensor]]:
    """Yield each diffusion's vertices, its steps, and the edges on which the Jacobian's norm may be too large."""
    plan = auxiliary.process.plan
    for number, (group, edges, engine) in enumerate(zip(plan.layout.groups, auxiliary.edges, plan.engines)):
        for own, _, along in edges.parts(paths.along(plan.layout, number) if paths else None):
            if not isinstance(own, Discretised) or not (found := own.euler_steps(along, engine)):
                continue
            h, jacobian, shape = found.h, found.jacobian.nan_to_num(0, 0, 0), (len(group.vertices), found.steps)
            lenient = found.chosen or found.is_lenient
            skew, rotation = jacobian - jacobian.mT, (_ROTATION[lenient] - 1) / 4
            squares = (jacobian.square() + skew.square() * (rotation / 2)).sum((-2, -1))
            if jacobian.shape[-1] >= LARGE:  # Gershgorin's bound for the square does not grow with the size
                rows, skew_rows = ((own @ own).abs().sum(-1).amax(-1) for own in (jacobian, skew))
                squares = squares.minimum(rows + rotation * skew_rows)
            bound = h.square() * squares.unsqueeze(-1) / 2
            totals = bound.expand(*shape, *bound.shape[2:]).sum(1).flatten(1).amax(1)
            yield group.vertices, found._replace(jacobian=jacobian), totals > (_LIMIT if lenient else slight)


def _suspects(auxiliary: Auxiliary, paths: Paths | None, slight: float = _SLIGHT) -> Iterator[_Suspects]:
    """Eigenvalues are costly, so they are found only on the edges that are not cleared."""
    for vertices, found, doubtful in _bounds(auxiliary, paths, slight):
        if len(rows := np.flatnonzero(_modes.members(doubtful).any(0))):
            tables = (x.expand(len(vertices), found.steps, *x.shape[2:])[rows] for x in (found.h, found.jacobian))
            steps, matrices = (np.moveaxis(_modes.members(x), 0, 2) for x in tables)
            about = found.chosen or found.is_lenient, found.kernel, not found.chosen
            yield _Suspects(vertices[rows], steps.astype(float), np.linalg.eigvals(matrices), *about)


@torch.no_grad()
def follows_time_scales(auxiliary: Auxiliary, paths: Paths) -> bool:
    """Whether the default steps have no more than the advised error on any edge, along these paths."""
    suspects = (own for own in _suspects(auxiliary, paths, _ADVISED) if own.is_default)
    if any(own.errors().max() > (_SLIGHT if own.chosen else _ADVISED) for own in suspects):
        return False
    plan, errors = auxiliary.process.plan, [timing for _, _, timing, default in _timing_errors(auxiliary) if default]
    for number, edges in enumerate(auxiliary.edges):
        for own, _, along in edges.parts(paths.along(plan.layout, number)):
            if isinstance(own, EulerAuxiliary) and own.errors and own.has_default_steps and along:
                errors.append(own.errors.noise_error(along))
    return all(holds("fine steps", ~(error > _ADVISED)) for error in errors)


@torch.no_grad()
def report_coarse_step(auxiliary: Auxiliary, report: StepReport) -> Callable[[], bool]:
    """Report any `coarse_step`. The result tells whether there was one, once the device has been read."""
    found: list[CoarseStep] = []

    def look() -> None:
        if coarse := coarse_step(auxiliary):
            found.append(coarse)
            report(coarse)

    doubts = [doubtful.any() for _, _, doubtful in _bounds(auxiliary, None)] + [
        (timing > _LIMIT).any() | _blurred(edges) for _, edges, timing, _ in _timing_errors(auxiliary)
    ]
    if doubts:
        unless("fine steps", ~torch.stack(doubts), look)
    return lambda: bool(found)


@torch.no_grad()
def coarse_step(auxiliary: Auxiliary, paths: Paths | None = None) -> CoarseStep | None:
    """What to say of the worst edge, if a step is too coarse.

    Without paths this reads the automatic auxiliaries, which hold the drift's Jacobian. With paths it linearises the
    drift along them, wherever the auxiliary was given by hand.
    """
    for suspects in _suspects(auxiliary, paths):
        errors = suspects.errors()
        nats = 0 if suspects.chosen else (errors[errors > _SLIGHT] ** 2).sum() / 4
        if errors.max() > _LIMIT or nats > 0.5:
            top, worst = math.ceil(math.log10(suspects.h.max())), errors.argmax()
            trials = [digit * 10.0 ** (top - power) for power in range(1, 20) for digit in (5, 2, 1)]
            dt = next((dt for dt in trials if suspects.errors(dt).max() < _ADVISED), trials[-1])
            name = auxiliary.process.plan.layout.name(suspects.vertices[worst])
            return CoarseStep(
                f"The time step is too coarse for the drift on the edge into {name}"
                f": it is {suspects.h[worst].max():.3g}, and the drift has a rate of "
                f"{np.abs(suspects.rates[worst]).max():.3g}. Results are those of a poor Euler approximation. "
                f"{suspects.kernel}(..., dt={dt:.1g}) would do.",
                errors.max() / _LIMIT,
                suspects.is_default,
            )
    return _coarse_in_time(auxiliary) if paths is None or not auxiliary.form.guided else None


def _timing_errors(auxiliary: Auxiliary) -> Iterator[tuple[np.ndarray, Edges, Tensor, bool]]:
    """For each kernel that reads the time: its vertices, edges and errors, and whether its steps are default."""
    plan = auxiliary.process.plan
    for group, whole, edges in zip(plan.layout.groups, auxiliary.edges, plan.edges):
        for own, _, _ in whole.parts():
            if isinstance(own, Discretised) and (timing := own.timing_error()) is not None:
                yield group.vertices, edges, timing, own.has_default_steps


def _blurred(edges: Edges) -> Tensor:
    """Whether the times are too large for their dtype to tell the steps of an edge apart."""
    latest, lengths = edges.time.detach().abs().amax(), edges.length.detach().flatten()
    return latest.nextafter(2 * latest + 1) - latest > 0.01 * lengths.sort().values[len(lengths) // 2]


def _coarse_in_time(auxiliary: Auxiliary) -> CoarseStep | None:
    """A coefficient that depends on time is read only at the steps, and a seasonal one may fool those."""
    plan = auxiliary.process.plan
    for vertices, edges, timing, is_default in _timing_errors(auxiliary):
        errors, start, length = (_modes.members(x.flatten()).max(0) for x in (timing, edges.time, edges.length))
        if not holds("sharp times", ~_blurred(edges)):
            return CoarseStep(
                f"Times as large as {np.abs(start).max():.3g} are too coarse in {edges.time.dtype} for edges of length "
                f"{np.median(length):.3g}, and the model reads the time. Count it from the start of the data.",
                math.inf,
            )
        if errors.max() > _LIMIT:
            return CoarseStep(
                f"The steps on the edge into {plan.layout.name(vertices[errors.argmax()])} are too coarse for "
                "the way that the model changes with time. Take more steps: several for each rise and fall.",
                errors.max() / _LIMIT,
                is_default,
            )
    return None
