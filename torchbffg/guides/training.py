"""The guide of a training step: cheap, and bounded whatever the network does.

A bound on the likelihood holds for any guide that does not depend on its noise. This one is the Gaussian guide,
linearised about paths of the auxiliary itself. So the model is never simulated, and cannot blow up.
"""

import itertools
import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchbffg.guides.clouds import ROUNDS, fixed_noise
from torchbffg.guides.linearised import with_splits
from torchbffg.guides.references import References
from torchbffg.guides.regimes import with_local_windows
from torchbffg.kernels.gaussians.nonlinear import SEARCH_STEPS
from torchbffg.kernels.interface import Family
from torchbffg.messages import GaussianMessage
from torchbffg.planning.process import Paths, Process
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import dot
from torchbffg.support._private import inside_functorch
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form
from torchbffg.sweeps.backward import Filtered, filter_backward
from torchbffg.sweeps.forward import auxiliary_paths

_DECODER = 2**10  # an observation is large if it has more weights and activations than this
_SETTLED = 0.5  # rounds end once they move the log-density by fewer nats for each vertex


def is_trained(process: Process) -> bool:
    """Whether a guide must be fitted, and a parameter that the model holds or reads wants a gradient."""
    if not (torch.is_grad_enabled() and process.plan.linearises):
        return False
    recordings = [function.recording for rule in process.rules for function in rule.functions]
    recordings += [recording for own in process.observations for recording in own.rule.recordings]
    read = (x for recording in recordings for x in recording.sources)
    return any(isinstance(x, nn.Parameter) and x.requires_grad for x in itertools.chain(process.parts.tensors, read))


def _damped(auxiliary: Auxiliary, states: Tensor) -> tuple[Tensor, Tensor]:
    """Where to fit the observations next, on the way from their last fit to these states; and their log-density.

    A step of Gauss–Newton can overshoot by far, as it does for a large count. Each vertex takes the share of its step
    with the highest density, where all but its own observation is replaced by the tangent that balances that.
    """
    damped, total = states.clone(), states.new_zeros(())
    shares = 1 - 0.25 ** torch.arange(4, device=states.device).to(states).reshape(-1, *[1] * (states.dim() - 2))
    for (rule, readings, covariates), g in zip(auxiliary.process.observations, auxiliary.likelihoods):
        if rule.traits.linearises and isinstance(g, GaussianMessage):
            new = states[readings.rows]
            true = rule.log_prob(new, readings, covariates)
            total, own = total + true.sum(), np.arange(readings.own)
            if states.is_cpu and not inside_functorch():  # a row that the fit foretold well takes its whole step
                own = own[~(true - g.evaluate(new) > -_SETTLED).flatten(1).all(1)[: readings.own].numpy()]
            if len(own):
                readings, rows = readings.subset(own)
                new, g, covariates, true = _records.take((new, g, covariates, true), rows)
                moves = shares * (g.centre - new)
                true = torch.cat([true, rule.log_prob(new + moves[:, 1:], readings, covariates)], 1)
                heights = (true - dot(g.quadratic.slope(new - g.centre), moves)).nan_to_num(-torch.inf)
                damped[readings.rows] += moves.take_along_dim(heights.argmax(1, keepdim=True).unsqueeze(-1), 1)
    return damped, total


def mean_path(filtered: Filtered) -> Paths:
    with torch.no_grad():
        return auxiliary_paths(filtered, 0 * fixed_noise(filtered.plan, 2)[:, :1])


def _has_large_decoder(process: Process) -> bool:
    calls = [own for rule, _, _ in process.observations if rule.traits.linearises for own in rule.recordings]
    return sum(x.numel() for own in calls for x in (*own.inputs, *own.values)) > _DECODER


def _settled(family: AuxiliaryFamily) -> tuple[Filtered, Paths, Tensor]:
    """Gauss–Newton's rounds on the mean path, from a typical state, until another would change little.

    The result is the last filter, its mean path, and the states at which to fit the observations next.
    """
    plan, paths, before = family.plan, None, None
    seen_at = family.process.typical.expand(plan.layout.size, 1, *plan.batch_shape, -1)
    for _ in range(SEARCH_STEPS):
        filtered = filter_backward(family.about(paths, True, seen_at))
        with torch.no_grad():
            paths = mean_path(filtered)
            seen_at, now = _damped(filtered.auxiliary, paths.states)
        allowed = _SETTLED * plan.index.size * math.prod(plan.batch_shape)
        if before is not None and holds("the path has settled", (now - before).abs() < allowed, shortcut=True):
            break
        before = now
    return filtered, cast(Paths, paths), seen_at


class Training(NamedTuple):
    """How the guide of a training step is made. It is fitted about the smoother's mean path, or about a pair of paths.

    An antithetic pair sees how the model bends within the spread of the posterior, but doubles the cost of the fit.
    More paths tighten the bound little.
    """

    references: References | None = None
    detach: bool = True  # what is fitted gets no gradient
    with_pair: bool = True  # unless a large decoder makes that too costly

    def filter(self, process: Process, form: Form) -> Filtered:
        family, plan, seen_at = AuxiliaryFamily(process, with_splits(process, form)), process.plan, None
        paths = self.references.recall(process) if self.references and _can_be_kept(process) else None
        is_decoded = any(own.rule.traits.linearises for own in process.observations) and not plan.space.parts
        with_pair = not (is_decoded and _has_large_decoder(process)) and (self.with_pair or not _can_be_kept(process))
        if paths is None and is_decoded:
            filtered, paths, seen_at = _settled(family)
            if self.detach and not with_pair:
                return filtered
        with torch.no_grad():
            for _ in range((with_pair if paths else ROUNDS) if plan.linearises else 0):
                filtered, seen_at = filter_backward(family.about(paths, seen_at=seen_at)), None
                paths = auxiliary_paths(filtered, fixed_noise(plan, 2)) if with_pair else mean_path(filtered)
        filtered = filter_backward(family.about(paths, self.detach, seen_at))
        return with_local_windows(filtered) if plan.space.switching else filtered

    @torch.no_grad()
    def remember(self, filtered: Filtered, bound: Tensor, mean: Paths | None) -> None:
        """Keep the smoother's mean path for the next visit. It is drawn here, if it has not been already.

        The `bound` [graphs, 1, *batch] is far from the auxiliary's likelihood if the fit has run away from the model.
        """
        if self.references and _can_be_kept(filtered.process):
            mean, error = mean or mean_path(filtered), (filtered.totals - bound).abs().flatten(1).amax(1)
            mean = mean._replace(states=_damped(filtered.auxiliary, mean.states)[0])
            self.references.keep(filtered.process, mean, error)


def _can_be_kept(process: Process) -> bool:
    """Only a Gaussian process has a mean path that is typical of it."""
    plan = process.plan
    is_gaussian = all(own.families == {Family.GAUSSIAN} for own in plan.traits)
    return plan.linearises and is_gaussian and plan.layout.is_forest and not plan.space.blocks
