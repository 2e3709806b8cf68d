"""An edge as a run of the steps of `steps.py`: its auxiliary, and its guide."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter, first_and_last
from torchbffg.kernels.gaussians.observed_steps import ObservedStep, weight_loop
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Loop, LoopCall, Move, Part, Reference
from torchbffg.kernels.simulators.steps import (
    Ends,
    FittingStep,
    GaussianProgram,
    ProgramStep,
    UserProgram,
    fitting_step,
    program_step,
)
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.logarithms import InLogarithms, central
from torchbffg.support import _records
from torchbffg.support._linalg import psd_root

NO_EXACT_OBSERVATIONS = (
    "A Simulator cannot be steered onto an exact observation. Give the observations noise; or, for counts that are "
    "seen exactly, use Likelihood(lambda x: Poisson(...)) or Binomial with a reporting probability."
)
NO_DENSITY = (
    "These paths have no log_prob, as a Simulator or the discounted guide draws them. Use draw() and its log_weight. "
    'For a Diffusion, Model(guide="linearised") gives paths that have one.'
)


def guided_work(draws: int, size: int) -> int:
    """Each draw updates H, which takes about a sixth of the operations of a Gaussian step of the same `work`."""
    return size**2 * max(draws, 6) // 6


def linear_steps(program: UserProgram | GaussianProgram, steps: int, fit: Fit, shift: Tensor | None) -> LinearStep:
    """Linearise each step about the mean of the reference paths, in the logarithms that have this shift."""
    assert fit.reference is not None
    start, _, points = fit.reference
    shift = None if shift is None else shift.unsqueeze(1)
    x = central(start.unsqueeze(1) if points is None else points, shift, axis=2).detach()
    loop = Loop(fitting_step, FittingStep(program, x, shift), steps, x.shape[-1] ** 2, reduce="particles")
    with torch.set_grad_enabled(torch.is_grad_enabled() and not fit.detach):
        matrix, offset, scale = fit.engine.run(loop, x[:, 0, ..., :0]).outputs
        if scale.shape[-1] > scale.shape[-2]:
            scale = psd_root(scale @ scale.mT, strict=False)
        return LinearStep(matrix, offset.nan_to_num(0, 0, 0), scale)


class ProgramAuxiliary(HasLinearFilter):
    """Its `filter` is linear in the logarithms that have this `shift`, or else in the state itself."""

    program: UserProgram | GaussianProgram
    steps: int
    guided: bool
    shift: Tensor | None = None
    near: Tensor | None = None  # see `ProgramStep`
    plain: EdgeAuxiliary | None = None  # the kernel's own auxiliary, which can judge the length of its steps

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage)
        if message.pins is not None and message.pins.active.any():
            raise InputError(NO_EXACT_OBSERVATIONS)
        message = message._replace(pins=None)
        sent, between = self.filter.pull_call(message).on(engine)
        assert isinstance(sent, GaussianMessage)
        return sent, ProgramGuide(self, InLogarithms(sent, self.shift), InLogarithms(message, self.shift), between)

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        yield Part(self.plain or self, 0, reference)


def unguided(program: UserProgram, steps: int, like: Tensor) -> ProgramAuxiliary:
    """The auxiliary under which the program is simulated as it is. `like` is a table [..., d]."""
    zeros = torch.zeros_like(like)
    return ProgramAuxiliary(GaussianAuxiliary(LinearStep(None, zeros, zeros.unsqueeze(-1))), program, steps, False)


class ProgramGuide(EdgeGuide):
    auxiliary: ProgramAuxiliary
    sent: InLogarithms
    received: InLogarithms
    between: Tensor | None  # the packed message at the end of each step, where there are several

    def _call(self, x: Tensor, noise: Tensor, with_ends: bool) -> LoopCall[Move]:
        own, z = self.auxiliary, torch.unflatten(noise, -1, (self.auxiliary.steps, -1)).movedim(-2, 1)
        inputs = ProgramStep(own.program, z, torch.is_grad_enabled() and isinstance(own.program, UserProgram))
        if own.guided:
            sent, received = _records.apply(lambda rows: rows.unsqueeze(1), (self.sent, self.received))
            terms = received.message.pack() if self.between is None else self.between
            ends = Ends(sent, received, *first_and_last(own.steps, z.dim(), z.dtype, z.device)) if with_ends else None
            inputs = inputs._replace(terms=terms, centre=received.message.centre, shift=received.shift)
            inputs = inputs._replace(near=own.near, ends=ends)
        work = guided_work(z.shape[-1], x.shape[-1]) if own.guided else x.shape[-1] ** 2
        loop = Loop(program_step, inputs, own.steps, work, at_noise=("z",), keep_carries=True)
        return LoopCall(loop, x, lambda ran: Move(ran.carry, ran.outputs[0].squeeze(1), ran.carries))

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        return self._call(x, noise, with_ends=True)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self.draw_call(x, noise).on(engine)

    def advance_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        return self._call(x, noise, with_ends=False)

    def end_loops(self, size: int) -> list[Loop[Any]]:
        steps = (ObservedStep(normal=self.received), ObservedStep(normal=self.sent, sign=-1))
        return [weight_loop(step, size)[0][0] for step in steps] if self.auxiliary.guided else []

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError(NO_DENSITY)
