"""What all the pictures share."""

from datetime import datetime
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from torch import Tensor

from torchbffg.errors import printable
from torchbffg.graph.index import GraphIndex

MOST_PANELS, MOST_NAMES = 8, 150
CHI2_95 = 5.991  # on two degrees of freedom
plain_style = matplotlib.rc_context(
    {"text.parse_math": False, "text.usetex": False, "axes.spines.top": False, "axes.spines.right": False}
)


def as_array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def new_panels(count: int, height: float = 2.6) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(9, 0.8 + height * min(count, MOST_PANELS)), layout="constrained")
    return figure, list(figure.subplots(min(count, MOST_PANELS), 1, sharex=True, squeeze=False)[:, 0])


def panel_titles(index: GraphIndex, size: int, direct: bool) -> list[str]:
    columns = index.column_names
    return (
        list(map(printable, columns))
        if direct and columns and len(columns) == size
        else [f"x[{i}]" for i in range(size)]
    )


def label_time(axis: Any, index: GraphIndex) -> None:
    """The axis counts days. For a dated series, a second one in its place shows their dates."""
    if not index.start_date:
        axis.set_xlabel("time")
        return
    origin = date2num(datetime.fromisoformat(index.start_date).replace(tzinfo=None))
    dated = axis.secondary_xaxis("bottom", functions=(lambda days: days + origin, lambda number: number - origin))
    dated.xaxis.set_major_locator(locator := AutoDateLocator())
    dated.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    dated.set_xlabel("date")
    for own in axis.get_shared_x_axes().get_siblings(axis):
        own.set_xlabel("")
        own.set_xticks([])
