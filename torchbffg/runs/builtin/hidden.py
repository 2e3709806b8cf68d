"""Models in which a hidden process lies behind a trait: a threshold on a liability, regimes, and jumps."""

import copy
from collections.abc import Sequence

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg import models
from torchbffg.errors import listing, require
from torchbffg.graph.graph import Graph
from torchbffg.graph.index import index_of
from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion
from torchbffg.kernels.likelihoods.kernel import Likelihood
from torchbffg.model import Model
from torchbffg.runs.builtin.family import Family, depth_of, named_slopes, predictor_scales
from torchbffg.runs.builtin.finite import Rates, require_two_states
from torchbffg.runs.builtin.starts import start_of

_MOST_JUMPS = 3.0  # on an edge of mean length. Far more would only be Brownian motion by another name
_SHORTEST = 1e-6  # an edge into a tip counts as at least this share of the tree's depth


class _Probit(dist.Bernoulli):
    """The law of whether a normal variable with this mean and variance 1 is positive. It is accurate in the tails."""

    def __init__(self, mean: Tensor) -> None:
        super().__init__(logits=_log_normal_cdf(mean) - _log_normal_cdf(-mean), validate_args=False)


def _log_normal_cdf(z: Tensor) -> Tensor:
    """The logarithm of the normal distribution function. Unlike torch's log_ndtr, this can be compiled.

    Below −5 it uses an asymptotic series, which is accurate to 1e-4.
    """
    far, near = z.clamp_max(-5.0), z.clamp_min(-5.0)
    inverse = far.square().reciprocal()
    series = 1 - inverse * (1 - inverse * (3 - inverse * (15 - 105 * inverse)))
    tail = -0.5 * far.square() + (-series / far).log() - 0.5 * np.log(2 * np.pi)
    return torch.where(z < -5, tail, torch.special.ndtr(near).log())


def threshold(graph: Graph, source: str, predictors: Sequence[str] = ()) -> Family:
    """A tip is in its second state if a Brownian liability, plus the effect of its predictors, is above zero.

    The liability gains a variance of 1 over the depth of the tree. The edge into each tip is integrated out, which
    turns the threshold into a smooth probit. So the process stands still on those edges, and `complete` moves it.
    """
    index, labels = index_of(graph), graph.labels
    require(
        len(labels) == 2 and index.columns == 1,
        f"{source}: the threshold model takes one column with two states, not {index.columns} with {listing(labels)}.",
    )
    schedule, depth = index.schedule, depth_of(graph)
    is_tip = ~np.isin(np.arange(index.size), schedule.parents)
    require(
        schedule.is_forest and not (index.seen & ~is_tip).any() and "repeat_index" not in graph,
        f"{source}: the threshold model needs a tree with no hybrids, and one row for each tip and for nothing else.",
    )
    sd = index.tensor(np.sqrt(np.maximum(schedule.length_into / depth, _SHORTEST)))
    given, extended = graph.x if predictors else graph.y[:, :0], copy.copy(graph)
    extended.x = torch.cat([sd.unsqueeze(1), given], 1)
    extended.edge_attr = index.tensor(~is_tip[schedule.children, None] / np.sqrt(depth))
    centre, spread = predictor_scales(given)

    def build(root: Tensor, slope: Tensor | None = None) -> Model:
        def seen(x: Tensor, c: Tensor) -> _Probit:
            effect = 0 if slope is None else (c[..., 1:] * slope.expand(len(predictors), 1)[:, 0]).sum(-1)
            return _Probit((x[..., 0] + effect) / c[..., 0])

        liability = LinearDiffusion(diffusion=lambda t, c: c[..., 0])
        return Model(root.reshape(1), liability, Likelihood(seen, covariates=True))

    def report(root: Tensor, slope: Tensor | None = None) -> dict[str, Tensor]:
        return {"root": root.reshape(())} | named_slopes(slope, predictors, graph.columns)

    def complete(draws: Tensor, values: dict[str, Tensor], y: Tensor) -> Tensor:
        """Draw each tip's liability from its parent's, on the side of the threshold that its state shows."""
        tips, x = index.tensor(np.flatnonzero(is_tip)).cpu(), draws[..., 0].cpu().clone()
        effect = given @ values["slope"].expand(len(predictors), 1)[:, 0] if predictors else 0 * sd
        side, scale = (2 * y[:, 0] - 1).cpu()[tips], sd.cpu()[tips]
        bound = (side * (x[:, tips] + effect.cpu()[tips]) / scale).nan_to_num(torch.inf)
        z = torch.special.ndtri(torch.special.ndtr(bound).clamp_min(1e-300) * (1 - torch.rand_like(bound)))
        x[:, tips] -= side.nan_to_num(1) * scale * z.clamp_max(8)
        return x.unsqueeze(-1)

    priors = {"root": dist.Normal(sd.new_zeros(1), 1 + (centre.abs() / spread).sum())}
    priors |= {"slope": dist.Normal(0.0, 1 / spread[:, None])} if predictors else {}
    return Family(build, priors, report, state_names=["liability"], graph=extended, complete=complete)


def switching_ou(graph: Graph, source: str, noise: bool, transitions: str | None) -> Family:
    """Build the model switching-ou. The regime is the first column of the graph, and the trait is the second."""
    require_two_states(graph, source)
    values = torch.cat([graph.y, graph.get("repeat_y", graph.y[:0])])
    trait, labels, depth = values[:, 1][~values[:, 1].isnan()], graph.labels, depth_of(graph)
    require(len(trait.unique()) > 1, f"{source}: the column {graph.columns[1]!r} has fewer than two values.")
    rates, variance = Rates("mk-ard", graph, source, transitions), trait.var(correction=0)
    means = torch.stack([values[values[:, 0] == k, 1].nanmean() for k in range(len(labels))])
    typical = variance.new_tensor(2 / depth) * max(1, graph.num_edges * depth / float(graph.edge_length.sum()) / 8)
    priors = {
        "switching": dist.LogNormal((typical / 4).log().expand(len(rates.names)), 1.5),
        "optimum": dist.Normal(means.nan_to_num(float(trait.mean())), variance.sqrt()),
        "alpha": dist.LogNormal(typical.log(), 1.5),
        "rate": dist.LogNormal((variance * typical).log(), 1.5),
    }
    priors |= {"noise_variance": dist.LogNormal((variance / 8).log(), 2.0)} if noise else {}

    def build(switching: Tensor, optimum: Tensor, **others: Tensor) -> Model:
        return models.switching_ou(rates.matrix(switching), optimum.expand(len(labels)), **others)

    def report(switching: Tensor, optimum: Tensor, **others: Tensor) -> dict[str, Tensor]:
        named = {
            name.replace("rate", "switching", 1): x for name, x in zip(rates.names, switching.expand(len(rates.names)))
        }
        return named | {f"optimum[{label}]": x for label, x in zip(labels, optimum.expand(len(labels)))} | others

    return Family(build, priors, report)


def pulses(graph: Graph, source: str, noise: bool) -> Family:
    """Build the model pulses. A series starts at its first value, or if that is noisy from a wide normal law."""
    require(len(graph.columns) == 1, f"{source}: pulses takes one trait, not {listing(graph.columns)}. Use --columns.")
    trait, depth = torch.cat([graph.y, graph.get("repeat_y", graph.y[:0])]).flatten(), depth_of(graph)
    trait = trait[~trait.isnan()]
    require(len(trait.unique()) > 1, f"{source}: the column {graph.columns[0]!r} has fewer than two values.")
    start, variance = start_of("pulses", graph, source, None, noise, ()), trait.var(correction=0)
    location = dist.Normal(trait.mean(), 10 * variance.sqrt())
    most = _MOST_JUMPS * graph.num_edges / graph.edge_length.sum()
    priors = {"root": location} if start == "shared" else {}
    priors |= {
        "rate": dist.LogNormal((variance / depth / 2).log(), 2.0),
        "jump_rate": dist.AffineBeta(most.new_ones(()), 8.0, 0 * most, most),
        "jump_variance": dist.LogNormal((5 * variance / depth / most).log(), 1.5),
    }
    priors |= {"noise_variance": dist.LogNormal((variance / 8).log(), 2.0)} if noise else {}

    def build(**values: Tensor) -> Model:
        return models.pulses(**{"root": start if start == "observed" else location} | values)

    return Family(build, priors, starts_at_data=start == "observed")
