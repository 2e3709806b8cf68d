"""A checkpoint belongs to one model and one data set."""

import json

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from truth import T

import torchbffg as bffg

pytestmark = pytest.mark.filterwarnings("ignore::torchbffg.errors.ReliabilityWarning")  # the chains are short
NOISY = bffg.LinearGaussian(covariance=0.1)
DATA = {"a": 1.0, "b": 0.4, "c": -0.5}


def program(mean=0.0, sd=10.0, site="root", pull=None, noise=0.1, shift=0.0, c=2.0, data=DATA, scale=1.0):
    graph = bffg.Graph.from_newick(f"((a:1,b:1.5):1,c:{c});").observe({tip: y + shift for tip, y in data.items()})

    def model():
        root = pyro.sample(site, dist.Normal(T(mean), sd))
        kernel = bffg.LinearDiffusion(diffusion=1.0)
        if pull is not None:
            kernel = bffg.Diffusion(lambda t, x: -pull * x.tanh(), 1.0, steps=4)
        with pyro.poutine.scale(scale=scale):
            bffg.condition("x", bffg.Model(root, kernel, bffg.LinearGaussian(covariance=noise)), graph)

    return model


def run(model, folder, samples=20):
    return bffg.sample_posterior(model, chains=1, warmup=20, samples=samples, checkpoint=folder, progress=False)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def without_identity(folder):
    """As formats 1 and 2 were."""
    with np.load(path := folder / "chain0.npz") as stored:
        header = json.loads(str(stored["header"]))
        arrays = [stored[f"arr_{number}"] for number in range(len(header["names"]))]
    assert header.pop("identity")
    np.savez(path, *arrays, header=np.array(json.dumps(header | {"format": 2})))


CHANGES = {
    "data": ({"shift": 10.0}, "other data"),
    "data, slightly": ({"shift": 1e-4}, "other data"),
    "a tip unseen": ({"data": {"a": 1.0, "b": 0.4}}, "other data"),
    "a branch": ({"c": 2.1}, "other data"),
    "prior": ({"mean": 5.0, "sd": 0.1}, "other priors"),
    "prior, slightly": ({"sd": 10.1}, "other priors"),
    "site": ({"site": "origin"}, "other parameters"),
    "noise": ({"noise": 0.11}, "another process"),
    "drift": ({"pull": 0.35}, "another process"),
    "power": ({"scale": 0.5}, "another process"),
}


@pytest.mark.parametrize("pull", [None, 0.3])
def test_a_checkpoint_of_another_posterior_is_refused_and_kept(pull, tmp_path):
    first, before = run(program(pull=pull), tmp_path), contents(tmp_path)
    for change, cause in CHANGES.values():
        with pytest.raises(bffg.InputError, match=f"was made with {cause}"):
            run(program(**{"pull": pull} | change), tmp_path)
        assert contents(tmp_path) == before
    longer = run(program(pull=pull), tmp_path, 30).parameters["root"]
    assert torch.equal(longer[:, :20], first.parameters["root"]) and longer.shape == (1, 30)


def colours(seen):
    graph = bffg.Graph.from_newick("((a:1,b:1.5):1,c:2);").observe(dict(zip("abc", seen)))

    def model():
        rate = pyro.sample("rate", dist.LogNormal(T(0.0), 1.0))
        bffg.condition("x", bffg.Model(0, bffg.JumpChain(rate * T([[0, 1], [1, 0]]))), graph)

    return model


SAMPLERS = {
    "exact": lambda other: program(shift=10.0 * other),
    "Hamiltonian": lambda other: program(pull=0.3, shift=10.0 * other),
    "Crank-Nicolson": lambda other: bffg.CrankNicolson(program(pull=0.3, shift=10.0 * other)),
    "pseudo-marginal": lambda other: bffg.PseudoMarginal(program(pull=0.3, shift=10.0 * other)),
    "finite": lambda other: colours([1, 0, 0] if other else [0, 1, 0]),
}


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_a_checkpoint_of_an_earlier_format_resumes_but_not_on_other_data(sampler, tmp_path):
    make = SAMPLERS[sampler]
    run(make(False), tmp_path)
    without_identity(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(bffg.InputError, match="was made with other data"):
        run(make(True), tmp_path, 30)
    assert contents(tmp_path) == before
    assert torch.equal(run(make(False), tmp_path, 30).states["x"], run(make(False), None, 30).states["x"])


@pytest.mark.parametrize("change", ["prior", "site"])
def test_a_checkpoint_of_an_earlier_format_is_refused_under_a_very_different_model(change, tmp_path):
    run(program(), tmp_path)
    without_identity(tmp_path)
    with pytest.raises(bffg.InputError, match="was made with other"):
        run(program(**CHANGES[change][0]), tmp_path)
