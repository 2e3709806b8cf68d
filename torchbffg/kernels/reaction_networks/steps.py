"""One turn of a guided reaction network: a jump, or else the crossing of a point of the grid.

The guided rate is λ(x)·φ, where φ follows g(x + jump)/g(x) for a Gaussian g that is held constant over each step of
the grid. Between turns the rates are constant, so the simulation is exact, and the weight is the exact likelihood
ratio: the grid changes the variance and never the answer. φ is the ratio itself to first order, with polynomial tails
in place of Gaussian ones, which would make the weights heavy.

Where an exact observation fixes how often each reaction must fire, the Poisson guide takes over: a reaction with n
firings left has the rate n/(time left), and the path always arrives.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.chains.steps import as_uniform, invert
from torchbffg.kernels.gaussians.steps import Function
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import Pins, Quadratic
from torchbffg.support._linalg import mv, safe_log
from torchbffg.support._records import concatenate_last


class Firings(NamedTuple):
    """How often each reaction must still fire, for the path to reach the `pins`."""

    pins: Pins
    fixed: Tensor  # [..., 1]: 1 if the pins determine that, and 0 if not
    matrix: Tensor  # from the gap to the pins, to those numbers


class ReactionStep(NamedTuple):
    rates: Function
    covariates: Tensor | None
    jumps: Tensor  # [..., reactions, d]
    grid: Tensor  # [..., steps, 1 + terms]: the time at which each step ends, and the packed g at its start, if any
    centre: Tensor  # of g
    firings: Firings | None
    z: Tensor | None = None  # [..., 2]: standard normal noise, for the waiting time and for the reaction
    ending: GaussianMessage | None = None  # g at the child, if the weight is to include it and g at the parent
    keeps_grid: bool = False
    weighs: bool = True  # or else the path is not guided, and no gradient is wanted


class Hazard(NamedTuple):
    """The true `rates` in one state. The guided rates are `steady + owed/(time left)`, where one term is zero."""

    rates: Tensor
    steady: Tensor
    owed: Tensor
    end: Tensor  # of the current step of the grid
    log_g: Tensor  # at the start of that step


def _one_hot(number: Tensor, count: int) -> Tensor:
    return (number == torch.arange(count, dtype=number.dtype, device=number.device)).to(number.dtype)


def hazard(x: Tensor, step: Tensor, s: ReactionStep) -> Hazard:
    row = mv(s.grid.mT, _one_hot(step.clamp_max(s.grid.shape[-2] - 1), s.grid.shape[-2]))
    rates = s.rates(None, x, s.covariates)
    fixed_rates = rates.detach().clamp_min(0)
    if row.shape[-1] == 1:
        return Hazard(rates, fixed_rates, torch.zeros_like(rates), row, torch.zeros_like(row[..., 0]))
    g = Quadratic.unpack(row[..., 1:])
    slope = mv(s.jumps, g.slope(x - s.centre))
    gain = slope - 0.5 * ((s.jumps @ g.H) * s.jumps).sum(-1)
    steady = fixed_rates * torch.where(gain > 0, 1 + slope, 1 / (1 - gain))
    if s.firings is None:
        return Hazard(rates, steady, torch.zeros_like(steady), row[..., :1], g.at(x - s.centre))
    owed = (mv(s.firings.matrix, s.firings.pins.gap(x)) + 0.5).floor().clamp_min(0) * (rates > 0)
    return Hazard(rates, steady * (1 - s.firings.fixed), owed * s.firings.fixed, row[..., :1], g.at(x - s.centre))


def log_densities(now: Hazard, start: Tensor, stop: Tensor, change: Tensor, s: ReactionStep) -> tuple[Tensor, Tensor]:
    """The log-density of waiting from `start` to `stop` and then making this `change`: true, and guided."""
    fired = (change.unsqueeze(-2) == s.jumps).all(-1)

    def log_density(at_jump: Tensor, integral: Tensor) -> Tensor:
        return safe_log((at_jump * fired).sum(-1).masked_fill(~fired.any(-1), 1)) - integral.sum(-1)

    guided, integral = now.steady, now.steady * (stop - start)
    if s.firings is not None:
        before, after = ((s.grid[..., -1, :1] - t).clamp_min(torch.finfo(t.dtype).tiny) for t in (start, stop))
        guided, integral = guided + now.owed / after, integral + now.owed * (before.log() - after.log())
    return log_density(now.rates, now.rates * (stop - start)), log_density(guided, integral)


def reaction_step(carry: Tensor, s: ReactionStep) -> tuple[Tensor, tuple[Tensor, ...]]:
    """The carry is the state, the time, the step of the grid, and whether the path has arrived.

    The output is the log of the true density over the guided one, or NaN if a rate is negative. With `keeps_grid`
    there is a second, whose sum is the state at the start of each step of the grid.
    """
    assert s.z is not None
    x, t, step, arrived = carry.detach().split([carry.shape[-1] - 3, 1, 1, 1], -1)
    now, (waiting, choosing), steps = hazard(x, step, s), as_uniform(s.z).split(1, -1), s.grid.shape[-2]
    wait = -waiting.log()
    arrival = t + wait / now.steady.sum(-1, keepdim=True)
    if s.firings is not None:
        due, length = now.owed.sum(-1, keepdim=True), s.grid[..., -1, :1]
        arrival = torch.where(due > 0, length - (length - t) * (-wait / due).exp(), arrival)
    jumps = (arrival < now.end) & (arrived == 0)
    change = mv(s.jumps.mT, _one_hot(invert(now.steady + now.owed, choosing), s.jumps.shape[-2]) * jumps)
    later, crosses = torch.where(jumps, arrival, now.end), (~jumps & (arrived == 0)).to(x.dtype)
    true, guided = log_densities(now, t, later, change, s) if s.weighs else (now.log_g, now.log_g)
    arrives, begins = crosses * (step == steps - 1), ((t == 0) & (step == 0)).to(x.dtype)
    log_ratio = torch.where((now.rates >= 0).all(-1), true - guided, torch.nan)
    if s.ending is not None:
        log_ratio = log_ratio + torch.where(arrives[..., 0] > 0, s.ending.evaluate(x), 0.0)
        log_ratio = log_ratio - torch.where(begins[..., 0] > 0, now.log_g, 0.0)
    at_grid = _one_hot(step + 1, steps) * crosses + _one_hot(step, steps) * begins
    after = concatenate_last([x + change, later, step + crosses, arrived + arrives])
    return after, (log_ratio, *([at_grid.unsqueeze(-1) * x.unsqueeze(-2)] if s.keeps_grid else []))
