"""The law of a root. As in the paper, it is a rule on an edge from an artificial vertex, whose state is ignored."""

import contextlib
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MultivariateNormal, Normal

from torchbffg import _private
from torchbffg.errors import InputError
from torchbffg.kernels import steps
from torchbffg.kernels.base import as_table, as_tensor, require, tensors_in
from torchbffg.kernels.compose import Product, part_sites
from torchbffg.kernels.finite import MatrixStep
from torchbffg.kernels.gaussian import GaussianStep
from torchbffg.kernels.root_law import distribution_tensors
from torchbffg.kernels.rule import Context, Edges, Move, Reference, Rule, Site
from torchbffg.kernels.sensors import Affine
from torchbffg.messages.space import Space


def _is_parts(root: Any) -> bool:
    return isinstance(root, tuple)


def _mean(root: Any, like: Tensor) -> Tensor:
    """[*batch, d]."""
    if isinstance(root, Categorical):
        return like.new_zeros(1)
    if isinstance(root, Distribution):
        try:
            root = root.mean.nan_to_num(0, 0, 0)
        except NotImplementedError:
            raise InputError(f"The root's {type(root).__name__} has no mean, which its guide needs.") from None
    return torch.atleast_1d(as_tensor(root, like, "root"))


def root_sizes(root: Any, like: Tensor) -> Any:
    return tuple(root_sizes(part, like) for part in root) if _is_parts(root) else _mean(root, like).shape[-1]


def root_tensors(root: Any) -> list[Tensor]:
    """Those that say which dtype the root has."""
    if _is_parts(root):
        return [tensor for part in root for tensor in root_tensors(part)]
    return distribution_tensors(root) if isinstance(root, Distribution) else tensors_in(root)


def anchor_of(root: Any, space: Space, like: Tensor) -> Tensor:
    if space.parts:
        return torch.cat([anchor_of(part, own, like) for part, own in zip(root, space.parts)])
    if space.states:
        return like.new_zeros(space.size)
    mean = _mean(root, like).detach()
    return mean if mean.dim() == 1 else mean.flatten(0, -2).mean(0)


def root_rule(root: Any, site: Site) -> Rule:
    like, space = site.anchor, site.space
    if space.parts:
        return Product([root_rule(part, own) for part, own in zip(root, part_sites(site))], site)
    if not isinstance(root, Distribution):
        value = _mean(root, like)
        if space.states:
            whole = value.shape[-1] in (1, space.size) and bool(
                ((value == value.round()) & (value >= 0) & (value < space.states)).all()
            )
            require(
                whole,
                f"A fixed root must be one of the states 0 to {space.states - 1}. "
                "For probabilities, pass root=Categorical(probs).",
            )
        return Fixed(value.expand(*value.shape[:-1], space.size), value.shape[:-1], space)
    if space.states:
        require(
            isinstance(root, Categorical) and root.probs.shape[-1] == space.states,
            f"The root of a finite model must be a state, or a Categorical over {space.states} states.",
        )
        probabilities = as_tensor(root.probs, like, "root")  # type: ignore[attr-defined]
        probabilities = probabilities / probabilities.sum(-1, keepdim=True)
        return MatrixStep(site, probabilities.unsqueeze(-2).expand(*probabilities.shape[:-1], space.states, -1), None)
    require(
        not getattr(root.support, "is_discrete", False),
        f"The root's {type(root).__name__} is discrete. Real states and counts need a fixed root or a continuous law.",
    )
    base = root
    while isinstance(base, Independent):
        base = base.base_dist
    mean = _mean(root, like)
    if isinstance(base, MultivariateNormal):
        covariance = as_tensor(base.covariance_matrix, like, "root")
    else:
        covariance = torch.diag_embed(torch.atleast_1d(as_tensor(root.variance.nan_to_num(100.0, 100.0), like, "root")))
    normal = Affine(like.new_zeros(space.size, space.size), mean, covariance)
    return (
        GaussianStep(site, {}, None, normal)
        if isinstance(base, Normal | MultivariateNormal)
        else _Reweighted(base, site, normal)
    )


class _Constant(NamedTuple):
    c: Tensor

    def evaluate(self, x: Tensor) -> Tensor:
        return self.c


class Fixed(Rule):
    exact = takes_noisy_pins = True

    def __init__(self, value: Tensor, batch_shape: tuple[int, ...], space: Space) -> None:
        self.value, self.batch_shape, self.space = value, batch_shape, space

    def prepare(self, edges: Edges, reference: Reference | None) -> Tensor:
        """A value with more axes than its batch shape is one for each root."""
        if self.value.dim() > len(self.batch_shape) + 1:
            return self.value.reshape(len(self.value), *edges.length.shape[1:-1], -1)
        return as_table(self.value, 1, edges)[:, 0]

    def pull(self, message: Any, plan: Tensor) -> tuple[Any, None]:
        return _Constant(message.evaluate(plan) + log_pinned(message, plan)), None

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        return Move(x + context.plan)

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, None]:
        return _log_indicator(move.state - context.plan, context.plan), None

    def push(self, measure: Tensor, context: Context) -> Tensor:
        mass = self.space.point_mass(context.plan)
        return torch.zeros_like(measure) + torch.nn.functional.pad(mass, (0, measure.shape[-1] - mass.shape[-1]))


def _log_indicator(gap: Tensor, scale: Tensor) -> Tensor:
    """0 where the gap is rounding, and −inf elsewhere."""
    missed = (gap.abs() > 1e3 * torch.finfo(gap.dtype).eps * (1 + scale.abs())).any(-1)
    return gap.new_zeros(missed.shape).masked_fill(missed, -math.inf)


def log_pinned(message: Any, x: Tensor) -> Any:
    """0 where x agrees with the message's exact observations, and −inf where it does not."""
    if hasattr(message, "parts"):
        return sum(map(log_pinned, message.parts, x.split(message.sizes, -1)))
    pins = getattr(message, "exact_pins", None)
    return 0 if pins is None else _log_indicator(pins.gap(x), pins.value)


class _Reweighted(GaussianStep):
    """Any continuous prior, proposed from the normal law with its moments."""

    def __init__(self, prior: Distribution, site: Site, normal: Affine) -> None:
        super().__init__(site, {}, None, normal)
        self.prior, self.exact = prior, False
        _private.skip_validation(prior)

    def prepare(self, edges: Edges, reference: Reference | None) -> dict[str, Tensor]:
        return super().prepare(edges, reference) | self._own_tables(edges)

    def _from_prior(self, noise: Tensor) -> Tensor:
        """Draws of the prior itself, as a function of the noise: by inversion, or else with the noise as their seed."""
        with contextlib.suppress(NotImplementedError):
            if not self.prior.event_shape:
                eps = torch.finfo(noise.dtype).eps
                return self.prior.icdf(torch.special.ndtr(noise).clamp(eps, 1 - eps)).to(noise)
        with torch.random.fork_rng(devices=[noise.device] * noise.is_cuda):
            torch.manual_seed(hash(tuple(noise.flatten()[:4].tolist())) % 2**63)
            prior = self.prior.expand(noise.shape[:-1] if self.prior.event_shape else noise.shape)
            return (prior.rsample() if prior.has_rsample else prior.sample()).to(noise)

    def _log_prior(self, y: Tensor) -> Tensor:
        prior = self.prior
        inside = prior.support.check(y)  # type: ignore[union-attr]
        safe = torch.where(inside.unsqueeze(-1) if prior.event_shape else inside, y, self.site.anchor)
        true = prior.log_prob(safe).masked_fill(~inside, -math.inf)
        return true if prior.event_shape else true.sum(-1)

    def score(self, x: Tensor, move: Move, context: Context) -> tuple[Tensor, Tensor]:
        y, pairing = move.state, self.site.pairing_of(self.batch_shape)
        if pairing:
            rows = (y, context.plan["covariates"][:, 0])
            true = pairing.call(lambda y, _: self._log_prior(y), rows, self.batch_shape, 0, timed=False)
        else:
            true = self._log_prior(y)
        if not self.site.guided:
            return true, torch.zeros_like(true)
        return true, true - steps.score_step(x.unsqueeze(1), y.unsqueeze(1), self._tables(context), {})[0][:, 0]

    def guide(self, x: Tensor, noise: Tensor, context: Context) -> Move:
        if not self.site.guided and not self.site.pairing:
            return Move(x + self._from_prior(noise))
        move = super().guide(x, noise, context)
        log_weight = self.score(x, move, context)[1]
        dead = (log_weight == -math.inf).unsqueeze(-1)  # moved inside the support, so that the dynamics stay finite
        return Move(torch.where(dead, self.site.anchor, move.state), log_weight)
