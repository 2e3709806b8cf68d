"""Linear SDEs, by their exact transitions."""

from typing import cast

from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.exact import ExactDiffusionRule
from torchbffg.kernels.diffusions.linear_sde import Coefficient, Coefficients
from torchbffg.kernels.gaussians import blocks
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.parameters import require_real
from torchbffg.kernels.resolution import AtLeast
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import varies
from torchbffg.messages.blocks import dense_matrix
from torchbffg.messages.space import Space


class LinearDiffusion(Kernel):
    """The linear SDE dX = (matrix·X + offset) dt + diffusion·dW. It is exact, and has no time step.

    With no matrix and no offset this is Brownian motion.

    Each of the three coefficients may be a function f(t) of a scalar time. It may also be a function f(t, c) of the
    times [...] at which the edges start and of their covariates [..., k], and is then constant along each edge.

    Args:
        matrix: [..., d, d]. The default is zero.
        offset: [..., d]. The default is zero.
        diffusion: [..., d, m], of any rank.
        steps: if a coefficient is a function f(t), each edge is integrated in this many steps of fourth order. By
            default they end at the knots of any table, and are refined until the error is about 0.01 nats.
        points: n, if the state holds n points one after another. `matrix` is then [..., n, n] and `diffusion` is [...,
            n, m], and they act alike on each coordinate of the points.

    Example:
        >>> ornstein_uhlenbeck = LinearDiffusion(matrix=-0.5, offset=1.0, diffusion=0.3)
    """

    matrix: "Coefficient | None"
    offset: "Coefficient | None"
    diffusion: Coefficient
    steps: int
    points: int | None = None

    def __init__(
        self,
        matrix: "Coefficient | None" = None,
        offset: "Coefficient | None" = None,
        *,
        diffusion: Coefficient,
        steps: int = AtLeast(32),
        points: int | None = None,
    ) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        blocks.require_points(points)
        self.hold(matrix=matrix, offset=offset, diffusion=diffusion, steps=steps, points=points)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "LinearDiffusion")
        return ExactDiffusionRule(setting, coefficients_of(self, setting), self.steps)

    def _structured_rule(self, setting: Setting) -> Rule:
        if not blocks.is_large(setting):
            return self._edge_rule(setting)
        space = blocks.points_space(setting, self.points) if self.points else blocks.diagonal_space(setting)
        if (coefficients := block_coefficients(self, setting, space)) is None:
            return self._edge_rule(setting)
        return blocks.BlockRule(ExactDiffusionRule(blocks.block_setting(setting, space), coefficients, 1), space)


def coefficients_of(kernel: LinearDiffusion, setting: Setting) -> Coefficients:
    if not kernel.points:
        return Coefficients(kernel.matrix, kernel.offset, kernel.diffusion, setting)
    space = blocks.points_space(setting, kernel.points)

    def whole(given: Coefficient, name: str) -> Coefficient:
        if callable(given) and varies(given):
            return lambda t, c: dense_matrix(cast(Tensor, given(t, c)).unsqueeze(-3), space.blocks)
        if callable(given):
            return lambda t: cast(Tensor, whole(given(t), name))
        own = blocks.block_matrix(given, space, setting.typical, f"{name} of LinearDiffusion", name == "matrix")
        return dense_matrix(own, space.blocks)

    matrix = None if kernel.matrix is None else whole(kernel.matrix, "matrix")
    return Coefficients(matrix, kernel.offset, whole(kernel.diffusion, "diffusion"), setting)


def block_coefficients(kernel: LinearDiffusion, setting: Setting, space: Space) -> Coefficients | None:
    """The coefficients of each block, if the kernel has this structure and does not depend on time."""
    matrix, offset, diffusion, like = kernel.matrix, kernel.offset, kernel.diffusion, setting.typical
    numbers = max(blocks.axes(matrix), blocks.axes(diffusion))
    if kernel.points:
        fits = space.shared and space.size == kernel.points * space.blocks
    else:
        fits = numbers <= (0 if space.shared else 1)
    if not fits or any(map(callable, (matrix, offset, diffusion))):
        return None
    return Coefficients(
        None if matrix is None else blocks.block_matrix(matrix, space, like, "matrix of LinearDiffusion"),
        None if offset is None else blocks.block_vector(offset, space, like, "offset of LinearDiffusion"),
        blocks.block_matrix(diffusion, space, like, "diffusion of LinearDiffusion", square=False),
        blocks.block_setting(setting, space),
    )
