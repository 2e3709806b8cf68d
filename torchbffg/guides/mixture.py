"""A mixture of guides that were linearised from dispersed starts, for states too large for a lattice.

The components are one more batch dimension of the model. Along a series the modes multiply, so a component is chosen
afresh on each edge, and the weight is taken against the whole mixture. The first component is defensive: it follows
only the exact observations of the edge's own child.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import InputError
from torchbffg.guides.clouds import TEMPER
from torchbffg.guides.lattice_steps import choose_with_noise
from torchbffg.guides.linearised import Linearisation, refine
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Move
from torchbffg.messages import Message
from torchbffg.planning.binding import rebind
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths
from torchbffg.support import _records
from torchbffg.support._conventions import DEFENCE
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.guiding.forward import guide_forward, observation_terms
from torchbffg.sweeps.observed import exact_evidence

_FEWEST = 8  # components, however large the model
_WORK = 2**15  # the budget of components × steps × dimensions, which is about a second for 256 particles
ROUNDS_TO_A_MODE = 5  # Gauss–Newton steps from a start to its mode


def _work(plan: Plan) -> int:
    return plan.steps * plan.space.size * math.prod(plan.batch_shape)


def mixture_obstacle(filtered: Filtered) -> str | None:
    """Why this process cannot be guided by a mixture, or None."""
    plan = filtered.plan
    if not plan.traits or (not plan.linearises and not filtered.weighed):
        return "nothing in it is linearised"
    if not plan.index.schedule.is_forest:
        return "a vertex has several parents"
    if plan.space.blocks:
        return "the messages are in blocks"
    if plan.root_edges.covariates is not None:
        return "each graph has parameters of its own"
    if _work(plan) > 2 * _WORK:
        return "the mixture would be too large"
    try:
        with torch.no_grad():
            noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
            states = guide_forward(filtered, noise).paths.states
            filtered.root_guide.score(0 * (roots := states[plan.layout.roots]), Move(roots))
            for group, guide, z, engine in zip(
                plan.layout.groups, filtered.guiding().group_guides, plan.noise_of(noise), plan.engines
            ):
                guide.score(start := group.starts(states), guide.draw(start, z[group.owner_rows], engine))
    except (InputError, NotImplementedError):
        return "its paths have no density"
    return None


class MixtureGuide(EdgeGuide):
    """Its tensors are [rows, 1, components, *batch, ...], and states gain that axis inside it."""

    components: EdgeGuide
    message: Message
    pulled: Message
    log_heights: Tensor  # with these factors, the sum of the messages after the first follows the true g
    evidence: Message | None
    vertices: Tensor
    noise_size: int
    ahead: Callable[[Tensor, Tensor], Tensor]  # log g from the edges below some vertices, given their states

    def _each(self, x: Tensor, axis: int = 2) -> Tensor:
        return x.unsqueeze(axis).expand(*x.shape[:axis], self.log_heights.shape[2], *x.shape[axis:])

    @torch.no_grad()
    def log_parts(self, x: Tensor, engine: Engine) -> Tensor:
        """Each fitted component's part of κg(x). The weight of its noiseless move corrects its linearisation."""
        each = self._each(x)
        noiseless = self.components.draw(each, each.new_zeros(*each.shape[:-1], self.noise_size), engine)
        parts = _records.total(self.log_heights + self.pulled.evaluate(each), noiseless.log_weight)
        assert parts is not None
        return parts[:, :, 1:].nan_to_num(-1e30, -1e30, -1e30)

    def _log_shares(self, x: Tensor, engine: Engine) -> tuple[Tensor, Tensor]:
        parts = self.log_parts(x, engine)
        fitted = parts.log_softmax(2) + math.log1p(-DEFENCE)
        return torch.cat([torch.full_like(fitted[:, :, :1], math.log(DEFENCE)), fitted], 2), parts.logsumexp(2)

    def _weigh(self, x: Tensor, move: Move, log_shares: Tensor, log_pulled: Tensor) -> tuple[Tensor, Tensor]:
        start, end = self._each(x), self._each(move.state)
        points = None if move.points is None else self._each(move.points, 3)
        log_density, log_weight = self.components.score(start, Move(end, None, points))
        ratios = self.message.evaluate(end) - self.pulled.evaluate(start) - (0 if log_weight is None else log_weight)
        mixed = (log_shares + ratios.nan_to_num(-1e30, neginf=-1e30)).logsumexp(2)
        own = 0 if self.evidence is None else self.evidence.evaluate(end)[:, :, 0]
        unscored = 0 * ratios[:, :, 0].detach().clamp(-1, 1)  # NaN where the model's own functions gave NaN
        return log_density[:, :, 0], own - mixed + self.ahead(self.vertices, move.state) - log_pulled + unscored

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        log_shares, log_pulled = self._log_shares(x, engine)
        index = torch.zeros_like(log_pulled, dtype=torch.long)
        if self.noise_size:
            index, noise = choose_with_noise(log_shares.movedim(2, -1), noise.expand(*x.shape[:-1], -1))
        states, _, points = self.components.draw(self._each(x), self._each(noise), engine)
        index = index.unsqueeze(2).unsqueeze(-1)
        chosen = Move(
            states.take_along_dim(index, 2).squeeze(2),
            None,
            None if points is None else points.take_along_dim(index.unsqueeze(1), 3).squeeze(3),
        )
        return chosen._replace(log_weight=self._weigh(x, chosen, log_shares, log_pulled)[1])

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        return self._weigh(x, move, *self._log_shares(x, PORTABLE))


def _components(linearised: Filtered, cloud: Paths) -> Filtered:
    """The process with a leading batch dimension, each entry of which is linearised from one point of the cloud."""
    plan, process = linearised.plan, linearised.process
    count, dims = min(max(_WORK // _work(plan), _FEWEST), cloud.states.shape[1]), cloud.states.dim()
    chosen = torch.linspace(0, cloud.states.shape[1] - 1, count, device=plan.like.device).long()

    starts = _records.apply(lambda x: x.index_select(1 + x.dim() - dims, chosen).unsqueeze(1 + x.dim() - dims), cloud)
    parts = process.parts._replace(batch_shape=(count, *plan.batch_shape), components=True)
    batched = rebind(process, parts)
    return refine(batched, Linearisation(ROUNDS_TO_A_MODE, paths=8, patience=0, detach=True, reference=starts))


class _Mixture:
    """Finds the components' heights by a backward filter on their modes, which are a finite state space."""

    def __init__(self, linearised: Filtered, cloud: Paths) -> None:
        self.linearised, self.plan, self.each = linearised, linearised.plan, _components(linearised, cloud)
        plan, auxiliary = self.each.plan, self.each.auxiliary
        noise = plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size)
        with torch.no_grad():
            self.modes = guide_forward(self.each, noise).paths.states.squeeze(1)
        self.evidence, g = exact_evidence(auxiliary.likelihoods, self.each.process), self.each.centred
        own = (self.evidence or plan.space.flat(g.guess())).about(g).pack()
        powers = own.new_full((plan.batch_shape[0], *plan.ones[1:]), TEMPER).index_fill(0, own.new_zeros(1).long(), 0)
        self.messages = g.unpack(own + (powers * (g.pack() - own)).nan_to_num(0, 0, -1e30))
        self.log_heights = plan.like.new_zeros(plan.layout.size, 1, *plan.batch_shape)
        self.guides = [
            self.guide(edges, group.rows, traits.noise_size, engine)
            for edges, group, traits, engine in zip(auxiliary.edges, plan.layout.groups, plan.traits, plan.engines)
        ]
        for vertices in reversed(plan.layout.levels.order.split([block.size for block in plan.layout.levels.blocks])):
            self.log_heights[vertices] = self._heights(vertices)

    def guide(self, edges: EdgeAuxiliary, rows: Tensor, noise_size: int, engine: Engine) -> MixtureGuide:
        message, evidence = _records.take((self.messages, self.evidence), rows)
        pulled, components = edges.pull(message, engine)
        return MixtureGuide(components, message, pulled, self.log_heights[rows], evidence, rows, noise_size, self.ahead)

    def with_heights(self, guide: MixtureGuide) -> MixtureGuide:
        return dataclasses.replace(guide, log_heights=self.log_heights[guide.vertices])

    @torch.no_grad()
    def ahead(self, vertices: Tensor, x: Tensor) -> Tensor:
        index, total, own = self.plan.index, x.new_zeros(x.shape[:-1]), vertices.numpy(force=True)
        for group, guide, engine in zip(self.plan.layout.groups, self.guides, self.each.plan.engines):
            if len(rows := np.flatnonzero(np.isin(group.parents[:, 0], own))):
                order = np.argsort(own)
                place = index.tensor(order[np.searchsorted(own[order], group.parents[rows, 0])])
                below = self.with_heights(_records.take(guide, index.tensor(rows)))
                total.index_add_(0, place, below.log_parts(x[place], engine).logsumexp(2))
        return total

    @torch.no_grad()
    def _heights(self, vertices: Tensor) -> Tensor:
        """Each message is scaled to the true g at its mode. Components that agree share that height."""
        modes, (message, evidence) = self.modes[vertices], _records.take((self.messages, self.evidence), vertices)
        others = [(own, None) for own in self.linearised.process.observations if not own.rule.traits.exact]
        true = _records.total(
            self.ahead(vertices, modes),
            observation_terms(others, vertices.numpy(force=True), modes),
            None if evidence is None else evidence.evaluate(modes.unsqueeze(1)).squeeze(1),
        )
        assert true is not None
        across = message.evaluate(modes.unsqueeze(2))  # [rows, mode, component, *batch]
        at_own = across.diagonal(dim1=1, dim2=2).movedim(-1, 1)
        drop = across - at_own.unsqueeze(1)
        alike = ((drop + drop.transpose(1, 2)) / 2).nan_to_num(-math.inf).clamp_max(0)[:, 1:].logsumexp(1)
        return (true - at_own - alike).nan_to_num(-1e30, -1e30, -1e30).unsqueeze(1)


def mix_guides(linearised: Filtered, guide: Guide, cloud: Paths) -> Filtered:
    """The same process, guided by a mixture of guides that start from points of the `cloud`."""
    plan, mixture = linearised.plan, _Mixture(linearised, cloud)
    roots, root_noise = plan.layout.roots, linearised.process.root.traits.noise_size
    root_guide = mixture.guide(mixture.each.auxiliary.root, roots, root_noise, PORTABLE)
    nothing = plan.like.new_zeros(len(roots), 1, *plan.batch_shape, plan.space.size)
    at_roots = root_guide.log_parts(nothing, PORTABLE).logsumexp(2)
    guides = plan.layout.levels.by_block([mixture.with_heights(own) for own in mixture.guides])
    return linearised.steered(guide, [(own, None) for own, _ in linearised.weighed], at_roots, root_guide, dict(guides))
