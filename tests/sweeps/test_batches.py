"""A batch gives what its graphs give one at a time, and a graph moves and is stored as a tensor is."""

import copy
import inspect
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Categorical, Normal
from torch_geometric.data import Batch, InMemoryDataset
from torch_geometric.loader import DataLoader
from truth import NAN, T, close, random_tree, small_tree

import torchbffg as bffg

BROWNIAN = bffg.LinearDiffusion(diffusion=1.0)


def varied_graph(rng, finite):
    """Each optional field is there or not, on its own."""
    size, columns = int(rng.integers(1, 7)), int(rng.integers(1, 4)) if finite else 2
    graph, repeats = random_tree(rng, size), int(rng.integers(1, 4))

    def values(rows):
        drawn = rng.integers(2, size=(rows, columns)) if finite else rng.normal(size=(rows, columns))
        return T(np.where(rng.random((rows, columns)) < 0.7, drawn, NAN))

    states = rng.integers(2, 4)

    def uncertain(rows):
        shape = (rows, columns, states)
        return torch.tensor(rng.random(shape) < 0.4) if finite else T(rng.random((rows, columns)))

    fields = {
        "names": [f"v{i}" for i in range(size)],
        "time": T(rng.random(size)),
        "edge_type": torch.zeros(size - 1, dtype=torch.long),
        "vertex_type": torch.zeros(size, dtype=torch.long),
        "edge_attr": torch.rand(size - 1, int(rng.integers(1, 3))),
        "x": torch.rand(size),
        "graph_attr": torch.rand(2),
    }
    if rng.random() < 0.85:
        graph.y = values(size)
        fields |= {"allowed" if finite else "y_se": uncertain(size), "columns": list("abc"[:columns])}
        if rng.random() < 0.5:
            graph.update({"repeat_index": torch.tensor(rng.integers(size, size=repeats)), "repeat_y": values(repeats)})
            fields["repeat_allowed" if finite else "repeat_se"] = uncertain(repeats)
    graph.update({name: value for name, value in fields.items() if rng.random() < 0.5})
    return graph.to(torch.float32) if rng.random() < 0.2 else graph


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["auto", "portable"]))
def test_graphs_that_differ_in_every_optional_field(seed, finite, engine):
    rng = np.random.default_rng(seed)
    graphs = [varied_graph(rng, finite) for _ in range(rng.integers(2, 5))]
    keys = [set(graph.keys()) for graph in graphs]
    if finite:
        kernel = bffg.JumpChain(lambda t: (1 + t) * T([[0, 1, 2], [1, 0, 1], [3, 1, 0]]), steps=2)
        parts = Categorical(T([1, 2, 3])), kernel, bffg.FiniteChain(T(0.1 + 0.7 * np.eye(3)))
    else:
        kernel = bffg.LinearDiffusion(-0.5, lambda t: t * T([1, -1]), diffusion=0.8, steps=2)
        parts = Normal(T([0, 0]), 1.0), kernel, bffg.LinearGaussian(covariance=0.1)
    model = bffg.Model(*parts, engine=engine)
    alone = torch.stack([model(graph).log_likelihood() for graph in graphs])
    order = rng.permutation(len(graphs))
    batch = Batch.from_data_list([graphs[i] for i in order])
    close(model(batch).log_likelihood(), alone[order], 1e-6)
    close(model(Batch.from_data_list(batch.to_data_list()[::-1])).log_likelihood(), alone[order[::-1].copy()], 1e-6)
    assert keys == [set(graph.keys()) for graph in graphs]


def test_standard_errors_and_repeats_in_a_later_graph_survive_every_way_of_batching():
    tree = bffg.Graph.from_newick("((a:1,b:1.5):1,c:2);").observe({"a": 1.0, "b": 0.4, "c": -0.5})
    errors, repeats = copy.copy(tree), copy.copy(tree)
    errors.y_se = torch.full_like(tree.y, 2)
    repeats.update({"repeat_index": torch.tensor([tree.vertex("a")]), "repeat_y": T([[3.0]])})
    model, graphs = bffg.Model(0.0, BROWNIAN, bffg.LinearGaussian(covariance=0.1)), [tree, errors, repeats]
    stored = InMemoryDataset()
    stored.data, stored.slices = stored.collate(graphs)
    for loader in (DataLoader(graphs, 3), DataLoader(graphs, 3, num_workers=1), DataLoader(stored, 3)):
        close(model(next(iter(loader))).log_likelihood(), [-4.1743, -5.6029, -15.0884], 1e-4)


def test_what_a_model_refuses_alone_it_refuses_in_a_batch():
    full = small_tree()
    full.update({"edge_type": torch.zeros(4, dtype=torch.long), "edge_attr": torch.ones(4, 1)})
    bare = bffg.Graph.from_parents([-1, 0], y=[NAN, 1.0])
    uses_covariates = bffg.Gaussian(lambda x, u: u * x, 1.0, covariates=True)
    for graphs in ([full, bare], [bare, full]):
        batch = Batch.from_data_list(graphs)
        assert bffg.Model(0.0, bffg.LinearGaussian(covariance=1.0))(batch).log_likelihood().isfinite().all()
        for kernel, cause in (
            (BROWNIAN, "branch lengths"),
            ([uses_covariates], "edge_type"),
            (uses_covariates, "covariate"),
        ):
            with pytest.raises(bffg.InputError, match=cause):
                bffg.Model(0.0, kernel)(batch)
    with pytest.raises(bffg.InputError, match="columns of y"):
        Batch.from_data_list([full, small_tree().observe(torch.rand(5, 2))])


def test_labels_must_mean_the_same_in_every_graph(tmp_path):
    tree, tables = bffg.Graph.from_newick("((a:1,b:1.5):1,c:2);"), []
    for rows in ("a,high\nb,low\nc,mid", "a,low\nb,mid\nc,tiny"):
        (tmp_path / "t.csv").write_text("tip,size\n" + rows)
        tables.append(bffg.read_table(tmp_path / "t.csv"))
    with pytest.raises(bffg.InputError, match="number their states differently.*states="):
        Batch.from_data_list([tree.observe(table) for table in tables])
    model = bffg.Model(Categorical(T([1] * 4)), bffg.JumpChain(T(np.triu(np.ones((4, 4)), 1))))
    batch = Batch.from_data_list([tree.observe(table, states=["high", "low", "mid", "tiny"]) for table in tables])
    close(model(batch).log_likelihood(), [-12.7842, -6.6611], 1e-4)
    with pytest.warns(bffg.DataWarning, match="3 labels.*4 states"):
        model(tree.observe(tables[1]))


@pytest.mark.parametrize(
    ("args", "kwargs"),
    [
        ((torch.float32,), {}),
        (("cpu", torch.float32), {}),
        ((torch.device("cpu"), torch.float32, True), {}),
        ((), {"dtype": torch.float32}),
        ((), {"device": "cpu", "dtype": torch.float32, "non_blocking": True}),
        ((torch.ones(1),), {}),
    ],
)
def test_a_graph_moves_as_a_tensor_does(args, kwargs):
    graph = small_tree()
    moved = graph.to(*args, **kwargs)
    assert moved.y.dtype == moved.edge_length.dtype == torch.float32 and moved.edge_index.dtype == torch.long
    assert graph.y.dtype == torch.float64 and graph.to("meta", "y").y.is_meta and graph.edge_index.is_cpu


def test_graphs_and_batches_load_with_weights_only_in_a_new_process(tmp_path):
    graph, model = bffg.Graph.from_newick("(a:1,b:2);").observe({"a": 1.0}), bffg.Model(0.0, BROWNIAN)
    expected = float(model(graph).log_likelihood())
    torch.save([graph, Batch.from_data_list([graph, graph])], tmp_path / "graphs.pt")
    loaded, batch = torch.load(tmp_path / "graphs.pt", weights_only=True)
    close(torch.cat([model(g).log_likelihood().flatten() for g in (loaded, batch, batch[1])]), [expected] * 4)
    script = "import sys, torch, torchbffg; print(torch.load(sys.argv[1], weights_only=True)[0].names)"
    printed = subprocess.run([sys.executable, "-c", script, tmp_path / "graphs.pt"], capture_output=True, text=True)
    assert printed.stdout.strip() == "['', 'a', 'b']"


def test_torch_geometric_is_left_as_it_is():
    assert inspect.getsourcefile(Batch.from_data_list.__func__.__code__) == inspect.getsourcefile(Batch)
    assert inspect.getsourcefile(InMemoryDataset.collate.__code__) == inspect.getsourcefile(InMemoryDataset)


def test_a_batch_that_fails_leaves_its_graphs_whole_and_movable():
    first, second = bffg.Graph.chain([0, 1]), bffg.Graph.chain([0, 1], y=[1, 2])
    with pytest.raises(AttributeError) as held:  # it keeps the unfinished batch alive, as a notebook would
        Batch.from_data_list([first, second, "no graph"])
    assert second.apply(torch.neg, "y").y.tolist() == [[-1], [-2]] and "y" not in first and held.traceback
    assert Batch.from_data_list([first, second]).y[2:].tolist() == [[-1], [-2]] and "y" not in first
