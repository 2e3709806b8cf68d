"""An edge as a run of the steps of `steps.py`, and the root of a state that has regimes."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.compositions.product import ProductAuxiliary, ProductRule
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, first_and_last
from torchbffg.kernels.interface import (
    EdgeAuxiliary,
    EdgeGuide,
    Engine,
    Fit,
    Loop,
    LoopCall,
    Move,
    Part,
    Reference,
    SteppedAuxiliary,
    SteppedGuide,
)
from torchbffg.kernels.setting import Edges
from torchbffg.kernels.switching.steps import Regimes, SwitchingStep, Windows, guide_regimes, pull_regimes
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.finite import pick
from torchbffg.messages.regimes import IMPOSSIBLE, RegimeMessage
from torchbffg.support import _records


def switching_work(regimes: int, size: int) -> int:
    return regimes * (size**3 + regimes * size**2)


class SwitchingAuxiliary(SteppedAuxiliary):
    """Its tensors are tables [edges, steps, 1, *batch, ...]. `variance` is what a typical edge adds to the state."""

    matrix: Tensor
    regimes: Regimes
    count: int
    variance: Tensor
    checked: tuple[EdgeAuxiliary, ...]  # those whose steps may be too long
    guided: bool
    windows: Windows | None = None  # by default, every regime has one that spans the data

    @staticmethod
    def of(
        matrix: Tensor, moves: Sequence[GaussianAuxiliary], checked: Sequence[EdgeAuxiliary], guided: bool
    ) -> "SwitchingAuxiliary":
        """From the regime's transition matrix before each step, and the steps of the real state in each regime."""
        regimes, count = None, moves[0].count
        for own in reversed(moves):
            regimes = Regimes(own.linear, own.true, regimes)
        assert regimes is not None
        first, *rest = (own.linear.scale.detach().square().sum(-1).mean((0, 1), keepdim=True) for own in moves)
        return SwitchingAuxiliary(matrix, regimes, count, sum(rest, first) * count / len(moves), tuple(checked), guided)

    def inputs(self, message: Message) -> SwitchingStep:
        assert isinstance(message, RegimeMessage)
        centre, variance, pins = _records.apply(
            lambda rows: rows.unsqueeze(1), (message.centre, message.variance, message.pins)
        )
        sd = torch.where((total := variance + self.variance) > 0, total, 1.0).sqrt()
        sd = sd.unsqueeze(-2).expand(*sd.shape[:-1], message.regimes, -1)
        windows = self.windows or Windows(torch.zeros_like(sd), torch.diag_embed(sd), torch.diag_embed(1 / sd))
        last = None if pins is None else first_and_last(self.count, centre.dim(), centre.dtype, centre.device)[1]
        rounding = torch.finfo(centre.dtype).eps ** 0.6 if self.guided else None
        return SwitchingStep(self.matrix, self.regimes, centre, windows, pins, last, rounding)

    @property
    def work(self) -> int:
        return switching_work(self.matrix.shape[-1], self.variance.shape[-1])

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        inputs = self.inputs(message)._replace(regimes=self.regimes.without_true_steps())
        loop = Loop(pull_regimes, inputs, self.count, self.work, True, ("pins",), keep_carries=self.count > 1)
        return LoopCall(loop, message.pack(), lambda ran: (message.unpack(ran.carry), ran.carries))

    def guide(self, message: Message, between: Tensor | None) -> SteppedGuide:
        return _SwitchingGuide(message, between, self)

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        return (Part(own, 1, None) for own in self.checked)


class _SwitchingGuide(SteppedGuide):
    auxiliary: SwitchingAuxiliary

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        own, terms = self.auxiliary, self.message.pack().unsqueeze(1) if self.between is None else self.between
        z = torch.unflatten(noise, -1, (own.count, -1)).movedim(-2, 1)
        inputs = own.inputs(self.message)._replace(terms=terms, z=z, scored=torch.is_grad_enabled())
        at_child = ("pins",) + ("terms",) * (self.between is None)
        loop = Loop(
            guide_regimes, inputs, own.count, own.work, at_child=at_child, at_noise=("z",), keep_carries=own.count > 1
        )
        return LoopCall(loop, x, lambda ran: Move(ran.carry, ran.outputs[0].squeeze(1), ran.carries))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError("The paths of a model with Switching have no log_prob. Use draw() and its log_weight.")


class RegimeRootRule(ProductRule):
    """The regime and the real state are independent at the root, but the guiding function joins them."""

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        product = super().auxiliary(edges, fit)
        assert isinstance(product, ProductAuxiliary)
        regime, real = product.auxiliaries
        return _RegimeRoot(regime, real, self.rules[0].traits.noise_size)


class _RegimeRoot(EdgeAuxiliary):
    regime: EdgeAuxiliary
    real: EdgeAuxiliary
    regime_noise: int

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, RegimeMessage)
        pulled, guides = zip(*(self.real.pull(g, engine) for g in message.by_regime()))
        origin = torch.zeros_like(message.centre)
        levels = _records.concatenate_last([g.evaluate(origin).unsqueeze(-1) for g in pulled])
        levels = levels.masked_fill(levels < IMPOSSIBLE / 1e6, -torch.inf).unsqueeze(-2)
        total, guide = self.regime.pull(FiniteMessage.of(levels), engine)
        sent = ProductMessage((total, GaussianMessage.flat(origin)), (1, origin.shape[-1]))
        return sent, _RegimeRootGuide(guide, guides, self.regime_noise)


class _RegimeRootGuide(EdgeGuide):
    regime: EdgeGuide
    by_regime: tuple[EdgeGuide, ...]
    regime_noise: int

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        regime, log_weight, _ = self.regime.draw(x[..., :1], noise[..., : self.regime_noise], engine)
        states, weights, _ = zip(
            *(own.draw(x[..., 1:], noise[..., self.regime_noise :], engine) for own in self.by_regime)
        )
        if weights[0] is not None:
            log_weight = _records.total(log_weight, pick(torch.stack(weights, -1), regime[..., 0]))
        return Move(_records.concatenate_last([regime, pick(torch.stack(states, -1), regime)]), log_weight)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        of_regime = self.regime.score(x[..., :1], Move(move.state[..., :1]))[0]
        of_real, log_weight = self.by_regime[0].score(x[..., 1:], Move(move.state[..., 1:]))
        return of_regime + of_real, log_weight
