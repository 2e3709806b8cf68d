"""The jumps along the edges of drawn paths."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.support._memory import require_room


def by_edge(
    pieces: Sequence[Tensor],
    edges: Sequence[np.ndarray],
    edge_axis: int,
    ragged_axis: int,
    padding: Sequence[Tensor] | None = None,
) -> Tensor:
    """Join pieces that hold the given edges, in the graph's order. Short ones are padded, by default with their end."""
    if not pieces:
        raise InputError("The graph has no edges.")
    shape, order = list(pieces[0].shape), np.concatenate(edges).argsort()
    shape[edge_axis], shape[ragged_axis] = len(order), max(piece.shape[ragged_axis] for piece in pieces)
    require_room("These paths, padded to one length,", (3, *shape), pieces[0], "Draw fewer at a time.")
    padded = []
    for piece, end in zip(pieces, padding or [piece.narrow(ragged_axis, -1, 1) for piece in pieces]):
        rest = list(piece.shape)
        rest[ragged_axis] = shape[ragged_axis] - rest[ragged_axis]
        padded.append(torch.cat([piece, end.expand(rest)], ragged_axis))
    return torch.cat(padded, edge_axis).index_select(edge_axis, torch.as_tensor(order, device=pieces[0].device))


class Jumps(NamedTuple):
    """The `times` and `states` of a `History` on some of its edges."""

    edges: np.ndarray
    times: Tensor
    states: Tensor


class History:
    """The jumps along each edge, for each site or species.

    Edges with about as many jumps are stored together, so the counts and dwell times cost what the jumps cost.
    `times` and `states` pad every edge to the busiest one, and are made when they are first read.

    Attributes:
        times: [..., edges, sites, jumps], since the start of the edge; padded with the edge's length.
        states: [..., edges, sites, jumps + 1], the state at the start and after each jump; padded with the last.
        lengths: [edges].
    """

    def __init__(self, blocks: Sequence[Jumps], lengths: Tensor) -> None:
        self._blocks, self.lengths = blocks, lengths

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.times, self.states, self.lengths))

    def __getitem__(self, position: int) -> Tensor:
        return tuple(self)[position]

    def __len__(self) -> int:
        return 3

    def _joined(self, pieces: list[Tensor], padding: list[Tensor] | None = None) -> Tensor:
        return by_edge(pieces, [block.edges for block in self._blocks], -3, -1, padding)

    def _ends(self, block: Jumps) -> Tensor:
        return self.lengths[block.edges, None, None].expand(*block.times.shape[:-1], 1)

    @cached_property
    def times(self) -> Tensor:
        return self._joined([block.times for block in self._blocks], list(map(self._ends, self._blocks)))

    @cached_property
    def states(self) -> Tensor:
        return self._joined([block.states for block in self._blocks])

    def jump_counts(self, states: int) -> Tensor:
        """The number of jumps between each pair of states, as [..., edges, sites, from, to]."""

        def counts(block: Jumps) -> Tensor:
            before, after = block.states[..., :-1], block.states[..., 1:]
            total = block.times.new_zeros(*before.shape[:-1], states * states)
            return total.scatter_add(-1, before * states + after, (before != after).to(total.dtype))

        return torch.unflatten(self._joined(list(map(counts, self._blocks))), -1, (states, states))

    def dwell_times(self, states: int) -> Tensor:
        """The time spent in each state, as [..., edges, sites, states]."""

        def dwell(block: Jumps) -> Tensor:
            ends = self._ends(block)
            spans = torch.cat([block.times, ends], -1).diff(dim=-1, prepend=torch.zeros_like(ends))
            return spans.new_zeros(*spans.shape[:-1], states).scatter_add(-1, block.states, spans)

        return self._joined(list(map(dwell, self._blocks)))
