"""Where the data say that a finite state was entered, for a `JumpChain` with `exact_entry`."""

import numpy as np
from torch import Tensor

from torchbffg.errors import require
from torchbffg.planning.layout import Group, Layout


def newly_seen(layout: Layout, group: Group, size: int) -> Tensor:
    """The y [edges, columns] at the end of each edge of the group, or NaN where it repeats what was last seen above."""
    index = layout.index
    require(
        bool((group.vertices == group.owners).all()),
        "A JumpChain with exact_entry must be the last kernel of a Sequential, as its jump ends the edge.",
    )
    require(
        index.columns in (0, size),
        f"exact_entry needs a column of y for each of the {size} coordinates of the state, not {index.columns}.",
    )

    def find() -> Tensor:
        y, schedule = index.array("y") if index.columns else np.full((index.size, size), np.nan), index.schedule
        latest, parents = y.copy(), schedule.first_parent()
        for column in latest.T:
            column[:] = column[schedule.highest(np.intersect1d(np.flatnonzero(np.isnan(column)), schedule.children))]
        return index.tensor(np.where(y == latest[parents], np.nan, y)[group.vertices])

    return index.keep(("newly seen", group), find)
