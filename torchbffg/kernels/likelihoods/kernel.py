"""Observations from any torch distribution."""

import contextlib
import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent
from torch.distributions.constraints import Constraint

from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import DataWarning, InputError, NumericalError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.functions.callables import (
    FAILURES,
    Identity,
    adapt,
    identity_of_record,
    is_dtype_error,
    kind_of,
    refuse_batch_norm,
    require_row_wise,
    trial_rows,
)
from torchbffg.kernels.functions.derivatives import with_derivative, with_two_derivatives
from torchbffg.kernels.functions.discontinuity import can_jump
from torchbffg.kernels.functions.recording import Recording, escapes_recording
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.kernel import Auxiliary, check_auxiliary, observing_auxiliary
from torchbffg.kernels.gaussians.nonlinear import GuidedObservation
from torchbffg.kernels.gaussians.observed_steps import ObservedStep, weight_loop
from torchbffg.kernels.interface import Loop, ObservationRule, ObservationTraits, Rule
from torchbffg.kernels.likelihoods import counts
from torchbffg.kernels.likelihoods.domain import constrained_parameters, made_valid, outside_domain, where_defined
from torchbffg.kernels.likelihoods.families import Family, Normals, family_of, gauss_newton
from torchbffg.kernels.likelihoods.moment_matching import FEW_DIMENSIONS, concave_part, match_moments
from torchbffg.kernels.parameters import batch_of, covariate_count
from torchbffg.kernels.setting import Setting
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.space import Space
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _modes, _private, _random, _records
from torchbffg.support._decisions import for_certain, holds
from torchbffg.support._records import Nested
from torchbffg.support._validation import Unvalidated


class Likelihood(Kernel):
    """An observation y ~ fn(x). Exact on finite states; on real states it is guided, with exact weights.

    Args:
        fn: x [..., d] ↦ a torch distribution over [..., columns], such as `Poisson(x.exp())`. A distribution over
            [...] stands for one column. Real states arrive as rows [n, d], which suits any network. Finite states
            arrive as integers, one for each site: `Normal(means[x], 1)`.
        auxiliary: a LinearGaussian; or an encoder, which turns rows of y into a Normal or a MultivariateNormal over the
            state. Gaps in y arrive as zeros, and an encoder of two arguments also gets a mask of what is seen. By
            default a quadratic is fitted to the log-density.
        covariates: pass the vertices' covariates to fn, as a second argument.

    Example:
        >>> counts = Likelihood(lambda x: torch.distributions.Poisson(x.exp()))
    """

    fn: Callable[..., Distribution]
    auxiliary: Auxiliary
    covariates: bool

    def __init__(
        self, fn: Callable[..., Distribution], *, auxiliary: Auxiliary = None, covariates: bool = False
    ) -> None:
        super().__init__()
        require(
            callable(fn),
            "Likelihood takes a function from states to a distribution: Likelihood(lambda x: Poisson(x.exp())).",
        )
        check_auxiliary(auxiliary, "Likelihood")
        self.hold(fn=fn, auxiliary=auxiliary, covariates=covariates)

    def _edge_rule(self, setting: Setting) -> Rule:
        raise InputError("Likelihood is an observation, not a transition. Pass it as Model(observation=...).")

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        return _LikelihoodObservation(self, setting)

    def _site_count(self, setting: Setting) -> int:
        """A distribution that gives all the columns from one site's state has one site."""
        return 1 if _LikelihoodObservation(self, setting).traits.width > 1 else setting.columns


class _LikelihoodObservation(GuidedObservation):
    kind: Identity

    def __init__(self, kernel: Likelihood, setting: Setting) -> None:
        real = not setting.space.states and not setting.space.parts
        given = observing_auxiliary(kernel.auxiliary, setting) if real else None
        super().__init__(setting, given)
        self.function = adapt(kernel.fn, False, setting.snapshot)[0]
        self.covariates = covariate_count(setting, kernel.covariates)
        x, law, self.recording = self._probe()
        shape = law.batch_shape + law.event_shape
        self.scalar = not law.event_shape and len(shape) < x.dim()
        width, lead = (1, shape) if self.scalar else (shape[-1], shape[:-1])
        require(len(law.event_shape) <= 1, "The distribution of Likelihood must be over numbers or vectors.")
        own = lead[1:] if len(lead) == x.dim() - 1 and lead[0] == 1 else lead
        self.batch_shape = batch_of(own, given.batch_shape if given else ())
        fitted = given is None if real else bool(setting.space.parts) and setting.components
        self.traits = ObservationTraits(width, self.batch_shape, bool(setting.space.states), fitted)
        self.joint, self._example = bool(law.event_shape), x
        self.kind = identity_of_record(self.recording, kind_of(kernel.fn), type(law), setting.space, self.batch_shape)
        self.recordings, self.family = [self.recording], self._family() if fitted else None
        self.is_mixture = self.family is not None and self.family.is_mixture

    def _probe(self) -> tuple[Tensor, Distribution, Recording]:
        """A state at which the function is defined, its distribution there, and the record of that call."""
        typical, batch_shape = self.setting.typical, self.setting.batch_shape
        laws, errors = list[Distribution](), list[NumericalError]()

        def call(x: Tensor, covariates: Tensor) -> Tensor:
            laws.append(self._law(x, covariates))
            return x

        others = (self.setting.space.valid(rows[:1]) for rows in trial_rows(typical, batch_shape))
        for x in itertools.chain([typical.expand(1, *batch_shape, -1).clone()], others):
            try:
                recording = _modes.with_gradients(partial(Recording, call, [x, x.new_zeros(self.covariates)]))
            except NumericalError as error:
                errors.append(error)
                continue
            for name, value, constraint in constrained_parameters(law := laws[-1]):
                if holds("valid parameter", constraint.check(value)):
                    continue
                if not recording.follows_arguments(value) or self._is_broadcast(name, x):
                    raise NumericalError(f"{_outside(name, law, constraint)}, whatever the state.")
            return x, law, recording
        raise errors[0]

    def _is_broadcast(self, name: str, x: Tensor) -> bool:
        """Whether the distribution stretches one value of this parameter over all states, as Normal(x, 1.0) does."""
        if self.covariates:
            return False
        law = self._law(torch.cat([x, x]), x.new_zeros(0))
        own = [value for other, value, _ in constrained_parameters(law) if other == name]
        return all(value.shape[:1] == (2,) and value.stride(0) == 0 for value in own)

    def can_jump(self) -> bool:
        def score(x: Tensor) -> Tensor:
            law = self._law(x, x.new_zeros(self.covariates))
            y = torch.ones(law.batch_shape + law.event_shape, dtype=x.dtype, device=x.device)
            return self._scored(law, y)

        if self.kind.escapes is None:
            self.kind.escapes = escapes_recording(score, [self._example])
        with _random.preserved([self._example.device]):
            return self.kind.escapes or can_jump(score, self._example)

    def fault_at(self, x: Tensor, covariates: Tensor | None) -> str | None:
        def fault(law: Distribution, _: Tensor) -> str | None:
            broken = ((name, rule) for name, value, rule in constrained_parameters(law) if not rule.check(value).all())
            return next((_outside(name, law, rule) for name, rule in broken), None)

        try:
            return self._on_rows(fault, x, x, covariates)
        except NumericalError as error:
            return str(error)

    def _check_function(self, readings: Readings) -> None:
        """Each row's score must depend on that row alone, and on finite states each column's on its own site."""
        space, state, exactly = self.setting.space, self.setting.typical, True
        if (self.kind.row_wise and self.recording.whole) or not readings.seen_on_host.any():
            return
        y = _filled(readings)[0, 0]

        def score(x: Tensor, covariates: Tensor | None = None) -> Tensor:
            return self._columns(self._law(x, covariates), y).expand(*x.shape[:-1], -1)

        typical = [state] + [state.new_zeros(self.covariates)] * bool(self.covariates)
        dtype = self.recording.coarsest_dtype
        tolerance = max(1e-3, 16 * torch.finfo(dtype).eps)
        for x, *covariates in zip(*(trial_rows(row, self.batch_shape) for row in typical)):
            x = space.valid(x)
            exactly &= require_row_wise("function of Likelihood", score, x, *covariates, dtype=dtype)
            if space.states and space.size > 1:
                alike = [score(x[..., [j]].expand_as(x), *covariates)[..., j] for j in (0, -1)]
                require(
                    torch.allclose(torch.stack(alike, -1), score(x, *covariates)[..., [0, -1]], tolerance),
                    "On finite states the sites are independent, but the function of Likelihood scores one site by "
                    "the state of another. Number the joint states, and use one site.",
                )
        self.kind.row_wise = exactly

    def _law(self, x: Tensor, covariates: Tensor | None) -> Distribution:
        wanted = self.covariates
        more = [covariates[..., :wanted].expand(*x.shape[:-1], -1)] if wanted and covariates is not None else []
        finite = self.setting.space.states  # every finite state is in the model's domain, so there torch may object
        try:
            with contextlib.nullcontext() if finite else Unvalidated():
                law = self.function(None, x.long() if finite else x.clone(), *more)
        except (ValueError, torch.linalg.LinAlgError) as error:  # type: ignore[attr-defined]  # public, but not hinted
            refuse_batch_norm("function of Likelihood", error)
            raise NumericalError(
                f"The function of Likelihood failed at a state that the process reaches: {error}"[:400]
            ) from error
        if not isinstance(law, Distribution):
            raise InputError(
                f"The function of Likelihood must return a torch distribution, not a {type(law).__name__}."
            )
        while isinstance(law, Independent):
            law = law.base_dist
        _private.skip_validation(law)
        return law

    def _on_rows(
        self, work: Callable[[Distribution, Tensor], Nested], x: Tensor, y: Tensor, covariates: Tensor | None
    ) -> Nested:
        """Call `work(law, y)`. The function gets one leading axis where it can, as a convolution needs that."""
        if self.setting.space.states or self.batch_shape:
            return work(self._law(x, covariates), y)
        lead = _records.common_shape(*(own.shape[:-1] for own in (x, y, covariates) if own is not None))
        x, y, covariates = _records.apply(lambda own: own.expand(*lead, -1).flatten(0, -2), (x, y, covariates))
        found, count = work(self._law(x, covariates), y), len(x)
        return _records.apply(lambda own: own.expand(count, *own.shape[1:]).unflatten(0, lead), found)

    def _seen_terms(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        def columns(law: Distribution, y: Tensor) -> Tensor:
            readings.keep(("support", type(law).__name__), lambda: _check_support(law, readings))
            return self._columns(law, y)

        y, seen = readings.keep("filled", lambda: _filled(readings)), readings.seen
        scores, pairing = partial(self._on_rows, columns), self.setting.pairing_of(self.batch_shape)
        if pairing and covariates is not None:
            score = pairing.call(scores, (x, y, covariates), self.batch_shape, 1, timed=False)
        elif self.setting.space.states or self.batch_shape:
            score = scores(x, y, covariates)
        else:
            score = where_defined(scores, 1 if self.joint else y.shape[-1], x, y, covariates)
        return torch.where(seen.all(-1, keepdim=True) if self.joint else seen, score, 0)

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        """The log-density is recorded as a function of the state, with y in front of the covariates."""
        y, width, setting = readings.keep("filled", lambda: _filled(readings)), self.traits.width, self.setting
        if setting.space.states or (setting.space.parts and self.traits.linearises):
            raise Unsupported("a Likelihood of finite states has no compiled form")
        rows = y if covariates is None else _records.concatenate_last([y, covariates])
        example = rows[int(readings.informative[0])].flatten()[: width + self.covariates]

        def log_density(x: Tensor, row: Tensor) -> Tensor:
            return self._columns(self._law(x, row[..., width:]), row[..., :width]).to(x.dtype)

        self.log_prob(self._typical(readings), readings, covariates)  # this refuses data outside the support
        function = UserFunction(log_density, "function of Likelihood", setting, covariates=example, timed=False)
        seen = readings.seen.all(-1, keepdim=True) if self.joint else readings.seen
        step = ObservedStep(function, None, None, rows, seen.to(y), None if setting.space.parts else counted)
        return weight_loop(step, setting.space.size)

    def _columns(self, law: Distribution, y: Tensor) -> Tensor:
        """The log-density of each column; or, in one column, that of a whole vector."""
        score = self._scored(law, y[..., 0] if self.scalar else y)
        if not self.setting.space.states and (outside := outside_domain(law)) is not None:
            score = score.masked_fill(outside, -torch.inf)
        return score.unsqueeze(-1) if self.scalar or self.joint else score

    @staticmethod
    def _scored(law: Distribution, y: Tensor) -> Tensor:
        try:
            with Unvalidated():  # some distributions build others to do this
                score = counts.log_prob(law, y)
        except RuntimeError as error:  # some laws from a float32 network refuse float64 values
            if not is_dtype_error(error):
                raise
            score = counts.log_prob(law, y.float() if y.dtype == torch.float64 else y.double())
        if (support := _support(law)) is not None and not _is_fixed(law, support):  # or else the data were checked
            score = score.masked_fill(~support.check(y), -torch.inf)
        return score.to(y.dtype)

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        readings.check_use("Likelihood", errors=False, sets=False, labels=True)
        for_certain(lambda: self._check_function(readings))
        space, lead = self.setting.space, readings.y.shape[:-1]
        if space.parts and reference is not None:
            return self._near(reference, readings, covariates)
        if space.parts:  # no factor can follow a likelihood that couples the parts; the weights carry it
            return space.flat(self.setting.typical.expand(*lead, -1))
        if not space.states:
            return super().message(readings, covariates, reference)
        each = torch.arange(space.states, dtype=readings.dtype, device=readings.y.device)
        each = each.reshape(1, -1, *[1] * (len(lead) - 1))
        x = each.expand(
            len(readings.y) if self.covariates else 1,
            -1,
            *_records.common_shape(lead[2:], self.setting.swept(self.batch_shape)),
            space.size,
        )
        table = self._by_column(x, readings, covariates)
        table = table.sum(-1, keepdim=True) if space.size == 1 else table
        return FiniteMessage.of(table.movedim(1, -1).unsqueeze(1))

    def _near(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Message:
        """A product that follows the likelihood near the paths x, with their labels held at those of the first."""
        space = self.setting.space
        real, labels = space.real(x), space.valid(x[:, :1])
        centre = torch.where(real, x.mean(1, keepdim=True), labels)
        g = match_moments(lambda y: self.log_prob(torch.where(real, y, labels), readings, covariates), x, centre)
        return _factors(space, g.F.nan_to_num(0, 0, 0), g.H.nan_to_num(0, 0, 0), centre)

    def _family(self) -> Family | None:
        """The family of the distribution, if it is known. A parameter depends on the state if NaN reaches it."""

        def look_up() -> Family | None:
            with contextlib.suppress(*FAILURES), _random.preserved([self._example.device]):
                law = self._law(self._example * torch.nan, self._example.new_ones(self.covariates))
                return family_of(law, lambda value: not holds("fixed", value == value))
            return None

        if self.joint or self.setting.space.parts or self.setting.pairing_of(self.batch_shape):
            return None
        if "family" not in self.kind.facts or not self.recording.whole:
            self.kind.facts["family"] = for_certain(look_up)
        return cast(Family | None, self.kind.facts["family"])

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        return not self.is_mixture and super().regular(readings, covariates)

    def has_one_peak(self, readings: Readings, covariates: Tensor | None) -> bool:
        return self.is_mixture or super().regular(readings, covariates)

    def _described(
        self, describe: Callable[..., Any], x: Tensor, readings: Readings, covariates: Tensor | None
    ) -> tuple[Any, Tensor]:
        """What `describe(law, y)` says at the states x, with the log-densities last; and the location's Jacobian."""

        def by_channel(law: Distribution, y: Tensor) -> tuple[Tensor, ...]:
            location, *rest = describe(law, y[..., 0] if self.scalar else y)
            found, axis = (location, *torch.broadcast_tensors(*rest)), y.dim() - 1
            location, *rest = (own.unsqueeze(axis) if self.scalar else own for own in found)
            return location.flatten(axis), *rest, self._columns(law, y)

        y, wanted = readings.keep("filled", lambda: _filled(readings)), torch.is_grad_enabled()
        work = partial(self._on_rows, by_channel, y=y, covariates=covariates)
        return _modes.with_autograd(lambda: with_derivative(work, x, wanted))

    def fit(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """The mean slope and the mean curvature: by Gauss–Newton, or else exactly, with convex directions flattened."""
        away = x - x.mean(1, keepdim=True)
        if self.family is not None:
            (_, *terms, by_column), jacobian = self._described(self.family.slope, x, readings, covariates)
            seen = readings.seen if terms[0].dim() == x.dim() else readings.seen.unsqueeze(-1)
            score, information = (torch.where(seen, own, 0).flatten(x.dim() - 1) for own in terms)
            F, H = gauss_newton(jacobian, score, information)
            log_p = torch.where(readings.seen, by_column, 0).sum(-1)
        else:
            wanted = torch.is_grad_enabled()
            values, slope, bend = _modes.with_autograd(
                lambda: with_two_derivatives(lambda y: self.log_prob(y, readings, covariates).unsqueeze(-1), x, wanted)
            )
            log_p, F, H = values.squeeze(-1), slope.mean(1, keepdim=True), concave_part(-bend.mean(1, keepdim=True))
        return Quadratic((log_p - Quadratic(torch.zeros_like(F[..., 0]), F, H).at(away)).mean(1, keepdim=True), F, H)

    def fit_message(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        is_curved, is_concave = (True, True) if self.family else self.shape(readings, covariates)
        if is_curved and (is_concave or x.shape[-1] > FEW_DIMENSIONS):
            return self.fit(x, readings, covariates)
        return match_moments(lambda points: self.log_prob(points, readings, covariates), x, x.mean(1, keepdim=True))

    def components(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> tuple[Normals, Tensor]:
        """If it `is_mixture`: its normal components at the states x, and the Jacobian of their location."""
        assert self.family is not None
        (*found, _), jacobian = self._described(self.family.describe, x, readings, covariates)
        return Normals(*found), jacobian * readings.seen.unsqueeze(-1)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        """NaN at a state outside the domain of the function."""

        def drawn(law: Distribution, _: Tensor) -> tuple[Tensor, Tensor | None]:
            outside = None if self.setting.space.states else outside_domain(law, or_nan=True)
            if outside is None or not outside.any():
                return law.sample(), None
            return made_valid(law).sample(), outside.expand(law.batch_shape)

        y, outside = self._on_rows(drawn, x, x, covariates)
        y = y.to(x.dtype)
        if outside is not None:
            where = readings.where(outside.reshape(len(outside), -1))
            message = f"No observation can be drawn at {where}, so it is NaN. {self.fault_at(x, covariates)} there."
            warnings.warn(message, DataWarning, stacklevel=2)
            y = y.masked_fill(outside.unsqueeze(-1) if self.joint else outside, torch.nan)
        return y.unsqueeze(-1) if self.scalar else y


def _outside(name: str, law: Distribution, constraint: Constraint) -> str:
    return f"The function of Likelihood gives {type(law).__name__} a {name} that does not satisfy {constraint}"


def _factors(space: Space, F: Tensor, H: Tensor, centre: Tensor) -> Message:
    """A factor for each part: its block of a quadratic, or for labels a strong preference for those of the centre."""
    if space.states:
        return FiniteMessage.of(
            (centre.unsqueeze(-1) != torch.arange(space.states, device=F.device)) * F.new_full((), -12)
        )
    if not space.parts:
        return GaussianMessage(torch.zeros_like(F[..., 0]), F, H, centre)
    ends = list(itertools.accumulate(space.sizes, initial=0))
    cuts = zip(space.parts, map(slice, ends, ends[1:]))
    return ProductMessage(tuple(_factors(own, F[..., i], H[..., i, i], centre[..., i]) for own, i in cuts), space.sizes)


def _check_support(law: Distribution, readings: Readings) -> None:
    """A value outside a support that no state can change is a fault in the data. So is half of a vector."""
    partly = readings.seen.any(-1) & ~readings.seen.all(-1)
    if law.event_shape and partly.any():
        raise InputError(
            f"{readings.where(partly)} is seen in some columns only, but {type(law).__name__} scores whole vectors."
        )
    support = _support(law)
    if support is not None and not law.event_shape and not any(isinstance(x, Tensor) for x in vars(support).values()):
        outside = readings.seen & ~support.check(readings.y)
        if outside.any():
            value, where = readings.y[outside][0].item(), readings.where(outside)
            raise InputError(f"The observation {value:g} at {where} is outside the support of {type(law).__name__}.")


def _support(law: Distribution) -> Constraint | None:
    with contextlib.suppress(NotImplementedError):  # a user's own distribution need not declare one
        return law.support
    return None


def _is_fixed(law: Distribution, support: Constraint) -> bool:
    """Whether it is a set of numbers that no state can change."""
    return not law.event_shape and not any(isinstance(bound, Tensor | Constraint) for bound in vars(support).values())


def _filled(readings: Readings) -> Tensor:
    """y with each gap holding a value that was seen in its column, so that gaps score a finite number."""
    first = readings.seen.to(torch.uint8).argmax(0, keepdim=True)
    return torch.where(readings.seen, readings.y, readings.y.gather(0, first) + ~readings.seen.any(0, keepdim=True))
