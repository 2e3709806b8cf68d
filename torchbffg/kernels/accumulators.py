"""Coordinates that start from zero on each edge. The reset is a segment of its own, before the kernel's."""

from collections.abc import Sequence
from numbers import Integral

import torch

from torchbffg.errors import require
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.interface import Family, Fit, Rule, Traits
from torchbffg.kernels.parameters import as_tensor, by_edge, require_real
from torchbffg.kernels.setting import Edges, Setting


def checked_accumulators(given: Sequence[int]) -> tuple[int, ...]:
    listed = given.tolist() if hasattr(given, "tolist") else given
    require(
        isinstance(listed, Sequence) and all(isinstance(i, Integral) and not isinstance(i, bool) for i in listed),
        f"accumulators must be a list of the numbers of coordinates, such as [3], not {given!r}.",
    )
    return tuple(map(int, listed))


def after_reset(kernel: Kernel, accumulators: tuple[int, ...]) -> list[Kernel]:
    """The segments of a kernel that has these accumulators."""
    return [_Reset(accumulators), kernel] if accumulators else [kernel]


class _Reset(Kernel):
    def __init__(self, coordinates: tuple[int, ...]) -> None:
        super().__init__()
        self.coordinates = coordinates

    def _edge_rule(self, setting: Setting) -> Rule:
        require_real(setting, "A kernel with accumulators")
        size = setting.space.size
        require(
            all(-size <= i < size for i in self.coordinates),
            f"The accumulators {list(self.coordinates)} must be coordinates of the state, from 0 to {size - 1}.",
        )
        return ResetRule(self.coordinates, setting)


class ResetRule(Rule):
    def __init__(self, coordinates: tuple[int, ...], setting: Setting) -> None:
        self.setting, size = setting, setting.space.size
        kept = [i not in coordinates and i - size not in coordinates for i in range(size)]
        self.kept = as_tensor(kept, setting.typical, "accumulators")
        self.traits = Traits(
            noise_size=1,
            exact=True,
            takes_noisy_pins=True,
            work=size**3 if size > 24 else size**2,
            families=frozenset([Family.GAUSSIAN]),
            counts=True,
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> GaussianAuxiliary:
        matrix = by_edge(torch.diag(self.kept), 2, self.setting, edges)
        return GaussianAuxiliary(
            LinearStep(matrix, torch.zeros_like(matrix[..., 0]), torch.zeros_like(matrix[..., :1]))
        )
