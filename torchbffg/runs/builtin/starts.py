"""Where the process of a continuous trait starts.

A root that is a parameter can be fitted onto an observation at no distance from it. The likelihood then rises without
bound as the noise vanishes. So wherever there is such an observation, as in any series, the root is integrated out.
"""

import warnings
from collections.abc import Sequence

import numpy as np

from torchbffg.errors import DataWarning, require, suggest
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of

ROOTS = ("diffuse", "shared", "optimum")


def delays(graph: Graph) -> np.ndarray:
    """The time [roots, columns] from each root to its first value of each trait, which is infinite if there is none."""
    index = index_of(graph)
    schedule, seen = index.schedule, ~np.isnan(index.array("y"))
    if "repeat_index" in graph:
        np.logical_or.at(seen, index.array("repeat_index"), ~np.isnan(index.array("repeat_y")))
    first = np.stack([schedule.nearest(column)[schedule.roots] for column in seen.T], 1)
    return np.where(first < 0, np.inf, index.times[first.clip(0)] - index.times[schedule.roots, None])


def _tells_levels_from_slopes(graph: Graph) -> bool:
    """Whether the predictors vary within the series, so that a level for each series does not absorb their slopes."""
    index = index_of(graph)
    series = index.schedule.root_above()[index.seen]
    x = graph.x.numpy(force=True)[index.seen]
    _, first, which = np.unique(series, return_index=True, return_inverse=True)
    return bool(np.linalg.matrix_rank((x - x[first[which]]) / np.ptp(x, axis=0)) == x.shape[1])


def start_of(name: str, graph: Graph, source: str, asked: str | None, noise: bool, predictors: Sequence[str]) -> str:
    """Choose one of `ROOTS`, or "observed" for a start at exact first values, or "levels" for a normal law of them."""
    require(asked in (None, *ROOTS), f"There is no root {asked!r}. {suggest(str(asked), ROOTS)}")
    require(asked != "optimum" or name == "ou", "Only the model ou has an optimum to start at.")
    index, waits = index_of(graph), delays(graph)
    roots = index.tensor(index.schedule.roots)
    exact = ~graph.y[roots].isnan() & (not noise) & (graph.y_se[roots] == 0 if "y_se" in graph else True)
    if exact.all() and not (predictors and len(roots) > 1) and asked != "diffuse":
        return "observed"
    if asked in ("shared", "optimum"):
        require(not exact.any(), f"{source}: a root that is seen without noise cannot be {asked}. Leave out --root.")
        return asked
    if asked is None and "time" not in graph and waits.all():
        return "optimum" if name == "ou" else "shared"
    if len(roots) > 1 and (np.isinf(waits).any() or (predictors and not _tells_levels_from_slopes(graph))):
        cause = "a subject lacks a trait" if np.isinf(waits).any() else "a predictor is constant within each subject"
        require(asked is None, f"{source}: the root cannot be diffuse, because {cause}. Use --subject-levels.")
        warnings.warn(
            f"{source}: the subjects' levels are drawn from a normal law, as {cause}.", DataWarning, stacklevel=2
        )
        return "levels"
    return "diffuse"
