"""What the pictures draw: their numbers, their colours, and that their labels can be read."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.colors import to_rgba
from matplotlib.text import Annotation
from scipy import linalg

import torchbffg as bffg
from torchbffg.plot.colours import state_colours

RATES = np.array([[-0.5, 0.4, 0.1], [0.3, -0.6, 0.3], [0.0, 0.0, 0.0]])


def legend(figure):
    return [text.get_text().strip() for own in figure.legends for text in own.get_texts()]


def overprinted(figure):
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.findobj(Annotation)]
    return sum(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def comb(tips):
    names = [f"species_number_{i}" for i in range(tips)]
    return bffg.Graph.from_newick("(" + ",".join(f"{name}:1" for name in names) + ");"), names


@pytest.mark.parametrize("late", [0, 7])
def test_the_seen_and_fitted_shares_are_those_of_the_chain_although_subjects_drop_out(late):
    """Subjects leave at random, and the dead have no more rows. A plain count would have too few dead, or too many."""
    rng, rows, step = np.random.default_rng(0), [], linalg.expm(RATES)
    for subject in range(1500):
        state = 0
        for visit in range(rng.integers(2, 8)):
            rows.append((subject, visit + late * (subject % 2), state))
            if state == 2:
                break
            state = rng.choice(3, p=step[state].clip(0))
    graph = bffg.Graph.from_series(pd.DataFrame(rows, columns=["id", "t", "y"]), "t", subject="id", states=True)
    figure = bffg.plot.shares(graph, bffg.Model("observed", bffg.JumpChain(RATES)))
    assert legend(figure) == ["seen", "fitted"] and "1,500 subjects" in figure.get_suptitle()
    assert ("since the first row" in figure.axes[0].get_xlabel()) == bool(late)
    for state, axis in enumerate(figure.axes):
        for line, tolerance in zip(axis.lines, (0.06, 0.025), strict=True):
            truth = [linalg.expm(RATES * time)[0, state] for time in line.get_xdata()]
            assert np.abs(line.get_ydata() - truth).max() < tolerance


def test_the_fitted_shares_follow_the_covariates():
    rows = [
        (subject, t, "ab"[t > 0 and subject % 4 == 0], int(subject % 4 == 0)) for subject in range(40) for t in (0, 1)
    ]
    table = pd.DataFrame(rows, columns=["id", "t", "y", "exposed"])
    graph = bffg.Graph.from_series(table, "t", subject="id", covariates=["exposed"])
    falls_ill = torch.tensor([[0.0, 50.0], [0.0, 0.0]])
    figure = bffg.plot.shares(graph, bffg.Model("observed", bffg.JumpChain(lambda t, c: c[..., None] * falls_ill)))
    assert figure.axes[1].lines[1].get_ydata()[-1] == 0.25


@pytest.mark.parametrize("labels", [["blue", "green", "red"], ["other", "Red", "plain", "x", "y"], ["dark_red", "a"]])
def test_only_a_state_that_is_called_red_is_red(labels):
    colours = state_colours(labels)
    is_red = (colours[:, 0] > 0.5) & (colours[:, 0] > 2.5 * colours[:, 1:3].max(1))
    assert is_red.tolist() == ["red" in label.lower() for label in labels]
    assert len(np.unique(colours, axis=0)) == len(labels)


def test_many_states_all_differ_in_colour():
    assert len(np.unique(state_colours(list(map(str, range(25)))), axis=0)) == 25


def test_a_subject_has_one_colour_in_every_picture():
    rows = [(name, t, t + k) for k, name in enumerate(["Ann", "Bo", "Cy"]) for t in range(4)]
    graph = bffg.Graph.from_series(pd.DataFrame(rows, columns=["id", "t", "y"]), "t", subject="id")
    guided = bffg.models.brownian(0.0, 1.0, noise_variance=0.5)(graph)
    mean, residuals = guided.marginals().mean, bffg.plot.residuals(graph, guided.one_step_ahead())
    assert legend(residuals) == graph.subjects
    wanted = [[to_rgba(handle.get_color())] for handle in residuals.legends[0].legend_handles]
    for figure in (bffg.plot.paths(guided.draw()), bffg.plot.bands(graph, mean, mean, mean)):
        assert [axis.get_title() for axis in figure.axes[1:]] == graph.subjects
        drawn = [list(set(map(tuple, axis.collections[-1].get_colors()))) for axis in figure.axes[1:]]
        assert drawn == wanted and "95% interval" not in legend(figure)


def test_a_legend_leaves_out_a_state_that_is_not_drawn():
    tree, names = comb(3)
    graph = tree.observe(pd.DataFrame({"name": names, "y": ["a", "c", "a"]}), states=["a", "b", "c"])
    guided = bffg.Model(0, bffg.JumpChain([[0, 0, 1.0], [0, 0, 0], [1.0, 0, 0]]))(graph)
    for figure in (bffg.plot.tree(graph, guided.marginals()), bffg.plot.history(graph, guided.draw().history())):
        assert legend(figure) == ["a", "c"] and figure.get_suptitle()


@pytest.mark.parametrize(("tips", "named"), [(10, 10), (200, 200), (300, 0)])
def test_tips_are_named_where_they_fit(tips, named):
    tree, _ = comb(tips)
    figure = bffg.plot.tree(tree, np.zeros((tips + 1, 1)))
    assert len(figure.findobj(Annotation)) == named and not overprinted(figure)
    assert ("too many to name" in figure.get_suptitle()) == (not named)


def test_labels_that_would_overprint_are_left_out():
    tree, names = comb(12)
    graph = tree.observe(dict(zip(names, [5.0, 5.01, 5.02, *np.linspace(-1, 1, 9)])))
    guided = bffg.models.brownian(0.0, 1.0)(graph)
    for figure in (bffg.plot.paths(guided.draw()), bffg.plot.residuals(graph, guided.leave_one_out())):
        assert figure.findobj(Annotation) and not overprinted(figure)


def test_subjects_are_drawn_in_the_order_of_their_numbers_with_their_own_data():
    table = pd.DataFrame([(f"P{k}", t, float(k)) for k in (10, 2, 1) for t in (0, 1)], columns=["who", "t", "y"])
    graph = bffg.Graph.from_series(table, "t", subject="who")
    panels = bffg.plot.bands(graph, graph.y, graph.y - 1, graph.y + 1).axes[1:]
    assert [(axis.get_title(), axis.lines[0].get_ydata()[0]) for axis in panels] == [("P1", 1), ("P2", 2), ("P10", 10)]


def test_the_regimes_of_many_tips_are_drawn_as_shares():
    tree, _ = comb(2000)
    kernels = [bffg.LinearDiffusion(diffusion=sd) for sd in (1.0, 2.0, 3.0)]
    switching = bffg.Switching(bffg.JumpChain([[0, 1.0, 0], [0, 0, 0], [0, 0, 0]]), kernels)
    draw = bffg.Model((0, 0.0), switching).simulate(tree)
    figure, in_first = bffg.plot.paths(draw), draw.paths.reshape(2000, -1, 2)[:, 1:, 0].numpy() == 0
    time, share = figure.axes[0].collections[0].get_paths()[0].vertices.T
    assert np.abs(share - np.exp(-time))[share > 0].max() < 0.08
    shaded, colours = figure.axes[0].collections[0].get_facecolor(), figure.axes[1].collections[0].get_colors()
    assert np.array_equal((colours == shaded).all(1), in_first.ravel()) and legend(figure) == ["0", "1"]
