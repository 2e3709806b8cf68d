"""The exact law of each observation given all the others, or given the earlier ones, in one pass down a forest.

What lies outside a child's subtree is what lies outside its parent's, times the parent's own observations and the
messages of the child's siblings. Laws are held as moments, so an observation may be exact. Vertices that edges of
length zero join are taken as one. The axis that elsewhere holds particles holds draws of θ here.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.graph.schedule import places
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.diffusions.linear_sde import Transition
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import FiniteMessage, GaussianMessage
from torchbffg.messages.finite import log_sum_exp
from torchbffg.messages.tilt import Quadratic
from torchbffg.planning.plan import Plan
from torchbffg.support import _records
from torchbffg.support._linalg import diagonal, eye, mv, normal_log_density, psd_root, safe_log, solve_lower
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.parts import independent_parts

_DETERMINED = 1e-13  # a variance below this share of what an edge adds is only rounding


class Predicted(NamedTuple):
    """A prediction for each observed row and draw. Finite states have a log-density by column, and no moments."""

    log_density: Tensor  # [rows, draws]
    mean: Tensor | None = None  # [rows, draws, columns]
    variance: Tensor | None = None
    by_column: Tensor | None = None


def observed_rows(plan: Plan, values: Sequence[Tensor], fill: float = 0.0) -> Tensor:
    """Join the rows in which something is seen, from a tensor [rows, ..., columns] for each observation kernel."""
    width, found = max(own.shape[-1] for own in values), []
    for readings, own in zip(plan.readings, values):
        own = own.expand(len(readings.vertex), *own.shape[1:])[plan.index.tensor(readings.informative)]
        found.append(torch.nn.functional.pad(own, (0, width - own.shape[-1]), value=fill))
    return _records.join(found, [len(own) for own in found]) if found[1:] else found[0]


def observed_vertices(plan: Plan) -> np.ndarray:
    return np.concatenate([readings.vertex[readings.informative] for readings in plan.readings])


class _Rows(NamedTuple):
    """y ~ N(matrix·x, covariance), in the columns that are `seen`."""

    matrix: Tensor
    covariance: Tensor
    y: Tensor
    offset: Tensor
    seen: Tensor
    floor: Tensor  # a column whose variance is below this is determined


class _Normal:
    """A law is a mean and a covariance."""

    @staticmethod
    def edge(edges: Any, g: Any) -> tuple[Transition, Tensor]:
        """The whole edge, and the terms that it sends up."""
        if isinstance(edges, FixedRoot):
            zeros = torch.diag_embed(0 * edges.value)
            return Transition(zeros, edges.value, zeros), Quadratic(zeros[..., 0, 0], zeros[..., 0], zeros).pack()
        matrix, offset, scale = _records.apply(lambda table: table[:, 0], edges.linear)
        matrix = eye(offset.shape[-1], offset).expand(*[1] * (offset.dim() - 1), -1, -1) if matrix is None else matrix
        sent = cast(GaussianMessage, g).pull(matrix, offset, scale).plain().quadratic
        return Transition(matrix, offset, scale @ scale.mT), sent._replace(c=torch.zeros_like(sent.c)).pack()

    @staticmethod
    def rows(filtered: Filtered, edges: Transition) -> _Rows:
        plan, found, like = filtered.plan, [], filtered.process.typical
        width = max(readings.width for _, readings, _ in filtered.process.observations)
        for rule, readings, _ in filtered.process.observations:
            (matrix, offset, covariance) = cast(LinearObservation, rule).on_rows(readings)
            spare = width - readings.width
            matrix, lead = eye(len(like), like) if matrix is None else matrix, readings.y.shape[:-1]
            matrix = torch.nn.functional.pad(matrix.expand(*lead, -1, -1), (0, 0, 0, spare))
            covariance = torch.nn.functional.pad(covariance.expand(*lead, -1, -1), (0, 0, 0, spare))
            offset = torch.zeros_like(readings.y) + (0 if offset is None else offset)
            found.append((matrix, covariance, readings.y, offset, readings.seen.to(like)))
        matrix, covariance, y, offset, seen = (observed_rows(plan, same) for same in zip(*found))
        gained = diagonal(edges.covariance)[plan.index.tensor(plan.layout.schedule.children)]
        floor = _DETERMINED * mv(matrix.square(), gained.amax(0) if len(gained) else 0 * like)
        return _Rows(matrix, covariance, y, offset, seen, floor)

    @staticmethod
    def start(edges: Transition) -> tuple[Tensor, Tensor]:
        return edges.offset, edges.covariance

    @staticmethod
    def advance(law: tuple[Tensor, Tensor], edges: Transition) -> tuple[Tensor, Tensor]:
        return Transition(edges.matrix, *law).then(edges)[1:]

    @staticmethod
    def times(law: tuple[Tensor, Tensor], terms: Tensor) -> tuple[Tensor, Tensor]:
        (mean, covariance), g = law, Quadratic.unpack(terms)
        covariance = torch.linalg.solve_ex(eye(mean.shape[-1], mean) + covariance @ g.H, covariance).result
        return mean + mv(covariance, g.slope(mean)), covariance

    @staticmethod
    def _ahead(law: tuple[Tensor, Tensor], row: _Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The mean and variance of y; and the residual and the factor of its covariance, zero where not in use."""
        mean, covariance = mv(row.matrix, law[0]) + row.offset, row.matrix @ law[1] @ row.matrix.mT + row.covariance
        free = diagonal(covariance) > row.floor
        used = row.seen * free
        root = psd_root(covariance * used.unsqueeze(-1) * used.unsqueeze(-2), strict=False)
        return mean, diagonal(covariance) * free, (row.y - mean) * used, root

    @classmethod
    def observe(cls, law: tuple[Tensor, Tensor], row: _Rows, on: Tensor) -> tuple[Tensor, Tensor]:
        _, _, residual, root = cls._ahead(law, row._replace(seen=row.seen * on[:, None, None]))
        random = (diagonal(root) != 0).to(root.dtype)
        white = solve_lower(root + torch.diag_embed(1 - random), eye(root.shape[-1], root)) * random.unsqueeze(-1)
        gain = law[1] @ row.matrix.mT @ white.mT
        return law[0] + mv(gain, mv(white, residual)), law[1] - gain @ gain.mT

    @classmethod
    def predict(cls, law: tuple[Tensor, Tensor], row: _Rows) -> Predicted:
        mean, variance, residual, root = cls._ahead(law, row)
        return Predicted(normal_log_density(residual, root), mean, variance)


class _Finite:
    """A law is log-probabilities [..., sites, states]. Terms are logarithms, then counts of zeros, so they subtract.

    Where a state may be entered exactly, each matrix has a second one beside it, and each law a second half. The first
    has the density of the entry, and the second has the plain probabilities, by which a prediction is normalised.
    """

    @staticmethod
    def edge(edges: Any, g: Any) -> tuple[Tensor, Tensor]:
        if isinstance(edges, FixedRoot):
            law = edges.space.point_mass(edges.value).unflatten(-1, (edges.space.size, 1, -1))
            return law.expand(*law.shape[:-2], law.shape[-1], -1), law.new_zeros(*law.shape[:-2], 2 * law.shape[-1])
        sent = cast(FiniteMessage, edges.pull(g, PORTABLE)[0]).expanded().log_values
        return edges.matrix[:, 0], torch.cat([sent.nan_to_num(neginf=0), (sent == -math.inf).to(sent.dtype)], -1)

    @staticmethod
    def rows(filtered: Filtered, edges: Tensor) -> Tensor:
        messages = (cast(FiniteMessage, g).expanded() for g in filtered.auxiliary.likelihoods)
        return observed_rows(filtered.plan, [g.log_values + g.c.unsqueeze(-1) for g in messages])

    @staticmethod
    def start(edges: Tensor) -> Tensor:
        return safe_log(edges[..., 0, :])

    @staticmethod
    def advance(law: Tensor, edges: Tensor) -> Tensor:
        return log_sum_exp(safe_log(edges.mT) + law[..., : edges.shape[-2]].log_softmax(-1).unsqueeze(-2))

    @staticmethod
    def times(law: Tensor, terms: Tensor) -> Tensor:
        log_values, zeros = (own.tile(law.shape[-1] // own.shape[-1]) for own in terms.chunk(2, -1))
        return torch.where(zeros > 0.5, -math.inf, law + log_values)

    @staticmethod
    def observe(law: Tensor, row: Tensor, on: Tensor) -> Tensor:
        return law + torch.where(on[:, None, None, None], row, 0).tile(law.shape[-1] // row.shape[-1])

    @staticmethod
    def predict(law: Tensor, row: Tensor) -> Predicted:
        by_site = log_sum_exp(law[..., : row.shape[-1]] + row) - law[..., -row.shape[-1] :].logsumexp(-1)
        return Predicted(by_site.sum(-1), by_column=by_site)


def has_cavities(filtered: Filtered) -> bool:
    """Whether the model is exact, and each of its segments is one linear Gaussian step or one matrix."""
    kernels = (own for part in independent_parts(filtered) for own in (part.auxiliary.root, *part.auxiliary.edges))
    return filtered.plan.exact and all(isinstance(x, FixedRoot | FiniteAuxiliary | GaussianAuxiliary) for x in kernels)


def tables_of(filtered: Filtered) -> tuple[Any, Tensor, Any]:
    """The edge into each vertex, what that sends up, and the observed rows."""
    plan, layout, kind = filtered.plan, filtered.plan.layout, _Finite if filtered.plan.space.states else _Normal
    rows = [layout.roots, *(group.rows for group in layout.groups)]
    kernels = (filtered.auxiliary.root, *filtered.auxiliary.edges)
    found: list[Any] = [kind.edge(own, _records.take(filtered.centred, chosen)) for own, chosen in zip(kernels, rows)]
    if plan.space.states and any(traits.exact_events for traits in plan.traits):
        plain = [getattr(own, "plain", None) for own in kernels]
        found = [(_records.concatenate_last([m, m if p is None else p[:, 0]]), s) for (m, s), p in zip(found, plain)]
    joined = _records.apply(
        lambda x: x.expand(plan.layout.size, *x.shape[1:]), _records.join(found, list(map(len, rows)))
    )
    edges, sent = _records.take(joined, layout.by_vertex)
    return edges, sent, kind.rows(filtered, cast(Any, edges))


def cavities(plan: Plan, tables: Sequence[tuple[Any, Tensor, Any]], only_earlier: bool) -> Predicted:
    """Predict each observed row, given the result of `tables_of` for each draw of θ."""
    kind: Any = _Finite if plan.space.states else _Normal
    edges, sent, rows = _records.apply(lambda *each: torch.cat(each, 1).double(), *tables)
    size, schedule, tensor = plan.layout.size, plan.layout.schedule, plan.index.tensor
    home = np.arange(size) if plan.representatives is None else plan.representatives
    above = home[schedule.first_parent()]
    inner = np.flatnonzero((home == np.arange(size)) & (schedule.in_degree > 0))
    sent = torch.zeros_like(sent) if only_earlier else sent
    total = torch.zeros_like(sent).index_add(0, tensor(above[inner]), sent[tensor(inner)])
    owners = home[observed_vertices(plan)]
    row_at = np.full((size, places(owners).max() + 1), -1)
    row_at[owners, places(owners)] = np.arange(len(owners))

    def observed(law: Any, chosen: np.ndarray) -> Any:
        for numbers in chosen.T[(chosen >= 0).any(0)]:
            law = kind.observe(law, _records.take(rows, tensor(numbers)), tensor(numbers >= 0))
        return law

    full = sent.shape[:-1] + (-1,) if plan.space.states else None
    outside = _records.apply(lambda x: (x.expand(full) if full else x).clone(), kind.start(edges))
    inner = inner[np.argsort(schedule.depth[inner], kind="stable")]
    for level in np.split(inner, np.flatnonzero(np.diff(schedule.depth[inner])) + 1) if len(inner) else ():
        own, parents = tensor(level), tensor(above[level])
        law = observed(_records.take(outside, parents), row_at[above[level]])
        law = kind.advance(kind.times(law, total[parents] - sent[own]), _records.take(edges, own))
        _records.apply(lambda whole, part, own=own: whole.index_copy_(0, own, part), outside, law)
    others, numbers = row_at[owners], np.arange(len(owners))[:, None]
    others = np.where(others < numbers if only_earlier else others != numbers, others, -1)
    law = kind.times(_records.apply(lambda x: x[tensor(owners)], outside), total[tensor(owners)])
    return cast(Predicted, kind.predict(observed(law, others), rows))
