"""Any SDE along an edge."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from torchbffg.errors import require
from torchbffg.kernels.accumulators import after_reset, checked_accumulators
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.continuous import ContinuousRule
from torchbffg.kernels.diffusions.euler import EulerRule, Sde
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion, block_coefficients, coefficients_of
from torchbffg.kernels.diffusions.linear_sde import Coefficients
from torchbffg.kernels.functions.callables import adapt
from torchbffg.kernels.functions.in_blocks import InBlocks, is_elementwise
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians import blocks
from torchbffg.kernels.gaussians.steps import feature_count
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Rule
from torchbffg.kernels.parameters import Numbers, as_matrix, covariate_count, require_real
from torchbffg.kernels.setting import Setting
from torchbffg.messages.blocks import dense_matrix

SOLVERS = ("tilted", "euler", "milstein", "srk")
NOISE_TYPES = ("general", "diagonal", "additive", "scalar")


class Diffusion(Kernel):
    """The Itô SDE dX = drift(t, X) dt + diffusion(t, X) dW, which runs for the length of the edge.

    Args:
        drift: a function or module from a scalar time t and states x [..., d] to [..., d]. If it takes a single
            argument, it gets x alone. None means no drift.
        diffusion: a matrix [..., d, m] of any rank, or a function of (t, x) that returns one. A function may also
            return a diagonal, as [..., d].
        auxiliary: a `LinearDiffusion` to guide with. By default the SDE is linearised automatically. If the noise is
            diagonal, "diagonal" keeps only the diagonal of that linearisation. Its guide is looser, but its cost grows
            as d and not as d³.
        steps: the number of steps on every edge. By default there are at least 50, which end at the knots of any table,
            and more until their error is small beside that of an estimated log-likelihood.
        dt: in place of `steps`, the most that the mean step of an edge may be.
        grid: "uniform"; "refined", which has shorter steps toward the end of the edge; or the times of the steps, as
            shares of the edge that rise from 0 to 1. The default is uniform for the solver "tilted", and refined for
            the others.
        solver: "tilted" is stable for any observation noise, and its weights are exactly unbiased for the Euler model.
            "euler", "milstein" and "srk" solve the paper's guided SDE with that solver of torchsde. Their weights are
            right only in the limit of small steps.
        noise_type: as in torchsde. "milstein" and "srk" cannot take "general" noise that depends on the state.
        adjoint: whether to take gradients by torchsde's adjoint method, in little memory. It needs "euler" or
            "milstein".
        checkpoint: whether to compute the steps again in the backward pass, so that memory grows as the square root of
            their number. It needs "tilted".
        correction: a learned addition to the guide, such as a `NeuralGuide`. The weights stay exact.
        covariates: whether to pass the graph's covariates to the functions, as a last argument.
        points: n, if the state holds n points one after another. The diffusion is then [..., n, m]. It acts alike on
            each coordinate of the points, with separate noise for each.
        accumulators: the coordinates that start from zero on each edge, such as the deaths since the last report.

    Example:
        >>> double_well = Diffusion(lambda t, x: x - x**3, 0.5, dt=0.02)
    """

    drift: Callable[..., Tensor] | None
    diffusion: "Numbers | Callable[..., Tensor]"
    auxiliary: LinearDiffusion | None
    correction: Callable[..., Tensor] | None
    grid: Grid
    solver: str
    noise_type: str
    adjoint: bool
    checkpoint: bool
    covariates: bool
    points: int | None = None
    diagonal_guide: bool = False
    accumulators: tuple[int, ...] = ()

    def __init__(
        self,
        drift: Callable[..., Tensor] | None,
        diffusion: "Numbers | Callable[..., Tensor]",
        *,
        auxiliary: LinearDiffusion | Literal["diagonal"] | None = None,
        steps: int | None = None,
        dt: float | None = None,
        grid: str | Iterable[float] | None = None,
        solver: str = "tilted",
        noise_type: str = "general",
        adjoint: bool = False,
        checkpoint: bool = False,
        correction: Callable[..., Tensor] | None = None,
        covariates: bool = False,
        points: int | None = None,
        accumulators: Sequence[int] = (),
    ) -> None:
        super().__init__()
        tilted = solver == "tilted"
        require(solver in SOLVERS, f"solver must be one of {SOLVERS}, not {solver!r}.")
        require(noise_type in NOISE_TYPES, f"noise_type must be one of {NOISE_TYPES}, not {noise_type!r}.")
        diagonal_guide = isinstance(auxiliary, str) and auxiliary == "diagonal"
        auxiliary = None if diagonal_guide else auxiliary
        require(
            isinstance(auxiliary, LinearDiffusion | None),
            'The auxiliary of Diffusion must be a LinearDiffusion, or "diagonal".',
        )
        require(
            not diagonal_guide or (tilted and not points and not correction),
            'auxiliary="diagonal" needs solver="tilted", and no points or correction.',
        )
        blocks.require_points(points)
        require(not points or noise_type != "diagonal", "With points, the diffusion is a matrix. Leave out noise_type.")
        require(
            not adjoint or solver in ("euler", "milstein"),
            'adjoint=True needs solver="euler" or "milstein". With "tilted", use checkpoint=True.',
        )
        require(tilted or not (checkpoint or correction), 'checkpoint and correction need solver="tilted".')
        times = Grid(steps, dt, ("uniform" if tilted else "refined") if grid is None else grid)
        self.hold(drift=drift, diffusion=diffusion, auxiliary=auxiliary, correction=correction, grid=times)
        self.hold(solver=solver, noise_type=noise_type, adjoint=adjoint, checkpoint=checkpoint, covariates=covariates)
        self.hold(points=points, diagonal_guide=diagonal_guide, accumulators=checked_accumulators(accumulators))

    @classmethod
    def from_sde(cls, sde: Any, **options: Any) -> "Diffusion":
        """Wrap a torchsde module: any noise type, Itô or Stratonovich, with `f` and `g` or `f_and_g`.

        Args:
            sde: the module. Its parameters become the kernel's.
            options: the other arguments of `Diffusion`.
        """
        require(
            getattr(sde, "noise_type", None) in NOISE_TYPES, f"A torchsde module needs a noise_type from {NOISE_TYPES}."
        )
        require(
            getattr(sde, "sde_type", None) in ("ito", "stratonovich"),
            'A torchsde module needs sde_type "ito" or "stratonovich".',
        )
        require(
            hasattr(sde, "f_and_g") or (hasattr(sde, "f") and hasattr(sde, "g")),
            "A torchsde module needs the methods f and g, or f_and_g.",
        )
        return cls(_Part(sde, "f"), _Part(sde, "g"), noise_type=sde.noise_type, **options)

    def _segments(self, several_parents: bool) -> list[Kernel]:
        return after_reset(self, self.accumulators)

    def _drift(self, setting: Setting) -> UserFunction:
        covariates = covariate_count(setting, self.covariates)
        drift = _no_drift if self.drift is None else self.drift
        return UserFunction(drift, "drift", setting, covariates=covariates, timed=True).expect(setting.space.size)

    def _noise(self, function: object, setting: Setting, rows: int, matrix: bool = True) -> UserFunction:
        covariates, diagonal = covariate_count(setting, self.covariates), matrix and self.noise_type == "diagonal"
        return UserFunction(
            function, "diffusion", setting, covariates=covariates, timed=True, matrix=matrix, diagonal=diagonal
        ).expect(rows, None)

    def _sde(
        self,
        drift: UserFunction | InBlocks,
        diffusion: UserFunction | InBlocks | Tensor,
        linear: Coefficients | None,
        correction: UserFunction | None = None,
    ) -> Sde:
        given, auxiliary = self.diffusion, self.auxiliary
        alike = auxiliary is None or (auxiliary.points == self.points and _same(given, auxiliary.diffusion))
        frozen = self.drift is None and self.points is not None and self.solver == "tilted"
        return Sde(
            drift, diffusion, linear, alike and not callable(given), correction, self.grid, self.checkpoint, frozen
        )

    def _structured_rule(self, setting: Setting) -> Rule:
        wanted = blocks.allows_blocks(setting) if self.diagonal_guide else blocks.is_large(setting)
        if not wanted or self.solver != "tilted" or self.correction is not None:
            return self._edge_rule(setting)
        given, points, size = self.diffusion, self.points, setting.space.size
        space = blocks.points_space(setting, points) if points else blocks.diagonal_space(setting)
        if not callable(given):
            fits = bool(points) or blocks.axes(given) < 2
        else:
            fits = bool(points) or self.noise_type == "diagonal" or self._noise(given, setting, size).diagonal
        require(fits or not self.diagonal_guide, 'auxiliary="diagonal" needs a diffusion that is a number or a vector.')
        linear = block_coefficients(self.auxiliary, setting, space) if self.auxiliary and fits else None
        if not fits or (self.auxiliary and not linear):
            return self._edge_rule(setting)
        drift = self._drift(setting)
        elementwise = self.drift is None or (not points and is_elementwise(drift))
        if not (linear or elementwise or self.diagonal_guide):
            return self._edge_rule(setting, drift)
        diffusion: InBlocks | Tensor
        if callable(given):
            function = self._noise(given, setting, points or size, matrix=bool(points))
            diffusion = InBlocks(function, space.blocks, "shared" if points else "diagonal")
        else:
            diffusion = blocks.block_matrix(given, space, setting.typical, "diffusion", square=False)
        sde = self._sde(InBlocks(drift, space.blocks, "states", elementwise), diffusion, linear)
        return blocks.BlockRule(EulerRule(sde, blocks.block_setting(setting, space)), space)

    def _edge_rule(self, setting: Setting, drift: UserFunction | None = None) -> Rule:
        require_real(setting, "Diffusion")
        size, covariates, given = setting.space.size, covariate_count(setting, self.covariates), self.diffusion
        drift, space = drift or self._drift(setting), blocks.points_space(setting, self.points or size)
        diffusion: UserFunction | Tensor
        if callable(given):
            if self.points:
                self._noise(given, setting, self.points)
            diffusion = self._noise(_on_each_coordinate(given, space.blocks) if self.points else given, setting, size)
        else:
            diffusion = as_matrix(given, size // space.blocks, None, setting.typical, "diffusion")
            diffusion = dense_matrix(diffusion.unsqueeze(-3), space.blocks) if self.points else diffusion
        correction = None
        if self.correction is not None:
            features = feature_count(size) + covariates
            correction = UserFunction(
                self.correction, "correction", setting, covariates=features, timed=True, reads_guide=True
            )
            correction.expect(diffusion.shape[-1])
        linear = None if self.auxiliary is None else coefficients_of(self.auxiliary, setting)
        sde = self._sde(drift, diffusion, linear, correction)
        if self.solver == "tilted":
            return EulerRule(sde, setting)
        return ContinuousRule(sde, setting, self.solver, self.noise_type, self.adjoint)


def _no_drift(t: Tensor, x: Tensor, *covariates: Tensor) -> Tensor:
    return torch.zeros_like(x)


def _on_each_coordinate(diffusion: Callable[..., Tensor], count: int) -> Callable[..., Tensor]:
    """σ ⊗ I, from the σ of the points."""
    function, _ = adapt(diffusion, True)
    return lambda t, x, *covariates: dense_matrix(cast(Tensor, function(t, x, *covariates)).unsqueeze(-3), count)


def _same(first: object, second: object) -> bool:
    """Whether two diffusions are equal, and stay so whatever gradient is taken."""
    if first is second or not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return first is second or (
            isinstance(first, int | float) and isinstance(second, int | float) and first == second
        )
    constant = not (first.requires_grad or second.requires_grad)
    return constant and first.dtype == second.dtype and torch.equal(first, second)


class _Part(nn.Module):
    """The Itô drift, or the diffusion, of a torchsde module."""

    def __init__(self, sde: Any, name: str) -> None:
        super().__init__()
        self.sde, self.name = sde, name

    def _call(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        return cast(
            Tensor,
            getattr(self.sde, name)(t, x) if hasattr(self.sde, name) else self.sde.f_and_g(t, x)["fg".index(name)],
        )

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        flat = x if x.dim() == 2 else x.reshape(-1, x.shape[-1])
        result = self._call(self.name, t, flat)
        if self.name == "f" and self.sde.sde_type == "stratonovich" and self.sde.noise_type != "additive":
            result = result + self._ito_term(t, flat)
        return result if x.dim() == 2 else result.reshape(*x.shape[:-1], *result.shape[1:])

    def _ito_term(self, t: Tensor, x: Tensor) -> Tensor:
        """½ Σⱼ (∂σⱼ/∂x) σⱼ over the columns σⱼ."""

        def sigma(state: Tensor) -> Tensor:
            value = self._call("g", t, state)
            return torch.diag_embed(value) if self.sde.noise_type == "diagonal" else value

        x = x.contiguous()
        columns = sigma(x).unbind(-1)
        terms = [torch.func.jvp(sigma, (x,), (column.contiguous(),))[1][..., j] for j, column in enumerate(columns)]
        return 0.5 * torch.stack(terms).sum(0)
