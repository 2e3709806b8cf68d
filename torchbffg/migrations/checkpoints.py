"""Hold a checkpoint of format 1 or 2 against a model.

It does not say which posterior it belongs to, so that is judged from its shapes and its last draw. Without this, chains
of two models could be joined without a word.
"""

import contextlib
import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.mcmc.chain_state import within
from torchbffg.infer.mcmc.gibbs import Gibbs
from torchbffg.infer.mcmc.sampler import Sampler
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded
from torchbffg.sweeps.filtered import LINEARISED
from torchbffg.sweeps.guiding.draw import Draw
from torchbffg.sweeps.guiding.forward import guide_forward

_SETTLED = 20  # after this many iterations, a chain is taken to be in the bulk of its posterior
_IMPLAUSIBLE = 15.0  # the most nats that a move along one axis may gain; for a normal law that is 5.5 sd
_FAR = 7.0  # the most standard deviations between a stored state and where the model now puts it


def misfit(
    saved: Mapping[str, Tensor],
    target: Target,
    kernel: Sampler,
    warmup: int,
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
) -> str | None:
    """Say how the target seems to differ from the one that the chain was drawn from, or return None."""
    return _misfit_of_shapes(saved, target) or _misfit_of_draws(saved, copy.copy(kernel), warmup, args, kwargs)


def order_hint(target: Target) -> str:
    """A likely cause of a misfit, if the subjects were in another order then."""
    if all(plan.index.subjects == sorted(plan.index.subjects) for plan in target.plans.values()):
        return ""
    return (
        " The release that wrote it put numbered subjects in the order 1, 10, 11, 2. For that order, pass "
        "subjects=sorted(graph.subjects) to Graph.from_series."
    )


def _misfit_of_shapes(saved: Mapping[str, Tensor], target: Target) -> str | None:
    draws, noise = within(saved, "draws/"), within(saved, "noise/")
    if len(saved["state/u"]) != target.size or (draws and not draws.keys() >= target.sites.keys()):
        return "other parameters"
    for name, plan in target.plans.items():
        if draws and (
            name not in draws or draws[name].shape[1:] != (*plan.batch_shape, plan.index.size, plan.space.size)
        ):
            return "other data, or another process"
    fits = all(name in target.shapes and (len(z), *z.shape[2:]) == target.shapes[name] for name, z in noise.items())
    return (
        None if fits and (noise.keys() == set(target.noisy) or within(saved, "path/")) else "another graph or process"
    )


@isolated
@torch.no_grad()
def _misfit_of_draws(
    saved: Mapping[str, Tensor], kernel: Sampler, warmup: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> str | None:
    """Whether the last stored draw could have come from this posterior. A slight change goes unseen."""
    draws = within(saved, "draws/")
    with seeded(0):
        try:
            kernel.resume(saved, warmup, *args, **kwargs)
        except FAILURES:
            return "another model"
        if not draws:
            return None
        if not kernel.target.reads_draws:
            for name, value in kernel.target.values(kernel.chain.u).items():
                if name in draws and not _same(value.cpu(), draws[name][-1]):
                    return "other parameters or priors"
        if isinstance(kernel, Gibbs):
            return None if kernel.is_possible() else "other data, or another process"
        if any(_states_misfit(kernel, name, draws[name]) for name in kernel.target.plans):
            return "other data, or another process"
        return "other data or priors" if kernel.chain.step >= _SETTLED and _is_implausible(kernel) else None


def _same(value: Tensor, stored: Tensor) -> bool:
    return value.shape == stored.shape and torch.allclose(value.double(), stored.double(), 1e-4, 1e-8, equal_nan=True)


def _states_misfit(kernel: Sampler, name: str, stored: Tensor) -> bool:
    """The states of the last draw should be those that the chain's noise gives, or like fresh ones at its θ."""
    filtered = kernel.point.filtered[name]
    plan, last = filtered.plan, stored[-1].to(filtered.plan.like)
    inside = last.movedim(-2, 0).unsqueeze(1)
    data = [rule.log_prob(inside[own.rows], own, u) for rule, own, u in filtered.process.observations]
    if plan.space.states:
        return not all(terms.isfinite().all() for terms in data)
    if plan.space.parts or not plan.smooth or filtered.guide is not LINEARISED:
        return False
    noise = torch.randn(
        plan.index.size, 64, *plan.batch_shape, plan.noise_size, dtype=plan.like.dtype, device=plan.like.device
    )
    fresh = Draw(guide_forward(filtered, noise), (64, *plan.batch_shape)).states
    spread = fresh.std(0) + 1e-4 * last.abs().amax()
    if name not in kernel.point.draws:
        return bool(((last - fresh.mean(0)).abs() > _FAR * spread).any())
    own = kernel.point.draws[name]
    replayed = Draw(own, own.lanes).states[0]
    return bool(((last - replayed).abs() > _FAR / 2 * spread).any())


def _is_implausible(kernel: Sampler) -> bool:
    """Whether θ lies so far down a slope of the density that no chain would have been there."""
    u, mode = kernel.chain.u, kernel.mode
    for column in mode.root.T:
        for length in (1, -1, 3, -3, 9, -9):
            with contextlib.suppress(*FAILURES):
                point = kernel.target.at(u + length * column, kernel.noise, mode.guides)
                if float(point.log_prior + point.log_likelihood()) > kernel.log_density + _IMPLAUSIBLE:
                    return True
    return not kernel.log_density > -torch.inf
