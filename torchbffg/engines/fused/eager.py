"""The loop nest of `codegen` in plain torch. It supplies second derivatives, which native code does not have."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchbffg.engines.fused.program import Signature
from torchbffg.engines.route import Itinerary, Route
from torchbffg.support import _records


class Job(Protocol):
    """What is read here of a sweep's job."""

    signature: Signature
    route: Route
    rows: tuple[str, ...]
    steps: int
    up: bool
    lanes: int
    reductions: list[str | None]


def _along_edges(job: Job, flat: Sequence[Tensor], values: Tensor, edges: slice) -> tuple[Tensor, list[Tensor]]:
    """The values after these edges of one level, and what each of their steps wrote."""
    rows = {name: torch.from_numpy(ends[edges].copy()) for name, ends in job.route.ends.items()}
    rows["edge"], count = torch.arange(edges.start, edges.stop, device="cpu"), edges.stop - edges.start
    source, target = (rows["child"], rows["parent"]) if job.up else (rows["parent"], rows["child"])
    tables = [x.reshape(*x.shape[:2], -1, *event) for x, event in zip(flat, job.signature.tables)]
    tables = [table[rows[row]] if len(table) > 1 else table for table, row in zip(tables, job.rows)]
    tables = [table.expand(count, job.steps, job.lanes, *table.shape[3:]) for table in tables]
    step = torch.vmap(torch.vmap(lambda carry, *inputs: job.signature(carry, *inputs, *flat[len(job.rows) :])))
    carry, outputs = values[source] if values.numel() else values.new_zeros(count, job.lanes, 0), []
    for k in range(job.steps)[:: -1 if job.up else 1]:
        after, output = step(carry, *(table[:, k] for table in tables))
        outputs.append((*output, carry))
        carry = after
    written = [torch.stack(same, 1) for same in zip(*outputs[:: -1 if job.up else 1])]
    return values.index_add(0, target, carry) if values.numel() else values, written


def _run(jobs: Sequence[Job], itinerary: Itinerary, initial: Tensor, flats: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    values = initial.double().reshape(len(initial), jobs[0].lanes, -1 if initial.numel() else 0)
    flats, order = [[x.double() for x in flat] for flat in flats], -1 if jobs[0].up else 1
    kept: list[list[list[Tensor]]] = [[] for _ in jobs]
    for number, first, stop in itinerary.levels([1] * len(jobs))[::order].tolist():
        values, written = _along_edges(jobs[number], flats[number], values, slice(first, stop))
        kept[number].append(written)
    results = [values]
    for job, levels in zip(jobs, kept):
        for same, reduce in zip(zip(*levels[::order]), job.reductions):
            if reduce is not None:
                result = torch.cat(same)
                results.append(result if reduce == "nothing" else result.sum(1 if reduce == "steps" else 2))
    return results


def gradients(
    jobs: Sequence[Job],
    itinerary: Itinerary,
    initial: Tensor,
    flats: Sequence[Sequence[Tensor]],
    given: Sequence[Tensor | None],
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """The gradient of a sweep, itself differentiable."""
    aliases = _records.apply(lambda tensor: tensor.view_as(tensor), (initial, flats))  # one may depend on another
    pairs = [(y, g.reshape(y.shape)) for y, g in zip(_run(jobs, itinerary, *aliases), given) if g is not None]
    results, seeds = zip(*((y, g) for y, g in pairs if y.requires_grad))
    wanted = [tensor for tensor, need in zip(_records.tensors_in(aliases), needed) if need]
    found = iter(torch.autograd.grad(results, wanted, seeds, create_graph=True, allow_unused=True))
    return [next(found) if need else None for need in needed]
