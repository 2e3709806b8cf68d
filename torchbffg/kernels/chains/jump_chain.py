"""Continuous-time chains on finitely many states."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.chains.finite_chain import last_size, require_finite, varying_size
from torchbffg.kernels.chains.uniformisation import UniformisedRule
from torchbffg.kernels.diffusions.linear_sde import Coefficient, TimedParameter
from torchbffg.kernels.functions.callables import InOwnPrecision
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.resolution import AtLeast
from torchbffg.kernels.setting import Setting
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
        steps: only for a function f(t): on each of so many equal pieces of an edge it is held at the midpoint. By
            default they end at the knots of any table, and are refined until the error is about 0.01 nats.
        exact_entry: states, such as death, that are entered exactly at the time of the row in which they are first
            seen. That edge then has the density of the jump, Σₖ P(t)[i, k]·rates[k, state], in place of a probability.
            A row may show several of them, as a death of unknown cause does, or show them through an emission matrix.
            It needs one site. Simulations and forecasts are those of the plain chain.

    Example:
        >>> gain_and_loss = JumpChain([[0.0, 0.3], [0.1, 0.0]])
    """

    rates: Coefficient
    auxiliary: "Coefficient | None"
    steps: int
    exact_entry: tuple[int, ...] = ()

    def __init__(
        self,
        rates: Coefficient,
        *,
        auxiliary: "Coefficient | JumpChain | None" = None,
        steps: int = AtLeast(32),
        exact_entry: int | Sequence[int] = (),
    ) -> None:
        super().__init__()
        require(isinstance(steps, int) and steps > 0, f"steps must be a positive integer, not {steps!r}.")
        entered = [exact_entry] if isinstance(exact_entry, Integral) else exact_entry
        require(
            isinstance(entered, Iterable) and all(isinstance(state, Integral) for state in entered),
            f"exact_entry must list the numbers of states, counted from 0, not {exact_entry!r}.",
        )
        self.hold(exact_entry=tuple(map(int, cast(Sequence[int], entered))))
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
        rates = TimedParameter(self.rates, "rates of JumpChain", 2, checked, setting)
        return UniformisedRule(setting, rates, given, self.steps, self._entered(setting))

    def _entered(self, setting: Setting) -> Callable[[], Tensor] | None:
        """Gives [edges, states], with 1 for any state that the data show to be entered at the end of an edge."""
        if not self.exact_entry:
            return None
        count = setting.space.states or 0
        require(
            all(0 <= state < count for state in self.exact_entry),
            f"exact_entry must list states from 0 to {count - 1}, not {list(self.exact_entry)}.",
        )
        if setting.space.size > 1 or setting.entered is None:
            raise InputError("exact_entry needs a graph with one column of finite states.")
        return partial(setting.entered, setting.first_coordinate, np.isin(np.arange(count), self.exact_entry))
