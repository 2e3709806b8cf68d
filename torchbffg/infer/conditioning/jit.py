"""Let the sweeps run inside `torch.jit.trace`, which is how Pyro compiles.

A trace would freeze all that the sweeps decide in Python or compute in native code. So they enter it as one Python
operation, whose inputs are the tensors that they read. Each run of the trace does the work again, with the new
values of those tensors in place of the ones that the user's closures still hold.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbffg.errors import require
from torchbffg.support import _private
from torchbffg.support._modes import Substitution, WatchingOperators
from torchbffg.support._records import tensors_in

Work = Callable[[], tuple[Tensor, ...]]


def _read_by(work: Work) -> dict[int, Tensor]:
    """Every tensor that the work passes to a torch function."""
    read: dict[int, Tensor] = {}
    with Substitution(lambda tensor: read.setdefault(id(tensor), tensor)):
        work()
    return read


def _refusing(old: list[Tensor]) -> WatchingOperators:
    """Refuse code that reaches the old tensors without passing through Python, where they would be replaced."""
    known = set(map(id, old))
    message = "A function passes a parameter to TorchScript, which Pyro's jit would freeze. Turn jit off."
    return WatchingOperators(lambda _, arguments: require(known.isdisjoint(map(id, tensors_in(arguments))), message))


def _replacing(old: list[Tensor], new: list[Tensor]) -> Substitution:
    replacements = dict(zip(map(id, old), new))
    return Substitution(lambda tensor: replacements.get(id(tensor), tensor))


class _Opaque(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Callable[[], tuple[Work, list[Tensor]]], *values: Tensor) -> tuple[Tensor, ...]:
        work, old = job()
        with _private.untraced():
            ctx.new = [x.detach().requires_grad_(needed) for x, needed in zip(values, ctx.needs_input_grad[1:])]
            with torch.enable_grad(), _replacing(old, ctx.new):
                ctx.old, ctx.results = old, work()
            results = [result.detach() for result in ctx.results]
        return tuple(result.clone() for result in results)  # the tracer must have seen the outputs being made

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        pairs = [(result, seed) for result, seed in zip(ctx.results, seeds) if result.requires_grad]
        wanted = [x for x in ctx.new if x.requires_grad]
        if not pairs:
            return (None,) * (1 + len(ctx.new))
        results, seeds = zip(*pairs)
        with _replacing(ctx.old, ctx.new):
            found = iter(torch.autograd.grad(results, wanted, seeds, retain_graph=True, materialize_grads=True))
        return None, *(next(found) if x.requires_grad else None for x in ctx.new)


def opaque(work: Work) -> tuple[Tensor, ...]:
    """Call `work`, which must draw no random numbers. Inside a jit trace it is called again on every run."""
    if not _private.is_tracing():
        return work()
    with _private.untraced(), torch.no_grad():
        first, second = _read_by(work), _read_by(work)
        old = [tensor for key, tensor in first.items() if key in second]  # what both runs read, neither made
        copies = [tensor.clone() for tensor in old]
        with _refusing(old), _replacing(old, copies):
            work()
    return tuple(_Opaque.apply(lambda: (work, old), *old))  # type: ignore[no-untyped-call]  # torch's own
