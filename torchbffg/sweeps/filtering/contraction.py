"""The Gaussian backward filter on a forest, in a number of rounds that is logarithmic in its size.

Each edge holds the law of its child given its parent and the data that it has taken in. Each vertex holds what its
children have sent it. A vertex that is removed conditions its edge on what it holds, and sends the rest up. If it has
a child, the two edges are joined, and its own g is completed on the way back. States are measured from their centres.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchbffg.engines.portable.scans import pull_all_steps, to_the_end
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.gaussians.steps import LinearStep, PullStep
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import Quadratic, Tilt, tilt
from torchbffg.planning.layout import Group
from torchbffg.planning.plan import Plan
from torchbffg.support import _records
from torchbffg.support._linalg import eye, mm, mv, psd_root
from torchbffg.support._records import concatenate_last

Send = Callable[[Tensor, Tensor, int], Tensor]  # sums terms along an edge_index, into so many vertices


def _packed(law: LinearStep) -> Tensor:
    assert law.matrix is not None
    return concatenate_last([law.matrix, law.offset.unsqueeze(-1), law.scale])


def _unpacked(law: Tensor) -> LinearStep:
    matrix, offset, scale = law.split_with_sizes([law.shape[-2], 1, law.shape[-2]], -1)
    return LinearStep(matrix, offset.squeeze(-1), scale)


def _sent(law: LinearStep, c: Tensor, guide: Tilt) -> Tensor:
    return guide.smoothed._replace(c=guide.smoothed.c + c).after(law.matrix, law.offset).pack()


def _conditioned(law: LinearStep, guide: Tilt) -> LinearStep:
    assert law.matrix is not None
    return LinearStep(mm(guide.gain, law.matrix), guide.mean(law.offset), guide.scale)


def _joined(first: LinearStep, second: LinearStep) -> LinearStep:
    assert first.matrix is not None and second.matrix is not None
    both = concatenate_last([mm(second.matrix, first.scale), second.scale])
    return LinearStep(
        mm(second.matrix, first.matrix), second.mean(first.offset), psd_root(both @ both.mT, strict=False)
    )


def _contract(plan: Plan, laws: Tensor, held: Tensor, send: Send) -> Tensor:
    """What each vertex holds once all that is below it has been sent up."""
    removed = []
    for gone, edge_index, below, kept, kept_edges, _ in plan.layout.contraction:
        own, law, onward = held[gone], _unpacked(laws[gone]), None
        c, F, H = Quadratic.unpack(own)
        guide = tilt(F, H, law.scale)
        held = (held + send(edge_index, _sent(law, c, guide), len(held)))[kept]
        if len(below):
            onward, first = _unpacked(laws[below]), _records.take((law, guide), slice(len(below)))
            laws = torch.cat([laws, _packed(_joined(_conditioned(*first), onward))])
        laws = laws[kept_edges]
        removed.append((own, onward))
    for (gone, _, below, _, _, restore), (own, onward) in zip(plan.layout.contraction[::-1], removed[::-1]):
        held = torch.cat([held, own])[restore]
        if onward is not None:
            c, F, H = Quadratic.unpack(held[below])
            held = held.index_add(0, gone[: len(below)], _sent(onward, c, tilt(F, H, onward.scale)))
    return held


def _whole_edges(
    plan: Plan, group: Group, edges: GaussianAuxiliary, composed: LinearStep, evidence: GaussianMessage
) -> tuple[Tensor, Tensor]:
    """What the data at each child send to its parent, and the packed law of the child given its parent and them."""
    below, (matrix, offset, scale) = _records.take(evidence, group.rows), _records.apply(lambda x: x[:, 0], composed)
    matrix = eye(evidence.centre.shape[-1], scale) if matrix is None else matrix
    above = _records.take(evidence.centre, group.parent_rows[:, 0])
    law = LinearStep(matrix, mv(matrix, above) - below.centre + offset, scale)
    guide, c = tilt(below.F, below.H, scale, below.centred_pins), below.c
    if below.pins is not None and edges.count > 1:  # NaN if the last step alone cannot reach them
        c = c + 0 * tilt(below.F, below.H, composed.scale[:, -1].detach(), below.centred_pins).smoothed.c.detach()
    lead = (len(group.vertices), 1, *plan.batch_shape, *[edges.blocks] * bool(edges.blocks))
    return _sent(law, c, guide).expand(*lead, -1), _packed(_conditioned(law, guide)).expand(*lead, -1, -1)


def filter_forest(
    plan: Plan, auxiliaries: Sequence[GaussianAuxiliary], evidence: GaussianMessage, send: Send
) -> tuple[GaussianMessage, list[Tensor | None]]:
    """g at each vertex, and for each group between the steps of its edges."""
    layout = plan.layout
    groups = [(g, own, to_the_end(own.linear, own.count, evidence.pins)) for g, own in zip(layout.groups, auxiliaries)]
    sent, laws = zip(*(_whole_edges(plan, *group, evidence) for group in groups))
    parents = torch.cat([group.parent_rows[:, 0] for group in layout.groups])
    held = send(torch.stack([torch.arange(len(parents), device=parents.device), parents]), torch.cat(sent), layout.size)
    at_roots = laws[0].new_zeros(len(layout.roots), *laws[0].shape[1:])
    terms = evidence.pack() + _contract(plan, torch.cat([at_roots, *laws])[layout.by_vertex], held, send)

    def between(group: Group, edges: GaussianAuxiliary, composed: LinearStep) -> Tensor | None:
        if edges.count == 1:
            return None
        below = _records.take((evidence.centre, evidence.pins), group.rows)
        centre, pins = _records.apply(lambda x: x.unsqueeze(1), below)
        steps = PullStep(edges.linear, centre, centre, pins, None, None, edges.shared)
        return pull_all_steps(steps, composed, terms[group.rows], edges.count).carries

    return evidence.unpack(terms), [between(*group) for group in groups]
