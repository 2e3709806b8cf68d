"""What a function computes from the time and the covariates alone reaches the compiled step as tables."""

import pytest
import torch
from torch import nn
from truth import T, close

import torchbffg as bffg

KNOTS = torch.linspace(0, 4, 41, dtype=torch.float64)
WIDE = nn.Sequential(nn.Linear(2, 80), nn.GELU(), nn.Linear(80, 80), nn.GELU(), nn.Linear(80, 1)).double()


def interpolated(values, t):
    i = torch.searchsorted(KNOTS, t.clone(), right=True).clamp(1, 40)
    return torch.lerp(values[i - 1], values[i], (t - KNOTS[i - 1]) / 0.1)


FUNCTIONS = {
    "lookup": lambda p, t, x, u: p[(10 * t).long()] - x.tanh(),
    "interpolation": lambda p, t, x, u: -interpolated(p, t).exp() * x + 2 * u[..., :1],
    "calendar": lambda p, t, x, u: torch.where((7 * t).floor().long() % 7 >= 5, p[0] * x, -x),
    "covariate as an index": lambda p, t, x, u: p[u[..., 1:].abs().long().clamp(max=40)] * x.cos() + t,
    "network": lambda p, t, x, u: p[3] * WIDE(u) - x**3,
    "no state": lambda p, t, x, u: p[(10 * t).long()].expand(1),
    "batch": lambda p, t, x, u: p[:3, None] * p[(10 * t).long()] - p[3:6, None].abs() * x,
}


def can_map_an_index():
    try:
        return torch.vmap(lambda i: KNOTS[i])(torch.arange(2)) is not None
    except RuntimeError:
        return False


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_with_a_table_runs_fused(name, request):
    if name in ("lookup", "interpolation", "no state", "batch") and not can_map_an_index():
        reason = "the vmap of torch 2.5 cannot index by a scalar, so such a function runs on the portable engine"
        request.applymarker(pytest.mark.xfail(strict=True, raises=bffg.InputError, reason=reason))
    graph = bffg.Graph.from_parents([-1, 0, 1, 1, 3], T([0, 0.73, 0.91, 0.52, 1.13]), y=torch.randn(5, 1).double())
    graph.edge_attr, values, found = 3 * torch.randn(4, 2).double(), 0.5 * torch.randn(41).double(), []
    for engine in ("fused", "portable"):
        p = values.clone().requires_grad_()
        kernel = bffg.Diffusion(lambda t, x, u, p=p: FUNCTIONS[name](p, t, x, u), 0.6, steps=9, covariates=True)
        guided = bffg.Model(0.0, kernel, bffg.LinearGaussian(covariance=0.3), engine=engine, guide="linearised")(graph)
        weights = guided.draw(5, generator=torch.Generator().manual_seed(0)).log_weight
        estimate = guided.smc(200, generator=torch.Generator().manual_seed(0)).log_likelihood
        found.append((weights, estimate, *torch.autograd.grad(weights.sum() + estimate.sum(), p)))
    for fused, portable in zip(*found):
        close(fused, portable, 1e-7)


def test_a_lookup_by_the_state_is_not_taken_for_a_table():
    kernel = bffg.Diffusion(lambda t, x: -KNOTS[(x.abs() + t).long().clamp(max=40)] * x, 0.6)
    assert bffg.Model(0.0, kernel)(bffg.Graph.chain([0, 1], y=[0, 0.5])).engine == "portable"
