"""Branches on values that lie on a device, without waiting for it.

A training step takes the same branches as the step before, nearly always. So `speculate` runs it on those outcomes,
reads all the true ones at its end in one transfer, and runs it again if a guess that matters was wrong.
"""

import collections
import contextvars
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchbffg.support import _private

Result = TypeVar("Result")
# For each turn of each named decision: 0 if it is guessed to hold, or else how often it must hold before that.
Outcomes = dict[tuple[str, int], int]
_SUCCESSES_BEFORE_SPECULATING = 16  # times in a row that a shortcut must have been open before it is guessed to be


class _Guess(NamedTuple):
    key: tuple[str, int]
    condition: Tensor
    otherwise: Callable[[], bool] | None
    shortcut: bool


class _Run:
    def __init__(self, outcomes: Outcomes, guesses: bool) -> None:
        self.outcomes, self.known = outcomes, dict(outcomes) if guesses else {}
        self.turns: collections.Counter[str] = collections.Counter()
        self.open: list[_Guess] = []

    def learn(self, guess: _Guess, flag: bool) -> bool:
        outcome = flag or bool(guess.otherwise and guess.otherwise())
        left = max(self.outcomes.get(guess.key, 0) - 1, 0) if guess.shortcut else 0
        self.outcomes[guess.key] = left if outcome else _SUCCESSES_BEFORE_SPECULATING
        return outcome

    def was_right(self) -> bool:
        flags = torch.stack([guess.condition for guess in self.open]).tolist() if self.open else []
        for guess, flag in zip(self.open, flags):
            guessed = not self.known[guess.key]
            if self.learn(guess, flag) != guessed and (guessed or not guess.shortcut):
                return False
        return True


_running: contextvars.ContextVar[_Run | None] = contextvars.ContextVar("speculation", default=None)


def holds(
    name: str,
    condition: Tensor,
    otherwise: Callable[[], bool] | None = None,
    *,
    shortcut: bool = False,
    clearly: Tensor | None = None,
) -> bool:
    """Whether every entry of the condition is true, for every member of a `torch.func.vmap` too.

    Args:
        name: what the decision is remembered by.
        otherwise: a slower test, which has the last word if the condition fails. It may warn or raise.
        shortcut: the answer False is always safe, and only costs time.
        clearly: for a shortcut, the condition with a margin. A speculation first learns from this, so that a near
            thing does not make the next one guess wrong.
    """
    condition, run = _private.untransformed(condition), _running.get()
    condition = _private.untransformed(condition.all()) if condition.dim() else condition
    if run is None:
        return bool(condition) or bool(otherwise and otherwise())
    run.turns[name] += 1
    guess = _Guess((name, run.turns[name]), condition, otherwise, shortcut)
    if guess.key in run.known:
        run.open.append(guess)
        return not run.known[guess.key]
    return run.learn(guess, bool(condition if clearly is None else _private.untransformed(clearly).all()))


def unless(name: str, condition: Tensor, complain: Callable[[], object]) -> None:
    """Call `complain`, now or at the end of a speculation, if the condition fails anywhere."""
    holds(name, condition, lambda: complain() is None or True)


def _within(run: _Run | None, work: Callable[[], Result]) -> Result:
    token = _running.set(run)
    try:
        return work()
    finally:
        _running.reset(token)


def for_certain(work: Callable[[], Result]) -> Result:
    """Run `work` without guessing any decision. Anything that outlives a speculation must be computed this way."""
    return _within(None, work)


def speculate(work: Callable[[], Result], outcomes: Outcomes) -> Result:
    """Run `work` on guessed decisions, and update the `outcomes`. If the guesses hold, the device is read only once."""
    run = _Run(outcomes, guesses=True)
    try:
        result = _within(run, work)
    except (ValueError, RuntimeError):
        if run.was_right():
            raise
    else:
        if run.was_right():
            return result
    return _within(_Run(outcomes, guesses=False), work)
