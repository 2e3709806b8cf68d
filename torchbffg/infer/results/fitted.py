"""What follows from draws of θ: predictions on a graph, checks, and what ArviZ needs to compare models."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions import checks, refits
from torchbffg.distributions.checks import Checks
from torchbffg.distributions.laplace import CLOSE
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.policy.choice import choose
from torchbffg.distributions.predictions import Prediction, predict
from torchbffg.errors import ReliabilityWarning, listing, require
from torchbffg.guides.clouds import fixed_noise
from torchbffg.guides.filtering import densely
from torchbffg.guides.kinds import FittedGaussian
from torchbffg.infer.conditioning.sites import replaced_graphs
from torchbffg.infer.conditioning.target import FAILURES, Target
from torchbffg.kernels.roots.diffuse import DiffuseRule
from torchbffg.model import process_of
from torchbffg.support import _records
from torchbffg.support._conventions import NEGLIGIBLE
from torchbffg.support._modes import isolated
from torchbffg.support._random import standard_normal
from torchbffg.support._snapshot import Snapshot
from torchbffg.sweeps.filtered import Filtered, Linearised
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.forward import guide_forward
from torchbffg.sweeps.smoothing import cavity
from torchbffg.sweeps.smoothing.cavity import Predicted
from torchbffg.sweeps.smoothing.marginals import smoothing_marginals


class Fitted:
    """A model function with its graphs and its variables as they were when it was fitted."""

    def __init__(self, target: Target) -> None:
        self.graphs = {name: placement.graph.clone() for name, (_, placement) in target.models.items()}
        self.target, self._snapshot = target, Snapshot(partial(target.function, *target.args, **target.kwargs))
        target.function = partial(self._snapshot.call, target.function)

    @property
    def most_points(self) -> int:
        """Values of θ in a prediction. Each costs a filter, or else a run of SMC."""
        return 200 if all(plan.exact for plan in self.target.plans.values()) else 50

    def plausible(self, u: Tensor, root: Tensor, z: Tensor) -> list[Tensor]:
        """The points u + root·z, but for those that the likelihood rules out, as it may on a logarithmic scale."""

        def log_density(at: Tensor) -> float:
            with self.on({}), contextlib.suppress(*FAILURES):
                return float(self.target.at(at).log_likelihood())
            return -math.inf

        top = log_density(u) - NEGLIGIBLE
        kept = [at for own in z if log_density(at := u + root @ own) > top - float(own.square().sum()) / 2]
        if len(kept) < 0.9 * len(z):
            warnings.warn(
                "The likelihood is far from normal about the estimate, so these intervals are rough. Use MCMC.",
                ReliabilityWarning,
                stacklevel=3,
            )
        return kept or [u]

    def named(self, name: str | None) -> str:
        require(not self.target.reads_draws, "The model function uses its hidden states, so they cannot be drawn anew.")
        names = listing(self.graphs)
        require(name in self.graphs or (name is None and len(self.graphs) == 1), f"Give name= as one of {names}.")
        return name or next(iter(self.graphs))

    @contextlib.contextmanager
    def on(self, graphs: Mapping[str, Data]) -> Iterator[None]:
        """Within this the target runs on the graphs of the fit, but for these others."""
        self._snapshot.require_unchanged("fitted", "Read it before the change, or fit the model again.")
        token = replaced_graphs.set(self.graphs | dict(graphs))
        try:
            with torch.no_grad():
                yield
        finally:
            replaced_graphs.reset(token)

    def point(self, values: Mapping[str, Tensor]) -> Tensor:
        with self.on({}):
            return self.target.unconstrained(
                {n: values[n] for n in self.target.sites}, Target.flatten(self.target.sites)
            )

    def filtered(self, u: Tensor, name: str, graph: Data | None = None) -> Filtered:
        with self.on({} if graph is None else {name: graph}):
            return self.target.at(u).filtered[name]

    def is_exact(self, u: Tensor, name: str) -> bool:
        return self.target.plans[name].exact and cavity.has_cavities(densely(self.filtered(u, name)))

    @isolated
    def predict(self, points: Sequence[Tensor], graph: Data | None, name: str | None, draws: int) -> Prediction:
        require(isinstance(graph, Data | None), "predict takes a graph, such as graph.with_times([...]).")
        name = self.named(name)
        return predict((self.filtered(u, name, graph) for u in points), -(-draws // len(points)))

    @isolated
    @torch.no_grad()
    def pointwise(self, points: Sequence[Tensor], name: str) -> tuple[Filtered, Predicted, Tensor | None]:
        """Each observation given the others and each θ; and, if that is estimated, where it is mostly reliable."""
        first = densely(self.filtered(points[0], name))
        checks.require_checkable(first)
        processes = (densely(self.filtered(u, name)) for u in points)
        if cavity.has_cavities(first):
            return first, checks.exactly(processes), None
        how = choose(first, DEFAULT_PARTICLES, None).run.filtered.guide
        searches = not isinstance(
            how, Linearised | FittedGaussian
        )  # a Gaussian guide needs no search to be fitted to other data
        found = [
            refits.estimated(Particles(one.under(how), DEFAULT_PARTICLES, None), None, searches) for one in processes
        ]
        predicted, _, reliable = zip(*found)
        joined = _records.apply(lambda *each: torch.cat(each, 1), *predicted)
        return first, joined, torch.stack(reliable).float().mean(0) > 0.5

    def leave_one_out(self, points: Sequence[Tensor], name: str | None) -> Checks:
        first, found, usable = self.pointwise(points, self.named(name))
        mixed, k, reliable = refits.left_out(found, found.log_density.new_zeros(len(points)))
        result = checks.as_checks(first, mixed, k, reliable if usable is None else reliable & usable)
        checks.warn_of_unreliable(result, first, "Such an observation pins a state or a parameter: refit without it.")
        return result

    @isolated
    def replicates(self, points: Sequence[Tensor], name: str) -> tuple[Tensor, Tensor]:
        """The observed rows [rows, columns], and new data of the whole process for each θ.

        A diffuse root has no law to be drawn from, so each replicate starts from a draw of it given the data.
        """
        found = []
        for u in points:
            with self.on({}):
                self.target.values(u)
                model, placement = self.target.models[name]
                free = unconditioned(process_of(model, placement.graph, placement.pairing))
                if isinstance(free.process.root, DiffuseRule):
                    free = dataclasses.replace(free, root_guide=self.target.at(u).filtered[name].guiding().root_guide)
                plan, shape = free.plan, (free.plan.index.size, 1, *free.plan.batch_shape, free.plan.noise_size)
                states = guide_forward(free, standard_normal(shape, plan.like)).states
                found.append(cavity.observed_rows(plan, refits.sampled_observations(free.process, states), torch.nan))
        return refits.observed_values(plan), torch.cat(found, 1).movedim(1, 0)

    @isolated
    def variance_from(self, u: Tensor, root: Tensor, name: str) -> Tensor:
        """The variance [vertices, d] that an estimate with the covariance factor `root` adds to real states."""

        def mean(at: Tensor) -> Tensor:
            filtered = self.filtered(at, name)
            plan = filtered.plan
            if plan.exact:
                return smoothing_marginals(densely(filtered))[:, 0, : plan.space.size]
            return guide_forward(filtered, fixed_noise(plan, 64)).states.nanmean(1)

        step = CLOSE if self.target.plans[name].exact else 1.0  # a guide that is fitted afresh is not smooth in θ
        with torch.no_grad():
            slopes = ((mean(u + step * column) - mean(u - step * column)) / (2 * step) for column in root.T)
            return sum((slope.square() for slope in slopes), torch.zeros_like(mean(u)))
