"""The paper's continuous form, solved by torchsde.

    dX = (b + a·r) dt + σ dW,    d log Ψ = ((b − b̃)ᵀr − ½ tr((a − ã)(H − rrᵀ))) dt,    r = F − HX.

(c, F, H)(t) come from the auxiliary's exact transitions, never from an explicit solver of the Riccati equation,
which blows up when the observations are sharp.
"""

from typing import Any

import torch
import torchsde
from torch import Tensor, nn

from torchbffg import _nest
from torchbffg._linalg import diagonal, dot, mv, safe_sqrt
from torchbffg._modes import Substitution
from torchbffg.errors import InputError
from torchbffg.kernels.base import as_table, require
from torchbffg.kernels.chain import GaussianChain
from torchbffg.kernels.linear_diffusion import as_plan, exact_transition
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Site
from torchbffg.kernels.solvers import Replayed
from torchbffg.kernels.tilted import TiltedScheme
from torchbffg.messages import GaussianMessage
from torchbffg.messages.tilt import Quadratic


class ContinuousForm(TiltedScheme):
    """`srk` reads its coefficients at quarters of a step, so for it the filter runs on four knots a step."""

    takes_noisy_pins = False

    def __init__(self, kernel: Any, site: Site, covariates: int) -> None:
        super().__init__(kernel, site, covariates)
        self.solver, self.adjoint = kernel.solver, kernel.adjoint
        self.unfused = f"solver={self.solver!r} is torchsde's"
        self.knots = 4 if self.solver == "srk" else 1
        noise = self.calls.get("noise")
        self.noise_type = "additive" if noise is None or not noise.reads_state else kernel.noise_type
        if self.noise_type == "general" and noise is not None:
            self.noise_type = "scalar" if self.rank == 1 else "diagonal" if noise.diagonal else "general"
        require(
            self.solver == "euler" or self.noise_type != "general",
            f"solver={self.solver!r} needs additive, diagonal or scalar noise. "
            'Use "euler" or "tilted", or set noise_type.',
        )
        require(
            not (self.adjoint and self.solver == "milstein" and self.noise_type == "scalar"),
            'With scalar noise, adjoint=True needs solver="euler".',
        )
        self.filter = GaussianChain(site, {}, self.batch_shape, site.space.size)

    def measure(self, lengths: Tensor) -> None:
        super().measure(lengths)
        self.filter.points = self.points * self.knots
        self.noise_size *= 2 if self.solver == "srk" else 1

    def _at_knots(self, table: Tensor) -> Tensor:
        return table if table.shape[1] == 1 else table.repeat_interleave(self.knots, 1)

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Any]:
        plan = self._own_tables(edges)
        h = self._at_knots(plan["h"]) / self.knots
        within = (torch.arange(self.filter.points, device=h.device) % self.knots).reshape(1, -1, *[1] * (h.dim() - 2))
        t = self._at_knots(self.grid.starts(edges, self.points)) + within * h
        sigma = None if self.sigma is None else as_table(self.sigma, 2, edges)
        if self.auxiliary is None:
            fitted = self._fitted(reference, plan | {"h": torch.ones_like(plan["h"])})
            tables: list[Any] = [fitted["matrix"], fitted["offset"], fitted.get("scale", sigma)]
            B, beta, stand_in = map(self._at_knots, tables)
            transitions = exact_transition([(B, beta, stand_in)], h)
        else:
            B, beta, stand_in = self.auxiliary.at(t, edges)  # type: ignore[assignment]
            transitions = self.auxiliary.transitions(t, h, edges)
        knots = {"h": h * self.knots, "t": t, "B": B, "beta": beta, "a": stand_in @ stand_in.mT, "sigma": sigma}
        steps = {name: table for name, table in as_plan(transitions).items() if name != "matrix" or B is not None}
        return steps | {"knots": knots | {"covariates": plan.get("covariates")}}

    def pull(self, message: GaussianMessage, plan: dict[str, Any]) -> tuple[GaussianMessage, Tensor]:
        """The memo holds the message at the start of each knot."""
        self._require_matching_noise(message, plan["knots"])
        return self.filter.pull_to_starts(message, plan)

    def _jacobian(self, plan: Any) -> Tensor:
        return plan["knots"]["B"][:, :: self.knots]

    def variance(self, plan: dict[str, Any]) -> Tensor:
        return self.filter.variance(plan)

    def pull_chain(self, messages: GaussianMessage, plan: dict[str, Tensor]) -> None:
        return None

    def _sigma(self, x: Tensor, s: dict[str, Any]) -> Tensor:
        return self.calls["noise"](s["t"], x, s["covariates"]) if s["sigma"] is None else s["sigma"]

    def _require_matching_noise(self, message: GaussianMessage, knots: dict[str, Any]) -> None:
        if message.pins is None or self.shared or self.auxiliary is None:
            return
        last = _nest.apply(lambda table: table[:, -1], knots)
        true = message.pins.matrix @ self._sigma(message.centre, last)
        if not torch.allclose(
            true @ true.mT, message.pins.matrix @ last["a"] @ message.pins.matrix.mT, rtol=1e-2, atol=0
        ):
            raise InputError(
                "At an exact observation the continuous form needs the auxiliary to have the same diffusion. "
                'Leave the auxiliary out, or use solver="tilted".'
            )

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        tables = context.plan["knots"] | {"terms": context.memo, "centre": context.message.centre.unsqueeze(1)}
        z = noise.expand(*x.shape[:-1], -1).reshape(
            -1, self.noise_size // (self.points * self.rank), self.points, self.rank
        )
        if self.noise_type == "diagonal":  # the log-weight is one more coordinate, with no noise of its own
            z = nn.functional.pad(z, (0, 1))
        brownian = Replayed(*z.permute(1, 2, 0, 3))
        sde = _Guided(self, tables, brownian, x.shape)
        start = nn.functional.pad(x.reshape(-1, x.shape[-1]), (0, 1))
        options = {"bm": brownian, "method": self.solver, "dt": 1.0}
        if self.adjoint and torch.is_grad_enabled():
            require(not noise.requires_grad, "adjoint=True gives no gradient in the noise. Turn it off to use NUTS.")
            reverse = "milstein" if self.noise_type == "diagonal" and self.solver == "milstein" else "euler"
            path = torchsde.sdeint_adjoint(
                sde, start, brownian.clock(), adjoint_params=sde.inputs(), adjoint_method=reverse, **options
            )
        else:
            path = torchsde.sdeint(sde, start, brownian.clock(), **options)
        path = path.reshape(-1, *x.shape[:-1], x.shape[-1] + 1).movedim(0, 1)
        end, pins = path[:, -1, ..., :-1], context.message.pins
        if pins is not None:
            end = end + mv(torch.linalg.pinv(pins.matrix), pins.gap(end))
        return Move(end, path[:, -1, ..., -1], path[:, :-1, ..., :-1])

    def score(self, x: Tensor, move: Move, context: Context) -> Any:
        raise InputError(f'A path has an exact density only under solver="tilted", not {self.solver!r}.')


class _Guided(nn.Module):
    """The guided SDE and its log-weight, on the clock of step numbers."""

    sde_type = "ito"

    def __init__(self, rule: ContinuousForm, tables: dict[str, Any], brownian: Replayed, shape: torch.Size) -> None:
        super().__init__()
        self.rule, self.tables, self.brownian, self.shape = rule, tables, brownian, shape
        self.noise_type = rule.noise_type
        self.aliases: dict[int, Tensor] = {}

    def inputs(self) -> list[Tensor]:
        """What the adjoint differentiates in. They are aliases, or one that depends on another would count twice."""

        def alias(tensor: Tensor) -> Tensor:
            return self.aliases.setdefault(id(tensor), tensor.view_as(tensor)) if tensor.requires_grad else tensor

        self.originals = self.tables
        self.tables = _nest.apply(alias, self.tables)
        for call in self.rule.calls.values():
            _nest.apply(alias, call.recording.sources)
        return list(self.aliases.values())

    def _read(self, t: Tensor, y: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """The last step keeps the message that it starts with: at its end H may be infinite."""
        step, knots = self.brownian.step, self.rule.knots
        knot = step * knots if step == self.rule.points - 1 or knots == 1 else round(float(t) * knots)
        s = _nest.apply(lambda table: table[:, knot if table.shape[1] > 1 else 0], self.tables)
        h = self.tables["h"]
        return y[:, :-1].reshape(self.shape), s | {"h": h[:, step * knots if h.shape[1] > 1 else 0]}

    def _user(self, function: Any, *args: Any) -> Tensor:
        if not self.aliases:
            return function(*args)
        with Substitution(lambda tensor: self.aliases.get(id(tensor), tensor)):
            return function(*args)

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        x, s = self._read(t, y)
        g = Quadratic.unpack(s["terms"])
        r, sigma = g.slope(x - s["centre"]), self._user(self.rule._sigma, x, s)
        a, b = sigma @ sigma.mT, self._user(self.rule.calls["mean"], s["t"], x, s["covariates"])
        rate = dot(b - s["beta"] - (0 if s["B"] is None else mv(s["B"], x)), r)
        if not self.rule.shared:
            rate = rate - 0.5 * (((a - s["a"]) * g.H).sum((-2, -1)) - dot(r, mv(a - s["a"], r)))
        return (s["h"] * torch.cat([b + mv(a, r), rate.unsqueeze(-1)], -1)).reshape(y.shape)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        x, s = self._read(t, y)
        sigma = (
            (safe_sqrt(s["h"]).unsqueeze(-1) * self._user(self.rule._sigma, x, s))
            .expand(*self.shape, -1)
            .flatten(0, -3)
        )
        return (
            nn.functional.pad(diagonal(sigma), (0, 1))
            if self.noise_type == "diagonal"
            else nn.functional.pad(sigma, (0, 0, 0, 1))
        )
