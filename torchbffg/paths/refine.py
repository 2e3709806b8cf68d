"""The automatic auxiliary: linearise about guided paths, filter again, and repeat.

The paths are driven by fixed noise, so the auxiliary is a function of the parameters and the data alone. Each graph
of a batch, and each set of parameters, is judged and damped on its own.
"""

import math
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
_SPLIT_DRAWS = 64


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
    merit: Tensor  # [graphs, 1, *batch]


def _fixed_noise(process: Process, count: int) -> Tensor:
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
    """Filter and draw. The merit is the mean log-weight, a lower bound on the log-likelihood."""
    filtered = backward_filter()(process)
    assert process.reference is not None
    try:
        paths, weights = forward_guide()._sweep(filtered, noise)
    except NumericalError:
        return filtered, _Round(process.reference, process.reference, torch.full_like(filtered.totals, -math.inf))
    means = []
    for rows, terms in weights:
        terms = terms.detach()
        dead = terms == -math.inf
        alive = (~dead).sum(1, keepdim=True).clamp_min(0.1)
        means.append((rows, terms.masked_fill(dead, 0).sum(1, keepdim=True) / alive + (alive / terms.shape[1]).log()))
    merit = filtered.totals.detach() + process.per_graph(means, filtered.totals.shape[1:])
    return filtered, _Round(process.reference, paths, merit.nan_to_num(-math.inf, -math.inf, -math.inf))


def _blend(process: Process, old: Paths, new: Paths, share: Tensor) -> Paths:
    """Move each graph's paths by its share [graphs, 1, *batch] of the way from old to new."""
    share = share.to(process.like)[process.index.tensor(process.index.graph_ids)].unsqueeze(-1)
    noise_paths = (
        max(old.states.shape[1], new.states.shape[1])
        if 1 in (old.states.shape[1], new.states.shape[1])
        else new.states.shape[1]
    )

    def mix(a: Tensor, b: Tensor, w: Tensor) -> Tensor:
        axis = -len(process.ones) - 1  # of the paths; a given reference may have another number of them
        a, b = (x if x.shape[axis] in (1, noise_paths) else x.mean(axis, keepdim=True) for x in (a, b))
        return torch.where(w == 1, b, torch.where(b.isfinite() & (w > 0), a + w * (b - a), a))

    points: list[Tensor | None] = []
    for group, a, b in zip(process.layout.groups, old.points, new.points):
        if a is None and b is None:
            points.append(None)
            continue
        a, b = (paths.states[group.rows].unsqueeze(1) if p is None else p for p, paths in ((a, old), (b, new)))
        points.append(mix(a, b, share[group.rows].unsqueeze(1)))
    return Paths(mix(old.states, new.states, share), points)


def _choose(process: Process, old: _Round, new: _Round, take: Tensor) -> _Round:
    paths = (_blend(process, a, b, take) for a, b in zip(old[:2], new[:2]))  # type: ignore[arg-type]
    return _Round(*paths, torch.where(take, new.merit, old.merit))  # type: ignore[call-arg,arg-type]


def _damped(process: Process, best: _Round, noise: Tensor, active: Tensor, patience: int) -> Paths:
    share = torch.full_like(best.merit, 0.5)
    for _ in range(patience):
        trial = _play(process.about(_blend(process, best.reference, best.drawn, share * active)), noise)[1]
        gain = (trial.merit - best.merit).nan_to_num(-math.inf)
        better = active & ((gain > 0) | (best.merit == -math.inf))
        best = _choose(process, best, trial, better)
        share = torch.where(better, (2 * share).clamp_max(1), share / 3)
        active = active & (share > 0.01) & ~((gain.abs() < 0.02) & (share > 0.3))
        if not active.any():
            break
    return best.reference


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
            forward_guide()._sweep(prior, _fixed_noise(prior.process, _SPLIT_DRAWS))[0].states.nan_to_num(0, 0, 0)
        )
    if not process.linearises:
        return backward_filter()(process.about(None))
    reference = None if how.reference is None else _given(process, how.reference)
    if how.detach:
        with torch.no_grad():
            reference = _settle(process.about(reference), how)[1]
        return backward_filter()(process.about(reference, fixed=True))
    process = process.about(reference)
    filtered, reference = _settle(process, how)
    return filtered or backward_filter()(process if reference is process.reference else process.about(reference))


def _settle(process: Process, how: Linearisation) -> tuple[Filtered | None, Paths | None]:
    """The final reference, and the process filtered about it if that was done on the way."""
    if not how.rounds and not how.patience:
        return None, process.reference
    noise = _fixed_noise(process, how.paths)
    filtered, last = _play(process, noise)
    played = [last]
    for number in range(how.rounds):
        if number == how.rounds - 1 and not how.patience:
            return None, last.drawn
        filtered, last = _play(process.about(last.drawn), noise)
        played = (
            played + [last]
            if last.drawn.states.numel() * process.noise_size < 4 * _NOISE_BUDGET
            else [played[-1], last]
        )
    merits = torch.stack([one.merit for one in played])
    sizes = process.index.keep("sizes", lambda: process.index.tensor(np.bincount(process.index.graph_ids)))
    tolerance = (1.5 + 0.1 * sizes.sqrt()).reshape(-1, *process.ones)
    settled = (merits.amax(0) - merits[-1] < tolerance) & (
        (merits[-1] - merits[-2]).abs() < tolerance if how.rounds else False
    )
    if settled.all():
        return filtered, last.reference
    with torch.no_grad():
        best = played[0]
        for one in played[1:]:
            best = _choose(process, best, one, one.merit > best.merit)
        repaired = _damped(process, best, noise, ~settled, how.patience)
    if not settled.any():
        return None, repaired
    with torch.set_grad_enabled(torch.is_grad_enabled() and bool(merits.isfinite().all())):
        return None, _blend(process, repaired, last.reference, settled)
