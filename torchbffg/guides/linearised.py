"""The automatic auxiliary: linearise about guided paths, filter again, and repeat.

The first reference is the data, or the path of a forward filter where they leave some coordinates unseen. The paths
are driven by fixed noise, so the auxiliary is a function of the parameters and the data alone. Each graph of a batch,
and each set of parameters, is judged and damped on its own.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import NumericalError, require
from torchbffg.graph.readings import Readings
from torchbffg.guides.clouds import FEW_PATHS, MANY_PATHS, ROUNDS, fixed_noise, prior_cloud
from torchbffg.guides.forward_filter import filter_forward, program_obstacle
from torchbffg.guides.regimes import with_local_windows
from torchbffg.kernels.resolution import Resolution
from torchbffg.messages import GaussianMessage
from torchbffg.migrations.paths import in_segments
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths, Process, on_grids
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import median
from torchbffg.support._memory import CHUNK
from torchbffg.support._progress import slow_steps
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form, has_decoder
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward, unconditioned
from torchbffg.sweeps.guiding.draw import Draw, weighted_paths
from torchbffg.sweeps.guiding.forward import guide_forward

_STRAY = 4  # a path this many tolerances lighter than the heaviest starts to be moved onto it
_DETOUR = 5.0  # how many nats the search may walk downhill. A step that kills a path costs twice as many


@dataclass(frozen=True)
class Linearisation:
    """How a model makes the auxiliaries that it was not given. These choices affect the variance, and not the answer.

    Args:
        rounds: how many times to draw guided paths and linearise about them. The result is smooth in the parameters.
        paths: how many guided paths each round averages over.
        patience: the most damped rounds to add if those have not settled. A damped round is kept only if it helps.
        detach: whether to stop gradients at the rounds. That is much cheaper, and suits training.
        reference: a `Draw` to start linearising from, in place of the data or a forward filter. See `Model.freeze`.
        discount: for the discounted guide, the power to which the message from later observations is raised at each
            observation. By default it is chosen by pilot runs.
        logarithms: the coordinates that the discounted guide takes logarithms of. The default is the positive ones.
        resolution: the default time steps, as `Model.freeze` fixes them. By default they are chosen on each call.

    Example:
        >>> for_training = Linearisation(rounds=1, patience=0, detach=True)
    """

    rounds: int = ROUNDS
    paths: int = FEW_PATHS
    patience: int = 40
    detach: bool = False
    reference: Draw | Paths | None = None
    discount: float | None = None
    logarithms: Sequence[int] | None = None
    resolution: Resolution | None = dataclasses.field(default=None, compare=False)

    def __post_init__(self) -> None:
        require(
            self.rounds >= 0 and self.patience >= 0 and self.paths >= 2,
            "Linearisation needs rounds ≥ 0, patience ≥ 0 and paths ≥ 2.",
        )
        require(isinstance(self.reference, Draw | Paths | None), "The reference of Linearisation must be a Draw.")
        require(self.discount is None or 0 <= self.discount <= 1, "The discount of Linearisation must be from 0 to 1.")


class _Round(NamedTuple):
    reference: Paths
    drawn: Paths
    log_weight: Tensor  # [graphs, paths, *batch]

    @property
    def merit(self) -> Tensor:
        """2·log mean √w: a lower bound on the log-likelihood that a few stray paths cannot ruin."""
        return 2 * ((self.log_weight / 2).logsumexp(1, keepdim=True) - math.log(self.log_weight.shape[1]))


def _filter_and_draw(auxiliary: Auxiliary, noise: Tensor) -> tuple[Filtered, _Round]:
    """Filter and draw. A step that kills a path costs it a fixed amount, so that rounds can still be compared."""
    filtered, lanes, reference = filter_backward(auxiliary), tuple(noise.shape[1:-1]), auxiliary.reference
    assert reference is not None
    try:
        drawn = guide_forward(filtered, noise)
        paths, weights = on_grids(drawn.paths, filtered.plan), drawn.weights
    except NumericalError:
        paths, weights = reference, [(filtered.plan.layout.roots, noise.new_full((1, *lanes), math.nan))]
    pieces = [(rows, terms.detach().masked_fill(terms == -math.inf, -2 * _DETOUR)) for rows, terms in weights]
    totals = filtered.totals.detach() + filtered.plan.per_graph(pieces, lanes)
    if paths.states.requires_grad and not holds("no reference path is NaN", totals == totals):
        paths = _records.apply(Tensor.detach, paths)  # a NaN would spoil the gradient, and any guide is a valid one
    return filtered, _Round(reference, paths, totals.nan_to_num(-math.inf, -math.inf, -math.inf))


def _map_paths(plan: Plan, change: Callable[..., Tensor], by_graph: Tensor, *paths: Paths) -> Paths:
    """Apply `change(values of by_graph, axis of the paths, tensors...)` to the states and to the points."""
    by_vertex = by_graph[plan.layout.graph_rows].unsqueeze(-1)
    points: list[Tensor | None] = []
    for group, *found in zip(plan.layout.groups, *(one.points for one in paths)):
        filled = (one.states[group.rows].unsqueeze(1) if p is None else p for p, one in zip(found, paths))
        points.append(None if all(p is None for p in found) else change(by_vertex[group.rows].unsqueeze(1), 2, *filled))
    return Paths(change(by_vertex[: len(paths[0].states)], 1, *(one.states for one in paths)), points)


def _blend(plan: Plan, old: Paths, new: Paths, share: Tensor) -> Paths:
    """Move each graph's paths by its share [graphs, 1 or paths, *batch] of the way from old to new."""

    def mix(w: Tensor, axis: int, a: Tensor, b: Tensor) -> Tensor:
        count = max(a.shape[axis], b.shape[axis])
        cycle = torch.arange(count, device=a.device)
        a, b = (x if x.shape[axis] in (1, count) else x.index_select(axis, cycle % x.shape[axis]) for x in (a, b))
        return torch.where(b.isfinite() & (w > 0), torch.where(w == 1, b, a + w * (b - a)), a)

    return _map_paths(plan, mix, share.to(plan.like), old, new)


def chosen_paths(plan: Plan, paths: Paths, chosen: Tensor) -> Paths:
    """The paths whose numbers `chosen` [graphs, count, *batch] gives for each graph."""
    if paths.states.shape[1] == 1:
        return paths
    if chosen.numel() == 1:
        return _records.apply(lambda x: x.index_select(1 + x.dim() - paths.states.dim(), chosen.flatten()), paths)
    return _map_paths(plan, lambda i, axis, x: x if x.shape[axis] == 1 else x.take_along_dim(i, axis), chosen, paths)


def _heaviest(plan: Plan, tried: _Round, count: int) -> Paths:
    """The heaviest `count` paths of each graph."""
    return chosen_paths(plan, tried.drawn, tried.log_weight.topk(count, 1).indices)


def _without_strays(plan: Plan, tried: _Round) -> Paths:
    """The drawn paths, with any that is far lighter than the heaviest (in another well, say) moved onto that one."""
    behind = (tried.log_weight.amax(1, keepdim=True) - tried.log_weight) / (_STRAY * _tolerance(plan))
    share = (behind - 1).nan_to_num(0).clamp(0, 1)
    return (
        _blend(plan, tried.drawn, _heaviest(plan, tried, 1), share)
        if not holds("no strays", share == 0)
        else tried.drawn
    )


def _tolerance(plan: Plan) -> Tensor:
    """A difference in log-weight that chance explains on a graph of this size."""
    return 1.5 + 0.1 * (plan.space.bulk * _sizes(plan)).sqrt()


def _damped(family: AuxiliaryFamily, start: Paths, active: Tensor, how: Linearisation) -> Paths:
    """Rounds with many more paths, of which only the heaviest are followed, and only part of the way.

    The search walks on from a round that is a little worse than the best, and returns from one that is far worse.
    """
    plan = family.plan
    room = CHUNK // 2 // (int(_sizes(plan).max()) * plan.noise_size)
    if room < 2:  # on so large a graph no path is good everywhere, so there are none to choose between
        return start
    noise = fixed_noise(plan, max(how.paths, min(how.paths**2, room)))
    kept = max(1, min(how.paths, noise.shape[1] // 2))
    tried = _filter_and_draw(family.about(start), noise)[1]
    best, merit = (start, _heaviest(plan, tried, kept)), tried.merit
    here, share, idle = best, torch.ones_like(merit), torch.zeros_like(merit)
    for _ in slow_steps(range(how.patience), "Fitting the guide"):
        tried = _filter_and_draw(family.about(_blend(plan, *here, share)), noise)[1]
        trial, gain = (tried.reference, _heaviest(plan, tried, kept)), (tried.merit - merit).nan_to_num(-math.inf)
        better = active & (gain > 0)
        near = (gain > -_DETOUR) | (merit == -math.inf)
        best = (_blend(plan, best[0], trial[0], better), _blend(plan, best[1], trial[1], better))
        here = (_blend(plan, best[0], trial[0], near), _blend(plan, best[1], trial[1], near))
        merit, idle = torch.where(better, tried.merit, merit), torch.where(gain > 0.1, 0, idle + 1)
        share = torch.where(better, (1.5 * share).clamp_max(1), torch.where(near, share, share / 2))
        active = active & (idle < how.patience / 4)
        if holds("all have rested", ~active):
            break
    return best[0]


def _sizes(plan: Plan) -> Tensor:
    index = plan.index
    return index.keep("sizes", lambda: index.tensor(np.bincount(index.graph_ids))).reshape(-1, *plan.ones)


def given_reference(plan: Plan, given: Draw | Paths) -> Paths:
    paths = _records.apply(
        lambda x: x.detach().to(plan.like), weighted_paths(given).paths if isinstance(given, Draw) else given
    )
    paths = (
        on_grids(in_segments(paths, plan), plan)
        if len(paths.points) in (len(plan.layout.stretches), len(plan.traits))
        else paths
    )
    fits = len(paths.points) == len(plan.traits) and (len(paths.states), paths.states.shape[-1]) == (
        plan.layout.size,
        plan.space.size,
    )
    fits = fits and all(
        p is None
        or p.shape[1] in (traits.points, traits.grid_points)
        or (isinstance(given, Paths) and not traits.points % p.shape[1])
        for p, traits in zip(paths.points, plan.traits)
    )
    require(fits, "The frozen reference paths are of another graph or grid. Call freeze on this one.")
    if paths.states.shape[2:-1] == plan.batch_shape:
        return paths

    def spread(tensor: Tensor, lead: int) -> Tensor:
        flat = tensor.flatten(lead, -2)
        return flat.reshape(*flat.shape[:-1], *plan.ones[1:], -1).expand(*flat.shape[:-1], *plan.batch_shape, -1)

    return Paths(spread(paths.states, 1), [None if p is None else spread(p, 2) for p in paths.points])


def with_splits(process: Process, form: Form) -> Form:
    """Shape the splits between parents by unguided draws. Guided ones would count the data twice, and be too narrow."""
    if (plan := process.plan).index.schedule.is_forest:
        return form
    splits = guide_forward(unconditioned(process), fixed_noise(plan, MANY_PATHS)).paths.states.nan_to_num(0, 0, 0)
    return form._replace(splits=splits.detach() if plan.exact else splits)


def _likely_states(process: Process) -> Tensor | None:
    """Unguided states at each vertex, and at the last of its graph.

    A trained decoder means little away from the states that the model visits, and has false peaks there.
    """
    index = process.plan.index
    try:
        states = prior_cloud(process, MANY_PATHS // 2).states[: index.size]
    except NumericalError:
        return None
    return torch.cat([states, states[index.tensor(np.searchsorted(index.graph_ids, index.graph_ids, "right") - 1)]], 1)


def refine(process: Process, how: Linearisation, form: Form = Form()) -> Filtered:  # noqa: B008
    """Filter the process, with its splits and its automatic auxiliaries chosen."""
    starts = _likely_states(process) if how.reference is None and how.patience and has_decoder(process) else None
    plan, family = process.plan, AuxiliaryFamily(process, with_splits(process, form), starts)
    reference = given_reference(plan, how.reference) if plan.linearises and how.reference is not None else None
    filtered, settled = None, True
    if plan.linearises and (how.rounds or how.patience):
        with torch.set_grad_enabled(torch.is_grad_enabled() and not how.detach):
            filtered, reference, settled = _settle(family, reference, how)
    if filtered is None or how.detach:
        filtered = filter_backward(family.about(reference, how.detach))
    filtered = with_local_windows(filtered) if plan.space.switching else filtered
    searched = plan.linearises and how.patience and not how.detach and how.reference is None
    return dataclasses.replace(filtered, settled=settled) if searched else filtered


def _start(family: AuxiliaryFamily, forward: np.ndarray) -> Paths | None:
    """The mean path of a forward filter in the graphs that are marked, and the data elsewhere. None is the data too."""
    plan = family.plan
    if not forward.any() or program_obstacle(plan) or not any(traits.linearises for traits in plan.traits):
        return None
    evidence, marks = (
        cast(GaussianMessage, family.evidence(None)[1]),
        plan.index.tensor(forward).reshape(-1, *plan.ones),
    )
    return _blend(plan, family.at_the_data(evidence), filter_forward(family.process, evidence).path, marks)


def _hides_coordinates(plan: Plan) -> np.ndarray:
    """For each graph, whether fewer of its columns hold data than the state has coordinates."""

    def columns(readings: Readings) -> np.ndarray:
        seen = np.zeros((plan.index.graphs, readings.width), bool)
        np.logical_or.at(seen, plan.index.graph_ids[readings.vertex], readings.seen_on_host.flatten(0, -2).numpy())
        return np.asarray(seen.sum(1))

    most = np.max([own.keep("columns", partial(columns, own)) for own in plan.readings], 0)
    return np.asarray((most > 0) & (most < plan.space.size))


class _Rounds(NamedTuple):
    filtered: Filtered  # in the last round
    last: _Round
    best: Paths  # the reference that had the highest merit
    top: Tensor  # that merit
    settled: Tensor


def _plain_rounds(family: AuxiliaryFamily, start: Paths | None, how: Linearisation, count: int) -> _Rounds:
    plan = family.plan
    noise = fixed_noise(plan, how.paths)
    filtered, last = _filter_and_draw(family.about(start), noise)
    best, top, change = last.reference, last.merit, torch.full_like(last.merit, math.inf)
    for _ in range(count):
        merit, drawn = last.merit, _without_strays(plan, last)
        del filtered, last  # on a large graph these and the fitted tables are most of the memory
        filtered, last = _filter_and_draw(family.about(drawn), noise)
        better, change = last.merit > top, (last.merit - merit).abs()
        if not how.patience or holds("all better", better):
            best = last.reference
        elif not holds("none better", ~better):
            best = _blend(plan, *_records.apply(Tensor.detach, (best, last.reference)), better)
        top = torch.maximum(top, last.merit)
    tolerance = _tolerance(plan)
    spread = median((last.log_weight - median(last.log_weight, 1)).abs().nan_to_num(math.inf, math.inf), 1)
    # Particles are resampled, so on a long graph the weights of whole paths may spread by a little for each vertex.
    allowed = tolerance.maximum(_sizes(plan).sqrt() - 2 * tolerance)
    settled = (top - last.merit < allowed) & (change < allowed) & (spread < allowed)
    # Paths that jump cannot be blended, so there is no search.
    return _Rounds(filtered, last, best, top, settled | (not all(traits.smooth for traits in plan.traits)))


def _settle(family: AuxiliaryFamily, given: Paths | None, how: Linearisation) -> tuple[Filtered | None, Paths, bool]:
    """The process filtered about the final reference, if that was done; that; and whether plain rounds found it."""
    plan = family.plan
    hidden = _hides_coordinates(plan)
    start = given or _start(family, hidden)
    filtered, last, best, top, settled = _plain_rounds(family, start, how, how.rounds - (not how.patience))
    if not how.patience:
        return None, _without_strays(plan, last), True
    if holds("all settled", settled):
        return filtered, last.reference, True
    with torch.no_grad():
        best, onward = _records.apply(Tensor.detach, (best, _without_strays(plan, last)))
        again = _plain_rounds(family, onward, how, 1)  # mostly they have only been slow to converge
        is_late = again.settled & (again.last.merit > top - _tolerance(plan))
        best, top = _blend(plan, best, again.best, is_late | (again.top > top)), top.maximum(again.top)
        if not holds("all late", settled | is_late):
            other = None if given else _start(family, ~hidden)
            if not given and (start or other):  # each graph tries the start that it has not had
                again = _plain_rounds(family, other, how, how.rounds)
                best = _blend(plan, best, again.best, ~is_late & (again.top > top))
            best = _damped(family, best, ~(settled | is_late), how)
    if holds("none settled", ~settled):
        return None, best, False
    with torch.set_grad_enabled(torch.is_grad_enabled() and holds("alive", last.log_weight.isfinite())):
        return None, _blend(plan, best, last.reference, settled), False
