"""Clouds of paths, which guides are fitted to. Their noise is fixed, so they depend only on θ and the data."""

import numpy as np
import torch
from torch import Tensor

from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths, Process
from torchbffg.support import _records
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.forward import guide_forward

# The first is enough to place a guide. The second gives each variance to about a sixth.
FEW_PATHS, MANY_PATHS = 16, 64
ROUNDS = 2  # of fitting a guide to its own paths: one to correct the start, and one for what that has changed
# The power to which a fitted message is raised where the truth is far from Gaussian. Too wide a guide does less harm
# than too narrow a one.
TEMPER = 0.75


def fixed_noise(plan: Plan, count: int) -> Tensor:
    """Antithetic pairs. A vertex gets the same noise whether its graph is alone or in a batch."""
    index, width, stride = plan.index, plan.noise_size, plan.unpadded_noise_size
    pairs = max(1, min(count, MOST_NUMBERS // (index.size * stride)) // 2)

    def make() -> Tensor:
        if stride < width:  # the rows overlap, so a long edge shares its noise with others, which no reference minds
            table = np.random.default_rng(0).standard_normal((index.size * stride + width, pairs), np.float32)
            return index.tensor(np.hstack([table, -table]), plan.like.dtype).unfold(0, width, stride)[: index.size]
        place = np.arange(index.size) - np.searchsorted(index.graph_ids, index.graph_ids)
        table = np.random.default_rng(0).standard_normal((place.max() + 1, width, pairs), np.float32)
        half = index.tensor(table if index.graph_of is None else table[place], plan.like.dtype)
        return torch.cat([half, -half], -1).mT

    noise = index.keep(("fixed noise", width, stride, pairs, plan.like.dtype), make)
    return noise.reshape(index.size, -1, *plan.ones[1:], width).expand(-1, -1, *plan.batch_shape, -1)


@torch.no_grad()
def guided_cloud(filtered: Filtered, count: int = MANY_PATHS) -> Paths:
    return guide_forward(filtered, fixed_noise(filtered.plan, count)).paths


@torch.no_grad()
def prior_cloud(process: Process, count: int = MANY_PATHS) -> Paths:
    """States that the process visits when it sees no data."""
    return guided_cloud(unconditioned(process), count)


def path_axis(x: Tensor, cloud: Paths) -> int:
    """The axis along which a tensor of the cloud holds its paths."""
    return 1 + x.dim() - cloud.states.dim()


def pooled(*clouds: Paths) -> Paths:
    return _records.apply(lambda *each: torch.cat(each, path_axis(each[0], clouds[0])), *clouds)
