"""The Model: a root, kernels on edges, and kernels that observe."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch_geometric.data import Data

from torchbffg import _private
from torchbffg._modes import isolated
from torchbffg.kernels.base import Holder, Kernel, require
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.root_law import held_root, unshared
from torchbffg.paths.filtering import checked_filter
from torchbffg.paths.laws import GuidedPath, PathLaw
from torchbffg.paths.layers import backward_filter
from torchbffg.paths.refine import Linearisation
from torchbffg.paths.step_size import coarse_step
from torchbffg.sweeps.backward import Filtered
from torchbffg.sweeps.draw import Draw
from torchbffg.sweeps.engines import ENGINES
from torchbffg.sweeps.process import Parts, Process

Kernels = Kernel | Sequence[Kernel] | Mapping[int, Kernel]
Observations = Kernel | Sequence[Kernel | None] | Mapping[int, Kernel | None] | None
_DEFAULT = Linearisation()


class StepCheck(NamedTuple):
    """Log-likelihoods at the model's step and at half of it.

    Euler's error at the former is about twice `difference`.
    """

    coarse: Tensor
    fine: Tensor
    difference: Tensor
    standard_error: Tensor


class Model(Holder):
    """A Markov process that can be applied to any graph. `model(graph)` filters backward and gives a `GuidedPath`.

    Building one is cheap, so a Pyro model builds one for each θ. The working dtype is the widest among the tensors
    of the model and the graph, and the device is the graph's.

    Args:
        root: a value [..., d]; a torch distribution (a Categorical for finite states); "observed", which fixes each
            root at its own y; or a tuple of values and distributions, for a Parallel transition. A module
            or function of no arguments may build any of these on each call.
        transition: a kernel, or several in a list or dict, chosen by `graph.edge_type`.
        observation: a kernel, or several chosen by `graph.vertex_type`. None means that y is the exact state.
        engine: "auto"; "fused", which raises where "auto" would fall back; or "portable".
        linearisation: how auxiliaries that were not given are made.
        batch_shape: the batch dimensions of parameters inside functions, if they cannot be found by broadcasting.
    """

    def __init__(
        self,
        root: Any,
        transition: Kernels,
        observation: Observations = None,
        *,
        engine: str = "auto",
        linearisation: Linearisation = _DEFAULT,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__()
        require(engine in ENGINES, f"engine must be one of {ENGINES}, not {engine!r}.")
        root = _RootParts(root) if isinstance(root, tuple) else held_root(root)
        self.hold(root=root, transition=_held(transition, "transition"), observation=_held(observation, "observation"))
        self.hold(engine=engine, linearisation=linearisation, batch_shape=tuple(map(int, batch_shape)))

    def _process(self, graph: Data, guided: bool = True, pairing: Pairing | None = None) -> Process:
        tensors = _private.module_tensors(self)
        root = _present(self.root)
        return Process(
            Parts(
                root,
                _by_type(self.transition),
                _by_type(self.observation),
                tensors,
                self.batch_shape,
                self.engine,
                pairing,
            ),
            graph,
            guided,
        )

    @isolated
    def _filter(self, graph: Data, *, check_step: bool = True, pairing: Pairing | None = None) -> Filtered:
        return checked_filter(self._process(graph, pairing=pairing), self.linearisation, check_step=check_step)

    def forward(self, graph: Data) -> GuidedPath:
        return GuidedPath(self._filter(graph))

    def bind(self, graph: Data) -> Process:
        """The model on this graph, with its auxiliaries chosen: the input of `BackwardFilter`."""
        return self._filter(graph).process

    @isolated
    def law(self, graph: Data) -> PathLaw:
        """The unconditioned law of the paths."""
        return PathLaw(backward_filter()(self._process(graph, guided=False).about(None)))

    @isolated
    def simulate(self, graph: Data, count: Any = ()) -> Draw:
        """Draws of the unconditioned process, with observations `y` at every vertex.

        To make data of them, choose what is seen: `graph.observe(draw.y, at=graph.leaves)`.
        """
        draw = self.law(graph).draw(count)
        process, states = draw._process, draw._paths.states
        if coarse := coarse_step(process, draw._paths):
            coarse.warn()
        require(
            not (draw._totals.abs() > 1e-3).any(),
            "A kernel's guide does not reduce to the kernel itself when g is flat, so it cannot simulate.",
        )
        y = states.new_full((*states.shape[:-1], max(watch.sensor.width for watch in process.watches)), torch.nan)
        for sensor, readings, covariates in process.watches:
            y[readings.rows[: readings.own], ..., : sensor.width] = sensor.sample(
                states[readings.rows], readings, covariates
            )[: readings.own]
        draw.y = draw._out(y)
        return draw

    def _with(self, **settings: Any) -> "Model":
        """A model that shares this one's kernels and parameters."""
        other = copy.copy(self)
        other.__dict__.update(settings)
        return other

    @torch.no_grad()
    def freeze(self, graph: Data) -> "Model":
        """This model, with its automatic auxiliary linearised about fixed paths on this graph from now on.

        It shares this model's parameters, runs no rounds, and is smooth in them. Pass its `linearisation` to the
        models that a Pyro model builds, to freeze those too.
        """
        guided = self(graph)
        reference = guided._process.reference
        if reference is None:
            return self
        return self._with(
            linearisation=dataclasses.replace(self.linearisation, rounds=0, patience=0, reference=reference)
        )

    @torch.no_grad()
    def check_step(self, graph: Data, particles: int = 1024) -> StepCheck:
        """Halve every time step, and see how far the log-likelihood moves."""
        finer = _halved(self)
        finer.linearisation = _DEFAULT if self.linearisation.reference else self.linearisation
        coarse, fine = (GuidedPath(model._filter(graph, check_step=False))._smc(particles) for model in (self, finer))
        error = torch.hypot(coarse.standard_error, fine.standard_error)
        return StepCheck(coarse.log_likelihood, fine.log_likelihood, fine.log_likelihood - coarse.log_likelihood, error)


def _halved(module: Any) -> Any:
    """A copy of the kernels with twice the steps, and the same parameters."""
    if not isinstance(module, Holder | nn.ModuleList | nn.ModuleDict):
        return module
    other: Any = copy.copy(module)
    vars(other).update({name: copy.copy(value) for name, value in vars(module).items() if isinstance(value, dict)})
    for name, child in module.named_children():
        other.add_module(name, _halved(child))
    if isinstance(getattr(module, "grid", None), Grid):
        other.grid = other.grid.halved()
    elif isinstance(getattr(module, "steps", None), int):
        other.steps = 2 * other.steps
    return other


class _RootParts(Holder):
    def __init__(self, parts: tuple[Any, ...]) -> None:
        super().__init__()
        self.count = len(parts)
        self.hold(
            **{
                f"part{i}": _RootParts(part) if isinstance(part, tuple) else held_root(part)
                for i, part in enumerate(parts)
            }
        )

    def forward(self) -> tuple[Any, ...]:
        return tuple(_present(getattr(self, f"part{i}")) for i in range(self.count))


def _present(root: Any) -> Any:
    """The root as it is now. A module or a function builds it."""
    return unshared(root() if callable(root) and not isinstance(root, Distribution) else root)


def _held(kernels: Any, role: str) -> nn.Module | None:
    allowed = Kernel | None if role == "observation" else Kernel
    if isinstance(kernels, allowed):
        return kernels
    by_type = dict(enumerate(kernels)) if isinstance(kernels, list | tuple) else kernels
    valid = (
        isinstance(by_type, Mapping)
        and by_type
        and all(isinstance(k, int) and isinstance(v, allowed) for k, v in by_type.items())
    )
    require(
        bool(valid),
        f"The {role} must be a kernel, or a list of kernels, or a dict from integer types to kernels; not "
        f"{kernels!r:.80}.",
    )
    return nn.ModuleDict({str(kind): kernel for kind, kernel in by_type.items()})


def _by_type(held: Any) -> dict[int | None, Any]:
    return {int(kind): kernel for kind, kernel in held.items()} if isinstance(held, nn.ModuleDict) else {None: held}
