"""A model on a graph at one θ, and its paths as the sweeps hold them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbffg.errors import require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.functions.callables import Identity, identity_of
from torchbffg.kernels.interface import ObservationRule, Reference, Rule
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.resolution import Resolution
from torchbffg.kernels.roots.diffuse import DiffuseRule
from torchbffg.kernels.setting import Edges
from torchbffg.planning.layout import Layout
from torchbffg.planning.plan import Plan
from torchbffg.support._records import tensors_in
from torchbffg.support._snapshot import Snapshot


class ModelParts(NamedTuple):
    """What a Model holds. Kernels are by type; a single kernel has the key None."""

    root: object
    transitions: Mapping[int | None, Kernel]
    observations: Mapping[int | None, Kernel | None]
    tensors: list[Tensor]
    batch_shape: tuple[int, ...]
    engine: str
    guide: object  # a name, or a `Guide`
    snapshot: Snapshot  # the model as it was when it was applied to the graph
    verdicts: dict[Hashable, Any] | None = None  # see `Setting`
    resolution: Resolution = Resolution()  # noqa: RUF009
    components: bool = False  # see `Setting`
    weighs_events: bool = False  # see `Setting`
    dense: str = ""  # why the messages must be dense, whatever the kernels
    root_by_graph: bool = False  # the root's last batch axis runs over the graphs
    backward_layer: nn.Module | None = None  # the user's own; `guide` then passes the messages through it
    forward_layer: nn.Module | None = None


class Paths(NamedTuple):
    """Paths as the sweeps hold them: states [vertices, particles, *batch, d], and the points of each group."""

    states: Tensor
    points: list[Tensor | None]

    def along(self, layout: Layout, number: int) -> Reference:
        """Their part on the edges of one group."""
        group = layout.groups[number]
        return Reference(group.starts(self.states), self.states[group.rows], self.points[number])


def on_grids(paths: Paths, plan: Plan) -> Paths:
    """These paths without the times and states of single jumps, which no auxiliary is fitted to."""
    cut = (
        p[:, : own.grid_points] if p is not None and own.grid_points else p for p, own in zip(paths.points, plan.traits)
    )
    return Paths(paths.states, list(cut))


class Observations(NamedTuple):
    """An observation rule, with the rows of data that it reads."""

    rule: ObservationRule
    readings: Readings
    covariates: Tensor | None


@dataclass(frozen=True, eq=False)
class Process:
    """The true model on a graph, at one θ. The `rules` and `edges` have an entry for each group of the layout."""

    parts: ModelParts
    plan: Plan
    covariates: list[Tensor | None]  # copies of the graph's, at its edges and at its vertices
    typical: Tensor  # a state [d]
    root: Rule
    rules: list[Rule]
    edges: list[Edges]  # the plan's, with their covariates
    observations: list[Observations]
    pairing: Pairing | None
    default_steps: np.ndarray  # the length of the steps on each edge for which the user chose none

    @property
    def resolution(self) -> Resolution:
        return self.parts.resolution

    def wants_gradient(self, *read: object) -> bool:
        """Whether these records or the functions on the edges want one. A Jacobian in the state alone does not."""
        results = [function.recording.result for rule in self.rules for function in rule.functions]
        return torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in((read, results)))


def kind_of_process(process: Process) -> Identity:
    """What stands for every model that is made of such functions and observations, on any graph."""
    functions = [function.identity for rule in process.rules for function in rule.functions]
    observers = [getattr(own.rule, "kind", None) for own in process.observations]
    return identity_of((*functions, *observers, "process"))


def require_proper_root(process: Process) -> None:
    require(
        not isinstance(process.root, DiffuseRule),
        'root="diffuse" is no distribution, so this process cannot be simulated without data. Give it another root.',
    )
