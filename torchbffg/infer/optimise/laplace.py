"""Laplace's approximation as a function of the parameters: a smooth surface to climb, in place of a noisy one.

Its error changes far more slowly with θ than the likelihood does. So a few estimates by SMC are enough to correct it.
"""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchbffg.distributions.fourier import by_transforms, can_be_transformed
from torchbffg.distributions.laplace import CLOSE, Expansions, Iterate, laplace_obstacle, noiseless
from torchbffg.errors import NumericalError
from torchbffg.guides.kinds import bootstrap
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.optimise.ascent import Objective, differentiated, value_and_slopes, with_gradient
from torchbffg.infer.optimise.surface import EstimatedSurface
from torchbffg.model import process_of
from torchbffg.planning.process import Process
from torchbffg.support import _records
from torchbffg.sweeps.filtered import Filtered

Modes = dict[str, Iterate]
_PLAIN_STEPS = 8  # from the mode at a nearby θ, undamped steps converge in three or four
# Before any is measured, the correction's level and slope have these sizes, in nats and standard errors. So has a
# bump. Its width is that over which the likelihood itself falls away, as its error changes no faster.
_LEVEL, _SLOPE, _BUMP, _WIDTH = 10.0, 0.5, 0.5, 3.0
_FEW = 4  # with so many parameters or fewer, each pair is measured too


class Laplace:
    """An `Objective`. Each call starts from the modes of the paths at the nearest of the recent u.

    One recorded function takes a Newton step and gives the value and the gradient after it. It is repeated until that
    step is short. Only if that fails are the steps damped, in Python.
    """

    def __init__(self, target: Target, spread: Tensor) -> None:
        self.target, self._spread = target, spread
        self._known = collections.deque[tuple[Tensor, Modes]](maxlen=8)
        self._sharp, self._taped = dict[str, bool](), target.taped(self._once, patience=2)

    def _once(self, u: Tensor, *tensors: Tensor) -> Sequence[Tensor]:
        remaining, steps = iter(tensors), {}
        modes = _records.apply(lambda _: next(remaining), self._known[-1][1])

        def stepped(name: str, process: Process) -> Filtered:
            expansions = Expansions(process, self._sharp[name])
            steps[name] = expansions.step(modes[name])
            return expansions.about(steps[name].end)

        def log_density(u: Tensor) -> Tensor:
            return self.target.at(u, instead={name: partial(stepped, name) for name in modes}).log_likelihood()

        found = value_and_slopes(log_density, u)
        size = torch.stack([own.move.abs().max().cpu().double() for own in steps.values()]).max()
        return *found, size, *_records.tensors_in([steps[name].end for name in modes])

    def _from(self, u: Tensor, modes: Modes) -> Sequence[Tensor] | None:
        """The value and the gradient, if plain steps converge from these modes."""
        tensors, last = _records.tensors_in(modes), math.inf
        for number in range(_PLAIN_STEPS):
            value, gradient, size, *tensors = (x.clone() for x in self._taped(u, *tensors))
            if number and size < CLOSE:  # differences of the gradient would see the error of a single step
                self._known.append((u, _records.apply(lambda _, found=iter(tensors): next(found), modes)))  # noqa: B008
                return value, gradient
            if not size < last:
                break
            last = float(size)
        return None

    def _afresh(self, u: Tensor) -> Modes:
        """Search for the modes from the model's own guides."""
        modes, found = Modes(), self.target.at(u, hasty=True).filtered
        for name in self.target.noisy:
            sharp = self._sharp.setdefault(name, found[name].auxiliary.form.sharp)
            expansions = Expansions(found[name].process, sharp)
            modes[name] = expansions.mode(expansions.first(noiseless(found[name])))
        self._known.append((u, modes))
        return modes

    @torch.no_grad()
    def __call__(self, u: Tensor) -> Sequence[Tensor]:
        if self._known:
            near = min(self._known, key=lambda own: float(((own[0] - u) / self._spread).norm()))[1]
            with contextlib.suppress(*FAILURES):
                if found := self._from(u, near):
                    return found
        if found := self._from(u, self._afresh(u)):
            return found
        raise NumericalError("Newton's method did not settle on a mode of the paths.")


class Corrected:
    """An `Objective`: Laplace's approximation, plus a Gaussian process that is fitted to its errors at some points.

    The process has its origin at the `centre`, and its units from the `root` of a covariance.
    """

    def __init__(self, laplace: Objective, surface: EstimatedSurface, centre: Tensor, root: Tensor) -> None:
        self._laplace, self._surface, self._centre, self._whitener = laplace, surface, centre, torch.linalg.pinv(root)
        self._points, self._gaps, self._errors = root.new_zeros(0, root.shape[1]), root.new_zeros(0), root.new_zeros(0)
        self._weights = self._gaps

    @property
    def error(self) -> float:
        """The Monte Carlo error of a typical measurement."""
        return float(self._errors.median()) if len(self._errors) else math.inf

    def _white(self, u: Tensor) -> Tensor:
        return torch.matmul(u - self._centre, self._whitener.T)

    def _covariance(self, z: Tensor) -> Tensor:
        """The slope levels off far away, where nothing is known of it."""
        ours, theirs = (2 * _WIDTH * _SLOPE * (own / (2 * _WIDTH)).tanh() for own in (z, self._points))
        distances = (z.unsqueeze(-2) - self._points).square().sum(-1)
        covariance: Tensor = _LEVEL**2 + ours @ theirs.T + _BUMP**2 * (-distances / (2 * _WIDTH**2)).exp()
        return covariance

    def correction(self, u: Tensor) -> Tensor:
        return self._covariance(self._white(u)) @ self._weights

    def measure(self, points: Sequence[Tensor]) -> float:
        """Take in estimates at these points. Return how far the worst was off before, beyond its own noise."""
        us = torch.stack(list(points))
        values, errors = us.new_tensor([self._surface.replicated().height(u) for u in us]).T
        gaps = (
            values + errors.clamp_max(1).square() / 2 - us.new_tensor([with_gradient(self._laplace, u)[0] for u in us])
        )
        misses, kept = (gaps - self.correction(us)).abs() - errors.clamp_max(0.5), (gaps + errors).isfinite()
        new = self._white(us)[kept], gaps[kept], errors[kept].clamp_min(1e-3)
        self._points, self._gaps, self._errors = map(torch.cat, zip((self._points, self._gaps, self._errors), new))
        self._weights = torch.linalg.solve(self._covariance(self._points) + self._errors.square().diag(), self._gaps)
        return float(misses.nan_to_num(math.inf, math.inf).max())

    def measure_about(self, u: Tensor, root: Tensor) -> float:
        """Measure at u, and at one and two standard errors to each side."""
        pairs = itertools.combinations(root.T, 2) if root.shape[1] <= _FEW else ()
        moves = [*root.T, *2 * root.T, *(one + sign * other for one, other in pairs for sign in (1, -1))]
        return self.measure([u, *(u + side * move for move in moves for side in (1, -1))])

    def __call__(self, u: Tensor) -> Sequence[Tensor]:
        return list(map(torch.add, self._laplace(u), value_and_slopes(self.correction, u)))


@torch.no_grad()
def obstacle_to_laplace(target: Target, u: Tensor) -> str | None:
    """Why the processes that are not exact have no Laplace approximation, or None."""
    if target.reads_draws:
        return "the model function uses its hidden states"
    found = target.at(u, hasty=True).filtered
    return next(filter(None, (laplace_obstacle(found[name]) for name in target.noisy)), None)


def transformed(target: Target, with_prior: bool) -> Objective | None:
    """The likelihood by Fourier transforms, if that is possible for every process that is not exact."""
    processes = (process_of(model, at.graph, at.pairing) for model, at in map(target.models.__getitem__, target.noisy))
    if target.reads_draws or not all(map(can_be_transformed, processes)):
        return None

    def pruned(process: Process) -> Filtered:
        return dataclasses.replace(bootstrap(process), totals=by_transforms(process).reshape(1, 1))

    def log_density(u: Tensor) -> Tensor:
        point = target.at(u, instead=dict.fromkeys(target.noisy, pruned))
        return point.log_likelihood() + (point.log_prior if with_prior else 0)

    return differentiated(log_density)
