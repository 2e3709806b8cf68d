"""The automatic auxiliary: linearise about guided paths, filter again, and repeat.

The paths are driven by fixed noise, so the auxiliary is a function of the parameters and the data alone. Each graph
of a batch, and each set of parameters, is judged and damped on its own.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg.errors import NumericalError
from torchbffg.kernels.base import require
from torchbffg.paths.layers import backward_filter, forward_guide
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw
from torchbffg.sweeps.process import Paths, Process

_NOISE_BUDGET = 2**24  # numbers: a very large graph is linearised about fewer paths
_SEARCH_PATHS, _SEARCH_BUDGET = 256, 2**20
_STRAY = 4  # tolerances
_SPLIT_DRAWS = 64
_MISS, _DETOUR = 10.0, 5.0  # nats


@dataclass(frozen=True)
class Linearisation:
    """How a model makes the auxiliaries that it was not given. Every choice gives the same answer in expectation.

    Args:
        rounds: plain rounds, which are smooth in the parameters.
        paths: how many guided paths each round averages over.
        patience: the most damped rounds to add where the plain ones have not settled. One is kept only if it helps.
        detach: let no gradient flow through the rounds. That is much cheaper, and is what training wants.
        reference: a Draw to start from, in place of the data. See `Model.freeze`.
    """

    rounds: int = 2
    paths: int = 16
    patience: int = 40
    detach: bool = False
    reference: Draw | Paths | None = None

    def __post_init__(self) -> None:
        require(
            self.rounds >= 0 and self.patience >= 0 and self.paths >= 2,
            "Linearisation needs rounds ≥ 0, patience ≥ 0 and paths ≥ 2.",
        )
        require(isinstance(self.reference, Draw | Paths | None), "The reference of Linearisation must be a Draw.")


class _Round(NamedTuple):
    reference: Paths
    drawn: Paths
    log_weight: Tensor  # [graphs, paths, *batch]

    @property
    def merit(self) -> Tensor:
        """2·log mean √w: a lower bound on the log-likelihood that a few stray paths cannot ruin."""
        return 2 * ((self.log_weight / 2).logsumexp(1, keepdim=True) - math.log(self.log_weight.shape[1]))


def fixed_noise(process: Process, count: int) -> Tensor:
    """Antithetic pairs. A vertex gets the same noise whether its graph is alone or in a batch."""
    index, width = process.index, process.noise_size
    pairs = max(1, min(count, _NOISE_BUDGET // (index.size * width)) // 2)

    def make() -> Tensor:
        place = np.arange(index.size) - np.searchsorted(index.graph_ids, index.graph_ids)
        table = np.random.default_rng(0).standard_normal((place.max() + 1, width, pairs), np.float32)
        half = index.tensor(table if index.graph_of is None else table[place], process.like.dtype)
        return torch.cat([half, -half], -1).mT

    noise = index.keep(("fixed noise", width, pairs, process.like.dtype), make)
    return noise.reshape(index.size, -1, *process.ones[1:], width).expand(-1, -1, *process.batch_shape, -1)


def _play(process: Process, noise: Tensor) -> tuple[Filtered, _Round]:
    """Filter and draw. A step that kills a path costs it a fixed amount, so that rounds can still be compared."""
    filtered, lanes = backward_filter()(process), tuple(noise.shape[1:-1])
    assert process.reference is not None
    try:
        paths, weights = forward_guide()._sweep(filtered, noise)
    except NumericalError:
        paths, weights = process.reference, [(process.layout.roots, noise.new_full((1, *lanes), math.nan))]
    pieces = [(rows, terms.detach().masked_fill(terms == -math.inf, -_MISS)) for rows, terms in weights]
    totals = filtered.totals.detach() + process.per_graph(pieces, lanes)
    return filtered, _Round(process.reference, paths, totals.nan_to_num(-math.inf, -math.inf, -math.inf))


def _each(process: Process, change: Callable[..., Tensor], by_graph: Tensor, *paths: Paths) -> Paths:
    """Apply `change(values of by_graph, axis of the paths, tensors...)` to the states and to the points."""
    by_vertex = by_graph[process.index.tensor(process.index.graph_ids)].unsqueeze(-1)
    points: list[Tensor | None] = []
    for group, *found in zip(process.layout.groups, *(one.points for one in paths)):
        filled = [one.states[group.rows].unsqueeze(1) if p is None else p for p, one in zip(found, paths)]
        absent = all(p is None for p in found)
        points.append(None if absent else change(by_vertex[group.rows].unsqueeze(1), 2, *filled))
    return Paths(change(by_vertex, 1, *(one.states for one in paths)), points)


def _blend(process: Process, old: Paths, new: Paths, share: Tensor) -> Paths:
    """Move each graph's paths by its share [graphs, 1 or paths, *batch] of the way from old to new."""

    def mix(w: Tensor, axis: int, a: Tensor, b: Tensor) -> Tensor:
        count = max(a.shape[axis], b.shape[axis])
        cycle = torch.arange(count, device=a.device)
        a, b = (x if x.shape[axis] in (1, count) else x.index_select(axis, cycle % x.shape[axis]) for x in (a, b))
        return torch.where(w == 1, b, torch.where(b.isfinite() & (w > 0), a + w * (b - a), a))

    return _each(process, mix, share.to(process.like), old, new)


def _heaviest(process: Process, played: _Round, count: int) -> Paths:
    """The heaviest `count` paths of each graph."""
    best = played.log_weight.topk(count, 1).indices
    return _each(process, lambda i, axis, x: x if x.shape[axis] == 1 else x.take_along_dim(i, axis), best, played.drawn)


def _without_strays(process: Process, played: _Round) -> Paths:
    """The drawn paths, with any that is far lighter than the heaviest (in another well, say) moved onto that one."""
    behind = (played.log_weight.amax(1, keepdim=True) - played.log_weight) / (_STRAY * _tolerance(process))
    share = (behind - 1).nan_to_num(0).clamp(0, 1)
    return _blend(process, played.drawn, _heaviest(process, played, 1), share) if share.any() else played.drawn


def _tolerance(process: Process) -> Tensor:
    """A difference in log-weight that chance explains on a graph of this size."""
    return 1.5 + 0.1 * _sizes(process).sqrt()


def _damped(process: Process, start: Paths, active: Tensor, how: Linearisation) -> Paths:
    """Rounds with many more paths, of which only the heaviest are followed, and only part of the way.

    The search walks on from a round that is a little worse than the best, and returns from one that is far worse.
    """
    room = _SEARCH_BUDGET // (int(_sizes(process).max()) * process.noise_size)
    if room < 2:  # on so large a graph no path is good everywhere, so there are none to choose between
        return start
    noise = fixed_noise(process, max(how.paths, min(_SEARCH_PATHS, room)))
    kept = max(1, min(how.paths, noise.shape[1] // 2))
    played = _play(process.about(start), noise)[1]
    best, merit = (start, _heaviest(process, played, kept)), played.merit
    here, share, idle = best, torch.ones_like(merit), torch.zeros_like(merit)
    for _ in range(how.patience):
        played = _play(process.about(_blend(process, *here, share)), noise)[1]
        trial, gain = (played.reference, _heaviest(process, played, kept)), (played.merit - merit).nan_to_num(-math.inf)
        better = active & (gain > 0)
        near = (gain > -_DETOUR) | (merit == -math.inf)
        best = (_blend(process, best[0], trial[0], better), _blend(process, best[1], trial[1], better))
        here = (_blend(process, best[0], trial[0], near), _blend(process, best[1], trial[1], near))
        merit, idle = torch.where(better, played.merit, merit), torch.where(gain > 0.1, 0, idle + 1)
        share = torch.where(better, (1.5 * share).clamp_max(1), torch.where(near, share, share / 2))
        active = active & (idle < how.patience / 4)
        if not active.any():
            break
    return best[0]


def _sizes(process: Process) -> Tensor:
    index = process.index
    return index.keep("sizes", lambda: index.tensor(np.bincount(index.graph_ids))).reshape(-1, *process.ones)


def _given(process: Process, given: Draw | Paths) -> Paths:
    paths = _nest.apply(lambda x: x.detach().to(process.like), given._paths if isinstance(given, Draw) else given)
    fits = len(paths.points) == len(process.rules) and (len(paths.states), paths.states.shape[-1]) == (
        process.index.size,
        process.space.size,
    )
    fits = fits and all(p is None or p.shape[1] == rule.points for p, rule in zip(paths.points, process.rules))
    require(fits, "The frozen reference paths are of another graph or grid. Call freeze on this one.")
    if paths.states.shape[2:-1] == process.batch_shape:
        return paths

    def spread(tensor: Tensor, lead: int) -> Tensor:
        flat = tensor.flatten(lead, -2)
        return flat.reshape(*flat.shape[:-1], *process.ones[1:], -1).expand(*flat.shape[:-1], *process.batch_shape, -1)

    return Paths(spread(paths.states, 1), [None if p is None else spread(p, 2) for p in paths.points])


def refine(process: Process, how: Linearisation) -> Filtered:
    """Filter the process, with its splits and its automatic auxiliaries chosen."""
    if not process.index.schedule.is_forest:
        # Guided draws would count the data twice in the split, and make the guide too narrow.
        prior = backward_filter()(process.unconditioned())
        process.splits = (
            forward_guide()._sweep(prior, fixed_noise(prior.process, _SPLIT_DRAWS))[0].states.nan_to_num(0, 0, 0)
        )
    if not process.linearises:
        return backward_filter()(process.about(None))
    reference = None if how.reference is None else _given(process, how.reference)
    if how.detach:
        with torch.no_grad():
            reference = _settle(process.about(reference), how)[1]
        return backward_filter()(process.about(reference, fixed=True))
    process = process.about(reference)
    if not how.rounds and not how.patience:
        return backward_filter()(process)
    filtered, reference = _settle(process, how)
    return filtered or backward_filter()(process.about(reference))


def _settle(process: Process, how: Linearisation) -> tuple[Filtered | None, Paths | None]:
    """The final reference, and the process filtered about it if that was done on the way."""
    if not how.rounds and not how.patience:
        return None, process.reference
    noise = fixed_noise(process, how.paths)
    filtered, last = _play(process, noise)
    best, top, change = last.reference, last.merit, math.inf
    for number in range(how.rounds):
        if number == how.rounds - 1 and not how.patience:
            return None, _without_strays(process, last)
        merit, drawn = last.merit, _without_strays(process, last)
        del filtered, last  # on a large graph these and the fitted plans are most of the memory
        process.plans = [None if rule.linearises else plan for rule, plan in zip(process.rules, process.plans)]
        process = process.about(drawn)
        filtered, last = _play(process, noise)
        better, change = last.merit > top, (last.merit - merit).abs()  # type: ignore[assignment]
        if better.all():
            best = last.reference
        elif better.any():
            best = _blend(process, *_nest.apply(Tensor.detach, (best, last.reference)), better)
        top = torch.maximum(top, last.merit)
    tolerance = _tolerance(process)
    spread = (last.log_weight - last.log_weight.median(1, keepdim=True).values).abs().median(1, keepdim=True).values
    settled = (top - last.merit < tolerance) & (change < tolerance) & (spread < tolerance)
    if not all(rule.smooth for rule in process.rules):  # paths that jump cannot be blended, so there is no search
        settled = torch.ones_like(settled)
    if settled.all():
        return filtered, last.reference
    with torch.no_grad():
        repaired = _damped(process, _nest.apply(Tensor.detach, best), ~settled, how)
    if not settled.any():
        return None, repaired
    with torch.set_grad_enabled(torch.is_grad_enabled() and bool(last.log_weight.isfinite().all())):
        return None, _blend(process, repaired, last.reference, settled)
