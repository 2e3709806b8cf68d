"""What a run writes: its summary, its table of states, its annotated tree and its pictures."""

import csv
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.laws import GuidedPath, filtered_of
from torchbffg.distributions.predictions import Z_95
from torchbffg.errors import listing, printable
from torchbffg.formats import dates
from torchbffg.graph.files import write_tree
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.infer.checkpoints.files import replacing
from torchbffg.kernels.gaussians.observations import LinearObservation
from torchbffg.kernels.varying import Varying
from torchbffg.messages.space import Moments
from torchbffg.runs import FORMAT


class States(NamedTuple):
    """A summary of the hidden states.

    Finite states have `probabilities` [vertices, sites, states]. Real states have the other four figures, each
    [vertices, d].
    """

    probabilities: np.ndarray | None = None
    mean: Any = None
    sd: Any = None
    low: Any = None
    high: Any = None
    draws: Any = None  # the draws that were summarised, if there were any

    def widened(self, variance: np.ndarray) -> "States":
        """Widen the summary by an independent normal error with this variance."""
        below, above = (np.hypot(end - self.mean, Z_95 * np.sqrt(variance)) for end in (self.low, self.high))
        return self._replace(sd=np.sqrt(self.sd**2 + variance), low=self.mean - below, high=self.mean + above)

    @staticmethod
    def of_draws(draws: Tensor, states: int | None) -> "States":
        x = draws.numpy(force=True)
        if states:
            return States(np.stack([(x == k).mean(0) for k in range(states)], -1))
        low, high = np.quantile(x, [0.025, 0.975], axis=0)
        return States(None, x.mean(0), x.std(0), low, high, x)

    @staticmethod
    def of_guided(guided: GuidedPath, particles: int) -> "States":
        space = filtered_of(guided).plan.space
        if guided.exact and not space.parts:
            marginals = guided.marginals()
            if isinstance(marginals, Tensor):
                return States(marginals.numpy(force=True))
            assert isinstance(marginals, Moments)
            mean, sd = marginals.mean.numpy(force=True), marginals.sd.numpy(force=True)
            return States(None, mean, sd, mean - Z_95 * sd, mean + Z_95 * sd)
        draw = guided.smc(particles).draw
        weights = draw.log_weight.softmax(0).nan_to_num(1)
        return States.of_draws(draw.states[torch.multinomial(weights, 4 * particles, replacement=True)], space.states)


class NamedStates(NamedTuple):
    """The states as they are shown, with the name of each coordinate and the column of y that measures it, if any."""

    states: States
    names: list[str]
    observed: list[int | None]


def observed_columns(guided: GuidedPath) -> list[int | None]:
    """For each coordinate of the state, the column of y that measures it directly, if one does."""
    if filtered_of(guided).plan.space.switching and filtered_of(guided).plan.index.columns == 2:
        return [0, 1]
    size, ((rule, _, _), *others) = filtered_of(guided).plan.space.size, filtered_of(guided).process.observations
    if (
        others
        or not isinstance(rule, LinearObservation)
        or rule.affine.offset is not None
        or isinstance(rule.affine.matrix, Varying)
    ):
        return [None] * size
    rows = np.eye(size) if rule.affine.matrix is None else rule.affine.matrix.numpy(force=True)
    return [next((j for j, row in enumerate(rows) if np.array_equal(row, unit)), None) for unit in np.eye(size)]


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "NA" if value != value else f"{value:.10g}"
        risky = value.lstrip()[:1] in ("=", "+", "-", "@") or value[:1] in ("\t", "\r")
        return "'" * risky + value

    with replacing(path) as partial, partial.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([cell(value) for value in row] for rows in ([header], rows) for row in rows)


def write_netcdf(path: Path, draws: Mapping[str, Tensor]) -> None:
    """Write the draws in the layout of ArviZ's InferenceData, without ArviZ, which takes seconds to import."""
    import h5netcdf

    with h5netcdf.File(str(path), "w") as file:
        group = file.create_group("posterior")
        group.attrs["torchbffg_format"] = FORMAT
        for name, tensor in draws.items():
            name, values = name.replace("/", "|"), tensor.numpy(force=True)
            axes = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(values.ndim - 2))]
            for axis, size in zip(axes, values.shape):
                if axis not in group.dimensions:
                    group.dimensions[axis] = size
                    group.create_variable(axis, (axis,), data=np.arange(size))
            group.create_variable(name, axes, data=values.astype(np.int8) if values.dtype == bool else values)


def _tips_below(graph: Graph) -> list[str]:
    """For each inner vertex, name two tips whose common ancestor it is, so that a reader can find it."""
    index = index_of(graph)
    schedule, first, last = index.schedule, dict[int, int](), dict[int, int]()
    for edge in np.argsort(-schedule.depth[schedule.children], kind="stable").tolist():
        parent, child = int(schedule.parents[edge]), int(schedule.children[edge])
        first.setdefault(parent, first.get(child, child))
        last[parent] = last.get(child, child)
    return [
        " | ".join(dict.fromkeys(map(index.name, (first[v], last[v])))) if v in first else "" for v in range(index.size)
    ]


def subjects_and_dates(graph: Graph, vertices: np.ndarray) -> dict[str, list[str]]:
    """Return the subject and the date of these vertices as columns of a table, if the graph has them."""
    index = index_of(graph)
    columns = {"subject": index.subject_of} if index.subjects else {}
    columns |= {"date": dates.as_text(graph.start_date, index.times)} if graph.get("start_date") else {}
    return {title: [cells[vertex] for vertex in vertices] for title, cells in columns.items()}


def write_states(
    folder: Path,
    graph: Graph,
    states: States,
    observed: list[int | None],
    is_tree: bool,
    has_regimes: bool,
    own_names: Sequence[str],
) -> NamedStates:
    """Write states.csv, and for a tree tree.nwk. The result leaves out a regime, which has a picture of its own."""
    index, columns = index_of(graph), graph.get("columns")
    if states.probabilities is None:
        names = list(own_names) or [
            f"x[{i}]" if j is None or not columns else columns[j] for i, j in enumerate(observed)
        ]
        table = {
            f"{name}_{part}": getattr(states, part)[:, i]
            for i, name in enumerate(names)
            for part in ("mean", "sd", "low", "high")
        }
        if has_regimes and graph.get("labels"):  # the first coordinate is a label, so it gets probabilities
            shares = {f"{names[0]}_p_{s}": (states.draws[..., 0] == k).mean(0) for k, s in enumerate(graph.labels)}
            table, names, observed = shares | dict(list(table.items())[4:]), names[1:], observed[1:]
            states = States(None, *(part[:, 1:] for part in states[1:5]))
    else:
        _, sites, count = states.probabilities.shape
        labels = graph.labels if len(graph.get("labels", ())) == count else list(map(str, range(count)))
        names = columns if columns and len(columns) == sites else [f"site{i + 1}" for i in range(sites)]
        table = {
            f"{name}_p_{label}": states.probabilities[:, i, k]
            for i, name in enumerate(names)
            for k, label in enumerate(labels)
        }
    about = {"vertex": range(index.size), "name": index.names or [""] * index.size, "time": index.times}
    about |= {"ancestor_of": _tips_below(graph)} if is_tree else {}
    whole = about | table | subjects_and_dates(graph, np.arange(index.size))
    write_csv(folder / "states.csv", list(whole), zip(*whole.values()))
    if is_tree:
        write_tree(folder / "tree.nwk", graph, table if len(table) <= 100 else None)
    return NamedStates(states, names, observed)


def to_json(summary: Any) -> str:
    """Convert a summary to JSON. A figure that is not finite becomes null, and the summary's warnings say why."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(value) for key, value in item.items()}
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(summary), indent=2, allow_nan=False)


def _printed(row: dict[str, float]) -> list[str]:
    """Format a figure with six digits, or with more if that is needed to tell it from the ends of its interval."""
    centre = row.get("estimate", row.get("mean", 0.0))
    gaps = [gap for end in ("low", "high") if 0 < (gap := abs(row[end] - centre)) < abs(centre)]
    digits = min(max([6, *(3 + math.floor(math.log10(abs(centre) / gap)) for gap in gaps)]), 17)
    forms = {"ess_bulk": ".0f", "r_hat": ".3f", "se": ".6g", "sd": ".6g"}
    return [
        format(x, forms.get(key, f".{digits}g")) if math.isfinite(x) or (key in ("low", "high") and x == x) else "-"
        for key, x in row.items()
    ]


def to_text(summary: dict[str, Any]) -> str:
    lines = [
        f"{summary['model']} by {summary['method']}: "
        f"{summary['vertices']} vertices, {summary['engine']} engine, {summary['seconds']:.1f} s",
        "",
    ]
    titles = {"low": "2.5%", "high": "97.5%"}
    rows = [[printable(name), *_printed(row)] for name, row in summary["parameters"].items()]
    if rows:
        rows.insert(0, ["parameter", *(titles.get(key, key) for key in next(iter(summary["parameters"].values())))])
        widths = [max(map(len, column)) for column in zip(*rows)]
        lines += ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows] + [""]
    if trees := summary.get("trees"):
        lines.append(
            f"Pooled over {trees['count']} trees: the intervals include the variation between them, and the "
            f"log-likelihood is their mean. The states and residuals are those of tree {trees['shown']}."
        )
    if profiled := summary.get("profiled"):
        lines.append(f"The intervals of {listing(profiled)} are from the profile likelihood.")
    if widened := summary.get("widened"):
        lines.append(f"The intervals of {listing(widened)} were widened until the likelihood bore them out.")
    if "log_likelihood" in summary:
        error = f" ± {summary['monte_carlo_error']:.2f}" if summary["monte_carlo_error"] else ""
        lines.append(f"log-likelihood {summary['log_likelihood']:.6f}{error}    AIC {summary['aic']:.3f}")
    if (loo := summary.get("leave_one_out", {})).get("over_posterior"):
        lines.append(
            f"leave-one-out log-density {loo['total']:.2f}"
            + f", with {loo['unreliable']} unreliable terms" * bool(loo["unreliable"])
        )
    if evidence := summary.get("log_evidence"):
        value, narrower = evidence["value"], evidence["with_narrower_priors"]
        lines.append(
            f"log evidence {value:.2f} ± {evidence['standard_error']:.2f}"
            + " (unreliable)" * (not evidence["reliable"])
            + f"; with default priors half as wide, {narrower:.2f}" * (narrower != value)
        )
    lines += [printable(summary[key]) for key in ("residuals", "weights", "step_check") if key in summary]
    return "\n".join(lines + [f"Warning: {printable(warning)}" for warning in summary["warnings"]]).rstrip()
