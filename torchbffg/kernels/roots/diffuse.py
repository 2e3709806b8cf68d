"""The exact diffuse start: each root has a flat prior, of density 1, and the likelihood is ∫ g(x) dx.

For any normal density p, that integral is the mean of g/p under p, and the posterior is p reweighted by g/p. So the
usual Gaussian step computes both exactly. Here p has the centre and the diagonal precision of g, so that g/p is mild.
"""

import torch
from torch import Tensor

from torchbffg.errors import NumericalError
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.interface import EdgeAuxiliary, EdgeGuide, Engine, Fit, Move, Rule, Traits
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.tilt import NoisyPins, Quadratic
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import LOG_2PI, cholesky, diagonal, mv, negligible


class Diffuse:
    """root="diffuse". `near` [d] is a state near the data, which stands for the root wherever one is needed."""

    def __init__(self, near: Tensor) -> None:
        self.near = near


class DiffuseRule(Rule):
    def __init__(self, setting: Setting) -> None:
        self.near, self.traits = setting.typical, Traits((), setting.space.size, exact=True, takes_noisy_pins=True)

    def auxiliary(self, edges: Edges, fit: Fit) -> EdgeAuxiliary:
        near = self.near.expand(*[1] * edges.length.dim(), -1)
        zeros = torch.diag_embed(0 * near)
        stand_in = GaussianAuxiliary(LinearStep(zeros, near, zeros))
        return DiffuseRoot(stand_in) if fit.guided else stand_in


def _with_proper_quadratic(g: GaussianMessage) -> GaussianMessage:
    """The same function, with a share w of each pin's precision moved into H, so that H alone shows what g determines.

    N(z; m, v) = exp(−½w(z − m)²) · N(z; m, v/(1 − wv)) / √(1 − wv), which also holds for v = 0.
    """
    if (pins := g.centred_pins) is None:
        return g
    precisions = diagonal(g.H).detach()
    variance = pins.variance if isinstance(pins, NoisyPins) else torch.zeros_like(pins.value)
    total = (2 * variance + mv(pins.matrix.square(), torch.where(precisions > 0, 1 / precisions, 1.0))).detach()
    w = torch.where(total > 0, 1 / total, 0.0)
    weighted, rest = pins.matrix * w.unsqueeze(-1), 1 - w * variance
    c = -0.5 * (w * pins.value.square() + rest.log()).sum(-1)
    moved = g.quadratic.plus(Quadratic(c, mv(weighted.mT, pins.value), weighted.mT @ pins.matrix))
    own = g.pins._replace(variance=variance / rest) if isinstance(g.pins, NoisyPins) else g.pins
    return GaussianMessage(*moved, g.centre, own)


class DiffuseRoot(HasLinearFilter):
    """Its `filter` only stands in for it, as a fixed root near the data."""

    @staticmethod
    def spread(g: GaussianMessage) -> Tensor:
        """The standard deviations [..., d] of the normal density that the integral is taken against."""
        return diagonal(_with_proper_quadratic(g).H).detach().rsqrt()

    def pull(self, message: Message, engine: Engine) -> tuple[Message, EdgeGuide]:
        assert isinstance(message, GaussianMessage)
        g, sd = _with_proper_quadratic(message), self.spread(message)
        root, factored = cholesky(g.H.detach() * sd.unsqueeze(-1) * sd.unsqueeze(-2))
        determined = factored & (diagonal(root).square() > 16 * negligible(root)).all(-1)
        if not holds("determined root", determined | g.H.isnan().any(-1).any(-1)):
            raise NumericalError(
                'root="diffuse" needs data that determine every coordinate of each root, and these do not. Leave out '
                "any series or column that has no data, or give the root a distribution."
            )
        scale = torch.diag_embed(sd)
        ratio = g._replace(c=g.c + (sd.log() + LOG_2PI / 2).sum(-1), H=g.H - torch.diag_embed(sd**-2))
        step = LinearStep(torch.zeros_like(scale).unsqueeze(1), g.centre.unsqueeze(1), scale.unsqueeze(1))
        pulled, guide = GaussianAuxiliary(step, slack=self.filter.slack).pull(ratio, engine)
        return pulled, _DiffuseGuide(guide)


class _DiffuseGuide(EdgeGuide):
    normal: EdgeGuide

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        return self.normal.draw(x, noise, engine)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, None]:
        return torch.zeros_like(move.state[..., 0]), None

    def marginal(self, measure: Tensor, engine: Engine) -> Tensor:
        return self.normal.marginal(measure, engine)
