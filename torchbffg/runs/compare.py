"""Set the results of several runs side by side. It reads their folders, and neither imports torch nor runs a model."""

import csv
import json
import math
import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchbffg.errors import InputError, printable, require
from torchbffg.formats.config import read_config
from torchbffg.formats.text import read_bytes
from torchbffg.runs import FORMAT

_READ_ALIKE = ("table", "tree", "predictors", "encoding")  # keys of [data] that do not change what is observed


def _stored(folder: Path, name: str) -> Any:
    require((folder / name).is_file(), f"{folder} is not the folder of a finished run: it has no {name}.")
    try:
        record = json.loads(read_bytes(folder / name))
        version = record["format"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{folder / name} is damaged.") from None
    require(version == FORMAT, f"{folder / name} has format {version}, and this release reads {FORMAT}. Upgrade.")
    return record


def _inputs(folder: Path) -> object:
    """Identify a run's data by its input files and settings, for a summary that has no digest of the data."""
    hashes, data = _stored(folder, "run.json")["sha256"], read_config(folder / "config.toml")["data"]
    files = [hashes.get(Path(data[key]).name) for key in ("table", "tree") if key in data]
    return files, {key: value for key, value in data.items() if key not in _READ_ALIKE}


def _require_same_data(folders: Sequence[Path], summaries: Sequence[dict[str, Any]]) -> None:
    digested = all("data" in summary for summary in summaries)
    marks = [summary["data"] if digested else _inputs(folder) for folder, summary in zip(folders, summaries)]
    for folder, mark in zip(folders, marks):
        require(
            mark == marks[0],
            f"{folders[0]} and {folder} are runs on different data, so their likelihoods cannot be compared. The "
            "tree or times, the traits and their values must be the same.",
        )
    for folder, summary in zip(folders, summaries):
        require(
            summary.get("starts_at_data", False) == summaries[0].get("starts_at_data", False) or not digested,
            f"Of {folders[0]} and {folder}, one takes the first value of a series as given and the other predicts it, "
            "so their likelihoods are of different data. Give both the same --root or --subject-levels.",
        )


def _pointwise(folder: Path) -> dict[tuple[str, int], float]:
    """Read the log-density of each observation, keyed by the name of its vertex and the number of the measurement."""
    found: dict[tuple[str, int], float] = {}
    with (folder / "residuals.csv").open(encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            key = next(key for i in range(len(found) + 1) if (key := (row["name"] or row["vertex"], i)) not in found)
            found[key] = float(row["loo_log_density"].replace("NA", "nan"))
    return found


def compare(folders: Sequence[Path]) -> dict[str, Any]:
    """Rank the runs, best first: by AIC if every run has one, and otherwise by their leave-one-out log-density."""
    require(len(folders) > 1, "compare needs the folders of at least two runs.")
    summaries = [_stored(folder, "summary.json") for folder in folders]
    _require_same_data(folders, summaries)
    by_aic = all(summary.get("aic") is not None for summary in summaries)
    rows: list[dict[str, Any]] = []
    for folder, summary in zip(folders, summaries):
        loo = summary.get("leave_one_out", {})
        require(
            by_aic or ("aic" not in summary and loo.get("over_posterior") and loo["total"] is not None),
            f"{folder} has no leave-one-out density of a posterior. Compare runs that are all by maximum likelihood, "
            "or all by MCMC. A model that is not exact needs leave_one_out = true in [method].",
        )
        own = {key: summary[key] for key in ("log_likelihood", "monte_carlo_error", "aic")} if by_aic else {}
        own = own or {"elpd_loo": loo["total"], "unreliable": loo["unreliable"]}
        rows.append({"run": str(folder), "model": summary["model"]} | own | {"warnings": len(summary["warnings"])})
    rows.sort(key=lambda row: row["aic"] if by_aic else -row["elpd_loo"])
    for row in rows:
        if by_aic:
            row["difference"] = row["aic"] - rows[0]["aic"]
            row["weight"] = 1 / sum(math.exp(min((row["aic"] - other["aic"]) / 2, 700)) for other in rows)
        else:
            best, points = _pointwise(Path(rows[0]["run"])), _pointwise(Path(row["run"]))
            gaps = [points[key] - best[key] for key in best]
            row["difference"], row["se"] = sum(gaps), statistics.pstdev(gaps) * math.sqrt(len(gaps))
    return {"format": FORMAT, "criterion": "aic" if by_aic else "elpd_loo", "runs": rows}


def to_text(comparison: dict[str, Any]) -> str:
    runs = comparison["runs"]
    cells = [
        list(runs[0]),
        *([f"{x:.3f}" if isinstance(x, float) else printable(str(x)) for x in r.values()] for r in runs),
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]
    doubts = [printable(run["run"]) for run in runs if run["warnings"] or run.get("unreliable")]
    return "\n".join(lines + [f"Warning: {run} has warnings or unreliable terms: see its summary." for run in doubts])
