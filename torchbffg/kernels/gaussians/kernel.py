"""Discrete-time Gaussian kernels. Both serve on edges and as observations."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

from torch import Tensor
from torch.distributions import Distribution

from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.diffusions.linear_sde import Coefficient
from torchbffg.kernels.functions.callables import required_arguments
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians import blocks
from torchbffg.kernels.gaussians.edges import GaussianRule, GivenAffine, NonlinearNormal
from torchbffg.kernels.gaussians.encoded import Encoder
from torchbffg.kernels.gaussians.noise import as_noise
from torchbffg.kernels.gaussians.nonlinear import NonlinearObservation
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.interface import ObservationRule, Rule
from torchbffg.kernels.parameters import Numbers, as_covariance, as_matrix, as_vector, covariate_count, require_real
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.varying import parameter


class LinearGaussian(Kernel):
    """A linear Gaussian step or observation: y ~ N(matrix·x + offset, covariance). It is exact.

    On an edge it is one step, whatever the edge's length. A number in place of a matrix is a multiple of the identity,
    and a vector is a diagonal.

    Each argument may be a function f(t, c) of times [...] and covariates [..., k]. Those are the ones at the start of
    each edge, or of each observed vertex.

    Args:
        matrix: [..., m, d]. The default is the identity. With k parents, x holds their states one after another, and d
            is k times m.
        offset: [..., m]. The default is zero.
        covariance: [..., m, m], which on an edge may have any rank. An observation with a variance of zero is exact.

    Example:
        >>> autoregression = LinearGaussian(0.9, covariance=0.1)
    """

    matrix: "Coefficient | None"
    offset: "Coefficient | None"
    covariance: Coefficient

    def __init__(
        self, matrix: "Coefficient | None" = None, offset: "Coefficient | None" = None, *, covariance: Coefficient
    ) -> None:
        super().__init__()
        self.hold(matrix=matrix, offset=offset, covariance=covariance)

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "LinearGaussian", several_parents=True)
        return GaussianRule(setting, None, as_affine(self, setting, setting.space.size))

    def _structured_rule(self, setting: Setting) -> Rule:
        if (
            not blocks.is_large(setting)
            or callable(self.offset)
            or max(map(blocks.axes, (self.matrix, self.covariance))) > 1
        ):
            return self._edge_rule(setting)
        space, like = blocks.diagonal_space(setting), setting.typical
        affine = GivenAffine(
            None if self.matrix is None else blocks.block_matrix(self.matrix, space, like, "matrix of LinearGaussian"),
            blocks.block_vector(0.0 if self.offset is None else self.offset, space, like, "offset of LinearGaussian"),
            blocks.block_matrix(self.covariance, space, like, "covariance"),
        )
        return blocks.BlockRule(GaussianRule(blocks.block_setting(setting, space), None, affine), space)

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        require(
            not setting.space.states,
            "Observe finite states through Likelihood(lambda x: Normal(means[x], sd)) or FiniteChain.",
        )
        require(not setting.space.parts, "Observe a Parallel state through Parallel(first, second) or Likelihood.")
        return LinearObservation(setting, as_affine(self, setting, None))


def as_affine(kernel: LinearGaussian, setting: Setting, rows: int | None) -> GivenAffine:
    """The kernel's parameters as checked tensors. Its result has `rows` coordinates, or else it is an observation."""
    columns, like, names = setting.space.size * setting.parents, setting.typical, "{} of LinearGaussian".format
    matrix = offset = None
    if kernel.matrix is None:
        require(
            setting.parents == 1, f"With {setting.parents} parents, LinearGaussian needs a matrix [{rows}, {columns}]."
        )
    else:
        check = partial(as_matrix, rows=rows, columns=columns, like=like, name=names("matrix"))
        matrix = parameter(kernel.matrix, names("matrix"), 2, check, setting)
    size = columns if matrix is None else matrix.shape[-2]
    if kernel.offset is not None:
        check = partial(as_vector, size=size, like=like, name=names("offset"))
        offset = parameter(kernel.offset, names("offset"), 1, check, setting)
    check = partial(as_covariance if rows else as_noise, size=size, like=like)
    return GivenAffine(matrix, offset, parameter(kernel.covariance, names("covariance"), 2, check, setting))


Auxiliary: TypeAlias = LinearGaussian | Callable[..., Distribution] | None


def check_auxiliary(given: object, kernel: str) -> None:
    is_encoder = callable(given) and not isinstance(given, Kernel)
    require(
        is_encoder or isinstance(given, LinearGaussian | None),
        f"The auxiliary of {kernel} must be a LinearGaussian, or an encoder from y to a normal law for the state.",
    )


def observing_auxiliary(given: Auxiliary, setting: Setting) -> GivenAffine | Encoder | None:
    if given is None:
        return None
    return as_affine(given, setting, None) if isinstance(given, LinearGaussian) else Encoder(given, setting)


class Gaussian(Kernel):
    """A nonlinear Gaussian step or observation: y ~ N(mean(x), covariance(x)). It is guided, with exact weights.

    Args:
        mean: a function or module from x [..., d] to [..., m]. With several parents, x holds their states one after
            another. If it takes (t, x), it also gets the scalar time at the start of the edge, or of the observed
            vertex.
        covariance: a matrix, or a function like `mean` that returns [..., m, m].
        auxiliary: a `LinearGaussian` to guide with. By default the kernel is linearised automatically. An observation
            also takes an encoder, as a `Likelihood` does.
        covariates: whether to pass the graph's covariates to the functions, as a last argument.

    Example:
        >>> growth = Gaussian(lambda x: x + 0.1 * x * (1 - x), covariance=0.01)
    """

    mean: Callable[..., Tensor]
    covariance: "Numbers | Callable[..., Tensor]"
    auxiliary: Auxiliary
    covariates: bool

    def __init__(
        self,
        mean: Callable[..., Tensor],
        covariance: "Numbers | Callable[..., Tensor]",
        *,
        auxiliary: Auxiliary = None,
        covariates: bool = False,
    ) -> None:
        super().__init__()
        check_auxiliary(auxiliary, "Gaussian")
        self.hold(mean=mean, covariance=covariance, auxiliary=auxiliary, covariates=covariates)

    def _checked(self, setting: Setting, rows: int | None) -> tuple[NonlinearNormal, GivenAffine | None]:
        require_real(setting, "Gaussian", several_parents=True)
        covariates = covariate_count(setting, self.covariates)

        def is_timed(function: object) -> bool:
            return callable(function) and required_arguments(function) == 2 + self.covariates

        mean = UserFunction(self.mean, "mean", setting, covariates=covariates, timed=is_timed(self.mean)).expect(rows)
        size, spread = mean.shape[0], self.covariance
        if callable(spread):
            record = partial(UserFunction, spread, "covariance", setting, covariates=covariates, timed=is_timed(spread))
            function = record(matrix=True).expect(size, size)
            as_covariance(function.recording.result.detach().nan_to_num(0), size, setting.typical)
            true = NonlinearNormal(mean, record() if function.diagonal and size > 1 and not rows else function)
        else:
            true = NonlinearNormal(mean, (as_covariance if rows else as_noise)(spread, size, setting.typical))
        given = as_affine(self.auxiliary, setting, rows) if isinstance(self.auxiliary, LinearGaussian) else None
        require(
            given is None or given.covariance.shape[-1] == size,
            f"The auxiliary of this Gaussian must have {size} coordinates, as its mean has.",
        )
        return true, given

    def _edge_rule(self, setting: Setting) -> Rule:
        require(isinstance(self.auxiliary, LinearGaussian | None), "Only an observation takes an encoder as auxiliary.")
        return GaussianRule(setting, *self._checked(setting, setting.space.size))

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        true, given = self._checked(setting, None)
        return NonlinearObservation(setting, true, given or observing_auxiliary(self.auxiliary, setting))
