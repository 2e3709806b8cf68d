"""Log-probabilities of reported counts, where a distribution's own method will not do."""

import pyro.distributions as dist
import torch
from pyro.ops.special import log_beta
from torch import Tensor
from torch import distributions as laws


def log_prob(law: laws.Distribution, y: Tensor) -> Tensor:
    """`law.log_prob(y)`, with two differences for counts.

    Pyro turns gradients off inside its binomial coefficient, which would keep the observation from being compiled. And
    a negative binomial with a mean of zero, as after an epidemic has died out, would give NaN for a report of zero.
    """
    method = type(law).log_prob
    if isinstance(law, dist.Binomial) and method is dist.Binomial.log_prob:
        return laws.Binomial.log_prob(law, y)  # type: ignore[no-any-return]
    if isinstance(law, dist.BetaBinomial) and method is dist.BetaBinomial.log_prob:
        n, a, b = law.total_count, law.concentration1, law.concentration0
        return log_beta(y + a, n - y + b) - log_beta(a, b) - log_beta(y + 1, n - y + 1) - n.log1p()  # type: ignore[no-any-return]
    score: Tensor = law.log_prob(y)
    if method in (laws.NegativeBinomial.log_prob, dist.GammaPoisson.log_prob):
        score = torch.where(law.mean == 0, torch.where(y == 0, 0.0, -torch.inf), score)
    return score
