"""Make the two sweeps exact for a linear Gaussian model on a network.

At a hybrid the backward filter splits g between the parents, and a guided path pays for that in its weight. Where every
kernel is linear, the states are affine in the noise z, so that log-weight is a quadratic in z. Its mean then has a
closed form, which completes the likelihood, and the posterior of z is normal. Only the noise above the hybrids enters.
"""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.merge import MergeGuide
from torchbffg.messages.space import Moments
from torchbffg.planning.plan import Plan
from torchbffg.support._linalg import diagonal, dot, mv, solve_lower
from torchbffg.support._memory import require_room
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.guiding.forward import guide_forward, pass_downward
from torchbffg.sweeps.smoothing.cavity import Predicted, from_marginals


def _by_graph(index: GraphIndex, vertices: np.ndarray) -> list[np.ndarray]:
    return np.split(vertices, np.searchsorted(index.graph_ids[vertices], np.arange(1, index.graphs)))


def _above_hybrids(index: GraphIndex) -> list[np.ndarray]:
    """For each graph, its hybrids and their ancestors."""
    return _by_graph(index, np.flatnonzero(index.schedule.nearest(index.schedule.in_degree > 1) >= 0))


def _unit_noise(plan: Plan, vertices: list[np.ndarray]) -> Tensor:
    """Noise of zeros, and then with a 1 in each place of these vertices in turn. Graphs share the turns."""
    width, every = plan.noise_size, np.concatenate(vertices)
    shape = (plan.index.size, 1 + width * max(map(len, vertices)), width)
    require_room("The exact filter of this network", (4, *shape, *plan.batch_shape), plan.like, "Use a smaller one.")
    places, columns = np.concatenate([np.arange(len(own)) for own in vertices])[:, None], np.arange(width)
    noise = np.zeros(shape)
    noise[every[:, None], 1 + width * places + columns, columns] = 1
    table = plan.index.tensor(noise, plan.like.dtype)
    return table.reshape(*shape[:2], *plan.ones[1:], width).expand(-1, -1, *plan.batch_shape, -1)


class _PosteriorNoise(NamedTuple):
    """Given the data, the noise at these vertices is mean + scale·z."""

    vertices: Tensor
    mean: Tensor
    scale: Tensor

    def applied_to(self, noise: Tensor) -> Tensor:
        z = noise[self.vertices].movedim(0, -2).flatten(-2)
        moved = (self.mean + mv(self.scale, z)).unflatten(-1, (len(self.vertices), -1))
        return noise.index_copy(0, self.vertices, moved.movedim(-2, 0))


def completed(filtered: Filtered) -> Filtered:
    """The filter with its exact log-likelihood, and with the map that turns its guided draws into exact ones."""
    plan, index = filtered.plan, filtered.plan.index
    above = index.keep("above hybrids", lambda: _above_hybrids(index))
    noise = index.keep(("unit noise", plan), lambda: _unit_noise(plan, above))
    states, pieces = guide_forward(filtered, noise).paths.states, []
    for group, guide in zip(plan.layout.groups, filtered.group_guides):
        if isinstance(guide, MergeGuide):
            x = group.starts(states)
            pieces.append((index.graph_ids[group.owners], x[:, 1:] - x[:, :1], guide.split_weight_about(x[:, :1])))
    gains, maps = [], []
    for graph, vertices in enumerate(above):
        size = len(vertices) * plan.noise_size
        level, slope, precision = (
            plan.like.new_zeros(()),
            plan.like.new_zeros(size),
            torch.diag(plan.like.new_ones(size)),
        )
        for owners, responses, weight in pieces:
            rows = index.tensor(np.flatnonzero(owners == graph))
            J, (c, F, H) = responses[rows, :size], (term[rows, 0] for term in weight)
            level, slope = level + c.sum(0), slope + torch.einsum("rn...d,r...d->...n", J, F)
            precision = precision + torch.einsum("rn...d,rm...d->...nm", J, mv(H.unsqueeze(1), J))
        lower = torch.linalg.cholesky_ex(precision).L
        inverse = solve_lower(lower, torch.diag(plan.like.new_ones(size)))
        white = mv(inverse, slope)
        gains.append(level + 0.5 * dot(white, white) - diagonal(lower).log().sum(-1))
        maps += [_PosteriorNoise(index.tensor(vertices), mv(inverse.mT, white), inverse.mT)] * bool(size)

    def posterior_noise(noise: Tensor) -> Tensor:
        for own in maps:
            noise = own.applied_to(noise)
        return noise

    totals = filtered.totals + torch.stack(gains).unsqueeze(1)
    return dataclasses.replace(filtered, totals=totals, posterior_noise=posterior_noise)


def network_marginals(filtered: Filtered) -> Tensor:
    """The packed smoothing law of each vertex, the hidden ones included.

    At and above the hybrids it follows from how the state responds to each number of the noise there. Any other vertex
    has a tree below it, so its guided step is exact and carries its parent's law down.
    """
    plan, layout, index = filtered.plan, filtered.plan.layout, filtered.plan.index
    above = index.keep("above hybrids", lambda: _above_hybrids(index))
    states = guide_forward(filtered, index.keep(("unit noise", plan), lambda: _unit_noise(plan, above))).paths.states
    responses = (states[:, 1:] - states[:, :1]).movedim(1, -1).unsqueeze(1)
    sizes, order = [block.size for block in layout.levels.blocks], layout.levels.order
    known = Moments(states[:, :1], responses @ responses.mT).pack()[order].split(sizes)
    is_above = plan.shaped(index.tensor(np.isin(layout.owners, np.concatenate(above))))[order].split(sizes)

    def advance(number: int, law: Tensor) -> Tensor:
        guide = filtered.block_guides[number] if number else filtered.root_guide
        if isinstance(guide, MergeGuide):
            return cast(Tensor, known[number])
        return torch.where(is_above[number], known[number], guide.marginal(law, PORTABLE))

    return pass_downward(plan, advance(0, torch.zeros_like(known[0])), advance)


def network_cavities(filtered: Filtered, without: Filtered | None = None) -> tuple[Predicted, Tensor]:
    """Predict each row from all the others, as `from_marginals` does; or from the data of a filter `without` some."""
    laws = Moments.unpack(network_marginals(without or filtered), filtered.plan.space.size)
    return from_marginals(filtered, laws, is_left_out=without is not None)
