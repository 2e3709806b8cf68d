"""Kernels on finitely many states, at any number of independent sites."""

from typing import Any

import torch
from torch import Tensor

from torchbffg.errors import NumericalError, require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.chains.observations import FiniteObservation
from torchbffg.kernels.chains.steps import MatrixRule
from torchbffg.kernels.diffusions.linear_sde import Coefficient
from torchbffg.kernels.interface import ObservationRule, Rule
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import Parameter, parameter, trial

_NAME = "matrix of FiniteChain"


class FiniteChain(Kernel):
    """One step of a Markov chain on the states 0, …, K − 1; or, as an observation, an emission matrix.

    Args:
        matrix: [..., K, K], each row summing to 1. With k parents it has Kᵏ rows, the first parent's state being the
            most significant digit. As an observation it is [..., K, symbols]. It may be a function f(t, c) of
            times [...] and covariates [..., k]: those at the start of each edge, or of each observed vertex.
        auxiliary: a nonnegative matrix to guide with, positive wherever `matrix` is. Left out, the rule is exact.

    Example:
        >>> weather = FiniteChain([[0.9, 0.1], [0.4, 0.6]])
    """

    matrix: Coefficient
    auxiliary: "Coefficient | None"

    def __init__(self, matrix: Coefficient, *, auxiliary: "Coefficient | FiniteChain | None" = None) -> None:
        super().__init__()
        self.hold(matrix=matrix, auxiliary=auxiliary.matrix if isinstance(auxiliary, FiniteChain) else auxiliary)

    @property
    def states(self) -> int | None:  # type: ignore[override]  # a plain attribute in a user's own kernel
        return None if callable(self.matrix) else last_size(self.matrix, _NAME)

    def _state_count(self, covariates: Tensor) -> int:
        return self.states or varying_size(self.matrix, _NAME, covariates)

    def _matrices(self, setting: Setting, rows: int, columns: int | None) -> tuple[Parameter, Parameter | None]:
        def shaped(value: object) -> Tensor:
            matrix = as_tensor(value, setting.typical, _NAME)
            require(
                matrix.dim() > 1 and matrix.shape[-2] == rows and columns in (None, matrix.shape[-1]),
                f"The matrix of FiniteChain needs {rows} rows for {setting.parents} parent(s) with "
                f"{setting.space.states} states, but has shape {list(matrix.shape)}.",
            )
            return matrix

        def alike(value: object) -> Tensor:
            auxiliary = as_tensor(value, setting.typical, "auxiliary of FiniteChain")
            fits = auxiliary.shape[-2:] == matrix.shape[-2:]
            require(fits, "The auxiliary of FiniteChain must have the shape of its matrix.")
            return auxiliary

        matrix = parameter(self.matrix, _NAME, 2, shaped, setting, _require_stochastic)
        if self.auxiliary is None:
            return matrix, None
        return matrix, parameter(self.auxiliary, "auxiliary of FiniteChain", 2, alike, setting)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_finite(setting, self)
        states = setting.space.states or 0
        return MatrixRule(setting, *self._matrices(setting, states**setting.parents, states))

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        require(bool(setting.space.states), "FiniteChain can only observe finite states.")
        return FiniteObservation(setting, *self._matrices(setting, setting.space.states or 0, None))


def _require_stochastic(matrix: Tensor) -> None:
    if not ((matrix >= 0).all() and ((matrix.sum(-1) - 1).abs() < 1e-5).all()):
        raise NumericalError(
            "Each row of FiniteChain's matrix must be nonnegative and sum to 1: matrix[i, j] is P(i → j)."
        )


def varying_size(function: Any, name: str, covariates: Tensor) -> int:
    value, lead = trial(function, name, covariates.new_zeros(()), len(covariates), 0)
    return last_size(value[(0,) * lead], name)


def last_size(matrix: object, name: str) -> int:
    shape = (matrix if isinstance(matrix, Tensor) else as_tensor(matrix, torch.empty(0, device="cpu"), name)).shape
    require(len(shape) > 1, f"The {name} must have shape [..., K, K], not {list(shape)}.")
    return shape[-1]


def require_finite(setting: Setting, kernel: Kernel) -> None:
    has = f"{setting.space.states} states" if setting.space.states else "states that are not finite"
    require(
        bool(setting.space.states) and kernel.states in (None, setting.space.states),
        f"{type(kernel).__name__} has {kernel.states or 'finite'} states, but the model has {has}.",
    )
