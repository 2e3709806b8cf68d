"""Observations of real states: Gaussian ones exactly, and any other through a Gaussian stand-in."""

from collections.abc import Callable, Hashable
from typing import Any, cast

import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import NumericalError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.gaussians.edges import Affine, GivenAffine, NonlinearNormal
from torchbffg.kernels.gaussians.observed_steps import ObservedStep, weight_loop
from torchbffg.kernels.interface import Loop, ObservationRule, ObservationTraits, Setting
from torchbffg.kernels.likelihoods.moment_matching import is_regular
from torchbffg.kernels.parameters import as_tensor, batch_of, by_reading
from torchbffg.kernels.varying import on_readings
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic
from torchbffg.support import _private, _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import LOG_2PI, cholesky, diagonal, dot, eye, mv, negligible, psd_root, solve_lower
from torchbffg.support._modes import is_taping
from torchbffg.support._records import Nested

_SEARCH_STEPS = 12  # enough to bring the damping from 1 to 1e-8, and few enough to cost less than one round
_STEP_LENGTHS = [4.0**power for power in range(-2, 6)]
_SEARCH_TOLERANCE = 1e-5  # after a change of fewer nats, a row's result no longer depends on where it started


def check_use(readings: Readings) -> None:
    readings.check_use("A Gaussian observation", errors=True, sets=False, labels=False)


def _with_errors(covariance: Tensor, readings: Readings) -> Tensor:
    return covariance if readings.se is None else covariance + torch.diag_embed(readings.se.square())


def _whitened(covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W and c such that the seen part of a residual r has log-density c − ½|Wr|²; and where that succeeds."""
    identity = eye(seen.shape[-1], covariance)
    lower, factored = cholesky(torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), covariance, identity))
    seen = seen.to(covariance.dtype)
    constant = torch.add(diagonal(lower).log(), seen, alpha=0.5 * LOG_2PI).sum(-1).neg()
    return solve_lower(lower, identity * seen.unsqueeze(-1)), constant, factored


def _regression(white: Tensor, constant: Tensor, matrix: Tensor | None, residual: Tensor) -> Quadratic:
    """u ↦ the log-density of residual − matrix·u."""
    lever, residual = white if matrix is None else white @ matrix, mv(white, residual)
    return Quadratic(constant - 0.5 * dot(residual, residual), mv(lever.mT, residual), lever.mT @ lever)


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    """A pseudo-inverse. On a GPU an SVD would wait for the device, so a slight ridge is used there."""
    if matrix.is_cpu:
        return cast(Tensor, torch.linalg.pinv(matrix, rtol=1e-6))
    gram = matrix @ matrix.mT
    ridge = negligible(gram) * diagonal(gram) + (diagonal(gram) == 0)
    return cast(Tensor, torch.linalg.solve_ex(gram + torch.diag_embed(ridge), matrix).result.mT)


class LinearObservation(ObservationRule):
    """A coordinate of y with variance zero becomes a pin."""

    def __init__(self, setting: Setting, affine: GivenAffine) -> None:
        self.setting, self.affine, self.varies = setting, affine, affine.varies
        self.traits = ObservationTraits(affine.covariance.shape[-1], affine.batch_shape)
        self._by_row, self._last = self.varies or bool(setting.pairing), dict[Readings, Affine]()
        self._with_gradients = torch.is_grad_enabled()

    def _own(self, readings: Readings) -> Affine:
        if (own := self._last.get(readings)) is None:
            matrix, offset, covariance = self.affine
            own = Affine(
                None if matrix is None else on_readings(matrix, 2, self.setting, readings),
                None if offset is None else on_readings(offset, 1, self.setting, readings),
                on_readings(covariance, 2, self.setting, readings),
            )
            if torch.is_grad_enabled() == self._with_gradients:
                self._last = self._last or {readings: own}  # the first are all of them, and are read several times
        return own

    def on_rows(self, readings: Readings) -> Affine:
        """The law of y at each row, with its known standard errors."""
        own = self._own(readings)
        return own._replace(covariance=_with_errors(own.covariance, readings))

    def _centre(self, readings: Readings) -> Tensor:
        """The state nearest the typical that explains the nearest data."""
        (matrix, offset, _), (near, known), typical = self._own(readings), readings.near, self.setting.typical
        if matrix is None:
            near = near if offset is None else near - offset
            return near if known is None else torch.where(known, near, typical)
        inverse = _pseudo_inverse(matrix.detach().nan_to_num())
        gap = near - self._own(readings).mean(typical)
        return (typical + mv(inverse, gap if known is None else gap * known)).detach()

    def _exact(self, readings: Readings) -> Tensor | None:
        zero = diagonal(_with_errors(self._own(readings).covariance, readings)) == 0
        return None if holds("no variance is zero", ~zero) else readings.seen & zero

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> GaussianMessage:
        check_use(readings)
        return self.unchecked_message(readings)

    def unchecked_message(self, readings: Readings) -> GaussianMessage:
        """The observation noise is often a constant while θ changes, so the last message is kept, by its contents."""
        given = [x for x in (*self.affine, self.setting.typical) if isinstance(x, Tensor)]
        traced = _private.inside_functorch() or is_taping()
        if self._by_row or traced or any(x.requires_grad or not x.is_cpu for x in given):
            return self._message(readings)
        key = (self.affine.matrix is None, *((x.shape, x.numpy().tobytes()) for x in given))
        return readings.latest(key, lambda: self._message(readings))

    def _whitener(self, readings: Readings) -> tuple[Tensor, Tensor, Tensor | None]:
        """W and c of `_whitened` for the noisy coordinates, for each pattern of gaps; and each row's pattern."""
        seen, which = readings.patterns if readings.se is None and not self._by_row else (readings.seen, None)
        covariance = _with_errors(self._own(readings).covariance, readings)
        white, constant, factored = _whitened(covariance, seen & (diagonal(covariance) != 0))
        if not holds("the noise has a density", factored):
            raise NumericalError(
                "The covariance of the observation must be positive definite, apart from variances of zero."
            )
        return white, constant, which

    def _pins(self, readings: Readings) -> Pins | None:
        exact, (matrix, offset, _) = self._exact(readings), self._own(readings)
        if exact is None or holds("nothing is seen exactly", ~exact):
            return None
        rows = (eye(self.traits.width, self.setting.typical) if matrix is None else matrix) * exact.unsqueeze(-1)
        return Pins(rows, (readings.y if offset is None else readings.y - offset) * exact)

    def as_rows(self, readings: Readings, centred: bool) -> tuple[GaussianMessage, NoisyPins]:
        """The message of the exact coordinates alone, and the noisy ones as independent rows.

        Only rows that will enter H need to be `centred` at the data. Others are best left at the root's mean.
        """
        (matrix, offset, _), (white, _, which) = self._own(readings), self._whitener(readings)
        white = white if which is None else _records.take(white, which)
        noisy = diagonal(white) != 0
        sd = noisy / diagonal(white).masked_fill(~noisy, 1)
        mixing = white * sd.unsqueeze(-1)
        value = mv(mixing, readings.y if offset is None else readings.y - offset)
        rows = NoisyPins(mixing if matrix is None else mixing @ matrix, value, sd.square())
        centre = self._centre(readings) if centred else self.setting.typical.expand(*readings.y.shape[:-1], -1)
        return GaussianMessage.flat(centre)._replace(pins=self._pins(readings)), rows

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        white, constant, which = self._whitener(readings)
        white, constant = (white, constant) if which is None else _records.take((white, constant), which)
        residual = mv(white, readings.y - self._own(readings).mean(x))
        return constant - 0.5 * dot(residual, residual)

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        return weight_loop(
            ObservedStep(normal=self.unchecked_message(readings), counted=counted), len(self.setting.typical)
        )

    def _message(self, readings: Readings) -> GaussianMessage:
        matrix, centre = self._own(readings).matrix, self._centre(readings)
        white, constant, which = self._whitener(readings)
        if matrix is None:  # the centre is at the data, so rows with the same gaps have the same (c, F, H)
            g = Quadratic(constant, torch.zeros_like(white[..., 0]), white.mT @ white)
            g = g if which is None else _records.take(g, which)
        else:
            white, constant = (white, constant) if which is None else _records.take((white, constant), which)
            g = _regression(white, constant, matrix, readings.y - self._own(readings).mean(centre))
        return GaussianMessage(*g, centre, self._pins(readings))

    def pinned(self, readings: Readings) -> Tensor:
        return super().pinned(readings) if (exact := self._exact(readings)) is None else exact

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        exact = self._exact(readings) if self.affine.matrix is None and self.affine.offset is None else None
        return x if exact is None else torch.where(exact[: len(x)], readings.y[: len(x)], x)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return _sample(self._own(readings).mean(x), _with_errors(self._own(readings).covariance, readings))


def _sample(mean: Tensor, covariance: Tensor) -> Tensor:
    return mean + mv(psd_root(covariance), torch.randn_like(mean))


def on_seen_rows(
    function: Callable[[Tensor, Readings, Tensor | None], Nested],
    x: Tensor,
    readings: Readings,
    covariates: Tensor | None,
) -> Nested:
    """Call `function(x, readings, covariates)` on the rows in which something is seen. The others get zeros.

    A user's function need not be defined at the others. There must be at least one row that is seen.
    """
    if len(readings.informative) == len(readings.vertex):
        return function(x, readings, covariates)
    seen, rows = readings.seen_rows()

    def spread(values: Tensor) -> Tensor:
        values = values.expand(len(rows), *values.shape[1:])
        return values.new_zeros(len(readings.vertex), *values.shape[1:]).index_copy(0, rows, values)

    return _records.apply(spread, function(_records.take(x, rows), seen, _records.take(covariates, rows)))


class GuidedObservation(ObservationRule):
    """An observation whose message is a given LinearGaussian, or a quadratic fitted about reference states."""

    kind: Hashable  # what its functions are made of

    def __init__(self, setting: Setting, auxiliary: GivenAffine | None) -> None:
        self.setting = setting
        self.auxiliary = None if auxiliary is None else LinearObservation(setting, auxiliary)
        self._verdicts = {} if setting.verdicts is None else setting.verdicts

    def fit(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """A concave quadratic about the centre that follows `log_prob` over the states x."""
        raise NotImplementedError

    def fit_message(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """Fit the final message. That may take more care than `fit`, which also serves the search for a start."""
        return self.fit(x, centre, readings, covariates)

    def _seen_terms(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        """The terms of `log_prob`, on a last axis, where something is seen in every row."""
        raise NotImplementedError

    def _by_column(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if not len(readings.informative):
            return x.new_zeros(*_records.common_shape(x.shape[:-1], readings.y.shape[:-1]), 1)
        return on_seen_rows(self._seen_terms, x, readings, covariates)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return self._by_column(x, readings, covariates).sum(-1)

    def _typical(self, readings: Readings) -> Tensor:
        batch = _records.common_shape(readings.y.shape[:-1], self.setting.swept(self.traits.batch_shape))
        return self.setting.typical.expand(*batch, -1)

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        if self.setting.space.states or self.setting.space.parts:
            return self.traits.exact
        if (key := (self.kind, readings.width, len(readings.informative))) not in self._verdicts:
            typical = self._typical(readings)
            self._verdicts[key] = is_regular(lambda x: self._by_column(x, readings, covariates), typical)
        return self._verdicts[key]

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        if self.auxiliary is not None:
            message = self.auxiliary.unchecked_message(readings)
            if message.pins is not None:
                raise NumericalError("The auxiliary of a noisy observation must have positive variances.")
            return message
        if not len(readings.informative):
            return GaussianMessage.flat(self._typical(readings) if reference is None else reference.mean(1, True))
        reference = self._search(readings, covariates) if reference is None else reference
        centre = reference.mean(1, keepdim=True)
        g = self.fit_message(reference, centre, readings, covariates)
        usable = g.pack().isfinite().all(-1)  # elsewhere g = 1 will do: it costs variance, never correctness
        c, F, H = (torch.where(usable.reshape(usable.shape + (1,) * i), term, 0) for i, term in enumerate(g))
        return GaussianMessage(c, F, H, centre)

    @torch.no_grad()
    def _search(self, readings: Readings, covariates: Tensor | None) -> Tensor:
        """A state that explains each row well, by Levenberg–Marquardt from the typical.

        A concave log-density has one maximum, so there each step is tried at several lengths, and few are needed.
        """
        typical, x = self.setting.typical, self._typical(readings)
        best, damping = self.log_prob(x, readings, covariates).nan_to_num(-torch.inf), torch.ones_like(x[..., 0])
        lengths = as_tensor(_STEP_LENGTHS if self.regular(readings, covariates) else [1.0], x, "steps")
        lengths, searching = lengths.reshape(-1, *[1] * (x.dim() - 2)), torch.ones_like(best, dtype=torch.bool)
        for _ in range(_SEARCH_STEPS):
            g = self.fit(x, x, readings, covariates)
            stiffness = g.H + damping[..., None, None] * eye(len(typical), typical)
            trials = x + lengths * torch.linalg.solve_ex(stiffness, g.F.unsqueeze(-1)).result.squeeze(-1)
            reached, chosen = self.log_prob(trials, readings, covariates).nan_to_num(-torch.inf).max(1, keepdim=True)
            better = searching & (reached > best)
            if len(lengths) > 1:
                searching = searching & ~((reached - best).abs() < _SEARCH_TOLERANCE)
            x = torch.where(better.unsqueeze(-1), trials.take_along_dim(chosen.unsqueeze(-1), 1), x)
            best, damping = torch.where(better, reached, best), torch.where(better, damping / 5, damping * 10)
            if holds("every row has a start", ~searching, shortcut=True):
                break
        return x


class NonlinearObservation(GuidedObservation):
    """y ~ N(mean(x), covariance(x)), linearised as Gauss–Newton does."""

    def __init__(self, setting: Setting, true: NonlinearNormal, auxiliary: GivenAffine | None) -> None:
        super().__init__(setting, auxiliary)
        self.mean, self.covariance = true
        self.functions = [part for part in true if not isinstance(part, Tensor)]
        self.kind = tuple(part.identity for part in self.functions)
        batch_shape = batch_of(true.batch_shape, auxiliary.batch_shape if auxiliary else ())
        self.traits = ObservationTraits(true.mean.shape[0], batch_shape, exact=False, linearises=auxiliary is None)

    def _times(self, readings: Readings) -> Tensor | None:
        timed = self.mean.timed or (not isinstance(self.covariance, Tensor) and self.covariance.timed)
        return readings.times if timed else None

    def _check_covariance(self) -> None:
        spread = self.covariance
        if isinstance(spread, Tensor) and not holds("positive definite", torch.linalg.cholesky_ex(spread).info == 0):
            raise NumericalError("The covariance of a nonlinear observation must be positive definite.")

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        check_use(readings)
        self._check_covariance()
        return super().message(readings, covariates, reference)

    def _covariance(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if isinstance(self.covariance, Tensor):
            return _with_errors(by_reading(self.covariance, 2, self.setting, readings), readings)
        return _with_errors(self.covariance(self._times(readings), x, covariates), readings)

    def can_jump(self) -> bool:
        return any(part.can_jump() for part in self.functions)

    def _seen_terms(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        white, constant, factored = _whitened(self._covariance(x, readings, covariates), readings.seen)
        residual = mv(
            white, torch.where(readings.seen, readings.y - self.mean(self._times(readings), x, covariates), 0)
        )
        return (constant.masked_fill(~factored, torch.nan) - 0.5 * dot(residual, residual)).unsqueeze(-1)

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        if not isinstance(self.covariance, Tensor):
            raise Unsupported("the covariance of an observation is a function")
        white, constant, _ = _whitened(self._covariance(readings.y, readings, covariates), readings.seen)
        normal = GaussianMessage(constant, torch.zeros_like(white[..., 0]), white.mT @ white, readings.y)
        step = ObservedStep(self.mean, normal, self._times(readings), covariates, readings.seen.to(white), counted)
        return weight_loop(step, len(self.setting.typical))

    def fit(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        return on_seen_rows(self._linearised, x, readings, covariates)

    def _linearised(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        value, jacobian = (
            part.mean(1, keepdim=True) for part in self.mean.with_jacobian(self._times(readings), x, covariates)
        )
        covariance = self._covariance(x, readings, covariates)
        covariance = covariance if isinstance(self.covariance, Tensor) else covariance.mean(1, keepdim=True)
        return _regression(*_whitened(covariance, readings.seen)[:2], jacobian, readings.y - value)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        self._check_covariance()
        return _sample(self.mean(self._times(readings), x, covariates), self._covariance(x, readings, covariates))
