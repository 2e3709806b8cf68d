"""The likelihood of Brownian motion with jumps in one dimension, by pruning with Fourier transforms.

Its increments are independent, so pulling g back is a convolution. On a fine grid that is exact but for rounding. A
search over θ needs thousands of values, and this gives each of them without noise.
"""

import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.kernels.diffusions.exact import ExactDiffusionRule
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, GaussianRule
from torchbffg.kernels.interface import Fit
from torchbffg.kernels.jumps.rule import JumpsAuxiliary, JumpsRule
from torchbffg.kernels.roots.rule import FixedRoot
from torchbffg.messages import GaussianMessage
from torchbffg.planning.process import Process
from torchbffg.support._conventions import ROUNDING
from torchbffg.support._linalg import LOG_2PI
from torchbffg.support._memory import MOST_NUMBERS
from torchbffg.support._records import take
from torchbffg.sweeps.auxiliary import AuxiliaryFamily

_NODES = 2048
_SPAN = 3.0  # times the range of the data or two sd of a move, so that none under four sd wraps around the grid


def can_be_transformed(process: Process) -> bool:
    plan, root = process.plan, process.root.auxiliary(process.plan.root_edges, Fit(PORTABLE))
    moves = [rule.move if isinstance(rule, JumpsRule) else None for rule in process.rules]
    is_brownian = all(isinstance(own, ExactDiffusionRule) and own.brownian for own in moves)
    is_linear = all(own.rule.traits.exact and own.readings.width == 1 for own in process.observations)
    is_small = plan.space.size == 1 and not plan.batch_shape and plan.layout.size * _NODES < MOST_NUMBERS
    has_normal_root = isinstance(root, FixedRoot) or isinstance(process.root, GaussianRule)
    return (
        is_brownian and is_linear and is_small and has_normal_root and plan.layout.is_forest and plan.index.graphs == 1
    )


def _increments(process: Process) -> Tensor:
    """The edge into each vertex, as [5, vertices, 1]: mean, variance, expected jumps, a jump's mean and variance."""
    plan = process.plan
    table = plan.like.new_zeros(5, plan.layout.size, 1)
    for rule, edges, group in zip(process.rules, process.edges, plan.layout.groups):
        (_, offset, scale), _, *jumps = cast(JumpsAuxiliary, rule.auxiliary(edges, Fit(PORTABLE))).true
        columns = [own.reshape(-1, 1).expand(len(group.rows), 1) for own in (offset, scale.square().sum(-1), *jumps)]
        table = table.index_copy(1, group.rows, torch.stack(columns))
    return table.double()


def by_transforms(process: Process) -> Tensor:
    """The log-likelihood. A state that is known to within a cell counts as a point, and parts the tree there.

    No normal density is left narrower than a cell, as one of that width still sums to 1 within 1e-8.
    """
    plan, schedule, size = process.plan, process.plan.layout.schedule, process.plan.layout.size
    evidence = cast(GaussianMessage, AuxiliaryFamily(process).evidence(None)[1])
    c, F, H, centre = (own.reshape(-1).expand(size).double() for own in evidence[:4])
    lever, value = (own.reshape(-1).expand(size).double() for own in evidence.pins or (0 * c, 0 * c))
    is_pinned, safe_H = lever != 0, torch.where(H > 0, H, 1.0)
    peak = torch.where(is_pinned, value / torch.where(is_pinned, lever, 1.0), centre + F / safe_H)
    root, roots = process.root.auxiliary(plan.root_edges, Fit(PORTABLE)), plan.layout.roots
    mean, variance, expected, shift, size_variance = _increments(process)
    with torch.no_grad():
        known = torch.cat([peak[is_pinned | (H > 0)], *([root.value.flatten()] if isinstance(root, FixedRoot) else [])])
        low, high, jumps = float(known.min()), float(known.max()), expected + (expected > 0)
        moves = 2 * (variance + jumps * (size_variance + shift.square())).sqrt() + mean.abs() + 2 * jumps * shift.abs()
        cell = _SPAN / _NODES * max(high - low, float(moves.max()), 2 * float(((H > 0) / safe_H).max()) ** 0.5)
    x = (low + high) / 2 + cell * (torch.arange(_NODES).to(c) - _NODES / 2)
    k = 2 * math.pi * torch.fft.rfftfreq(_NODES, cell, dtype=c.dtype, device=c.device)

    is_point, away = is_pinned | (H * cell**2 > 1), peak - centre
    spread = torch.where(is_pinned, 0.0, 1 / safe_H)
    mass = torch.where(is_pinned, -torch.where(is_pinned, lever, 1.0).abs().log(), (LOG_2PI - safe_H.log()) / 2)
    at_points = c + away * (F - H * away / 2) + mass
    total = at_points.index_fill(0, roots, 0)[is_point].sum()
    if isinstance(root, FixedRoot):
        total, is_point = total + root.integrate(take(evidence, roots)).sum(), is_point.index_fill(0, roots, True)
        peak = peak.index_copy(0, roots, root.value.reshape(-1).expand(len(roots)).double())
    variance = torch.where(is_point[:, None], (variance + spread[:, None]).clamp_min(cell**2), variance)

    points, parents, heights = is_point.numpy(force=True), schedule.first_parent(), np.zeros(size, np.int64)
    inner = np.argsort(-schedule.depth, kind="stable")[: size - len(roots)]
    for vertex in inner[~points[parents[inner]]].tolist():
        heights[parents[vertex]] = max(heights[parents[vertex]], heights[vertex] + 1)
    u = x - centre[:, None]
    log_g = list((c[:, None] + u * (F[:, None] - H[:, None] * u / 2)).unbind())
    for height, of_points in np.unique(np.stack([heights[inner], points[inner]], 1), axis=0).tolist():
        rows = inner[(heights[inner] == height) & (points[inner] == of_points)]
        if of_points:
            transform, top = (-1j * k * (peak[rows, None] - x[0])).exp(), x.new_full((len(rows), 1), -math.log(cell))
        else:
            own = torch.stack([log_g[row] for row in rows])
            transform = torch.fft.rfft((own - (top := own.detach().amax(1, keepdim=True))).exp())
        jump = (1j * k * shift[rows] - k.square() * size_variance[rows] / 2).expm1()
        transform = transform * (1j * k * mean[rows] - k.square() * variance[rows] / 2 + expected[rows] * jump).exp()
        # Toward a parent that is a point, the function is moved so that the first node falls on that point.
        above = parents[rows]
        transform = transform * (1j * k * (is_point[above] * (peak[above] - x[0]))[:, None]).exp()
        for parent, pulled in zip(above.tolist(), torch.fft.irfft(transform).clamp_min(ROUNDING).log() + top):
            if points[parent]:
                total = total + pulled[0]
            else:
                log_g[parent] = log_g[parent] + pulled
    for number, vertex in enumerate(() if isinstance(root, FixedRoot) else roots.tolist()):
        middle, sd = (own.flatten()[number % len(own)] for own in cast(GaussianAuxiliary, root).linear[1:])
        law = torch.distributions.Normal(middle, sd.abs().clamp_min(cell), validate_args=False)
        total = total + (
            law.log_prob(peak[vertex]) + at_points[vertex]
            if points[vertex]
            else (law.log_prob(x) + log_g[vertex]).logsumexp(0) + math.log(cell)
        )
    return total.to(plan.like)
