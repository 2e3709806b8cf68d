"""Open the pickles of earlier releases. This module is imported with the package, so it imports nothing heavy."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

# A pickle names each class by its module. These are the classes that users could store, by their old modules.
_MOVED = {
    "distributions.weights": {"Diagnostics": "distributions.particles.weights"},
    "graph.table": {"Table": "formats.table"},
    "infer.gibbs": {"Gibbs": "infer.mcmc.gibbs"},
    "infer.hamiltonian": {"Hamiltonian": "infer.mcmc.hamiltonian"},
    "infer.marginal": {"PseudoMarginal": "infer.mcmc.pseudo_marginal"},
    "infer.maximum": dict.fromkeys(["Estimate", "Rival"], "infer.optimise.maximum"),
    "infer.paper": {"CrankNicolson": "infer.mcmc.crank_nicolson"},
    "infer.posterior": {"Posterior": "infer.results.posterior"},
    "kernels.compose": dict.fromkeys(["Parallel", "Sequential"], "kernels.compositions.kernel"),
    "kernels.diffusion": dict.fromkeys(["Diffusion", "_Part"], "kernels.diffusions.kernel"),
    "kernels.finite": {"FiniteChain": "kernels.chains.finite_chain"},
    "kernels.gaussian": dict.fromkeys(["Gaussian", "LinearGaussian"], "kernels.gaussians.kernel"),
    "kernels.jump": {"JumpChain": "kernels.chains.jump_chain"},
    "kernels.likelihood": {"Likelihood": "kernels.likelihoods.kernel"},
    "kernels.linear_diffusion": {"LinearDiffusion": "kernels.diffusions.linear_kernel"},
    "kernels.neural": {"NeuralGuide": "kernels.diffusions.neural_guide"},
    "kernels.reactions": {"ReactionNetwork": "kernels.reaction_networks.kernel"},
    "paths.refine": {"Linearisation": "guides.linearised"},
    "rules.gaussian_steps": {"LinearStep": "kernels.gaussians.steps"},
    "rules.grid": {"Grid": "kernels.grid"},
    "rules.root_law": {"RootLaw": "kernels.roots.law"},
    "sweeps.backward": {"BackwardFilter": "sweeps.filtering.backward"},
    "sweeps.forward": {"ForwardGuide": "sweeps.guiding.forward"},
    "sweeps.history": dict.fromkeys(["History", "Jumps"], "sweeps.guiding.history"),
    "sweeps.process": {"Paths": "planning.process"},
}
# An estimate of 0.1.0 holds its `guided` processes, which no later release stores. These are their parts.
_DISCARDED = {
    "fused.route": "Route",
    "kernels.emissions": "EmissionSensor",
    "kernels.finite": "MatrixStep",
    "kernels.gaussian": "GaussianStep",
    "kernels.jump": "_Jumps",
    "kernels.linear_diffusion": "Coefficients _Exact",
    "kernels.roots": "Fixed",
    "kernels.rule": "Context Edges Site",
    "kernels.sensors": "Affine LinearSensor",
    "paths.laws": "GuidedPath",
    "sweeps.backward": "Filtered",
    "sweeps.engines": "Engines",
    "sweeps.evidence": "Watch",
    "sweeps.layout": "Block Group Layout Levels",
    "sweeps.process": "Parts Process",
}


class _Discarded:
    """Takes whatever a pickle holds for an object, and keeps none of it."""

    def __new__(cls, *_: object) -> "_Discarded":
        return super().__new__(cls)

    def __setstate__(self, state: object) -> None:
        pass


def stored_class(module: str, name: str) -> Any:
    """The class that a pickle means by this name in this old module."""
    if name in _DISCARDED.get(module, "").split():
        return _Discarded
    if name not in _MOVED.get(module, ()):
        raise AttributeError(f"module 'torchbffg.{module}' has no attribute {name!r}")
    return getattr(importlib.import_module(f"torchbffg.{_MOVED[module][name]}"), name)


def name_old_modules() -> None:
    """Let `pickle` find the old modules. Each is empty until it is asked for one of its classes."""
    for old in (_MOVED.keys() | _DISCARDED.keys() | {"paths", "rules", "fused"}) - {"kernels.roots"}:
        module = sys.modules[f"torchbffg.{old}"] = ModuleType(f"torchbffg.{old}")
        vars(module).update(__getattr__=partial(stored_class, old), __path__=[])


def of_a_model(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a `Model`, with the arguments that it lacks at their defaults."""
    defaults = {"guide": "auto", "layers": None}
    return {name: value for name, value in defaults.items() if name not in state["_modules"]} | state


def of_an_estimate(state: dict[str, Any]) -> dict[str, Any]:
    """The state of an `Estimate`, with the fields that it lacks left empty."""
    return {"rivals": [], "intervals": {}, "_subjects": {}} | state | {"guided": {}}
