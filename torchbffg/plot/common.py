"""What all the pictures share: their style, labels, legends and time axes."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from torch import Tensor

from torchbffg.errors import printable
from torchbffg.graph.index import GraphIndex

MOST_PANELS = 8
MOST_COORDINATES = 3  # shown in a picture in which each takes a whole tree, or a panel for every subject
MOST_COLUMNS = 4  # of small panels
plain_style = matplotlib.rc_context(
    {
        "text.parse_math": False,
        "text.usetex": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.formatter.useoffset": False,
        "legend.frameon": False,
    }
)


def as_array(values: Any) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def readable(name: str, most: int = 40) -> str:
    """Return a name as it is drawn: with spaces for underscores, and cut short if it is long."""
    name = printable(name).replace("_", " ")
    return name if len(name) <= most else name[: most - 1] + "…"


def new_panels(count: int, height: float = 2.6) -> tuple[Figure, list[Any]]:
    """Make a figure whose panels lie above one another, and share their horizontal axis."""
    figure = Figure(figsize=(9, 1.1 + height * min(count, MOST_PANELS)), layout="constrained")
    return figure, list(figure.subplots(min(count, MOST_PANELS), 1, sharex=True, squeeze=False)[:, 0])


def coordinate_names(index: GraphIndex, size: int, are_columns: bool) -> list[str]:
    """Name the coordinates of a state: after the columns of the data if they `are_columns`, or else by number."""
    columns = index.column_names
    if are_columns and columns and len(columns) == size:
        return list(map(printable, columns))
    return [f"x[{i}]" for i in range(size)]


def state_names(index: GraphIndex, count: int) -> list[str]:
    return index.labels if len(index.labels) >= count else [str(state) for state in range(count)]


def tip_name(index: GraphIndex, vertex: int) -> str:
    """Return the name of a tip. The last vertex of a subject is named after that subject."""
    return index.subject_of[vertex] if index.subjects else index.name(vertex)


def add_title(figure: Figure, title: str | None, default: str, *remarks: str) -> None:
    """Give the figure the user's title, or the default. The remarks that are not empty go on a second line."""
    lines = [default if title is None else printable(title), "; ".join(filter(None, remarks))]
    figure.suptitle("\n".join(filter(None, lines)), size=11)


def part_shown(shown: int, total: int, things: str) -> str:
    """Return a remark for the title if only some of the things are drawn, and otherwise an empty string."""
    return f"the first {shown} of {total:,} {things} are shown" if shown < total else ""


def add_legend(figure: Figure, handles: Sequence[Any]) -> None:
    """Put the legend under the panels, where it hides nothing."""
    labels = [" " + readable(handle.get_label(), 32) for handle in handles]
    if labels:
        fitting = int(figure.get_figwidth() / (0.7 + 0.075 * max(map(len, labels))))
        figure.legend(handles, labels, loc="outside lower center", ncols=max(1, fitting), fontsize=9)


def state_patches(labels: Sequence[str], colours: np.ndarray, drawn: Any) -> list[Patch]:
    """Return the legend's entries for the states whose numbers are in `drawn`."""
    return [Patch(facecolor=colours[k], edgecolor="0.4", linewidth=0.4, label=labels[k]) for k in np.unique(drawn)]


def name_point(axis: Any, name: str, x: float, y: float, gap: float = 5) -> Any:
    """Write a name to the right of a point, `gap` points away from it."""
    return axis.annotate(readable(name), (x, y), (gap, 0), textcoords="offset points", va="center", size=7)


def remove_overlapping(figure: Figure, labels: Sequence[Any]) -> None:
    """Lay the figure out, and remove each label that would overprint an earlier one."""
    if len(labels) < 2:
        return
    figure.draw_without_rendering()
    kept: list[Any] = []
    for label in labels:
        box = label.get_window_extent()
        if box.count_overlaps(kept):
            label.remove()
        else:
            kept.append(box)


def label_time(axis: Any, index: GraphIndex, small: bool = False) -> None:
    """Label a time axis. For a dated series the axis counts days, and a second axis in its place shows the dates.

    A `small` panel gets fewer and smaller ticks, and no word under them.
    """
    shown = axis
    if index.start_date:
        origin = date2num(datetime.fromisoformat(index.start_date).replace(tzinfo=None))
        shown = axis.secondary_xaxis("bottom", functions=(lambda days: days + origin, lambda number: number - origin))
        shown.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=5 if small else 9))
        shown.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        for sibling in axis.get_shared_x_axes().get_siblings(axis):
            sibling.set(xlabel="", xticks=[])
    elif small:
        axis.locator_params("x", nbins=4)
    if small:
        shown.tick_params(labelsize=7)
        shown.xaxis.get_offset_text().set_size(7)
    else:
        shown.set_xlabel("date" if index.start_date else "time")
