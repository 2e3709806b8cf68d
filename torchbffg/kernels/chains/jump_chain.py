"""Continuous-time chains on finitely many states."""

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.chains.finite_chain import last_size, require_finite, varying_size
from torchbffg.kernels.chains.uniformisation import UniformisedRule
from torchbffg.kernels.diffusions.linear_sde import Coefficient, TimedParameter
from torchbffg.kernels.functions.callables import InOwnPrecision
from torchbffg.kernels.interface import Rule, Setting
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.varying import varies
from torchbffg.support import _private
from torchbffg.support._precision import widened


class JumpChain(Kernel):
    """A Markov chain on the states 0, …, K − 1 that runs for the length of the edge.

    Args:
        rates: [..., K, K], where rates[i, j] is the rate of i → j. The diagonal is either zero or minus the
            sum of its row. It may be a function f(t) of a scalar time; or f(t, c), of the times [...] at which edges
            start and their covariates [..., k], which is constant along an edge.
        auxiliary: other rates to guide with. Left out, the rule is exact.
        steps: only for a function f(t): on each of so many equal pieces of an edge it is held at the midpoint.

    Example:
        >>> gain_and_loss = JumpChain([[0.0, 0.3], [0.1, 0.0]])
    """

    rates: Coefficient
    auxiliary: "Coefficient | None"
    steps: int

    def __init__(
        self, rates: Coefficient, *, auxiliary: "Coefficient | JumpChain | None" = None, steps: int = 32
    ) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        self.hold(
            rates=rates, auxiliary=auxiliary.rates if isinstance(auxiliary, JumpChain) else auxiliary, steps=steps
        )

    @property
    def states(self) -> int | None:  # type: ignore[override]  # a plain attribute in a user's own kernel
        rates: object = self.rates
        if varies(rates):
            return None
        if callable(rates):
            held = _private.module_tensors(self)
            rates = InOwnPrecision(rates)(widened(torch.zeros((), device=held[0].device if held else "cpu")))
        return last_size(rates, "rates of JumpChain")

    def _state_count(self, covariates: Tensor) -> int:
        return self.states or varying_size(self.rates, "rates of JumpChain", covariates)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_finite(setting, self)
        require(
            setting.parents == 1,
            "JumpChain runs along one edge. "
            "Give the edges into a vertex with several parents an edge_type with a FiniteChain.",
        )

        def checked(value: object) -> Tensor:
            rates, count = as_tensor(value, setting.typical, "rates of JumpChain"), setting.space.states
            require(
                rates.shape[-2:] == (count, count),
                f"The rates of JumpChain must have shape [..., {count}, {count}], not {list(rates.shape)}.",
            )
            return rates

        given = (
            None
            if self.auxiliary is None
            else TimedParameter(self.auxiliary, "auxiliary of JumpChain", 2, checked, setting)
        )
        return UniformisedRule(
            setting, TimedParameter(self.rates, "rates of JumpChain", 2, checked, setting), given, self.steps
        )
