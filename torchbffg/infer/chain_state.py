"""What a sampler's chain remembers between iterations, and the names under which a checkpoint stores it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchbffg.sweeps.process import Paths

MOVES = ("walk", "leap", "noise")
_TENSORS = ("u", "centre", "root", "trail")
_NUMBERS = ("step", "log_walk", "log_innovation", "leaps", "pooled")


@dataclass
class Acceptance:
    tried: float = 0.0
    taken: float = 0.0  # the sum of the chances that the tries had

    def count(self, chance: float) -> None:
        self.tried, self.taken = self.tried + 1, self.taken + chance

    @property
    def rate(self) -> float:
        return self.taken / max(self.tried, 1)


@dataclass
class ChainState:
    u: Tensor  # θ, flat and unconstrained
    centre: Tensor  # of the warm-up draws of u
    root: Tensor  # the Cholesky factor of their covariance
    trail: Tensor  # [warm-up, size]: those draws
    log_walk: float  # the size of the random walk's step, in units of `root`
    log_innovation: float = 0.0  # the share of fresh noise in a Crank–Nicolson step
    leaps: float = 0.5  # the share of θ's moves that are leaps
    step: int = 0
    pooled: int = 0  # how many paths have entered the `pool`
    pool: dict[str, Paths] = field(default_factory=dict)  # for each process, a ring of recent posterior paths
    moves: dict[str, Acceptance] = field(default_factory=lambda: {move: Acceptance() for move in MOVES})

    def named(self) -> dict[str, Tensor]:
        numbers = {name: getattr(self, name) for name in _NUMBERS}
        numbers |= {f"{kind} {move}": n for move, counts in self.moves.items() for kind, n in vars(counts).items()}
        tensors = {name: getattr(self, name) for name in _TENSORS} | named_paths("pool", self.pool)
        return tensors | {name: self.u.new_tensor(number) for name, number in numbers.items()}

    @staticmethod
    def from_named(saved: Mapping[str, Tensor], pool: dict[str, Paths]) -> "ChainState":
        u, centre, root, trail = (saved[name] for name in _TENSORS)
        moves = {move: Acceptance(float(saved[f"tried {move}"]), float(saved[f"taken {move}"])) for move in MOVES}
        tuned = float(saved["log_walk"]), float(saved["log_innovation"]), float(saved.get("leaps", 0.5))
        return ChainState(u, centre, root, trail, *tuned, int(saved["step"]), int(saved.get("pooled", 0)), pool, moves)


def named_paths(prefix: str, paths: Mapping[str, Paths]) -> dict[str, Tensor]:
    tensors = {
        f"{prefix}/{i}/{name}": x for name, (states, points) in paths.items() for i, x in enumerate([states, *points])
    }
    return {name: x for name, x in tensors.items() if x is not None}


def stored_paths(saved: Mapping[str, Tensor], prefix: str, name: str, groups: int, like: Tensor) -> dict[str, Paths]:
    """The inverse of `named_paths`, for one process. It is empty if none were stored."""
    states, *points = (saved.get(f"{prefix}/{i}/{name}") for i in range(groups + 1))
    return {} if states is None else {name: Paths(states.to(like), [p if p is None else p.to(like) for p in points])}
