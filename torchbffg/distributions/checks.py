"""How well a model predicts each observation: from all the others, or from the earlier ones.

An exact model gets exact answers (`sweeps/cavity.py`). For the rest, a path of the posterior is reweighted by the
inverse of the density that it gives the observation. That fails where one observation pins the state, which the
weights show; there the likelihood is estimated again without it.
"""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from torchbffg.distributions.particles.guide_choice import best_particles, checked_smc
from torchbffg.distributions.particles.smc import Particles, SeriesFilter, standard_normal
from torchbffg.distributions.particles.smoothing import first_filter
from torchbffg.distributions.particles.weights import alive, effective_sample_size, pareto_k
from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import NumericalError, ReliabilityWarning, listing, require
from torchbffg.graph.index import GraphIndex, index_of
from torchbffg.guides import kinds
from torchbffg.guides.filtering import densely
from torchbffg.guides.linearised import Linearisation
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process, rebind
from torchbffg.support import _records
from torchbffg.support._modes import isolated
from torchbffg.sweeps import cavity
from torchbffg.sweeps.backward import Filtered, Steering
from torchbffg.sweeps.cavity import Predicted, observed_rows, observed_vertices
from torchbffg.sweeps.draw import WeightedPaths, weighted_paths
from torchbffg.sweeps.parts import independent_parts

# Importance weights can be trusted up to this Pareto k, and from this many effective draws (Vehtari, Gelman and Gabry,
# 2017).
_MOST_K, _FEWEST_DRAWS = 0.7, 30
_FEWEST_VISITS = 10  # an observation rules out a finite state if it leaves that state fewer draws than about this
_MOST_COLUMNS = 100  # a table shows up to this many columns of the data one by one
_MOST_ERROR = 0.3  # the largest error, in nats, of a density that is a ratio of two estimated likelihoods


@dataclass(frozen=True)
class Checks:
    """The result of `leave_one_out` and `one_step_ahead`: the prediction of each observation from other data.

    The hidden states are integrated out. There is a row for each observed vertex, and for each repeated measurement.

    Attributes:
        vertices: [rows], the vertex of each row.
        observed: [rows, columns], the observations.
        mean: [rows, columns], the mean of the prediction. Finite states have no mean or sd.
        sd: [rows, columns], its standard deviation. That is 0 for a value that the model fixes.
        residual: (observed − mean)/sd. For finite states it is the deviance residual √(−2 log p).
        log_density: [rows], the log-density of each observation under its prediction.
        pareto_k: [rows], the heaviness of the tail of the importance weights. It is NaN if there were no weights, or if
            they were even.
        reliable: [rows], whether each row's figures can be trusted. Exact figures always can.
    """

    vertices: Tensor
    observed: Tensor
    mean: Tensor | None
    sd: Tensor | None
    residual: Tensor
    log_density: Tensor
    pareto_k: Tensor
    reliable: Tensor

    @property
    def total(self) -> float:
        """The sum of `log_density`, which compares models of the same data. Higher is better.

        From `one_step_ahead`, it is the log-likelihood.
        """
        return float(self.log_density.sum())

    def table(self, graph: Data) -> dict[str, list[Any]]:
        """Return these figures as named columns for `pandas.DataFrame`, with the name and time of each row's vertex."""
        index, vertices, count = index_of(graph), self.vertices.numpy(force=True), self.residual.shape[1]
        parts = {"observed": self.observed, "mean": self.mean, "sd": self.sd, "residual": self.residual}
        columns = {
            f"{name}_{part}": values[:, i]
            for i, name in enumerate(column_titles(graph, count) if count <= _MOST_COLUMNS else ())
            for part, values in parts.items()
            if values is not None
        }
        columns |= {"log_density": self.log_density, "reliable": self.reliable.long()}
        return about_vertices(index, vertices) | {name: values.tolist() for name, values in columns.items()}


def column_titles(graph: Data, count: int) -> list[str]:
    names = graph.get("columns") or []
    return list(names) if len(names) == count else [f"site{i + 1}" for i in range(count)]


def about_vertices(index: GraphIndex, vertices: np.ndarray) -> dict[str, list[Any]]:
    """The first columns of a table with a row for each of these vertices."""
    names = [index.names[v] if index.names else "" for v in vertices]
    return {"vertex": vertices.tolist(), "name": names, "time": index.times[vertices].tolist()}


def sampled_observations(process: Process, states: Tensor) -> list[Tensor]:
    """Draw new observations at the given states: one tensor for each observation kernel."""
    return [rule.sample(states[readings.rows], readings, u) for rule, readings, u in process.observations]


def _given_states(process: Process, states: Tensor, log_density: Tensor, rows: slice = slice(None)) -> Predicted:
    """Predict the chosen `rows` of the data by simulating a new observation at each draw of the states.

    In a finite column beside real ones, the probability of the observed label is the share of the simulated labels
    that equal it. That share is kept above 0.5 / draws, so that its logarithm is finite. The caller supplies the
    `log_density` of the whole rows.
    """
    plan = process.plan
    seen = observed_vertices(plan)  # at other vertices, such as a root, there may be no observation to draw
    stand_ins = plan.index.tensor(np.where(np.isin(every := np.arange(len(states)), seen), every, seen[0]))
    drawn = observed_rows(plan, sampled_observations(process, states[stand_ins]), torch.nan)[rows]
    labelled = observed_rows(plan, [rule.labelled(own).long() for rule, own, _ in process.observations])[rows] > 0
    if plan.space.states or not labelled.any():
        return Predicted(log_density, drawn)
    y = observed_values(plan)[rows].unsqueeze(1)
    by_column = (drawn == y).to(drawn).clamp_min(0.5 / drawn.shape[1]).log()
    by_column = by_column.masked_fill(~labelled | y.isnan(), torch.nan)
    return Predicted(log_density, drawn.masked_fill(labelled, torch.nan), None, by_column)


def require_checkable(filtered: Filtered) -> None:
    require(not filtered.plan.batch_shape, "Checks need parameters without batch dimensions.")
    require(len(observed_vertices(filtered.plan)) > 0, "Nothing is observed, so there is nothing to check.")


def observed_values(plan: Plan) -> Tensor:
    return observed_rows(plan, [own.y.masked_fill(~own.seen, torch.nan) for own in plan.readings], torch.nan).flatten(1)


def as_checks(filtered: Filtered, found: Predicted, k: Tensor | None = None, reliable: Tensor | None = None) -> Checks:
    """Turn the predictions under one value of θ into the table that a user sees."""
    plan, (log_density, mean, variance, by_column) = filtered.plan, _records.apply(lambda x: x[:, 0], found)
    y = observed_values(plan)
    if mean is None or variance is None or plan.space.states:
        terms = log_density.unsqueeze(-1) if by_column is None else by_column
        mean, sd, residual = None, None, (-2 * terms).clamp_min(0).sqrt()
    else:
        residual = (y - mean) / (sd := variance.clamp_min(0).sqrt()).masked_fill(sd == 0, torch.nan)
        residual = (
            residual if by_column is None else residual.where(by_column.isnan(), (-2 * by_column).clamp_min(0).sqrt())
        )
    k = torch.full_like(log_density, torch.nan) if k is None else k
    reliable = log_density.isfinite() & (True if reliable is None else reliable)
    return Checks(plan.index.tensor(observed_vertices(plan)), y, mean, sd, residual, log_density, k, reliable)


def _mixture(found: Predicted, weights: Tensor) -> Predicted:
    """Mix the draws' predictions of each column by `weights` [rows, draws]. The log-density is left as it is."""
    (log_density, mean, variance, by_column), weights = found, weights.unsqueeze(-1)
    if mean is not None:
        draws = mean.masked_fill(weights == 0, 0)
        mean = (weights * draws).sum(1, keepdim=True)
        variance = (weights * ((draws - mean).square() + (0 if variance is None else variance))).sum(1, keepdim=True)
    by_column = None if by_column is None else (weights.log() + by_column).logsumexp(1, keepdim=True)
    return Predicted(log_density, mean, variance, by_column)


def left_out(found: Predicted, log_weight: Tensor) -> tuple[Predicted, Tensor, Tensor]:
    """Reweight posterior draws to leave each row out. Also returns Pareto k, and which rows are reliable."""
    ratios = alive(log_weight.log_softmax(-1) - found.log_density)
    k, enough = torch.full_like(ratios[:, 0], torch.nan), []
    for row, own in enumerate(ratios):
        distinct, copies = own.unique(return_counts=True)  # a chain that stays, or resampling, makes copies
        if effective_sample_size(own) < len(own) / 2:
            k[row] = pareto_k(distinct)
        constant = len(found.log_density[row].unique()) == 1  # as below a fixed root
        enough.append(constant or effective_sample_size(distinct + copies.log()) > _FEWEST_DRAWS)
    mixed = _mixture(found, ratios.softmax(1).nan_to_num(0))
    reliable = torch.tensor(list(map(bool, enough)), device=k.device) & ~(k > _MOST_K)
    return mixed._replace(log_density=-ratios.logsumexp(1, keepdim=True)), k, reliable


def warn_of_unreliable(checks: Checks, filtered: Filtered, cure: str) -> None:
    if count := int((~checks.reliable).sum()):
        names = listing(map(filtered.plan.index.name, checks.vertices[~checks.reliable].tolist()), 4)
        message = f"The predictions of {count} of {len(checks.reliable)} observations are unreliable, as at {names}."
        warnings.warn(f"{message} See `reliable`. {cure}", ReliabilityWarning, stacklevel=2)


def _pinned(filtered: Filtered) -> Tensor:
    """Whether each observed row is seen without noise, so that no path gives it a density."""
    pins = [rule.pinned(readings).any(-1, keepdim=True).long() for rule, readings, _ in filtered.process.observations]
    return observed_rows(filtered.plan, pins).flatten() > 0


def _rules_out(process: Process, draws: int) -> Tensor:
    """Whether each observed row makes some finite state so unlikely that hardly any of the `draws` will visit it.

    Such a row cannot be left out by reweighting. Without it that state may be likely, but no weight can make up for a
    state that is never drawn, and the weights do not show that it is missing.
    """
    rows = [rule.rules_out(own, _FEWEST_VISITS / draws).long()[:, None] for rule, own, _ in process.observations]
    return observed_rows(process.plan, rows).flatten() > 0


def _by_paths(drawn: WeightedPaths) -> tuple[Predicted, Tensor]:
    """Predict each observed row from each path. Also return which rows can be left out by reweighting the paths.

    For a leaf the edge into it is integrated out too, so that a sharp observation does no harm.
    """
    filtered, states = drawn.filtered, drawn.paths.states
    plan, process, schedule = filtered.plan, filtered.process, filtered.plan.index.schedule
    terms = [rule.log_prob(states[own.rows], own, u).unsqueeze(-1) for rule, own, u in process.observations]
    log_density, vertices = observed_rows(plan, terms)[..., 0], observed_vertices(plan)
    valid = ~_pinned(filtered) & ~_rules_out(process, states.shape[1])
    if filtered.kind == "linearised" and schedule.is_forest and not filtered.auxiliary.form.sharp:
        lone = (np.bincount(vertices, minlength=plan.layout.size) == 1) & (schedule.length_into[plan.layout.owners] > 0)
        lone[schedule.parents] = False
        whole, states = drawn.by_vertex.clone(), states.clone()
        guides = filtered.unconditioned.group_guides
        groups = zip(plan.layout.groups, filtered.auxiliary.edges, guides, plan.traits, plan.engines)
        for group, edges, free, traits, engine in groups:
            x, leaves = group.starts(drawn.paths.states), plan.index.tensor(lone[group.vertices])
            whole[group.rows] += edges.pull(_records.take(filtered.centred, group.rows), PORTABLE)[0].evaluate(x)
            noise = standard_normal((*x.shape[:-1], traits.noise_size), x)
            states[group.rows[leaves]] = free.draw(x, noise, engine).state[leaves]
        leaves = plan.index.tensor(lone[vertices])
        log_density = torch.where(leaves[:, None], whole[plan.index.tensor(vertices)], log_density)
        valid = valid | leaves
    return _given_states(process, states, log_density), valid


def _without_row(filtered: Filtered, row: int) -> Filtered:
    process, index = filtered.process, filtered.plan.index
    readings, number = [(own, int(i)) for own in filtered.plan.readings for i in own.informative][row]
    prefix, place = readings.source_of(number)
    blanked = {
        name: index.fields[name].index_fill(0, index.tensor(np.array([place])), blank)
        for name, blank in ((f"{prefix}y", torch.nan), (f"{prefix}allowed", False))
        if name in index.fields
    }
    without = rebind(process, process.parts, index_of(index.as_data(**blanked)))
    return first_filter(without, Linearisation(), check_step=False)


def _refitted(whole: Particles, row: int, graph: int) -> tuple[Predicted, bool]:
    filtered = whole.filtered
    other, excess = best_particles(_without_row(filtered, row), whole.count, None)
    states, log_density = weighted_paths(other.draw).paths.states, (whole.estimate - other.estimate)[[graph]]
    given = _given_states(filtered.process, states, log_density, slice(row, row + 1))
    found = _mixture(given, other.log_weight[[graph]].softmax(1))
    error = (whole.variance[graph].clamp_min(0) + other.variance[graph].clamp_min(0)).sqrt()
    return found, not excess and bool(error < _MOST_ERROR)


def estimated(run: Particles, refits: int) -> tuple[Predicted, Tensor, Tensor]:
    """Estimate the leave-one-out predictions from one SMC run, and refit up to `refits` unreliable rows."""
    plan, vertices = run.filtered.plan, observed_vertices(run.filtered.plan)
    graphs, (given, valid) = plan.index.graph_ids[vertices], _by_paths(weighted_paths(run.draw))
    found, k, reliable = left_out(given, run.log_weight[plan.index.tensor(graphs)])
    reliable = reliable & valid
    found.log_density[~valid] = torch.nan
    if isinstance(run.filtered.process.parts.root, str):  # an exact root is at its own y, which is not predicted
        fixed = plan.index.tensor(np.isin(vertices, plan.index.schedule.roots)) & _pinned(run.filtered)
        found.log_density[fixed], reliable[fixed] = 0, True
    worst = [row for row in k.nan_to_num(math.inf).argsort(descending=True).tolist() if not reliable[row]]
    for row in worst[: refits if plan.root_edges.covariates is None else 0]:
        again, reliable[row] = _refitted(run, row, graphs[row])
        k[row] = torch.nan
        _records.apply(lambda whole, part, row=row: whole[row].copy_(part[0]), found, again)
    return found, k, reliable


def _side_by_side(parts: Sequence[Predicted]) -> Predicted:
    """The predictions of independent parts, with NaN for the figures that a part's columns do not have."""
    blanks = [
        torch.full_like(cast(Tensor, own.by_column if own.mean is None else own.mean), torch.nan) for own in parts
    ]
    mean, variance, by_column = (
        None if all(x is None for x in same) else torch.cat([b if x is None else x for x, b in zip(same, blanks)], -1)
        for same in zip(*(own[1:] for own in parts))
    )
    return Predicted(torch.stack([own.log_density for own in parts]).sum(0), mean, variance, by_column)


def exactly(processes: Iterable[Filtered], only_earlier: bool = False) -> Predicted:
    """The exact predictions under each of several values of θ."""
    by_part = zip(*([(own.plan, cavity.tables_of(own)) for own in independent_parts(one)] for one in processes))
    found, *others = (cavity.cavities(part[0][0], [tables for _, tables in part], only_earlier) for part in by_part)
    found = _side_by_side([found, *others]) if others else found
    if found.log_density.isnan().any():
        raise NumericalError("Some exact observations have no density given the rest. Give the observations noise.")
    return found


@isolated
@torch.no_grad()
def leave_one_out(filtered: Filtered, particles: int, refits: int) -> Checks:
    require_checkable(filtered := densely(filtered))
    if cavity.has_cavities(filtered):
        return as_checks(filtered, exactly([filtered]))
    checks = as_checks(filtered, *estimated(checked_smc(filtered, particles), refits))
    warn_of_unreliable(checks, filtered, "Allow more refits, or more particles.")
    return checks


@isolated
@torch.no_grad()
def one_step_ahead(filtered: Filtered, particles: int) -> Checks:
    require_checkable(filtered := densely(filtered))
    require(filtered.plan.index.schedule.is_series, "one_step_ahead needs series. On a tree, use leave_one_out.")
    if cavity.has_cavities(filtered):
        return as_checks(filtered, exactly([filtered], only_earlier=True))
    require(not _pinned(filtered).any(), "Unless the model is exact, one_step_ahead needs observations with noise.")
    checks = _filtered_ahead(kinds.steer(filtered, Steering("bootstrap")), particles)
    warn_of_unreliable(checks, filtered, "Use more particles.")
    return checks


def _filtered_ahead(free: Filtered, count: int) -> Checks:
    plan, process, run = free.plan, free.process, SeriesFilter(free, count)
    ahead = run.states
    scores = [rule.log_prob(ahead[own.rows], own, u).unsqueeze(-1) for rule, own, u in process.observations]
    terms, owners = alive(observed_rows(plan, scores)[..., 0]), observed_vertices(plan)
    before = run.prior_log_weight[plan.index.tensor(owners)]
    for row in np.flatnonzero(np.bincount(owners)[owners] > 1):  # a repeated measurement comes after the earlier ones
        before[row] += terms[:row][plan.index.tensor(owners[:row] == owners[row])].sum(0)
    log_density = (before.log_softmax(1) + terms).logsumexp(1, keepdim=True)
    found = _mixture(_given_states(process, ahead, log_density), before.softmax(1))
    return as_checks(free, found, None, effective_sample_size(before + terms, 1) > _FEWEST_DRAWS)
