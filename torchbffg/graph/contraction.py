"""Schedules that sweep a forest in a logarithmic number of rounds, whatever its shape."""

from typing import NamedTuple

import numpy as np


class Round(NamedTuple):
    """One round of tree contraction (Miller and Reif, 1985). Vertices are numbered among those that are left.

    A round removes every leaf, and every second vertex of each run of vertices that have one child. The child of a
    removed vertex is joined to its grandparent.
    """

    gone: np.ndarray  # the vertices that are removed, starting with those that have a child
    above: np.ndarray  # their parents
    below: np.ndarray  # their children, for those that have one
    kept: np.ndarray


def sum_upward(values: np.ndarray, parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the `values` from each vertex up to the highest one above it, by pointer jumping. Also return that vertex."""
    for _ in range(len(parent).bit_length()):
        above = parent[parent]
        values, settled, parent = values + values[parent], np.array_equal(above, parent), above
        if settled:
            break
    return values, parent


def contraction(parent: np.ndarray) -> list[Round]:
    """List the rounds that remove all vertices but the roots. A root is its own `parent`."""
    rounds = []
    while (inner := parent != (own := np.arange(len(parent)))).any():
        children, child = np.bincount(parent[inner], minlength=len(parent)), own.copy()
        child[parent[inner]] = own[inner]
        single = inner & (children == 1)
        distance, end = sum_upward(single.astype(np.int64), np.where(single, child, own))
        joined = np.flatnonzero(single & (distance % 2 == (children[end] > 0)))
        gone = np.concatenate([joined, np.flatnonzero(inner & (children == 0))])
        stays = np.ones(len(parent), bool)
        stays[gone] = False
        rounds.append(Round(gone, parent[gone], child[joined], np.flatnonzero(stays)))
        parent = parent.copy()
        parent[child[joined]] = parent[joined]
        parent = (np.cumsum(stays) - 1)[parent[stays]]
    return rounds


def ancestors(parent: np.ndarray) -> list[np.ndarray]:
    """List each vertex's ancestor 1, 2, 4, … edges above it, or its root, until all have reached their roots."""
    found = [parent]
    while not np.array_equal(further := found[-1][found[-1]], found[-1]):
        found.append(further)
    return found
