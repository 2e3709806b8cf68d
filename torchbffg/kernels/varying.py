"""A coefficient that is a function f(t, c) of the time and the covariates: one value for each edge, or each vertex."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.functions.callables import FAILURES, InOwnPrecision, required_arguments
from torchbffg.kernels.parameters import as_tensor, by_edge, by_reading
from torchbffg.kernels.setting import Edges, Setting

_PROBED_AXES = 3  # a trial call has this many axes of size 1 after its rows, where batched parameters show


def varies(given: object) -> bool:
    return callable(given) and required_arguments(given) == 2


def trial(function: Callable[..., object], name: str, t: Tensor, covariates: int, axes: int) -> tuple[Tensor, int]:
    """The result for two rows, and how many leading axes it has for them; none if it reads neither argument."""
    errors = []
    for lead in ((2, *[1] * max(axes, _PROBED_AXES)), (5,)):
        try:
            value = as_tensor(InOwnPrecision(function)(t.expand(lead), t.new_zeros(*lead, covariates)), t, name)
            return value, len(lead) * (value.dim() >= len(lead) and value.shape[0] == lead[0])
        except FAILURES as error:
            errors.append(error)
    raise InputError(
        f"The {name} failed on times [...] and covariates [..., {covariates}]: {errors[0]}. The covariates of an edge "
        "are its edge_attr, and those of a vertex its x; each is followed by graph_attr."
    ) from errors[0]


class Varying:
    """A coefficient that a function gives for each row: a number, a vector or a matrix, read as a constant is.

    Args:
        event: 1 for a vector, and 2 for a matrix.
        check: turns a constant into such a tensor, or says what is wrong with its shape.
        validate: raises if the values of a table are not allowed.

    Attributes:
        example, shape: a value [*batch, *event], which is only good for its shape.
    """

    def __init__(
        self,
        function: Callable[..., object],
        name: str,
        event: int,
        check: Callable[[object], Tensor],
        setting: Setting,
        validate: Callable[[Tensor], object] | None = None,
    ) -> None:
        require(
            required_arguments(function) in (2, None),
            f"As a function, the {name} must take the times and the covariates: lambda t, c: ...",
        )
        require(not setting.covariate_fault, setting.covariate_fault)
        self._function = InOwnPrecision(function, setting.snapshot)
        self._name, self._check, self._validate = name, check, validate
        self.event, self._setting, start = event, setting, setting.typical.new_full((), setting.times[0])
        value, lead = trial(function, name, start, setting.covariates, len(setting.batch_shape))
        batch = list(value.shape[1:lead])
        while batch[:1] == [1]:
            del batch[0]
        self._constant, self._own = None if lead else check(value), (*batch, *value.shape[lead:])
        self._batch, self._rank = tuple(batch), value.dim() - lead
        require(
            not lead or self._rank <= event,
            f"For each time, the {name} must give {'a vector' if event == 1 else 'a matrix'}, not shape "
            f"{list(value.shape[lead:])}.",
        )
        self.example = self._shaped(value[0].reshape(self._own)) if self._constant is None else self._constant
        self.shape = self.example.shape

    def _shaped(self, value: Tensor) -> Tensor:
        if self._rank == 0:
            value = value.reshape(*value.shape, *[1] * self.event) * self._check(value.new_ones(()))
        elif self._rank < self.event:  # a diagonal, in whichever form the check gives one
            value = value.unsqueeze(-2) * self._check(value.new_ones(value.shape[-1]))
        return self._check(value)

    def _table(self, times: Tensor, covariates: Tensor | None) -> Tensor:
        """Evaluate the function at these times, as a table [rows or 1, *batch, *event]."""
        table, count, width = self._constant, len(times), self._setting.covariates
        if table is None:
            lead = (count, *[1] * len(self._batch))
            c = times.new_zeros(*lead, 0) if covariates is None else covariates[..., :width].reshape(*lead, width)
            value = as_tensor(self._function(times.reshape(lead), c), times, self._name)
            require(
                value.numel() == count * torch.Size(self._own).numel(),
                f"The {self._name} must keep the leading axes {list(lead)} of its times, but gave {list(value.shape)}.",
            )
            table = self._shaped(value.reshape(count, *self._own))
        if self._validate:
            self._validate(table)
        return table if self._constant is None else table.unsqueeze(0)

    def on_edges(self, edges: Edges) -> Tensor:
        return by_edge(self._table(edges.time, edges.covariates).unsqueeze(1), self.event, self._setting, edges, lead=2)

    def on_readings(self, readings: Readings) -> Tensor:
        setting, covariates = self._setting, self._setting.vertex_covariates
        table = self._table(readings.times, None if covariates is None else covariates[readings.rows])
        pairing = setting.pairing_of(self.shape[: -self.event])
        missing = readings.y.dim() - 1 + self.event + bool(pairing) - table.dim()
        table = table.reshape(len(table), *[1] * missing, *self.shape)
        return pairing.select(table, self.event, readings.graphs) if pairing else table


Parameter: TypeAlias = Tensor | Varying


def parameter(
    given: object,
    name: str,
    event: int,
    check: Callable[[object], Tensor],
    setting: Setting,
    validate: Callable[[Tensor], object] | None = None,
) -> Parameter:
    if callable(given):
        return Varying(given, name, event, check, setting, validate)
    value = check(given)
    if validate:
        validate(value)
    return value


def on_edges(given: Parameter, event: int, setting: Setting, edges: Edges) -> Tensor:
    """A constant or varying coefficient as a table over the edges, laid out as by `by_edge`."""
    return given.on_edges(edges) if isinstance(given, Varying) else by_edge(given, event, setting, edges)


def on_readings(given: Parameter, event: int, setting: Setting, readings: Readings) -> Tensor:
    """A constant or varying coefficient as a table over the observations, laid out as by `by_reading`."""
    return given.on_readings(readings) if isinstance(given, Varying) else by_reading(given, event, setting, readings)
