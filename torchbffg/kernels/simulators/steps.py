"""One guided step of a program that makes its draws one after another.

The guiding function is g(x) = exp(a quadratic in φ(x)), where φ is the identity or a shifted logarithm. The program is
first run with every draw at its mean, to find where it leads and how each draw moves it from there. Each draw is then
tilted by the slope of log g along its own effect, given the draws before it and averaged over those after it. The true
step is unchanged, and the weight is the ratio of the draws' densities, so it is exact whatever g is.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchbffg.compiler import trace
from torchbffg.kernels.functions.derivatives import with_derivative
from torchbffg.kernels.gaussians.steps import LinearStep, Outputs, TrueStep
from torchbffg.kernels.simulators.draws import drawing_from
from torchbffg.kernels.simulators.families import FAMILIES, Family, Normal
from torchbffg.messages.logarithms import InLogarithms, coordinates, rough_coordinates, stretch
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _modes
from torchbffg.support._linalg import dot, mv
from torchbffg.support._records import concatenate_last


class Draws:
    """A `Source` that turns standard normal noise into draws, and adds up their log-weight.

    Args:
        row: the noise of each draw; or, for a state of the given `size`, the packed result of `_tilts`.
        scored: give the weight the gradient of the log-density of each draw that is not normal.
    """

    def __init__(self, row: Tensor, size: int | None, scored: bool) -> None:
        self.log_weight, self.scored, self.size = torch.zeros_like(row[..., 0]), scored, size
        self.away = row[..., : size or 0]  # φ of the next state's mean, from the centre of g
        self.rows = iter(row[..., size or 0 :].split(1 if size is None else 3 + 2 * size, -1))

    def __call__(self, family: Family, *parameters: Tensor) -> Tensor:
        row, smooth = next(self.rows), isinstance(family, Normal)
        valid = family.is_valid(*parameters)
        fixed = [torch.where(valid, own.detach(), 0.0) for own in parameters]
        z = row[..., 0] if smooth else row[..., 0].detach()
        if self.size is None:
            value = family.quantile(z, *fixed)
        else:
            effect, bend = row[..., 3:].chunk(2, -1)
            value, log_ratio = family.tilted(z, row[..., 1] - dot(bend, self.away), row[..., 2], *fixed)
            self.away = self.away + effect * (value - family.moments(*fixed)[0]).unsqueeze(-1)
            self.log_weight = self.log_weight + log_ratio
        if smooth:
            return value
        if self.scored:
            log_density = family.log_density(value, *parameters)
            self.log_weight = self.log_weight + (log_density - log_density.detach())
        self.log_weight = torch.where(valid, self.log_weight, torch.nan)
        return torch.where(valid, value, torch.nan)


class Expansion(NamedTuple):
    """Near its mean, a step leads to mean + effects·δ, where δ is how far each draw lies from its own mean."""

    mean: Tensor
    effects: Tensor  # [..., d, draws]
    variances: Tensor  # of δ


def _with_jacobian(function: Callable[[Tensor], tuple[Tensor, ...]], x: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """The function's results, and the Jacobian of the first: symbolically while it is compiled, or else by autograd."""
    if (tracer := trace.current.get()) is not None:
        results = function(x)
        return results, tracer.jacobian(results[0], x)
    differentiable = torch.is_grad_enabled()
    return _modes.with_autograd(lambda: with_derivative(function, x, differentiable))


class StepFunction(Protocol):
    """A user's step, or its record."""

    def __call__(self, t: Tensor | None, x: Tensor, covariates: Tensor | None) -> Tensor: ...

    def through(
        self, wrapper: Callable[..., Tensor], t: Tensor | None, x: Tensor, covariates: Tensor | None
    ) -> Tensor: ...


class UserProgram(NamedTuple):
    """The step of a `Simulator`, as tables over the edges and their steps."""

    function: StepFunction
    t: Tensor  # [..., 2]: the time, and the length of the step
    covariates: Tensor | None
    zeros: Tensor  # [..., draws]
    taken: Tensor | None  # [..., 1]: 0 at the steps of length zero, which change nothing

    def _run(self, x: Tensor, row: Tensor, work: Callable[[Callable[[], Tensor], Tensor], Tensor]) -> list[Tensor]:
        """`work(step, row)` gives the next state and then more numbers. The row is laid out beside its own state."""
        size = x.shape[-1]

        def wrapper(step: Callable[[Tensor], Tensor], both: Tensor) -> Tensor:
            return work(lambda: step(both[..., :size]), both[..., size:])

        result = self.function.through(wrapper, self.t, concatenate_last([x, row]), self.covariates)
        y, rest = result[..., :size], result[..., size:]
        return (
            [y, rest]
            if self.taken is None
            else [torch.where(self.taken > 0, y, x), torch.where(self.taken > 0, rest, 0.0)]
        )

    def shifted(self, x: Tensor, deviations: Tensor) -> tuple[Tensor, ...]:
        """The next state if each draw lies so far from its mean, and the variances of the draws."""

        def work(step: Callable[[], Tensor], row: Tensor) -> Tensor:
            variances: list[Tensor] = []

            def source(family: Family, *parameters: Tensor) -> Tensor:
                mean, variance = family.moments(*parameters)
                variances.append(torch.where(variance > 0, variance, 0.0).reshape(row.shape[:-1]))
                return mean + row[..., len(variances) - 1]

            with drawing_from(source):
                y = step()
            return concatenate_last([y, torch.stack(variances, -1) if variances else torch.zeros_like(row)])

        return tuple(self._run(x, deviations, work))

    def fault(self, x: Tensor) -> str | None:
        """Say which draw gets invalid parameters at this one state, if the earlier draws are at their medians."""
        found: list[str] = []

        def source(family: Family, *parameters: Tensor) -> Tensor:
            if not family.is_valid(*parameters).all():
                given = " and ".join(f"{float(own.flatten()[0]):.6g}" for own in parameters)
                found.append(f"A {type(family).__name__} draw of the step needs {family.needs}, but gets {given}")
            return family.quantile(torch.zeros_like(parameters[0]), *parameters)

        with drawing_from(source):
            self.function(self.t, x, self.covariates)
        return next(iter(found), None)

    def expansion(self, x: Tensor) -> Expansion:
        zeros = self.zeros.expand(*x.shape[:-1], -1)
        (mean, variances), effects = _with_jacobian(lambda deviations: self.shifted(x, deviations), zeros)
        return Expansion(mean, effects, variances.detach())

    def mean(self, x: Tensor) -> Tensor:
        return self.shifted(x, torch.zeros_like(self.zeros))[0]

    def draw(self, x: Tensor, row: Tensor, size: int | None, scored: bool) -> tuple[Tensor, Tensor]:
        def work(step: Callable[[], Tensor], row: Tensor) -> Tensor:
            with drawing_from(draws := Draws(row, size, scored)):
                y = step()
            return concatenate_last([y, draws.log_weight.reshape(*row.shape[:-1], 1)])

        y, log_weight = self._run(x, row, work)
        return y, log_weight.squeeze(-1)


class GaussianProgram(NamedTuple):
    """The Gaussian step of any other kernel on real states, as a program of standard normal draws."""

    linear: LinearStep
    true: TrueStep | None

    def expansion(self, x: Tensor) -> Expansion:
        mean, scale = (self.linear.mean(x), None) if self.true is None else self.true.moments(x)
        scale = self.linear.scale if scale is None else scale
        return Expansion(mean, scale, torch.ones_like(scale[..., 0, :]))

    def draw(self, x: Tensor, row: Tensor, size: int | None, scored: bool) -> tuple[Tensor, Tensor]:
        (mean, scale, ones), draws = self.expansion(x), Draws(row, size, scored)
        noise = [draws(FAMILIES["normal"], one) for one in ones.unbind(-1)]
        return mean + mv(scale, torch.stack(torch.broadcast_tensors(*noise), -1)), draws.log_weight


class Ends(NamedTuple):
    """The messages at the two ends of an edge, whose ratio is a part of its weight."""

    sent: InLogarithms  # to the parent
    received: InLogarithms  # from the child
    first: Tensor | None  # 1 on the first of several steps
    last: Tensor | None


class ProgramStep(NamedTuple):
    program: UserProgram | GaussianProgram
    z: Tensor
    scored: bool
    terms: Tensor | None = None  # the packed g at the end of the step. Without it, the step is not guided
    centre: Tensor | None = None
    shift: Tensor | None = None  # of the logarithms
    near: Tensor | None = None  # the reference path at the end of the step
    ends: Ends | None = None


def _tilts(x: Tensor, s: ProgramStep) -> Tensor:
    """Pack φ of the next mean, and for each draw its noise and how log g varies along it.

    The later draws are integrated out one at a time, as if they were normal. Each is an update of rank one.
    """
    assert s.terms is not None and s.centre is not None
    (mean, effects, variances), (_, F, H) = s.program.expansion(x), Quadratic.unpack(s.terms)
    effects, rows = effects / stretch(mean, s.shift).unsqueeze(-1), list[Tensor]()
    effects = torch.where(effects.abs() < torch.inf, effects, 0.0) if isinstance(s.program, UserProgram) else effects
    for effect, variance, z in reversed(list(zip(effects.unbind(-1), variances.split(1, -1), s.z.split(1, -1)))):
        bend, slope = mv(H, effect), dot(F, effect).unsqueeze(-1)
        curvature = dot(bend, effect).unsqueeze(-1)
        rows = [z, slope, curvature, effect, bend, *rows]
        share = bend * (variance / (1 + variance * curvature))
        F, H = F - share * slope, H - share.unsqueeze(-1) * bend.unsqueeze(-2)
    return concatenate_last([rough_coordinates(mean, s.near, s.shift) - s.centre, *rows])


def program_step(x: Tensor, s: ProgramStep) -> tuple[Tensor, Outputs]:
    """Draw the next state. The output is the step's log-weight."""
    row, size = (s.z, None) if s.terms is None else (_tilts(x, s), x.shape[-1])
    y, log_weight = s.program.draw(x, row, size, s.scored)
    if s.ends is not None:
        for message, at, switch, sign in ((s.ends.sent, x, s.ends.first, -1), (s.ends.received, y, s.ends.last, 1)):
            term = sign * message.evaluate(at)
            log_weight = log_weight + (term if switch is None else torch.where(switch[..., 0] > 0, term, 0.0))
    return y, (log_weight,)


class FittingStep(NamedTuple):
    program: UserProgram | GaussianProgram
    x: Tensor  # a point of the reference path
    shift: Tensor | None


def fitting_step(carry: Tensor, s: FittingStep) -> tuple[Tensor, Outputs]:
    """The matrix, the offset and the scale of the linear step in φ that follows the program about x."""
    if isinstance(s.program, GaussianProgram):  # its expansion takes no derivative, so one call serves for both
        (mean, effects, variances), jacobian = _with_jacobian(s.program.expansion, s.x)
    else:
        (mean, effects, variances), program = s.program.expansion(s.x), s.program
        jacobian = _with_jacobian(lambda x: (program.mean(x),), s.x)[1]
    before, after = stretch(s.x, s.shift).unsqueeze(-2), stretch(mean, s.shift).unsqueeze(-1)
    matrix, scale = jacobian * before / after, effects * variances.sqrt().unsqueeze(-2) / after
    matrix, scale = (torch.where(table.abs() < torch.inf, table, 0.0) for table in (matrix, scale))
    level = coordinates(mean, s.shift)
    if s.shift is not None:  # the mean of a logarithm lies below the logarithm of the mean
        level = level - 0.5 * dot(scale, scale).log1p()
    return carry, (matrix, level - mv(matrix, coordinates(s.x, s.shift)), scale)
