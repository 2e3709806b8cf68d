"""A `while` loop on each entry of some tensors, which runs in torch and can also be compiled."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler import trace
from torchbffg.compiler.scalar import Expressions, Iteration

Body = Callable[..., tuple[Tensor, ...]]


def iterate(body: Body, going: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
    """For each entry, repeat `going, *state = body(*state)` for as long as `going` is true, and return the state.

    The body must be a function of its arguments alone that treats each entry on its own. It may return only the first
    few parts of the state, and the rest then stay as they are. The result has no gradient.
    """
    entries = torch.broadcast_tensors(going.to(state[0].dtype), *state)
    if (tracer := trace.current.get()) is None:
        return tuple(_Iterate.apply(body, *(x.detach() for x in entries)).unbind(0))  # type: ignore[no-untyped-call]  # torch's own
    rows = np.stack([tracer.read(x).ravel() for x in entries], 1).tolist()
    results = ([tracer.expressions(Iteration(body, i), *row) for row in rows] for i in range(len(state)))
    return tuple(tracer.symbolic(np.array(own).reshape(entries[0].shape)) for own in results)


class _Iterate(torch.autograd.Function):
    """The loop in torch. It is a Function only so that it can run under `torch.vmap`, which cannot branch."""

    @staticmethod
    def forward(body: Body, going: Tensor, *state: Tensor) -> Tensor:
        result, active = torch.stack(state).flatten(1) if going.dim() else torch.stack(state)[:, None], going.flatten()
        entries = active.nonzero().flatten()
        own = list(result[:, entries])
        while len(entries):
            active, *changed = body(*own)
            own[: len(changed)] = changed
            if not active.all():
                result[:, entries] = table = torch.stack(own)
                entries, own = entries[active], list(table[:, active])
        return result.reshape(len(state), *going.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], body: Body, *entries: Tensor) -> tuple[Tensor, int]:
        moved = (x.unsqueeze(0) if axis is None else x.movedim(axis, 0) for x, axis in zip(entries, axes[1:]))
        return _Iterate.apply(body, *torch.broadcast_tensors(*moved)), 1  # type: ignore[no-untyped-call]  # torch's own


@functools.cache
def traced_body(body: Body, count: int) -> tuple[Expressions, list[int]]:
    """The expressions of the body's results. They read the `count` parts of the state as the elements of buffer 0."""
    tracer = trace.Tracer(expressions := Expressions())
    with torch.inference_mode(False), torch.no_grad():
        state = [tracer.symbolic(np.array(expressions.load(0, i))) for i in range(count)]
        with tracer:
            results = body(*state)
    return expressions, [int(tracer.read(result)) for result in results]
