"""The sampler of the paper."""

from collections.abc import Callable

from torch import Tensor

from torchbffg.infer.mcmc.sampler import Sampler


class CrankNicolson(Sampler):
    """The paper's sampler, as a kernel for `pyro.infer.MCMC`. It is exact for the discretised model.

    It keeps one path. Each iteration is a random-walk step of θ with the noise held fixed, then a Crank–Nicolson
    step of the noise. Both step sizes are tuned in warm-up. It sticks where the guide is poor: prefer `PseudoMarginal`.

    Args:
        model: a Pyro model function that calls `condition(name, ...)`. The draws hold its states under `name`.
        paths: also keep the points along the edges, under `name_paths`.

    Example:
        >>> mcmc = pyro.infer.MCMC(CrankNicolson(pyro_model), num_samples=500, warmup_steps=500)
    """

    def __init__(self, model: Callable[..., object], *, paths: bool = False) -> None:
        super().__init__(model, 1, paths)

    def _advance(self) -> dict[str, Tensor]:
        return self._advance_one_path()
