"""Pyro's handlers, plates and compilers mean around `condition` what they mean around any site."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from families import matches
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, JitTrace_ELBO, JitTraceMeanField_ELBO, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from torch_geometric.data import Batch
from truth import NAN, T, close, random_tree, small_tree

import torchbffg as bffg
from torchbffg.infer.results.posterior import arviz

pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
NOISY, BROWNIAN = bffg.LinearGaussian(covariance=0.3), bffg.LinearDiffusion(diffusion=1.0)
SWAP, VALUES = T([[0, 1], [1, 0]]), T([0.4, 1.3, 0.8])
POINT = bffg.Graph.chain([0, 1], y=[NAN, 2.0])


def square(p):
    return p[..., None, None]


# From a positive parameter p [*batch]: the root, the transition and the observation.
MODELS = {
    "fixed root": lambda p: (p[..., None], BROWNIAN, NOISY),
    "normal root": lambda p: (dist.MultivariateNormal(p[..., None], square(p)), BROWNIAN, NOISY),
    "student root": lambda p: (dist.StudentT(5.0, p[..., None], 1.0), BROWNIAN, NOISY),
    "shared": lambda p: (0.0, bffg.Diffusion(lambda t, x: -x.sin(), 0.7, steps=3), NOISY),
    "linear": lambda p: (0.0, bffg.LinearGaussian(square(p), p[..., None], covariance=square(p)), None),
    "linear sde": lambda p: (0.0, bffg.LinearDiffusion(-square(p), lambda t: t * p[..., None], diffusion=1.0), NOISY),
    "drift": lambda p: (0.0, bffg.Diffusion(lambda t, x: -p[..., None] * x.sin(), square(p), steps=3), NOISY),
    "timed drift": lambda p: (0.0, bffg.Diffusion(lambda t, x: t * p[..., None] - x, 0.7, steps=3), NOISY),
    "noise only": lambda p: (0.0, bffg.Diffusion(lambda t, x: -x.sin(), square(p), steps=3), NOISY),
    "continuous": lambda p: (0.0, bffg.Diffusion(lambda t, x: -p[..., None] * x, 0.7, steps=3, solver="euler"), NOISY),
    "gaussian": lambda p: (
        0.0,
        bffg.Gaussian(lambda x: p[..., None] * x.tanh(), 0.5),
        bffg.Gaussian(torch.sinh, square(p)),
    ),
    "sensor": lambda p: (0.0, BROWNIAN, bffg.LinearGaussian(square(p), covariance=square(p))),
    "poisson": lambda p: (0.0, BROWNIAN, bffg.Likelihood(lambda x: dist.Poisson(p[..., None] * x.exp()))),
    "jumps": lambda p: (dist.Categorical(torch.stack([p, 1 / p], -1)), bffg.JumpChain(square(p) * SWAP), None),
    "timed jumps": lambda p: (0, bffg.JumpChain(lambda t: (t + square(p)) * SWAP, steps=2), None),
    "emissions": lambda p: (0, bffg.JumpChain(SWAP), bffg.FiniteChain((square(p) * SWAP).softmax(-1))),
    "finite likelihood": lambda p: (
        0,
        bffg.JumpChain(SWAP),
        bffg.Likelihood(lambda x: dist.Normal(p[..., None] * x, 1.0)),
    ),
    "reactions": lambda p: (0.0, bffg.ReactionNetwork([[1]], lambda x: p[..., None] + 0 * x, events=24), NOISY),
    "sequential": lambda p: (0.0, bffg.Sequential(BROWNIAN, bffg.LinearGaussian(square(p), covariance=0.2)), NOISY),
}


def graphs():
    rng, made = np.random.default_rng(0), []
    for size in (5, 3, 6):
        graph = random_tree(rng, size)
        made.append(graph.observe(rng.integers(2, size=len(graph.leaves)), at=graph.leaves))
    return made


def alone(name, p, graph, noise):
    guided = bffg.Model(*MODELS[name](p))(graph)
    return guided.log_normalizer if guided.exact else guided.draw(noise=noise[..., : graph.num_nodes, :]).log_weight


@pytest.mark.parametrize("copies", [0, 2], ids=["one plate", "two plates"])
@pytest.mark.parametrize("name", MODELS)
def test_a_plate_pairs_each_graph_with_its_own_parameters(name, copies):
    values = (VALUES * T([[1.0], [0.7]]) if copies else VALUES.clone()).requires_grad_()

    def model():
        with pyro.plate("graphs", 3), pyro.plate("copies", copies) if copies else poutine.scale(scale=1.0):
            bffg.condition("x", bffg.Model(*MODELS[name](values)), Batch.from_data_list(graphs()))

    trace = poutine.trace(model).get_trace()
    trace.compute_log_prob()
    ours, noise = trace.nodes["x_weight"]["log_prob"], trace.nodes.get("x_noise", {"value": values})["value"]
    expected = [alone(name, values[i], graphs()[i[-1]], noise[i]) for i in np.ndindex(*values.shape)]
    close(ours, torch.stack(expected).reshape(values.shape), 1e-7)
    if name != "shared":
        close(*(torch.autograd.grad(total, values)[0] for total in (ours.sum(), sum(expected))), 1e-6)


@pytest.mark.parametrize("whole", [False, True], ids=["the chosen graphs", "the whole batch"])
def test_a_plate_subsamples_graphs(whole):
    def model():
        with pyro.plate("graphs", 3, subsample=torch.tensor([2, 0])) as chosen:
            batch = Batch.from_data_list(graphs() if whole else [graphs()[i] for i in chosen])
            bffg.condition("x", bffg.Model(*MODELS["fixed root"](VALUES[chosen])), batch)

    expected = sum(alone("fixed root", VALUES[i], graphs()[i], None) for i in (2, 0))
    close(poutine.trace(model).get_trace().log_prob_sum(), 1.5 * expected)


def test_a_plate_over_the_subjects_of_a_forest_and_plates_that_are_not_over_graphs():
    forest = bffg.Graph.from_parents([-1, 0, -1, 2], [0, 1, 0, 1], y=[NAN, 1.0, NAN, 5.0])
    scores = dist.Normal(T([[0.0], [5.0]]), 1.0).log_prob(T([1.0, 5.0]))

    def total(name="subjects", **options):
        with poutine.trace() as tracer, pyro.plate(name, 2):
            bffg.condition("x", bffg.Model(T([[0.0], [5.0]]), BROWNIAN), forest, **options)
        return tracer.trace.log_prob_sum()

    close([total(), total(plate="subjects")], scores.trace())
    close([total(plate=False), total("num_particles_vectorized")], scores.sum())
    with pyro.plate("other", 2, dim=-2), pytest.raises(bffg.InputError, match="plate=name"):
        total()


def levels(transition, subsample_size=None):
    """Three subjects, each seen once with variance 1.3 about its level. The posterior means are y/2.3."""
    batch = Batch.from_data_list([bffg.Graph.chain(np.linspace(0, 1, n)).observe({n - 1: y}) for n, y in SUBJECTS])

    def model():
        with pyro.plate("subjects", 3, subsample_size):
            level = pyro.sample("level", dist.Normal(T(0.0), 1.0))
            bffg.condition("x", bffg.Model(0.0, transition(level[..., None]), NOISY), batch)

    return model, batch


SUBJECTS = ((2, -2.3), (4, 0.0), (3, 4.6))
DRIFTS = {
    "exact": lambda level: bffg.LinearDiffusion(offset=level, diffusion=1.0),
    "guided": lambda level: bffg.Diffusion(lambda t, x: level + 0 * x, 1.0, steps=2),
}


@pytest.mark.parametrize("kind", DRIFTS)
def test_our_methods_fit_a_hierarchical_model(kind):
    model = levels(DRIFTS[kind])[0]
    estimate = bffg.maximum_likelihood(model, particles=16)
    close([estimate.values["level"], estimate.standard_errors["level"]], [[-2.3, 0, 4.6], [1.3**0.5] * 3], 1e-3)
    mcmc = MCMC(bffg.PseudoMarginal(model, particles=2), 250, 50, disable_progbar=True)
    mcmc.run()
    assert mcmc.get_samples()["x"].shape == (250, 9, 1)
    for draws, mean in zip(mcmc.get_samples()["level"].T, (-1, 0, 2)):
        matches(draws, mean, 0.12)
    with pytest.raises(bffg.InputError, match="new subsample on every call"):
        bffg.maximum_likelihood(levels(DRIFTS[kind], 2)[0])


@pytest.mark.parametrize("own", [False, True], ids=["autoguide", "guided path"])
def test_svi_with_subsampled_graphs(own):
    model, batch = levels(DRIFTS["guided"], 2)

    def guide():
        with pyro.plate("subjects", 3, 2):
            level = pyro.sample("level", dist.Normal(pyro.param("mean", T([0, 0, 0]), event_dim=0), 0.75))
            bffg.guide("x", bffg.Model(0.0, DRIFTS["guided"](level[..., None]), NOISY), batch)

    chosen = guide if own else AutoNormal(model, create_plates=lambda: pyro.plate("subjects", 3, 2))
    elbo = Trace_ELBO(32, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, chosen, pyro.optim.ClippedAdam({"lr": 0.4, "lrd": 0.96, "betas": (0.5, 0.99)}), elbo)
    for _ in range(70):
        svi.step()
    close(pyro.param("mean") if own else chosen.locs.level, [-1, 0, 2], 0.2)


HANDLERS = {
    "scale": (lambda: poutine.scale(scale=100.0), [100, 100]),
    "mask": (lambda: poutine.mask(mask=torch.tensor([False, True])), [0, 1]),
    "scale for each graph": (lambda: poutine.scale(scale=T([0.5, 3.0])), [0.5, 3]),
    "copies": (lambda: pyro.plate("copies", 4, dim=-2), [4, 4]),
}


@pytest.mark.parametrize("kind", DRIFTS)
@pytest.mark.parametrize("handler", HANDLERS)
def test_scale_and_mask_weight_the_likelihood(handler, kind):
    (context, powers), y = HANDLERS[handler], np.array([2.0, -1.0])
    batch = Batch.from_data_list([POINT.observe({1: value}) for value in y])

    def model():
        level = pyro.sample("level", dist.Normal(T(0.0), 100.0))
        with pyro.plate("graphs", 2, dim=-1), context():
            bffg.condition("x", bffg.Model(0.0, DRIFTS[kind](level[..., None]), NOISY), batch)

    mean, sd = np.average(y, weights=powers), (1.3 / sum(powers)) ** 0.5
    estimate = bffg.maximum_likelihood(model, particles=16)
    close([estimate.values["level"], estimate.standard_errors["level"]], [mean, sd], 1e-4)
    close(estimate.log_likelihood, dist.Normal(mean, T(1.3**0.5)).log_prob(T(y)) @ T(powers), 1e-6)
    draws = bffg.sample_posterior(model, chains=1, warmup=50, samples=300, progress=False).parameters["level"][0]
    matches((draws - mean).square() / sd**2, 1, 0.15)


def test_a_masked_or_blocked_process_adds_nothing_and_a_scaled_estimate_warns():
    def model(context, transition=BROWNIAN):
        root = pyro.sample("root", dist.Normal(T(0.0), 3.0))
        pyro.sample("seen", dist.Normal(root, 0.5), obs=T(-1.0))
        with context:
            bffg.condition("x", bffg.Model(root, transition, NOISY), POINT)

    for context in (poutine.mask(mask=False), poutine.block()):
        close(bffg.maximum_likelihood(model, context).values["root"], -1, 1e-5)
    poor = bffg.Gaussian(lambda x: x, 1.0, auxiliary=bffg.LinearGaussian(0.5, covariance=2.0))
    rough = bffg.Sequential(poor, poor)
    with pytest.warns(bffg.ReliabilityWarning) as caught:
        bffg.sample_posterior(model, poutine.scale(scale=20.0), rough, chains=1, warmup=20, samples=5, progress=False)
    assert "power of an estimate" in str(caught[0].message)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "reactions"])
def test_a_compiled_potential_is_the_plain_one_at_other_values(name):
    def model():
        with pyro.plate("graphs", 3):
            p = pyro.sample("p", dist.LogNormal(T(0.0), 0.3))
            draw = bffg.condition("x", bffg.Model(*MODELS[name](p)), Batch.from_data_list(graphs()))
        if draw is not None:
            pyro.factor("more", -draw.states.square().sum() - draw.paths.sum())

    start, plain, *_ = initialize_model(model)
    compiled = initialize_model(model, jit_compile=True, skip_jit_warnings=True)[1]
    compiled(start)
    point = {site: (0.3 * torch.randn_like(value)).requires_grad_() for site, value in start.items()}
    ours, theirs = ((y, *torch.autograd.grad(y, list(point.values()))) for y in (compiled(point), plain(point)))
    for pair in zip(ours, theirs):
        close(*pair)


def pulled(pull):
    return bffg.Model(0.0, bffg.Diffusion(lambda t, x: -pull[..., None] * x.sin(), 0.7, steps=4), NOISY)


def nonlinear(graph):
    draw = bffg.condition("x", pulled(pyro.sample("pull", dist.Normal(T(0.0), 1.0))), graph)
    pyro.deterministic("tip", draw.states[..., 2, 0]) if draw else None


def path_guide(graph):
    bffg.guide("x", pulled(pyro.sample("pull", dist.Normal(pyro.param("mean", T(0.0)), 0.5))), graph)


def test_nuts_compiles():
    draws = []
    for jit in (False, True):
        pyro.set_rng_seed(0)
        mcmc = MCMC(NUTS(nonlinear, max_tree_depth=2, jit_compile=jit), 5, 5, disable_progbar=True)
        mcmc.run(small_tree())
        draws.append(mcmc.get_samples()["pull"])
    close(*draws, 1e-6)


@pytest.mark.parametrize("elbo", [JitTrace_ELBO, JitTraceMeanField_ELBO])
@pytest.mark.parametrize("own", [False, True], ids=["autoguide", "guided path"])
def test_a_compiled_elbo_follows_its_parameters(own, elbo):
    graph, guide = small_tree(), path_guide if own else AutoNormal(nonlinear)
    compiled = elbo(64, vectorize_particles=True, max_plate_nesting=0)
    compiled.loss_and_grads(nonlinear, guide, graph=graph)
    mean = pyro.param("mean").unconstrained() if own else guide.locs.pull_unconstrained
    mean.data.fill_(1.5)
    found = []
    for loss in (compiled, Trace_ELBO(1024, vectorize_particles=True, max_plate_nesting=0)):
        mean.grad = None
        found.append([np.mean([loss.loss_and_grads(nonlinear, guide, graph=graph) for _ in range(4)]), mean.grad / 4])
    close(*found, 0.08)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_keeps_the_states_that_it_is_given(parallel):
    draws = Predictive(nonlinear, guide=path_guide, num_samples=4, parallel=parallel)(small_tree())
    assert draws["x"].shape == (4, 5, 1) and torch.equal(draws["tip"], draws["x"][:, 2, 0])
    states = torch.randn(4, 5, 1, dtype=torch.float64)
    draws = Predictive(nonlinear, {"pull": T([0, 1, 2, 1]), "x": states}, parallel=parallel)(small_tree())
    assert torch.equal(draws["tip"], states[:, 2, 0])


@pytest.mark.parametrize("kernel", [bffg.PseudoMarginal, bffg.CrankNicolson])
def test_arviz_reads_our_kernels(kernel):
    mcmc = MCMC(kernel(nonlinear), 10, 10, disable_progbar=True)
    mcmc.run(small_tree())
    if not hasattr(arviz(), "from_pyro"):
        pytest.skip("ArviZ 1 has no converter for Pyro")
    data = arviz().from_pyro(mcmc)
    close(data.posterior["pull"].values[0], mcmc.get_samples()["pull"])
    assert data.posterior["x"].shape == (1, 10, 5, 1)
