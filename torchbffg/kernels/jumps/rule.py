"""An edge as a run of the steps of `steps.py`.

The backward filter takes each step to be Gaussian. Where the reference paths show a jump, that step gets its variance.
"""

from collections.abc import Iterator
from typing import cast

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.diffusions.euler import EulerRule
from torchbffg.kernels.diffusions.stepwise import StepsToCheck, in_steps, rate_of
from torchbffg.kernels.discretisation import EulerSteps
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import (
    EdgeAuxiliary,
    Family,
    Fit,
    LoopCall,
    Move,
    Part,
    Reference,
    Rule,
    SteppedAuxiliary,
    SteppedGuide,
    Traits,
)
from torchbffg.kernels.jumps.steps import COUNTS, JumpDiffusion, JumpStep, guide_jumps, stand_in
from torchbffg.kernels.parameters import batch_of, by_edge
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.varying import Parameter, on_edges
from torchbffg.messages import Message
from torchbffg.support._linalg import dot, eye, mv


class JumpsRule(Rule):
    """The `move` is the diffusion's rule: for one step of the `grid`, or with no grid for a whole edge."""

    def __init__(
        self, move: Rule, grid: Grid | None, rate: Parameter, mean: Tensor, covariance: Tensor, setting: Setting
    ) -> None:
        self.move, self.rate, self.mean, self.covariance, self.setting = move, rate, mean, covariance, setting
        self.grid, self.functions, size = grid or cast(EulerRule, move).sde.grid, move.functions, setting.space.size
        self.count = self.grid.count(setting.longest_edge)
        self.traits = Traits(
            batch_of(move.traits.batch_shape, rate.shape[:-1], mean.shape[:-1], covariance.shape[:-2]),
            self.count * (2 + size),
            self.count,
            continuous=True,
            linearises=True,
            smooth=False,
            work=COUNTS * size**3,
            families=frozenset([Family.JUMPS]),
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        setting, h = self.setting, self.grid.times(edges, self.count).h
        h = h.expand(-1, self.count, *h.shape[2:])
        shift, spread = by_edge(self.mean, 1, setting, edges), by_edge(self.covariance, 2, setting, edges)
        checked: EdgeAuxiliary
        if isinstance(self.move, EulerRule):
            checked = steps = cast(GaussianAuxiliary, self.move.auxiliary(edges, fit))
        else:
            checked = steps = in_steps(self.move, edges, h, fit._replace(reference=None))
            if (matrix := steps.linear.matrix) is not None:  # the drift acts on a jump for half of its step
                half = (eye(matrix.shape[-1], matrix) + matrix) / 2
                shift, spread = mv(half, shift), half @ spread @ half.mT
                about = self.count, self.grid.chosen, "LinearDiffusion", True
                checked = StepsToCheck(EulerSteps(h.detach(), rate_of(matrix, h).detach(), *about))
        true = JumpDiffusion(steps.linear, steps.true, h * on_edges(self.rate, 1, setting, edges), shift, spread)
        count, along = true.expected, fit.reference
        if along is not None and (along.points is not None or self.count == 1):
            with torch.no_grad():
                seen = dot(*counts_given(true, along, h.new_full((1,), 0.25))).nan_to_num(0).mean(2, keepdim=True)
            count = (count + seen.unsqueeze(-1)) / 2  # the prior's half keeps room for jumps that those paths missed
        return JumpsAuxiliary(GaussianAuxiliary(stand_in(true, count), count=self.count), true, h, checked)

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points, self.grid.times(edges, self.count).marks[:, :-1].flatten(1)


def counts_given(true: JumpDiffusion, along: Reference, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """The candidate numbers of jumps in each step of these paths, and their probabilities given the paths."""
    starts = along.start.unsqueeze(1) if along.points is None else along.points
    ends = torch.cat([starts[:, 1:], along.end.unsqueeze(1)], 1)
    counts, log_prior = true.candidates(uniform)
    return counts, (log_prior + true.log_density(starts, ends, counts)).softmax(-1)


class JumpsAuxiliary(SteppedAuxiliary):
    steps: GaussianAuxiliary
    true: JumpDiffusion
    h: Tensor
    checked: EdgeAuxiliary  # it says whether the steps are too long

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        return self.steps.pull_call(message)

    def guide(self, message: Message, between: Tensor | None) -> SteppedGuide:
        return _JumpsGuide(message, between, self)

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        yield from (Part(own, 0, reference) for own in (self, self.checked))


class _JumpsGuide(SteppedGuide):
    auxiliary: JumpsAuxiliary

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        loop = self.auxiliary.steps.guide(self.message, self.between).on_noise(noise)
        linear, _, terms, centre, pins, last, _, z, *_ = loop.inputs
        inputs = JumpStep(
            linear, terms, centre, pins, last, cast(Tensor, z), self.auxiliary.true, torch.is_grad_enabled()
        )
        own = loop._replace(step=guide_jumps, inputs=inputs, work=COUNTS * loop.work, keep_carries=True)  # type: ignore[arg-type]
        return LoopCall(own, x, lambda ran: Move(ran.carry, ran.outputs[0].squeeze(1), ran.carries))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError("The paths of a model with Jumps have no log_prob. Use draw() and its log_weight.")
