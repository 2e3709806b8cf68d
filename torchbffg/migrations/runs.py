"""Resume a run of the command line under the defaults that it began with."""

import warnings
from collections.abc import Mapping
from typing import Any

from torchbffg.errors import DataWarning
from torchbffg.formats.config import Config
from torchbffg.graph.graph import Graph
from torchbffg.runs.data import load_graph
from torchbffg.runs.problem import kind_of_data, with_one_root

_PRESENT = {"subject_order": "numbers", "root": "diffuse"}
_EARLIER = {"subject_order": "text", "root": "shared"}  # a run.json that lacks a key is from before that default


def conventions_of(record: Mapping[str, Any] | None) -> dict[str, str]:
    """The defaults of the run that has this `run.json`, or of a new one. They are stored with it."""
    return {key: record.get(key, old) for key, old in _EARLIER.items()} if record else dict(_PRESENT)


def in_text_order(config: Config, graph: Graph) -> Graph:
    """The graph with its subjects in the order 1, 10, 11, 2, as up to 0.2.0. A run's digest of its data is of this."""
    if (subjects := graph.get("subjects", [])) == sorted(subjects):
        return graph
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the first reading has given them
        return load_graph(config["data"], kind_of_data(config), sorted(subjects))


def as_it_began(config: Config, graph: Graph, conventions: Mapping[str, str]) -> tuple[Config, Graph]:
    """The config and the graph under those defaults. Up to 0.3.0, all series had one root."""
    ordered = in_text_order(config, graph) if conventions["subject_order"] == "text" else graph
    return with_one_root(config) if conventions["root"] == "shared" else config, ordered
