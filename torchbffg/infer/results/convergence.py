"""Bulk effective sample size and R-hat (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

They agree with ArviZ's, whose import takes longer than many a run. Draws are [chains, draws].
"""

import math

import numpy as np
from scipy.special import ndtri


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (counts.cumsum() - (counts - 1) / 2)[which]
    scores: np.ndarray = ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))
    return scores.reshape(draws.shape)


def _variances(x: np.ndarray) -> tuple[float, float]:
    """Within the chains, and over all of them."""
    within = x.var(1, ddof=1).mean()
    return within, within * (1 - 1 / x.shape[1]) + x.mean(1).var(ddof=1)


def r_hat(draws: np.ndarray) -> float:
    """The larger of those for the draws and for their distances from the median."""
    halves = _halves(draws)
    both = (_variances(_normal_scores(x)) for x in (halves, abs(halves - np.median(halves))))
    return max(math.sqrt(total / within) if within else math.inf for within, total in both if total)


def bulk_ess(draws: np.ndarray) -> float:
    """Autocorrelations are summed in pairs while those are positive, and made to fall (Geyer, 1992)."""
    x = _normal_scores(_halves(draws))
    length, (within, total) = x.shape[1], _variances(x)
    power = abs(np.fft.rfft(x - x.mean(1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(power)[:, :length].mean(0) / length) / total
    correlation[0] = 1
    pairs = correlation[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(1)
    last = int(np.argmin(np.append(pairs[:-1] > 0, False)))
    tail = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = -1 + 2 * np.minimum.accumulate(pairs[:last]).sum() + tail
    return float(x.size / max(time, 1 / math.log10(x.size)))
