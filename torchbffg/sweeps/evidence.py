"""The observations of a graph as one message at each vertex."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg.errors import InputError
from torchbffg.graph.index import GraphIndex
from torchbffg.graph.readings import Readings
from torchbffg.kernels.rule import Sensor
from torchbffg.kernels.sensors import LinearSensor
from torchbffg.messages import GaussianMessage, Message, ProductMessage
from torchbffg.messages.tilt import NoisyPins, Pins


class Watch(NamedTuple):
    """A sensor with the rows that it reads."""

    sensor: Sensor
    readings: Readings
    covariates: Tensor | None

    def message(self, states: Tensor | None) -> Message:
        reference = states[self.readings.rows] if states is not None and self.sensor.linearises else None
        return self.sensor.message(self.readings, self.covariates, reference)


def collect(messages: Sequence[Any], watches: Sequence[Watch], index: GraphIndex, tops: np.ndarray | None) -> Message:
    """Fuse the rows of each vertex, and put the vertices in order.

    `tops` gives the highest vertex that each is joined to by edges of length zero. Those all have one state, so
    their exact observations become pins of the top.
    """
    first = messages[0]
    if isinstance(first, ProductMessage):
        return first._replace(
            parts=tuple(collect(parts, watches, index, tops) for parts in zip(*(m.parts for m in messages)))
        )
    sizes = [len(watch.readings.vertex) for watch in watches]
    if sizes == [index.size] and (tops is None or getattr(first, "pins", None) is None):
        return first
    vertex = np.concatenate([watch.readings.vertex for watch in watches])
    pins = None
    if isinstance(first, GaussianMessage):
        pins = _moved_pins([m.pins for m in messages], sizes, vertex, vertex if tops is None else tops[vertex], index)
        messages = [m._replace(pins=None) for m in messages]
    rows = _nest.join(messages, sizes)
    frames = _nest.take(rows, index.tensor(np.unique(vertex, return_index=True)[1]))
    target = index.tensor(vertex)
    terms = rows.about(_nest.take(frames, target)).pack()
    terms = terms.expand(len(vertex), *terms.shape[1:])
    fused = frames.unpack(terms.new_zeros(index.size, *terms.shape[1:]).index_add(0, target, terms))
    return fused if pins is None else fused._replace(pins=pins)


def _moved_pins(
    each: list[Pins | None], sizes: list[int], vertex: np.ndarray, home: np.ndarray, index: GraphIndex
) -> Pins | None:
    present = [pins for pins in each if pins is not None]
    if not present:
        return None
    width, pad = max(pins.value.shape[-1] for pins in present), torch.nn.functional.pad
    blank = _nest.apply(lambda tensor: torch.zeros_like(tensor[:1]), present[0])
    padded = [
        Pins(pad(m, (0, 0, 0, width - v.shape[-1])), pad(v, (0, width - v.shape[-1])))
        for m, v in (pins or blank for pins in each)
    ]
    pins = _nest.join(padded, sizes)
    packed = _nest.concatenate_last([pins.matrix, pins.value.unsqueeze(-1)]).movedim(
        -2, 1
    )  # [rows, columns, ..., d + 1]
    row, column = packed[..., :-1].flatten(2).any(2).numpy(force=True).nonzero()
    _, first, slot = np.unique(home[row] * width + column, return_index=True, return_inverse=True)
    found = packed[index.tensor(row), index.tensor(column)]
    kept = found[index.tensor(first)]
    clash = ~torch.isclose(found, kept[index.tensor(slot)], rtol=1e-12, atol=0).flatten(1).all(1)
    if clash.any():
        one = int(clash.nonzero()[0])
        a, b = (index.name(vertex[row[i]]) for i in (first[slot[one]], one))
        values = " and ".join(f"{float(found[i].flatten()[-1]):.10g}" for i in (first[slot[one]], one))
        who = (
            f"{a} has several exact observations"
            if a == b
            else f"{a} and {b} are joined by edges of length zero, so they have one state, but have exact observations"
        )
        raise InputError(
            f"{who} that differ in column {column[one] + 1}: {values}. "
            "Allow for measurement error, with observation=LinearGaussian(covariance=...) or --noise."
        )
    moved = packed.new_zeros(index.size, *packed.shape[1:]).index_put(
        (index.tensor(home[row[first]]), index.tensor(column[first])), kept
    )
    moved = moved.movedim(1, -2)
    return Pins(moved[..., :-1], moved[..., -1])


def collect_sharp(
    messages: Sequence[Any], watches: Sequence[Watch], index: GraphIndex, tops: np.ndarray | None, centred: bool
) -> Message:
    """As `collect`, but every linear observation stays out of H, as a row of `NoisyPins` at its vertex."""
    messages, stacks = list(messages), []
    for number, (sensor, readings, _) in enumerate(watches):
        if isinstance(sensor, LinearSensor):
            messages[number], noisy = sensor.as_rows(readings, centred)
            packed, order = noisy.pack(), np.argsort(readings.vertex, kind="stable")
            repeat = np.empty_like(order)
            repeat[order] = np.arange(len(order)) - np.searchsorted(readings.vertex[order], readings.vertex[order])
            stack = packed.new_zeros(index.size, repeat.max() + 1, *packed.shape[1:])
            stacks.append(stack.index_put((readings.rows, index.tensor(repeat)), packed).movedim(1, -3).flatten(-3, -2))
    fused: Any = collect(messages, watches, index, tops)
    if fused.pins is not None:
        stacks.append(NoisyPins(fused.pins.matrix, fused.pins.value, torch.zeros_like(fused.pins.value)).pack())
    rows = _nest.concatenate_last(
        [stack.mT for stack in stacks] or [fused.F.new_zeros(*fused.F.shape[:-1], fused.F.shape[-1] + 2, 1)]
    ).mT
    used = NoisyPins.unpack(rows).active.flatten(0, -2).any(0)
    return fused._replace(pins=NoisyPins.unpack(rows[..., used if used.any() else slice(1), :]))
