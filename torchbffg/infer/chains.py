"""Several chains at once: on all cores, over torch.distributed ranks, and with checkpoints."""

import contextlib
import itertools
import multiprocessing
import os
import pickle
import signal
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as distributed
from torch import Tensor
from tqdm import tqdm

from torchbffg.errors import ReliabilityWarning, listing, require
from torchbffg.infer.marginal import PseudoMarginal
from torchbffg.infer.names import described
from torchbffg.infer.posterior import Posterior
from torchbffg.infer.sampler import Sampler
from torchbffg.infer.stored import load_checkpoint, save_checkpoint

Draws = dict[str, np.ndarray]


class _Chain(NamedTuple):
    draws: Draws
    processes: list[str]
    warnings: list[str]  # which a child process could not give
    modes: list[Draws]  # the parameters at the centre of each, if it visited several


@dataclass(frozen=True)
class _Job:
    kernel: Sampler
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    samples: int
    warmup: int
    seed: int
    folder: Path | None
    interval: float

    def run(self, chain: int, report: Callable[[int], None]) -> "_Chain":
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            draws = self._draws(chain, report)
        with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
            self.kernel.review()
            self.kernel.review_modes()
        said = [str(warning.message) for warning in caught if warning.category is ReliabilityWarning]
        modes = self.kernel.weighty_modes()
        centres = [{name: x.numpy() for name, x in values.items()} for values, mode in modes if mode.visits]
        return _Chain(draws, list(self.kernel.target.models), said, centres if modes[1:] else [])

    def _draws(self, chain: int, report: Callable[[int], None]) -> Draws:
        """A chain's draws depend on the seed and its number alone, not on where it runs or how often it is resumed."""
        kernel = self.kernel
        torch.manual_seed(int(np.random.SeedSequence([self.seed, chain]).generate_state(1)[0]))
        path = self.folder and self.folder / f"chain{chain}.npz"
        settings = {
            "seed": self.seed,
            "warmup": self.warmup,
            "kernel": type(kernel).__name__,
            "particles": kernel.particles,
            "paths": kernel.paths,
        }
        draws: dict[str, list[Tensor]] = {}
        if path and path.exists():
            saved = load_checkpoint(path, settings)
            kernel.resume(saved, self.warmup, *self.args, **self.kwargs)
            draws = {name.removeprefix("draws/"): [x] for name, x in saved.items() if name.startswith("draws/")}
        else:
            kernel.setup(self.warmup, *self.args, **self.kwargs)
        total, last = self.warmup + self.samples, time.monotonic()
        for step in range(kernel.chain.step, total):
            draw = kernel.sample(None)
            for name, value in draw.items() if step >= self.warmup else ():
                draws.setdefault(name, []).append(value.cpu().unsqueeze(0))
            report(step + 1)
            if path and (time.monotonic() - last > self.interval or step + 1 == total):
                draws = {name: [torch.cat(x)] for name, x in draws.items()}
                save_checkpoint(
                    path, settings, kernel.checkpoint() | {f"draws/{name}": x[0] for name, x in draws.items()}
                )
                last = time.monotonic()
        kernel.cleanup()
        return {name: torch.cat(x)[: self.samples].numpy() for name, x in draws.items()}


def _in_child(job: _Job, chain: int, done: Any, pipe: Any, parent: int) -> None:
    def report(steps: int) -> None:
        if os.getppid() != parent:
            os._exit(1)
        done[chain] = steps

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        pipe.send(job.run(chain, report))
    except Exception as error:
        try:
            pipe.send(pickle.loads(pickle.dumps(error)))
        except Exception:
            pipe.send(RuntimeError(f"{type(error).__name__}: {error}"))


def _can_fork() -> bool:
    """A child can use neither a GPU that its parent has used, nor autograd once that has a thread for a device."""
    if sys.platform != "linux" or torch.cuda.is_initialized():
        return False
    names = []
    for thread in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # it has just ended
            names.append(thread.read_text())
    return bool(names) and not any(name.startswith("pt_autograd") for name in names)


def _forked(job: _Job, chains: list[int], workers: int, bar: tqdm) -> dict[int, Any]:
    context = multiprocessing.get_context("fork")  # a model function is often a closure, which spawn cannot send
    done, waiting, results = context.RawArray("q", max(chains) + 1), list(chains), {}
    running: dict[Any, Any] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                receiver, sender = context.Pipe(duplex=False)
                child = context.Process(
                    target=_in_child, args=(job, waiting[0], done, sender, os.getpid()), daemon=True
                )
                child.start()
                sender.close()
                running[receiver] = waiting.pop(0), child
            ready: list[Any] = wait(list(running), timeout=0.3)
            for receiver in ready:
                chain, child = running.pop(receiver)
                try:
                    results[chain] = receiver.recv()
                except EOFError:
                    raise RuntimeError(f"The process of chain {chain} died, perhaps for lack of memory.") from None
                child.join()
                if isinstance(results[chain], Exception):
                    raise results[chain]
            bar.update(sum(done) - bar.n)
    finally:
        for _, child in running.values():
            child.kill()
            child.join()
    return results


def _in_turn(job: _Job, chains: list[int], bar: tqdm) -> dict[int, Any]:
    results: dict[int, Any] = {}
    for chain in chains:
        results[chain] = job.run(
            chain, lambda steps: bar.update(len(results) * (job.warmup + job.samples) + steps - bar.n)
        )
    return results


def _missed_modes(results: Mapping[int, _Chain]) -> list[str]:
    """Each chain searches on its own. R-hat hardly notices if one of them lacks a small mode."""
    for (finder, found), (other, chain) in itertools.permutations(results.items(), 2):
        for centre in found.modes:
            if any(
                ((chain.draws[name].min(0) > x) | (chain.draws[name].max(0) < x)).any() for name, x in centre.items()
            ):
                where = described({name: torch.as_tensor(x) for name, x in centre.items()})
                return [
                    f"The weights of the posterior's modes are uncertain: chain {finder} found one at {where}, which "
                    f"chain {other} never reached. Run longer, and with more chains."
                ]
    return []


def sample_posterior(
    model: Callable[..., Any] | Sampler,
    *args: Any,
    chains: int = 2,
    samples: int = 1000,
    warmup: int = 500,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 10.0,
    progress: bool = True,
    **kwargs: Any,
) -> Posterior:
    """Run MCMC on a Pyro model function that calls `condition`; `args` and `kwargs` are passed to it.

    On Linux, CPU chains run side by side in `torch.get_num_threads()` processes. Under torch.distributed the ranks
    share out the chains, and each gets all the draws. Each chain looks for the modes in θ, starts near one, and jumps
    between them. Warns if the chains have not mixed, or have not weighed the modes.

    Args:
        model: the function, which gets a `PseudoMarginal` kernel; or such a kernel, or a `CrankNicolson`.
        samples, warmup: iterations of each chain.
        checkpoint: a folder to save each chain in, every `checkpoint_seconds`. Chains found there are continued.

    Example:
        >>> summary = sample_posterior(pyro_model, chains=1, progress=False).summary()
    """
    require(
        chains > 0 and samples > 0 and warmup >= 0 and seed >= 0,
        "chains and samples must be positive, and warmup and seed at least 0.",
    )
    folder = None if checkpoint is None else Path(checkpoint)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    job = _Job(
        model if isinstance(model, Sampler) else PseudoMarginal(model),
        args,
        kwargs,
        samples,
        warmup,
        seed,
        folder,
        checkpoint_seconds,
    )
    shared = distributed.is_available() and distributed.is_initialized()
    own = list(range(chains))[distributed.get_rank() :: distributed.get_world_size()] if shared else list(range(chains))
    threads = torch.get_num_threads()
    workers = min(threads, len(own)) if not shared and _can_fork() else 1
    silent = not progress or (shared and distributed.get_rank() > 0)
    torch.set_num_threads(1)  # so that sums are taken in one order wherever a chain runs
    try:
        with (
            tqdm(
                total=len(own) * (warmup + samples),
                desc="Sampling",
                disable=silent,
                mininterval=0.3 if sys.stderr.isatty() else 10,
            ) as bar,
            torch.random.fork_rng(devices=[]),
        ):
            results = _forked(job, own, workers, bar) if workers > 1 else _in_turn(job, own, bar)
    finally:
        torch.set_num_threads(threads)
    if shared:
        gathered: list[Any] = [None] * distributed.get_world_size()
        distributed.all_gather_object(gathered, results)
        results = {chain: result for part in gathered for chain, result in part.items()}
    hidden = {name + suffix for name in results[0].processes for suffix in ("", "_paths")}
    draws = {
        name: torch.from_numpy(np.stack([results[chain].draws[name] for chain in range(chains)]))
        for name in results[0].draws
    }
    posterior = Posterior(
        {n: x for n, x in draws.items() if n not in hidden}, {n: x for n, x in draws.items() if n in hidden}
    )
    for message in next((one.warnings for one in results.values() if one.warnings), []) or _missed_modes(results):
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    if posterior.unmixed:
        message = (
            f"The chains have not mixed in {listing(posterior.unmixed)} (R-hat above 1.05, or fewer than 100 "
            "effective draws). Do not use these estimates: "
            "run longer, or with the default sampler and no hand-made auxiliary."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    return posterior
