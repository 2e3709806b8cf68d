"""Any SDE along an edge."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchbffg.kernels.base import Kernel, require, require_real
from torchbffg.kernels.continuous import ContinuousForm
from torchbffg.kernels.gaussian import covariate_count
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.linear_diffusion import LinearDiffusion
from torchbffg.kernels.rule import Rule, Site
from torchbffg.kernels.tilted import TiltedScheme

SOLVERS = ("tilted", "euler", "milstein", "srk")
NOISE_TYPES = ("general", "diagonal", "additive", "scalar")


class Diffusion(Kernel):
    """dX = drift(t, X) dt + diffusion(t, X) dW, for the length of the edge, in Itô's sense.

    Args:
        drift: (t, x) ↦ [..., d], where t is a scalar tensor and x is [..., d]. Any callable or nn.Module; one that
            takes a single argument is given x alone.
        diffusion: a matrix [..., d, m] of any rank, or (t, x) ↦ [..., d, m], or (t, x) ↦ [..., d] for a diagonal.
        auxiliary: a LinearDiffusion; if left out, the SDE is linearised automatically.
        steps: steps on every edge (50 by default).
        dt: instead of `steps`, the longest mean step.
        grid: "uniform", "refined" toward the end of the edge, or rising shares of an edge from 0 to 1. By default
            the tilted scheme is uniform and the other solvers are refined.
        solver: "tilted" is stable for any observation noise, and its weights are exactly unbiased for the Euler
            model. "euler", "milstein" and "srk" solve the paper's guided SDE with that torchsde solver; their
            weights are right only as the step shrinks.
        noise_type: as in torchsde. "milstein" and "srk" cannot take "general" noise that depends on the state.
        adjoint: with "euler" or "milstein", get gradients from torchsde's adjoint, in little memory.
        checkpoint: with "tilted", recompute the steps in the backward pass, so that memory grows as √steps.
        correction: a learned addition to the guide, such as a `NeuralGuide`. The weights stay exact.
        covariates: pass the graph's covariates to the functions, as a last argument.
    """

    def __init__(
        self,
        drift: Callable[..., Tensor],
        diffusion: Any,
        *,
        auxiliary: LinearDiffusion | None = None,
        steps: int | None = None,
        dt: float | None = None,
        grid: Any = None,
        solver: str = "tilted",
        noise_type: str = "general",
        adjoint: bool = False,
        checkpoint: bool = False,
        correction: Callable[..., Tensor] | None = None,
        covariates: bool = False,
    ) -> None:
        super().__init__()
        tilted = solver == "tilted"
        require(solver in SOLVERS, f"solver must be one of {SOLVERS}, not {solver!r}.")
        require(noise_type in NOISE_TYPES, f"noise_type must be one of {NOISE_TYPES}, not {noise_type!r}.")
        require(isinstance(auxiliary, LinearDiffusion | None), "The auxiliary of Diffusion must be a LinearDiffusion.")
        require(
            not adjoint or solver in ("euler", "milstein"),
            'adjoint=True needs solver="euler" or "milstein". With "tilted", use checkpoint=True.',
        )
        require(tilted or not (checkpoint or correction), 'checkpoint and correction need solver="tilted".')
        grid = Grid(steps, dt, ("uniform" if tilted else "refined") if grid is None else grid)
        self.hold(drift=drift, diffusion=diffusion, auxiliary=auxiliary, correction=correction, grid=grid)
        self.hold(solver=solver, noise_type=noise_type, adjoint=adjoint, checkpoint=checkpoint, covariates=covariates)

    @classmethod
    def from_sde(cls, sde: Any, **options: Any) -> "Diffusion":
        """From a torchsde module: any noise type, Itô or Stratonovich, with `f` and `g` or `f_and_g`."""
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

    def _rule(self, site: Site) -> Rule:
        require_real(site, "Diffusion")
        scheme = TiltedScheme if self.solver == "tilted" else ContinuousForm
        return scheme(self, site, covariate_count(site, self.covariates))


class _Part(nn.Module):
    """The Itô drift, or the diffusion, of a torchsde module."""

    def __init__(self, sde: Any, name: str) -> None:
        super().__init__()
        self.sde, self.name = sde, name

    def _call(self, name: str, t: Tensor, x: Tensor) -> Tensor:
        return getattr(self.sde, name)(t, x) if hasattr(self.sde, name) else self.sde.f_and_g(t, x)["fg".index(name)]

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
        return 0.5 * sum(
            torch.func.jvp(sigma, (x,), (column.contiguous(),))[1][..., j] for j, column in enumerate(columns)
        )  # type: ignore[return-value]
