"""A kernel that is given as a program: a function that simulates one step."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.accumulators import after_reset, checked_accumulators
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.functions.callables import FAILURES, InOwnPrecision, required_arguments
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.parameters import covariate_count, require_real
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.simulators.draws import Sites, drawing_from, near_the_mean
from torchbffg.kernels.simulators.families import Family, Normal
from torchbffg.kernels.simulators.rule import BlindRule, SimulatorRule
from torchbffg.support import _random
from torchbffg.support._decisions import holds
from torchbffg.support._records import common_shape
from torchbffg.support._validation import Unvalidated


class Simulator(Kernel):
    """A step that is written as a program. It is guided draw by draw, with exact weights.

    `step(t, x, h)` takes the time t and the length h of the step as scalar tensors, and states x [..., d]. It draws
    with `pyro.sample`, and returns the next states. Normal, gamma, Poisson and binomial draws are guided, and so are
    those built from them, such as the negative binomial and `EulerMultinomial`. A step that cannot be recorded, as it
    uses NumPy, branches on a value or draws from another distribution, runs unguided and warns.

    Args:
        step: the function, or an nn.Module.
        steps: equal steps on every edge. With neither this nor `dt`, each edge is one step, whatever its length.
        dt: instead of `steps`, the longest step.
        accumulators: coordinates that start from zero on each edge, such as the cases since the last report.
        covariates: pass the graph's covariates to the step, as a fourth argument.

    Example:
        >>> def births(t, x, h):
        ...     return x + pyro.sample("born", pyro.distributions.Poisson(0.3 * h * x))
        >>> population = Simulator(births, dt=0.1)
    """

    step: Callable[..., Tensor]
    grid: Grid | None
    accumulators: tuple[int, ...]
    covariates: bool

    def __init__(
        self,
        step: Callable[..., Tensor],
        *,
        steps: int | None = None,
        dt: float | None = None,
        accumulators: Sequence[int] = (),
        covariates: bool = False,
    ) -> None:
        super().__init__()
        require(
            callable(step) and required_arguments(step) in (None, 3 + covariates),
            f"Simulator takes a function step(t, x, h{', covariates' * covariates}) that returns the next state.",
        )
        grid = None if steps is None and dt is None else Grid(steps, dt, "uniform")
        self.hold(step=step, grid=grid, accumulators=checked_accumulators(accumulators), covariates=covariates)

    def _segments(self, several_parents: bool) -> list[Kernel]:
        return after_reset(self, self.accumulators)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "Simulator")
        step, covariates = self.step, covariate_count(setting, self.covariates)
        trial = _Trial(InOwnPrecision(step, setting.snapshot), setting, covariates, self.grid)

        def function(directly: bool) -> UserFunction:
            def call(clock: Tensor, x: Tensor, *rest: Tensor) -> Tensor:
                with Unvalidated(), Sites(x, trial.axes, directly):
                    return step(clock[0], x, clock[1], *rest)

            with _random.preserved([setting.typical.device]):
                found = UserFunction(call, "step", setting, covariates=covariates, timed=True, step=trial.h)
            return found.expect(setting.space.size)

        if not (reason := trial.obstacle):
            recording = (recorded := function(directly=False)).recording
            if recording.whole and not recording.random:
                if holds("repeatable", recording.result.isclose(trial.result, rtol=1e-4, equal_nan=True)):
                    smooth = all(isinstance(family, Normal) for family in trial.families)
                    return SimulatorRule(recorded, self.grid, len(trial.families), smooth, setting)
                reason = "it draws random numbers without pyro.sample"
            reason = reason or str(recording.obstacle)
        return BlindRule(function(directly=True), self.grid, reason, setting)


class _Trial:
    """Calls a step at typical states, to learn what it draws.

    Attributes:
        h: a typical length of a step.
        axes: as `Sites` takes them.
        families: that of each number that is drawn.
        result: the next state, where each draw is `near_the_mean`.
        obstacle: why the step cannot be guided, if these calls show that.
    """

    def __init__(self, step: Callable[..., object], setting: Setting, covariates: int, grid: Grid | None) -> None:
        self._step, self._setting, self._covariates, declared = step, setting, covariates, setting.batch_shape
        self.h = (setting.longest_edge or 1.0) / (grid.count(setting.longest_edge) if grid else 1)
        self.axes, self.families, self.obstacle = dict[str, int](), list[Family](), ""
        with torch.no_grad(), _random.preserved([setting.typical.device]):
            self.result, sites = self._call((1, *declared))
            lead = self.result.shape[:-1]
            batch = common_shape(declared, lead[1:] if lead[:1] == (1,) else lead)
            # The states' axis must differ in size from every other, so that a site shows whether it has that axis.
            rows = next(n for n in itertools.count(2) if n not in {*sites.sizes, *self.result.shape, *batch})
            self.axes = self._call((rows, *batch))[1].axes_found

    def _call(self, lead: tuple[int, ...]) -> tuple[Tensor, Sites]:
        x, self.families = self._setting.typical.expand(*lead, -1).clone(), []
        rest = [x.new_zeros(*lead, self._covariates)] * bool(self._covariates)

        def counted(family: Family, *parameters: Tensor) -> Tensor:
            self.families.append(family)
            return near_the_mean(family, *parameters)

        sites = Sites(x, self.axes, directly=False)
        try:
            with Unvalidated(), drawing_from(counted), sites:
                result = self._step(x.new_full((), self._setting.times[0]), x, x.new_full((), self.h), *rest)
        except FAILURES as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"The step of Simulator failed on states of shape {list(x.shape)}: {error}. It must take states "
                "[..., d] (index them as x[..., 0]), and t and h as scalar tensors. If its parameters have batch "
                "dimensions, tell Model(batch_shape=...)."
            ) from error
        if not isinstance(result, Tensor):
            raise InputError(f"The step of Simulator must return a tensor, not a {type(result).__name__}.")
        self.obstacle = self.obstacle or (sites.unknown and f"it draws from {sites.unknown}, which has no guide")
        return result.to(x), sites
