"""Linear SDEs, by their exact transitions."""

from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.rules.exact_diffusion import ExactDiffusionRule
from torchbffg.rules.interface import Rule, Setting
from torchbffg.rules.linear_sde import Coefficient, Coefficients
from torchbffg.rules.parameters import require_real


class LinearDiffusion(Kernel):
    """dX = (matrix·X + offset) dt + diffusion·dW, for the length of the edge. Exact: there is no time step.

    With no matrix and no offset this is Brownian motion.

    Args:
        matrix: [..., d, d], or a function of the time t.
        offset: [..., d], or a function of t.
        diffusion: [..., d, m], of any rank, or a function of t.
        steps: only if something depends on time: each edge is integrated in so many fourth-order steps.

    Example:
        >>> ornstein_uhlenbeck = LinearDiffusion(matrix=-0.5, offset=1.0, diffusion=0.3)
    """

    matrix: "Coefficient | None"
    offset: "Coefficient | None"
    diffusion: Coefficient
    steps: int

    def __init__(
        self,
        matrix: "Coefficient | None" = None,
        offset: "Coefficient | None" = None,
        *,
        diffusion: Coefficient,
        steps: int = 32,
    ) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        self.hold(matrix=matrix, offset=offset, diffusion=diffusion, steps=steps)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "LinearDiffusion")
        return ExactDiffusionRule(setting, coefficients_of(self, setting), self.steps)


def coefficients_of(kernel: LinearDiffusion, setting: Setting) -> Coefficients:
    return Coefficients(kernel.matrix, kernel.offset, kernel.diffusion, setting)
