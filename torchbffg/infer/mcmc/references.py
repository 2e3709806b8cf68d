"""Make the paths that a guide is linearised about as cheap as they can be. A chain pays for them at every θ."""

import contextlib

import torch
from torch import Tensor

from torchbffg.distributions.particles.weights import alive
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.guides.clouds import fixed_noise
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.kernels.diffusions.euler import EulerRule
from torchbffg.planning.process import Paths
from torchbffg.support import _records

POOL = 8  # with this many paths to linearise about, the mean Jacobian is steady and one vector is full
_STRIDES = (5, 4, 3, 2)  # the numbers of steps that may share one linearisation
_SLACK = 1.25  # sharing may raise the variance of the log-weight by this factor


def few_paths(paths: Paths) -> Paths:
    """A copy of `POOL` evenly spaced ones, which keeps antithetic pairs together. They lie side by side in memory."""

    def few(x: Tensor) -> Tensor:
        axis = 1 + x.dim() - paths.states.dim()
        chosen = x.movedim(axis, -1)[..., :: max(1, x.shape[axis] // POOL)]
        return chosen.clone(memory_format=torch.contiguous_format).movedim(-1, axis)

    return _records.apply(few, paths)


def thinned(target: Target, u: Tensor, guides: Guides) -> Guides:
    """Cheaper guides, linearised about fewer paths, and about fewer points if the weights at u are no worse."""
    guides = guides._replace(references={name: few_paths(paths) for name, paths in guides.references.items()})
    for name, paths in guides.references.items():
        plan, points = target.plans[name], paths.points[0] if paths.points else None
        if plan.steps < SETTINGS.quick_steps or not plan.layout.is_simple or points is None or name in guides.steerings:
            continue
        noise = {name: fixed_noise(plan, 32)}
        with contextlib.suppress(*FAILURES):
            whole = target.at(u, noise, guides)
            if type(whole.filtered[name].process.rules[0]) is not EulerRule or points.shape[1] < plan.traits[0].points:
                continue
            allowed = _SLACK * alive(whole.draws[name].totals).var(1).mean() + 0.02
            for stride in (k for k in _STRIDES if not points.shape[1] % k):
                fewer = few_paths(Paths(paths.states, [points[:, stride // 2 :: stride]]))
                trial = guides._replace(references=guides.references | {name: fewer})
                if alive(target.at(u, noise, trial).draws[name].totals).var(1).mean() < allowed:
                    guides = trial
                    break
    return guides
