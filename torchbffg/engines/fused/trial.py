"""Hold a kernel against the same steps in plain torch, on a small part of the work that it was first given.

The kernel reads every size from its arguments, so the very same machine code runs on the part.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.compiler.cuda import WARP
from torchbffg.engines.fused import eager
from torchbffg.engines.fused.driver import dealt
from torchbffg.engines.fused.jobs import Job
from torchbffg.engines.route import Itinerary, Route
from torchbffg.support._records import apply, tensors_in
from torchbffg.support._transfers import upload

# The part has siblings and several levels, more than one run of threads with the last not full, and several members.
_EDGES, _PARTICLES, _MEMBERS = 4, WARP + 3, 2
_TOLERANCE = 1e-5  # of the largest entry. Both sides compute in float64, but a sharp observation loses half the digits
_ROUNDING = torch.finfo(torch.float64).eps

Gradients = Sequence[Tensor | None]


class Work(NamedTuple):
    """A sweep with its buffers."""

    jobs: list[Job]
    itinerary: Itinerary
    start: Tensor
    inputs: list[list[Tensor]]

    @staticmethod
    def of(jobs: list[Job], itinerary: Itinerary, buffers: Sequence[Tensor]) -> "Work":
        return Work(jobs, itinerary, buffers[0], dealt(buffers[1:], [job.input_count for job in jobs]))

    def portable(self, start: Tensor, inputs: list[list[Tensor]]) -> list[Tensor]:
        """The values and the outputs for these buffers, by the steps themselves."""
        lanes, jobs, shown = start.shape[2:4], [], []
        for job in self.jobs:
            apart = ["nothing" if how == "particles" else how for how in job.reductions]
            jobs.append(job.changed(lanes=lanes.numel(), rows=job.input_rows, reductions=apart))
        found = eager.run(jobs, self.itinerary, start, apply(lambda x: x.expand(-1, -1, *lanes, -1), inputs))
        for x, how in zip(found, ["steps", *(how for job in self.jobs for how in job.reductions if how)]):
            x = x.unsqueeze(1) if how == "steps" else x
            x = x.reshape(*x.shape[:2], *lanes, x.shape[3:].numel())
            shown.append(x.sum(2, keepdim=True) if how == "particles" else x)
        return shown

    def part(self, values: Tensor) -> "Work":
        """The first few edges of each kind. They start from the `values` that the whole sweep has found."""
        kept = slice(_EDGES)
        ends = [{name: rows[kept] for name, rows in job.route.ends.items()} for job in self.jobs]
        vertices = np.unique(np.concatenate([own[name] for own in ends for name in ("parent", "child")]))
        targets = np.concatenate([own["parent" if self.jobs[0].up else "child"] for own in ends])

        def cut(x: Tensor, rows: np.ndarray) -> Tensor:
            x = x.detach()[:, :, :_PARTICLES, :_MEMBERS]
            x = x if len(x) == 1 else x[upload(torch.from_numpy(rows.clip(max=len(x) - 1)), x.device)]
            return x if x.shape[1] < 4 else torch.cat([x[:, :2], x[:, -1:]], 1)  # the first and the last steps differ

        jobs, inputs = [], []
        for job, own, buffers in zip(self.jobs, ends, self.inputs):
            parents, children = vertices.searchsorted([own["parent"], own["child"]])
            edges = np.arange(len(children))
            route = Route(parents, children, job.route.levels[kept], len(vertices), edges)
            rows = {"edge": edges, "parent": vertices, "child": vertices, "noise": own["noise"]}
            jobs.append(job.changed(route=route, steps=min(job.steps, 3)))
            inputs.append([cut(x, rows[row]) for x, row in zip(buffers, job.input_rows)])
        is_target = upload(torch.from_numpy(np.isin(vertices, targets)), values.device).reshape(-1, 1, 1, 1, 1)
        start = torch.where(is_target, cut(self.start, vertices), cut(values, vertices))
        return Work(jobs, Itinerary([job.route for job in jobs]), start, inputs)


def _agree(ours: Sequence[Tensor], theirs: Sequence[Tensor]) -> bool:
    """Where torch's number is not finite, ours may be anything."""
    sizes = list(map(_largest, theirs))
    floor = _TOLERANCE * max(*sizes, 1.0)  # an entry that cancels to nothing keeps the rounding of the large ones
    close = ((a.cpu() - b).abs() <= _TOLERANCE * (size + floor) for a, b, size in zip(ours, theirs, sizes))
    return all(bool((near | ~x.isfinite()).all()) for near, x in zip(close, theirs))


def _largest(x: Tensor) -> float:
    return float(x.detach().nan_to_num(0, 0, 0).abs().max()) if x.numel() else 0.0


def _verdict(ours: Sequence[Tensor], small: Work, in_torch: Callable[..., Sequence[Tensor]]) -> bool | None:
    """Whether ours are what `in_torch(start, inputs)` gives. None means that rounding may explain a difference.

    It may if torch's own result is no longer the same once the last digits of the inputs are changed, or if the
    rounding of its largest entry is above the tolerance.
    """
    plain, generator = apply(lambda x: x.cpu().double(), (small.start, small.inputs)), torch.Generator().manual_seed(0)
    if _agree(ours, theirs := in_torch(*plain)):
        return True
    nudged = apply(lambda x: x * x.new_empty(x.shape).normal_(1, 4 * _ROUNDING, generator=generator), plain)
    return False if _agree(in_torch(*nudged), theirs) and max(map(_largest, theirs)) * _ROUNDING < _TOLERANCE else None


def values_agree(small: Work, kernel: Callable[[Work], Sequence[Tensor]]) -> bool | None:
    return _verdict(kernel(small), small, small.portable)


def gradients_agree(
    small: Work, given: Gradients, needed: Sequence[bool], kernel: Callable[[Gradients], Gradients]
) -> bool | None:
    """Each result that was `given` a gradient gets an arbitrary one, from which the `kernel` finds those of the inputs.

    Two right gradients may share the slope of a symmetric matrix differently between its halves. So they are compared
    along a direction that is a function of each input's value, which keeps such a matrix symmetric.
    """
    plain = apply(lambda x: x.cpu().double(), (small.start, small.inputs))
    generator, directions = torch.Generator().manual_seed(0), [x.detach().atan() for x in tensors_in(plain)]
    seeds = [
        g if g is None else x.new_empty(x.shape).normal_(generator=generator)
        for g, x in zip(given, small.portable(*plain))
    ]

    def along(gradients: Gradients) -> list[Tensor]:
        pairs = itertools.compress(zip(gradients, directions), needed)
        return [(way * (0 if g is None else g.detach().cpu())).sum(-1) for g, way in pairs]

    def in_torch(*buffers: Any) -> list[Tensor]:
        start, inputs = apply(lambda x: x.detach().requires_grad_(), buffers)
        return along(eager.gradients_of(small.portable, start, inputs, seeds, needed))

    return _verdict(along(kernel(apply(lambda x: upload(x, small.start.device), seeds))), small, in_torch)
