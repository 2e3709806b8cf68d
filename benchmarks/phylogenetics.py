"""Finite states on trees, beside phangorn and phytools (Debian: r-cran-phangorn, r-cran-phytools)."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from common import agree, random_tree, row, seconds
from torch.distributions import Categorical

import torchbffg as bffg

FREQUENCIES, EXCHANGE = (0.33, 0.2, 0.2, 0.27), (3.0, 12.0, 3.0, 0.5, 25.0, 1.0)
PML = """
suppressMessages(library(phangorn)); a <- commandArgs(TRUE)
tree <- reorder(read.tree(a[1]), "postorder"); data <- read.phyDat(a[2], "fasta")
once <- function() pml(tree, data, bf = c(0.33, 0.2, 0.2, 0.27), Q = c(3, 12, 3, 0.5, 25, 1))$logLik
cat(format(once(), digits = 15), median(replicate(15, system.time(for (i in 1:20) once())[3])) / 20)
"""
SIMMAP = """
suppressMessages(library(phytools)); a <- commandArgs(TRUE); set.seed(1)
tree <- read.tree(a[1]); table <- read.csv(a[2]); x <- setNames(letters[table$state + 1], table$tip)
Q <- matrix(0.1, 6, 6, dimnames = list(letters[1:6], letters[1:6])); diag(Q) <- -0.5
took <- system.time(maps <- make.simmap(tree, x, Q = Q, nsim = 100, pi = "equal", message = FALSE))[3]
cat(mean(sapply(maps, function(map) sum(lengths(map$maps) - 1))), took)
"""


def in_r(script, *files):
    with tempfile.NamedTemporaryFile("w", suffix=".R") as file:
        file.write(script)
        file.flush()
        try:
            return map(float, subprocess.check_output(["Rscript", file.name, *map(str, files)], text=True).split()[-2:])
        except (FileNotFoundError, subprocess.CalledProcessError) as error:
            raise ImportError("R with phangorn and phytools") from error


def reversible(frequencies, exchange):
    """Scaled to one substitution in unit time."""
    rates = exchange.new_zeros(4, 4).index_put(tuple(torch.triu_indices(4, 4, 1)), exchange)
    rates = (rates + rates.T) * frequencies
    return bffg.Model(Categorical(frequencies), bffg.JumpChain(rates / (frequencies @ rates.sum(1))))


def alignment_row(cases):
    if not cases:
        raise ImportError("laurasiatheria.nwk and laurasiatheria.fasta, in the folder given as --cases")
    files = Path(cases) / "laurasiatheria.nwk", Path(cases) / "laurasiatheria.fasta"
    graph = bffg.read_tree(files[0]).observe(bffg.read_alignment(files[1]))
    theta = [torch.tensor(x, dtype=torch.float64) for x in (FREQUENCIES, EXCHANGE)]
    jukes_cantor = reversible(torch.full_like(theta[0], 0.25), torch.ones_like(theta[1]))(graph).log_likelihood()
    agree(jukes_cantor, -54808.850776, 1e-5)
    value, theirs = in_r(PML, *files)

    def ours():
        return float(reversible(*theta)(graph).log_likelihood())

    row("Laurasiatheria, GTR", "phangorn", theirs, *seconds(ours), 1.5, agree(ours(), value, 1e-5))


def long_branch_row(cases):
    """Character maps must cost what their jumps cost: one long branch among 400, against the two parts apart."""
    model = bffg.models.mk([[0, 3.0], [3.0, 0]])

    def maps(short, length):
        graph = bffg.Graph.from_parents([-1] + [i // 2 for i in range(short + 1)], [0.0] + [1e-8] * short + [length])
        return lambda: model(graph).draw(100).history().jump_counts(2)

    long, short, together = seconds(maps(1, 500.0), maps(399, 1.0), maps(399, 500.0))
    same = agree(maps(399, 500.0)().sum() / 100, 1500, 4 * np.sqrt(1500 / 100))
    row(
        "100 character maps, one long branch among 400", "its parts apart", long + short, together, 0.5, f"jumps {same}"
    )


def maps_row(cases):
    torch.manual_seed(0)
    graph, rates = random_tree(82, 1), 0.1 * (1 - torch.eye(6, dtype=torch.float64))
    graph.names = [f"t{v}" for v in range(graph.num_nodes)]
    graph = graph.observe(bffg.models.mk(rates).simulate(graph).y, at=graph.leaves)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder) / "tree.nwk", Path(folder) / "states.csv"
        bffg.write_tree(files[0], graph)
        files[1].write_text("tip,state\n" + "".join(f"t{v},{int(graph.y[v])}\n" for v in graph.leaves.tolist()))
        changes, theirs = in_r(SIMMAP, *files)

    def ours():
        return bffg.models.mk(rates)(graph).draw(100).history()

    counts = ours().jump_counts(6).flatten(1).sum(1).numpy()
    same = agree(counts.mean(), changes, 4 * counts.std() * np.sqrt(2 / 100))
    row("100 character maps, 82 tips, 6 states", "phytools", theirs, *seconds(ours), 100, f"mean changes {same}")
