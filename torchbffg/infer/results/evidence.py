"""The evidence p(y), by importance sampling over θ.

The proposal is a mixture of Student laws that is fitted to the posterior's draws. Where the likelihood is not exact,
SMC estimates it without bias, so the mean weight is still unbiased (Tran, Scharth, Pitt and Kohn, 2014).
"""

import contextlib
import math
import warnings
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateStudentT
from scipy.cluster.vq import kmeans2
from torch import Tensor

from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES
from torchbffg.distributions.particles.weights import alive, effective_sample_size, pareto_k
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import ReliabilityWarning, require
from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import fresh_noise, prior_spread
from torchbffg.support._conventions import DEFENCE, DEGREES, HEAVY_TAIL
from torchbffg.support._progress import slow_steps

_CLUSTERS = (2, 4, 8)  # the draws are cut into so many clusters, which follow modes, bends and skewness
_ROUND = 250  # draws between looks at the error
_AIMED_ERROR = 0.03  # it moves a Bayes factor by 4%, which changes no conclusion


class Evidence(NamedTuple):
    """The result of `Posterior.log_evidence`.

    Attributes:
        value: the logarithm of the marginal likelihood of the data. A difference of two is a log Bayes factor.
        standard_error: its Monte Carlo error.
        reliable: whether the weights were even enough for that error to be trusted.
    """

    value: float
    standard_error: float
    reliable: bool


class _Proposal:
    """Student laws about all the points [n, size] and about clusters of them, with the shares that fit those best."""

    def __init__(self, points: Tensor) -> None:
        size, clusters, self.anchors = points.shape[1], [points], points[:1]
        self.scale = points.std(0)
        require(bool((self.scale > 0).all()), "The evidence needs a chain in which every parameter has moved.")
        for count in (count for count in _CLUSTERS if size and 4 * size * count < len(points.unique(dim=0))):
            with warnings.catch_warnings(action="ignore"):  # of an empty cluster
                labels = kmeans2((points / self.scale).numpy(), count, minit="++", seed=np.random.default_rng(0))[1]
            found = [own for k in range(count) if len((own := points[labels == k]).unique(dim=0)) > 2 * size]
            clusters += found
            if found and count <= _CLUSTERS[1]:
                self.anchors = torch.stack([own[self._nearest(own.mean(0), own)] for own in found])
        roots = torch.stack([self._root(own) for own in clusters])
        self.laws = MultivariateStudentT(float(DEGREES), torch.stack([own.mean(0) for own in clusters]), roots)
        densities, shares = self.laws.log_prob(points.unsqueeze(1)), points.new_ones(len(clusters))
        for _ in range(10):  # EM
            shares = (densities + shares.log()).softmax(1).mean(0)
        self.shares = (1 - DEFENCE) * shares + DEFENCE * (torch.arange(len(shares)) == 0)

    @staticmethod
    def _root(points: Tensor) -> Tensor:
        count, size = points.shape
        covariance = (away := points - points.mean(0)).T @ away / count
        root: Tensor = torch.linalg.cholesky(covariance.lerp(covariance.diag().diag(), size / (size + count) / 4))
        return root

    def _nearest(self, u: Tensor, among: Tensor) -> int:
        return int(((among - u) / self.scale).norm(dim=1).argmin())

    def anchor_of(self, u: Tensor) -> int:
        """Which of a few draws, one in each large cluster, is the nearest."""
        return self._nearest(u, self.anchors)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Points, and their log-density."""
        u = self.laws.sample((count,))[torch.arange(count), self.shares.multinomial(count, replacement=True)]
        return u, (self.laws.log_prob(u.unsqueeze(1)) + self.shares.log()).logsumexp(1)


class _Estimator:
    """An unbiased estimate of the likelihood near one θ, with enough particles to keep its variance below a half."""

    def __init__(self, target: Target, u: Tensor) -> None:
        self.target, self.particles = target, DEFAULT_PARTICLES
        self.guides = target.steered(u, target.freeze(u)) if target.noisy else Guides({}, {})
        point = self.at(u)
        require(
            not any((power * (power - 1)).any() for name, power in point.powers.items() if name in target.noisy),
            "There is no evidence for a likelihood that is scaled and only estimated, as its power is biased.",
        )
        variance = sum(float(run.variance.sum().nan_to_num(1, 1)) for run in point.runs.values())
        self.particles = int(np.clip(2 * variance * self.particles, DEFAULT_PARTICLES // 2, SETTINGS.most_particles))

    def at(self, u: Tensor) -> Point:
        target = self.target
        seeds = {name: u.new_tensor([self.particles, int(torch.randint(2**52, ()))]) for name in target.noisy}
        refines = bool(self.guides.references.keys() - self.guides.steerings.keys())
        return target.at(u, fresh_noise(target, 1) if target.reads_draws else seeds, self.guides, int(refines))

    def log_density(self, u: Tensor) -> float:
        with contextlib.suppress(*FAILURES):
            point = self.at(u)
            return float(point.log_prior + point.log_likelihood())
        return -math.inf


def log_evidence(target: Target, points: Tensor, most: int) -> Evidence:
    """Estimate it from the posterior's unconstrained draws [n, size], with at most so many of our own."""
    proposal = _Proposal(points) if target.size else None
    estimators = [_Estimator(target, u) for u in (proposal.anchors if proposal else points[:1])]
    log_weight, error = points.new_zeros(0), math.inf
    for done in slow_steps(range(0, most, _ROUND), "Weighing the evidence"):
        count = min(_ROUND, most - done)
        us, log_proposal = proposal.draw(count) if proposal else (points[:1].expand(count, 0), 0)
        found = [estimators[proposal.anchor_of(u) if proposal else 0].log_density(u) for u in us]
        log_weight = torch.cat([log_weight, alive(points.new_tensor(found) - log_proposal)])
        worth = effective_sample_size(log_weight)
        if (error := float((1 / worth - 1 / len(log_weight)).clamp_min(0).sqrt())) < _AIMED_ERROR and done:
            break
    is_reliable = bool(worth > len(log_weight) / 2 or (worth > 50 and pareto_k(log_weight) < HEAVY_TAIL))
    if not is_reliable:
        warnings.warn(
            f"The evidence is unreliable, and may be too low: its {len(log_weight):,} draws are worth {worth:.0f}, and "
            "a few of them carry much of the weight. Run the chains longer, or give more draws.",
            ReliabilityWarning,
            stacklevel=4,
        )
    return Evidence(float(log_weight.logsumexp(0)) - math.log(len(log_weight)), error, is_reliable)


def effect_of_priors(target: Target, points: Tensor, sites: Collection[str]) -> float:
    """What the log evidence would gain if the priors of these sites were half as wide, on their unconstrained scales.

    That is the posterior mean of the ratio of the two priors.
    """
    middle = prior_spread(target.prior_draws(256))[0]
    chosen = Target.flatten({name: torch.full_like(site, name in sites) for name, site in target.sites.items()})
    ratios = points.new_full((len(points),), -math.inf)
    for number, u in enumerate(points):
        with contextlib.suppress(*FAILURES):
            ratios[number] = target.log_prior(u + chosen * (u - middle)) - target.log_prior(u)
    return float(alive(ratios).logsumexp(0) + math.log(2) * chosen.sum()) - math.log(len(points))
