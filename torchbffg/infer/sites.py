"""Put a conditioned process into a Pyro model, and a guided one into a Pyro guide."""

import contextvars
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg import _private
from torchbffg.infer.opaque import opaque
from torchbffg.infer.plates import Placement, place
from torchbffg.kernels.base import require
from torchbffg.model import Model
from torchbffg.paths.laws import GuidedPath, PathLaw
from torchbffg.paths.refine import Linearisation
from torchbffg.paths.step_size import coarse_step
from torchbffg.sweeps.draw import Draw

# Our own samplers and optimiser set this, to handle the noise and the auxiliary themselves.
taken_over: contextvars.ContextVar[Callable[..., Any] | None] = contextvars.ContextVar("taken_over", default=None)
_UNREFINED = Linearisation(rounds=0, patience=0)
_PERSISTENT = 25  # calls in a row with too coarse a step: more than a sampler's warm-up spends far out in θ
_GROSS = 2.0  # times the limit on a step's error: so much is reported at the first call


class _Site:
    """A model on its graph, at a Pyro site. All that is computed from it goes through `compute`, which Pyro can jit."""

    def __init__(self, name: str, model: Model, placement: Placement) -> None:
        self.model, self.placement, self.traced = model, placement, torch.jit.is_tracing()
        with _private.untraced():
            self.guided = self._filter()
            self._check_step(name)
            placement.check(self.guided.batch_shape)
        self.process = self.guided._process

    def _filter(self) -> GuidedPath:
        return GuidedPath(self.model._filter(self.placement.graph, check_step=False, pairing=self.placement.pairing))

    def _check_step(self, name: str) -> None:
        """Pyro's tools try parameters that they will not keep, so one bad call among good ones says nothing."""
        coarse = coarse_step(self.guided._process)
        calls: list[int] = self.guided._process.index.keep(("coarse calls", name), list)
        if coarse and (sum(calls) == _PERSISTENT or (not calls and coarse.excess > _GROSS)):
            coarse.warn()
        calls[:] = [sum(calls) + 1 if coarse else 0]

    def compute(self, work: Callable[[GuidedPath], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        return opaque(lambda: work(self._filter() if self.traced else self.guided))

    def drawn(self, make: Callable[[GuidedPath], Draw]) -> Any:
        return _TracedDraw(self, make) if self.traced else make(self.guided)

    def noise(self, name: str) -> Tensor:
        process, (_, pairing, most, _) = self.process, self.placement
        shape = (*self.guided.batch_shape, process.index.size, process.noise_size)
        if pairing:
            shape = (*self.batch_shape, most, process.noise_size)
        normal = dist.Normal(process.like.new_zeros(()), 1.0, validate_args=False)
        return pyro.sample(name, normal.expand(shape).to_event(2))

    def unpadded(self, rows: Tensor, owners: np.ndarray) -> Tensor:
        return self.placement.unpadded(rows, owners) if self.placement.pairing else rows

    @property
    def batch_shape(self) -> tuple[int, ...]:
        with _private.untraced():
            return tuple(self.placement.total(self.guided.log_normalizer).shape)

    def record(self, name: str, states: Tensor) -> None:
        """The states of all graphs are one value, so they have no entry for each along a plate."""
        with _private.untraced():
            reached = self.placement.pairing and self.placement.pairing.reaches(states.shape[:-2])
        states = self.placement.at_site(states.unsqueeze(-3), 2) if reached else states
        with _private.given(name, states):
            pyro.deterministic(name, states, event_dim=2)


class _TracedDraw:
    """Stands in for a Draw inside a trace. Each attribute that is read becomes one operation of the trace."""

    def __init__(self, site: _Site, make: Callable[[GuidedPath], Draw]) -> None:
        def weight_and_states(guided: GuidedPath) -> tuple[Tensor, Tensor]:
            draw = make(guided)
            return draw.log_weight, draw.states

        self._site, self._make = site, make
        self.log_weight, self.states = site.compute(weight_and_states)

    def __getattr__(self, name: str) -> Tensor:
        require(name in ("paths", "times", "edge_log_weight"), f"A Draw has no {name} under Pyro's jit.")
        return self._site.compute(lambda guided: (getattr(self._make(guided), name),))[0]


class _SiteLaw(dist.TorchDistribution):
    """A law of paths where the plain one cannot stand: in a trace, or in a plate, with a padded path for each graph."""

    arg_constraints: dict[str, Any] = {}
    support = PathLaw.support

    def __init__(self, site: _Site, choose: Callable[[GuidedPath], PathLaw], batch_shape: Any = None) -> None:
        self.site, self.choose, self.owners = site, choose, site.guided._point_owners
        self.has_rsample, event = site.guided.has_rsample, site.guided.event_shape
        if site.placement.pairing:
            points = max((rule.points for rule in site.process.rules), default=1)
            event = torch.Size((site.placement.most_vertices * points, event[1]))
        super().__init__(torch.Size(site.batch_shape if batch_shape is None else batch_shape), event, False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_SiteLaw":
        return _SiteLaw(self.site, self.choose, batch_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        site, lead = self.site, [*sample_shape, *self.batch_shape]
        if site.placement.pairing:
            del lead[site.placement.pairing.axis]
        like = site.process.like
        noise = torch.randn(
            *lead, site.process.index.size, site.process.noise_size, dtype=like.dtype, device=like.device
        )

        def value(guided: GuidedPath) -> tuple[Tensor]:
            path = self.choose(guided)._value(self.choose(guided).draw(noise=noise))
            return (site.placement.padded(path, self.owners, self.event_shape[0]) if site.placement.pairing else path,)

        return site.compute(value)[0]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.rsample(sample_shape).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        return self.scored(value, lambda guided, path: self.choose(guided)._log_probs(path))

    def scored(self, value: Tensor, score: Callable[[GuidedPath, Tensor], Tensor]) -> Tensor:
        site = self.site
        return site.compute(lambda guided: (site.placement.total(score(guided, site.unpadded(value, self.owners))),))[0]


def _path_site(name: str, site: _Site, choose: Callable[[GuidedPath], PathLaw]) -> Tensor:
    plain = not site.traced and not site.placement.pairing
    return pyro.sample(name, choose(site.guided) if plain else _SiteLaw(site, choose))


def condition(name: str, model: Model, graph: Data, *, states: bool = False, plate: str | bool = True) -> Draw | None:
    """Add the likelihood of the graph's observations to the Pyro model that is running.

    An exact model adds its exact log-likelihood, samples nothing and returns None, unless `states` is set.
    Any other samples standard normal noise at the site `name_noise`, adds the log-weight of the path that it drives
    at `name_weight`, records the states at `name`, and returns the Draw. That is exact for the discretised model.

    Under a guide that calls `guide(name, ...)`, the site `name` is the path itself. Where `name` is given a value, as
    `Predictive` gives it, the Draw holds that value.

    Args:
        plate: in a plate with an entry for each graph of a batch, each graph is scored under its own parameters. If
            the plate subsamples, pass the whole batch or the chosen graphs. Name the plate if several fit; with False,
            every graph is scored under every parameter.
    """
    require(isinstance(model, Model), f"condition takes a name, a Model and a graph; not a {type(model).__name__}.")
    placement, handler = place(graph, plate), taken_over.get()
    if handler is not None:
        return handler(name, model, placement)
    replayed = _private.replayed(name)
    site = _Site(name, model._with(linearisation=_UNREFINED) if replayed else model, placement)
    if replayed:
        path, law = _path_site(name, site, lambda guided: guided.law), _SiteLaw(site, lambda guided: guided.law)
        pyro.factor(f"{name}_weight", law.scored(path, GuidedPath._observation_log_probs))
        return site.drawn(lambda guided: guided.law.unpack(site.unpadded(path, law.owners)))
    if site.guided.exact and not states:
        draw, (log_weight,) = None, site.compute(lambda guided: (placement.total(guided.log_normalizer),))
    else:
        draw, log_weight = _drawn(name, site)
        site.record(name, draw.states)
    pyro.factor(f"{name}_weight", log_weight.masked_fill(log_weight.isnan(), -math.inf))
    return draw


def _drawn(name: str, site: _Site) -> tuple[Draw, Tensor]:
    """The Draw and its weight: from the noise, unless the site `name` has been given a path or states."""
    noise, given = site.noise(f"{name}_noise"), _private.given_value(name)
    law = None if given is None else _SiteLaw(site, lambda guided: guided.law)
    if law is not None and given.shape[-2:] == law.event_shape:
        joint = law.log_prob(given) + law.scored(given, GuidedPath._observation_log_probs)
        return site.drawn(lambda guided: guided.unpack(site.unpadded(given, law.owners))), joint
    draw = site.drawn(lambda guided: guided.draw(noise=site.unpadded(noise, site.process.index.graph_ids)))
    log_weight = site.placement.total(draw.log_weight)
    if given is not None:
        pairing = site.placement.pairing
        given = (
            site.placement.by_graph(given, 2)[..., 0, :, :] if pairing and pairing.reaches(given.shape[:-2]) else given
        )
        draw = site.drawn(lambda guided: guided._with_states(given))
    return draw, log_weight


def guide(name: str, model: Model, graph: Data, *, plate: str | bool = True) -> None:
    """In a Pyro guide: sample the path that `condition(name, ...)` asks for from the model's GuidedPath."""
    _path_site(name, _Site(f"{name} in the guide", model, place(graph, plate)), lambda guided: guided)
