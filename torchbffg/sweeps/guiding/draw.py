"""Stage three, second half: the paths that the forward sweep drew, and how a user sees them."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.kernels.accumulators import ResetRule
from torchbffg.kernels.interface import JumpRule, Move
from torchbffg.kernels.reaction_networks.rule import ReactionGuide
from torchbffg.planning.layout import rows_last
from torchbffg.planning.plan import EdgeNoise, Terms
from torchbffg.planning.process import Paths
from torchbffg.support._modes import isolated, lazy
from torchbffg.support._records import Nested, concatenate_last
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.history import History, Jumps, by_edge
from torchbffg.sweeps.guiding.jump_times import JumpTimes


@dataclass(frozen=True, eq=False)
class WeightedPaths:
    """Paths and their weights, in the sweeps' own layout."""

    filtered: Filtered
    paths: Paths
    weights: Terms  # the terms of log Ψ
    noise: Tensor | EdgeNoise | None = None  # the noise that drove the paths, unless they were given
    resampled: Tensor | None = None  # the `totals`, if some paths have been replaced by copies of others

    @property
    def lanes(self) -> tuple[int, ...]:
        """The shape (particles, *batch)."""
        return tuple(self.paths.states.shape[1:-1])

    @lazy
    def totals(self) -> Tensor:
        """The log-weights log g + log Ψ, as [graphs, particles, *batch]."""
        plan = self.filtered.plan
        if self.resampled is not None:
            return self.resampled
        return self.filtered.totals + plan.per_graph([] if plan.exact else self.weights, self.lanes)

    @lazy
    def by_vertex(self) -> Tensor:
        """The terms of log Ψ, as [vertices, particles, *batch]."""
        plan = self.filtered.plan
        total = plan.like.new_zeros(plan.layout.size, *self.lanes)
        for rows, terms in [] if plan.exact else self.weights:
            total = total.index_add(0, rows, terms.expand(len(rows), *self.lanes))
        return total

    @lazy
    def by_edge(self) -> Tensor:
        """The terms of log Ψ at the user's vertices, each summed over the segments of its edge."""
        layout = self.filtered.plan.layout
        return layout.visible(torch.zeros_like(self.by_vertex).index_add(0, layout.owner_rows, self.by_vertex))

    @lazy
    def states(self) -> Tensor:
        """The states at the user's vertices. Exactly observed coordinates equal the data to the last digit."""
        states = self.filtered.plan.layout.visible(self.paths.states)
        for rule, readings, _ in self.filtered.process.observations if self.filtered.auxiliary.form.guided else ():
            own = states if readings.own == len(states) else states[readings.rows[: readings.own]]
            if (snapped := rule.snap(own, readings)) is not own:
                states = states.index_copy(0, readings.rows[: readings.own], snapped)
        return states

    def points_with_jumps(self, number: int, turns_kept: float) -> Tensor | None:
        """One group's points. If the jumps of a reaction network were not kept, they are drawn again from the noise."""
        plan = self.filtered.plan
        process = self.filtered.process
        (start, _, points) = self.paths.along(self.filtered.plan.layout, number)
        guide = self.filtered.group_guides[number] if plan.traits[number].grid_points else None
        if (
            not isinstance(guide, ReactionGuide)
            or self.noise is None
            or guide.rule.is_whole(points, process.edges[number])
        ):
            return points
        noise = plan.by_edge(self.noise).groups[number]
        return guide.draw(start, noise, plan.engines[number], turns_kept).points

    def shown(self, record: Nested, lead: tuple[int, ...]) -> Nested:
        return rows_last(record, lead, len(self.lanes) - 1)


class Draw:
    """Guided paths with their weights. The leading axes `...` are the sample shape, and then the batch shape.

    Attributes:
        states: [..., vertices, d], the state at each vertex. Finite states are integers, with one for each site.
        log_weight: [...], or [..., graphs] for a batch of graphs. The paths follow the posterior once they are weighted
            by its exponential, whose mean is an unbiased estimate of the likelihood.
        paths: [..., edges, points, d], the states along each edge, from the parent's to the child's.
        times: [edges, points], the times of those points.
        edge_log_weight: [..., vertices], the terms of the log-weight that come from the edges into each vertex and from
            its observation.
        y: [..., vertices, columns], the simulated observations. Only `Model.simulate` gives them.

    Example:
        >>> draw = model(graph).draw(100)
        >>> mean = (draw.log_weight.softmax(0)[:, None, None] * draw.states).sum(0)
    """

    y: Tensor

    def __init__(self, weighted: WeightedPaths, lead: tuple[int, ...]) -> None:
        self._weighted, self._lead, self._plan = weighted, lead, weighted.filtered.plan

    def __repr__(self) -> str:
        return f"Draw(states={list(self.states.shape)}, log_weight={list(self.log_weight.shape)})"

    def _labels(self, states: Tensor) -> Tensor:
        shown = self._weighted.shown(states, self._lead)
        return shown.long() if self._plan.space.states else shown

    @lazy
    def states(self) -> Tensor:
        return self._labels(self._weighted.states)

    @lazy
    def log_weight(self) -> Tensor:
        return self._plan.by_graph_last(self._weighted.totals, self._lead)

    @property
    def edge_log_weight(self) -> Tensor:
        return self._weighted.shown(self._weighted.by_edge, self._lead)

    def _stretch(self, numbers: range, states: Tensor) -> tuple[Tensor, Tensor]:
        """The states along the segments of some edges, and the share of the edge that lies behind each.

        The segments that run in continuous time share the edge equally, and the others take no time.
        """
        process, groups, visited, shares, done = self._weighted.filtered.process, self._plan.layout.groups, [], [], 0
        timed = sum(self._plan.traits[number].continuous for number in numbers)
        for number in numbers:
            path, share = states[groups[number].parent_rows.flatten()].unsqueeze(1), states.new_zeros(1, 1)
            if (points := self._weighted.paths.points[number]) is not None and groups[number].arity == 1:
                path, share = process.rules[number].path(points, process.edges[number])
            width = int(self._plan.traits[number].continuous or not timed)
            visited.append(path)
            shares.append((done + width * share) / (timed or len(numbers)))
            done += width
        return torch.cat(visited, 1), concatenate_last(shares)

    @lazy
    def _along(self) -> tuple[Tensor, Tensor]:
        index, layout, visited, times, edges = self._plan.index, self._plan.layout, [], [], []
        states = torch.cat([self._weighted.states, self._weighted.paths.states[index.size :]])
        clock = index.tensor(index.times, states.dtype)
        for numbers in layout.runs:
            first = layout.groups[numbers[0]]
            parents, children = first.parent_rows.flatten(), first.owner_rows.repeat_interleave(first.arity)
            path, shares = self._stretch(numbers if first.arity == 1 else numbers[:1], states)
            visited.append(torch.cat([path, states[children].unsqueeze(1)], 1))
            shares = torch.nn.functional.pad(shares, (0, 1), value=1)
            times.append(torch.lerp(clock[parents, None], clock[children, None], shares))
            edges.append(first.edges.ravel())
        return by_edge(visited, edges, 0, 1), by_edge(times, edges, 0, 1)

    @property
    def paths(self) -> Tensor:
        return self._labels(self._along[0].movedim(1, -2))

    @property
    def times(self) -> Tensor:
        return self._along[1]

    @torch.no_grad()
    @isolated
    def jumps(self) -> JumpTimes:
        """Return the `counts` and `times` of the jumps of a `Jumps` kernel, and each edge's `probability` of one."""
        self._weighted.filtered.process.parts.snapshot.require_unchanged()
        return JumpTimes(self._weighted.filtered, self._weighted.paths, self._lead)

    @torch.no_grad()
    @isolated
    def history(self) -> History:
        """Return the jumps along every edge.

        For a `JumpChain`, and for the regime of a `Switching`, they are drawn now, given the states at the vertices. In
        phylogenetics these are called stochastic character maps.
        """
        weighted, process, blocks = self._weighted, self._weighted.filtered.process, []
        process.parts.snapshot.require_unchanged()
        for stretch in self._plan.layout.stretches:
            number, *others = (own for own in stretch if not isinstance(process.rules[own], ResetRule))
            group, rule, edges = self._plan.layout.groups[number], process.rules[number], process.edges[number]
            if others or not isinstance(rule, JumpRule):
                raise InputError("Jump histories need a JumpChain, a Switching or a ReactionNetwork on every edge.")
            rule = rule if weighted.filtered.auxiliary.form.guided else rule.without_data()
            (start, end, _) = weighted.paths.along(self._plan.layout, number)
            points = weighted.points_with_jumps(number, math.inf)
            for rows, *jumps in rule.history(start, Move(end, None, points), edges):
                times, visited = weighted.shown(jumps, self._lead)
                blocks.append(Jumps(group.edges[rows, 0], times, visited.long()))
        return History(blocks, self._plan.index.fields["edge_length"].to(self._plan.like))


def weighted_paths(draw: Draw) -> WeightedPaths:
    """The record behind a Draw."""
    return draw._weighted


def in_place_of(draw: Draw, weighted: WeightedPaths) -> Draw:
    """Other paths, shown in the shape of this Draw."""
    return Draw(weighted, draw._lead)
