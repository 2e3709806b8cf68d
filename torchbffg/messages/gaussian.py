"""Gaussian guiding functions."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic, tilt
from torchbffg.support._linalg import eye, mv, psd_root


class GaussianMessage(NamedTuple):
    """g(x) = exp(c + Fᵀu − ½uᵀHu) with u = x − centre, times a point mass on the `pins` if there are any.

    H may be singular or zero. The centre only fixes the coordinates: one near the data keeps c small, and so keeps
    the likelihood from being lost to cancellation. Shapes: c [...], F [..., d], H [..., d, d], centre [..., d].
    """

    c: Tensor
    F: Tensor
    H: Tensor
    centre: Tensor
    pins: Pins | NoisyPins | None = None

    @staticmethod
    def flat(centre: Tensor) -> "GaussianMessage":
        """Make the function g = 1."""
        zeros = centre.new_zeros(*[1] * (centre.dim() - 1), centre.shape[-1], centre.shape[-1])
        return GaussianMessage(zeros[..., 0, 0], zeros[..., 0], zeros, centre)

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.c, self.F, self.H)

    @property
    def centred_pins(self) -> Pins | NoisyPins | None:
        return None if self.pins is None else self.pins._replace(value=self.pins.gap(self.centre))

    @property
    def exact_pins(self) -> Pins | None:
        return self.pins.apart()[2] if isinstance(self.pins, NoisyPins) else self.pins

    def evaluate(self, x: Tensor) -> Tensor:
        """Return log g(x), leaving out the point masses of exact observations."""
        value = self.quadratic.at(x - self.centre)
        if not isinstance(self.pins, NoisyPins):
            return value
        noisy, constant, _ = self.pins.apart()
        return value + constant + noisy._replace(matrix=noisy.matrix[..., :0], value=noisy.gap(x)).quadratic().c

    def pack(self) -> Tensor:
        return self.quadratic.pack()

    def unpack(self, terms: Tensor) -> "GaussianMessage":
        return GaussianMessage(*Quadratic.unpack(terms), self.centre, self.pins)

    def about(self, other: "GaussianMessage") -> "GaussianMessage":
        """Return the same function, expanded about the other message's centre."""
        return GaussianMessage(*self.quadratic.after(None, other.centre - self.centre), other.centre, self.pins)

    def plain(self) -> "GaussianMessage":
        """Return the same function expanded about the origin, as g(x) = exp(c + Fᵀx − ½xᵀHx)."""
        plain = self.about(GaussianMessage.flat(torch.zeros_like(self.centre)))
        if not isinstance(self.pins, NoisyPins):
            return plain
        noisy, constant, exact = self.pins.apart()
        c, F, H = plain.quadratic.plus(noisy.quadratic())
        return GaussianMessage(c + constant, F, H, plain.centre, exact)

    def guess(self) -> Tensor:
        return self.centre

    def pull(
        self, matrix: Tensor | None, offset: Tensor, scale: Tensor, centre: Tensor | None = None
    ) -> "GaussianMessage":
        """Return the function x ↦ E g(matrix·x + offset + scale·z), for standard normal z. No matrix means the
        identity.
        """
        if centre is None and (matrix is None or matrix.shape[-1] == self.centre.shape[-1]):
            centre = self.centre
        elif centre is None:
            assert matrix is not None
            copies, rest = divmod(matrix.shape[-1], self.centre.shape[-1])
            centre = self.centre.new_zeros(copies * self.centre.shape[-1] + rest) if rest else self.centre.tile(copies)
        smoothed = tilt(self.F, self.H, scale, self.centred_pins).smoothed
        c, F, H = smoothed.after(matrix, (centre if matrix is None else mv(matrix, centre)) - self.centre + offset)
        return GaussianMessage(self.c + c, F, H, centre)

    def split(self, parents: int, draws: Tensor) -> list["GaussianMessage"]:
        """Split g into a factor gᵤ ∝ E[g | xᵤ] for each parent u. The others are independent normals fitted to `draws`.

        The constants are shared out so that the product has the scale of g.
        """
        size = draws.shape[-1] // parents
        mean = draws.mean(1, keepdim=True)
        owner = torch.arange(parents, device=draws.device).repeat_interleave(size)
        spread = draws - mean
        covariance = (spread.unsqueeze(-1) * spread.unsqueeze(-2)).mean(1, keepdim=True)
        scale = psd_root(covariance * (owner[:, None] == owner), strict=False)
        level = self.pull(None, torch.zeros_like(mean), scale, mean).c
        factors = []
        for parent, (embed, centre) in enumerate(
            zip(eye(len(owner), draws).split(size, -1), self.centre.split(size, -1))
        ):
            other = owner != parent
            factor = self.pull(embed, mean * other, scale * other[:, None], centre)
            factors.append(factor._replace(c=factor.c - level * (1 - 1 / parents)))
        return factors
