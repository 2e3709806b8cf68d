"""Kernels on finitely many states, at any number of independent sites."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchbffg import fused
from torchbffg._linalg import mv, safe_log
from torchbffg.errors import InputError, NumericalError
from torchbffg.fused import Operand, Route
from torchbffg.kernels import scan
from torchbffg.kernels.base import Kernel, as_table, as_tensor, batch_of, require
from torchbffg.kernels.emissions import EmissionSensor
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, Sensor, Site
from torchbffg.messages import FiniteMessage
from torchbffg.messages.finite import joint_state, log_ratio, log_sum_exp, peak, pick

FUSED_STATES = 24


class FiniteChain(Kernel):
    """One step of a Markov chain on the states 0, …, K − 1; or, as an observation, an emission matrix.

    Args:
        matrix: [..., K, K], each row summing to 1. With k parents it has Kᵏ rows, the first parent's state being the
            most significant digit. As an observation it is [..., K, symbols].
        auxiliary: a nonnegative matrix to guide with, positive wherever `matrix` is. Left out, the rule is exact.
    """

    def __init__(self, matrix: Any, *, auxiliary: Any = None) -> None:
        super().__init__()
        self.hold(matrix=matrix, auxiliary=auxiliary.matrix if isinstance(auxiliary, FiniteChain) else auxiliary)

    @property
    def states(self) -> int:  # type: ignore[override]
        return last_size(self.matrix, "matrix of FiniteChain")

    def _matrices(self, site: Site, rows: int) -> tuple[Tensor, Tensor | None]:
        matrix = as_tensor(self.matrix, site.anchor, "matrix of FiniteChain")
        require(
            matrix.dim() > 1 and matrix.shape[-2] == rows,
            f"The matrix of FiniteChain needs {rows} rows for {site.parents} parent(s) with {site.space.states} "
            f"states, but has shape {list(matrix.shape)}.",
        )
        if not ((matrix >= 0).all() and ((matrix.sum(-1) - 1).abs() < 1e-5).all()):
            raise NumericalError(
                "Each row of FiniteChain's matrix must be nonnegative and sum to 1: matrix[i, j] is P(i → j)."
            )
        if self.auxiliary is None:
            return matrix, None
        auxiliary = as_tensor(self.auxiliary, site.anchor, "auxiliary of FiniteChain")
        require(
            auxiliary.shape[-2:] == matrix.shape[-2:], "The auxiliary of FiniteChain must have the shape of its matrix."
        )
        require_cover(matrix, auxiliary)
        return matrix, auxiliary

    def _rule(self, site: Site) -> Rule:
        require_finite(site, self)
        return MatrixStep(site, *self._matrices(site, self.states**site.parents))

    def _sensor(self, site: Site) -> Sensor:
        require(bool(site.space.states), "FiniteChain can only observe finite states.")
        return EmissionSensor(site, *self._matrices(site, site.space.states or 0))


def last_size(matrix: Any, name: str) -> int:
    matrix = matrix if isinstance(matrix, Tensor) else as_tensor(matrix, torch.empty(0, device="cpu"), name)
    require(matrix.dim() > 1, f"The {name} must have shape [..., K, K], not {list(matrix.shape)}.")
    return matrix.shape[-1]


def require_finite(site: Site, kernel: Kernel) -> None:
    has = f"{site.space.states} states" if site.space.states else "states that are not finite"
    require(
        site.space.states == kernel.states,
        f"{type(kernel).__name__} has {kernel.states} states, but the model has {has}.",
    )


def require_cover(matrix: Tensor, auxiliary: Tensor) -> None:
    if not (auxiliary >= 0).all():
        raise NumericalError("A finite auxiliary must be nonnegative.")
    excluded = (auxiliary == 0) & (matrix > 0)
    if excluded.any():
        i, j = excluded.nonzero()[0, -2:].tolist()
        raise InputError(
            f"The auxiliary excludes the transition {i} → {j}, which the model allows. The guide would never take "
            "it, and no weight could make up for that. Make the auxiliary positive there."
        )


def pull_step(terms: Tensor, s: Mapping[str, Tensor], f: Any, dense: bool) -> tuple[Tensor, dict[str, Tensor]]:
    """κ̃g, on terms [..., K + 1]. A matrix with zeros takes the slower way, on which no reachable state underflows."""
    log_values, c = terms[..., :-1], terms[..., -1:]
    top = peak(log_values)
    if dense:
        pulled = safe_log(mv(s["auxiliary"], (log_values - top).exp()))
    else:
        reachable = torch.where(s["auxiliary"] > 0, (log_values - top).unsqueeze(-2), -math.inf)
        best = peak(reachable)
        pulled = safe_log((s["auxiliary"] * (reachable - best).exp()).sum(-1)) + best.squeeze(-1)
    return torch.cat([pulled, (c + top).expand(*pulled.shape[:-1], 1)], -1), {}


def _row(matrix: Tensor, x: Tensor) -> Tensor:
    """log matrix[x], for x [..., 1]."""
    chosen = x == torch.arange(matrix.shape[-2], dtype=x.dtype, device=x.device)
    return safe_log(mv(matrix.mT, chosen.to(matrix.dtype)))


def _guided(log_matrix: Tensor, log_values: Tensor) -> tuple[Tensor, Tensor]:
    """The guided probabilities κ(y)g(y)/κg, and log κg."""
    joint = log_matrix + log_values
    total = log_sum_exp(joint)
    return log_ratio(joint, total.unsqueeze(-1)).exp(), total


def _weight(x: Tensor, total: Tensor, s: Mapping[str, Tensor]) -> Tensor:
    return log_ratio(total, log_sum_exp(_row(s["auxiliary"], x) + s["log_values"]))


def invert(probabilities: Tensor, uniform: Tensor) -> Tensor:
    """The state [..., 1] at which the cumulative probability reaches `uniform` [..., 1], which is in (0, 1]."""
    cumulative = probabilities.cumsum(-1)
    return (cumulative < uniform * cumulative[..., -1:]).to(uniform.dtype).sum(-1, keepdim=True)


def as_uniform(noise: Tensor) -> Tensor:
    return torch.special.ndtr(noise.detach()).clamp_min(1e-30)


def guide_step(x: Tensor, s: Mapping[str, Tensor], f: Any, exact: bool) -> tuple[Tensor, dict[str, Tensor]]:
    probabilities, total = _guided(_row(s["matrix"], x), s["log_values"])
    y = invert(probabilities, s["uniform"])
    chance = (probabilities * (y == torch.arange(probabilities.shape[-1], dtype=y.dtype, device=y.device))).sum(-1)
    outputs = {"log_chance": chance.masked_fill(chance == 0, 1).log()}
    return y, outputs if exact else outputs | {"log_weight": _weight(x, total, s)}


def push_step(measure: Tensor, s: Mapping[str, Tensor], f: Any) -> tuple[Tensor, dict[str, Tensor]]:
    return mv(_guided(safe_log(s["matrix"]), s["log_values"].unsqueeze(-2))[0].mT, measure), {}


class FiniteRule(Rule):
    """A plan holds `matrix` and `auxiliary`, each [edges, 1, *batch, 1, from, to], the last 1 being for the sites."""

    smooth = False

    def __init__(self, site: Site, exact: bool, batch_shape: tuple[int, ...]) -> None:
        self.site, self.exact, self.batch_shape, self.noise_size = site, exact, batch_shape, site.space.size
        self.states = site.space.states or 0
        self.unfused = f"there are more than {FUSED_STATES} states" if self.states > FUSED_STATES else None

    @staticmethod
    def plan_of(matrix: Tensor, auxiliary: Tensor | None) -> dict[str, Any]:
        auxiliary = matrix if auxiliary is None else auxiliary
        dense = bool(auxiliary.amin() > torch.finfo(matrix.dtype).tiny ** 0.4)
        return {"matrix": matrix.unsqueeze(-3), "auxiliary": auxiliary.unsqueeze(-3), "dense": dense}

    def _tables(self, context: Context) -> dict[str, Tensor]:
        return {
            "matrix": context.plan["matrix"],
            "auxiliary": context.plan["auxiliary"],
            "log_values": context.message.expanded().log_values,
        }

    def _joint(self, x: Tensor) -> Tensor:
        return joint_state(x, self.site.space.size, self.states**self.site.parents).unsqueeze(-1)

    def _move(self, y: Tensor, outputs: dict[str, Tensor]) -> Move:
        """A draw has no derivative, so the weight carries the score of its probability, which is zero in value."""
        log_weight, chance = outputs.get("log_weight"), outputs.get("log_chance")
        if chance is not None and chance.requires_grad:
            log_weight = chance - chance.detach() + (0 if log_weight is None else log_weight)
        return Move(y.detach().squeeze(-1), None if log_weight is None else log_weight.sum(-1))

    def pull(self, message: FiniteMessage, plan: dict[str, Any]) -> tuple[FiniteMessage, None]:
        terms = pull_step(message.terms(), plan, {}, plan["dense"])[0]
        return FiniteMessage(terms[..., :-1], terms[..., -1], message.sites), None

    def pull_chain(self, messages: FiniteMessage, plan: dict[str, Any]) -> FiniteMessage:
        return scan.finite(messages, plan["auxiliary"])

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        return self._move(
            *guide_step(
                self._joint(x), self._tables(context) | {"uniform": as_uniform(noise).unsqueeze(-1)}, {}, self.exact
            )
        )

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        s, x = self._tables(context), self._joint(x)
        row = _row(s["matrix"], x)
        return pick(row, move.state).sum(-1), None if self.exact else _weight(
            x, _guided(row, s["log_values"])[1], s
        ).sum(-1)

    def push(self, measure: Tensor, context: Context) -> Tensor:
        if not self.exact:
            return super().push(measure, context)
        return push_step(measure.unflatten(-1, (-1, self.states)), self._tables(context), {})[0].flatten(-2)

    def _operands(self, context: Context) -> dict[str, Any]:
        s = {name: table.unsqueeze(1) for name, table in self._tables(context).items()}
        return s | {"log_values": Operand(s["log_values"], "child")}

    def pull_fused(self, messages: FiniteMessage, plan: dict[str, Any], route: Route) -> tuple[FiniteMessage, None]:
        terms, s = messages.terms(), {"auxiliary": plan["auxiliary"].unsqueeze(1)}
        terms = terms.expand(route.size, *terms.shape[1:]) if len(terms) == 1 else terms
        terms = fused.sweep(pull_step, (plan["dense"],), route, terms, s, {}, steps=1, up=True, outputs={})[0]
        return FiniteMessage(terms[..., :-1], terms[..., -1], messages.sites), None

    def guide_fused(self, states: Tensor, noise: Tensor, context: Context, route: Route) -> Move:
        s = self._operands(context) | {"uniform": Operand(as_uniform(noise)[:, None, ..., None], "child")}
        outputs = dict.fromkeys(["log_chance"] * torch.is_grad_enabled() + ["log_weight"] * (not self.exact), "steps")
        y, kept = fused.sweep(
            guide_step, (self.exact,), route, states.unsqueeze(-1), s, {}, steps=1, up=False, outputs=outputs
        )
        return self._move(y, {name: value[:, 0] for name, value in kept.items()})

    def push_fused(self, measures: Tensor, context: Context, route: Route) -> Tensor:
        measures = measures.unflatten(-1, (-1, self.states))
        return fused.sweep(push_step, (), route, measures, self._operands(context), {}, steps=1, up=False, outputs={})[
            0
        ].flatten(-2)


class MatrixStep(FiniteRule):
    def __init__(self, site: Site, matrix: Tensor, auxiliary: Tensor | None) -> None:
        super().__init__(
            site, auxiliary is None, batch_of(matrix.shape[:-2], () if auxiliary is None else auxiliary.shape[:-2])
        )
        self.matrix, self.auxiliary = matrix, auxiliary

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Any]:
        matrix, auxiliary = (None if x is None else as_table(x, 2, edges)[:, 0] for x in (self.matrix, self.auxiliary))
        return self.plan_of(matrix, auxiliary)  # type: ignore[arg-type]
