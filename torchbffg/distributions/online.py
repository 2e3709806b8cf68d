"""Filter a series as its observations arrive."""

import dataclasses
from collections.abc import Mapping
from datetime import date, datetime
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.beliefs import Belief, Beliefs, Source
from torchbffg.distributions.predictions import Prediction, Predictive, predict
from torchbffg.errors import InputError, require, suggest
from torchbffg.formats.dates import time_of
from torchbffg.graph.extend import stretch
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.guides.kinds import bootstrap
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.resolution import Resolution
from torchbffg.messages.space import Measure, Moments
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded

Time = float | str | date
_FORMAT = 1
_KEPT = 32  # the last rows of the series, which show its period and its spacing
_TYPES = ("vertex_type", "edge_type")


def _mean_and_sd(law: Measure) -> Tensor:
    if isinstance(law, Moments):
        return torch.stack([law.mean, law.sd])
    if not isinstance(law, Tensor):
        return torch.cat(list(map(_mean_and_sd, law)), -1)
    labels = torch.arange(law.shape[-1]).to(law)
    return torch.stack([law @ labels, (law @ labels.square() - (law @ labels).square()).clamp_min(0).sqrt()])


class Online:
    """The result of `Model.filter`: the law of the present state of a series, given the data so far.

    It is exact if the model is. Otherwise it is a cloud of weighted particles. It has no gradients.

    Attributes:
        states: the law at each time of the series that it began with, given the data up to that time. It has the form
            that `GuidedPath.marginals` gives, with the rows in the order of time. Updates do not add to it.

    Example:
        >>> online = model.filter(series)
        >>> online.update(10.0, 0.3)
        >>> mean, ahead = online.mean, online.forecast(5).y.mean
    """

    @isolated
    @torch.no_grad()
    def __init__(self, model: Source, start: Graph | Mapping[str, Any], particles: int) -> None:
        self._model = model
        if isinstance(start, Mapping):
            self.load_state_dict(start)
            return
        require(isinstance(particles, int) and particles > 1, f"particles must be at least 2, not {particles!r}.")
        index, plan = index_of(start), model._starting_from(None, start, Resolution()).plan
        require(
            index.schedule.is_series and len(index.schedule.roots) == 1 and index.graph_of is None and "y" in start,
            "filter takes one series with observations, which may be NaN. For several, make a filter for each.",
        )
        require(not plan.batch_shape, "filter needs parameters without batch dimensions.")
        self._seed = int(torch.randint(2**62, (), device="cpu"))
        with seeded(self._seed):
            self._beliefs, self._states = Beliefs(model, plan.space, particles).through(start, 0, index.size)
        self._start, self._series = stretch(start, 0, _KEPT), stretch(start, max(index.size - _KEPT, 0), index.size)

    def __repr__(self) -> str:
        return f"Online(time={self.time:g}, log_likelihood={float(self.log_likelihood):.6g}, exact={self.exact})"

    @property
    def _now(self) -> Belief:
        return cast(Belief, self._beliefs.recent[-1])

    @property
    def states(self) -> Measure:
        return self._beliefs.space.unpack(self._states.clone())

    @property
    def time(self) -> float:
        """The time of the last row, on the clock of the graph."""
        return float(self._series.time[-1])

    @property
    def exact(self) -> bool:
        """Whether the filter needs no particles."""
        return self._now.points is None

    @property
    def log_likelihood(self) -> Tensor:
        """The log-likelihood of all the data so far. With particles, its error grows as the root of their number."""
        return self._now.log_likelihood.clone()

    @property
    def marginal(self) -> Measure:
        """The law of the present state: a `mean` and a `covariance`, probabilities [sites, states], or a tuple."""
        return self._beliefs.space.unpack(self._now.measure.clone())

    @property
    def mean(self) -> Tensor:
        """The mean [d] of the present state. A finite state counts as its number: see `marginal`."""
        return _mean_and_sd(self.marginal)[0]

    @property
    def sd(self) -> Tensor:
        """Its standard deviation [d]."""
        return _mean_and_sd(self.marginal)[1]

    def _later(self, times: Any) -> list[float]:
        origin, found = self._series.get("start_date"), []
        for time in times:
            is_date = origin and isinstance(time, str | date | np.datetime64)
            found.append(time_of(time, datetime.fromisoformat(origin) if is_date else None, "the series", "A time"))
        require(
            found and (np.diff([self.time, *found]) > 1e-12 * np.abs(found)).all(),
            f"The filter is at the time {self.time:.12g}, and new times must rise from there.",
        )
        return found

    def _row(self, given: Any, name: str) -> Tensor:
        """One row of a field, from numbers, labels or a dict by column. None is missing."""
        like, columns, labels = self._series.y, self._series.get("columns") or [], self._series.get("labels") or []
        if isinstance(given, Mapping) or hasattr(given, "to_dict"):
            for key in dict(given):
                require(key in columns, f"The series has no column {key!r}. {suggest(str(key), columns)}")
            given = [given.get(column) for column in columns]
        cells = np.ravel(np.array(given.tolist() if isinstance(given, Tensor) else given, object)).tolist()
        for cell in cells:
            require(
                not isinstance(cell, str) or cell in labels, f"{cell!r} is not a state. {suggest(str(cell), labels)}"
            )
        cells = [labels.index(cell) if isinstance(cell, str) else np.nan if cell is None else cell for cell in cells]
        require(given is None or len(cells) == like.shape[1], f"{name} needs {like.shape[1]} values, not {len(cells)}.")
        return as_tensor(cells, like, name).expand(like.shape[1])

    def _typed(self, series: Graph, count: int, types: Mapping[str, Any]) -> Graph:
        """Give the new rows their types, and refuse a spacing that the model cannot take."""
        for name in types:
            require(name in _TYPES and name in series, f"The series has no {name} to add to.")
        for name in (name for name in _TYPES if name in series):
            require(name in types or len(self._series[name].unique()) == 1, f"Give the {name} of each new time.")
            series[name][-count:] = torch.as_tensor(types.get(name, series[name][-1]))
        if series.num_edges > 1 and series.edge_length[-count - 1 :].diff().any():
            self._model._starting_from(
                self._beliefs.root(self._now), stretch(series, 0, series.num_nodes, True), Resolution()
            )
        return series

    @isolated
    @torch.no_grad()
    def update(
        self, time: Time, y: Any = None, *, se: Any = None, x: Any = None, edge_attr: Any = None, **types: int
    ) -> None:
        """Move on to a later time, and take in what is seen there. After an error, the filter is as it was.

        Args:
            time: a number, or a date if the series has dates.
            y: a value for each column, or a dict of them by name. NaN and None are missing.
            se: their known standard errors.
            x: the covariates, as in `Graph.with_times`, and so is `edge_attr`.
            types: the `vertex_type` and the `edge_type`, if the series has several.
        """
        series, size = self._series.with_times(self._later([time]), x=x, edge_attr=edge_attr), self._series.num_nodes
        series.y[-1] = self._row(y, "y")
        if se is not None:
            series.y_se = series.get("y_se", torch.zeros_like(series.y))
            series.y_se[-1] = self._row(se, "se").nan_to_num(0)
        with seeded(self._seed + 1):
            beliefs = self._beliefs.through(self._typed(series, 1, types), size, size + 1)[0]
        self._series = stretch(series, max(size + 1 - _KEPT, 0), size + 1)
        self._beliefs, self._seed = beliefs, self._seed + 1

    @isolated
    @torch.no_grad()
    def forecast(
        self, ahead: Any = 1, *, draws: int = 2000, x: Any = None, edge_attr: Any = None, **types: Any
    ) -> Prediction:
        """Predict the `states` and `y` at later times, with a row for each. The filter stays where it is.

        Args:
            ahead: a number of steps at the recent spacing of the series, or a list of times.
            draws: how many paths to draw.
            x: the covariates, as in `Graph.with_times`, and so is `edge_attr`.
            types: as in `update`.
        """
        size, given = self._series.num_nodes, {"x": x, "edge_attr": edge_attr}
        if isinstance(ahead, int):
            series = self._series.with_forecast(ahead, **given)
        else:
            series = self._series.with_times(self._later(ahead if np.ndim(ahead) else [ahead]), **given)
        process = self._beliefs.process(
            self._now, self._typed(series, series.num_nodes - size, types), size, series.num_nodes
        )
        filtered = self._beliefs.filtered(process)
        found = predict([filtered if self.exact else bootstrap(filtered.process)], draws)
        return Prediction(*(Predictive(own.draws[:, 1:], *(part[1:] for part in own[1:])) for own in found))

    def state_dict(self) -> dict[str, Any]:
        """All but the model, in a form that `torch.load(weights_only=True)` reads. `Model.filter` takes it."""
        beliefs, steps = self._beliefs, self._beliefs.resolution
        return {
            "format": _FORMAT,
            "seed": self._seed,
            "particles": beliefs.particles,
            "resolution": [int(steps.factor), float(steps.longest)],
            "start": self._start,
            "series": self._series,
            "states": self._states,
            "recent": [own and own._asdict() for own in beliefs.recent],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a saved state, exactly as the filter that gave it would."""
        if state.get("format") != _FORMAT:
            raise InputError(f"This is not the state of a filter in format {_FORMAT}, which this release reads.")
        recent = tuple(own and Belief(**own) for own in state["recent"])
        plan = self._model._starting_from(None, state["start"], Resolution()).plan
        require(
            plan.space.measure_size == len(recent[-1].measure) and plan.exact == (recent[-1].points is None),
            "This state is that of a filter of another model.",
        )
        beliefs = Beliefs(self._model, plan.space, state["particles"], recent)
        self._beliefs = dataclasses.replace(beliefs, resolution=Resolution(*state["resolution"]))
        self._seed, self._start, self._series, self._states = (
            state[key] for key in ("seed", "start", "series", "states")
        )

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict() | {"model": self._model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._model = state["model"]
        self.load_state_dict(state)
