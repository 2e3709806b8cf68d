"""The tilted scheme: a diffusion edge as a chain of guided Euler steps.

The auxiliary is the same Euler step of a linear SDE. As the step shrinks this is the paper's backward ODE, guided
SDE and weight integral. At any step the weights are unbiased for the Euler model, whatever the auxiliary.
"""

from typing import Any

import torch
from torch import Tensor

from torchbffg._linalg import eye, safe_sqrt
from torchbffg.kernels import steps
from torchbffg.kernels.base import as_matrix, as_table, batch_of
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.functions import UserFunction
from torchbffg.kernels.grid import OFF_GRID, relative_change
from torchbffg.kernels.linear_diffusion import Coefficients
from torchbffg.kernels.rule import Edges, Reference, Site


class TiltedScheme(GaussianChain):
    continuous = simulated_by_torchsde = True

    def __init__(self, kernel: Any, site: Site, covariates: int) -> None:
        size, self.grid, self.checkpointed = site.space.size, kernel.grid, kernel.checkpoint
        self.covariates = covariates
        calls = {"mean": UserFunction(kernel.drift, "drift", site, covariates=covariates, timed=True).expect(size)}
        self.sigma = None
        if callable(kernel.diffusion):
            options = {
                "covariates": covariates,
                "timed": True,
                "matrix": True,
                "diagonal": kernel.noise_type == "diagonal",
            }
            calls["noise"] = UserFunction(kernel.diffusion, "diffusion", site, **options).expect(size, None)
            rank = calls["noise"].shape[-1]
        else:
            self.sigma = as_matrix(kernel.diffusion, size, None, site.anchor, "diffusion")
            rank = self.sigma.shape[-1]
        if kernel.correction is not None and site.guided:
            features = steps.feature_count(size) + covariates
            calls["correction"] = UserFunction(
                kernel.correction, "correction", site, covariates=features, timed=True
            ).expect(rank)
        self.auxiliary = None if kernel.auxiliary is None else Coefficients(kernel.auxiliary, site)
        self.linearises, self.hand_guided_diffusion = self.auxiliary is None, self.auxiliary is not None
        self.shared = self.sigma is not None and (
            self.linearises or _same(kernel.diffusion, kernel.auxiliary.diffusion)
        )
        shapes = [
            () if self.sigma is None else self.sigma.shape[:-2],
            self.auxiliary.batch_shape if self.auxiliary else (),
        ]
        super().__init__(site, calls, batch_of(*shapes, *(call.batch_shape for call in calls.values())), rank)

    def measure(self, lengths: Tensor) -> None:
        self.points = self.grid.count(lengths)
        self.noise_size = self.points * self.rank

    def _own_tables(self, edges: Edges) -> dict[str, Tensor]:
        plan = super()._own_tables(edges if self.covariates or edges.pairing else edges._replace(covariates=None))
        plan["h"] = self.grid.widths(edges, self.points)
        if any(call.timed for call in self.calls.values()) or (self.auxiliary and self.auxiliary.timed):
            plan["t"] = self.grid.starts(edges, self.points)
        if "correction" in self.calls:
            plan["remaining"] = edges.length.unsqueeze(1) * (1 - self.grid.marks(edges, self.points)[:, :-1])
        return plan

    def _fitted(self, reference: Reference | None, plan: dict[str, Tensor]) -> dict[str, Tensor]:
        with torch.set_grad_enabled(
            torch.is_grad_enabled() and not self.checkpointed and not (reference and reference.fixed)
        ):
            return self.linearised(reference and reference.along, plan)

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Tensor]:
        plan = self._own_tables(edges)
        root = safe_sqrt(plan["h"]).unsqueeze(-1)
        if self.sigma is not None:
            plan["scale" if self.shared else "true_scale"] = root * as_table(self.sigma, 2, edges)
        if self.auxiliary is None:
            fitted = self._fitted(reference, plan)
            return plan | fitted | steps.euler_step(fitted["matrix"], fitted["offset"], plan["h"])
        matrix, offset, sigma = self.auxiliary.at(plan["t"], edges)
        return plan | steps.euler_step(matrix, offset, plan["h"]) | ({} if self.shared else {"scale": root * sigma})

    def euler_steps(self, plan: Any, edges: Edges, along: Reference | None) -> list[tuple[Any, Tensor, Tensor]]:
        own = self._own_tables(edges) if along is not None or "h" not in plan else plan
        if along is not None:
            wanted = not self.linearises or not self.site.guided
            return [(self.grid, own["h"], self.linearised(along.along, own)["matrix"])] if wanted else []
        return [(self.grid, own["h"], self._jacobian(plan))] if self.linearises else []

    def timing_error(self, plan: Any, edges: Edges) -> Tensor | None:
        """The functions are read at a typical state, at the start of each step and part of the way through it."""
        if not any(self.calls[name].timed for name in ("mean", "noise") if name in self.calls):
            return None
        s, totals = self._own_tables(edges), []
        x = self.site.anchor.expand(*s["t"].shape[:3], *self.site.swept(self.batch_shape), -1)
        for t in (s["t"], s["t"] + OFF_GRID * s["h"]):
            drift = self.calls["mean"](t, x, s.get("covariates"))
            noise = (
                self.calls["noise"](t, x, s.get("covariates")) if self.sigma is None else as_table(self.sigma, 2, edges)
            )
            totals.append(((s["h"] * drift).sum(1), (s["h"] * noise.square().sum(-1)).expand_as(drift).sum(1)))
        (mean, variance), (later_mean, later_variance) = totals
        spread = torch.maximum(variance, later_variance)
        # Euler's error is that of reading half a step early. A model with set steps is held to less.
        error = relative_change(mean, later_mean, spread.sqrt()) + relative_change(variance, later_variance, spread)
        return error * (0.5 / OFF_GRID) * (1 if self.grid.chosen else 2)

    def _jacobian(self, plan: Any) -> Tensor:
        """That of the automatic auxiliary. It is NaN where a step has length zero."""
        return (plan["matrix"] - eye(self.site.space.size, plan["h"])) / plan["h"].unsqueeze(-1)

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points, self.grid.marks(edges, self.points)[:, :-1].flatten(1)


def _same(first: Any, second: Any) -> bool:
    if first is second or not isinstance(first, Tensor) or not isinstance(second, Tensor):
        return first is second or (
            isinstance(first, int | float) and isinstance(second, int | float) and first == second
        )
    return (
        not first.requires_grad
        and not second.requires_grad
        and first.dtype == second.dtype
        and torch.equal(first, second)
    )
