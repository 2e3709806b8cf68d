"""Which vertices of a network take the weighted mean of their parent edges, and with which weights."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from torchbffg.errors import InputError
from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.setting import Setting
from torchbffg.planning.layout import EdgeSet, Group

_ROUNDING = 0.011  # a hybrid's weights may miss a sum of 1 by this much, as they do if written to two digits


def takes_the_mean(
    kernel: Kernel, edges: EdgeSet, sets: Sequence[EdgeSet], setting: Setting, index: GraphIndex
) -> bool:
    """Whether the kernel runs along each parent edge apart, and is not one that takes all the parents at once."""
    if edges.arity == 1 or "edge_inheritance" not in index.fields or setting.space.states or setting.space.parts:
        return False
    if any(other.kind == edges.kind and other.arity == 1 for other in sets):
        return True
    try:
        kernel._segments(True)[0]._edge_rule(setting._replace(parents=edges.arity))
    except InputError:
        return True
    return False


def inheritance_of(group: Group, index: GraphIndex) -> Tensor:
    """The checked weights [hybrids, parents]."""
    given = index.array("edge_inheritance")[group.edges]
    for row in np.flatnonzero(~((given >= 0).all(1) & (np.abs(given.sum(1) - 1) < _ROUNDING)))[:1]:
        found = "are missing" if np.isnan(given[row]).any() else f"are {given[row].tolist()}, and do not add up to 1"
        raise InputError(
            f"The inheritance weights γ into the hybrid {index.name(int(group.owners[row]))} {found}. Write them in "
            "extended Newick as #H1:length::γ, or set graph.edge_inheritance. Without them, where a vertex has "
            f"{given.shape[1]} parents, its kernel must take all their states at once."
        )
    weights = index.fields["edge_inheritance"][index.tensor(group.edges)]
    return weights / weights.sum(1, keepdim=True)
