"""Profile likelihoods, and 95% intervals: Wald's where the likelihood bears them out, and the profile's elsewhere."""

import contextlib
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchbffg.distributions.predictions import Z_95
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.optimise.ascent import value_and_slopes
from torchbffg.infer.optimise.newton import Effort, Evaluation, bounded_root, newton
from torchbffg.infer.optimise.surface import Surface
from torchbffg.infer.results.names import scalars
from torchbffg.kernels.functions.callables import FAILURES
from torchbffg.support._conventions import HARMLESS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOUND = 0.2  # how far from 1.96 the signed root may be at the end of a Wald interval: a tail of 1.5% to 3.9%
_WIDEST = 2.0  # where the likelihood is flat, a standard error counts for at most this many spreads of the prior
_FAR_BELOW = 7.0  # a point this many nats below the maximum is only known to be outside the interval
_MOST_STEPS = {False: 30, True: 9}  # the most steps along one side of a profile, which are fewer if it is noisy


class Interval(NamedTuple):
    """A 95% interval of one parameter.

    If the data set no bound on one side, that end is the limit of the parameter's range, which may be infinite.

    Attributes:
        low: the lower end.
        high: the upper end.
        method: "Wald", which is taken on the scale where the parameter is unconstrained; "profile"; or "widened", which
            is Wald's with an end moved outward until the likelihood has fallen enough.
    """

    low: float
    high: float
    method: str


@dataclass(frozen=True)
class Profile:
    """The result of `Estimate.profile`: the log-likelihood of one parameter, maximised over all the others.

    Attributes:
        name: the parameter.
        values: [points], the values that were tried, in rising order.
        log_likelihood: [points], the profile log-likelihood at each.
        monte_carlo_error: [points], its standard error.
        estimate: the value at the maximum.
        standard_error: the standard error that the curvature at the maximum alone would give.
        low: the lower end of the 95% interval.
        high: its upper end.
        cutoff: the log-likelihood at the ends of the interval.
    """

    name: str
    values: Tensor
    log_likelihood: Tensor
    monte_carlo_error: Tensor
    estimate: float
    standard_error: float
    low: float
    high: float
    cutoff: float

    def plot(self) -> "Figure":
        """Draw the profile, as `torchbffg.plot.profile` does."""
        import torchbffg

        figure: Figure = torchbffg.plot.profile(self)
        return figure


class Quantity(NamedTuple):
    """One number of a site, as a function of u.

    Attributes:
        coordinate: the only entry of u that it depends on, if there is only one.
    """

    name: str
    target: Target
    coordinate: int | None

    def _tensor(self, u: Tensor) -> Tensor:
        return scalars(self.target.values(u))[self.name].cpu().double()

    @torch.no_grad()
    def value(self, u: Tensor) -> float:
        return float(self._tensor(u))

    def level(self, u: Tensor) -> tuple[float, Tensor]:
        """What a profile holds fixed, and its gradient. A coordinate stands in for any function of it alone."""
        if self.coordinate is not None:
            return float(u[self.coordinate]), torch.eye(len(u), dtype=u.dtype, device=u.device)[self.coordinate]
        value, slope = value_and_slopes(self._tensor, u)
        return float(value), slope


class _Side(NamedTuple):
    points: list[Evaluation]  # the maximum, and then the others in the order in which they were found
    end: Tensor | None  # the u at the end of the interval, unless the likelihood never falls that far


class Profiler:
    """Traces profile likelihoods outward from a maximum.

    Attributes:
        top: the maximum.
        highest: the best point that any profile has met.
        doubtful: the numbers whose intervals the likelihood did not bear out, and that were not profiled.
        ends: the points on which the intervals rest.
    """

    def __init__(self, surface: Surface, u: Tensor, information: Tensor, middle: Tensor, spread: Tensor) -> None:
        self.surface, self._middle, self.spread = surface, middle, spread
        root = bounded_root(information, spread, _WIDEST)
        self.covariance, self.top = root @ root.T, surface.at(u)
        self._noisy, self.doubtful = self.top.error > 0, list[str]()
        self._back_to_top, surface.floor = surface.mark(), self.top.log_likelihood - _FAR_BELOW
        self.ends = list[Evaluation]()
        self.highest, self._sides = self.top, dict[tuple[int | str, int], _Side]()
        # The error of a difference of two estimates moves the end of the interval, so the interval is widened for it
        # (Ionides, Bretó, Park, Smith and King, 2017).
        self.goal = math.hypot(Z_95, math.sqrt(2) * self.top.error)
        self._start, self._outward = self._off_the_plateau(information, middle)

    def _off_the_plateau(self, information: Tensor, middle: Tensor) -> tuple[Tensor, Tensor]:
        """A point as high as the maximum but nearer the priors; and for each coordinate the side of it that is flat.

        A rate of zero has a logarithm of −400 or so, where no slope would ever lead a profile back.
        """
        values, vectors = torch.linalg.eigh(information * self.spread * self.spread[:, None])
        flat, u, outward = vectors[:, values < HARMLESS], self.top.u, torch.zeros_like(middle)

        def moved(u: Tensor, way: Tensor) -> Tensor:
            near, far = 0.0, 1.0
            while float((way / self.spread).norm()) * (far - near) > 0.25:
                height = self.surface.at(u + (share := (near + far) / 2) * way).log_likelihood
                near, far = (share, far) if height > floor else (near, share)
            return u + near * way

        floor = self.top.log_likelihood - HARMLESS - 2 * self.top.error
        for i in (flat.square().sum(1) > 0.9).nonzero().flatten().tolist():
            u = moved(u, (middle - u) * (torch.arange(len(u), device=u.device) == i))
            outward[i], floor = (self.top.u[i] - middle[i]).sign(), floor - HARMLESS
        return moved(u, self.spread * (flat @ (flat.T @ ((middle - u) / self.spread * (outward == 0))))), outward

    def signed_root(self, point: Evaluation) -> float:
        """√(2·fall): how many standard errors away this would be, were the likelihood normal."""
        bias = (min(point.error, 1) ** 2 - self.top.error**2) / 2  # the logarithm of an unbiased estimate is too low
        return math.sqrt(2 * max(self.top.log_likelihood - point.log_likelihood - bias, 0))

    def _best_at(self, quantity: Quantity, u: Tensor, gently: bool = False) -> Evaluation:
        """The maximum among the points at which the quantity is what it is at u; `gently`, by short steps."""
        wanted = quantity.level(u)[0]

        def on_level(u: Tensor) -> Evaluation:
            for _ in range(1 if quantity.coordinate is not None else 4):
                level, normal = quantity.level(u)
                along = self.covariance @ normal / (normal @ self.covariance @ normal)
                u = u + (wanted - level) * along
            if not u.isfinite().all():
                return Evaluation(u, -math.inf, torch.zeros_like(u))
            found = self.surface.at(u)
            return found._replace(score=found.score - (found.score @ along) * normal)

        back = (u - self._start) * self._outward > 0
        if quantity.coordinate is not None:
            back[quantity.coordinate] = False
        most, tolerance = 6 if self._noisy else 60, self.surface.tolerance * (2.5 if self._noisy else 1)
        effort = Effort(most, 0.25 if gently else 2.0, tolerance, self.surface.floor if self._noisy else -math.inf)
        covariance = torch.diag(self.spread / 4).square() if gently else self.covariance
        best = newton(on_level, u.where(~back, self._start), covariance, self.spread, effort).last
        self.highest = max(self.highest, best, key=lambda point: point.log_likelihood)
        return best

    def _first_point(self, quantity: Quantity, u: Tensor) -> Evaluation:
        self._back_to_top()
        return self._best_at(quantity, u)

    def _from_elsewhere(self, quantity: Quantity, found: Evaluation) -> Evaluation:
        """A higher point at the same level, from a start where no rate is near zero; or else the one that was found.

        A rate that has fallen to zero stays there, as the slope in its logarithm vanishes, even if it should rise.
        """
        if self._noisy or quantity.coordinate is None or not self._outward.any():
            return found
        free = torch.arange(len(found.u), device=found.u.device) != quantity.coordinate
        other = self._best_at(quantity, found.u.maximum(self._middle).where(free, found.u), gently=True)
        return other if other.log_likelihood > found.log_likelihood + HARMLESS else found

    def _axis(self, quantity: Quantity) -> Tensor:
        """The move of u that goes with one standard error of the quantity."""
        normal = quantity.level(self._start)[1]
        return self.covariance @ normal / (normal @ self.covariance @ normal).sqrt()

    def _trace(self, quantity: Quantity, sign: int, first: Evaluation | None = None) -> _Side:
        """Walk outward until the goal is passed, and then close in on it by false position."""
        root, close = self.signed_root, 0.12 if self._noisy else 0.005
        new = first or self._first_point(quantity, self._start + sign * self.goal * self._axis(quantity))
        inside, outer, stalls, points = [self.top._replace(u=self._start)], None, 0, list[Evaluation]()
        self._back_to_top()
        for _ in range(_MOST_STEPS[self._noisy]):
            if abs(root(new) - self.goal) < close and (other := self._from_elsewhere(quantity, new)) is not new:
                points = [point for point in points if root(point) < root(other)]
                inside, outer, new = [point for point in inside if root(point) <= root(other)], None, other
            points.append(new)
            base = next((point for point in reversed(inside) if root(point) < root(new) - 0.3), inside[0])
            if abs(root(new) - self.goal) < close:
                return _Side(inside[:1] + points, self._aimed(base, new, 2.0))
            if root(new) > self.goal:
                outer, stalls = new, 0
            else:
                inside, stalls = [*inside, new], stalls + 1
            if outer is not None and stalls > 1 and self._is_stale(quantity, outer, new):
                outer = None
            if outer is not None:
                u = self._aimed(inside[-1], outer, 0.9, least=0.6 if stalls > 1 else 0.1)
            elif self._is_level(quantity, *inside[-2:]):
                break
            else:
                u = self._aimed(base, new, 3.0)
            new = self._best_at(quantity, u)
        return _Side(inside[:1] + points, None if outer is None else outer.u)  # if in doubt, the wider end is the safer

    def _aimed(self, near: Evaluation, far: Evaluation, most: float, least: float = 0.0) -> Tensor:
        """Where on the line through two points the signed root should be the goal, within bounds on the share."""
        rise = self.signed_root(far) - self.signed_root(near)
        share = 0.5 if rise == math.inf else (self.goal - self.signed_root(near)) / rise if rise > 0 else most
        return torch.lerp(near.u, far.u, min(max(share, least), most))

    def _is_level(self, quantity: Quantity, before: Evaluation, last: Evaluation) -> bool:
        """Whether a long step has changed nothing, as it does once a rate is as good as zero."""
        change = abs(self.signed_root(last) - self.signed_root(before))
        step = (last.u - before.u) / self.spread
        length = step.norm() if quantity.coordinate is None else step[quantity.coordinate].abs()
        return change < 0.03 + min(self.top.error, 0.3) and bool(length > 1.5)

    def _is_stale(self, quantity: Quantity, outer: Evaluation, inner: Evaluation) -> bool:
        """Whether a point is too far below a close one to be right: its climb stopped short, or its guide failed."""
        start, near, far = (quantity.level(u)[0] for u in (self._start, inner.u, outer.u))
        gap, least_drop = (0.2, 0.4) if self._noisy else (0.01, 0.1)
        drop = self.signed_root(outer) - self.signed_root(inner)
        return abs(far - near) < gap * abs(near - start) and least_drop < drop < math.inf

    def _filled_in(self, quantity: Quantity, side: _Side) -> list[Evaluation]:
        """The points of a side, and more: enough to draw it from the maximum to somewhat past the end."""
        self._back_to_top()
        last = side.points[-1].u if side.end is None else side.end
        shares: tuple[float, ...] = (0.15, 0.3, 0.45, 0.6, 0.8, 1.15, 1.3)
        if side.end is None:  # where it has levelled out there is little to see
            shares = (0.01, 0.03, 0.06, 0.1, 0.2, 0.4)
        return side.points + [self._best_at(quantity, torch.lerp(self._start, last, share)) for share in shares]

    def _limit(self, quantity: Quantity, sign: int, points: list[Evaluation]) -> float:
        """What the quantity tends to along a side on which the likelihood never falls to the cutoff."""
        start, before, last = (quantity.value(points[i].u) for i in (0, -2, -1))
        if quantity.coordinate is None:
            return last if abs(last - before) < 0.01 * abs(last - start) else math.copysign(math.inf, last - start)
        far = points[-1].u.clone()
        far[quantity.coordinate] = sign * 1e30
        with contextlib.suppress(*FAILURES):
            if not math.isnan(limit := quantity.value(far)):
                return math.copysign(math.inf, limit) if abs(limit) > 1e20 else 0.0 if abs(limit) < 1e-30 else limit
        return math.copysign(math.inf, last - start)

    def _ends(self, quantity: Quantity, sides: list[_Side]) -> tuple[float, float]:
        """The least and the greatest value within the interval. The quantity need not be monotone along it."""
        values = [quantity.value(self.top.u)]
        for sign, (points, end) in zip((-1, 1), sides):
            values.append(self._limit(quantity, sign, points) if end is None else quantity.value(end))
            values += [quantity.value(point.u) for point in points if self.signed_root(point) < self.goal - 0.2]
        return min(values), max(values)

    def interval(self, quantity: Quantity, wald_ends: list[Tensor] | None) -> tuple[Interval, bool]:
        """The interval, and whether the likelihood is flat to one side. `wald_ends` are u at the ends of Wald's."""
        key = quantity.name if quantity.coordinate is None else quantity.coordinate
        firsts: list[Evaluation | None] = [None, None]
        if wald_ends and (key, 1) not in self._sides:
            found = [self._first_point(quantity, u) for u in wald_ends]
            if all(abs(self.signed_root(point) - Z_95) < _SOUND + self.top.error / 2 for point in found):
                self.ends += found
                return wald_interval(quantity, wald_ends), False
            firsts = list(found)
        for sign, first in zip((-1, 1), firsts):
            if (key, sign) not in self._sides:
                self._sides[key, sign] = self._trace(quantity, sign, first)
                self.ends.append(self._sides[key, sign].points[-1])
        sides = [self._sides[key, sign] for sign in (-1, 1)]
        top, slight = self.top.log_likelihood, 0.05 + 2 * self.top.error
        flat = any(end is None and all(abs(p.log_likelihood - top) < slight for p in points) for points, end in sides)
        return Interval(*self._ends(quantity, sides), "profile"), flat

    def profile(self, quantity: Quantity, standard_error: float) -> Profile:
        sides = [self._trace(quantity, sign) for sign in (-1, 1)]
        points = [self.top, *(point for side in sides for point in self._filled_in(quantity, side)[1:])]
        rows = sorted((quantity.value(p.u), p.log_likelihood, p.error) for p in points if p.log_likelihood > -math.inf)
        table, cutoff = self.spread.new_tensor(rows).T, self.top.log_likelihood - self.goal**2 / 2
        low, high = self._ends(quantity, sides)
        return Profile(
            quantity.name, table[0], table[1], table[2], quantity.value(self.top.u), standard_error, low, high, cutoff
        )


def wald_interval(quantity: Quantity, ends: list[Tensor]) -> Interval:
    values = sorted(map(quantity.value, ends))
    return Interval(values[0], values[1], "Wald")
