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

_CRITERIA = ("aic", "elpd_loo", "log_evidence")
_BAYES = ("log_evidence", "log_bayes_factor", "bayes_factor_se", "with_narrower_priors")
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


def _criterion(folders: Sequence[Path], summaries: Sequence[dict[str, Any]]) -> str:
    def has(summary: dict[str, Any]) -> list[str]:
        loo, evidence = summary.get("leave_one_out", {}), summary.get("log_evidence", {})
        totals = summary.get("aic"), loo.get("total") if loo.get("over_posterior") else None, evidence.get("value")
        return [name for name, total in zip(_CRITERIA, totals) if total is not None]

    shared = list(_CRITERIA)
    for folder, summary in zip(folders, summaries):
        require(
            shared := [name for name in shared if name in has(summary)],
            f"{folder} has no score in common with the others. Compare runs that are all by maximum likelihood, or all "
            "by MCMC. A large graph needs evidence = true or leave_one_out = true in [method].",
        )
    return shared[0]


def _bayes_factor(own: dict[str, Any], first: dict[str, Any]) -> dict[str, Any]:
    """Against the first run. Its error is that of Monte Carlo alone."""
    error = 0.0 if own is first else math.hypot(own["standard_error"], first["standard_error"])
    narrower = own["with_narrower_priors"] - first["with_narrower_priors"]
    return dict(zip(_BAYES, (own["value"], own["value"] - first["value"], error, narrower)))


def compare(folders: Sequence[Path]) -> dict[str, Any]:
    """Rank the runs, best first: by AIC, or else by leave-one-out log-density, or else by evidence.

    Runs by MCMC also get their Bayes factors.
    """
    require(len(folders) > 1, "compare needs the folders of at least two runs.")
    summaries = [_stored(folder, "summary.json") for folder in folders]
    _require_same_data(folders, summaries)
    criterion, rows = _criterion(folders, summaries), list[dict[str, Any]]()
    for folder, summary in zip(folders, summaries):
        if criterion == "aic":
            own = {key: summary[key] for key in ("log_likelihood", "monte_carlo_error", "aic")}
        elif criterion == "elpd_loo":
            own = {"elpd_loo": summary["leave_one_out"]["total"], "unreliable": summary["leave_one_out"]["unreliable"]}
        else:
            own = {"log_evidence": summary["log_evidence"]["value"]}
        doubts = len(summary["warnings"]) + (not summary.get("log_evidence", {}).get("reliable", True))
        rows.append({"run": str(folder), "model": summary["model"]} | own | {"warnings": doubts})
    evidence = {str(folder): summary.get("log_evidence", {}) for folder, summary in zip(folders, summaries)}
    rows.sort(key=lambda row: row["aic"] if criterion == "aic" else -row[criterion])
    for row in rows:
        if criterion == "aic":
            row["difference"] = row["aic"] - rows[0]["aic"]
            row["weight"] = 1 / sum(math.exp(min((row["aic"] - other["aic"]) / 2, 700)) for other in rows)
        elif criterion == "elpd_loo":
            best, points = _pointwise(Path(rows[0]["run"])), _pointwise(Path(row["run"]))
            gaps = [points[key] - best[key] for key in best]
            row["difference"], row["se"] = sum(gaps), statistics.pstdev(gaps) * math.sqrt(len(gaps))
        if all(own and None not in own.values() for own in evidence.values()):
            row |= _bayes_factor(evidence[row["run"]], evidence[rows[0]["run"]])
    return {"format": FORMAT, "criterion": criterion, "runs": rows}


def _table(runs: Sequence[dict[str, Any]], keys: Sequence[str]) -> list[str]:
    rows = ([f"{x:.3f}" if isinstance(x := run[key], float) else printable(str(x)) for key in keys] for run in runs)
    cells = [list(keys), *rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells]


def to_text(comparison: dict[str, Any]) -> str:
    runs = comparison["runs"]
    lines = _table(runs, [key for key in runs[0] if key not in _BAYES or key == comparison["criterion"]])
    if "log_bayes_factor" in runs[0]:
        has_defaults = any(run["with_narrower_priors"] != run["log_bayes_factor"] for run in runs)
        lines += ["", *_table(runs, ["run", *_BAYES[: 3 + has_defaults]])]
        lines += [
            "Bayes factors depend on the priors, and some of these are our wide defaults. The last column has the log\n"
            "Bayes factor if those were half as wide. Before you report one, give priors that you believe in [priors]."
        ] * has_defaults
    doubts = [printable(run["run"]) for run in runs if run["warnings"] or run.get("unreliable")]
    return "\n".join(lines + [f"Warning: {run} has warnings or unreliable terms: see its summary." for run in doubts])
