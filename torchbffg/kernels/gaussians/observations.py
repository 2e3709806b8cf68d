"""Linear Gaussian observations, whose message is their exact likelihood."""

from typing import Any, cast

import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.gaussians import noise
from torchbffg.kernels.gaussians.edges import Affine, GivenAffine
from torchbffg.kernels.gaussians.observed_steps import ObservedStep, weight_loop
from torchbffg.kernels.interface import Loop, ObservationRule, ObservationTraits
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import on_readings
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import NoisyPins, Pins
from torchbffg.support import _private, _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import diagonal, eye, mv, negligible
from torchbffg.support._modes import is_taping


def check_use(readings: Readings) -> None:
    readings.check_use("A Gaussian observation", errors=True, sets=False, labels=False)


def _pseudo_inverse(matrix: Tensor) -> Tensor:
    """A pseudo-inverse. On a GPU an SVD would wait for the device, so a slight ridge is used there."""
    if matrix.is_cpu:
        return cast(Tensor, torch.linalg.pinv(matrix, rtol=1e-6))
    if matrix.shape[-2] > matrix.shape[-1]:  # the smaller Gram matrix keeps the work linear in the channels
        return _pseudo_inverse(matrix.mT).mT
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
        return own._replace(covariance=noise.in_full(self._covariance(readings)))

    def _covariance(self, readings: Readings) -> Tensor:
        return noise.with_errors(self._own(readings).covariance, readings)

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
        zero = noise.variances(self._covariance(readings)) == 0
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

    def _whitened(self, readings: Readings) -> noise.Whitened:
        """The density of the noisy channels. Rows that have the same gaps share one factorisation."""
        seen, which = readings.patterns if readings.se is None and not self._by_row else (readings.seen, None)
        covariance = self._covariance(readings)
        *found, factored = noise.whitening(covariance, seen & (noise.variances(covariance) != 0))
        if not holds("the noise has a density", factored):
            raise NumericalError(
                "The covariance of the observation must be positive definite, apart from variances of zero."
            )
        white, constant = found if which is None else _records.take(found, which)
        return noise.Whitened(white, constant, readings.y)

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
        (matrix, offset, _), white = self._own(readings), noise.in_full(self._whitened(readings).white)
        noisy = diagonal(white) != 0
        sd = noisy / diagonal(white).masked_fill(~noisy, 1)
        mixing = white * sd.unsqueeze(-1)
        value = mv(mixing, readings.y if offset is None else readings.y - offset)
        rows = NoisyPins(mixing if matrix is None else mixing @ matrix, value, sd.square())
        centre = self._centre(readings) if centred else self.setting.typical.expand(*readings.y.shape[:-1], -1)
        return GaussianMessage.flat(centre)._replace(pins=self._pins(readings)), rows

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return self._whitened(readings).evaluate(self._own(readings).mean(x))

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        return weight_loop(
            ObservedStep(normal=self.unchecked_message(readings), counted=counted), len(self.setting.typical)
        )

    def _message(self, readings: Readings) -> GaussianMessage:
        own, centre, whitened = self._own(readings), self._centre(readings), self._whitened(readings)
        if own.matrix is None:  # the centre is at the data, so rows with the same gaps have the same (c, F, H)
            whitened = whitened._replace(y=torch.zeros_like(centre[:1]))
        g = whitened.regression(whitened.y if own.matrix is None else own.mean(centre), own.matrix)
        return GaussianMessage(*g, centre, self._pins(readings))

    def pinned(self, readings: Readings) -> Tensor:
        return super().pinned(readings) if (exact := self._exact(readings)) is None else exact

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        exact = self._exact(readings) if self.affine.matrix is None and self.affine.offset is None else None
        return x if exact is None else torch.where(exact[: len(x)], readings.y[: len(x)], x)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return noise.sample(self._own(readings).mean(x), self._covariance(readings))
