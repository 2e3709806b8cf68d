"""Run the tests in `on_*.py`: on a stand-in for a GPU, which needs a process of its own, and on CUDA."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import CUDA

TESTS = Path(__file__).parent.parent
needs_host_build = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++") or torch.cuda.is_available(),
    reason="the stand-in needs Linux and g++, and takes the place of the driver",
)


def run(files, *options, start=("-m", "pytest"), **variables):
    command = [sys.executable, *start, "--quiet", "--tb=short", *sorted(TESTS.glob(files)), *options]
    return subprocess.run(command, capture_output=True, text=True, timeout=900, env=os.environ | variables)


def sanitized(*options, **variables):
    """Run the kernels under GCC's ThreadSanitizer, which is to watch only them and the driver.

    Watching Python and torch would nearly double the time. So the C libraries are loaded ahead of it, and it has to be
    started by hand. It must not guess the size of thread-local storage: see github.com/google/sanitizers/issues/1409.
    """
    runtime = subprocess.check_output(["g++", "-print-file-name=libtsan.so"], text=True).strip()
    variables |= {"LD_PRELOAD": f"libc.so.6 libm.so.6 libstdc++.so.6 {runtime}", "SANITIZE": "thread"}
    variables["TSAN_OPTIONS"] = "halt_on_error=1 intercept_tls_get_addr=0 detect_deadlocks=0"
    start = "import ctypes; ctypes.CDLL(None).__tsan_init(); import pytest; raise SystemExit(pytest.main())"
    return run("on_kernels.py", "--capture=no", *options, start=("-c", start), **variables)


@pytest.mark.parametrize("file", sorted(path.name for path in TESTS.glob("on_*.py")))
@pytest.mark.parametrize("device", [CUDA])
def test_on_a_device(file, device):
    result = run(file, "--numprocesses=4", TORCHBFFG_DEVICE=device)
    assert result.returncode == 0, result.stdout[-6000:]


@needs_host_build
def test_on_the_stand_in():
    """The files share one process, and what it compiles. The other tests of the kernels run under the sanitizer."""
    result = run("on_*.py", "-k", "not on_kernels.py or gives_way", TORCHBFFG_DEVICE="")
    assert result.returncode == 0, result.stdout[-6000:]


@needs_host_build
def test_the_kernels_are_right_and_have_no_race():
    result = sanitized()
    assert result.returncode == 0, result.stdout[-6000:] + result.stderr[-6000:]


@needs_host_build
def test_the_sanitizer_finds_a_race_if_a_barrier_is_taken_out():
    result = sanitized("-k", "sweeps and linear", WITHOUT_BARRIER="-1")
    assert result.returncode != 0 and "ThreadSanitizer: data race" in result.stderr
