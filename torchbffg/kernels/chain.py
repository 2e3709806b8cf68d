"""The rule of every Gaussian kernel: the steps of `steps`, run along edges by either engine."""

import contextlib
import functools
import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbffg import _nest, fused
from torchbffg._linalg import mv, psd_root
from torchbffg.fused import Operand, Route
from torchbffg.kernels import scan, solvers, steps
from torchbffg.kernels.functions import UserFunction
from torchbffg.kernels.rule import Context, Edges, Move, Rule, Site, add_weights
from torchbffg.messages import GaussianMessage

FUSED_SIZE = 10
_AUXILIARY = ("matrix", "offset", "scale")


class GaussianChain(Rule):
    """A plan is a dict of tables. A memo is the packed message at the end of each step, or None for one step."""

    simulated_by_torchsde = False
    checkpointed = False
    takes_noisy_pins = True

    def __init__(self, site: Site, calls: dict[str, UserFunction], batch_shape: tuple[int, ...], rank: int) -> None:
        self.site, self.calls, self.batch_shape, self.rank = site, calls, batch_shape, rank
        self.functions = {name: call.recording for name, call in calls.items()}
        self.noise_size, self.exact, self.unfused = rank, not calls, None
        if max(site.space.size, rank) > FUSED_SIZE:
            self.unfused = f"the state has more than {FUSED_SIZE} dimensions"
        elif any(call.batch_shape for call in calls.values()):
            self.unfused = "a function has parameters with batch dimensions"

    def _own_tables(self, edges: Edges) -> dict[str, Tensor]:
        """What the true step reads, if it is a single one."""
        tables = {"t": edges.time.unsqueeze(1)} if self.calls else {}
        return tables if edges.covariates is None else tables | {"covariates": edges.covariates.unsqueeze(1)}

    def linearised(self, x: Tensor | None, plan: dict[str, Tensor]) -> dict[str, Tensor]:
        """The mean Jacobian at the points x [edges, steps, paths, ..., d], its intercept, and the mean noise."""
        calls = {name: call for name, call in self.calls.items() if name != "correction"}
        if x is None:
            size = self.site.space.size
            zeros = plan["t"].new_zeros(*[1] * (plan["t"].dim() - 1), size, size * self.site.parents)
            return {"matrix": zeros, "offset": zeros[..., 0]} | (
                {"scale": zeros[..., :size]} if "noise" in calls else {}
            )
        s = {name: plan[name] for name in ("h", "t", "covariates") if name in plan} | {"x": x}
        names = ["x", "value", "jacobian"] + ["covariance"] * ("noise" in calls)
        functions = {name: call.recording for name, call in calls.items()}
        count = max(table.shape[1] for table in s.values())
        means = None
        if self.site.engine != "portable" and x.dim() == 4 and not (self.unfused or fused.obstacle(x, functions)):
            with contextlib.suppress(fused.Unsupported):
                outputs = dict.fromkeys(names, "lanes")
                route, nothing = Route.apart(len(x)), x.new_zeros(1, 1, 0)
                _, sums = fused.sweep(
                    steps.linearise_step, (), route, nothing, s, functions, steps=count, up=False, outputs=outputs
                )
                means = {name: sums.pop(name) / x.shape[2] for name in names}
        if means is None:
            s["x"] = x.expand(-1, count, *x.shape[2:])
            means = {
                name: value.mean(2, keepdim=True) for name, value in steps.linearise_step(None, s, calls)[1].items()
            }
        if means["jacobian"].requires_grad and not all(mean.isfinite().all() for mean in means.values()):
            means = {name: mean.detach() for name, mean in means.items()}  # or one infinite slope spoils every gradient
        means = {name: means.pop(name).nan_to_num(0, 0, 0) for name in names}  # any finite auxiliary is valid
        tables = {"matrix": means["jacobian"], "offset": means["value"] - mv(means["jacobian"], means["x"])}
        return tables | {"scale": psd_root(means["covariance"], strict=False)} if "covariance" in means else tables

    def variance(self, plan: dict[str, Tensor]) -> Tensor:
        scale = plan["scale"]
        return scale.square().sum(-1).flatten(0, -2).mean(0) * self.points

    def _flags(self, like: Tensor) -> dict[str, Tensor]:
        return _flags(self.points, like.dim(), like.dtype, like.device) if self.points > 1 else {}

    def _frame(self, message: GaussianMessage) -> dict[str, Tensor]:
        tables = {"centre": message.centre}
        if message.pins is not None:
            tables |= {f"pin_{name}": table for name, table in message.pins._asdict().items()}
        return {name: table.unsqueeze(1) for name, table in tables.items()}

    def _tables(self, context: Context) -> dict[str, Any]:
        message, memo, plan = context
        terms = message.pack().unsqueeze(1) if memo is None else memo
        flags = {} if message.pins is None else self._flags(terms)
        return plan | self._frame(message) | flags | {"terms": terms}

    def _by_step(self, noise: Tensor) -> Tensor:
        return noise.unflatten(-1, (self.points, self.rank)).movedim(-2, 1)

    # The portable engine

    def pull(self, message: GaussianMessage, plan: dict[str, Tensor]) -> tuple[GaussianMessage, Tensor | None]:
        if self.points == 1:
            (s,) = _nest.by_step({name: plan.get(name) for name in _AUXILIARY}, 1)
            return message.pull(s["matrix"], s["offset"], s["scale"]), None  # type: ignore[arg-type]
        pulled, starts = self.pull_to_starts(message, plan)
        return pulled, torch.cat([starts[:, 1:], message.pack().unsqueeze(1).expand_as(starts[:, :1])], 1)

    def pull_to_starts(self, message: GaussianMessage, plan: dict[str, Tensor]) -> tuple[GaussianMessage, Tensor]:
        """As `pull`, but keeping the message at the start of each step. All steps are pulled at once."""
        one_step = plan.get("matrix"), plan["offset"], plan["scale"] @ plan["scale"].mT
        matrix, offset, covariance = scan.to_the_end(one_step, self.points)
        at_end = _nest.apply(lambda x: x.unsqueeze(1), message)
        starts = at_end.pull(matrix, offset, psd_root(covariance, strict=False)).pack()
        terms = (
            starts[:, 0] if message.pins is None else starts[:, 0] + 0 * starts[:, -1].detach()
        )  # NaN if the last step is
        return message._replace(pins=None).unpack(terms), starts

    def pull_chain(self, messages: GaussianMessage, plan: dict[str, Tensor]) -> GaussianMessage | None:
        if self.points > 1:
            return None
        return scan.gaussian(messages, *(plan[name][:, 0] if name in plan else None for name in _AUXILIARY))  # type: ignore[arg-type]

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        s = self._tables(context)
        s |= {"tilt": steps.tilted(s, s["scale"]), "z": self._by_step(noise)}
        if not self.simulated_by_torchsde:
            y, outputs = steps.guide_step(x, _nest.by_step(s, 1)[0], self.calls)
            return Move(y, outputs.get("log_weight"))
        saving = self.checkpointed and torch.is_grad_enabled()
        stride = math.isqrt(self.points) if saving else self.points
        points, log_weight = [], None
        for start in range(0, self.points, stride):
            part = _nest.apply(lambda t, k=start: t if t.shape[1] == 1 else t[:, k : k + stride], s)
            path, more = checkpoint(self._simulate, x, part, use_reentrant=False) if saving else self._simulate(x, part)
            x, log_weight = path[:, -1], add_weights(log_weight, more)
            points.append(path[:, :-1])
        return Move(x, log_weight, torch.cat(points, 1) if saving else points[0])

    def _simulate(self, x: Tensor, s: dict[str, Any]) -> tuple[Tensor, Tensor]:
        tables = _nest.by_step(s, s["z"].shape[1])
        results: dict[int, Any] = {}
        later = self.calls.keys() == {"mean"} and "true_scale" not in s  # then the weights need only the means

        def law(k: int, x: Tensor) -> tuple[Tensor, Tensor]:
            known = steps.moments(x, tables[k], self.calls)
            proposal = steps.propose(x, tables[k], {} if later else self.calls, known)
            results[k] = known[0] if later else proposal.weight(tables[k]["z"])
            pushed = proposal.mean if proposal.push is None else proposal.mean + mv(proposal.scale, proposal.push)
            return pushed, proposal.scale

        path = solvers.euler(law, x, s["z"])
        found = torch.stack(list(results.values()), 1)
        return path, (steps.shared_weight(path[:, :-1], found, s, s["tilt"]) if later else found).sum(1)

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor | None]:
        starts = x.unsqueeze(1) if move.points is None else move.points
        ends = (
            move.state.unsqueeze(1) if move.points is None else torch.cat([starts[:, 1:], move.state.unsqueeze(1)], 1)
        )
        log_density, log_weight = steps.score_step(starts, ends, self._tables(context), self.calls)
        return log_density.sum(1), None if log_weight is None else log_weight.sum(1)

    def push(self, measure: Tensor, context: Context) -> Tensor:
        if not self.exact:
            return super().push(measure, context)
        return steps.push_step(measure, _nest.by_step(self._tables(context), 1)[0], {})[0]

    # The fused engine

    def _operands(self, context: Context) -> dict[str, Any]:
        s = self._tables(context)
        by_child = ["centre", "pin_matrix", "pin_value", "pin_variance"] + ["terms"] * (context.memo is None)
        return s | {name: Operand(s[name], "child") for name in by_child if name in s}

    def pull_fused(
        self, messages: GaussianMessage, plan: dict[str, Tensor], route: Route
    ) -> tuple[GaussianMessage, Any]:
        frame = self._frame(messages)
        s: dict[str, Any] = {name: plan[name] for name in _AUXILIARY if name in plan} | self._flags(frame["centre"])
        s |= {name: Operand(table, "child") for name, table in frame.items()}
        s["parent_centre"] = Operand(frame["centre"], "parent")
        outputs = {"before": "all"} if self.points > 1 else {}
        terms = messages.pack()
        terms = terms.expand(route.size, *terms.shape[1:]) if len(terms) == 1 else terms
        terms, kept = fused.sweep(steps.pull_step, (), route, terms, s, {}, steps=self.points, up=True, outputs=outputs)
        return messages.unpack(terms), kept.get("before")

    def guide_fused(self, states: Tensor, noise: Tensor, context: Context, route: Route) -> Move:
        s = self._operands(context) | {"z": Operand(self._by_step(noise), "child")}
        outputs = ({} if self.exact else {"log_weight": "steps"}) | (
            {"before": "all"} if self.simulated_by_torchsde else {}
        )
        states, kept = fused.sweep(
            steps.guide_step, (), route, states, s, self.functions, steps=self.points, up=False, outputs=outputs
        )
        return Move(states, None if self.exact else kept["log_weight"][:, 0], kept.get("before"))

    def push_fused(self, measures: Tensor, context: Context, route: Route) -> Tensor:
        return fused.sweep(
            steps.push_step, (), route, measures, self._operands(context), {}, steps=1, up=False, outputs={}
        )[0]


@functools.lru_cache(maxsize=32)
def _flags(count: int, dims: int, dtype: torch.dtype, device: torch.device) -> dict[str, Tensor]:
    with torch.inference_mode(False):
        number = torch.arange(count, device=device).reshape(1, count, *[1] * (dims - 2))
        return {"first": (number == 0).to(dtype), "last": (number == count - 1).to(dtype)}
