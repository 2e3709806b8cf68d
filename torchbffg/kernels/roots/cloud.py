"""A root that is a cloud of weighted particles. The guide picks one in proportion to its weight times g."""

import math
from collections.abc import Callable

import torch
from pyro.distributions import Empirical
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.chains.steps import as_uniform
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Move, Rule, Traits
from torchbffg.kernels.parameters import as_tensor
from torchbffg.kernels.roots.pins import log_pinned
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.finite import log_ratio
from torchbffg.messages.space import Sizes, Space
from torchbffg.support._conventions import DEFENCE


class WholeCloud(Empirical):
    """Particles of a state that may have parts, of these `sizes`."""

    def __init__(self, points: Tensor, log_weight: Tensor, sizes: Sizes) -> None:
        super().__init__(points, log_weight, validate_args=False)  # type: ignore[no-untyped-call]  # Pyro's own
        self.sizes = sizes


def particles_of(cloud: Empirical, like: Tensor) -> tuple[Tensor, Tensor]:
    """The states [n, d], and the logarithms of their shares."""
    require(
        not cloud.batch_shape and len(cloud.event_shape) <= 1,
        "An Empirical root takes samples [n] or [n, d], and log-weights [n]. It cannot have batch dimensions.",
    )
    points, log_weight = (as_tensor(own, like, "root") for own in (cloud.enumerate_support(), cloud.log_weights))
    return points.reshape(len(points), -1), log_weight.log_softmax(0)


class CloudRule(Rule):
    """It counts as not exact, because its posterior is not normal."""

    def __init__(self, cloud: Empirical, setting: Setting) -> None:
        (self.points, self.log_share), self.space = particles_of(cloud, setting.typical), setting.space
        require(
            self.points.shape[1] == self.space.size and bool((self.points == self.space.valid(self.points)).all()),
            f"Each sample of an Empirical root must be a valid state of {self.space.size} numbers.",
        )
        self.traits = Traits((), 1, smooth=False, takes_noisy_pins=True)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        shape = (1, -1, *edges.length.shape[2:-1])
        log_share = self.log_share.reshape(shape)
        return CloudRoot(self.points.reshape(*shape, self.space.size), log_share, log_share, self.space)


class CloudRoot(EdgeAuxiliary, EdgeGuide):
    """The particles [1, n, *ones, d], with their log-shares [roots or 1, n, *batch] with and without g."""

    points: Tensor
    log_share: Tensor
    log_prior: Tensor
    space: Space

    def reweighted(self, log_g: Callable[[Tensor], Tensor]) -> tuple[Tensor, "CloudRoot"]:
        """The logarithm of the mean of g, and the guide."""
        terms = (self.log_share + log_g(self.points)).nan_to_num(-math.inf, -math.inf, -math.inf)
        level = terms.logsumexp(1, keepdim=True)
        return level, CloudRoot(self.points, log_ratio(terms, level), self.log_prior, self.space)

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        level, guide = self.reweighted(lambda x: message.evaluate(x) + log_pinned(message, x))
        return GaussianMessage.flat(torch.zeros_like(self.points[:, :1]))._replace(c=level), guide

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        log_share = self.log_share.expand(len(noise), -1, *noise.shape[2:-1])
        shares = log_share.detach().double().exp().lerp(self.log_prior.detach().double().exp(), DEFENCE)
        cumulative = shares.movedim(1, -1).cumsum(-1)
        marks = as_uniform(noise[..., 0].double()).movedim(1, -1) * cumulative[..., -1:]
        chosen = torch.searchsorted(cumulative.contiguous(), marks.contiguous()).movedim(-1, 1)
        return Move(x + self.points.flatten(0, -2)[chosen], (log_share - shares.log().to(x)).gather(1, chosen))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError("Paths from an Empirical root have no log_prob. Use draw() and its log_weight.")

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        return torch.zeros_like(measure) + self.space.moments(self.points, self.log_share.exp()).unsqueeze(1)
