"""The models of `fit`: their parameters, their default priors, and how their estimates are named.

The default priors are wide, and scaled to the data and the depth of the graph. Maximum likelihood uses them only
for its starting points.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg import models
from torchbffg.errors import InputError
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.model import Model
from torchbffg.models.traits import diffusion_of

CONTINUOUS, FINITE = ("brownian", "ou"), ("mk-er", "mk-sym", "mk-ard")


class Family(NamedTuple):
    build: Callable[..., Model]
    priors: dict[str, Any]
    report: Callable[..., dict[str, Tensor]] | None = None  # the estimates to show, in place of the parameters


def _depth(graph: Graph) -> float:
    index = index_of(graph)
    return float(index.schedule.times(None).max()) or 1.0


def continuous(name: str, graph: Graph, source: str, noise: bool) -> Family:
    y, columns = torch.cat([graph.y, graph.get("repeat_y", graph.y[:0])]), graph.columns
    for column, values in zip(columns, y.T):
        values = values[~values.isnan()]
        if len(values.unique()) < 2:
            problem = "is constant, so its rate would be zero" if len(values) > 1 else "has fewer than two values"
            raise InputError(f"{source}: the column {column!r} {problem}. Leave it out with --columns.")
    mean = y.nanmean(0)
    variance = (y - mean).square().nanmean(0)
    index, size = index_of(graph), len(columns)
    location = dist.Normal(mean, 10 * variance.sqrt())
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
    if size > 1:
        priors["correlation"] = dist.LKJCholesky(size, mean.new_ones(()))
    if noise:
        priors["noise_variance"] = dist.LogNormal((variance / 4).log(), 3.0)

    def report(rate: Tensor, correlation: Tensor | None = None, **others: Tensor) -> dict[str, Tensor]:
        if size == 1:
            return {key: value.reshape(()) for key, value in (others | {"rate": rate}).items()}
        sigma = diffusion_of(rate, correlation)
        named = {
            f"{key}[{column}]": value.expand(size)[i]
            for key, value in others.items()
            for i, column in enumerate(columns)
        }
        return named | {
            f"rate[{columns[i]},{columns[j]}]": sigma[i] @ sigma[j]
            for i, j in itertools.combinations_with_replacement(range(size), 2)
        }

    def build(**values: Tensor) -> Model:
        sized = {key: x if key == "correlation" else x.expand(size) for key, x in values.items()}
        return cast(Model, getattr(models, name)(**sized, **fixed))

    return Family(build, priors, report)


def finite(name: str, graph: Graph, source: str) -> Family:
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

    def build(rate: Tensor) -> Model:
        return models.mk(
            rate.new_zeros(len(labels), len(labels)).index_put((rows, columns), rate.expand(len(number))[which])
        )

    prior = dist.LogNormal(-graph.y.new_full((len(number),), _depth(graph)).log(), 2.0)
    return Family(build, {"rate": prior}, lambda rate: dict(zip(number, rate.expand(len(number)))))
