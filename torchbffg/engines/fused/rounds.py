"""The order in which the blocks of a GPU take the edges of a sweep.

Blocks cannot wait for each other, so each takes a *piece* of the forest that is made of whole trees. It goes through
that in *rounds*, with a barrier after each. The edges of a round are of one kind and one level, and no two of them add
to the same row.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchbffg.engines.fused.program import CACHE_SIZE
from torchbffg.engines.route import Itinerary, Route
from torchbffg.support._transfers import upload_integers


class Rounds(NamedTuple):
    """A schedule on the host."""

    bounds: np.ndarray  # the rounds of piece i are those from bounds[i] to bounds[i + 1]
    rounds: np.ndarray  # [rounds, 3]: the route of each, where its edges begin in `edges`, and how many it has
    edges: np.ndarray  # each edge's number within its route


def _place_in_run(*keys: np.ndarray) -> np.ndarray:
    """For each entry, how many just before it have the same keys."""
    numbers, opens = np.arange(len(keys[0])), np.diff(keys, axis=1, prepend=-1).any(0)
    return np.asarray(numbers - np.maximum.accumulate(np.where(opens, numbers, 0)))


@functools.lru_cache(maxsize=CACHE_SIZE)
def rounds_of(itinerary: Itinerary, up: bool, most: int) -> Rounds:
    """The schedule with at most so many edges in a round."""
    each = [(r.parents, r.children, r.levels, np.full_like(r.parents, n)) for n, r in enumerate(itinerary.routes)]
    parents, children, levels, route = np.concatenate(each, 1).astype(np.int64)
    edges, levels = _place_in_run(route), levels.max() - levels if up else levels
    links = sparse.coo_array((np.ones(len(parents)), (parents, children)), shape=[itinerary.size] * 2)
    tree = np.unique(sparse.csgraph.connected_components(links, directed=False)[1][children], return_inverse=True)[1]
    depths = np.bincount(np.unique(tree * (levels.max() + 1) + levels) // (levels.max() + 1))
    widths = np.bincount(tree) / depths  # trees share a piece until its mean level fills a round
    piece = np.unique((widths.cumsum() - widths) // most, return_inverse=True)[1][tree]
    target, rank = parents if up else children, np.empty_like(edges)
    by_target = np.lexsort((levels, route, target))
    rank[by_target] = _place_in_run(target[by_target], route[by_target], levels[by_target])
    order = np.lexsort((rank, route, levels, piece))
    firsts = np.flatnonzero(_place_in_run(*(key[order] for key in (rank, route, levels, piece))) % most == 0)
    rounds = np.column_stack([route[order[firsts]], firsts, np.diff(firsts, append=len(order))])
    return Rounds(piece[order[firsts]].searchsorted(np.arange(piece.max() + 2)), rounds, edges[order])


@functools.lru_cache(maxsize=CACHE_SIZE)
def rounds_on(device: torch.device, itinerary: Itinerary, up: bool, most: int) -> list[Tensor]:
    return upload_integers(rounds_of(itinerary, up, most), device)


@functools.lru_cache(maxsize=CACHE_SIZE)
def ends_on(device: torch.device, route: Route) -> dict[str, Tensor]:
    return dict(zip(route.ends, upload_integers(list(route.ends.values()), device)))
