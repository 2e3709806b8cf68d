"""Predict each observation of a series from the earlier ones, by a forward filter.

A bootstrap filter is right in the limit, whatever the model. But it collapses under a diffuse start, a sharp
observation or a large state, and may never recover. The Gaussian forward filter then takes its place.
"""

import dataclasses
import math
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torchbffg.distributions.checks import (
    Checks,
    as_checks,
    exactly,
    require_checkable,
    warn_of_unreliable,
    with_diffuse_terms,
)
from torchbffg.distributions.particles.smc import DEFAULT_PARTICLES, Particles
from torchbffg.distributions.particles.smoothing import SeriesFilter
from torchbffg.distributions.particles.weights import alive, effective_sample_size
from torchbffg.distributions.policy.choice import choose
from torchbffg.distributions.policy.settings import SETTINGS
from torchbffg.distributions.refits import FEWEST_DRAWS, given_states, mixture, pinned
from torchbffg.errors import require
from torchbffg.graph.schedule import places
from torchbffg.guides.clouds import MANY_PATHS
from torchbffg.guides.filtering import densely
from torchbffg.guides.forward_filter import filter_forward, program_obstacle
from torchbffg.guides.kinds import bootstrap
from torchbffg.guides.mixture import ROUNDS_TO_A_MODE
from torchbffg.kernels.roots.diffuse import DiffuseRule
from torchbffg.messages import GaussianMessage
from torchbffg.messages.space import Moments
from torchbffg.planning.binding import rebind
from torchbffg.support._linalg import mv, psd_root
from torchbffg.support._modes import isolated
from torchbffg.support._random import standard_normal
from torchbffg.sweeps.auxiliary import AuxiliaryFamily
from torchbffg.sweeps.filtered import Filtered
from torchbffg.sweeps.smoothing import cavity
from torchbffg.sweeps.smoothing.cavity import observed_rows, observed_vertices


@isolated
@torch.no_grad()
def one_step_ahead(filtered: Filtered, particles: int) -> Checks:
    require_checkable(filtered := densely(filtered))
    require(filtered.plan.index.schedule.is_series, "one_step_ahead needs series. On a tree, use leave_one_out.")
    if cavity.has_cavities(filtered):
        found = exactly([filtered], only_earlier=True)
        is_diffuse = isinstance(filtered.process.root, DiffuseRule)
        return as_checks(filtered, with_diffuse_terms(filtered, found) if is_diffuse else found)
    require(not pinned(filtered).any(), "Unless the model is exact, one_step_ahead needs observations with noise.")
    process = filtered.process
    if any(traits.exact_events for traits in filtered.plan.traits):
        process = rebind(process, process.parts._replace(weighs_events=True))
    run = SeriesFilter(free := bootstrap(process), particles)
    checks = _from_particles(free, run.states, run.prior_log_weight, run.log_weights)
    checks = checks if filtered.linearised.guide.is_myopic else _checked_by_the_total(filtered, checks, particles)
    warn_of_unreliable(checks, filtered, "Use more particles.")
    return checks


def _from_particles(filtered: Filtered, ahead: Tensor, log_weight: Tensor, after: Tensor | None = None) -> Checks:
    """The weighted states [vertices, particles, d] follow each vertex's law before its data. `after` is with those."""
    plan, process = filtered.plan, filtered.process
    scores = [rule.log_prob(ahead[own.rows], own, u).unsqueeze(-1) for rule, own, u in process.observations]
    terms, owners = alive(observed_rows(plan, scores)[..., 0]), observed_vertices(plan)
    before = log_weight[rows := plan.index.tensor(owners)]
    if process.parts.weighs_events and after is not None:  # the rest of a weight is the density of an exact entry
        entries = (after - torch.zeros_like(after).index_add(0, rows, terms) - log_weight).nan_to_num(0, 0, -torch.inf)
        terms = terms + entries[rows].masked_fill(plan.index.tensor(places(owners) > 0).unsqueeze(1), 0)
    for row in np.flatnonzero(np.bincount(owners)[owners] > 1):  # a repeated measurement comes after the earlier ones
        before[row] += terms[:row][plan.index.tensor(owners[:row] == owners[row])].sum(0)
    log_density = (before.log_softmax(1) + terms).logsumexp(1, keepdim=True)
    found = mixture(given_states(process, ahead, log_density), before.softmax(1))
    return as_checks(filtered, found, None, effective_sample_size(before + terms, 1) > FEWEST_DRAWS)


def _draws(law: Moments, count: int) -> Tensor:
    noise = standard_normal((len(law.mean), count // 2, law.mean.shape[-1]), law.mean)
    return law.mean + mv(psd_root(law.covariance, strict=False), torch.cat([noise, -noise], 1))


def _by_gaussian_filter(filtered: Filtered, count: int) -> Checks:
    """Each observation's stand-in is fitted where the filter puts its state, so that it sees none of the later data.

    Its true density is then integrated over the filter's prediction, by draws from both of the filter's laws.
    """
    family, evidence = AuxiliaryFamily(filtered.process), cast(GaussianMessage, filtered.auxiliary.evidence)
    laws = filter_forward(filtered.process, evidence)
    for _ in range(ROUNDS_TO_A_MODE * any(own.rule.traits.linearises for own in filtered.process.observations)):
        evidence = cast(GaussianMessage, family.evidence(_draws(laws.filtered, MANY_PATHS))[1])
        laws = filter_forward(filtered.process, evidence)
    (mean, covariance), states = laws.predicted, torch.cat([_draws(law, count // 2) for law in laws[:2]], 1)
    expected = evidence.pull(None, torch.zeros_like(mean), psd_root(covariance, strict=False)).evaluate(mean)
    return _from_particles(filtered, states, -torch.nn.functional.softplus(evidence.evaluate(states) - expected))


def _shortfall(checks: Checks, run: Particles) -> tuple[float, float]:
    """What the rows lack of this estimate of the log-likelihood, and what small errors in each of them explain."""
    error = float(run.variance.clamp_min(0).sum().sqrt().clamp_max(1))
    return float(run.estimate.sum()) - checks.total, SETTINGS.good_error * math.sqrt(len(checks.reliable)) + 3 * error


def _checked_by_the_total(filtered: Filtered, checks: Checks, count: int) -> Checks:
    """Particles that have all become alike have even weights, so only the sum of their rows shows their failure.

    If the Gaussian filter comes nearer to the log-likelihood, its rows are taken, and share what they lack of that.
    """
    gap, allowed = _shortfall(checks, Particles(filtered, DEFAULT_PARTICLES, None))
    if checks.reliable.all() and gap < allowed:
        return checks
    gap, allowed = _shortfall(checks, run := choose(filtered, None, None).run)
    if not program_obstacle(filtered.plan):
        gaussian = _by_gaussian_filter(filtered, count)
        if abs(rest := _shortfall(gaussian, run)[0]) < abs(gap) and not (checks.reliable.all() and gap < allowed):
            shared = gaussian.log_density + rest / len(gaussian.log_density)
            checks, gap = dataclasses.replace(gaussian, log_density=shared), abs(rest)
    return dataclasses.replace(checks, reliable=checks.reliable & (gap < allowed))
