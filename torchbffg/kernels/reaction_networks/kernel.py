"""Counting processes and reaction networks."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.accumulators import after_reset, checked_accumulators
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion, coefficients_of
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.parameters import Numbers, as_tensor, require_real
from torchbffg.kernels.reaction_networks.rule import Network, ReactionRule
from torchbffg.kernels.setting import Setting


class ReactionNetwork(Kernel):
    """Counts that jump by `jumps[r]` at the rate `rates(x)[r]`, for the length of the edge.

    `ReactionNetwork([[1]], rate)` is a Poisson process. The root must be a fixed vector of counts.

    Args:
        jumps: [reactions, d] integers.
        rates: x [..., d] ↦ [..., reactions], or constant rates [..., reactions].
        auxiliary: a LinearDiffusion; if left out, the linear noise approximation is fitted automatically.
        steps: how often the guide is updated along an edge.
        events: how many jumps on one edge have noise of their own; a path may make any number. It matters to samplers
            that move the noise a little at a time, and it is the room in a value of `sample` and `log_prob`.
        accumulators: counts that start from zero on each edge, such as the cases since the last report.

    Example:
        >>> birth_and_death = ReactionNetwork([[1], [-1]], lambda x: torch.cat([0.8 * x, 0.5 * x], -1))
    """

    jumps: Numbers
    rates: "Numbers | Callable[[Tensor], Tensor]"
    auxiliary: LinearDiffusion | None
    grid: Grid
    events: int
    accumulators: tuple[int, ...] = ()

    def __init__(
        self,
        jumps: Numbers,
        rates: "Numbers | Callable[[Tensor], Tensor]",
        *,
        auxiliary: LinearDiffusion | None = None,
        steps: int = 16,
        events: int = 128,
        accumulators: Sequence[int] = (),
    ) -> None:
        super().__init__()
        require(
            isinstance(auxiliary, LinearDiffusion | None), "The auxiliary of ReactionNetwork must be a LinearDiffusion."
        )
        require(isinstance(events, int) and events > 0, f"events must be a positive integer, not {events!r}.")
        self.hold(jumps=jumps, rates=rates, auxiliary=auxiliary, grid=Grid(steps, None, "refined"), events=events)
        self.hold(accumulators=checked_accumulators(accumulators))

    def _segments(self, several_parents: bool) -> list[Kernel]:
        return after_reset(self, self.accumulators)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "ReactionNetwork")
        jumps, size, rates = as_tensor(self.jumps, setting.typical, "jumps"), setting.space.size, self.rates
        require(jumps.shape[1:] == (size,), f"jumps must have shape [reactions, {size}], not {list(jumps.shape)}.")
        require(
            (jumps == jumps.round()).all() and jumps.any(1).all(),
            "Each row of jumps must be whole numbers, not all zero.",
        )
        if not callable(rates):
            constant = torch.atleast_1d(as_tensor(rates, setting.typical, "rates"))
            rates = lambda x: constant + 0 * x[..., :1]  # noqa: E731
        function = UserFunction(rates, "rates", setting, covariates=0, timed=False).expect(len(jumps))
        given = None if self.auxiliary is None else coefficients_of(self.auxiliary, setting)
        return ReactionRule(Network(jumps, function, given, self.grid, self.events), setting)
