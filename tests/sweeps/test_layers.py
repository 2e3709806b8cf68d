"""A user's own message-passing layers are obeyed, and the likelihood stays right whatever they do to the messages."""

import math

import pyro
import pytest
import torch
from families import FAMILIES, NOISY, SINE
from torch import nn
from torch.distributions import Normal
from torch_geometric.data import Batch
from truth import NAN, T, close, small_tree

import torchbffg as bffg


class Faint(bffg.BackwardFilter):
    def message(self, terms_j, pull):
        return 0.7 * pull(terms_j)


class FaintBelow(bffg.BackwardFilter):
    def message(self, terms_j, pull):
        return pull(terms_j.mul_(0.8))


class FaintSum(bffg.BackwardFilter):
    def update(self, inputs):
        return 0.7 * inputs


class Shifted(bffg.BackwardFilter):
    def __init__(self, size):
        super().__init__()
        self.shift = nn.Parameter(torch.ones(size, 1, 1).double())

    def message(self, terms_j, pull, frame, vertices):
        g = frame.unpack(pull(terms_j))
        return g._replace(F=g.F + self.shift[vertices]).pack()


def with_layers(model, *layers, **options):
    return bffg.Model(model.root, model.transition, model.observation, layers=layers, **options)


def linear(sigma=0.8, **options):
    return bffg.Model(Normal(T(0.0), 1.0), bffg.LinearDiffusion(diffusion=sigma), NOISY, **options)


def mean_weight(draw):
    """Its logarithm, and the standard error of that."""
    weights = draw.log_weight.softmax(0) * len(draw.log_weight)
    return draw.log_weight.logsumexp(0) - math.log(len(weights)), weights.std(0) / math.sqrt(len(weights))


@pytest.mark.parametrize("layer", [Faint, FaintBelow, FaintSum])
def test_changed_messages_are_obeyed_and_the_weights_make_up_for_them(layer, engine):
    graph, exact = Batch.from_data_list([small_tree(), bffg.Graph.chain([0, 1, 2], y=[NAN, 1, 2])]), linear()
    guided = linear(layers=layer(), engine=engine)(graph)
    truth = exact(graph).log_likelihood()
    assert not guided.exact and guided.guide == layer.__name__ and (guided.log_normalizer - truth).abs().min() > 0.2
    found, error = mean_weight(guided.draw(20000))
    assert ((found - truth).abs() < 4 * error).all() and error.max() < 0.02
    run = guided.smc(4000)
    assert ((run.log_likelihood - truth).abs() < 4 * run.standard_error).all() and run.standard_error.max() < 0.05
    value = guided.sample((3,))
    joint = guided.law.log_prob(value) + guided.observation_log_prob(value)
    close(joint - guided.log_prob(value), guided.unpack(value).log_weight.sum(-1))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_keeps_its_likelihood(family):
    model, graph = FAMILIES[family]()
    (ours, error), (theirs, other) = (
        mean_weight(own(graph).draw(8000)) for own in (with_layers(model, Faint()), model)
    )
    assert abs(ours - theirs) < 4 * error.hypot(other) < 0.2


def test_the_layers_obey_on_their_own_too():
    model, graph = linear(), small_tree()
    plain, faint = (layer(model.bind(graph)) for layer in (bffg.BackwardFilter(), Faint()))
    assert (faint.messages.H[0] < 0.71 * plain.messages.H[0]).all()
    found, error = mean_weight(bffg.ForwardGuide()(faint, model(graph).noise(20000)))
    assert abs(found - plain.log_normalizer) < 4 * error < 0.08


def test_hooks_see_every_edge_and_change_nothing(engine):
    backward, forward, up, down = bffg.BackwardFilter(), bffg.ForwardGuide(), [], []
    plain, graph = bffg.Model(0.1, SINE, NOISY, engine=engine), small_tree()
    model = with_layers(plain, backward, forward, engine=engine)
    backward.register_message_forward_hook(lambda _, inputs, sent: up.append(len(sent)))
    forward.register_message_forward_hook(lambda _, inputs, sent: down.append(len(sent)))
    guided, noise = model(graph), plain(graph).noise(4)
    close(guided.draw(noise=noise).log_weight, plain(graph).draw(noise=noise).log_weight)
    assert sum(up) == sum(down) == graph.num_edges
    assert f"Your BackwardFilter propagates {len(up)} times" in guided.explain()
    assert f"Your ForwardGuide propagates {len(down)} times" in guided.explain()


def test_a_forward_layer_may_cut_gradients_and_is_told_if_it_moves_states():
    class Truncated(bffg.ForwardGuide):
        def message(self, x_j):
            return x_j.detach()

    class Moved(bffg.ForwardGuide):
        def update(self, inputs, advance, number, vertices):
            return advance(number, inputs) + (vertices == 1).view(-1, 1, 1)

    root, graph = T(0.1).requires_grad_(), bffg.Graph.chain([0, 1, 2])
    plain = bffg.Model(root, SINE)
    noise = plain(graph).noise(3)
    for model, is_cut in ((plain, False), (with_layers(plain, Truncated()), True)):
        (slope,) = torch.autograd.grad(model(graph).draw(noise=noise).states[:, -1].sum(), root)
        assert bool(slope == 0) == is_cut
    with pytest.warns(bffg.ReliabilityWarning, match="Moved changes the states"):
        moved = with_layers(plain, Moved())(graph).draw(noise=noise)
    close(moved.states[:, 1], plain(graph).draw(noise=noise).states[:, 1] + 1)


def test_train_fits_a_layer():
    graph = small_tree()
    model = linear(layers=Shifted(graph.num_nodes))
    before = model(graph).draw(500).log_weight.std()
    bffg.train(model, [graph], epochs=60, optimiser=lambda own: torch.optim.Adam(own, 0.1), progress=False)
    assert model(graph).draw(500).log_weight.std() < 0.6 * before


def test_maximum_likelihood_is_that_of_the_model():
    def pyro_model(layers):
        sigma = pyro.sample("sigma", pyro.distributions.LogNormal(T(0.0), 1.0))
        bffg.condition("x", linear(sigma, layers=layers), small_tree())

    exact, ours = (bffg.maximum_likelihood(pyro_model, own, start={"sigma": 1.0}) for own in ([], Faint()))
    assert abs(ours.values["sigma"] - exact.values["sigma"]) < 0.15 * exact.standard_errors["sigma"]
    assert abs(ours.log_likelihood - exact.log_likelihood) < 0.1


def test_what_no_weight_can_mend_is_refused():
    class Deaf(bffg.BackwardFilter):
        def message(self, terms_j):
            return terms_j

    class Narrow(bffg.BackwardFilter):
        def message(self, terms_j, pull):
            return pull(terms_j).index_fill(-1, torch.tensor(0), -math.inf)

    model, graph = FAMILIES["jumps"]()
    for layers, message in (
        ([Deaf()], "must call pull"),
        ([Narrow()], "rules out"),
        ([Faint(), Faint()], "one of each"),
    ):
        with pytest.raises(bffg.InputError, match=message):
            with_layers(model, *layers)(graph)
    with pytest.raises(bffg.InputError, match="leave out guide"):
        linear(layers=Faint(), guide="lattice")


def test_a_layer_whose_source_cannot_be_read_gets_the_arguments_that_it_names():
    names = {"bffg": bffg, "seen": [], "__name__": "__main__"}
    source = "def message(self, terms_j, pull, vertices): seen.extend(vertices.tolist()); return pull(terms_j)"
    exec(f"bffg.BackwardFilter()\nclass Typed(bffg.BackwardFilter):\n    {source}", names)
    names["Typed"]()(linear().bind(graph := small_tree()))
    assert sorted(names["seen"]) == sorted(graph.edge_index[1].tolist())
