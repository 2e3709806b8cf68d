"""An edge as a chain of guided Gaussian steps: y ~ N(μ(x), SSᵀ), with the auxiliary N(Φx + m, S̃S̃ᵀ).

Each step is written once, here. The portable engine runs it on batches and the fused engine traces it. A step reads
a dict `s` of tables, [edges, steps, 1, *batch, ...] before they are cut into steps:

    matrix, offset, scale   the auxiliary's Φ, m and S̃
    h, t, covariates        for a diffusion, μ = x + h·mean(t, x) and S = √h·noise(t, x); without h, μ = mean(x)
    true_scale              S, where it is constant but is not S̃
    slack                   a spread at the level of rounding, where the pins may outnumber the noise: see `tilted`
    terms, centre, pin_*    the message at the end of the step; pins count only where `last` is 1

and a dict `f` of the functions `mean`, `noise` and `correction`, each of which may be absent.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchbffg._linalg import dot, eye, mv, normal_log_density, psd_root, rotated, safe_sqrt
from torchbffg._nest import concatenate_last
from torchbffg.messages import GaussianMessage
from torchbffg.messages.space import Moments, Space
from torchbffg.messages.tilt import NoisyPins, Pins, Quadratic, Tilt, tilt

Tables = Mapping[str, Any]
Functions = Mapping[str, Any]


class Proposal(NamedTuple):
    """The guided step draws mean + scale·(z + push), for standard normal z."""

    mean: Tensor
    scale: Tensor
    log_weight: Tensor | None
    push: Tensor | None

    def draw(self, z: Tensor) -> Tensor:
        return self.mean + mv(self.scale, z if self.push is None else z + self.push)

    def weight(self, z: Tensor) -> Tensor | None:
        if self.push is None or self.log_weight is None:
            return self.log_weight
        return self.log_weight - dot(self.push, z + 0.5 * self.push)


def _message(terms: Tensor, s: Tables) -> GaussianMessage:
    pins: Any = None
    if "pin_matrix" in s:
        parts = [s[name] for name in ("pin_matrix", "pin_value", "pin_variance") if name in s]
        if "last" in s:
            parts = [parts[0] * s["last"].unsqueeze(-1), *(part * s["last"] for part in parts[1:])]
        pins = (NoisyPins if "pin_variance" in s else Pins)(*parts)
    return GaussianMessage(*Quadratic.unpack(terms), s["centre"], pins)


def tilted(s: Tables, scale: Tensor) -> Tilt:
    """The step with this scale, reweighted by the message at its end.

    The square-root filter leaves pins that the step's noise cannot reach. The state before the step satisfies them but
    for rounding, which unstable dynamics would amplify. So in the forward sweep each step has a `slack`: a little
    noise in every coordinate, with which the pins correct that.
    """
    g = _message(s["terms"], s)
    if "slack" not in s:
        return tilt(g.F, g.H, scale, g.centred_pins)
    size, rank = scale.shape[-2:]
    guide = tilt(g.F, g.H, concatenate_last([scale, torch.diag_embed(s["slack"])]), g.centred_pins)
    return guide._replace(scale=(rotated(guide.scale) if rank >= size else guide.scale)[..., :rank])


def pull_step(terms: Tensor, s: Tables, f: Functions) -> tuple[Tensor, dict[str, Tensor]]:
    """g before the step. Where there is a `parent_centre`, the first step moves to it."""
    centre = s.get("parent_centre", s["centre"])
    if "first" in s and "parent_centre" in s:
        centre = torch.where(s["first"] > 0, centre, s["centre"])
    return _message(terms, s).pull(s.get("matrix"), s["offset"], s["scale"], centre).pack(), {}


def _auxiliary_mean(x: Tensor, s: Tables) -> Tensor:
    return (mv(s["matrix"], x) if "matrix" in s else x) + s["offset"]


def _mean(x: Tensor, value: Tensor, s: Tables) -> Tensor:
    return x + s["h"] * value if "h" in s else value


def _scale(x: Tensor, s: Tables, f: Functions) -> Tensor | None:
    """S, or None if it is the auxiliary's."""
    if "noise" not in f:
        return s.get("true_scale")
    value = f["noise"](s["t"], x, s.get("covariates"))
    return safe_sqrt(s["h"]).unsqueeze(-1) * value if "h" in s else psd_root(value)


def moments(x: Tensor, s: Tables, f: Functions) -> tuple[Tensor, Tensor | None]:
    if "mean" not in f:
        return _auxiliary_mean(x, s), None
    return _mean(x, f["mean"](s["t"], x, s.get("covariates")), s), _scale(x, s, f)


def propose(x: Tensor, s: Tables, f: Functions, known: tuple[Tensor, Tensor | None] | None = None) -> Proposal:
    """The guided step from x, and its log-weight log κg(x) − log κ̃g(x)."""
    mean, scale = known or moments(x, s, f)
    guide = auxiliary = s["tilt"] if "tilt" in s else tilted(s, s["scale"])
    e, log_weight, push = mean - s["centre"], None, None
    if scale is not None:
        guide = tilted(s, scale)
        log_weight = guide.smoothed.at(e) - auxiliary.smoothed.at(_auxiliary_mean(x, s) - s["centre"])
    elif "mean" in f:
        log_weight = shared_weight(x, mean, s, auxiliary)
    if "correction" in f:
        push = _push(x, e, auxiliary.smoothed, s, f)
    return Proposal(s["centre"] + guide.mean(e), guide.scale, log_weight, push)


def shared_weight(x: Tensor, mean: Tensor, s: Tables, auxiliary: Tilt) -> Tensor:
    """Where S = S̃, κg and κ̃g are one quadratic at two points: the difference is its slope midway, with no
    cancellation.
    """
    gap = mean - _auxiliary_mean(x, s)
    return dot(gap, auxiliary.smoothed.slope(torch.add(mean - s["centre"], gap, alpha=-0.5)))


def _push(x: Tensor, e: Tensor, smoothed: Quadratic, s: Tables, f: Functions) -> Tensor:
    """√h·u, where u sees what the backward message says. A step onto an exact observation has no freedom left."""
    features = [x - s["centre"], smoothed.slope(e), smoothed.H.flatten(-2), s["remaining"]]
    u = f["correction"](s["t"], x, concatenate_last(features + ([s["covariates"]] if "covariates" in s else [])))
    pins = _message(s["terms"], s).pins
    return safe_sqrt(s["h"]) * u * (1 if pins is None else pins.matrix.abs().sum((-2, -1)).unsqueeze(-1) == 0)


def feature_count(size: int) -> int:
    return 2 * size + size * size + 1


def guide_step(x: Tensor, s: Tables, f: Functions) -> tuple[Tensor, dict[str, Tensor]]:
    proposal = propose(x, s, f)
    log_weight = proposal.weight(s["z"])
    return proposal.draw(s["z"]), {} if log_weight is None else {"log_weight": log_weight}


def score_step(x: Tensor, y: Tensor, s: Tables, f: Functions) -> tuple[Tensor, Tensor | None]:
    """The log-density of a step from x to y under the true kernel, and its log-weight."""

    def log_density(residual: Tensor, scale: Tensor) -> Tensor:
        return normal_log_density(residual, psd_root(scale @ scale.mT, strict=False))

    mean, scale = known = moments(x, s, f)
    centre, spread, log_weight, push = propose(x, s, f, known)
    if push is not None and log_weight is not None:
        change = log_density(y - centre, spread) - log_density(y - centre - mv(spread, push), spread)
        log_weight = log_weight + torch.where((push == 0).all(-1), dot(push, push), change)
    return log_density(y - mean, s["scale"] if scale is None else scale), log_weight


def push_step(measure: Tensor, s: Tables, f: Functions) -> tuple[Tensor, dict[str, Tensor]]:
    """A normal law through an exact guided step.

    With a `slack`, a variance far below rounding may grow to matter. The covariance is then carried as a sum
    P + TTᵀ, with T after the packed law, and P only takes up what rounding leaves outside T.
    """
    space = Space(size := s["centre"].shape[-1])
    mean, covariance = space.unpack(measure[..., : space.measure_size])
    guide = tilted(s, s["scale"])
    gain = guide.gain @ s["matrix"] if "matrix" in s else guide.gain
    mean, scale, carried = s["centre"] + guide.mean(_auxiliary_mean(mean, s) - s["centre"]), guide.scale, []
    if "slack" in s:
        both = rotated(concatenate_last([gain @ measure[..., space.measure_size :].unflatten(-1, (size, size)), scale]))
        scale, carried = both[..., size:], [both[..., :size].flatten(-2)]
    return concatenate_last([space.pack(Moments(mean, gain @ covariance @ gain.mT + scale @ scale.mT)), *carried]), {}


def linearise_step(carry: Any, s: Tables, f: Functions) -> tuple[None, dict[str, Tensor]]:
    """What the automatic auxiliary averages over the reference paths, at one point of one path."""
    x = s["x"]
    value, jacobian = f["mean"].with_jacobian(s["t"], x, s.get("covariates"))
    outputs = {"x": x, "value": value, "jacobian": jacobian}
    scale = _scale(x, s, f) if "noise" in f else None
    return None, outputs if scale is None else outputs | {"covariance": scale @ scale.mT}


def euler_step(matrix: Tensor | None, offset: Tensor, h: Tensor) -> dict[str, Tensor]:
    """Φ and m of one Euler step of the drift Bx + β."""
    if matrix is None:
        return {"offset": h * offset}
    return {"matrix": torch.addcmul(eye(matrix.shape[-1], matrix), h.unsqueeze(-1), matrix), "offset": h * offset}
