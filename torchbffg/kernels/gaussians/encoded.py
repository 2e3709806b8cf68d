"""An encoder's normal law for the state, as the auxiliary of an observation. The weights correct whatever it says."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchbffg.errors import InputError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.functions.callables import InOwnPrecision, required_arguments
from torchbffg.kernels.setting import Setting
from torchbffg.messages import GaussianMessage
from torchbffg.support._linalg import mv
from torchbffg.support._validation import Unvalidated


class Encoder(NamedTuple):
    function: Callable[..., Distribution]
    setting: Setting
    batch_shape: tuple[int, ...] = ()

    def _law(self, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the precision for each row."""
        size, masks = self.setting.space.size, [seen.to(y)] * (required_arguments(self.function) == 2)
        with Unvalidated():
            law = InOwnPrecision(self.function, self.setting.snapshot)(y, *masks)
        law = law.base_dist if isinstance(law, Independent) else law
        if not isinstance(law, Normal | MultivariateNormal) or law.mean.shape != (len(y), size):
            raise InputError(
                f"As an auxiliary, an encoder must turn rows of y {list(y.shape)} into a Normal or a "
                f"MultivariateNormal over states {[len(y), size]}, and not into {law!r:.80}."
            )
        precision = torch.diag_embed(law.scale**-2) if isinstance(law, Normal) else law.precision_matrix
        return law.mean.to(y), precision.to(y)

    def unchecked_message(self, readings: Readings) -> GaussianMessage:
        """A row in which nothing is seen gets g = 1."""
        y, seen = readings.y.flatten(0, -2), readings.seen.flatten(0, -2)
        mean, precision = map(readings.shaped, self._law(y, seen))
        is_seen = readings.seen.any(-1, keepdim=True)
        centre, H = torch.where(is_seen, mean.detach(), self.setting.typical), precision * is_seen.unsqueeze(-1)
        return GaussianMessage(torch.zeros_like(centre[..., 0]), mv(H, mean - centre), H, centre)
