"""Traits with finitely many states: the Mk models, and multi-state models of series."""

import itertools
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg.errors import DataWarning, InputError, listing, require, suggest
from torchbffg.formats.names import Matcher
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.chains.finite_chain import FiniteChain
from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.model import Model
from torchbffg.runs.builtin.family import Family, depth_of, named_slopes, predictor_scales
from torchbffg.runs.predictors import GAP


def require_two_states(graph: Graph, source: str) -> None:
    if len(labels := graph.labels) < 2:
        raise InputError(
            f"{source}: the trait is constant, as its only state is {labels[0]!r}. There is no rate to estimate."
        )


def _state_number(name: str, labels: Sequence[str], flag: str) -> int:
    found = Matcher(labels).candidates(name.strip())
    require(len(found) == 1, f"{flag} names the state {name.strip()!r}, which the data lack. {suggest(name, labels)}")
    return found[0]


def _allowed_pairs(transitions: str, labels: Sequence[str]) -> list[tuple[int, int]]:
    """Read the possible transitions from a list such as "a>b,b<>c"."""
    pairs = set()
    for item in transitions.split(","):
        parts = re.split(r"(<-?>|-?>)", item)
        require(
            len(parts) == 3, f'--transitions takes a list such as "1>2,2>1,2<>3", and {item!r} is not a transition.'
        )
        start, end = (_state_number(name, labels, "--transitions") for name in parts[::2])
        require(
            start != end, f"--transitions has {item!r}, but staying in a state is not a transition. Leave that out."
        )
        pairs |= {(start, end), (end, start)} if "<" in parts[1] else {(start, end)}
    return sorted(pairs)


class Rates:
    """The free rates of a chain: their `names`, and the `pairs` of states that may follow one another."""

    def __init__(self, model: str, graph: Graph, source: str, transitions: str | None) -> None:
        labels, every = graph.labels, list(itertools.permutations(range(len(graph.labels)), 2))
        self.pairs = pairs = every if transitions is None else _allowed_pairs(transitions, labels)
        names = {
            "mk-er": ["rate" for _ in pairs],
            "mk-sym": [f"rate[{labels[min(pair)]}<->{labels[max(pair)]}]" for pair in pairs],
            "mk-ard": [f"rate[{labels[i]}->{labels[j]}]" for i, j in pairs],
        }[model]
        self.names = list(dict.fromkeys(names))
        if len(self.names) > 200:
            raise InputError(
                f"{source}: {len(labels)} states give {model} {len(self.names)} rates, and the limit is 200. "
                "Is this column a discrete trait?"
            )
        number = {key: i for i, key in enumerate(self.names)}
        which = graph.edge_index.new_tensor([number[key] for key in names])
        self._places = which.new_full((len(labels),) * 2, len(number)).index_put(
            tuple(which.new_tensor(pairs).T), which
        )

    def matrix(self, rates: Tensor) -> Tensor:
        return torch.nn.functional.pad(rates.expand(*rates.shape[:-1], len(self.names)), (0, 1))[..., self._places]


def _warn_of_final_states(graph: Graph, source: str, rates: Rates) -> None:
    """Warn of a state that no series is seen to leave. Often it cannot be left, as with death."""
    index = index_of(graph)
    y, schedule = index.array("y"), index.schedule
    left = set[float]()
    for column in y.T:
        latest = column[schedule.highest(np.intersect1d(np.flatnonzero(np.isnan(column)), schedule.children))]
        before, after = latest[schedule.parents], column[schedule.children]
        left |= set(before[(before != after) & ~np.isnan(after)].tolist())
    final = [k for k in dict.fromkeys(start for start, _ in rates.pairs) if k not in left and (y == k).any()]
    if final:
        warnings.warn(
            f"{source}: no series is seen to leave the state {listing(graph.labels[k] for k in final)}, but this model "
            "lets it. If it is final, as death is, list the possible moves with --transitions. If its times are exact, "
            "add --exact-entry.",
            DataWarning,
            stacklevel=2,
        )


def finite(name: str, graph: Graph, source: str, options: Mapping[str, Any], predictors: Sequence[str] = ()) -> Family:
    """Build an Mk model. A series with `transitions` or `exact_entry` starts at its first row, as it does in msm."""
    require_two_states(graph, source)
    seen = ~graph.y.isnan() | (graph.allowed.any(-1) if "allowed" in graph else False)
    for column in itertools.compress(graph.get("columns", ()), (~seen.any(0)).tolist()):
        raise InputError(f"{source}: the column {column!r} has no values. Leave it out with --columns.")
    rates, index = Rates(name, graph, source, options.get("transitions")), index_of(graph)
    entered = [_state_number(str(state), graph.labels, "--exact-entry") for state in options.get("exact_entry", ())]
    count, is_series = len(rates.names), "time" in graph
    if is_series:
        _warn_of_final_states(graph, source, rates)
    starts_at_data = bool(options) and is_series and not np.isnan(index.array("y")[index.schedule.roots]).any()
    root = "observed" if starts_at_data else dist.Categorical(graph.y.new_ones(len(graph.labels)))
    centre, spread = predictor_scales(graph.x if predictors else graph.y[:, :0])

    # After an interval without predictors, the series starts afresh from whatever state is seen next.
    states = len(graph.labels)
    gaps = index.schedule.children[index.array("edge_type") >= GAP] if "edge_type" in graph else np.zeros(0, np.int64)
    afresh, given = FiniteChain(graph.y.new_full((states, states), 1 / states)), seen[index.tensor(gaps)].sum()

    def build(rate: Tensor, slope: Tensor | None = None) -> Model:
        def varying(t: Tensor, c: Tensor) -> Tensor:
            assert slope is not None
            slopes = slope.expand(*slope.shape[:-2], len(predictors), count)
            return rates.matrix(rate * ((c - centre).unsqueeze(-1) * slopes).sum(-2).exp())

        chain = JumpChain(rates.matrix(rate) if slope is None else varying, exact_entry=entered)
        return Model(root, [chain] * GAP + [afresh] * GAP if len(gaps) else chain)

    def report(rate: Tensor, slope: Tensor | None = None) -> dict[str, Tensor]:
        targets = [key.removeprefix("rate[").removesuffix("]") for key in rates.names]
        return dict(zip(rates.names, rate.expand(count))) | named_slopes(slope, predictors, targets)

    priors: dict[str, Any] = {"rate": dist.LogNormal(-graph.y.new_full((count,), depth_of(graph)).log(), 2.0)}
    if predictors:
        priors["slope"] = dist.Normal(0.0, (1 / spread)[:, None].expand(-1, count))
    log_factor = (lambda **_: given.double() * math.log(states)) if len(gaps) else None
    return Family(build, priors, report, starts_at_data, log_factor=log_factor)
