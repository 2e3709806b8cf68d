"""Kernels side by side, κ₁ ⊗ κ₂. The parts are independent, so the sweeps can take one part at a time.

Kernels one after another need no rule of their own: `planning/layout.py` puts a hidden vertex between them.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.graph.readings import Readings
from torchbffg.kernels.interface import (
    Between,
    EdgeAuxiliary,
    EdgeGuide,
    Engine,
    Fit,
    Loop,
    Move,
    ObservationRule,
    ObservationTraits,
    Part,
    Reference,
    Rule,
    Traits,
)
from torchbffg.kernels.parameters import batch_of
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import Message, ProductMessage
from torchbffg.messages.product import separate
from torchbffg.support._records import concatenate_last, total


def part_settings(setting: Setting) -> list[Setting]:
    """The setting of each part of a Parallel state."""
    first, parts = setting.first_coordinate, zip(setting.space.parts, column_slices(setting.space.sizes))
    return [
        setting._replace(space=space, typical=setting.typical[own], first_coordinate=first + own.start)
        for space, own in parts
    ]


def column_slices(sizes: Sequence[int]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(sizes, initial=0))))


class ProductRule(Rule):
    """One rule on each part of the state."""

    def __init__(self, rules: Sequence[Rule], setting: Setting) -> None:
        self.rules, self.space, each = rules, setting.space, [rule.traits for rule in rules]
        self.functions = [function for rule in rules for function in rule.functions]
        self.noise_sizes, works = [traits.noise_size for traits in each], [traits.work for traits in each]
        self.traits = Traits(
            batch_of(*(traits.batch_shape for traits in each)),
            sum(self.noise_sizes),
            max(traits.points for traits in each),
            exact=all(traits.exact for traits in each),
            continuous=all(traits.continuous for traits in each),
            linearises=any(traits.linearises for traits in each),
            smooth=all(traits.smooth for traits in each),
            work=None if None in works else max(work or 0 for work in works),
            families=frozenset().union(*(traits.families for traits in each)),
            checkpoint=any(traits.checkpoint for traits in each),
            exact_events=any(traits.exact_events for traits in each),
            blind=max(traits.blind for traits in each),
        )

    def can_jump(self) -> bool:
        return any(rule.can_jump() for rule in self.rules)

    def reads_length(self) -> bool:
        return all(rule.reads_length() for rule in self.rules)

    def _pieces(self, points: Tensor) -> list[Tensor]:
        pieces = zip(points.split(self.space.sizes, -1), (rule.traits.points for rule in self.rules))
        return [piece if piece.shape[1] <= count else piece[:, :count] for piece, count in pieces]

    def cut(self, whole: Reference) -> list[Reference]:
        """Each part's share of these paths."""
        (x, end, points), sizes = whole, self.space.sizes
        pieces = [None] * len(sizes) if points is None else map(_own_points, self.rules, self._pieces(points))
        return list(map(Reference, separate(x, sizes), end.split(sizes, -1), pieces))

    def shares(self, reference: Reference | None) -> Sequence[Reference | None]:
        return [None] * len(self.rules) if reference is None else self.cut(reference)

    def joined_points(self, starts: Sequence[Tensor], points: Sequence[Tensor | None]) -> Tensor | None:
        """The points of a move, from each part's. A part with fewer than the others stays at its last."""
        if (count := self.traits.points) == 1:
            return None
        own = [x[:, None, ..., :n] if p is None else p for x, p, n in zip(starts, points, self.space.sizes)]
        return concatenate_last(
            [torch.cat([p] + [p[:, -1:]] * (count - p.shape[1]), 1) if p.shape[1] < count else p for p in own]
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        parts = zip(self.rules, self.shares(fit.reference))
        return ProductAuxiliary(self, tuple(rule.auxiliary(edges, fit._replace(reference=own)) for rule, own in parts))

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The path on the finest part's grid, with each other part held at its latest state."""
        paths = [rule.path(piece, edges) for rule, piece in zip(self.rules, self._pieces(points))]
        finest = max((shares for _, shares in paths), key=lambda shares: shares.shape[1])
        rows = torch.arange(len(points), device=points.device).unsqueeze(1)
        held = [x[rows, (shares.unsqueeze(1) <= finest.unsqueeze(2) + 1e-9).sum(2) - 1] for x, shares in paths]
        return torch.cat(held, -1), finest


def _own_points(rule: Rule, points: Tensor) -> Tensor | None:
    return points if rule.traits.continuous or rule.traits.points > 1 else None


class ProductAuxiliary(EdgeAuxiliary):
    rule: ProductRule
    auxiliaries: tuple[EdgeAuxiliary, ...]

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, ProductMessage)
        pulled, guides = zip(*(own.pull(part, engine) for own, part in zip(self.auxiliaries, message.parts)))
        return ProductMessage(pulled, message.sizes), ProductGuide(self.rule, guides)

    def guide(self, message: Message, between: Between) -> EdgeGuide:
        assert isinstance(message, ProductMessage) and isinstance(between, tuple)
        parts = zip(self.auxiliaries, message.parts, between)
        return ProductGuide(self.rule, tuple(own.guide(*rest) for own, *rest in parts))

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        for i, (auxiliary, share) in enumerate(zip(self.auxiliaries, self.rule.shares(reference))):
            before = sum(self.rule.space.sizes[:i])
            yield from (part._replace(offset=before + part.offset) for part in auxiliary.parts(share))


class ProductGuide(EdgeGuide):
    rule: ProductRule
    guides: tuple[EdgeGuide, ...]

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        starts, noises = separate(x, self.rule.space.sizes), torch.split(noise, self.rule.noise_sizes, -1)
        states, weights, points = zip(
            *(own.draw(start, z, engine) for own, start, z in zip(self.guides, starts, noises))
        )
        return Move(concatenate_last(states), total(*weights), self.rule.joined_points(starts, points))

    def of_the_auxiliary(self) -> EdgeGuide:
        return ProductGuide(self.rule, tuple(own.of_the_auxiliary() for own in self.guides))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        parts = zip(self.guides, self.rule.cut(Reference(x, move.state, move.points)))
        scores = [guide.score(start, Move(end, None, points)) for guide, (start, end, points) in parts]
        return sum((density for density, _ in scores[1:]), scores[0][0]), total(*(weight for _, weight in scores))

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        pieces = torch.split(measure, [part.measure_size for part in self.rule.space.parts], -1)
        return concatenate_last([guide.marginal(piece, engine) for guide, piece in zip(self.guides, pieces)])


class ProductObservation(ObservationRule):
    """One observation rule on each part of the state. They take the columns of y in order."""

    def __init__(self, rules: Sequence[ObservationRule], setting: Setting) -> None:
        self.rules, self.sizes, each = rules, setting.space.sizes, [rule.traits for rule in rules]
        self.traits = ObservationTraits(
            sum(traits.width for traits in each),
            batch_of(*(traits.batch_shape for traits in each)),
            all(traits.exact for traits in each),
            any(traits.linearises for traits in each),
        )
        self.varies, self.spaces = any(rule.varies for rule in rules), setting.space.parts

    def pinned(self, readings: Readings) -> Tensor:
        return concatenate_last([rule.pinned(own) for rule, own in zip(self.rules, self.columns(readings))])

    def labelled(self, readings: Readings) -> Tensor:
        return concatenate_last([rule.labelled(own) for rule, own in zip(self.rules, self.columns(readings))])

    def rules_out(self, readings: Readings, ratio: float) -> Tensor:
        return torch.stack([rule.rules_out(own, ratio) for rule, own in zip(self.rules, self.columns(readings))]).any(0)

    def columns(self, readings: Readings) -> Iterator[Readings]:
        start = 0
        for rule in self.rules:
            yield readings.columns(start, start := start + rule.traits.width)

    def _parts(self, x: Tensor, readings: Readings) -> Iterator[tuple[ObservationRule, Tensor, Readings]]:
        return zip(self.rules, x.split(self.sizes, -1), self.columns(readings))

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        states = [None] * len(self.sizes) if reference is None else reference.split(self.sizes, -1)
        parts = zip(self.rules, self.columns(readings), states)
        return ProductMessage(tuple(rule.message(own, covariates, x) for rule, own, x in parts), self.sizes)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        first, *rest = (rule.log_prob(part, own, covariates) for rule, part, own in self._parts(x, readings))
        return sum(rest, first)

    def exact_factors(self, message: Message) -> Message:
        assert isinstance(message, ProductMessage)
        parts = zip(self.rules, message.parts, self.spaces)
        return message._replace(
            parts=tuple(
                g if rule.traits.exact else rule.exact_factors(g) or space.flat(g.guess()) for rule, g, space in parts
            )
        )

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        factors = counted.parts if isinstance(counted, ProductMessage) else [None] * len(self.rules)
        return [
            (loop, slice(columns.start + inner.start, columns.start + inner.stop))
            for rule, own, factor, columns in zip(
                self.rules, self.columns(readings), factors, column_slices(self.sizes)
            )
            if factor is None or not rule.traits.exact
            for loop, inner in rule.weight_loops(own, covariates, factor)
        ]

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return concatenate_last([rule.sample(part, own, covariates) for rule, part, own in self._parts(x, readings)])

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        return all(rule.regular(own, covariates) for rule, own in zip(self.rules, self.columns(readings)))

    def can_jump(self) -> bool:
        return any(rule.can_jump() for rule in self.rules)

    def fault_at(self, x: Tensor, covariates: Tensor | None) -> str | None:
        faults = (rule.fault_at(part, covariates) for rule, part in zip(self.rules, x.split(self.sizes, -1)))
        return next(filter(None, faults), None)

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        return concatenate_last([rule.snap(part, own) for rule, part, own in self._parts(x, readings)])
