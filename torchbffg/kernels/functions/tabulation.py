"""Split a recorded function in two: what depends on the time and the covariates alone, and the rest.

The first part runs in torch, for all steps in one call, and reaches the compiled step as tables. So a lookup, a spline
or a large network of the covariates needs no scalar form.
"""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbffg.kernels.functions.recording import Recording, Slot, replay


def _slots_in(item: Any) -> Iterator[Slot]:
    if isinstance(item, Slot):
        yield item
    elif isinstance(item, tuple):
        for part in item:
            yield from _slots_in(part)


def _given(*values: Tensor | None) -> tuple[Tensor | None, ...]:
    """Stands in a record for a call that the other part makes."""
    return values


def _given_truths(*values: Tensor | None) -> tuple[Tensor | None, ...]:
    return tuple(value if value is None else value != 0 for value in values)


class Tabulation:
    """The two parts of the records with one key. The arguments numbered `varying` change with the path.

    Attributes:
        key: the record of the part that reads the state. After the tensors that the function read, and before its
            numbers, its inputs are the `tables`.
        places: the positions of those among its inputs.
    """

    def __init__(self, recording: Recording, varying: set[int]) -> None:
        calls, returned, shapes, input_shapes = recording.key
        on_state, varying = [], varying & {*range(len(shapes))}
        for call, results in zip(calls, recording.results):
            on_state.append(any(slot.kind == "value" and slot.position in varying for slot in _slots_in(call[1:])))
            varying.update(results if on_state[-1] else ())
        read = {*_slots_in((returned, *(call[1:] for call, own in zip(calls, on_state) if own)))}
        tabled = sorted({slot.position for slot in read if slot.kind == "value"} - varying - {*range(len(shapes))})
        self._count = len(input_shapes) - bool(recording.numbers)
        self._used = [Slot("input", position) in read for position in range(self._count)]
        self.places, nothing = range(self._count, self._count + len(tabled)), ("plain", type(None), None)
        as_input = {position: Slot("input", place) for position, place in zip(tabled, self.places)}

        def stand_in(results: range, slots: dict[int, Slot]) -> tuple[Any, Any, Any]:
            truths = all(recording.values[position].dtype == torch.bool for position in results)
            return _given_truths if truths else _given, ("tuple", *(slots.get(i, nothing) for i in results)), ()

        each = list(zip(calls, recording.results, on_state))
        outputs = ("tuple", *(Slot("value", position) for position in tabled))
        self._table_key = [stand_in(results, {}) if own else call for call, results, own in each], outputs
        inputs = self.inputs(recording, [recording.values[position] for position in tabled])
        state_calls = tuple(call if own else stand_in(results, as_input) for call, results, own in each)
        result = as_input.get(returned.position, returned) if returned.kind == "value" else returned
        self.key = state_calls, result, shapes, tuple(x.shape for x in inputs)

    def inputs(self, recording: Recording, tables: list[Tensor]) -> list[Tensor]:
        """The inputs of the record `key`. A tensor that only the tables need is replaced by a zero."""
        kept = [x if used else x.new_zeros(()) for x, used in zip(recording.inputs, self._used)]
        return [*kept, *(table.double() for table in tables), *recording.inputs[self._count :]]

    def at(self, recording: Recording, t: Tensor, covariates: Tensor | None = None) -> list[Tensor]:
        """The entries of the tables at one time and one row of covariates, in the function's own precision."""
        inputs = [*recording.inputs[: self._count], recording.numbers]
        given = [t, None, *([] if covariates is None else [covariates.expand(recording.shapes[2])])]
        return list(replay(self._table_key, inputs, given, widen=False))

    def tables(self, recording: Recording, t: Tensor | None, covariates: Tensor | None) -> list[Tensor]:
        """Evaluate the tables [edges or 1, steps or 1, ...] at times and covariates [edges, steps, 1, *ones, n]."""
        given = [recording.values[0][None, None] if t is None else t.reshape(*t.shape[:2], *recording.shapes[0])]
        if covariates is not None and len(recording.shapes) > 2:
            given.append(covariates.flatten(2)[..., : recording.shapes[2][-1]])
        lead = torch.broadcast_shapes(*(x.shape[:2] for x in given))
        rows = (x.expand(*lead, *x.shape[2:]).flatten(0, 1).contiguous() for x in given)
        return [table.unflatten(0, lead) for table in torch.vmap(lambda *row: self.at(recording, *row))(*rows)]
