"""The bounds of a run of training."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from torchbffg.plot.common import add_legend, add_title, new_panels, plain_style


@plain_style
def learning_curve(
    seconds: Sequence[float],
    bounds: Sequence[float],
    validation: Sequence[tuple[int, float]],
    best: int,
    paths_from: int | None,
    title: str | None,
) -> Figure:
    (figure, (axis,)), times, values = new_panels(1, 3.4), np.array(seconds), np.array(bounds)
    times, values = times[values == values], values[values == values]
    axis.plot(times, values, ".", color="C0", markersize=2, alpha=0.25)
    runs = np.array_split(np.arange(len(values)), max(1, min(40, len(values))))
    middles = np.array([(times[run].mean(), np.median(values[run])) for run in runs])
    entries = axis.plot(*middles.T, color="C0", label="training batches")
    scores = {steps: score for steps, score in validation if np.isfinite(score)}
    if best in scores:
        entries += axis.plot([seconds[n - 1] for n in scores], list(scores.values()), "o-C1", label="validation set")
        entries += axis.plot(seconds[best - 1], scores[best], "k*", markersize=13, label="the state that was kept")
    if paths_from:
        entries.append(axis.axvline(seconds[paths_from - 1], color="0.5", linestyle=":", label="weighted paths begin"))
    shown = [*values[len(values) // 10 :], *scores.values()]  # the first steps would flatten all the others
    low, high = np.quantile(shown, 0.01), max(shown)
    if is_cut := values.min() < low - (high - low) < low:
        axis.set_ylim(low - 0.3 * (high - low), high + 0.1 * (high - low))
    axis.set(xlabel="seconds", ylabel="bound on the log-likelihood of a graph")
    add_legend(figure, entries)
    add_title(figure, title, "Training", "the lowest bounds are off the scale" * bool(is_cut))
    return figure
