"""Backward filtering: messages pass from the leaves to the roots."""

import contextlib
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch_geometric.nn import MessagePassing

from torchbffg import _nest, fused
from torchbffg._memory import require_room
from torchbffg._modes import isolated
from torchbffg.kernels.rule import Context
from torchbffg.messages import Message
from torchbffg.sweeps.process import Process, rows_last
from torchbffg.sweeps.square_root import RowSweep, pull_step

_SCAN_FROM = 16  # vertices in a chain


class Filtered:
    """The result of backward filtering.

    Attributes:
        messages: g at each vertex, in the user's order. For real states it has `c` [*batch, vertices], `F` and `H`,
            with g(x) = exp(c + Fᵀx − ½xᵀHx), and `pins` for exact observations. For finite states, `log_values` and
            `c`.
        log_normalizer: log g at the root, averaged over the root's law: [*batch], or [*batch, graphs].
    """

    def __init__(
        self, process: Process, centred: Message, memos: list[Any], refilter: Callable[[], Message] | None = None
    ) -> None:
        self.process, self.centred, self.memos, self._refilter = process, centred, memos, refilter
        roots = process.layout.roots
        pulled, self._root_memo = process.root.pull(_nest.take(centred, process.layout.root_rows), process.root_plan)
        at_roots = pulled.evaluate(process.like.new_zeros(len(roots), *process.ones, process.space.size))
        self.at_roots = at_roots.expand(len(roots), *at_roots.shape[1:])
        self.totals = process.per_graph([(roots, self.at_roots)], (1, *process.batch_shape))

    @property
    def log_normalizer(self) -> Tensor:
        return self.process.by_graph_last(self.totals, self.process.batch_shape)

    @cached_property
    @isolated
    def messages(self) -> Message:
        shape = (self.process.index.size, 1, *self.process.batch_shape)
        full = _nest.apply(lambda x: x.expand(*shape, *x.shape[len(shape) :]), self.centred.plain())
        return rows_last(full, shape[2:], len(shape) - 2)

    @cached_property
    def guiding(self) -> Message:
        """The messages that steer the forward sweep. Where its steps have a slack, these are filtered with it too."""
        return self.centred if self._refilter is None else self._refilter()

    @cached_property
    def root_context(self) -> Context:
        return Context(_nest.take(self.guiding, self.process.layout.root_rows), self._root_memo, self.process.root_plan)

    @cached_property
    def contexts(self) -> list[Context]:
        groups = self.process.layout.groups
        return [
            Context(_nest.take(self.guiding, g.rows), *rest) for g, *rest in zip(groups, self.memos, self.process.plans)
        ]

    @cached_property
    def block_contexts(self) -> list[Context]:
        return self.process.layout.levels.by_block(self.contexts)


class BackwardFilter(MessagePassing):
    """The leaf-to-root layer. A message is g pulled back along an edge; aggregation, a sum of (c, F, H), is fusion.

    On the portable engine it propagates once for each level, over all edges and graphs at that level. A long chain
    takes an associative scan instead, and the fused engine runs the whole sweep in native code.

        filtered = BackwardFilter()(model.bind(graph))
        filtered.messages.H
    """

    def __init__(self) -> None:
        super().__init__(aggr="sum", node_dim=0)

    @isolated
    def forward(self, process: Process) -> Filtered:
        layout = process.layout
        for rule, group in zip(process.rules, layout.groups):
            if rule.points > 1:
                shape = (len(group.vertices), rule.points, *process.batch_shape, process.space.measure_size + 1)
                require_room("The backward messages", shape, process.like, "Take fewer steps, or a smaller batch.")
        if process.slack is not None:
            guiding = torch.set_grad_enabled(torch.is_grad_enabled())(partial(self._by_rows, process, process.slack))
            return Filtered(process, self._by_rows(process), [None] * len(process.rules), guiding)
        if layout.is_simple:
            (rule,), (plan,), (group,) = process.rules, process.plans, layout.groups
            result = process.engines.attempt(0, "filter", lambda: rule.pull_fused(process.messages, plan, group.route))
            if result is not None:
                return Filtered(process, result[0], [result[1]])
            if layout.is_chain and process.index.size >= _SCAN_FROM and not process.sharp:
                order = torch.cat([layout.roots, group.rows])
                scanned = rule.pull_chain(_nest.take(process.messages, order), plan)
                if scanned is not None:
                    return Filtered(process, _nest.take(scanned, order.argsort()), [None])
        return self._by_level(process)

    def _by_level(self, process: Process) -> Filtered:
        levels, own = process.layout.levels, process.messages
        sizes = [block.size for block in levels.blocks]
        frames = _nest.split(_nest.take(own, levels.order), sizes)
        inbox = list(own.pack().expand(process.index.size, 1, *process.batch_shape, -1)[levels.order].split(sizes))
        plans = levels.by_block(process.plans)
        memos: list[list[Any]] = [[] for _ in process.rules]
        for number in range(len(sizes) - 1, 0, -1):
            block = levels.blocks[number]
            above = [sizes[source] for source in block.sources]
            parents = _nest.take(_nest.join([frames[source] for source in block.sources], above), block.edge_index[0])

            def pull(terms: Tensor, number: int = number, block: Any = block, parents: Any = parents) -> Tensor:
                message = frames[number].unpack(terms[:: len(terms) // block.size])
                pulled, memo = process.engines.pull(block.group, block.size, message, plans[number])
                memos[block.group].append(memo)
                return pulled.about(parents).pack().expand_as(terms)

            received = self.propagate(
                block.edge_index.flip(0), size=(block.size, sum(above)), terms=(inbox[number], None), pull=pull
            )
            for source, terms in zip(block.sources, received.split(above)):
                inbox[source] = inbox[source] + terms
        joined = [_nest.join(pieces[::-1], levels.sizes(group)) for group, pieces in enumerate(memos)]
        return Filtered(process, own.unpack(torch.cat(inbox)[levels.restore]), joined)

    def _by_rows(self, process: Process, slack: Tensor | None = None) -> Message:
        """The square-root filter. All its edges take the same step, whatever their kernels."""
        rows = RowSweep(process, slack)
        (group,), terms, tables = rows.tree.layout.groups, rows.initial, rows.tables
        swept = None
        if process.engines.obstacles[0, "filter"] is None:
            with contextlib.suppress(fused.Unsupported):
                swept = fused.sweep(pull_step, (), group.route, terms, tables, {}, steps=1, up=True, outputs={})[0]
        if swept is None:
            levels = rows.tree.layout.levels
            inbox = list(terms[levels.order].split([block.size for block in levels.blocks]))
            steps = levels.by_block(_nest.by_step(tables, 1))
            for number in range(len(inbox) - 1, 0, -1):
                inbox[number - 1] = inbox[number - 1] + self.propagate(
                    levels.blocks[number].edge_index.flip(0),
                    size=(len(inbox[number]), len(inbox[number - 1])),
                    terms=(inbox[number], None),
                    pull=lambda terms, s=steps[number]: pull_step(terms, s, {})[0],
                )
            swept = torch.cat(inbox)[levels.restore]
        return rows.messages(swept)

    def message(self, terms_j: Tensor, pull: Callable[[Tensor], Tensor]) -> Tensor:
        return pull(terms_j)
