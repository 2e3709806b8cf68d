"""The observations of a graph as one message at each vertex."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.graph.schedule import places
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.messages import GaussianMessage, Message, ProductMessage
from torchbffg.messages.blocks import BlockMessage
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic
from torchbffg.planning.layout import Layout
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.support import _records


def collect(messages: Sequence[Message], plan: Plan) -> Message:
    """Fuse the rows of each vertex, from the message of each observation kernel, and put the vertices in order.

    Vertices that edges of length zero join have one state, so their exact observations go to their representative.
    """
    first, index, representatives = messages[0], plan.index, plan.representatives
    if isinstance(first, BlockMessage):
        blocks = [message.blocks for message in messages if isinstance(message, BlockMessage)]
        return BlockMessage(cast(GaussianMessage, collect(blocks, plan)))
    if isinstance(first, ProductMessage):
        by_part = zip(*(message.parts for message in messages if isinstance(message, ProductMessage)))
        return first._replace(parts=tuple(collect(parts, plan) for parts in by_part))
    sizes = [len(readings.vertex) for readings in plan.readings]
    normal = [message for message in messages if isinstance(message, GaussianMessage)]
    if sizes == [index.size] and (representatives is None or not normal or normal[0].pins is None):
        return _with_hidden_vertices(first, plan.layout)
    vertex, pins = np.concatenate([readings.vertex for readings in plan.readings]), None
    if normal:
        home = vertex if representatives is None else representatives[vertex]
        pins = _moved_pins([message.exact_pins for message in normal], sizes, vertex, home, plan.layout)
        messages = [message._replace(pins=None) for message in normal]
    rows, target = _records.join(messages, sizes), index.tensor(vertex)
    frames = _records.take(rows, index.tensor(np.unique(vertex, return_index=True)[1]))
    terms = rows.about(_records.take(frames, target)).pack()
    terms = terms.expand(len(vertex), *terms.shape[1:])
    fused = frames.unpack(terms.new_zeros(index.size, *terms.shape[1:]).index_add(0, target, terms))
    fused = _with_hidden_vertices(fused, plan.layout)
    return fused._replace(pins=pins) if isinstance(fused, GaussianMessage) else fused


def _with_hidden_vertices(message: Message, layout: Layout) -> Message:
    """Nothing is seen at a hidden vertex. Its message is 1, in the coordinates of the vertex at the end of its edge."""
    if not (hidden := layout.size - layout.index.size):
        return message

    def padded(rows: Tensor) -> Tensor:
        return torch.cat([rows.expand(layout.index.size, *rows.shape[1:]), rows.new_zeros(hidden, *rows.shape[1:])])

    if isinstance(message, GaussianMessage):
        centre = message.centre if len(message.centre) == 1 else message.centre.index_select(0, layout.owner_rows)
        return GaussianMessage(*Quadratic.unpack(padded(message.pack())), centre, _records.apply(padded, message.pins))
    return message.unpack(padded(message.pack()))


def exact_evidence(likelihoods: Sequence[Message], process: Process) -> Message | None:
    """Fuse only the observations whose message is their exact likelihood. None means that there are none."""
    exact = [own.rule.traits.exact for own in process.observations]
    if not any(exact):
        return None
    return collect(
        [g if kept else process.plan.space.flat(g.guess()) for g, kept in zip(likelihoods, exact)], process.plan
    )


def _moved_pins(
    each: list[Pins | None], sizes: list[int], vertex: np.ndarray, home: np.ndarray, layout: Layout
) -> Pins | None:
    present = [pins for pins in each if pins is not None]
    if not present:
        return None
    index = layout.index
    width, pad = max(pins.value.shape[-1] for pins in present), torch.nn.functional.pad
    blank = _records.apply(lambda tensor: torch.zeros_like(tensor[:1]), present[0])
    padded = [
        Pins(pad(m, (0, 0, 0, width - v.shape[-1])), pad(v, (0, width - v.shape[-1])))
        for m, v in (pins or blank for pins in each)
    ]
    pins = _records.join(padded, sizes)
    packed = _records.concatenate_last([pins.matrix, pins.value.unsqueeze(-1)]).movedim(-2, 1)  # a column at a time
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
    moved = packed.new_zeros(layout.size, *packed.shape[1:]).index_put(
        (index.tensor(home[row[first]]), index.tensor(column[first])), kept
    )
    moved = moved.movedim(1, -2)
    return Pins(moved[..., :-1], moved[..., -1])


def collect_sharp(messages: Sequence[Message], process: Process, centred: bool) -> Message:
    """Fuse the observations, keeping each linear one out of H as a row of `NoisyPins` at its vertex."""
    messages, stacks, index = list(messages), [], process.plan.index
    for number, (rule, readings, _) in enumerate(process.observations):
        if isinstance(rule, LinearObservation):
            messages[number], noisy = rule.as_rows(readings, centred)
            packed, repeat = noisy.pack(), places(readings.vertex)
            stack = packed.new_zeros(process.plan.layout.size, repeat.max() + 1, *packed.shape[1:])
            stacks.append(stack.index_put((readings.rows, index.tensor(repeat)), packed).movedim(1, -3).flatten(-3, -2))
    fused = collect(messages, process.plan)
    assert isinstance(fused, GaussianMessage)
    if fused.pins is not None:
        stacks.append(NoisyPins(fused.pins.matrix, fused.pins.value, torch.zeros_like(fused.pins.value)).pack())
    rows = _records.concatenate_last(
        [stack.mT for stack in stacks] or [fused.F.new_zeros(*fused.F.shape[:-1], fused.F.shape[-1] + 2, 1)]
    ).mT
    used = NoisyPins.unpack(rows).active.flatten(0, -2).any(0)
    return fused._replace(pins=NoisyPins.unpack(rows[..., used if used.any() else slice(1), :]))
