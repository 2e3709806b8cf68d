"""The law of a root. As in the paper, it is a rule on an edge from an artificial vertex, whose state is ignored."""

import contextlib
import math
from typing import TypeAlias

import numpy as np
import torch
from pyro.distributions import Empirical
from torch import Tensor
from torch.distributions import Categorical, Distribution, Independent, MultivariateNormal, Normal

from torchbffg.errors import InputError, listing, require
from torchbffg.graph.index import GraphIndex
from torchbffg.kernels.chains.steps import FiniteAuxiliary, MatrixRule, is_dense
from torchbffg.kernels.compositions.product import ProductRule, part_settings
from torchbffg.kernels.gaussians.edges import GaussianRule, GivenAffine, HasLinearFilter
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Move, Rule, Traits
from torchbffg.kernels.parameters import Numbers, as_tensor, by_edge
from torchbffg.kernels.roots.cloud import CloudRule, WholeCloud, particles_of
from torchbffg.kernels.roots.diffuse import Diffuse, DiffuseRule
from torchbffg.kernels.roots.law import distribution_tensors, unshared
from torchbffg.kernels.roots.pins import log_indicator, log_pinned
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.kernels.switching.edges import RegimeRootRule
from torchbffg.messages import FiniteMessage, GaussianMessage, Message
from torchbffg.messages.space import Sizes, Space
from torchbffg.support import _private
from torchbffg.support._linalg import normal_log_density
from torchbffg.support._random import seeded
from torchbffg.support._records import tensors_in, total

Root: TypeAlias = "Numbers | Distribution | str | tuple[Root, ...]"
_WIDE = 100.0  # the variance that guides a root whose own is not finite


class ObservedRoots:
    """root="observed": each root is fixed at its own y. The `values` are [roots, d]."""

    def __init__(self, word: str, index: GraphIndex, like: Tensor) -> None:
        require(word == "observed", f'The root must be a value, a distribution, "observed" or "diffuse", not {word!r}.')
        require("y" in index.fields, 'root="observed" needs observations.')
        self.values = index.fields["y"][index.tensor(index.schedule.roots)].to(like)
        unseen = index.schedule.roots[index.host["y"].isnan().any(1).numpy()[index.schedule.roots]]
        if len(unseen):
            names = listing(map(index.name, np.asarray(unseen)))
            raise InputError(f'root="observed" needs every column at every root, but {names} has a gap.')


def _mean(root: object, like: Tensor) -> Tensor:
    """The root's mean [*batch, d], or its value if it is fixed."""
    if isinstance(root, Empirical):
        points, log_share = particles_of(root, like)
        return log_share.exp() @ points
    if isinstance(root.base_dist if isinstance(root, Independent) else root, Categorical):
        return like.new_zeros(1)
    if isinstance(root, Diffuse):
        return root.near
    if isinstance(root, str):
        raise InputError(f"The root of a part of the state cannot be {root!r:.20}. Give it a value or a distribution.")
    if isinstance(root, Distribution):
        try:
            root = root.mean.nan_to_num(0, 0, 0)
        except NotImplementedError:
            raise InputError(f"The root's {type(root).__name__} has no mean, which its guide needs.") from None
    mean = root.values if isinstance(root, ObservedRoots) else as_tensor(root, like, "root")
    return mean if mean.dim() else mean.unsqueeze(0)


def root_sizes(root: object, like: Tensor) -> Sizes:
    if isinstance(root, WholeCloud):
        return root.sizes
    return tuple(root_sizes(part, like) for part in root) if isinstance(root, tuple) else _mean(root, like).shape[-1]


def root_tensors(root: object) -> list[Tensor]:
    """The tensors that decide the root's dtype."""
    if isinstance(root, tuple):
        return [tensor for part in root for tensor in root_tensors(part)]
    return distribution_tensors(root) if isinstance(root, Distribution) else tensors_in(root)


def typical_state(root: object, space: Space, like: Tensor) -> Tensor:
    """A typical state [d]: the root's mean, averaged over any batch."""
    if isinstance(root, tuple):
        return torch.cat([typical_state(part, own, like) for part, own in zip(root, space.parts)])
    if space.states:
        return like.new_zeros(space.size)
    mean = _mean(root, like).detach()
    return space.valid(mean if mean.dim() == 1 else mean.flatten(0, -2).mean(0))


def root_rule(root: object, setting: Setting) -> Rule:
    like, space = setting.typical, setting.space
    if isinstance(root, tuple):
        rules = [root_rule(part, own) for part, own in zip(root, part_settings(setting))]
        return (RegimeRootRule if space.switching else ProductRule)(rules, setting)
    if isinstance(root, Diffuse):
        require(not space.states, 'root="diffuse" is for real states. For finite ones, give a uniform Categorical.')
        return DiffuseRule(setting)
    if not isinstance(root, Distribution):
        return _FixedRule(_mean(root, like), setting, one_each=isinstance(root, ObservedRoots))
    if isinstance(root, Empirical):
        return CloudRule(root, setting)
    if space.states and isinstance(root, Independent) and isinstance(root.base_dist, Categorical):
        return _SiteRule(as_tensor(root.base_dist.probs, like, "root"), setting)
    if space.states:
        if not isinstance(root, Categorical) or root.probs.shape[-1] != space.states:
            raise InputError(
                f"The root of a finite model must be a state, or a Categorical over {space.states} states."
            )
        row = as_tensor(root.probs, like, "root").unsqueeze(-2)
        return MatrixRule(setting, (row / row.sum(-1, keepdim=True)).expand(*row.shape[:-2], space.states, -1), None)
    require(
        not getattr(root.support, "is_discrete", False),
        f"The root's {type(root).__name__} is discrete. Real states and counts need a fixed root or a continuous law.",
    )
    base = root
    while isinstance(base, Independent):
        base = base.base_dist
    if isinstance(base, MultivariateNormal):
        covariance = as_tensor(base.covariance_matrix, like, "root")
    else:
        covariance = torch.diag_embed(_mean(root.variance.nan_to_num(_WIDE, _WIDE), like))
    normal = GaussianRule(
        setting, None, GivenAffine(like.new_zeros(space.size, space.size), _mean(root, like), covariance)
    )
    return (
        normal
        if isinstance(base, Normal | MultivariateNormal)
        else _ReweightedRule(unshared(base, like.device), normal)
    )


class _SiteRule(MatrixRule):
    """Each site has probabilities of its own, [sites, states]."""

    def __init__(self, rows: Tensor, setting: Setting) -> None:
        shape = [setting.space.size, setting.space.states]
        require(list(rows.shape) == shape, f"A root for each site needs probabilities {shape}, not {list(rows.shape)}.")
        self.by_site = rows.unsqueeze(-2).expand(-1, rows.shape[-1], -1)
        super().__init__(setting, self.by_site[0], None)

    def auxiliary(self, edges: Edges, fit: Fit) -> FiniteAuxiliary:
        matrix = by_edge(self.by_site, 3, self.setting, edges)
        return FiniteAuxiliary(matrix, None, is_dense(matrix))


class _FixedRule(Rule):
    """A known state [*batch, d]; or [roots, d], if there is one for each root."""

    def __init__(self, value: Tensor, setting: Setting, one_each: bool) -> None:
        space = setting.space
        if space.states and not one_each:
            require(
                value.shape[-1] in (1, space.size) and bool((value == space.valid(value)).all()),
                f"A fixed root must be one of the states 0 to {space.states - 1}. "
                "For probabilities, pass root=Categorical(probs).",
            )
            value = value.expand(*value.shape[:-1], space.size)
        self.value, self.setting, self.one_each = value, setting, one_each
        self.traits = Traits(() if one_each else value.shape[:-1], exact=True, takes_noisy_pins=True)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        if self.one_each:
            return FixedRoot(self.value.reshape(len(self.value), *edges.length.shape[1:-1], -1), self.setting.space)
        return FixedRoot(by_edge(self.value, 1, self.setting, edges).squeeze(1), self.setting.space)


class FixedRoot(EdgeAuxiliary, EdgeGuide):
    value: Tensor
    space: Space

    def integrate(self, message: Message) -> Tensor:
        """log g at the root's value."""
        log_g, pinned = message.evaluate(self.value), log_pinned(message, self.value)
        return log_g + pinned if isinstance(pinned, Tensor) else log_g

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        log_g, nothing = self.integrate(message), torch.zeros_like(self.value)
        flat = self.space.flat(nothing)
        assert isinstance(flat, GaussianMessage | FiniteMessage)
        c = log_g if isinstance(flat, GaussianMessage) else log_g.unsqueeze(-1).expand(*log_g.shape, self.space.size)
        return flat._replace(c=c / (self.space.size if self.space.states else 1)), self

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return Move(x + self.value)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, None]:
        return log_indicator(move.state - self.value, self.value), None

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        mass = self.space.point_mass(self.value)
        return torch.zeros_like(measure) + torch.nn.functional.pad(mass, (0, measure.shape[-1] - mass.shape[-1]))


class _ReweightedRule(Rule):
    """Any continuous prior, proposed from the normal law with its moments."""

    def __init__(self, prior: Distribution, normal: GaussianRule) -> None:
        self.prior, self.normal, self.setting = prior, normal, normal.setting
        self.traits = normal.traits._replace(exact=False)
        _private.skip_validation(prior)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        return Reweighted(self.normal.auxiliary(edges, fit), self, edges.covariates, fit.guided)

    def can_jump(self) -> bool:
        return True

    def log_prior(self, y: Tensor, covariates: Tensor | None = None) -> Tensor:
        prior, pairing = self.prior, self.setting.pairing_of(self.traits.batch_shape)
        if pairing and covariates is not None:
            return pairing.call(
                lambda y, _: self.log_prior(y), (y, covariates), self.traits.batch_shape, 0, timed=False
            )
        assert prior.support is not None
        inside = prior.support.check(y)
        safe = torch.where(inside.unsqueeze(-1) if prior.event_shape else inside, y, self.setting.typical)
        log_density: Tensor = prior.log_prob(safe).masked_fill(~inside, -math.inf)
        return log_density if prior.event_shape else log_density.sum(-1)

    def from_prior(self, noise: Tensor) -> Tensor:
        """Draws of the prior itself, as a function of the noise: by inversion, or else with the noise as their seed."""
        with contextlib.suppress(NotImplementedError):
            if not self.prior.event_shape:
                eps = torch.finfo(noise.dtype).eps
                return self.prior.icdf(torch.special.ndtr(noise).clamp(eps, 1 - eps)).to(noise)
        with seeded(hash(tuple(noise.flatten()[:4].tolist())) % 2**63, [noise.device]):
            prior: Distribution = self.prior.expand(noise.shape[:-1] if self.prior.event_shape else noise.shape)
            return (prior.rsample() if prior.has_rsample else prior.sample()).to(noise)


class Reweighted(HasLinearFilter):
    rule: _ReweightedRule
    covariates: Tensor | None
    guided: bool

    def log_ratio(self, y: Tensor) -> Tensor:
        """The log of the prior's density over that of its normal stand-in."""
        _, mean, scale = self.filter.linear
        return self.rule.log_prior(y, self.covariates) - normal_log_density(y - mean[:, 0], scale[:, 0])

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        pulled, guide = self.filter.pull(message, engine)
        return pulled, ReweightedGuide(self, guide)


class ReweightedGuide(EdgeGuide):
    auxiliary: Reweighted
    normal: EdgeGuide

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        true = self.auxiliary.rule.log_prior(move.state, self.auxiliary.covariates)
        if not self.auxiliary.guided:
            return true, None
        normal, log_weight = self.normal.score(x, move)
        return true, total(true - normal, log_weight)

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        rule = self.auxiliary.rule
        if not self.auxiliary.guided and not rule.setting.pairing:
            return Move(x + rule.from_prior(noise))
        move = self.normal.draw(x, noise, engine)
        true, log_weight = self.score(x, move)
        dead = (true == -math.inf).unsqueeze(-1)  # moved inside the support, so that the dynamics stay finite
        return Move(torch.where(dead, rule.setting.typical, move.state), log_weight)
