"""Binomial, Poisson and gamma variables as functions of one standard normal number z: their quantiles at Φ(z).

A draw is then a pure function of its noise, and moves little when the parameters move little. Each quantile starts from
its Cornish–Fisher expansion, and is completed by a search wherever the error of that could matter. For counts this
follows Giles (2016), "Approximation of the inverse Poisson cumulative distribution function".
"""

import math

import torch
from torch import Tensor

from torchbffg.compiler.iteration import iterate

_LEAST_VARIANCE = 8.0  # from this variance on, the quantile of a count is taken from an expansion
_LARGEST_Z = 6.8  # Φ is then within 1e-11 of 1, which a sum of probabilities can still reach
_LOWER_TAIL = 10.0  # a count has no probability in float64 beyond this many standard deviations below its mean
_LEAST_SHAPE = 100.0  # from this shape on, the expansion of a gamma quantile is exact to about 1e-9 in probability


def _expansion(mean: Tensor, p: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """A number whose integer part is the quantile of a count, and a bound on its error."""
    variance, square = (mean * (1 - p)).clamp_min(1e-3), z * z
    sd, pq = variance.sqrt(), p * (1 - p)
    value = mean + sd * z + (2 + 2 * p + (1 - 2 * p) * square) * (1 / 6)
    third = z * (14 * pq - 2 - (1 + 2 * pq) * square) * (sd / 72)
    return value + third * (1 / variance), (0.04 + square * (0.02 + 0.01 * square)) * (1 / variance)


def _first_probability(log_mass: Tensor, k: Tensor, mean: Tensor, p: Tensor) -> tuple[Tensor, ...]:
    """The log-probability of the count k, from that of zero. This is the body of a loop that runs at most once."""
    n = mean / torch.where(p > 0, p, 1.0)
    binomial = torch.lgamma(n + 1) - torch.lgamma(n - k + 1) - k * (n * (1 - p)).log()
    return k < 0, log_mass + k * mean.log() - torch.lgamma(k + 1) + torch.where(p > 1e-9, binomial, 0.0)


def _next_count(k: Tensor, mass: Tensor, left: Tensor, rate: Tensor, odds: Tensor, last: Tensor) -> tuple[Tensor, ...]:
    """Go on from k to k + 1. `left` is the probability that is still to be passed."""
    mass = mass * ((rate - odds * k) / (k + 1))
    return (left > mass) & (k + 1 < last), k + 1, mass, left - mass


def _count(mean: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """The quantile of a binomial count with this mean and a probability p ≤ ½. For p = 0 it is a Poisson count."""
    z, variance = z.clamp(-_LARGEST_Z, _LARGEST_Z), mean * (1 - p)
    value, error = _expansion(mean, p, z)
    high, expanded = (value + error).floor(), (variance > _LEAST_VARIANCE) & (value > 4)
    searched = ~expanded | (high > value - error)
    return iterate(_searched_count, searched & (mean > 0), high * (mean > 0), expanded.to(z.dtype), mean, p, z)[0]


def _searched_count(high: Tensor, expanded: Tensor, mean: Tensor, p: Tensor, z: Tensor) -> tuple[Tensor, ...]:
    """Add up the probabilities until they reach Φ(z). This is the body of a loop that runs at most once."""
    sd, inverse = (mean * (1 - p)).sqrt(), 1 / (1 - p)
    first = torch.where(mean > 300, (mean - _LOWER_TAIL * sd).floor(), 0.0)
    log_mass = mean * torch.where(p > 0, torch.log1p(-p) / p, -1.0)
    mass = iterate(_first_probability, first > 0, log_mass, first, mean, p)[0].exp()
    left, last = torch.special.ndtr(z) - mass, torch.where(expanded > 0, high, mean + 20 * sd + 20)
    return mean < 0, iterate(_next_count, left > 0, first, mass, left, mean * inverse, p * inverse, last)[0]


def poisson_quantile(rate: Tensor, z: Tensor) -> Tensor:
    rate = rate.double()
    return _count(rate, torch.zeros_like(rate), z.double()).to(z.dtype)


def binomial_quantile(count: Tensor, p: Tensor, z: Tensor) -> Tensor:
    """Above a probability of ½, it counts the failures."""
    count, p, flipped = count.double(), p.double(), p > 0.5
    p = torch.where(flipped, 1 - p, p)
    k = torch.minimum(_count(count * p, p, torch.where(flipped, -z, z).double()), count)
    return torch.where(flipped, count - k, k).to(z.dtype)


def _next_term(total: Tensor, term: Tensor, a: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    """Two more terms of the series Σ xⁿ/((a + 1)···(a + n)) of the incomplete gamma function."""
    ratio = x / ((a + 1) * (a + 2))
    second = term * (ratio * x)
    return second > 1e-13 * total, total + term * (ratio * (a + 2)) + second, second, a + 2


def _halley(log_x: Tensor, a: Tensor, log_gamma: Tensor, u: Tensor, steps: Tensor) -> tuple[Tensor, ...]:
    """One step of Halley's method on P(a, x) = u, in log x. After a step below 1e-3, the next would be about 1e-10."""
    x, ones = log_x.exp(), torch.ones_like(a)
    series = iterate(_next_term, x > 0, ones, ones, a, x)[0]
    newton = (series - u * (x + log_gamma - a * log_x).exp()) / a
    step = (newton / (1 - (0.5 * newton * (a - x)).clamp(-0.5, 0.5))).clamp(-1.0, 1.0)
    return (step.abs() * (1 + x).sqrt() > 1e-3) & (steps < 50), log_x - step, a, log_gamma, u, steps + 1


def gamma_quantile(shape: Tensor, z: Tensor) -> Tensor:
    """The quantile of a gamma variable with this shape and a rate of 1."""
    a, w = shape.double().clamp_min(1e-300), z.double().clamp(-_LARGEST_Z, _LARGEST_Z)
    s, inverse = w * w, a.rsqrt()
    terms = [(s - 1) * (1 / 3), w * (s - 7) * (1 / 36), (16 - s * (7 + 3 * s)) * (1 / 810)]
    terms += [w * (s * (256 + 9 * s) - 433) * (1 / 38880), (1472 + s * (s * (12 * s - 243) - 923)) * (1 / 204120)]
    expansion = (
        a
        + a.sqrt() * w
        + terms[0]
        + inverse * (terms[1] + inverse * (terms[2] + inverse * (terms[3] + inverse * terms[4])))
    )
    u, log_gamma = 0.5 + 0.5 * torch.erf(w * math.sqrt(0.5)), torch.lgamma(a + 1)
    near_zero = (u.log() + log_gamma) / a
    wilson_hilferty = a.log() + 3 * (1 - 1 / (9 * a) + w * inverse * (1 / 3)).clamp_min(1e-300).log()
    start = torch.maximum(
        near_zero + near_zero.clamp_max(0.0).exp() / (a + 1), torch.where(a > 0.1, wilson_hilferty, near_zero)
    )
    refined = (a < _LEAST_SHAPE) & (start > -30)
    log_x = iterate(_halley, refined, start, a, log_gamma, u, torch.zeros_like(u))[0]
    return torch.where(a < _LEAST_SHAPE, log_x.exp(), expansion).to(z.dtype)
