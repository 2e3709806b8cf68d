"""The import layers, the examples and every code block of the manual."""

import ast
import doctest
import graphlib
import importlib.util
import re
import runpy
import sys
import tomllib
from pathlib import Path

import pyro
import pytest
import torch
from conftest import CONFIGS, torchrun
from truth import close, small_tree

import torchbffg as bffg

ROOT = CONFIGS.parent
LAYERS = [
    "errors",
    "support",
    "compiler",
    "compiled",
    "formats",
    "graph",
    "messages",
    "kernels",
    "engines",
    "maps",
    "planning",
    "sweeps",
    "guides",
    "distributions",
    "model",
    "infer",
    "models",
    "plot",
    "training",
    "runs",
    "cli",
    "__main__",
]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
with_outputs = runpy.run_path(str(ROOT / "docs" / "tools" / "outputs.py"))["with_outputs"]


def test_imports_point_one_way():
    for file in (ROOT / "torchbffg").rglob("*.py"):
        own = file.relative_to(ROOT / "torchbffg").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())) if own not in ("__init__", "migrations") else ():
            if isinstance(node, ast.ImportFrom) and re.match(r"torchbffg(?!\.migrations)", node.module):
                for layer in node.module.split(".")[1:2] or [
                    name.name for name in node.names if name.name != "__version__"
                ]:
                    assert LAYERS.index(layer) <= LAYERS.index(own), f"{file} imports {layer}"
                    if "fused" in file.parts:
                        statistics = r"messages|kernels(?!\.interface|\.functions)|gaussian|finite"
                        assert not re.search(statistics, node.module), "it knows no statistics"


def test_no_imports_go_in_a_circle():
    """Those inside functions and for types count too. This also holds the migrations, which serve several layers."""
    files = (ROOT / "torchbffg").rglob("*.py")
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file for file in files}
    order = graphlib.TopologicalSorter()
    for module in modules.keys() - {"torchbffg"}:
        for node in ast.walk(ast.parse(modules[module].read_text())):
            if isinstance(node, ast.ImportFrom):
                paths = [f"{node.module}.{name.name}" for name in node.names]
                order.add(module, *(path if path in modules else node.module for path in paths))
    assert len(list(order.static_order())) > len(modules) / 2


def test_the_wheel_has_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(file.parent.relative_to(ROOT).parts) for file in (ROOT / "torchbffg").rglob("__init__.py")}
    assert set(listed) == found | {"torchbffg.bundled"}


def test_every_public_name_is_typed_and_in_the_reference():
    reference = (ROOT / "docs" / "reference" / "api.md").read_text()
    site = "".join(page.read_text() for page in (ROOT / "docs" / "reference" / "python").glob("*.rst"))
    typed = {
        name.asname
        for node in ast.walk(ast.parse(Path(bffg.__file__).read_text()))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
    }
    for name in dir(bffg):
        assert getattr(bffg, name).__doc__ and name in typed and re.search(rf"`{name}\b", reference), name
        assert re.search(rf":: torchbffg\.{name}\b", site), name
    for module in ("models", "plot"):
        assert all(f"`{module}.{name}`" in reference for name in getattr(bffg, module).__all__)


def example(name, monkeypatch, folder, *options):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--out", str(folder), *options])
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


EXAMPLES = {
    "three_states": ((), lambda found: abs(found["likelihood"] - 0.043 / 3) < 1e-7),
    "state_space": ((), lambda found: found["covered"] > 0.85),
    "character_maps": ((), lambda found: abs(found["shares"].sum() - 1) < 1e-9 and found["changes"].sum() > 4),
    "sirs_epidemic": (
        ("--people=20", "--steps=60", "--every=5", "--samples=400"),
        lambda found: all(row["low"] < found["TRUTH"][name] < row["high"] for name, row in found["rows"].items()),
    ),
    "reaction_network": ((), lambda found: found["error"] < 1.5),
    "cholera": (("--months=12",), lambda found: abs(found["particles"].log_likelihood + 73.26) < 0.3),
    "measles": (("--weeks=20",), lambda found: abs(found["particles"].log_likelihood - found["checks"].total) < 0.8),
    "growth_model": ((), lambda found: found["in_doubt"] > 2 and found["estimate"].standard_error < 0.1),
    "neural_drift": (("--iterations=12", "--trees=32"), lambda found: -29 < found["ours"] < found["high"]),
    "neural_guide": (
        ("--iterations=250",),
        lambda found: found["results"]["neural"][0] > 5 * found["results"]["linearised"][0],
    ),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_examples(name, monkeypatch, tmp_path):
    options, check = EXAMPLES[name]
    others = {"common", "published_epidemics", "distributed_training"}
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, *others}
    if name in ("cholera", "measles") and not importlib.util.find_spec("pypomp"):
        pytest.skip("The data come with pypomp.")
    assert check(example(name, monkeypatch, tmp_path, *options)) and (tmp_path / f"{name}.png").exists()


def test_two_ranks_give_the_gradient_of_one_process(monkeypatch, tmp_path):
    example("distributed_training", monkeypatch, tmp_path / "one")
    torchrun(ROOT / "examples" / "distributed_training.py", "--out", tmp_path / "two")
    one, two = (
        torch.load(tmp_path / name / "distributed_training.pt", weights_only=True)["gradients"]
        for name in ("one", "two")
    )
    for ours, theirs in zip(one, two, strict=True):
        close(ours, theirs)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, monkeypatch, tmp_path):
    """Its code runs, and its links lead somewhere. The tutorials take minutes, so `make tutorials` runs those."""
    (tmp_path / "configs").symlink_to(CONFIGS)
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    if page.parent.name != "tutorials":
        shown = with_outputs(text)
        assert shown == text or page.name != "README.md", "the README shows what its example prints"
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("name", [name for name in dir(bffg) if not name.endswith(("Error", "Warning"))])
def test_every_public_name_has_an_example_that_runs(name, monkeypatch, tmp_path):
    (tmp_path / "configs").symlink_to(CONFIGS)
    monkeypatch.chdir(tmp_path)
    graph, model = small_tree(), bffg.Model(0.0, bffg.LinearDiffusion(diffusion=1.0))

    def pyro_model():
        sigma = pyro.sample("sigma", pyro.distributions.HalfNormal(1.0))
        bffg.condition("x", bffg.Model(0.0, bffg.LinearDiffusion(diffusion=sigma)), graph)

    names = {public: getattr(bffg, public) for public in dir(bffg)}
    names |= {"torch": torch, "pyro": pyro, "graph": graph, "model": model, "pyro_model": pyro_model}
    examples = doctest.DocTestParser().get_examples(getattr(bffg, name).__doc__)
    assert examples
    for example in examples:
        exec(example.source, names)
