"""The score of a long series, from particle filters at nearby parameters that share their noise and their ancestors.

The difference between two such filters' weights is a smooth function of the parameters, even if the draws are counts.
The ancestries of a long series coalesce, so each difference is weighted by the data of the next few dozen steps only.
That is the discounted estimator of Tan, Hooker and Ionides (2024), by finite differences. It also gives the score of
each observation apart, and the variance of those is an estimate of the information.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import Particles
from torchbffg.distributions.particles.weights import alive
from torchbffg.sweeps.filtered import Filtered

_MEMORY = 0.97  # the share of a difference that is still reweighted after one more edge
_LARGEST_CHANGE = 3.0  # In nats. A particle that only one of two filters kills must not outweigh all the others.


class Follower(Particles):
    """A filter that resamples as its leader did.

    Attributes:
        gains: [turns, graphs, particles, *batch], what each vertex added to the log-weights.
    """

    _LOGS_ENDS = True

    def __init__(self, filtered: Filtered, leader: Particles) -> None:
        self.leader = leader
        self.gains = filtered.plan.like.new_zeros(leader._turns.count, *leader.log_weight.shape)
        super().__init__(filtered, leader.count, None)
        self.gains[0] += filtered.totals.detach()

    def _remember(self, vertices: np.ndarray, starts: Tensor, log_weight: Tensor) -> None:
        turn, graph = (self._plan.index.tensor(own[vertices]) for own in (self._turns.turn, self._turns.graph_ids))
        self.gains[turn, graph] = log_weight.to(self.gains)


def differences_by_edge(leader: Particles, gains: Tensor, others: Sequence[Tensor]) -> Tensor:
    """How much more log-likelihood each of the `others` has than the leader, as [turns, series, others].

    The `gains` are those of the leader itself, as a `Follower` gives them.
    """
    memory, gains = _MEMORY ** (1 / max(map(len, leader.filtered.plan.layout.stretches))), alive(gains)
    changes = (
        (torch.stack(list(others), -1) - gains.unsqueeze(-1)).nan_to_num(0).clamp(-_LARGEST_CHANGE, _LARGEST_CHANGE)
    )
    log_weight, carried, found = torch.zeros_like(gains[0]), torch.zeros_like(changes[0]), []
    for turn, (gain, change) in enumerate(zip(gains, changes)):
        log_weight, carried = log_weight + gain, torch.add(change, carried, alpha=memory)
        found.append(mean := (log_weight.softmax(1).nan_to_num(0).unsqueeze(-1) * carried).sum(1, keepdim=True))
        if (ancestors := leader._ancestry.get(turn)) is not None:
            moved = (ancestors != leader._ladder).any(1, keepdim=True)
            log_weight, carried = log_weight.masked_fill(moved, 0), carried.take_along_dim(ancestors.unsqueeze(-1), 1)
            mean = torch.where(moved.unsqueeze(-1), carried.mean(1, keepdim=True), mean)
        carried = carried - mean
    return torch.stack(found).flatten(1, -2)
