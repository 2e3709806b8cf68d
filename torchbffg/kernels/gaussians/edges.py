"""An edge as a run of the steps of `steps.py`: the auxiliary and the guide that all Gaussian kernels share."""

import dataclasses
import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians import steps
from torchbffg.kernels.gaussians.steps import GuidedStep, LinearStep, TrueStep
from torchbffg.kernels.interface import (
    EdgeAuxiliary,
    Engine,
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
from torchbffg.kernels.parameters import batch_of, by_edge, covariance_root
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.varying import Parameter, Varying, on_edges
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.space import LARGE
from torchbffg.messages.tilt import Quadratic, Tilt
from torchbffg.support import _private, _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import mv, psd_root


@functools.lru_cache(maxsize=32)
def first_and_last(count: int, dims: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor | None, ...]:
    """Tables that are 1 on the first and on the last of several steps."""
    with _private.outside_functorch():
        number = torch.arange(count, device=device).reshape(1, count, *[1] * (dims - 2))
        return (None, None) if count == 1 else ((number == 0).to(dtype), (number == count - 1).to(dtype))


def _with_step_axis(record: _records.Nested) -> _records.Nested:
    return record if record is None else _records.apply(lambda tensor: tensor.unsqueeze(1), record)


class GaussianAuxiliary(SteppedAuxiliary):
    """An auxiliary of `count` linear steps on each edge. Its tensors are tables [edges, steps, 1, *batch, ...]."""

    linear: LinearStep
    true: TrueStep | None = None
    count: int = 1
    checkpoint: bool = False
    slack: Tensor | None = None
    blocks: int = 0  # with `shared`, as in `Space`. They are the last batch axis
    shared: bool = False
    power: Tensor | None = None  # see `PullStep`
    flat: bool = False  # g is 1, as it is for the unconditioned process
    potential: GaussianMessage | None = None  # see `PullStep`

    @property
    def work(self) -> int:
        return int(max(self.linear.scale.shape[-2:]) ** 3)

    def ends(self) -> tuple[Tensor | None, ...]:
        offset = self.linear.offset
        return first_and_last(self.count, offset.dim(), offset.dtype, offset.device)

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        assert isinstance(message, GaussianMessage)
        matrix, centre = self.linear.matrix, message.centre.unsqueeze(1)
        parents = 1 if matrix is None else matrix.shape[-1] // matrix.shape[-2]
        above = message.centre if parents == 1 else message.centre.tile(parents)  # each parent about the same centre
        first, last = self.ends()
        factors, pins = (self.power, self.potential), _with_step_axis(message.pins)
        inputs = steps.PullStep(self.linear, centre, above.unsqueeze(1), pins, first, last, self.shared, *factors)
        rows = ("centre", "pins"), ("parent_centre",)
        loop = Loop(
            steps.pull_step, inputs, self.count, self.work, True, *rows, keep_carries=self.count > 1, blocks=self.blocks
        )
        return LoopCall(
            loop, message.pack(), lambda ran: (GaussianMessage(*Quadratic.unpack(ran.carry), above), ran.carries)
        )

    def guide(self, message: Message, between: Tensor | None) -> "GaussianGuide":
        return GaussianGuide(message, between, self)

    def pull_to_starts(self, message: GaussianMessage, engine: Engine) -> tuple[Message, Tensor]:
        """κ̃g, and the packed message at the start of each step."""
        pulled, between = self.pull_call(message).on(engine)
        first = pulled.pack().unsqueeze(1)
        return pulled, first if between is None else torch.cat([first.expand_as(between[:, :1]), between[:, :-1]], 1)


class GaussianGuide(SteppedGuide):
    auxiliary: GaussianAuxiliary
    tilts: Tilt | None = None  # see `prepared`

    def _loop(self, z: Tensor | None = None) -> Loop[GuidedStep]:
        edge, message = self.auxiliary, self.message
        assert isinstance(message, GaussianMessage)
        terms = message.pack().unsqueeze(1) if self.between is None else self.between
        last = None if message.pins is None else edge.ends()[1]
        inputs = GuidedStep(
            edge.linear,
            edge.true,
            terms,
            message.centre.unsqueeze(1),
            _with_step_axis(message.pins),
            last,
            edge.slack,
            z,
            edge.shared,
            self.tilts,
        )
        return Loop(
            steps.guide_step,
            inputs,
            edge.count,
            edge.work,
            at_child=("centre", "pins") + ("terms",) * (self.between is None),
            at_noise=("z",),
            keep_carries=edge.count > 1 or (edge.true is not None and edge.true.h is not None),
            checkpoint=edge.checkpoint,
            blocks=edge.blocks,
        )

    def prepared(self, engine: Engine) -> "GaussianGuide":
        is_needless = self.auxiliary.checkpoint or self.auxiliary.flat or self.auxiliary.blocks
        return self if is_needless else dataclasses.replace(self, tilts=engine.tilts(self._loop()))

    def of_the_auxiliary(self) -> "GaussianGuide":
        return dataclasses.replace(self, auxiliary=dataclasses.replace(self.auxiliary, true=None))

    @property
    def tables(self) -> GuidedStep:
        return self._loop().inputs

    def on_noise(self, noise: Tensor) -> Loop[GuidedStep]:
        return self._loop(torch.unflatten(noise, -1, (self.auxiliary.count, -1)).movedim(-2, 1))

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        return LoopCall(self.on_noise(noise), x, _as_move)

    def advance_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        loop = self.on_noise(noise)
        return LoopCall(loop._replace(step=steps.unguided_step) if self.auxiliary.flat else loop, x, _as_move)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        starts, end = x.unsqueeze(1) if move.points is None else move.points, move.state.unsqueeze(1)
        ends = end if move.points is None else torch.cat([starts[:, 1:], end], 1)
        log_density, log_weight = steps.score_step(starts, ends, self.tables)
        return log_density.sum(1), None if log_weight is None else log_weight.sum(1)

    def marginal_call(self, measure: Tensor) -> LoopCall[Tensor]:
        if self.auxiliary.true is not None:
            return super().marginal_call(measure)
        return LoopCall(self._loop()._replace(step=steps.marginal_step), measure, lambda ran: ran.carry)


def _as_move(ran: LoopResult) -> Move:
    return Move(ran.carry, ran.outputs[0].squeeze(1) if ran.outputs else None, ran.carries)


class HasLinearFilter(EdgeAuxiliary):
    """An auxiliary that filters with linear steps, but draws in a way of its own."""

    filter: GaussianAuxiliary


class Linearised(NamedTuple):
    """A function of the state as jacobian·x + offset, and the `scale` of the noise if that depends on the state."""

    jacobian: Tensor | None
    offset: Tensor
    scale: Tensor | None


def linearise(true: TrueStep, x: Tensor | None, fit: Fit, setting: Setting, edges: Edges) -> Linearised:
    """Average over the points x [edges, steps, paths, *batch, d], or take their mean if d is large. None gives 0."""
    size = setting.space.size
    if x is None:
        zeros = edges.length.new_zeros(*[1] * edges.length.dim(), size, size * setting.parents)
        return Linearised(zeros, zeros[..., 0], None if true.noise is None else zeros[..., :size])
    if size >= LARGE and x.shape[2] > 4:  # a few paths say little of so many coordinates, and each costs d passes
        x = x.mean(2, keepdim=True)
    inputs = steps.LineariseStep(true._replace(scale=None, correction=None, time_left=None), x)
    count = max(table.shape[1] for table in _records.tensors_in(inputs))
    with torch.set_grad_enabled(torch.is_grad_enabled() and not fit.detach):
        loop = Loop(steps.linearise_step, inputs, count, size**3, reduce="particles")
        sums = fit.engine.run(loop, x[:, 0, ..., :0]).outputs
        if not holds("finite fit", sum((total.detach().sum() for total in sums[1:]), sums[0].sum()).isfinite()):
            sums = tuple(total.detach().nan_to_num(0, 0, 0) for total in sums)  # one infinite slope spoils a gradient
        centre, value, jacobian, *covariance = (total / x.shape[2] for total in sums)
        scale = psd_root(covariance[0], strict=False) if covariance else None
        return Linearised(jacobian, value - mv(jacobian, centre), scale)  # any finite auxiliary is valid


class Affine(NamedTuple):
    """N(matrix·x + offset, covariance). No matrix is the identity, and no offset is zero."""

    matrix: Tensor | None
    offset: Tensor | None
    covariance: Tensor

    def mean(self, x: Tensor) -> Tensor:
        x = x if self.matrix is None else mv(self.matrix, x)
        return x if self.offset is None else x + self.offset


class GivenAffine(NamedTuple):
    """An `Affine` whose coefficients may vary from row to row."""

    matrix: Parameter | None
    offset: Parameter | None
    covariance: Parameter

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_of(*(x.shape[:-event] for x, event in zip(self, (2, 1, 2)) if x is not None))

    @property
    def varies(self) -> bool:
        return any(isinstance(x, Varying) for x in self)


class NonlinearNormal(NamedTuple):
    """N(mean(x), covariance), where the covariance is a constant or a function of x."""

    mean: UserFunction
    covariance: UserFunction | Tensor

    @property
    def batch_shape(self) -> tuple[int, ...]:
        spread = self.covariance
        return batch_of(self.mean.batch_shape, spread.shape[:-2] if isinstance(spread, Tensor) else spread.batch_shape)


class GaussianRule(Rule):
    """One discrete-time step. With no `true` kernel it is exact; with no `given` auxiliary, one is fitted."""

    def __init__(self, setting: Setting, true: NonlinearNormal | None, given: GivenAffine | None) -> None:
        self.setting, self.true, self.given = setting, true, given
        self.functions = [part for part in true or () if isinstance(part, UserFunction)]
        self.traits = Traits(
            batch_of(*(part.batch_shape for part in (true, given) if part)),
            noise_size=setting.space.size,
            exact=true is None,
            linearises=given is None,
            takes_noisy_pins=True,
            work=setting.space.size**3,
            families=frozenset([Family.GAUSSIAN]),
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> GaussianAuxiliary:
        setting, true = self.setting, None
        if self.true is not None:
            mean, spread = self.true
            t = edges.time.unsqueeze(1) if any(function.timed for function in self.functions) else None
            true = TrueStep(mean, covariates=_with_step_axis(edges.covariates), t=t)
            if isinstance(spread, Tensor):
                true = true._replace(scale=by_edge(covariance_root(spread), 2, setting, edges))
            else:
                true = true._replace(noise=spread)
        if self.given is not None:
            matrix, offset, covariance = self.given
            linear = LinearStep(
                None if matrix is None else on_edges(matrix, 2, setting, edges),
                on_edges(torch.zeros_like(setting.typical) if offset is None else offset, 1, setting, edges),
                by_edge(covariance_root(covariance), 2, setting, edges)
                if isinstance(covariance, Tensor)
                else covariance_root(covariance.on_edges(edges)),
            )
            return GaussianAuxiliary(linear, true)
        assert true is not None
        x = None if fit.reference is None else fit.reference.start.unsqueeze(1)
        jacobian, offset, scale = linearise(true, x, fit, setting, edges)
        scale = true.scale if scale is None else scale
        assert scale is not None
        return GaussianAuxiliary(LinearStep(jacobian, offset, scale), true._replace(scale=None))
