"""Backward Filtering Forward Guiding: condition a Markov process on a tree or DAG on what was observed.

Names load on first use, so that the command line can answer without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_HOMES = {
    "errors": "DataWarning InputError ReliabilityWarning",
    "graph.graph": "Graph",
    "io.alignments": "read_alignment",
    "io.tables": "read_table",
    "io.trees": "read_tree read_trees write_tree",
    "kernels.base": "Kernel",
    "kernels.compose": "Parallel Sequential",
    "kernels.diffusion": "Diffusion",
    "kernels.finite": "FiniteChain",
    "kernels.gaussian": "Gaussian LinearGaussian",
    "kernels.jump": "JumpChain",
    "kernels.likelihood": "Likelihood",
    "kernels.linear_diffusion": "LinearDiffusion",
    "kernels.neural": "NeuralGuide",
    "kernels.reactions": "ReactionNetwork",
    "model": "Model",
    "paths.laws": "GuidedPath PathLaw",
    "paths.refine": "Linearisation",
    "sweeps.backward": "BackwardFilter",
    "sweeps.draw": "Draw",
    "sweeps.forward": "ForwardGuide",
    "infer.sites": "condition guide",
    "infer.paper": "CrankNicolson",
    "infer.marginal": "PseudoMarginal",
    "infer.chains": "sample_posterior",
    "infer.maximum": "maximum_likelihood",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in ("maps", "models", "plot"):
        return importlib.import_module(f"torchbffg.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchbffg' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"torchbffg.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
