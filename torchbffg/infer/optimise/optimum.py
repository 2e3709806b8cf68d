"""Find the maximum of a likelihood, with the standard error and the interval of every number of every site."""

import contextlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.distributions.predictions import Z_95
from torchbffg.errors import InputError, require
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import Objective, ascend, curvature, prior_spread, with_gradient
from torchbffg.infer.optimise.differences import solve_afresh
from torchbffg.infer.optimise.laplace import Corrected
from torchbffg.infer.optimise.long_series import SeriesProfiler, SeriesSurface, is_long_series
from torchbffg.infer.optimise.newton import Effort, Evaluation, Solution, bounded_root, newton
from torchbffg.infer.optimise.peaks import Landscape, Peak
from torchbffg.infer.optimise.profiles import Interval, Profile, Profiler, Quantity, wald_interval
from torchbffg.infer.optimise.score import needs_score, solve_score
from torchbffg.infer.optimise.surface import EstimatedSurface, ExactSurface, Surface
from torchbffg.infer.results.names import scalars, shown
from torchbffg.support._conventions import HARMLESS, INTERVAL_ERROR, NEGLIGIBLE, RIVALRY, TOLERATED_ERROR, WORST_ERROR
from torchbffg.support._modes import with_autograd

_FEW_NUMBERS = 2**16  # an exact model is fitted on one thread if its messages hold fewer numbers than this
_MOST_MOVES = 2  # how often the estimate may move to a higher point that a profile has met
_FLAT = 1e-3  # with less information than this, in units of the prior's spread, the data say nothing of a direction
_SPIKE = 1e-5  # beside a flat direction, a standard error below this share of the prior's spread marks a spike
_MOST_ROUNDS = 5  # of correcting Laplace's approximation
_BUDGET = {True: 5000, False: 300}  # how often the intervals may evaluate an exact and an estimated likelihood


class Optimum:
    """The maximum of a likelihood, with its standard errors and intervals.

    Attributes:
        u, solution: the maximum, and how it was found.
        root: a factor of the covariance of u, with a column for each direction in which the likelihood bends.
        intervals: by the positional name of each number that is shown.
        unprofiled: the numbers whose Wald intervals are in doubt, but were not replaced.
        pinned: the numbers that lie on a spike of the likelihood, where a vanishing variance fits some data exactly.
        rivals: the other maxima, best first, each with its log-likelihood.
        taped: whether the model function may be recorded.
        ends: the points on which the intervals rest.
    """

    def __init__(
        self, target: Target, prior: tuple[Tensor, Tensor], solution: Solution, surface: Surface, taped: bool
    ) -> None:
        """`prior` holds its middle and its spread in each coordinate of u."""
        self.target, (self.middle, self.spread) = target, prior
        self.solution, self.u, self.taped = solution, solution.u.detach(), taped
        self.surface, self.ends = surface, list[Evaluation]()
        self.root, self._flat = _factor(solution.information, self.spread)
        self._slopes, elsewhere = (_slopes(self.target, u) for u in (self.u, self.middle + 0.3 * self.spread))
        self._read = {
            name: _reads(own, self.spread) | _reads(elsewhere[name], self.spread) for name, own in self._slopes.items()
        }
        self._errors = {name: self._standard_error(name) for name in self._slopes}
        is_pinned = (solution.information.diagonal() * (_SPIKE * self.spread) ** 2 > 1) & bool(self._flat.numel())
        self.pinned = [name for name, read in self._read.items() if (read & is_pinned).any()]
        self.intervals, self.unprofiled = dict[str, Interval](), list[str]()
        self.rivals = list[tuple[Tensor, float]]()

    def _unit_slope(self, name: str) -> Tensor:
        """Scaled, as that of a rate of 1e-200 has no square. One that has vanished is that of the entries it reads."""
        slope = self._slopes[name]
        return slope / slope.abs().max() if slope.any() else self._read[name].to(slope)

    def _standard_error(self, name: str) -> float:
        """The standard error of one named number, by the delta method."""
        if not self._read[name].any():
            return 0.0
        unit = self._unit_slope(name)
        if (unit @ self._flat).norm() > 0.1 * (unit * self.spread).norm():
            return math.inf
        return float((unit @ self.root).norm() * self._slopes[name].abs().max())

    @property
    def standard_errors(self) -> dict[str, Tensor]:
        errors = iter(self._errors.values())
        with torch.no_grad():
            values = self.target.values(self.u)
        return {
            name: self.u.new_tensor([next(errors) for _ in range(x.numel())]).reshape(x.shape)
            for name, x in values.items()
        }

    def _quantity(self, name: str) -> Quantity:
        read = self._read[name].nonzero().flatten().tolist()
        return Quantity(name, self.target, read[0] if len(read) == 1 else None)

    def _wald_ends(self, quantity: Quantity) -> list[Tensor] | None:
        if self._errors[quantity.name] == math.inf:
            return None
        slope = self._unit_slope(quantity.name)
        white = (slope if quantity.coordinate is None else slope.abs() * self._read[quantity.name]) @ self.root
        return [self.u + side * self.root @ white / white.norm() for side in (-Z_95, Z_95)]

    def _profiler(self, surface: Surface) -> Profiler:
        kind = SeriesProfiler if isinstance(surface, SeriesSurface) else Profiler
        return kind(surface, self.u, self.solution.information, self.middle, self.spread)

    def find_intervals(self, surface: Surface, checked: bool, may_move: bool) -> Tensor | None:
        """Fill in the intervals, which are Wald's unless `checked`. If it `may_move`, return any higher point met."""
        exact, is_checked = isinstance(surface, ExactSurface), checked and len(self.u) and not self.pinned
        profiler = self._profiler(surface) if is_checked else None
        self.unprofiled, budget = [], surface.evaluations + _BUDGET[exact] + 8 * len(self.u)
        with torch.no_grad():
            values = scalars(shown(self.target.values(self.u)))
        for name, value in values.items():
            if not self._read[name].any():
                self.intervals[name] = Interval(float(value), float(value), "Wald")
                continue
            ends = self._wald_ends(quantity := self._quantity(name))
            if profiler and surface.evaluations < budget:
                self.intervals[name], flat = profiler.interval(quantity, ends)
                self._errors[name] = math.inf if flat else self._errors[name]
                gain = profiler.highest.log_likelihood - profiler.top.log_likelihood
                if may_move and gain > (HARMLESS if exact else 0.1 + 4 * profiler.top.error):
                    return profiler.highest.u
            else:
                self.intervals[name] = wald_interval(quantity, ends) if ends else Interval(-math.inf, math.inf, "Wald")
                if not ends or ((ends[1] - self.u).abs() > self.spread).any():
                    self.unprofiled.append(name)
        self.unprofiled, self.ends = (
            (self.unprofiled + profiler.doubtful, profiler.ends) if profiler else (self.unprofiled, [])
        )
        return None

    def profile(self, name: str, seed: int) -> Profile:
        require(self._read[name].any(), f"{name!r} does not vary smoothly with the parameters, so it has no profile.")
        surface = self.surface.restarted(seed) if isinstance(self.surface, EstimatedSurface) else self.surface
        found = self._profiler(surface).profile(self._quantity(name), self._errors[name])
        self.target.check_tapes()
        return found


def _slopes(target: Target, u: Tensor) -> dict[str, Tensor]:
    """The gradient in u of each number of each site."""

    def slope(x: Tensor) -> Tensor:
        if not x.requires_grad:
            return torch.zeros_like(u)
        return torch.autograd.grad(x, variable, retain_graph=True, materialize_grads=True)[0].nan_to_num(0, 0, 0)

    variable = u.detach().clone().requires_grad_()
    return with_autograd(lambda: {name: slope(x) for name, x in scalars(target.values(variable)).items()})


def _reads(slope: Tensor, spread: Tensor) -> Tensor:
    """The entries of u that a number depends on by more than rounding."""
    size = (slope * spread).abs()
    return size > 1e-7 * size.max() if len(size) else size > 0


def _factor(information: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """A factor of the covariance over the directions in which the likelihood bends, and those in which it does not."""
    values, vectors = torch.linalg.eigh(information * spread * spread[:, None])
    bends, vectors = values > _FLAT, vectors * spread[:, None]
    return vectors[:, bends] / values[bends].sqrt(), vectors[:, ~bends]


def _polish(objective: Objective, u: Tensor, spread: Tensor, target: Target) -> Solution:
    """Newton steps on an exact likelihood."""
    single = any(site.dtype == torch.float32 for site in target.sites.values())
    with_gradient(objective, u)  # an objective that iterates then starts each difference from here
    information = curvature(objective, u, spread * (1e-2 if single else 1e-5))
    covariance = (root := _factor(information, spread)[0]) @ root.T
    u, top, gradient, *_ = newton(ExactSurface(objective).at, u, covariance, spread, Effort(6, math.inf)).last
    # The promise is judged by differences: the gradient misses whatever the model takes out of torch, as float() does.
    steps = torch.diag(0.02 * covariance.diagonal().sqrt())
    rises = [with_gradient(objective, u + step)[0] - with_gradient(objective, u - step)[0] for step in steps]
    slope = (u.new_tensor(rises) / (2 * steps.diagonal())).nan_to_num(0, 0, 0)
    gain = max(float(g @ covariance @ g) / 2 for g in (gradient, 0 * slope if single else slope))
    return Solution(u, information, gain if top > -math.inf else math.inf)


class _Search:
    """The steps of `find_optimum`, which differ for an exact likelihood, an estimated one, and a large graph."""

    def __init__(self, landscape: Landscape, particles: int, far: bool, by_laplace: bool) -> None:
        self.landscape, self.target, self.spread = landscape, landscape.target, landscape.spread
        self.by_score, self._smc_would_do = False, True
        self.surface: ExactSurface | EstimatedSurface = ExactSurface(landscape.objective(landscape.peaks[0].guides))
        if self.target.noisy and not by_laplace and not (landscape.stand_in and not self.target.smooth):
            seed = int(torch.randint(2**62, (), device="cpu"))
            self.surface = EstimatedSurface(self.target, particles, seed, landscape.peaks[0].root)
        self.peaks = landscape.explore(far, self._steered)
        if isinstance(self.surface, EstimatedSurface) and self._has_score(top := self.peaks[0]):
            self.surface.choose_guides(top.u, top.guides, tolerated=math.inf)
            error = self.surface.value(top.u)[1]
            self.by_score, self._smc_would_do = error > SETTINGS.good_error, error < WORST_ERROR

    def _steered(self, peak: Peak, in_tail: bool) -> Peak:
        """The peak, with its log-likelihood estimated by SMC if the guide of the maximised bound was poor."""
        if not isinstance(self.surface, EstimatedSurface):
            return peak
        self.surface.choose_guides(peak.u, peak.guides, tolerated=math.inf)
        if not (steerings := self.surface.steerings):
            return peak
        log_density = self.surface.value(peak.u)[0]
        if in_tail and log_density < self.landscape.peaks[0].log_density - RIVALRY:
            return peak
        return peak._replace(guides=peak.guides._replace(steerings=steerings), log_density=log_density)

    @torch.no_grad()
    def _has_score(self, peak: Peak) -> bool:
        """Whether the graph is large, and Hamiltonian moves of its paths can stand in for SMC."""
        target = self.target
        smooth = target.smooth and target.size > 0 and not peak.guides.steerings
        return (
            smooth
            and needs_score(target, peak.u, peak.guides)
            and not any(map(weights_jump, target.at(peak.u).filtered.values()))
        )

    @torch.no_grad()
    def near_maximum(self, peak: Peak, alone: bool) -> tuple[Tensor, float, Solution | None]:
        """The landscape was that of a lower bound, whose peaks are not quite those of the likelihood."""
        if isinstance(surface := self.surface, ExactSurface) or not len(peak.u):
            return peak.u, peak.log_density, None
        if self.by_score and (solution := solve_score(self.target, peak.u, self.spread, self._smc_would_do)):
            surface.root = bounded_root(solution.information, self.spread, 1.0)
            if not alone:
                surface.choose_guides(solution.u)
            return solution.u, peak.log_density if alone else surface.value(solution.u)[0], solution
        self.by_score, surface.root = False, peak.root
        surface.choose_guides(peak.u, peak.guides)
        found = newton(
            surface.at, peak.u, peak.root @ peak.root.T, self.spread, Effort(16, tolerance=surface.tolerance)
        ).last
        return found.u, found.log_likelihood, None

    @torch.no_grad()
    def solve(self, u: Tensor, root: Tensor) -> Solution:
        if isinstance(self.surface, ExactSurface):
            return _polish(self.surface.objective, u, self.spread, self.target)
        return solve_afresh(self.surface, u, root, self.spread) if len(u) else Solution(u, u.new_zeros(0, 0), 0.0)

    @torch.no_grad()
    def corrected(self, peak: Peak, prior: tuple[Tensor, Tensor], taped: bool) -> Optimum | None:
        """The maximum and the intervals of Laplace's approximation once it is corrected, or None if that fails.

        The likelihood must bear out the end of each interval. If it does not, those ends mend the correction.
        """
        laplace, surface = self.landscape.stand_in, self.surface
        if laplace is None or not isinstance(surface, EstimatedSurface) or peak.guides.steerings:
            return None
        solution = _polish(laplace, peak.u, self.spread, self.target)
        surface.root = bounded_root(solution.information, self.spread, 1.0)
        # On a large graph, one run under a lattice costs more than the whole climb by the score.
        surface.choose_guides(solution.u, peak.guides, math.inf if self.by_score else TOLERATED_ERROR)
        surface.economise(INTERVAL_ERROR / 10, least_share=0.25)
        objective, root = Corrected(laplace, surface, solution.u, surface.root), surface.root
        is_near = False
        for _ in range(_MOST_ROUNDS):
            before = solution.u
            if not is_near:
                objective.measure_about(solution.u, root)
            if not objective.error < INTERVAL_ERROR / 2:
                break
            solution = _polish(objective, solution.u, self.spread, self.target)
            root = bounded_root(solution.information, self.spread, 1.0)
            if not (is_near := bool(torch.linalg.solve(root, solution.u - before).norm() < 0.5)):
                continue
            optimum = Optimum(self.target, prior, solution, surface, taped)
            is_short = solution.slack > INTERVAL_ERROR**2
            if is_short or optimum.find_intervals(ExactSurface(objective), True, True) is not None:
                break
            if optimum.ends and objective.measure([solution.u, *(end.u for end in optimum.ends)]) < INTERVAL_ERROR:
                return optimum
        return None

    def resume_from(self, u: Tensor, root: Tensor) -> Solution:
        if isinstance(self.surface, ExactSurface):
            u = ascend(self.surface.objective, u, self.spread, 500, 1e-13)[0]
        self.surface.floor = -math.inf
        return self.solve(u, root)

    def is_unstable(self, u: Tensor) -> bool:
        """Whether the Euler steps are too coarse at u. A maximum there is reported, but another is preferred."""
        try:
            return bool(self.target.noisy) and self.landscape.is_artefact(u, self.target.freeze(u, hasty=True))
        except FAILURES:  # the steps are so unstable that the linearised filter overflows
            return True

    def can_check(self, u: Tensor) -> bool:
        """Whether the likelihood is known well enough at u for an interval to be held against it."""
        if isinstance(self.surface, ExactSurface):
            return True
        self.surface.economise(0.15)  # an interval needs values more than scores
        return self.surface.value(u)[1] < WORST_ERROR

    @torch.no_grad()
    def has_valley(self, top: Tensor, rival: Tensor) -> bool:
        """Whether the likelihood dips between the two points. If not, the rival is only where a climb stopped short.

        It must dip on two lines: that in u, and that between the parameters' own values. Toward a rate of zero, the
        first takes that rate all the way before the others have moved, and so can dip on the side of a single hill.
        On the second the rival's hill may be tiny, so the points that are tried crowd toward the rival.
        """
        if self.by_score:
            return True
        target, surface, end = self.target, self.surface, self.surface.at(rival)
        near, far = target.values(rival), target.values(top)

        def by_values(share: float) -> Tensor:
            with contextlib.suppress(InputError, *FAILURES):  # a support need not be convex
                return target.unconstrained({name: near[name].lerp(far[name], share) for name in target.sites}, top)
            return rival.lerp(top, share)

        def dips(line: Iterable[Tensor]) -> bool:
            floor, points = end.log_likelihood - 5 * surface.tolerance, map(surface.at, line)
            return any(one.log_likelihood < floor - 2 * math.hypot(one.error, end.error) for one in points)

        in_u = (rival.lerp(top, share) for share in (0.75, 0.5, 0.25, 0.1))
        return dips(in_u) and dips(by_values(0.75 / 2**k) for k in range(24))


def _on_long_series(
    target: Target, prior: tuple[Tensor, Tensor], starts: Sequence[Tensor] | Tensor, particles: int, taped: bool
) -> Optimum:
    """There is one climb: from the given start, or else from the best of a few central draws of the prior."""
    surface = SeriesSurface(target, particles, prior[1])
    central = [prior[0], *torch.lerp(prior[0], starts[:7], 0.5)] if isinstance(starts, Tensor) else starts
    u = max(central, key=surface.rough_value) if central[1:] else central[0]
    optimum = Optimum(target, prior, surface.maximise(u), surface, taped)
    optimum.find_intervals(surface, surface.at(optimum.u).error < 2 * WORST_ERROR, may_move=False)
    return optimum


def find_optimum(
    target: Target, start: Mapping[str, Any] | None, particles: int, taped: bool, by_laplace: bool
) -> Optimum:
    draws, threads = target.prior_draws(64), torch.get_num_threads()
    size = sum(plan.steps * plan.space.message_size * math.prod(plan.batch_shape) for plan in target.plans.values())
    if target.noisy or size > _FEW_NUMBERS:
        return _optimum(target, draws, start, particles, taped, by_laplace)
    torch.set_num_threads(1)  # on operations this small, waking a second thread costs more than it saves
    try:
        return _optimum(target, draws, start, particles, taped, by_laplace)
    finally:
        torch.set_num_threads(threads)


def _optimum(
    target: Target, draws: Tensor, start: Mapping[str, Any] | None, particles: int, taped: bool, by_laplace: bool
) -> Optimum:
    prior = prior_spread(draws)
    if is_long_series(target) and not by_laplace:
        return _on_long_series(
            target, prior, [target.unconstrained(start, prior[0])] if start else draws, particles, taped
        )
    landscape = Landscape(target, start, with_prior=False, draws=draws, by_laplace=by_laplace)
    require(
        not target.reads_draws, "maximum_likelihood cannot integrate a model function that uses the Draw of condition."
    )
    search = _Search(landscape, particles, not start, by_laplace)
    peaks = search.peaks
    contenders = [peak for peak in peaks if peak.log_density >= peaks[0].log_density - NEGLIGIBLE]
    if len(contenders) == 1 and (corrected := search.corrected(peaks[0], prior, taped)):
        return _with_rivals(search, corrected, [(peak.u, peak.log_density) for peak in peaks[1:]])
    found = [(*search.near_maximum(peak, len(contenders) == 1), peak.root) for peak in contenders]
    found.sort(key=lambda one: (len(found) > 1 and search.is_unstable(one[0]), -one[1]))
    u, _, solution, root = found[0]
    optimum = Optimum(target, prior, solution or search.solve(u, root), search.surface, taped)
    others = [one[:2] for one in found[1:]] + [(peak.u, peak.log_density) for peak in peaks[len(found) :]]
    moves = 0 if search.by_score else _MOST_MOVES  # a profile is also a search, and may lead to a higher point
    while (higher := optimum.find_intervals(search.surface, search.can_check(optimum.u), moves > 0)) is not None:
        if search.is_unstable(higher):
            others, moves = [(higher, search.surface.at(higher).log_likelihood), *others], 0
            continue
        better = search.resume_from(higher, bounded_root(optimum.solution.information, landscape.spread, 1.0))
        moved = Optimum(target, prior, better, search.surface, taped) if better.slack < 0.1 else None
        if moved and not moved.pinned:  # or else the likelihood may rise without bound, as a variance vanishes
            others.insert(0, (optimum.u, search.surface.at(optimum.u).log_likelihood))
            optimum, moves = moved, moves - 1
        else:
            moves = 0
    return _with_rivals(search, optimum, others)


def _with_rivals(search: _Search, optimum: Optimum, others: list[tuple[Tensor, float]]) -> Optimum:
    whitener = torch.linalg.inv(bounded_root(optimum.solution.information, search.spread, 1.0))
    for u, log_density in others:
        known = [optimum.u, *(rival for rival, _ in optimum.rivals)]
        apart = all((whitener @ (u - other)).square().sum() > len(u) for other in known)
        if apart and search.has_valley(optimum.u, u):
            optimum.rivals.append((u, log_density))
    return optimum
