"""Find out whether the weights or the states jump as the paths move, by looking closely along a few lines."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.particles.weights import alive
from torchbffg.errors import NumericalError
from torchbffg.guides.clouds import fixed_noise
from torchbffg.kernels.interface import Move
from torchbffg.planning.process import Process
from torchbffg.support import _records
from torchbffg.support._conventions import NEGLIGIBLE
from torchbffg.support._decisions import holds
from torchbffg.support._modes import isolated
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.forward import draw_roots, guide_forward, observation_terms

_EDGES = 32  # how many edges of each kind are searched, however large the graph
# How many lines are searched on each edge. The last crosses all the visited states, and the others stay near the edge's
# own.
_LINES = 4
_REACH = 3.0  # how many standard deviations a line reaches to each side
_CUTS = 16  # each round cuts the searched stretch of a line into this many pieces

# It takes positions from −1 to 1 on the lines, as [rows, lines, positions, *ones, 1].
MoveAt = Callable[[Tensor], Move]


def can_jump(process: Process) -> bool:
    observed = (own.rule.can_jump() for own in process.observations)
    return any(rule.can_jump() for rule in (process.root, *process.rules)) or any(observed)


@isolated
@torch.no_grad()
def weights_jump(filtered: Filtered, states: Tensor | None = None) -> bool:
    """Whether some edge's weight or end jumps as its start and its noise move, at these parameters.

    The `states` [vertices, particles, *batch, d] of a draw say where to look. Without them a few paths are drawn.
    """
    linearised, plan = filtered.linearised, filtered.plan
    if plan.exact or not plan.smooth or not can_jump(filtered.process):
        return False
    try:
        states = guide_forward(linearised, fixed_noise(plan, 8)).paths.states if states is None else states.detach()
        states = torch.where(states.isfinite(), states, filtered.process.typical)
        moves = [_from_roots(linearised), *(_along_edges(linearised, states, i) for i in range(len(plan.traits)))]
        return any(_zoom_finds_jump(linearised, *move) for move in moves)
    except NumericalError:
        return False


def _directions(filtered: Filtered, rows: int, width: int) -> Tensor:
    """Fixed normal numbers [rows, lines, 1, *batch, width], times the reach."""
    plan = filtered.plan
    numbers = _REACH * np.random.default_rng(width).standard_normal((rows, _LINES, *plan.ones, width))
    return plan.index.tensor(numbers, plan.like.dtype).expand(-1, -1, -1, *plan.batch_shape, -1)


def _from_roots(filtered: Filtered) -> tuple[np.ndarray, MoveAt]:
    roots = filtered.plan.index.schedule.roots
    noise = _directions(filtered, len(roots), filtered.plan.noise_size)
    return roots, lambda positions: draw_roots(filtered, (positions * noise).flatten(1, 2))


def _along_edges(filtered: Filtered, states: Tensor, number: int) -> tuple[np.ndarray, MoveAt]:
    plan, group = filtered.plan, filtered.plan.layout.groups[number]
    chosen = np.unique(np.linspace(0, len(group.vertices) - 1, _EDGES).round().astype(np.int64))
    rows, starts, width = plan.index.tensor(chosen), group.starts(states), plan.traits[number].noise_size
    low, high = (x.expand(len(rows), 1, *x.shape) for x in starts.flatten(0, 1).aminmax(dim=0))
    if states.shape[1] > 1:
        spread = starts[rows].std(1, keepdim=True)
    else:  # one path has no spread, so a typical move along an edge stands for it
        spread = (starts - states[group.rows].tile(group.arity)).square().mean(0, keepdim=True).sqrt()
    both = _directions(filtered, len(rows), width + starts.shape[-1])
    noise, near = both[..., :width], both[:, 1:, 0, ..., width:] * spread
    middle = torch.cat([starts[rows, :1].expand_as(near), (high + low) / 2], 1).unsqueeze(2)
    reach = torch.cat([near, (high - low) / 2], 1).unsqueeze(2)
    draw = partial(_records.take(filtered.guiding().group_guides[number], rows).draw, engine=plan.engines[number])
    return group.vertices[chosen], lambda at: draw((middle + at * reach).flatten(1, 2), (at * noise).flatten(1, 2))


def _zoom_finds_jump(filtered: Filtered, vertices: np.ndarray, move_at: MoveAt) -> bool:
    """Each round zooms in on the difference that is most unlike its neighbours. Only a jump keeps its size."""
    like, ones = filtered.plan.like, filtered.plan.ones
    marks = torch.arange(-1, _CUTS + 2, device=like.device).to(like) / _CUTS
    low, width, size = like.new_zeros(len(vertices), _LINES, 1), 1.0, like.new_zeros(len(vertices), _LINES)
    floor: Tensor | None = None
    least_jump = max(torch.finfo(like.dtype).eps ** 0.5, 1e-5)  # a float64 model may call a float32 network
    for _ in range(4 if like.dtype == torch.float32 else 5):
        state, log_weight, _ = move_at((1 - 2 * (low + width * marks)).reshape(*size.shape, -1, *ones))
        seen = observation_terms(filtered.weighed, vertices, state)
        log_weight = _records.total(torch.zeros_like(state[..., 0]), log_weight, seen)
        assert log_weight is not None
        log_weight = alive(log_weight).reshape(*size.shape, len(marks), -1)
        if floor is None:  # a weight that fades away at the edge of its domain does not jump, though its logarithm does
            least, top = log_weight.aminmax(dim=2, keepdim=True)
            floor = torch.where(least == -torch.inf, top - NEGLIGIBLE, -torch.inf)
        values = torch.cat([log_weight.maximum(floor), state.reshape(*size.shape, len(marks), -1)], -1)
        values = values.nan_to_num(-1e3, -1e3, -1e3)
        steps, rounding = values.diff(dim=2), least_jump * (1 + values[:, :, 1:-2].abs())
        left, right = steps[:, :, 1:-1] - steps[:, :, :-2], steps[:, :, 1:-1] - steps[:, :, 2:]
        odd = torch.where(left * right > 0, left.abs().minimum(right.abs()), 0)  # at a kink the signs differ
        faded = (log_weight <= floor).all(3, keepdim=True)
        odd = odd.masked_fill(faded[:, :, 1:-2] & faded[:, :, 2:-1], 0)
        before, (size, place) = size, (odd - rounding).amax(3).max(2)
        if holds("smooth", ~(kept := size > before / 4)):
            return False
        size, low, width = size.masked_fill(~kept, torch.inf), low + width * marks[place + 1, None], width / _CUTS
    return True
