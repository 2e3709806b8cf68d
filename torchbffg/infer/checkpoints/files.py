"""Files that are replaced whole or not at all, and checkpoints that hold arrays and JSON only."""

import contextlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from torch import Tensor

from torchbffg.errors import InputError, require

CHECKPOINT_FORMAT = 3  # format 2 lacks the identity of the posterior. Format 1 also has one mode, and linearised guides
_READABLE = (1, 2, 3)
_PARTIAL = re.compile(r"\.\d+\.\w+\.(npz|json|toml|txt|nc|csv|nwk|png|pt)")  # the names that `replacing` writes to


class Busy(InputError):
    """Another run is writing to this folder."""


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make a folder and hold it against other runs, or raise `Busy`. The claim ends with the process, however it ends.

    The partial files of a run that was killed are removed, and so is a new folder that is still empty at the end.
    """
    new = [path for path in (folder, *folder.parents) if not path.exists()]
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file, and not a folder. Choose another.")
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise Busy(f"Another run is writing to {folder}. Wait for it, or choose another folder.") from None
    try:
        for path in folder.glob(".*"):
            if _PARTIAL.fullmatch(path.name):
                path.unlink()
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows cannot remove an open file, and there the lock removes its own
            (folder / ".lock").unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for path in new:
                path.rmdir()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write. It takes the place of `path` once it is complete and on disk."""
    partial = path.with_name(f".{os.getpid()}.{path.name}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def save_checkpoint(
    path: Path, settings: Mapping[str, Any], tensors: Mapping[str, Tensor], identity: Mapping[str, Tensor]
) -> None:
    """The arrays are numbered: first the `tensors`, and then those of the `identity`. The header has their names."""
    header = {"format": CHECKPOINT_FORMAT, "settings": settings, "names": list(tensors), "identity": list(identity)}
    arrays = (tensor.numpy(force=True) for tensor in (*tensors.values(), *identity.values()))
    with replacing(path) as partial:
        np.savez(partial, *arrays, header=np.array(json.dumps(header)))


def stored_kernels(folder: Path) -> set[str]:
    """The names of the kernels that began the chains in this folder. `load_checkpoint` reports a damaged file."""
    names = set()
    for path in folder.glob("chain*.npz"):
        with contextlib.suppress(Exception), np.load(path, allow_pickle=False) as file:
            names.add(json.loads(str(file["header"]))["settings"]["kernel"])
    return names


def load_checkpoint(path: Path, settings: Mapping[str, Any]) -> dict[str, Tensor]:
    return _load(path, settings, identity=False)


def load_identity(path: Path) -> dict[str, Tensor]:
    """Empty for a checkpoint of format 1 or 2."""
    return _load(path, {}, identity=True)


def _load(path: Path, settings: Mapping[str, Any], identity: bool) -> dict[str, Tensor]:
    try:
        with np.load(path, allow_pickle=False) as file:
            header = json.loads(str(file["header"]))
            version = header["format"]
            if version in _READABLE:
                names = (
                    enumerate(header.get("identity", ()), len(header["names"]))
                    if identity
                    else enumerate(header["names"])
                )
                tensors = {name: torch.from_numpy(file[f"arr_{i}"]) for i, name in names}
                changed = [name for name in settings if header["settings"].get(name) != settings[name]]
    except Exception as error:  # whatever the zip, NumPy and JSON readers raise
        raise InputError(
            f"{path} is damaged ({type(error).__name__}). Delete it to run that chain again from its start."
        ) from None
    if version not in _READABLE:
        raise InputError(
            f"{path} has format {version}, and this release reads up to format {CHECKPOINT_FORMAT}. Upgrade torchbffg."
        )
    if changed:
        raise InputError(
            f"{path} was made with another {' and '.join(changed)}. Resume with the same, or start in a new folder."
        )
    return tensors
