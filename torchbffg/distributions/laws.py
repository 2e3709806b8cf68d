"""The law of the paths when they are guided toward the data, as a Pyro distribution."""

import functools
import math
from functools import cached_property

import torch
from torch import Tensor

from torchbffg.distributions import scores
from torchbffg.distributions.bound import Bound, require_gaussian, smoother_bound
from torchbffg.distributions.checks import Checks, leave_one_out
from torchbffg.distributions.explain import explanation
from torchbffg.distributions.gradients import warning_of_jumps
from torchbffg.distributions.jumps import weights_jump
from torchbffg.distributions.laplace import laplace
from torchbffg.distributions.one_step import one_step_ahead
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.weights import Diagnostics, alive, effective_sample_size, pareto_k
from torchbffg.distributions.path_law import PathLaw
from torchbffg.distributions.policy.choice import checked_smc, guide_to_keep
from torchbffg.distributions.policy.search import Need
from torchbffg.distributions.predictions import Prediction, predict
from torchbffg.engines.choice import EngineReport
from torchbffg.errors import require
from torchbffg.guides.filtering import Deferred, Outcome, coarse_step_along_paths, densely, under_training_guide
from torchbffg.guides.kinds import GuideReport
from torchbffg.guides.references import References
from torchbffg.guides.training import Training
from torchbffg.kernels.gaussians.blocks import BlockAuxiliary
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.messages import Message
from torchbffg.messages.space import Measure
from torchbffg.planning.binding import with_dense_messages
from torchbffg.planning.layout import rows_last
from torchbffg.planning.process import Process, require_proper_root
from torchbffg.support import _private
from torchbffg.support._linalg import eye
from torchbffg.support._memory import CHUNK, MOST_NUMBERS
from torchbffg.support._modes import isolated, lazy
from torchbffg.support._transfers import upload
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.draw import Draw
from torchbffg.sweeps.guiding.forward import checked_noise
from torchbffg.sweeps.guiding.history import by_edge
from torchbffg.sweeps.smoothing.marginals import smoothing_marginals


class GuidedPath(PathLaw):
    """The process guided toward the data, from `model(graph)`. It has all the methods of `PathLaw` too.

    Its paths follow the posterior once they are weighted by `draw.log_weight`. If the model is `exact`, they do so
    without weights.

    Example:
        >>> guided = model(graph)
        >>> log_likelihood, draw = guided.log_likelihood(), guided.draw(100)
    """

    def __init__(self, filtered: Filtered | Deferred, chooses: bool = True) -> None:
        super().__init__(filtered)
        self._chooses = chooses and "Vmap" not in _private.transforms()  # its members must share one guide
        self._with_gradients = torch.is_grad_enabled()

    @cached_property
    def _chosen(self) -> tuple[Filtered, GuideReport]:
        if not self._chooses and self._stored.process.parts.guide == "auto":
            return self._stored, GuideReport.of(self._stored.guide.name, "it was fixed")
        with torch.inference_mode(False), torch.set_grad_enabled(self._with_gradients):
            return guide_to_keep(self._stored, Need(with_density=True, prefers_first=True))

    @property
    def _proposal(self) -> Filtered:
        self._source.process.parts.snapshot.require_unchanged()
        return self._chosen[0]

    @property
    def guide(self) -> GuideReport:
        """The kind of guide that draws follow, as a string whose attribute `reason` says why.

        `smc` tests the guide more strictly, and may choose another. Its result has a `guide` too.
        """
        if "_chosen" not in vars(self):
            self._source.process.parts.snapshot.require_unchanged()
        return self._chosen[1]

    @property
    def engine(self) -> EngineReport:
        """The engine, as in `PathLaw`. It is "portable" once a lattice or a mixture has been chosen as the guide."""
        is_unfiltered = isinstance(self._source, Deferred) and (self._source.trains or self._source.totals is not None)
        plan = self._plan if is_unfiltered else self._stored.plan
        asked = self._source.process.parts.guide
        steered = f"a {asked} guides the paths" if asked in ("lattice", "mixture") else None
        steered = (
            self._chosen[0].obstacle
            if "_chosen" in vars(self)
            else steered or (None if is_unfiltered else self._stored.obstacle)
        )
        return EngineReport.of(plan.engines, plan.note, steered and f"{steered}, in torch")

    @isolated
    def explain(self) -> str:
        """Say which algorithm runs each sweep and which guide the draws follow, why, and what would be faster."""
        guide = self.guide
        return explanation(self._filtered, self.engine, guide, self._proposal)

    @property
    def exact(self) -> bool:
        """Whether the likelihood needs no simulation, as in a linear Gaussian or finite model on a tree."""
        return self._plan.exact

    @property
    def log_normalizer(self) -> Tensor:
        """The log-likelihood under the auxiliary, which is log g at the root. It is [*batch], or [*batch, graphs]."""
        if isinstance(self._source, Deferred) and self._source.totals is not None:
            return self._plan.by_graph_last(self._source.totals, self._plan.batch_shape)
        return self._stored.log_normalizer

    @property
    def messages(self) -> Message:
        """The guiding function g at each vertex.

        For real states it has `c`, `F` and `H`, with g(x) = exp(c + Fᵀx − ½xᵀHx), and `pins` for the exact
        observations. For finite states it has `log_values` and `c`.
        """
        return self._stored.messages

    @lazy
    def law(self) -> PathLaw:
        """The unconditioned law of the same model on the same graph."""
        require_proper_root(self._source.process)
        return PathLaw(unconditioned(self._filtered.process))

    @property
    def auxiliary(self) -> LinearStep:
        """The linear steps x ↦ matrix·x + offset + scale·z that the backward filter used.

        Each of the three has the shape [*batch, edges, steps, ...]. They exist only for a model with one Gaussian or
        diffusion kernel, on a tree.
        """
        filtered, found = self._stored, list[LinearStep]()
        plan, groups = filtered.plan, filtered.plan.layout.groups
        is_one_kernel = plan.layout.is_forest and plan.layout.size == plan.index.size
        for group, edges in zip(groups, filtered.auxiliary.edges):
            edges = edges.filter if isinstance(edges, HasLinearFilter) else edges
            edges = edges.dense() if isinstance(edges, BlockAuxiliary) else edges
            if not (isinstance(edges, GaussianAuxiliary) and is_one_kernel and group.kind == groups[0].kind):
                break
            (matrix, offset, scale), lead = edges.linear, (len(group.vertices), edges.count, 1, *plan.batch_shape)
            tables = (eye(plan.space.size, plan.like) if matrix is None else matrix, offset, scale)
            found.append(LinearStep(*(x.expand(*lead, *x.shape[-event:]) for x, event in zip(tables, (2, 1, 2)))))
        require(
            found and len(found) == len(groups), "auxiliary is shown for one Gaussian or diffusion kernel on a tree."
        )
        rows, rests = (
            [group.edges[:, 0] for group in groups],
            (eye(plan.space.size, plan.like), *plan.like.new_zeros(2)),
        )
        full = [by_edge(same, rows, 0, 1, [rest] * len(rows)) for same, rest in zip(zip(*found), rests)]
        rank = len(plan.batch_shape)
        return LinearStep(*rows_last([x.movedim(1, 2 + rank) for x in full], plan.batch_shape, rank))

    def observation_log_prob(self, value: Tensor, *, by_graph: bool = False) -> Tensor:
        """Return log p(y | path). Added to `law.log_prob`, it gives the joint log-density of the path and the data."""
        return self._summed(scores.observation_log_probs(self._filtered, value), by_graph)

    @isolated
    def marginals(self) -> Measure:
        """Return the posterior of each vertex's state, without sampling. The model must be exact.

        Real states give a `mean` [*batch, vertices, d] and a `covariance`. Finite states give probabilities
        [*batch, vertices, sites, states]. A `Parallel` gives a tuple, with one of those for each part.
        """
        require(
            self.exact,
            "marginals() needs an exact model. Use guided.smc(particles).draw, and weight its states by log_weight.",
        )
        batch_shape, laws = self._plan.batch_shape, smoothing_marginals(densely(self._filtered))
        return self._plan.space.unpack(rows_last(laws, batch_shape, len(batch_shape)))

    def predict(self, draws: int = 2000) -> Prediction:
        """Predict the hidden `states` and a new observation `y` at every vertex, at these fixed parameters."""
        return predict([self._filtered], draws)

    def leave_one_out(self, particles: int = 1024, refits: int | None = None) -> Checks:
        """Predict each observation from all the others.

        In an exact model this is exact, and takes linear time. Otherwise it reweights the paths of SMC, and runs SMC
        again without each observation for which that is unsound. It warns of any prediction that is not `reliable`.

        Args:
            particles: the number of particles of SMC.
            refits: the most runs of SMC without an observation. Any further observation that needs one gets NaN.
        """
        return leave_one_out(self._filtered, particles, refits)

    def one_step_ahead(self, particles: int = 4096) -> Checks:
        """Predict each observation of a series from the earlier ones.

        This is exact if the model is. Otherwise it runs a bootstrap filter with so many `particles`, or a Gaussian
        forward filter if that collapses. The log-densities add up to the log-likelihood.
        """
        return one_step_ahead(self._filtered, particles)

    def smc(self, particles: int | None = DEFAULT_PARTICLES, *, generator: torch.Generator | None = None) -> Particles:
        """Run sequential Monte Carlo, for an estimate of the likelihood and weighted draws of the paths.

        It warns if the estimate is unreliable.

        Args:
            particles: the number of particles. None starts with 256. Unless their guide is very costly, it
                then adds more until the standard error is 0.2, or they draw 10⁸ random numbers in all. If the error is
                still above 0.45, it draws up to four times as many.
            generator: the source of the noise.
        """
        self._check_step_size()
        return checked_smc(self._filtered, particles, generator)

    def _check_step_size(self) -> None:
        if coarse := coarse_step_along_paths(self._filtered):
            coarse.warn()

    def log_likelihood(self, particles: int | None = None, *, generator: torch.Generator | None = None) -> Tensor:
        """Return the log-likelihood, which is differentiable in the parameters.

        It is exact if the model is. Otherwise it is the logarithm of an unbiased estimate by `smc`, which takes the
        same arguments. If there are too few particles to keep a GPU busy, the CPU makes that estimate in its place.
        """
        source, count = self._source, particles if isinstance(particles, int) else DEFAULT_PARTICLES
        if isinstance(source, Deferred) and (moved := source.on_cpu(count)):
            return upload(GuidedPath(moved).log_likelihood(particles, generator=generator), self._plan.like.device)
        return self.log_normalizer if self.exact else self.smc(particles, generator=generator).log_likelihood

    def laplace(self) -> Tensor:
        """Return Laplace's approximation to the log-likelihood, which is deterministic and differentiable.

        It is exact if the model is. Otherwise it sees one mode of the paths, and `log_likelihood` shows how far off it
        is. The state must be real, and each kernel Gaussian or a diffusion. The observations may have any smooth law.
        """
        if self.exact:
            return self.log_normalizer
        self._check_step_size()
        return self._plan.by_graph_last(laplace(self._filtered), self._plan.batch_shape)

    @isolated
    def smoother_bound(
        self,
        references: References | None = None,
        *,
        draws: int = 2,
        terms: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Bound:
        """Return a lower bound on the log-likelihood that simulates nothing, as its `value`, `fit` and `divergence`.

        The paths are those of the linearised model given the data, so each network is called once, on all their points
        together. The bound is exact for a linear model. It is loose where the paths have several modes.

        Args:
            references: the paths that earlier calls left for these graphs. They save most of the time of a call.
            draws: the number of paths. They come in antithetic pairs.
            terms: the most steps, and the most observations, at which each kernel is scored. They are chosen at random.
            generator: the source of the noise.
        """
        require(isinstance(references, References | None), "smoother_bound takes a References. Pass draws by keyword.")
        require(draws > 0 and (terms is None or terms > 0), "smoother_bound needs draws and terms that are positive.")
        process = self._source.process
        process.parts.snapshot.require_unchanged()
        require_gaussian(process)
        process = (
            with_dense_messages(process, "the smoother's bound needs that") if process.plan.space.blocks else process
        )
        how = Training(references, detach=bool(references), with_pair=not references, but_seen=True)
        work = functools.partial(
            smoother_bound, draws=draws, terms=terms, generator=generator, is_cheap=bool(references)
        )
        return under_training_guide(process, how, work)

    def elbo(
        self,
        particles: int = 1,
        *,
        noise: Tensor | None = None,
        generator: torch.Generator | None = None,
        references: References | None = None,
    ) -> Tensor:
        """Return the mean log-weight of some paths. It is a differentiable lower bound on the log-likelihood."""
        return self._log_weights(particles, noise, generator, references).mean(0)

    def importance_weighted_bound(
        self,
        particles: int = 16,
        *,
        noise: Tensor | None = None,
        generator: torch.Generator | None = None,
        references: References | None = None,
    ) -> Tensor:
        """Return the logarithm of the mean weight of some paths.

        This lower bound is tighter than `elbo`, and approaches the log-likelihood as `particles` grows. In a training
        step, both fit their guide about the `references` if those are given.
        """
        log_weight = self._log_weights(particles, noise, generator, references)
        return log_weight.logsumexp(0) - math.log(len(log_weight))

    @isolated
    def _log_weights(
        self,
        particles: int,
        noise: Tensor | None,
        generator: torch.Generator | None,
        references: References | None = None,
    ) -> Tensor:
        if self.exact:
            return self.log_normalizer.unsqueeze(0)
        require(
            noise is None or noise.dim() == len(self.batch_shape) + 3,
            "The noise needs one leading axis of particles: guided.noise(n).",
        )
        source, given = self._source, noise is not None
        source.process.parts.snapshot.require_unchanged()
        plan = source.plan
        most = max(64, 2 * CHUNK // (plan.index.size * plan.unpadded_noise_size * math.prod(plan.batch_shape)))
        if not given and not torch.is_grad_enabled() and plan.like.is_cpu and particles > most:
            counts = [min(most, particles - done) for done in range(0, particles, most)]
            return torch.cat([self._log_weights(count, None, generator) for count in counts])
        # A training step may be run again, and must then get the same noise.
        driving = functools.cache(
            lambda own: self._fresh_noise(own, particles, generator) if noise is None else checked_noise(own, noise)
        )

        def weigh(under: Filtered) -> Outcome[tuple[Tensor, bool]]:
            drawn, lead = self._checked_draw(driving(under.plan), under, mend=True)
            jumps = drawn.totals.requires_grad and weights_jump(under, drawn.paths.states)
            return Outcome((Draw(drawn, lead).log_weight, jumps), drawn.totals.detach().amax(1, keepdim=True))

        if isinstance(source, Deferred) and source.trains and not given and torch.is_grad_enabled():
            log_weight, jumps = under_training_guide(source.process, Training(references), weigh)
        else:  # a bound holds for any guide, so none is searched for
            log_weight, jumps = weigh(self._filtered if source.process.parts.guide == "auto" else self._proposal).result
        if jumps:
            return warning_of_jumps(log_weight, "Use log_likelihood(), or smooth the function.")
        return log_weight

    @torch.no_grad()
    def diagnose(self, particles: int = 1000, *, generator: torch.Generator | None = None) -> Diagnostics:
        """Measure how even the weights are, and find the edges that spoil them. Print the result to read it."""
        self._check_step_size()
        index, weights, variance = self._plan.index, [], self._plan.like.new_zeros(())
        per_particle = index.size * self._plan.unpadded_noise_size * self.batch_shape.numel()
        share = max(32, MOST_NUMBERS // per_particle)  # to bound memory
        for done in range(0, particles, share):
            drawn, _ = self._checked_draw(self._fresh_noise(self._plan, min(share, particles - done), generator))
            weights.append(alive(drawn.totals).movedim(1, 0).flatten(1))
            terms = drawn.by_edge.nan_to_num(-10, -10, -10)  # a dead path counts as a very light one
            variance = variance + terms.var(1, correction=0).reshape(index.size, -1).amax(1) * terms.shape[1]
        log_weight = torch.cat(weights)
        worst = log_weight[:, effective_sample_size(log_weight).argmin()]
        shares, vertices = (variance / variance.sum()).topk(min(3, index.size))
        edges = [
            (index.name(v), s) for v, s in zip(vertices.tolist(), shares.tolist()) if s > 0 and variance.sum() > 1e-12
        ]
        return Diagnostics(
            particles, float(effective_sample_size(worst)), float(worst[worst.isfinite()].std()), pareto_k(worst), edges
        )


def filtered_of(law: PathLaw) -> Filtered:
    """The backward filter behind a distribution."""
    return law._filtered


def proposal_of(law: PathLaw) -> Filtered:
    """The backward filter behind a distribution, under the guide that its draws follow."""
    return law._proposal


def process_behind(law: PathLaw) -> Process:
    """The model on its graph, before any filter."""
    return law._source.process
