"""Compile a routine with NVRTC, and launch it on torch's stream. No CUDA toolkit is needed.

NVRTC comes with torch's CUDA builds, and the driver with the card. Both are called through NVIDIA's `cuda-bindings`.
"""

import contextlib
import ctypes
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.compiler.cuda import MOST_THREADS, source_of
from torchbffg.compiler.loops import Routine
from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import ReliabilityWarning
from torchbffg.support._transfers import upload

DEVICE_TYPES = set() if torch.version.hip else {"cuda"}  # ROCm's devices are called "cuda" too
_NAME = "sweep"


def _checked(result: tuple[Any, ...]) -> Any:
    """Each call of the bindings returns its status, and then its result if it has one."""
    if int(result[0]):
        raise Unsupported(f"CUDA reports {result[0].name}")
    return result[-1]


def binary_of(source: str, architecture: int) -> bytes:
    """Compile to machine code, such as that of sm_90. Unlike PTX, that loads on a driver that is older than NVRTC."""
    from cuda.bindings import nvrtc

    program = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"sweep.cu", 0, [], []))
    try:
        options = [f"--gpu-architecture=sm_{architecture}".encode(), b"--disable-warnings"]  # they would bury an error
        if int(nvrtc.nvrtcCompileProgram(program, len(options), options)[0]):
            log = bytes(_checked(nvrtc.nvrtcGetProgramLogSize(program)))
            _checked(nvrtc.nvrtcGetProgramLog(program, log))
            raise Unsupported(f"NVRTC failed: {log[:500].decode(errors='replace').strip(chr(0))}")
        binary = bytes(_checked(nvrtc.nvrtcGetCUBINSize(program)))
        _checked(nvrtc.nvrtcGetCUBIN(program, binary))
        return binary
    finally:
        nvrtc.nvrtcDestroyProgram(program)


class _Card:
    """A device, in the primary context that torch uses too.

    Attributes:
        threads: the most that a block of ours gets. It is a power of two.
    """

    def __init__(self, number: int) -> None:
        from cuda.bindings import driver

        _checked(driver.cuInit(0))
        self.driver, handle = driver, _checked(driver.cuDeviceGet(number))
        names = "COMPUTE_CAPABILITY_MAJOR", "COMPUTE_CAPABILITY_MINOR", "MAX_THREADS_PER_BLOCK"
        attributes = (getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}") for name in names)
        major, minor, threads = (_checked(driver.cuDeviceGetAttribute(own, handle)) for own in attributes)
        self.architecture, self.threads = 10 * major + minor, min(int(threads), MOST_THREADS)
        self._context = _checked(driver.cuDevicePrimaryCtxRetain(handle))

    @contextlib.contextmanager
    def current(self) -> Iterator[Any]:
        """Make this card's CUDA context the current one. A thread of autograd may have none, or another card's."""
        _checked(self.driver.cuCtxPushCurrent(self._context))
        try:
            yield self.driver
        finally:
            self.driver.cuCtxPopCurrent()


@functools.cache
def card_of(device: torch.device) -> _Card:
    return _Card(device.index)


class Kernel:
    """A routine that is loaded on one device. It stays loaded until the process ends.

    Attributes:
        fault: why it must not be used, or None.
    """

    def __init__(self, source: str, device: torch.device) -> None:
        self._device, self._card, self._is_tried = device, card_of(device), False
        self.fault: str | None = None
        try:
            binary = binary_of(source, self._card.architecture)
            with self._card.current() as driver:
                module = _checked(driver.cuModuleLoadData(binary))
                self._function = _checked(driver.cuModuleGetFunction(module, _NAME.encode()))
        except Unsupported as reason:
            self._condemn(f"a kernel could not be built for {device} ({reason})")

    def _condemn(self, reason: str) -> None:
        self.fault = reason
        message = f"This runs slowly, on the portable engine, because {reason}."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)

    def try_once(self, agrees: Callable[[], bool | None]) -> None:
        """Raise `Unsupported` unless the kernel passed this trial at its first use. The trial may launch it.

        If the trial cannot tell, it returns None, and is held again at the next use.
        """
        if not (self._is_tried or self.fault):
            verdict = agrees()
            self._is_tried = verdict is not None
            if verdict is False:
                self._condemn(f"a kernel did not give the portable engine's result on {self._device}")
        if self.fault:
            raise Unsupported(self.fault)

    def __call__(self, blocks: int, threads: int, arguments: Sequence[int]) -> None:
        """Queue the kernel behind torch's work, and return at once. torch reuses freed memory only behind it."""
        if self.fault:
            raise Unsupported(self.fault)
        table: Tensor = upload(torch.tensor(arguments, dtype=torch.int64, device="cpu"), self._device)
        stream = torch.get_device_module(self._device).current_stream(self._device).cuda_stream
        parameters = (table.data_ptr(), 0, 0), (ctypes.c_void_p, ctypes.c_longlong, ctypes.c_longlong)
        shape, room = (blocks, 1, 1, threads, 1, 1), 2 * threads * ctypes.sizeof(ctypes.c_double)
        with self._card.current() as driver:
            _checked(driver.cuLaunchKernel(self._function, *shape, room, driver.CUstream(stream), parameters, 0))


_loaded = functools.cache(Kernel)


def kernel_of(routine: Routine, device: torch.device) -> Kernel:
    return _loaded(source_of([(_NAME, routine)]), device)


@functools.cache
def kernel_obstacle(device: torch.device) -> str | None:
    """Why no kernel can run on this device, or None."""
    if device.type not in DEVICE_TYPES:
        return f"the tensors are on {device}"
    try:
        binary_of(source_of([(_NAME, Routine())]), card_of(device).architecture)
    except ImportError:
        return f"kernels for {device} need the package cuda-bindings"
    except (OSError, RuntimeError, Unsupported) as error:
        return f"no kernel can be built for {device} ({error})"
    return None
