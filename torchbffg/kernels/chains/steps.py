"""One step of a Markov chain on finitely many states, at any number of independent sites."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.errors import InputError, NumericalError
from torchbffg.kernels.interface import (
    Family,
    Fit,
    Loop,
    LoopCall,
    LoopResult,
    Move,
    Rule,
    SteppedAuxiliary,
    SteppedGuide,
    Traits,
)
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.varying import Parameter, on_edges
from torchbffg.messages import FiniteMessage, Message
from torchbffg.messages.finite import joint_state, log_ratio, log_sum_exp, peak, pick
from torchbffg.support._linalg import mv, safe_log
from torchbffg.support._records import by_step, total

Outputs = tuple[Tensor, ...]


class PullStep(NamedTuple):
    matrix: Tensor  # the auxiliary's, [..., from, to]
    dense: bool  # no entry is so small that its product with g could underflow


def pull_step(terms: Tensor, s: PullStep) -> tuple[Tensor, Outputs]:
    """κ̃g, on terms [..., K + 1]. A matrix with zeros takes the slower way, on which no reachable state underflows."""
    log_values, c = terms[..., :-1], terms[..., -1:]
    top = peak(log_values)
    if s.dense:
        pulled = safe_log(mv(s.matrix, (log_values - top).exp()))
    else:
        reachable = torch.where(s.matrix > 0, (log_values - top).unsqueeze(-2), -math.inf)
        best = peak(reachable)
        pulled = safe_log((s.matrix * (reachable - best).exp()).sum(-1)) + best.squeeze(-1)
    return torch.cat([pulled, (c + top).expand(*pulled.shape[:-1], 1)], -1), ()


class GuidedStep(NamedTuple):
    matrix: Tensor
    auxiliary: Tensor | None  # None if the kernel is exact
    log_values: Tensor  # log g at the child, [..., to]
    uniform: Tensor | None = None  # [..., 1], in (0, 1]
    scored: bool = False  # also give the log-probability of the draw

    def guided(self, x: Tensor) -> tuple[Tensor, Tensor | None]:
        """The guided probabilities κ(x, y)g(y)/κg(x) from the states x [..., 1], and the log-weight."""
        probabilities, log_total = normalised(log_row(self.matrix, x) + self.log_values)
        if self.auxiliary is None:
            return probabilities, None
        return probabilities, log_ratio(log_total, log_sum_exp(log_row(self.auxiliary, x) + self.log_values))


def one_hot(x: Tensor, states: int) -> Tensor:
    return (x == torch.arange(states, dtype=x.dtype, device=x.device)).to(x.dtype)


def log_row(matrix: Tensor, x: Tensor) -> Tensor:
    return safe_log(mv(matrix.mT, one_hot(x, matrix.shape[-2])))


def normalised(log_terms: Tensor) -> tuple[Tensor, Tensor]:
    log_total = log_sum_exp(log_terms)
    return log_ratio(log_terms, log_total.unsqueeze(-1)).exp(), log_total


def invert(probabilities: Tensor, uniform: Tensor) -> Tensor:
    """The state [..., 1] at which the cumulative probability reaches `uniform` [..., 1], which is in (0, 1]."""
    cumulative = probabilities.cumsum(-1)
    return (cumulative < uniform * cumulative[..., -1:]).to(uniform.dtype).sum(-1, keepdim=True)


def as_uniform(noise: Tensor) -> Tensor:
    uniform: Tensor = torch.special.ndtr(noise.detach())
    return uniform.clamp_min(1e-30)


def guide_step(x: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    """Draw the next state. The outputs are its log-probability if `scored`, then the log-weight if there is one."""
    assert s.uniform is not None
    probabilities, log_weight = s.guided(x)
    y, outputs = invert(probabilities, s.uniform), [] if log_weight is None else [log_weight]
    if s.scored:
        chance = (probabilities * one_hot(y, probabilities.shape[-1])).sum(-1)
        outputs.insert(0, chance.masked_fill(chance == 0, 1).log())
    return y, tuple(outputs)


def marginal_step(measure: Tensor, s: GuidedStep) -> tuple[Tensor, Outputs]:
    return mv(normalised(safe_log(s.matrix) + s.log_values.unsqueeze(-2))[0].mT, measure), ()


class FiniteAuxiliary(SteppedAuxiliary):
    """The tables are [edges, 1, 1, *batch, 1, from, to], where the last 1 is for the sites."""

    matrix: Tensor
    given: Tensor | None  # the auxiliary's own matrix, if the kernel is not exact
    dense: bool

    @property
    def filtering(self) -> Tensor:
        return self.matrix if self.given is None else self.given

    @property
    def work(self) -> int:
        return finite_work(self.matrix.shape[-2:].numel())

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        assert isinstance(message, FiniteMessage)
        return LoopCall(
            Loop(pull_step, PullStep(self.filtering, self.dense), 1, self.work, upward=True),
            message.terms(),
            lambda ran: (FiniteMessage(ran.carry[..., :-1], ran.carry[..., -1], message.sites), None),
        )

    def guide(self, message: Message, between: Tensor | None) -> SteppedGuide:
        return _FiniteGuide(message, None, self)


class _FiniteGuide(SteppedGuide):
    auxiliary: FiniteAuxiliary

    def _inputs(self) -> GuidedStep:
        assert isinstance(self.message, FiniteMessage)
        return GuidedStep(self.auxiliary.matrix, self.auxiliary.given, self.message.expanded().log_values.unsqueeze(1))

    def _joint(self, x: Tensor, sites: int) -> Tensor:
        return joint_state(x, sites, self.auxiliary.matrix.shape[-2]).unsqueeze(-1)

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        """A draw has no derivative, so the weight carries the score of its probability, which is zero in value."""
        s = self._inputs()
        scored = torch.is_grad_enabled() and (s.matrix.requires_grad or s.log_values.requires_grad)
        s = s._replace(uniform=as_uniform(noise)[:, None, ..., None], scored=scored)
        loop = Loop(guide_step, s, 1, self.auxiliary.work, at_child=("log_values",), at_noise=("uniform",))

        def as_move(ran: LoopResult) -> Move:
            y, outputs, _ = ran
            log_weight = total(outputs[0] - outputs[0].detach() if scored else None, *outputs[scored:])
            return Move(y.detach().squeeze(-1), None if log_weight is None else log_weight.sum((1, -1)))

        return LoopCall(loop, self._joint(x, noise.shape[-1]), as_move)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        (s,), x = by_step(self._inputs(), 1), self._joint(x, move.state.shape[-1])
        log_weight = s.guided(x)[1]
        return pick(log_row(s.matrix, x), move.state).sum(-1), None if log_weight is None else log_weight.sum(-1)

    def marginal_call(self, measure: Tensor) -> LoopCall[Tensor]:
        if self.auxiliary.given is not None:
            return super().marginal_call(measure)
        loop = Loop(marginal_step, self._inputs(), 1, self.auxiliary.work, at_child=("log_values",))
        by_site = measure.unflatten(-1, (-1, self.auxiliary.matrix.shape[-1]))
        return LoopCall(loop, by_site, lambda ran: ran.carry.flatten(-2))


def finite_work(entries: int) -> int:
    """A product and a sum for each entry of the matrix."""
    return 2 * entries


def is_dense(matrix: Tensor) -> bool:
    return bool(matrix.amin() > torch.finfo(matrix.dtype).tiny ** 0.4)


def finite_traits(setting: Setting, matrix: Parameter, auxiliary: Parameter | None) -> Traits:
    batch_shape = batch_of(*(x.shape[:-2] for x in (matrix, auxiliary) if x is not None))
    work = finite_work(matrix.shape[-2:].numel())
    return Traits(
        batch_shape,
        noise_size=setting.space.size,
        exact=auxiliary is None,
        smooth=False,
        work=work,
        families=frozenset([Family.FINITE]),
    )


class MatrixRule(Rule):
    """A transition matrix [*batch, from, to], whatever the length of the edge."""

    def __init__(self, setting: Setting, matrix: Parameter, auxiliary: Parameter | None) -> None:
        self.setting, self.matrix, self.given = setting, matrix, auxiliary
        self.traits = finite_traits(setting, matrix, auxiliary)

    def auxiliary(self, edges: Edges, fit: Fit) -> FiniteAuxiliary:
        matrix = on_edges(self.matrix, 2, self.setting, edges).unsqueeze(-3)
        given = None if self.given is None else on_edges(self.given, 2, self.setting, edges).unsqueeze(-3)
        if given is not None:
            require_cover(matrix, given)
        return FiniteAuxiliary(matrix, given, is_dense(matrix if given is None else given))


def require_cover(matrix: Tensor, auxiliary: Tensor) -> None:
    if not (auxiliary >= 0).all():
        raise NumericalError("A finite auxiliary must be nonnegative.")
    excluded = (auxiliary == 0) & (matrix > 0)
    if excluded.any():
        i, j = excluded.nonzero()[0, -2:].tolist()
        raise InputError(
            f"The auxiliary excludes the transition {i} → {j}, which the model allows. The guide would never take "
            "it, and no weight could make up for that. Make the auxiliary positive there."
        )
