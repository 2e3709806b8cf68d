"""The draws of several chains, and whether they can be trusted."""

import functools
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchbffg.infer import convergence
from torchbffg.infer.names import scalars, shown

MOST_R_HAT, LEAST_ESS = 1.05, 100


@functools.cache
def arviz() -> Any:
    """Imported late, as it takes seconds."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

    return arviz


@dataclass(frozen=True)
class Posterior:
    """The result of `sample_posterior`.

    Attributes:
        parameters: [chains, draws, ...] for each sampled or deterministic site.
        states: [chains, draws, vertices, d] for each conditioned process, and `name_paths` if they were kept.
        divergences: how many trajectories of each chain diverged after warm-up.
    """

    parameters: dict[str, Tensor]
    states: dict[str, Tensor]
    divergences: tuple[int, ...] = ()

    @functools.cached_property
    def _summary(self) -> dict[str, dict[str, float]]:
        table = {}
        for name, tensor in scalars(shown(self.parameters), 2).items():
            draws = tensor.double().numpy(force=True)
            halves = draws if len(draws) > 1 else draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
            low, high = np.quantile(draws, [0.025, 0.975])
            moved = halves.shape[1] >= 4 and np.ptp(halves[:, : halves.shape[1] // 2]) > 0
            ess, r_hat = (convergence.bulk_ess(draws), convergence.r_hat(halves)) if moved else (1.0, np.inf)
            figures = {
                "mean": draws.mean(),
                "sd": draws.std(),
                "low": low,
                "high": high,
                "ess_bulk": ess,
                "r_hat": r_hat,
            }
            table[name] = {key: float(value) for key, value in figures.items()}
        return table

    def summary(self) -> dict[str, dict[str, float]]:
        """For each number: mean, sd, the 95% interval from `low` to `high`, ess_bulk and r_hat."""
        return {name: dict(row) for name, row in self._summary.items()}

    @property
    def unmixed(self) -> list[str]:
        """The parameters with R-hat above 1.05 or an effective sample size below 100."""
        return [
            name
            for name, row in self._summary.items()
            if not (row["r_hat"] <= MOST_R_HAT and row["ess_bulk"] >= LEAST_ESS)
        ]

    def to_arviz(self) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return arviz().from_dict(
                posterior={name: x.numpy(force=True) for name, x in (shown(self.parameters) | self.states).items()}
            )
