"""The pictures of a run. Matplotlib is imported only when the first one is drawn."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torchbffg
from torchbffg.errors import DataWarning, InputError
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.model import Model
from torchbffg.runs.report import NamedStates
from torchbffg.support._random import seeded

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY_SUBJECTS = 10  # with this many subjects or more, states.png shows the share in each state


class Pictures(NamedTuple):
    """Where the pictures go, and whether they are wanted. Drawing one uses up none of the run's random numbers."""

    folder: Path
    seed: int
    wanted: bool

    def save(self, name: str, draw: "Callable[[], Figure]") -> None:
        if self.wanted:
            try:
                with seeded(self.seed):
                    draw().savefig(self.folder / name, dpi=130)
            except InputError as error:  # the fit itself is still worth reporting
                warnings.warn(f"There is no {name}. {error}", DataWarning, stacklevel=2)


def draw_states(pictures: Pictures, graph: Graph, model: Model, shown: NamedStates, is_tree: bool) -> None:
    """Choose the picture of the states that suits the graph. A lineage is drawn as a tree."""
    (states, names, observed), schedule = shown, index_of(graph).schedule
    is_real = states.probabilities is None
    if is_tree or not schedule.is_series:
        values = states.mean if is_real else states.probabilities
        pictures.save("states.png", lambda: torchbffg.plot.tree(graph, values, states.low, states.high, names=names))
    elif is_real:
        figures = states.mean, states.low, states.high
        pictures.save("states.png", lambda: torchbffg.plot.bands(graph, *figures, observed=observed, names=names))
    else:
        has_shares = len(schedule.roots) >= _MANY_SUBJECTS and bool(graph.get("labels"))
        if has_shares:
            pictures.save("states.png", lambda: torchbffg.plot.shares(graph, model))
        name = "timelines.png" if has_shares else "states.png"
        pictures.save(name, lambda: torchbffg.plot.timelines(graph, states.probabilities))
