"""Paths drawn by the forward sweep, in the user's order of vertices and edges."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchbffg._modes import isolated
from torchbffg.kernels.rule import Move
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.history import History, Jumps, by_edge
from torchbffg.sweeps.process import Paths, rows_last

Weights = list[tuple[Tensor, Tensor]]  # vertices, and terms [rows, particles, *batch] of log Ψ that belong to them


class Draw:
    """Guided paths with their weights. The leading axes `...` are the sample shape, then the batch shape.

    Attributes:
        states: [..., vertices, d]. Finite states are integers, one for each site.
        log_weight: [...], or [..., graphs] for a batch of graphs: log g + log Ψ. The mean of its exponential is an
            unbiased estimate of the likelihood. The paths follow the posterior once they are weighted by it.
        paths: [..., edges, points, d], from the parent's state to the child's, at the `times` [edges, points].
        edge_log_weight: [..., vertices], the share of log Ψ from the edges into each vertex and its observation.
        y: [..., vertices, columns], the simulated observations; only from `Model.simulate`.
    """

    y: Tensor

    def __init__(self, filtered: Filtered, paths: Paths, weights: Weights, lead: tuple[int, ...]) -> None:
        self._filtered, self._paths, self._weights, self._lead = filtered, paths, weights, lead
        self._process = filtered.process
        self._lanes = tuple(paths.states.shape[1:-1])

    def __repr__(self) -> str:
        return f"Draw(states={list(self.states.shape)}, log_weight={list(self.log_weight.shape)})"

    def _out(self, record: Any) -> Any:
        return rows_last(record, self._lead, len(self._lanes) - 1)

    def _labels(self, states: Tensor) -> Tensor:
        return states.long() if self._process.space.states else states

    @cached_property
    def _states(self) -> Tensor:
        states = self._paths.states
        for sensor, readings, _ in self._process.watches if self._process.guided else ():
            own = states if readings.own == len(states) else states[readings.rows[: readings.own]]
            snapped = sensor.snap(own, readings)
            if snapped is not own:
                states = states.index_copy(0, readings.rows[: readings.own], snapped)
        return states

    @cached_property
    def states(self) -> Tensor:
        return self._labels(self._out(self._states))

    @cached_property
    def _totals(self) -> Tensor:
        """[graphs, particles, *batch]."""
        return self._filtered.totals + self._process.per_graph(
            [] if self._process.exact else self._weights, self._lanes
        )

    @cached_property
    def log_weight(self) -> Tensor:
        return self._process.by_graph_last(self._totals, self._lead)

    @cached_property
    def _by_vertex(self) -> Tensor:
        total = self._process.like.new_zeros(self._process.index.size, *self._lanes)
        for rows, terms in [] if self._process.exact else self._weights:
            total = total.index_add(0, rows, terms.expand(len(rows), *self._lanes))
        return total

    @property
    def edge_log_weight(self) -> Tensor:
        return self._out(self._by_vertex)

    @cached_property
    def _along(self) -> tuple[Tensor, Tensor]:
        process, states, visited, times = self._process, self._states, [], []
        clock = process.index.tensor(process.index.times, states.dtype)
        for group, rule, edges, points in zip(process.layout.groups, process.rules, process.edges, self._paths.points):
            parents, children = group.parent_rows.flatten(), group.rows.repeat_interleave(group.arity)
            path, shares = states[parents].unsqueeze(1), clock.new_zeros(len(parents), 1)
            if points is not None and group.arity == 1:
                path, shares = rule.path(points, edges)
            visited.append(torch.cat([path, states[children].unsqueeze(1)], 1))
            shares = torch.nn.functional.pad(shares, (0, 1), value=1)
            times.append(torch.lerp(clock[parents, None], clock[children, None], shares))
        numbers = [group.edges.ravel() for group in process.layout.groups]
        return by_edge(visited, numbers, 0, 1), by_edge(times, numbers, 0, 1)

    @property
    def paths(self) -> Tensor:
        return self._labels(self._out(self._along[0].movedim(1, -2)))

    @property
    def times(self) -> Tensor:
        return self._along[1]

    @torch.no_grad()
    @isolated
    def history(self) -> History:
        """The jumps along every edge.

        For a JumpChain they are drawn now, given the states: stochastic character maps.
        """
        process, states, blocks = self._process, self._paths.states, []
        for group, rule, edges, points in zip(process.layout.groups, process.rules, process.edges, self._paths.points):
            for rows, times, visited in rule.history(
                group.starts(states), Move(states[group.rows], None, points), edges
            ):
                blocks.append(Jumps(group.edges[rows, 0], self._out(times), self._out(visited).long()))
        return History(blocks, process.index.fields["edge_length"].to(states))
