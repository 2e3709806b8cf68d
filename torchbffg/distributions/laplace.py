"""Laplace's approximation to the likelihood.

About any path, the logarithm of the joint density has an expansion to second order, which is a linear Gaussian model.
Its posterior mean is Newton's step toward the mode. At the mode, its likelihood is Laplace's approximation.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.errors import InputError, NumericalError
from torchbffg.guides.clouds import fixed_noise
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, GaussianGuide
from torchbffg.kernels.gaussians.expansion import costates, expanded, log_density, second_order
from torchbffg.kernels.interface import Family, Fit
from torchbffg.kernels.likelihoods.moment_matching import concave_part
from torchbffg.kernels.roots.rule import Reweighted
from torchbffg.messages import GaussianMessage, Message
from torchbffg.planning.binding import with_dense_messages
from torchbffg.planning.process import Process
from torchbffg.support import _records
from torchbffg.support._conventions import MOST_TRIES
from torchbffg.support._modes import isolated
from torchbffg.sweeps.auxiliary import Auxiliary, Form
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.filtering.backward import filter_backward
from torchbffg.sweeps.guiding.draw import WeightedPaths
from torchbffg.sweeps.guiding.forward import auxiliary_paths, guide_forward
from torchbffg.sweeps.observed import collect, collect_sharp

CLOSE = 1e-3  # a step of so few posterior standard deviations leaves an error of about its square


class Iterate(NamedTuple):
    """A path: its states at the vertices; and on the edges that are not linear, the start and costate of each step."""

    states: Tensor
    starts: list[Tensor]
    costates: list[Tensor]

    def toward(self, other: "Iterate", share: float) -> "Iterate":
        return other if share == 1 else _records.apply(partial(torch.lerp, weight=share), self, other)


class Step(NamedTuple):
    end: Iterate
    move: Tensor  # the change of every point [points, 1, *batch, d], in posterior standard deviations


def laplace_obstacle(filtered: Filtered) -> str | None:
    """Why a model that is not exact has no Laplace approximation, or None."""
    plan = filtered.plan
    if plan.space.states or plan.space.parts:
        return "the state is not one vector of real numbers"
    if not plan.index.schedule.is_forest:
        return "a vertex has several parents"
    if not plan.smooth or not all(own.families == {Family.GAUSSIAN} for own in plan.traits):
        return "a kernel or the root is neither Gaussian nor a diffusion with the default solver"
    if filtered.auxiliary.form.slack is not None:
        return "an exact observation is of a coordinate that no noise enters"
    return None


class Expansions:
    """The second-order expansions of a process, one about each path. The parts that they all share are made once."""

    def __init__(self, process: Process, sharp: bool) -> None:
        if process.plan.space.blocks:
            process = with_dense_messages(process, "Laplace's approximation needs that")
        self.process, self.plan, self.form = process, process.plan, Form(sharp=sharp)
        self._root = process.root.auxiliary(self.plan.root_edges, Fit(PORTABLE))
        self._edges = [
            cast(GaussianAuxiliary, rule.auxiliary(edges, Fit(engine, guided=False)))
            for rule, edges, engine in zip(process.rules, process.edges, self.plan.engines)
        ]
        self._curved = [number for number, own in enumerate(self._edges) if own.true is not None]
        self._exact = [
            rule.message(readings, covariates, None) if rule.traits.exact else None
            for rule, readings, covariates in process.observations
        ]

    def first(self, drawn: WeightedPaths) -> Iterate:
        paths = _records.apply(Tensor.detach, drawn.paths)
        along = (paths.along(self.plan.layout, number) for number in self._curved)
        starts = [own.start.unsqueeze(1) if own.points is None else own.points for own in along]
        return Iterate(paths.states, starts, list(map(torch.zeros_like, starts)))

    def about(self, path: Iterate, concave: bool = False) -> Filtered:
        """Filter the expansion. Unless it is made `concave`, the result is NaN where it has no maximum."""

        def bent(g: GaussianMessage) -> GaussianMessage:
            return g._replace(H=concave_part(g.H)) if concave else g

        root, edges, roots = self._root, list(self._edges), self.plan.layout.roots
        for number, x, costate in zip(self._curved, path.starts, path.costates):
            own = expanded(edges[number], x, costate)
            edges[number] = dataclasses.replace(own, potential=bent(cast(GaussianMessage, own.potential)))
        likelihoods: list[Message] = [
            exact or bent(second_order(partial(rule.log_prob, readings=own, covariates=u), path.states[own.rows]))
            for exact, (rule, own, u) in zip(self._exact, self.process.observations)
        ]
        evidence = (
            collect_sharp(likelihoods, self.process, True) if self.form.sharp else collect(likelihoods, self.plan)
        )
        if isinstance(root, Reweighted):
            ratio = bent(second_order(root.log_ratio, path.states[roots])).about(
                _records.take(cast(GaussianMessage, evidence), roots)
            )
            terms = evidence.pack().expand(*path.states.shape[:-1], -1)
            root, evidence = root.filter, evidence.unpack(terms.index_add(0, roots, ratio.pack()))
        return filter_backward(Auxiliary(self.process, self.form, root, list(edges), likelihoods, evidence, None))

    def step(self, path: Iterate, concave: bool = False) -> Step:
        """Newton's step. A second, random path shows how wide the posterior is in each coordinate."""
        filtered, noise = self.about(path, concave), fixed_noise(self.plan, 2)[:, :1]
        both = auxiliary_paths(filtered, torch.cat([0 * noise, noise], 1))
        along = (both.along(self.plan.layout, number) for number in self._curved)
        points = [own.start.unsqueeze(1) if own.points is None else own.points for own in along]
        starts = [x[:, :, :1] for x in points]
        guides = (cast(GaussianGuide, filtered.group_guides[number]) for number in self._curved)
        end = Iterate(both.states[:, :1], starts, list(map(costates, guides, starts)))
        with torch.no_grad():
            (new, drawn), old = _points(both.states, points).split(1, 1), _points(path.states, path.starts)
            width = (drawn - new).square().mean(0).sqrt() + torch.finfo(new.dtype).eps ** (1 / 3) * new.abs().amax(0)
            return Step(end, (new - old) / width.masked_fill(width == 0, 1) + 0 * filtered.totals.sum())

    def height(self, path: Iterate) -> float:
        """The density that the mode maximises, up to a constant. It ignores the coordinates that no noise enters."""
        layout, root, starts = self.plan.layout, self._root, dict(zip(self._curved, path.starts))
        terms = [rule.log_prob(path.states[own.rows], own, u) for rule, own, u in self.process.observations]
        x = path.states[layout.roots]
        terms += [root.log_ratio(x)] if isinstance(root, Reweighted) else []
        if isinstance(normal := getattr(root, "filter", root), GaussianAuxiliary):
            terms.append(log_density(normal, x.unsqueeze(1), x))
        for number, (group, edges) in enumerate(zip(layout.groups, self._edges)):
            x = starts[number] if number in starts else group.starts(path.states).unsqueeze(1)
            terms.append(log_density(edges, x, path.states[group.rows]))
        return float(sum(own.double().sum() for own in terms))

    @torch.no_grad()
    def mode(self, path: Iterate) -> Iterate:
        """Newton's steps, each halved until it climbs.

        One that never does is taken whole, as it may be needed to bring a coordinate without noise onto its path.
        """
        for _ in range(MOST_TRIES):
            step = self.step(path)
            if is_concave := not step.move.isfinite().all():
                step = self.step(path, concave=True)
            if not math.isfinite(size := float(step.move.abs().max())):
                break
            if size < CLOSE and not is_concave:
                return step.end
            halvings = math.ceil(math.log2(1 + size / CLOSE))  # until the step is too short to matter
            height, trials = self.height(path), (path.toward(step.end, 0.5**k) for k in range(halvings))
            path = next((own for own in trials if self.height(own) > height), step.end)
        raise NumericalError(
            "Newton's method found no mode of the paths, so there is no Laplace approximation. The density may have a "
            "kink or a ridge at its peak. Use log_likelihood(), which needs no mode."
        )


def noiseless(filtered: Filtered) -> WeightedPaths:
    """The path that a guide gives with no noise."""
    plan = filtered.plan
    return guide_forward(filtered, plan.like.new_zeros(plan.index.size, 1, *plan.batch_shape, plan.noise_size))


def _points(states: Tensor, starts: list[Tensor]) -> Tensor:
    return torch.cat([states, *(x.flatten(0, 1) for x in starts)])


@isolated
def laplace(filtered: Filtered) -> Tensor:
    """The approximation [graphs, 1, *batch]. Two last steps carry three derivatives of the mode in the parameters."""
    if reason := laplace_obstacle(filtered):
        raise InputError(f"There is no Laplace approximation where {reason}. Use log_likelihood().")
    expansions = Expansions(filtered.process, filtered.auxiliary.form.sharp)
    drawn = noiseless(filtered)
    with torch.set_grad_enabled(drawn.totals.requires_grad):
        path = expansions.mode(expansions.first(drawn))
        return expansions.about(expansions.step(expansions.step(path).end).end).totals
