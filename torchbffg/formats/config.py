"""Configs: TOML that names data, a model, priors and a method. Every key is checked, and nothing is evaluated."""

import math
import os
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import tomli_w

from torchbffg.errors import InputError, require, suggest
from torchbffg.formats.text import Source, naming, read_text

FORMAT = 1
Config = dict[str, Any]
PRIORS = {
    "Normal": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Cauchy": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
    "HalfNormal": ("scale",),
    "HalfCauchy": ("scale",),
    "Uniform": ("low", "high"),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "InverseGamma": ("concentration", "rate"),
    "Beta": ("concentration1", "concentration0"),
}
METHODS = ("ml", "mcmc", "paper")
_NUMBER = (int, float)
_SECTIONS: dict[str, dict[str, Any]] = {
    "data": dict.fromkeys(
        ("table", "tree", "time", "subject", "parent", "key", "encoding", "decimal", "sheet", "date_format"), str
    )
    | {
        "columns": list,
        "predictors": list,
        "missing": list,
        "states": (bool, list),
        "se": dict,
        "tree_index": (int, str),
        "burn_in": _NUMBER,
        "thin": int,
        "default_length": _NUMBER,
    }
    | {"drop_unmatched": bool, "clip_lengths": bool, "start": (*_NUMBER, str, date), "calendar": bool},
    "model": {"name": str, "options": dict},
    "method": {
        "name": str,
        "checkpoint_seconds": _NUMBER,
    }
    | dict.fromkeys(("check_step", "leave_one_out", "evidence"), bool)
    | dict.fromkeys(("chains", "samples", "warmup", "particles", "seed", "forecast"), int),
    "simulate": {"stop": _NUMBER, "step": _NUMBER},
}
_LEAST = {
    "chains": 1,
    "samples": 1,
    "warmup": 0,
    "particles": 2,
    "seed": 0,
    "forecast": 0,
    "checkpoint_seconds": 0,
    "tree_index": 0,
    "burn_in": 0,
    "thin": 1,
    "default_length": 0,
    "stop": 1e-300,
    "step": 1e-300,
}
_WORDS = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
    date: "a date",
}


def read_config(path: Source) -> Config:
    """Read and check a config, and resolve its paths against its own folder."""
    with naming(path):
        try:
            config = tomllib.loads(read_text(path))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"this is not valid TOML: {error}. "
                "Text needs straight quotes, paths take / and numbers take a decimal point."
            ) from None
        return with_paths(checked(config), lambda file: os.path.normpath(Path(path).parent / file.replace("\\", "/")))


def write_config(path: Path, config: Config) -> None:
    """Write a config, with its paths made relative to the new file."""
    moved = with_paths(
        config, lambda file: Path(os.path.relpath(Path(file).resolve(), path.parent.resolve())).as_posix()
    )
    path.write_text(
        tomli_w.dumps({"format": FORMAT} | {name: part for name, part in moved.items() if part}), encoding="utf-8"
    )


def model_file(config: Config) -> tuple[str, str] | None:
    """Split a model's name of the form "file.py:function" into the file and the function."""
    file, colon, function = config["model"]["name"].rpartition(":")
    return (file, function) if colon else None


def input_files(config: Config) -> list[str]:
    own = model_file(config)
    return [config["data"][key] for key in ("table", "tree") if key in config["data"]] + ([own[0]] if own else [])


def with_paths(config: Config, move: Any) -> Config:
    data = config["data"] | {key: move(config["data"][key]) for key in ("table", "tree") if key in config["data"]}
    own = model_file(config)
    return config | {"data": data, "model": config["model"] | ({"name": f"{move(own[0])}:{own[1]}"} if own else {})}


def _known(given: Mapping[str, Any], keys: Any, where: str) -> None:
    for key in given:
        if key not in keys:
            raise InputError(f"{where} has no key {key!r}. {suggest(key, keys)}")


def _typed(value: Any, kinds: Any, where: str) -> None:
    kinds = kinds if isinstance(kinds, tuple) else (kinds,)
    if type(value) not in kinds:
        raise InputError(
            f"{where} must be "
            f"{' or '.join(_WORDS[kind] for kind in kinds if kinds != _NUMBER or kind is float)}, not {value!r:.40}."
        )


def _numbers(value: Any, where: str) -> None:
    flat = [value]
    while flat and all(isinstance(item, list) and len(item) == len(flat[0]) > 0 for item in flat):
        flat = [entry for item in flat for entry in item]
    if not all(type(item) in _NUMBER and math.isfinite(item) for item in flat):
        raise InputError(f"{where} must be a finite number, or a regular list of them, not {value!r:.40}.")


def checked(config: Config) -> Config:
    """Check every key of a config, and return it with all its sections present."""
    version = config.get("format", FORMAT)
    if version != FORMAT:
        raise InputError(
            f"the config has format {version!r}, and this release reads format {FORMAT}. Upgrade torchbffg."
        )
    _known(config, ["format", *_SECTIONS, "priors", "parameters"], "the config")
    config = {section: config.get(section, {}) for section in (*_SECTIONS, "priors", "parameters")}
    for section, entries in config.items():
        _typed(entries, dict, f"[{section}]")
        _known(entries, _SECTIONS.get(section, entries), f"[{section}]")
        for key, value in entries.items() if section in _SECTIONS else ():
            _typed(value, _SECTIONS[section][key], f"{key} in [{section}]")
            if key == "tree_index" and isinstance(value, str):
                require(value == "all", f'tree_index in [data] must be a number or "all", not {value!r:.40}.')
            elif key in _LEAST and not _LEAST[key] <= value < 2**63:
                raise InputError(
                    f"{key} in [{section}] must be finite and "
                    f"{'positive' if 0 < _LEAST[key] < 1 else f'at least {_LEAST[key]}'}, not {value}."
                )
    data = config["data"]
    for key in ("columns", "predictors", "states", "se"):
        if isinstance(data.get(key), list | dict):
            for name in data[key].values() if key == "se" else data[key]:
                _typed(name, str, f"each entry of {key} in [data]")
    if "name" not in config["model"]:
        raise InputError('[model] needs a name: a built-in model, or "file.py:function".')
    if ("tree" in data) == ("time" in data) or (
        "tree" in data and data.keys() & {"subject", "parent", "start", "calendar"}
    ):
        raise InputError(
            "[data] needs either a tree, or a time column. Only a time column takes a subject, a parent, "
            "a start or a calendar."
        )
    method, is_sample = config["method"].get("name", "ml"), data.get("tree_index") == "all"
    require(is_sample or not data.keys() & {"burn_in", "thin"}, "A burn-in and thinning need --tree-index all.")
    require(
        not is_sample or (method == "ml" and "tree" in data), "--tree-index all needs a tree file and the method ml."
    )
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}. {suggest(method, METHODS)}")
    for name, value in config["parameters"].items():
        _numbers(value, f"{name} in [parameters]")
    for name, prior in config["priors"].items():
        _check_prior(prior, f"the prior of {name}")
    return config


def _check_prior(prior: Any, where: str) -> None:
    _typed(prior, dict, where)
    family = prior.get("distribution")
    if not isinstance(family, str) or family not in PRIORS:
        _known(prior, ["distribution", "shape", *{key for keys in PRIORS.values() for key in keys}], where)
        raise InputError(f"{where} needs a distribution, and {family!r} is not one. {suggest(str(family), PRIORS)}")
    _known(prior, ["distribution", "shape", *PRIORS[family]], where)
    for key in PRIORS[family]:
        if key not in prior:
            raise InputError(f"{where} needs {key}: {family} takes {' and '.join(PRIORS[family])}.")
        _numbers(prior[key], f"{key} in {where}")
    shape = prior.get("shape", [])
    if (
        not isinstance(shape, list)
        or not all(type(size) is int and size > 0 for size in shape)
        or math.prod(shape) > 10_000
    ):
        raise InputError(
            f"shape in {where} must be a list of positive whole numbers, such as [2], with at most 10,000 "
            "entries in all."
        )
