"""The tilted scheme: a diffusion edge as a run of guided Euler steps.

The auxiliary is the same Euler step of a linear SDE. As the step shrinks this becomes the paper's backward ODE, guided
SDE and weight integral. At any step the weights are unbiased for the Euler model, whatever the auxiliary.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.kernels.diffusions.linear_sde import Coefficients
from torchbffg.kernels.discretisation import OFF_GRID, Discretised, EulerSteps, StepError, relative_change
from torchbffg.kernels.functions.in_blocks import InBlocks
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, Linearised, linearise
from torchbffg.kernels.gaussians.steps import LinearStep, TrueStep, euler_step
from torchbffg.kernels.grid import ChosenSteps, Grid
from torchbffg.kernels.interface import EdgeAuxiliary, Engine, Family, Fit, Reference, Rule, Traits
from torchbffg.kernels.parameters import batch_of, by_edge
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.support._linalg import eye, mm, mv
from torchbffg.support._modes import is_taping
from torchbffg.support._records import apply


class Sde(NamedTuple):
    """A diffusion with its functions recorded and its tensors checked."""

    drift: UserFunction | InBlocks
    diffusion: UserFunction | InBlocks | Tensor
    given: Coefficients | None  # the auxiliary, unless it is to be fitted
    shared: bool  # the auxiliary has this very diffusion
    correction: UserFunction | None
    grid: Grid
    checkpoint: bool
    frozen: bool = False  # it has no drift, and its auxiliary is to have one diffusion on each edge


class EulerRule(Rule):
    def __init__(self, sde: Sde, setting: Setting) -> None:
        sde = sde._replace(grid=sde.grid.on(setting))
        self.sde, self.setting, self.count = sde, setting, sde.grid.count(setting.longest_edge)
        found = [f for f in (sde.drift, sde.diffusion, sde.correction) if isinstance(f, UserFunction | InBlocks)]
        self.functions = cast(list[UserFunction], found)
        shapes = [part.batch_shape for part in (*self.functions, sde.given) if part]
        shapes += [sde.diffusion.shape[:-2]] if isinstance(sde.diffusion, Tensor) else []
        self.rank = sde.diffusion.shape[-1]
        work = max(setting.space.size, self.rank) ** 3
        self.traits = Traits(
            batch_of(*shapes),
            self.count * self.rank,
            self.count,
            continuous=True,
            linearises=sde.given is None,
            takes_noisy_pins=True,
            work=work,
            families=frozenset([Family.GAUSSIAN]),
            checkpoint=sde.checkpoint,
        )

    def true_step(self, edges: Edges, corrected: bool = False) -> TrueStep:
        sde, (h, root_h, marks) = self.sde, self.sde.grid.times(edges, self.count)
        timed = any(function.timed for function in self.functions) or (sde.given and sde.given.timed)
        constant = isinstance(sde.diffusion, Tensor)
        correction = sde.correction if corrected else None
        return TrueStep(
            sde.drift,
            None if isinstance(sde.diffusion, Tensor) else sde.diffusion,
            root_h * self.diffusion_table(edges) if constant else None,
            None if edges.covariates is None else edges.covariates.unsqueeze(1),
            sde.grid.starts(edges, self.count) if timed else None,
            h,
            correction,
            None if correction is None else edges.length.unsqueeze(1) * (1 - marks[:, :-1]),
        )

    def diffusion_table(self, edges: Edges) -> Tensor:
        assert isinstance(self.sde.diffusion, Tensor)
        return by_edge(self.sde.diffusion, 2, self.setting, edges)

    def fitted(self, true: TrueStep, fit: Fit, edges: Edges) -> Linearised:
        """Linearise the drift. With checkpoints the fit gets no gradient, which would keep every step in memory.

        A reference with fewer points than there are steps gives each run of steps one fit, from its middle.
        """
        along = None if fit.reference is None else fit.reference.along
        fit = fit._replace(detach=fit.detach or self.sde.checkpoint)
        if self.sde.frozen:
            return self._frozen(true, along, fit.detach, edges)
        if along is not None and along.shape[1] == 1 and true.noise is None:  # only the noise reads the step's length
            true = true._replace(h=None)
        is_constant = (fit.detach or not torch.is_grad_enabled()) and not is_taping()
        if is_constant and along is not None and along.shape[1] == self.count > 1:
            taken = ChosenSteps.taken(true.h, len(along), self.count, along.device)
            if 0 < 2 * len(taken.numbers) < len(along) * self.count:  # most of the steps are padding
                return apply(taken.spread, linearise(taken.of(true), taken.of(along), fit, self.setting, edges))
        if along is None or along.shape[1] in (1, self.count):
            return linearise(true, along, fit, self.setting, edges)
        stride = self.count // along.shape[1]
        middles = apply(lambda table: table if table.shape[1] == 1 else table[:, stride // 2 :: stride], true)
        return apply(
            lambda table: table.repeat_interleave(stride, 1), linearise(middles, along, fit, self.setting, edges)
        )

    def _frozen(self, true: TrueStep, along: Tensor | None, detach: bool, edges: Edges) -> Linearised:
        """The diffusion at the mean of the reference paths on each edge, halfway through it in time."""
        typical = self.setting.typical
        zeros = typical.new_zeros(*[1] * edges.length.dim(), typical.shape[-1])
        if true.noise is None:
            return Linearised(None, zeros, None)
        x = zeros + typical if along is None else along.mean((1, 2), keepdim=True)
        middle = None if true.t is None else (edges.time + edges.length / 2).unsqueeze(1)
        with torch.set_grad_enabled(torch.is_grad_enabled() and not detach):
            σ = true.noise(middle, x, true.covariates).nan_to_num(0, 0, 0)
        return Linearised(None, zeros, self.sde.grid.times(edges, self.count).root_h * σ)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        sde, true = self.sde, self.true_step(edges, corrected=fit.guided)
        h, root_h, _ = sde.grid.times(edges, self.count)
        matrix: Tensor | None
        if sde.given is None:
            matrix, offset, scale = self.fitted(true, fit, edges)
        else:
            matrix, offset, diffusion = sde.given.at(true.t, edges)
            scale = None if sde.shared else root_h * diffusion
        if scale is None:
            assert true.scale is not None
            scale, true = true.scale, true._replace(scale=None)
        linear = euler_step(matrix, offset, scale, h)
        return EulerAuxiliary(linear, true, self.count, sde.checkpoint, errors=EulerErrors(self, edges))

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points, self.sde.grid.times(edges, self.count).marks[:, :-1].flatten(1)


class EulerErrors:
    """The measures of `Discretised`, for any scheme that solves this rule's SDE on these edges."""

    def __init__(self, rule: EulerRule, edges: Edges) -> None:
        self.rule, self.edges = rule, edges

    def euler_steps(self, fitted: Tensor | None, along: Reference | None, engine: Engine) -> EulerSteps | None:
        rule, grid = self.rule, self.rule.sde.grid
        drift, h = rule.sde.drift, grid.times(self.edges, rule.count).h
        if rule.sde.frozen:
            return None
        if isinstance(drift, InBlocks) and along is not None and not drift.elementwise:  # it may rotate the blocks
            true, x = rule.true_step(self.edges), along.along[:, :, :1]
            whole = drift.whole(true.t, x.expand(-1, rule.count, *x.shape[2:]), true.covariates)
            fitted = drift.function.with_jacobian(*whole)[1].unsqueeze(-3)
        elif along is not None:
            fitted = rule.fitted(rule.true_step(self.edges), Fit(engine, along), self.edges).jacobian
        return None if fitted is None else EulerSteps(h, fitted, rule.count, grid.chosen)

    def _linear_steps(self, true: TrueStep, along: Reference, engine: Engine) -> LinearStep:
        assert true.h is not None
        matrix, offset, scale = self.rule.fitted(true, Fit(engine, along), self.edges)
        return euler_step(matrix, offset, cast(Tensor, true.scale if scale is None else scale), true.h)

    def step_error(self, euler: LinearStep | None, along: Reference | None, engine: Engine) -> StepError | None:
        """`euler` has the steps that were linearised along these paths, if there are any already.

        A step of second order reads the time at its middle, and lets the drift act for half of it on all that it adds.
        """
        rule, true = self.rule, self.rule.true_step(self.edges)
        if rule.sde.grid.chosen or along is None or true.h is None:
            return None
        if euler is None or rule.sde.frozen:
            euler = self._linear_steps(true, along, engine)
        middle = euler if true.t is None else self._linear_steps(true._replace(t=true.t + true.h / 2), along, engine)
        if middle.matrix is not None:
            identity = eye(middle.matrix.shape[-1], middle.matrix)
            half = (identity + middle.matrix) / 2
            middle = LinearStep(
                identity + mm(half, middle.matrix - identity), mv(half, middle.offset), mm(half, middle.scale)
            )
        pair = GaussianAuxiliary(euler, count=rule.count), GaussianAuxiliary(middle, count=rule.count)
        return StepError(self.noise_error(along), pair)

    def noise_error(self, along: Reference) -> Tensor:
        """The error [edges] of holding a diffusion that depends on the state fixed over each step.

        Let z be the mean square of its relative change in a step, which is hσ² for dX = σX dW. Each of n steps then
        moves the mean by z², while the edge has the standard deviation √(nz), and the variance is wrong by z/2.
        """
        true, x = self.rule.true_step(self.edges), along.along[:, :, :1]
        if true.noise is None or true.h is None or x.shape[1] < 2:
            return x.new_zeros(len(x))
        t = None if true.t is None else true.t[:, :-1]
        before, after = (true.noise(t, own, true.covariates).nan_to_num(0, 0, 0) for own in (x[:, :-1], x[:, 1:]))
        z = ((after - before).square().sum((1, -2, -1)) / before.square().sum((1, -2, -1))).nan_to_num(0, 0)
        return (z * (self.rule.count * z).sqrt() + z / 2).flatten(1).amax(1)

    def timing_error(self) -> Tensor | None:
        """The functions are read at a typical state, at the start of each step and part of the way through it."""
        rule, (drift, diffusion, *_) = self.rule, self.rule.sde
        if not (drift.timed or not isinstance(diffusion, Tensor) and diffusion.timed):
            return None
        _, _, _, covariates, start, h, *_ = rule.true_step(self.edges)
        assert start is not None and h is not None
        x, totals = rule.setting.typical.expand(*start.shape[:3], *rule.setting.swept(rule.traits.batch_shape), -1), []
        for t in (start, start + OFF_GRID * h):
            b = drift(t, x, covariates)
            σ = rule.diffusion_table(self.edges) if isinstance(diffusion, Tensor) else diffusion(t, x, covariates)
            totals.append(((h * b).sum(1), (h * σ.square().sum(-1)).expand_as(b).sum(1)))
        (mean, variance), (later_mean, later_variance) = totals
        spread = variance.maximum(later_variance)
        error = relative_change(mean, later_mean, spread.sqrt()) + relative_change(variance, later_variance, spread)
        # Euler's error is that of reading half a step early. A model with the default steps is held to half as much.
        return error * (0.5 / OFF_GRID) * (1 if rule.sde.grid.chosen else 2)


class EulerAuxiliary(GaussianAuxiliary, Discretised):
    errors: EulerErrors | None = None

    @property
    def guided_by_hand(self) -> bool:
        if self.errors is None:
            return False
        drift = self.errors.rule.sde.drift
        return not self.errors.rule.traits.linearises or (isinstance(drift, InBlocks) and not drift.elementwise)

    @property
    def has_default_steps(self) -> bool:
        return self.errors is not None and not self.errors.rule.sde.grid.chosen

    def step_error(self, along: Reference | None, engine: Engine, is_fitted: bool) -> StepError | None:
        return self.errors.step_error(self.linear if is_fitted else None, along, engine) if self.errors else None

    def timing_error(self) -> Tensor | None:
        return self.errors.timing_error() if self.errors else None

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps | None:
        assert self.errors and self.true and self.true.h is not None
        matrix, fitted = self.linear.matrix, None
        if along is None and self.errors.rule.traits.linearises and matrix is not None:
            fitted = (matrix - eye(matrix.shape[-1], matrix)) / self.true.h.unsqueeze(-1)
        return self.errors.euler_steps(fitted, along, engine)
