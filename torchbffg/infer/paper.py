"""The sampler of the paper."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchbffg.infer.climb import fresh_noise
from torchbffg.infer.sampler import Sampler

_NOISE_ACCEPTANCE = 0.3


class CrankNicolson(Sampler):
    """The paper's sampler, as a kernel for `pyro.infer.MCMC`. It is exact for the discretised model.

    It keeps one path. Each iteration is a random-walk step of θ with the noise held fixed, then a Crank–Nicolson
    step of the noise. Both step sizes are tuned in warm-up. It sticks where the guide is poor: prefer `PseudoMarginal`.

    Args:
        model: a Pyro model function that calls `condition(name, ...)`. The draws hold its states under `name`.
        paths: also keep the points along the edges, under `name_paths`.
    """

    def __init__(self, model: Callable[..., Any], *, paths: bool = False) -> None:
        super().__init__(model, 1, paths)

    def _advance(self) -> dict[str, Tensor]:
        if self.target.size:
            self._walk()
        if self.noise:
            fresh = fresh_noise(self.target, self.point, 1, self.generator)
            noise = {name: self._shrunk(self.noise[name], fresh[name]) for name in fresh}
            taken, chance = self._metropolis("noise", lambda: self._with_noise(noise))
            self.noise = noise if taken else self.noise
            self._tune("log_innovation", chance - _NOISE_ACCEPTANCE, 0)
        return self._output(self._choose())
