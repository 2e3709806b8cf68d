"""The states and new observations at every vertex, given the data: forecasts, imputed values and replicates."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.policy.choice import checked_smc
from torchbffg.distributions.refits import sampled_observations
from torchbffg.errors import require
from torchbffg.guides.filtering import densely
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.messages.space import Moments
from torchbffg.planning.process import Process
from torchbffg.support._linalg import diagonal
from torchbffg.support._modes import isolated
from torchbffg.support._random import standard_normal
from torchbffg.support._records import common_shape
from torchbffg.sweeps.filtered import LINEARISED, Filtered, Guide
from torchbffg.sweeps.guiding.draw import weighted_paths
from torchbffg.sweeps.guiding.forward import guide_forward
from torchbffg.sweeps.smoothing.marginals import smoothing_marginals

Z_95 = 1.959964


class Predictive(NamedTuple):
    """The predictive distribution of the states, or of the observations, at every vertex.

    For a linear Gaussian model, the mean and sd have no Monte Carlo error at each value of the parameters. For finite
    states, count the draws.

    Attributes:
        draws: [draws, vertices, n], equally weighted.
        mean: [vertices, n], the mean.
        sd: [vertices, n], the standard deviation.
        low: [vertices, n], the lower end of the 95% interval.
        high: [vertices, n], its upper end.
    """

    draws: Tensor
    mean: Tensor
    sd: Tensor
    low: Tensor
    high: Tensor


class Prediction(NamedTuple):
    """The result of `predict`.

    Attributes:
        states: the prediction of the hidden states.
        y: the prediction of a new observation of each. It is NaN where a vertex lacks covariates.
    """

    states: Predictive
    y: Predictive


def by_vertex(process: Process, values: list[Tensor]) -> Tensor:
    """Gather the rows of each observation kernel into one tensor [vertices, draws, ..., columns]."""
    width = max(own.shape[-1] for own in values)
    lanes = common_shape(*(own.shape[1:-1] for own in values))
    y = values[0].new_full((process.plan.index.size, *lanes, width), torch.nan)
    for (_, readings, _), own in zip(process.observations, values):
        y[readings.rows[: readings.own], ..., : own.shape[-1]] = own[: readings.own]
    return y


def _moments(filtered: Filtered) -> list[Tensor] | None:
    """The mean and variance of the states and of y, each [vertices, 1, n], if they can be had exactly."""
    process, space = filtered.process, filtered.plan.space
    if not filtered.plan.exact or space.states or space.parts:
        return None
    law, means, variances = Moments.unpack(smoothing_marginals(densely(filtered)), space.size), [], []
    for rule, readings, _ in process.observations:
        assert isinstance(rule, LinearObservation)
        own, covariance = rule.on_rows(readings), law.covariance[readings.rows]
        means.append(own.mean(law.mean[readings.rows]))
        variances.append(
            diagonal(own.covariance + (covariance if own.matrix is None else own.matrix @ covariance @ own.matrix.mT))
        )
    return [law.mean, diagonal(law.covariance), by_vertex(process, means), by_vertex(process, variances)]


def _lacking(process: Process) -> Tensor | None:
    """A mask [vertices, 1, 1] of the vertices whose observation would read covariates that are missing."""
    x, kernels = process.covariates[1], [kernel for kernel in process.parts.observations.values() if kernel]
    reads = any(getattr(part, "covariates", False) for kernel in kernels for part in kernel.modules())
    if x is None or not (reads or any(rule.varies for rule, _, _ in process.observations)):
        return None
    return torch.isnan(x).reshape(len(x), 1, -1).any(-1, keepdim=True)


@isolated
@torch.no_grad()
def predict(processes: Iterable[Filtered], each: int) -> Prediction:
    """Predict from several values of θ, with `each` draws for each. The guide is chosen at the first value."""
    draws, moments, how = list[tuple[Tensor, Tensor]](), [], cast(Guide, LINEARISED)
    for filtered in processes:
        plan = filtered.plan
        require(not plan.batch_shape, "Predictions need parameters without batch dimensions.")
        if plan.exact:
            states = guide_forward(
                filtered, standard_normal((plan.index.size, each, plan.noise_size), plan.like)
            ).states
        else:
            count = max(each, DEFAULT_PARTICLES)
            run = Particles(filtered.under(how), count // 2, None) if draws else checked_smc(filtered, count)
            chosen = torch.multinomial(run.log_weight.softmax(1).nan_to_num(1), each, replacement=True)
            chosen, how = chosen[plan.index.tensor(plan.index.graph_ids)].unsqueeze(-1), run.filtered.guide
            states = weighted_paths(run.draw).states.take_along_dim(chosen, 1)
        draws.append((states, by_vertex(filtered.process, sampled_observations(filtered.process, states))))
        moments.append(_moments(filtered))
    exact = [torch.cat(same, 1) for same in zip(*filter(None, moments))]
    hidden, y = (_summary(torch.cat(same, 1), *exact[2 * k : 2 * k + 2]) for k, same in enumerate(zip(*draws)))
    if (lacking := _lacking(filtered.process)) is not None:
        y = Predictive(*(part.masked_fill(lacking[:, 0], torch.nan) for part in y))
    return Prediction(hidden._replace(draws=hidden.draws.long()) if plan.space.states else hidden, y)


def _summary(draws: Tensor, means: Tensor | None = None, variances: Tensor | None = None) -> Predictive:
    mean, sd, ordered = draws.mean(1), draws.std(1, correction=0), draws.sort(1).values
    low, high = (ordered[:, round(share * (draws.shape[1] - 1))] for share in (0.025, 0.975))
    if means is not None and variances is not None:
        mean, sd = means.mean(1), (variances.mean(1) + means.var(1, correction=0)).clamp_min(0).sqrt()
        low, high = (mean - Z_95 * sd, mean + Z_95 * sd) if means.shape[1] == 1 else (low, high)
    return Predictive(draws.movedim(1, 0), mean, sd, low, high)
