"""The models of `fit`: their parameters, their default priors, and how their estimates are named.

The default priors are wide, and scaled to the data and the depth of the graph. Maximum likelihood uses them only
for its starting points.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg import models
from torchbffg.errors import InputError, listing, require
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.kernels.gaussians.kernel import LinearGaussian
from torchbffg.model import Model
from torchbffg.models.traits import diffusion_of

CONTINUOUS, FINITE = ("brownian", "ou"), ("mk-er", "mk-sym", "mk-ard")
_COLLINEAR = 1e-5  # of the columns' spread: what is left of a linear relation once they are rounded to six digits


class Family(NamedTuple):
    build: Callable[..., Model]
    priors: dict[str, Any]
    report: Callable[..., dict[str, Tensor]] | None = None  # the estimates to show, in place of the parameters
    starts_at_data: bool = False  # the first value of each series is given, and is no part of the likelihood


def _depth(graph: Graph) -> float:
    index = index_of(graph)
    return float(index.schedule.times(None).max()) or 1.0


def continuous(name: str, graph: Graph, source: str, noise: bool, predictors: Sequence[str] = ()) -> Family:
    y, columns = torch.cat([graph.y, graph.get("repeat_y", graph.y[:0])]), graph.columns
    for column, values in zip(columns, y.T):
        values = values[~values.isnan()]
        if len(values.unique()) < 2:
            problem = "is constant, so its rate would be zero" if len(values) > 1 else "has fewer than two values"
            raise InputError(f"{source}: the column {column!r} {problem}. Leave it out with --columns.")
    mean = y.nanmean(0)
    variance = (y - mean).square().nanmean(0)
    index, size = index_of(graph), len(columns)
    centre, spread = _scales(graph.x if predictors else y[:, :0])
    location = dist.Normal(mean, 10 * variance.sqrt() * (1 + (centre.abs() / spread).sum()))
    at_roots = ~graph.y[index.tensor(index.schedule.roots)].isnan()
    exact_start = not noise and bool(
        (at_roots if "y_se" not in graph else at_roots & (graph.y_se[index.tensor(index.schedule.roots)] == 0)).any()
    )
    fixed = {"root": "observed"} if exact_start else {}
    priors = (
        {"alpha": dist.LogNormal(-torch.full_like(mean, _depth(graph)).log(), 2.0), "optimum": location}
        if name == "ou"
        else {}
        if fixed
        else {"root": location}
    )
    priors["rate"] = dist.LogNormal((variance / _depth(graph)).log(), 3.0)
    if predictors:
        require(
            not exact_start or len(index.schedule.roots) == 1,
            f"{source}: with predictors, several series need --noise, as each would start at a level of its own.",
        )
        priors["slope"] = dist.Normal(0.0, 10 * variance.sqrt() / spread[:, None])
    if size > 1:
        priors["correlation"] = dist.LKJCholesky(size, mean.new_ones(()))
    if noise:
        priors["noise_variance"] = dist.LogNormal((variance / 4).log(), 3.0)

    def report(
        rate: Tensor, correlation: Tensor | None = None, slope: Tensor | None = None, **others: Tensor
    ) -> dict[str, Tensor]:
        slopes = _slopes(slope, predictors, columns)
        if size == 1:
            return {key: value.reshape(()) for key, value in (others | slopes | {"rate": rate}).items()}
        sigma = diffusion_of(rate, correlation)
        named = {
            f"{key}[{column}]": value.expand(size)[i]
            for key, value in others.items()
            for i, column in enumerate(columns)
        }
        pairs = itertools.combinations_with_replacement(range(size), 2)
        return named | slopes | {f"rate[{columns[i]},{columns[j]}]": sigma[i] @ sigma[j] for i, j in pairs}

    def build(slope: Tensor | None = None, **values: Tensor) -> Model:
        sized = {key: x if key == "correlation" else x.expand(size) for key, x in values.items()}
        if slope is None:
            return cast(Model, getattr(models, name)(**sized, **fixed))
        slopes, first = slope.expand(len(predictors), size), int(index.schedule.roots[0])
        plain = getattr(models, name)(**sized, **dict.fromkeys(fixed, graph.y[first] - graph.x[first] @ slopes))
        errors = torch.diag_embed(sized.get("noise_variance", torch.zeros_like(mean)))
        return Model(plain.root, plain.transition, LinearGaussian(offset=lambda t, c: c @ slopes, covariance=errors))

    return Family(build, priors, report, exact_start)


def refuse_collinear_traits(graph: Graph, source: str, predictors: Sequence[str], starts_at_data: bool) -> None:
    """If a trait follows from other columns, some sum of them has no variance, and the likelihood no maximum."""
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


def _scales(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each predictor."""
    return x.nanmean(0), (x - x.nanmean(0)).square().nanmean(0).sqrt()


def _slopes(slope: Tensor | None, predictors: Sequence[str], targets: Sequence[str]) -> dict[str, Tensor]:
    if slope is None:
        return {}
    names = (f"slope[{p},{target}]" if targets[1:] else f"slope[{p}]" for p in predictors for target in targets)
    return dict(zip(names, slope.expand(len(predictors), len(targets)).flatten()))


def finite(name: str, graph: Graph, source: str, predictors: Sequence[str] = ()) -> Family:
    labels = graph.labels
    if len(labels) < 2:
        raise InputError(
            f"{source}: the trait is constant, as its only state is {labels[0]!r}. There is no rate to estimate."
        )
    seen = ~graph.y.isnan() | (graph.allowed.any(-1) if "allowed" in graph else False)
    for column in itertools.compress(graph.get("columns", ()), (~seen.any(0)).tolist()):
        raise InputError(f"{source}: the column {column!r} has no values. Leave it out with --columns.")
    pairs = list(itertools.permutations(range(len(labels)), 2))
    names = {
        "mk-er": ["rate" for _ in pairs],
        "mk-sym": [f"rate[{labels[min(pair)]}<->{labels[max(pair)]}]" for pair in pairs],
        "mk-ard": [f"rate[{labels[i]}->{labels[j]}]" for i, j in pairs],
    }[name]
    number = {key: i for i, key in enumerate(dict.fromkeys(names))}
    if len(number) > 200:
        raise InputError(
            f"{source}: {len(labels)} states give {name} {len(number)} rates, and the limit is 200. "
            "Is this column a discrete trait?"
        )
    rows, columns = graph.edge_index.new_tensor(pairs).T
    which = graph.edge_index.new_tensor([number[key] for key in names])

    centre, spread = _scales(graph.x if predictors else graph.y[:, :0])
    source_of = which.new_full((len(labels),) * 2, len(number)).index_put((rows, columns), which)

    def matrix(rates: Tensor) -> Tensor:
        return torch.nn.functional.pad(rates, (0, 1))[..., source_of]

    def build(rate: Tensor, slope: Tensor | None = None) -> Model:
        plain = models.mk(matrix(rate.expand(len(number))))
        if slope is None:
            return plain
        slopes = slope.expand(len(predictors), len(number))
        return Model(cast(Any, plain.root), JumpChain(lambda t, c: matrix(rate * ((c - centre) @ slopes).exp())))

    def report(rate: Tensor, slope: Tensor | None = None) -> dict[str, Tensor]:
        targets = [key.removeprefix("rate[").removesuffix("]") for key in number]
        return dict(zip(number, rate.expand(len(number)))) | _slopes(slope, predictors, targets)

    priors: dict[str, Any] = {"rate": dist.LogNormal(-graph.y.new_full((len(number),), _depth(graph)).log(), 2.0)}
    if predictors:
        priors["slope"] = dist.Normal(0.0, (1 / spread)[:, None].expand(-1, len(number)))
    return Family(build, priors, report)
