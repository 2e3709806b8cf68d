"""What a GPU does differently, as far as a CPU can show it. `on_device.py` has the rest."""

import contextlib
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch_geometric.data import Batch
from truth import T, close, small_tree

import torchbffg as bffg
from torchbffg.support._linalg import _eliminated, median, psd_root

NOISY = bffg.LinearGaussian(covariance=0.1)


@pytest.mark.filterwarnings("ignore:The chains have not mixed")
def test_no_fit_touches_the_callers_generators(tmp_path):
    def model():
        root = pyro.sample("root", dist.Normal(T(0.0), 3.0))
        bffg.condition("x", bffg.Model(root, bffg.LinearDiffusion(diffusion=1.0), NOISY), small_tree())

    before = torch.get_rng_state()
    with mock.patch("torch.cuda.manual_seed_all") as reseeded:
        posterior = bffg.sample_posterior(model, chains=1, warmup=0, samples=8, checkpoint=tmp_path, progress=False)
        for fit in (posterior, estimate := bffg.maximum_likelihood(model)):
            fit.predict(draws=4)
        estimate.leave_one_out(), estimate.profile("root")
        assert torch.equal(before, torch.get_rng_state())
        bffg.Model(dist.StudentT(4.0), bffg.LinearDiffusion(diffusion=1.0)).simulate(small_tree())
    assert reseeded.call_count == 0


class Drift(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.net, self.calls = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), layer, nn.Linear(8, 2)), 0

    def forward(self, t, x):
        self.calls += 1
        return self.net(x) + 0.1 * t.sin()


def series(length, count=4):
    return Batch.from_data_list(
        [bffg.Graph.chain(torch.arange(length) / 5, y=torch.randn(length, 2) / 3) for _ in range(count)]
    )


@pytest.mark.parametrize("length", [8, 40])
def test_dropout_costs_few_more_calls_of_the_drift(length):
    def calls(drift):
        model = bffg.Model(torch.zeros(2), bffg.Diffusion(drift, 1.0, steps=4), NOISY, engine="portable")
        for _ in range(2):
            drift.calls = 0
            model(series(length)).elbo(4).sum().backward()
        return drift.calls

    assert 0 < calls(Drift(nn.Dropout(0.1))) <= 1.5 * calls(Drift(nn.Identity()))


def test_all_steps_at_once_draw_from_the_same_law_as_one_at_a_time_with_dropout():
    graph, estimates = series(8, 1), []
    kernel = bffg.Diffusion(
        lambda t, x: nn.functional.dropout(-2 * x.tanh(), 0.5),
        0.5,
        steps=2,
        auxiliary=bffg.LinearDiffusion(-2.0, diffusion=0.5),
    )
    for engine in ("auto", "portable"):
        estimates.append(bffg.Model(torch.zeros(2), kernel, NOISY, engine=engine)(graph).draw(4000).log_weight)
    assert abs(estimates[0].mean() - estimates[1].mean()) < 4 * (2 / 4000) ** 0.5 * estimates[0].std()


def test_batch_norm_is_refused_by_name():
    with pytest.raises(bffg.InputError, match="drift uses BatchNorm.*LayerNorm"):
        bffg.Model(torch.zeros(2), bffg.Diffusion(Drift(nn.BatchNorm1d(8)), 1.0), NOISY)(series(3))


class TF32(TorchDispatchMode):
    """Rounds the factors of each float32 product to ten bits, in the backward pass too, whenever torch may."""

    rounded = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        product = op.overloadpacket.__name__ in ("mm", "bmm", "addmm", "baddbmm")
        if product and args[-1].dtype == torch.float32 and torch.backends.cuda.matmul.allow_tf32:
            self.rounded += 1
            args = (*args[:-2], *(((x.contiguous().view(torch.int32) + 4096) & -8192).view(x.dtype) for x in args[-2:]))
        return op(*args, **(kwargs or {}))


@contextlib.contextmanager
def tf32():
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        with TF32() as mode:
            yield mode
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


@pytest.mark.parametrize("length", [4, 60])
@pytest.mark.parametrize("kind", ["discrete", "continuous", "finite"])
def test_the_filter_and_its_gradient_keep_their_digits_under_tf32(kind, length):
    matrix, y = torch.randn(5, 5) / 3, 3 * torch.randn(length, 5).cumsum(0)

    def value_and_gradient():
        B = matrix.clone().requires_grad_()
        if kind == "finite":
            model, data = (
                bffg.Model(0, bffg.JumpChain(B.exp() * (1 - torch.eye(5))), engine="portable"),
                torch.arange(length).remainder(5).float(),
            )
        else:
            kernel = (
                bffg.LinearGaussian(B, covariance=1.0) if kind == "discrete" else bffg.LinearDiffusion(B, diffusion=1.0)
            )
            model, data = bffg.Model(torch.zeros(5), kernel, bffg.LinearGaussian(covariance=0.01), engine="portable"), y
        value = model(bffg.Graph.chain(torch.arange(length).float(), y=data)).log_likelihood()
        return value.detach(), torch.autograd.grad(value, B)[0]

    right = value_and_gradient()
    with tf32() as mode:
        found = value_and_gradient()
    assert mode.rounded == 0
    for ours, theirs in zip(found, right):
        close(ours, theirs, 3e-5 * float(theirs.abs().max()))


def test_a_network_keeps_the_precision_that_was_asked_for():
    with tf32() as mode:
        bffg.Model(torch.zeros(2), bffg.Diffusion(Drift(nn.Identity()), 1.0, steps=2), NOISY, engine="portable")(
            series(3)
        ).elbo()
    assert mode.rounded > 0


@pytest.mark.parametrize("rank", [6, 3])
def test_the_derivatives_of_a_root_are_those_of_its_columns(rank):
    factor = torch.randn(2, 6, rank, dtype=torch.float64)
    factor[:, 1] *= rank == 6
    weights = torch.randn(6, 6, dtype=torch.float64)

    def total(root, x):
        singular = torch.cat([x[:, :1], x], 1)[:, :6]  # with two equal rows, so that LAPACK's shortcut fails
        return (root(singular @ singular.mT) * weights).sin().sum()

    ours, plain = (lambda x: total(psd_root, x)), (lambda x: total(lambda m: _eliminated((m + m.mT) / 2, True), x))
    for derivative in (torch.func.grad, torch.func.jacfwd, torch.func.hessian):
        close(derivative(ours)(factor), derivative(plain)(factor), 1e-6)


def test_the_median_is_torchs():
    values = torch.randn(5, 8, 3).masked_fill(torch.rand(5, 8, 3) < 0.3, torch.nan)
    assert torch.equal(median(values, 1), values.nanmedian(1, keepdim=True).values)
    by_sorting = median(values.clone().requires_grad_(), 1)  # the way that a device takes
    assert torch.equal(by_sorting, values.nanmedian(1, keepdim=True).values)
