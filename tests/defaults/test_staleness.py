"""No result is stale, and nothing of the user's is written to."""

import collections
import contextlib
import dataclasses
import operator
import threading
import types

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from torch.distributions import Distribution
from truth import NAN, T, close

import torchbffg as bffg
from torchbffg.infer.checkpoints.files import Busy, claimed
from torchbffg.runs.folder import own_folder

SENSOR = bffg.LinearGaussian(covariance=0.1)
SERIES = bffg.Graph.chain([0.0, 1, 2, 3.5], y=[NAN, 1.0, 0.5, 2.0])


@dataclasses.dataclass
class Settings:
    rate: float = 0.1

    @property
    def doubled(self):
        return 2 * self.rate


class Attributes(dict):
    def __getattr__(self, name):
        return self[name] if name in self else super().__getattribute__(name)


def read_rate(owner):
    return owner.rate


def by(owner, read, write):
    return lambda: read(owner), lambda: write(owner)


def set_rate(owner):
    owner.rate = 0.9


def stored():
    pyro.param("rate", T(0.1))
    return lambda: pyro.param("rate"), lambda: pyro.get_param_store().__setitem__("rate", T(0.9))


def hooked():
    layer = nn.Identity()
    return lambda: layer(T(0.1)), lambda: layer.register_forward_hook(lambda *call: 9 * call[2])


def in_a_module():
    module = types.ModuleType("settings")
    module.rate = 0.1
    return by(module, read_rate, set_rate)


# Each gives a function that reads a rate, and one that changes it. Only those of the first set can be put back.
REBOUND = {
    "helper": lambda: by(types.SimpleNamespace(rate=0.1), read_rate, set_rate),
    "field": lambda: by(Settings(), read_rate, set_rate),
    "property": lambda: by(Settings(), lambda own: own.doubled, set_rate),
    "getattr": lambda: by(Settings(), lambda own: getattr(own, "".join("rate")), set_rate),
    "attrgetter": lambda: by(Settings(), operator.attrgetter("rate"), set_rate),
    "astuple": lambda: by(Settings(), lambda own: dataclasses.astuple(own)[0], set_rate),
    "shadowed": lambda: by(type("Own", (), {"rate": 0.1})(), read_rate, set_rate),
    "module": in_a_module,
    "own dict": lambda: by(Attributes(rate=0.1), read_rate, lambda own: own.update(rate=0.9)),
    "long list": lambda: by([0.1] * 1000, lambda own: own[700], lambda own: own.__setitem__(700, 0.9)),
    "longer list": lambda: by([0.1], sum, lambda own: own.append(0.8)),
    "new key": lambda: by({}, lambda own: own.get("rate", 0.1), lambda own: own.update(rate=0.9)),
    "nested": lambda: by(({"a": [Settings()]},), lambda own: own[0]["a"][0].rate, lambda own: set_rate(own[0]["a"][0])),
    "hook": hooked,
}
EDITED = {
    "frame": lambda: by(pd.DataFrame({"r": [0.1]}), lambda own: float(own.r[0]), lambda own: own.__setitem__("r", 0.9)),
    "large array": lambda: by(np.full(400_000, 0.1), lambda own: float(own[5]), lambda own: own.fill(0.9)),
    "large tensor": lambda: by(torch.full((400_000,), 0.1), lambda own: own[5], lambda own: own.data.fill_(0.9)),
    "deque": lambda: by(collections.deque([0.1]), lambda own: own[-1], lambda own: own.append(0.9)),
    "set": lambda: by({0.1}, max, lambda own: own.add(0.9)),
    "Pyro's store": stored,
}


@pytest.mark.parametrize("kind", REBOUND | EDITED)
def test_compile_follows_whatever_the_function_can_reach(kind):
    rate, change = (REBOUND | EDITED)[kind]()

    def plain(sigma):
        return bffg.Model(0.0, bffg.LinearDiffusion(-rate(), diffusion=sigma), SENSOR)(SERIES).log_likelihood()

    fast = bffg.compile(plain)
    before = [fast(T(0.7)) for _ in range(4)][-1]
    change()
    close(fast(T(0.7)), plain(T(0.7)))
    assert abs(before - plain(T(0.7))) > 0.01 and fast.obstacle is None


def test_compile_follows_its_arguments_and_pyros_handlers():
    settings, fast = Settings(), bffg.compile(lambda x, own: x * own.rate)
    close([fast(T(1.0), settings) for _ in range(3)], [0.1] * 3)
    settings.rate = 5.0
    close(fast(T(1.0), settings), 5.0)
    rate, _ = stored()
    fast = bffg.compile(lambda x: x * rate())
    close(torch.stack([fast(T(1.0)) for _ in range(3)]), [0.1] * 3)
    with pyro.poutine.substitute(data={"rate": T(3.0)}), pytest.warns(UserWarning, match="handlers"):
        close(fast(T(1.0)), 3.0)


def test_compile_runs_a_function_that_reads_a_file_as_it_is(tmp_path):
    file = str(tmp_path / "rate.txt")
    fast = bffg.compile(lambda x: x * float(np.loadtxt(file)))
    with pytest.warns(UserWarning, match="loadtxt"):
        for value in (1.0, 1.0, 1.0, 1.0, 2.0):
            np.savetxt(file, [value])
            close(fast(T(1.0)), value)


@pytest.mark.parametrize("kind", REBOUND | EDITED)
def test_a_guided_path_keeps_its_model_or_refuses(kind):
    rate, change = (REBOUND | EDITED)[kind]()
    model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: -rate() * x.tanh(), 0.7, steps=2), SENSOR, engine="portable")
    guided = model(SERIES)
    before = model(SERIES).draw(noise=(noise := guided.noise(5))).log_weight
    change()
    changed = rate()
    with pytest.raises(bffg.InputError, match="changed") if kind in EDITED else contextlib.nullcontext():
        close(guided.draw(noise=noise).log_weight, before)
    assert rate() == changed


def test_another_thread_keeps_its_variables_and_its_validation():
    """A function mode is no part of the model, so it can start a thread that looks while the model's function runs."""
    rate, seen, flag = 1.0, [], vars(Distribution)["_validate_args"]

    def look():
        with pytest.raises(ValueError):
            torch.distributions.Normal(0.0, -1.0, validate_args=True)
        seen.append((rate, vars(Distribution)["_validate_args"] is flag))

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is torch.Tensor.expm1:
                thread = threading.Thread(target=look)
                thread.start(), thread.join()
            return func(*args, **(kwargs or {}))

    counts = bffg.Likelihood(lambda x: dist.Poisson(rate * (1 + x.expm1())))
    model = bffg.Model(0.0, bffg.LinearDiffusion(diffusion=0.5), counts, engine="portable")
    guided = model(bffg.Graph.chain([0, 1, 2], y=[NAN, 1, 2]))
    before, rate = guided.draw(noise=(noise := guided.noise(2))).log_weight, 2.0
    with Watch():
        close(guided.draw(noise=noise).log_weight, before)
    assert set(seen) == {(2.0, True)}


def test_a_fit_leaves_the_validation_flag_alone(monkeypatch):
    monkeypatch.setattr(Distribution, "set_default_validate_args", lambda value: pytest.fail("the flag was set"))
    sigma = lambda: pyro.sample("sigma", dist.LogNormal(T(0.0), 1.0))  # noqa: E731
    fit = bffg.maximum_likelihood(
        lambda: bffg.condition("x", bffg.Model(0.0, bffg.LinearDiffusion(diffusion=sigma())), SERIES)
    )
    close(fit.values["sigma"] ** 2, (1 + 0.25 + 1.5) / 3, 1e-5)


def test_runs_that_start_together_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with own_folder(None, "a", False) as first, own_folder(None, "a", False) as second:
        assert (first.name, second.name) == ("a", "a-2")
        for resume in (False, True):
            with pytest.raises(Busy, match="Another run"), own_folder(first, "a", resume):
                pass
        (first / "summary.json").write_text("{}")
    assert [path.name for path in tmp_path.rglob("*")] == ["results", "a", "summary.json"]
    with claimed(tmp_path / "chains"), pytest.raises(Busy):
        bffg.sample_posterior(lambda: None, checkpoint=tmp_path / "chains")


def test_what_a_killed_run_left_is_cleared(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (left := tmp_path / "results" / "a").mkdir(parents=True)
    for name in ("run.json", "config.toml", ".lock", ".4242.states.csv", ".notes"):
        (left / name).touch()
    with own_folder(None, "a", False) as folder:
        assert folder.resolve() == left
    assert sorted(path.name for path in left.iterdir()) == [".notes", "config.toml", "run.json"]
