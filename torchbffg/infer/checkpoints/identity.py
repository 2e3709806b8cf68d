"""What identifies the posterior that a checkpoint belongs to: its data, and its model at a few stored probe points.

The figures are those of the model itself, never of its guide, so a chain may go on under a better guide or a later
release. Each edge is probed from a stored state, as the error in a whole path could grow without bound.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import InputError
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.mcmc.chain_state import within
from torchbffg.infer.optimise.ascent import prior_spread
from torchbffg.kernels.interface import Move
from torchbffg.kernels.resolution import Resolution
from torchbffg.messages import GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.model import process_of
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths
from torchbffg.support._modes import isolated
from torchbffg.support._random import seeded
from torchbffg.sweeps.auxiliary import AuxiliaryFamily
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.forward import guide_forward

# The probes are under "probe/", the default steps under "steps/", and the figures under the other keys.
Identity = dict[str, Tensor]
# An array is summarised by this many sums, so that a change to one entry of a large one is not lost in rounding.
_BUCKETS = 64
_GOLDEN = (math.sqrt(5) - 1) / 2
_PARTS = {  # in the order in which a difference is reported
    "data": "other data",
    "sites": "other parameters",
    "shape": "another process",
    "prior": "other priors",
    "process": "another process, or other covariates",
}


def _evenly_spread(count: int) -> np.ndarray:
    """Numbers between 0 and 1 that no version of any library will ever change."""
    return (np.arange(1, count + 1) * _GOLDEN) % 1


def _digest(values: Tensor) -> Tensor:
    numbers = np.nan_to_num(
        np.arcsinh(values.detach().cpu().double().numpy().ravel()), nan=801, posinf=802, neginf=-803
    )
    weighted = np.pad(numbers * (1 + _evenly_spread(len(numbers))), (0, -len(numbers) % _BUCKETS))
    return torch.from_numpy(np.append(weighted.reshape(-1, _BUCKETS).sum(0)[: len(numbers)], len(numbers)))


def _noise(plan: Plan, count: int) -> Tensor:
    shape = (plan.index.size, count, *plan.batch_shape, plan.noise_size)
    return plan.index.tensor(ndtri(_evenly_spread(math.prod(shape))).reshape(shape), plan.like.dtype)


def _probe_states(target: Target, name: str) -> Tensor:
    """Trial states [vertices, 2, *batch, d]: one that the process itself visits, and one near the data."""
    (model, placement), plan = target.models[name], target.plans[name]
    process = process_of(model, placement.graph, placement.pairing)
    states = process.typical.expand(plan.layout.size, 2, *plan.batch_shape, -1).clone()
    with contextlib.suppress(*FAILURES):
        states[:, :1] = guide_forward(unconditioned(process), _noise(plan, 1)).paths.states
        near = AuxiliaryFamily(process).about(None).evidence.guess()
        states[:, 1:] = plan.space.valid(near) if plan.smooth or plan.space.states else states[:, :1]
    return torch.where(states.abs() < 1e12, states, process.typical).cpu()


def _process_figures(filtered: Filtered, states: Tensor) -> Iterator[tuple[str, Tensor]]:
    plan, process, free = filtered.plan, filtered.process, unconditioned(filtered.process)
    noise, roots = _noise(plan, 2), states[plan.layout.roots]
    yield "root mean", process.typical
    yield "root", free.root_guide.score(torch.zeros_like(roots), Move(roots))[0]
    for number, (group, guide, traits) in enumerate(zip(plan.layout.groups, free.group_guides, plan.traits)):
        move = guide.draw(
            start := group.starts(states), noise[group.owner_rows][..., plan.noise_columns[number]], PORTABLE
        )
        yield f"moves {number}", move.state
        if not traits.smooth:  # a slight change to a rate seldom changes a discrete draw
            with contextlib.suppress(InputError, NotImplementedError):  # not every kernel has a density
                yield f"densities {number}", guide.score(start, move)[0]
    for number, (rule, readings, covariates) in enumerate(process.observations):
        yield f"observations {number}", rule.log_prob(states[readings.rows], readings, covariates)
    for part, first in simple_parts(filtered.auxiliary.evidence):
        if isinstance(part, GaussianMessage) and (pins := part.exact_pins) is not None:
            yield f"exact observations {first}", pins.gap(states[..., first : first + part.F.shape[-1]]).abs().sum(-1)


def _figures(target: Target, probes: Mapping[str, Tensor]) -> Identity:
    found = {f"sites/{name}": torch.tensor(site.shape, device="cpu").double() for name, site in target.sites.items()}
    for name, plan in target.plans.items():
        for field in plan.index.host.keys() - {"time", "batch"}:
            found[f"data/{name}/{field}"] = _digest(plan.index.host[field])
        found[f"data/{name}/times"] = _digest(torch.from_numpy(plan.index.times))
        found[f"shape/{name}"] = torch.tensor([*target.shapes[name], plan.space.size], device="cpu").double()
    states = {
        name: x.to(target.plans[name].like) for name, x in within(probes, "states/").items() if name in target.plans
    }
    shapes = {name: (plan.layout.size, 2, *plan.batch_shape, plan.space.size) for name, plan in target.plans.items()}
    if probes["u"].shape[1] != target.size or shapes != {name: x.shape for name, x in states.items()}:
        return found
    guides = Guides({name: Paths(x[:, 1:], [None] * len(target.plans[name].traits)) for name, x in states.items()}, {})
    for number, u in enumerate(probes["u"]):
        with contextlib.suppress(*FAILURES):
            point = target.at(u, guides=guides)
            found[f"prior/{number}/log density"] = _digest(point.log_prior)
            found |= {f"prior/{number}/{name}": _digest(point.values[name]) for name in target.sites}
            if not target.reads_draws:
                found[f"process/{number}/other sites"] = _digest(point.log_rest)
                found |= {f"process/{number}/site {name}": _digest(x) for name, x in point.values.items()}
            found |= {f"process/{number}/{name}/scale": _digest(x) for name, x in point.powers.items()}
            for name, filtered in point.filtered.items():
                found |= {
                    f"process/{number}/{name}/{key}": _digest(x) for key, x in _process_figures(filtered, states[name])
                }
    return found


@isolated
@torch.no_grad()
def identity_of_target(target: Target) -> Identity:
    with seeded(0):
        draws = target.prior_draws(9)
        middle = prior_spread(draws)[0]
        target.values(middle)
        probes = {f"states/{name}": _probe_states(target, name) for name in target.plans}
        probes["u"] = torch.stack([middle, *torch.lerp(middle, draws[:2], 0.7)])
        resolutions = {name: target.resolutions.get(name, Resolution()) for name in target.plans}
        steps = {f"steps/{name}": torch.from_numpy(np.array(own.as_numbers())) for name, own in resolutions.items()}
        return {f"probe/{name}": x for name, x in probes.items()} | steps | _figures(target, probes)


@isolated
@torch.no_grad()
def difference_from(stored: Identity, target: Target) -> str | None:
    """Say how the target differs from the one that this identity describes, or return None."""
    with seeded(0):
        ours = _figures(target, within(stored, "probe/"))
    single = any(x.dtype == torch.float32 for x in (*target.sites.values(), *(p.like for p in target.plans.values())))
    for part, words in _PARTS.items():
        tolerance = 1e-10 if part == "data" else 1e-4 if single else 1e-7
        old, new = within(stored, f"{part}/"), within(ours, f"{part}/")
        if old.keys() != new.keys() or not all(_close(x, new[key], tolerance) for key, x in old.items()):
            return words
    return None


def _close(old: Tensor, new: Tensor, tolerance: float) -> bool:
    return old.shape == new.shape and bool(((old - new).abs() <= tolerance * (1 + old.abs())).all())
