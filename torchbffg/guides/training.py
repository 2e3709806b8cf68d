"""The guide of a training step: cheap, and bounded whatever the network does.

A bound on the likelihood holds for any guide that does not depend on its noise. This one is the Gaussian guide,
linearised about paths of the auxiliary itself. So the model is never simulated, and cannot blow up.
"""

import itertools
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
from torchbffg.support._conventions import WORST_ERROR
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import dot
from torchbffg.support._private import inside_functorch, own_modules
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form, has_decoder
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward
from torchbffg.sweeps.guiding.forward import auxiliary_paths


def is_trained(process: Process, model: nn.Module) -> bool:
    """Whether a guide must be fitted, and a parameter that the model holds or reads wants a gradient.

    Under `functional_call`, plain tensors stand in the places of its parameters.
    """
    if not (torch.is_grad_enabled() and process.plan.linearises):
        return False
    recordings = [function.recording for rule in process.rules for function in rule.functions]
    recordings += [recording for own in process.observations for recording in own.rule.recordings]
    read = (x for recording in recordings for x in recording.sources if isinstance(x, nn.Parameter))
    held = (x for part in own_modules(model) for x in part.parameters(recurse=False))
    return any(x.requires_grad for x in itertools.chain(read, held))


def _damped(auxiliary: Auxiliary, states: Tensor) -> tuple[Tensor, Tensor]:
    """Where to fit the observations next, on the way from their last fit to these states; and that fit's error.

    A step of Gauss–Newton can overshoot by far, as it does for a large count. Each vertex takes the share of its step
    with the highest density, where all but its own observation is replaced by the tangent that balances that. The error
    is in nats for each row.
    """
    damped, total = states.clone(), states.new_zeros(())
    shares = 1 - 0.25 ** torch.arange(4, device=states.device).to(states).reshape(-1, *[1] * (states.dim() - 2))
    for (rule, readings, covariates), g in zip(auxiliary.process.observations, auxiliary.likelihoods):
        if rule.traits.linearises and isinstance(g, GaussianMessage):
            new = states[readings.rows]
            true = rule.log_prob(new, readings, covariates)
            errors, own = true - g.evaluate(new), np.arange(readings.own)
            total = total + errors.abs().mean(1).sum(0).mean() / max(1, len(readings.informative))
            is_off = ~(errors > -WORST_ERROR)  # a row that the fit foretold well takes its whole step
            if states.is_cpu and not inside_functorch():
                own = own[is_off.flatten(1).any(1)[: readings.own].numpy()]
            if len(own):
                readings, rows = readings.subset(own)
                new, g, covariates, true, is_off = _records.take((new, g, covariates, true, is_off), rows)
                moves = shares * (g.centre - new)
                true = torch.cat([true, rule.log_prob(new + moves[:, 1:], readings, covariates)], 1)
                heights = (true - dot(g.quadratic.slope(new - g.centre), moves)).nan_to_num(-torch.inf)
                best = heights.argmax(1, keepdim=True) * is_off
                damped[readings.rows] += moves.take_along_dim(best.unsqueeze(-1), 1)
    return damped, total


def mean_path(filtered: Filtered) -> Paths:
    with torch.no_grad():
        return auxiliary_paths(filtered, 0 * fixed_noise(filtered.plan, 2)[:, :1])


def _settled(family: AuxiliaryFamily, start: Paths | None, but_seen: bool) -> tuple[Filtered, Paths, Tensor]:
    """Gauss–Newton's rounds on the mean path, until the error of the observations' fit is small or stands still.

    With no `start`, the first round is about a typical state, and only places the second. From a kept path one
    round is taken. The result is the last filter, its mean path, and the states at which to fit the observations next.
    """
    plan, paths, before = family.plan, start, None
    seen_at = start.states if start else family.process.typical.expand(plan.layout.size, 1, *plan.batch_shape, -1)
    for _ in range(1 if start else SEARCH_STEPS):
        filtered = filter_backward(family.about(paths, True, seen_at, but_seen and start is not None))
        with torch.no_grad():
            paths = mean_path(filtered)
            seen_at, error = _damped(filtered.auxiliary, paths.states)
        if before is not None and holds("settled", error.minimum((before - error).abs()) < WORST_ERROR, shortcut=True):
            break
        before = error
    return filtered, cast(Paths, paths), seen_at


class Training(NamedTuple):
    """How the guide of a training step is made. It is fitted about the smoother's mean path, or about a pair of paths.

    An antithetic pair sees how the model bends within the spread of the posterior, but doubles the cost of the fit.
    More paths tighten the bound little.
    """

    references: References | None = None
    detach: bool = True  # what is fitted gets no gradient
    with_pair: bool = True  # unless a large decoder makes that too costly
    but_seen: bool = False  # the fit of the observations about kept paths has a gradient all the same

    def filter(self, process: Process, form: Form) -> Filtered:
        family, plan, paths, seen_at = AuxiliaryFamily(process, with_splits(process, form)), process.plan, None, None
        references = self.references if _can_be_kept(process) else None
        is_decoded = any(own.rule.traits.linearises for own in process.observations) and not plan.space.parts
        with_pair = not has_decoder(process) and (self.with_pair or not references)
        if references or is_decoded:
            start = references.recall(process) if references else None
            filtered, paths, seen_at = _settled(family, start, self.but_seen and not with_pair)
            if references:
                references.keep(process, paths._replace(states=seen_at))
            if self.detach and not with_pair:
                return filtered
        with torch.no_grad():
            for _ in range((with_pair if paths else ROUNDS) if plan.linearises else 0):
                filtered, seen_at = filter_backward(family.about(paths, seen_at=seen_at)), None
                paths = auxiliary_paths(filtered, fixed_noise(plan, 2))
        filtered = filter_backward(family.about(paths, self.detach, seen_at))
        return with_local_windows(filtered) if plan.space.switching else filtered

    def judge(self, filtered: Filtered, bound: Tensor) -> None:
        """The `bound` [graphs, 1, *batch] is far from the auxiliary's likelihood if the fit has run away."""
        if self.references and _can_be_kept(filtered.process):
            self.references.forget(filtered.process, (filtered.totals - bound).detach().abs().flatten(1).amax(1))


def _can_be_kept(process: Process) -> bool:
    """Only a Gaussian process has a mean path that is typical of it."""
    plan = process.plan
    is_gaussian = all(own.families == {Family.GAUSSIAN} for own in plan.traits)
    return plan.linearises and is_gaussian and plan.layout.is_forest and not plan.space.blocks
