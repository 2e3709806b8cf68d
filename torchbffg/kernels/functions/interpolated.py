"""A table as a function of time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function
from torch_geometric.data import Data

from torchbffg.errors import InputError, require
from torchbffg.formats.dates import days_after, decimal_years
from torchbffg.formats.delimited import read_table
from torchbffg.formats.table import Table
from torchbffg.kernels.parameters import Numbers, TensorModule, as_tensor
from torchbffg.support import _private
from torchbffg.support._decisions import holds
from torchbffg.support._transfers import beside


def _look_up(t: Tensor, times: Tensor, values: Tensor, stepwise: bool) -> Tensor:
    """The recorder keeps this as one operation, so the check of the range runs whenever the table is read."""
    if has_torch_function((t,)):
        return handle_torch_function(_look_up, (t,), t, times, values, stepwise)
    times, values, at = beside(t, times), beside(t, values), t.to(times.dtype)
    # A time that is a row's but for rounding counts as that row's. Times are sums of lengths, so each errs a little.
    rounding = at.abs() * max(4 * torch.finfo(t.dtype).eps, 1e-11) + 1e-9 * times.diff().amin()
    inside = (at + rounding >= times[0]) & (at - rounding <= times[-1])
    if not holds("within the table", inside):
        asked = _private.untransformed(at.masked_fill(inside, torch.nan)).flatten()
        outside = float(asked[asked.isnan().byte().argmin()])
        raise InputError(
            f"Interpolated was asked for the time {outside:.10g}, but its table "
            f"runs from {float(times[0]):.10g} to {float(times[-1]):.10g}. Extend the table, or put it on the same "
            "clock as the graph."
        )
    row = torch.bucketize(at + rounding, times, right=True)
    row = (row - 1).clamp(0, len(times) - (1 if stepwise else 2)).reshape(-1)
    result = values.index_select(0, row)
    if not stepwise:
        before, after = times.index_select(0, row), times.index_select(0, row + 1)
        share = ((at.reshape(-1) - before) / (after - before)).clamp(0, 1).reshape(-1, *[1] * (values.dim() - 1))
        result = result + share * (values.index_select(0, row + 1) - result)
    return result.reshape((*t.shape, *values.shape[1:])).to(t.dtype)


class Interpolated(TensorModule):
    """A table as a function of time, to call inside a drift, a step or any other function of a model.

    `table(t)` has the shape of t, followed by that of one row. A time outside the table is an error.

    Args:
        times: [rows], rising.
        values: [rows, ...]. An nn.Parameter can be trained.
        stepwise: hold each row until the next one's time, in place of joining them by straight lines.

    Attributes:
        columns: the names of the columns, if it was read from a table.

    Example:
        >>> births = Interpolated([1950, 1960], [52_000.0, 61_000.0])
        >>> float(births(torch.tensor(1955.0)))
        56500.0
    """

    times: Tensor
    values: Tensor
    stepwise: bool
    columns: list[str] | None = None

    def __init__(self, times: Numbers, values: Numbers, *, stepwise: bool = False) -> None:
        super().__init__()
        like = (
            values if isinstance(values, Tensor) and values.is_floating_point() else torch.empty(0, dtype=torch.float64)
        )
        values = as_tensor(values, like, "values of Interpolated")
        times = as_tensor(times, like.new_empty(0, dtype=torch.float64), "times of Interpolated").contiguous()
        require(
            times.dim() == 1 and len(times) > 1 and values.shape[:1] == times.shape,
            f"Interpolated needs times [rows] and values [rows, ...] with at least two rows, not shapes "
            f"{list(times.shape)} and {list(values.shape)}.",
        )
        if not holds("rising times", rising := times.isfinite()[1:] & (times.diff() > 0)):
            row = int(rising.byte().argmin())
            pair = f"{float(times[row]):.10g} is followed by {float(times[row + 1]):.10g}"
            raise InputError(f"The times of Interpolated must be finite and rise, but {pair}.")
        if not holds("finite table", finite := values.isfinite().reshape(len(times), -1).all(1)):
            time = float(times[finite.byte().argmin()])
            raise InputError(
                f"Interpolated has a missing or infinite value at the time {time:.10g}. Fill or drop that row."
            )
        self.hold(times=times, values=values.contiguous(), stepwise=stepwise)

    def forward(self, t: Tensor | float) -> Tensor:
        t = t if isinstance(t, Tensor) and t.is_floating_point() else as_tensor(t, self.times, "time")
        return _look_up(t, self.times, self.values, self.stepwise)

    @classmethod
    def from_table(
        cls,
        table: Any,
        time: str,
        columns: Sequence[str] | str | None = None,
        *,
        stepwise: bool = False,
        graph: Data | None = None,
        date_format: str | None = None,
    ) -> "Interpolated":
        """From a file, a DataFrame or the result of `read_table`, with its rows in any order.

        Args:
            table, stepwise: as above.
            time: the column of times or dates.
            columns: by default all the others. A single name gives a number for each time, and a list a vector.
            graph: for dates, the series whose clock they are to be put on.
            date_format: as in `Graph.from_series`.
        """
        table = (table if isinstance(table, Table) else read_table(table)).fitting(lambda reading: reading.has(time))
        table.refuse_totals_and_units([key := table.find(time)])
        times, start = table.clock(key, date_format)
        if start is not None:
            require(graph is not None, f"The column {time!r} holds dates. Pass graph=, so that they share its clock.")
            starts = getattr(graph, "start_date", None) or ""
            origin, *others = {starts} if isinstance(starts, str) else set(starts)
            require(
                not others,
                "The graphs of this batch count time from different dates, so no table is on the clock of all. Read "
                "each with the same start= or with calendar=True, or read them as subjects of one table.",
            )
            if origin:
                ahead = days_after(origin, start, table.source)
                times = [days + ahead for days in times]
            else:
                times = decimal_years(start.isoformat(), times)
        names = [columns] if isinstance(columns, str) else columns
        chosen = [i for i in range(len(table.columns)) if i != key] if names is None else list(map(table.find, names))
        require(bool(chosen), f"{table.source} has no column besides {time!r}.")
        ordered, order = torch.tensor(times, dtype=torch.float64).sort()
        values = torch.tensor(list(map(table.measurements, chosen)), dtype=torch.float64).T[order]
        result = cls(ordered, values[:, 0] if isinstance(columns, str) else values, stepwise=stepwise)
        result.columns = [table.columns[i] for i in chosen]
        return result
