"""Notice when (c, F, H) has lost digits, and filter again in a form that keeps them.

Each entry of H is rounded to ε times its size. Where H is huge in one direction and modest in another, that rounding
swamps the modest one, and the log-likelihood is off by about ε·H·s², where s is the spread of the state. Observations
with little noise do this, and so do dynamics that exact observations make unstable.
"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchbffg._linalg import diagonal
from torchbffg.errors import ReliabilityWarning
from torchbffg.messages import GaussianMessage, ProductMessage
from torchbffg.messages.tilt import Quadratic
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.process import Process

HARMLESS = 0.01  # nats: an error below this is not reported, and is lost in Monte Carlo error


def _gaussian_parts(message: Any, start: int = 0) -> Iterator[tuple[GaussianMessage, slice]]:
    if isinstance(message, ProductMessage):
        for part, size in zip(message.parts, message.sizes):
            yield from _gaussian_parts(part, start)
            start += size
    elif isinstance(message, GaussianMessage):
        yield message, slice(start, start + message.F.shape[-1])


def _variances(process: Process) -> tuple[Tensor, Tensor]:
    """The variance [d] that the state gains on an edge, and that of the root."""
    nothing = torch.zeros_like(process.anchor)
    gained = [nothing + rule.variance(plan) for rule, plan in zip(process.rules, process.plans)]
    return sum(gained, nothing), nothing + process.root.variance(process.root_plan)


def typical_spread(process: Process) -> Tensor:
    """The spread s [d] of the state. A coordinate that no noise enters is given that of the widest."""
    edge, root = _variances(process)
    widest = torch.where(edge.amax() > 0, edge.amax(), root.amax())
    return torch.where(edge > 0, edge, widest).sqrt()


def _centre_spread(process: Process, centres: Tensor) -> Tensor:
    """How far [d] a message's centre lies from its parent's. Vague data can put it far from every likely state."""
    centres = centres.expand(process.index.size, *centres.shape[1:])
    parents, children = process.index.fields["edge_index"]
    moves = torch.cat([centres[children] - centres[parents], centres[process.layout.roots]])
    return moves.square().flatten(0, -2).mean(0).sqrt()


def _imbalance(H: Tensor, spread: Tensor) -> Tensor:
    """How many times ε is lost in these matrices: largest eigenvalue over smallest, by Gershgorin's bound."""
    scaled = (H * spread * spread.unsqueeze(-1)).abs().double()
    largest, smallest = diagonal(scaled).amax(-1), (2 * diagonal(scaled) - scaled.sum(-1)).amin(-1).clamp_min(0)
    lost = largest / (1 + smallest) + torch.finfo(H.dtype).eps * largest
    return lost.square().sum(0).sqrt().amax()  # the errors of the vertices add as random ones do


@torch.no_grad()
def rounding_error(filtered: Filtered, tolerance: float) -> float:
    """A generous estimate, in nats, of what rounding did to the log-likelihood; NaN if that is not a number.

    Most models are far within the tolerance, and a rough bound shows it at less cost.
    """
    process, parts = filtered.process, list(_gaussian_parts(filtered.centred))
    if not parts:
        return 0.0
    eps, (edge, root) = torch.finfo(process.like.dtype).eps, _variances(process)
    sizes = [x.abs().amax() for message, _ in parts for x in (diagonal(message.H), message.c)]
    moves = filtered.centred.guess() - process.anchor
    widest = (edge + root).amax() + 4 * moves.abs().amax().square()
    total, widest, *sizes = torch.stack([filtered.totals.abs().sum(), widest, *sizes]).tolist()
    # A large c matters only if the answer is not as large.
    cancelled = 0.0 if total == math.inf else eps * max(max(sizes[1::2]) - 100 * total, 0)
    rough = cancelled + eps * math.sqrt(process.index.size) * max(sizes[::2]) * widest
    if math.isnan(total + rough):
        return math.nan
    if rough <= tolerance and not process.sharp:
        return rough
    spread, errors = torch.hypot(typical_spread(process), _centre_spread(process, moves)), []
    for message, own in parts:
        at_roots = message.H.expand(process.index.size, *message.H.shape[1:])[process.layout.root_rows]
        errors += [_imbalance(message.H, spread[own]), _imbalance(at_roots, root[own].sqrt())]
    if process.sharp:  # observations then enter H inside the edges
        inside = [memo for memo in filtered.memos if isinstance(memo, Tensor)]
        errors += [_imbalance(Quadratic.unpack(memo).H.flatten(0, 1), spread) for memo in inside]
    return cancelled + eps * float(sum(errors))


def tolerance_of(process: Process) -> float:
    """The error above which a model is filtered again: 1e-7 for an exact one in float64, and 1e-3 in float32."""
    return torch.finfo(process.like.dtype).eps ** 0.45 if process.exact else HARMLESS


def warn_of_rounding(error: float, process: Process) -> None:
    if error > HARMLESS:
        wider = "Use float64, give" if process.like.dtype == torch.float32 else "Give"
        warnings.warn(
            f"Rounding may have changed the log-likelihood by as much as {error:.2g}: some observations are far "
            f"sharper than the noise of the process, and this model cannot keep them apart from the rest. {wider} the "
            "observations more noise, or rescale the state.",
            ReliabilityWarning,
            stacklevel=2,
        )
