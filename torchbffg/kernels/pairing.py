"""Give each graph of a batch its own parameters, as a Pyro plate over the graphs asks.

One batch axis of the parameters then runs over the graphs. The sweeps do not carry that axis: each edge and each
observation takes its own graph's entry as the parameters come in, so the cost stays that of one set of parameters.
The number of a row's graph travels with it as one more covariate, the last.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.errors import InputError


class Pairing(NamedTuple):
    """The batch `axis`, counted from the right as a plate's `dim` is, has an entry for each of the `graphs`."""

    axis: int
    graphs: int

    def reaches(self, batch_shape: Sequence[int]) -> bool:
        return len(batch_shape) >= -self.axis

    def without(self, batch_shape: Sequence[int]) -> tuple[int, ...]:
        """The batch shape that the sweeps carry."""
        shape = list(batch_shape)
        if self.reaches(shape) and shape.pop(self.axis) not in (1, self.graphs):
            raise InputError(
                f"The plate has {self.graphs} graphs, but the parameters have the batch shape {list(batch_shape)}."
            )
        return tuple(shape)

    def select(self, table: Tensor, event: int, covariates: Tensor) -> Tensor:
        """Each row's own entry of a table [rows or 1, ..., *batch, *event], without the paired axis."""
        axis, owners = self.axis - event, covariates[..., -1].flatten().long()
        if table.shape[axis] == 1:
            return table.squeeze(axis)
        if len(table) == 1:
            return table.transpose(0, axis).index_select(0, owners).squeeze(axis)
        return table.take_along_dim(owners.reshape(-1, *[1] * (table.dim() - 1)), axis).squeeze(axis)

    def call(
        self,
        function: Callable[..., Tensor],
        rows: Sequence[Tensor],
        batch_shape: Sequence[int],
        event: int,
        timed: bool,
    ) -> Tensor:
        """Call `function(*rows)` with each row's own parameters. Rows are [rows, ..., *batch, n], covariates last.

        The function holds the parameters of all graphs, so it needs a state of each. The graphs' rows are laid side by
        side, and the shorter lists padded. Rows with their own times cannot share a call, so each meets every graph.
        """
        axis, owners = self.axis - 1, rows[-1][..., -1].flatten().long()
        rows = [x.expand(len(owners), *x.shape[1:]) for x in rows]
        if timed or batch_shape[self.axis] == 1:
            return self.select(function(*(x.unsqueeze(axis) for x in rows)), event, rows[-1])
        order, sizes = owners.argsort(stable=True), torch.bincount(owners, minlength=self.graphs)
        first = sizes.cumsum(0) - sizes
        places = torch.minimum(torch.arange(int(sizes.amax()), device=owners.device).unsqueeze(1), sizes - 1)
        source = order[(first + places).clamp(0, len(order) - 1)]  # [places, graphs]
        result = function(*(x[source].movedim(1, axis) for x in rows))
        return result.movedim(self.axis - event, 1)[order.argsort() - first[owners], owners]
