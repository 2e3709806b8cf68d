"""The one interface through which paths are steered, whatever kind of guide does that."""

import dataclasses
from typing import TYPE_CHECKING

from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.kernels.interface import EdgeGuide, Engine, Move
from torchbffg.planning.process import Paths
from torchbffg.support import _records

if TYPE_CHECKING:
    from torchbffg.sweeps.backward import Filtered


class Guide:
    """A way to steer paths toward the data. Subclass it, override `propose`, and pass an instance as `Model(guide=)`.

    Every move along an edge is a function of standard normal noise. A guide of your own draws that noise from another
    law, and gives the ratio of the two densities, so the weights stay exact. It may also be an `nn.Module`.

    Attributes:
        builds_on: "linearised", if unchanged noise is to give the library's guided move. With "bootstrap" it gives a
            move of the model itself.
        name: what `guided.guide` shows.

    Example:
        >>> class Wider(Guide):
        ...     def propose(self, noise, x, vertices):
        ...         return 1.1 * noise, (math.log(1.1) - 0.105 * noise**2).sum(-1)
    """

    builds_on = "linearised"
    # The library's own guides override `steer`, and say by these what a caller may expect of them.
    is_native = False  # it can run in compiled loops, so its particles are cheap
    has_density = False  # its paths have a `log_prob`
    is_myopic = False  # it sees only a few observations ahead, so it relies on many particles
    is_blind = False  # it sees none
    cloud: Paths | None = None  # the states that it was fitted to, if they are not those of the first filter

    @property
    def name(self) -> str:
        return type(self).__name__

    def propose(self, noise: Tensor, x: Tensor, vertices: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise to move by, and the log of its standard normal density over its density under this guide.

        Args:
            noise: [edges, particles, *batch, n], standard normal. It holds the noise of each step of the edge in turn.
            x: [edges, particles, *batch, d], the states at the edges' parents.
            vertices: [edges], the vertex that each edge leads to.

        The noise keeps its shape, and the logarithm has the shape [edges, particles, *batch].
        """
        raise NotImplementedError

    def steer(self, first: "Filtered") -> "Filtered":
        """Put this guide in the place of that which the `first` filter of the model has."""
        guiding, groups = first.guiding(), first.plan.layout.groups
        guides: list[EdgeGuide] = [_Proposed(own, g.owner_rows, self) for own, g in zip(guiding.group_guides, groups)]
        steered = dataclasses.replace(first, guide=self, replaced=first.linearised, own_guides=guides)
        return dataclasses.replace(steered, root_guide=guiding.root_guide, refilter=None)


class Linearised(Guide):
    """The guide that the backward filter itself gives."""

    name, is_native, has_density = "linearised", True, True

    def steer(self, first: "Filtered") -> "Filtered":
        return first


class _Proposed(EdgeGuide):
    inner: EdgeGuide
    vertices: Tensor
    guide: Guide

    def draw(self, x: Tensor, noise: Tensor, engine: Engine) -> Move:
        lead = _records.common_shape(x.shape[:-1], noise.shape[:-1])
        z, log_ratio = self.guide.propose(noise.expand(*lead, -1), x.expand(*lead, -1), self.vertices)
        require(
            z.shape == (*lead, noise.shape[-1]) and log_ratio.shape == lead,
            f"{self.guide.name}.propose must return noise of shape {[*lead, noise.shape[-1]]} and a logarithm of shape "
            f"{list(lead)}, not {list(z.shape)} and {list(log_ratio.shape)}.",
        )
        move = self.inner.draw(x, z.to(noise), engine)
        return move._replace(log_weight=_records.total(move.log_weight, log_ratio.to(noise)))

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        raise InputError(f"Paths under {self.guide.name} have no log_prob. Use draw() and its log_weight.")
