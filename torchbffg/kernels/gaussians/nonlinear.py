"""Observations of real states that are not linear and Gaussian. A fitted quadratic stands in for each."""

from collections.abc import Callable, Hashable
from typing import Any

import torch
from torch import Tensor

from torchbffg.compiler.scalar import Unsupported
from torchbffg.errors import NumericalError
from torchbffg.graph.readings import Readings
from torchbffg.kernels.gaussians import noise
from torchbffg.kernels.gaussians.edges import GivenAffine, NonlinearNormal
from torchbffg.kernels.gaussians.encoded import Encoder
from torchbffg.kernels.gaussians.observations import LinearObservation, check_use
from torchbffg.kernels.gaussians.observed_steps import ObservedStep, weight_loop
from torchbffg.kernels.interface import Loop, ObservationRule, ObservationTraits
from torchbffg.kernels.likelihoods.moment_matching import Shape, shape_of
from torchbffg.kernels.parameters import as_tensor, batch_of, by_reading
from torchbffg.kernels.setting import Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import eye
from torchbffg.support._records import Nested

SEARCH_STEPS = 12  # enough to bring the damping from 1 to 1e-8, and few enough to cost less than one round
_DECODER = 2**10  # an observation with more weights and activations than this is taken for a network
_STEP_LENGTHS = [4.0**power for power in range(-2, 6)]
_SEARCH_TOLERANCE = 1e-5  # after a change of fewer nats, a row's result no longer depends on where it started


def mean_over_paths(values: Tensor) -> Tensor:
    """With a single path this copies nothing, which matters for the Jacobian of a wide decoder."""
    return values if values.shape[1] == 1 else values.mean(1, keepdim=True)


def on_seen_rows(
    function: Callable[[Tensor, Readings, Tensor | None], Nested],
    x: Tensor,
    readings: Readings,
    covariates: Tensor | None,
) -> Nested:
    """Call `function(x, readings, covariates)` on the rows in which something is seen. The others get zeros.

    A user's function need not be defined at the others. There must be at least one row that is seen.
    """
    if len(readings.informative) == len(readings.vertex):
        return function(x, readings, covariates)
    seen, rows = readings.seen_rows()

    def spread(values: Tensor) -> Tensor:
        values = values.expand(len(rows), *values.shape[1:])
        return values.new_zeros(len(readings.vertex), *values.shape[1:]).index_copy(0, rows, values)

    return _records.apply(spread, function(_records.take(x, rows), seen, _records.take(covariates, rows)))


class GuidedObservation(ObservationRule):
    """An observation whose message comes from a LinearGaussian or an encoder, or is fitted about some states."""

    kind: Hashable  # what its functions are made of

    def __init__(self, setting: Setting, auxiliary: GivenAffine | Encoder | None) -> None:
        self.setting = setting
        self.auxiliary = LinearObservation(setting, auxiliary) if isinstance(auxiliary, GivenAffine) else auxiliary
        self._verdicts = {} if setting.verdicts is None else setting.verdicts

    def fit(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """A concave quadratic that follows `log_prob` over the states x, about their mean. Each row has data."""
        raise NotImplementedError

    def fit_message(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        """Fit the final message. That may take more care than `fit`, which also serves the search for a start."""
        return self.fit(x, readings, covariates)

    @property
    def is_large(self) -> bool:
        return sum(x.numel() for own in self.recordings for x in (*own.inputs, *own.values)) > _DECODER

    def has_one_peak(self, readings: Readings, covariates: Tensor | None) -> bool:
        return self.regular(readings, covariates)

    def _seen_terms(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        """The terms of `log_prob`, on a last axis, where something is seen in every row."""
        raise NotImplementedError

    def _by_column(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if not len(readings.informative):
            return x.new_zeros(*_records.common_shape(x.shape[:-1], readings.y.shape[:-1]), 1)
        return on_seen_rows(self._seen_terms, x, readings, covariates)

    def log_prob(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        return self._by_column(x, readings, covariates).sum(-1)

    def _typical(self, readings: Readings) -> Tensor:
        batch = _records.common_shape(readings.y.shape[:-1], self.setting.swept(self.traits.batch_shape))
        return self.setting.typical.expand(*batch, -1)

    def regular(self, readings: Readings, covariates: Tensor | None) -> bool:
        if self.setting.space.states or self.setting.space.parts:
            return self.traits.exact
        return all(self.shape(readings, covariates))

    def shape(self, readings: Readings, covariates: Tensor | None) -> Shape:
        if (key := (self.kind, readings.width, len(readings.informative))) not in self._verdicts:
            self._verdicts[key] = shape_of(lambda x: self.log_prob(x, readings, covariates), self._typical(readings))
        return Shape(*self._verdicts[key])

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        if self.auxiliary is not None:
            message = self.auxiliary.unchecked_message(readings)
            if message.pins is not None:
                raise NumericalError("The auxiliary of a noisy observation must have positive variances.")
            return message
        if not len(readings.informative):
            return GaussianMessage.flat(self._typical(readings) if reference is None else reference.mean(1, True))
        reference = self.search(readings, covariates) if reference is None else reference
        centre, g = reference.mean(1, keepdim=True), on_seen_rows(self.fit_message, reference, readings, covariates)
        usable = g.pack().isfinite().all(-1)  # elsewhere g = 1 will do: it costs variance, never correctness
        c, F, H = (torch.where(usable.reshape(usable.shape + (1,) * i), term, 0) for i, term in enumerate(g))
        return GaussianMessage(c, F, H, centre)

    @torch.no_grad()
    def search(self, readings: Readings, covariates: Tensor | None, starts: Tensor | None = None) -> Tensor:
        """A state that explains each row well, by Levenberg–Marquardt from the best of the typical and the `starts`.

        Where the log-density has one peak, each step is tried at several lengths, and few are needed.
        """
        typical, x = self.setting.typical, self._typical(readings)
        best, damping = self.log_prob(x, readings, covariates).nan_to_num(-torch.inf), torch.ones_like(x[..., 0])
        for trials in () if starts is None else starts.split(len(_STEP_LENGTHS), 1):
            reached, chosen = self.log_prob(trials, readings, covariates).nan_to_num(-torch.inf).max(1, keepdim=True)
            x = torch.where((reached > best).unsqueeze(-1), trials.take_along_dim(chosen.unsqueeze(-1), 1), x)
            best = best.maximum(reached)
        lengths = as_tensor(_STEP_LENGTHS if self.has_one_peak(readings, covariates) else [1.0], x, "steps")
        lengths, searching = lengths.reshape(-1, *[1] * (x.dim() - 2)), torch.ones_like(best, dtype=torch.bool)
        for _ in range(SEARCH_STEPS):
            g = on_seen_rows(self.fit, x, readings, covariates)
            stiffness = g.H + damping[..., None, None] * eye(len(typical), typical)
            trials = x + lengths * torch.linalg.solve_ex(stiffness, g.F.unsqueeze(-1)).result.squeeze(-1)
            reached, chosen = self.log_prob(trials, readings, covariates).nan_to_num(-torch.inf).max(1, keepdim=True)
            better = searching & (reached > best)
            if len(lengths) > 1:
                searching = searching & ~((reached - best).abs() < _SEARCH_TOLERANCE)
            x = torch.where(better.unsqueeze(-1), trials.take_along_dim(chosen.unsqueeze(-1), 1), x)
            best, damping = torch.where(better, reached, best), torch.where(better, damping / 5, damping * 10)
            if holds("every row has a start", ~searching, shortcut=True):
                break
        return x


class NonlinearObservation(GuidedObservation):
    """y ~ N(mean(x), covariance(x)), linearised as Gauss–Newton does."""

    def __init__(self, setting: Setting, true: NonlinearNormal, auxiliary: GivenAffine | Encoder | None) -> None:
        super().__init__(setting, auxiliary)
        self.mean, self.covariance = true
        self.functions = [part for part in true if not isinstance(part, Tensor)]
        self.kind = tuple(part.identity for part in self.functions)
        self.recordings = [part.recording for part in self.functions]
        batch_shape = batch_of(true.batch_shape, auxiliary.batch_shape if auxiliary else ())
        self.traits = ObservationTraits(true.mean.shape[0], batch_shape, exact=False, linearises=auxiliary is None)

    def _times(self, readings: Readings) -> Tensor | None:
        timed = self.mean.timed or (not isinstance(self.covariance, Tensor) and self.covariance.timed)
        return readings.times if timed else None

    def _check_covariance(self) -> None:
        if not isinstance(spread := self.covariance, Tensor):
            return
        if not holds("positive definite", noise.whitening(spread, torch.ones_like(spread[..., 0, :]) > 0)[2]):
            raise NumericalError("The covariance of a nonlinear observation must be positive definite.")

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> Message:
        check_use(readings)
        self._check_covariance()
        return super().message(readings, covariates, reference)

    def _covariance(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        if isinstance(self.covariance, Tensor):
            return noise.with_errors(by_reading(self.covariance, 2, self.setting, readings), readings)
        value = self.covariance(self._times(readings), x, covariates)
        return noise.with_errors(value.unsqueeze(-2) if len(self.covariance.shape) == 1 else value, readings)

    def can_jump(self) -> bool:
        return any(part.can_jump() for part in self.functions)

    def _seen_terms(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        white, constant, factored = noise.whitening(self._covariance(x, readings, covariates), readings.seen)
        mean = torch.where(readings.seen, self.mean(self._times(readings), x, covariates), 0)
        return (
            noise.Whitened(white, constant.masked_fill(~factored, torch.nan), readings.y).evaluate(mean).unsqueeze(-1)
        )

    def weight_loops(
        self, readings: Readings, covariates: Tensor | None, counted: Message | None
    ) -> list[tuple[Loop[Any], slice]]:
        if not isinstance(self.covariance, Tensor):
            raise Unsupported("the covariance of an observation is a function")
        white, constant, _ = noise.whitening(self._covariance(readings.y, readings, covariates), readings.seen)
        normal = noise.Whitened(white, constant, readings.y)
        step = ObservedStep(self.mean, normal, self._times(readings), covariates, readings.seen.to(white), counted)
        return weight_loop(step, len(self.setting.typical))

    def fit(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Quadratic:
        value, jacobian = map(mean_over_paths, self.mean.with_jacobian(self._times(readings), x, covariates))
        covariance = self._covariance(x, readings, covariates)
        covariance = covariance if isinstance(self.covariance, Tensor) else covariance.mean(1, keepdim=True)
        white, constant, _ = noise.whitening(covariance, readings.seen)
        return noise.Whitened(white, constant, readings.y).regression(value, jacobian)

    def sample(self, x: Tensor, readings: Readings, covariates: Tensor | None) -> Tensor:
        self._check_covariance()
        return noise.sample(self.mean(self._times(readings), x, covariates), self._covariance(x, readings, covariates))
