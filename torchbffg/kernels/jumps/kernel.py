"""Compound Poisson jumps on top of a diffusion."""

from functools import partial
from typing import cast

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from torchbffg.errors import InputError, NumericalError, require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.exact import ExactDiffusionRule
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.diffusions.linear_sde import Coefficient
from torchbffg.kernels.diffusions.stepwise import in_one_step
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.jumps.rule import JumpsRule
from torchbffg.kernels.parameters import as_covariance, as_tensor, as_vector
from torchbffg.kernels.roots.law import RootLaw, held_root
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import Varying, parameter
from torchbffg.support._decisions import holds


class Jumps(Kernel):
    """A diffusion that also jumps, at the times of a Poisson process. Guided, with exact weights.

    The observations may be exact or noisy. `draw.jumps()` says where the jumps were.

    Brownian motion takes each edge in one step, with no error. Any other kernel takes its own `steps`. A jump then
    falls in the middle of a step of a LinearDiffusion, and at the end of a step of a Diffusion.

    Args:
        kernel: a LinearDiffusion or a Diffusion.
        rate: [...], the mean number of jumps in unit time. It may be a function f(t, c) of the times at which the edges
            start and of their covariates.
        size: the Normal or MultivariateNormal law [..., d] of what a jump adds to the state.

    Example:
        >>> pulses = Jumps(LinearDiffusion(diffusion=0.2), 0.04, torch.distributions.Normal(0.0, 1.0))
    """

    kernel: LinearDiffusion | Diffusion
    rate: Coefficient
    size: Distribution | RootLaw

    def __init__(self, kernel: LinearDiffusion | Diffusion, rate: Coefficient, size: Distribution) -> None:
        super().__init__()
        is_plain = isinstance(kernel, Diffusion) and kernel.solver == "tilted" and not kernel.correction
        require(
            isinstance(kernel, LinearDiffusion) or (is_plain and not kernel.accumulators),
            'Jumps takes a LinearDiffusion, or a Diffusion with solver="tilted" and no correction or accumulators.',
        )
        while isinstance(size, Independent):
            size = size.base_dist
        if not isinstance(size, Normal | MultivariateNormal):
            raise InputError(
                f"The size of Jumps must be a Normal or a MultivariateNormal, not a {type(size).__name__}. With noisy "
                "observations, a Simulator can draw jumps of any other law."
            )
        self.hold(kernel=kernel, rate=rate, size=held_root(size))

    def _edge_rule(self, setting: Setting) -> Rule:
        is_linear, like, size = isinstance(self.kernel, LinearDiffusion), setting.typical, setting.space.size
        move = (in_one_step(self.kernel) if is_linear else self.kernel)._edge_rule(setting)
        grid = None
        if isinstance(self.kernel, LinearDiffusion):
            grid = Grid(1 if cast(ExactDiffusionRule, move).brownian else self.kernel.steps, None, "uniform").on(
                setting
            )
        law = self.size() if isinstance(self.size, RootLaw) else self.size
        mean = as_tensor(law.mean, like, "size of Jumps")
        mean = as_vector(
            mean.expand(*mean.shape[:-1], size) if mean.shape[-1:] == (1,) else mean, size, like, "mean of a jump"
        )
        if isinstance(law, MultivariateNormal):
            covariance = as_covariance(law.covariance_matrix, size, like)
        else:
            covariance = torch.diag_embed(as_tensor(law.variance, like, "size of Jumps").expand_as(mean))
        check = partial(_as_rate, like=like)
        rate = parameter(self.rate, "rate of Jumps", 1, check, setting, _require_valid) if callable(self.rate) else None
        if not isinstance(rate, Varying):
            _require_valid(rate := as_tensor(self.rate, like, "rate of Jumps").unsqueeze(-1))
        return JumpsRule(move, grid, rate, mean, covariance, setting)


def _as_rate(value: object, like: Tensor) -> Tensor:
    return as_vector(value, 1, like, "rate of Jumps")


def _require_valid(rate: Tensor) -> None:
    if not holds("valid rate", (rate >= 0) & (rate < torch.inf)):
        raise NumericalError("The rate of Jumps must be finite, and not negative.")
