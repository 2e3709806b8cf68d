"""The loop nest of `codegen` in plain torch. It supplies second derivatives, and checks the kernels of a GPU."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbffg.compiler.random_numbers import derived_normals
from torchbffg.engines.fused.program import Signature
from torchbffg.engines.route import Itinerary, Route
from torchbffg.support import _records
from torchbffg.support._transfers import upload

_MOST_STEPS = 256  # of a loop of no fixed length, which is run here only as a check. Each takes milliseconds


class Job(Protocol):
    """What is read here of a sweep's job."""

    signature: Signature
    route: Route
    rows: tuple[str, ...]
    steps: int
    up: bool
    lanes: int
    reductions: list[str | None]


def _until_ended(step: Callable[..., Any], start: Tensor, size: int, tables: list[Tensor], noise: int) -> list[Tensor]:
    """The last carry and the summed outputs of a loop with a scratch. A lane that does not end soon gets NaN."""
    carry, inputs, z = pad(start, (0, size - start.shape[-1])), [x[:, 0] for x in tables], tables[noise]
    outputs: list[tuple[Tensor, ...]] = []
    while len(outputs) < _MOST_STEPS and not carry[..., -1].all():
        number = len(outputs)
        inputs[noise] = z[:, number] if number < z.shape[1] else derived_normals(z[:, 0], number, 1)[:, 0]
        carry, output = step(carry, *inputs)
        outputs.append(output)
    failed = (carry[..., -1] == 0) | start.isnan().any(-1)
    results = [carry[..., : start.shape[-1]], *(torch.stack(same).sum(0) for same in zip(*outputs))]
    return [x.masked_fill(failed.reshape(*failed.shape, *[1] * (x.dim() - 2)), torch.nan) for x in results]


def _along_edges(job: Job, flat: Sequence[Tensor], values: Tensor, edges: slice) -> tuple[Tensor, list[Tensor]]:
    """The values after these edges of one level, and what each of their steps wrote."""
    rows = {name: torch.from_numpy(ends[edges].copy()) for name, ends in job.route.ends.items()}
    rows["edge"], count = torch.arange(edges.start, edges.stop, device="cpu"), edges.stop - edges.start
    rows = {name: upload(numbers, values.device) for name, numbers in rows.items()}
    source, target = (rows["child"], rows["parent"]) if job.up else (rows["parent"], rows["child"])
    events = job.signature.tables + job.signature.closures
    tables = [x.reshape(*x.shape[:2], -1, *event) for x, event in zip(flat, events[: len(job.rows)])]
    tables = [table[rows[row]] if len(table) > 1 else table for table, row in zip(tables, job.rows)]
    tables = [table.expand(count, job.steps, job.lanes, *table.shape[3:]) for table in tables]
    step = torch.vmap(torch.vmap(lambda carry, *inputs: job.signature(carry, *inputs, *flat[len(job.rows) :])))
    carry, outputs = values[source] if values.numel() else values.new_zeros(count, job.lanes, 0), []
    if job.signature.carry > carry.shape[-1]:
        noise = next(i for i, x in enumerate(flat) if x.shape[1] > 1)
        carry, *totals = _until_ended(step, carry, job.signature.carry, tables, noise)
        return values.index_add(0, target, carry), [total.unsqueeze(1) for total in totals]
    for k in range(job.steps)[:: -1 if job.up else 1]:
        after, output = step(carry, *(table[:, k] for table in tables))
        outputs.append((*output, carry))
        carry = after
    written = [torch.stack(same, 1) for same in zip(*outputs[:: -1 if job.up else 1])]
    return values.index_add(0, target, carry) if values.numel() else values, written


def run(jobs: Sequence[Job], itinerary: Itinerary, initial: Tensor, flats: Sequence[Sequence[Tensor]]) -> list[Tensor]:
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


@torch.enable_grad()
def gradients_of(
    sweep: Callable[[Tensor, Any], Sequence[Tensor]],
    initial: Tensor,
    flats: Sequence[Sequence[Tensor]],
    given: Sequence[Tensor | None],
    needed: Sequence[bool],
) -> list[Tensor | None]:
    """The gradient of `sweep(initial, flats)`, itself differentiable."""
    aliases = _records.apply(lambda tensor: tensor.view_as(tensor), (initial, flats))  # one may depend on another
    pairs = [(y, g.reshape(y.shape)) for y, g in zip(sweep(*aliases), given) if g is not None]
    results, seeds = zip(*((y, g) for y, g in pairs if y.requires_grad))
    wanted = [tensor for tensor, need in zip(_records.tensors_in(aliases), needed) if need]
    found = iter(torch.autograd.grad(results, wanted, seeds, create_graph=True, allow_unused=True))
    return [next(found) if need else None for need in needed]
