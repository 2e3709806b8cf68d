"""The colours of subjects and of finite states. Each keeps its colour in every picture."""

import re
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import CSS4_COLORS, to_rgba_array

from torchbffg.graph.index import GraphIndex

_TABLEAU = ("blue", "orange", "green", "red", "purple", "brown", "pink", "olive", "cyan")
_PALETTE = to_rgba_array([*(f"tab:{name}" for name in _TABLEAU), "#1b2a6b", "#f2c200", "#00694a"])
_COMMON_NAMES = {*_TABLEAU, "yellow", "black", "white", "grey", "gray"}
_SHADES = CSS4_COLORS | {name: f"tab:{name}" for name in ("blue", "green", "red")}
_SHADES |= {"yellow": "#f2d600", "amber": "#ffb000", "cream": "#f5ecc8", "rufous": "#a8401c", "scarlet": "#ff2400"}
_TOO_SIMILAR = 0.45  # a distance between two colours in RGB
COLOURED_SUBJECTS = len(_PALETTE)
OTHER_SUBJECTS = "0.72"


def subject_numbers(index: GraphIndex) -> np.ndarray:
    """Return the number of each vertex's subject. Without subjects, each tree of a forest counts as one."""
    schedule, first = index.schedule, index.first_rows
    if not schedule.is_forest:
        return np.zeros(index.size, np.int64)
    numbers = schedule.tree_numbers(first)
    if not index.subjects:
        return numbers
    place = {name: number for number, name in enumerate(subject_names(index))}
    return np.array([place[name] for name in index.subjects])[numbers] if len(place) == len(first) else numbers


def subject_names(index: GraphIndex) -> list[str]:
    """Return the names of the subjects that `subject_numbers` counts. "Patient 2" comes before "Patient 10"."""
    if len(set(index.subjects)) == len(index.first_rows):
        return sorted(index.subjects, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))
    kind = "series" if index.schedule.is_series else "tree"
    return index.subjects or [f"{kind} {number}" for number in range(subject_numbers(index).max() + 1)]


def subject_colours(numbers: Any) -> Any:
    """Return an RGBA row for each subject number. Subjects beyond the palette are all grey, so no colour is reused."""
    return np.vstack([_PALETTE, to_rgba_array(OTHER_SUBJECTS)])[np.minimum(numbers, COLOURED_SUBJECTS)]


def _named_colours(labels: Sequence[str]) -> dict[int, str]:
    """Find the states whose label is a colour, as "dark red" is, or has a colour word that no other label has."""
    words = [re.findall(r"[a-z]+", label.casefold()) for label in labels]
    named = {}
    for state, own in enumerate(words):
        mentioned = [word for word in own if word in _COMMON_NAMES]
        if "".join(own) in _SHADES and words.count(own) == 1:
            named[state] = "".join(own)
        elif len(mentioned) == 1 and sum(mentioned[0] in other for other in words) == 1:
            named[state] = mentioned[0]
    return named


def state_colours(labels: Sequence[str]) -> np.ndarray:
    """Return an RGBA row for each state. A state that is called "red" is red, and no other state looks red."""
    named = _named_colours(labels)
    taken = to_rgba_array([_SHADES[name] for name in named.values()])
    distances = np.linalg.norm(_PALETTE[:, None] - taken, axis=-1).min(1, initial=np.inf)
    shares_a_name = np.isin([*_TABLEAU, "blue", "yellow", "green"], list(named.values()))
    free = _PALETTE[(distances > _TOO_SIMILAR) & ~shares_a_name]
    others = [state for state in range(len(labels)) if state not in named]
    if len(others) > len(free):
        free = matplotlib.colormaps["turbo"](np.linspace(0.03, 0.97, len(others)))
    colours = np.empty((len(labels), 4))
    colours[list(named)], colours[others] = taken, free[: len(others)]
    return colours


def background_for(colours: np.ndarray) -> str:
    """Return a background against which all these colours show: white, unless one of them is nearly white."""
    return "0.8" if (colours[:, :3] @ [0.3, 0.6, 0.1] > 0.88).any() else "white"
