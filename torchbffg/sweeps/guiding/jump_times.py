"""Where the paths of a jump diffusion jumped. The paths hold only states, so the jumps are drawn given those."""

from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.kernels.chains.steps import invert
from torchbffg.kernels.jumps.rule import JumpsAuxiliary, counts_given
from torchbffg.kernels.jumps.steps import COUNTS
from torchbffg.planning.layout import rows_last
from torchbffg.planning.process import Paths
from torchbffg.support._memory import require_room
from torchbffg.sweeps.filtered import Filtered


class _Steps(NamedTuple):
    """The steps of one group of edges, as tables [edges, steps, particles, *batch, 1]."""

    rows: Tensor
    h: Tensor
    so_far: Tensor  # the number of jumps up to the end of each


class JumpTimes:
    """The result of `Draw.jumps`. The edges are in the order of `graph.edge_index`.

    Attributes:
        counts: [..., edges], the number of jumps on each edge.
        probability: [..., edges], that of at least one jump, given the path. Its weighted mean over the paths is the
            posterior probability, with less noise than the counts give.
        times: [..., edges, jumps], since the start of the edge, in order and padded with NaN.
    """

    def __init__(self, filtered: Filtered, paths: Paths, lead: tuple[int, ...]) -> None:
        plan, self._steps = filtered.plan, list[_Steps]()
        self._shown = partial(rows_last, lead=lead, rank=len(plan.batch_shape))
        none = plan.like.new_ones(len(plan.index.schedule.parents), *paths.states.shape[1:-1])
        self._counts = torch.zeros_like(none)
        for number, (group, edges) in enumerate(zip(plan.layout.groups, filtered.auxiliary.edges)):
            for own, _, along in edges.parts(paths.along(plan.layout, number)):
                if isinstance(own, JumpsAuxiliary) and along is not None:
                    rows, shape = plan.index.tensor(group.edges[:, 0]), (*own.h.shape[:2], *none.shape[1:], 1)
                    require_room("These jumps", (*shape, COUNTS, along.end.shape[-1] ** 2), none, "Draw fewer paths.")
                    uniform = torch.rand(2, *shape, dtype=none.dtype, device=none.device)
                    candidates, shares = counts_given(own.true, along, uniform[0])
                    so_far = candidates.gather(-1, invert(shares, 1 - uniform[1]).long()).nan_to_num(0).cumsum(1)
                    none[rows] *= shares[..., 0].prod(1)
                    self._counts[rows] += so_far[:, -1, ..., 0]
                    self._steps.append(_Steps(rows, own.h.expand(shape), so_far))
        require(self._steps, "jumps() needs a model with Jumps. For the jumps between finite states, use history().")
        self.counts: Tensor = self._shown(self._counts.long())
        self.probability: Tensor = self._shown(1 - none)

    @cached_property
    def times(self) -> Tensor:
        most, found = int(self._counts.max()), []
        for rows, h, so_far in self._steps:
            require_room("The times of these jumps", (*h.shape, most), h, "Use their counts.")
            step, count = (so_far <= torch.arange(most, device=h.device)).sum(1, keepdim=True), h.shape[1]
            end, length = (table.take_along_dim(step.clamp_max(count - 1), 1) for table in (h.cumsum(1), h))
            own = (end - length * torch.rand_like(length)).masked_fill(step == count, torch.nan)[:, 0]
            found.append(h.new_full((*self._counts.shape, most), torch.nan).index_copy_(0, rows, own))
        times: Tensor = self._shown(torch.cat(found, -1).sort().values[..., :most])
        return times
