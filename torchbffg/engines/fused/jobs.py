"""What a native sweep must compile, found from a loop's step and the shapes of its tensors.

A `Job` holds what follows from those shapes, and a `Launch` what follows from the tensors' strides. Both are made once,
so a repeated sweep only fills in addresses.
"""

import copy
import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.compiler import native
from torchbffg.compiler.scalar import Unsupported
from torchbffg.engines.fused.codegen import Width
from torchbffg.engines.fused.lanes import as_table
from torchbffg.engines.fused.program import CACHE_SIZE, TABLE, Generated, Recorded, Signature, traced
from torchbffg.engines.fused.verify import replayable, verified
from torchbffg.engines.route import ROWS, Route
from torchbffg.kernels.functions.in_blocks import InBlocks
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.interface import Loop
from torchbffg.support._records import common_shape

COUPLED = "its functions read all blocks of the state at once"


class Launch(NamedTuple):
    """The forward loop, and its arguments but for the buffers' addresses."""

    loop: Generated
    arguments: list[int]
    copied: list[int]  # the inputs that native code cannot read as they lie


class Job:
    """A traced step, on tensors of given shapes.

    Attributes:
        rows: for each table, whether its rows belong to each edge, or are one of `ROWS`.
        reductions: for each output and last for the carries, what it is summed over; None if it is not kept.
    """

    def __init__(
        self,
        signature: Signature,
        route: Route,
        rows: tuple[str, ...],
        shapes: Sequence[torch.Size],
        options: "_Options",
    ) -> None:
        program, (start, *tables), self.steps, self.up = traced(signature), shapes, options.steps, options.up
        if isinstance(program, str):
            raise Unsupported(program)
        self.signature, self.program, self.route, self.rows = signature, program, route, rows
        self.lane_shape = common_shape(start[1:-1], *(shape[2 : len(start)] for shape in tables))
        self.lanes, self.launches = math.prod(self.lane_shape), dict[Hashable, Launch]()
        if self.lanes == 0 or self.steps < 1 or len(self.lane_shape) != len(start) - 2:
            raise ValueError("a sweep needs at least one step and one lane")
        if start[-1] and start[0] < route.size:
            raise ValueError("the route names more rows than there are")
        for shape, row in zip(tables, rows):
            if (
                len(shape) < len(start)
                or shape[1] not in (1, self.steps)
                or 1 != shape[0] < route.rows[row]
                or 0 in shape
            ):
                raise ValueError(f"an input of shape {tuple(shape)} does not fit the sweep")
            if row == "parent" and shape[1] > 1:
                raise ValueError("an input that belongs to parents cannot vary with the step")
        self.partial = [i for i, shape in enumerate(tables) if shape[2 : len(start)].numel() not in (1, self.lanes)]
        self.reductions = [*[options.reduce] * (len(program.outputs) - 1), "nothing" if options.keep_carries else None]
        self.input_count = len(signature.tables + signature.closures)
        self.input_rows = rows + ("edge",) * len(signature.closures)
        self.work = route.rows["edge"] * self.steps * self.lanes * program.size
        size, edges = options.vector_width, route.rows["edge"]
        if program.iterates and self.lanes > size:  # each pass of a loop waits for the last, so two run at once
            size *= 2
        # A single lane leaves the vectors free for the edges of a level, if there are enough of those.
        may_gather = self.lanes == 1 and self.steps > 1 and not options.ends_early
        over_edges = may_gather and 2 * len(route.batches(size)[0]) <= edges
        self.width = Width(
            size if over_edges or self.lanes > 1 else 1,
            over_edges,
            not self.lanes % size,
            options.ends_early,
            options.scratch,
        )

    @property
    def output_count(self) -> int:
        return len(self.reductions) - (self.reductions[-1] is None)

    def changed(self, **attributes: object) -> "Job":
        """Copy this job with other attributes. Only a GPU can run the copy, as only its kernels suit any size."""
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def in_full(self, flat: Sequence[Tensor]) -> list[Tensor]:
        """The inputs as a CPU reads them: a table that varies with any lanes has an entry for all."""
        if "particles" in self.reductions and len(self.lane_shape) > 1:
            raise Unsupported("sums over the particles are not kept apart for each entry of a batch")
        full = list(flat)
        for i in self.partial:
            full[i] = flat[i].expand(-1, -1, *self.lane_shape, *self.signature.tables[i])
        return full


class _Options(NamedTuple):
    steps: int
    up: bool
    reduce: str
    keep_carries: bool
    ends_early: bool
    scratch: int
    vector_width: int


class _Function:
    """A user's function in a cache key. It is hashed by its identity, which is far cheaper than by its record."""

    def __init__(self, function: UserFunction, recorded: Recorded) -> None:
        self.identity, self.recorded = function.identity, recorded

    def __hash__(self) -> int:
        return id(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Function) and self.identity is other.identity


def with_records(item: Any) -> Hashable:
    """The structure of a loop's inputs, with each function replaced by its record."""
    if isinstance(item, _Function):
        return item.recorded
    return tuple(map(with_records, item)) if isinstance(item, tuple) else item


@functools.lru_cache(maxsize=4 * CACHE_SIZE)
def _job(
    step: Any,
    structure: Hashable,
    route: Route,
    rows: tuple[str, ...],
    shapes: tuple[torch.Size, ...],
    options: _Options,
) -> Job:
    start, tables, closures = shapes[0], shapes[1 : 1 + len(rows)], shapes[1 + len(rows) :]
    signature = Signature(
        step,
        with_records(structure),
        start[-1] + options.scratch,
        tuple(shape[len(start) :] for shape in tables),
        closures,
    )
    return Job(signature, route, rows, (start, *tables), options)


class _Found(NamedTuple):
    """The tensors among a loop's inputs. A recursive closure would keep them until the next garbage collection."""

    tables: list[Tensor]
    closures: list[Tensor]
    rows: list[str]
    rank: int  # the number of batch axes
    whole: bool  # whether functions run as array operations, on whole states

    def visit(self, item: object, row: str, holder: object = None) -> object:
        """Note the item's tensors, and return its structure. A function's `holder` has its time and covariates."""
        if isinstance(item, InBlocks) and not self.whole:
            raise Unsupported(COUPLED)
        if isinstance(item, tuple):
            return type(item), *[None if field is None else self.visit(field, row, item) for field in item]
        if isinstance(item, UserFunction):
            return self.visit_function(item, row, getattr(holder, "t", None), getattr(holder, "covariates", None))
        if isinstance(item, Tensor):
            self.tables.append(item)
            self.rows.append(row)
            return TABLE
        return item

    def visit_function(
        self, function: UserFunction, row: str, t: Tensor | None, covariates: Tensor | None
    ) -> _Function:
        if isinstance(record := replayable(function) if self.whole else verified(function), str):
            raise Unsupported(record)
        recording, split, tabled = function.recording, record.tabulation, []
        inputs = split.inputs(recording, split.tables(recording, t, covariates)) if split else recording.inputs
        for place, (x, lead) in enumerate(zip(inputs, record.leads)):
            by_step = split is not None and place in split.places
            tabled.append(by_step or lead > 0)
            if tabled[-1]:
                self.visit(as_table(x if by_step else x[None, None], lead, self.rank, function, covariates), row)
            else:
                self.closures.append(x)
        return _Function(function, Recorded(record.key, tuple(tabled)))


def flattened(loop: Loop[Any], rank: int, whole: bool) -> tuple[Hashable, list[Tensor], list[Tensor], list[str]]:
    """The structure of a loop's inputs, their tables, what their functions read, and whose rows each table has."""
    found, inputs = _Found([], [], [], rank, whole), cast(Any, loop.inputs)
    rows = {name: row for row in ROWS for name in getattr(loop, f"at_{row}")}
    owners = (rows.get(name, "edge") for name in inputs._fields)
    structure = type(inputs), *(found.visit(item, row, inputs) for item, row in zip(inputs, owners))
    return structure, found.tables, found.closures, found.rows


def prepared(
    loops: Sequence[Loop[Any]], shape: Sequence[int], routes: Sequence[Route]
) -> tuple[list[Job], list[list[Tensor]]]:
    """The job of each loop, for carries of this shape, and the tensors that it reads. All jobs have the same lanes."""
    jobs, flats = [], []
    for loop, route in zip(loops, routes):
        structure, tables, closures, rows = flattened(loop, len(shape) - 3, whole=False)
        flat = tables + closures
        options = (loop.steps, loop.upward, loop.reduce, loop.keep_carries, loop.ends_early, loop.scratch)
        shapes = torch.Size(shape), *[tensor.shape for tensor in flat]
        job = _job(loop.step, structure, route, tuple(rows), shapes, _Options(*options, native.vector_width()))
        jobs.append(job)
        flats.append(flat)
    if len(lanes := {job.lane_shape for job in jobs}) > 1:
        return prepared(loops, (shape[0], *common_shape(*lanes), shape[-1]), routes)
    return jobs, flats
