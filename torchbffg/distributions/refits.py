"""Leave each observation out of a model that is not exact.

A path of the posterior is reweighted by the inverse of the density that it gives the observation. That is sound only if
the observation says less about the state than all the others do. Elsewhere the model is filtered again without it.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.particles.smc import Particles
from torchbffg.distributions.particles.smoothing import first_filter
from torchbffg.distributions.particles.weights import alive, effective_sample_size, pareto_k
from torchbffg.distributions.policy.choice import choose
from torchbffg.distributions.policy.search import Need
from torchbffg.engines.portable import PORTABLE
from torchbffg.graph.index import index_of
from torchbffg.guides.linearised import Linearisation
from torchbffg.planning.binding import rebind
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Process
from torchbffg.support import _records
from torchbffg.support._conventions import HEAVY_TAIL, TOLERATED_ERROR
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.filtered import LINEARISED, Filtered
from torchbffg.sweeps.filtering.backward import unconditioned
from torchbffg.sweeps.guiding.draw import WeightedPaths, weighted_paths
from torchbffg.sweeps.smoothing.cavity import Predicted, observed_rows, observed_vertices

FEWEST_DRAWS = 30  # importance weights can be trusted from this many effective draws
# Let an observation give the share h of its state's posterior precision. Its log-density then varies by at least h²/2
# over the paths, and the weights have a finite variance only if h < 1/2. Unlike k, this needs no draws from the tail.
_MOST_VARIANCE = 0.5**2 / 2
_FEWEST_VISITS = 10  # an observation rules out a finite state if it leaves that state fewer draws than about this
_MOST_REPEATS = 16  # all refits share the error of the whole likelihood, so that gets up to so many times the particles


def sampled_observations(process: Process, states: Tensor) -> list[Tensor]:
    """Draw new observations at the given states: one tensor for each observation kernel."""
    return [rule.sample(states[readings.rows], readings, u) for rule, readings, u in process.observations]


def given_states(process: Process, states: Tensor, log_density: Tensor, rows: slice = slice(None)) -> Predicted:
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


def observed_values(plan: Plan) -> Tensor:
    return observed_rows(plan, [own.y.masked_fill(~own.seen, torch.nan) for own in plan.readings], torch.nan).flatten(1)


def mixture(found: Predicted, weights: Tensor) -> Predicted:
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
        enough.append(constant or effective_sample_size(distinct + copies.log()) > FEWEST_DRAWS)
    mixed = mixture(found, ratios.softmax(1).nan_to_num(0))
    reliable = torch.tensor(list(map(bool, enough)), device=k.device) & ~(k > HEAVY_TAIL)
    return mixed._replace(log_density=-ratios.logsumexp(1, keepdim=True)), k, reliable


def pinned(filtered: Filtered) -> Tensor:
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
    log_density, vertices = _log_densities(process, states), observed_vertices(plan)
    valid = ~pinned(filtered) & ~_rules_out(process, states.shape[1])
    if filtered.guide is LINEARISED and schedule.is_forest and not filtered.auxiliary.form.sharp:
        lone = (np.bincount(vertices, minlength=plan.layout.size) == 1) & (schedule.length_into[plan.layout.owners] > 0)
        lone[schedule.parents] = False
        whole, states = drawn.by_vertex.clone(), states.clone()
        guides = unconditioned(filtered.process).group_guides
        groups = zip(plan.layout.groups, filtered.auxiliary.edges, guides, plan.traits, plan.engines)
        for group, edges, free, traits, engine in groups:
            x, leaves = group.starts(drawn.paths.states), plan.index.tensor(lone[group.vertices])
            whole[group.rows] += edges.pull(_records.take(filtered.centred, group.rows), PORTABLE)[0].evaluate(x)
            noise = standard_normal((*x.shape[:-1], traits.noise_size), x)
            states[group.rows[leaves]] = free.draw(x, noise, engine).state[leaves]
        leaves = plan.index.tensor(lone[vertices])
        log_density = torch.where(leaves[:, None], whole[plan.index.tensor(vertices)], log_density)
        valid = valid | leaves
    return given_states(process, states, log_density), valid


def without_row(filtered: Filtered, row: int) -> Filtered:
    """The first filter of the same model, on the same steps, without this one of the observed rows."""
    process, index = filtered.process, filtered.plan.index
    readings, number = [(own, int(i)) for own in filtered.plan.readings for i in own.informative][row]
    prefix, place = readings.source_of(number)
    blanked = {
        name: index.fields[name].index_fill(0, index.tensor(np.array([place])), blank)
        for name, blank in ((f"{prefix}y", torch.nan), (f"{prefix}allowed", False))
        if name in index.fields
    }
    without = rebind(process, process.parts, index_of(index.as_data(**blanked)))
    return first_filter(without, Linearisation(), None)


def _log_densities(process: Process, states: Tensor) -> Tensor:
    """The log-density [rows, draws] that each draw of the states gives each observed row."""
    terms = [rule.log_prob(states[own.rows], own, u).unsqueeze(-1) for rule, own, u in process.observations]
    return observed_rows(process.plan, terms)[..., 0]


def _effective_draws(log_weight: Tensor, marks: Tensor) -> Tensor:
    """The effective sample size, where draws with the same mark are copies of one, as resampling makes them."""
    distinct, which = marks.unique(return_inverse=True)
    return 1 / torch.zeros_like(distinct).index_add(0, which, log_weight.softmax(0)).square().sum()


def _predicted_by(
    other: Particles, filtered: Filtered, whole: Callable[[], Particles], row: int, graph: int
) -> tuple[Predicted, float]:
    """Predict a row from the `other` run, which lacks it. Also return the standard error of its log-density.

    The density is the mean of what those paths give the row, or the ratio of the two likelihoods, whichever errs less.
    `whole` gives a run with all the rows, which only the ratio needs.
    """
    states, log_weight = weighted_paths(other.draw).paths.states, other.log_weight[graph].log_softmax(0)
    variance, of_other = math.inf, float(other.variance[graph].clamp_min(0))
    if not (filtered.plan.exact or pinned(filtered)[row] or any(own.exact_events for own in filtered.plan.traits)):
        terms, vertex = alive(_log_densities(filtered.process, states)[row]), observed_vertices(filtered.plan)[row]
        log_density = (log_weight + terms).logsumexp(0).reshape(1, 1)
        variance = float(1 / _effective_draws(log_weight + terms, states[vertex].sum(-1)))
    if not variance < of_other:  # otherwise the ratio cannot err less, however precise the whole run is
        of_ratio = of_other + float(whole().variance[graph].clamp_min(0))
        if not variance < of_ratio:
            log_density, variance = (whole().estimate - other.estimate)[[graph]], of_ratio
    given = given_states(filtered.process, states, log_density, slice(row, row + 1))
    return mixture(given, log_weight.exp().unsqueeze(0)), math.sqrt(variance)


def _refitted(
    run: Particles, whole: Callable[[], Particles], row: int, graph: int, searches: bool
) -> tuple[Predicted, bool]:
    """Predict a row from a new run of as many particles without that row, and say whether that is reliable.

    With `searches`, the run looks for its own guide: first for a cheap one that reaches every mode, and then, if that
    leaves half the error that is allowed, for one whose weights are even.
    """
    without = without_row(run.filtered, row)
    if not searches:
        found, error = _predicted_by(Particles(without, run.count, None), run.filtered, whole, row, graph)
        return found, error < TOLERATED_ERROR
    for need in (Need(even_weights=False), Need()):
        other, misses, _ = choose(without, run.count, None, need)
        found, error = _predicted_by(other, run.filtered, whole, row, graph)
        if other.filtered is not without or (not misses and error < TOLERATED_ERROR / 2):
            break
    return found, not misses and error < TOLERATED_ERROR


def estimated(run: Particles, refits: int | None, searches: bool = True) -> tuple[Predicted, Tensor, Tensor]:
    """Estimate the leave-one-out predictions, with their Pareto k and whether each is reliable.

    A row that needs a refit and does not get one has NaN, because reweighting would give it too high a density.
    """
    plan, vertices = run.filtered.plan, observed_vertices(run.filtered.plan)
    graphs, (given, valid) = plan.index.graph_ids[vertices], _by_paths(weighted_paths(run.draw))
    shares = run.log_weight[plan.index.tensor(graphs)].log_softmax(1)
    found, k, reliable = left_out(given, shares)
    terms = given.log_density.masked_fill(shares == -math.inf, 0)
    variance = (shares.exp() * (terms - (shares.exp() * terms).sum(1, keepdim=True)).square()).sum(1)
    reliable = reliable & valid & (variance < _MOST_VARIANCE) & (not plan.exact)
    _records.apply(lambda whole: whole.masked_fill_(~reliable.reshape(-1, *[1] * (whole.dim() - 1)), torch.nan), found)
    if isinstance(run.filtered.process.parts.root, str):  # an exact root is at its own y, which is not predicted
        fixed = plan.index.tensor(np.isin(vertices, plan.index.schedule.roots)) & pinned(run.filtered)
        found.log_density[fixed], reliable[fixed] = 0, True
    worst = [row for row in variance.nan_to_num(math.inf).argsort(descending=True).tolist() if not reliable[row]]
    worst = worst[: refits if plan.root_edges.covariates is None else 0]
    count = run.count * min(len(worst), _MOST_REPEATS)
    whole = cache(lambda: Particles(run.filtered, count, None) if worst[1:] else run)
    for row in worst:
        again, reliable[row] = _refitted(run, whole, row, graphs[row], searches)
        k[row] = torch.nan
        _records.apply(lambda own, part, row=row: own[row].copy_(part[0]), found, again)
    return found, k, reliable
