"""Forward guiding: states pass from the roots to the leaves."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from torchbffg import _nest
from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.errors import InputError
from torchbffg.kernels.rule import Context, Move
from torchbffg.messages.finite import log_ratio
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw, Weights
from torchbffg.sweeps.layout import join_parents
from torchbffg.sweeps.process import Paths, Process


class ForwardGuide(MessagePassing):
    """The root-to-leaf layer. A message is a parent's state, and the update draws the child from its guided kernel.

    draw = ForwardGuide()(filtered, noise)      # noise: standard normal, [..., vertices, noise_size]
    """

    def __init__(self) -> None:
        super().__init__(aggr=None, node_dim=0)

    def forward(self, filtered: Filtered, noise: Tensor) -> Draw:
        process = filtered.process
        expected = (process.index.size, process.noise_size)
        if not isinstance(noise, Tensor) or noise.shape[-2:] != expected or not noise.numel():
            got = list(noise.shape) if isinstance(noise, Tensor) else type(noise).__name__
            raise InputError(
                f"The noise must have shape [..., {expected[0]}, {expected[1]}], not {got}. "
                "Make it with guided.noise(n)."
            )
        noise, lead = rows_first(noise.to(process.like), process)
        return Draw(filtered, *self._sweep(filtered, noise), lead)

    @isolated
    def _sweep(self, filtered: Filtered, noise: Tensor) -> tuple[Paths, Weights]:
        """On noise laid out as [vertices, particles, *batch, noise_size]."""
        process, layout = filtered.process, filtered.process.layout
        lanes, size = noise.shape[1:-1], process.space.size
        count = process.index.size + sum(
            len(group.vertices) * rule.points for group, rule in zip(layout.groups, process.rules)
        )
        require_room(f"{lanes[0]:,} paths", (count, *lanes, size), process.like, "Draw fewer at a time.")
        start = start_roots(filtered, noise[layout.root_rows])
        weights = [(layout.roots, start.log_weight)]
        move = None
        if layout.is_simple:
            (rule,), (group,) = process.rules, layout.groups
            context = Context(filtered.guiding, filtered.memos[0], process.plans[0])
            move = process.engines.attempt(
                0,
                "guide",
                lambda: rule.guide_fused(
                    _at_roots(process, start.state), noise[..., : rule.noise_size], context, group.route
                ),
            )
        if move is not None:
            states, moves = move.state, [move]
        else:
            noises = noise[layout.levels.order].split([block.size for block in layout.levels.blocks])
            pieces: list[list[Move]] = [[] for _ in process.rules]

            def guide(number: int, x: Tensor) -> Tensor:
                kind = layout.levels.blocks[number].group
                pieces[kind].append(process.engines.guide(kind, x, noises[number], filtered.block_contexts[number]))
                return pieces[kind][-1].state

            states = self._by_level(process, start.state, guide)
            moves = [_nest.join(own, layout.levels.sizes(number)) for number, own in enumerate(pieces)]
        weights += [(group.rows, move.log_weight) for group, move in zip(layout.groups, moves)]
        weights += observation_weights(process, states)
        return Paths(states, [move.points for move in moves]), [(rows, w) for rows, w in weights if w is not None]

    @isolated
    def marginals(self, filtered: Filtered) -> Tensor:
        """The packed smoothing law of each vertex, for an exact model."""
        process, space = filtered.process, filtered.process.space
        nothing = space.point_mass(
            process.like.new_zeros(len(process.layout.roots), 1, *process.batch_shape, space.size)
        )
        if process.slack is None:
            return self._push(filtered, nothing)
        pushed = self._push(filtered, torch.nn.functional.pad(nothing, (0, space.size**2)))
        (mean, rest), root = space.unpack(pushed[..., : space.measure_size]), pushed[..., space.measure_size :]
        root = root.unflatten(-1, (space.size, space.size))
        return space.pack((mean, rest + root @ root.mT))

    def _push(self, filtered: Filtered, nothing: Tensor) -> Tensor:
        process, layout = filtered.process, filtered.process.layout
        start = process.root.push(nothing, filtered.root_context)
        if layout.is_simple:
            context = Context(filtered.guiding, filtered.memos[0], process.plans[0])
            result = process.engines.attempt(
                0,
                "guide",
                lambda: process.rules[0].push_fused(_at_roots(process, start), context, layout.groups[0].route),
            )
            if result is not None:
                return result

        def push(number: int, measure: Tensor) -> Tensor:
            return process.rules[layout.levels.blocks[number].group].push(measure, filtered.block_contexts[number])

        return self._by_level(process, start, push)

    def _by_level(self, process: Process, start: Tensor, advance: Callable[[int, Tensor], Tensor]) -> Tensor:
        levels, values = process.layout.levels, [start]
        for number, block in enumerate(levels.blocks[1:], 1):
            above = (
                torch.cat([values[source] for source in block.sources])
                if block.sources[1:]
                else values[block.sources[0]]
            )
            result = self.propagate(
                block.edge_index, size=(len(above), block.size), x=(above, None), advance=advance, number=number
            )
            values.append(result.expand(block.size, *start.shape[1:]))
        return torch.cat(values)[levels.restore]

    def message(self, x_j: Tensor) -> Tensor:
        return x_j

    def aggregate(self, inputs: Tensor, dim_size: int) -> Tensor:
        """A child's parents are laid end to end, not summed."""
        return join_parents(inputs, len(inputs) // dim_size)

    def update(self, inputs: Tensor, advance: Callable[[int, Tensor], Tensor], number: int) -> Tensor:
        return advance(number, inputs)


def rows_first(values: Tensor, process: Process) -> tuple[Tensor, tuple[int, ...]]:
    """From the user's [*sample, *batch, rows, n] to the sweeps' [rows, particles, *batch, n]; and [*sample, *batch]."""
    try:
        lead = _nest.common_shape(values.shape[:-2], process.batch_shape)
    except ValueError:
        raise InputError(
            f"The leading shape {list(values.shape[:-2])} must end in the model's batch shape "
            f"{list(process.batch_shape)}."
        ) from None
    cut = len(lead) - len(process.batch_shape)
    return values.expand(*lead, -1, -1).reshape(math.prod(lead[:cut]), *lead[cut:], *values.shape[-2:]).movedim(
        -2, 0
    ), lead


def start_roots(filtered: Filtered, noise: Tensor) -> Move:
    process = filtered.process
    nothing = noise.new_zeros(*noise.shape[:-1], process.space.size)
    return process.root.guide(nothing, noise[..., : process.root.noise_size], filtered.root_context)


def _at_roots(process: Process, values: Tensor) -> Tensor:
    return values.new_zeros(process.index.size, *values.shape[1:]).index_copy(0, process.layout.roots, values)


def observation_weights(process: Process, states: Tensor) -> list[tuple[Tensor, Any]]:
    """log p(y | x) − log p̃(y | x), for the observations that have a stand-in."""
    weights = []
    for (sensor, readings, covariates), stand_in in zip(process.watches, process.stand_ins):
        if not sensor.exact:
            x = states[readings.rows]
            weights.append((readings.rows, log_ratio(sensor.log_prob(x, readings, covariates), stand_in.evaluate(x))))
    return weights
