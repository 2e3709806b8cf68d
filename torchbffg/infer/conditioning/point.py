"""What a Pyro model function gives at one θ, and the guides that it is run with."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from torchbffg.distributions.particles.smc import Particles
from torchbffg.distributions.particles.weights import alive
from torchbffg.guides.linearised import chosen_paths
from torchbffg.planning.process import Paths
from torchbffg.support._records import apply
from torchbffg.sweeps.auxiliary import Auxiliary
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.guiding.draw import WeightedPaths
from torchbffg.sweeps.guiding.forward import guide_forward


class Guides(NamedTuple):
    """What makes the guide of each process a fixed function of θ."""

    references: dict[str, Paths]  # the paths that each automatic auxiliary is linearised about
    steerings: dict[str, Guide]  # for the processes that the linearised guide is not enough for

    def about(self, tensors: Sequence[Tensor]) -> "Guides":
        """These guides, with the given tensors in place of those of the reference paths."""
        remaining = iter(tensors)
        return self._replace(references=apply(lambda _: next(remaining), self.references))


class Point(NamedTuple):
    """The model function, run at one θ."""

    log_prior: Tensor  # it includes the Jacobian of the constraints
    log_rest: Tensor  # the log-density of Pyro's own observed sites
    values: dict[str, Tensor]  # the values of the sampled and the deterministic sites
    filtered: dict[str, Filtered]
    draws: dict[str, WeightedPaths]
    powers: dict[str, Tensor]  # [graphs, 1, *batch]: what scale, mask and plates multiply a log-likelihood by, if not 1
    runs: Mapping[str, Particles] = {}  # the particle filters that take the place of draws

    def weighted(self, name: str, terms: Tensor) -> Tensor:
        """The sum of a process's log-likelihoods [graphs, 1, *batch], as Pyro's handlers weight them."""
        power = self.powers.get(name)
        return (terms if power is None else power * terms.masked_fill(power == 0, 0)).sum().cpu()

    def with_noise(self, noise: Mapping[str, Tensor]) -> "Point":
        return self._replace(draws={name: guide_forward(self.filtered[name], z) for name, z in noise.items()})

    def path(self, name: str, chosen: Tensor) -> Paths:
        return chosen_paths(self.filtered[name].plan, self.draws[name].paths, chosen)

    def exact_part(self) -> Tensor:
        """The log-likelihood without the processes that are not exact."""
        return self._replace(filtered={n: one for n, one in self.filtered.items() if one.plan.exact}).log_likelihood()

    def log_likelihood(self, mean_log: bool = False) -> Tensor:
        """Exact, or the log of the mean weight; with `mean_log`, the mean of the log-weights."""
        total = self.log_rest
        for name, filtered in self.filtered.items():
            terms = alive(self.draws[name].totals) if name in self.draws else filtered.totals
            terms = self.runs[name].estimate if name in self.runs else terms
            if terms.shape[1] > 1:
                terms = terms.mean(1, keepdim=True) if mean_log else log_mean(terms)
            total = total + self.weighted(name, terms)
        return total


class Unfiltered(NamedTuple):
    """The model function at one θ, with nothing filtered."""

    log_density: Tensor  # that of Pyro's own sites, with the Jacobian of the constraints
    auxiliaries: dict[str, Auxiliary]


def log_mean(log_weight: Tensor) -> Tensor:
    """Over the particles, which are the second axis."""
    return log_weight.logsumexp(1, keepdim=True) - math.log(log_weight.shape[1])
