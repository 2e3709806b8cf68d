"""Models of epidemics. Parameters may be numbers, or tensors with batch dimensions."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg.errors import require, suggest
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.likelihoods.kernel import Likelihood
from torchbffg.kernels.reaction_networks.kernel import ReactionNetwork
from torchbffg.kernels.resolution import AtLeast
from torchbffg.kernels.simulators.kernel import Simulator
from torchbffg.model import Model
from torchbffg.models.dynamics import tensors
from torchbffg.support._transfers import beside

_PROCESSES = ("binomial", "diffusion", "reactions")
_REPORTS = ("prevalence", "incidence")
_FLOOR = 1e-6  # under rates and means, so that an epidemic that has died out still has a density


def sir(
    beta: Any,
    gamma: Any,
    reporting: Any = 1.0,
    dispersion: Any = None,
    *,
    population: int,
    infected: int = 1,
    process: str = "binomial",
    reports: str = "prevalence",
    steps: int = AtLeast(10),
) -> Model:
    """An epidemic in a closed population of susceptible (S), infected (I) and recovered people.

    The state is (S, I). If the reports are of "incidence", a third coordinate counts the infections since the last row.

    Args:
        beta: infections come at the rate β·S·I/population, for each unit of the graph's time.
        gamma: recoveries come at the rate γ·I.
        reporting: the mean of a reported count, as a share of the true count.
        dispersion: the size k of negative binomial reports, whose variance is m + m²/k for a mean m. By default the
            reports are Poisson.
        population: the number of people.
        infected: how many of them are infected at the root.
        process: "binomial" for whole people in discrete steps, "reactions" for whole people in continuous time, or
            "diffusion" for the diffusion approximation.
        reports: "prevalence" if the data count those who are infected now, or "incidence" if they count new infections.
        steps: the number of steps on each edge. By default there are as many as the rates and the data need.
    """
    require(process in _PROCESSES, f"There is no process {process!r}. {suggest(process, _PROCESSES)}")
    require(reports in _REPORTS, f"reports cannot be {reports!r}. {suggest(reports, _REPORTS)}")
    require(
        0 < infected <= population and infected % 1 == population % 1 == 0,
        f"population and infected must be whole numbers with 0 < infected ≤ population, not {population}, {infected}.",
    )
    size = 2 if reports == "prevalence" else 3
    beta, gamma, reporting, root, jumps = tensors(
        beta, gamma, reporting, [population - infected, infected, 0][:size], [[-1, 1, 1][:size], [0, -1, 0][:size]]
    )

    (shape,) = tensors(1.0 if dispersion is None else dispersion)

    def hazards(x: Tensor) -> Tensor:
        """For one susceptible and for one infected person."""
        force = beside(x, beta) * x[..., 1] / population
        return torch.stack(torch.broadcast_tensors(force, beside(x, gamma)), -1)

    def rates(x: Tensor) -> Tensor:
        return (hazards(x) * x[..., :2]).clamp_min(0)

    def step(t: Tensor, x: Tensor, h: Tensor) -> Tensor:
        events = pyro.sample("events", dist.Binomial(x[..., :2], -torch.expm1(-h * hazards(x))).to_event(1))
        return x + events @ beside(x, jumps).to(x)

    def seen(x: Tensor) -> Any:
        mean = beside(x, reporting) * x[..., -1].clamp_min(0) + _FLOOR
        if dispersion is None:
            return dist.Poisson(mean)
        k = beside(x, shape) if isinstance(dispersion, Tensor) else beside(x, shape).to(mean.dtype)
        return dist.NegativeBinomial(k, logits=(mean / k).log())

    options: dict[str, Any] = {"steps": steps, "accumulators": range(2, size)}
    transition: Kernel
    if process == "binomial":
        transition = Simulator(step, **options)
    elif process == "reactions":
        transition = ReactionNetwork(jumps, rates, **options)
    else:
        transition = Diffusion(
            lambda t, x: rates(x) @ beside(x, jumps).to(x),
            lambda t, x: beside(x, jumps).T.to(x) * (rates(x) + _FLOOR).sqrt().unsqueeze(-2),
            **options,
        )
    return Model(root, transition, Likelihood(seen))
