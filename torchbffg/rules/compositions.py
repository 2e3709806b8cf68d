"""The paper's two compositions. The rules of a composite are the composites of the rules."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchbffg._records import concatenate_last, total
from torchbffg.graph.readings import Readings
from torchbffg.messages import Message, ProductMessage
from torchbffg.messages.product import separate
from torchbffg.rules.interface import (
    EdgeAuxiliary,
    EdgeGuide,
    Edges,
    Engine,
    Fit,
    Move,
    ObservationRule,
    ObservationTraits,
    Part,
    Reference,
    Rule,
    Setting,
    Traits,
)
from torchbffg.rules.parameters import batch_of


def part_settings(setting: Setting) -> list[Setting]:
    """The setting of each part of a Parallel state."""
    parts = zip(setting.space.parts, setting.typical.split(setting.space.sizes))
    return [setting._replace(space=space, typical=typical) for space, typical in parts]


class _Composite(Rule):
    """What `SeriesRule` and `ProductRule` share. They differ in how paths are cut up and how the parts are joined."""

    def __init__(self, rules: Sequence[Rule], setting: Setting, points: int, takes_noisy_pins: bool) -> None:
        self.rules, self.space, each = rules, setting.space, [rule.traits for rule in rules]
        self.noise_sizes = [traits.noise_size for traits in each]
        self.traits = Traits(
            batch_of(*(traits.batch_shape for traits in each)),
            sum(self.noise_sizes),
            points,
            exact=all(traits.exact for traits in each),
            continuous=all(traits.continuous for traits in each),
            linearises=any(traits.linearises for traits in each),
            smooth=all(traits.smooth for traits in each),
            takes_noisy_pins=takes_noisy_pins,
        )

    def can_jump(self) -> bool:
        return any(rule.can_jump() for rule in self.rules)

    def cut(self, whole: Reference) -> list[Reference]:
        """Each part's share of these paths."""
        raise NotImplementedError

    def shares(self, reference: Reference | None) -> Sequence[Reference | None]:
        return [None] * len(self.rules) if reference is None else self.cut(reference)

    def auxiliaries(self, edges: Edges, fit: Fit) -> tuple[EdgeAuxiliary, ...]:
        parts = zip(self.rules, self.shares(fit.reference))
        return tuple(rule.auxiliary(edges, fit._replace(reference=share)) for rule, share in parts)


def _own_points(rule: Rule, points: Tensor) -> Tensor | None:
    return points if rule.traits.continuous or rule.traits.points > 1 else None


def _points(x: Tensor, move: Move) -> Tensor:
    return x[..., : move.state.shape[-1]].expand_as(move.state).unsqueeze(1) if move.points is None else move.points


class _CompositeGuide(EdgeGuide):
    rule: _Composite
    guides: tuple[EdgeGuide, ...]

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        parts = zip(self.guides, self.rule.cut(Reference(x, move.state, move.points)))
        scores = [guide.score(start, Move(end, None, points)) for guide, (start, end, points) in parts]
        return sum((density for density, _ in scores[1:]), scores[0][0]), total(*(weight for _, weight in scores))


class SeriesRule(_Composite):
    """κ₁κ₂: one rule after another on the same edge."""

    def __init__(self, rules: Sequence[Rule], setting: Setting) -> None:
        self.point_counts = [rule.traits.points for rule in rules]
        super().__init__(rules, setting, sum(self.point_counts), all(rule.traits.takes_noisy_pins for rule in rules))

    def cut(self, whole: Reference) -> list[Reference]:
        x, end, points = whole
        if points is None or points.shape[1] < self.traits.points:
            return [Reference(end if i else x, end) for i in range(len(self.rules))]
        pieces = torch.split(points, self.point_counts, 1)
        between = [piece[:, 0] for piece in pieces[1:]]
        return list(map(Reference, [x, *between], [*between, end], map(_own_points, self.rules, pieces)))

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        return _SeriesAuxiliary(self, self.auxiliaries(edges, fit))

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The parts that run in continuous time are drawn side by side along the edge; the others take no time."""
        states, shares, done = [], [], 0
        timed = sum(rule.traits.continuous for rule in self.rules)
        for rule, piece in zip(self.rules, torch.split(points, self.point_counts, 1)):
            visited, share = rule.path(piece, edges)
            width = int(rule.traits.continuous or not timed)
            states.append(visited)
            shares.append((done + width * share) / (timed or len(self.rules)))
            done += width
        return torch.cat(states, 1), concatenate_last(shares)


class _SeriesAuxiliary(EdgeAuxiliary):
    rule: _Composite
    auxiliaries: tuple[EdgeAuxiliary, ...]

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        guides: list[EdgeGuide] = []
        for auxiliary in reversed(self.auxiliaries):
            message, guide = auxiliary.pull(message, engine)
            guides.insert(0, guide)
        return message, _SeriesGuide(self.rule, tuple(guides))

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        for auxiliary, share in zip(self.auxiliaries, self.rule.shares(reference)):
            yield from auxiliary.parts(share)


class _SeriesGuide(_CompositeGuide):
    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        points, log_weight = [], None
        for guide, z in zip(self.guides, torch.split(noise, self.rule.noise_sizes, -1)):
            move = guide.draw(x, z, engine)
            points.append(_points(x, move))
            x, log_weight = move.state, total(log_weight, move.log_weight)
        return Move(x, log_weight, torch.cat(points, 1))

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        for guide in self.guides:
            measure = guide.marginal(measure, engine)
        return measure


class ProductRule(_Composite):
    """κ₁ ⊗ κ₂: one rule on each part of the state."""

    def __init__(self, rules: Sequence[Rule], setting: Setting) -> None:
        super().__init__(rules, setting, max(rule.traits.points for rule in rules), takes_noisy_pins=False)

    def _pieces(self, points: Tensor) -> list[Tensor]:
        return [piece[:, : rule.traits.points] for piece, rule in zip(points.split(self.space.sizes, -1), self.rules)]

    def cut(self, whole: Reference) -> list[Reference]:
        (x, end, points), sizes = whole, self.space.sizes
        pieces = [None] * len(sizes) if points is None else map(_own_points, self.rules, self._pieces(points))
        return list(map(Reference, separate(x, sizes), end.split(sizes, -1), pieces))

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        return _ProductAuxiliary(self, self.auxiliaries(edges, fit))

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """On the finest part's grid, with each other part held at its latest state."""
        paths = [rule.path(piece, edges) for rule, piece in zip(self.rules, self._pieces(points))]
        finest = max((shares for _, shares in paths), key=lambda shares: shares.shape[1])
        rows = torch.arange(len(points), device=points.device).unsqueeze(1)
        held = [x[rows, (shares.unsqueeze(1) <= finest.unsqueeze(2) + 1e-9).sum(2) - 1] for x, shares in paths]
        return torch.cat(held, -1), finest


class _ProductAuxiliary(EdgeAuxiliary):
    rule: _Composite
    auxiliaries: tuple[EdgeAuxiliary, ...]

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, ProductMessage)
        pulled, guides = zip(
            *(auxiliary.pull(part, engine) for auxiliary, part in zip(self.auxiliaries, message.parts))
        )
        return ProductMessage(pulled, message.sizes), _ProductGuide(self.rule, guides)

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        for i, (auxiliary, share) in enumerate(zip(self.auxiliaries, self.rule.shares(reference))):
            before = sum(self.rule.space.sizes[:i])
            yield from (part._replace(offset=before + part.offset) for part in auxiliary.parts(share))


class _ProductGuide(_CompositeGuide):
    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        starts, count, points = separate(x, self.rule.space.sizes), self.rule.traits.points, None
        noises = torch.split(noise, self.rule.noise_sizes, -1)
        moves = [guide.draw(start, z, engine) for guide, start, z in zip(self.guides, starts, noises)]
        if count > 1:
            pieces = map(_points, starts, moves)
            points = concatenate_last([torch.cat([p] + [p[:, -1:]] * (count - p.shape[1]), 1) for p in pieces])
        return Move(
            concatenate_last([move.state for move in moves]), total(*(move.log_weight for move in moves)), points
        )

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
        self.varies = any(rule.varies for rule in rules)

    def pinned(self, readings: Readings) -> Tensor:
        return concatenate_last([rule.pinned(own) for rule, own in zip(self.rules, self._columns(readings))])

    def _columns(self, readings: Readings) -> Iterator[Readings]:
        start = 0
        for rule in self.rules:
            yield readings.columns(start, start := start + rule.traits.width)

    def _parts(self, x: Tensor, readings: Readings) -> Iterator[tuple[ObservationRule, Tensor, Readings]]:
        return zip(self.rules, x.split(self.sizes, -1), self._columns(readings))

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        states = [None] * len(self.sizes) if reference is None else reference.split(self.sizes, -1)
        parts = zip(self.rules, self._columns(readings), states)
        return ProductMessage(tuple(rule.message(own, covariates, x) for rule, own, x in parts), self.sizes)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        first, *rest = (rule.log_prob(part, own, covariates) for rule, part, own in self._parts(x, readings))
        return sum(rest, first)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return concatenate_last([rule.sample(part, own, covariates) for rule, part, own in self._parts(x, readings)])

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        return all(rule.regular(own, covariates) for rule, own in zip(self.rules, self._columns(readings)))

    def can_jump(self) -> bool:
        return any(rule.can_jump() for rule in self.rules)

    def fault_at(self, x: Tensor, covariates: Tensor | None) -> str | None:
        faults = (rule.fault_at(part, covariates) for rule, part in zip(self.rules, x.split(self.sizes, -1)))
        return next(filter(None, faults), None)

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        return concatenate_last([rule.snap(part, own) for rule, part, own in self._parts(x, readings)])
