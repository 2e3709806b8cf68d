"""Discrete-time Gaussian kernels. Both serve on edges and as observations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbffg._linalg import diagonal, negligible, psd_root
from torchbffg.errors import NumericalError
from torchbffg.kernels.base import Kernel, as_matrix, as_table, as_vector, batch_of, require, require_real
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.functions import UserFunction
from torchbffg.kernels.rule import Edges, Reference, Rule, Sensor, Site
from torchbffg.kernels.sensors import Affine, LinearSensor, NonlinearSensor


class LinearGaussian(Kernel):
    """y ~ N(matrix·x + offset, covariance). Exact. On an edge it is one step, whatever the edge's length.

    Args:
        matrix: [..., m, d]; the identity if left out. With k parents, x is their states in a row and d is k times m.
        offset: [..., m]; zero if left out.
        covariance: [..., m, m], of any rank on an edge. As an observation, a variance of zero means exact.

    Here and elsewhere, a number in place of a matrix is a multiple of the identity, and a vector is a diagonal.
    """

    def __init__(self, matrix: Any = None, offset: Any = None, *, covariance: Any) -> None:
        super().__init__()
        self.hold(matrix=matrix, offset=offset, covariance=covariance)

    def _affine(self, site: Site, rows: int | None) -> Affine:
        columns, like = site.space.size * site.parents, site.anchor
        require(
            self.matrix is not None or site.parents == 1,
            f"With {site.parents} parents, LinearGaussian needs a matrix [{rows}, {columns}].",
        )
        matrix = (
            None if self.matrix is None else as_matrix(self.matrix, rows, columns, like, "matrix of LinearGaussian")
        )
        rows = columns if matrix is None else matrix.shape[-2]
        offset = None if self.offset is None else as_vector(self.offset, rows, like, "offset of LinearGaussian")
        return Affine(matrix, offset, as_covariance(self.covariance, rows, like))

    def _rule(self, site: Site) -> Rule:
        require_real(site, "LinearGaussian", several_parents=True)
        return GaussianStep(site, {}, None, self._affine(site, site.space.size))

    def _sensor(self, site: Site) -> Sensor:
        require(
            not site.space.states,
            "Observe finite states through Likelihood(lambda x: Normal(means[x], sd)) or FiniteChain.",
        )
        require(not site.space.parts, "Observe a Parallel state through Parallel(first, second) or Likelihood.")
        return LinearSensor(site, self._affine(site, None))


class Gaussian(Kernel):
    """y ~ N(mean(x), covariance(x)): one nonlinear step, or a nonlinear observation. Guided, with exact weights.

    Args:
        mean: x [..., d] ↦ [..., m]; any callable or nn.Module. With k parents, x is their states in a row.
        covariance: a matrix, or x ↦ [..., m, m].
        auxiliary: a LinearGaussian; if left out, the kernel is linearised automatically.
        covariates: pass the graph's covariates to the functions, as a last argument.
    """

    def __init__(
        self,
        mean: Callable[..., Tensor],
        covariance: Any,
        *,
        auxiliary: LinearGaussian | None = None,
        covariates: bool = False,
    ) -> None:
        super().__init__()
        require(isinstance(auxiliary, LinearGaussian | None), "The auxiliary of Gaussian must be a LinearGaussian.")
        self.hold(mean=mean, covariance=covariance, auxiliary=auxiliary, covariates=covariates)

    def _bound(self, site: Site, rows: int | None) -> tuple[dict[str, UserFunction], Tensor | None, Affine | None]:
        require_real(site, "Gaussian", several_parents=True)
        options: dict[str, Any] = {"covariates": covariate_count(site, self.covariates), "timed": False}
        calls = {"mean": UserFunction(self.mean, "mean", site, **options).expect(rows)}  # type: ignore[arg-type]
        (rows,), covariance = calls["mean"].shape, None
        if callable(self.covariance):
            calls["noise"] = UserFunction(self.covariance, "covariance", site, matrix=True, **options).expect(
                rows, rows
            )
            as_covariance(calls["noise"].recording.result.detach().nan_to_num(0), rows, site.anchor)
        else:
            covariance = as_covariance(self.covariance, rows, site.anchor)
        return calls, covariance, None if self.auxiliary is None else self.auxiliary._affine(site, rows)

    def _rule(self, site: Site) -> Rule:
        return GaussianStep(site, *self._bound(site, site.space.size))

    def _sensor(self, site: Site) -> Sensor:
        return NonlinearSensor(site, *self._bound(site, None))


def covariate_count(site: Site, wanted: bool) -> int:
    require(
        not wanted or site.covariates > 0,
        "covariates=True needs edge_attr or graph_attr on the graph (x or graph_attr for an observation).",
    )
    require(not (wanted and site.covariate_fault), site.covariate_fault)
    return site.covariates if wanted else 0


def as_covariance(value: Any, size: int, like: Tensor) -> Tensor:
    covariance = as_matrix(value, size, size, like, "covariance")
    if size == 1:
        return covariance
    if not torch.equal(covariance, covariance.mT):
        lopsided = (covariance - covariance.mT).abs().amax() > 1e-3 * covariance.abs().amax()
        require(not lopsided, "The covariance is not symmetric. If it is a Cholesky factor L, pass L @ L.T.")
    elif not covariance.requires_grad:
        return covariance
    return (covariance + covariance.mT) / 2


def root_of(covariance: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(covariance)
    singular = diagonal(root).square() <= negligible(root) * diagonal(covariance)  # what is left there is rounding
    if (singular.any(-1) | (failed > 0)).any():
        root = psd_root(covariance)
        if not torch.allclose(
            root @ root.mT, covariance, rtol=1e-3, atol=1e-6 * float(covariance.detach().nan_to_num().abs().amax())
        ):
            raise NumericalError("A covariance is not positive semi-definite, or holds NaN.")
    return root


class GaussianStep(GaussianChain):
    def __init__(
        self, site: Site, calls: dict[str, UserFunction], covariance: Tensor | None, auxiliary: Affine | None
    ) -> None:
        shapes = [call.batch_shape for call in calls.values()]
        shapes += [() if covariance is None else covariance.shape[:-2], auxiliary.batch_shape if auxiliary else ()]
        super().__init__(site, calls, batch_of(*shapes), site.space.size)
        self.scale = None if covariance is None else root_of(covariance)
        self.auxiliary, self.linearises = auxiliary, auxiliary is None

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Tensor]:
        plan = self._own_tables(edges) if self.calls else {}
        scale = None if self.scale is None else as_table(self.scale, 2, edges)
        if self.auxiliary is None:
            with torch.set_grad_enabled(torch.is_grad_enabled() and not (reference and reference.fixed)):
                fitted = self.linearised(reference and reference.start.unsqueeze(1), plan)
            return plan | ({} if scale is None else {"scale": scale}) | fitted
        matrix, offset, covariance = self.auxiliary
        plan["offset"] = as_table(torch.zeros_like(self.site.anchor) if offset is None else offset, 1, edges)
        plan["scale"] = as_table(root_of(covariance), 2, edges)
        optional = {"matrix": None if matrix is None else as_table(matrix, 2, edges), "true_scale": scale}
        return plan | {name: table for name, table in optional.items() if table is not None}
