"""The output folder of a run. Earlier results are never overwritten unasked."""

import contextlib
import hashlib
import itertools
import json
import platform
import shutil
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, cast

from torchbffg import __version__
from torchbffg.errors import InputError
from torchbffg.formats.config import Config, input_files, with_paths, write_config
from torchbffg.formats.text import read_bytes
from torchbffg.infer.checkpoints.files import Busy, claimed, replacing
from torchbffg.runs import FORMAT

_WRITTEN = (
    "run.json",
    "config.toml",
    "summary.json",
    "summary.txt",
    "draws.nc",
    "states.csv",
    "tree.nwk",
    "states.png",
    "timelines.png",
    "paths.png",
    "shapes.png",
    *(f"{name}.{kind}" for name in ("residuals", "predictions") for kind in ("csv", "png")),
    "log_densities.png",
    "trees.csv",
    "regimes.csv",
    "regimes.png",
    "jumps.csv",
    "jumps.png",
    "traces.png",
)
_PACKAGES = ("torch", "torch_geometric", "torchsde", "pyro-ppl", "llvmlite", "numpy", "scipy", "arviz")


def in_use(folder: Path) -> bool:
    return folder.exists() and (not folder.is_dir() or any(not item.name.startswith(".") for item in folder.iterdir()))


def _has_only_started(folder: Path) -> bool:
    """Whether the folder holds what a run writes at its start, and no result or checkpoint."""
    found = {path.name for path in folder.rglob("[!.]*") if path.is_file()}
    return "run.json" in found and found <= {"run.json", "config.toml"}


@contextlib.contextmanager
def own_folder(given: Path | None, name: str, resume: bool) -> Iterator[Path]:
    """Claim the given folder, or else the first free one of results/NAME, results/NAME-2 and so on.

    To resume, claim the last of those that is in use.
    """
    numbered = (Path("results") / (name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    if given is None and resume:
        given = max(enumerate(itertools.takewhile(in_use, numbered)), default=(0, Path("results") / name))[1]
    for folder in numbered if given is None else [given]:
        with contextlib.ExitStack() as stack:
            if given is None and _is_taken(folder):
                continue
            try:
                stack.enter_context(claimed(folder))
            except Busy:
                if given is None:
                    continue
                raise
            if given is not None or not _is_taken(folder):  # a run may have ended there in the meantime
                yield folder
                return


def _is_taken(folder: Path) -> bool:
    return in_use(folder) and not _has_only_started(folder)


def stored_record(folder: Path) -> dict[str, Any] | None:
    path = folder / "run.json"
    if not path.is_file():
        return None
    try:
        record = json.loads(read_bytes(path))
        version = record["format"]
        whole = version != FORMAT or (isinstance(record["seed"], int) and "fingerprint" in record)
    except (ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise InputError(f"{path} is damaged. Start in a new folder.")
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this release reads format {FORMAT}. Upgrade torchbffg.")
    return cast(dict[str, Any] | None, record)


def _fingerprint(config: Config) -> str:
    """Summarise all that the draws so far depend on, with each file identified by its contents.

    The number of samples is left out, so that a run can be extended.
    """
    hashed = with_paths(config, lambda file: hashlib.sha256(read_bytes(file)).hexdigest())
    hashed["method"] = {
        key: value
        for key, value in config["method"].items()
        if key not in ("samples", "checkpoint_seconds", "check_step", "forecast", "leave_one_out", "evidence")
    }
    return hashlib.sha256(json.dumps(hashed, sort_keys=True, default=str).encode()).hexdigest()


def check_folder(folder: Path, config: Config, resume: bool, overwrite: bool) -> None:
    if not in_use(folder):
        return
    record = stored_record(folder) if resume or overwrite or _has_only_started(folder) else None
    if record is None:
        cure = (
            "It is not the folder of a run: choose another."
            if resume or overwrite
            else "Choose another folder, or pass --resume or --overwrite."
        )
        raise InputError(f"{folder} is not empty. {cure}")
    if resume and record["fingerprint"] != _fingerprint(config):
        raise InputError(
            f"{folder} holds a run with other data, settings or seed, so it cannot be resumed. Choose another folder."
        )
    inputs = [
        file for file in input_files(config) if Path(file).resolve() in [(folder / name).resolve() for name in _WRITTEN]
    ]
    if inputs:
        raise InputError(f"{inputs[0]} is an input, and would be overwritten. Choose another folder.")


def open_folder(folder: Path, config: Config, device: str, overwrite: bool, conventions: dict[str, str]) -> None:
    """Write what is needed to repeat the run, before it starts. That includes the defaults that it follows."""
    if overwrite:
        shutil.rmtree(folder / "checkpoints", ignore_errors=True)
        for name in _WRITTEN:
            (folder / name).unlink(missing_ok=True)
    versions = {"torchbffg": __version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in _PACKAGES
    }
    inputs = {Path(file).name: hashlib.sha256(read_bytes(file)).hexdigest() for file in input_files(config)}
    record = {
        "format": FORMAT,
        "seed": config["method"]["seed"],
        "device": device,
        "fingerprint": _fingerprint(config),
        "sha256": inputs,
        **conventions,
        "versions": versions,
    }
    with replacing(folder / "run.json") as partial:
        partial.write_text(json.dumps(record, indent=2), encoding="utf-8")
    with replacing(folder / "config.toml") as partial:
        write_config(partial, config)


def abandon_folder(folder: Path) -> None:
    """Remove what a failed run wrote if it has no results to keep, so that the next run can use the folder."""
    if _has_only_started(folder):
        for name in ("run.json", "config.toml"):
            (folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (folder / "checkpoints").rmdir()
