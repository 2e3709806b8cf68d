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

from torchbffg.engines.choice import run_together
from torchbffg.engines.portable import PORTABLE
from torchbffg.engines.route import Itinerary, Route
from torchbffg.graph.schedule import places
from torchbffg.kernels.chains.steps import FiniteAuxiliary
from torchbffg.kernels.diffusions.linear_sde import Transition
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.interface import Loop, LoopCall
from torchbffg.kernels.roots.diffuse import DiffuseRoot
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import FiniteMessage, GaussianMessage
from torchbffg.messages.finite import log_sum_exp
from torchbffg.messages.space import Moments
from torchbffg.messages.tilt import Quadratic, tilt_at
from torchbffg.planning.plan import Plan
from torchbffg.support import _records
from torchbffg.support._conventions import ROUNDING
from torchbffg.support._linalg import (
    cholesky,
    diagonal,
    eye,
    mm,
    mv,
    normal_log_density,
    psd_root,
    safe_log,
    solve_lower,
)
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.smoothing.parts import independent_parts

# A diffuse root gets this many times the variance of the data. Its bias and the rounding error are then both near 1e-8.
_WIDE = 1e8
_SOUND = 1e-6  # a row cannot be divided out of a law if the other rows give less than this share of its precision
_DEEP = 64  # from this many levels on, compiling the pass down the forest costs less than making it in Python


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
    ceiling: Tensor  # and one whose variance is above this still depends on a diffuse root


class _Normal:
    """A law is a mean and a covariance."""

    @staticmethod
    def edge(edges: Any, g: Any) -> tuple[Transition, Tensor]:
        """The whole edge, and the terms that it sends up."""
        if isinstance(edges, DiffuseRoot):
            variance = torch.diag_embed(edges.spread(g).square())  # `tables_of` widens it
            flat = Quadratic(0 * variance[..., 0, 0], 0 * variance[..., 0], 0 * variance).pack()
            return Transition(0 * variance, g.centre, variance), flat
        if isinstance(edges, FixedRoot):
            zeros = torch.diag_embed(0 * edges.value)
            return Transition(zeros, edges.value, zeros), Quadratic(zeros[..., 0, 0], zeros[..., 0], zeros).pack()
        whole = _Normal.transition(edges)
        sent = cast(GaussianMessage, g).pull(whole.matrix, whole.offset, edges.linear.scale[:, 0]).plain().quadratic
        return whole, sent._replace(c=torch.zeros_like(sent.c)).pack()

    @staticmethod
    def transition(edges: GaussianAuxiliary) -> Transition:
        matrix, offset, scale = _records.apply(lambda table: table[:, 0], edges.linear)
        matrix = eye(offset.shape[-1], offset).expand(*[1] * (offset.dim() - 1), -1, -1) if matrix is None else matrix
        return Transition(matrix, offset, scale @ scale.mT)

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
        floor = ROUNDING * mv(matrix.square(), gained.amax(0) if len(gained) else 0 * like)
        ceiling = torch.full_like(floor, math.inf)
        if isinstance(filtered.auxiliary.root, DiffuseRoot):
            ceiling = mv(matrix.square(), diagonal(edges.covariance)[plan.layout.roots].amin(0)) / math.sqrt(_WIDE)
        return _Rows(matrix, covariance, y, offset, seen, floor, ceiling)

    @staticmethod
    def widened(filtered: Filtered, edges: Transition) -> Transition:
        """Give each diffuse root a variance far above those of the root given the data, of an edge and of the data."""
        spread = diagonal(edges.covariance).amax(0) + filtered.centred.guess().var(0, correction=0)
        roots = filtered.plan.layout.roots
        wide = torch.diag_embed(_WIDE * spread).expand(len(roots), *edges.covariance.shape[1:])
        return edges._replace(covariance=edges.covariance.index_copy(0, roots, wide))

    @staticmethod
    def pack(law: tuple[Tensor, Tensor]) -> Tensor:
        return Moments(*law).pack()

    @staticmethod
    def unpack(carry: Tensor) -> tuple[Tensor, Tensor]:
        return cast(tuple[Tensor, Tensor], Moments.unpack(carry, math.isqrt(carry.shape[-1])))

    @staticmethod
    def start(edges: Transition) -> tuple[Tensor, Tensor]:
        return edges.offset, edges.covariance

    @staticmethod
    def advance(law: tuple[Tensor, Tensor], edges: Transition) -> tuple[Tensor, Tensor]:
        return Transition(edges.matrix, *law).then(edges)[1:]

    @staticmethod
    def times(law: tuple[Tensor, Tensor], terms: Tensor) -> tuple[Tensor, Tensor]:
        _, F, H = Quadratic.unpack(terms)
        mean, scale, _ = tilt_at(F, H, psd_root(law[1], strict=False), law[0])
        return mean, mm(scale, scale.mT)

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
        _, _, residual, root = cls._ahead(law, row._replace(seen=row.seen * on))
        random = (diagonal(root) != 0).to(root.dtype)
        white = solve_lower(root + torch.diag_embed(1 - random), eye(root.shape[-1], root)) * random.unsqueeze(-1)
        gain = law[1] @ row.matrix.mT @ white.mT
        return law[0] + mv(gain, mv(white, residual)), law[1] - gain @ gain.mT

    @classmethod
    def predict(cls, law: tuple[Tensor, Tensor], row: _Rows) -> Predicted:
        is_diffuse = cls._ahead(law, row)[1] > row.ceiling
        mean, variance, residual, root = cls._ahead(law, row._replace(seen=row.seen * ~is_diffuse))
        moments = (own.masked_fill(is_diffuse, torch.nan) for own in (mean, variance))
        return Predicted(normal_log_density(residual, root), *moments)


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
    def pack(law: Tensor) -> Tensor:
        return law

    unpack = pack

    @staticmethod
    def advance(law: Tensor, edges: Tensor) -> Tensor:
        law = law[..., : edges.shape[-2]]
        return log_sum_exp(safe_log(edges.mT) + (law - log_sum_exp(law).unsqueeze(-1)).unsqueeze(-2))

    @staticmethod
    def times(law: Tensor, terms: Tensor) -> Tensor:
        log_values, zeros = (torch.cat([own] * (law.shape[-1] // own.shape[-1]), -1) for own in terms.chunk(2, -1))
        return torch.where(zeros > 0.5, -math.inf, law + log_values)

    @staticmethod
    def observe(law: Tensor, row: Tensor, on: Tensor) -> Tensor:
        return law + torch.cat([torch.where(on.unsqueeze(-1) > 0, row, 0.0)] * (law.shape[-1] // row.shape[-1]), -1)

    @staticmethod
    def predict(law: Tensor, row: Tensor) -> Predicted:
        by_site = log_sum_exp(law[..., : row.shape[-1]] + row) - law[..., -row.shape[-1] :].logsumexp(-1)
        return Predicted(by_site.sum(-1), by_column=by_site)


def has_cavities(filtered: Filtered) -> bool:
    """Whether the model is exact, and each of its segments is one linear Gaussian step or one matrix."""
    kernels = (own for part in independent_parts(filtered) for own in (part.auxiliary.root, *part.auxiliary.edges))
    kinds = FixedRoot | DiffuseRoot | FiniteAuxiliary | GaussianAuxiliary
    on_network = filtered.plan.layout.is_network and not filtered.plan.space.parts
    return filtered.plan.exact and (on_network or all(isinstance(own, kinds) for own in kernels))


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
    if isinstance(filtered.auxiliary.root, DiffuseRoot):
        edges = _Normal.widened(filtered, edges)
    return edges, sent, kind.rows(filtered, cast(Any, edges))


class _Seen(NamedTuple):
    """Some of the rows at each of several vertices, as a linked list, which is a form that compiles."""

    row: Any
    on: Tensor  # 1 where the vertex has such a row
    rest: "_Seen | None"


class _Descent(NamedTuple):
    """What lies between the outside of a parent and that of its child."""

    is_finite: bool
    rows: _Seen | None  # the parent's own observations
    terms: Tensor | None  # from the child's siblings
    edge: Any


def _observed(kind: Any, law: Any, rows: _Seen | None) -> Any:
    while rows is not None:
        law, rows = kind.observe(law, rows.row, rows.on), rows.rest
    return law


def _descend(carry: Tensor, s: _Descent) -> tuple[Tensor, tuple[Tensor, ...]]:
    kind: Any = _Finite if s.is_finite else _Normal
    law = _observed(kind, kind.unpack(carry), s.rows)
    return kind.pack(kind.advance(law if s.terms is None else kind.times(law, s.terms), s.edge)), ()


def _outside(plan: Plan, route: Route, inputs: _Descent, start: Tensor) -> Tensor:
    """Carry the laws `start` [vertices, draws, ...] from the roots down the route, natively if it is deep."""
    if route.depth > _DEEP:
        work = 2 * start.shape[-1] ** 2 if inputs.is_finite else plan.space.size**3
        loop = Loop(_descend, _records.apply(lambda table: table.unsqueeze(1), inputs), 1, work)
        at_roots = start.index_fill(0, plan.index.tensor(route.children.copy()), 0)
        call = LoopCall(loop, at_roots, lambda ran: ran.carry)
        if swept := run_together(plan.engines[:1], Itinerary([route]), [call], optional=True):
            return swept[0]
    sizes, outside = np.unique(route.levels, return_counts=True)[1].tolist(), start.clone()
    ends = (plan.index.tensor(rows.copy()).split(sizes) for rows in (route.parents, route.children))
    for parents, children, own in zip(*ends, _records.split(inputs, sizes)):
        outside[children] = _descend(outside[parents], own)[0]
    return outside


def cavities(plan: Plan, tables: Sequence[tuple[Any, Tensor, Any]], only_earlier: bool) -> Predicted:
    """Predict each observed row, given the result of `tables_of` for each draw of θ."""
    kind: Any = _Finite if plan.space.states else _Normal
    return cast(Predicted, kind.predict(*_laws(plan, tables, only_earlier, at_rows=True)))


def filtered_laws(filtered: Filtered) -> Tensor:
    """The packed law [vertices, 1, ...] of each state of a series, given the data up to it."""
    found = []
    for part in independent_parts(filtered):
        law, states = _laws(part.plan, [tables_of(part)], True, at_rows=False)[0], part.plan.space.states
        found.append(law[..., :states].softmax(-1).flatten(-2) if states else _Normal.pack(law))
    return _records.concatenate_last(found).to(filtered.plan.like)


def _laws(plan: Plan, tables: Sequence[tuple[Any, Tensor, Any]], only_earlier: bool, at_rows: bool) -> tuple[Any, Any]:
    """The law of the state behind each observed row, without that row, or else at each vertex; and the rows."""
    kind: Any = _Finite if plan.space.states else _Normal
    edges, sent, rows = _records.apply(lambda *each: torch.cat(each, 1).double(), *tables)
    size, schedule, tensor = plan.layout.size, plan.layout.schedule, plan.index.tensor
    home = np.arange(size) if plan.representatives is None else plan.representatives
    inner = np.flatnonzero((home == np.arange(size)) & (schedule.in_degree > 0))
    inner = inner[np.argsort(schedule.depth[inner], kind="stable")]
    above, owners = home[schedule.first_parent()][inner], home[observed_vertices(plan)]
    total = torch.zeros_like(sent).index_add(0, tensor(above), sent[tensor(inner)])
    row_at = np.full((size, places(owners).max(initial=0) + 1), -1)
    row_at[owners, places(owners)] = np.arange(len(owners))

    def chosen(numbers: np.ndarray) -> _Seen | None:
        seen = None
        for own in numbers.T[(numbers >= 0).any(0)][::-1]:
            seen = _Seen(_records.take(rows, tensor(own.copy())), tensor(own[:, None, None] >= 0).double(), seen)
        return seen

    outside = kind.pack(kind.start(edges))
    outside = outside.expand(*sent.shape[:-1], -1)
    if len(inner):
        siblings = None if only_earlier or schedule.is_series else total[tensor(above)] - sent[tensor(inner)]
        descent = _Descent(kind is _Finite, chosen(row_at[above]), siblings, _records.take(edges, tensor(inner)))
        outside = _outside(plan, Route(above, inner, schedule.depth[inner], size), descent, outside)
    if not at_rows:
        return _observed(kind, kind.unpack(outside[tensor(home)]), chosen(row_at[home])), rows
    others, numbers, law = row_at[owners], np.arange(len(owners))[:, None], kind.unpack(outside[tensor(owners)])
    others = np.where(others < numbers if only_earlier else others != numbers, others, -1)
    law = law if only_earlier else kind.times(law, total[tensor(owners)])
    return _observed(kind, law, chosen(others)), rows


def from_marginals(filtered: Filtered, laws: Moments, is_left_out: bool) -> tuple[Predicted, Tensor]:
    """Predict each observed row from the smoothing `laws` [vertices, 1, ...] of a linear Gaussian model on any graph.

    Unless the row `is_left_out` of those laws already, it is divided out of them. A lone row at a leaf is divided out
    of the parent's law, together with its edge. The second result says for which rows that loses few digits.
    """
    plan, layout, schedule = filtered.plan, filtered.plan.layout, filtered.plan.layout.schedule
    vertices, identity = observed_vertices(plan), eye(plan.space.size, laws.mean).expand_as(laws.covariance)
    edges, anchors = Transition(identity.clone(), 0 * laws.mean, 0 * identity), np.arange(layout.size)
    is_lone = (np.bincount(vertices, minlength=layout.size) == 1) & ~np.isin(anchors, schedule.parents)
    for group, own in zip(layout.groups, filtered.auxiliary.edges):
        if isinstance(own, GaussianAuxiliary) and (lone := is_lone[group.vertices]).any() and not is_left_out:
            rows, anchors[group.vertices[lone]] = plan.index.tensor(np.flatnonzero(lone)), group.parents[lone, 0]
            steps = _records.take(_Normal.transition(own), rows)
            for whole, part in zip(edges, steps):
                whole[group.rows[rows]] = part
    row, edge = _Normal.rows(filtered, edges), _records.take(edges, plan.index.tensor(vertices))
    row = row._replace(ceiling=torch.full_like(row.ceiling, math.inf))
    mean, covariance = (own[plan.index.tensor(anchors[vertices])] for own in laws)
    is_sound = torch.ones_like(mean[:, 0, 0], dtype=torch.bool)
    if not is_left_out:
        matrix, both = (
            row.matrix @ edge.matrix * row.seen.unsqueeze(-1),
            row.seen.unsqueeze(-1) * row.seen.unsqueeze(-2),
        )
        noise = (row.matrix @ edge.covariance @ row.matrix.mT + row.covariance) * both + torch.diag_embed(1 - row.seen)
        root, factored = cholesky(noise - matrix @ covariance @ matrix.mT)
        is_sound = (
            factored & (diagonal(root).square() > _SOUND * diagonal(noise)).all(-1) & (diagonal(noise) > 0).all(-1)
        )[:, 0]
        gain = solve_lower(root, matrix @ covariance).mT
        residual = (row.y - row.offset - mv(row.matrix, mv(edge.matrix, mean) + edge.offset)) * row.seen
        mean, covariance = (
            mean - mv(gain, solve_lower(root, residual.unsqueeze(-1))[..., 0]),
            covariance + gain @ gain.mT,
        )
    return _Normal.predict(_Normal.advance((mean, covariance), edge), row), is_sound
