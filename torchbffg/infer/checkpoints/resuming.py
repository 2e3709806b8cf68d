"""Refuse to continue chains that were drawn from another posterior. Nothing is written until all have been checked."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchbffg.errors import InputError
from torchbffg.infer.checkpoints.files import load_checkpoint, load_identity
from torchbffg.infer.checkpoints.identity import Identity, difference_from, identity_of_target
from torchbffg.infer.conditioning.target import Target
from torchbffg.infer.mcmc.chain_state import within
from torchbffg.infer.mcmc.sampler import Sampler
from torchbffg.kernels.resolution import UNREFINED, Resolution
from torchbffg.migrations.checkpoints import misfit, order_hint


def stored_resolutions(folder: Path, names: Iterable[str]) -> dict[str, Resolution] | None:
    """The default steps with which the chains in this folder began, or None if it has no chains."""
    for path in sorted(folder.glob("chain*.npz")):
        stored = within(load_identity(path), "steps/")
        return {name: Resolution.from_numbers(stored[name].numpy()) if name in stored else UNREFINED for name in names}
    return None


def checked_identity(
    folder: Path, kernel: Sampler, settings: Mapping[str, Any], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Identity:
    """The identity to store with each chain. It raises if a chain in the folder belongs to another posterior."""
    target = Target(kernel.model, args, kwargs, kernel.resolutions)
    identity = identity_of_target(target)
    for path in sorted(folder.glob("chain*.npz")):
        saved, stored = load_checkpoint(path, settings), load_identity(path)
        if stored:
            same = stored.keys() == identity.keys() and all(torch.equal(x, identity[key]) for key, x in stored.items())
            difference = None if same else difference_from(stored, target)
        else:
            difference = misfit(saved, target, kernel, settings["warmup"], args, kwargs)
        if difference:
            raise InputError(
                f"{path} was made with {difference}, so its draws are not from this posterior. Resume with the model "
                f"and the data that began it, or start in a new folder.{'' if stored else order_hint(target)}"
            )
    return identity
