"""What a sampler's chain remembers between iterations, and the names under which a checkpoint stores it."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchbffg.guides.kinds import as_numbers, from_numbers
from torchbffg.infer.conditioning.point import Guides
from torchbffg.infer.optimise.peaks import MOST_PEAKS, distance, log_volume
from torchbffg.migrations.paths import in_segments
from torchbffg.planning.plan import Plan
from torchbffg.planning.process import Paths
from torchbffg.support._conventions import DEGREES

MOVES = ("walk", "leap", "noise", "jump")
WIDER = 1.05  # the factor on the width of the Student t about each mode, so that it covers the posterior
_NUMBERS = ("step", "log_walk", "log_innovation", "leaps")
_MODE_NUMBERS = ("pooled", "visits", "entries", "share")


@functools.lru_cache(maxsize=2 * MOST_PEAKS)
def _log_student(u: Tensor, centre: Tensor, root: Tensor) -> float:
    """The unnormalised log-density at u of the Student's t about a mode.

    It is cached, because an iteration asks many times which mode its θ is in. The cache knows a tensor by its identity,
    so none of these may be changed in place.
    """
    squared = distance(u, centre, root) / (WIDER**2 * DEGREES)
    return -(DEGREES + len(u)) / 2 * math.log1p(squared) - log_volume(root)


@dataclass
class Acceptance:
    tried: float = 0.0
    taken: float = 0.0  # the sum of the acceptance probabilities of the tries

    def count(self, chance: float) -> None:
        self.tried, self.taken = self.tried + 1, self.taken + chance

    @property
    def rate(self) -> float:
        return self.taken / max(self.tried, 1)


@dataclass(eq=False)
class Mode:
    """A mode in θ, with the proposals and the guides that serve the region about it."""

    centre: Tensor  # the centre of the mode's warm-up draws of u
    root: Tensor  # the Cholesky factor of their covariance
    guides: Guides
    share: float = 1.0  # the mode's share of the posterior, by Laplace's approximation
    pooled: int = 0  # how many paths have entered the `pool`
    visits: int = 0  # iterations since warm-up that ended here
    entries: int = 0  # those of them that began elsewhere
    pool: dict[str, Paths] = field(default_factory=dict)  # for each process, a ring of recent posterior paths

    @property
    def log_volume(self) -> float:
        return log_volume(self.root)

    def distance(self, u: Tensor) -> float:
        return distance(u, self.centre, self.root)

    def log_student(self, u: Tensor) -> float:
        """The unnormalised log-density of a Student's t."""
        return _log_student(u, self.centre, self.root)

    def named(self) -> dict[str, Tensor]:
        references, steerings = self.guides
        numbers = {f"state/{name}": getattr(self, name) for name in _MODE_NUMBERS}
        numbers |= {f"guide/{name}": as_numbers(how) for name, how in steerings.items()}
        return (
            {"state/centre": self.centre, "state/root": self.root}
            | {name: self.centre.new_tensor(number) for name, number in numbers.items()}
            | _named_paths("state/pool", self.pool)
            | _named_paths("reference", references)
            | _named_paths("cloud", {name: how.cloud for name, how in steerings.items() if how.cloud})
        )

    @staticmethod
    def from_named(saved: Mapping[str, Tensor], plans: Mapping[str, Plan]) -> "Mode":
        pool, references, clouds = (_stored_paths(saved, part, plans) for part in ("state/pool", "reference", "cloud"))
        kinds = {name: numbers.tolist() for name, numbers in within(saved, "guide/").items()}
        steerings = {n: from_numbers(own, clouds.get(n)) for n, own in kinds.items()}
        guides = Guides(references, steerings)
        pooled, visits, entries = (int(saved.get(f"state/{name}", 0)) for name in _MODE_NUMBERS[:3])
        share = float(saved.get("state/share", 1))
        return Mode(saved["state/centre"], saved["state/root"], guides, share, pooled, visits, entries, pool)


@dataclass
class ChainState:
    u: Tensor  # θ, flat and unconstrained
    modes: list[Mode]
    trail: Tensor  # [warm-up, size]: the warm-up draws of u
    log_walk: float  # the size of the random walk's step, in units of a mode's `root`
    log_innovation: float = 0.0  # the share of fresh noise in a Crank–Nicolson step
    leaps: float = 0.5  # the share of θ's moves that are leaps
    step: int = 0
    moves: dict[str, Acceptance] = field(default_factory=lambda: {move: Acceptance() for move in MOVES})

    def mode_of(self, u: Tensor) -> Mode:
        return max(self.modes, key=lambda mode: mode.log_student(u)) if self.modes[1:] else self.modes[0]

    def named(self) -> dict[str, Tensor]:
        """The names of the first mode have no prefix, so a checkpoint of format 1 reads as a chain with one mode."""
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        numbers |= {f"{kind} {move}": n for move, counts in self.moves.items() for kind, n in vars(counts).items()}
        own = {"u": self.u, "trail": self.trail} | {name: self.u.new_tensor(number) for name, number in numbers.items()}
        modes = {_prefix(k) + name: x for k, mode in enumerate(self.modes) for name, x in mode.named().items()}
        return {f"state/{name}": x for name, x in own.items()} | modes

    @staticmethod
    def from_named(saved: Mapping[str, Tensor], plans: Mapping[str, Plan]) -> "ChainState":
        prefixes = itertools.takewhile(lambda prefix: f"{prefix}state/centre" in saved, map(_prefix, itertools.count()))
        modes, own = [Mode.from_named(within(saved, prefix), plans) for prefix in prefixes], within(saved, "state/")
        moves = {
            move: Acceptance(*(float(own.get(f"{kind} {move}", 0)) for kind in ("tried", "taken"))) for move in MOVES
        }
        tuned = float(own["log_walk"]), float(own["log_innovation"]), float(own.get("leaps", 0.5))
        return ChainState(own["u"], modes, own["trail"], *tuned, int(own["step"]), moves)


def _prefix(mode: int) -> str:
    return f"mode{mode}/" if mode else ""


def within(saved: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in saved.items() if name.startswith(prefix)}


def _named_paths(prefix: str, paths: Mapping[str, Paths]) -> dict[str, Tensor]:
    tensors = {
        f"{prefix}/{i}/{name}": x for name, (states, points) in paths.items() for i, x in enumerate([states, *points])
    }
    return {name: x for name, x in tensors.items() if x is not None}


def _stored_paths(saved: Mapping[str, Tensor], prefix: str, plans: Mapping[str, Plan]) -> dict[str, Paths]:
    """The inverse of `_named_paths`."""
    paths = {}
    for name, plan in plans.items():
        states, *points = (saved.get(f"{prefix}/{i}/{name}") for i in range(len(plan.traits) + 1))
        if states is not None:
            stored = Paths(states.to(plan.like), [p if p is None else p.to(plan.like) for p in points])
            paths[name] = in_segments(stored, plan)
    return paths
