"""The Gaussian guide of positive states that are mostly unseen, such as those of an epidemic: the discounted guide.

It differs from the plain one in three ways. It is linearised about the paths of a particle smoother, because
the data say nothing directly of most coordinates. It is Gaussian in the logarithm of each positive coordinate. And at
each observation the message from later ones is raised to a power below 1, the discount, because the errors of
linearisation pile up over a long horizon. Any positive guiding function is valid, so the weights stay exact.
"""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import require
from torchbffg.guides.clouds import FEW_PATHS, TEMPER, prior_cloud
from torchbffg.guides.forward_filter import program_obstacle, program_of
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Move
from torchbffg.kernels.likelihoods.moment_matching import fit_in_window
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.simulators.edges import ProgramAuxiliary, linear_steps
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.logarithms import InLogarithms, central, coordinates
from torchbffg.messages.tilt import Quadratic
from torchbffg.planning.process import Observations, Paths, Process, kind_of_process
from torchbffg.support import _modes, _private, _records
from torchbffg.support._linalg import eye
from torchbffg.sweeps.auxiliary import Auxiliary, Form
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward
from torchbffg.sweeps.observed import collect

_LINEAR = 100.0  # with a shift of this many times a coordinate's range, its logarithm is as good as linear
_COUNT_SHIFT = 4.0  # with a smaller shift, the step of a count from none to one is too long to linearise
_CLEARANCE = 3.0  # the lowest paths lie at least this many standard deviations above the pole of the logarithm
_UNDERSHOOT = 0.1  # a coordinate counts as positive if it falls below zero by at most this share of its mean


def discount_obstacle(process: Process) -> str | None:
    """Why this process cannot have the discounted guide, or None."""
    return program_obstacle(process.plan) or ("it cannot hit an exact observation" if seen_exactly(process) else None)


def seen_exactly(process: Process) -> bool:
    """Whether some observation has no noise."""
    return any(_private.untransformed(rule.pinned(readings)).any() for rule, readings, _ in process.observations)


def _seen_states(process: Process, reference: Paths) -> Tensor:
    """The finite states at the user's vertices below the roots, as [vertices, paths, *batch, d]."""
    index = process.plan.index
    states = reference.states[index.tensor(np.flatnonzero(index.schedule.in_degree))]
    return torch.where(states.isfinite(), states, states.nan_to_num(0, 0, 0).mean((0, 1)))


@torch.no_grad()
def positive_coordinates(process: Process, reference: Paths) -> list[int]:
    """Those that stay positive, or nearly so, both along the reference and where the process goes without data."""

    def along(paths: Paths) -> set[int]:
        states = _seen_states(process, paths).flatten(0, 1)
        positive = _modes.members(states.amin(0) >= -_UNDERSHOOT * states.mean(0).clamp_min(0))
        return set(np.flatnonzero(positive.reshape(-1, states.shape[-1]).all(0)).tolist())

    verdicts = {} if process.parts.verdicts is None else process.parts.verdicts
    found, key = along(reference), (kind_of_process(process), "positive")
    if found and key not in verdicts:
        verdicts[key] = along(prior_cloud(process, FEW_PATHS))
    return sorted(found and found & verdicts[key])


def _shifts(states: Tensor, counts: Tensor, logarithms: Sequence[int]) -> Tensor:
    """The shift [1, 1, *batch, d] of each logarithm. It is small for a real number whose noise shrinks with it."""
    low, high, size = states.amin((0, 1), keepdim=True), states.amax((0, 1), keepdim=True), states.shape[-1]
    require(all(0 <= i < size for i in logarithms), f"logarithms must list coordinates from 0 to {size - 1}.")
    logged, largest = as_tensor([i in logarithms for i in range(size)], states, "logarithms") > 0, high.maximum(-low)
    smallest = torch.where(states > 0, states, largest).amin((0, 1), keepdim=True)
    spread, mean = torch.std_mean(states, 1, correction=0, keepdim=True)
    clearing = (_CLEARANCE * spread - mean).gather(0, mean.argmin(0, keepdim=True))
    near_zero = torch.maximum(0.5 * smallest, -2 * low).maximum(1e-6 * largest).maximum(clearing)
    shift = torch.where(logged, torch.where(counts, _COUNT_SHIFT, near_zero), _LINEAR * largest)
    return torch.where(shift > 0, shift, 1.0)


@torch.no_grad()
def _coordinates_read(observations: Observations, x: Tensor) -> list[int]:
    """Those whose change alters the log-density of some observation, at one of the states x."""
    rule, readings, covariates = observations
    x, size = x[:, :2], x.shape[-1]
    moves = torch.cat([x.new_zeros(1, size), eye(size, x)]).reshape(1, -1, *[1] * (x.dim() - 2), size)
    moved = x.unsqueeze(1) + moves * (1 + (0.1 * x.abs()).floor()).unsqueeze(1)
    values = rule.log_prob(moved.flatten(1, 2), readings, covariates).nan_to_num(0).unflatten(1, (1 + size, -1))
    changed = _private.untransformed((values[:, 1:] != values[:, :1]).movedim(1, -1))
    return [i for i, read in enumerate(changed.reshape(-1, size).any(0).tolist()) if read]


def _likelihood(observations: Observations, x: Tensor, shift: Tensor, counts: Tensor) -> GaussianMessage:
    """A Gaussian in φ for each observed row, fitted to its likelihood over the spread of the paths x."""
    rule, readings, covariates = observations
    logarithms = coordinates(x, shift)
    centre = logarithms.nanmean(1, keepdim=True).nan_to_num(0, 0, 0)
    if not len(readings.informative) or not (read := _coordinates_read(observations, x)):
        return GaussianMessage.flat(centre)
    variance = (logarithms - centre).square().nanmean(1, keepdim=True).nan_to_num(0, 0, 0)
    variance = (variance + variance.mean(0)) / 2 + 1e-3 * centre.var(0, correction=0) + 1e-12
    width, chosen = variance.sqrt(), eye(x.shape[-1], x)[read]

    def log_density(u: Tensor) -> Tensor:
        states = (centre + width * (u @ chosen)).exp() - shift
        return rule.log_prob(torch.where(counts, states.round().clamp_min(0), states), readings, covariates)

    origin = torch.zeros_like(centre[..., read])
    fitted = Quadratic(*(TEMPER * term for term in fit_in_window(log_density, origin)))
    g = fitted.after(chosen / width.unsqueeze(-2), origin).pack()
    return GaussianMessage(*Quadratic.unpack(torch.where(g.isfinite().all(-1, keepdim=True), g, 0)), centre)


class _Root(EdgeAuxiliary, EdgeGuide):
    """A root is guided in x itself, by the square root of the message with φ replaced by its tangent."""

    inner: EdgeAuxiliary | EdgeGuide
    shift: Tensor
    message: InLogarithms | None = None
    tangent: GaussianMessage | None = None

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage) and isinstance(self.inner, EdgeAuxiliary)
        (c, F, H, centre, _), slope = message, (-message.centre).exp()
        tangent = GaussianMessage(
            c, F * slope / 2, H * slope.unsqueeze(-2) * slope.unsqueeze(-1) / 2, centre.exp() - self.shift
        )
        pulled, guide = self.inner.pull(tangent, engine)
        return pulled, _Root(guide, self.shift, InLogarithms(message, self.shift), tangent)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        assert isinstance(self.inner, EdgeGuide) and self.message and self.tangent
        y, log_weight, _ = self.inner.draw(x, noise, engine)
        return Move(y, _records.total(log_weight, self.message.evaluate(y) - self.tangent.evaluate(y)))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        assert isinstance(self.inner, EdgeGuide)
        return self.inner.score(x, move)


def _edges(process: Process, number: int, fit: Fit, shift: Tensor, powers: Tensor) -> ProgramAuxiliary:
    """The auxiliary of one group. `powers` has the power of the message that is sent to each vertex."""
    program, steps, plain = program_of(process, number)
    power = process.plan.shaped(powers[process.plan.layout.groups[number].parent_rows]).unsqueeze(1)
    linear = GaussianAuxiliary(linear_steps(program, steps, fit, shift), count=steps, power=power)
    assert fit.reference is not None
    near = central(fit.reference.end, shift, axis=1).unsqueeze(1)
    if steps > 1 and fit.reference.points is not None:
        near = torch.cat([fit.reference.points[:, 1:], near], 1)
    return ProgramAuxiliary(linear, program, steps, True, shift, near, plain)


def filter_discounted(
    process: Process, reference: Paths, discount: float, logarithms: Sequence[int] | None, detach: bool = False
) -> Filtered:
    """Filter in the `logarithms` of these coordinates; by default, of the `positive_coordinates`."""
    plan, states = process.plan, _seen_states(process, reference)
    logarithms = positive_coordinates(process, reference) if logarithms is None else logarithms
    counts = ((states == states.round()) & (states >= 0)).all((0, 1), keepdim=True)
    shift, observed = _shifts(states, counts, logarithms), np.zeros(plan.layout.size, bool)
    reference = reference._replace(points=_records.apply(lambda x: central(x, shift.unsqueeze(1), 2), reference.points))
    for readings in plan.readings:
        observed[readings.vertex[readings.informative]] = True
    with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
        fitted = partial(_likelihood, shift=shift, counts=counts)
        messages = [fitted(own, reference.states[own.readings.rows]) for own in process.observations]
    powers = plan.index.tensor(np.where(observed, discount, 1.0), plan.like.dtype)
    fits = (Fit(engine, reference.along(plan.layout, i), detach=detach) for i, engine in enumerate(plan.engines))
    edges: list[EdgeAuxiliary] = [_edges(process, number, fit, shift, powers) for number, fit in enumerate(fits)]
    root = _Root(process.root.auxiliary(plan.root_edges, Fit(PORTABLE)), shift)
    likelihoods: list[Message] = [InLogarithms(message, shift) for message in messages]  # type: ignore[misc]
    form = Form(discount=discount, logarithms=logarithms)
    filtered = filter_backward(Auxiliary(process, form, root, edges, likelihoods, collect(messages, plan), reference))
    return dataclasses.replace(filtered, weighed=list(zip(process.observations, likelihoods)))
