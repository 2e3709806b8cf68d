"""Run a function of a few tensors once, and repeat its operations without Python.

This is what a CUDA graph does on a GPU. Every tensor of the recorded call keeps its memory, so a view costs nothing,
and what does not depend on the inputs is never computed again. Each branch that the function took is a guard. If one
fails, the function is recorded anew.
"""

import contextlib
import contextvars
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.scalar import Unsupported
from torchbffg.compiler.strided import Call, Loops
from torchbffg.compiler.trace import FACTORIES
from torchbffg.errors import ReliabilityWarning
from torchbffg.support import _modes, _private, _records
from torchbffg.support._memory import VARIANTS

Result = TypeVar("Result")
Function = Callable[..., Sequence[Tensor]]
Step = Callable[[], object]  # a step returns True if a guard has failed
# The most memory that the tapes of one function may hold. With so much arithmetic, Python's overhead no longer matters.
_MOST_BYTES = 2**30
_MOST_CALLS = 200_000
_FEW_ENTRIES = 2**15  # up to this many entries, torch copies a tensor on one thread
_FIRST_CHECKS, _CHECK_EVERY = (2, 16, 128), 512  # the calls on which the function itself is run, as a check
_HOST_READS = frozenset({"numpy", "tolist", "__array__", "__dlpack__", "tensor", "as_tensor", "new_tensor"})


class _Entry(NamedTuple):
    """An operation, a native loop or a guard, with the storages that it reads and writes."""

    action: Call | Step | None  # None for a number that went to Python
    reads: set[int]
    writes: set[int]
    guards: bool = False


def _storages(record: object) -> set[int]:
    return {x.untyped_storage().data_ptr() for x in _records.tensors_in(record) if x.numel()}


def _as_it_is(record: _records.Nested) -> _records.Nested:
    """Make aliases of these tensors, which keep their shapes if the originals are later reshaped in place."""
    return _records.apply(Tensor.detach, record)


class _Recorder(_private.DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.entries: list[_Entry] = []
        self.made: set[int] = set()
        self.held: list[object] = []  # kept alive, so that no address is used twice
        self.bytes, self.obstacle = 0, ""

    def guard_contents(self, tensors: Sequence[Tensor]) -> None:
        for x in tensors:
            self.held.append(x)
            same = None if x.is_floating_point() else x.clone()
            action = None if same is None else lambda x=x, same=same: not torch.equal(x, same)
            self.entries.append(_Entry(action, _storages(x), set(), guards=True))

    def see_host_read(self, name: str, args: Any, *_: object) -> None:
        """Calls such as `tolist` take numbers out of a tensor without passing the dispatcher."""
        if name in _HOST_READS:
            lists = [item for item in args if isinstance(item, list | tuple)]
            self.guard_contents(_records.tensors_in(lists if name.endswith("tensor") else args[0]))

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func.is_view or self.obstacle:
            return result
        name, tags = func.overloadpacket.__name__, func.tags
        if any(type(x) not in (Tensor, torch.nn.Parameter) or not x.is_cpu for x in _records.tensors_in(result)):
            self.obstacle = "a tensor is not a plain one on the CPU"
        elif torch.Tag.nondeterministic_seeded in tags or name in ("resize_", "set_") or "out" in kwargs:
            self.obstacle = f"{name} cannot be repeated, as it draws random numbers or resizes a tensor"
        elif self.bytes > _MOST_BYTES or len(self.entries) > _MOST_CALLS:
            self.obstacle = "it is too large"
        elif torch.Tag.inplace_view not in tags:
            self._note(Call(func, *_as_it_is((args, kwargs, result))), name)
        return result

    def _note(self, call: Call, name: str) -> None:
        self.held.append(call)
        reads, writes = _storages((call.args, call.kwargs)), _storages(call.result)
        if isinstance(call.result, bool | int | float):
            action = None if isinstance(call.result, float) else lambda: call.fresh() != call.result
            self.entries.append(_Entry(action, reads, set(), guards=True))
            return
        if torch.Tag.dynamic_output_shape in call.func.tags:
            masks = [x for x in _records.tensors_in(call.args[1:]) if x.dtype == torch.bool]
            self.guard_contents(masks if name == "index" else _records.tensors_in(call.args))
        if not call.in_place:
            if writes <= reads:  # the operation only makes a view of its argument
                return
            self.made |= writes
            self.bytes += sum(x.nbytes for x in _records.tensors_in(call.result))
        if "empty" not in name:
            self.entries.append(_Entry(call, set() if name in FACTORIES else reads, writes))


def run_natively(step: Step, read: object, written: object) -> None:
    """Run native code on the tensors in these records. A tape that is being recorded cannot see that for itself."""
    step()
    if recorder := _modes.tape.get():
        recorder.held.append((read, written))
        recorder.entries.append(_Entry(step, _storages((read, written)), _storages(written)))


def _needed(recorder: _Recorder, inputs: set[int], results: set[int]) -> tuple[list[_Entry], set[int]]:
    """The entries that must be repeated, and the storages whose contents change."""
    varying, read = set(inputs), set[int]()
    for entry in recorder.entries:
        if entry.writes - recorder.made:
            raise Unsupported("it changes a tensor that it did not make")
        varying |= entry.writes & read  # its earlier contents are gone
        read |= entry.reads - entry.writes
    size = 0
    while size < len(varying):
        size = len(varying)
        for entry in recorder.entries:
            if not entry.reads.isdisjoint(varying):
                varying |= entry.writes
    kept, wanted = [], results & varying
    for entry in reversed(recorder.entries):
        if not (entry.reads.isdisjoint(varying) if entry.guards else entry.writes.isdisjoint(wanted)):
            if entry.action is None:
                raise Unsupported("it takes a number that depends on its inputs out of torch")
            kept.append(entry)
            wanted |= (entry.reads | entry.writes) & varying
    return kept[::-1], varying


def _copy(own: Tensor, given: Tensor) -> None:
    """Copy on one thread. After a parallel copy, torch's threads spin on the cores that native sweeps need."""
    if own.numel() > _FEW_ENTRIES and own.dtype in (torch.float64, torch.float32):
        np.copyto(own.numpy(), given.numpy(force=True))
    else:
        own.copy_(given)


class Tape:
    """One recorded call, as `steps` that repeat it. `left_to_torch` names the operations that were not compiled."""

    def __init__(self, function: Function, inputs: Sequence[Tensor], kind: type[Loops] = Loops) -> None:
        self.inputs, recorder = [x.detach().clone() for x in inputs], _Recorder()
        token = _modes.tape.set(recorder)
        try:
            with _modes.Watching(recorder.see_host_read), recorder:
                self.results = [x.detach() for x in function(*self.inputs)]
        finally:
            _modes.tape.reset(token)
        if recorder.obstacle:
            raise Unsupported(recorder.obstacle)
        entries, varying = _needed(recorder, _storages(self.inputs), _storages(self.results))
        self._held, self.bytes, loops = recorder.held, recorder.bytes, kind(varying)
        steps: list[Step] = []
        self.loops, self.left_to_torch = loops, list[str]()
        for action, reads, _, _ in entries:
            assert action is not None
            if not (isinstance(action, Call) and loops.add(action, constant=reads.isdisjoint(varying))):
                steps += [*loops.close(), action.repeat if isinstance(action, Call) else action]
                self.left_to_torch.append(str(action.func) if isinstance(action, Call) else "a branch")
        self.steps = steps + loops.close()
        loops.compile()

    def repeat(self, inputs: Sequence[Tensor]) -> bool:
        """Run the tape on these inputs, and return whether the function would have taken the same branches."""
        for own, given in zip(self.inputs, inputs):
            _copy(own, given)
        try:
            return not any(step() for step in self.steps)
        except (RuntimeError, IndexError):  # the function itself will say what is wrong
            return False


def agree(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> bool:
    """The first result is held to rounding. The others may be sums that cancel, such as gradients."""
    coarse = any(x.dtype == torch.float32 for x in ours)
    for number, (a, b) in enumerate(zip(ours, theirs)):
        size = 1 + float(b.double().nan_to_num(0, 0, 0).abs().max()) if b.numel() else 0
        tolerance = size * (1e-7 if number == 0 else 1e-4) * (1e3 if coarse else 1)
        if not torch.allclose(a.double(), b.double(), rtol=0, atol=tolerance, equal_nan=True):
            return False
    return True


class WrongTape(Exception):
    """A tape has been found wrong after it gave results that were not checked. None of those can be trusted."""


_allowed = contextvars.ContextVar("tapes allowed", default=True)


@contextlib.contextmanager
def tapes_allowed(allowed: bool) -> Iterator[None]:
    """Unless they are allowed, every `Taped` that is made within this runs its function as it is."""
    token = _allowed.set(allowed and _allowed.get())
    try:
        yield
    finally:
        _allowed.reset(token)


def again_if_a_tape_is_wrong(work: Callable[[bool], Result]) -> Result:
    """Call `work(True)`, which may use tapes. If one turns out to be wrong, start again with `work(False)`."""
    try:
        return work(True)
    except WrongTape as error:
        warnings.warn(f"{error} All has been run again without a recording.", ReliabilityWarning, stacklevel=3)
    return work(False)


class Taped:
    """A pure function of tensors with fixed shapes, run from a tape. It may take gradients inside.

    The results are overwritten by the next call. A tape is held against the function when it is made, now and then
    after that, and by `check`. Where there can be none, the function runs as it is.

    Args:
        patience: how many calls in a row may find no tape before one is made. Each tape makes it eight times as many.

    Attributes:
        obstacle: why that is, or None.
        floor: a call whose first result is below this is not worth recording.
        sizes: how many numbers each result had, when the function itself last ran.
    """

    def __init__(self, function: Function, patience: int = 0) -> None:
        self._patience, self._misses, self._unchecked = patience, 0, 0
        self._last_inputs: Sequence[Tensor] = ()
        self.sizes, self.floor = list[int](), -math.inf
        self.function, self._tapes, self._calls, self._recordings = function, list[Tape](), 0, 0
        self.obstacle = native.compiler_obstacle() if _private.CAN_TRACE else "torch cannot be traced here"
        self.obstacle = self.obstacle or (None if _allowed.get() else "an earlier tape was wrong")

    def _give_up(self, reason: str) -> None:
        self.obstacle, self._tapes = reason, []

    def _plainly(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        results = [x.detach() for x in self.function(*(x.detach() for x in inputs))]
        self.sizes = [x.numel() for x in results]
        return results

    @torch.no_grad()
    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        self._calls += 1
        tape = next((tape for tape in self._tapes if tape.repeat(inputs)), None)
        self._misses = 0 if tape else self._misses + 1
        if tape and tape is not self._tapes[0]:
            self._tapes.sort(key=lambda other: other is not tape)
        if tape and self._calls % _CHECK_EVERY and self._calls not in _FIRST_CHECKS:
            self._unchecked += 1
            self._last_inputs = inputs
            return tape.results
        results = self._plainly(inputs)
        matters = all((x.isfinite() & (x > self.floor)).all() for x in results[:1])
        if self.obstacle or 0 < self._misses <= self._patience or not matters:
            return tape.results if tape else results
        if tape is None:
            try:
                tape = self._record(inputs)
            except Unsupported as reason:
                self.check()
                self._give_up(str(reason))
                return results
            if not agree(tape.results, results):  # this tape has given no result yet, so nothing is spoilt
                self._tapes.remove(tape)
                self.check()
                self._give_up("its tape gave another result")
                return results
            return tape.results
        return tape.results if self._holds(tape, inputs, results) else results

    def _holds(self, tape: Tape, inputs: Sequence[Tensor], results: Sequence[Tensor]) -> bool:
        """Whether the tape, which has just run, gave these results. It raises if that discredits earlier ones."""
        if agree(tape.results, results):
            self._unchecked = 0
            return True
        nudged = [x * (1 + 8 * torch.finfo(x.dtype).eps) if x.is_floating_point() else x for x in inputs]
        if agree(self._plainly(inputs), results) and not agree(self._plainly(nudged), results):
            return False  # rounding alone changes the result here, as it does far out on a diverging trajectory
        unchecked, self._unchecked = self._unchecked, 0
        self._give_up("its tape gave another result")
        if unchecked:
            raise WrongTape(
                "The model function no longer gives what its recording does, so it depends on more than the "
                "parameters and the data: a counter, say, or random numbers that do not come from torch."
            )
        return False

    @torch.no_grad()
    def check(self) -> None:
        """Hold the last result that a tape gave against the function. Call this before the results are relied on."""
        inputs = self._last_inputs if self._unchecked else ()
        tape = next((tape for tape in self._tapes if inputs and tape.repeat(inputs)), None)
        if tape and all(x.isfinite().all() for x in tape.results[:1]):
            self._holds(tape, inputs, self._plainly(inputs))

    def _record(self, inputs: Sequence[Tensor]) -> Tape:
        """Make a tape and replay it at once, so that a result's last digits never depend on earlier recordings."""
        self._recordings, self._patience = self._recordings + 1, 8 * self._patience
        if self._recordings > 2 * VARIANTS + self._calls // 100:
            raise Unsupported("it takes other branches too often")
        tape = Tape(self.function, inputs)
        if not tape.repeat(inputs):
            raise Unsupported("its tape took another branch")
        self._tapes = [tape, *self._tapes][: max(1, min(VARIANTS, _MOST_BYTES // (1 + tape.bytes)))]
        return tape
