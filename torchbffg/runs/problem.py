"""The [model], [priors] and [parameters] of a config, as a Pyro model function."""

import contextlib
import importlib.util
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

import cloudpickle
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchbffg import models
from torchbffg.errors import InputError, NumericalError, listing, require, suggest
from torchbffg.formats.config import PRIORS, Config, model_file
from torchbffg.formats.text import read_bytes
from torchbffg.graph.graph import Graph
from torchbffg.infer.conditioning.sites import condition
from torchbffg.model import Model, process_of
from torchbffg.runs.builtin.continuous import continuous, refuse_collinear_traits
from torchbffg.runs.builtin.family import Family
from torchbffg.runs.builtin.finite import finite
from torchbffg.runs.builtin.hidden import pulses, switching_ou, threshold
from torchbffg.sweeps.auxiliary import AuxiliaryFamily

STATES = "states"
_OF_TRAITS, _OF_STATES = {"noise": bool, "subject_levels": bool, "root": str}, {"transitions": str, "exact_entry": list}
# For each model of `fit`: the kind of data that it reads (see `load_graphs`), and the type of each of its options.
_BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "brownian": ("numbers", _OF_TRAITS),
    "lambda": ("numbers", {"noise": bool, "root": str}),
    "ou": ("numbers", _OF_TRAITS),
    **dict.fromkeys(("mk-er", "mk-sym", "mk-ard"), ("labels", _OF_STATES)),
    "pulses": ("numbers", {"noise": bool}),
    "threshold": ("labels of a liability", {}),
    "switching-ou": ("both", {"noise": bool, "transitions": str}),
}
_READY = [name for name in models.__all__ if name not in (*_BUILT_IN, "mk", "switching_ou")]


def kind_of_data(config: Config) -> str | None:
    """Return the kind of data that the model reads. A model that does not exist is refused here, before any reading."""
    name, known = config["model"]["name"], [*_BUILT_IN, *_READY]
    if model_file(config):
        return None
    require(name in known, f'There is no model {name!r}. {suggest(name, known)} Your own is named "file.py:function".')
    require(name not in ("lambda", "threshold") or "tree" in config["data"], f"The model {name} needs a tree.")
    require(
        name not in ("switching-ou", "pulses") or "predictors" not in config["data"],
        f"The model {name} takes no predictors.",
    )
    return _BUILT_IN[name][0] if name in _BUILT_IN else "numbers"


def with_one_root(config: Config, root: str | None = None) -> Config:
    """Give a model of continuous traits one fixed root for all series, unless the config says where they start.

    By default that is the optimum under `ou`, and otherwise a parameter.
    """
    model = config["model"]
    if model["name"] not in ("brownian", "lambda", "ou") or {"root", "subject_levels"} & {
        key for key, value in model.get("options", {}).items() if value
    }:
        return config
    root = root or ("optimum" if model["name"] == "ou" else "shared")
    return config | {"model": model | {"options": model.get("options", {}) | {"root": root}}}


def _built_in_family(name: str, graph: Graph, source: str, options: dict[str, Any]) -> Family:
    (kind, types), predictors = _BUILT_IN[name], graph.get("predictors", ())
    for key, value in options.items():
        others = [other for other, (_, own) in _BUILT_IN.items() if key in own]
        cure = f"It is for {listing(others)}." if others else suggest(key, types)
        require(key in types, f"The model {name} has no option {key} (--{key.replace('_', '-')}). {cure}")
        require(type(value) is types[key], f"The option {key} must be a {types[key].__name__}, not {value!r:.40}.")
    if name == "pulses":
        return pulses(graph, source, options.get("noise", False))
    if kind == "numbers":
        return continuous(name, graph, source, options, predictors)
    if kind == "labels":
        return finite(name, graph, source, options, predictors)
    if kind == "both":
        return switching_ou(graph, source, options.get("noise", False), options.get("transitions"))
    return threshold(graph, source, predictors)


def _imported(file: str, name: str) -> Callable[..., Any]:
    read_bytes(file)
    spec = importlib.util.spec_from_file_location(f"_torchbffg_model_{Path(file).stem}", file)
    if spec is None or spec.loader is None:
        raise InputError(f"{file} is not a Python file.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(Path(file).parent))
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # a chain in a fresh interpreter could not import it by this name
    functions = [key for key, value in vars(module).items() if callable(value)]
    require(name in functions, f"{file} has no function {name!r}. {suggest(name, functions)}")
    return cast(Callable[..., Any], getattr(module, name))


def _function_family(config: Config, graph: Graph) -> Family:
    own, options = model_file(config), config["model"].get("options", {})
    function = _imported(*own) if own else getattr(models, config["model"]["name"])
    accepted = inspect.signature(function).parameters
    given = [*config["priors"], *config["parameters"], *options]
    if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
        for key in given:
            require(key in accepted, f"The model {config['model']['name']} takes no {key!r}. {suggest(key, accepted)}")
    for key, value in options.items():
        default = accepted[key].default if key in accepted and not own else value
        alike = any(isinstance(value, kind) and isinstance(default, kind) for kind in (int | float, str, list | tuple))
        require(
            alike or default is value or default is inspect.Parameter.empty,
            f"{key} in [model.options] must be like {default!r}, not {value!r:.40}.",
        )
    absent = [
        key
        for key, p in accepted.items()
        if p.default is p.empty and p.kind is not p.VAR_KEYWORD and key not in [*given, "graph"]
    ]
    require(
        not absent, f"The model needs {listing(absent)}. Give each a prior in [priors], or a value in [parameters]."
    )
    extra = options | ({"graph": graph} if "graph" in accepted else {})
    return Family(lambda **values: function(**values, **extra), {})


class Problem:
    """The Pyro model of a config, which runs when it is called.

    A parameter with a prior is inferred, and one that has only a value is fixed.
    """

    def __init__(self, config: Config, graph: Graph) -> None:
        config = with_one_root(config, "shared") if "root" in config["priors"] | config["parameters"] else config
        self.graph, name = graph, config["model"]["name"]
        options, source = config["model"].get("options", {}), config["data"].get("table", "the data")
        if name in _BUILT_IN:
            family = _built_in_family(name, graph, source, options)
            for key in [*config["priors"], *config["parameters"]]:
                require(
                    key in family.priors,
                    f"The model {name} has no parameter {key!r} here. {suggest(key, family.priors)}",
                )
        else:
            family = _function_family(config, graph)
        self.family, self.graph = family, graph if family.graph is None else family.graph
        self.values = {key: self._tensor(value) for key, value in config["parameters"].items()}
        self.priors = {key: prior for key, prior in family.priors.items() if key not in self.values}
        self.default_priors = [self.site(key) for key in self.priors if key not in config["priors"]]
        self.priors |= {key: self._prior(key, prior) for key, prior in config["priors"].items()}
        if name in ("brownian", "lambda", "ou") and "rate" in self.priors and "correlation" not in self.values:
            refuse_collinear_traits(graph, source, graph.get("predictors", ()), family.starts_at_data)
        start = {} if config["priors"] or config["parameters"] else family.start or {}
        self.start = {self.site(key): value for key, value in start.items()} or None
        self.regressions = {} if config["parameters"] else family.regressions
        self.priors = {key: prior.to_event(len(prior.batch_shape)) for key, prior in self.priors.items()}

    def _tensor(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.graph.edge_index.device)

    def _prior(self, name: str, entry: dict[str, Any]) -> Any:
        family, default = entry["distribution"], self.family.priors.get(name)
        try:
            prior = getattr(dist, family)(
                **{key: self._tensor(entry[key]) for key in PRIORS[family]}, validate_args=True
            )
            return prior.expand(entry.get("shape", default.batch_shape if default else prior.batch_shape))
        except (ValueError, RuntimeError) as error:
            raise InputError(
                f"The prior of {name} is not a valid {family}: {' '.join(str(error).split())[:200]}"
            ) from None

    def site(self, name: str) -> str:
        return f"_{name}" if self.family.report else name

    def model_at(self, values: dict[str, Tensor]) -> Model:
        model = self.family.build(**(self.values | values))
        require(
            isinstance(model, Model),
            f"The model's function must return a torchbffg.Model, not a {type(model).__name__}.",
        )
        return model

    def check(self) -> None:
        """Raise the errors that no choice of parameters would avoid, before anything is written."""
        with contextlib.suppress(NumericalError), torch.no_grad():
            model = self.model_at({name: prior.sample() for name, prior in self.priors.items()})
            AuxiliaryFamily(process_of(model, self.graph)).about(None)

    def reported(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the estimates to show, for these values of the free parameters."""
        if not self.family.report:
            return values
        fixed = self.values.keys() - values.keys()
        named = self.family.report(**(self.values | values))
        return {name: value for name, value in named.items() if name.partition("[")[0] not in fixed}

    def __call__(self) -> None:
        values = {name: pyro.sample(self.site(name), prior) for name, prior in self.priors.items()}
        for name, value in self.reported(values).items() if self.family.report else ():
            pyro.deterministic(name, value)
        if self.family.log_factor:
            pyro.factor("_factor", self.family.log_factor(**(self.values | values)))
        condition(STATES, self.model_at(values), self.graph)
