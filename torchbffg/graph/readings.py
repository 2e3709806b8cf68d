"""The observations of a set of vertices, laid out for an observation kernel."""

import copy
import warnings
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.graph.index import GraphIndex
from torchbffg.support._decisions import for_certain

Value = TypeVar("Value")
_KEPT_SUBSETS = 4096  # how many subsets of the rows are cached; each takes a few kilobytes


class Readings:
    """The observations of some vertices: one row for each vertex, and then one for each repeated measurement.

    Tensors are [rows, 1, *ones, columns], ready to broadcast against states [rows, particles, *batch, d].

    Attributes:
        vertex: the vertex of each row.
        y: the values, 0 where not `seen`.
        se: known standard errors, or None.
        allowed: for finite states, [..., columns, symbols], all False where no set was observed; or None.
    """

    def __init__(self, index: GraphIndex, vertices: np.ndarray, dtype: torch.dtype, rank: int) -> None:
        self.index, self.dtype, self.rank, self.own = index, dtype, rank, len(vertices)
        repeats = index.optional("repeat_index")
        self._repeats = np.zeros(0, np.int64) if repeats is None else np.flatnonzero(np.isin(repeats, vertices))
        self.vertex = vertices if repeats is None else np.concatenate([vertices, repeats[self._repeats]])
        self.rows = index.tensor(self.vertex)
        y = self._gather("y", "repeat_y")
        y = self.shaped(index.tensor(np.zeros((self.own, 0)))) if y is None else y
        self.seen = ~y.isnan()
        self.y = y.to(dtype).masked_fill(~self.seen, 0)
        if not y.is_cpu and (local := self._gather("y", "repeat_y", on_host=True)) is not None:
            self.seen_on_host = ~local.isnan()
        se = self._gather("y_se", "repeat_se", on_host=True)
        if se is not None and (invalid := self.seen_on_host & ~((se >= 0) & se.isfinite())).any():
            raise InputError(f"The standard error at {self.where(invalid)} is negative or missing. Write 0 for exact.")
        se = self._gather("y_se", "repeat_se")
        self.se = None if se is None else se.to(dtype).nan_to_num(0, 0, 0)
        self.allowed = self._gather("allowed", "repeat_allowed")
        self._kept: dict[Hashable, object] = {}
        self._latest: tuple[Hashable, object] | None = None

    def _gather(self, name: str, repeat_name: str, on_host: bool = False) -> Tensor | None:
        """Collect a field's rows. If only the first or only the repeated measurements have it, the others get zeros."""
        fields, rows = (self.index.host, torch.from_numpy) if on_host else (self.index.fields, self.index.tensor)
        own, more = fields.get(name), fields.get(repeat_name)
        more = more[rows(self._repeats)] if more is not None and len(self._repeats) else None
        if own is None:
            return None if more is None else self.shaped(torch.cat([more.new_zeros(self.own, *more.shape[1:]), more]))
        more = own.new_zeros(len(self._repeats), *own.shape[1:]) if more is None else more
        states = max(own.shape[-1], more.shape[-1])  # two lists of sets may end at different states
        own, more = (torch.nn.functional.pad(x, (0, states - x.shape[-1])) for x in (own, more))
        return self.shaped(torch.cat([own[rows(self.vertex[: self.own])], more]))

    @cached_property
    def seen_on_host(self) -> Tensor:
        return self.seen.cpu()

    def shaped(self, rows: Tensor) -> Tensor:
        return rows.reshape(len(rows), *[1] * (1 + self.rank), *rows.shape[1:])

    @property
    def width(self) -> int:
        return self.y.shape[-1]

    @property
    def graphs(self) -> Tensor:
        """The number of each row's graph, [rows, 1]."""
        return self.index.tensor(self.index.graph_ids[self.vertex, None])

    @property
    def times(self) -> Tensor:
        """The time of each row's vertex, as [rows, 1, *ones, 1]."""
        return self.shaped(self.index.clock[self.rows, None].to(self.dtype))

    def source_of(self, row: int) -> tuple[str, int]:
        """Return the prefix of the graph's fields that hold this row, and the row's position in them."""
        return ("", int(self.vertex[row])) if row < self.own else ("repeat_", int(self._repeats[row - self.own]))

    def where(self, mask: Tensor) -> str:
        """Name the first row at which the mask is set, for a message."""
        return self.index.name(self.vertex[int(mask.flatten(1).any(1).nonzero()[0])])

    def check_use(self, kernel: str, *, errors: bool, sets: bool, labels: bool) -> None:
        """Warn or raise an error if the data hold standard errors, sets of states or labels that this kernel cannot
        use.
        """

        def check() -> None:
            if not sets and self.allowed is not None and self.allowed.any():
                raise InputError(
                    f"{kernel} cannot score the set of states that is seen at {self.where(self.allowed)}. "
                    "Sets need finite states that are seen directly or through a FiniteChain."
                )
            if not errors and self.se is not None and (self.se > 0).any():
                message = f"{kernel} has no use for the standard errors, such as that at {self.where(self.se > 0)}."
                warnings.warn(
                    f"{message} Only Gaussian observations add them to their noise.", DataWarning, stacklevel=2
                )
            is_whole = self.y.shape[-1] == self.index.columns  # or else the labels may be those of another column
            if not labels and self.index.labels and is_whole and self.seen_on_host.any():
                message = f"{kernel} reads the labels {listing(self.index.labels)} as the numbers 0, 1, …."
                warnings.warn(f"{message} For a discrete trait, use a JumpChain.", DataWarning, stacklevel=2)

        self.keep(("use", kernel, errors, sets, labels), check)

    def keep(self, key: Hashable, make: Callable[[], Value]) -> Value:
        if key not in self._kept:
            # The cached value must not depend on the first caller's mode.
            with torch.set_grad_enabled(self.y.requires_grad):
                self._kept[key] = for_certain(make)
        return cast(Value, self._kept[key])

    def latest(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Cache a value as `keep` does, but remember only the latest key, because there may be any number of keys."""
        known = self._latest
        if known is None or known[0] != key:
            known = self._latest = key, for_certain(make)
        return cast(Value, known[1])

    def _derived(self, change: Callable[[Tensor], Tensor], change_sets: Callable[[Tensor], Tensor]) -> "Readings":
        other = copy.copy(self)
        other._kept, other._latest = {}, None
        for name in ("near", "patterns", "informative", "seen_on_host"):
            other.__dict__.pop(name, None)
        other.y, other.seen = change(self.y), change(self.seen)
        other.se = None if self.se is None else change(self.se)
        other.allowed = None if self.allowed is None else change_sets(self.allowed)
        return other

    def columns(self, start: int, stop: int) -> "Readings":
        cut = slice(start, stop)
        return self.keep((start, stop), lambda: self._derived(lambda x: x[..., cut], lambda x: x[..., cut, :]))

    @cached_property
    def informative(self) -> np.ndarray:
        """The rows in which a value or a set of states is seen."""
        seen = self.seen_on_host.flatten(1).any(1)
        return np.flatnonzero((seen if self.allowed is None else seen | self.allowed.flatten(1).any(1).cpu()).numpy())

    def subset(self, rows: np.ndarray) -> tuple["Readings", Tensor]:
        chosen = self.index.tensor(rows)
        other = self._derived(lambda x: x[chosen], lambda x: x[chosen])
        other.vertex, other.rows, other.seen_on_host = self.vertex[rows], self.rows[chosen], self.seen_on_host[rows]
        return other, chosen

    def seen_rows(self) -> tuple["Readings", Tensor]:
        """Drop the rows in which nothing is seen. Return the readings that are left, and the numbers of their rows."""
        return self.keep("seen rows", lambda: self.subset(self.informative))

    def _rows_of(self, vertices: np.ndarray) -> np.ndarray:
        """The rows at these vertices in which something is seen."""

        def make() -> dict[int, list[int]]:
            rows: dict[int, list[int]] = {}
            for row in self.informative.tolist():
                rows.setdefault(int(self.vertex[row]), []).append(row)
            return rows

        rows = self.keep("rows", make)
        return np.array([row for vertex in vertices.tolist() for row in rows.get(vertex, ())], np.int64)

    def at(self, vertices: np.ndarray) -> tuple["Readings", Tensor, Tensor] | None:
        """Select what is seen at these vertices, or return None if nothing is.

        The result has those readings, the numbers of their rows, and the positions of their vertices in the argument.
        """

        def make() -> tuple[Readings, Tensor, Tensor] | None:
            if not len(rows := self._rows_of(vertices)):
                return None
            (other, chosen), order = self.subset(rows), np.argsort(vertices)
            return other, chosen, self.index.tensor(order[np.searchsorted(vertices[order], other.vertex)])

        return self.keep(vertices.tobytes(), make) if self.own <= _KEPT_SUBSETS else make()

    def sized(self, width: int, kernel: str) -> "Readings":
        """Keep the first `width` columns. It is an error if anything is seen in the others."""
        if width == self.width:
            return self
        if self.width == 0:
            return self.keep(width, lambda: self._derived(lambda x: x.new_zeros(*x.shape[:-1], width), lambda x: x))
        if (
            width > self.width
            or self.seen[..., width:].any()
            or (self.allowed is not None and self.allowed[..., width:, :].any())
        ):
            raise InputError(
                f"y has {self.width} column(s), but {kernel} gives {width}. Select columns with "
                "graph.observe(table, columns=[...]), fill unseen coordinates with NaN, or observe through "
                "LinearGaussian(matrix=L, covariance=...)."
            )
        return self.columns(0, width)

    @cached_property
    def near(self) -> tuple[Tensor, Tensor | None]:
        """Return y with each gap filled from the nearest observed descendant, and a mask of what could be filled.

        The mask is None if that was everything.
        """
        y, seen = self.y.flatten(0, -2), self.seen_on_host.flatten(0, -2).numpy()
        if seen.all():
            return self.y, None
        row_of = np.full(self.index.size + 1, -1)
        row_of[self.vertex[: self.own]] = np.arange(self.own)
        source = np.where(seen, np.arange(len(seen))[:, None], -1)
        found: dict[bytes, np.ndarray] = {}
        for column, mask in enumerate(seen[: self.own].T):
            if mask.tobytes() not in found:
                chosen = np.zeros(self.index.size, bool)
                chosen[self.vertex[: self.own]] = mask
                found[mask.tobytes()] = row_of[self.index.schedule.nearest(chosen).clip(-1)][self.vertex]
            source[:, column] = np.where(seen[:, column], source[:, column], found[mask.tobytes()])
        known = None if (source >= 0).all() else self.shaped(self.index.tensor(source >= 0))
        return self.shaped(y.gather(0, self.index.tensor(source.clip(0)))), known

    @cached_property
    def patterns(self) -> tuple[Tensor, Tensor]:
        """Return the distinct rows of `seen`, and for each row the number of the one that it equals."""
        seen = self.seen_on_host.flatten(0, -2).numpy()
        first, which = distinct_rows(seen)
        return self.shaped(self.index.tensor(seen[first])), self.index.tensor(which)


def distinct_rows(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first row of each set of equal rows, and for each row the number of its set."""
    rows = np.ascontiguousarray(array).reshape(len(array), -1)
    if (rows == rows[0]).all():
        return np.zeros(1, np.int64), np.zeros(len(rows), np.int64)
    keys = rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize))).ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return first, which.ravel()
