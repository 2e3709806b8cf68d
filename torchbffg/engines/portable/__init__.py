"""The engine that runs on any device: each step is ordinary torch, on all edges of a level at once."""

from typing import Any

import torch
from torch import Tensor

from torchbffg.engines.portable.scans import pull_all_steps, to_the_end
from torchbffg.engines.portable.sde import is_diffusion, simulate
from torchbffg.kernels.gaussians.steps import GuidedStep, PullStep
from torchbffg.kernels.interface import Inputs, Loop, LoopResult
from torchbffg.messages.tilt import Tilt
from torchbffg.support import _records


class PortableEngine:
    def tilts(self, loop: Loop[GuidedStep]) -> Tilt | None:
        return loop.inputs.auxiliary

    def run(self, loop: Loop[Inputs], start: Tensor) -> LoopResult:
        inputs = loop.inputs
        if isinstance(inputs, PullStep) and loop.steps > 1 and inputs.potential is None:  # a scan has no potentials
            ran = pull_all_steps(inputs, to_the_end(inputs.linear, loop.steps, inputs.pins), start, loop.steps)
            return ran if inputs.power is None else ran._replace(carry=ran.carry * inputs.power[:, 0])
        if is_diffusion(loop) and loop.steps > 1:  # a single step needs no solver
            return simulate(loop, start)
        if loop.reduce == "particles":  # nothing is carried, so all the steps at the points x are taken at once
            at: Any = inputs
            outputs = loop.step(start, at._replace(x=at.x.expand(-1, loop.steps, *at.x.shape[2:])))[1]
            return LoopResult(start, tuple(output.sum(2, keepdim=True) for output in outputs), None)
        carry, carries, sums = start, [], None
        order = -1 if loop.upward else 1
        for step in _records.by_step(inputs, loop.steps)[::order]:
            carries.append(carry)
            if loop.ends_early and sums is not None and carry.is_cpu and carry[..., -1].all():
                continue
            carry, outputs = loop.step(carry, step)
            sums = outputs if sums is None else _records.apply(torch.add, sums, outputs)
        kept = torch.stack(torch.broadcast_tensors(*carries[::order]), 1) if loop.keep_carries else None
        return LoopResult(carry, tuple(torch.unsqueeze(output, 1) for output in sums or ()), kept)


PORTABLE = PortableEngine()
