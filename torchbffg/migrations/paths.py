"""Reference paths as checkpoints and frozen models held them up to 0.2.0."""

import torch

from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths


def in_segments(paths: Paths, plan: Plan) -> Paths:
    """Give such paths their hidden vertices, and cut the points of a `Sequential` between its kernels."""
    layout, hidden, points = plan.layout, [], []
    if layout.size == plan.index.size or len(paths.states) != plan.index.size:
        return paths
    for stretch, whole in zip(layout.stretches, paths.points):
        counts, owners = [plan.traits[number].points for number in stretch], layout.groups[stretch[0]].owner_rows
        fits = whole is not None and whole.shape[1] == sum(counts)
        pieces = whole.split(counts, 1) if whole is not None and fits else [None] * len(counts)
        hidden += [paths.states[owners] if own is None else own[:, 0] for own in pieces[1:]]
        points += [
            own if plan.traits[n].continuous or own is None or own.shape[1] > 1 else None
            for n, own in zip(stretch, pieces)
        ]
    rows = [layout.groups[number].rows for stretch in layout.stretches for number in stretch[:-1]]
    return Paths(paths.states[layout.owner_rows].index_copy(0, torch.cat(rows), torch.cat(hidden)), points)
