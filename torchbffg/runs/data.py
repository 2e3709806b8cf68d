"""The [data] section of a config, as a Graph."""

from typing import Any

from torchbffg.errors import InputError
from torchbffg.formats.alignments import is_alignment, read_alignment
from torchbffg.formats.tables import read_table
from torchbffg.graph.files import read_tree
from torchbffg.graph.graph import Graph


def _given(data: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {key: data[key] for key in keys if key in data}


def load_tree(data: dict[str, Any]) -> Graph:
    return read_tree(
        data["tree"], index=data.get("tree_index"), **_given(data, "default_length", "clip_lengths", "encoding")
    )


def load_graph(data: dict[str, Any], finite: bool | None) -> Graph:
    """`finite` says whether the model wants labels or numbers; None if that is not known."""
    if "table" not in data:
        raise InputError("[data] needs a table.")
    if is_alignment(data["table"], data.get("encoding")):
        if "tree" not in data or finite is False:
            raise InputError(f"{data['table']} is an alignment. It needs a tree, and a model of finite states.")
        return load_tree(data).observe(
            read_alignment(data["table"], **_given(data, "encoding")), **_given(data, "drop_unmatched")
        )
    table = read_table(data["table"], **_given(data, "encoding", "decimal", "sheet"))
    options: dict[str, Any] = {"states": finite} | _given(data, "columns", "states", "se")
    if "tree" in data:
        return load_tree(data).observe(table, **options, **_given(data, "key", "drop_unmatched"))
    return Graph.from_series(table, data["time"], **options, **_given(data, "subject", "date_format"))
