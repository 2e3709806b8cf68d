"""The guide of a training step: cheap, and bounded whatever the network does.

A bound on the likelihood holds for any guide that does not depend on its noise. This one is linearised about paths of
the auxiliary itself, first linearised at the data. So the model is never simulated, and cannot blow up.
"""

import torch
from torch import nn

from torchbffg.guides.linearised import Linearisation, fixed_noise, refine
from torchbffg.planning.process import Paths, Process
from torchbffg.sweeps.auxiliary import AuxiliaryFamily, Form
from torchbffg.sweeps.backward import Filtered, filter_backward
from torchbffg.sweeps.forward import auxiliary_paths

_ROUNDS, _PATHS = 2, 2  # more of either tightens the bound little, and each path costs a Jacobian of the network
_OTHERWISE = Linearisation(rounds=1, paths=8, patience=0, detach=True)  # for kernels that are not Gaussian steps


def is_trained(process: Process, model: nn.Module) -> bool:
    """Whether a guide must be fitted, and a parameter that the model holds or reads wants a gradient."""
    if not (torch.is_grad_enabled() and process.plan.linearises):
        return False
    read = [x for rule in process.rules for function in rule.functions for x in function.recording.sources]
    held = [x for x in (*process.parts.tensors, *read) if isinstance(x, nn.Parameter)]
    return any(x.requires_grad for x in (*held, *model.parameters()))


@torch.no_grad()
def _reference(family: AuxiliaryFamily) -> Paths | None:
    noise, paths = fixed_noise(family.plan, _PATHS), None
    for _ in range(_ROUNDS):
        filtered = filter_backward(family.about(paths))
        if (paths := auxiliary_paths(filtered, noise)) is None:
            return None
    return paths


def filter_for_training(process: Process, form: Form) -> Filtered:
    family = AuxiliaryFamily(process, form)
    reference = _reference(family) if process.plan.layout.is_forest else None
    return refine(process, _OTHERWISE, form) if reference is None else filter_backward(family.about(reference, True))
