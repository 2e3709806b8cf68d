"""The sampler for large DAGs of finite states, on which no whole path gets a fair weight."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.infer.mcmc.chain_state import ChainState, Mode, within
from torchbffg.infer.mcmc.sampler import WALK_ACCEPTANCE, Sampler
from torchbffg.infer.optimise.ascent import curvature, differentiated, normal_root, prior_spread
from torchbffg.support._modes import isolated
from torchbffg.sweeps.smoothing.strands import Strands, log_tables, strand_obstacle, strongest_parents

_MANY_MERGES = 64  # if more vertices have several parents, the weights of whole paths are seldom usable
_SEARCH = 200  # how many sweeps seek a start; as many again may follow if the path is still impossible
_PENALTIES = [*np.geomspace(5, 16, _SEARCH), *np.geomspace(16, 1e6, _SEARCH)]  # nats for an impossible transition


def gibbs_obstacle(target: Target, u: Tensor) -> str | None:
    """Why `Gibbs` cannot sample this model, or None."""
    if target.reads_draws:
        return "the model function uses the Draw of condition"
    try:
        return next(filter(None, map(strand_obstacle, target.unfiltered(u).auxiliaries.values())), None)
    except InputError as error:
        return str(error)


def needs_gibbs(target: Target, u: Tensor) -> bool:
    plans = target.plans.values()
    merges = sum(int((plan.index.schedule.in_degree > 1).sum()) * plan.space.size for plan in plans)
    with contextlib.suppress(*FAILURES):
        return merges > _MANY_MERGES and all(plan.space.states for plan in plans) and not gibbs_obstacle(target, u)
    return False


class Gibbs(Sampler):
    """A kernel for `pyro.infer.MCMC`, for finite states on a DAG. `sample_posterior` chooses it on a large one.

    The chain holds θ and one path. A sweep draws the path anew in blocks, each exactly, by filtering backward and
    drawing forward with the other blocks held fixed. In an epidemic a block is the whole history of every third
    individual. θ then moves with the path held fixed, which costs only a count of its transitions.

    It does not search for other modes. Where transitions of probability zero tie several blocks together, it may be
    unable to move them: run several chains, and `sample_posterior` warns if they disagree.

    Args:
        model: a Pyro model function that calls `condition(name, ...)`. The draws hold its states under `name`.
        sweeps: for each draw. By default from 10 to 100, as a longer path pins θ more tightly.

    Example:
        >>> mcmc = pyro.infer.MCMC(Gibbs(pyro_model), num_samples=500, warmup_steps=200)
    """

    def __init__(self, model: Callable[..., object], *, sweeps: int | None = None) -> None:
        require(
            sweeps is None or (isinstance(sweeps, int) and sweeps > 0),
            f"sweeps must be a positive integer, not {sweeps!r}.",
        )
        super().__init__(model, 1, False)
        self.sweeps = sweeps

    @property
    def _sweeps(self) -> int:
        return self.sweeps or min(max(sum(plan.index.size for plan in self.target.plans.values()) // 500, 10), 100)

    def _tables(self, u: Tensor) -> Sequence[Tensor]:
        """The log-density of Pyro's own sites, then the flat table of each process."""
        bound = self.target.unfiltered(u)
        tables = (log_tables(auxiliary) for auxiliary in bound.auxiliaries.values())
        return [bound.log_density, *(torch.cat([table.flatten() for table in own]) for own in tables)]

    def _prepare(self, u: Tensor, places: Mapping[str, Tensor] | None = None) -> None:
        if reason := gibbs_obstacle(self.target, u):
            raise InputError(f"Gibbs cannot sample this model: {reason}. Use PseudoMarginal.")
        self.noise, self._taped, self._strands, self._places = {}, self.target.taped(self._tables), list[Strands](), {}
        for name, auxiliary in self.target.unfiltered(u).auxiliaries.items():
            plan, tables = auxiliary.process.plan, log_tables(auxiliary)
            own = self._places[name] = places[name].tolist() if places else strongest_parents(plan, tables)
            self._strands.append(Strands(plan, [x.shape for x in tables], own))

    @torch.no_grad()
    @isolated
    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Start from a central draw of the prior, and a path that is found as impossible transitions get dearer."""
        self._attach(warmup_steps, args, kwargs)
        target, draws = self.target, self.target.prior_draws(64)
        middle, self._spread = prior_spread(draws)
        u = target.unconstrained(self._given, middle) if self._given else torch.lerp(middle, draws[0], 0.5)
        self._prepare(u)
        mode, walk = Mode(u, torch.diag(self._spread / 10), Guides({}, {})), math.log(2.38 / math.sqrt(len(u) or 1))
        self.chain = ChainState(u, [mode], u.new_zeros(warmup_steps, len(u)), walk)
        shapes = [(strands.plan.like, strands.plan.index.size, strands.plan.space.size) for strands in self._strands]
        self._start_at([like.new_zeros(shape, dtype=torch.long) for like, *shape in shapes])
        for number, penalty in enumerate(_PENALTIES):
            self._sweep(penalty)
            if number % 20 == 0:
                self._fit_walk(penalty)
            if number >= _SEARCH - 1 and self._log_density(self._tables(self.chain.u)) > -math.inf:
                break
        else:
            raise InputError("No path was found that the model allows. Check that it can produce these data.")
        self._current = self._output({})

    def _start_at(self, states: Sequence[Tensor]) -> None:
        self._paths = [strands.path(x) for strands, x in zip(self._strands, states)]

    def _log_density(self, tables: Sequence[Tensor], penalty: float = math.inf) -> Tensor:
        total = tables[0]
        for table, (cells, counts) in zip(tables[1:], self._counts):
            total = total + (_softened(table[cells], penalty).double() @ counts).cpu()
        return total

    def _sweep(self, penalty: float = math.inf) -> None:
        s, tables, self._counts = self.chain, self._taped(self.chain.u), list[tuple[Tensor, Tensor]]()
        for number, (strands, path, table) in enumerate(zip(self._strands, self._paths, tables[1:])):
            uniform = 1 - torch.rand(path.states.shape, dtype=torch.float64, device="cpu", generator=self.generator)
            path = self._paths[number] = strands.renew(path, _softened(table, penalty), uniform.to(table.device))
            counts = path.cells.flatten().bincount()
            self._counts.append((cells := counts.nonzero()[:, 0], counts[cells].double()))
        here = float(self._log_density(tables, penalty))
        for _ in range(min(2 * len(s.u), 16)):
            u, there = torch.addmv(s.u, self.mode.root, self._normal(len(s.u)), alpha=math.exp(s.log_walk)), -math.inf
            with contextlib.suppress(*FAILURES):
                there = float(self._log_density(self._taped(u), penalty))
            chance = math.exp(min(there - here, 0)) if math.isfinite(there) else 0.0
            if self._uniform() <= chance:
                s.u, here = u, there
            s.moves["walk"].count(chance)
            s.log_walk = self._tuned(s.log_walk, (chance - WALK_ACCEPTANCE) / self._sweeps, 2)

    def _fit_walk(self, penalty: float = math.inf) -> None:
        """To the curvature with the path held fixed, which is far greater than that of the posterior."""
        objective = differentiated(lambda u: self._log_density(self._tables(u), penalty))
        self.mode.root = normal_root(curvature(objective, self.chain.u, 1e-3 * self._spread), self._spread)

    def _advance(self) -> dict[str, Tensor]:
        for _ in range(self._sweeps):
            self._sweep()
        return self._output({})

    def _output(self, chosen: dict[str, Tensor]) -> dict[str, Tensor]:
        values = {name: x.detach().clone() for name, x in self.target.values(self.chain.u).items()}
        return values | {name: path.states for name, path in zip(self._places, self._paths)}

    def _end_window(self) -> None:
        self._fit_walk()

    def review(self) -> None:
        """There is no guide or time step to check."""

    def checkpoint(self) -> dict[str, Tensor]:
        own = {f"path/{name}": path.states for name, path in zip(self._places, self._paths)}
        own |= {f"links/{name}": torch.tensor(places, device="cpu") for name, places in self._places.items()}
        return super().checkpoint() | own | {"spread": self._spread}

    def _restore(self, saved: Mapping[str, Tensor]) -> None:
        super()._restore(saved)
        self._prepare(self.chain.u, within(saved, "links/"))
        self._spread, plans = saved["spread"], self.target.plans
        self._start_at([saved[f"path/{name}"].to(plans[name].like.device) for name in self._places])

    def is_possible(self) -> bool:
        """Whether the model and the data allow the path that the chain holds."""
        tables = self._tables(self.chain.u)[1:]
        return all(bool(table[path.cells].isfinite().all()) for table, path in zip(tables, self._paths))

    def _evaluate(self) -> None:
        """Evaluate the model at the chain's θ, without running the backward filter."""


def _softened(table: Tensor, penalty: float) -> Tensor:
    return table if penalty == math.inf else table.masked_fill(table == -math.inf, -penalty)
