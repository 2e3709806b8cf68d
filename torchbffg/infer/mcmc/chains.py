"""Several chains at once: on all cores, over torch.distributed ranks, and with checkpoints."""

import contextlib
import copy
import itertools
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as distributed
from torch import Tensor
from tqdm import tqdm

from torchbffg.compiler.tape import again_if_a_tape_is_wrong, tapes_allowed
from torchbffg.errors import ReliabilityWarning, listing, require
from torchbffg.infer.checkpoints.files import claimed, load_checkpoint, save_checkpoint, stored_kernels
from torchbffg.infer.checkpoints.resuming import checked_identity, stored_resolutions
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.conditioning.typical import moved_to_cpu, typical_target
from torchbffg.infer.mcmc import workers
from torchbffg.infer.mcmc.gibbs import Gibbs, needs_gibbs
from torchbffg.infer.mcmc.hamiltonian import Hamiltonian, travel_together
from torchbffg.infer.mcmc.pseudo_marginal import PseudoMarginal
from torchbffg.infer.mcmc.sampler import Sampler
from torchbffg.infer.mcmc.workers import Report
from torchbffg.infer.results.fitted import Fitted
from torchbffg.infer.results.names import described
from torchbffg.infer.results.posterior import Posterior
from torchbffg.support import _private
from torchbffg.support._random import preserved, reseed

_MOST_DIVERGENT = 0.01  # a smaller share of divergent trajectories is met in the far tails of many a sound model
_TELLING = 50  # in fewer draws than this, a state may stay unchanged by chance
Draws = dict[str, np.ndarray]


class _Chain(NamedTuple):
    draws: Draws
    processes: list[str]
    warnings: list[str]  # the warnings that a child process could not give itself
    modes: list[Draws]  # the parameters at the centre of each mode, if the chain visited several
    divergences: int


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
    identity: Mapping[str, Tensor] = field(default_factory=dict)  # it identifies the posterior in each checkpoint
    taped: bool = True

    @property
    def settings(self) -> dict[str, Any]:
        kernel = self.kernel
        about_kernel = {"kernel": type(kernel).__name__, "particles": kernel.particles, "paths": kernel.paths}
        return {"seed": self.seed, "warmup": self.warmup} | about_kernel

    def run(self, number: int, report: Report) -> _Chain:
        return self.together([number], report)[number]

    def together(self, chains: Sequence[int], report: Report) -> dict[int, _Chain]:
        """Run these chains in turn, an iteration at a time. Their gradients are taken as one batch."""
        kernels = {chain: copy.copy(self.kernel) if chains[1:] else self.kernel for chain in chains}
        draws: dict[int, Draws] = {chain: {} for chain in chains}
        running = {chain: self._iterations(kernels[chain], chain, draws[chain], report) for chain in chains}
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning), tapes_allowed(self.taped):
            while running := {chain: rest for chain, rest in running.items() if next(rest, False)}:
                if len(running) > 1:
                    travel_together([kernels[chain] for chain in running])
        return {chain: self._result(kernels[chain], draws[chain]) for chain in chains}

    def target(self) -> tuple[Target, Tensor]:
        return typical_target(self.kernel.model, self.args, self.kwargs, self.kernel.resolutions)

    def is_on_device(self) -> bool:
        return any(not plan.like.is_cpu for plan in self.target()[0].plans.values())

    @torch.no_grad()
    def fingerprint(self) -> object:
        """A module that was changed after its import is another module in a fresh interpreter."""
        target, u = self.target()
        try:
            point = target.at(u, hasty=True)
        except FAILURES:
            return os.getpid()
        return f"{point.log_prior:.9g} {point.log_likelihood():.9g}"

    @staticmethod
    def _result(kernel: Sampler, draws: Draws) -> _Chain:
        with warnings.catch_warnings(record=True, action="always", category=ReliabilityWarning) as caught:
            kernel.review()
            kernel.review_modes()
        said = [str(warning.message) for warning in caught if warning.category is ReliabilityWarning]
        modes = kernel.weighty_modes()
        centres = [{name: x.numpy() for name, x in values.items()} for values, mode in modes if mode.visits]
        divergences = len(kernel.diagnostics()["divergences"])
        return _Chain(draws, list(kernel.target.models), said, centres if modes[1:] else [], divergences)

    def _iterations(self, kernel: Sampler, chain: int, result: Draws, report: Report) -> Iterator[bool]:
        """Pauses before each. The draws depend on the seed and the chain's number, not on where or when it runs."""
        reseed(int(np.random.SeedSequence([self.seed, chain]).generate_state(1)[0]))
        path = self.folder and self.folder / f"chain{chain}.npz"
        draws: dict[str, list[Tensor]] = {}
        if path and path.exists():
            saved = load_checkpoint(path, self.settings)
            kernel.resume(saved, self.warmup, *self.args, **self.kwargs)
            draws = {name.removeprefix("draws/"): [x] for name, x in saved.items() if name.startswith("draws/")}
        else:
            kernel.setup(self.warmup, *self.args, **self.kwargs)
        total, last = self.warmup + self.samples, time.monotonic()
        for step in range(kernel.chain.step, total):
            yield True
            draw = kernel.sample(None)
            for name, value in draw.items() if step >= self.warmup else ():
                draws.setdefault(name, []).append(value.cpu().unsqueeze(0))
            report(chain, step + 1)
            if path and (time.monotonic() - last > self.interval or step + 1 == total):
                draws = {name: [torch.cat(x)] for name, x in draws.items()}
                kernel.target.check_tapes()
                kept = {f"draws/{name}": x[0] for name, x in draws.items()}
                save_checkpoint(path, self.settings, kernel.checkpoint() | kept, self.identity)
                last = time.monotonic()
        kernel.cleanup()
        result |= {name: torch.cat(x)[: self.samples].numpy() for name, x in draws.items()}


def _run(job: _Job, chains: Sequence[int], processes: int, bar: tqdm) -> dict[int, _Chain]:
    done: dict[int, int] = {}

    def report(chain: int, steps: int) -> None:
        done[chain] = steps
        bar.update(sum(list(done.values())) - bar.n)

    at_once = len(chains) if isinstance(job.kernel, Hamiltonian) else 1
    if moved := moved_to_cpu((job.kernel.model, job.args, job.kwargs), at_once * job.kernel.particles):
        job = replace(job, kernel=copy.copy(job.kernel), args=moved[1], kwargs=moved[2])
        job.kernel.model = moved[0]
    if processes > 1 and workers.can_fork():
        return workers.forked(job, chains, processes, report)
    if chains[1:] and job.is_on_device():
        return job.together(chains, report)
    return workers.spawned(job, chains, 1 if _private.pyro_handlers() else processes, report)


def default_kernel(
    model: Callable[..., Any],
    folder: Path | None,
    particles: int = 16,
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
) -> Sampler:
    """Choose the sampler for a model function. Stored chains go on with the sampler that began them."""
    stored = () if folder is None else stored_kernels(folder)
    if PseudoMarginal.__name__ in stored:
        return PseudoMarginal(model, particles=particles)
    with torch.no_grad():
        if Hamiltonian.__name__ not in stored and needs_gibbs(*typical_target(model, args, kwargs or {})):
            return Gibbs(model)
    return Hamiltonian(model, particles=particles)


def _stuck(states: Mapping[str, Tensor]) -> list[str]:
    """Finite states that no chain ever changed, and that the chains disagree on."""
    for name, x in states.items():
        if not x.is_floating_point() and x.shape[1] >= _TELLING:
            low, high = x.aminmax(dim=1)
            if count := int(((low == high).all(0) & (low != low[0]).any(0)).sum()):
                return [
                    f"The chains disagree on {count} hidden states of {name!r}, and none of them ever changed those. "
                    "Do not use these draws. Give the transitions that are impossible a small probability, or run "
                    "longer."
                ]
    return []


def _missed_modes(results: Mapping[int, _Chain]) -> list[str]:
    """A warning if one chain found a mode that another never reached. R-hat hardly notices a small one."""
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
    """Run MCMC on a Pyro model function that calls `condition`.

    Each chain looks for the modes of the parameters, starts near one, and jumps between them. There is a warning if the
    chains have not mixed, have not settled the weights of the modes, or often diverge.

    On a CPU the chains run side by side, in up to `torch.get_num_threads()` processes. On a GPU they run as one batch,
    or on the CPU in its place if they are too few to keep it busy.
    Under torch.distributed the ranks share out the chains, and each rank gets all the draws.

    Args:
        model: the function, which is called with `args` and `kwargs`. It is sampled by `Hamiltonian`, or by `Gibbs` on
            a large DAG of finite states. To choose the sampler yourself, pass one in place of the function.
        chains: the number of chains.
        samples: the number of draws that each chain keeps.
        warmup: the number of iterations before those, in which the sampler tunes itself.
        seed: the same seed gives the same draws.
        checkpoint: a folder to save the chains in. Chains that are found there are continued, if they are of this model
            and these data. Otherwise there is an error, and they are left as they are.
        checkpoint_seconds: how often the chains are saved.
        progress: whether to show progress bars.

    Example:
        >>> summary = sample_posterior(pyro_model, chains=1, progress=False).summary()
    """
    require(
        chains > 0 and samples > 0 and warmup >= 0 and seed >= 0,
        "chains and samples must be positive, and warmup and seed at least 0.",
    )
    folder = None if checkpoint is None else Path(checkpoint)
    shared = distributed.is_available() and distributed.is_initialized()
    with contextlib.ExitStack() as stack:
        if folder and not (shared and distributed.get_rank()):
            stack.enter_context(claimed(folder))
        if shared:
            distributed.barrier()
        kernel = model if isinstance(model, Sampler) else default_kernel(model, folder, 16, args, kwargs)
        stack.callback(setattr, kernel, "resolutions", kernel.resolutions)
        stored = folder and stored_resolutions(folder, typical_target(kernel.model, args, kwargs)[0].models)
        kernel.resolutions = stored or kernel.choose_steps(args, kwargs)
        job = _Job(kernel, args, kwargs, samples, warmup, seed, folder, checkpoint_seconds)
        if folder:
            job = replace(job, identity=checked_identity(folder, kernel, job.settings, args, kwargs))
        return _sample(job, chains, shared, progress)


def _sample(job: _Job, chains: int, shared: bool, progress: bool) -> Posterior:
    """Run the chains, here or on the ranks that they are `shared` among, and give the warnings that they call for."""
    samples, warmup = job.samples, job.warmup
    own = list(range(chains))[distributed.get_rank() :: distributed.get_world_size()] if shared else list(range(chains))
    threads = torch.get_num_threads()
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
            preserved(),
            torch.autograd.set_multithreading_enabled(False),  # for the same reason, where θ and the graph lie apart
        ):
            processes = 1 if shared else min(threads, len(own))
            results = again_if_a_tape_is_wrong(lambda taped: _run(replace(job, taped=taped), own, processes, bar))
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
    fitted = Fitted(job.target()[0])
    posterior = Posterior(
        {n: x for n, x in draws.items() if n not in hidden},
        {n: x for n, x in draws.items() if n in hidden},
        tuple(results[chain].divergences for chain in range(chains)),
        fitted,
        fitted.target.subject_axes,
    )
    if sum(posterior.divergences) > _MOST_DIVERGENT * chains * samples:
        message = (
            f"{sum(posterior.divergences)} of {chains * samples} trajectories diverged, so the chains may have missed "
            "a narrow part of the posterior. Write a hierarchical prior as mean + scale·(a standard normal site), or "
            "keep the prior away from parameters at which the model fails."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    for message in next((one.warnings for one in results.values() if one.warnings), []) or _missed_modes(
        results
    ) + _stuck(posterior.states):
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    if unmixed := posterior.unmixed:
        message = (
            f"The chains have not mixed in {listing(unmixed)} (R-hat above 1.05, or fewer than 100 "
            "effective draws). Do not use these estimates: "
            "run longer, or with the default sampler and no hand-made auxiliary."
        )
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return posterior
