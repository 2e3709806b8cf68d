"""The paper's two compositions of kernels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import cast

from torch import Tensor, nn

from torchbffg.errors import InputError, require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.chains.observations import FiniteObservation
from torchbffg.kernels.chains.steps import MatrixRule
from torchbffg.kernels.compositions.product import ProductObservation, part_settings
from torchbffg.kernels.gaussians.edges import GaussianRule, GivenAffine
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.interface import ObservationRule, Rule
from torchbffg.kernels.setting import Setting
from torchbffg.kernels.switching.rule import product_rule
from torchbffg.messages.space import Sizes, Space
from torchbffg.support._linalg import eye

_MISSHAPEN = ("failed on states of shape", "must return shape")  # as a function does that expects the whole state
_INDEPENDENT = (
    "The parts of a Parallel are independent, so each function gets only its own part of the state. For a regime that "
    "drives a diffusion, use Switching(chain, kernels)."
)


def shared_space(kernels: Iterable[Kernel], root_sizes: Sizes, covariates: Tensor) -> Space:
    """The space of kernels that act on one state: that of the first, unless another gives it regimes."""
    spaces = (kernel._state_space(root_sizes, covariates) for kernel in kernels)
    return next(spaces) if isinstance(root_sizes, int) else max(spaces, key=lambda space: space.has_regimes)


class Sequential(Kernel):
    """Run kernels one after another on each edge. Each kernel in continuous time runs for the whole length.

    Args:
        kernels: in the order in which they act.

    Example:
        >>> punctuated = Sequential(LinearGaussian(covariance=0.1), LinearDiffusion(diffusion=1.0))
    """

    kernels: Sequence[Kernel]

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        require(
            bool(kernels) and all(isinstance(k, Kernel) for k in kernels),
            "Sequential takes kernels: Sequential(first, second).",
        )
        self.hold(kernels=nn.ModuleList(kernels))

    def _state_space(self, root_sizes: Sizes, covariates: Tensor) -> Space:
        return shared_space(self.kernels, root_sizes, covariates)

    def _segments(self, several_parents: bool) -> list[Kernel]:
        return [own for i, kernel in enumerate(self.kernels) for own in kernel._segments(several_parents and not i)]


class Parallel(Kernel):
    """Run independent kernels on the parts of a state. One part may be finite, and another real.

    The state is the parts laid end to end, and the root is a tuple with one root for each. As an observation, the
    parts take the columns of y in order, and None observes a part exactly.

    Args:
        kernels: one for each part.

    Example:
        >>> size_and_habitat = Parallel(LinearDiffusion(diffusion=1.0), JumpChain([[0.0, 0.3], [0.1, 0.0]]))
    """

    kernels: Sequence[Kernel]  # as an observation, None too

    def __init__(self, *kernels: Kernel | None) -> None:
        super().__init__()
        require(
            bool(kernels) and all(isinstance(k, Kernel | None) for k in kernels),
            "Parallel takes kernels: Parallel(first, second).",
        )
        self.hold(kernels=nn.ModuleList(cast(Sequence[Kernel], kernels)))  # it takes None, though its hint does not

    def _state_space(self, root_sizes: Sizes, covariates: Tensor) -> Space:
        count = len(self.kernels)
        if not isinstance(root_sizes, tuple) or len(root_sizes) != count:
            raise InputError(f"A Parallel of {count} kernels needs a root that is a tuple of {count} roots.")
        require(None not in self.kernels, "In a transition, every part of Parallel must be a kernel.")
        parts = tuple(kernel._state_space(size, covariates) for kernel, size in zip(self.kernels, root_sizes))
        return Space(sum(part.size for part in parts), parts=parts)

    def _segments(self, several_parents: bool) -> list[Kernel]:
        """The parts act on different coordinates, so one with fewer segments can wait for the others.

        It waits first, so that its own noise can reach an exact observation; but it must join several parents at once.
        """
        by_part = [kernel._segments(several_parents) if kernel else [kernel] for kernel in self.kernels]
        if all(own == [kernel] for own, kernel in zip(by_part, self.kernels)):
            return [self]
        count, first = max(map(len, by_part)), int(several_parents)
        padded = (own[:first] + [_Unchanged()] * (count - len(own)) + own[first:] for own in by_part)
        return [Parallel(*parts) for parts in zip(*padded)]

    def _parts(self, setting: Setting) -> Iterator[tuple[Kernel, Setting]]:
        require(
            len(setting.space.parts) == len(self.kernels),
            f"Parallel has {len(self.kernels)} kernels, but the state has {len(setting.space.parts) or 1} part(s).",
        )
        return zip(self.kernels, part_settings(setting))

    def _edge_rule(self, setting: Setting) -> Rule:
        try:
            return product_rule([kernel._edge_rule(part) for kernel, part in self._parts(setting)], setting)
        except InputError as error:
            if any(sign in str(error) for sign in _MISSHAPEN) and _INDEPENDENT not in str(error):
                raise InputError(f"{error} {_INDEPENDENT}") from error
            raise

    def _observation_rule(self, setting: Setting) -> ObservationRule:
        return ProductObservation([observation_rule(kernel, part) for kernel, part in self._parts(setting)], setting)


class _Unchanged(Kernel):
    """The kernel that leaves its part of the state as it is."""

    def _edge_rule(self, setting: Setting) -> Rule:
        space, like = setting.space, setting.typical
        if space.parts:
            return product_rule([self._edge_rule(part) for part in part_settings(setting)], setting)
        rule = (
            MatrixRule(setting, eye(space.states, like), None)
            if space.states
            else GaussianRule(setting, None, GivenAffine(None, None, like.new_zeros(space.size, space.size)))
        )
        rule.traits = rule.traits._replace(continuous=True)
        return rule


def observation_rule(kernel: Kernel | None, setting: Setting) -> ObservationRule:
    """No kernel means that y is the state itself, give or take its known standard errors."""
    if kernel is not None:
        return kernel._observation_rule(setting)
    if setting.space.parts:
        return ProductObservation([observation_rule(None, part) for part in part_settings(setting)], setting)
    if setting.space.states:
        return FiniteObservation(setting)
    return LinearObservation(setting, GivenAffine(None, None, setting.typical.new_zeros(1, setting.space.size)))
