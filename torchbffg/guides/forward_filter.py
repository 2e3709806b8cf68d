"""An extended Kalman filter from the roots to the leaves, which gives the Gaussian guide its first reference.

Where the data leave some coordinates unseen, linearising at them can lock a chaotic model onto a wrong path. This
filter linearises each step at the mean of the state given the observations above it, and so follows the dynamics.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, first_and_last
from torchbffg.kernels.gaussians.steps import Outputs, message_of
from torchbffg.kernels.interface import EdgeAuxiliary, Family, Fit, Loop
from torchbffg.kernels.simulators.rule import SimulatorRule
from torchbffg.kernels.simulators.steps import FittingStep, GaussianProgram, UserProgram, fitting_step
from torchbffg.messages import GaussianMessage
from torchbffg.messages.space import Moments
from torchbffg.messages.tilt import NoisyPins, Pins, tilt
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths, Process
from torchbffg.support import _records
from torchbffg.support._linalg import mv, psd_root
from torchbffg.support._modes import tracer
from torchbffg.support._private import inside_functorch
from torchbffg.sweeps.guiding.forward import carried_down


def program_obstacle(plan: Plan) -> str | None:
    """Why the edges cannot be run as programs, which is how this filter and the discounted guide see them; or None."""
    if plan.space.states or plan.space.parts or plan.space.blocks:
        return "the state is not one dense vector of real numbers"
    if not plan.layout.is_forest:
        return "a vertex has several parents"
    if not all(traits.families <= {Family.GAUSSIAN, Family.PROGRAM} for traits in plan.traits):
        return "a kernel is not Gaussian, a Simulator that can be recorded, or a diffusion with the default solver"
    return None


def program_of(process: Process, number: int) -> tuple[UserProgram | GaussianProgram, int, EdgeAuxiliary | None]:
    """The step of one group, and their number. A kernel that is not a program itself also gives its own auxiliary."""
    rule, edges = process.rules[number], process.edges[number]
    if isinstance(rule, SimulatorRule):
        return rule.program(edges), rule.steps, None
    plain = cast(GaussianAuxiliary, rule.auxiliary(edges, Fit(process.plan.engines[number], guided=False)))
    return GaussianProgram(plain.linear, plain.true), plain.count, plain


class FilterStep(NamedTuple):
    program: UserProgram | GaussianProgram
    terms: Tensor  # the packed message of the child's own observations, which counts on the `last` step
    centre: Tensor
    pins: Pins | NoisyPins | None
    last: Tensor | None


def filter_step(law: Tensor, s: FilterStep) -> tuple[Tensor, Outputs]:
    """Carry a packed normal law through one step. The outputs add up to its laws before and after the child's data."""
    mean, covariance = Moments.unpack(law, s.centre.shape[-1])
    matrix, offset, scale = fitting_step(law, FittingStep(s.program, mean, None))[1]
    predicted = Moments(mv(matrix, mean) + offset, matrix @ covariance @ matrix.mT + scale @ scale.mT)
    is_eager = tracer.get() is None and law.is_cpu and not inside_functorch()
    if is_eager and s.last is not None and not s.last.any():  # nothing is seen here, so torch can skip the update
        return predicted.pack(), (0 * law, 0 * law)
    g = message_of(s.terms if s.last is None else s.terms * s.last, s.centre, s.pins, s.last, False)
    update = tilt(g.F, g.H, psd_root(predicted.covariance, strict=False), g.centred_pins)
    law = Moments(s.centre + update.mean(predicted.mean - s.centre), update.scale @ update.scale.mT).pack()
    return law, tuple(own if s.last is None else own * s.last for own in (predicted.pack(), law))


class ForwardLaws(NamedTuple):
    """The normal law of each vertex before and after its own observations are seen, and the filter's mean path."""

    predicted: Moments
    filtered: Moments
    path: Paths


def filter_forward(process: Process, evidence: GaussianMessage) -> ForwardLaws:
    """Filter with the `evidence` at each vertex in the place of its observations."""
    plan, layout, size, loops = process.plan, process.plan.layout, process.plan.space.size, []
    for number, group in enumerate(layout.groups):
        (program, count, _), own = program_of(process, number), _records.take(evidence, group.rows)
        terms, centre, pins = _records.apply(lambda rows: rows.unsqueeze(1), (own.pack(), own.centre, own.pins))
        last = first_and_last(count, centre.dim(), centre.dtype, centre.device)[1]
        loops.append(
            Loop(filter_step, FilterStep(program, terms, centre, pins, last), count, size**3, keep_carries=True)
        )
    root = process.root.auxiliary(plan.root_edges, Fit(PORTABLE))
    seen, root = _records.take(evidence, layout.roots), getattr(root, "filter", root)
    nothing = plan.like.new_zeros(len(layout.roots), 1, *plan.batch_shape, size + size * size)
    starts = [root.pull(g, PORTABLE)[1].marginal(nothing, PORTABLE) for g in (seen.flat(seen.centre), seen)]
    with torch.set_grad_enabled(process.wants_gradient(starts, [loop.inputs for loop in loops])):
        ran = carried_down(plan, loops, starts[1])
    predicted, filtered = (
        Moments.unpack(torch.cat([start, *(own.outputs[i][:, 0] for own in ran)])[layout.by_vertex], size)
        for i, start in enumerate(starts)
    )
    points = [cast(Tensor, own.carries)[..., :size] for own in ran]
    return ForwardLaws(predicted, filtered, Paths(filtered.mean, list(points)))
