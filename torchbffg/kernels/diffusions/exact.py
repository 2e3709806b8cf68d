"""A linear SDE along an edge, as one exact Gaussian step."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor
from torch.nn.functional import pad

from torchbffg.kernels.diffusions.linear_sde import Coefficients, Transition, exact_transition
from torchbffg.kernels.discretisation import EXACTNESS, Discretised, composed, off_grid, relative_change
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import EdgeAuxiliary, Family, Fit, Rule, Traits
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.support import _records
from torchbffg.support._linalg import safe_sqrt

_MANY_EDGES = 256  # from here on, finding the distinct lengths costs less than it may save in matrix exponentials


class ExactDiffusionRule(Rule):
    def __init__(self, setting: Setting, coefficients: Coefficients, steps: int) -> None:
        self.setting, self.coefficients, self.grid = setting, coefficients, Grid(steps, None, "uniform")
        self.grid = self.grid.on(setting) if coefficients.timed else self.grid
        self.brownian, size = not coefficients.timed and not coefficients.has_matrix, setting.space.size
        rank = coefficients.rank if self.brownian else size
        self.traits = Traits(
            coefficients.batch_shape,
            rank,
            exact=True,
            continuous=True,
            takes_noisy_pins=True,
            work=max(size, rank) ** 3,
            families=frozenset([Family.GAUSSIAN]),
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        h = edges.length.unsqueeze(1)
        if self.brownian:
            _, offset, diffusion = self.coefficients.at(None, edges)
            return GaussianAuxiliary(LinearStep(None, h * offset, safe_sqrt(h).unsqueeze(-1) * diffusion))
        if self.coefficients.timed:
            return _Timed(self.in_steps(edges, self.grid), rule=self, edges=edges)
        return exact_auxiliaries([self], [edges])[0]

    @property
    def needs_exponential(self) -> bool:
        """Whether its transition is one matrix exponential for each edge."""
        return not (self.brownian or self.coefficients.timed)

    def distinct_lengths(self, edges: Edges) -> tuple[Tensor, Tensor | None]:
        """The lengths to find transitions for, and which of them each edge has if they are not its own."""
        h = edges.length.unsqueeze(1)
        if h.requires_grad or len(h) < _MANY_EDGES or self.setting.pairing or self.coefficients.varies:
            return h, None
        distinct, which = h.flatten().unique(return_inverse=True)
        return distinct.reshape(-1, *h.shape[1:]), which

    def in_steps(self, edges: Edges, grid: Grid) -> LinearStep:
        count = grid.count(self.setting.longest_edge)
        pieces = self.coefficients.transitions(grid.starts(edges, count), grid.times(edges, count).h, edges)
        return composed(pieces, Transition.then).as_step()


def exact_auxiliaries(rules: Sequence[ExactDiffusionRule], edges: Sequence[Edges]) -> list[GaussianAuxiliary]:
    """The auxiliaries of several rules, from one batched matrix exponential, whose cost is mostly per call."""
    lengths, which = zip(*map(ExactDiffusionRule.distinct_lengths, rules, edges))
    rank, sizes = max(rule.coefficients.rank for rule in rules), list(map(len, lengths))
    sdes = [rule.coefficients.at(None, own) for rule, own in zip(rules, edges)]
    if sizes[1:]:
        sdes = [sde._replace(diffusion=pad(sde.diffusion, (0, rank - sde.diffusion.shape[-1]))) for sde in sdes]
    steps = exact_transition([_records.join(sdes, sizes)], _records.join(lengths, sizes)).as_step()
    return [
        GaussianAuxiliary(step if rows is None else _records.apply(partial(_rows_of, rows), step))
        for step, rows in zip(_records.split(steps, sizes) if sizes[1:] else [steps], which)
    ]


def _rows_of(rows: Tensor, table: Tensor) -> Tensor:
    """The gradient of this is far cheaper than that of indexing."""
    return table if len(table) == 1 else table.index_select(0, rows)


class _Timed(GaussianAuxiliary, Discretised):
    rule: ExactDiffusionRule | None = None
    edges: Edges | None = None

    @property
    def has_default_steps(self) -> bool:
        return self.rule is not None and not self.rule.grid.chosen

    def timing_error(self) -> Tensor:
        """How far the transition moves when it is integrated on another grid."""
        assert self.rule and self.edges
        ours, other = self.linear, self.rule.in_steps(self.edges, off_grid(self.rule.grid))
        assert ours.matrix is not None and other.matrix is not None
        sd = ours.scale.norm(dim=-1)
        error = relative_change(ours.offset, other.offset, sd) + relative_change(sd, other.scale.norm(dim=-1), sd)
        return EXACTNESS * (error + relative_change(ours.matrix, other.matrix, 1 + ours.matrix.abs()))
