"""From a bound process to its filtered messages, with every check that can be made of them."""

import contextlib
from collections.abc import Callable
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.guides.clouds import fixed_noise
from torchbffg.guides.linearised import Linearisation, refine
from torchbffg.guides.precision import is_precise, rounding_error, sharp_form, tolerance_of, warn_of_rounding
from torchbffg.guides.refinement import until_stable
from torchbffg.guides.step_size import CoarseStep, StepReport, coarse_step, report_coarse_step
from torchbffg.guides.training import Training
from torchbffg.kernels.discretisation import Discretised
from torchbffg.planning import placement
from torchbffg.planning.binding import with_dense_messages
from torchbffg.planning.process import Process, kind_of_process
from torchbffg.support._conventions import HARMLESS, WORST_ERROR
from torchbffg.support._decisions import speculate
from torchbffg.support._modes import is_taping, isolated
from torchbffg.sweeps.auxiliary import Form
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.failures import check_filter
from torchbffg.sweeps.guiding.forward import guide_forward

Result = TypeVar("Result")


def checked_filter(
    process: Process, how: Linearisation | Training, report: StepReport | None = CoarseStep.warn
) -> Filtered:
    """Choose the auxiliaries and filter; again with sharp observations kept out of H, if rounding would tell.

    A sampler visits parameters that it will not keep. It gives no `report` for coarse steps, and checks those
    that it does keep.
    """

    def filter_in(form: Form) -> Filtered:
        return how.filter(process, form) if isinstance(how, Training) else refine(process, how, form)

    filtered = filter_in(Form())
    was_coarse = report_coarse_step(filtered.auxiliary, report) if report else bool
    precise = is_precise(filtered, tolerance_of(process.plan))
    if not precise and process.plan.space.blocks:
        dense = with_dense_messages(process, "some observations are too sharp for the precision")
        return checked_filter(dense, how, None)
    if not precise and process.plan.takes_noisy_pins:
        filtered = filter_in(sharp_form(filtered.auxiliary))
    check_filter(filtered)
    if not precise and is_taping():  # a tape then gives way to the function itself, if that would warn
        is_precise(filtered, HARMLESS)
    elif not (precise or was_coarse()):  # an unstable step inflates H, and is then the cause to name
        error, is_bound = rounding_error(filtered), isinstance(how, Training) and not process.plan.exact
        if error > WORST_ERROR or not is_bound:  # the few paths of a training step make its bound less certain
            warn_of_rounding(error, process.plan)
    return filtered


def densely(filtered: Filtered) -> Filtered:
    """An exact process with dense messages. Its covariances are wanted whole, and the root may join the blocks."""
    if not (filtered.plan.space.blocks and filtered.plan.exact):
        return filtered
    return checked_filter(with_dense_messages(filtered.process, "covariances are wanted"), Linearisation())


class Deferred:
    """A process that is filtered only when that is needed.

    It is not needed for a bound if the process `trains`, for its known `totals`, or for a likelihood that the CPU
    estimates in a GPU's place.
    """

    def __init__(
        self,
        process: Process,
        filter: Callable[[Process], Filtered],
        totals: Tensor | None = None,
        trains: bool = False,
    ) -> None:
        self.process, self.plan, self._filter, self.totals, self.trains = process, process.plan, filter, totals, trains
        self._with_gradients = torch.is_grad_enabled() and totals is None

    @cached_property
    @isolated
    def careful(self) -> Filtered:
        self.process.parts.snapshot.require_unchanged()
        with torch.set_grad_enabled(self._with_gradients):
            filtered = self._filter(self.process)
        self.plan = filtered.plan  # its default steps may be finer
        return filtered

    @isolated
    def on_cpu(self, particles: int) -> Filtered | None:
        """The process filtered on the CPU, if that would be the faster with so many particles."""
        with torch.set_grad_enabled(self._with_gradients and torch.is_grad_enabled()):
            moved = None if placement.likelihood_stays(self.process, particles) else placement.on_cpu(self.process)
            return None if moved is None else self._filter(moved)


class Outcome(NamedTuple, Generic[Result]):
    result: Result
    bound: Tensor  # [graphs, 1, *batch]


def under_training_guide(process: Process, how: Training, work: Callable[[Filtered], Outcome[Result]]) -> Result:
    """Run `work` under the guide of a training step. On a GPU the host waits for the device only at the end.

    Default steps are refined only where they are grossly too long, as the finer test would cost a second filter.
    """

    def attempt(process: Process, report: StepReport) -> Result:
        def run() -> tuple[Filtered, Outcome[Result]]:
            filtered = checked_filter(process, how, report)
            return filtered, work(filtered)

        is_parallel = process.plan.strategy.prefers_parallel_algorithms
        filtered, outcome = speculate(run, kind_of_process(process).outcomes) if is_parallel else run()
        how.judge(filtered, outcome.bound)
        return outcome.result

    return until_stable(process, attempt)


@isolated
@torch.no_grad()
def coarse_step_along_paths(filtered: Filtered) -> CoarseStep | None:
    """An auxiliary that was given says nothing of the drift, so the drift is linearised along a few guided paths."""
    parts = [part.auxiliary for edges in filtered.auxiliary.edges for part in edges.parts()]
    if any(isinstance(part, Discretised) and part.guided_by_hand for part in parts):
        with contextlib.suppress(NumericalError):
            return coarse_step(filtered.auxiliary, guide_forward(filtered, fixed_noise(filtered.plan, 4)).paths)
    return None
