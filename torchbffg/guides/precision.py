"""Notice when (c, F, H) has lost digits, and filter again in a form that keeps them.

Each entry of H is rounded to ε times its size. Where H is huge in one direction and modest in another, that rounding
swamps the modest one, and the log-likelihood is off by about ε·H·s², where s is the spread of the state. Observations
with little noise do this, and so do dynamics that exact observations make unstable.
"""

import functools
import math
import warnings
from typing import Any, cast

import torch
from torch import Tensor

from torchbffg.errors import ReliabilityWarning
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.interface import EdgeAuxiliary, SteppedGuide
from torchbffg.messages import GaussianMessage
from torchbffg.messages.product import simple_parts
from torchbffg.messages.tilt import Quadratic
from torchbffg.planning.plan import Plan
from torchbffg.support import _modes
from torchbffg.support._conventions import HARMLESS
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import diagonal
from torchbffg.support._precision import widened
from torchbffg.sweeps.auxiliary import Auxiliary, Form
from torchbffg.sweeps.filtered import Filtered


def _linear_parts(auxiliaries: list[EdgeAuxiliary]) -> list[tuple[GaussianAuxiliary, int]]:
    """The runs of linear steps that these are made of, each with the place of its first coordinate in the state."""
    parts = [part for auxiliary in auxiliaries for part in auxiliary.parts()]
    filters = [(own.filter if isinstance(own, HasLinearFilter) else own, offset) for own, offset, _ in parts]
    return [(own, offset) for own, offset in filters if isinstance(own, GaussianAuxiliary)]


def _variance(auxiliaries: list[EdgeAuxiliary], like: Tensor) -> Tensor:
    """Roughly the variance [d] that the state gains on one edge of each."""
    total = torch.zeros_like(like)
    for own, offset in _linear_parts(auxiliaries):
        variance = own.count * own.linear.scale.square().sum(-1).flatten(0, -2).mean(0)
        total = total + torch.nn.functional.pad(variance, (offset, len(like) - offset - len(variance)))
    return total


def _spread(auxiliary: Auxiliary) -> Tensor:
    """The spread s [d] of the state. A coordinate that no noise enters is given that of the widest."""
    edge, root = (_variance(own, auxiliary.process.typical) for own in (auxiliary.edges, [auxiliary.root]))
    widest = torch.where(edge.amax() > 0, edge.amax(), root.amax())
    return torch.where(edge > 0, edge, widest).sqrt()


@torch.no_grad()
def sharp_form(auxiliary: Auxiliary) -> Form:
    """The form that keeps linear observations out of H. A linear Gaussian tree also gets the square-root filter."""
    plan = auxiliary.process.plan
    if not auxiliary.edges or not all(isinstance(e, GaussianAuxiliary) and e.true is None for e in auxiliary.edges):
        return Form(sharp=True)
    eps = torch.finfo(plan.like.dtype).eps  # the slack lies well above rounding, and well below what a user can see
    slack = eps ** (2 / 3) * _spread(auxiliary) + 16 * eps * auxiliary.evidence.guess().abs().flatten(0, -2).amax(0)
    return Form(sharp=True, slack=slack.clamp_min(eps**2).reshape(1, 1, *plan.ones, -1))


def _centre_spread(plan: Plan, centres: Tensor) -> Tensor:
    """How far [d] a message's centre lies from its parent's. Vague data can put it far from every likely state."""
    centres = centres.expand(plan.layout.size, *centres.shape[1:])
    parents, children = plan.layout.edge_index
    moves = torch.cat([centres[children] - centres[parents], centres[plan.layout.roots]])
    return moves.square().flatten(0, -2).mean(0).sqrt()


def _imbalance(H: Tensor, spread: Tensor) -> Tensor:
    """How many times ε is lost in these matrices: largest eigenvalue over smallest, by Gershgorin's bound."""
    scaled = widened((H * spread * spread.unsqueeze(-1)).abs())
    largest, smallest = diagonal(scaled).amax(-1), (2 * diagonal(scaled) - scaled.sum(-1)).amin(-1).clamp_min(0)
    lost = largest / (1 + smallest) + torch.finfo(H.dtype).eps * largest
    return lost.square().sum(0).sqrt().amax()  # the errors of the vertices add as random ones do


def _gaussian_parts(filtered: Filtered) -> list[tuple[GaussianMessage, int]]:
    return [(part, start) for part, start in simple_parts(filtered.centred) if isinstance(part, GaussianMessage)]


def _largest(values: Tensor, on_host: bool) -> Any:
    """The largest magnitude. Arithmetic on a float is far cheaper than on a tensor."""
    if not on_host:
        return values.abs().amax()
    low, high = values.aminmax()
    return max(high.item(), -low.item())


def _rough_errors(filtered: Filtered, on_host: bool) -> tuple[Any, Any]:
    """What the cancelling of c did, and a rough bound on the whole error. They are floats if `on_host`."""
    plan, auxiliary, larger = filtered.plan, filtered.auxiliary, cast(Any, max if on_host else torch.maximum)
    eps, moves = torch.finfo(plan.like.dtype).eps, filtered.centred.guess() - filtered.process.typical
    noises, parts = [own for own, _ in _linear_parts([auxiliary.root, *auxiliary.edges])], _gaussian_parts(filtered)
    tensors = [own.linear.scale for own in noises] + [x for part, _ in parts for x in (part.H, part.c)]
    total, moved, *sizes = (_largest(x, on_host) for x in (filtered.totals, moves, *tensors))
    widest = 4 * moved * moved + sum(own.count * own.linear.scale.shape[-1] * s * s for own, s in zip(noises, sizes))
    precision, constant = (functools.reduce(larger, sizes[len(noises) + k :: 2]) for k in (0, 1))
    answer = 100 * total * plan.index.graphs  # a large c matters only if the answer is not as large
    cancelled = 0.0 if on_host and total == math.inf else eps * (larger(answer, constant) - answer)
    return cancelled, cancelled + eps * math.sqrt(plan.layout.size) * precision * widest


@torch.no_grad()
def is_precise(filtered: Filtered, tolerance: float) -> bool:
    """Whether rounding is within the tolerance. Most models are far within it, and a rough bound shows that."""
    if not _gaussian_parts(filtered):
        return True
    if not filtered.plan.strategy.prefers_parallel_algorithms and not _modes.is_taping():
        return _rough_errors(filtered, True)[1] <= tolerance or holds("precise", _estimate(filtered) <= tolerance)
    clearly = holds("clearly precise", _rough_errors(filtered, False)[1] <= tolerance, shortcut=True)
    return clearly or holds("precise", _estimate(filtered) <= tolerance)


def rounding_error(filtered: Filtered) -> float:
    """A generous estimate, in nats, of what rounding did to the log-likelihood; NaN if that is not a number."""
    return float(_modes.members(_estimate(filtered)).max()) if _gaussian_parts(filtered) else 0.0


@torch.no_grad()
def _estimate(filtered: Filtered) -> Tensor:
    plan, auxiliary, parts = filtered.plan, filtered.auxiliary, _gaussian_parts(filtered)
    eps, moves = torch.finfo(plan.like.dtype).eps, filtered.centred.guess() - filtered.process.typical
    cancelled = _rough_errors(filtered, False)[0].masked_fill(filtered.totals.isinf().any(), 0)
    spread, errors = torch.hypot(_spread(auxiliary), _centre_spread(plan, moves)), []
    root = _variance([auxiliary.root], filtered.process.typical).sqrt()
    for message, start in parts:
        own = slice(start, start + message.F.shape[-1])
        at_roots = message.H.expand(plan.layout.size, *message.H.shape[1:])[plan.layout.root_rows]
        errors += [_imbalance(message.H, spread[own]), _imbalance(at_roots, root[own])]
    if auxiliary.form.sharp:  # observations then enter H inside the edges
        inside = [guide.between for guide in filtered.group_guides if isinstance(guide, SteppedGuide)]
        errors += [_imbalance(Quadratic.unpack(terms).H.flatten(0, 1), spread) for terms in inside if terms is not None]
    return cast(Tensor, cancelled + eps * sum(errors))


def tolerance_of(plan: Plan) -> float:
    """The error above which a model is filtered again: 1e-7 for an exact one in float64, and 1e-3 in float32."""
    return math.pow(torch.finfo(plan.like.dtype).eps, 0.45) if plan.exact else HARMLESS


def warn_of_rounding(error: float, plan: Plan) -> None:
    if error > HARMLESS:
        wider = "Use float64, give" if plan.like.dtype == torch.float32 else "Give"
        warnings.warn(
            f"Rounding may have changed the log-likelihood by as much as {error:.2g}: some observations are far "
            f"sharper than the noise of the process, and this model cannot keep them apart from the rest. {wider} the "
            "observations more noise, or rescale the state.",
            ReliabilityWarning,
            stacklevel=2,
        )
