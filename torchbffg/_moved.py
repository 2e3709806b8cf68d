"""Keep the module paths of earlier releases importable, because old programs and pickles name them."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# For each package, the old path of each of its modules, and after a colon the new name if that differs.
_BY_PACKAGE = {
    "kernels": "rules.interface rules.parameters rules.varying rules.pairing rules.grid rules.discretisation "
    "rules.merge",
    "kernels.functions": "rules.callables rules.functions:user_function rules.recording rules.derivatives "
    "rules.discontinuity rules.block_functions:in_blocks",
    "kernels.gaussians": "kernels.gaussian:kernel rules.gaussian_steps:steps rules.gaussian_edges:edges "
    "rules.gaussian_observations:observations rules.blocks",
    "kernels.diffusions": "kernels.diffusion:kernel kernels.linear_diffusion:linear_kernel "
    "kernels.neural:neural_guide rules.euler rules.continuous rules.brownian "
    "rules.exact_diffusion:exact rules.linear_sde",
    "kernels.chains": "kernels.finite:finite_chain kernels.jump:jump_chain rules.finite_steps:steps "
    "rules.finite_observations:observations rules.jumps:uniformisation",
    "kernels.reaction_networks": "kernels.reactions:kernel rules.reactions:rule",
    "kernels.likelihoods": "kernels.likelihood:kernel rules.domain rules.moment_matching",
    "kernels.compositions": "kernels.compose:kernel rules.compositions:product",
    "kernels.roots": "rules.roots:rule rules.root_law:law",
    "planning": "sweeps.layout sweeps.plan sweeps.process sweeps.structure",
    "guides": "guides.strategy:filtering paths.refine:linearised",
    "formats": "formats.tables:delimited",
    "distributions.particles": "distributions.smc distributions.turns distributions.weights",
    "infer.conditioning": "infer.sites infer.plates infer.opaque:jit infer.target",
    "infer.mcmc": "infer.chains infer.chain_state infer.dynamics infer.gibbs infer.hamiltonian "
    "infer.marginal:pseudo_marginal infer.paper:crank_nicolson infer.sampler infer.workers "
    "infer.references",
    "infer.checkpoints": "infer.identity infer.resuming infer.stored:files",
    "infer.optimise": "infer.maximise:ascent infer.maximum infer.optimum infer.peaks infer.surface "
    "infer.information infer.profiles infer.score",
    "infer.results": "infer.posterior infer.fitted infer.names infer.convergence",
}
_MOVED = {
    f"torchbffg.{old}": f"torchbffg.{package}.{new or old.rpartition('.')[2]}"
    for package, entries in _BY_PACKAGE.items()
    for old, _, new in (entry.partition(":") for entry in entries.split())
}
_GONE = ("torchbffg.rules", "torchbffg.paths")  # packages that now hold only old paths


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=name in _GONE) if name in _MOVED or name in _GONE else None  # type: ignore[arg-type]  # it is its own loader

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in _MOVED:
            sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])


def keep_old_paths() -> None:
    sys.meta_path.append(_Finder())
