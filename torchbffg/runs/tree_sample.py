"""Fit a model on each tree of a sample, as one batch, and pool the estimates by Rubin's rules.

The variance of a pooled estimate is the mean variance on one tree, plus the variance between the trees (Nakagawa and de
Villemereuil, 2019). Its interval has the shape of that on the most central tree, so it is right at a boundary too.
"""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch_geometric.data import Batch

from torchbffg.distributions.predictions import Z_95
from torchbffg.errors import ReliabilityWarning, require
from torchbffg.graph.graph import Graph
from torchbffg.infer.conditioning.target import FAILURES
from torchbffg.infer.optimise.ascent import prior_spread, value_and_slopes
from torchbffg.infer.optimise.surface import ExactSurface
from torchbffg.infer.results.names import scalars
from torchbffg.kernels.pairing import Pairing
from torchbffg.model import filter_model
from torchbffg.runs.problem import Problem
from torchbffg.support._conventions import MOST_TRIES

_FLAT = 0.1  # a curvature, in units of the prior's spread, below which an estimate has no standard error


class TreeFits(NamedTuple):
    """The fits on all the trees of a sample. Each tensor has a first axis for the trees."""

    log_likelihood: Tensor
    estimates: dict[str, Tensor]  # for each number that is reported
    variances: dict[str, Tensor]  # NaN where the likelihood is flat
    values: list[dict[str, Tensor]]  # the parameters on each tree

    @property
    def central(self) -> int:
        """The tree whose estimates are nearest to the mean."""
        table = torch.stack(list(self.estimates.values()), 1)
        return int(((table - table.mean(0)) / table.std(0)).nan_to_num(0).square().sum(1).argmin())


class _Sample:
    """The log-likelihood of each tree, as a function of its own row of unconstrained parameters u [trees, p]."""

    def __init__(self, problem: Problem, trees: Sequence[Graph]) -> None:
        self.problem, self.batch = problem, Batch.from_data_list(list(trees)).to(trees[0].edge_index.device)
        self.maps = {name: biject_to(prior.support) for name, prior in problem.priors.items()}
        self.shapes = [self.maps[name].inverse_shape(prior.shape()) for name, prior in problem.priors.items()]
        self.pairing = Pairing(-1, len(trees))

    def flattened(self, values: dict[str, Tensor]) -> Tensor:
        free = [own.inv(values[name]) for name, own in self.maps.items()]
        return torch.cat([x.reshape(*x.shape[: x.dim() - len(shape)], -1) for x, shape in zip(free, self.shapes)], -1)

    def values(self, u: Tensor) -> dict[str, Tensor]:
        pieces = zip(self.maps.items(), u.split([math.prod(shape) for shape in self.shapes], -1), self.shapes)
        return {name: own(x.reshape((*u.shape[:-1], *shape))) for (name, own), x, shape in pieces}

    def log_likelihoods(self, u: Tensor) -> Tensor:
        filtered = filter_model(self.problem.model_at(self.values(u)), self.batch, self.pairing)
        require(not filtered.plan.batch_shape, "For a sample of trees, the model must take a batch of parameters.")
        return filtered.log_normalizer

    def reported(self, u: Tensor) -> dict[str, Tensor]:
        """Return the numbers to report, for the parameters of one tree."""
        return scalars(self.problem.reported(self.values(u)))


def _information(sample: _Sample, u: Tensor, spread: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return each tree's log-likelihood, score and observed information, in units of the prior's spread."""
    value, score = value_and_slopes(sample.log_likelihoods, u)
    moved = [value_and_slopes(sample.log_likelihoods, u + step)[1] for step in torch.diag(1e-6 * spread)]
    bends = (score.unsqueeze(1) - torch.stack(moved, 1)) * spread / 1e-6
    return value, score * spread, (bends + bends.mT) / 2


def fit_each(problem: Problem, trees: Sequence[Graph], start: dict[str, Tensor]) -> TreeFits:
    """Maximise the likelihood on all the trees at once by Newton's method, from the estimate on one of them."""
    sample = _Sample(problem, trees)
    middle, spread = prior_spread(sample.flattened({name: p.sample((200,)) for name, p in problem.priors.items()}))
    u = sample.flattened(start).nan_to_num(0).clamp(middle - 3 * spread, middle + 3 * spread).expand(len(trees), -1)
    for _ in range(MOST_TRIES):
        value, score, information = _information(sample, u, spread)
        sizes, axes = torch.linalg.eigh(information.nan_to_num(0, 0, 0))
        covariance = (axes / sizes.abs().clamp_min(1e-4).unsqueeze(1)) @ axes.mT
        step = (covariance @ score.unsqueeze(-1)).squeeze(-1)
        if not (waiting := (step * score).sum(1) > 2 * ExactSurface.tolerance).any():
            break
        step = spread * step / step.abs().amax(1, keepdim=True).clamp_min(1)
        for share in (1, 1 / 2, 1 / 4, 1 / 16, 1 / 64, 1 / 512):
            with contextlib.suppress(*FAILURES), torch.no_grad():
                trial = u + share * step * waiting.unsqueeze(1)
                better = waiting & (sample.log_likelihoods(trial) > value)
                u, waiting = torch.where(better.unsqueeze(1), trial, u), waiting & ~better
            if not waiting.any():
                break
    else:
        warnings.warn("The fit had not converged on some trees of the sample.", ReliabilityWarning, stacklevel=2)
    names = list(sample.reported(u[0]))
    estimates = torch.stack([torch.stack(list(sample.reported(row).values())) for row in u])
    nudged = [[torch.stack(list(sample.reported(v).values())) for v in row + torch.diag(1e-6 * spread)] for row in u]
    slopes = (torch.stack(list(map(torch.stack, nudged))) - estimates.unsqueeze(1)) / 1e-6
    variances = (slopes * (covariance @ slopes)).sum(1).masked_fill(sizes.amin(1, keepdim=True) < _FLAT, torch.nan)
    return TreeFits(value, dict(zip(names, estimates.T)), dict(zip(names, variances.T)), list(map(sample.values, u)))


def pooled(fits: TreeFits, central: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    """Pool the fits into the rows of a summary. `central` has those of the full fit on the tree `fits.central`."""
    rows = {}
    for name, own in central.items():
        estimates, variances = fits.estimates[name], fits.variances[name]
        mean, between = float(estimates.mean()), float(estimates.var()) * (1 + 1 / len(estimates))
        scale = float((variances.nanmean() / variances[fits.central]).sqrt().nan_to_num(1, 1, 1))
        below, above = (
            math.hypot(scale * (own[end] - own["estimate"]), Z_95 * between**0.5) for end in ("low", "high")
        )
        is_positive = name.partition("[")[0] in ("rate", "alpha", "lambda", "noise_variance") and own["low"] >= 0
        low = max(mean - below, 0.0) if is_positive and estimates.min() >= 0 else mean - below
        high = min(mean + above, 1.0) if name == "lambda" else mean + above
        rows[name] = {"estimate": mean, "se": math.hypot(scale * own["se"], between**0.5), "low": low, "high": high}
    return rows
