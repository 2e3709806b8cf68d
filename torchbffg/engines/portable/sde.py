"""The guided Euler steps of a diffusion, simulated by torchsde."""

import math
from typing import Any, TypeGuard

import torch
import torchsde
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbffg.kernels.diffusions.brownian import GivenBrownian
from torchbffg.kernels.gaussians.steps import GuidedStep, propose, weight_with_shared_scale
from torchbffg.kernels.interface import Loop, LoopResult
from torchbffg.messages.tilt import Tilt
from torchbffg.support import _records
from torchbffg.support._linalg import mv
from torchbffg.support._modes import isolated


class _GuidedChain:
    """The chain x ↦ mean + scale·z as an SDE on the clock of step numbers, where Euler's method solves it exactly."""

    sde_type = "ito"

    def __init__(self, steps: GuidedStep, auxiliary: Tilt, shape: torch.Size) -> None:
        assert steps.z is not None and steps.true is not None
        self.true, count = steps.true, steps.z.shape[1]
        # With the auxiliary's scale, the weights need only the true means, and are found for all steps at once.
        self.weighs_later = all(x is None for x in (self.true.noise, self.true.scale, self.true.correction))
        # Many paths then share that scale. torchsde would copy it for each, so it correlates their increments instead.
        correlates = self.weighs_later and (shape[-1] > 8 or not steps.z.is_cpu)
        self.unit = steps.z.new_ones(shape[:-1].numel(), shape[-1]) if correlates else None
        z = steps.z if self.unit is None else mv(auxiliary.scale, steps.z)
        self.noise_type = "diagonal" if self.unit is not None or z.shape[-1] == shape[-1] == 1 else "general"
        self.brownian = GivenBrownian(z.movedim(1, 0).expand(count, *shape[:-1], -1).reshape(count, -1, z.shape[-1]))
        self.tables, self.shape = _records.by_step((steps, auxiliary), count), shape
        self.kept: dict[int, Tensor] = {}  # for each step its true mean, or else its log-weight

    def f_and_g(self, t: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
        number, x = self.brownian.step, flat.reshape(self.shape)
        step, auxiliary = self.tables[number]
        assert step.z is not None and step.true is not None
        true_mean, true_scale = step.true.moments(x)
        if self.weighs_later:
            self.kept[number], mean, scale = true_mean, step.guided_mean(auxiliary, true_mean), auxiliary.scale
        else:
            proposal = propose(x, true_mean, true_scale, step, auxiliary)
            self.kept[number], mean, scale = proposal.weight(step.z), proposal.nudged_mean, proposal.scale
        drift, columns = mean.reshape(flat.shape) - flat, [-1] * (self.noise_type == "general")
        return drift, scale.expand(*self.shape, -1).reshape(*flat.shape, *columns) if self.unit is None else self.unit


def _integrated(chain: _GuidedChain, x: Tensor) -> Tensor:
    """Integrate with torchsde, and return the states [edges, steps + 1, ...]."""
    path: Tensor = torchsde.sdeint(
        chain, x.reshape(-1, x.shape[-1]), chain.brownian.clock(), bm=chain.brownian, method="euler", dt=1.0
    )
    return path.reshape(-1, *x.shape).movedim(0, 1)


@isolated  # a checkpoint calls it again in the backward pass
def _solve(x: Tensor, steps: GuidedStep, auxiliary: Tilt) -> tuple[Tensor, Tensor]:
    """The path and its log-weight."""
    chain = _GuidedChain(steps, auxiliary, x.shape)
    path = _integrated(chain, x)
    kept = torch.stack(list(chain.kept.values()), 1)
    log_weights = weight_with_shared_scale(path[:, :-1], kept, steps, auxiliary) if chain.weighs_later else kept
    return path, log_weights.sum(1, keepdim=True)


def is_diffusion(loop: Loop[Any]) -> TypeGuard[Loop[GuidedStep]]:
    return isinstance(loop.inputs, GuidedStep) and loop.inputs.true is not None and loop.inputs.true.h is not None


def path_of(steps: GuidedStep, auxiliary: Tilt, x: Tensor) -> Tensor:
    """The path alone, where the auxiliary has been tilted already."""
    return _integrated(_GuidedChain(steps, auxiliary, x.shape), x)


def simulate(loop: Loop[GuidedStep], x: Tensor) -> LoopResult:
    """Solve the guided SDE with torchsde. With checkpoints, the backward pass solves each of √steps pieces again."""
    steps, count = loop.inputs, loop.steps
    tables = steps._replace(tilts=None), steps.auxiliary
    if not (loop.checkpoint and torch.is_grad_enabled()):
        path, log_weight = _solve(x, *tables)
        return LoopResult(path[:, -1], (log_weight,), path[:, :-1])
    stride, points, log_weights = math.isqrt(count), [], []
    for start in range(0, count, stride):
        piece = _records.apply(lambda t, k=start: t if t.shape[1] == 1 else t[:, k : k + stride], tables)
        path, log_weight = checkpoint(_solve, x, *piece, use_reentrant=False)
        x = path[:, -1]
        points.append(path[:, :-1])
        log_weights.append(log_weight)
    return LoopResult(x, (torch.stack(log_weights).sum(0),), torch.cat(points, 1))
