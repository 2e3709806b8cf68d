"""Observations of finite states: the state itself, a set of states, or a symbol from an emission matrix."""

import warnings
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.graph.readings import Readings, distinct_rows
from torchbffg.kernels.chains.steps import require_cover
from torchbffg.kernels.interface import ObservationRule, ObservationTraits
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import Parameter, Varying, on_readings
from torchbffg.messages import FiniteMessage
from torchbffg.messages.finite import Sites
from torchbffg.support._linalg import safe_log


def _check_use(readings: Readings) -> None:
    readings.check_use("An observation of finite states", errors=False, sets=True, labels=True)


class FiniteObservation(ObservationRule):
    """No matrix means that the state itself is seen."""

    def __init__(self, setting: Setting, matrix: Parameter | None = None, auxiliary: Parameter | None = None) -> None:
        self.setting, self.matrix, self.auxiliary = setting, matrix, auxiliary
        self.symbols = (setting.space.states or 0) if matrix is None else matrix.shape[-1]
        self.key = (self.symbols, setting.observes_all)  # all that its reading of the data depends on
        batch_shape = batch_of(*(x.shape[:-2] for x in (matrix, auxiliary) if x is not None))
        self.traits = ObservationTraits(setting.space.size, batch_shape, exact=auxiliary is None)
        self.varies = isinstance(matrix, Varying) or isinstance(auxiliary, Varying)

    def _possible(self, readings: Readings) -> tuple[Tensor, Tensor, Sites]:
        """1 for each symbol that a distinct row allows at a distinct site; and which of those each row and site is."""
        y, symbols = readings.y, self.symbols
        labels = readings.index.labels
        if labels and len(labels) < symbols:
            warnings.warn(
                f"The data have {len(labels)} labels and the model has {symbols} states, so {listing(labels)} are read "
                "as its first ones. To place them, list all states: graph.observe(table, states=[...]).",
                DataWarning,
                stacklevel=2,
            )
        invalid = (y != y.round()) | (y < 0) | (y >= symbols)
        if invalid.any():
            raise InputError(
                f"The observation {y[invalid][0].item():g} at {readings.where(invalid)} is not one of the states 0 to "
                f"{symbols - 1}. To read a column as labels, use graph.observe(table, states=True)."
            )
        possible = (y.unsqueeze(-1) == torch.arange(symbols, device=y.device)) | ~readings.seen.unsqueeze(-1)
        if readings.allowed is not None:
            extra = readings.allowed[..., symbols:].any(-1)
            if extra.any():
                raise InputError(
                    f"The set observed at {readings.where(extra)} names a state past the model's {symbols}."
                )
            allowed = torch.nn.functional.pad(readings.allowed.bool(), (0, symbols - readings.allowed.shape[-1]))
            possible = torch.where(allowed.any(-1, keepdim=True), allowed, possible)
        sites = Sites()
        if self.setting.observes_all and self.traits.width > 1:
            first, pattern = distinct_rows(np.packbits(possible.movedim(-2, 0).flatten(1).numpy(force=True), axis=1))
            if len(first) < self.traits.width:
                possible, sites = possible[..., readings.index.tensor(first), :], Sites(readings.index.tensor(pattern))
        first, which = distinct_rows(np.packbits(possible.flatten(1).numpy(force=True), axis=1))
        return possible[readings.index.tensor(first)].to(readings.dtype), readings.index.tensor(which), sites

    def _table(self, readings: Readings, matrix: Parameter | None) -> tuple[Tensor, Tensor, Sites]:
        possible, which, sites = readings.keep(("possible", *self.key), lambda: self._possible(readings))
        if matrix is None:
            return possible, which, sites
        if self.setting.pairing or self.varies:
            possible, which = possible[which], torch.arange(len(which), device=which.device)
        likelihood = possible @ on_readings(matrix, 2, self.setting, readings).mT
        if matrix is self.auxiliary:  # where nothing is seen it must say nothing, whatever its rows sum to
            likelihood = likelihood.masked_fill(possible.all(-1, keepdim=True), 1)
        return likelihood, which, sites

    def table(self, readings: Readings) -> tuple[Tensor, Tensor, Sites]:
        """The likelihood of each state for each distinct row and site; and which of those each row and site is."""
        _check_use(readings)
        return self._table(readings, self.matrix)

    def _message(self, readings: Readings, matrix: Parameter | None) -> FiniteMessage:
        def make() -> FiniteMessage:
            likelihood, which, sites = self._table(readings, matrix)
            return FiniteMessage.packed(safe_log(likelihood), which, sites)

        return readings.keep(("message", *self.key), make) if matrix is None else make()

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> FiniteMessage:
        _check_use(readings)
        if self.matrix is not None and self.auxiliary is not None:
            require_cover(*(on_readings(own, 2, self.setting, readings) for own in (self.matrix, self.auxiliary)))
        return self._message(readings, self.matrix if self.auxiliary is None else self.auxiliary)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return self._message(readings, self.matrix).evaluate(x)

    def labelled(self, readings: Readings) -> Tensor:
        return torch.ones_like(readings.seen)

    def rules_out(self, readings: Readings, ratio: float) -> Tensor:
        likelihood, which, _ = self.table(readings)
        return (likelihood.amin(-1) < ratio * likelihood.amax(-1)).flatten(1).any(1)[which]

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if self.matrix is None:
            return x
        rows = torch.nn.functional.one_hot(x.long(), self.matrix.shape[-2]).to(x.dtype)
        rows = rows @ on_readings(self.matrix, 2, self.setting, readings)
        return cast(Tensor, torch.distributions.Categorical(rows, validate_args=False).sample().to(x.dtype))
