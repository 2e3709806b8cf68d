"""The last segment into a hybrid vertex of a network: the mean of what its parent edges bring, weighted by γ."""

import torch
from torch import Tensor

from torchbffg.kernels.base import Kernel
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.interface import Family, Fit, Rule, Traits
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.support._linalg import eye


class WeightedMean(Kernel):
    """`inheritance` is [hybrids, parents], in the order of the segments' group."""

    def __init__(self, inheritance: Tensor) -> None:
        super().__init__()
        self.inheritance = inheritance

    def _edge_rule(self, setting: Setting) -> Rule:
        return _MeanRule(self.inheritance.to(setting.typical), setting.space.size)


class _MeanRule(Rule):
    def __init__(self, inheritance: Tensor, size: int) -> None:
        self.matrix = (inheritance[:, None, :, None] * eye(size, inheritance).unsqueeze(1)).flatten(-2)
        self.traits = Traits(noise_size=1, exact=True, families=frozenset([Family.GAUSSIAN]))

    def auxiliary(self, edges: Edges, fit: Fit) -> GaussianAuxiliary:
        matrix = self.matrix.reshape(-1, *[1] * (edges.length.dim() - 1), *self.matrix.shape[1:])
        return GaussianAuxiliary(
            LinearStep(matrix, torch.zeros_like(matrix[..., 0]), torch.zeros_like(matrix[..., :1]))
        )
