"""Which algorithm runs each sweep, decided in one place from what the graph, the kernels and the engines declare.

A sweep takes the first of its algorithms that has no obstacle. Going level by level is always possible. A few things
are known only from values, and `GUARDS` lists those: the sweep then goes on to its next algorithm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from torchbffg.engines.choice import ChosenEngine
from torchbffg.kernels.interface import Family, Traits
from torchbffg.messages.space import Space
from torchbffg.planning.layout import Layout

# From this many levels on a scan pays off, with and without a preference for parallel algorithms.
_DEEP = {True: 6, False: 16}
_MOST_SHOOTING_SIZE = 8  # the most real dimensions, as shooting needs a Jacobian at every point of every path
_NARROW = 300  # about where the two were timed level, with a network of two hidden layers, in 2 and in 6 dimensions
# A scan holds K³ numbers for each edge and site, where a step holds K². Beyond this K, that outweighs the saved calls.
_MOST_SCANNED_STATES = 24
GUARDS = (
    "if rounding would spoil H, the model is filtered again with its sharp observations kept apart",
    "if multiple shooting does not converge, or a step is too large to compile, the sweep goes level by level",
    "on a CPU, many paths at once go level by level, where a few would take multiple shooting",
    "a reaction network goes level by level where it is seen exactly, or where a gradient is wanted",
    "if an observation cannot be compiled, the particle loop runs in torch",
    "if a kernel for a GPU cannot be built, or fails its trial, the portable engine takes its place, with a warning",
)


class Algorithm(Enum):
    NATIVE_FILTER = "one native sweep of the whole graph"
    PARALLEL_FILTER = "tree contraction or a scan, in logarithmic depth"
    NATIVE_DRAW = "one native sweep of all paths"
    SHOOTING = "multiple shooting with torchsde, in logarithmic depth"
    AUXILIARY_DRAW = "the auxiliary's own paths, in logarithmic depth"
    NATIVE_PARTICLES = "one native loop that propagates, weighs and resamples"


class Obstacle(NamedTuple):
    reason: str
    cure: str = ""  # what a user could do about it


@dataclass(frozen=True)
class Strategy:
    prefers_parallel_algorithms: bool  # on a GPU, or where the portable engine was asked for
    obstacles: Mapping[Algorithm, Obstacle | None]

    def allows(self, algorithm: Algorithm) -> bool:
        return self.obstacles[algorithm] is None


def _largest_part(space: Space) -> int:
    return max(map(_largest_part, space.parts), default=space.size)


def is_narrow(layout: Layout, space: Space, paths: int = 1) -> bool:
    """Whether a level has so little to do that shooting costs a CPU less than going level by level."""
    calls = sum(group.route.depth for group in layout.groups)
    return layout.size * paths * (1 + _largest_part(space)) ** 2 <= _NARROW * calls


def _most_states(space: Space) -> int:
    return max(map(_most_states, space.parts), default=space.states or 0)


def choose_strategy(
    layout: Layout, space: Space, traits: Sequence[Traits], engines: Sequence[ChosenEngine], parallel: bool
) -> Strategy:
    def when(condition: object, reason: str, cure: str = "") -> Obstacle | None:
        return Obstacle(reason, cure) if condition else None

    families = {family for own in traits for family in own.families}
    as_arrays = any(engine.takes_arrays for engine in engines)
    no_engine = next((engine.obstacle for engine in engines if engine.obstacle), None)
    no_function = next((engine.fallback for engine in engines if engine.fallback), None)
    not_forest = when(not layout.is_forest, "a vertex has several parents" if traits else "the graph has no edges")
    own_kernel = when(Family.OWN in families, "a kernel has rules of its own", "Write it with the built-in kernels.")
    solver = when(Family.SOLVER in families, "a solver of torchsde draws edge by edge", 'Use solver="tilted".')
    own_draws = solver or when(
        Family.REACTIONS in families and space.parts, "a part of the state is a reaction network"
    )
    portable = when(
        no_engine, no_engine or "", 'On a CPU, engine="auto" is faster.' * (parallel and layout.roots.is_cpu)
    )
    uncompiled = when(no_function, no_function or "", "Write it with plain torch operations, and no control flow.")
    shallow = when(layout.depth < _DEEP[parallel], "the graph is shallow")
    finite_tree = when(Family.FINITE in families and not layout.is_chain, "finite states are scanned only on a chain")
    many_states = when(
        _most_states(space) > _MOST_SCANNED_STATES, "a scan over so many finite states would cost too much"
    )
    not_gaussian = when(families != {Family.GAUSSIAN} or space.blocks, "the steps are not all dense and Gaussian")
    large = when(
        _largest_part(space) > _MOST_SHOOTING_SIZE, f"the state has more than {_MOST_SHOOTING_SIZE} dimensions"
    )
    compiled = portable or uncompiled
    serial = when(not parallel and not (compiled and is_narrow(layout, space)), "its extra arithmetic is slow on a CPU")
    checkpoints = when(any(own.checkpoint for own in traits), "a diffusion keeps checkpoints")
    detaches = when(any(own.detaches for own in engines), "Newton's method needs a derivative that a function detaches")
    return Strategy(
        parallel,
        {
            Algorithm.NATIVE_FILTER: not_forest or own_kernel or (None if as_arrays else portable),
            Algorithm.PARALLEL_FILTER: not_forest or own_kernel or shallow or finite_tree or many_states,
            Algorithm.NATIVE_DRAW: not_forest or own_kernel or own_draws or (None if as_arrays else compiled),
            Algorithm.SHOOTING: not_forest or not_gaussian or large or serial or shallow or checkpoints or detaches,
            Algorithm.AUXILIARY_DRAW: not_forest or not_gaussian or large,
            Algorithm.NATIVE_PARTICLES: not_forest or own_kernel or own_draws or compiled,
        },
    )
