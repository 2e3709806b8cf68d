"""The kinds of guide, what each can be used for, and the signs that the linearised one is not enough."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbffg import _records
from torchbffg.errors import NumericalError
from torchbffg.guides.lattice import filter_on_lattice, lattice_obstacle
from torchbffg.guides.linearised import Linearisation, fixed_noise, refine
from torchbffg.guides.mixture import mix_guides, mixture_obstacle
from torchbffg.kernels.base import Kernel
from torchbffg.messages import GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.sweeps.backward import Filtered, Steering, unconditioned
from torchbffg.sweeps.forward import guide_forward
from torchbffg.sweeps.process import Paths, Process

GUIDES = ("auto", "linearised", "lattice", "mixture", "bootstrap")
_RIVAL_ROUNDS = 5
_DISPERSAL = 3.0  # a start well beyond a mode descends to it, where one nearby is drawn to its neighbours
_APART = 4.0  # standard deviations of the guided paths: a mode further away than this is never visited


class GuideReport(str):
    """The string "linearised", "lattice", "mixture" or "bootstrap", with the `reason` for it."""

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
        return "an unguided path cannot hit an exact observation" if pinned else None
    return {"lattice": lattice_obstacle, "mixture": mixture_obstacle}.get(kind, lambda _: None)(linearised)


def steer(linearised: Filtered, how: Steering) -> Filtered:
    """The same process under another kind of guide."""
    if how.kind == "bootstrap":
        return dataclasses.replace(unconditioned(linearised.process), steering=how, replaced=linearised)
    if how.cloud is None:
        return linearised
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
def prior_cloud(linearised: Filtered) -> Paths:
    """States that the process visits when it sees no data."""
    return guided_cloud(unconditioned(linearised.process))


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
    return float(((cloud.states - centre).abs() > reach).double().mean(1).max())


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

    for side in sides:
        start = _records.apply(partial(start_at, side), cloud)
        how = Linearisation(_RIVAL_ROUNDS, patience=0, reference=start)
        try:
            rival = guided_cloud(refine(linearised.process, how, linearised.auxiliary.form), 16).states
        except NumericalError:
            continue
        if ((rival.mean(1, keepdim=True) - centre).abs() > reach).any():
            return True
    return False
