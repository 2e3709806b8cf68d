"""Observations of real states: Gaussian ones exactly, and any other through a Gaussian stand-in."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg import _nest
from torchbffg._linalg import LOG_2PI, diagonal, dot, eye, mv, psd_root, solve_lower
from torchbffg.errors import NumericalError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import at_readings, batch_of
from torchbffg.kernels.functions import UserFunction
from torchbffg.kernels.rule import Sensor, Site
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic

_SEARCH_STEPS = 12


class Affine(NamedTuple):
    """N(matrix·x + offset, covariance). No matrix is the identity, and no offset is zero."""

    matrix: Tensor | None
    offset: Tensor | None
    covariance: Tensor

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return batch_of(*(x.shape[:-event] for x, event in zip(self, (2, 1, 2)) if x is not None))

    def mean(self, x: Tensor) -> Tensor:
        x = x if self.matrix is None else mv(self.matrix, x)
        return x if self.offset is None else x + self.offset


def _with_errors(covariance: Tensor, readings: Readings) -> Tensor:
    return covariance if readings.se is None else covariance + torch.diag_embed(readings.se.square())


def _whitened(covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """W and c such that the seen part of a residual r has log-density c − ½|Wr|²; and where that fails."""
    identity = eye(seen.shape[-1], covariance)
    lower, failed = torch.linalg.cholesky_ex(torch.where(seen.unsqueeze(-1) & seen.unsqueeze(-2), covariance, identity))
    seen = seen.to(covariance.dtype)
    constant = torch.add(diagonal(lower).log(), seen, alpha=0.5 * LOG_2PI).sum(-1).neg()
    return solve_lower(lower, identity * seen.unsqueeze(-1)), constant, failed


def _regression(white: Tensor, constant: Tensor, matrix: Tensor | None, residual: Tensor) -> Quadratic:
    """u ↦ the log-density of residual − matrix·u."""
    lever, residual = white if matrix is None else white @ matrix, mv(white, residual)
    return Quadratic(constant - 0.5 * dot(residual, residual), mv(lever.mT, residual), lever.mT @ lever)


class LinearSensor(Sensor):
    """A coordinate of y with variance zero becomes a pin."""

    def __init__(self, site: Site, affine: Affine) -> None:
        self.site, self.affine = site, affine
        self.width, self.batch_shape = affine.covariance.shape[-1], affine.batch_shape

    def _own(self, readings: Readings) -> Affine:
        if self.site.pairing is None:
            return self.affine
        own = (
            x if x is None else at_readings(x, event, self.site, readings) for x, event in zip(self.affine, (2, 1, 2))
        )
        return Affine(*own)  # type: ignore[arg-type]

    def _centre(self, readings: Readings) -> Tensor:
        """The state nearest the anchor that explains the nearest data."""
        (matrix, offset, _), (near, known), anchor = self._own(readings), readings.near, self.site.anchor
        if matrix is None:
            near = near if offset is None else near - offset
            return near if readings.keep("all known", lambda: bool(known.all())) else torch.where(known, near, anchor)
        inverse = torch.linalg.pinv(matrix.detach().nan_to_num(), rtol=1e-6)
        return (anchor + mv(inverse, (near - self._own(readings).mean(anchor)) * known)).detach()

    def _exact(self, readings: Readings) -> Tensor | None:
        zero = diagonal(_with_errors(self._own(readings).covariance, readings)) == 0
        return readings.seen & zero if zero.any() else None

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> GaussianMessage:
        """The observation noise is often a constant while θ changes, so the last message is kept, by its contents."""
        given = [x for x in (*self._own(readings), self.site.anchor) if x is not None]
        if self.site.pairing or any(x.requires_grad or not x.is_cpu for x in given):
            return self._message(readings)
        key = (self._own(readings).matrix is None, *((x.shape, x.numpy().tobytes()) for x in given))
        return readings.latest(key, lambda: self._message(readings))

    def _whitener(self, readings: Readings) -> tuple[Tensor, Tensor, Tensor | None]:
        """W and c of `_whitened` for the noisy coordinates, for each pattern of gaps; and each row's pattern."""
        seen, which = readings.patterns if readings.se is None and not self.site.pairing else (readings.seen, None)
        covariance = _with_errors(self._own(readings).covariance, readings)
        white, constant, failed = _whitened(covariance, seen & (diagonal(covariance) != 0))
        if failed.any():
            raise NumericalError(
                "The covariance of the observation must be positive definite, apart from variances of zero."
            )
        return white, constant, which

    def _pins(self, readings: Readings) -> Pins | None:
        exact, (matrix, offset, _) = self._exact(readings), self._own(readings)
        if exact is None or not exact.any():
            return None
        rows = (eye(self.width, self.site.anchor) if matrix is None else matrix) * exact.unsqueeze(-1)
        return Pins(rows, (readings.y if offset is None else readings.y - offset) * exact)

    def as_rows(self, readings: Readings, centred: bool) -> tuple[GaussianMessage, NoisyPins]:
        """The message of the exact coordinates alone, and the noisy ones as independent rows.

        Only rows that will enter H need to be `centred` at the data. Others are best left at the root's mean.
        """
        (matrix, offset, _), (white, _, which) = self._own(readings), self._whitener(readings)
        white = white if which is None else _nest.take(white, which)
        noisy = diagonal(white) != 0
        sd = noisy / diagonal(white).masked_fill(~noisy, 1)
        mixing = white * sd.unsqueeze(-1)
        value = mv(mixing, readings.y if offset is None else readings.y - offset)
        rows = NoisyPins(mixing if matrix is None else mixing @ matrix, value, sd.square())
        centre = self._centre(readings) if centred else self.site.anchor.expand(*readings.y.shape[:-1], -1)
        return GaussianMessage.flat(centre)._replace(pins=self._pins(readings)), rows

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        white, constant, which = self._whitener(readings)
        white, constant = (white, constant) if which is None else _nest.take((white, constant), which)
        residual = mv(white, readings.y - self._own(readings).mean(x))
        return constant - 0.5 * dot(residual, residual)

    def _message(self, readings: Readings) -> GaussianMessage:
        matrix, centre, (white, constant, which) = (
            self._own(readings).matrix,
            self._centre(readings),
            self._whitener(readings),
        )
        if matrix is None:  # the centre is at the data, so rows with the same gaps have the same (c, F, H)
            g = Quadratic(constant, torch.zeros_like(white[:1, ..., 0]), white.mT @ white)
            g = g if which is None else _nest.take(g, which)
        else:
            white, constant = (white, constant) if which is None else _nest.take((white, constant), which)
            g = _regression(white, constant, matrix, readings.y - self._own(readings).mean(centre))
        return GaussianMessage(*g, centre, self._pins(readings))

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        exact = (
            None
            if self._own(readings).matrix is not None or self._own(readings).offset is not None
            else self._exact(readings)
        )
        return x if exact is None else torch.where(exact[: len(x)], readings.y[: len(x)], x)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return _sample(self._own(readings).mean(x), _with_errors(self._own(readings).covariance, readings))


def _sample(mean: Tensor, covariance: Tensor) -> Tensor:
    return mean + mv(psd_root(covariance), torch.randn_like(mean))


class GuidedSensor(Sensor):
    """An observation whose message is a given LinearGaussian, or a quadratic fitted about reference states."""

    exact = False

    def __init__(self, site: Site, auxiliary: Affine | None) -> None:
        self.site, self.linearises = site, auxiliary is None
        self.auxiliary = None if auxiliary is None else LinearSensor(site, auxiliary)

    def fit(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """A concave quadratic about the centre that follows `log_prob` over the states x."""
        raise NotImplementedError

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> GaussianMessage:
        if self.auxiliary is not None:
            message = self.auxiliary.message(readings, covariates, None)
            if message.pins is not None:
                raise NumericalError("The auxiliary of a noisy observation must have positive variances.")
            return message
        reference = self._search(readings, covariates) if reference is None else reference
        centre = reference.mean(1, keepdim=True)
        g = self.fit(reference, centre, readings, covariates)
        usable = g.pack().isfinite().all(-1)  # elsewhere g = 1 will do: it costs variance, never correctness
        c, F, H = (torch.where(usable.reshape(usable.shape + (1,) * i), term, 0) for i, term in enumerate(g))
        return GaussianMessage(c, F, H, centre)

    @torch.no_grad()
    def _search(self, readings: Readings, covariates: Tensor | None) -> Tensor:
        """A state that explains each row well, by Levenberg–Marquardt from the anchor."""
        anchor = self.site.anchor
        batch = _nest.common_shape(readings.y.shape[:-1], self.site.swept(self.batch_shape))
        x = anchor.expand(*batch, -1)
        height, damping = self.log_prob(x, readings, covariates).nan_to_num(-torch.inf), anchor.new_ones(batch)
        for _ in range(_SEARCH_STEPS):
            g = self.fit(x, x, readings, covariates)
            stiffness = g.H + damping[..., None, None] * eye(len(anchor), anchor)
            trial = x + torch.linalg.solve_ex(stiffness, g.F.unsqueeze(-1)).result.squeeze(-1)
            reached = self.log_prob(trial, readings, covariates)
            better = reached > height
            x, height = torch.where(better.unsqueeze(-1), trial, x), torch.where(better, reached, height)
            damping = torch.where(better, damping / 5, damping * 10)
        return x


class NonlinearSensor(GuidedSensor):
    """y ~ N(mean(x), covariance(x)), linearised as Gauss–Newton does."""

    def __init__(
        self, site: Site, calls: dict[str, UserFunction], covariance: Tensor | None, auxiliary: Affine | None
    ) -> None:
        super().__init__(site, auxiliary)
        self.calls, self.covariance, self.width = calls, covariance, calls["mean"].shape[0]
        shapes = [() if covariance is None else covariance.shape[:-2], auxiliary.batch_shape if auxiliary else ()]
        self.batch_shape = batch_of(*shapes, *(call.batch_shape for call in calls.values()))
        if covariance is not None and torch.linalg.cholesky_ex(covariance).info.any():
            raise NumericalError("The covariance of a nonlinear observation must be positive definite.")

    def _covariance(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if self.covariance is None:
            return _with_errors(self.calls["noise"](None, x, covariates), readings)
        return _with_errors(at_readings(self.covariance, 2, self.site, readings), readings)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        white, constant, failed = _whitened(self._covariance(x, readings, covariates), readings.seen)
        residual = mv(white, torch.where(readings.seen, readings.y - self.calls["mean"](None, x, covariates), 0))
        return constant.masked_fill(failed > 0, torch.nan) - 0.5 * dot(residual, residual)

    def fit(self, x: Tensor, centre: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        value, jacobian = (part.mean(1, keepdim=True) for part in self.calls["mean"].with_jacobian(None, x, covariates))
        covariance = self._covariance(x, readings, covariates)
        covariance = covariance if self.covariance is not None else covariance.mean(1, keepdim=True)
        return _regression(*_whitened(covariance, readings.seen)[:2], jacobian, readings.y - value)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return _sample(self.calls["mean"](None, x, covariates), self._covariance(x, readings, covariates))
