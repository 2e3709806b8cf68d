"""Gaussian rules on a state in blocks: the dense rule of one block, with the blocks as its last batch axis."""

import dataclasses
from collections.abc import Iterator
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import NumericalError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.functions.in_blocks import InBlocks
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, GaussianGuide
from torchbffg.kernels.gaussians.noise import variances
from torchbffg.kernels.gaussians.observations import LinearObservation, check_use
from torchbffg.kernels.gaussians.steps import LinearStep
from torchbffg.kernels.interface import Fit, LoopCall, Move, Part, Reference, Rule, SteppedAuxiliary, SteppedGuide
from torchbffg.kernels.parameters import as_matrix, as_vector
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.messages import GaussianMessage, Message
from torchbffg.messages.blocks import BlockMessage, dense_matrix, from_blocks, in_blocks
from torchbffg.messages.space import Space
from torchbffg.messages.tilt import Pins
from torchbffg.support import _records
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import LOG_2PI, diagonal


def axes(value: object) -> int:
    """0 for a number or for nothing, 1 for a vector, and more for a matrix or a function."""
    if isinstance(value, list | tuple):
        return 1 + axes(value[0]) if value else 1
    return value.ndim if isinstance(value, Tensor | np.ndarray) else 2 * callable(value)


def allows_blocks(setting: Setting) -> bool:
    return not (setting.space.states or setting.space.parts or setting.pairing) and setting.parents == 1


def is_large(setting: Setting) -> bool:
    return allows_blocks(setting) and setting.space.bulk > 1


def diagonal_space(setting: Setting) -> Space:
    return Space(setting.space.size, blocks=setting.space.size)


def points_space(setting: Setting, points: int) -> Space:
    size = setting.space.size
    require(not size % points, f"A state of {size} numbers is not {points} points with as many coordinates each.")
    return Space(size, blocks=size // points, shared=True)


def require_points(points: object) -> None:
    require(points is None or (isinstance(points, int) and points > 0), f"points must be a count, not {points!r}.")


def block_setting(setting: Setting, space: Space) -> Setting:
    """The setting of a single block."""
    return setting._replace(space=Space(space.size // space.blocks), typical=in_blocks(setting.typical, space.blocks))


def block_matrix(value: object, space: Space, like: Tensor, name: str, square: bool = True) -> Tensor:
    """One matrix for each block, [*batch, blocks or 1, n, m], from a shared matrix or from a diagonal."""
    if not space.shared:
        return as_vector(value, space.size, like, name)[..., None, None]
    points = space.size // space.blocks
    return as_matrix(value, points, points if square else None, like, name).unsqueeze(-3)


def block_vector(value: object, space: Space, like: Tensor, name: str) -> Tensor:
    return in_blocks(as_vector(value, space.size, like, name), space.blocks)


def _block_edges(edges: Edges) -> Edges:
    length, time, covariates = _records.apply(lambda x: x.unsqueeze(-2), (edges.length, edges.time, edges.covariates))
    return Edges(length, time, covariates, edges.grids)


class BlockRule(Rule):
    def __init__(self, inner: Rule, space: Space) -> None:
        self.inner, self.space, own = inner, space, inner.traits
        self.functions = [cast(InBlocks, function).function for function in inner.functions]
        self.traits = own._replace(
            batch_shape=own.batch_shape[:-1], noise_size=own.noise_size * space.blocks, takes_noisy_pins=False
        )

    def auxiliary(self, edges: Edges, fit: Fit) -> "BlockAuxiliary":
        count = self.space.blocks
        reference = _records.apply(lambda x: in_blocks(x, count), fit.reference)
        inner = self.inner.auxiliary(_block_edges(edges), fit._replace(reference=reference))
        assert isinstance(inner, GaussianAuxiliary)
        return BlockAuxiliary(dataclasses.replace(inner, blocks=count, shared=self.space.shared))

    def path(self, points: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        return self.inner.path(points, edges)


class BlockAuxiliary(SteppedAuxiliary):
    inner: GaussianAuxiliary

    def pull_call(self, message: Message) -> LoopCall[tuple[Message, Tensor | None]]:
        assert isinstance(message, BlockMessage)
        return self.inner.pull_call(message.blocks).then(
            lambda ran: (BlockMessage(cast(GaussianMessage, ran[0])), ran[1])
        )

    def guide(self, message: Message, between: Tensor | None) -> "BlockGuide":
        return BlockGuide(message, between, self.inner)

    def dense(self) -> GaussianAuxiliary:
        """Its linear steps, on whole states."""
        (matrix, offset, scale), count = self.inner.linear, self.inner.blocks
        matrix = None if matrix is None else dense_matrix(matrix, count)
        linear = LinearStep(matrix, from_blocks(offset, count), dense_matrix(scale, count))
        return GaussianAuxiliary(linear, count=self.inner.count)

    def parts(self, reference: Reference | None = None) -> Iterator[Part]:
        yield Part(self.inner, 0, _records.apply(lambda x: in_blocks(x, self.inner.blocks), reference))


class BlockGuide(SteppedGuide):
    auxiliary: GaussianAuxiliary

    def _inner(self) -> GaussianGuide:
        return self.auxiliary.guide(cast(BlockMessage, self.message).blocks, self.between)

    def draw_call(self, x: Tensor, noise: Tensor) -> LoopCall[Move]:
        count = self.auxiliary.blocks

        def joined(move: Move) -> Move:
            y, points = _records.apply(lambda states: from_blocks(states, count), (move.state, move.points))
            return Move(y, None if move.log_weight is None else move.log_weight.sum(-1), points)

        return self._inner().draw_call(in_blocks(x, count), in_blocks(noise, count)).then(joined)

    def score(self, x: Tensor, move: Move) -> tuple[Tensor, Tensor | None]:
        x, y, points = _records.apply(lambda z: in_blocks(z, self.auxiliary.blocks), (x, move.state, move.points))
        return _records.apply(lambda terms: terms.sum(-1), self._inner().score(x, Move(y, None, points)))


class BlockObservation(LinearObservation):
    """An observation of each coordinate on its own: its matrix and its covariance are diagonal."""

    def message(self, readings: Readings, covariates: Tensor | None, reference: Tensor | None) -> BlockMessage:  # type: ignore[override]
        check_use(readings)
        (matrix, offset, _), typical, (near, known) = self._own(readings), self.setting.typical, readings.near
        lever = torch.ones_like(typical) if matrix is None else diagonal(matrix)
        offset = torch.zeros_like(typical) if offset is None else offset
        variance = variances(self._covariance(readings))
        if not holds("the noise has a density", (variance >= 0) & variance.isfinite()):
            raise NumericalError("The variances of the observation must be finite, and must not be negative.")
        centre = ((near - offset) / lever).detach()
        centre = torch.where(centre.isfinite() if known is None else centre.isfinite() & known, centre, typical)
        noisy, exact = readings.seen & (variance > 0), readings.seen & (variance == 0)
        variance, gap = torch.where(noisy, variance, 1), (readings.y - offset - lever * centre) * noisy
        c = -0.5 * (gap.square() / variance + variance.log() + LOG_2PI * noisy.to(gap.dtype))
        terms = c, lever * gap / variance, lever.square() * noisy / variance, centre
        c, F, H, centre = (in_blocks(x, self.setting.space.blocks) for x in terms)
        pins = None
        if not holds("nothing is seen exactly", ~exact):
            rows, value = (in_blocks(x * exact, self.setting.space.blocks) for x in (lever, readings.y - offset))
            pins = Pins(torch.diag_embed(rows), value)
        return BlockMessage(GaussianMessage(c.sum(-1), F, torch.diag_embed(H), centre, pins))
