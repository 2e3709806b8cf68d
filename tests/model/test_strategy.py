"""What `explain` says is what runs, and an engine that was asked for is kept."""

import numpy as np
import pytest
import torch
from truth import NAN, random_dag

import torchbffg as bffg
from torchbffg.compiler import native
from torchbffg.sweeps.filtering.backward import BackwardFilter
from torchbffg.sweeps.guiding.forward import ForwardGuide

SENSOR, SQUARE = bffg.LinearGaussian(covariance=0.2), bffg.Gaussian(torch.square, 0.1)
WELLS = bffg.Diffusion(lambda t, x: x - x**3, 0.7, steps=2)
DOSED = bffg.Sequential(bffg.LinearGaussian(offset=0.1, covariance=0.0), WELLS)
DETACHED = bffg.Diffusion(lambda t, x: -x.detach(), 0.7, steps=2)
UNCOMPILED = bffg.Diffusion(lambda t, x: -x.sinc(), 0.7, steps=2)
BOTH = bffg.Parallel(DOSED, bffg.LinearDiffusion(diffusion=1.0))


def series(columns=1):
    return bffg.Graph.chain(0.1 * torch.arange(20.0).double(), y=0.3 * torch.randn(20, columns).double())


@pytest.mark.parametrize(
    ("model", "backward", "forward"),
    [
        (bffg.Model(0.0, DOSED, SENSOR), "one native sweep", "one native sweep"),
        (bffg.Model(0.0, DOSED, SENSOR, engine="portable"), "tree contraction", "multiple shooting"),
        (bffg.Model((0.0, 0.0), BOTH, bffg.Parallel(SENSOR, SENSOR)), "one native sweep", "one native sweep"),
        (bffg.Model((0.0, 0.0), BOTH, bffg.Parallel(SENSOR, SENSOR), engine="portable"), "tree", "multiple shooting"),
        (bffg.Model(0.0, UNCOMPILED, SENSOR), "one native sweep", "multiple shooting"),
        (bffg.Model(0.0, DETACHED, SENSOR), "one native sweep", "level by level, because the drift cannot be"),
        (bffg.Model(1.0, bffg.ReactionNetwork([[1]], 0.5), SENSOR), "one native sweep", "one native sweep"),
    ],
)
def test_the_explanation_names_the_algorithms_that_run(model, backward, forward, monkeypatch):
    by_level = set()
    for layer, name in ((BackwardFilter, "upward"), (ForwardGuide, "by_level")):
        own = getattr(layer, name)
        monkeypatch.setattr(layer, name, lambda *args, own=own, layer=layer: by_level.add(layer) or own(*args))
    guided = model(series(1 + (model.transition is BOTH)))
    guided.elbo(2)
    assert by_level == ({ForwardGuide} if forward.startswith("level") else set())
    assert f"Backward filter: {backward}" in guided.explain() and f"Forward sweep: {forward}" in guided.explain()


def test_it_says_why_a_guide_is_not_possible():
    graph = random_dag(np.random.default_rng(0), 8)
    kernels = {1: bffg.Gaussian(torch.tanh, 0.3), 2: bffg.LinearGaussian([[0.5, 0.5]], covariance=0.3)}
    text = bffg.Model(0.0, kernels, SENSOR)(graph.observe(torch.randn(8, 1))).explain()
    assert "A lattice guide is not possible: a vertex has several parents" in text


@pytest.mark.parametrize("guide", ["lattice", "mixture"])
def test_an_engine_that_was_asked_for_is_kept_under_every_guide(guide, monkeypatch):
    graph, walk = bffg.Graph.chain([0, 1], y=[NAN, 2.0]), bffg.LinearGaussian(covariance=1.0)
    assert bffg.Model(0.1, walk, SQUARE, guide=guide)(graph).engine == "portable"
    with pytest.raises(bffg.InputError, match='engine="fused"'):
        bffg.Model(0.1, walk, SQUARE, guide=guide, engine="fused")(graph).draw()
    monkeypatch.setattr(native, "packed", lambda _: pytest.fail("native code was called"))
    assert bffg.Model(0.1, walk, SQUARE, guide=guide, engine="portable")(graph).smc().guide == guide
