"""A Pyro model function as a density on a flat, unconstrained vector, with its conditioned processes set apart."""

import contextlib
import copy
import dataclasses
import functools
import warnings
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, cast

import pyro
import torch
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from torch import Tensor
from torch.distributions import biject_to

from torchbffg.compiler.tape import Taped
from torchbffg.distributions.laws import GuidedPath
from torchbffg.distributions.particles.resolution import resolved_filter
from torchbffg.distributions.particles.smc import Particles
from torchbffg.distributions.particles.weights import alive
from torchbffg.distributions.policy.choice import guide_for_chains
from torchbffg.errors import InputError, NumericalError, ReliabilityWarning, require
from torchbffg.guides.clouds import fixed_noise
from torchbffg.guides.filtering import coarse_step_along_paths
from torchbffg.guides.kinds import BOOTSTRAP, bootstrap
from torchbffg.guides.precision import is_precise, rounding_error, warn_of_rounding
from torchbffg.guides.step_size import coarse_step
from torchbffg.infer.conditioning.plates import Placement
from torchbffg.infer.conditioning.point import Guides, Point, Unfiltered
from torchbffg.infer.conditioning.reader import SiteReader
from torchbffg.infer.conditioning.sites import taken_over
from torchbffg.infer.results.names import SubjectAxes
from torchbffg.kernels.resolution import Resolution
from torchbffg.model import Model, filter_model, fixed_resolution, process_of, with_resolution
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.support import _private
from torchbffg.support._conventions import HARMLESS
from torchbffg.support._validation import Unvalidated
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import Draw, WeightedPaths
from torchbffg.sweeps.guiding.forward import guide_forward

FAILURES = (NumericalError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]  # public, but not hinted


class _Spy:
    """Stands in for a Draw, to learn whether the model function reads it."""

    def __init__(self, make: Callable[[], Draw], target: "Target") -> None:
        self.__dict__.update(_make=make, _target=target)

    def __getattr__(self, name: str) -> Any:
        self._target.reads_draws = True
        return getattr(self._make(), name)


class Target:
    """A Pyro model function that can be evaluated at any flat, unconstrained vector u.

    Attributes:
        size: the length of the flat vector u.
        shapes: the shape of each process's noise for one particle, for those that need noise.
        reads_draws: the model function uses what `condition` returns, so it must be run again for new noise.
        resolutions: the default steps of each process, which are the same at every θ.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        resolutions: Mapping[str, Resolution] | None = None,
    ) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self.resolutions, self._refinable = dict(resolutions or {}), list[str]()
        self.reads_draws = False
        self.models: dict[str, tuple[Model, Placement]] = {}
        self.plans: dict[str, Plan] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.sites: dict[str, Tensor] = {}
        self.smooth = True
        self.vectorises = True  # this becomes False once the model function has failed under vmap
        # Of the handlers around the caller, these change the density. The rest would only watch every evaluation.
        active = reversed(_private.pyro_handlers())
        self._handlers = [
            copy.copy(h) for h in active if isinstance(h, ScaleMessenger | MaskMessenger | ConditionMessenger)
        ]
        self.fixed_parameters: list[str] = []
        self.subject_axes: SubjectAxes = {}
        self._tapes = weakref.WeakSet[Taped]()
        self._verdicts: dict[Hashable, Any] = {}
        self.on_evaluation: Callable[[], object] = lambda: None  # for a progress bar

    def taped(self, function: Callable[..., Sequence[Tensor]], patience: int = 0) -> Taped:
        """A function that runs this model, to be repeated without Python."""
        self._tapes.add(taped := Taped(function, patience))
        return taped

    def check_tapes(self) -> None:
        """Raise `WrongTape` unless what the tapes have given so far can be trusted."""
        for taped in list(self._tapes):
            with contextlib.suppress(*FAILURES):
                taped.check()

    def _run(
        self, free: Mapping[str, Tensor] | None, handler: Callable[[SiteReader, str, Model, Placement], Draw | None]
    ) -> SiteReader:
        def at_site(name: str, model: Model, placement: Placement) -> Draw | None:
            with unvalidated.suspended():
                if fixed_resolution(model) and name in self._refinable:
                    self._refinable.remove(name)
                return handler(reader, name, with_resolution(model, self.resolutions.get(name)), placement)

        token = taken_over.set(at_site)
        try:
            with pyro.poutine.block(), SiteReader(free) as reader, Unvalidated() as unvalidated:
                functools.reduce(lambda inner, outer: outer(inner), self._handlers, self.function)(
                    *self.args, **self.kwargs
                )
        finally:
            taken_over.reset(token)
        return reader

    def _unfiltered(self, reader: SiteReader, name: str, model: Model, placement: Placement) -> Draw:
        self.models[name] = model, placement
        return cast(
            Draw,
            _Spy(
                lambda: GuidedPath(filter_model(model, placement.graph, placement.pairing), False).draw(),
                self,
            ),
        )

    @torch.no_grad()
    def prior_draws(self, count: int) -> Tensor:
        """Draw vectors u [count, size] from the prior. This also finds out which sites the model has."""
        draws = []
        for _ in range(count):
            reader = self._run(None, self._unfiltered)
            self.sites = {
                name: biject_to(prior.support).inv(reader.values[name]) for name, prior in reader.priors.items()
            }
            require(bool(self.models), "The model function never calls torchbffg.condition.")
            draws.append(self.flatten(self.sites))
        self.size, self.fixed_parameters = len(draws[0]), reader.parameters
        for name, (model, placement) in self.models.items():
            process = process_of(model, placement.graph, placement.pairing)
            plan = self.plans[name] = process.plan
            if len(process.default_steps):
                self.resolutions.setdefault(name, process.resolution)
                self._refinable += [name] * (name not in self._refinable)
            self.shapes[name] = (plan.index.size, *plan.batch_shape, plan.noise_size)
            self.smooth &= plan.exact or plan.smooth
        self.subject_axes = self._subject_axes(reader)
        return torch.stack(draws)

    @property
    def has_default_steps(self) -> bool:
        return bool(self._refinable)

    @torch.no_grad()
    def finer_resolutions(self, u: Tensor) -> dict[str, Resolution] | None:
        """The resolutions that the parameters u need, or None if the present ones will do."""
        self.values(u)
        found = dict(self.resolutions)
        for name in self._refinable:
            model, placement = self.models[name]
            with contextlib.suppress(*FAILURES), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
                process = process_of(model, placement.graph, placement.pairing)
                found[name] = resolved_filter(process, model.linearisation).process.resolution
        return None if found == self.resolutions else found

    def _subject_axes(self, reader: SiteReader) -> SubjectAxes:
        """The sites that have an entry for each subject, as they stand in the plate that runs over the subjects."""
        found: SubjectAxes = {}
        for name, (_, placement) in self.models.items():
            subjects = self.plans[name].index.subjects
            for site, plates in reader.plates.items() if subjects else ():
                shape = reader.values[site].shape
                fitting = [axis for axis in range(-len(shape), 0) if shape[axis] == len(subjects)]
                if placement.plate in plates and (plates[placement.plate] in fitting or len(fitting) == 1):
                    found[site] = plates[placement.plate] if fitting[1:] else fitting[0], subjects
        return found

    @staticmethod
    def flatten(free: Mapping[str, Tensor]) -> Tensor:
        return torch.cat(
            [
                torch.zeros(0, dtype=torch.float64, device="cpu"),
                *(x.detach().flatten().cpu().double() for x in free.values()),
            ]
        )

    def _free(self, u: Tensor) -> dict[str, Tensor]:
        pieces = u.split([site.numel() for site in self.sites.values()]) if self.sites else ()
        return {name: piece.to(site).reshape(site.shape) for (name, site), piece in zip(self.sites.items(), pieces)}

    def unconstrained(self, values: Mapping[str, Any], rest: Tensor) -> Tensor:
        """u, from the values of some sites; the others are as in `rest`."""
        unknown = set(values) - set(self.sites)
        require(not unknown, f"There is no parameter {sorted(unknown)} to start from. There are {sorted(self.sites)}.")
        free, priors = self._free(rest), self._run(self._free(rest), self._unfiltered).priors
        for name, value in values.items():
            value = torch.as_tensor(value, dtype=free[name].dtype, device=free[name].device).expand(
                priors[name].shape()
            )
            free[name] = biject_to(priors[name].support).inv(value)
            require(
                bool(priors[name].support.check(value).all() and free[name].isfinite().all()),
                f"The start of {name!r} is not inside its prior's support.",
            )
        return self.flatten(free)

    def values(self, u: Tensor) -> dict[str, Tensor]:
        """The sites' values, without filtering anything."""
        return self._run(self._free(u), self._unfiltered).values

    def log_prior(self, u: Tensor) -> Tensor:
        return self._run(self._free(u), self._unfiltered).log_prior

    def unfiltered(self, u: Tensor) -> Unfiltered:
        found: dict[str, Auxiliary] = {}

        def handle(reader: SiteReader, name: str, model: Model, placement: Placement) -> None:
            require(name not in found, f"condition was called twice with the name {name!r}")
            require(_private.pyro_handlers()[-1:] == [reader], "condition is inside a plate, a scale or a mask")
            found[name] = AuxiliaryFamily(process_of(model, placement.graph)).about(None)

        reader = self._run(self._free(u), handle)
        return Unfiltered(reader.log_prior + reader.log_rest, found)

    def at(
        self,
        u: Tensor,
        noise: Mapping[str, Tensor] | None = None,
        guides: Guides | None = None,
        rounds: int = 0,
        hasty: bool = False,
        instead: Mapping[str, Callable[[Process], Filtered]] | None = None,
    ) -> Point:
        """Filter every process, and draw those that have noise here.

        Given `guides` are refined by `rounds`. Others are found afresh, and with no damped search if `hasty`. Noise
        that is a vector holds the number of particles and the seed of a particle filter, to run in place of a draw.
        A process that is named in `instead` is filtered by that function.
        """
        self.on_evaluation()
        references, steerings = guides or Guides({}, {})
        filtered: dict[str, Filtered] = {}
        draws: dict[str, WeightedPaths] = {}
        powers: dict[str, Tensor] = {}
        runs: dict[str, Particles] = {}

        def handle(reader: SiteReader, name: str, model: Model, placement: Placement) -> Draw | None:
            require(name not in filtered, f"condition was called twice with the name {name!r}.")
            how = model.linearisation
            if name in references and how.reference is None:
                how = dataclasses.replace(how, rounds=rounds, paths=8, patience=0, reference=references[name])
            elif hasty:
                how = dataclasses.replace(how, patience=0)
            resampled = noise is not None and name in noise and noise[name].dim() == 1
            is_blind = resampled and steerings.get(name) is BOOTSTRAP  # which needs no other guide
            if other := bootstrap if is_blind else instead and instead.get(name):
                own = filtered[name] = other(process_of(model, placement.graph, placement.pairing, self._verdicts))
            else:
                own = filter_model(model, placement.graph, placement.pairing, how, self._verdicts)
                own = filtered[name] = own.under(steerings[name]) if name in steerings else own
            placement.check(own.plan.batch_shape)
            if (power := reader.power_of(name, own, placement)) is not None:
                powers[name] = power
            if noise and resampled:
                count, seed = map(int, noise[name][:2].abs())
                runs[name] = Particles(own, count, torch.Generator(own.plan.like.device).manual_seed(seed))
            elif noise and name in noise:
                draws[name] = guide_forward(own, noise[name])
            if not self.reads_draws:
                return None
            if name in draws and draws[name].lanes[0] == 1:
                return Draw(draws[name], own.plan.batch_shape)
            first = (
                noise[name][:, :1]
                if noise and name in noise
                else own.plan.like.new_zeros(self.shapes[name]).unsqueeze(1)
            )
            return Draw(guide_forward(own, first), own.plan.batch_shape)

        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            reader = self._run(self._free(u), handle)
        return Point(reader.log_prior, reader.log_rest, reader.values, filtered, draws, powers, runs)

    @property
    def noisy(self) -> list[str]:
        """The processes that need noise."""
        return [name for name, plan in self.plans.items() if not plan.exact or self.reads_draws]

    @torch.no_grad()
    def freeze(self, u: Tensor, hasty: bool = False) -> Guides:
        """The linearised guides, found afresh at u."""
        found = self.at(u, hasty=hasty).filtered
        return Guides({name: one.auxiliary.reference for name, one in found.items() if one.auxiliary.reference}, {})

    @torch.no_grad()
    def steered(self, u: Tensor, guides: Guides, in_tail: bool = False) -> Guides:
        """These guides, with a better kind in place of each that is not enough at u."""
        found = self.at(u, guides=guides._replace(steerings={})).filtered
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            chosen = {name: guide_for_chains(one, in_tail) for name, one in found.items()}
        return guides._replace(steerings={name: how for name, how in chosen.items() if how})

    @torch.no_grad()
    def review(self, point: Point, particles: int | None = None) -> None:
        """Give, for parameters that are kept, the warnings that `at` holds back.

        A pseudo-marginal chain with so many `particles` is exact only for the likelihood itself. Its power is
        estimated with a bias of s(s − 1)σ²/2, where σ² is the variance of the log-likelihood's estimate.
        """
        for name, filtered in point.filtered.items():
            plan, power = filtered.plan, point.powers.get(name)
            if coarse := coarse_step(filtered.linearised.auxiliary) or coarse_step_along_paths(filtered.linearised):
                coarse.warn()
            elif not is_precise(filtered.linearised, HARMLESS):
                warn_of_rounding(rounding_error(filtered.linearised), plan)
            if particles and power is not None and not plan.exact:
                spread = alive(guide_forward(filtered, fixed_noise(plan, 64)).totals).var(1, keepdim=True).nan_to_num(9)
                bias = float((power * (power - 1)).abs().mul(spread.expm1() / particles).sum()) / 2
                if bias > 0.1:
                    warnings.warn(
                        f"The likelihood of {name!r} is scaled, but it is only estimated, and the power of an "
                        f"estimate is biased: here by about {bias:.2g} nats. Use more particles, or repeat the graph "
                        "in a batch.",
                        ReliabilityWarning,
                        stacklevel=2,
                    )

    def no_start(self, u: Tensor) -> InputError:
        """The error for a model that has no finite density anywhere we looked, with the model's own reason."""
        self.values(u)
        with warnings.catch_warnings(record=True, action="always") as caught:
            for model, placement in self.models.values():
                GuidedPath(filter_model(model, placement.graph, placement.pairing)).draw(16)
        reason = f" {caught[0].message}" if caught else " Check the priors, and that the model can produce these data."
        return InputError(f"No parameters with a finite likelihood were found.{reason}")
