"""The rules of a `Simulator`: one for a step that was recorded, and one for a step that can only be called."""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import DataWarning, InputError
from torchbffg.kernels.discretisation import Discretised, EulerSteps
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary
from torchbffg.kernels.grid import Grid
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Family, Fit, Move, Reference, Rule, Traits
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.simulators.edges import (
    NO_DENSITY,
    NO_EXACT_OBSERVATIONS,
    ProgramAuxiliary,
    guided_work,
    linear_steps,
    unguided,
)
from torchbffg.kernels.simulators.steps import UserProgram
from torchbffg.messages import GaussianMessage, Message
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import eye
from torchbffg.support._random import seeded

_MOST_COMPILED = 24  # coordinates. A guided step costs d² for each draw, so it compiles further than a Gaussian one


class SimulatorRule(Rule):
    """`draws` is how many numbers one step draws, and they are all normal if the step is `smooth`."""

    def __init__(self, function: UserFunction, grid: Grid | None, draws: int, smooth: bool, setting: Setting) -> None:
        self.function, self.functions, self.setting, self.draws = function, [function], setting, max(draws, 1)
        self.grid = (grid or Grid(1, None, "uniform")).on(setting)
        self.steps, size = self.grid.count(setting.longest_edge), setting.space.size
        self.traits = Traits(
            function.batch_shape,
            self.steps * self.draws,
            self.steps,
            continuous=grid is not None,
            linearises=True,
            smooth=smooth,
            work=size**2 if size <= _MOST_COMPILED else size**3,
            families=frozenset([Family.PROGRAM]),
            counts=not smooth,
            guided_work=guided_work(self.draws, size),
        )

    def reads_length(self) -> bool:
        def after(h: float) -> Tensor:
            with torch.no_grad(), seeded(0, [x.device]):
                clock = as_tensor([self.setting.times[0], h], x, "time")
                return self.function.plain(clock, x, *covariates).nan_to_num(0)

        if self.traits.continuous:
            return True
        _, x, *covariates = self.function.trial_points()[0]
        return not holds("ignores the length", after(self.setting.longest_edge) == after(self.setting.longest_edge / 2))

    def program(self, edges: Edges) -> UserProgram:
        h, taken = self.grid.times(edges, self.steps).h, None
        if self.traits.continuous:
            h, taken = torch.where(h > 0, h, h.amax().detach().clamp_min(1e-3)), (h > 0).to(h.dtype)
        clock = _records.concatenate_last([self.grid.starts(edges, self.steps), h])
        covariates = None if edges.covariates is None else edges.covariates.unsqueeze(1)
        return UserProgram(self.function, clock, covariates, h.new_zeros(*[1] * (h.dim() - 1), self.draws), taken)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        program = self.program(edges)
        if fit.reference is None:
            free = unguided(program, self.steps, self.setting.typical.expand(*program.zeros.shape[:-1], -1))
            return free if self.grid.chosen else dataclasses.replace(free, plain=_DefaultSteps(self, edges))
        linear = GaussianAuxiliary(linear_steps(program, self.steps, fit, None), count=self.steps)
        return ProgramAuxiliary(linear, program, self.steps, guided=True)

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return points, self.grid.times(edges, self.steps).marks[:, :-1].flatten(1)


class _DefaultSteps(Discretised):
    """The steps of a ready-made program that approximates a process in continuous time, as `models.sir` does."""

    rule: SimulatorRule
    edges: Edges

    def timing_error(self) -> None:
        return None

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps | None:
        if along is None:
            return None
        rule, h = self.rule, self.rule.grid.times(self.edges, self.rule.steps).h
        matrix = linear_steps(rule.program(self.edges), rule.steps, Fit(engine, along), None).matrix
        assert matrix is not None
        return EulerSteps(h, (matrix - eye(matrix.shape[-1], matrix)) / h.unsqueeze(-1), rule.steps, False, "Simulator")


class BlindRule(SimulatorRule):
    """A step that could not be recorded is called as it is. It draws from torch's generator, seeded by the noise."""

    def __init__(self, function: UserFunction, grid: Grid | None, reason: str, setting: Setting) -> None:
        super().__init__(function, grid, 1, False, setting)
        self.functions, reason = [], f"the step of a Simulator cannot be recorded: {reason}"
        self.traits = self.traits._replace(
            noise_size=1, linearises=False, work=None, families=frozenset([Family.OWN]), blind=reason
        )
        message = f"This model runs slowly, unguided and without gradients, because {reason}."
        warnings.warn(message, DataWarning, stacklevel=2)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        return _BlindEdges(self.program(edges), self.steps)


class _BlindEdges(EdgeAuxiliary, EdgeGuide):
    """It sends nothing to the parent, so the whole of the child's message is in its weight."""

    program: UserProgram
    steps: int
    message: GaussianMessage | None = None

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage)
        if message.pins is not None and message.pins.active.any():
            raise InputError(NO_EXACT_OBSERVATIONS)
        return GaussianMessage.flat(message.centre), _BlindEdges(self.program, self.steps, message)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        assert self.message is not None
        function: Callable[..., Tensor] = self.program.function
        points, seed, numpy_state = [], hash(tuple(noise.flatten()[:4].tolist())), np.random.get_state()
        with seeded(seed % 2**63, [x.device]), torch.no_grad():
            np.random.seed(seed % 2**32)
            for step in _records.by_step(self.program, self.steps):
                points.append(x.detach())
                y = function(step.t, x.detach(), step.covariates)
                x = y if step.taken is None else torch.where(step.taken > 0, y, x)
        np.random.set_state(numpy_state)
        return Move(x, self.message.evaluate(x), torch.stack(torch.broadcast_tensors(*points), 1))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError(NO_DENSITY)
