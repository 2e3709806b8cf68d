"""Fit the model of a config, and write the results."""

import contextlib
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

import torchbffg
from torchbffg.distributions.laws import GuidedPath, filtered_of
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES
from torchbffg.distributions.policy.runs import has_jumps
from torchbffg.errors import DataWarning, InputError, ReliabilityWarning, require
from torchbffg.formats.config import Config
from torchbffg.graph.graph import Graph
from torchbffg.infer.checkpoints.files import replacing
from torchbffg.infer.optimise.maximum import Estimate, maximum_likelihood, variance_of_states
from torchbffg.infer.results.names import shown
from torchbffg.infer.results.posterior import Posterior
from torchbffg.migrations.runs import as_it_began, conventions_of, in_text_order
from torchbffg.model import Model, process_of
from torchbffg.runs import FORMAT, analysis, report, tree_sample
from torchbffg.runs.data import load_graphs
from torchbffg.runs.folder import abandon_folder, check_folder, open_folder, own_folder, stored_record
from torchbffg.runs.pictures import Pictures, draw_states
from torchbffg.runs.problem import STATES, Problem, kind_of_data
from torchbffg.runs.report import States
from torchbffg.runs.small_samples import corrected
from torchbffg.support._random import seeded


def usable_device(device: str) -> torch.device:
    """Check that the device works. Under torchrun, if it has no number, each rank of a machine takes one of its own."""
    try:
        named = torch.device(device)
        if named.type != "cpu" and named.index is None and "LOCAL_RANK" in os.environ:
            count = getattr(getattr(torch, named.type, None), "device_count", lambda: 1)()
            named = torch.device(named.type, int(os.environ["LOCAL_RANK"]) % max(count, 1))
        return torch.empty(0, device=named).cpu().new_empty(0, device=named).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(
            f"The device {device!r} cannot be used ({str(error)[:80]}). Leave out --device to use the CPU."
        ) from None


@contextlib.contextmanager
def results_folder(given: Path | None, name: str, resume: bool) -> Iterator[Path]:
    """Claim the folder of a run, as `own_folder` does. Under torchrun the first rank does that for all."""
    with contextlib.ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1:
            distributed.init_process_group("gloo")
            stack.callback(distributed.destroy_process_group)
        first = int(os.environ.get("RANK", 0)) == 0
        chosen: list[Any] = [stack.enter_context(own_folder(given, name, resume)) if first else None]
        if distributed.is_available() and distributed.is_initialized():
            distributed.broadcast_object_list(chosen)
        yield chosen[0]


def run(
    config: Config,
    folder: Path,
    *,
    seed: int | None,
    device: str,
    resume: bool,
    overwrite: bool,
    with_pictures: bool = True,
) -> dict[str, Any] | None:
    """Run a config in its `results_folder`, and return its summary.

    Under torchrun, later ranks write only checkpoints, and return None.
    """
    started, first = time.perf_counter(), int(os.environ.get("RANK", 0)) == 0
    earlier = stored_record(folder) if resume else None
    seed = config["method"].get("seed", earlier["seed"] if earlier else 0) if seed is None else seed
    config = config | {"method": {"name": "ml"} | config["method"] | {"seed": seed}}
    check_folder(folder, config, resume, overwrite)
    target = usable_device(device)
    with warnings.catch_warnings(record=True) as caught, seeded(seed, [target]):
        warnings.simplefilter("always", ReliabilityWarning)
        warnings.simplefilter("always", DataWarning)
        graphs = load_graphs(config["data"], kind_of_data(config))
        graph, sample = next(iter(graphs.values())), list(graphs.values())
        conventions = conventions_of(earlier)
        fitted, ordered = as_it_began(config, graph, conventions)
        problem = Problem(fitted, ordered.to(target))
        problem.check()
        extended = analysis.forecast_graph(problem.graph, config)
        shared = int(os.environ.get("WORLD_SIZE", 1)) > 1
        if shared:
            distributed.barrier()
        if first:
            open_folder(folder, config, device, overwrite, conventions)
        if shared:
            distributed.barrier()
        method = config["method"]
        fit: Estimate | Posterior
        try:
            if len(graphs) > 1:
                problem, (summary, model, states, fit) = _over_trees(problem, fitted, graphs, folder)
                extended = problem.graph
            else:
                summary, model, states, fit = (_maximum if method["name"] == "ml" else _sample)(problem, method, folder)
        except InputError:
            abandon_folder(folder)
            raise
        if not first:
            return None
        pictures = Pictures(folder, seed, with_pictures)
        if isinstance(fit, Posterior):
            _write_draws(fit, folder, pictures)
            plan = process_of(model, problem.graph).plan
            summary |= analysis.evidence_of(fit, plan, problem.default_priors, config)
        with torch.no_grad():
            guided = model(problem.graph)
            summary |= _describe(model, guided, problem, states, folder, pictures, config)
            summary |= analysis.write_residuals(folder, pictures, problem.graph, guided, fit, config)
            analysis.write_predictions(
                folder,
                pictures,
                extended,
                fit,
                "tree" in config["data"],
                seed,
                extended is not problem.graph,
                filtered_of(guided).plan.space.switching,
            )
    about = {
        "format": FORMAT,
        "model": config["model"]["name"],
        "method": method["name"],
        "seed": seed,
        "vertices": problem.graph.num_nodes,
        "data": analysis.data_digest(
            sample if sample[1:] else [in_text_order(config, graph)],
            config["model"].get("options", {}).get("exact_entry", ()),
        ),
        "starts_at_data": problem.family.starts_at_data or isinstance(model.root, str),
    }
    notes = list(
        dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, DataWarning | ReliabilityWarning))
    )
    summary = about | {"seconds": time.perf_counter() - started} | summary | {"warnings": notes}
    for name, text in (("summary.txt", report.to_text(summary)), ("summary.json", report.to_json(summary))):
        with replacing(folder / name) as partial:
            partial.write_text(text + "\n", encoding="utf-8")
    return summary


Fit = tuple[dict[str, Any], Model, States, Estimate]


def _over_trees(first: Problem, config: Config, graphs: dict[int, Graph], folder: Path) -> tuple[Problem, Fit]:
    """Fit a sample of trees. Return the problem on its most typical tree, and that fit with the pooled estimates."""
    device, method = first.graph.edge_index.device, config["method"]
    is_exact = first.model_at({name: prior.sample() for name, prior in first.priors.items()})(first.graph).exact
    require(is_exact, f"A sample of trees needs an exact model, and {config['model']['name']} is not one.")
    require(bool(first.priors), "A sample of trees needs a parameter to estimate.")
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):  # it only gives a start
        values = maximum_likelihood(first, seed=method["seed"]).values
    trees = [graph.to(device) for graph in graphs.values()]
    fits = tree_sample.fit_each(first, trees, {name: values[first.site(name)] for name in first.priors})
    analysis.write_tree_fits(folder, list(graphs), fits)
    problem = Problem(config, trees[fits.central])
    summary, model, states, estimate = _maximum(problem, method, folder)
    mean = float(fits.log_likelihood.mean())
    summary |= {"log_likelihood": mean, "aic": 2 * estimate.size - 2 * mean, "profiled": []}
    summary |= {"parameters": tree_sample.pooled(fits, summary["parameters"])}
    summary["trees"] = {"count": len(trees), "shown": list(graphs)[fits.central]}
    return problem, (summary, model, states, estimate)


def _maximum(problem: Problem, method: dict[str, Any], folder: Path) -> Fit:
    particles = method.get("particles", DEFAULT_PARTICLES)
    estimate = maximum_likelihood(problem, particles=particles, start=problem.start, seed=method["seed"])
    profiled = [name for name, interval in estimate.intervals.items() if interval.method == "profile"]
    summary = {
        "log_likelihood": estimate.log_likelihood,
        "monte_carlo_error": estimate.monte_carlo_error,
        "aic": estimate.aic,
        "parameters": corrected(estimate.summary(), profiled, problem.regressions),
        "profiled": profiled,
    }
    if widened := [name for name, interval in estimate.intervals.items() if interval.method == "widened"]:
        summary["widened"] = widened
    values = {name: estimate.values[problem.site(name)] for name in problem.priors}
    model, states = (
        problem.model_at(values),
        _completed(problem, States.of_guided(estimate.guided[STATES], particles), values),
    )
    if states.probabilities is None:
        states = states.widened(variance_of_states(estimate, STATES).numpy(force=True))
    if (regression := problem.regressions.get("rate")) and regression.values > regression.coefficients:
        states = states._replace(
            **{end: states.mean + regression.stretch * (getattr(states, end) - states.mean) for end in ("low", "high")}
        )
    return summary, model, states, estimate


def _sample(problem: Problem, method: dict[str, Any], folder: Path) -> tuple[dict[str, Any], Model, States, Posterior]:
    from torchbffg.infer.mcmc.chains import default_kernel, sample_posterior  # only MCMC needs these
    from torchbffg.infer.mcmc.crank_nicolson import CrankNicolson

    kernel = (
        CrankNicolson(problem)
        if method["name"] == "paper"
        else default_kernel(problem, folder / "checkpoints", method.get("particles", 16))
    )
    options = {
        key: method[key] for key in ("chains", "samples", "warmup", "seed", "checkpoint_seconds") if key in method
    }
    posterior = sample_posterior(kernel, checkpoint=folder / "checkpoints", **options)
    draws = {name: posterior.parameters[problem.site(name)].flatten(0, 1) for name in problem.priors}
    distance = sum(
        (((x - x.mean(0)) / x.std(0)).nan_to_num(0).square().reshape(len(x), -1).sum(1) for x in draws.values()),
        torch.zeros(1),
    )
    central = {name: x[distance.argmin()].to(problem.graph.edge_index.device) for name, x in draws.items()}
    model = problem.model_at(central)
    states = States.of_draws(posterior.states[STATES].flatten(0, 1), process_of(model, problem.graph).plan.space.states)
    states = _completed(problem, states, central)
    summary = {"mixed": not posterior.unmixed, "divergences": sum(posterior.divergences)}
    return summary | {"parameters": posterior.summary()}, model, states, posterior


def _completed(problem: Problem, states: States, values: dict[str, Tensor]) -> States:
    if not (complete := problem.family.complete):
        return states
    return States.of_draws(complete(torch.as_tensor(states.draws), problem.values | values, problem.graph.y), None)


def _write_draws(posterior: Posterior, folder: Path, pictures: Pictures) -> None:
    with replacing(folder / "draws.nc") as partial:
        report.write_netcdf(partial, shown(posterior.parameters) | posterior.states)
    if posterior.summary():
        pictures.save("traces.png", lambda: torchbffg.plot.traces(posterior.parameters))


def _describe(
    model: Model, guided: GuidedPath, problem: Problem, states: States, folder: Path, pictures: Pictures, config: Config
) -> dict[str, Any]:
    """Write the states and their pictures. Say how good the guide and the time step are at these parameters."""
    graph = problem.graph
    observed, has_regimes = report.observed_columns(guided), filtered_of(guided).plan.space.switching
    named = report.write_states(
        folder, graph, states, observed, "tree" in config["data"], has_regimes, problem.family.state_names
    )
    draw_states(pictures, graph, model, named, "tree" in config["data"])
    if has_regimes and graph.get("labels") and graph.num_edges:
        analysis.write_regimes(folder, pictures, graph, guided)
    if has_jumps(filtered_of(guided).plan):
        analysis.write_jumps(folder, pictures, graph, guided)
    if not filtered_of(guided).plan.space.states and graph.num_edges and not problem.family.complete:
        pictures.save(
            "paths.png", lambda: torchbffg.plot.paths(guided.draw(1 if guided.exact else 16), observed=observed)
        )
    points = getattr(model.transition, "points", None)
    if "tree" in config["data"] and points and 2 * points == len(observed):
        pictures.save(
            "shapes.png",
            lambda: torchbffg.plot.shapes(
                graph, guided.draw(DEFAULT_PARTICLES).states if states.draws is None else states.draws
            ),
        )
    summary: dict[str, Any] = {"engine": str(guided.engine)}
    if not guided.exact:
        diagnostics = guided.diagnose(DEFAULT_PARTICLES)
        summary["weights"] = f"Guide: {diagnostics.figures}"
    if config["method"].get("check_step"):
        check = model.check_step(graph)
        summary["step_check"] = (
            f"Halving the time step moves the log-likelihood by {float(check.difference):.2f} ± "
            f"{float(check.standard_error):.2f}."
        )
    return summary
