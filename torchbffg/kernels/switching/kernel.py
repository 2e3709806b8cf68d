"""A jump chain whose state chooses the diffusion."""

from collections.abc import Sequence

from torch import Tensor, nn

from torchbffg.errors import InputError, require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.chains.jump_chain import JumpChain
from torchbffg.kernels.chains.uniformisation import UniformisedRule
from torchbffg.kernels.compositions.product import part_settings
from torchbffg.kernels.diffusions.kernel import Diffusion
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.diffusions.stepwise import in_one_step
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.resolution import AtLeast
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.switching.rule import SwitchingRule
from torchbffg.messages.space import Sizes, Space

_DEFAULT_STEPS = AtLeast(16)


class Switching(Kernel):
    """A regime that jumps, and a real state that diffuses as the regime of the moment says. Guided, with exact weights.

    The state is the regime followed by the real numbers. The root and the observations are as for
    `Parallel(chain, kernel)`, and the regime may be seen, partly seen or hidden. `draw.history()` gives its jumps.

    Each edge is cut into equal steps. The regime's law is exact, and the real state feels a jump from the middle of the
    step in which it falls. `Model.check_step` measures the error of that, which is of second order.

    Args:
        chain: the JumpChain of the regime.
        kernels: for each regime, a LinearDiffusion or a Diffusion.
        steps: on every edge. By default there are at least 16, and more until their error is small beside that of an
            estimated log-likelihood. A Diffusion that asks for more gets them.
        dt: instead of `steps`, the longest step.

    Example:
        >>> regimes = [LinearDiffusion(-2.0, -2.0, diffusion=0.6), LinearDiffusion(-2.0, 2.0, diffusion=1.0)]
        >>> two_optima = Switching(JumpChain([[0.0, 0.5], [0.3, 0.0]]), regimes)
    """

    chain: JumpChain
    kernels: Sequence[LinearDiffusion | Diffusion]
    grid: Grid

    def __init__(
        self,
        chain: JumpChain,
        kernels: Sequence[LinearDiffusion | Diffusion],
        *,
        steps: int | None = None,
        dt: float | None = None,
    ) -> None:
        super().__init__()
        require(
            isinstance(chain, JumpChain) and chain.auxiliary is None and not chain.exact_entry,
            "The chain of Switching must be a JumpChain, with no auxiliary and no exact_entry.",
        )
        require(
            isinstance(kernels, Sequence | nn.ModuleList)
            and all(isinstance(kernel, LinearDiffusion | Diffusion) for kernel in kernels),
            "Switching takes a list with a LinearDiffusion or a Diffusion for each regime.",
        )
        for kernel in kernels:
            require(
                isinstance(kernel, LinearDiffusion)
                or (kernel.solver == "tilted" and not kernel.correction and not kernel.accumulators),
                'A Diffusion in Switching needs solver="tilted", and no correction or accumulators.',
            )
        grid = Grid(_DEFAULT_STEPS if steps is None and dt is None else steps, dt, "uniform")
        self.hold(chain=chain, kernels=nn.ModuleList(kernels), grid=grid)

    def _state_space(self, root_sizes: Sizes, covariates: Tensor) -> Space:
        if not (isinstance(root_sizes, tuple) and len(root_sizes) == 2 and isinstance(root_sizes[1], int)):
            raise InputError("Switching needs a root that is a pair: that of the regime, and that of the real state.")
        regime = self.chain._state_space(root_sizes[0], covariates)
        require(
            regime.states == len(self.kernels),
            f"The chain of Switching has {regime.states} states, but there are {len(self.kernels)} kernels.",
        )
        return Space(1 + root_sizes[1], parts=(regime, Space(root_sizes[1])), switching=True)

    def _edge_rule(self, setting: Setting) -> Rule:
        require(setting.space.switching, "Switching needs a state of two parts: a regime, and a real vector.")
        require(setting.parents == 1, "Switching runs on trees and series. A regime cannot have several parents.")
        regime, real = part_settings(setting)
        asked = [own.grid for own in self.kernels if isinstance(own, Diffusion) and own.grid.chosen]
        grid = max((own.on(setting) for own in (self.grid, *asked)), key=lambda own: own.count(setting.longest_edge))
        chain = in_one_step(self.chain)._edge_rule(regime)
        assert isinstance(chain, UniformisedRule)
        return SwitchingRule(chain, [in_one_step(own)._edge_rule(real) for own in self.kernels], grid, setting)
