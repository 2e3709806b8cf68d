"""The guide of a training step: cheap, and bounded whatever the network does.

A bound on the likelihood holds for any guide that does not depend on its noise. This one is the Gaussian guide,
linearised about paths of the auxiliary itself. So the model is never simulated, and cannot blow up.
"""

import math

import torch
from torch import Tensor, nn

from torchbffg.guides.clouds import ROUNDS, fixed_noise
from torchbffg.guides.linearised import with_splits
from torchbffg.guides.regimes import with_local_windows
from torchbffg.kernels.gaussians.nonlinear import SEARCH_STEPS
from torchbffg.messages import GaussianMessage
from torchbffg.planning.process import Process
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import dot
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form
from torchbffg.sweeps.backward import Filtered, filter_backward
from torchbffg.sweeps.forward import auxiliary_paths

# An observation with more weights and activations than this is too costly for a search that explains each row alone.
_DECODER = 2**10
_SETTLED = 0.5  # under one, rounds end once they move the log-density by fewer nats for each vertex


def is_trained(process: Process, model: nn.Module) -> bool:
    """Whether a guide must be fitted, and a parameter that the model holds or reads wants a gradient."""
    if not (torch.is_grad_enabled() and process.plan.linearises):
        return False
    recordings = [function.recording for rule in process.rules for function in rule.functions]
    recordings += [recording for own in process.observations for recording in own.rule.recordings]
    read = [x for recording in recordings for x in recording.sources]
    held = [x for x in (*process.parts.tensors, *read) if isinstance(x, nn.Parameter)]
    return any(x.requires_grad for x in (*held, *model.parameters()))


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
            true = rule.log_prob(new + (moves := shares * (g.centre - new)), readings, covariates)
            heights = (true - dot(g.quadratic.slope(new - g.centre), moves)).nan_to_num(-torch.inf)
            best = moves.take_along_dim(heights.argmax(1, keepdim=True).unsqueeze(-1), 1)
            damped[readings.rows[: readings.own]] += best[: readings.own]
            total = total + true[:, :1].sum()
    return damped, total


def _under_decoder(family: AuxiliaryFamily) -> Filtered:
    """Gauss–Newton's rounds on the mean path, from a typical state, until another would change little."""
    plan, paths, before = family.plan, None, None
    seen_at = family.process.typical.expand(plan.layout.size, 1, *plan.batch_shape, -1)
    for _ in range(SEARCH_STEPS):
        filtered = filter_backward(family.about(paths, True, seen_at))
        with torch.no_grad():
            paths = auxiliary_paths(filtered, 0 * fixed_noise(plan, 2)[:, :1])
            seen_at, now = _damped(filtered.auxiliary, paths.states)
        allowed = _SETTLED * plan.index.size * math.prod(plan.batch_shape)
        if before is not None and holds("the path has settled", (now - before).abs() < allowed, shortcut=True):
            break
        before = now
    return filtered


def filter_for_training(process: Process, form: Form) -> Filtered:
    family, paths = AuxiliaryFamily(process, with_splits(process, form)), None
    calls = [own for rule, _, _ in process.observations if rule.traits.linearises for own in rule.recordings]
    if sum(x.numel() for own in calls for x in (*own.inputs, *own.values)) > _DECODER and not process.plan.space.parts:
        return _under_decoder(family)
    with torch.no_grad():  # more than one antithetic pair tightens the bound little, and each path costs a Jacobian
        for _ in range(ROUNDS):
            paths = auxiliary_paths(filter_backward(family.about(paths)), fixed_noise(process.plan, 2))
    filtered = filter_backward(family.about(paths, True))
    return with_local_windows(filtered) if process.plan.space.switching else filtered
