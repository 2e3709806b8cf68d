"""The Model: a root, kernels on edges, and kernels that observe."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch_geometric.data import Data

from torchbffg.distributions.laws import GuidedPath
from torchbffg.distributions.online import Online
from torchbffg.distributions.particles.resolution import resolved_filter
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES
from torchbffg.distributions.particles.smoothing import first_filter
from torchbffg.distributions.path_law import Count, PathLaw
from torchbffg.distributions.policy.choice import checked_smc
from torchbffg.distributions.predictions import by_vertex
from torchbffg.distributions.refits import sampled_observations
from torchbffg.engines.choice import ENGINES
from torchbffg.errors import InputError, require
from torchbffg.graph.graph import Graph
from torchbffg.guides.filtering import Deferred
from torchbffg.guides.kinds import BOOTSTRAP, GUIDES, first_guide, obstacle
from torchbffg.guides.linearised import Linearisation
from torchbffg.guides.refinement import for_simulation
from torchbffg.guides.step_size import coarse_step
from torchbffg.guides.training import is_trained
from torchbffg.kernels import grid
from torchbffg.kernels.accumulators import ResetRule
from torchbffg.kernels.base import Kernel
from torchbffg.kernels.functions.callables import required_arguments
from torchbffg.kernels.pairing import Pairing
from torchbffg.kernels.parameters import TensorModule
from torchbffg.kernels.resolution import UNREFINED, AtLeast, Resolution
from torchbffg.kernels.roots.law import RootLaw, held_root, unshared
from torchbffg.kernels.roots.rule import Root
from torchbffg.migrations import pickles
from torchbffg.planning.binding import bind
from torchbffg.planning.placement import likelihood_stays
from torchbffg.planning.plan import count_graphs
from torchbffg.planning.process import ModelParts, Process, require_proper_root
from torchbffg.support import _private
from torchbffg.support._adoption import Adopting
from torchbffg.support._modes import isolated
from torchbffg.support._snapshot import Snapshot
from torchbffg.sweeps.auxiliary import Auxiliary
from torchbffg.sweeps.filtered import Filtered, Guide
from torchbffg.sweeps.filtering.backward import BackwardFilter, ThroughLayer, unconditioned
from torchbffg.sweeps.filtering.pruned import pruned_totals
from torchbffg.sweeps.guiding.draw import Draw, weighted_paths
from torchbffg.sweeps.guiding.forward import ForwardGuide
from torchbffg.sweeps.layer import Layer

Module = TypeVar("Module", bound=nn.Module)
Kernels = Kernel | Sequence[Kernel] | Mapping[int, Kernel]
Observations = Kernel | Sequence[Kernel | None] | Mapping[int, Kernel | None] | None
_DEFAULT = Linearisation()


class StepCheck(NamedTuple):
    """The result of `Model.check_step`.

    Attributes:
        coarse: the log-likelihood at the model's own time step.
        fine: the log-likelihood at half that step.
        difference: `fine` less `coarse`. The error of Euler's scheme at the model's own step is about twice this.
        standard_error: the Monte Carlo error of that difference.
    """

    coarse: Tensor
    fine: Tensor
    difference: Tensor
    standard_error: Tensor


class Model(TensorModule, Adopting):
    """A Markov process that can be applied to any graph. `model(graph)` filters backward and gives a `GuidedPath`.

    Building a model is cheap, so a Pyro model builds one for each value of its parameters. It works in the widest dtype
    among its own tensors and the graph's, and on the graph's device. Its `parameters()` and its `state_dict()` include
    the networks that its functions call.

    Args:
        root: the state at the root. It is a value [..., d], or a torch distribution such as a Categorical for finite
            states, or Pyro's Empirical for a cloud of weighted particles. The string "observed" fixes each root at its
            own row of y. In a linear Gaussian model, "diffuse" gives each root a flat prior of its own, which is
            integrated out exactly. A `Parallel` transition takes a tuple, with one root for each part. A module, or a
            function of no arguments, may build any of these on each call. One that takes an argument is given the
            batch, and builds a root for each graph: [graphs, d].
        transition: the kernel that moves the state along an edge. If there are several in a list or a dict,
            `graph.edge_type` chooses among them.
        observation: the kernel that observes the state. If there are several, `graph.vertex_type` chooses among them.
            None means that y is the exact state.
        engine: "auto" runs native code where it can, and torch elsewhere. It gives a GPU's small jobs to the CPU.
            "fused" raises an error where native code cannot be used. "portable" always runs torch.
        guide: "auto" starts from the "linearised" guide, or from the "discounted" one if the model has counts or
            accumulators and positive states. If that is not good enough, it tries the other, a "lattice", a "mixture"
            and a "bootstrap" filter. Any of those five names fixes the choice, and so does a `Guide` of your own.
        layers: a `BackwardFilter`, a `ForwardGuide` or one of each, with methods or hooks of your own. The first
            makes the guide, and the second draws the paths.
        linearisation: how to make the auxiliaries that the kernels were not given.
        batch_shape: the batch dimensions of the parameters inside your functions. Give it only if they cannot be found
            by broadcasting.

    Example:
        >>> model = Model(0.0, Diffusion(lambda t, x: -x.tanh(), 0.5), LinearGaussian(covariance=0.1))
        >>> draw = model(graph).draw(100)
    """

    root: object
    transition: nn.Module
    observation: nn.Module | None
    engine: str
    guide: str | Guide
    layers: nn.ModuleList | None
    linearisation: Linearisation
    batch_shape: tuple[int, ...]

    def __init__(
        self,
        root: "Root | Callable[[], Root] | Callable[[Data], Root]",
        transition: Kernels,
        observation: Observations = None,
        *,
        engine: str = "auto",
        guide: str | Guide = "auto",
        layers: Layer | Sequence[Layer] = (),
        linearisation: Linearisation = _DEFAULT,
        batch_shape: Sequence[int] = (),
    ) -> None:
        super().__init__()
        require(engine in ENGINES, f"engine must be one of {ENGINES}, not {engine!r}.")
        is_own = isinstance(guide, Guide) and guide.builds_on in ("linearised", "bootstrap")
        require(
            is_own or guide in GUIDES,
            f'guide must be one of {GUIDES}, or a Guide that builds on "linearised" or "bootstrap"; not {guide!r}.',
        )
        self.hold(
            root=_held_root(root),
            transition=_held(transition, "transition"),
            observation=_held(observation, "observation"),
            layers=_held_layers(layers, guide),
        )
        self.hold(engine=engine, guide=guide, linearisation=linearisation, batch_shape=tuple(map(int, batch_shape)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(pickles.of_a_model(state))  # type: ignore[no-untyped-call]  # torch's own

    @isolated
    def forward(self, graph: Data) -> GuidedPath:
        """Condition the model on the graph's observations. Call it as `model(graph)`."""
        process = process_of(self, graph)
        _refuse_one_for_each_graph(process)
        automatic, careful = self.linearisation == _DEFAULT and process.parts.guide == "auto", partial(_filter, self)
        if automatic and is_trained(process, self) and first_guide(process) == "linearised":
            return unfiltered(self, process)
        if not len(process.default_steps) and (totals := pruned_totals(process)) is not None:
            return GuidedPath(Deferred(process, careful, totals))
        return GuidedPath(
            careful(process) if likelihood_stays(process, DEFAULT_PARTICLES) else Deferred(process, careful)
        )

    def filter(self, series: Graph | Mapping[str, Any], particles: int = 4096) -> Online:
        """Filter a series from its start to its end, and return a filter that takes later observations one at a time.

        Args:
            series: the observations so far. Or else the `state_dict()` of a filter, to go on from.
            particles: how many to carry, if the model is not exact.
        """
        return Online(self, series, particles)

    def _starting_from(self, root: object, graph: Data, resolution: Resolution) -> Process:
        """The process with these default steps, unless its own are fixed; and with this root, unless that is None."""
        other = copy.copy(with_resolution(self, resolution))
        vars(other).update({} if root is None else {"root": _held_root(root)})
        return process_of(other, graph)

    @isolated
    def bind(self, graph: Data) -> Auxiliary:
        """Choose the model's auxiliaries on this graph, and return the input that `BackwardFilter` takes."""
        return _filter(self, process_of(self, graph)).auxiliary

    @isolated
    def law(self, graph: Data) -> PathLaw:
        """Return the distribution of the paths on this graph, without regard to its observations.

        If the graph has any, its default steps are those of `model(graph)`, so that it can score the guided paths.
        """
        process = process_of(self, graph)
        if len(process.default_steps) and process.plan.index.seen.any():
            with contextlib.suppress(InputError):
                return GuidedPath(_filter(self, process)).law
        return _free_law(self, process)

    @isolated
    def simulate(self, graph: Data, count: Count = ()) -> Draw:
        """Simulate the process on this graph, without regard to its observations.

        The result has a simulated observation `y` at every vertex. To make data of those, choose which are seen, as in
        `graph.observe(draw.y, at=graph.leaves)`. A model with accumulators has no report at a root, so y is NaN there.

        Args:
            graph: the tree, series or DAG to simulate on.
            count: the number of paths, or their sample shape.
        """
        draw = _free_law(self, process_of(self, graph)).draw(count)
        drawn = weighted_paths(draw)
        process = drawn.filtered.process
        if coarse := coarse_step(drawn.filtered.auxiliary, drawn.paths):
            coarse.warn()
        require(
            not (drawn.totals.abs() > 1e-3).any(),
            "A kernel's guide does not reduce to the kernel itself when g is flat, so it cannot simulate.",
        )
        y = by_vertex(process, sampled_observations(process, drawn.paths.states))
        if any(isinstance(rule, ResetRule) for rule in process.rules) and not isinstance(self.root, str):
            y[process.plan.layout.roots] = torch.nan  # nothing has been counted yet
        draw.y = drawn.shown(y, draw.states.shape[:-2])
        return draw

    @torch.no_grad()
    def freeze(self, graph: Data) -> "Model":
        """Return a copy of this model that is always linearised about the same paths on this graph.

        The copy shares this model's parameters. Its guide needs no rounds of linearising, and is smooth in the
        parameters. To freeze the models that a Pyro model builds, pass them the copy's `linearisation`.
        """
        auxiliary = self.bind(graph)
        frozen = with_resolution(self, auxiliary.process.resolution) if len(auxiliary.process.default_steps) else self
        if auxiliary.reference is None:
            return frozen
        frozen, fixed = (
            copy.copy(frozen),
            {"reference": auxiliary.reference, "resolution": auxiliary.process.resolution},
        )
        frozen.linearisation = dataclasses.replace(self.linearisation, rounds=0, patience=0, **fixed)  # type: ignore[arg-type]
        return frozen

    @torch.no_grad()
    def check_step(self, graph: Data, particles: int = 1024) -> StepCheck:
        """Halve every time step, and measure how far the log-likelihood moves, by SMC with so many `particles`."""
        process = process_of(self, graph)
        first = (
            _filter(self, process) if len(process.default_steps) else first_filter(process, self.linearisation, None)
        )
        halved, now = _halved(self), first.process.resolution
        how = _DEFAULT if self.linearisation.reference else self.linearisation
        halved.linearisation = dataclasses.replace(
            how, resolution=dataclasses.replace(now, factor=2 * now.factor, longest=now.longest / 2)
        )
        coarse, fine = (checked_smc(own, particles) for own in (first, filter_model(halved, graph)))
        error = torch.hypot(coarse.standard_error, fine.standard_error)
        return StepCheck(coarse.log_likelihood, fine.log_likelihood, fine.log_likelihood - coarse.log_likelihood, error)


def fixed_resolution(model: Model) -> Resolution | None:
    """The default steps of a model that was frozen or is being fitted. Otherwise they are chosen on each call."""
    how = model.linearisation
    if how.resolution is not None or how.reference is None:
        return how.resolution
    return weighted_paths(how.reference).filtered.process.resolution if isinstance(how.reference, Draw) else UNREFINED


def with_resolution(model: Model, resolution: Resolution | None) -> Model:
    """A copy that shares the model's parameters and has these default steps, unless its own are fixed already."""
    if resolution is None or fixed_resolution(model) is not None:
        return model
    other = copy.copy(model)
    other.linearisation = dataclasses.replace(model.linearisation, resolution=resolution)
    return other


def unfiltered(model: Model, process: Process) -> GuidedPath:
    """The guided process, for a caller that may want only a bound."""
    return GuidedPath(Deferred(process, partial(_filter, model), trains=True))


def _filter(model: Model, process: Process) -> Filtered:
    return _under_own_guide(
        (first_filter if fixed_resolution(model) else resolved_filter)(process, model.linearisation)
    )


def _under_own_guide(first: Filtered) -> Filtered:
    guide = first.process.parts.guide
    if not isinstance(guide, Guide) or first.plan.exact:
        return first
    if reason := obstacle(first, guide.builds_on):
        raise InputError(f'{guide.name} cannot build on "{guide.builds_on}": {reason}.')
    return first.under(BOOTSTRAP if guide.builds_on == BOOTSTRAP.name else first.guide).under(guide)


def _free_law(model: Model, process: Process) -> PathLaw:
    require_proper_root(process)
    return PathLaw(unconditioned(process if fixed_resolution(model) else for_simulation(process)))


def process_of(
    model: Model, graph: Data, pairing: Pairing | None = None, verdicts: dict[Hashable, Any] | None = None
) -> Process:
    transitions = cast(dict[int | None, Kernel], _by_type(model.transition))
    parts = _present(model.root, graph), transitions, _by_type(model.observation), _private.module_tensors(model)
    backward, forward = _own_layer(model, BackwardFilter), _own_layer(model, ForwardGuide)
    options = model.batch_shape, model.engine, model.guide if backward is None else ThroughLayer(backward)
    whole = ModelParts(*parts, *options, Snapshot(model), verdicts, fixed_resolution(model) or Resolution())
    whole = whole._replace(root_by_graph=_reads_graph(model.root), backward_layer=backward, forward_layer=forward)
    return bind(whole, graph, pairing)


def _own_layer(model: Model, kind: type[Module]) -> Module | None:
    """The model's layer of this kind, unless it does just what the library's does. Hooks may be added at any time."""
    return next((own for own in model.layers or () if isinstance(own, kind) and not _private.is_plain(own, kind)), None)


def _held_layers(layers: Layer | Sequence[Layer], guide: str | Guide) -> nn.ModuleList | None:
    given: list[Any] = list(layers) if isinstance(layers, list | tuple | nn.ModuleList) else [layers]
    if not given:
        return None
    backward, forward = (sum(isinstance(own, kind) for own in given) for kind in (BackwardFilter, ForwardGuide))
    require(
        max(backward, forward) == 1 and backward + forward == len(given),
        f"layers must be a BackwardFilter, a ForwardGuide, or a list with one of each; not {layers!r:.80}.",
    )
    require(not backward or guide in ("auto", "linearised"), "A BackwardFilter makes the guide, so leave out guide=.")
    return nn.ModuleList(given)


def _refuse_one_for_each_graph(process: Process) -> None:
    """A root with an entry for each graph would broadcast, and score every graph under every entry."""
    shape, count, parts = list(process.root.traits.batch_shape), count_graphs(process.plan.index), process.parts
    if count > 1 and shape[-1:] == [count] and not (parts.batch_shape or parts.root_by_graph):
        raise InputError(
            f"The root has the batch shape {shape}, and there are {count} graphs. To give each graph its own root, "
            f"pass root=lambda graph: roots. To score every graph under every root, pass batch_shape={shape}."
        )


@isolated
def filter_model(
    model: Model,
    graph: Data,
    pairing: Pairing | None = None,
    linearisation: Linearisation | None = None,
    verdicts: dict[Hashable, Any] | None = None,
) -> Filtered:
    """Filter on the steps that the model has now, and do not check them. A fit checks them at the θ that it keeps."""
    process = process_of(model, graph, pairing, verdicts)
    return _under_own_guide(first_filter(process, linearisation or model.linearisation, None))


def _halved(module: Module) -> Module:
    """Copy the kernels with twice as many steps, and the same parameters."""
    if not isinstance(module, TensorModule | nn.ModuleList | nn.ModuleDict):
        return module
    other = copy.copy(module)
    own = vars(other)
    own.update({name: copy.copy(value) for name, value in own.items() if isinstance(value, dict)})
    for name, child in nn.Module.named_children(module):
        other.add_module(name, _halved(child))
    if isinstance(own.get("grid"), grid.Grid):
        own["grid"] = own["grid"].halved()
    elif isinstance(own.get("steps"), int) and not isinstance(own["steps"], AtLeast):
        own["steps"] *= 2
    return other


class _RootParts(TensorModule):
    def __init__(self, parts: tuple[object, ...]) -> None:
        super().__init__()
        self.count = len(parts)
        self.hold(**{f"part{i}": _held_root(part) for i, part in enumerate(parts)})

    @property
    def parts(self) -> list[object]:
        return [getattr(self, f"part{i}") for i in range(self.count)]


def _held_root(root: object) -> object:
    return _RootParts(root) if isinstance(root, tuple) else held_root(root)


def _reads_graph(root: object) -> bool:
    if isinstance(root, _RootParts):
        return any(map(_reads_graph, root.parts))
    return callable(root) and not isinstance(root, Distribution | RootLaw) and required_arguments(root) == 1


def _present(root: object, graph: Data) -> object:
    """Return the root as it is now, calling the module or function that builds it if there is one."""
    if isinstance(root, _RootParts):
        return tuple(_present(part, graph) for part in root.parts)
    if not callable(root) or isinstance(root, Distribution):
        return unshared(root)
    return unshared(root(graph) if _reads_graph(root) else root())


def _held(kernels: Observations, role: str) -> nn.Module | None:
    def allowed(kernel: object) -> bool:
        return isinstance(kernel, Kernel) or (kernel is None and role == "observation")

    if allowed(kernels):
        return cast(Kernel | None, kernels)
    by_type = dict(enumerate(kernels)) if isinstance(kernels, list | tuple) else kernels
    require(
        isinstance(by_type, Mapping) and by_type and all(isinstance(k, int) and allowed(v) for k, v in by_type.items()),
        f"The {role} must be a kernel, or a list of kernels, or a dict from integer types to kernels; not "
        f"{kernels!r:.80}.",
    )
    return nn.ModuleDict({str(kind): kernel for kind, kernel in cast(Mapping[int, Kernel], by_type).items()})


def _by_type(held: nn.Module | None) -> dict[int | None, Kernel | None]:
    kernels = {int(kind): kernel for kind, kernel in held.items()} if isinstance(held, nn.ModuleDict) else {None: held}
    return cast(dict[int | None, Kernel | None], kernels)
