"""The Gaussian forward sweep on all edges at once, by multiple shooting.

Given the states at the vertices, the edges are independent, and torchsde integrates them as one batch. Newton's method
then moves those states until each edge ends where the next begins. Its linear system is a composition of affine maps,
along the steps and then down the forest, and that takes a logarithmic number of rounds.

The last two Newton steps are taken with gradients. Each makes one more order of derivative exact.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbffg.engines.portable.sde import is_diffusion, path_of
from torchbffg.kernels.functions.derivatives import with_derivative
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianGuide
from torchbffg.kernels.gaussians.steps import Proposal, propose
from torchbffg.kernels.interface import Move
from torchbffg.planning.layout import Layout
from torchbffg.support import _modes, _random
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import eye, mv
from torchbffg.support._records import apply, concatenate_last, tensors_in

_MOST_ROUNDS = 10
# Composes each vertex's affine map [vertices, ..., d + 1, d + 1] with those of all its ancestors.
Descend = Callable[[Tensor], Tensor]


class _Guess(NamedTuple):
    states: Tensor  # at the vertices
    points: list[Tensor]  # for each group, at the start of each step


class _Steps:
    """The guided steps of one group, all at once, on noise with a row for each edge."""

    def __init__(self, guide: GaussianGuide, noise: Tensor) -> None:
        self.loop = guide.on_noise(noise)
        self.inputs, self.noise = self.loop.inputs, cast(Tensor, self.loop.inputs.z)
        self.tilted = self.inputs.auxiliary

    def proposal(self, x: Tensor) -> Proposal:
        assert self.inputs.true is not None
        return propose(x, *self.inputs.true.moments(x), self.inputs, self.tilted)

    def reached(self, x: Tensor, linear: bool) -> tuple[Tensor, Tensor]:
        """Where each step from x ends, and the Jacobian of that. The `linear` steps are those of the auxiliary."""
        inputs, tilted = self.inputs, self.tilted
        if linear or inputs.true is None:
            gain = tilted.gain @ (eye(x.shape[-1], x) if inputs.linear.matrix is None else inputs.linear.matrix)
            return inputs.guided_mean(tilted, inputs.linear.mean(x)) + mv(tilted.scale, self.noise), gain

        def ends(y: Tensor) -> tuple[Tensor]:
            proposal = self.proposal(y)
            return (proposal.nudged_mean + mv(proposal.scale, self.noise),)

        wanted = torch.is_grad_enabled()
        (reached,), jacobian = _modes.with_autograd(lambda: with_derivative(ends, x, wanted, fixed_jacobian=True))
        return reached, jacobian

    def integrated(self, points: Tensor) -> Tensor:
        """The points that torchsde reaches from the first of these."""
        return path_of(self.inputs, self.tilted, points[:, 0])[:, :-1] if is_diffusion(self.loop) else points


class Shooting:
    """The guided paths from the roots' states `start`, with a guide and its noise for each group of the layout."""

    def __init__(
        self, layout: Layout, guides: Sequence[GaussianGuide], start: Tensor, noises: Sequence[Tensor], descend: Descend
    ) -> None:
        self.layout, self.descend, self.steps = layout, descend, list(map(_Steps, guides, noises))
        self.lanes = (*noises[0].shape[1:-1], start.shape[-1])
        self.start = start.expand(len(layout.roots), *self.lanes)
        self._generators: _random.States = {}

    def _at_centres(self) -> _Guess:
        centres = [own.inputs.centre.detach().expand(*own.noise.shape[:2], *self.lanes) for own in self.steps]
        states = torch.cat([self.start.detach(), *(own[:, 0] for own in centres)])[self.layout.by_vertex]
        return self._joined(states, [own[:, 1:] for own in centres])

    def _joined(self, states: Tensor, inner: Sequence[Tensor]) -> _Guess:
        starts = (group.starts(states).unsqueeze(1) for group in self.layout.groups)
        return _Guess(states, [torch.cat(both, 1) for both in zip(starts, inner)])

    def _newton(self, guess: _Guess, linear: bool = False) -> _Guess:
        """Newton's step. A function that draws random numbers draws the same ones each time."""
        _random.restore(self._generators)
        states, size, layout, composed = guess.states, self.lanes[-1], self.layout, []
        corner = pad(states.new_ones(1, 1), (size, 0, size, 0))
        for group, steps, points in zip(layout.groups, self.steps, guess.points):
            reached, jacobian = steps.reached(points, linear)
            gap = reached - torch.cat([points[:, 1:], states[group.rows].unsqueeze(1)], 1)
            maps, span = pad(concatenate_last([jacobian, gap.unsqueeze(-1)]), (0, 0, 0, 1)) + corner, 1
            while span < steps.loop.steps:
                maps, span = torch.cat([maps[:, :span], maps[:, span:] @ maps[:, :-span]], 1), 2 * span
            composed.append(maps)
        at_roots = pad((self.start - states[layout.roots]).unsqueeze(-1), (size, 0, 0, 1)) + corner
        moves = self.descend(torch.cat([at_roots, *(maps[:, -1] for maps in composed)])[layout.by_vertex])[..., -1]
        inner = [
            points[:, 1:] + mv(maps[:, :-1, ..., :size, :], group.starts(moves).unsqueeze(1))
            for group, maps, points in zip(layout.groups, composed, guess.points)
        ]
        return self._joined(states + moves[..., :size], inner)

    def _moves(self, guess: _Guess, weighted: bool) -> list[Move]:
        _random.restore(self._generators)
        return [
            Move(
                guess.states,
                own.proposal(points).weight(own.noise).sum(1) if weighted and own.inputs.true else None,
                points if own.loop.keep_carries else None,
            )
            for own, points in zip(self.steps, guess.points)
        ]

    def of_the_auxiliary(self) -> list[Move]:
        """The paths that the linear steps would take, for which one Newton step is exact."""
        return self._moves(self._newton(self._at_centres(), linear=True), weighted=False)

    def _shot(self, guess: _Guess) -> _Guess:
        return guess._replace(points=list(map(_Steps.integrated, self.steps, guess.points)))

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

    def solve(self, functions: Sequence[UserFunction]) -> list[Move] | None:
        """The moves along all edges. None if Newton's method did not converge, as such paths are not guided draws."""
        if not any(own.inputs.true for own in self.steps):
            return self.of_the_auxiliary()
        dtypes = {self.start.dtype, *(function.recording.coarsest_dtype for function in functions)}
        eps = max(torch.finfo(dtype).eps for dtype in dtypes)
        near = min(eps, torch.finfo(torch.float32).eps) ** 0.2  # a float32 network on float64 data can do no better
        with torch.no_grad():
            if (guess := self._settled(near, any(function.recording.random for function in functions))) is None:
                return None
        read = tensors_in(([own.inputs for own in self.steps], self.start, [f.recording.result for f in functions]))
        wanted = any(tensor.requires_grad for tensor in read)  # or else the Jacobians alone would ask for a gradient
        with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
            before = self._newton(guess)
            guess = self._newton(before)
            if not holds("shooting has converged", _change(before, guess) <= near**3, shortcut=True):
                return None
            return self._moves(guess, weighted=True)


@torch.no_grad()
def _change(before: _Guess, after: _Guess) -> Tensor:
    """The largest move of a vertex, in units of the spread of the states."""
    spread = (after.states - after.states[:1]).abs().flatten(0, -2).mean(0)
    rounding = 1e2 * torch.finfo(spread.dtype).eps * after.states.abs()
    return (((after.states - before.states).abs() - rounding).clamp_min(0) / spread.clamp_min(1e-30)).amax()
