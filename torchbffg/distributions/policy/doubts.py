"""Signs that a Gaussian guide misses a part of the posterior. Its own weights cannot show that."""

import contextlib
import dataclasses
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import NumericalError
from torchbffg.guides.clouds import FEW_PATHS, MANY_PATHS, fixed_noise, guided_cloud, path_axis
from torchbffg.guides.linearised import Linearisation, refine
from torchbffg.guides.mixture import ROUNDS_TO_A_MODE
from torchbffg.planning.process import Paths, Process
from torchbffg.support import _records
from torchbffg.support._conventions import APART
from torchbffg.sweeps.auxiliary import AuxiliaryFamily
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward
from torchbffg.sweeps.guiding.forward import guide_forward


def irregular(process: Process) -> bool:
    """Whether some observation's log-density is not smooth and concave, so that no Gaussian can follow it."""
    return not all(rule.regular(readings, covariates) for rule, readings, covariates in process.observations)


def _reach(states: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of these guided states at each vertex, and how far from it the guide goes."""
    rounding = torch.finfo(states.dtype).eps ** 0.5 * (1 + states.abs().amax(1, keepdim=True))
    return states.mean(1, keepdim=True), APART * states.std(1, keepdim=True) + rounding


def share_unvisited(linearised: Filtered, cloud: Paths) -> float:
    """The largest share of the cloud, at any vertex, that lies where the guide never goes."""
    centre, reach = _reach(guided_cloud(linearised, 4 * MANY_PATHS).states)
    return float(((cloud.states - centre).abs() > reach).float().mean(1).max())


@torch.no_grad()
def widening_in_the_tails(linearised: Filtered) -> float:
    """How many times wider the guided paths spread, at some vertex, if the observations are fitted in their tails.

    A count of zero says only that the state is low. Its quadratic stand-in also says that it is not very low, so the
    guide never visits a part of the posterior. From √2 on, the variance of the weights is not finite.
    """

    def reach_of(filtered: Filtered) -> Tensor:
        return _reach(guided_cloud(filtered, 2 * FEW_PATHS).states)[1]

    auxiliary, widest = linearised.auxiliary, 1.0
    fitted = any(own.rule.traits.linearises for own in linearised.process.observations)
    if auxiliary.reference is None or not fitted or not linearised.plan.smooth:
        return widest
    family, reach = AuxiliaryFamily(linearised.process, auxiliary.form), reach_of(linearised)
    for side in (0.5, -0.5):
        with contextlib.suppress(NumericalError):
            likelihoods, evidence = family.evidence(auxiliary.reference.states + side * reach)
            other = filter_backward(dataclasses.replace(auxiliary, likelihoods=likelihoods, evidence=evidence))
            widest = max(widest, float((reach_of(other) / reach).nan_to_num(1, 1, 1).max()))
    return widest


@torch.no_grad()
def rival(linearised: Filtered, cloud: Paths, sides: Sequence[float]) -> Filtered | None:
    """A guide from another start that ends where this one never goes, at a mode that may have some mass; or None.

    Each start lies so many standard deviations to one side of the cloud. For 0 it is one of the cloud's own points.
    """
    plan, (parents, children) = linearised.plan, linearised.plan.layout.edge_index
    if not plan.smooth or not plan.linearises:
        return None

    def visited(filtered: Filtered) -> tuple[Tensor, Tensor]:
        drawn = guide_forward(filtered, fixed_noise(plan, FEW_PATHS))
        return drawn.paths.states, drawn.totals.nan_to_num(-torch.inf).logsumexp(1, keepdim=True)

    def start_at(side: float, x: Tensor) -> Tensor:
        middle, first = x.nanmean(axis := path_axis(x, cloud), keepdim=True), x.narrow(axis, 0, 1)
        far = middle + side * (x - middle).square().nanmean(axis, keepdim=True).sqrt()
        return torch.where(plan.space.real(x) & far.isfinite(), far, first) if side else first

    states, height = visited(linearised)
    centre, reach = _reach(states)
    for side in sides:
        start = _records.apply(partial(start_at, side), cloud)
        with contextlib.suppress(NumericalError):
            for rounds in (
                0,
                ROUNDS_TO_A_MODE,
            ):  # most starts come within reach at once, and are not followed any further
                how = Linearisation(rounds, patience=0, reference=start)
                states, level = visited(other := refine(linearised.process, how, linearised.auxiliary.form))
                if not (away := ((states.mean(1, keepdim=True) - centre).abs() > reach).any(-1)).any():
                    break
            else:  # each connected stretch of vertices is a mode of its own, and they share the fall in the likelihood
                firsts = away.long().index_add(0, children, -(away[parents] & away[children]).long()).clamp_min(0)
                stretches = plan.per_graph(
                    [(torch.arange(len(away), device=away.device), firsts.to(level))], level.shape[1:]
                )
                if (level > height - 2 * SETTINGS.lost * stretches)[stretches > 0].any():
                    return other
    return None
