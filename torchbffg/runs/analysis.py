"""What a run adds to its fit: residuals, and predictions of what was not seen."""

import hashlib
import itertools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torchbffg
from torchbffg.distributions.checks import Checks, about_vertices, column_titles
from torchbffg.distributions.laws import GuidedPath, filtered_of
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, require
from torchbffg.formats.config import Config
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.infer.optimise.maximum import Estimate
from torchbffg.infer.results.posterior import Posterior, gain_from_narrower_priors
from torchbffg.planning.plan import Plan
from torchbffg.runs.pictures import Pictures
from torchbffg.runs.report import subjects_and_dates, write_csv
from torchbffg.runs.tree_sample import TreeFits

_MOST_VERTICES = 20_000  # on a larger graph the residuals would take far longer than the fit
_PARTICLE_BUDGET = 2**19  # particles times vertices, for the residuals of a model that is not exact
_REFIT_BUDGET = 2**14  # refits times vertices, for those residuals, so that they take about as long as the fit
# Costly steps count as one vertex for each so much of their work. An edge of 50 steps in the plane stays just below.
_WORK_OF_A_VERTEX = 256
# Draws times the work of each, which take a few seconds. A vertex counts as at least so much work.
_EVIDENCE_BUDGET, _VERTEX = 2**23, 64
_MOST_SITES = 20
_HISTORIES = 512
_DIGESTED = (
    "edge_index",
    "edge_length",
    "y",
    "y_se",
    "allowed",
    "repeat_index",
    "repeat_y",
    "repeat_se",
    "edge_inheritance",
)
_MOST_FORECAST = 10_000


def data_digest(graphs: Sequence[Graph], exact_entry: Sequence[str]) -> str:
    """Hash the graphs and their observations, whatever files they came from. Exact times of entry count as data."""
    digest = hashlib.sha256((repr(graphs[0].get("labels")) + "".join(sorted(map(str, exact_entry)))).encode())
    for index, name in itertools.product(map(index_of, graphs), _DIGESTED):
        if name in index.fields:
            digest.update(name.encode() + np.nan_to_num(index.array(name), nan=np.inf).tobytes())
    return digest.hexdigest()


def forecast_graph(graph: Graph, config: Config) -> Graph:
    """Extend each series by the times that are to be forecast, at its usual spacing."""
    if not (steps := config["method"].get("forecast")):
        return graph
    require(
        "time" in config["data"] and index_of(graph).schedule.is_series,
        "--forecast needs a series. Tips of a tree that have no data are always predicted.",
    )
    require(
        "predictors" not in config["data"],
        "--forecast does not know the predictors' future. Add rows with them and without the trait.",
    )
    require(
        steps <= _MOST_FORECAST and graph.num_edges > 0, f"--forecast takes up to {_MOST_FORECAST:,} steps of a series."
    )
    return graph.with_forecast(steps)


def _write(path: Path, table: dict[str, Any]) -> None:
    columns = (x.tolist() if isinstance(x, torch.Tensor | np.ndarray) else x for x in table.values())
    write_csv(path, list(table), zip(*columns))


def write_predictions(
    folder: Path,
    pictures: Pictures,
    graph: Graph,
    fit: Estimate | Posterior,
    is_tree: bool,
    seed: int,
    asked: bool,
    has_regimes: bool,
) -> None:
    """Write predictions for the tips and times with missing data. On a large graph they must be `asked` for."""
    index, labels = index_of(graph), graph.get("labels")
    missing = np.isnan(index.array("y"))
    wanted = missing.any(1)
    wanted[index.schedule.parents if is_tree else index.schedule.roots] = False
    if not wanted.any() or (labels and index.columns > _MOST_SITES):  # for an alignment, states.csv has the tips
        return
    if index.size * index.columns > _MOST_VERTICES and not asked:
        return
    try:
        y, vertices = fit.predict(graph, seed=seed).y, np.flatnonzero(wanted)
    except InputError as error:  # the fit itself is still worth reporting
        warnings.warn(f"There are no predictions. {error}", DataWarning, stacklevel=2)
        return
    table, names = dict[str, Any](about_vertices(index, vertices)), column_titles(graph, index.columns)
    for i, name in enumerate(names):
        if labels and not (has_regimes and i):
            table |= {f"{name}_p_{s}": (y.draws[:, vertices, i] == k).double().mean(0) for k, s in enumerate(labels)}
        else:
            table |= {f"{name}_{part}": getattr(y, part)[vertices, i] for part in ("mean", "sd", "low", "high")}
    _write(folder / "predictions.csv", table | subjects_and_dates(graph, vertices))
    if index.schedule.is_series and not is_tree and not labels:
        title = "Predictions of a new observation at each time"
        pictures.save(
            "predictions.png", lambda: torchbffg.plot.bands(graph, y.mean, y.low, y.high, names=names, title=title)
        )


def _work_of_steps(plan: Plan) -> int:
    """A rough cost of simulating one path, in which a step of d dimensions counts d². An exact model simulates none."""
    return 0 if plan.exact else plan.steps * plan.space.size**2


def _checks(
    guided: GuidedPath, fit: Estimate | Posterior, size: int, is_series: bool, config: Config
) -> tuple[Checks, Checks | None, bool]:
    """Return the checks to show, any leave-one-out checks, and whether those are over the posterior."""
    method, particles = config["method"], min(max(_PARTICLE_BUDGET // size, 64), 1024)
    thorough, series = guided.exact or method.get("leave_one_out", False), "time" in config["data"] and is_series
    loo, over_posterior = None, thorough and isinstance(fit, Posterior)
    if over_posterior:
        loo = fit.leave_one_out(seed=method["seed"])
    elif thorough or not series:
        refits = _REFIT_BUDGET // max(size, _work_of_steps(filtered_of(guided).plan) // _WORK_OF_A_VERTEX)
        loo = guided.leave_one_out(particles, refits=None if thorough else refits)
    shown = guided.one_step_ahead(4 * particles) if series or loo is None else loo
    return shown, loo, over_posterior


def write_residuals(
    folder: Path, pictures: Pictures, graph: Graph, guided: GuidedPath, fit: Estimate | Posterior, config: Config
) -> dict[str, Any]:
    """Write residuals.csv and its pictures. The table marks the unreliable rows, and the summary counts them."""
    if graph.num_nodes > _MOST_VERTICES:
        return {"residuals": f"No residuals: the graph has more than {_MOST_VERTICES:,} vertices."}
    try:
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
            shown, loo, over_posterior = _checks(
                guided, fit, graph.num_nodes, index_of(graph).schedule.is_series, config
            )
    except InputError as error:
        warnings.warn(f"There are no residuals. {error}", DataWarning, stacklevel=2)
        return {}
    vertices, kind = shown.vertices.numpy(force=True), "leave-one-out" if shown is loo else "one-step-ahead"
    table, residual = shown.table(graph), shown.residual
    table |= {} if loo is None else {"loo_log_density": loo.log_density.tolist()}
    _write(folder / "residuals.csv", table | subjects_and_dates(graph, vertices))
    title = f"Residuals: each observation against its prediction from the {'other' if shown is loo else 'earlier'} ones"
    pictures.save("residuals.png", lambda: torchbffg.plot.residuals(graph, shown, title=title))
    if shown is not loo:
        pictures.save("log_densities.png", lambda: torchbffg.plot.log_densities(graph, shown))
    sizes, doubtful = residual.abs().nan_to_num(0).amax(1) * shown.reliable, int((~shown.reliable).sum())
    where = index_of(graph).name(vertices[sizes.argmax()])
    text = f"Residuals, {kind}" + (f": the largest is {float(sizes.max()):.2f}, at {where}." if sizes.any() else ".")
    summary: dict[str, Any] = {"residuals": text + f" {doubtful} of {len(vertices)} are unreliable." * bool(doubtful)}
    if loo is not None:
        figures = {"total": loo.total, "unreliable": int((~loo.reliable).sum()), "over_posterior": over_posterior}
        summary["leave_one_out"] = figures
    return summary


def write_regimes(folder: Path, pictures: Pictures, graph: Graph, guided: GuidedPath) -> None:
    """Write each edge's mean time in each regime and its mean number of switches, and draw one history."""
    draw, index, count = guided.smc(_HISTORIES).draw, index_of(graph), len(graph.labels)
    history, weights, children = draw.history(), draw.log_weight.softmax(0), index.schedule.children
    dwell = torch.tensordot(weights, history.dwell_times(count)[:, :, 0], 1)
    table: dict[str, Any] = about_vertices(index, children) | {"length": history.lengths}
    table |= {f"time_in_{label}": dwell[:, k] for k, label in enumerate(graph.labels)}
    table["switches"] = weights @ history.jump_counts(count).sum((2, 3, 4))
    _write(folder / "regimes.csv", table | subjects_and_dates(graph, children))
    pictures.save("regimes.png", lambda: torchbffg.plot.history(graph, history, draw=int(weights.multinomial(1))))


def write_jumps(folder: Path, pictures: Pictures, graph: Graph, guided: GuidedPath) -> None:
    """Write and draw each edge's probability of a jump, and write its mean number of them."""
    index, draw = index_of(graph), guided.smc(min(max(_PARTICLE_BUDGET // graph.num_nodes, _HISTORIES), 4096)).draw
    jumps, weights, children = draw.jumps(), draw.log_weight.softmax(0), index.schedule.children
    table: dict[str, Any] = about_vertices(index, children) | {"length": graph.edge_length}
    table |= {"probability": weights @ jumps.probability, "jumps": weights @ jumps.counts.to(weights)}
    _write(folder / "jumps.csv", table | subjects_and_dates(graph, children))
    pictures.save("jumps.png", lambda: torchbffg.plot.jumps(draw))


def evidence_of(posterior: Posterior, plan: Plan, default_priors: Sequence[str], config: Config) -> dict[str, Any]:
    """The summary's record of the evidence, for a model with this plan. Unless it is asked for, it must be quick."""
    asked = config["method"].get("evidence")
    work = max(_VERTEX * plan.index.size, _work_of_steps(plan))
    draws = 4000 if asked else min(_EVIDENCE_BUDGET // work, 500)
    if asked is False or draws < 100:
        return {}
    try:
        with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):  # the record says so
            found = posterior.log_evidence(draws=draws, seed=config["method"]["seed"])._asdict()
    except InputError as error:
        if asked:
            warnings.warn(f"There is no evidence. {error}", DataWarning, stacklevel=2)
        return {}
    gain = gain_from_narrower_priors(posterior, default_priors) if default_priors else 0.0
    return {"log_evidence": found | {"with_narrower_priors": found["value"] + gain}}


def write_tree_fits(folder: Path, numbers: Sequence[int], fits: TreeFits) -> None:
    _write(folder / "trees.csv", {"tree": numbers, "log_likelihood": fits.log_likelihood} | fits.estimates)
