"""Importance weights: how far they can be trusted, and how particles are resampled by them."""

import itertools
import math
from dataclasses import dataclass

import torch
from pyro.ops.stats import fit_generalized_pareto
from torch import Tensor

from torchbffg.support._conventions import HEAVY_TAIL

ADVICE = "Use more particles, more steps, or a better guide: leave the auxiliary out, or train a NeuralGuide."


def alive(log_weight: Tensor) -> Tensor:
    """A path that blew up counts with weight zero."""
    return log_weight.nan_to_num(-math.inf, -math.inf, -math.inf)


def effective_sample_size(log_weight: Tensor, dim: int = 0) -> Tensor:
    """(Σw)²/Σw²; 0 if every weight is zero."""
    return (2 * log_weight.logsumexp(dim) - (2 * log_weight).logsumexp(dim)).exp().nan_to_num(0)


def pareto_k(log_weight: Tensor) -> float:
    """The shape of the weights' upper tail. Above 0.7, their mean converges too slowly to be of use."""
    count = math.ceil(min(len(log_weight) / 5, 3 * math.sqrt(len(log_weight))))
    if count < 5:
        return math.nan
    top = log_weight.detach().cpu().double().topk(count + 1).values
    tail = (top - top[0]).exp()
    tail = (tail[:-1] - tail[-1]).flip(0)
    if not tail[-1] > 1e-6:
        return -math.inf if top[0].isfinite() else math.inf
    with torch.device("cpu"):
        k = (
            fit_generalized_pareto(tail[tail > 0])[0]
            if (tail > 0).sum() >= 5
            else (math.inf if tail[-1] > 0.99 else 0.0)
        )
    return math.inf if math.isnan(k) else k


@dataclass(frozen=True)
class Diagnostics:
    """The result of `GuidedPath.diagnose`, from paths without resampling. A batch reports its worst member.

    Attributes:
        particles: the number of paths.
        effective_sample_size: how many unweighted paths they are worth.
        log_weight_sd: the standard deviation of their log-weights.
        pareto_k: the heaviness of the tail of the weights. Above 0.7, weighted means are unreliable.
        worst_edges: the vertices whose incoming edges and observations add most to the variance of the log-weight, each
            with its share of the summed variances.
        reliable: whether these figures are good enough to use the weighted paths.
    """

    particles: int
    effective_sample_size: float
    log_weight_sd: float
    pareto_k: float
    worst_edges: list[tuple[str, float]]

    @property
    def reliable(self) -> bool:
        share = self.effective_sample_size / self.particles
        return share > 0.5 or (self.effective_sample_size >= 20 and not self.pareto_k > HEAVY_TAIL)

    @property
    def figures(self) -> str:
        edges = ", ".join(f"{name} ({share:.0%})" for name, share in self.worst_edges)
        size = f"effective sample size {self.effective_sample_size:.1f} of {self.particles}"
        culprits = f" Most variance comes from the edges into {edges}." if edges else ""
        return f"{size}, log-weight sd {self.log_weight_sd:.2f}, Pareto k {self.pareto_k:.2f}.{culprits}"

    def __str__(self) -> str:
        verdict = "" if self.reliable else f" Plain importance sampling is unreliable here. {ADVICE}"
        return f"Weights: {self.figures}{verdict}"


def lineages(last: Tensor, ancestors: list[Tensor]) -> Tensor:
    """The particles `last` [graphs, n, *batch], then their ancestors before the last resampling, and so on back.

    A GPU composes the resamplings by doubling, in a logarithmic number of calls.
    """
    if last.is_cpu or not ancestors:
        return torch.stack([*itertools.accumulate(ancestors[::-1], lambda x, own: own.gather(1, x), initial=last)])
    composed, span = torch.stack(ancestors[::-1]), 1
    while span < len(composed):
        composed, span = torch.cat([composed[:span], composed[span:].gather(2, composed[:-span])]), 2 * span
    return torch.cat([last[None], composed.gather(2, last.expand(len(composed), *last.shape))])


def systematic(log_weight: Tensor, count: int, offset: Tensor | float) -> Tensor:
    """Systematic resampling (Kitagawa, 1996): the indices [rows, count, *batch] at even quantiles of the weights."""
    cumulative = log_weight.movedim(1, -1).softmax(-1).nan_to_num(1).cumsum(-1)
    marks = (torch.arange(1, count + 1, device=cumulative.device) - offset) / count * cumulative[..., -1:]
    return torch.searchsorted(cumulative, marks.contiguous()).clamp_max(log_weight.shape[1] - 1).movedim(-1, 1)


def between_families(log_weight: Tensor, family: Tensor) -> Tensor:
    """The relative variance of the estimate since the particles were given their families (Chan and Lai, 2013).

    A family is the descendants of one particle. Families are independent groups but for their competition in
    resampling, and unlike separate runs they cost no accuracy.
    """
    shares = torch.zeros_like(log_weight).scatter_add_(1, family, log_weight.softmax(1))
    return shares.square().sum(1, keepdim=True).nan_to_num(math.inf, math.inf) - 1 / log_weight.shape[1]
