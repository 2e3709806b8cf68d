"""A tape against the function that it was made from."""

import pytest
import torch
from truth import T, close

from torchbffg.compiler.tape import Taped
from torchbffg.infer.optimise.ascent import value_and_slopes

ROWS = torch.tensor([2, 0, 2])


def in_place(x):
    y = torch.zeros(3, 4, dtype=x.dtype)
    before = y + x
    y[1:, ::2] += x[:2, 1::2].exp()
    return before * y.mul_(x)


FUNCTIONS = {
    "arithmetic": lambda x: torch.addcmul(x.T[:, None] / 3, x.T[:, :, None].square(), x[:, 0].sigmoid()) - 1,
    "reductions": lambda x: x.sum(0) * x.amax(1, keepdim=True) + x.logsumexp(0) + x.mean() + (x > 0).any(0),
    "products": lambda x: (x @ x.T)[0] @ x + torch.bmm(x.view(3, 2, 2), x.view(3, 2, 2).mT).flatten(1) + x[0] @ x[1],
    "moves": lambda x: torch.cat(
        [x[ROWS], x.flip(0).tril(), torch.diag_embed(x[1]), torch.nn.ZeroPad2d((0, 0, 1, 0))(x)]
    ),
    "scatters": lambda x: x.index_add(0, ROWS, x.tanh()).index_put((ROWS[:2],), x[1:]),
    "an index that moves": lambda x: x[x[:, 0].argsort()] * T([1.0, 2, 3, 4]),
    "not finite": lambda x: torch.where(x > 0, x, torch.nan).nan_to_num(2, 0, 0) + torch.nn.functional.softplus(x),
    "linear algebra": lambda x: torch.linalg.cholesky(x @ x.T + torch.eye(3)).inverse(),
    "large": lambda x: (x.flatten()[:, None] * torch.linspace(0, 1, 300)).sin().sum(1),
    "in place": in_place,
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients(name, dtype):
    calls = []

    def both(x):
        calls.append(x)
        return value_and_slopes(lambda y: FUNCTIONS[name](y).cos().sum(), x)

    taped = Taped(both)
    for x in torch.randn(8, 3, 4, dtype=dtype):
        for ours, theirs in zip(taped(x), both(x), strict=True):
            close(ours, theirs, 1e-10 if dtype == torch.float64 else 1e-2 if name == "large" else 1e-3)
    assert taped.obstacle is None and len(calls) == 8 + 3  # to run it, to record it, and to check the tape


def test_each_branch_and_each_shape_gets_a_tape():
    def function(x):
        return ((x[x > 0].sum() if x[0] > x[1] else x.prod()) * int((x > 1).sum() + 1),)

    taped = Taped(function)
    for x in [T([2.0, 0.5]), T([0.5, -1.0]), T([0.1, 0.7]), T([0.6, 0.5])] * 3:
        close(taped(0.9 * x)[0], function(0.9 * x)[0])
    assert taped.obstacle is None


COUNTER = torch.zeros(())


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * float(x[0]), "out of torch"),
        (lambda x: x * torch.from_numpy(x.numpy() + 1), "out of torch"),
        (lambda x: torch.tensor([x[1], x[0]]), "out of torch"),
        (lambda x: x + 0 * torch.rand(()), "cannot be repeated"),
        (lambda x: x + 0 * COUNTER.add_(1), "did not make"),
    ],
)
def test_what_cannot_be_repeated_runs_as_it_is(function, reason):
    taped = Taped(lambda x: (function(x),))
    for x in torch.randn(4, 2, dtype=torch.float64):
        close(taped(x)[0], function(x))
    assert reason in taped.obstacle


def test_a_tape_that_has_gone_stale_is_caught():
    factor = [1.0]
    taped = Taped(lambda x: (factor[0] * x,))
    taped(T(1.0))
    factor[0] = 3.0
    assert taped(T(2.0))[0] == 6 and "another result" in taped.obstacle


def test_an_error_comes_from_the_function_itself():
    taped = Taped(lambda x: (torch.linalg.cholesky(x),))
    taped(T([[4.0]]))
    with pytest.raises(torch.linalg.LinAlgError):
        taped(T([[-1.0]]))
    assert taped(T([[9.0]]))[0] == 3
