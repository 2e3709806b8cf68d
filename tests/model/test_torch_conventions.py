"""PyTorch's habits work for every kernel: gradient modes, autocast, mixed dtypes, and parameters in the root."""

import contextlib
import copy
import pickle

import pyro
import pytest
import torch
from families import COUNTED
from torch import distributions as d
from torch import nn
from truth import NAN, T, close, small_tree

import torchbffg as bffg

pytestmark = pytest.mark.filterwarnings("ignore:The likelihood estimate is unreliable")
NOISY, BROWNIAN = bffg.LinearGaussian(covariance=0.3), bffg.LinearDiffusion(diffusion=1.0)
SWAP = [[0.0, 1.0], [1.0, 0.0]]


class Shifted(bffg.Kernel):
    def pull(self, message, edges):
        return message.pull(None, edges.length, torch.ones_like(edges.length).unsqueeze(-1))

    def guide(self, x, message, noise, edges):
        return x + edges.length + noise, torch.zeros_like(x[..., 0])

    def log_prob(self, x, y, message, edges):
        return (d.Normal(x + edges.length, 1.0).log_prob(y).sum(-1),) * 2


# From a network of one number: the root, the transition and the observation.
KERNELS = {
    "drift": lambda f: (0.1, bffg.Diffusion(f, 0.7, steps=3), NOISY),
    "diffusion": lambda f: (0.1, bffg.Diffusion(lambda t, x: -x, lambda t, x: 1 + 0.2 * f(x), steps=3), NOISY),
    "correction": lambda f: (0.1, bffg.Diffusion(f, 0.7, steps=3, correction=lambda t, x, g: f(x)), NOISY),
    "continuous form": lambda f: (0.1, bffg.Diffusion(f, 0.7, steps=3, solver="euler"), NOISY),
    "gaussian": lambda f: (0.1, bffg.Gaussian(f, 0.5), bffg.Gaussian(lambda x: x + f(x), 0.3)),
    "linear diffusion": lambda f: (0.1, bffg.LinearDiffusion(-0.5, lambda t: f(t[None]), diffusion=1.0), NOISY),
    "jumps": lambda f: (0, bffg.JumpChain(lambda t: f(t[None]).exp() * t.new_tensor(SWAP)), None),
    "emissions": lambda f: (0, bffg.FiniteChain([[0.3, 0.7], [0.6, 0.4]]), bffg.FiniteChain([[0.9, 0.1], [0.2, 0.8]])),
    "poisson": lambda f: (0.1, BROWNIAN, bffg.Likelihood(lambda x: d.Poisson(f(x).exp()))),
    "bernoulli": lambda f: (0.1, BROWNIAN, bffg.Likelihood(lambda x: d.Bernoulli(logits=f(x)))),
    "vectors": lambda f: (0.1, BROWNIAN, bffg.Likelihood(lambda x: d.MultivariateNormal(f(x), torch.eye(1)))),
    "reactions": lambda f: (0.0, bffg.ReactionNetwork([[1]], lambda x: f(x).exp(), events=24), NOISY),
    "sequential": lambda f: (d.StudentT(5.0, 0.0, 1.0), bffg.Sequential(BROWNIAN, bffg.Gaussian(f, 0.5)), NOISY),
    "own kernel": lambda f: (0.1, Shifted(), NOISY),
}


def results(kernel, engine, dtype, widened=False, context=contextlib.nullcontext):
    """Everything is built inside the context, as it would be in a decorated function."""
    torch.manual_seed(0)
    with context():
        net = nn.Sequential(nn.Linear(1, 3), nn.Tanh(), nn.Linear(3, 1))
        root, *kernels = KERNELS[kernel](net.double() if widened else net)
        guided = bffg.Model(root, *kernels, engine=engine)(COUNTED.to(dtype))
        generator = torch.Generator().manual_seed(1)
        draw = guided.draw(4, generator=generator)
        found = [guided.log_normalizer, draw.log_weight, guided.log_likelihood(16, generator=generator)]
        if kernel != "continuous form":
            found.append(guided.log_prob(guided.sample()))
    assert all(x.dtype == dtype for x in found)
    return torch.cat([x.detach().flatten() for x in found])


@pytest.mark.parametrize("engine", ["auto", "portable"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_modes_and_dtypes_change_nothing(kernel, engine):
    expected = results(kernel, engine, torch.float64)
    for mode in (torch.no_grad, torch.inference_mode):
        close(results(kernel, engine, torch.float64, context=mode), expected, 1e-6)
    if kernel != "vectors":
        close(results(kernel, engine, torch.float64, widened=True), expected, 1e-4)
    lowered = results(kernel, engine, torch.float32, context=lambda: torch.autocast("cpu", torch.bfloat16))
    close(lowered, results(kernel, engine, torch.float32), 1e-6 if kernel in ("emissions", "own kernel") else 0.05)


def test_under_autocast_the_network_is_lowered_and_the_filter_is_not(engine):
    graph = bffg.Graph.chain(torch.arange(300.0), y=torch.randn(300, 2).cumsum(0))
    step = bffg.LinearGaussian(torch.tensor([[0.99, 0.05], [0.0, 0.97]]), covariance=1.0)
    exact, net, dtypes = bffg.Model(torch.zeros(2), step, NOISY, engine=engine), nn.Linear(2, 2), set()
    net.register_forward_hook(lambda *call: dtypes.add(call[2].dtype))
    with torch.autocast("cpu", torch.bfloat16):
        guided = exact(graph)
        inside = guided.log_likelihood(), guided.marginals().mean, guided.messages.F
        bound = bffg.Model(torch.zeros(2), bffg.Gaussian(net, 1.0), NOISY, engine=engine)(graph).elbo()
        assert torch.is_autocast_enabled("cpu")
    guided = exact(graph)
    assert all(map(torch.equal, inside, (guided.log_likelihood(), guided.marginals().mean, guided.messages.F)))
    assert dtypes == {torch.bfloat16} and torch.autograd.grad(bound, net.weight)[0].abs().min() > 0


def test_inference_on_parameters_under_inference_mode():
    def model():
        root = pyro.sample("root", pyro.distributions.Normal(mean, 10.0))
        bffg.condition("x", bffg.Model(root * mean.exp(), BROWNIAN), graph)

    with torch.inference_mode():
        mean, graph = T([0.0]), bffg.Graph.chain([0, 4], y=[NAN, 1.5])
        estimate = bffg.maximum_likelihood(model)
    close([estimate.values["root"], estimate.standard_errors["root"]], [[1.5], [2.0]], 1e-5)


ROOTS = {
    "normal": lambda p: d.Normal(p, 1.0),
    "scale": lambda p: d.Normal(torch.zeros(2), p),
    "independent": lambda p: d.Independent(d.Normal(p, 1.0), 1),
    "multivariate": lambda p: d.MultivariateNormal(p, torch.eye(2)),
    "student": lambda p: d.StudentT(5.0, p, 1.0),
    "log-normal": lambda p: d.LogNormal(p, 0.5),
    "logits": lambda p: d.Categorical(logits=p),
    "probabilities": lambda p: d.Categorical(p),
    "part": lambda p: (0.0, d.Categorical(logits=p)),
}


@pytest.mark.parametrize("name", ROOTS)
def test_a_parameter_inside_the_root_is_trained_saved_and_moved(name):
    finite, graph = bffg.JumpChain(SWAP), COUNTED.observe({2: [1, 1], 3: [1, 1]})
    kernel = (
        finite
        if name in ("logits", "probabilities")
        else bffg.Parallel(BROWNIAN, finite)
        if name == "part"
        else BROWNIAN
    )

    def value(model):
        return model(graph).elbo(4, generator=torch.Generator().manual_seed(0))

    parameter = nn.Parameter(torch.tensor([0.4, 0.9]))
    model = bffg.Model(ROOTS[name](parameter), kernel)
    assert list(model.parameters()) == [parameter]
    optimiser, before = torch.optim.SGD(model.parameters(), 0.05), value(model)
    for _ in range(2):
        optimiser.zero_grad()
        (-value(model)).backward()
        optimiser.step()
    expected, loaded = (
        value(bffg.Model(ROOTS[name](parameter.detach()), kernel)),
        bffg.Model(ROOTS[name](nn.Parameter(torch.ones(2))), kernel),
    )
    loaded.load_state_dict({})  # as a state from before the root's parameters were saved
    loaded.load_state_dict(model.state_dict())
    assert expected > before
    for twin in (model, loaded, copy.deepcopy(model).double(), pickle.loads(pickle.dumps(model))):
        close(value(twin), expected, 1e-5)


def test_a_root_computed_from_a_parameter_is_never_stale():
    class Root(nn.Module):
        def __init__(self):
            super().__init__()
            self.log_scale = nn.Parameter(torch.zeros(1))

        def forward(self):
            return d.Normal(0.0, self.log_scale.exp())

    root = Root()
    once, each_time = bffg.Model(root(), BROWNIAN), bffg.Model(root, BROWNIAN)
    assert list(once.parameters()) == list(each_time.parameters()) == [root.log_scale]
    close(once(small_tree()).log_likelihood(), each_time(small_tree()).log_likelihood())
    with torch.no_grad():
        root.log_scale += 1
    close(
        each_time(small_tree()).log_likelihood(),
        bffg.Model(d.Normal(0.0, T(1.0).exp()), BROWNIAN)(small_tree()).log_likelihood(),
        1e-6,
    )
    with pytest.raises(bffg.InputError, match="has changed since"):
        once(small_tree())


def test_tensors_in_a_list_keep_their_gradients():
    def log_likelihood(rates):
        return bffg.Model(0, bffg.JumpChain([[0, rates[0]], [rates[1], 0]]))(COUNTED).log_likelihood()

    assert torch.autograd.gradcheck(log_likelihood, T([0.7, 0.4], requires_grad=True))
