import gc
import os
import socket
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch
from hypothesis import HealthCheck, settings

import torchbffg as bffg
from torchbffg.distributions.policy.settings import Settings
from torchbffg.infer.optimise import peaks

CONFIGS = Path(__file__).resolve().parent.parent / "configs"
CUDA = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
torch.set_num_threads(1)


def pytest_collection_finish():
    """Spare the garbage collector its passes over all that has been imported, which take a twentieth of the time."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture(params=["fused", "portable"])
def engine(request):
    return request.param


@pytest.fixture(params=["cpu", CUDA])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def short_search(monkeypatch):
    """The search for modes runs the same code from each start, so here one start will do."""
    for name, value in {"_STARTS": 1, "SETTINGS": Settings(quick_steps=0)}.items():
        monkeypatch.setattr(peaks, name, value)


def torchrun(*arguments):
    """Run two ranks on loopback, and show what they printed if either fails."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = ["--nproc-per-node=2", "--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={port}"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, *arguments]
    variables = os.environ | {"GLOO_SOCKET_IFNAME": socket.if_indextoname(1)}
    result = subprocess.run(command, capture_output=True, text=True, timeout=200, env=variables)
    assert result.returncode == 0, result.stderr[-6000:]


def case(name, **options):
    return bffg.read_tree(CONFIGS / f"{name}.nwk").observe(bffg.read_table(CONFIGS / f"{name}.csv"), **options)


@pytest.fixture
def tanh_tree():
    return case("tanh_tree")
