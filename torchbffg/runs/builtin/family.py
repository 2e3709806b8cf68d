"""What the models of `fit` share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.model import Model
from torchbffg.runs.small_samples import Regression


class Family(NamedTuple):
    build: Callable[..., Model]
    priors: dict[str, Any]
    report: Callable[..., dict[str, Tensor]] | None = None  # the estimates to show, in place of the parameters
    starts_at_data: bool = False  # the first value of each series is given, and is no part of the likelihood
    state_names: Sequence[str] = ()  # of the coordinates, if they are not those of the data
    graph: Graph | None = None  # the data with covariates of the model's own, if it needs any
    # A function that makes the states to show from the draws, the parameters and y, if those are not the draws.
    complete: Callable[[Tensor, dict[str, Tensor], Tensor], Tensor] | None = None
    # If the likelihood is known to have a single maximum, where to climb from. No other maxima are then looked for.
    start: dict[str, Tensor] | None = None
    log_factor: Callable[..., Tensor] | None = None  # a function of the parameters, to add to the log-likelihood
    regressions: dict[str, Regression] = {}  # for the kinds of parameter that have intervals for small samples


def depth_of(graph: Graph) -> float:
    index = index_of(graph)
    return float(index.schedule.times(None).max()) or 1.0


def predictor_scales(x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each predictor."""
    return x.nanmean(0), (x - x.nanmean(0)).square().nanmean(0).sqrt()


def named_slopes(slope: Tensor | None, predictors: Sequence[str], targets: Sequence[str]) -> dict[str, Tensor]:
    if slope is None:
        return {}
    names = (f"slope[{p},{target}]" if targets[1:] else f"slope[{p}]" for p in predictors for target in targets)
    return dict(zip(names, slope.expand(len(predictors), len(targets)).flatten()))
