"""The paper's continuous form, solved by torchsde.

    dX = (b + a·r) dt + σ dW,    d log Ψ = ((b − b̃)ᵀr − ½ tr((a − ã)(H − rrᵀ))) dt,    r = F − HX.

(c, F, H)(t) come from the auxiliary's exact transitions, never from an explicit solver of the Riccati equation,
which blows up when the observations are sharp.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torchsde
from torch import Tensor, nn

from torchbffg.errors import InputError, require
from torchbffg.kernels.diffusions.brownian import GivenBrownian
from torchbffg.kernels.diffusions.euler import EulerErrors, EulerRule, Sde
from torchbffg.kernels.diffusions.linear_sde import LinearSde, exact_transition
from torchbffg.kernels.discretisation import Discretised, EulerSteps, StepError
from torchbffg.kernels.functions.user_function import UserFunction
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Family, Fit, Move, Reference
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import Quadratic
from torchbffg.support import _records
from torchbffg.support._linalg import diagonal, dot, mv, safe_sqrt
from torchbffg.support._modes import Substitution


class Knots(NamedTuple):
    """Tables [edges, knots, ...] of all that the solver reads at the times where it reads them."""

    h: Tensor  # the length of the step that the knot lies in
    t: Tensor
    auxiliary: LinearSde
    diffusion: Tensor | None  # the true one, if it is constant
    covariates: Tensor | None


class ContinuousRule(EulerRule):
    """A diffusion drawn by a solver of torchsde. For `srk`, the filter runs on four knots a step."""

    def __init__(self, sde: Sde, setting: Setting, solver: str, noise_type: str, adjoint: bool) -> None:
        super().__init__(sde, setting)
        self.solver, self.adjoint, self.knots = solver, adjoint, 4 if solver == "srk" else 1
        noise_size = self.traits.noise_size * (2 if solver == "srk" else 1)  # srk also takes space-time Lévy areas
        self.traits = self.traits._replace(
            noise_size=noise_size, takes_noisy_pins=False, work=None, families=frozenset([Family.SOLVER])
        )
        if not isinstance(sde.diffusion, UserFunction) or not sde.diffusion.reads_state:
            noise_type = "additive"
        elif noise_type == "general":
            noise_type = "scalar" if self.rank == 1 else "diagonal" if sde.diffusion.diagonal else "general"
        self.noise_type = noise_type
        require(
            solver == "euler" or noise_type != "general",
            f'solver={solver!r} needs additive, diagonal or scalar noise. Use "euler" or "tilted", or set noise_type.',
        )
        require(
            not (adjoint and solver == "milstein" and noise_type == "scalar"),
            'With scalar noise, adjoint=True needs solver="euler".',
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        def at_knots(table: Tensor) -> Tensor:
            return table if table.shape[1] == 1 else table.repeat_interleave(self.knots, 1)

        sde, true, count = self.sde, self.true_step(edges), self.count * self.knots
        steps = sde.grid.times(edges, self.count).h
        h = at_knots(steps) / self.knots
        within = (torch.arange(count, device=h.device) % self.knots).reshape(1, -1, *[1] * (h.dim() - 2))
        t = at_knots(sde.grid.starts(edges, self.count)) + within * h
        constant = self.diffusion_table(edges) if isinstance(sde.diffusion, Tensor) else None
        if sde.given is None:
            matrix, offset, scale = self.fitted(true._replace(h=torch.ones_like(steps)), fit, edges)
            scale = constant if scale is None else scale
            assert scale is not None
            linear = _records.apply(at_knots, LinearSde(matrix, offset, scale))
            transitions = exact_transition([linear], h)
        else:
            linear, transitions = sde.given.at(t, edges), sde.given.transitions(t, h, edges)
        step = transitions.as_step()
        step = step._replace(matrix=None) if linear.matrix is None else step
        knots = Knots(h * self.knots, t, linear, constant, true.covariates)
        return _ContinuousAuxiliary(GaussianAuxiliary(step, count=count), knots, self, EulerErrors(self, edges))

    def diffusion_at(self, x: Tensor, knot: Knots) -> Tensor:
        diffusion = self.sde.diffusion
        value = knot.diffusion if isinstance(diffusion, Tensor) else diffusion(knot.t, x, knot.covariates)
        assert value is not None
        return value


class _ContinuousAuxiliary(HasLinearFilter, Discretised):
    knots: Knots
    rule: ContinuousRule
    errors: EulerErrors

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage)
        if message.pins is not None and self.rule.sde.given and not self.rule.sde.shared:
            last = _records.apply(lambda table: table[:, -1], self.knots)
            true, given = (
                message.pins.matrix @ σ
                for σ in (self.rule.diffusion_at(message.centre, last), last.auxiliary.diffusion)
            )
            require(
                torch.allclose(true @ true.mT, given @ given.mT, rtol=1e-2, atol=0),
                "At an exact observation the continuous form needs the auxiliary to have the same diffusion. "
                'Leave the auxiliary out, or use solver="tilted".',
            )
        pulled, starts = self.filter.pull_to_starts(message, engine)
        return pulled, _ContinuousGuide(self.knots, self.rule, message, starts)

    @property
    def guided_by_hand(self) -> bool:
        return not self.rule.traits.linearises

    @property
    def has_default_steps(self) -> bool:
        return not self.rule.sde.grid.chosen

    def step_error(self, along: Reference | None, engine: Engine, is_fitted: bool) -> StepError | None:
        return self.errors.step_error(None, along, engine)

    def timing_error(self) -> Tensor | None:
        return self.errors.timing_error()

    def euler_steps(self, along: Reference | None, engine: Engine) -> EulerSteps | None:
        matrix = self.knots.auxiliary.matrix if self.rule.traits.linearises else None
        return self.errors.euler_steps(None if matrix is None else matrix[:, :: self.rule.knots], along, engine)


class _ContinuousGuide(EdgeGuide):
    knots: Knots
    rule: ContinuousRule
    message: GaussianMessage
    starts: Tensor  # the packed message at each knot

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        rule = self.rule
        z = noise.expand(*x.shape[:-1], -1).flatten(0, -2).unflatten(1, (-1, rule.count, rule.rank))
        if rule.noise_type == "diagonal":  # the log-weight is one more coordinate, with no noise of its own
            z = nn.functional.pad(z, (0, 1))
        brownian = GivenBrownian(*z.permute(1, 2, 0, 3))
        sde = _GuidedSde(rule, _Tables(self.knots, self.starts, self.message.centre.unsqueeze(1)), brownian, x.shape)
        start = nn.functional.pad(x.reshape(-1, x.shape[-1]), (0, 1))
        options = {"bm": brownian, "method": rule.solver, "dt": 1.0}
        if rule.adjoint and torch.is_grad_enabled():
            require(not noise.requires_grad, "adjoint=True gives no gradient in the noise. Turn it off to use NUTS.")
            reverse = "milstein" if rule.noise_type == "diagonal" and rule.solver == "milstein" else "euler"
            path = torchsde.sdeint_adjoint(
                sde, start, brownian.clock(), adjoint_params=sde.inputs(), adjoint_method=reverse, **options
            )
        else:
            path = torchsde.sdeint(sde, start, brownian.clock(), **options)
        path = path.reshape(-1, *x.shape[:-1], x.shape[-1] + 1).movedim(0, 1)
        end, pins = path[:, -1, ..., :-1], self.message.pins
        if pins is not None:
            end = end + mv(torch.linalg.pinv(pins.matrix), pins.gap(end))
        return Move(end, path[:, -1, ..., -1], path[:, :-1, ..., :-1])

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError(f'A path has an exact density only under solver="tilted", not {self.rule.solver!r}.')


class _Tables(NamedTuple):
    knot: Knots
    terms: Tensor
    centre: Tensor


class _GuidedSde(nn.Module):
    """The guided SDE and its log-weight, as torchsde takes them, on the clock of step numbers."""

    sde_type = "ito"

    def __init__(self, rule: ContinuousRule, tables: _Tables, brownian: GivenBrownian, shape: torch.Size) -> None:
        super().__init__()
        self.rule, self.tables, self.brownian, self.shape = rule, tables, brownian, shape
        self.noise_type = rule.noise_type
        self.aliases: dict[int, Tensor] = {}

    def inputs(self) -> list[Tensor]:
        """What the adjoint differentiates in. They are aliases, or one that depends on another would count twice."""

        def alias(tensor: Tensor) -> Tensor:
            return self.aliases.setdefault(id(tensor), tensor.view_as(tensor)) if tensor.requires_grad else tensor

        self.originals, self.tables = self.tables, _records.apply(alias, self.tables)
        _records.apply(alias, [function.recording.sources for function in self.rule.functions])
        return list(self.aliases.values())

    def _read(self, t: Tensor, y: Tensor) -> tuple[Tensor, _Tables, Tensor]:
        """The state, the tables at this knot, and h. The last step keeps its first message, as H may be ∞ later."""
        step, knots, h = self.brownian.step, self.rule.knots, self.tables.knot.h
        knot = step * knots if step == self.rule.count - 1 or knots == 1 else round(float(t) * knots)
        tables = _records.apply(lambda table: table[:, knot if table.shape[1] > 1 else 0], self.tables)
        return y[:, :-1].reshape(self.shape), tables, h[:, step * knots if h.shape[1] > 1 else 0]

    def _with_aliases(self, call: Callable[[], Tensor]) -> Tensor:
        if not self.aliases:
            return call()
        with Substitution(lambda tensor: self.aliases.get(id(tensor), tensor)):
            return call()

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        x, (knot, terms, centre), h = self._read(t, y)
        g, (B, β, given) = Quadratic.unpack(terms), knot.auxiliary
        r, σ = g.slope(x - centre), self._with_aliases(lambda: self.rule.diffusion_at(x, knot))
        a, b = σ @ σ.mT, self._with_aliases(lambda: self.rule.sde.drift(knot.t, x, knot.covariates))
        rate = dot(b - β - (0 if B is None else mv(B, x)), r)
        if not self.rule.sde.shared:
            excess = a - given @ given.mT
            rate = rate - 0.5 * ((excess * g.H).sum((-2, -1)) - dot(r, mv(excess, r)))
        return (h * torch.cat([b + mv(a, r), rate.unsqueeze(-1)], -1)).reshape(y.shape)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        x, tables, h = self._read(t, y)
        σ = safe_sqrt(h).unsqueeze(-1) * self._with_aliases(lambda: self.rule.diffusion_at(x, tables.knot))
        σ = σ.expand(*self.shape, -1).flatten(0, -3)
        return (
            nn.functional.pad(diagonal(σ), (0, 1))
            if self.noise_type == "diagonal"
            else nn.functional.pad(σ, (0, 0, 0, 1))
        )
