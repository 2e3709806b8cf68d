"""Schedules that sweep a forest in a logarithmic number of rounds, whatever its shape."""

from typing import NamedTuple

import numpy as np


class Round(NamedTuple):
    """One round of tree contraction (Miller and Reif, 1985). Vertices are numbered among those that are left.

    Every leaf goes, and every second vertex of each run that has one child. Such a child is joined to its grandparent.
    """

    gone: np.ndarray  # those with a child first
    above: np.ndarray  # their parents
    below: np.ndarray  # their children, for those that have one
    kept: np.ndarray


def _distances(following: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many links lead from each vertex to one that links to itself, and that one."""
    count = (following != np.arange(len(following))).astype(np.int64)
    while not np.array_equal(further := following[following], following):
        count, following = count + count[following], further
    return count, following


def contraction(parent: np.ndarray) -> list[Round]:
    """The rounds that leave only the roots, which are their own `parent`."""
    rounds = []
    while (inner := parent != (own := np.arange(len(parent)))).any():
        children, child = np.bincount(parent[inner], minlength=len(parent)), own.copy()
        child[parent[inner]] = own[inner]
        single = inner & (children == 1)
        distance, end = _distances(np.where(single, child, own))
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
    """Each vertex's ancestor 1, 2, 4, … edges above it, or its root, until those are the roots of all."""
    found = [parent]
    while not np.array_equal(further := found[-1][found[-1]], found[-1]):
        found.append(further)
    return found
