"""A diffusion that another kernel cuts into steps, so that something can happen between them."""

import copy
from typing import TypeVar

from torch import Tensor

from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.exact import ExactDiffusionRule
from torchbffg.kernels.discretisation import Discretised, EulerSteps
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import Engine, Fit, Reference, Rule
from torchbffg.kernels.setting import Edges
from torchbffg.support import _records
from torchbffg.support._linalg import eye

AnyKernel = TypeVar("AnyKernel", bound=Kernel)


def in_one_step(kernel: AnyKernel) -> AnyKernel:
    """A copy with the same parameters, which crosses an edge in one step."""
    other = copy.copy(kernel)
    vars(other).update({"grid": Grid(1, None, "uniform")} if "grid" in vars(kernel) else {"steps": 1})
    return other


def in_steps(rule: Rule, edges: Edges, h: Tensor, fit: Fit) -> GaussianAuxiliary:
    """The steps of the lengths h [edges, steps, ...], from a rule that sees each of them as an edge."""
    rows, steps = h.shape[:2]
    starts = edges.time.unsqueeze(1) + h.cumsum(1) - h
    if isinstance(rule, ExactDiffusionRule) and not rule.coefficients.timed:  # f(t, c) reads the edge's own start
        starts = edges.time.unsqueeze(1).expand_as(h)
    covariates = None if edges.covariates is None else edges.covariates.repeat_interleave(steps, 0)
    if fit.reference is not None:
        x = fit.reference.along.expand(rows, steps, *fit.reference.along.shape[2:]).flatten(0, 1)
        fit = fit._replace(reference=Reference(x, x))
    own = rule.auxiliary(Edges(h.flatten(0, 1), starts.flatten(0, 1), covariates), fit)
    assert isinstance(own, GaussianAuxiliary)
    linear, true = _records.apply(
        lambda table: table if len(table) == 1 else table[:, 0].unflatten(0, (rows, steps)), (own.linear, own.true)
    )
    return GaussianAuxiliary(linear, true, steps)


def rate_of(matrix: Tensor, h: Tensor) -> Tensor:
    """The Jacobian of the drift whose Euler step has this matrix."""
    return (matrix - eye(matrix.shape[-1], matrix)) / h.clamp_min(1e-30).unsqueeze(-1)


class StepsToCheck(Discretised):
    """Steps whose length `guides/step_size.py` is to hold against the rates of the process."""

    steps: EulerSteps

    def timing_error(self) -> None:
        return None

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps:
        return self.steps
