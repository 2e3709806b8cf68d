"""From a bound process to its filtered messages, with every check that can be made of them."""

import contextlib

import torch

from torchbffg._modes import isolated
from torchbffg.errors import NumericalError
from torchbffg.paths.checks import check_filter
from torchbffg.paths.layers import forward_guide
from torchbffg.paths.precision import rounding_error, tolerance_of, typical_spread, warn_of_rounding
from torchbffg.paths.refine import Linearisation, fixed_noise, refine
from torchbffg.paths.step_size import CoarseStep, coarse_step
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.process import Process


def checked_filter(process: Process, how: Linearisation, *, check_step: bool = True) -> Filtered:
    """Choose the auxiliaries and filter; again with sharp observations kept out of H, if rounding would tell.

    A sampler visits parameters that it will not keep. It turns `check_step` off, and checks those that it does keep.
    """
    filtered = refine(process, how)
    coarse = coarse_step(filtered.process) if check_step else None
    if coarse:
        coarse.warn()
    tolerance = tolerance_of(process)
    error = rounding_error(filtered, tolerance)
    if not error <= tolerance and (sharp := filtered.process.sharpened(typical_spread(filtered.process))):
        filtered = refine(sharp, how)
        error = rounding_error(filtered, tolerance)
    check_filter(filtered)
    if not coarse:  # an unstable step inflates H, and is then the cause to name
        warn_of_rounding(error, process)
    return filtered


@isolated
@torch.no_grad()
def coarse_step_along_paths(filtered: Filtered) -> CoarseStep | None:
    """An auxiliary that was given says nothing of the drift, so the drift is linearised along a few guided paths."""
    process = filtered.process
    if any(rule.hand_guided_diffusion for rule in process.rules):
        with contextlib.suppress(NumericalError):
            return coarse_step(process, forward_guide()._sweep(filtered, fixed_noise(process, 4))[0])
    return None
