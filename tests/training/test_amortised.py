"""Networks around a model: encoders, roots for each graph, closures, batches and Pyro."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.distributions import MultivariateNormal, Normal, Poisson, StudentT
from torch_geometric.data import Batch
from truth import NAN, T, close

import torchbffg as bffg

SEEN, EDGE = bffg.LinearGaussian(covariance=0.1), bffg.Diffusion(lambda t, x: -x.sin(), 0.5, steps=3)
ROWS = ([0.1, 0.4, NAN], [NAN, -0.5, -0.2, 0.3], [0.9, 1.1])
GRAPHS = [bffg.Graph.chain(range(len(y)), y=y, graph_attr=[[k / 2]]) for k, y in enumerate(ROWS)]
BATCH = Batch.from_data_list(GRAPHS)
ROOTS = {
    "a value": lambda u: u - 0.3,
    "a normal": lambda u: Normal(u, 0.3 + u),
    "another law": lambda u: StudentT(6.0, u, 0.5),
}


@pytest.mark.parametrize("name", ROOTS)
def test_each_graph_has_its_own_root(name, engine):
    model = bffg.Model(lambda graph: ROOTS[name](graph.graph_attr), EDGE, SEEN, engine=engine)
    each = [bffg.Model(ROOTS[name](own.graph_attr[0]), EDGE, SEEN)(own) for own in GRAPHS]
    truth = torch.stack([own.log_likelihood(20_000) for own in each])
    close(model(BATCH).log_likelihood(4000), truth, 0.03)
    close(model(GRAPHS[1]).log_likelihood(4000), truth[1], 0.03)
    close(
        model(BATCH).smoother_bound(draws=4000).value,
        torch.stack([own.smoother_bound(draws=4000).value for own in each]),
        0.03,
    )
    starts = model.simulate(BATCH, 2000).states[:, BATCH.ptr[:-1], 0]
    close(starts.mean(0), T([0, 0.5, 1]) - 0.3 * (name == "a value"), 0.1)


def test_a_root_with_a_row_for_each_graph_must_say_what_it_means():
    edge, rows = bffg.LinearDiffusion(diffusion=1.0), T([[0.0], [0.5], [1.0]])
    for root in (rows, Normal(rows, 1.0)):
        with pytest.raises(bffg.InputError, match="root=lambda graph"):
            bffg.Model(root, edge, SEEN)(BATCH)
    crossed = bffg.Model(rows, edge, SEEN, batch_shape=[3])(BATCH).log_likelihood()
    close(bffg.Model(lambda graph: rows, edge, SEEN)(BATCH).log_likelihood(), crossed.diagonal())
    with pytest.raises(bffg.InputError, match="3 graphs"):
        bffg.Model(lambda graph: rows[:2], edge, SEEN)(BATCH)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2).double()

    def forward(self, y, seen):
        mean, log_scale = self.layer(torch.cat([y.log1p(), seen], -1)).chunk(2, -1)
        return Normal(mean, log_scale.exp())


COUNTS = [bffg.Graph.chain(range(4), y=y) for y in ([3, NAN, 0, 5], [1, 2, 9, 4], [0, 0, 1, NAN], [7, 12, 6, 2])]


def counted(auxiliary):
    return bffg.Model(Normal(0.0, 1.0), EDGE, bffg.Likelihood(lambda x: Poisson(2 * x.exp()), auxiliary=auxiliary))


def test_any_encoder_leaves_the_weights_exact():
    batch = Batch.from_data_list(COUNTS)
    truth = counted(None)(batch).log_likelihood(20_000)
    wide = lambda y: MultivariateNormal(y.log1p() - 0.5, T([[2.0]]))  # noqa: E731
    with torch.no_grad():
        for encoder in (Encoder(), wide):
            close(counted(encoder)(batch).importance_weighted_bound(100_000), truth, 0.05)
    with pytest.raises(bffg.InputError, match="must turn rows of y"):
        counted(lambda y: y)(batch)


@pytest.mark.parametrize("objective", ["smoother", "paths"])
def test_an_encoder_learns_to_guide(objective):
    model, batch = counted(Encoder()), Batch.from_data_list(COUNTS)
    truth = counted(None)(batch).log_likelihood(4000)

    def gap():
        return (truth - sum(model(batch).importance_weighted_bound(8) for _ in range(50)) / 50).mean()

    before = gap()
    bffg.train(model, COUNTS, epochs=120, objective=objective)
    assert gap() < min(0.25, before / 3)


def test_a_network_inside_a_function_is_trained_moved_and_saved():
    def build():
        network, gain = nn.Sequential(nn.Linear(1, 1), nn.Dropout(0.0)), nn.Parameter(torch.randn(()))
        return bffg.Model(0.0, bffg.Diffusion(lambda t, x: gain * network(x) - x, 0.5, steps=2), SEEN), network, gain

    (model, network, gain), (other, _, _) = build(), build()
    assert {*model.parameters()} == {*network.parameters(), gain} == {*nn.Sequential(model).parameters()}
    model.double().eval()
    assert gain.dtype == network[0].weight.dtype == torch.float64 and not network[1].training
    nn.Sequential(other.double()).load_state_dict(nn.Sequential(model).state_dict())
    close(other(BATCH).log_normalizer, model(BATCH).log_normalizer)
    other.load_state_dict({})  # as a release before 0.4 saved it
    with pytest.raises(RuntimeError, match="Missing key.*reached.parameter0"):
        other.load_state_dict({name: x for name, x in model.state_dict().items() if x.dim()})
    with pytest.raises(bffg.InputError, match="cannot replace"):
        torch.func.functional_call(model, {"reached.parameter0": gain + 1}, BATCH)


def test_a_module_that_holds_the_model_and_its_network_saves_each_once():
    class Owner(nn.Module):
        def __init__(self):
            super().__init__()
            self.network = nn.Linear(1, 1)
            self.model = bffg.Model(0.0, bffg.Diffusion(lambda t, x: self.network(x), 0.5), SEEN).double()

    assert list(Owner().state_dict()) == ["network.weight", "network.bias"]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_data_in_half_precision_are_read_as_float32(dtype):
    model = bffg.Model(torch.zeros(1), bffg.Diffusion(nn.Linear(1, 1), 0.5, steps=2), SEEN)
    half = [own.to(dtype) for own in GRAPHS]
    batches = Batch.from_data_list(half), Batch.from_data_list([own.to(torch.float32) for own in half])
    assert torch.equal(*(model(own).log_normalizer for own in batches))
    assert bffg.Graph.chain([0, 1], y=torch.ones(2, 1, dtype=dtype)).with_forecast(1).num_nodes == 3
    assert len(bffg.train(model, half, epochs=2).bound) == 2


def test_a_deep_graph_with_a_network_is_not_swept_level_by_level():
    calls, network = [], nn.Sequential(nn.Linear(1, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1))
    network.double().register_forward_hook(lambda *_: calls.append(1))
    series, found = bffg.Graph.chain(0.1 * torch.arange(300), y=torch.randn(300, dtype=torch.float64)), []
    guided = bffg.Model(0.0, bffg.Diffusion(network, 0.5, steps=2), SEEN)(series)
    noise = guided.noise(200)
    for count in (2, 2, 200):  # the first call chooses the guide
        calls.clear()
        found.append((guided.draw(noise=noise[:count]).log_weight[:2], len(calls)))
    assert found[1][1] < 60 and found[2][1] >= 598 and "multiple shooting" in guided.explain()
    close(found[1][0], found[2][0], 1e-7)


def test_a_batch_is_extended_predicted_and_scored_as_its_graphs_are():
    model = bffg.Model(0.0, bffg.LinearDiffusion(-0.5, diffusion=1.0), SEEN)
    for extend in (lambda own: own.with_forecast(2), lambda own: own.with_times([0.5, 7])):
        longer = extend(BATCH)
        close(model(longer).predict(10).y.mean, torch.cat([model(extend(own)).predict(10).y.mean for own in GRAPHS]))
        assert [own.num_nodes for own in longer.to_data_list()] == [5, 6, 4]
    guided = model(BATCH)
    path = guided.sample()
    for score in (lambda own: own.log_prob, lambda own: own.law.log_prob, lambda own: own.observation_log_prob):
        each = [score(model(own))(piece) for own, piece in zip(GRAPHS, path.split([3, 4, 2]))]
        close(score(guided)(path, by_graph=True), torch.stack(each))


def test_each_series_of_a_batch_gets_its_own_future_covariates():
    batch = Batch.from_data_list([bffg.Graph.chain([0, 1], x=[[k], [k]]) for k in (1, 2)])
    assert batch.with_forecast(1, x=[[[5]], [[6]]]).x.flatten().tolist() == [1, 1, 5, 2, 2, 6]
    assert batch.with_forecast(1, x=[[5]]).x.flatten().tolist() == [1, 1, 5, 2, 2, 5]


def pulled(pull):
    return bffg.Model(0.0, bffg.Diffusion(lambda t, x: -pull * x, 0.5, steps=3), SEEN)


@pytest.mark.parametrize("chosen", [[0, 1, 2], [2, 0], [1]])
def test_the_loss_of_svi_is_the_elbo_of_a_minibatch_of_any_size(chosen):
    def model(references):
        pull = pyro.sample("pull", dist.Normal(T(0.0), 1.0))
        with pyro.plate("graphs", 3, subsample=torch.tensor(chosen)):
            bffg.condition("x", pulled(pull), Batch.from_data_list([GRAPHS[k] for k in chosen]), bound=references)

    def guide(_):
        pyro.sample("pull", dist.Delta(pyro.param("at", T(0.7))))

    likelihood = pulled(0.7)(BATCH).log_normalizer[chosen].sum()
    for references in (True, bffg.References()):
        loss = SVI(model, guide, pyro.optim.SGD({"lr": 0}), Trace_ELBO()).step(references)
        close(T(-loss), 3 / len(chosen) * likelihood + Normal(T(0.0), 1.0).log_prob(T(0.7)), 1e-7)


def test_a_guide_that_has_learned_the_noise_of_another_batch_names_the_cure():
    def model(batch):
        bffg.condition("x", pulled(pyro.sample("pull", dist.Normal(T(0.0), 1.0))), batch)

    svi = SVI(model, AutoNormal(model), pyro.optim.Adam({}), Trace_ELBO())
    svi.step(BATCH)
    with pytest.raises(bffg.InputError, match="bound=True"):
        svi.step(Batch.from_data_list(GRAPHS[:2]))


@pytest.mark.parametrize("bound", [False, True])
def test_sampled_weights_are_shared_by_the_graphs_of_a_plate(bound):
    network = PyroModule[nn.Linear](1, 1, bias=False)
    network.weight = PyroSample(dist.Normal(T(0.0), 0.5).expand([1, 1]).to_event(2))

    def model():
        with pyro.plate("graphs", 3):
            bffg.condition("x", bffg.Model(0.0, bffg.Diffusion(network, 0.5, steps=3), SEEN), BATCH, bound=bound)

    trace = pyro.poutine.trace(model).get_trace()
    weight = trace.nodes["weight"]["value"]
    assert weight.shape == (1, 1) and not trace.nodes["weight"]["cond_indep_stack"]
    close(trace.nodes["x_weight"]["fn"].log_factor, pulled(-weight.item())(BATCH).log_normalizer, 1e-7)
    guide = AutoNormal(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.1}), Trace_ELBO())
    before = guide()["weight"] is not None and guide.locs.weight.item()
    svi.step()
    assert guide.locs.weight.item() != before


def test_our_optimiser_refuses_sampled_weights():
    network = PyroModule[nn.Linear](1, 1, bias=False)
    network.weight = PyroSample(dist.Normal(T(0.0), 0.5).expand([1, 1]).to_event(2))
    model = bffg.Model(0.0, bffg.Diffusion(network, 0.5, steps=3), SEEN)
    with pytest.raises(bffg.InputError, match="PyroSample"):
        bffg.maximum_likelihood(lambda: bffg.condition("x", model, BATCH))
