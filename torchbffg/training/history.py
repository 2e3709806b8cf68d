"""What a run of training did."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass
class History:
    """The result of `train`. Bounds are in nats for each graph.

    Attributes:
        seconds: the time at which each step ended.
        bound: the bound on that step's batch. It is NaN if the step was skipped, because that or its gradient was not
            finite.
        paths_from: the first step that used weighted guided paths, or None if all used the smoother's bound.
        validation: pairs of a number of steps and the bound on the validation set after so many.
        best: the number of steps after which the module had the state that it has now.
    """

    seconds: list[float] = field(default_factory=list)
    bound: list[float] = field(default_factory=list)
    paths_from: int | None = None
    validation: list[tuple[int, float]] = field(default_factory=list)
    best: int = 0

    def recent(self, steps: int) -> float:
        """The mean bound over the last so many steps."""
        finite = [value for value in self.bound[-steps:] if value == value]
        return float(np.mean(finite)) if finite else np.nan

    def __repr__(self) -> str:
        steps = len(self.bound)
        text = f"{steps:,} steps in {max(self.seconds, default=0):.0f} s"
        text += "" if self.paths_from is None else f", the last {steps - self.paths_from:,} with weighted paths"
        text += f". The bound ended at {self.recent(max(1, steps // 10)):.2f} for each graph"
        if self.validation:
            text += f". The best on the validation set was {dict(self.validation)[self.best]:.2f}"
            text += f", after {self.best:,} steps"
        return text + "."

    def plot(self, *, title: str | None = None) -> Any:
        """Draw the bounds against the seconds, and return the matplotlib Figure."""
        from torchbffg.plot.learning import learning_curve  # matplotlib is slow to import

        return learning_curve(self.seconds, self.bound, self.validation, self.best, self.paths_from, title)
