"""Stage two: the auxiliary process, the tractable stand-in that backward filtering runs on."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchbffg.engines.portable import PORTABLE
from torchbffg.graph.readings import Readings
from torchbffg.kernels.diffusions.exact import ExactDiffusionRule, exact_auxiliaries
from torchbffg.kernels.gaussians.edges import GaussianAuxiliary, HasLinearFilter
from torchbffg.kernels.gaussians.nonlinear import GuidedObservation
from torchbffg.kernels.interface import EdgeAuxiliary, Fit, ObservationRule
from torchbffg.kernels.merge import MergeAuxiliary
from torchbffg.messages import Message
from torchbffg.messages.regimes import with_regimes
from torchbffg.planning.process import Paths, Process
from torchbffg.sweeps.observed import collect, collect_sharp


class Form(NamedTuple):
    """The choices behind an auxiliary that do not depend on reference paths."""

    guided: bool = True  # False for the unconditioned process, where g = 1
    splits: Tensor | None = None  # draws of the unconditioned process, which shape the splits between parents
    sharp: bool = False  # linear observations are kept out of H
    slack: Tensor | None = None  # [1, 1, *ones, d], for the square-root filter: see `GuidedStep.tilted`
    discount: float | None = None  # with the next, for the discounted guide: see `guides/logarithms.py`
    logarithms: Sequence[int] | None = None


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """Made by `Model.bind(graph)`, and read by `BackwardFilter`."""

    process: Process
    form: Form
    root: EdgeAuxiliary
    edges: list[EdgeAuxiliary]  # for each group of the layout
    likelihoods: list[Message]  # for each observation kernel, the auxiliary's likelihood of its rows
    evidence: Message  # those, fused at each vertex
    reference: Paths | None  # what the fitted parts were linearised about


class AuxiliaryFamily:
    """The auxiliaries of a process, one for each reference. The parts that they all share are made once.

    With no reference, a decoder searches for the state behind each row, from the `starts` [vertices, n, *batch, d].
    """

    def __init__(self, process: Process, form: Form = Form(), starts: Tensor | None = None) -> None:  # noqa: B008
        self.process, self.plan, self.form, self._starts = process, process.plan, form, starts
        self._root = process.root.auxiliary(self.plan.root_edges, Fit(PORTABLE, guided=form.guided))
        if form.slack is not None:
            self._root = _with_slack(self._root, 0 * form.slack)
        self._exact = self._exact_diffusions()
        self._edges = [
            None if traits.linearises and form.guided else self._edge(number)
            for number, traits in enumerate(self.plan.traits)
        ]
        self._is_fitted = form.guided and any(rule.traits.linearises for rule, _, _ in process.observations)
        self._unfitted = None if self._is_fitted else self._evidence(None, False)

    def about(
        self, reference: Paths | None, detach: bool = False, seen_at: Tensor | None = None, but_seen: bool = False
    ) -> Auxiliary:
        """Linearise about the reference, or about the data if there is none. `detach` gives the fit no gradient.

        The observations are fitted about the states `seen_at`, if those are given. `but_seen` leaves them a gradient.
        """
        states = reference.states if reference and seen_at is None else seen_at
        likelihoods, evidence = self.evidence(states, detach and not but_seen)
        if reference is None and self.plan.linearises and self.form.guided:
            reference = self.at_the_data(evidence)
        edges = [shared or self._edge(number, reference, detach) for number, shared in enumerate(self._edges)]
        return Auxiliary(self.process, self.form, self._root, edges, likelihoods, evidence, reference)

    def at_the_data(self, evidence: Message) -> Paths:
        guess = evidence.guess().detach().expand(self.plan.layout.size, 1, *self.plan.batch_shape, -1)
        return Paths(guess, [None] * len(self.plan.traits))

    def evidence(self, states: Tensor | None, detach: bool = False) -> tuple[list[Message], Message]:
        """The message of each observation kernel, and their product at each vertex."""
        if self._is_fitted and states is not None:
            return self._evidence(states, detach)
        self._unfitted = self._unfitted or self._evidence(None, detach)
        return self._unfitted

    def _exact_diffusions(self) -> dict[int, GaussianAuxiliary]:
        """Where several groups need matrix exponentials, as the regimes of an Ornstein–Uhlenbeck model do."""
        rules = {
            number: rule
            for number, rule in enumerate(self.process.rules)
            if isinstance(rule, ExactDiffusionRule) and rule.needs_exponential
        }
        edges = [self.process.edges[number] for number in rules]
        return dict(zip(rules, exact_auxiliaries(list(rules.values()), edges))) if rules else {}

    def _typical(self) -> Tensor:
        return self.process.typical.expand(self.plan.layout.size, *self.plan.ones, -1)

    def _edge(self, number: int, reference: Paths | None = None, detach: bool = False) -> EdgeAuxiliary:
        (guided, splits, _, slack, *_), layout = self.form, self.plan.layout
        fit = Fit(self.plan.engines[number], reference.along(layout, number) if reference else None, guided, detach)
        edge = self._exact.get(number) or self.process.rules[number].auxiliary(self.process.edges[number], fit)
        group = layout.groups[number]
        if not guided and isinstance(edge, GaussianAuxiliary):
            edge = dataclasses.replace(edge, flat=True)
        if group.arity > 1:
            draws = group.starts(self._typical() if splits is None else splits)
            return MergeAuxiliary(edge, group.arity, draws, flat=not guided)
        return edge if slack is None else _with_slack(edge, slack)

    def _evidence(self, states: Tensor | None, detach: bool) -> tuple[list[Message], Message]:
        if not self.form.guided:
            return [], with_regimes(self.plan.space.flat(self._typical()), self.plan.space)
        likelihoods = []
        for rule, readings, covariates in self.process.observations:
            near = states[readings.rows] if states is not None and rule.traits.linearises else None
            if states is None and self._starts is not None and (decoder := as_decoder(rule, readings)):
                near = decoder.search(readings, covariates, self._starts[readings.rows])
            is_constant = detach and rule.traits.linearises and isinstance(rule, GuidedObservation)  # no exact factor
            with torch.set_grad_enabled(torch.is_grad_enabled() and not is_constant):
                likelihoods.append(rule.message(readings, covariates, near))
        if self.form.sharp:
            return likelihoods, collect_sharp(likelihoods, self.process, centred=self.form.slack is None)
        return likelihoods, with_regimes(collect(likelihoods, self.plan), self.plan.space)


def _with_slack(auxiliary: EdgeAuxiliary, slack: Tensor) -> EdgeAuxiliary:
    if isinstance(auxiliary, HasLinearFilter):
        return dataclasses.replace(auxiliary, filter=dataclasses.replace(auxiliary.filter, slack=slack))
    return dataclasses.replace(auxiliary, slack=slack) if isinstance(auxiliary, GaussianAuxiliary) else auxiliary


def as_decoder(rule: ObservationRule, readings: Readings) -> GuidedObservation | None:
    """The rule, if it is a network to which a guide is fitted."""
    is_fitted = rule.traits.linearises and len(readings.informative)
    return rule if isinstance(rule, GuidedObservation) and is_fitted and rule.is_large else None


def has_decoder(process: Process) -> bool:
    return not process.plan.space.parts and any(as_decoder(rule, own) for rule, own, _ in process.observations)
