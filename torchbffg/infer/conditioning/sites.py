"""Put a conditioned process into a Pyro model, and a guided one into a Pyro guide."""

import contextlib
import contextvars
import math
import warnings
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions import scores
from torchbffg.distributions.gradients import warning_of_jumps
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.laws import GuidedPath, proposal_of
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, MANY_PARTICLES, Particles
from torchbffg.distributions.path_law import PathLaw
from torchbffg.distributions.policy.choice import checked_smc, choose, guide_for_chains
from torchbffg.distributions.policy.runs import is_poor
from torchbffg.errors import NumericalError, ReliabilityWarning, require
from torchbffg.graph.index import index_of
from torchbffg.guides.linearised import Linearisation
from torchbffg.guides.references import References
from torchbffg.guides.refinement import for_simulation
from torchbffg.guides.step_size import coarse_step
from torchbffg.infer.conditioning.jit import opaque
from torchbffg.infer.conditioning.plates import Placement, place
from torchbffg.infer.conditioning.weights import SampledOnce
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.functions.callables import Identity, kind_of
from torchbffg.kernels.resolution import Resolution
from torchbffg.model import Model, filter_model, fixed_resolution, process_of, unfiltered, with_resolution
from torchbffg.planning.process import kind_of_process
from torchbffg.support import _private, _records
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.draw import Draw, in_place_of, weighted_paths

# Our own samplers and optimiser set this, to handle the noise and the auxiliary themselves.
taken_over: contextvars.ContextVar[Callable[[str, Model, Placement], Draw | None] | None]
taken_over = contextvars.ContextVar("taken_over", default=None)
replaced_graphs: contextvars.ContextVar[Mapping[str, Data] | None] = contextvars.ContextVar("replaced", default=None)
_UNREFINED = Linearisation(rounds=0, patience=0)
# Too coarse a step is reported after this many calls in a row, which is more than a warm-up spends far out in θ.
_PERSISTENT = 25
# The guide is tested at this interval of calls. By the first test, a sampler or an optimiser is near the posterior.
_SETTLED = 200
_GROSS = 2.0  # a step whose error is this many times the limit is reported at the first call
_PARTICLES_FOR_EACH = 4  # draw that is resampled from them, so that few draws are copies of one another


@dataclass
class _Calls:
    """What a site keeps between calls. It decides when a check is made, and never what that finds."""

    total: int = 0
    coarse_in_a_row: int = 0
    chosen: tuple[Tensor, Guide, int] | None = None  # the totals of a filter, with its guide and its particles


class _Conditioned:
    """A model on its graph, at a Pyro site. All that is computed from it goes through `compute`, which Pyro can jit."""

    def __init__(
        self, name: str, model: Model, placement: Placement, linearisation: Linearisation | None = None
    ) -> None:
        self.placement, self.traced = placement, _private.is_tracing()
        self._filter = partial(filter_model, model, placement.graph, placement.pairing, linearisation)
        with _private.untraced():
            self.filtered = self._filter()
            self.plan = self.filtered.plan
            self._check_step(name)
            placement.check(self.plan.batch_shape)

    def _calls(self, name: str) -> _Calls:
        """Counted apart for each kind of model, so that none inherits the verdict on another."""
        counts = self.plan.index.keep("calls of Pyro sites", weakref.WeakKeyDictionary[Identity, dict[str, _Calls]])
        return counts.setdefault(kind_of_process(self.filtered.process), {}).setdefault(name, _Calls())

    def _check_step(self, name: str) -> None:
        """Pyro's tools try parameters that they will not keep, so one bad call among good ones says nothing."""
        coarse, calls = coarse_step(self.filtered.auxiliary), self._calls(name)
        calls.total, calls.coarse_in_a_row = calls.total + 1, calls.coarse_in_a_row + 1 if coarse else 0
        gross = coarse and coarse.excess > _GROSS and calls.total == 1
        if coarse and (gross or not calls.coarse_in_a_row % _PERSISTENT):
            coarse.warn()

    def check_guide(self, name: str) -> None:
        """Pyro's tools need one smooth guide at every θ, so it is only tested now and then, once θ has settled."""
        if not self._calls(name).total % _SETTLED and self.filtered.process.parts.guide == "auto":
            with contextlib.suppress(NumericalError):
                if better := guide_for_chains(self.filtered):
                    warnings.warn(
                        f"The guide of {name!r} misses part of the posterior of its paths, and Pyro's own tools "
                        f"cannot change it. Use sample_posterior, or Model(guide={better.name!r}) with Importance.",
                        ReliabilityWarning,
                        stacklevel=2,
                    )

    @torch.no_grad()
    def from_posterior(self, name: str, like: Draw) -> Draw:
        """Draw as many paths as `like` has, from the posterior itself, by resampling those of SMC.

        `Predictive` may call the model once for each draw, so the guide is kept for as long as the filter is the same.
        """
        calls, drawn = self._calls(name), weighted_paths(like)
        count, filtered = drawn.lanes[0], self.filtered
        particles = max(DEFAULT_PARTICLES, _PARTICLES_FOR_EACH * count)
        if calls.chosen and torch.equal(calls.chosen[0], filtered.totals):
            run = Particles(filtered.under(calls.chosen[1]), max(particles, calls.chosen[2]), None)
        else:
            run = choose(filtered, particles, None).run
            if is_poor(run):
                run = checked_smc(filtered, max(particles, MANY_PARTICLES))
            calls.chosen = filtered.totals, run.filtered.guide, run.count
        return in_place_of(like, run.resampled(count))

    def compute(self, work: Callable[[Filtered], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        return opaque(lambda: work(self._filter() if self.traced else self.filtered))

    def drawn(self, make: Callable[[Filtered], Draw]) -> Draw:
        return cast(Draw, _TracedDraw(self, make)) if self.traced else make(self.filtered)

    def noise(self, name: str) -> Tensor:
        plan, (_, pairing, most, *_) = self.plan, self.placement
        rows = (*self.batch_shape, most) if pairing else (*plan.batch_shape, plan.index.size)
        normal = dist.Normal(plan.like.new_zeros(()), 1.0, validate_args=False)
        noise = pyro.sample(name, normal.expand((*rows, plan.noise_size)).to_event(2))
        with _private.untraced():
            require(
                noise.shape[-2] == rows[-1],
                f"The site {name!r} was given the noise of {noise.shape[-2]} vertices, and this graph has {rows[-1]}. "
                "A Pyro guide learns that noise for one graph. For minibatches, use condition(..., bound=True).",
            )
        return noise

    def unpadded(self, rows: Tensor, owners: np.ndarray | None = None) -> Tensor:
        """Rows that belong to the given `owners`, or else to the points of a path."""
        if not self.placement.pairing:
            return rows
        return self.placement.unpadded(rows, scores.point_owners(self.plan) if owners is None else owners)

    def scored(self, path: Tensor, score: Callable[[Filtered, Tensor], Tensor]) -> Tensor:
        return self.compute(lambda filtered: (self.placement.total(score(filtered, self.unpadded(path))),))[0]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        with _private.untraced():
            return tuple(self.placement.total(self.filtered.log_normalizer).shape)

    def record(self, name: str, states: Tensor) -> None:
        """The states of all graphs are one value, so they have no entry for each along a plate."""
        with _private.untraced():
            reached = self.placement.pairing and self.placement.pairing.reaches(states.shape[:-2])
        states = self.placement.at_site(states.unsqueeze(-3), 2) if reached else states
        with _private.given(name, states):
            pyro.deterministic(name, states, event_dim=2)


class _TracedDraw:
    """Stands in for a Draw inside a trace. Each attribute that is read becomes one operation of the trace."""

    def __init__(self, site: _Conditioned, make: Callable[[Filtered], Draw]) -> None:
        self._site, self._make = site, make
        self.log_weight, self.states = site.compute(lambda filtered: ((draw := make(filtered)).log_weight, draw.states))

    def __getattr__(self, name: str) -> Tensor:
        require(name in ("paths", "times", "edge_log_weight"), f"A Draw has no {name} under Pyro's jit.")
        return self._site.compute(lambda filtered: (getattr(self._make(filtered), name),))[0]


def _on_one_grid(name: str, model: Model, whole: Data, placement: Placement, follows_guide: bool = False) -> Model:
    """Fix the model's default steps, because Pyro's tools need each site to keep its shape.

    They follow the time scales at the site's first call on this graph. That call is seldom at parameters that fit the
    data, so the data have no say.
    """
    with _private.untraced():
        chosen = index_of(whole).keep("steps of Pyro sites", dict[Hashable, Resolution])
        if not follows_guide and not fixed_resolution(model):
            kernels = [own for own in model.transition.modules() if isinstance(own, Kernel)]
            made_of = (kind_of(x) for own in kernels for x in (own, *vars(own).values()) if callable(x))
            if (key := (name, *made_of)) not in chosen:
                chosen[key] = for_simulation(process_of(model, placement.graph, placement.pairing)).resolution
            chosen[name] = chosen[key]
        return with_resolution(model, chosen.get(name))


def _law(filtered: Filtered, guided: bool) -> PathLaw:
    return GuidedPath(filtered, chooses=False) if guided else PathLaw(unconditioned(filtered.process))


class _SiteLaw(dist.TorchDistribution):
    """A law of paths where the plain one cannot stand: in a trace, or in a plate, with a padded path for each graph."""

    arg_constraints = {}
    support = PathLaw.support

    def __init__(self, site: _Conditioned, guided: bool, batch_shape: Sequence[int] | None = None) -> None:
        self.site, self.guided, self.has_rsample, plan = site, guided, site.plan.smooth, site.plan
        points = sum(scores.point_counts(plan))
        if site.placement.pairing:
            points = site.placement.most_vertices * max((traits.points for traits in plan.traits), default=1)
        shape = site.batch_shape if batch_shape is None else batch_shape
        super().__init__(torch.Size(shape), torch.Size((points, plan.space.size)), False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "_SiteLaw":
        return _SiteLaw(self.site, self.guided, batch_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        plan, placement, lead = self.site.plan, self.site.placement, [*sample_shape, *self.batch_shape]
        if placement.pairing:
            del lead[placement.pairing.axis]
        noise = torch.randn(*lead, plan.index.size, plan.noise_size, dtype=plan.like.dtype, device=plan.like.device)

        def value(filtered: Filtered) -> tuple[Tensor]:
            path = scores.as_value(
                weighted_paths(_law(filtered, self.guided).draw(noise=noise)),
                _records.common_shape(lead, plan.batch_shape),
            )
            return (
                placement.padded(path, scores.point_owners(plan), self.event_shape[0]) if placement.pairing else path,
            )

        return self.site.compute(value)[0]

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.rsample(sample_shape).detach()

    def log_prob(self, value: Tensor) -> Tensor:
        return self.site.scored(value, lambda own, path: scores.log_probs(proposal_of(_law(own, self.guided)), path))


def _path_site(name: str, site: _Conditioned, guided: bool) -> Tensor:
    plain = not site.traced and not site.placement.pairing
    return pyro.sample(name, _law(site.filtered, guided) if plain else _SiteLaw(site, guided))


def condition(
    name: str,
    model: Model,
    graph: Data,
    *,
    states: bool = False,
    plate: str | bool = True,
    bound: bool | References = False,
) -> Draw | None:
    """Add the likelihood of the graph's observations to the Pyro model that is running.

    An exact model adds its exact log-likelihood. It samples nothing and returns None, unless `states` is set.

    Any other model samples standard normal noise at the site `name_noise`, and draws the guided path that this noise
    drives. It adds the path's log-weight at `name_weight`, records its states at `name`, and returns the `Draw`. That
    is exact for the discretised model.

    Under a Pyro guide that calls `guide(name, ...)`, the site `name` is the path itself. If `name` is given a value, as
    `Predictive` gives it one, the `Draw` holds that value. If `Predictive` gives neither the states nor the noise,
    they are drawn from the posterior by SMC, because it discards the weight.

    Args:
        name: the start of the names of the sites.
        model: the process.
        graph: the data.
        states: whether to sample the states of an exact model too.
        plate: in a plate with an entry for each graph of a batch, each graph is scored under its own parameters. If
            several plates fit, name the one that you mean. With False, every graph is scored under every set of
            parameters. If the plate subsamples, you may pass the whole batch or only the chosen graphs.
        bound: for SVI, add `smoother_bound` in place of the likelihood, and return None. No site then belongs to one
            graph, so minibatches may have any size. Give a `References` to keep the guides between steps. Our own
            samplers and `maximum_likelihood` ignore this, and stay exact.

    Example:
        >>> def pyro_model():
        ...     sigma = pyro.sample("sigma", pyro.distributions.HalfNormal(1.0))
        ...     condition("x", Model(0.0, LinearDiffusion(diffusion=sigma)), graph)
    """
    require(isinstance(model, Model), f"condition takes a name, a Model and a graph; not a {type(model).__name__}.")
    placement, handler = place((replaced_graphs.get() or {}).get(name, graph), plate), taken_over.get()
    if handler is not None:
        return handler(name, model, placement)
    with SampledOnce(name, placement.plate):
        if not bound:
            return _with_paths(name, model, graph, placement, states)
        require(not states, "With bound, the states are not sampled. Leave out states=True.")
        require(not _private.is_tracing(), "A compiled trace would keep the first noise of the bound. Turn jit off.")
        guided = unfiltered(model, process_of(model, placement.graph, placement.pairing))
        pyro.factor(f"{name}_weight", placement.total(guided.smoother_bound(None if bound is True else bound).value))
        return None


def _with_paths(name: str, model: Model, graph: Data, placement: Placement, states: bool) -> Draw | None:
    replayed = _private.replayed(name)
    site = _Conditioned(
        name, _on_one_grid(name, model, graph, placement, replayed), placement, _UNREFINED if replayed else None
    )
    if replayed:
        path = _path_site(name, site, guided=False)
        pyro.factor(f"{name}_weight", site.scored(path, scores.observation_log_probs))
        return site.drawn(lambda filtered: scores.unpack(unconditioned(filtered.process), site.unpadded(path)))
    if site.plan.exact and not states:
        draw, (log_weight,) = None, site.compute(lambda filtered: (placement.total(filtered.log_normalizer),))
    else:
        draw, log_weight = _drawn(name, site)
        site.record(name, draw.states)
    pyro.factor(f"{name}_weight", log_weight.masked_fill(log_weight.isnan(), -math.inf))
    return draw


def _drawn(name: str, site: _Conditioned) -> tuple[Draw, Tensor]:
    """The Draw and its weight: from the noise, unless the site `name` has been given a path or states."""
    noise, given, placement = site.noise(f"{name}_noise"), _private.given_value(name), site.placement
    if given is not None and given.shape[-2:] == (law := _SiteLaw(site, guided=False)).event_shape:
        joint = law.log_prob(given) + site.scored(given, scores.observation_log_probs)
        return site.drawn(lambda filtered: scores.unpack(filtered, site.unpadded(given))), joint
    draw = site.drawn(lambda filtered: _law(filtered, True).draw(noise=site.unpadded(noise, site.plan.index.graph_ids)))
    log_weight = placement.total(draw.log_weight)
    if not site.traced:
        site.check_guide(name)
        if log_weight.requires_grad and weights_jump(site.filtered, weighted_paths(draw).paths.states):
            log_weight = warning_of_jumps(log_weight, "That misleads SVI and slows NUTS. Use sample_posterior.")
    if given is None and not site.plan.exact and not site.traced and _private.is_unweighted(f"{name}_noise"):
        draw = site.from_posterior(name, draw)
    if given is not None:
        paired = placement.pairing and placement.pairing.reaches(given.shape[:-2])
        states = placement.by_graph(given, 2)[..., 0, :, :] if paired else given
        draw = site.drawn(lambda filtered: Draw(*scores.with_states(filtered, states)))
    return draw, log_weight


def guide(name: str, model: Model, graph: Data, *, plate: str | bool = True) -> None:
    """In a Pyro guide, sample the path that `condition(name, ...)` asks for, from the model's `GuidedPath`.

    The arguments are those of `condition`. The model may differ from the one given there in how it is guided.

    Example:
        >>> def pyro_guide():
        ...     guide("x", model, graph)
    """
    placement = place(graph, plate)
    _path_site(name, _Conditioned(f"{name} in the guide", _on_one_grid(name, model, graph, placement), placement), True)
