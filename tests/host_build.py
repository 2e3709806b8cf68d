"""Run the library's CUDA kernels on the host: g++ takes the place of NVRTC, and `host_driver.cpp` that of the driver.

The launcher and NVIDIA's bindings are the real ones. SANITIZE=thread builds everything for ThreadSanitizer.
WITHOUT_BARRIER=n takes the nth barrier out of each kernel, to show that the tests notice.
"""

import ctypes
import itertools
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import torch

from torchbffg.compiler.scalar import Unsupported

HERE, _folder = Path(__file__).parent, tempfile.TemporaryDirectory()
FLAGS = ["-std=c++17", "-shared", "-fPIC", "-w", "-pipe"]
FLAGS += [f"-fsanitize={kind}" for kind in os.environ.get("SANITIZE", "").split()]
_numbers = itertools.count()


def built(source, *flags):
    path = Path(_folder.name) / f"{next(_numbers)}.so"
    command = [shutil.which("g++"), *FLAGS, *flags, f"-I{HERE}", "-o", path, "-x", "c++", "-"]
    environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
    options = {"text": True, "capture_output": True, "close_fds": False}  # the last avoids a fork, which is slow here
    if (ran := subprocess.run(command, input=source, env=environment, **options)).returncode:
        raise Unsupported(ran.stderr)
    return path


def binary_of(source, architecture):
    barriers = [found.start() for found in re.finditer("__syncthreads", source)]
    if number := os.environ.get("WITHOUT_BARRIER"):
        place = barriers[int(number) % len(barriers)]
        source = f"{source[:place]}// {source[place:]}"
    unlinked = "-nostdlib"  # the process has the C library already, and linking it takes half the time of a build
    return bytes(built(source, "-include", "cuda_on_host.h", unlinked)) + b"\0"


_BINDING = os.RTLD_GLOBAL | os.RTLD_DEEPBIND  # the driver takes its threads from the sanitizer, if it was built with it
driver = ctypes.CDLL(built('#include "host_driver.cpp"', "-O1", "-Wl,-soname,libcuda.so.1"), _BINDING)
launches, most_threads = ctypes.c_long.in_dll(driver, "launches"), ctypes.c_int.in_dll(driver, "most_threads")
if os.environ.get("SANITIZE"):
    torch.autograd.set_multithreading_enabled(False)  # the sanitizer does not know torch's own threads
