"""Maximum likelihood on a long series under the discounted guide, where the likelihood and its score are both noisy.

Each iteration estimates the score of every observation (see `particles/coupled.py`). Their sum is the score, and their
variance stands for the information, as in the method of Berndt, Hall, Hall and Hausman (1974). If the score is
precise, the final information comes from its differences instead.
"""

import contextlib
import math
import warnings
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.distributions.particles.coupled import Follower, differences_by_edge
from torchbffg.distributions.particles.smc import MANY_PARTICLES, Particles
from torchbffg.distributions.particles.smoothing import Smoother
from torchbffg.errors import InputError, ReliabilityWarning
from torchbffg.guides.kinds import first_guide
from torchbffg.infer.conditioning.point import Guides, Point
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import curvature, differentiated
from torchbffg.infer.optimise.newton import Effort, Evaluation, Solution, bounded_root, newton
from torchbffg.infer.optimise.profiles import Interval, Profiler, Quantity, wald_interval
from torchbffg.infer.optimise.surface import EstimatedSurface, Surface, total_estimate
from torchbffg.model import process_of
from torchbffg.support._conventions import INTERVAL_ERROR, LAG, MOST_TRIES

# With fewer observations, in all or for each parameter, the variance of their scores says too little.
_FEWEST_OBSERVATIONS, _FOR_EACH_PARAMETER = 100, 8
_GAPS = {True: 0.02, False: 0.6}  # the gap between the filters in standard errors, if all draws are smooth and if not
_REACH = 0.5  # the longest step in any coordinate, in units of the prior's spread
_FEWEST_AVERAGED, _MOST_AVERAGED = 14, 40
# At the end of an interval, √(2·fall) may be below 1.96 by the first of these, and may be as high as the second.
_TOO_NARROW, _TOO_WIDE = 0.35, 3.0
_RECENT = 4  # one of these scores is mostly noise, so it takes the mean of so many steps to show progress
_MOST_DIFFERENCED = 10  # with more parameters, differences of the scores would cost more than the climb
_MOST_PROFILED = 3  # doubtful intervals are profiled if there are at most this many parameters
_SCORE_BUDGET = 2**23  # a small model takes its scores from more particles, up to so many times steps for one score
_VALUE_BUDGET = 2**25  # the most particles times steps for a log-likelihood that checks an interval


def is_long_series(target: Target) -> bool:
    """Whether this method suits the model: every process that is not exact is a series under the discounted guide."""
    plans = [target.plans[name] for name in target.noisy]
    seen = sum(len(readings.informative) for plan in plans for readings in plan.readings)
    if target.reads_draws or not target.size or seen < max(_FEWEST_OBSERVATIONS, _FOR_EACH_PARAMETER * target.size):
        return False
    processes = (process_of(model, at.graph, at.pairing) for model, at in map(target.models.__getitem__, target.noisy))
    return all(own.plan.index.schedule.is_series and first_guide(own) == "discounted" for own in processes)


class _Scores(NamedTuple):
    log_likelihood: float
    error: float
    score: Tensor
    blocks: (
        Tensor  # [blocks, parameters]: centred sums of the scores, scaled so that their Gram matrix is the information
    )


def _in_blocks(scores: Tensor, width: int) -> Tensor:
    """From [turns, series, parameters]. Overlapping sums give Bartlett's estimate of the long-run variance."""
    taken = scores.any(-1, keepdim=True)
    centred = scores - taken * scores.sum((0, 1)) / taken.sum().clamp_min(1)
    sums = torch.nn.functional.pad(centred, (0, 0, 0, 0, width, width)).cumsum(0)
    return ((sums[width:] - sums[:-width]) / math.sqrt(width)).flatten(0, 1)


class SeriesSurface(Surface):
    """The log-likelihood of a long series. Each guide is linearised about the paths that the last run found."""

    tolerance = 0.1

    def __init__(self, target: Target, particles: int, spread: Tensor) -> None:
        self.target, self.particles, self.spread = target, particles, spread
        self._guides: Guides | None = None
        self._exact_information: Tensor | float = 0.0
        steps = sum(target.plans[name].steps for name in target.noisy)
        self._most_particles = max(particles, _VALUE_BUDGET // steps)
        self._score_particles = max(particles, min(_SCORE_BUDGET // (steps * (target.size + 2)), MANY_PARTICLES))
        self._variance = math.inf  # the variance of the log-likelihood, times the number of particles

    def mark(self) -> "partial[None]":
        return partial(setattr, self, "_guides", self._guides)

    @torch.no_grad()
    def rough_value(self, u: Tensor) -> float:
        """The log-likelihood from the bootstrap filters that guides are fitted to. That is enough to rank starts."""
        with contextlib.suppress(*FAILURES):
            point = self.target.at(u)
            runs = {
                name: point.filtered[name].pilot or Particles(point.filtered[name], self.particles, None)
                for name in self.target.noisy
            }
            return float(total_estimate(point, runs)[0].nan_to_num(-math.inf))
        return -math.inf

    def _lead(self, u: Tensor) -> tuple[Point, dict[str, Smoother]]:
        """Run the filters at u, and keep their paths for the next guides."""
        point = self.target.at(u, guides=self._guides)
        runs = {name: Smoother(point.filtered[name], self._score_particles, None) for name in self.target.noisy}
        if all(run.estimate.isfinite().all() for run in runs.values()):
            self._guides = Guides({name: run.cloud for name, run in runs.items() if run.cloud}, {})
        return point, runs

    @torch.no_grad()
    def scores(self, u: Tensor, root: Tensor) -> _Scores | None:
        """By differences along the columns of `root`. None means that the model fails.

        With smooth draws the gap is tiny, so one side is enough. Counts need a wide gap, over which a one-sided
        difference would be off by the curvature of the paths' log-density. That is many times the likelihood's.
        """
        self.evaluations += 1
        gaps = _GAPS[self.target.smooth] * torch.randn(len(u), device="cpu").sign().to(u)
        ends = (root * gaps).T if self.target.smooth else torch.cat([root * gaps, -root * gaps], 1).T / 2
        with contextlib.suppress(*FAILURES), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            point, runs = self._lead(u)
            value, error = total_estimate(point, dict(runs))
            if not value.isfinite():
                return None
            guides = Guides({name: point.filtered[name].auxiliary.reference for name in runs}, {})  # type: ignore[misc]
            gains, exact = {name: list[Tensor]() for name in runs}, []
            for column in ends:
                other = self.target.at(u + column, guides=guides)
                exact.append(other.exact_part() - point.exact_part())
                for name, run in runs.items():
                    gains[name].append(Follower(other.filtered[name], run).gains)

            def slopes(changes: Tensor) -> Tensor:
                ahead, *behind = changes.to(u).split(len(u), -1)
                return torch.sub(ahead, sum(behind)) / gaps

            score, blocks = slopes(torch.stack(exact)), []
            for name, run in runs.items():
                each = slopes(differences_by_edge(run, Follower(run.filtered, run).gains, gains[name]))
                each = each * point.powers[name].to(u).reshape(1, -1, 1) if name in point.powers else each
                score = score + each.sum((0, 1))
                blocks.append(_in_blocks(each, LAG * max(map(len, run.filtered.plan.layout.stretches))))
            white, inverse = torch.cat(blocks), torch.linalg.inv(root)
            self._variance = error**2 * min(run.count for run in runs.values())
            if any(exact):
                self._exact_information = self._exact_curvature(u, guides)
            return _Scores(float(value), error, score @ inverse, white @ inverse) if score.isfinite().all() else None
        return None

    def _by_differences(self, solution: Solution, root: Tensor) -> Solution:
        """Take the information from the scores one standard error to each side, if that is the more precise way."""
        u, repeats = solution.u, [self.scores(solution.u, root) for _ in range(3)]
        white = [own.score @ root for own in repeats if own]
        uncertainty = math.sqrt(torch.stack(white).var(0).sum() / 8) if len(white) == 3 else math.inf
        if not uncertainty < solution.uncertainty:
            return solution
        found = [self.scores(u + side * column, root) for column in root.T for side in (-1, 1)]
        if not all(found):
            return solution
        behind, ahead = torch.stack([own.score for own in found if own]).unflatten(0, (-1, 2)).unbind(1)
        information = torch.linalg.solve(root.T, (behind - ahead) / 2)
        information = (information + information.T) / 2
        is_maximum = torch.linalg.cholesky_ex(information).info == 0
        return Solution(u, information, solution.slack, uncertainty) if is_maximum else solution

    def _exact_curvature(self, u: Tensor, guides: Guides) -> Tensor:
        """The information in the model's exact processes and in Pyro's own observed sites."""
        if isinstance(self._exact_information, Tensor) and self.evaluations % 10:
            return self._exact_information
        return curvature(differentiated(lambda v: self.target.at(v, guides=guides).exact_part()), u, 1e-4 * self.spread)

    def information(self, replicates: list[Tensor]) -> Tensor:
        """From the `blocks` of several runs near one point. Their differences show how much of it is noise."""
        mean, count = torch.stack(replicates).mean(0), len(replicates)
        noise = sum((own - mean).T @ (own - mean) for own in replicates) / max(count * (count - 1), 1)
        return mean.T @ mean - noise + self._exact_information

    @torch.no_grad()
    def at(self, u: Tensor) -> Evaluation:
        """The log-likelihood alone, from enough particles to judge an interval by. Its score is left at zero."""
        self.evaluations += 1
        count = int(min(max(self._variance / INTERVAL_ERROR**2, self.particles), self._most_particles))
        with contextlib.suppress(*FAILURES), warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            point = self.target.at(u, guides=self._guides)
            runs = {name: Particles(point.filtered[name], count, None) for name in self.target.noisy}
            value, error = total_estimate(point, runs)
            if value.isfinite():
                return Evaluation(u, float(value), torch.zeros_like(u), error)
        return Evaluation(u, -math.inf, torch.zeros_like(u), math.inf)

    def maximise(self, u: Tensor, information: Tensor | None = None, fixed: Tensor | None = None) -> Solution:
        """Climb from u; with `fixed`, roughly, and only in the directions that are orthogonal to that vector."""
        spread, size, kept, averaged = self.spread, len(u), list[Tensor](), 0
        root = torch.diag(spread / 100) if information is None else bounded_root(information, spread, _REACH)

        def evaluate(u: Tensor) -> Evaluation:
            nonlocal information, root
            if (found := self.scores(u, root)) is None:
                return Evaluation(u, -math.inf, torch.zeros_like(u), math.inf)
            kept[:], own = [*kept[-_MOST_AVERAGED:], found.blocks], found.blocks.T @ found.blocks
            information = own if information is None else torch.lerp(information, own, 1 / min(3 + averaged, 8))
            root = bounded_root(whole := information + self._exact_information, spread, _REACH)
            return Evaluation(u, found.log_likelihood, found.score, found.error, whole)

        def is_settled(count: int, slack: float) -> bool:
            nonlocal averaged
            aimed = min(EstimatedSurface.tolerance * size, self.tolerance)  # the nats that Monte Carlo error may cost
            is_precise = (averaged := count) >= _FEWEST_AVERAGED and slack < aimed
            return is_precise or count >= (_MOST_AVERAGED if fixed is None else 2)

        effort = Effort(MOST_TRIES, _REACH, is_settled=is_settled, recent=_RECENT, widest=_REACH)
        found = newton(
            evaluate, u, root @ root.T, spread, effort if fixed is None else effort._replace(near=1.0), fixed
        )
        if not kept:
            raise self.target.no_start(u)
        replicates = kept[-max(min(averaged, 16), 2) :]
        uncertainty = math.sqrt(size * LAG / len(replicates[0])) / 4
        solution = Solution(found.u, self.information(replicates), found.slack, uncertainty)
        return self._by_differences(solution, root) if fixed is None and size <= _MOST_DIFFERENCED else solution


class SeriesProfiler(Profiler):
    """A profile needs a climb at every point, so with many parameters the intervals are checked more cheaply."""

    surface: SeriesSurface

    def _best_at(self, quantity: Quantity, u: Tensor, gently: bool = False) -> Evaluation:
        if len(u) > 1:
            with contextlib.suppress(InputError):  # the model fails there
                u = self.surface.maximise(u, torch.linalg.inv(self.covariance), fixed=quantity.level(u)[1]).u
        return self.surface.at(u)

    def interval(self, quantity: Quantity, wald_ends: list[Tensor] | None) -> tuple[Interval, bool]:
        """Hold each end of Wald's interval against the likelihood there, and move it outward if that is too high.

        A likelihood that is far too low there says nothing, as the profile may bend away from this straight line.
        """
        ends, top = list(wald_ends or ()), self.top.u
        roots = [self.signed_root(self.surface.at(end)) for end in ends]
        if ends and all(self.goal - _TOO_NARROW < root < _TOO_WIDE for root in roots):
            return wald_interval(quantity, ends), False
        if len(top) <= _MOST_PROFILED:
            return super().interval(quantity, None)
        for side in range(len(ends)):
            for _ in range(4):
                if roots[side] < self.goal - _TOO_NARROW:
                    ends[side] = torch.lerp(top, ends[side], min(self.goal / max(roots[side], 0.1), 2.0))
                    roots[side] = self.signed_root(self.surface.at(ends[side]))
        if not ends or max(roots) > _TOO_WIDE or min(roots) < self.goal - _TOO_NARROW:
            self.doubtful.append(quantity.name)
        found = wald_interval(quantity, ends) if ends else Interval(-math.inf, math.inf, "Wald")
        return found._replace(method="widened") if ends and not all(
            map(torch.equal, ends, wald_ends or ())
        ) else found, False
