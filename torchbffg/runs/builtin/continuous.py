"""Continuous traits: Brownian motion, with or without Pagel's λ, and Ornstein–Uhlenbeck."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import fdtrc
from torch import Tensor

from torchbffg import models
from torchbffg.errors import InputError, ReliabilityWarning, listing, require
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model
from torchbffg.models.traits import diffusion_of
from torchbffg.runs.builtin.family import Family, depth_of, named_slopes, predictor_scales

_UNLIKELY = 1e-3
# Columns are collinear if a linear relation holds to this share of their spread, as it does after rounding to six
# digits.
_COLLINEAR = 1e-5


def continuous(
    name: str, graph: Graph, source: str, noise: bool, own_levels: bool, predictors: Sequence[str] = ()
) -> Family:
    """Build the model "brownian", "lambda" or "ou". With `own_levels`, the root of each series is a normal variable."""
    y, columns = torch.cat([graph.y, graph.get("repeat_y", graph.y[:0])]), graph.columns
    for column, values in zip(columns, y.T):
        values = values[~values.isnan()]
        if len(values.unique()) < 2:
            problem = "is constant, so its rate would be zero" if len(values) > 1 else "has fewer than two values"
            raise InputError(f"{source}: the column {column!r} {problem}. Leave it out with --columns.")
    mean = y.nanmean(0)
    variance = (y - mean).square().nanmean(0)
    index, size = index_of(graph), len(columns)
    centre, spread = predictor_scales(graph.x if predictors else y[:, :0])
    location = dist.Normal(mean, 10 * variance.sqrt() * (1 + (centre.abs() / spread).sum()))
    at_roots = ~graph.y[index.tensor(index.schedule.roots)].isnan()
    exact_start = not (noise or own_levels) and bool(
        (at_roots if "y_se" not in graph else at_roots & (graph.y_se[index.tensor(index.schedule.roots)] == 0)).any()
    )
    several = len(index.schedule.roots) > 1
    require(several or not own_levels, f"{source}: --subject-levels needs several subjects (--subject).")
    priors: dict[str, Any] = {}
    if name == "ou":
        priors = {"alpha": dist.LogNormal(-torch.full_like(mean, depth_of(graph)).log(), 2.0), "optimum": location}
    if own_levels or (name != "ou" and not exact_start):
        priors["root"] = location
    if own_levels:
        priors["root_variance"] = dist.LogNormal(variance.log(), 3.0)
    elif several and not exact_start:
        _warn_of_unequal_levels(graph, source, predictors)
    priors["rate"] = dist.LogNormal((variance / depth_of(graph)).log(), 3.0)
    if name == "lambda":
        require(
            "repeat_y" not in graph, f"{source}: lambda takes one row for each tip. Give means, with standard errors."
        )
        priors["lambda"] = dist.Uniform(mean.new_zeros(()), 1.0)
    if predictors:
        require(
            not exact_start or not several,
            f"{source}: with predictors, several series need --noise or --subject-levels, as each would start at a "
            "level of its own.",
        )
        priors["slope"] = dist.Normal(0.0, 10 * variance.sqrt() / spread[:, None])
    if size > 1:
        priors["correlation"] = dist.LKJCholesky(size, mean.new_ones(()))
    if noise:
        priors["noise_variance"] = dist.LogNormal((variance / 4).log(), 3.0)

    def report(
        rate: Tensor, correlation: Tensor | None = None, slope: Tensor | None = None, **others: Tensor
    ) -> dict[str, Tensor]:
        slopes = named_slopes(slope, predictors, columns)
        if size == 1:
            return {key: value.reshape(()) for key, value in (others | slopes | {"rate": rate}).items()}
        sigma, shared = diffusion_of(rate, correlation), {key: others.pop(key) for key in ["lambda"] if key in others}
        named = shared | {
            f"{key}[{column}]": value.expand(size)[i]
            for key, value in others.items()
            for i, column in enumerate(columns)
        }
        pairs = itertools.combinations_with_replacement(range(size), 2)
        return named | slopes | {f"rate[{columns[i]},{columns[j]}]": sigma[i] @ sigma[j] for i, j in pairs}

    def build(slope: Tensor | None = None, correlation: Tensor | None = None, **values: Tensor) -> Model:
        share = values.pop("lambda", None)
        sized: dict[str, Any] = {key: x.expand(*x.shape[:-1], size) for key, x in values.items()}
        slopes = None if slope is None else slope.expand(*slope.shape[:-2], len(predictors), size)
        if own_levels:
            sized["root"] = dist.Normal(sized["root"], sized.pop("root_variance").sqrt())
        elif exact_start:
            first = int(index.schedule.roots[0])
            sized["root"] = "observed" if slopes is None else graph.y[first] - graph.x[first] @ slopes
        sigma = diffusion_of(sized["rate"], correlation)
        sized["rate"] = sized["rate"] if share is None else share.unsqueeze(-1) * sized["rate"]
        plain: Model = (models.ou if name == "ou" else models.brownian)(**sized, correlation=correlation)
        if slopes is None and share is None:
            return plain
        errors = torch.diag_embed(sized.get("noise_variance", torch.zeros_like(mean)))
        offset = None if slopes is None else lambda t, c: (c.unsqueeze(-1) * slopes).sum(-2)
        if share is None:
            return Model(plain.root, plain.transition, LinearGaussian(offset=offset, covariance=errors))  # type: ignore[arg-type]
        at_tips = (1 - share)[..., None, None] * sigma @ sigma.mT  # the variance that λ moves from the tree to the tips
        seen = LinearGaussian(offset=offset, covariance=lambda t, c: errors + t[..., None, None] * at_tips)
        return Model(plain.root, plain.transition, seen)  # type: ignore[arg-type]

    has_gaps = bool((y.isnan().any(1) != y.isnan().all(1)).any())
    # Brownian motion with exact, complete rows is a linear regression with normal errors, which has one maximum.
    is_regression = name == "brownian" and not (noise or own_levels or has_gaps or "y_se" in graph)
    start = {"rate": variance / depth_of(graph)} if is_regression else None
    return Family(build, priors, report, exact_start, start=start)


def _warn_of_unequal_levels(graph: Graph, source: str, predictors: Sequence[str]) -> None:
    """Warn if the subjects' first values differ too much to come from one root.

    With one root, they differ only by measurement noise. So they should differ no more than successive values do.
    """
    index = index_of(graph)
    schedule = index.schedule
    for name, y in zip(graph.columns, index.array("y").T):
        if predictors and (known := ~np.isnan(y)).any():
            design = np.column_stack([np.ones(len(y)), graph.x.numpy(force=True)])
            y = y - design @ np.linalg.lstsq(design[known], y[known], rcond=None)[0]
        first, steps = (own[~np.isnan(own)] for own in (y[schedule.roots], y[schedule.children] - y[schedule.parents]))
        if len(first) > 1 and steps.any():
            ratio = first.var(ddof=1) / (np.mean(steps**2) / 2)
            if fdtrc(len(first) - 1, len(steps) / 1.5, ratio) < _UNLIKELY:  # successive steps share their noise
                warnings.warn(
                    f"{source}: the subjects start at different levels of {name!r}, from {first.min():.4g} to "
                    f"{first.max():.4g}, but this model gives them one root. Its estimates will be wrong. Add "
                    "--subject-levels (subject_levels = true in [model.options]).",
                    ReliabilityWarning,
                    stacklevel=2,
                )


def refuse_collinear_traits(graph: Graph, source: str, predictors: Sequence[str], starts_at_data: bool) -> None:
    """Raise an error if a trait is a linear function of other columns, because the likelihood then has no maximum."""
    index, names = index_of(graph), [*predictors, *graph.columns]
    values = np.hstack([graph.x.numpy(force=True), index.array("y")]) if predictors else index.array("y")
    if starts_at_data:  # each series has a level of its own
        values = values - values[index.schedule.highest(index.schedule.children)]
    uncertain = graph.y_se.any(0).tolist() if "y_se" in graph else [False] * len(graph.columns)
    free = [i for i, noisy in enumerate([False] * len(predictors) + uncertain) if not noisy]
    for chosen in [*itertools.combinations(free, 2), *[tuple(free)] * (len(free) > 2)]:
        rows = values[:, chosen][~np.isnan(values[:, chosen]).any(1)]
        if len(rows) <= len(chosen) + 1 or not np.ptp(rows, axis=0).all() or max(chosen) < len(predictors):
            continue
        _, sizes, directions = np.linalg.svd((rows - rows.mean(0)) / rows.std(0), full_matrices=False)
        if sizes[-1] < _COLLINEAR * sizes[0]:
            tied = listing(names[i] for i, weight in zip(chosen, directions[-1]) if abs(weight) > 1e-3)
            raise InputError(
                f"{source}: the columns {tied} are collinear, as one trait in two units or a sum of others is, so the "
                "likelihood has no maximum. Leave one of them out with --columns."
            )
