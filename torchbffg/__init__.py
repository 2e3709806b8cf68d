"""Backward Filtering Forward Guiding: condition a Markov process on a tree or DAG on what was observed.

Names load on first use, so that the command line can answer without importing torch.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchbffg.migrations.pickles import name_old_modules

if TYPE_CHECKING:
    from torchbffg import maps as maps
    from torchbffg import models as models
    from torchbffg import plot as plot
    from torchbffg.compiled import compile as compile
    from torchbffg.distributions.laws import GuidedPath as GuidedPath
    from torchbffg.distributions.path_law import PathLaw as PathLaw
    from torchbffg.errors import DataWarning as DataWarning
    from torchbffg.errors import InputError as InputError
    from torchbffg.errors import ReliabilityWarning as ReliabilityWarning
    from torchbffg.formats.alignments import read_alignment as read_alignment
    from torchbffg.formats.delimited import read_table as read_table
    from torchbffg.graph.files import read_tree as read_tree
    from torchbffg.graph.files import read_trees as read_trees
    from torchbffg.graph.files import write_tree as write_tree
    from torchbffg.graph.graph import Graph as Graph
    from torchbffg.guides.linearised import Linearisation as Linearisation
    from torchbffg.guides.references import References as References
    from torchbffg.infer.conditioning.sites import condition as condition
    from torchbffg.infer.conditioning.sites import guide as guide
    from torchbffg.infer.mcmc.chains import sample_posterior as sample_posterior
    from torchbffg.infer.mcmc.crank_nicolson import CrankNicolson as CrankNicolson
    from torchbffg.infer.mcmc.gibbs import Gibbs as Gibbs
    from torchbffg.infer.mcmc.hamiltonian import Hamiltonian as Hamiltonian
    from torchbffg.infer.mcmc.pseudo_marginal import PseudoMarginal as PseudoMarginal
    from torchbffg.infer.optimise.maximum import maximum_likelihood as maximum_likelihood
    from torchbffg.kernels.base import Kernel as Kernel
    from torchbffg.kernels.chains.finite_chain import FiniteChain as FiniteChain
    from torchbffg.kernels.chains.jump_chain import JumpChain as JumpChain
    from torchbffg.kernels.compositions.kernel import Parallel as Parallel
    from torchbffg.kernels.compositions.kernel import Sequential as Sequential
    from torchbffg.kernels.diffusions.kernel import Diffusion as Diffusion
    from torchbffg.kernels.diffusions.linear_kernel import LinearDiffusion as LinearDiffusion
    from torchbffg.kernels.diffusions.neural_guide import NeuralGuide as NeuralGuide
    from torchbffg.kernels.functions.interpolated import Interpolated as Interpolated
    from torchbffg.kernels.gaussians.kernel import Gaussian as Gaussian
    from torchbffg.kernels.gaussians.kernel import LinearGaussian as LinearGaussian
    from torchbffg.kernels.jumps.kernel import Jumps as Jumps
    from torchbffg.kernels.likelihoods.kernel import Likelihood as Likelihood
    from torchbffg.kernels.reaction_networks.kernel import ReactionNetwork as ReactionNetwork
    from torchbffg.kernels.simulators.kernel import Simulator as Simulator
    from torchbffg.kernels.simulators.multinomial import EulerMultinomial as EulerMultinomial
    from torchbffg.kernels.switching.kernel import Switching as Switching
    from torchbffg.model import Model as Model
    from torchbffg.sweeps.filtered import Guide as Guide
    from torchbffg.sweeps.filtering.backward import BackwardFilter as BackwardFilter
    from torchbffg.sweeps.guiding.draw import Draw as Draw
    from torchbffg.sweeps.guiding.forward import ForwardGuide as ForwardGuide
    from torchbffg.training.loop import train as train
    from torchbffg.training.soap import Soap as Soap

__version__ = "0.4.0"

_HOMES = {
    "errors": "DataWarning InputError ReliabilityWarning",
    "graph.graph": "Graph",
    "formats.alignments": "read_alignment",
    "formats.delimited": "read_table",
    "graph.files": "read_tree read_trees write_tree",
    "kernels.base": "Kernel",
    "kernels.compositions.kernel": "Parallel Sequential",
    "kernels.diffusions.kernel": "Diffusion",
    "kernels.chains.finite_chain": "FiniteChain",
    "kernels.gaussians.kernel": "Gaussian LinearGaussian",
    "kernels.chains.jump_chain": "JumpChain",
    "kernels.jumps.kernel": "Jumps",
    "kernels.likelihoods.kernel": "Likelihood",
    "kernels.diffusions.linear_kernel": "LinearDiffusion",
    "kernels.diffusions.neural_guide": "NeuralGuide",
    "kernels.reaction_networks.kernel": "ReactionNetwork",
    "kernels.simulators.kernel": "Simulator",
    "kernels.switching.kernel": "Switching",
    "kernels.simulators.multinomial": "EulerMultinomial",
    "kernels.functions.interpolated": "Interpolated",
    "model": "Model",
    "compiled": "compile",
    "distributions.laws": "GuidedPath",
    "distributions.path_law": "PathLaw",
    "guides.linearised": "Linearisation",
    "guides.references": "References",
    "sweeps.filtered": "Guide",
    "sweeps.filtering.backward": "BackwardFilter",
    "sweeps.guiding.draw": "Draw",
    "sweeps.guiding.forward": "ForwardGuide",
    "infer.conditioning.sites": "condition guide",
    "infer.mcmc.gibbs": "Gibbs",
    "infer.mcmc.crank_nicolson": "CrankNicolson",
    "infer.mcmc.hamiltonian": "Hamiltonian",
    "infer.mcmc.pseudo_marginal": "PseudoMarginal",
    "infer.mcmc.chains": "sample_posterior",
    "infer.optimise.maximum": "maximum_likelihood",
    "training.loop": "train",
    "training.soap": "Soap",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted(_HOME_OF.keys() - {"compile"})  # `from torchbffg import *` must not hide Python's own


def __getattr__(name: str) -> Any:
    if name in ("maps", "models", "plot"):
        return importlib.import_module(f"torchbffg.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module 'torchbffg' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"torchbffg.{_HOME_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(_HOME_OF)


name_old_modules()
if "torch" in sys.modules:  # so that torch.load knows a stored Graph; `--help` comes here without torch
    __getattr__("Graph")
