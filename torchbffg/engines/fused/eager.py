"""The loop nest of `codegen` in plain torch. It supplies second derivatives, which native code does not have."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.fused.program import Signature
from torchbffg.engines.route import Route


class Job(Protocol):
    """What is read here of a sweep's job."""

    signature: Signature
    route: Route
    rows: tuple[str, ...]
    steps: int
    up: bool
    lanes: int
    reductions: list[str | None]


def _levels(job: Job) -> list[np.ndarray]:
    """Edge numbers, in batches that can run side by side."""
    depth: dict[int, int] = {}
    for parent, child in zip(job.route.parents.tolist(), job.route.children.tolist()):
        depth[child] = depth.get(parent, 0) + 1
    depths = np.array([depth[child] for child in job.route.children.tolist()])
    order = np.argsort(depths, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(depths[order])) + 1)[:: -1 if job.up else 1]


def _run(job: Job, initial: Tensor, flat: Sequence[Tensor]) -> list[Tensor]:
    named = len(job.rows)
    values = initial.double().reshape(len(initial), job.lanes, -1 if initial.numel() else 0)
    tables = [x.double().reshape(*x.shape[:2], -1, *event) for x, event in zip(flat, job.signature.tables)]
    closure = [x.double() for x in flat[named:]]
    step = torch.vmap(torch.vmap(lambda carry, *inputs: job.signature(carry, *inputs, *closure)))
    levels, kept = _levels(job), []
    for edges in levels:
        ends = {"edge": edges, "parent": job.route.parents[edges], "child": job.route.children[edges]}
        rows = {name: torch.from_numpy(index) for name, index in ends.items()}
        source, target = (rows["child"], rows["parent"]) if job.up else (rows["parent"], rows["child"])
        level = [table[rows[row]] if len(table) > 1 else table for table, row in zip(tables, job.rows)]
        level = [table.expand(len(edges), job.steps, job.lanes, *table.shape[3:]) for table in level]
        carry = values[source] if values.numel() else values.new_zeros(len(edges), job.lanes, 0)
        outputs = []
        for k in range(job.steps)[:: -1 if job.up else 1]:
            after, output = step(carry, *(table[:, k] for table in level))
            outputs.append((*output, carry))
            carry = after
        kept.append([torch.stack(same, 1) for same in zip(*outputs[:: -1 if job.up else 1])])
        values = values.index_add(0, target, carry) if values.numel() else values
    restore = torch.from_numpy(np.argsort(np.concatenate(levels)))
    results = [values]
    for same, reduce in zip(zip(*kept), job.reductions):
        if reduce is not None:
            result = torch.cat(same)[restore]
            results.append(result if reduce == "nothing" else result.sum(1 if reduce == "steps" else 2))
    return results


def gradients(
    job: Job, initial: Tensor, flat: Sequence[Tensor], given: Sequence[Tensor | None], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradient of a sweep, itself differentiable."""
    inputs = [tensor.view_as(tensor) for tensor in (initial, *flat)]  # aliases: one input may depend on another
    pairs = [(y, g.reshape(y.shape)) for y, g in zip(_run(job, inputs[0], inputs[1:]), given) if g is not None]
    results, seeds = zip(*((y, g) for y, g in pairs if y.requires_grad))
    wanted = [tensor for tensor, need in zip(inputs, needed) if need]
    found = iter(torch.autograd.grad(results, wanted, seeds, create_graph=True, allow_unused=True))
    return [next(found) if need else None for need in needed]
