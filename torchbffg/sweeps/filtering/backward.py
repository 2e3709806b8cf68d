"""Backward filtering: messages pass from the leaves to the roots."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import torch
from torch import Tensor

from torchbffg.engines.choice import run_together
from torchbffg.engines.portable import PORTABLE
from torchbffg.engines.portable.scans import filter_chain
from torchbffg.errors import require
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.compositions.product import ProductAuxiliary
from torchbffg.kernels.gaussians.blocks import BlockAuxiliary
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.interface import Between, EdgeAuxiliary, EdgeGuide, Loop, LoopCall, SteppedAuxiliary
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import FiniteMessage, GaussianMessage, Message, ProductMessage
from torchbffg.messages.blocks import BlockMessage
from torchbffg.planning.layout import Levels
from torchbffg.planning.process import Process
from torchbffg.planning.strategy import Algorithm
from torchbffg.support import _private, _records
from torchbffg.support._memory import require_room
from torchbffg.support._modes import isolated
from torchbffg.support._records import all_are
from torchbffg.sweeps.auxiliary import Auxiliary, AuxiliaryFamily, Form
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.filtering.contraction import filter_forest
from torchbffg.sweeps.filtering.levels import Corrected, LevelSweep, WatchedSweep
from torchbffg.sweeps.filtering.square_root import RowSweep, pull_step
from torchbffg.sweeps.layer import Layer
from torchbffg.sweeps.smoothing.networks import completed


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


class BackwardFilter(Layer):
    """The backward filter, as a message-passing layer from the leaves to the roots.

    A message is a guiding function that has been pulled back along an edge. Aggregation fuses the messages at a vertex,
    by adding their (c, F, H). The result has the `messages` and the `log_normalizer` that `GuidedPath` describes.

    A subclass may override `message`, `aggregate` and `update`, and any layer may be given hooks. Such a layer
    propagates once for each level, over all the edges and graphs at that level. It may change the messages at will, as
    the weights of the paths make up for that. A plain layer takes the fastest algorithm that gives the same result:
    native code, tree contraction, or those levels.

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
        return self._filter(process) if _private.is_plain(self, BackwardFilter) else self._as_written(process)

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

    def _send(
        self,
        edge_index: Tensor,
        terms: Tensor,
        size: int,
        pull: Callable[[Tensor], Tensor] = lambda terms: terms,
        frame: Message | None = None,
        vertices: Tensor | None = None,
    ) -> Tensor:
        """Propagate, with all the arguments that an override may ask for."""
        shape = len(terms), size
        sent = self.propagate(edge_index, size=shape, terms=(terms, None), pull=pull, frame=frame, vertices=vertices)
        return cast(Tensor, sent)

    def _by_level(self, auxiliary: Auxiliary) -> Filtered:
        sweep = LevelSweep(auxiliary)
        inbox = self.upward(sweep.levels, sweep.own, sweep.pull)
        return _finish(auxiliary, sweep.messages(inbox), level_guides=sweep.guides)

    def _as_written(self, auxiliary: Auxiliary) -> Filtered:
        """Propagate through the user's methods and hooks, and weigh the paths for whatever those change."""
        require(
            auxiliary.form.slack is None,
            f"{type(self).__name__} cannot filter this model. Its observations are so sharp that it needs the "
            "square-root filter, whose messages are not (c, F, H). Give them more noise, or use a plain layer.",
        )
        process = replace(auxiliary.process, plan=auxiliary.process.plan.inexact)
        sweep = WatchedSweep(replace(auxiliary, process=process))
        inbox = self.upward(sweep.levels, sweep.own, sweep.pull, sweep.context)
        true, used = sweep.true_and_used(inbox[0], type(self).__name__)
        plain, layout = _finish(sweep.auxiliary, used, level_guides=sweep.guides), process.plan.layout
        root, *edges = (
            Corrected(guide, *_records.take((true, used), rows))
            for guide, rows in zip(
                [plain.root_guide, *plain.group_guides], [layout.roots, *(g.rows for g in layout.groups)]
            )
        )
        return replace(plain, guide=ThroughLayer(self), root_guide=root, own_guides=list(edges), level_guides=None)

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

    def upward(
        self,
        levels: Levels,
        own: Sequence[Tensor],
        pull: Callable[[int, Tensor], Tensor],
        context: Callable[[int], tuple[Message, Tensor] | tuple[()]] = lambda _: (),
    ) -> list[Tensor]:
        """The terms of each block: its `own`, and what `pull(block, terms)` sends up from the blocks below it."""
        inbox = list(own)
        for number in range(len(inbox) - 1, 0, -1):
            block = levels.blocks[number]
            size = sum(levels.blocks[source].size for source in block.sources)
            sent = self._send(block.edge_index.flip(0), inbox[number], size, partial(pull, number), *context(number))
            levels.deliver(number, sent, inbox)
        return inbox

    def message(self, terms_j: Tensor, pull: Callable[[Tensor], Tensor]) -> Tensor:
        """Return what each edge sends to its parent. An override must call `pull` once.

        Args:
            terms_j: [edges, 1, *batch, n], the packed g at each edge's child. Terms are fused by adding them.
            pull: takes those, and gives the packed g at the parent. The edge is then guided by the terms that it took.

        An override may also name two more arguments. `frame.unpack(terms)` turns a parent's terms into a message with
        `c`, `F`, `H` and `centre`, whose method `pack` turns it back. `vertices` [edges] holds each edge's child.
        """
        return pull(terms_j)


class ThroughLayer(Guide):
    """The guide that a user's own `BackwardFilter` makes of the model's auxiliary."""

    has_density = True

    def __init__(self, layer: BackwardFilter) -> None:
        self.layer = layer

    @property
    def name(self) -> str:
        return type(self.layer).__name__

    def steer(self, first: Filtered) -> Filtered:
        filtered: Filtered = self.layer(first.linearised.auxiliary)
        return replace(filtered, guide=self, replaced=first.linearised)


_shared_layer = functools.cache(BackwardFilter)  # it holds no state, and building one costs more than a fused sweep


@isolated
def filter_backward(auxiliary: Auxiliary) -> Filtered:
    return _shared_layer()._filter(auxiliary)


def pass_upward(levels: Levels, own: Sequence[Tensor], pull: Callable[[int, Tensor], Tensor]) -> list[Tensor]:
    return _shared_layer().upward(levels, own, pull)


@isolated
def unconditioned(process: Process) -> Filtered:
    """The filter with g = 1 everywhere, under which the forward sweep simulates the process itself."""
    return filter_backward(AuxiliaryFamily(process, Form(guided=False)).about(None))
