"""Gradients of a model whose functions jump.

A gradient at fixed noise moves the paths with θ, and is blind to their crossing a jump. One at fixed paths (Fisher's
identity) is not, as long as the jumps themselves stay where they are and every coordinate of a step is random.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbffg.distributions import scores
from torchbffg.distributions.particles.weights import alive
from torchbffg.errors import InputError, ReliabilityWarning
from torchbffg.guides.kinds import bootstrap
from torchbffg.kernels.functions.derivatives import leaves_behind
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.support import _private, _records
from torchbffg.support._linalg import diagonal, psd_root
from torchbffg.support._modes import Watching
from torchbffg.support._validation import Unvalidated, is_validating
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.draw import WeightedPaths
from torchbffg.sweeps.guiding.forward import guide_forward

_MOST_NOISE = 0.3  # the largest Monte Carlo error of a gradient's noisier entries, as a share of their size
_ODD = 53  # a prime number of paths, so that a tensor's size tells whether it has an entry for each
_SWITCHES = {"gt", "ge", "lt", "le", "greater", "less", "sign", "sgn", "heaviside", "bucketize", "searchsorted"}
_SWITCHES |= {"floor", "ceil", "round", "trunc", "frac", "remainder", "mod", "fmod", "floordiv", "argmax", "argmin"}


def _is_moving_jump(name: str, args: Any, result: Any) -> bool:
    """Whether this call is a switch that depends on both the paths and the parameters."""
    is_switch = name.split(".")[0].strip("_") in _SWITCHES and isinstance(result, Tensor)
    if not is_switch or result.numel() % _ODD or is_validating():
        return False
    return any(x.requires_grad for x in _records.tensors_in(args))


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
    switches = list[bool]()
    try:
        with Unvalidated():
            with Watching(lambda name, args, _, result: switches.append(_is_moving_jump(name, args, result))):
                scores.log_joints(linearised, value[:1].expand(_ODD, *value.shape[1:]))
            if isinstance(root := linearised.auxiliary.root, FixedRoot):  # it is a parameter, not a part of the path
                start = root.value.expand(len(plan.layout.roots), *drawn.lanes, -1).movedim(0, -2)
                value = value.index_copy(-2, plan.layout.roots, start)
            joint = alive(scores.log_joints(linearised, value))
    except (InputError, NotImplementedError):  # its paths have no density
        return None
    return None if any(switches) else joint.unsqueeze(0) if plan.index.graph_of is None else joint.movedim(-1, 0)


def warning_of_jumps(result: Tensor, advice: str) -> Tensor:
    """The result, which now warns if its gradient is taken."""

    def warn(_: Tensor) -> None:
        message = "This gradient is biased: a function of the model jumps as the state moves, and it misses the jumps."
        warnings.warn(f"{message} {advice}", ReliabilityWarning, stacklevel=2)

    if _private.inside_functorch():  # torch.func does not support the hook that checks the gradient
        warn(result)
    elif result.requires_grad:
        result = result.clone()
        result.register_hook(warn)
    return result


def _parameters(filtered: Filtered) -> list[Tensor]:
    """The leaves of autograd that the model itself reads. Fitting a guide makes others, which are no parameters."""
    plan = filtered.plan
    noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
    return list(leaves_behind([guide_forward(bootstrap(filtered.process), noise).totals]))


def warning_of_noise(estimate: Tensor, another: Callable[[], Tensor], filtered: Filtered) -> Tensor:
    """The estimate. If its gradient is taken, that is compared with the gradient of `another`, independent one."""

    def compare(upstream: Tensor) -> None:
        with torch.enable_grad():
            leaves = [leaf for leaf in _parameters(filtered) if leaf.requires_grad] or [*leaves_behind([estimate])]
            ours, theirs = (
                torch.cat([g.flatten() for g in torch.autograd.grad(x, leaves, upstream, True, materialize_grads=True)])
                for x in (estimate, another())
            )
        shares = ((ours - theirs).abs() * 2**0.5 / (ours + theirs).abs())[(ours != 0) | (theirs != 0)]
        if len(shares) and (share := float(shares.nan_to_num(1e3, 1e3).quantile(0.75))) > _MOST_NOISE:
            warnings.warn(
                "This gradient is too noisy to use alone: a second run of the particles puts its Monte Carlo error at "
                f"{share:.0%} of its size. Average several, use more particles, or use maximum_likelihood.",
                ReliabilityWarning,
                stacklevel=2,
            )

    if _private.inside_functorch() or not estimate.requires_grad:
        return estimate
    result = estimate.clone()
    result.register_hook(compare)
    return result
