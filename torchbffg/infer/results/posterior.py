"""The draws of several chains, and whether they can be trusted."""

import functools
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.checks import Checks
from torchbffg.distributions.predictions import Prediction
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, require
from torchbffg.infer.results.evidence import Evidence, effect_of_priors, log_evidence
from torchbffg.infer.results.fitted import Fitted
from torchbffg.infer.results.names import ByName, SubjectAxes, scalars, shown
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded
from torchbffg.sweeps.smoothing.cavity import observed_vertices

MOST_R_HAT, LEAST_ESS = 1.05, 100
_VERTEX_BUDGET = 10**6  # vertices times draws, in the replicates that are made unasked
_FITTED_DRAWS = 1000  # they give each spread of the posterior to a few per cent


@functools.cache
def arviz() -> Any:
    """Imported late, as it takes a second."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

    return arviz


def _is_constant(draws: np.ndarray) -> bool:
    """But for rounding, which moves the diagonal of a correlation matrix in its last digit."""
    exact_in_float32 = np.array_equal(draws, draws.astype(np.float32))
    return bool(np.ptp(draws) <= 8 * np.finfo(np.float32 if exact_in_float32 else float).eps * np.abs(draws).max())


@dataclass(frozen=True)
class Posterior:
    """The result of `sample_posterior`.

    Attributes:
        parameters: the draws [chains, draws, ...] of each sampled or deterministic site, by name.
        states: the draws [chains, draws, vertices, d] of each conditioned process, by name. If the points along the
            edges were kept, they are under `name_paths`.
        divergences: how many trajectories of each chain diverged after the warm-up.
    """

    parameters: dict[str, Tensor]
    states: dict[str, Tensor]
    divergences: tuple[int, ...] = ()
    _fitted: Fitted | None = field(default=None, compare=False)
    _subjects: SubjectAxes | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        """Show the shapes of the draws, in place of their thousands of values."""
        parameters, states = ({key: list(x.shape) for key, x in own.items()} for own in (self.parameters, self.states))
        return f"Posterior({parameters=}, {states=}, divergences={self.divergences})"

    def __getstate__(self) -> dict[str, Any]:
        """A stored posterior holds its draws, and not the model function."""
        return vars(self) | {"_fitted": None}

    def _points(self, most: int) -> tuple[Fitted, list[Tensor], np.ndarray]:
        """Evenly spaced draws of θ, as many from each chain; and their numbers."""
        if self._fitted is None:
            raise InputError("This posterior was stored or made by hand, so it has no model. Resume its checkpoints.")
        require(isinstance(most, int) and most > 0, f"draws must be a positive integer, not {most!r}.")
        chains, length = next(iter((self.parameters | self.states).values())).shape[:2]
        kept = np.linspace(0, length - 1, min(max(most // chains, 1), length)).round().astype(int)
        values = ({name: x[chain, i] for name, x in self.parameters.items()} for chain in range(chains) for i in kept)
        return self._fitted, list(map(self._fitted.point, values)), kept

    def predict(
        self, graph: Data | None = None, *, name: str | None = None, draws: int = 2000, seed: int = 0
    ) -> Prediction:
        """Predict the hidden `states` and a new observation `y` at every vertex, with the parameters' uncertainty.

        Args:
            graph: a graph to use in place of the one that was fitted, such as `with_times` or `with_tip` gives.
            name: the name of the process, if the model has several.
            draws: how many draws to make.
            seed: their seed.
        """
        with seeded(seed):
            fitted, points, _ = self._points(min(draws, self._fitted.most_points) if self._fitted else draws)
            return fitted.predict(points, graph, name, draws)

    def leave_one_out(self, *, name: str | None = None, draws: int = 400, seed: int = 0) -> Checks:
        """Predict each observation from all the others, with θ and the hidden states integrated out."""
        with seeded(seed):
            fitted, points, _ = self._points(draws)
            return fitted.leave_one_out(points, name)

    @isolated
    def log_evidence(self, *, draws: int = 4000, seed: int = 0) -> Evidence:
        """Estimate the logarithm of the marginal likelihood, as a `value` with its `standard_error`.

        It depends on the priors however wide they are, and it counts only the modes that the chains have visited.

        Args:
            draws: the most values of the parameters to weigh. It stops sooner once the error is 0.03.
            seed: their seed.
        """
        require(isinstance(draws, int) and draws > 1, f"draws must be an integer of at least 2, not {draws!r}.")
        fitted, points, _ = self._points(_FITTED_DRAWS)
        with seeded(seed), fitted.on({}):
            return log_evidence(fitted.target, torch.stack(points), draws)

    def _rows(self) -> dict[str, dict[str, float]]:
        numbers = {
            name: x.cpu().double().numpy(force=True) for name, x in scalars(self.parameters, 2, self._subjects).items()
        }
        table, chains_moved = {}, not all(map(_is_constant, numbers.values()))
        for name, draws in shown(numbers).items():
            halves = draws if len(draws) > 1 else draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1)
            low, high = np.quantile(draws, [0.025, 0.975])
            if chains_moved and _is_constant(draws):  # as the zeros of a Cholesky factor are
                ess, r_hat = float(draws.size), 1.0
            elif halves.shape[1] >= 4 and np.ptp(halves[:, : halves.shape[1] // 2]) > 0:
                with warnings.catch_warnings(action="ignore"):  # of short chains, which the figures show anyway
                    ess, r_hat = arviz().ess(draws, method="bulk"), arviz().rhat(halves)
            else:
                ess, r_hat = 1.0, np.inf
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
        """Return a row for each number, with its `mean`, `sd`, `low` and `high` at 95%, `ess_bulk` and `r_hat`."""
        return ByName(self._rows().items(), scalars(shown(self.parameters), 2))

    @property
    def unmixed(self) -> list[str]:
        """The parameters with R-hat above 1.05 or an effective sample size below 100."""
        return [
            name
            for name, row in self._rows().items()
            if not (row["r_hat"] <= MOST_R_HAT and row["ess_bulk"] >= LEAST_ESS)
            and not (row["r_hat"] == 1 and _is_constant(np.array([row["low"], row["high"]])))
        ]

    def to_arviz(self, *, draws: int | None = None, log_likelihood: bool | None = None, seed: int = 0) -> Any:
        """Convert the draws for ArviZ. A process `name` also gives its data, and replicates of them, as `name_y`.

        Args:
            draws: how many draws of the parameters get a replicate. The default is 400, or fewer on a large graph. With
                0, only the posterior's own draws are converted.
            log_likelihood: whether to add the density of each observation given the parameters and the other
                observations, which `arviz.loo` and `arviz.compare` need. By default it is added if the model is exact.
                Otherwise each draw costs a run of SMC.
            seed: the seed of the replicates.
        """
        groups = {"posterior": shown(self.parameters) | self.states}
        try:
            with seeded(seed):
                for name, group, values in self._predictive(draws, log_likelihood) if draws != 0 else ():
                    groups.setdefault(group, {})[f"{name}_y"] = values
        except InputError as error:
            if log_likelihood or draws:
                raise
            warnings.warn(f"Only {', '.join(groups)} could be made. {error}", DataWarning, stacklevel=2)
        arrays = {group: {name: x.numpy(force=True) for name, x in own.items()} for group, own in groups.items()}
        coords = {
            f"{name}_dim_{self.parameters[name].dim() - 2 + axis}": subjects
            for name, (axis, subjects) in shown(self._subjects or {}).items()
        }
        with warnings.catch_warnings(action="ignore"):
            early = arviz().__version__.startswith("0.")
            return arviz().from_dict(**arrays, coords=coords) if early else arviz().from_dict(arrays, coords=coords)

    def _predictive(self, draws: int | None, log_likelihood: bool | None) -> Iterator[tuple[str, str, Tensor]]:
        if self._fitted is None or self._fitted.target.reads_draws:
            return
        size = sum(plan.index.size for plan in self._fitted.target.plans.values())
        fitted, points, kept = self._points(draws or min(max(_VERTEX_BUDGET // size, 20), 400))
        for name, plan in fitted.target.plans.items():
            if not len(observed_vertices(plan)) or plan.batch_shape:
                continue
            try:
                observed, replicates = fitted.replicates(points, name)
            except NotImplementedError:  # a Likelihood whose distribution cannot be sampled
                continue
            replicates = replicates.masked_fill(observed.isnan(), np.nan).unflatten(0, (-1, len(kept)))
            yield name, "observed_data", observed.squeeze(-1)
            yield name, "posterior_predictive", replicates.squeeze(-1)
            if log_likelihood or (log_likelihood is None and fitted.is_exact(points[0], name)):
                _, found, usable = fitted.pointwise(points, name)
                if usable is not None and not usable.all():
                    message = (
                        f"The pointwise likelihood of {int((~usable).sum())} observations of {name!r} is unreliable"
                    )
                    warnings.warn(f"{message}, as each of them fixes its own state.", ReliabilityWarning, stacklevel=3)
                yield name, "log_likelihood", found.log_density.T.unflatten(0, (-1, len(kept)))


def gain_from_narrower_priors(posterior: Posterior, sites: Collection[str]) -> float:
    """See `effect_of_priors`."""
    fitted, points, _ = posterior._points(_FITTED_DRAWS // 4)
    with seeded(0), fitted.on({}):
        return effect_of_priors(fitted.target, torch.stack(points), sites)
