"""Which engine runs each rule, and why."""

from collections.abc import Sequence
from typing import TypeVar

import torch
from torch import Tensor

from torchbffg.compiler import launcher, native
from torchbffg.compiler.cuda import source_of
from torchbffg.compiler.scalar import Unsupported
from torchbffg.engines.fused.jobs import COUPLED
from torchbffg.engines.fused.particles import particle_kernel
from torchbffg.engines.fused.program import Generated, Program
from torchbffg.engines.fused.sweep import sweep
from torchbffg.engines.fused.threads import sweep_kernel
from torchbffg.engines.fused.verify import function_obstacle
from torchbffg.engines.large import suits_arrays, sweep_large
from torchbffg.engines.portable import PORTABLE
from torchbffg.engines.portable.sde import is_diffusion
from torchbffg.engines.route import Itinerary
from torchbffg.errors import InputError
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.steps import GuidedStep, tilt_step
from torchbffg.kernels.interface import Inputs, Loop, LoopCall, LoopResult
from torchbffg.messages.space import LARGE, MOST_UNROLLED_STATES, MOST_WORK
from torchbffg.messages.tilt import Quadratic, Tilt
from torchbffg.support import _private, _records

ENGINES = ("auto", "fused", "portable")
_QUICK_WORK = 64  # a larger step takes seconds to unroll, which is not worth it beside an array loop
_FEWEST_TILTS = 256  # with fewer steps, compiling does not pay off
Result = TypeVar("Result")


class ChosenEngine:
    """Runs the loops of one rule natively where it can, and portably where it cannot.

    Attributes:
        obstacle: why nothing of the rule is fused, or None.
        fallback: why some of its loops are not. A rule whose functions cannot be compiled still filters natively.
        detaches: whether a function hides some of its derivative from autograd.
        takes_arrays, used_arrays: whether loops that are too large to fuse may run as array loops, and have.
        programs: the steps that were compiled, each with its name.
        particle_loops: what the last native particle loop was made from.
        moved: the names of the steps that the CPU ran for a GPU.
    """

    def __init__(
        self, requested: str, work: int | None, functions: Sequence[UserFunction], like: Tensor, blocks: bool = False
    ) -> None:
        self.required, self.programs = requested == "fused", dict[Program, str]()
        self.obstacle = 'engine="portable" was asked for' if requested == "portable" else _obstacle(work, like)
        self.fallback: str | None = None
        self.detaches = any(function.recording.detaches for function in functions)
        self.used_arrays, self.moved, self.device = False, set[str](), like.device
        self.particle_loops: tuple[int, Sequence[Generated]] | None = None
        self.takes_arrays = (
            requested != "portable"
            and like.is_cpu
            and work is not None
            and (bool(blocks and functions) or work > MOST_WORK)
            and _obstacle(1, like) is None
        )
        coupled = COUPLED if blocks and functions else None
        self.note_fallback(self.obstacle or coupled or next(filter(None, map(function_obstacle, functions)), None))

    def note_fallback(self, reason: str | None) -> None:
        if reason and self.required:
            raise InputError(f'engine="fused" cannot run this model: {reason}. Leave the engine at "auto".')
        self.fallback = self.fallback or reason

    def run(self, loop: Loop[Inputs], start: Tensor) -> LoopResult:
        """Run a loop on edges that share no vertex, such as those of one level."""
        in_torch = self.obstacle is not None and not (self.takes_arrays and suits_arrays(loop))
        if in_torch or getattr(loop.inputs, "tilts", None):
            return PORTABLE.run(loop, start)
        if result := self._apart(loop, start, optional=loop.reduce == "particles"):
            return result
        if is_diffusion(loop):
            return PORTABLE.run(loop._replace(inputs=loop.inputs._replace(tilts=self.tilts(loop))), start)
        return PORTABLE.run(loop, start)

    def _apart(self, loop: Loop[Inputs], start: Tensor, optional: bool) -> LoopResult | None:
        edges = max(map(len, _records.tensors_in((start, loop.inputs))))
        given = start.expand(edges, *start.shape[1:])
        rows = torch.cat([given, torch.zeros_like(given)][:: 1 if loop.upward else -1])
        call = LoopCall(loop._replace(at_parent=()), rows, lambda ran: ran)
        if not (results := run_together([self], Itinerary.apart(edges), [call], optional)):
            return None
        return results[0]._replace(carry=results[0].carry[edges:] if loop.upward else results[0].carry[:edges])

    def tilts(self, loop: Loop[GuidedStep]) -> Tilt | None:
        """Compute the guide's small matrices natively, for a drift that cannot be compiled. Torch is slow at them."""
        s, result = loop.inputs, None
        if not self.fallback:
            return None
        if not self.obstacle and len(s.terms) * loop.steps >= _FEWEST_TILTS:
            tables = loop._replace(step=tilt_step, inputs=s._replace(true=None, z=None))
            result = self._apart(
                tables._replace(reduce="nothing", keep_carries=False), s.centre[:, 0, ..., :0].detach(), True
            )
        if result is None:
            return s.auxiliary
        gain, shift, scale, *smoothed = result.outputs
        return Tilt(gain, shift, scale, Quadratic(*smoothed))


def run_together(
    engines: Sequence[ChosenEngine], itinerary: Itinerary, calls: Sequence[LoopCall[Result]], optional: bool = False
) -> list[Result] | None:
    """Run each call along its route, all in one native sweep. None means that they must go level by level.

    The calls share their carries, which have a row for each vertex. An edge adds its result to the row at its far end.
    Unless the sweep is `optional`, an engine remembers why it could not run it, or raises if it was asked for.
    """
    if not calls:
        return None
    loops, start, first = [call.loop for call in calls], calls[0].start, engines[0]
    optional = optional or any(loop.scratch for loop in loops)  # level by level, such a loop is still native
    start = start.expand(itinerary.size, *start.shape[1:]) if start.shape[0] == 1 else start
    # A Simulator's own step compiles for a state that is too large for its backward step to be unrolled.
    large = any(loop.work > MOST_WORK and not engine.obstacle for engine, loop in zip(engines, loops))
    try:
        if start.is_cpu and (large or any(map(_prefers_arrays, engines, loops))) and all(map(suits_arrays, loops)):
            arrays, first.used_arrays = sweep_large(loops, start, itinerary), True
            return [call.finish(result) for call, result in zip(calls, arrays)]
        if large or any(engine.obstacle for engine in engines):
            return None
        swept = sweep(loops, start, itinerary, chooses=not first.required)
    except Unsupported as reason:
        first.note_fallback(None if optional or large else str(reason))
        return None
    for engine, loop, program in zip(engines, loops, swept.programs):
        engine.programs[program] = loop.step.__name__
        (engine.moved.add if swept.moved else engine.moved.discard)(loop.step.__name__)
    return [call.finish(result) for call, result in zip(calls, swept.results)]


def _prefers_arrays(engine: ChosenEngine, loop: Loop[Inputs]) -> bool:
    coupled = loop.blocks and isinstance(loop.inputs, GuidedStep) and loop.inputs.true is not None
    return engine.takes_arrays and bool(engine.obstacle or coupled or loop.work > _QUICK_WORK)


def _obstacle(work: int | None, like: Tensor) -> str | None:
    if work is None:
        return "a kernel has several parents, or does not move in equal steps"
    if work > MOST_WORK:
        return f"the state has more than {LARGE - 1} dimensions, or more than {MOST_UNROLLED_STATES} finite states"
    if not _private.CAN_TRACE:
        return "torch cannot be traced here"
    return native.compiler_obstacle() if like.is_cpu else launcher.kernel_obstacle(like.device)


class EngineReport(str):
    """The string "fused" or "portable", with the `reason` for it. `code()` gives what the fused engine has made."""

    reason: str
    _engines: Sequence[ChosenEngine] = ()

    def __repr__(self) -> str:
        return f"{self!s} ({self.reason})"

    def __reduce__(self) -> tuple[type, tuple[str], dict[str, str]]:
        return EngineReport, (str(self),), {"reason": self.reason}

    def code(self, llvm: bool = False, cuda: bool = False) -> str:
        """The scalar operations of each step that has run natively so far.

        Args:
            llvm: give the loops around them, as LLVM IR.
            cuda: give the kernels that a GPU would run for them, for their gradients and for the particle filter. They
                are one unit of CUDA C, which nvcc compiles. This needs no GPU.
        """
        programs = [(name, own) for engine in self._engines for own, name in engine.programs.items()]
        if not cuda:
            texts = (own.latest["forward"].compiled.source if llvm else own.listing() for _, own in programs)
            return "\n\n".join(f"; {name}\n{text}" for (name, _), text in zip(programs, texts))
        loops = [(f"{name}_{way}", loop) for name, own in programs for way, loop in own.latest.items()]
        kernels = [(name, sweep_kernel((loop.on_a_thread,))) for name, loop in loops]
        kernels += [("particles", particle_kernel(*own.particle_loops)) for own in self._engines if own.particle_loops]
        return source_of([(f"{name}{number}", routine) for number, (name, routine) in enumerate(kernels)])

    @staticmethod
    def of(engines: Sequence[ChosenEngine], note: str = "", otherwise: str | None = None) -> "EngineReport":
        reason = next((engine.fallback for engine in engines if engine.fallback), otherwise)
        report = EngineReport("portable" if reason else "fused")
        partly = "; the rest is fused" if any(engine.obstacle is None for engine in engines) else ""
        partly += "; few paths run as compiled array loops" * any(engine.used_arrays for engine in engines)
        place = next((str(engine.device) for engine in engines if engine.device.type != "cpu"), "the CPU")
        report.reason = (
            reason + partly if reason else f"the state is small, on {place}, and every step could be compiled"
        ) + (note and f"; {note}")
        report._engines = engines
        return report
