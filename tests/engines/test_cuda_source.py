"""NVIDIA's compilers accept the kernels. This needs no GPU."""

import shutil
import subprocess
import sys

import pytest
import torch
from compiled_families import COMPILED
from truth import T

from torchbffg.compiler import cuda, launcher, native
from torchbffg.compiler.loops import Routine
from torchbffg.compiler.scalar import UNARY, Unsupported

pytestmark = pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")
needs_nvrtc = pytest.mark.skipif(sys.platform not in ("linux", "win32"), reason="NVRTC has no build here")


def source_for(name):
    build, graph = COMPILED[name]
    model = build(T(0.9, requires_grad=True))
    model.guide = "linearised"
    guided = model(graph)
    guided.draw(3).log_weight.sum().backward()
    guided.smc(8)
    return guided.engine.code(cuda=True)


@needs_nvrtc
@pytest.mark.parametrize(
    "name", ["diffusion", "finite", "parallel", "table", "switching", "multinomial", "sir", "reactions"]
)
def test_nvrtc_compiles_the_sweeps_their_gradients_and_the_particle_filter(name):
    source = source_for(name)
    for architecture in (80, 90):
        binary = launcher.binary_of(source, architecture)
        assert binary.startswith(b"\x7fELF") and b"_forward" in binary and b"_adjoint" in binary
        assert b"particles" in binary or name in ("finite", "parallel")  # with finite states, that loop runs in torch


@needs_nvrtc
def test_nvrtc_compiles_every_function_and_reports_an_error():
    routine = Routine()
    x = routine.arguments.read(0).to("*f64")
    for name in sorted(UNARY - {"detach"}):
        x[0] = x[0].apply(name)
    source = cuda.source_of([("functions", routine)])
    assert all(b"functions" in launcher.binary_of(source, architecture) for architecture in (80, 90))
    with pytest.raises(Unsupported, match="NVRTC failed.*sinister"):
        launcher.binary_of(source.replace("sin(", "sinister("), 90)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="there is no nvcc")
def test_nvcc_compiles_the_source_as_one_unit(tmp_path):
    (tmp_path / "all.cu").write_text(source_for("diffusion"))
    subprocess.run(["nvcc", "-cubin", "-arch=sm_90", "all.cu"], cwd=tmp_path, check=True, capture_output=True)
    assert b"particles" in (tmp_path / "all.cubin").read_bytes()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a driver")
def test_without_a_driver_or_its_bindings_there_is_a_reason(monkeypatch):
    assert "no kernel can be built for cuda:0" in launcher.kernel_obstacle(torch.device("cuda:0"))
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    assert "need the package cuda-bindings" in launcher.kernel_obstacle(torch.device("cuda:1"))


def test_a_function_that_the_c_library_lacks_is_an_obstacle_and_does_not_end_the_process():
    routine = Routine()
    x = routine.arguments.read(0).to("*f64")
    x[0] = x[0].apply("sinister")
    with pytest.raises(Unsupported, match="sinister cannot be found"):
        native.Compiled(routine)
