"""Simulate data from the [parameters] of a config, and write them with a config that fits them."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchbffg.errors import InputError, listing, require
from torchbffg.formats.config import Config, write_config
from torchbffg.graph.files import write_tree
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.infer.checkpoints.files import claimed
from torchbffg.runs.data import load_graph, load_tree
from torchbffg.runs.folder import in_use
from torchbffg.runs.problem import Problem, kind_of_data, with_one_root
from torchbffg.runs.report import write_csv
from torchbffg.support._random import seeded


def _layout(config: Config) -> Graph:
    """Choose the graph to simulate on: the times of [simulate], or else the data's own graph, or else the bare tree."""
    data, times = config["data"], config["simulate"]
    if times:
        require("time" in data and len(times) == 2, "[simulate] needs both stop and step, and a time column in [data].")
        require(
            times["stop"] / times["step"] <= 1e7, "[simulate] asks for more than 10,000,000 times, which is the limit."
        )
        return Graph.chain(np.arange(round(times["stop"] / times["step"]) + 1) * times["step"])
    return load_tree(data) if "tree" in data and "table" not in data else load_graph(data, kind_of_data(config))


def simulate(config: Config, folder: Path, seed: int | None) -> None:
    with claimed(folder):
        require(not in_use(folder), f"{folder} is not empty. Choose another folder.")
        _simulate(config, folder, seed)


def _simulate(config: Config, folder: Path, seed: int | None) -> None:
    require("predictors" not in config["data"], "simulate does not take predictors. Use model.simulate in Python.")
    require("parent" not in config["data"], "simulate does not take a lineage. Use model.simulate in Python.")
    kind_of_data(config)
    graph, on_tree = _layout(config), "tree" in config["data"]
    problem = Problem(config if "root" in config["parameters"] else with_one_root(config), graph)
    index = index_of(graph)
    absent = problem.priors.keys() - problem.values.keys()
    if absent:
        raise InputError(f"To simulate, [parameters] needs a value for {listing(sorted(absent))}.")
    with seeded(config["method"].get("seed", 0) if seed is None else seed), torch.no_grad():
        draw = problem.model_at({}).simulate(problem.graph)
    require(
        bool(draw.y[index.schedule.children].isfinite().any(1).all()),
        "The simulation blew up. Take more steps, or other parameters.",
    )
    y = draw.y.masked_fill(graph.y.isnan(), torch.nan) if "y" in graph else draw.y
    rows = graph.leaves.tolist() if on_tree and "y" not in graph else (~y.isnan()).any(1).nonzero().flatten().tolist()
    columns = graph.get("columns") or config["data"].get("columns") or [f"y{i + 1}" for i in range(y.shape[1])]
    require(len(columns) == y.shape[1], f"The model gives {y.shape[1]} column(s), but [data] names {len(columns)}.")
    labels = graph.get("labels")
    named = 1 if kind_of_data(config) == "both" else len(columns) * bool(labels)  # the columns that hold labels
    cells = [[labels[int(x)] if i < named and x == x else x for i, x in enumerate(row)] for row in y.tolist()]
    data = {"table": str(folder / "data.csv")}
    keys: dict[str, list[Any]] = (
        {"name": [index.name(v) for v in range(index.size)]}
        if on_tree
        else {config["data"]["time"]: index.times.tolist()}
    )
    if on_tree:
        data["tree"] = str(folder / "tree.nwk")
        write_tree(data["tree"], graph)
    else:
        data["time"] = config["data"]["time"]
    if "subject" in config["data"]:
        data["subject"] = config["data"]["subject"]
        keys[data["subject"]] = np.searchsorted(index.schedule.roots, np.arange(index.size), "right").tolist()
    write_csv(folder / "data.csv", [*keys, *columns], ([*(key[v] for key in keys.values()), *cells[v]] for v in rows))
    complete = problem.family.complete
    states = (complete(draw.states[None], problem.values, y)[0] if complete else draw.states).tolist()
    write_csv(
        folder / "states.csv",
        [*keys, *(f"x[{i}]" for i in range(len(states[0])))],
        ([*key, *x] for *key, x in zip(*keys.values(), states)),
    )
    free = {
        key: value
        for key, value in config["parameters"].items()
        if key in config["priors"] or key not in problem.family.priors
    }
    write_config(folder / "config.toml", config | {"data": data, "parameters": free})
