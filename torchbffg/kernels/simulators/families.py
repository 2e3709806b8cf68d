"""The four families that every draw of a `Simulator` is reduced to, and how a guide tilts each within itself.

A guide tells a draw ξ the `slope` and the `curvature` of log g along ξ, at the mean of ξ. The draw then comes from its
own law times exp(λξ), where λ = slope/(1 + variance·curvature), and its weight is the ratio of the two densities.
"""

import torch
from torch import Tensor

from torchbffg.kernels.simulators.quantiles import binomial_quantile, gamma_quantile, poisson_quantile

_MOST_TILT = 1.0  # if a count is tilted more, the rare paths that resist the guide get too much weight
_GAMMA_RATES = (0.4, 4.0)  # the range of a tilted gamma variable's rate, as a multiple of the true one


class Family:
    """The law of one number, given its parameters. Each method treats every entry of its tensors on its own."""

    needs = "a parameter that is finite and not negative"  # what `is_valid` asks, in words

    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance."""
        raise NotImplementedError

    def is_valid(self, *parameters: Tensor) -> Tensor:
        return (parameters[0] >= 0) & (parameters[0] < 1e15)

    def quantile(self, z: Tensor, *parameters: Tensor) -> Tensor:
        """The value that the standard normal number z stands for."""
        raise NotImplementedError

    def tilted(self, z: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        """A draw from the tilted law, and the log of the true density over the tilted one."""
        raise NotImplementedError

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The terms of the log-density that have a gradient in the parameters."""
        raise NotImplementedError

    def _tilt(self, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> Tensor:
        tilt = slope / (1 + self.moments(*parameters)[1] * curvature.clamp_min(0))
        return torch.where(tilt == tilt, tilt, 0.0).detach()


def _times_log(count: Tensor, x: Tensor) -> Tensor:
    return count * torch.where(count > 0, x, 1.0).log()


class Normal(Family):
    """A standard normal number. Its variance is tilted too, and gradients flow through its value."""

    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(parameters[0]), torch.ones_like(parameters[0])

    def quantile(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return z

    def tilted(self, z: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        sd = (1 + curvature.clamp_min(0)).rsqrt()
        value = sd * (z + sd * slope)
        return value, 0.5 * (z * z - value * value) + sd.log()


class Gamma(Family):
    """A gamma variable with the given shape and a rate of 1."""

    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters[0], parameters[0]

    def quantile(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return gamma_quantile(parameters[0], z)

    def tilted(self, z: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        rate = (1 - self._tilt(slope, curvature, *parameters)).clamp(*_GAMMA_RATES)
        value = self.quantile(z, *parameters) / rate
        return value, (rate - 1) * value - parameters[0] * rate.log()

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        shape = torch.where(parameters[0] > 0, parameters[0], 1.0)
        return shape * value.clamp_min(torch.finfo(value.dtype).tiny).log() - shape.lgamma()


class Poisson(Family):
    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters[0], parameters[0]

    def quantile(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return poisson_quantile(parameters[0], z)

    def tilted(self, z: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        tilt = self._tilt(slope, curvature, *parameters).clamp(-_MOST_TILT, _MOST_TILT)
        excess = parameters[0] * tilt.expm1()
        value = self.quantile(z, parameters[0] + excess)
        return value, excess - tilt * value

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        return _times_log(value, parameters[0]) - parameters[0]


class Binomial(Family):
    """Its parameters are the number of trials and the probability."""

    needs = "a whole number of trials and a probability from 0 to 1"

    def moments(self, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        count, p = parameters
        return count * p, count * p * (1 - p)

    def is_valid(self, *parameters: Tensor) -> Tensor:
        count, p = parameters
        return super().is_valid(count) & (count == count.floor()) & (((p >= 0) & (p <= 1)) | (count == 0))

    def quantile(self, z: Tensor, *parameters: Tensor) -> Tensor:
        return binomial_quantile(parameters[0], torch.where(parameters[0] > 0, parameters[1], 0.0), z)

    def tilted(self, z: Tensor, slope: Tensor, curvature: Tensor, *parameters: Tensor) -> tuple[Tensor, Tensor]:
        tilt = self._tilt(slope, curvature, *parameters).clamp(-_MOST_TILT, _MOST_TILT)
        count, p = parameters[0], torch.where(parameters[0] > 0, parameters[1], 0.0)
        excess = p * tilt.expm1()
        value = self.quantile(z, count, (p + excess) / (1 + excess))
        return value, count * excess.log1p() - tilt * value

    def log_density(self, value: Tensor, *parameters: Tensor) -> Tensor:
        count, p = parameters
        return _times_log(value, p) + _times_log(count.detach() - value, 1 - p)


FAMILIES = {"normal": Normal(), "gamma": Gamma(), "poisson": Poisson(), "binomial": Binomial()}
