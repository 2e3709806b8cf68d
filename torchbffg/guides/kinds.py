"""The kinds of guide, what each can be used for, and the signs that the linearised one is not enough."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.guides.discounted import discount_obstacle, filter_discounted, seen_exactly
from torchbffg.guides.lattice import filter_on_lattice, lattice_obstacle
from torchbffg.guides.linearised import Linearisation, fixed_noise, refine
from torchbffg.guides.mixture import mix_guides, mixture_obstacle
from torchbffg.kernels.base import Kernel
from torchbffg.messages import GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.planning.process import Paths, Process
from torchbffg.planning.strategy import Algorithm
from torchbffg.support import _records
from torchbffg.sweeps.auxiliary import AuxiliaryFamily
from torchbffg.sweeps.backward import Filtered, Steering, filter_backward, unconditioned
from torchbffg.sweeps.forward import guide_forward

# Checkpoints store a guide by its position here, so add new ones at the end.
GUIDES = ("auto", "linearised", "lattice", "mixture", "bootstrap", "discounted")
_RIVAL_ROUNDS = 5
_DISPERSAL = 3.0  # a start well beyond a mode descends to it, where one nearby is drawn to its neighbours
_TAIL = 2.0  # the tails of the posterior are examined at this many standard deviations of the guided paths
_DIFFUSE = 50.0  # no lattice can resolve the typical move along an edge if it must span this many such moves
_APART = 4.0  # a mode is never visited if it is this many standard deviations from the guided paths


class GuideReport(str):
    """The string "linearised", "discounted", "lattice", "mixture" or "bootstrap", with the `reason` for it."""

    reason: str

    def __repr__(self) -> str:
        return f"{self!s} ({self.reason})"

    @staticmethod
    def of(kind: str, reason: str) -> "GuideReport":
        report = GuideReport(kind)
        report.reason = reason
        return report


def obstacle(linearised: Filtered, kind: str) -> str | None:
    """Why this kind of guide cannot be used, or None."""
    if kind == "bootstrap":
        parts = [part for part, _ in simple_parts(linearised.auxiliary.evidence) if isinstance(part, GaussianMessage)]
        pinned = any(part.exact_pins is not None and part.exact_pins.active.any() for part in parts)
        pinned |= linearised.plan.space.has_regimes and seen_exactly(linearised.process)
        pinned |= any(traits.exact_events for traits in linearised.plan.traits)
        return "an unguided path cannot hit an exact observation" if pinned else None
    if kind == "discounted":
        return discount_obstacle(linearised.process)
    if kind in ("lattice", "mixture") and linearised.kind in ("discounted", "bootstrap"):
        return "it builds on the linearised guide. Ask for it by name"
    if kind in ("lattice", "mixture") and linearised.process.parts.engine == "fused":
        return 'it runs in torch, and engine="fused" was asked for'
    return {"lattice": lattice_obstacle, "mixture": mixture_obstacle}.get(kind, lambda _: None)(linearised)


def is_free_to_filter(filtered: Filtered) -> bool:
    """Whether a bootstrap filter may take the place of this guide, and would run as native code."""
    allowed = filtered.process.parts.guide == "auto" and not obstacle(filtered, "bootstrap")
    return allowed and filtered.plan.strategy.allows(Algorithm.NATIVE_PARTICLES)


def first_guide(process: Process) -> str:
    """The kind of guide that a model starts from: "linearised", unless another was asked for or suits its kernels."""
    asked, traits = process.parts.guide, process.plan.traits
    if asked != "auto" or process.plan.exact:
        return asked if asked in ("bootstrap", "discounted") and not process.plan.exact else "linearised"
    if any(own.blind for own in traits):
        return "bootstrap"
    return "discounted" if suits_discount(process) and discount_obstacle(process) is None else "linearised"


def suits_discount(process: Process) -> bool:
    """Whether the model has a Simulator or accumulators, as epidemic models do, and no guide of the user's own."""
    return any(own.guide == "discounted" for own in process.plan.traits) and not guided_by_hand(process)


def bootstrap(process: Process) -> Filtered:
    """The process with no guide, so that the observations alone weigh its paths."""
    return dataclasses.replace(unconditioned(process), steering=Steering("bootstrap"))


def steer(linearised: Filtered, how: Steering) -> Filtered:
    """The same process under another kind of guide."""
    if how.kind == "bootstrap":
        return dataclasses.replace(bootstrap(linearised.process), replaced=linearised)
    if how.cloud is None:
        return linearised
    if how.kind == "discounted":
        guided = filter_discounted(linearised.process, how.cloud, how.discount, linearised.auxiliary.form.logarithms)
        return dataclasses.replace(guided, steering=how, replaced=linearised)
    if how.kind == "lattice":
        return filter_on_lattice(linearised, how.cloud, how.fineness)
    return mix_guides(linearised, how.cloud)


def guided_by_hand(process: Process) -> bool:
    """Whether the user gave some kernel an auxiliary, a learned guide or rules of their own."""
    kernels = [
        kernel for kernel in (*process.parts.transitions.values(), *process.parts.observations.values()) if kernel
    ]
    return any(part._guided_by_hand() for kernel in kernels for part in kernel.modules() if isinstance(part, Kernel))


def irregular(process: Process) -> bool:
    """Whether some observation's log-density is not smooth and concave, so that no Gaussian can follow it."""
    return not all(rule.regular(readings, covariates) for rule, readings, covariates in process.observations)


def pooled(*clouds: Paths) -> Paths:
    dims = clouds[0].states.dim()
    return _records.apply(lambda *each: torch.cat(each, 1 + each[0].dim() - dims), *clouds)


@torch.no_grad()
def guided_cloud(filtered: Filtered, count: int = 64) -> Paths:
    return guide_forward(filtered, fixed_noise(filtered.plan, count)).paths


@torch.no_grad()
def prior_cloud(linearised: Filtered, count: int = 64) -> Paths:
    """States that the process visits when it sees no data."""
    return guided_cloud(unconditioned(linearised.process), count)


def diffuse_states(linearised: Filtered, cloud: Paths) -> Tensor:
    """For each vertex and coordinate, whether the states of the cloud are too far apart for a lattice."""
    free, (parents, children) = prior_cloud(linearised).states, linearised.plan.layout.edge_index
    move = (free[children] - free[parents]).square().nanmean((0, 1), keepdim=True).sqrt()
    return cloud.states.std(1, keepdim=True) > _DIFFUSE * move


def without_diffuse_states(linearised: Filtered, cloud: Paths) -> Paths:
    """Near a diffuse root a filter's states are too far apart for a lattice. They are held to the others' range."""
    diffuse = diffuse_states(linearised, cloud)
    if not diffuse.any():
        return cloud
    others = cloud.states.masked_fill(diffuse, torch.nan)
    low, high = others.nan_to_num(math.inf).amin((0, 1)), others.nan_to_num(-math.inf).amax((0, 1))
    return _records.apply(lambda x: torch.where(low < high, x.clamp(low, high), x), cloud)


def mixture_starts(linearised: Filtered, filtered_cloud: Paths | None) -> Paths:
    """Points far to all sides: of the unconditioned process, and of the states that a filter found likely."""
    clouds = [prior_cloud(linearised), *([filtered_cloud] if filtered_cloud else [])]
    space, dims = linearised.plan.space, clouds[0].states.dim()

    def dispersed(x: Tensor, count: int) -> Tensor:
        axis = 1 + x.dim() - dims
        chosen = x.index_select(axis, torch.linspace(0, x.shape[axis] - 1, count, device=x.device).long())
        far = torch.lerp(x.nanmean(axis, keepdim=True), chosen, _DISPERSAL).nan_to_num(0, 0, 0)
        return torch.where(space.real(x), far, chosen)

    return pooled(*(_records.apply(partial(dispersed, count=n), c) for c, n in zip(clouds, (64, 32))))


def _reach(linearised: Filtered, count: int) -> tuple[Tensor, Tensor]:
    """The mean state at each vertex under this guide, and how far from it the guide goes."""
    own = guided_cloud(linearised, count).states
    rounding = torch.finfo(own.dtype).eps ** 0.5 * (1 + own.abs().amax(1, keepdim=True))
    return own.mean(1, keepdim=True), _APART * own.std(1, keepdim=True) + rounding


def share_unvisited(linearised: Filtered, cloud: Paths) -> float:
    """The largest share of the cloud, at any vertex, that lies where the guide never goes."""
    centre, reach = _reach(linearised, 256)
    return float(((cloud.states - centre).abs() > reach).float().mean(1).max())


@torch.no_grad()
def widening_in_the_tails(linearised: Filtered) -> float:
    """How many times wider the guided paths spread, at some vertex, if the observations are fitted in their tails.

    A count of zero says only that the state is low. Its quadratic stand-in also says that it is not very low, so the
    guide never visits a part of the posterior, and the weights cannot show that.
    """
    reference, widest = linearised.auxiliary.reference, 1.0
    fitted = any(own.rule.traits.linearises for own in linearised.process.observations)
    if reference is None or not fitted or not linearised.plan.smooth:
        return widest
    family, (_, reach) = AuxiliaryFamily(linearised.process, linearised.auxiliary.form), _reach(linearised, 32)
    for side in (_TAIL, -_TAIL):
        with contextlib.suppress(NumericalError):
            there = family.about(reference._replace(states=reference.states + side / _APART * reach))
            other = dataclasses.replace(linearised.auxiliary, likelihoods=there.likelihoods, evidence=there.evidence)
            widest = max(widest, float((_reach(filter_backward(other), 32)[1] / reach).nan_to_num(1, 1, 1).max()))
    return widest


@torch.no_grad()
def has_rival(linearised: Filtered, cloud: Paths, sides: Sequence[float] = (0, _DISPERSAL, -_DISPERSAL)) -> bool:
    """Whether linearising from other starts ends, at any vertex, where the guide never goes.

    Each start lies so many standard deviations to one side of the cloud. For 0 it is one of the cloud's own points.
    """
    plan, dims = linearised.plan, cloud.states.dim()
    if not plan.smooth or not any(traits.linearises for traits in plan.traits):
        return False
    centre, reach = _reach(linearised, 16)

    def start_at(side: float, x: Tensor) -> Tensor:
        axis = 1 + x.dim() - dims
        middle, first = x.nanmean(axis, keepdim=True), x.narrow(axis, 0, 1)
        far = middle + side * (x - middle).square().nanmean(axis, keepdim=True).sqrt()
        return torch.where(plan.space.real(x) & far.isfinite(), far, first) if side else first

    def stays_away(start: Paths) -> bool:
        """Most starts come within reach at once, and are then not followed any further."""
        for rounds in (0, _RIVAL_ROUNDS):
            how = Linearisation(rounds, patience=0, reference=start)
            rival = guided_cloud(refine(linearised.process, how, linearised.auxiliary.form), 16).states
            if not ((rival.mean(1, keepdim=True) - centre).abs() > reach).any():
                return False
        return True

    for side in sides:
        with contextlib.suppress(NumericalError):
            if stays_away(_records.apply(partial(start_at, side), cloud)):
                return True
    return False
