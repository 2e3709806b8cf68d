"""The training loop: its budget, and when it validates, saves and changes its objective."""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import torch
from torch import nn
from tqdm import tqdm

from torchbffg.errors import NumericalError, ReliabilityWarning, require
from torchbffg.infer.checkpoints.files import claimed
from torchbffg.support import _random
from torchbffg.training import checkpoint as checkpoints
from torchbffg.training.batches import Batches, as_graphs
from torchbffg.training.history import History
from torchbffg.training.ranks import joined
from torchbffg.training.soap import Soap
from torchbffg.training.trainer import ENOUGH_STEPS, MakeOptimiser, Trainer

_OBJECTIVES = ("auto", "smoother", "paths")
_STAGES = 12  # the run is validated after each. From halfway on, weighted paths are considered after every second
_VALIDATING = 0.15  # the largest share of the seconds that may go to validation
_SAVING = 30.0  # seconds between checkpoints


class _Budget:
    """How far the run has come. The ranks share one clock, so that they all stop together."""

    def __init__(self, trainer: Trainer, began: float, seconds: float | None, steps: int | None) -> None:
        self.trainer, self.seconds, self.steps = trainer, seconds or math.inf, steps or math.inf
        self._origin = began - max(trainer.history.seconds, default=0)
        self.reserved = 0.0  # for the last validation
        self.tick()

    def tick(self) -> float:
        (self.now,) = self.trainer.ranks.mean(time.monotonic() - self._origin)
        return self.now

    @property
    def progress(self) -> float:
        """The first step may compile, so the schedule starts when that has ended."""
        if not (ends := self.trainer.history.seconds):
            return 0.0
        span = self.seconds - self.reserved - ends[0]
        return max(len(ends) / self.steps, (self.now - ends[0]) / span if span > 0 else 1.0)

    def steps_left(self, seconds_each: float) -> float:
        return min(self.steps - len(self.trainer.history.bound), (self.seconds - self.now) / seconds_each)


@contextlib.contextmanager
def _warning_once() -> Iterator[list[warnings.WarningMessage]]:
    """Hold warnings back, and give the latest from each place at the end."""
    try:
        with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
            yield caught
    finally:
        for own in {(own.category, own.filename, own.lineno): own for own in caught}.values():
            warnings.warn(own.message, stacklevel=4)


def _run(trainer: Trainer, budget: _Budget, validation: Batches | None, folder: Path | None, bar: tqdm) -> None:
    history, stage = trainer.history, int(_STAGES * budget.progress)
    saved, validating = budget.now, 0.0
    with _warning_once() as caught:
        while (progress := budget.progress) < 1:
            trainer.step(progress)
            history.seconds.append(budget.tick())
            if len(history.bound) >= ENOUGH_STEPS and math.isnan(history.recent(ENOUGH_STEPS)):
                raise NumericalError(
                    f"The bound or its gradient has not been finite for {ENOUGH_STEPS} steps. Lower the learning rate, "
                    "scale the data to about one, and keep variances positive by learning their logarithms."
                )
            if stage < (reached := int(_STAGES * budget.progress)) < _STAGES:
                # Parameters that have been left behind are no cause for doubt.
                caught[:] = [own for own in caught if own.category is not ReliabilityWarning]
                could_move = trainer.objective == "auto" and history.paths_from is None and 2 * reached >= _STAGES
                each = 2 * budget.now / len(history.bound)  # a step with paths seldom takes less
                if could_move and reached // 2 > stage // 2 and budget.steps_left(each) >= ENOUGH_STEPS:
                    trainer.consider_paths(budget.steps_left)
                stage, before = reached, budget.tick()
                if validation is not None and validating <= _VALIDATING * budget.seconds * stage / _STAGES:
                    trainer.validate(validation)
                    budget.reserved = budget.tick() - before
                    validating += budget.reserved
            if folder and budget.now - saved > _SAVING:
                checkpoints.save(folder, trainer)
                saved = budget.now
            bar.set_postfix_str(f"bound {history.recent(ENOUGH_STEPS):.2f}", refresh=False)
            bar.update(max(0, min(budget.progress, 1) - bar.n))
        if validation is not None and len(history.bound) not in dict(history.validation):
            trainer.validate(validation)
    if folder:
        checkpoints.save(folder, trainer)


def train(
    module: nn.Module,
    graphs: Any,
    *,
    seconds: float | None = None,
    epochs: int | None = None,
    validation: Any = None,
    batch_size: int | None = None,
    optimiser: MakeOptimiser = Soap,
    objective: Literal["auto", "smoother", "paths"] = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool = True,
) -> History:
    """Fit the parameters of a module to some graphs, by raising a bound on their log-likelihood.

    It climbs `smoother_bound`, and moves to `importance_weighted_bound` if that bound is loose or does not exist. The
    learning rate falls to zero at the end of the budget. The batches go to the device of the module. Under `torchrun`
    the processes share out the graphs, and all end with the same parameters.

    Args:
        module: a `Model`, or any module whose call on a `Batch` gives a `GuidedPath`. It is changed in place.
        graphs: a list of graphs, a data set, a `Batch` or one graph.
        seconds: how long to train, by the clock. The first step may also compile, and is always taken.
        epochs: how often to visit each graph. With `epochs` alone, a seed fixes the result.
        validation: other graphs, which are scored a dozen times. The module ends in the state that scored best.
        batch_size: the graphs in a batch, for each process. By default they have about 1,500 points on a CPU.
        optimiser: makes an optimiser from the parameters, such as `lambda parameters: Soap(parameters, lr=0.005)`.
        objective: "smoother" or "paths" keeps to one of the two bounds.
        checkpoint: a folder in which the run is saved twice a minute. If it holds one, that run goes on until it has
            used the whole budget.
        progress: whether to show a bar, once the run has taken a few seconds.

    Example:
        >>> drift = torch.nn.Linear(1, 1)
        >>> history = train(Model(0.0, Diffusion(drift, 1.0, steps=4), LinearGaussian(covariance=0.1)), graph, epochs=5)
    """
    began = time.monotonic()
    require(isinstance(module, nn.Module), f"train takes a Model or an nn.Module, not a {type(module).__name__}.")
    require(seconds is not None or epochs is not None, "Say how long to train: give seconds or epochs.")
    require(seconds is None or 0 < seconds < math.inf, f"seconds must be a positive number, not {seconds!r}.")
    for name, count in (("epochs", epochs), ("batch_size", batch_size)):
        require(count is None or (isinstance(count, int) and count > 0), f"{name} must be a positive integer.")
    require(objective in _OBJECTIVES, f"objective must be one of {_OBJECTIVES}, not {objective!r}.")
    require(callable(optimiser), "optimiser must make one from the parameters: lambda p: torch.optim.Adam(p, 0.01).")
    graphs, folder = as_graphs(graphs, "graphs"), None if checkpoint is None else Path(checkpoint)
    device = next(module.parameters(), graphs[0].edge_index).device
    with contextlib.ExitStack() as stack:
        ranks = stack.enter_context(joined(device))
        require(len(graphs) >= ranks.size, f"{ranks.size} processes cannot share out {len(graphs)} graph(s).")
        if folder and not ranks.own:
            stack.enter_context(claimed(folder))
        stack.enter_context(_random.seeded(int(torch.randint(2**62, (), device="cpu")) + ranks.own, [device]))
        trainer = Trainer(module, graphs, batch_size, optimiser, objective, ranks)
        batches = trainer.batches
        held_out = (
            None if validation is None else Batches(as_graphs(validation, "validation set"), trainer.batch_size, ranks)
        )
        if folder:
            checkpoints.resume(folder, trainer)
        budget = _Budget(trainer, began, seconds, epochs and epochs * len(batches))
        shape = {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}{postfix}", "leave": False, "delay": 3}
        interval, is_silent = 0.3 if sys.stderr.isatty() else 10, not progress or ranks.own > 0
        bar = stack.enter_context(tqdm(desc="Training", total=1, mininterval=interval, disable=is_silent, **shape))
        stack.callback(trainer.finish)
        _run(trainer, budget, held_out, folder, bar)
    if (skipped := sum(map(math.isnan, trainer.history.bound))) > len(trainer.history.bound) / (2 * len(batches) + 20):
        warnings.warn(
            f"{skipped} of {len(trainer.history.bound)} steps were skipped, because the bound or its gradient was not "
            "finite. Some graphs may have had no say. Look for those whose bound is not finite.",
            ReliabilityWarning,
            stacklevel=2,
        )
    return trainer.history
