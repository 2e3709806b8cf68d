"""Where the paths of a jump diffusion jumped. The paths hold only states, so the jumps are drawn given those."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.chains.steps import invert
from torchbffg.kernels.interface import Reference
from torchbffg.kernels.jumps.rule import JumpsAuxiliary, counts_given
from torchbffg.kernels.jumps.steps import COUNTS
from torchbffg.planning.process import Paths
from torchbffg.support._memory import require_room
from torchbffg.sweeps.backward import Filtered


class JumpTimes(NamedTuple):
    """The result of `Draw.jumps`. The edges are in the order of `graph.edge_index`.

    Attributes:
        counts: [..., edges], the number of jumps on each edge.
        times: [..., edges, jumps], their times since the start of the edge, in order and padded with NaN.
        probability: [..., edges], that of at least one jump, given the path. Its weighted mean over the paths is the
            posterior probability, with less noise than the counts give.
    """

    counts: Tensor
    times: Tensor
    probability: Tensor


def _on_edges(own: JumpsAuxiliary, along: Reference) -> tuple[Tensor, Tensor]:
    """The times [edges, particles, *batch, jumps], and the probability of none."""
    lead = (*own.h.shape[:2], *along.end.shape[1:-1])
    require_room("The jumps of these paths", (*lead, COUNTS, along.end.shape[-1] ** 2), own.h, "Draw fewer at a time.")
    uniform = torch.rand(2, *lead, 1, dtype=own.h.dtype, device=own.h.device)
    candidates, shares = counts_given(own.true, along, uniform[0])
    so_far = candidates.gather(-1, invert(shares, 1 - uniform[1]).long()).nan_to_num(0).cumsum(1)
    numbers = torch.arange(int(so_far.max()), device=so_far.device)
    step, h = (so_far <= numbers).sum(1, keepdim=True), own.h.expand(*lead, len(numbers))
    end, length = (table.gather(1, step.clamp_max(lead[1] - 1)) for table in (h.cumsum(1), h))
    times = (end - length * torch.rand_like(length)).masked_fill(step == lead[1], torch.nan)
    return times[:, 0], shares[..., 0].prod(1)


def jump_times(filtered: Filtered, paths: Paths) -> JumpTimes:
    """The jumps in the sweeps' layout, with the edges first."""
    plan, found = filtered.plan, list[Tensor]()
    none = plan.like.new_ones(len(plan.index.schedule.parents), *paths.states.shape[1:-1])
    for number, (group, edges) in enumerate(zip(plan.layout.groups, filtered.auxiliary.edges)):
        for own, _, along in edges.parts(paths.along(plan.layout, number)):
            if isinstance(own, JumpsAuxiliary) and along is not None:
                rows, (times, stays) = plan.index.tensor(group.edges[:, 0]), _on_edges(own, along)
                found.append(none.new_full((*none.shape, times.shape[-1]), torch.nan).index_copy_(0, rows, times))
                none[rows] *= stays
    require(found, "jumps() needs a model with Jumps. For the jumps between finite states, use history().")
    times = torch.cat(found, -1).sort().values
    counts = times.isfinite().sum(-1)
    return JumpTimes(counts, times[..., : int(counts.max())], 1 - none)
