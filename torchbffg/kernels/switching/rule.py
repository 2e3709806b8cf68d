"""The rules on a state that has regimes: that of `Switching`, and that of a `Parallel` on another edge or segment."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.chains.uniformisation import UniformisedRule, bridges, transition_matrix
from torchbffg.kernels.compositions.product import ProductAuxiliary, ProductRule
from torchbffg.kernels.diffusions.stepwise import StepsToCheck, in_steps, rate_of
from torchbffg.kernels.discretisation import EulerSteps
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import EdgeAuxiliary, Family, Fit, JumpRule, Move, Rule, Traits
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.switching.edges import SwitchingAuxiliary, switching_work
from torchbffg.support import _records
from torchbffg.support._linalg import eye


def _traits(chain: Rule, moves: Sequence[Rule], steps: int, setting: Setting) -> Traits:
    rank = max(rule.traits.noise_size // rule.traits.points for rule in moves)
    regime, real = setting.space.parts
    return Traits(
        batch_of(*(rule.traits.batch_shape for rule in (chain, *moves))),
        steps * (1 + rank),
        steps,
        continuous=all(rule.traits.continuous for rule in (chain, *moves)),
        linearises=any(rule.traits.linearises for rule in moves),
        smooth=False,
        work=switching_work(regime.states or 0, real.size),
        families=frozenset([Family.SWITCHING]),
    )


def _steps_of(matrices: Sequence[tuple[Tensor, int]]) -> Tensor:
    """A table with each of these matrices for so many steps."""
    rows = max(len(matrix) for matrix, _ in matrices)
    shape = _records.common_shape(*(matrix.shape[2:] for matrix, _ in matrices))
    return torch.cat([matrix.expand(rows, steps, *shape) for matrix, steps in matrices if steps], 1)


def _identity_like(matrix: Tensor) -> Tensor:
    return eye(matrix.shape[-1], matrix).expand(*[1] * (matrix.dim() - 2), -1, -1)


class SwitchingRule(JumpRule):
    """The regime has its exact law at the ends of the pieces of an edge, which are equal but for any knots.

    The real state moves under the regime at the nearest of those times. That is Strang's splitting, whose error is of
    second order in the length of a piece. So there is one more step than there are pieces, and the first and the last
    are half as long. The `moves` are the rules of the regimes, each for one such step.
    """

    def __init__(self, chain: UniformisedRule, moves: Sequence[Rule], grid: Grid, setting: Setting) -> None:
        self.chain, self.moves, self.grid, self.pieces = chain, moves, grid, grid.count(setting.longest_edge)
        self.functions = [function for rule in moves for function in rule.functions]
        self.traits = _traits(chain, moves, self.pieces + 1, setting)

    def can_jump(self) -> bool:
        return any(rule.can_jump() for rule in self.moves)

    def _marks(self, edges: Edges) -> Tensor:
        """The share of the edge behind each boundary between steps, as a table."""
        like, equal = edges.length, self.pieces - self.grid.most_knots
        marks = ((torch.arange(equal + 2, dtype=like.dtype, device=like.device) - 0.5) / equal).clamp(0, 1)
        return self.grid.with_knots(marks.reshape(1, -1, *[1] * (like.dim() - 1)), edges)

    def _pieces(self, edges: Edges) -> tuple[Tensor, Tensor]:
        """The generator of each piece, and its length. The pieces meet at the middles of the inner steps."""
        length = edges.length.unsqueeze(1)
        if not (self.grid.most_knots or self.chain.rates.function):
            return self.chain.generators(edges, length), length / self.pieces
        marks = self._marks(edges)
        h = length * torch.cat([marks[:, :1], (marks[:, 1:-2] + marks[:, 2:-1]) / 2, marks[:, -1:]], 1).diff(dim=1)
        return self.chain.generators(edges, h), h

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        length, steps = edges.length.unsqueeze(1), self.pieces + 1
        h, (generators, piece) = length * self._marks(edges).diff(dim=1), self._pieces(edges)
        fit = fit._replace(reference=_records.apply(lambda x: x[..., 1:], fit.reference))
        matrix, moves = transition_matrix(generators, piece), [in_steps(rule, edges, h, fit) for rule in self.moves]
        rates = [generators[:, :1], *(rate_of(own.linear.matrix, h) for own in moves if own.linear.matrix is not None)]
        about = steps, self.grid.chosen, "Switching", True
        checked = [StepsToCheck(EulerSteps(h.detach(), own.detach(), *about)) for own in rates]
        return SwitchingAuxiliary.of(
            _steps_of([(_identity_like(matrix), 1), (matrix, self.pieces)]), moves, checked, fit.guided
        )

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points, self._marks(edges)[:, :-1].flatten(1)

    def history(self, x: Tensor, move: Move, edges: Edges) -> list[tuple[np.ndarray, Tensor, Tensor]]:
        """The jumps within each piece are drawn now, given the regimes at its ends."""
        assert move.points is not None
        regimes = [*move.points[:, 1:, ..., :1].unbind(1), move.state[..., :1]]
        generators, h = self._pieces(edges)
        return [
            (
                np.arange(len(x)),
                *bridges(generators.expand(-1, self.pieces, *generators.shape[2:]), h, regimes, edges.length),
            )
        ]


class _IndependentRule(ProductRule):
    """A `Parallel` on a state with regimes. Its regime moves first, and every regime has the same real step."""

    def __init__(self, rules: Sequence[Rule], setting: Setting) -> None:
        super().__init__(rules, setting)
        chain, move = (rule.traits for rule in rules)
        require(
            chain.families == {Family.FINITE} and chain.exact and move.families == {Family.GAUSSIAN},
            "Beside Switching, a Parallel needs a FiniteChain or a JumpChain with no auxiliary, and a Gaussian kernel "
            "or a diffusion with the default solver.",
        )
        self.traits = _traits(rules[0], rules[1:], move.points, setting)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        chain, move = cast(ProductAuxiliary, super().auxiliary(edges, fit)).auxiliaries
        assert isinstance(chain, FiniteAuxiliary) and isinstance(move, GaussianAuxiliary)
        matrix = chain.matrix.squeeze(-3)
        matrices = _steps_of([(matrix, 1), (_identity_like(matrix), move.count - 1)])
        return SwitchingAuxiliary.of(matrices, [move] * matrix.shape[-1], [move], fit.guided)


def product_rule(rules: Sequence[Rule], setting: Setting) -> Rule:
    """The rule of independent kernels on the parts of the state."""
    return (_IndependentRule if setting.space.switching else ProductRule)(rules, setting)
