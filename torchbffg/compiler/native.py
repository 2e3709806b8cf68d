"""Compile a routine with llvmlite and call it, from several threads if that pays."""

import ctypes
import functools
import math
import os
import struct
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from torchbffg.compiler.llvm import ENTRY_NAME, source_of
from torchbffg.compiler.loops import Routine
from torchbffg.compiler.scalar import Unsupported


class _Shared:
    """What a forked child must not inherit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(thread_name_prefix="torchbffg")


_shared = _Shared()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.__init__)  # type: ignore[misc]  # it starts afresh


@functools.cache
def _host() -> tuple[Any, str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm, llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def vector_width() -> int:
    return 8 if "+avx512f" in _host()[2] else 4


class Compiled:
    """A routine, or its LLVM IR, as machine code at this `level` of optimisation. That is freed with this object."""

    def __init__(self, routine: Routine | str, level: int = 2) -> None:
        self.source = source = routine if isinstance(routine, str) else source_of(routine)
        try:
            with _shared.lock:
                llvm, cpu, features = _host()
                machine = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=level, jit=True)
                module = llvm.parse_assembly(source, context=llvm.create_context())
                module.verify()
                if " = alloca " in source:  # this pass keeps the routine's variables in registers
                    passes = llvm.create_new_module_pass_manager()
                    passes.add_sroa_pass()
                    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
                self._engine = llvm.create_mcjit_compiler(module, machine)
                # LLVM would end the process at a function that it cannot find.
                called = (own.name for own in module.functions if own.is_declaration and "." not in own.name)
                if missing := [name for name in called if not llvm.address_of_symbol(name)]:
                    raise RuntimeError(f"the C library's {', '.join(missing)} cannot be found")
                self._engine.finalize_object()
                self.address = address = self._engine.get_function_address(ENTRY_NAME)
        except (ImportError, OSError, RuntimeError) as error:
            raise Unsupported(f"compiling failed: {error}") from error
        self.function = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)(address)

    def __call__(self, arguments: Sequence[int], first: int = 0, stop: int = 0) -> None:
        self.function(packed(arguments), first, stop)


def packed(arguments: Sequence[int]) -> bytes:
    """A table of arguments, as a routine reads it."""
    return struct.pack(f"{len(arguments)}q", *arguments)


def address_of(table: bytes) -> int:
    return ctypes.cast(ctypes.c_char_p(table), ctypes.c_void_p).value or 0


def side_by_side(first: Callable[[], object], *others: Callable[[], object]) -> None:
    """Make each call on a thread of its own. Compiled routines release the GIL."""
    running = [_shared.pool.submit(call) for call in others]
    try:
        first()
    finally:
        for job in running:
            job.result()


@functools.cache
def compiler_obstacle() -> str | None:
    """Why nothing can be compiled on this machine, or None."""
    try:
        _host()[0].check_jit_execution()
        routine, cell = Routine(), ctypes.c_double(0.5)
        x = routine.arguments.read(0).to("*f64")
        x[0] = x[0].apply("sin") + x[0].apply("pow", 3.0) + x[0].apply("floor")
        Compiled(routine)([ctypes.addressof(cell)])
        if not math.isclose(cell.value, math.sin(0.5) + 0.125):
            raise Unsupported("its mathematical functions are wrong")
    except (ImportError, OSError, RuntimeError, Unsupported) as error:
        return f"llvmlite cannot compile here ({error})"
    return None
