"""Catch the calls of `pyro.sample` inside a user's step, and reduce each to draws from the four `families`.

Each such draw is one call of `_draw`, which the recorder keeps as a single operation. What it returns is decided by the
`Source` that is active when the step or its record runs. So one record serves to find the step's mean, to simulate
it, and to guide it.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as laws
from torch.overrides import handle_torch_function, has_torch_function

from torchbffg.errors import require
from torchbffg.kernels.simulators.families import FAMILIES, Family
from torchbffg.kernels.simulators.multinomial import EulerMultinomial, split_count
from torchbffg.support import _private
from torchbffg.support._linalg import mv
from torchbffg.support._records import common_shape

Source = Callable[..., Tensor]  # it takes a family and its parameters, and gives one number for each particle
# It takes a family's name and its parameters, which have `axes` more trailing axes than the site has.
Draw = Callable[..., Tensor]
_BY_INVERSION = (laws.Uniform, laws.Cauchy, laws.Laplace)


def near_the_mean(family: Family, *parameters: Tensor) -> Tensor:
    """A smooth stand-in for a draw, which depends on every parameter. Records are checked with this."""
    mean, variance = family.moments(*parameters)
    return mean + 0.3 * variance / (1 + variance.abs()).sqrt()


_source: contextvars.ContextVar[Source] = contextvars.ContextVar("source of draws", default=near_the_mean)


@contextlib.contextmanager
def drawing_from(source: Source) -> Iterator[None]:
    token = _source.set(source)
    try:
        yield
    finally:
        _source.reset(token)


def _draw(family: str, axes: int, x: Tensor, *parameters: Tensor) -> Tensor:
    """One draw for each of the states x, and for each entry of the parameters' last `axes` axes."""
    if has_torch_function((x,)):
        return handle_torch_function(_draw, (x,), family, axes, x, *parameters)
    shape = common_shape((*x.shape[:-1], *[1] * axes), *(own.shape for own in parameters))
    columns = (own.to(x).expand(shape).reshape(*shape[: len(shape) - axes], -1).unbind(-1) for own in parameters)
    values = [_source.get()(FAMILIES[family], *own) for own in zip(*columns)]
    return torch.stack(torch.broadcast_tensors(*values), -1).reshape(shape)


def _normal(draw: Draw, like: Tensor, axes: int = 0) -> Tensor:
    return draw("normal", torch.zeros_like(like), axes=axes)


def _share(first: Tensor, second: Tensor) -> Tensor:
    return first / (first + second)


def _by_counts(law: Any, draw: Draw) -> Tensor | None:
    """A draw from a discrete distribution, or None if it is not one that is known here."""
    binomial = partial(draw, "binomial")
    if isinstance(law, laws.Poisson):
        return draw("poisson", law.rate)
    if isinstance(law, laws.Binomial):
        return binomial(law.total_count, law.probs)
    if isinstance(law, laws.Bernoulli):
        return binomial(torch.ones_like(law.probs), law.probs)
    if isinstance(law, laws.NegativeBinomial):
        odds = law.logits.exp() if "logits" in vars(law) else law.probs / (1 - law.probs)
        return draw("poisson", draw("gamma", law.total_count) * odds)
    if isinstance(law, laws.Geometric):
        return draw("poisson", draw("gamma", torch.ones_like(law.probs)) * (1 / law.probs - 1))
    if isinstance(law, dist.GammaPoisson):
        return draw("poisson", draw("gamma", law.concentration) / law.rate)
    if isinstance(law, dist.BetaBinomial):
        return binomial(law.total_count, _share(draw("gamma", law.concentration1), draw("gamma", law.concentration0)))
    if isinstance(law, EulerMultinomial):
        return law.draw_with(binomial)
    if isinstance(law, laws.Multinomial | laws.OneHotCategorical):
        return split_count(torch.full_like(law.probs[..., 0], getattr(law, "total_count", 1)), law.probs, binomial)
    return None


def _by_reals(law: Any, draw: Draw) -> Tensor | None:
    """A draw from a continuous distribution, or None if it is not one that is known here."""
    if isinstance(law, laws.Normal):
        return law.loc + law.scale * _normal(draw, law.loc)
    if isinstance(law, laws.MultivariateNormal):
        return law.loc + mv(law.scale_tril, _normal(draw, law.loc, 1))
    if isinstance(law, laws.Gamma):
        return draw("gamma", law.concentration) / law.rate
    if isinstance(law, laws.Exponential):
        return draw("gamma", torch.ones_like(law.rate)) / law.rate
    if isinstance(law, laws.Beta):
        return _share(draw("gamma", law.concentration1), draw("gamma", law.concentration0))
    if isinstance(law, laws.Dirichlet):
        return (parts := draw("gamma", law.concentration, axes=1)) / parts.sum(-1, keepdim=True)
    if isinstance(law, laws.StudentT):
        return law.loc + law.scale * _normal(draw, law.loc) * (2 * draw("gamma", law.df / 2) / law.df).rsqrt()
    if isinstance(law, _BY_INVERSION):
        z = _normal(draw, law.low if isinstance(law, laws.Uniform) else law.loc)
        return law.icdf((0.5 + 0.5 * torch.erf(z * math.sqrt(0.5))).clamp(1e-7, 1 - 1e-7))  # type: ignore[no-untyped-call, no-any-return]
    return None


def _samples_as_its_base(law: Any) -> bool:
    """Whether no class of the user's own has changed how this distribution is sampled."""
    owners = (kind for kind in type(law).__mro__ if {"sample", "rsample"} & vars(kind).keys())
    return all(kind.__module__.partition(".")[0] in ("torch", "pyro", "torchbffg") for kind in owners)


class Sites(Messenger):
    """Gives each `pyro.sample` of one call of a step its value, and hides it from the Pyro model that is running.

    Args:
        x: the states. Each gets draws of its own, even from a distribution that does not depend on it.
        axes: for each site, how many last axes of its batch are its own, and not those of the states.
        directly: sample with torch's generator, in place of the active `Source`.

    Attributes:
        axes_found: the `axes` of each site that was met. They are guessed from the shapes where they were not given.
        sizes: every size that occurs in the batch shape of a site that was met.
        unknown: the name of a distribution that could only be sampled directly, if there was one.
    """

    def __init__(self, x: Tensor, axes: dict[str, int], directly: bool) -> None:
        super().__init__()
        self.x, self.axes, self.directly = x, axes, directly
        self.axes_found, self.sizes, self.unknown = dict[str, int](), set[int](), ""

    def _pyro_sample(self, msg: Any) -> None:
        msg["stop"] = True
        if not (site_is_subsample(msg) or _private.is_deterministic(msg)):
            require(
                not msg["is_observed"],
                f"The step of a Simulator cannot observe or weigh, as it does at {msg['name']!r}. Put the data on the "
                "graph, and their distribution in Likelihood.",
            )
            msg["value"], msg["done"] = self._value(msg["name"], msg["fn"]), True

    def _value(self, name: str, law: Any) -> Tensor:
        if isinstance(law, laws.Independent):
            return self._value(name, law.base_dist)
        if isinstance(law, laws.TransformedDistribution) and _samples_as_its_base(law):
            value = self._value(name, law.base_dist)
            for transform in law.transforms:
                value = transform(value)
            return value
        shape, (rows, *batch) = law.batch_shape, self.x.shape[:-1]
        self.sizes.update(shape)
        shared = (
            1 + len(batch) if rows == 1 or shape[:1] == (rows,) else len(batch) * (list(shape[: len(batch)]) == batch)
        )
        own = self.axes_found[name] = min(self.axes.get(name, max(len(shape) - shared, 0)), len(shape))

        def draw(family: str, *parameters: Tensor, axes: int = 0) -> Tensor:
            return _draw(family, own + axes, self.x, *parameters)

        for reduce in (_by_counts, _by_reals) if not self.directly and _samples_as_its_base(law) else ():
            if (reduced := reduce(law, draw)) is not None:
                return reduced
        self.unknown = type(law).__name__
        return law.expand(common_shape((*self.x.shape[:-1], *[1] * own), shape)).sample()  # type: ignore[no-any-return]
