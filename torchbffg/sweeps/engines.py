"""Which engine runs each rule, and why."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchbffg import _nest, fused
from torchbffg.errors import InputError
from torchbffg.fused import Route
from torchbffg.kernels.rule import Context, Move, Rule

ENGINES = ("auto", "fused", "portable")
Result = TypeVar("Result")


class Engine(str):
    """The string "fused" or "portable", with the `reason` for it."""

    reason: str

    def __new__(cls, name: str, reason: str = "") -> "Engine":
        engine = super().__new__(cls, name)
        engine.reason = reason
        return engine

    def __repr__(self) -> str:
        return f"{self!s} ({self.reason})"


class Engines:
    """A rule whose functions cannot be compiled may still filter natively, as filtering does not call them."""

    def __init__(self, requested: str, rules: Sequence[Rule], like: Tensor) -> None:
        self.requested, self.rules = requested, rules
        self.obstacles: dict[tuple[int, str], str | None] = {}
        for number, rule in enumerate(rules):
            general = (
                'engine="portable" was asked for'
                if requested == "portable"
                else rule.unfused or fused.obstacle(like, {})
            )
            self._block(number, "filter", general)
            self._block(number, "guide", general or (fused.obstacle(like, rule.functions) if rule.functions else None))

    def _block(self, number: int, sweep: str, reason: str | None) -> None:
        if reason and self.requested == "fused":
            raise InputError(f'engine="fused" cannot run this model: {reason}. Leave the engine at "auto".')
        self.obstacles[number, sweep] = reason

    @property
    def report(self) -> Engine:
        reason = next(filter(None, self.obstacles.values()), None)
        if reason is None:
            return Engine("fused", "the state is small, on the CPU, and every step could be compiled")
        partly = not all(self.obstacles.values())
        return Engine("portable", reason + ("; the rest is fused" if partly else ""))

    def attempt(self, number: int, sweep: str, run: Callable[[], Result]) -> Result | None:
        """The result of `run`, or None if this sweep of this rule is the portable engine's."""
        if self.obstacles[number, sweep] is None:
            try:
                return run()
            except fused.Unsupported as reason:
                self._block(number, sweep, str(reason))
        return None

    def pull(self, number: int, rows: int, message: Any, plan: Any) -> tuple[Any, Any]:
        """A rule's `pull` on edges that do not touch, by whichever engine has it."""
        rule = self.rules[number]

        def natively() -> tuple[Any, Any]:
            both = _nest.join([message, message.unpack(torch.zeros_like(message.pack()))], [rows, rows])
            pulled, memo = rule.pull_fused(both, plan, Route.apart(rows))
            return _nest.take(pulled, slice(rows, None)), memo

        return self.attempt(number, "filter", natively) or rule.pull(message, plan)

    def guide(self, number: int, x: Tensor, noise: Tensor, context: Context) -> Move:
        rule, rows = self.rules[number], len(x)
        noise = noise[..., : rule.noise_size]
        move = self.attempt(
            number,
            "guide",
            lambda: rule.guide_fused(torch.cat([torch.zeros_like(x), x]), noise, context, Route.apart(rows)),
        )
        return rule.guide(x, noise, context) if move is None else move._replace(state=move.state[:rows])
