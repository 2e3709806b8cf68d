"""Backward filtering: messages pass from the leaves to the roots."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from torchbffg.engines.choice import run_together
from torchbffg.engines.portable import PORTABLE
from torchbffg.engines.portable.scans import filter_chain
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.compositions.product import ProductAuxiliary
from torchbffg.kernels.gaussians.blocks import BlockAuxiliary
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.interface import Between, EdgeAuxiliary, EdgeGuide, Loop, LoopCall, SteppedAuxiliary
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.blocks import BlockMessage
from torchbffg.planning.layout import Levels, rows_last
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Observations, Process
from torchbffg.planning.strategy import Algorithm
from torchbffg.support import _records
from torchbffg.support._memory import require_room
from torchbffg.support._modes import isolated, lazy
from torchbffg.support._records import all_are
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form
from torchbffg.sweeps.contraction import filter_forest
from torchbffg.sweeps.guide import Guide, Linearised
from torchbffg.sweeps.square_root import RowSweep, pull_step

Weighed = Sequence[tuple[Observations, Message | None]]
LINEARISED = Linearised()


@dataclass(frozen=True, eq=False)
class Filtered:
    """The result of the backward filter.

    Attributes:
        messages: g at each vertex, in the user's order. For real states it has `c` [*batch, vertices], `F` and `H`,
            with g(x) = exp(c + Fᵀx − ½xᵀHx), and `pins` for exact observations. For finite states, `log_values` and
            `c`.
        log_normalizer: log g at the root, averaged over the root's law: [*batch], or [*batch, graphs].
    """

    auxiliary: Auxiliary
    centred: Message  # g at each vertex, as the sweeps hold it
    at_roots: Tensor  # [roots, 1, *batch]: the terms of the log-normalizer
    totals: Tensor  # [graphs, 1, *batch]: their sums
    root_guide: EdgeGuide
    weighed: Weighed  # the observations that weigh a path, each with the part of it that the guide has already counted
    between: list[Between] | None = None  # from a sweep of the whole graph: for each group, g between its steps
    level_guides: dict[int, EdgeGuide] | None = None  # from a sweep level by level: the guide of each block
    refilter: "Callable[[], Filtered] | None" = None  # where the steps have a slack, this filters with it
    guide: Guide = LINEARISED  # with θ and the data, this is all that the forward sweep depends on
    replaced: "Filtered | None" = None  # the model's first filter, if this is under another guide
    own_guides: list[EdgeGuide] | None = None  # for each group, if some kernel makes its guide in its own way
    settled: bool | None = None  # whether the plain rounds of linearisation sufficed; None if the user fixed the rounds
    posterior_noise: Callable[[Tensor], Tensor] | None = None  # for an exact model on a network: see `networks.py`
    pilot: Any = None  # the bootstrap filter that a discounted guide took its reference from, if it was given none

    @property
    def process(self) -> Process:
        return self.auxiliary.process

    @property
    def plan(self) -> Plan:
        return self.auxiliary.process.plan

    @property
    def linearised(self) -> "Filtered":
        return self.replaced or self

    @property
    def log_normalizer(self) -> Tensor:
        return self.plan.by_graph_last(self.totals, self.plan.batch_shape)

    @lazy
    def messages(self) -> Message:
        shape, plain = (self.plan.index.size, 1, *self.plan.batch_shape), self.plan.layout.visible(self.centred).plain()
        full = _records.apply(lambda x: x.expand(*shape, *x.shape[len(shape) :]), plain)
        return rows_last(full, shape[2:], len(shape) - 2)

    @lazy
    def unconditioned(self) -> "Filtered":
        return unconditioned(self.process)

    @property
    def obstacle(self) -> str | None:
        """Why its paths are drawn in torch, whatever the plan allows; or None."""
        if not self.guide.is_native:
            return f"a {self.guide.name} guides the paths"
        return self.plan.guided_obstacle if self.auxiliary.form.guided else None

    def under(self, guide: Guide) -> "Filtered":
        """The same process under this guide. One that has been put in place already is kept."""
        return self if guide is self.guide else guide.steer(self)

    def steered(
        self, guide: Guide, weighed: Weighed, at_roots: Tensor, root_guide: EdgeGuide, guides: dict[int, EdgeGuide]
    ) -> "Filtered":
        """This result with other guides, one for each block. Its messages stay those of the linearised filter."""
        totals = self.plan.per_graph([(self.plan.layout.roots, at_roots)], (1, *self.plan.batch_shape))
        return Filtered(
            self.auxiliary, self.centred, at_roots, totals, root_guide, weighed, None, guides, None, guide, self
        )

    @cached_property
    @isolated
    def _with_slack(self) -> "Filtered":
        assert self.refilter is not None
        return self.refilter()

    def guiding(self) -> "Filtered":
        """The result whose guides steer the forward sweep."""
        return self if self.refilter is None else self._with_slack

    def whole_guides(self) -> list[EdgeGuide] | None:
        """The guide of each group with g at every vertex, which is what an engine needs to sweep the whole graph."""
        if self.level_guides is not None or self.own_guides is not None:
            return None
        return [edge.guide(self.centred, own) for edge, own in zip(self.auxiliary.edges, self._between())]

    def _between(self) -> list[Between]:
        return self.between or [None] * len(self.auxiliary.edges)

    @lazy
    def group_guides(self) -> list[EdgeGuide]:
        if self.own_guides is not None:
            return self.own_guides
        if self.level_guides is not None:
            return self.plan.layout.levels.by_group(self.level_guides)
        edges = zip(self.auxiliary.edges, self.plan.layout.groups, self._between())
        return [edge.guide(_records.take(self.centred, group.rows), own) for edge, group, own in edges]

    @lazy
    def block_guides(self) -> dict[int, EdgeGuide]:
        if self.level_guides is not None and self.own_guides is None:
            return self.level_guides
        return self.plan.layout.levels.by_block(self.prepared_guides)

    @lazy
    def prepared_guides(self) -> list[EdgeGuide]:
        """The guides of the groups, for a caller that takes a few of their edges at a time."""
        return [own.prepared(engine) for own, engine in zip(self.group_guides, self.plan.engines)]


def _finish(
    auxiliary: Auxiliary,
    centred: Message,
    between: list[Between] | None = None,
    level_guides: dict[int, EdgeGuide] | None = None,
    refilter: Callable[[], Filtered] | None = None,
) -> Filtered:
    """Pull the roots' messages back through the root's law."""
    plan, root = auxiliary.process.plan, auxiliary.root
    roots, message = plan.layout.roots, _records.take(centred, plan.layout.root_rows)
    guide: EdgeGuide
    if isinstance(root, FixedRoot):
        at_roots, guide = root.integrate(message), root
    else:
        pulled, guide = root.pull(message.dense() if isinstance(message, BlockMessage) else message, PORTABLE)
        at_roots = pulled.evaluate(plan.like.new_zeros(len(roots), *plan.ones, plan.space.size))
    if at_roots.shape[0] < roots.shape[0]:
        at_roots = at_roots.expand(len(roots), *at_roots.shape[1:])
    totals = plan.per_graph([(roots, at_roots)], (1, *plan.batch_shape))
    weighed = [
        (own, g) for own, g in zip(auxiliary.process.observations, auxiliary.likelihoods) if not own.rule.traits.exact
    ]
    return Filtered(auxiliary, centred, at_roots, totals, guide, weighed, between, level_guides, refilter)


class BackwardFilter(MessagePassing):
    """The backward filter, as a message-passing layer from the leaves to the roots.

    A message is a guiding function that has been pulled back along an edge. Aggregation fuses the messages at a vertex,
    by adding their (c, F, H). The result has the `messages` and the `log_normalizer` that `GuidedPath` describes.

    On the portable engine the layer propagates once for each level, over all the edges and graphs at that level. On a
    deep Gaussian forest it propagates once for each round of tree contraction. The fused engine runs it in native code.

    Example:
        >>> filtered = BackwardFilter()(model.bind(graph))
        >>> precisions = filtered.messages.H
    """

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    @isolated
    def forward(self, process: Auxiliary) -> Filtered:
        """Filter the auxiliary `process`, which is what `Model.bind` returns."""
        process.process.parts.snapshot.require_unchanged()
        return self._filter(process)

    def _filter(self, auxiliary: Auxiliary) -> Filtered:
        plan, slack = auxiliary.process.plan, auxiliary.form.slack
        layout, evidence = plan.layout, auxiliary.evidence
        for traits, group in zip(plan.traits, layout.groups):
            shape = (len(group.vertices), traits.points, *plan.batch_shape, plan.space.message_size)
            require_room("The backward messages", shape, plan.like, "Take fewer steps, or a smaller batch.")
        if slack is not None:
            refilter = torch.set_grad_enabled(torch.is_grad_enabled())(
                lambda: _finish(auxiliary, self._by_rows(auxiliary, slack))
            )
            return _finish(auxiliary, self._by_rows(auxiliary), refilter=refilter)
        if plan.exact and auxiliary.form.guided and not plan.index.schedule.is_forest:
            from torchbffg.sweeps.networks import completed  # which runs the forward sweep, and so imports this module

            return completed(self._by_level(auxiliary))
        unpinned = isinstance(evidence, GaussianMessage) and evidence.pins is None
        filters = [own.filter if unpinned and isinstance(own, HasLinearFilter) else own for own in auxiliary.edges]
        at_once = plan.strategy.allows(Algorithm.NATIVE_FILTER) or plan.strategy.allows(Algorithm.PARALLEL_FILTER)
        if not at_once or not (whole := self._whole(auxiliary, filters, evidence)):
            return self._by_level(auxiliary)
        if filters == auxiliary.edges:
            return _finish(auxiliary, *whole)
        groups = zip(auxiliary.edges, layout.groups, plan.engines)  # these make their guides in their own way
        guides = [own.pull(_records.take(whole[0], group.rows), engine)[1] for own, group, engine in groups]
        return replace(_finish(auxiliary, whole[0]), own_guides=guides)

    def _whole(
        self, auxiliary: Auxiliary, edges: Sequence[EdgeAuxiliary], evidence: Message
    ) -> tuple[Message, list[Between]] | None:
        """g at each vertex and between the steps, from native code or in logarithmic depth; None if neither serves."""
        plan, layout = auxiliary.process.plan, auxiliary.process.plan.layout
        if isinstance(evidence, ProductMessage) and (products := all_are(ProductAuxiliary, edges)):
            by_part = zip(zip(*(own.auxiliaries for own in products)), evidence.parts)
            parts = list(itertools.takewhile(bool, (self._whole(auxiliary, *part) for part in by_part)))
            if len(parts) < len(evidence.parts):
                return None
            messages, between = zip(*parts)
            return evidence._replace(parts=messages), list(zip(*between))
        if isinstance(evidence, BlockMessage) and (blocks := all_are(BlockAuxiliary, edges)):
            inner = self._whole(auxiliary, [own.inner for own in blocks], evidence.blocks)
            return inner and (BlockMessage(cast(GaussianMessage, inner[0])), inner[1])
        if not (stepped := all_are(SteppedAuxiliary, edges)):
            return None
        calls = [own.pull_call(evidence) for own in stepped] if plan.strategy.allows(Algorithm.NATIVE_FILTER) else []
        if swept := run_together(plan.engines, layout.itinerary, calls):
            pulled = swept[0][0]
            if isinstance(evidence, GaussianMessage) and isinstance(pulled, GaussianMessage):
                pulled = pulled._replace(pins=evidence.pins)
            return pulled, [between for _, between in swept]
        if not plan.strategy.allows(Algorithm.PARALLEL_FILTER) or auxiliary.form.discount is not None:
            return None
        gaussian = all_are(GaussianAuxiliary, edges)
        if gaussian and not auxiliary.form.sharp and not any(own.potential for own in gaussian):
            return filter_forest(plan, gaussian, cast(GaussianMessage, evidence), self._send)
        if finite := all_are(FiniteAuxiliary, edges):
            order = plan.index.tensor(layout.schedule.depth.argsort())
            matrices = _records.join([own.filtering[:, 0] for own in finite], [len(g.vertices) for g in layout.groups])
            chain = _records.take(cast(FiniteMessage, evidence), order)
            scanned = filter_chain(chain, _records.take(matrices, layout.by_vertex[order[1:]] - 1))
            return _records.take(scanned, order.argsort()), [None] * len(edges)
        return None

    def _send(self, edge_index: Tensor, terms: Tensor, size: int) -> Tensor:
        return cast(Tensor, self.propagate(edge_index, size=(len(terms), size), terms=(terms, None), pull=lambda x: x))

    def _by_level(self, auxiliary: Auxiliary) -> Filtered:
        plan, evidence = auxiliary.process.plan, auxiliary.evidence
        levels, guides = plan.layout.levels, {}
        sizes, edges = [block.size for block in levels.blocks], levels.by_block(auxiliary.edges)
        frames = _records.split(_records.take(evidence, levels.order), sizes)
        inbox = list(evidence.pack().expand(plan.layout.size, 1, *plan.batch_shape, -1)[levels.order].split(sizes))

        def pull(number: int, terms: Tensor) -> Tensor:
            group, size, sources, edge_index = levels.blocks[number]
            above = _records.join([frames[source] for source in sources], [sizes[source] for source in sources])
            message = frames[number].unpack(terms[:: len(terms) // size])
            pulled, guides[number] = edges[number].pull(message, plan.engines[group])
            return pulled.about(_records.take(above, edge_index[0])).pack().expand_as(terms)

        inbox = self.upward(levels, inbox, pull)
        return _finish(auxiliary, evidence.unpack(torch.cat(inbox)[levels.restore]), level_guides=guides)

    def _by_rows(self, auxiliary: Auxiliary, slack: Tensor | None = None) -> Message:
        """The square-root filter. All its edges take the same step, whatever their kernels."""
        rows, plan = RowSweep(auxiliary, slack), auxiliary.process.plan
        loop = Loop(pull_step, rows.steps, 1, plan.space.size**3, upward=True)
        call = LoopCall(loop, rows.initial, lambda ran: rows.messages(ran.carry))
        if swept := run_together(plan.engines[:1], rows.tree.layout.itinerary, [call], optional=True):
            return swept[0]
        levels = rows.tree.layout.levels
        steps = levels.by_block([rows.steps])
        inbox = self.upward(
            levels,
            rows.initial[levels.order].split([block.size for block in levels.blocks]),
            lambda number, terms: PORTABLE.run(loop._replace(inputs=steps[number]), terms).carry,
        )
        return rows.messages(torch.cat(inbox)[levels.restore])

    def upward(self, levels: Levels, own: Sequence[Tensor], pull: Callable[[int, Tensor], Tensor]) -> list[Tensor]:
        """The terms of each block: its `own`, and what `pull(block, terms)` sends up from the blocks below it."""
        inbox = list(own)
        for number in range(len(inbox) - 1, 0, -1):
            _, size, sources, edge_index = levels.blocks[number]
            above = [levels.blocks[source].size for source in sources]
            received = self.propagate(
                edge_index.flip(0), size=(size, sum(above)), terms=(inbox[number], None), pull=partial(pull, number)
            )
            for source, terms in zip(sources, received.split(above)):
                inbox[source] = inbox[source] + terms
        return inbox

    def message(self, terms_j: Tensor, pull: Callable[[Tensor], Tensor]) -> Tensor:
        return pull(terms_j)


_shared_layer = functools.cache(BackwardFilter)  # it holds no state, and building one costs more than a fused sweep


@isolated
def filter_backward(auxiliary: Auxiliary) -> Filtered:
    return _shared_layer()._filter(auxiliary)


def pass_upward(levels: Levels, own: Sequence[Tensor], pull: Callable[[int, Tensor], Tensor]) -> list[Tensor]:
    return _shared_layer().upward(levels, own, pull)


def unconditioned(process: Process) -> Filtered:
    """The filter with g = 1 everywhere, under which the forward sweep simulates the process itself."""
    return filter_backward(AuxiliaryFamily(process, Form(guided=False)).about(None))
