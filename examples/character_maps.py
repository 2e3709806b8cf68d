"""Stochastic character maps of feeding mode in sunfish (data: Revell and Collar 2009)."""

from common import CONFIGS, arguments

import torchbffg as bffg

args = arguments(__doc__)
graph = bffg.read_tree(CONFIGS / "sunfish.nwk").observe(bffg.read_table(CONFIGS / "sunfish.csv"))
model = bffg.models.mk([[0, 6.0878], [3.0489, 0]])  # as estimated by `torchbffg fit --model mk-ard`

maps = model(graph).draw(1000).history()
changes = maps.jump_counts(2).sum((1, 2)).mean(0)
shares = maps.dwell_times(2).sum((1, 2)).mean(0) / graph.edge_length.sum()
for i, (label, other) in enumerate(zip(graph.labels, graph.labels[::-1])):
    print(f"{label}: {shares[i]:.0%} of the tree, {changes[i, 1 - i]:.1f} changes to {other}")
bffg.plot.history(graph, maps).savefig(args.out / "character_maps.png")
