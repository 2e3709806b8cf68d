"""The Gaussian forward sweep on all edges at once, by multiple shooting.

Given the states at the vertices, the edges are independent, and torchsde integrates them as one batch. Newton's method
then moves those states until each edge ends where the next begins. Its linear system is a composition of affine maps,
along the steps and then down the forest, and that takes a logarithmic number of rounds.

The last two Newton steps are taken with gradients. Each makes one more order of derivative exact.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbffg import _modes, _random
from torchbffg._decisions import holds
from torchbffg._linalg import eye, mv
from torchbffg._records import apply, concatenate_last, tensors_in
from torchbffg.engines.portable.sde import path_of
from torchbffg.rules.derivatives import with_derivative
from torchbffg.rules.functions import UserFunction
from torchbffg.rules.gaussian_edges import GaussianGuide
from torchbffg.rules.gaussian_steps import Proposal, propose
from torchbffg.rules.interface import Move
from torchbffg.sweeps.plan import Plan

MOST_SIZE = 8  # real dimensions: every point of every path needs a Jacobian
_MOST_ROUNDS = 10
Descend = Callable[
    [Tensor], Tensor
]  # from each vertex's affine map [vertices, ..., d + 1, d + 1], its map from the root


class _Guess(NamedTuple):
    states: Tensor  # at the vertices
    points: Tensor  # at the start of each step


class Shooting:
    """The guided paths from the roots' states `start`, on noise with a row for each edge."""

    def __init__(self, plan: Plan, guide: GaussianGuide, start: Tensor, noise: Tensor, descend: Descend) -> None:
        self.layout, self.group, self.descend = plan.layout, plan.layout.groups[0], descend
        self.loop = guide.on_noise(noise)
        self.steps, self.lanes = self.loop.inputs, (*noise.shape[1:-1], plan.space.size)
        self.start, self.tilted = (
            start.expand(len(plan.layout.roots), *self.lanes),
            self.steps.tilted(self.steps.linear.scale),
        )
        self._generators: _random.States = {}

    def _at_centres(self) -> _Guess:
        centres = self.steps.centre.detach().expand(len(self.group.vertices), self.loop.steps, *self.lanes)
        return self._joined(torch.cat([self.start.detach(), centres[:, 0]])[self.layout.by_vertex], centres[:, 1:])

    def _joined(self, states: Tensor, inner: Tensor) -> _Guess:
        return _Guess(states, torch.cat([self.group.starts(states).unsqueeze(1), inner], 1))

    def _corrected(self, guess: _Guess, reached: Tensor, jacobian: Tensor) -> _Guess:
        """Newton's step, where the steps from the guess's points have `reached` these, with this Jacobian."""
        (states, points), size = guess, reached.shape[-1]
        corner = pad(states.new_ones(1, 1), (size, 0, size, 0))
        gap = reached - torch.cat([points[:, 1:], states[self.group.rows].unsqueeze(1)], 1)
        maps, span = pad(concatenate_last([jacobian, gap.unsqueeze(-1)]), (0, 0, 0, 1)) + corner, 1
        while span < self.loop.steps:
            maps, span = torch.cat([maps[:, :span], maps[:, span:] @ maps[:, :-span]], 1), 2 * span
        at_roots = pad((self.start - states[self.layout.roots]).unsqueeze(-1), (size, 0, 0, 1)) + corner
        moves = self.descend(torch.cat([at_roots, maps[:, -1]])[self.layout.by_vertex])[..., -1]
        inner = mv(maps[:, :-1, ..., :size, :], self.group.starts(moves).unsqueeze(1))
        return self._joined(states + moves[..., :size], points[:, 1:] + inner)

    def _proposal(self, x: Tensor) -> Proposal:
        """For all steps at once. A function that draws random numbers draws the same ones each time."""
        assert self.steps.true is not None
        _random.restore(self._generators)
        return propose(x, *self.steps.true.moments(x), self.steps, self.tilted)

    def _newton(self, guess: _Guess) -> _Guess:
        def reached(x: Tensor) -> tuple[Tensor]:
            assert self.steps.z is not None
            proposal = self._proposal(x)
            return (proposal.nudged_mean + mv(proposal.scale, self.steps.z),)

        (ends,), jacobian = _modes.with_autograd(lambda: with_derivative(reached, guess.points, False))
        return self._corrected(guess, ends, jacobian)

    def of_the_auxiliary(self) -> Move:
        """The paths that the linear steps would take, for which one Newton step is exact."""
        steps, guess, matrix = self.steps, self._at_centres(), self.steps.linear.matrix
        assert steps.z is not None
        reached = steps.guided_mean(self.tilted, steps.linear.mean(guess.points)) + mv(self.tilted.scale, steps.z)
        gain = self.tilted.gain @ (eye(reached.shape[-1], reached) if matrix is None else matrix)
        states, points = self._corrected(guess, reached, gain)
        return Move(states, None, points if self.loop.keep_carries else None)

    def _shot(self, guess: _Guess) -> _Guess:
        if not self.loop.keep_carries:
            return guess
        return guess._replace(points=path_of(self.steps, self.tilted, guess.points[:, 0])[:, :-1])

    def _settled(self, near: float, random: bool) -> _Guess | None:
        """Newton's rounds, until one moves the vertices by less than `near`. Any after that one change nothing.

        Torchsde calls a function step by step, where dropout would draw other masks than it does for all steps at once.
        So a `random` function is integrated only for a first guess, and Newton's method alone does the rest.
        """
        guess, done = self._at_centres(), self.start.new_zeros((), dtype=torch.bool)
        if random:
            guess = self._shot(guess)
            self._generators = _random.generator_states([self.start.device])
        for _ in range(_MOST_ROUNDS):
            moved = self._newton(guess if random else self._shot(guess))
            change = _change(guess, moved).masked_fill(done, 0)
            done, guess = change <= near, apply(partial(torch.where, done), guess, moved)
            if holds("shooting is near", done, shortcut=True, clearly=change <= near / 8):
                return guess
        return None

    def solve(self, functions: Sequence[UserFunction]) -> Move | None:
        """With the state at every vertex. None if it did not converge: such paths are not draws from the guide."""
        if self.steps.true is None:
            return self.of_the_auxiliary()
        near = torch.finfo(self.start.dtype).eps ** 0.2
        with torch.no_grad():
            if (guess := self._settled(near, any(function.recording.random for function in functions))) is None:
                return None
        read = tensors_in((self.steps, self.start, [function.recording.result for function in functions]))
        wanted = any(tensor.requires_grad for tensor in read)  # or else the Jacobians alone would ask for a gradient
        with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
            before = self._newton(guess)
            guess = self._newton(before)
            if not holds("shooting has converged", _change(before, guess) <= near**3, shortcut=True):
                return None
            assert self.steps.z is not None
            log_weight = self._proposal(guess.points).weight(self.steps.z).sum(1)
        return Move(guess.states, log_weight, guess.points if self.loop.keep_carries else None)


@torch.no_grad()
def _change(before: _Guess, after: _Guess) -> Tensor:
    """The largest move of a vertex, in units of the spread of the states."""
    spread = (after.states - after.states[:1]).abs().flatten(0, -2).mean(0)
    rounding = 1e2 * torch.finfo(spread.dtype).eps * after.states.abs()
    return (((after.states - before.states).abs() - rounding).clamp_min(0) / spread.clamp_min(1e-30)).amax()
