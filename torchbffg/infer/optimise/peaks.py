"""Find the modes of a density in θ. Maximum likelihood and the start of MCMC both do that.

The first climb starts from the best of a few central draws of the prior. Others start from draws that lie far apart,
and from the mirror images of each peak. A climb is given up once it is seen to be on a hill that is known.

Where the likelihood is costly to estimate, the climbs to its maximum are on Laplace's approximation if the weights bear
that out at the first peak. Otherwise they are on the mean log-weight of a few paths. So are a sampler's: those are
quicker, and warm-up removes their small bias.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from scipy.special import chdtr
from torch import Tensor

from torchbffg.compiler.tape import Taped
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, WATCHING_PARTICLES
from torchbffg.distributions.particles.weights import alive
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.errors import InputError, require
from torchbffg.guides.kinds import BOOTSTRAP, is_free_to_filter
from torchbffg.guides.step_size import coarse_step
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.mcmc.references import POOL
from torchbffg.infer.optimise.ascent import (
    Objective,
    ascend,
    curvature,
    fresh_noise,
    normal_root,
    prior_spread,
    value_and_slopes,
    with_gradient,
)
from torchbffg.infer.optimise.laplace import Laplace, obstacle_to_laplace, transformed
from torchbffg.support._conventions import HARMLESS, NEGLIGIBLE, RIVALRY, UNEVEN
from torchbffg.support._records import tensors_in

MOST_PEAKS = 16
_STARTS = 6  # near the centre of the prior, and as many far from it
_GENTLE_STARTS, _GENTLE_PASSES = 3, 12  # see `_beside_a_spike`
_WIDER, _FURTHEST = 1.5, 4.0  # In units of the prior's spread. The data can put a mode where the prior has few draws.
_PASSES = 6  # the most in one climb. Each may move θ by one spread
_DEPTH = 2 * NEGLIGIBLE  # no width makes up for lying more nats than this below the highest peak
_VALLEY = 0.3  # a dip of fewer nats than this stops no random walk
_TAIL = 3.5  # the guide is tested again at this many standard deviations from the highest peak
_VERTEX = 4  # in the budget of those tests, a vertex counts as so many steps
_MOST_MIRRORS = 48
_SLIGHT_WORK = 512  # with fewer operations in a path, all the particles cost less than recording Laplace's steps does
# Laplace's approximation may be off by so many more nats for each vertex, as that error is alike at every peak.
_FAIR_FOR_EACH = 0.02
_FEW = 4  # with more parameters, a chain on particle filters is slower than one with gradients and a poor guide
_PATIENCE = 6  # after this many evaluations in a row on other branches, those get a tape of their own


class Peak(NamedTuple):
    u: Tensor
    log_density: float
    root: Tensor  # the Cholesky factor of the covariance of its normal approximation
    guides: Guides

    @property
    def log_mass(self) -> float:
        """The log posterior mass of this peak, by Laplace's approximation, up to a constant."""
        return self.log_density + log_volume(self.root)


Steer = Callable[[Peak, bool], Peak]  # the second argument says whether it lies in a tail of the highest peak


def log_volume(root: Tensor) -> float:
    """Half the log-determinant of the covariance whose Cholesky factor is `root`."""
    return float(root.diagonal().log().sum())


def distance(u: Tensor, centre: Tensor, root: Tensor) -> float:
    """Squared, in units of the covariance whose Cholesky factor is `root`."""
    return float(torch.linalg.solve_triangular(root, (u - centre).unsqueeze(1), upper=False).square().sum())


class Landscape:
    """The log-likelihood over u, times the prior or not, and those of its `peaks` that were found, highest first.

    Attributes:
        middle, spread: of the prior, in each coordinate of u.
        start: where the first climb began.
        stand_in: Laplace's approximation or the Fourier transforms, if one of those gives the heights.
    """

    def __init__(
        self,
        target: Target,
        start: Mapping[str, Any] | None,
        with_prior: bool,
        generator: torch.Generator | None = None,
        draws: Tensor | None = None,
        may_filter: bool = True,
        by_laplace: bool = False,
    ) -> None:
        self.target, self.with_prior, self.peaks = target, with_prior, list[Peak]()
        self._draws = draws = target.prior_draws(64) if draws is None else draws
        self.middle, self.spread = prior_spread(draws)
        self._noise = fresh_noise(target, 1 if target.reads_draws else 16, generator)
        self._climbing_noise = {n: z[:, : max(2, POOL // target.plans[n].space.bulk)] for n, z in self._noise.items()}
        self._filters: dict[str, Tensor] = {}
        self.is_smooth = target.smooth
        self.stand_in: Objective | None = None
        self._tapes: dict[Hashable, Taped] = {}
        steps = sum(target.plans[name].steps for name in target.noisy)
        self._large = steps > SETTINGS.quick_steps  # then damped rounds are costly
        self._to_the_top = not with_prior and not target.noisy
        central = [self.middle, *torch.lerp(self.middle, draws[: _STARTS * (2 - with_prior) - 1], 0.5)]
        central = [target.unconstrained(start, self.middle)] if start else central
        if (top := self._first_by_laplace(central, by_laplace)) is None:
            self.stand_in = None
            top = self._first_climb(central)
            self._filters = self._filters_if_rough(*top) if may_filter else {}
        self._add(*top)

    def _first_climb(self, starts: list[Tensor]) -> tuple[Tensor, Guides]:
        self._central = self._ranked(starts)
        self.start = self._central[0]
        return self._climb(self.start, first=True)

    @torch.no_grad()
    def _first_by_laplace(self, starts: list[Tensor], asked: bool) -> tuple[Tensor, Guides] | None:
        """The end of a first climb on Laplace's approximation. Unless that was `asked` for, it must prove fair."""
        target, reason = self.target, None
        if target.noisy and not asked and (found := transformed(target, self.with_prior)):
            self.stand_in, self.is_smooth, self._to_the_top = found, True, not self.with_prior
            return self._first_climb(starts)
        work = sum(plan.steps * plan.space.size**3 for plan in map(target.plans.__getitem__, target.noisy))
        is_in_blocks = any(target.plans[name].space.blocks for name in target.noisy)  # Laplace's steps are dense
        is_worth_it = target.smooth and target.size and work > _SLIGHT_WORK and not is_in_blocks
        if self.with_prior or not target.noisy or not (asked or is_worth_it):
            return None
        with contextlib.suppress(*FAILURES):
            if (reason := obstacle_to_laplace(target, starts[0])) is None:
                self.stand_in = Laplace(target, self.spread)
                self.stand_in(starts[0])
                u, guides = self._first_climb(starts)
                point = target.at(u, dict.fromkeys(target.noisy, u.new_tensor([DEFAULT_PARTICLES, 0])), guides)
                vertices = sum(target.plans[name].index.size for name in target.noisy)
                if asked or (point.log_likelihood() - self.stand_in(u)[0]).abs() < RIVALRY + _FAIR_FOR_EACH * vertices:
                    return u, guides
        require(
            not asked, f"There is no Laplace approximation where {reason or 'the paths have no mode at the start'}."
        )
        return None

    @torch.no_grad()
    def _filters_if_rough(self, u: Tensor, guides: Guides) -> dict[str, Tensor]:
        """The noise of bootstrap filters that are to judge heights and valleys, or else nothing.

        Very uneven weights make a landscape with peaks that the likelihood does not have. On a small graph a
        bootstrap filter is then both cheaper and more accurate.
        """
        target = self.target
        filters = {name: self.spread.new_tensor([WATCHING_PARTICLES, 0, 0]) for name in target.noisy}
        if self._large or not (target.smooth and 0 < target.size <= _FEW and filters) or target.reads_draws:
            return {}
        with contextlib.suppress(*FAILURES):
            point = target.at(u, self._noise, guides)
            if point.powers or all(alive(drawn.totals).std(1).max() < UNEVEN for drawn in point.draws.values()):
                return {}
            if all(is_free_to_filter(point.filtered[name]) for name in filters):
                runs = target.at(u, filters, self._unguided()).runs.values()
                return filters if all(run.variance.sum() < _VALLEY**2 / 2 for run in runs) else {}
        return {}

    def _unguided(self) -> Guides:
        return Guides({}, dict.fromkeys(self.target.noisy, BOOTSTRAP))

    def _log_density(self, u: Tensor, guides: Guides | None = None, rounds: int = 0, hasty: bool = False) -> float:
        if self.stand_in and not (guides and guides.steerings):
            return with_gradient(self.stand_in, u)[0]
        try:
            with torch.no_grad():
                guides = self._unguided() if self._filters else guides
                point = self.target.at(u, self._filters or self._noise, guides, rounds, hasty)
        except FAILURES:
            return -math.inf
        log_density = float(point.log_likelihood() + self.with_prior * point.log_prior)
        if not self.is_smooth and log_density == -math.inf:  # all paths may miss, and yet the guide knows the way
            log_density = sum(float(filtered.totals.sum()) for filtered in point.filtered.values()) - 1e6
        return log_density if math.isfinite(log_density) else -math.inf

    def _ranked(self, starts: list[Tensor]) -> list[Tensor]:
        log_densities = [self._log_density(u, hasty=self._large) for u in starts]
        if self._large and max(log_densities) == -math.inf:
            log_densities = [self._log_density(u) for u in starts]
        if max(log_densities) == -math.inf:  # no path of a linearised guide may survive, as under a bounded observation
            log_densities = [self._steered_log_density(u) for u in starts]
        if max(log_densities) == -math.inf:
            raise self.target.no_start(self.middle)
        return [
            u
            for log_density, u in sorted(zip(log_densities, starts), key=lambda pair: -pair[0])
            if log_density > -math.inf
        ]

    def _steered_log_density(self, u: Tensor) -> float:
        with contextlib.suppress(*FAILURES):
            return self._log_density(u, self.target.steered(u, self.target.freeze(u)))
        return -math.inf

    def objective(self, guides: Guides) -> Objective:
        """The mean log-weight is smoother than the log of the mean weight, and has nearly the same peaks.

        The reference paths are inputs of its tape, so that one tape serves every guide.
        """
        if self.stand_in:
            return self.stand_in
        noise, references = self._climbing_noise, tensors_in(guides.references)

        def log_density(u: Tensor, own: Sequence[Tensor]) -> Tensor:
            point = self.target.at(u, noise, guides.about(own))
            return point.log_likelihood(mean_log=True) + (point.log_prior if self.with_prior else 0)

        key = (*guides.references, *((x.shape, x.stride()) for x in references))
        if key not in self._tapes:
            self._tapes[key] = self.target.taped(
                lambda u, *own: value_and_slopes(lambda u: log_density(u, own), u),
                _PATIENCE if self.target.noisy else 1,  # an exact model is quick to record
            )
        return lambda u: self._tapes[key](u, *references)

    def _climb(self, u: Tensor, first: bool = False) -> tuple[Tensor, Guides]:
        """Maximise from u in passes, each within a trust region about the θ that its guide was fitted at."""
        hasty = not first or (self._large and self.is_smooth and self.target.size > 0)
        guides = Guides({}, {}) if self.stand_in else self.target.freeze(u, hasty)
        if hasty and first and not self.stand_in and self._log_density(u, guides) == -math.inf:
            guides, hasty = self.target.freeze(u), False
        if not self.is_smooth or not self.target.size:
            return u, guides
        guides = self.target.freeze(u, True) if self._to_the_top and self.stand_in else guides
        if self._to_the_top and first:
            top = ascend(self.objective(guides), u, self.spread, 500, 1e-13)[0]
            return self._beside_a_spike(top, guides) if self.is_artefact(top, guides) else top, guides
        if self._to_the_top:
            return self._climb_to_another_top(u, guides), guides
        for number in range(_PASSES):
            objective, before = self.objective(guides), u
            u, _ = ascend(objective, u, self.spread, 12 if first else 6, 1e-3, 1.0, lambda v, _: self._near(v))
            guides = guides if self.stand_in else self.target.freeze(u, hasty)
            if ((u - before).abs() < 0.1 * self.spread).all() or self._near(u) is not None:
                break
            if number and self.peaks:
                log_density = self._log_density(u, guides)
                if any(
                    peak.log_density > log_density and self._joined(peak, u, log_density, guides) for peak in self.peaks
                ):
                    break
        if self.stand_in and not first and self._near(u) is None:
            guides = self.target.freeze(u, hasty)
        return u, self.target.freeze(u) if first and (hasty or self.stand_in) else guides

    def _beside_a_spike(self, spike: Tensor, guides: Guides) -> Tensor:
        """A true maximum that long steps have passed over on their way up a spike, or else the spike itself."""
        objective = self.objective(guides)
        for u in self._central[:_GENTLE_STARTS]:
            for _ in range(_GENTLE_PASSES):
                u, gain = ascend(objective, u, self.spread, 20, 1e-13, reach=0.2)
                if gain < 1e-9:
                    break
            bends = curvature(objective, u, 1e-3 * self.spread) * self.spread * self.spread[:, None]
            is_bent = bends.isfinite().all() and torch.linalg.eigvalsh(bends).min() > 0.01  # no plateau at a bound
            if is_bent and not self.is_artefact(u, guides):
                return u
        return spike

    def _climb_to_another_top(self, start: Tensor, guides: Guides) -> Tensor:
        """Climb an exact likelihood, in the units of the highest peak's covariance.

        Along a ridge the last digits are slow to come. So it ends once it is level with a known peak and joined to it,
        or once it gains next to nothing below the highest. These long steps can also run onto the plateau where a
        parameter is at its bound to the last digit. That may be no maximum, so the climb is repeated from nearer in.
        """
        objective, (_, top, root, _), heights = self.objective(guides), self.peaks[0], list[float]()
        untested, has_met_a_peak = list(self.peaks), False

        low, high = torch.stack([self.middle, self.peaks[0].u]).aminmax(dim=0)
        low, high = low - 2 * _FURTHEST * self.spread, high + 2 * _FURTHEST * self.spread

        def placed(v: Tensor) -> Tensor:
            """A line search can try absurd values, at which a model may be very slow."""
            return (start + root @ v).clamp(low, high)

        def whitened(v: Tensor) -> Sequence[Tensor]:
            value, gradient = objective(held := placed(v))
            return value, (gradient * (held > low) * (held < high)) @ root

        def is_done(u: Tensor, height: float) -> bool:
            nonlocal untested, has_met_a_peak
            level = [peak for peak in untested if 0 < peak.log_density - height < _VALLEY]
            untested = [peak for peak in untested if not any(peak is own for own in level)]
            has_met_a_peak = self._near(u) is not None or any(self._joined(p, u, height, guides) for p in level)
            heights.append(height)
            gain = height - heights[-len(u) - 2] if len(heights) > len(u) + 1 else math.inf
            return has_met_a_peak or gain < HARMLESS * min(top - height, 1)

        zero, unit = torch.zeros_like(start), torch.full_like(start, 10)
        u = placed(ascend(whitened, zero, unit, 500, 1e-13, enough=lambda v, h: is_done(placed(v), h))[0])
        inside = u.clamp(self.middle - _FURTHEST * self.spread, self.middle + _FURTHEST * self.spread)
        if has_met_a_peak or torch.equal(u, inside):
            return u
        heights.clear()
        return ascend(objective, inside, self.spread, 500, 1e-13, 3 * _FURTHEST, is_done)[0]

    def _near(self, u: Tensor) -> Peak | None:
        """A peak that u is so close to that no valley could lie between them."""
        return next((peak for peak in self.peaks if chdtr(len(u), distance(u, peak.u, peak.root)) < 0.9), None)

    def _joined(self, peak: Peak, u: Tensor, log_density: float, guides: Guides) -> bool:
        """Whether no valley lies on the line from u to the peak."""
        floor, both = min(log_density, peak.log_density) - _VALLEY, (peak.guides, guides)[: 1 + bool(guides.references)]
        between = (torch.lerp(peak.u, u, share) for share in (0.5, 0.25, 0.75))
        return all(any(self._log_density(v, own, rounds=1) > floor for own in both) for v in between)

    def _add(self, u: Tensor, guides: Guides) -> None:
        """Keep u as a new peak, or in place of a lower one that no valley separates from it; or else drop it."""
        log_density = self._log_density(u, guides)
        if self.peaks:
            if not log_density > self.peaks[0].log_density - _DEPTH:
                return
            near = self._near(u)
            same = near or next((peak for peak in self.peaks if self._joined(peak, u, log_density, guides)), None)
            if same and log_density < same.log_density + (1e-6 if self._to_the_top else 1):
                return
            self.peaks = [peak for peak in self.peaks if peak is not same]
        peaks = sorted(
            [*self.peaks, Peak(u, log_density, self._root(u, guides), guides)], key=lambda peak: -peak.log_density
        )
        self.peaks = peaks[:1] + [peak for peak in peaks[1:] if peak.log_density > peaks[0].log_density - _DEPTH]

    def _root(self, u: Tensor, guides: Guides) -> Tensor:
        spread = self.spread
        bends = curvature(self.objective(guides), u, 1e-3 * spread) if self.is_smooth else u.new_zeros(0)
        return normal_root(bends, spread)

    def _dispersed(self) -> Iterator[Tensor]:
        """Draws of a widened prior, each as far as it can be from those before it."""
        away = (_WIDER * (self._draws - self.middle) / self.spread).nan_to_num(0).clamp(-_FURTHEST, _FURTHEST)
        gaps = (away - (self.peaks[0].u - self.middle) / self.spread).norm(dim=1)
        for _ in range(_STARTS):
            chosen = away[gaps.argmax()]
            yield self.middle + self.spread * chosen
            gaps = gaps.minimum((away - chosen).norm(dim=1))

    def _mirrored(self, u: Tensor) -> Iterator[Tensor]:
        """Mirror images of u: the signs of some sites or of one number are changed, where the priors allow that."""
        with torch.no_grad():
            values = {name: value for name, value in self.target.values(u).items() if name in self.target.sites}

        def moved(changes: Mapping[str, Tensor]) -> Tensor | None:
            with contextlib.suppress(InputError, *FAILURES), torch.no_grad():
                return self.target.unconstrained(changes, u)
            return None

        signed = [name for name, value in values.items() if moved({name: -value}) is not None]
        groups = [*itertools.combinations(signed, 1), *[signed] * (len(signed) > 2), *itertools.combinations(signed, 2)]
        whole = ({name: -values[name] for name in group} for group in groups)
        single = (
            {name: torch.where(torch.arange(x.numel(), device=x.device).view(x.shape) == i, -x, x)}
            for name in signed
            for x in [values[name]]
            for i in range(x.numel() * (x.numel() > 1))
        )
        found = map(moved, itertools.islice(itertools.chain(whole, single), _MOST_MIRRORS))
        return (image for image in found if image is not None)

    def is_artefact(self, u: Tensor, guides: Guides) -> bool:
        """A likelihood can rise without bound as a variance vanishes, or peak where Euler steps are unstable."""
        if self._to_the_top:
            return bool((with_gradient(self.objective(guides), u)[1] * self.spread).abs().max() > 0.1)
        with torch.no_grad():
            found = () if self.with_prior else self.target.at(u, guides=guides).filtered.values()
        return any(coarse_step(filtered.linearised.auxiliary) for filtered in found)

    def _try(self, start: Tensor) -> None:
        with contextlib.suppress(InputError, *FAILURES):  # the model need not be defined so far out
            u, guides = self._climb(start)
            if not (self.stand_in and self._near(u)) and not self.is_artefact(u, guides):
                self._add(u, guides)

    def _rises_to_the_top(self, start: Tensor) -> bool:
        """Whether the density never falls on the line from here to the highest peak."""
        heights = [self._log_density(torch.lerp(start, self.peaks[0].u, share / 6)) for share in range(7)]
        return all(later >= earlier - _VALLEY for earlier, later in itertools.pairwise(heights))

    def _climb_elsewhere(self) -> None:
        """Look for other peaks, from dispersed starts and mirror images. Without gradients, only the latter."""
        for start in [*self._central[1 : 3 * self._to_the_top], *self._dispersed()] if self.is_smooth else ():
            if not (self._filters and self._rises_to_the_top(start)):
                self._try(start)
        done: list[Peak] = []
        while waiting := [peak for peak in self.peaks if not any(peak is other for other in done)]:
            done.append(waiting[0])
            for image in self._mirrored(waiting[0].u):
                if len(self.peaks) >= MOST_PEAKS or len(done) > 2 * MOST_PEAKS:
                    return
                known = any(chdtr(len(image), distance(image, peak.u, peak.root)) < 0.5 for peak in self.peaks)
                if not known and self._log_density(image, hasty=True) > self.peaks[0].log_density - NEGLIGIBLE:
                    self._try(image)

    def _steered(self, peak: Peak, in_tail: bool) -> Peak:
        if self._filters:
            return peak._replace(guides=peak.guides._replace(steerings=self._unguided().steerings))
        guides = self.target.steered(peak.u, peak.guides, in_tail)
        return peak._replace(guides=guides, log_density=self._log_density(peak.u, guides)) if guides.steerings else peak

    def _hidden(self, peaks: list[Peak], steered: Steer) -> Iterator[Peak]:
        """Places where the paths have a mode that the linearised guide misses, so that the climbs saw too little.

        Each stands as a peak, with a better guide. A test of the guide is costly, so a large graph gets few or none.
        """
        plans = [self.target.plans[name] for name in self.target.noisy]
        top, steps = peaks[0], sum(plan.steps + _VERTEX * plan.index.size for plan in plans)
        if not self.target.noisy or not self.target.smooth or top.guides.steerings or self._filters:
            return
        axes, lengths, _ = torch.linalg.svd(top.root / self.spread[:, None])
        tails = [top.u + side * self.spread * axis for axis in (axes * lengths).T for side in (_TAIL, -_TAIL)]
        for u in [*tails[:_STARTS], *self._dispersed()][: SETTINGS.quick_steps // max(steps, 1)]:
            with contextlib.suppress(InputError, *FAILURES):
                if (
                    self._near(u) is None
                    and (log_density := self._log_density(u, hasty=True)) > top.log_density - 3 * _DEPTH
                ):
                    peak = steered(Peak(u, -math.inf, top.root, self.target.freeze(u, hasty=True)), True)
                    if peak.log_density > max(top.log_density - NEGLIGIBLE, log_density + 1):
                        yield peak

    def explore(self, far: bool = True, steered: Steer | None = None) -> list[Peak]:
        """The peaks, each with the guides that it needs. They are the first one alone unless the search goes `far`.

        `steered` may give a peak a better guide, and its log-density under that. The default suits a sampler.
        """
        far, steered = far and self.target.size > 0, steered or self._steered
        if far:
            self._climb_elsewhere()
        self.peaks = sorted((steered(peak, False) for peak in self.peaks), key=lambda peak: -peak.log_density)
        for peak in self._hidden(self.peaks, steered) if far else ():
            self.peaks.append(peak)
        return sorted(self.peaks, key=lambda peak: -peak.log_density)
