"""The paper's two compositions. The rules of a composite are the composites of the rules."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbffg._nest import concatenate_last
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import Kernel, batch_of, require
from torchbffg.kernels.emissions import EmissionSensor
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, Sensor, Site, add_weights
from torchbffg.kernels.sensors import Affine, LinearSensor
from torchbffg.messages import Message, ProductMessage
from torchbffg.messages.product import separate
from torchbffg.messages.space import Space


class Sequential(Kernel):
    """κ₁κ₂: one kernel after another on the same edge. Each that runs in continuous time gets the whole length."""

    def __init__(self, *kernels: Kernel) -> None:
        super().__init__()
        require(
            bool(kernels) and all(isinstance(k, Kernel) for k in kernels),
            "Sequential takes kernels: Sequential(first, second).",
        )
        self.kernels: Any = nn.ModuleList(kernels)

    def _space(self, sizes: Any) -> Space:
        return self.kernels[0]._space(sizes)

    def _rule(self, site: Site) -> Rule:
        return _Series(
            [kernel._rule(site._replace(parents=1) if i else site) for i, kernel in enumerate(self.kernels)], site
        )


class Parallel(Kernel):
    """κ₁ ⊗ κ₂: independent kernels on parts of the state, which may be finite in one part and real in another.

    The state is the parts laid end to end, and the root is a tuple with one root for each. As an observation, the
    parts take the columns of y in order, and None observes a part exactly.
    """

    def __init__(self, *kernels: Kernel | None) -> None:
        super().__init__()
        require(
            bool(kernels) and all(isinstance(k, Kernel | None) for k in kernels),
            "Parallel takes kernels: Parallel(first, second).",
        )
        self.kernels: Any = nn.ModuleList(kernels)  # type: ignore[arg-type]

    def _space(self, sizes: Any) -> Space:
        count = len(self.kernels)
        require(
            isinstance(sizes, tuple) and len(sizes) == count,
            f"A Parallel of {count} kernels needs a root that is a tuple of {count} roots.",
        )
        require(None not in self.kernels, "In a transition, every part of Parallel must be a kernel.")
        parts = tuple(kernel._space(size) for kernel, size in zip(self.kernels, sizes))
        return Space(sum(part.size for part in parts), parts=parts)

    def _paired(self, site: Site) -> Iterator[tuple[Any, Site]]:
        require(
            len(site.space.parts) == len(self.kernels),
            f"Parallel has {len(self.kernels)} kernels, but the state has {len(site.space.parts) or 1} part(s).",
        )
        return zip(self.kernels, part_sites(site))

    def _rule(self, site: Site) -> Rule:
        return Product([kernel._rule(part) for kernel, part in self._paired(site)], site)

    def _sensor(self, site: Site) -> Sensor:
        return _ProductSensor([sensor_of(kernel, part) for kernel, part in self._paired(site)], site)


def part_sites(site: Site) -> list[Site]:
    return [
        site._replace(space=space, anchor=anchor)
        for space, anchor in zip(site.space.parts, site.anchor.split(site.space.sizes))
    ]


def sensor_of(kernel: Kernel | None, site: Site) -> Sensor:
    """No kernel means that y is the state itself, give or take its known standard errors."""
    if kernel is not None:
        return kernel._sensor(site)
    if site.space.parts:
        return _ProductSensor([sensor_of(None, part) for part in part_sites(site)], site)
    size = site.space.size
    return (
        EmissionSensor(site)
        if site.space.states
        else LinearSensor(site, Affine(None, None, site.anchor.new_zeros(size, size)))
    )


class _Composite(Rule):
    unfused = "Sequential and Parallel have no fused rules"

    def __init__(self, rules: Sequence[Rule], site: Site) -> None:
        self.rules, self.space, self.anchor = rules, site.space, site.anchor
        self.batch_shape = batch_of(*(rule.batch_shape for rule in rules))
        self.exact, self.continuous, self.smooth = (
            all(getattr(r, name) for r in rules) for name in ("exact", "continuous", "smooth")
        )
        self.linearises = any(rule.linearises for rule in rules)
        self.hand_guided_diffusion = any(rule.hand_guided_diffusion for rule in rules)
        self.noise_size = sum(rule.noise_size for rule in rules)

    def measure(self, lengths: Tensor) -> None:
        for rule in self.rules:
            rule.measure(lengths)
        self.noise_size = sum(rule.noise_size for rule in self.rules)

    def _references(self, reference: Reference | None) -> Iterable[Reference | None]:
        """Each part's share of the reference paths."""
        return [None] * len(self.rules) if reference is None else self._stages(*reference)

    def _stages(self, x: Tensor, end: Tensor, points: Tensor | None, fixed: bool = False) -> Iterator[Reference]:
        raise NotImplementedError

    def prepare(self, edges: Edges, reference: Reference | None) -> list[Any]:
        return [rule.prepare(edges, own) for rule, own in zip(self.rules, self._references(reference))]

    def euler_steps(self, plan: list[Any], edges: Edges, along: Reference | None) -> list[tuple[Any, Tensor, Tensor]]:
        parts = zip(self.rules, plan, self._references(along))
        return [found for rule, own, part in parts for found in rule.euler_steps(own, edges, part)]

    def timing_error(self, plan: list[Any], edges: Edges) -> Tensor | None:
        return add_weights(*(rule.timing_error(own, edges) for rule, own in zip(self.rules, plan)))

    def _noises(self, noise: Tensor) -> Sequence[Tensor]:
        return noise.split([rule.noise_size for rule in self.rules], -1)

    def _points(self, x: Tensor, move: Move) -> Tensor:
        return x[..., : move.state.shape[-1]].expand_as(move.state).unsqueeze(1) if move.points is None else move.points


class _Series(_Composite):
    """A memo holds the message and the memo of each part."""

    def measure(self, lengths: Tensor) -> None:
        super().measure(lengths)
        self.points = sum(rule.points for rule in self.rules)
        self.takes_noisy_pins = all(rule.takes_noisy_pins for rule in self.rules)

    def variance(self, plan: list[Any]) -> Tensor | float:
        return sum(rule.variance(own) for rule, own in zip(self.rules, plan))

    def _stages(self, x: Tensor, end: Tensor, points: Tensor | None, fixed: bool = False) -> Iterator[Reference]:
        if points is None or points.shape[1] < self.points:
            return (Reference(end if i else x, end, None, fixed) for i in range(len(self.rules)))
        pieces = points.split([rule.points for rule in self.rules], 1)
        between = [piece[:, 0] for piece in pieces[1:]]
        stages = zip([x, *between], [*between, end], pieces, self.rules)
        return (
            Reference(start, stop, piece if rule.continuous or rule.points > 1 else None, fixed)
            for start, stop, piece, rule in stages
        )

    def pull(self, message: Any, plan: list[Any]) -> tuple[Message, Any]:
        memos = []
        for rule, own in zip(self.rules[::-1], plan[::-1]):
            pulled, memo = rule.pull(message, own)
            memos.append((message, memo))
            message = pulled
        return message, memos[::-1]

    def _contexts(self, context: Context) -> Iterator[tuple[Rule, Context]]:
        return zip(
            self.rules, (Context(message, memo, plan) for (message, memo), plan in zip(context.memo, context.plan))
        )

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        points, log_weight = [], None
        for (rule, own), z in zip(self._contexts(context), self._noises(noise)):
            move = rule.guide(x, z, own)
            points.append(self._points(x, move))
            x, log_weight = move.state, add_weights(log_weight, move.log_weight)
        return Move(x, log_weight, torch.cat(points, 1))

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        stages = zip(self._contexts(context), self._stages(x, move.state, move.points))
        densities, weights = zip(*(rule.score(s.start, Move(s.end, None, s.points), own) for (rule, own), s in stages))
        return sum(densities), add_weights(*weights)  # type: ignore[return-value]

    def push(self, measure: Tensor, context: Context) -> Tensor:
        for rule, own in self._contexts(context):
            measure = rule.push(measure, own)
        return measure

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """The parts that run in continuous time are drawn side by side along the edge; the others take no time."""
        states, shares, done = [], [], 0
        total = sum(rule.continuous for rule in self.rules)
        for rule, piece in zip(self.rules, points.split([rule.points for rule in self.rules], 1)):
            visited, share = rule.path(piece, edges)
            width = int(rule.continuous or not total)
            states.append(visited)
            shares.append((done + width * share) / (total or len(self.rules)))
            done += width
        return torch.cat(states, 1), concatenate_last(shares)


class Product(_Composite):
    def measure(self, lengths: Tensor) -> None:
        super().measure(lengths)
        self.points = max(rule.points for rule in self.rules)

    def variance(self, plan: list[Any]) -> Tensor:
        parts = zip(self.rules, plan, self.anchor.split(self.space.sizes))
        return torch.cat([torch.zeros_like(part) + rule.variance(own) for rule, own, part in parts])

    def _stages(self, x: Tensor, end: Tensor, points: Tensor | None, fixed: bool = False) -> Iterator[Reference]:
        sizes = self.space.sizes
        pieces = (
            [None] * len(sizes)
            if points is None
            else [p[:, : r.points] for p, r in zip(points.split(sizes, -1), self.rules)]
        )
        pieces = [piece if rule.continuous or rule.points > 1 else None for piece, rule in zip(pieces, self.rules)]
        return map(Reference, separate(x, sizes), end.split(sizes, -1), pieces, [fixed] * len(sizes))

    def pull(self, message: ProductMessage, plan: list[Any]) -> tuple[Message, Any]:
        pulled, memos = zip(*(rule.pull(part, own) for rule, part, own in zip(self.rules, message.parts, plan)))
        return ProductMessage(pulled, message.sizes), memos

    def _contexts(self, context: Context) -> Iterator[tuple[Rule, Context]]:
        return zip(self.rules, map(Context, context.message.parts, context.memo, context.plan))

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        starts = separate(x, self.space.sizes)
        moves = [
            rule.guide(start, z, own)
            for (rule, own), start, z in zip(self._contexts(context), starts, self._noises(noise))
        ]
        points = None
        if self.points > 1:
            pieces = [self._points(start, move) for start, move in zip(starts, moves)]
            points = concatenate_last([torch.cat([p] + [p[:, -1:]] * (self.points - p.shape[1]), 1) for p in pieces])
        return Move(
            concatenate_last([move.state for move in moves]), add_weights(*(move.log_weight for move in moves)), points
        )

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        parts = zip(self._contexts(context), self._stages(x, move.state, move.points))
        densities, weights = zip(*(rule.score(p.start, Move(p.end, None, p.points), own) for (rule, own), p in parts))
        return sum(densities), add_weights(*weights)  # type: ignore[return-value]

    def push(self, measure: Tensor, context: Context) -> Tensor:
        pieces = measure.split([part.measure_size for part in self.space.parts], -1)
        return concatenate_last([rule.push(piece, own) for (rule, own), piece in zip(self._contexts(context), pieces)])

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """On the finest part's grid, with each other part held at its latest state."""
        paths = [
            rule.path(piece[:, : rule.points], edges)
            for rule, piece in zip(self.rules, points.split(self.space.sizes, -1))
        ]
        finest = max((shares for _, shares in paths), key=lambda shares: shares.shape[1])
        rows = torch.arange(len(points), device=points.device).unsqueeze(1)
        held = [
            states[rows, (shares.unsqueeze(1) <= finest.unsqueeze(2) + 1e-9).sum(2) - 1] for states, shares in paths
        ]
        return torch.cat(held, -1), finest


class _ProductSensor(Sensor):
    def __init__(self, sensors: list[Sensor], site: Site) -> None:
        self.sensors, self.sizes = sensors, site.space.sizes
        self.width, self.batch_shape = sum(s.width for s in sensors), batch_of(*(s.batch_shape for s in sensors))
        self.exact, self.linearises = all(s.exact for s in sensors), any(s.linearises for s in sensors)

    def _parts(self, x: Tensor | None, readings: Readings) -> Iterator[tuple[Sensor, Any, Readings]]:
        start = 0
        for sensor, part in zip(self.sensors, [None] * len(self.sizes) if x is None else x.split(self.sizes, -1)):
            yield sensor, part, readings.columns(start, start + sensor.width)
            start += sensor.width

    def check(self, readings: Readings) -> None:
        for sensor, _, own in self._parts(None, readings):
            sensor.check(own)

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        return ProductMessage(
            tuple(s.message(own, covariates, x) for s, x, own in self._parts(reference, readings)), self.sizes
        )

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return sum(s.log_prob(part, own, covariates) for s, part, own in self._parts(x, readings))  # type: ignore[return-value]

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return concatenate_last([s.sample(part, own, covariates) for s, part, own in self._parts(x, readings)])

    def snap(self, x: Tensor, readings: Readings) -> Tensor:
        return concatenate_last([s.snap(part, own) for s, part, own in self._parts(x, readings)])
