"""Gradients of a model whose functions jump.

A gradient at fixed noise moves the paths with θ, and is blind to their crossing a jump. One at fixed paths (Fisher's
identity) is not, as long as the jumps themselves stay where they are and every coordinate of a step is random.
"""

import warnings
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg import _private, _records
from torchbffg._decisions import holds
from torchbffg._linalg import diagonal, psd_root
from torchbffg._modes import isolated
from torchbffg.distributions import scores
from torchbffg.distributions.weights import alive
from torchbffg.errors import InputError, NumericalError, ReliabilityWarning
from torchbffg.guides.linearised import fixed_noise
from torchbffg.rules.gaussian_edges import GaussianAuxiliary
from torchbffg.rules.roots import FixedRoot
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import WeightedPaths
from torchbffg.sweeps.forward import guide_forward
from torchbffg.sweeps.process import kind_of_process

_LINES, _REACH = 4, 3.0  # through the noise, and how many standard deviations they go to each side
_CUTS = 16  # of the stretch of noise that is searched, in each round
_ODD = 53  # paths: a prime, so that the size of a tensor tells whether it has an entry for each
_SWITCHES = {"gt", "ge", "lt", "le", "greater", "less", "sign", "sgn", "heaviside", "bucketize", "searchsorted"}
_SWITCHES |= {"floor", "ceil", "round", "trunc", "frac", "remainder", "mod", "fmod", "floordiv", "argmax", "argmin"}


@isolated
@torch.no_grad()
def weights_jump(filtered: Filtered) -> bool:
    """Whether some edge's weight or state jumps as the noise moves along some lines.

    Each round zooms in on the step that differs most from its neighbours. Only a jump keeps its size.
    """
    linearised, plan = filtered.linearised, filtered.plan
    if plan.exact or not plan.smooth:
        return False
    ends = _REACH * fixed_noise(plan, 2 * _LINES).unsqueeze(2).chunk(2, 1)[0]
    marks = torch.arange(-1, _CUTS + 2, device=ends.device).to(ends) / _CUTS
    low, width, size = ends.new_zeros(ends.shape[1], 1), 1.0, ends.new_zeros(ends.shape[1])
    for _ in range(3 if plan.like.dtype == torch.float32 else 5):
        along = (1 - 2 * (low + width * marks)).reshape(1, len(low), -1, *plan.ones)
        try:
            drawn = guide_forward(linearised, (ends * along).flatten(1, 2))
        except NumericalError:
            return False
        values = torch.cat([drawn.by_vertex.unsqueeze(-1), drawn.paths.states], -1).nan_to_num(-1e3, -1e3, -1e3)
        values = values.movedim(1, 0).reshape(len(low), len(marks), -1)
        steps, rounding = values.diff(dim=1), torch.finfo(values.dtype).eps ** 0.5 * (1 + values[:, 1:-2].abs())
        left, right = steps[:, 1:-1] - steps[:, :-2], steps[:, 1:-1] - steps[:, 2:]
        odd = torch.where(left * right > 0, left.abs().minimum(right.abs()), 0)  # at a kink the signs differ
        before, (size, place) = size, (odd - rounding).amax(2).max(1)
        if holds("smooth", ~(kept := size > before / 4)):
            return False
        size, low, width = size.masked_fill(~kept, torch.inf), low + width * marks[place + 1, None], width / _CUTS
    return True


def usually_jumps(filtered: Filtered) -> bool:
    """The same, found once for each kind of model, so that training does not pay for it."""
    identity = kind_of_process(filtered.process)
    if identity.jumps is None:
        identity.jumps = weights_jump(filtered)
    return identity.jumps


class _MovingJumps(TorchFunctionMode):
    """Notes a switch that depends on both the paths and the parameters."""

    found = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if (
            getattr(func, "__name__", "").split(".")[0].strip("_") in _SWITCHES
            and isinstance(result, Tensor)
            and not result.numel() % _ODD
        ):
            self.found |= any(x.requires_grad for x in _records.tensors_in(args))
        return result


def _full_rank(filtered: Filtered) -> bool:
    for edges in filtered.auxiliary.edges:
        if not isinstance(edges, GaussianAuxiliary):
            return False
        covariance = edges.linear.scale.detach() @ edges.linear.scale.detach().mT
        if (diagonal(psd_root(covariance, strict=False)).square() < 1e-6 * diagonal(covariance).amax(-1, True)).any():
            return False
    return True


def on_fixed_paths(drawn: WeightedPaths) -> Tensor | None:
    """The joint log-density [graphs, particles, *batch] of these paths and the data, if its gradient is right."""
    linearised, plan = drawn.filtered.linearised, drawn.filtered.plan
    value = scores.as_value(drawn, drawn.lanes).detach()
    if not _full_rank(linearised):
        return None
    try:
        with _private.unvalidated():
            with _MovingJumps() as switches:
                scores.log_joints(linearised, value[:1].expand(_ODD, *value.shape[1:]))
            if isinstance(root := linearised.auxiliary.root, FixedRoot):  # it is a parameter, not a part of the path
                start = root.value.expand(len(plan.layout.roots), *drawn.lanes, -1).movedim(0, -2)
                value = value.index_copy(-2, plan.layout.roots, start)
            joint = alive(scores.log_joints(linearised, value))
    except (InputError, NotImplementedError):  # its paths have no density
        return None
    return None if switches.found else joint.unsqueeze(0) if plan.index.graph_of is None else joint.movedim(-1, 0)


def warning_of_jumps(result: Tensor, advice: str) -> Tensor:
    """The result, which now warns if its gradient is taken."""

    def warn(_: Tensor) -> None:
        message = "This gradient is biased: a function of the model jumps as the state moves, and it misses the jumps."
        warnings.warn(f"{message} {advice}", ReliabilityWarning, stacklevel=2)

    if _private.inside_functorch():  # which has no hooks
        warn(result)
    elif result.requires_grad:
        result = result.clone()
        result.register_hook(warn)
    return result
