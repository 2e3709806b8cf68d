"""Lineages from a table with a column of parents."""

import math

import numpy as np
import pytest
from scipy import stats
from truth import close

import torchbffg as bffg
from torchbffg.graph.index import index_of

ROWS = "cell,mother,t,size\n10,7,3,0.5\n7,,0,1\n7,,1,1.3\n2,7.0,2,0.7\n10,,4,0.9\n30,2,2.5,0.1\n5,NA,1,0.8\n"


def lineage(tmp_path, text=ROWS, **options):
    (tmp_path / "cells.csv").write_text(text)
    return bffg.Graph.from_series(
        bffg.read_table(tmp_path / "cells.csv"), "t", subject="cell", parent="mother", **options
    )


def test_each_first_row_follows_the_last_of_the_parent(tmp_path):
    graph = lineage(tmp_path)
    edges = zip(graph.edge_index.T.tolist(), graph.edge_length.tolist(), graph.edge_type.tolist())
    assert {(graph.names[p], graph.names[c], length, kind) for (p, c), length, kind in edges} == {
        ("7 0", "7 1", 1, 0),
        ("7 1", "2 2", 1, 1),
        ("7 1", "10 3", 2, 1),
        ("10 3", "10 4", 1, 0),
        ("2 2", "30 2.5", 0.5, 1),
    }
    assert index_of(graph).subject_of == [name.split()[0] for name in graph.names]
    grow, divide = (
        bffg.LinearDiffusion(offset=0.3, diffusion=1.0),
        bffg.LinearGaussian(offset=-math.log(2), covariance=0.1),
    )
    steps, lengths, born = np.array([[0.3, -0.6, -0.8, 0.4, -0.6], [1, 1, 2, 1, 0.5], [0, 1, 1, 0, 1]])
    truth = stats.norm.logpdf(steps, 0.3 * lengths - born * math.log(2), (lengths + 0.1 * born) ** 0.5).sum()
    close(bffg.Model("observed", [grow, bffg.Sequential(grow, divide)])(graph).log_likelihood(), truth)


def test_a_parent_with_no_rows_makes_a_root(tmp_path):
    with pytest.warns(bffg.DataWarning, match="'99' have no rows"):
        graph = lineage(tmp_path, ROWS.replace("30,2,", "30,99,"), start=-1)
    assert [graph.names[root] for root in index_of(graph).schedule.roots] == ["5 -1", "7 -1", "30 -1"]


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("7,,0", "7,30,0", "a cycle, in which each of .*'30'"),
        ("5,NA", "5,5", "each of '5' is its own ancestor"),
        ("2,7.0,2,", "2,7,0.5,", "'2' is born at 0.5, before the last row of its parent '7' at 1"),
        ("10,,4", "10,2,4", "line 6.*a second parent of '10'"),
    ],
)
def test_impossible_lineages_are_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(bffg.InputError, match=message):
        lineage(tmp_path, ROWS.replace(old, new))
