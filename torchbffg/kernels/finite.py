"""Kernels on finitely many states, at any number of independent sites."""

import torch
from torch import Tensor

from torchbffg.errors import NumericalError, require
from torchbffg.kernels.base import Kernel
from torchbffg.rules.finite_observations import FiniteObservation
from torchbffg.rules.finite_steps import MatrixRule, require_cover
from torchbffg.rules.interface import ObservationRule, Rule, Setting
from torchbffg.rules.parameters import Numbers, as_tensor


class FiniteChain(Kernel):
    """One step of a Markov chain on the states 0, …, K − 1; or, as an observation, an emission matrix.

    Args:
        matrix: [..., K, K], each row summing to 1. With k parents it has Kᵏ rows, the first parent's state being the
            most significant digit. As an observation it is [..., K, symbols].
        auxiliary: a nonnegative matrix to guide with, positive wherever `matrix` is. Left out, the rule is exact.

    Example:
        >>> weather = FiniteChain([[0.9, 0.1], [0.4, 0.6]])
    """

    matrix: Numbers
    auxiliary: "Numbers | None"

    def __init__(self, matrix: Numbers, *, auxiliary: "Numbers | FiniteChain | None" = None) -> None:
        super().__init__()
        self.hold(matrix=matrix, auxiliary=auxiliary.matrix if isinstance(auxiliary, FiniteChain) else auxiliary)

    @property
    def states(self) -> int:  # type: ignore[override]  # a plain attribute in a user's own kernel
        return last_size(self.matrix, "matrix of FiniteChain")

    def _matrices(self, setting: Setting, rows: int) -> tuple[Tensor, Tensor | None]:
        matrix = as_tensor(self.matrix, setting.typical, "matrix of FiniteChain")
        require(
            matrix.dim() > 1 and matrix.shape[-2] == rows,
            f"The matrix of FiniteChain needs {rows} rows for {setting.parents} parent(s) with {setting.space.states} "
            f"states, but has shape {list(matrix.shape)}.",
        )
        if not ((matrix >= 0).all() and ((matrix.sum(-1) - 1).abs() < 1e-5).all()):
            raise NumericalError(
                "Each row of FiniteChain's matrix must be nonnegative and sum to 1: matrix[i, j] is P(i → j)."
            )
        if self.auxiliary is None:
            return matrix, None
        auxiliary = as_tensor(self.auxiliary, setting.typical, "auxiliary of FiniteChain")
        require(
            auxiliary.shape[-2:] == matrix.shape[-2:], "The auxiliary of FiniteChain must have the shape of its matrix."
        )
        require_cover(matrix, auxiliary)
        return matrix, auxiliary

    def _edge_rule(self, setting: Setting) -> Rule:
        require_finite(setting, self)
        return MatrixRule(setting, *self._matrices(setting, self.states**setting.parents))

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        require(bool(setting.space.states), "FiniteChain can only observe finite states.")
        return FiniteObservation(setting, *self._matrices(setting, setting.space.states or 0))


def last_size(matrix: object, name: str) -> int:
    shape = (matrix if isinstance(matrix, Tensor) else as_tensor(matrix, torch.empty(0, device="cpu"), name)).shape
    require(len(shape) > 1, f"The {name} must have shape [..., K, K], not {list(shape)}.")
    return shape[-1]


def require_finite(setting: Setting, kernel: Kernel) -> None:
    has = f"{setting.space.states} states" if setting.space.states else "states that are not finite"
    require(
        setting.space.states == kernel.states,
        f"{type(kernel).__name__} has {kernel.states} states, but the model has {has}.",
    )
