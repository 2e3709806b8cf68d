"""Observations from any torch distribution."""

import contextlib
import itertools
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from torchbffg import _modes, _private, _records
from torchbffg._decisions import for_certain
from torchbffg._linalg import mv
from torchbffg.errors import InputError, NumericalError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.gaussian import LinearGaussian, as_affine
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.space import Space
from torchbffg.messages.tilt import Quadratic
from torchbffg.rules.callables import adapt, identity_of, is_dtype_error, kind_of, require_row_wise, trial_rows
from torchbffg.rules.derivatives import with_two_derivatives
from torchbffg.rules.gaussian_observations import GuidedObservation
from torchbffg.rules.interface import ObservationRule, ObservationTraits, Rule, Setting
from torchbffg.rules.moment_matching import concave_part, match_moments
from torchbffg.rules.parameters import batch_of, covariate_count


class Likelihood(Kernel):
    """An observation y ~ fn(x). Exact on finite states; on real states it is guided, with exact weights.

    Args:
        fn: x [..., d] ↦ a torch distribution over [..., columns], such as `Poisson(x.exp())`. A distribution over
            [...] stands for one column. Finite states arrive as integers, one for each site: `Normal(means[x], 1)`.
        auxiliary: a LinearGaussian; if left out, a quadratic is fitted to the log-density automatically.
        covariates: pass the vertices' covariates to fn, as a second argument.

    Example:
        >>> counts = Likelihood(lambda x: torch.distributions.Poisson(x.exp()))
    """

    fn: Callable[..., Distribution]
    auxiliary: LinearGaussian | None
    covariates: bool

    def __init__(
        self, fn: Callable[..., Distribution], *, auxiliary: LinearGaussian | None = None, covariates: bool = False
    ) -> None:
        super().__init__()
        require(
            callable(fn),
            "Likelihood takes a function from states to a distribution: Likelihood(lambda x: Poisson(x.exp())).",
        )
        require(isinstance(auxiliary, LinearGaussian | None), "The auxiliary of Likelihood must be a LinearGaussian.")
        self.hold(fn=fn, auxiliary=auxiliary, covariates=covariates)

    def _edge_rule(self, setting: Setting) -> Rule:
        raise InputError("Likelihood is an observation, not a transition. Pass it as Model(observation=...).")

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        return _LikelihoodObservation(self, setting)

    def _site_count(self, setting: Setting) -> int:
        """A distribution that gives all the columns from one site's state has one site."""
        return 1 if _LikelihoodObservation(self, setting).traits.width > 1 else setting.columns


class _LikelihoodObservation(GuidedObservation):
    def __init__(self, kernel: Likelihood, setting: Setting) -> None:
        real = not setting.space.states and not setting.space.parts
        given = as_affine(kernel.auxiliary, setting, None) if real and kernel.auxiliary else None
        super().__init__(setting, given)
        self.function, self.covariates = adapt(kernel.fn, timed=False)[0], covariate_count(setting, kernel.covariates)
        x = setting.typical.expand(1, *setting.batch_shape, -1)
        law = self._law(x, x.new_zeros(self.covariates))
        shape = law.batch_shape + law.event_shape
        self.scalar = not law.event_shape and len(shape) < x.dim()
        width, lead = (1, shape) if self.scalar else (shape[-1], shape[:-1])
        require(len(law.event_shape) <= 1, "The distribution of Likelihood must be over numbers or vectors.")
        own = lead[1:] if len(lead) == x.dim() - 1 and lead[0] == 1 else lead
        self.batch_shape = batch_of(own, given.batch_shape if given else ())
        fitted = given is None if real else bool(setting.space.parts) and setting.components
        self.traits = ObservationTraits(width, self.batch_shape, bool(setting.space.states), fitted)
        self.joint, self.kind = bool(law.event_shape), (kind_of(kernel.fn), type(law))

    def _check_function(self, readings: Readings) -> None:
        """Each row's score must depend on that row alone, and on finite states each column's on its own site."""
        space, state = self.setting.space, self.setting.typical
        identity = identity_of((self.kind, space, self.batch_shape))
        if identity.row_wise or not readings.seen_on_host.any():
            return
        y = _filled(readings)[0, 0]

        def score(x: Tensor, covariates: Tensor | None = None) -> Tensor:
            return self._columns(self._law(x, covariates), y).expand(*x.shape[:-1], -1)

        typical = [state] + [state.new_zeros(self.covariates)] * bool(self.covariates)
        tolerance = 0.1 if _modes.callers_autocast() else 1e-3
        for x, *covariates in zip(*(trial_rows(row, self.batch_shape) for row in typical)):
            x = space.valid(x)
            require_row_wise("function of Likelihood", score, x, *covariates, tolerance=tolerance)
            if space.states and space.size > 1:
                alike = [score(x[..., [j]].expand_as(x), *covariates)[..., j] for j in (0, -1)]
                require(
                    torch.allclose(torch.stack(alike, -1), score(x, *covariates)[..., [0, -1]], tolerance),
                    "On finite states the sites are independent, but the function of Likelihood scores one site by "
                    "the state of another. Number the joint states, and use one site.",
                )
        identity.row_wise = True

    def _law(self, x: Tensor, covariates: Tensor | None) -> Distribution:
        wanted = self.covariates
        more = [covariates[..., :wanted].expand(*x.shape[:-1], -1)] if wanted and covariates is not None else []
        try:
            law = self.function(None, x.long() if self.setting.space.states else x.clone(), *more)
        except ValueError as error:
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

    def _by_column(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        def scores(x: Tensor, y: Tensor, covariates: Tensor | None) -> Tensor:
            law = self._law(x, covariates)
            readings.keep(("support", type(law).__name__), lambda: _check_support(law, readings))
            return self._columns(law, y)

        y, seen = readings.keep("filled", lambda: _filled(readings)), readings.seen
        pairing = self.setting.pairing_of(self.batch_shape)
        if pairing and covariates is not None:
            score = pairing.call(scores, (x, y, covariates), self.batch_shape, 1, timed=False)
        else:
            score = scores(x, y, covariates)
        return torch.where(seen.all(-1, keepdim=True) if self.joint else seen, score, 0)

    def _columns(self, law: Distribution, y: Tensor) -> Tensor:
        """The log-density of each column; or, in one column, that of a whole vector."""
        score = self._scored(law, y[..., 0] if self.scalar else y)
        return score.unsqueeze(-1) if self.scalar or self.joint else score

    @staticmethod
    def _scored(law: Distribution, y: Tensor) -> Tensor:
        try:
            score: Tensor = law.log_prob(y)
        except RuntimeError as error:  # some laws from a float32 network refuse float64 values
            if not is_dtype_error(error):
                raise
            score = law.log_prob(y.float() if y.dtype == torch.float64 else y.double())
        with contextlib.suppress(NotImplementedError):
            score = score if law.support is None else score.masked_fill(~law.support.check(y), -torch.inf)
        return score.to(y.dtype)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return self._by_column(x, readings, covariates).sum(-1)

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
        with _private.unvalidated():
            g = match_moments(lambda y: self.log_prob(torch.where(real, y, labels), readings, covariates), x, centre)
        return _factors(space, g.F.nan_to_num(0, 0, 0), g.H.nan_to_num(0, 0, 0), centre)

    def fit(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """The mean gradient and the mean curvature, with any convex direction flattened."""
        differentiable = torch.is_grad_enabled()

        def scored(y: Tensor) -> Tensor:
            return self.log_prob(y, readings, covariates).unsqueeze(-1)

        values, slope, bend = _modes.with_autograd(lambda: with_two_derivatives(scored, x, differentiable))
        log_p, H = values.squeeze(-1), concave_part(-bend.mean(1, keepdim=True))
        F = (slope + mv(H, x - centre)).mean(1, keepdim=True)
        c = (log_p - Quadratic(torch.zeros_like(F[..., 0]), F, H).at(x - centre)).mean(1, keepdim=True)
        return Quadratic(c, F, H)

    def fit_message(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        if self.regular(readings, covariates):
            return self.fit(x, centre, readings, covariates)
        with _private.unvalidated():
            return match_moments(lambda points: self.log_prob(points, readings, covariates), x, centre)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        y = self._law(x, covariates).sample().to(x.dtype)
        return y.unsqueeze(-1) if self.scalar else y


def _factors(space: Space, F: Tensor, H: Tensor, centre: Tensor) -> Message:
    """A factor for each part: its block of a quadratic, or for labels a strong preference for those of the centre."""
    if space.states:
        return FiniteMessage.of(
            (centre.unsqueeze(-1) != torch.arange(space.states, device=F.device)) * F.new_tensor(-12)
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
    with contextlib.suppress(NotImplementedError):
        support = law.support
        if support is None or law.event_shape or any(isinstance(bound, Tensor) for bound in vars(support).values()):
            return
        outside = readings.seen & ~support.check(readings.y)
        if outside.any():
            value, where = readings.y[outside][0].item(), readings.where(outside)
            raise InputError(f"The observation {value:g} at {where} is outside the support of {type(law).__name__}.")


def _filled(readings: Readings) -> Tensor:
    """y with each gap holding a value that was seen in its column, so that gaps score a finite number."""
    first = readings.seen.to(torch.uint8).argmax(0, keepdim=True)
    return torch.where(readings.seen, readings.y, readings.y.gather(0, first) + ~readings.seen.any(0, keepdim=True))
