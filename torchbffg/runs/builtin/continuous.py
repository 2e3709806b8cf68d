"""Continuous traits: Brownian motion, with or without Pagel's λ, and Ornstein–Uhlenbeck."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg import models
from torchbffg.errors import InputError, listing, require
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model
from torchbffg.models.traits import diffusion_of
from torchbffg.runs.builtin.family import Family, depth_of, named_slopes, predictor_scales
from torchbffg.runs.builtin.starts import delays, start_of
from torchbffg.runs.small_samples import Regression

# Columns are collinear if a linear relation holds to this share of their spread, as it does after rounding to six
# digits.
_COLLINEAR = 1e-5


def continuous(
    name: str, graph: Graph, source: str, options: Mapping[str, Any], predictors: Sequence[str] = ()
) -> Family:
    """Build the model "brownian", "lambda" or "ou"."""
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
    noise, own_levels, roots = options.get("noise", False), options.get("subject_levels"), index.schedule.roots
    require(len(roots) > 1 or not own_levels, f"{source}: --subject-levels needs several subjects (--subject).")
    require(not (own_levels and "root" in options), "Give --subject-levels or --root, not both.")
    start = "levels" if own_levels else start_of(name, graph, source, options.get("root"), noise, predictors)
    priors: dict[str, Any] = {}
    if name == "ou":
        priors = {"alpha": dist.LogNormal(-torch.full_like(mean, depth_of(graph)).log(), 2.0), "optimum": location}
    if start in ("levels", "shared"):
        priors["root"] = location
    if start == "levels":
        priors["root_variance"] = dist.LogNormal(variance.log(), 3.0)
    priors["rate"] = dist.LogNormal((variance / depth_of(graph)).log(), 3.0)
    if name == "lambda":
        require(
            "repeat_y" not in graph, f"{source}: lambda takes one row for each tip. Give means, with standard errors."
        )
        priors["lambda"] = dist.Uniform(mean.new_zeros(()), 1.0)
    if predictors:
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
        if start == "levels":
            sized["root"] = dist.Normal(sized["root"], sized.pop("root_variance").sqrt())
        elif start == "observed" and slopes is not None:
            sized["root"] = graph.y[int(roots[0])] - graph.x[int(roots[0])] @ slopes
        elif start in ("observed", "diffuse"):
            sized["root"] = start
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

    def flat_at_first_value(alpha: Tensor, **_: Tensor) -> Tensor:
        """Under a flat prior at an earlier root, the likelihood would grow as exp(α·delay), whatever the data."""
        return -(alpha * waits).sum()

    has_gaps, is_given = bool((y.isnan().any(1) != y.isnan().all(1)).any()), start in ("observed", "diffuse")
    # Brownian motion with exact, complete rows is a linear regression with normal errors, which has one maximum.
    is_regression = name == "brownian" and not (noise or start == "levels" or has_gaps or "y_se" in graph)
    waits = index.tensor(delays(graph).sum(0), y.dtype)
    count = int((~y.isnan()).sum(0).min()) - len(roots) * is_given
    whole = Regression(count, len(predictors) + ("root" in priors) + ("optimum" in priors))
    regressions = dict.fromkeys(("root", "optimum", "slope", "rate"), whole)
    return Family(
        build,
        priors,
        report,
        is_given,
        start={"rate": variance / depth_of(graph)} if is_regression else None,
        log_factor=flat_at_first_value if name == "ou" and start == "diffuse" and waits.any() else None,
        regressions=regressions | ({"root": Regression(len(roots), 1)} if start == "levels" else {}),
    )


def refuse_collinear_traits(graph: Graph, source: str, predictors: Sequence[str], starts_at_data: bool) -> None:
    """Raise an error if a trait is a linear function of other columns, because the likelihood then has no maximum."""
    index, names = index_of(graph), [*predictors, *graph.columns]
    values = np.hstack([graph.x.numpy(force=True), index.array("y")]) if predictors else index.array("y")
    if starts_at_data:  # each series has a level of its own
        values = values - values[index.schedule.root_above()]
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
