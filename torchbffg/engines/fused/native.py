"""Compile IR with llvmlite and call it, from several threads if that pays."""

import ctypes
import functools
import os
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from torchbffg.engines.fused.scalar import Unsupported

_PROBE = "define void @sweep(ptr %arguments) {\nret void\n}"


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
    """The function `sweep` of a module of IR. Its machine code is freed with this object."""

    def __init__(self, source: str) -> None:
        self.source = source
        try:
            with _shared.lock:
                llvm, cpu, features = _host()
                machine = llvm.Target.from_default_triple().create_target_machine(cpu, features, opt=2, jit=True)
                module = llvm.parse_assembly(source, context=llvm.create_context())
                module.verify()
                self._engine = llvm.create_mcjit_compiler(module, machine)
                self._engine.finalize_object()
                self.address = address = self._engine.get_function_address("sweep")
        except (ImportError, OSError, RuntimeError) as error:
            raise Unsupported(f"compiling failed: {error}") from error
        self.function = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(address)

    def __call__(self, *shares: list[int]) -> None:
        """Run once for each list of arguments, side by side. ctypes releases the GIL."""
        first, *others = [struct.pack(f"{len(share)}q", *share) for share in shares]
        running = [_shared.pool.submit(self.function, arguments) for arguments in others]
        try:
            self.function(first)
        finally:
            for job in running:
                job.result()


@functools.cache
def compiler_obstacle() -> str | None:
    """Why nothing can be compiled on this machine, or None."""
    try:
        _host()[0].check_jit_execution()
        Compiled(_PROBE)([0])
    except (ImportError, OSError, RuntimeError, Unsupported) as error:
        return f"llvmlite cannot compile here ({error})"
    return None
