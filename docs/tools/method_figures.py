"""Draw the pictures of docs/method.md. Every curve in them is computed by the library."""

import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch.distributions import Normal

import torchbffg as bffg

FOLDER = Path(__file__).resolve().parents[1] / "figures" / "method"
BLUE, ORANGE, NAN = "#0072b2", "#d55e00", float("nan")


def panels(count, title, width):
    figure = Figure(figsize=(width, 3.8), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    axes = figure.subplots(1, count, sharey=True)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.set_xlabel("time")
    axes[0].set_ylabel("state")
    return figure, axes


def two_sweeps():
    tree = bffg.Graph.from_newick("((a:1,b:1):1,c:2);").observe({"a": 2.0, "b": 0.9, "c": -1.4})
    sde = bffg.Diffusion(lambda t, x: -0.3 * x.tanh(), 0.6, steps=100)
    guided = bffg.Model(Normal(0.0, 1.0), sde, bffg.LinearGaussian(covariance=0.01))(tree)
    figure, (backward, forward) = panels(2, "The two sweeps, on a tree with three observed tips", 9)

    x, g = torch.linspace(-3.2, 3.6, 600), guided.messages
    times, peaks = torch.tensor([0.0, 1, 2, 2, 2]), g.F[:, 0] / g.H[:, 0, 0]
    for time, peak, H in zip(times, peaks, g.H[:, 0, 0]):
        height = 0.25 * torch.exp(-0.5 * H * (x - peak) ** 2)
        backward.fill_betweenx(x, time, time + height, where=height > 0.002, color=ORANGE, alpha=0.6, linewidth=0)
    for parent, child in tree.edge_index.T:
        start, end = ((times[vertex], peaks[vertex]) for vertex in (child, parent))
        backward.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "0.3", "shrinkA": 6, "shrinkB": 4})
    backward.text(1.0, 3.1, "g is pulled back from a and b,\nand the two are multiplied", ha="center", fontsize=9)
    backward.set(title="1. Filter backward: the guiding function g", xlim=(-0.1, 2.45), ylim=(-2.4, 3.9))

    draw = guided.draw(12)
    for number, path in enumerate(draw.paths[..., 0]):
        forward.plot(draw.times.T, path.T, color=BLUE, alpha=0.15 if number else 1, linewidth=1)
    forward.set(title="2. Guide forward: paths of the true model", xlim=(-0.1, 2.45))
    for axis in (backward, forward):
        for name in "abc":
            value = tree.y[tree.vertex(name), 0]
            axis.plot(2, value, "ko")
            axis.text(2.32, value, name, va="center")
    return figure


def three_kinds():
    graph = bffg.Graph.chain([0.0, 4.0], y=[NAN, 1.0])
    brownian = bffg.LinearDiffusion(diffusion=0.6)
    sde = bffg.Diffusion(lambda t, x: 1.5 * (x - x**3), 0.6, auxiliary=brownian, steps=100)
    model = bffg.Model(-1.0, sde, bffg.LinearGaussian(covariance=0.0025), guide="linearised")
    draw = model(graph).draw(20_000)
    chosen = torch.multinomial(draw.log_weight.softmax(0), 30, replacement=True)
    shown = {
        "Unguided: the model alone": model.simulate(graph, 30).paths,
        "Guided: steered to the data": draw.paths[:30],
        "Weighted: the posterior": draw.paths[chosen],
    }
    figure, axes = panels(3, "Thirty paths of a diffusion that starts at −1 and is seen at 1", 10)
    for axis, (title, paths) in zip(axes, shown.items()):
        axis.plot(draw.times[0], paths[:, 0, :, 0].T, color=BLUE, alpha=0.35, linewidth=0.8)
        axis.plot(4, 1, "o", color=ORANGE, markersize=8)
        axis.set_title(title)
    return figure


def bad_guide():
    squares = [NAN, 2.3, 3.2, 4.4, 3.6, 2.6, 3.4, 4.1]
    graph = bffg.Graph.chain(range(8), y=squares)
    parts = 0.1, bffg.LinearGaussian(0.9, covariance=0.5), bffg.Gaussian(lambda x: x**2, 0.2)

    x, mass, states = torch.linspace(-4, 4, 801), torch.ones(1), torch.tensor([0.1])
    for y in squares[1:]:
        move = Normal(0.9 * states[:, None], 0.5**0.5).log_prob(x).exp() * 0.01
        mass, states = mass @ move * Normal(x**2, 0.2**0.5).log_prob(torch.tensor(y)).exp(), x

    figure, axes = panels(
        2, f"Only the square of the state is seen. The true log-likelihood is {mass.sum().log():.2f}", 9
    )
    for axis, guide in zip(axes, ("linearised", "auto")):
        with warnings.catch_warnings(action="ignore", category=bffg.ReliabilityWarning):
            run = bffg.Model(*parts, guide=guide)(graph).smc(1000)
        chosen = torch.multinomial(run.draw.log_weight.softmax(0), 60, replacement=True)
        axis.plot(run.draw.states[chosen, :, 0].T, color=BLUE, alpha=0.25, linewidth=0.8)
        name = f"The library's choice, a {run.guide}" if guide == "auto" else "One linearised guide"
        axis.set_title(f"{name}: {run.log_likelihood:.2f} ± {run.standard_error:.2f}")
    return figure


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    FOLDER.mkdir(parents=True, exist_ok=True)
    for picture in (two_sweeps, three_kinds, bad_guide):
        torch.manual_seed(0)
        picture().savefig(FOLDER / f"{picture.__name__}.png", dpi=100)
