"""The file from which a run of training resumes. Each rank has its own, as it has its own graphs and random numbers."""

from pathlib import Path

import torch
from torch import Tensor

from torchbffg.errors import InputError, require
from torchbffg.infer.checkpoints.files import replacing
from torchbffg.support._records import apply
from torchbffg.training.trainer import Trainer

_FORMAT = 1


def _path(folder: Path, trainer: Trainer) -> Path:
    return folder / f"training{trainer.ranks.own}.pt"


def _settings(trainer: Trainer) -> dict[str, object]:
    return {
        "set of graphs, batch size or number of processes": trainer.batches.identity,
        "module": [[name, *x.shape] for name, x in trainer.learned.named_parameters()],
        "optimiser": type(trainer.optimiser).__name__,
    }


def save(folder: Path, trainer: Trainer) -> None:
    with replacing(_path(folder, trainer)) as partial:
        torch.save(
            {"format": _FORMAT, "settings": _settings(trainer), "state": apply(Tensor.cpu, trainer.state_dict())},
            partial,
        )


def resume(folder: Path, trainer: Trainer) -> None:
    if not (path := _path(folder, trainer)).exists():
        return
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
        version = stored["format"]
    except Exception as error:  # whatever the zip and pickle readers raise
        raise InputError(f"{path} is damaged ({type(error).__name__}). Delete it to train from the start.") from None
    require(version == _FORMAT, f"{path} has format {version}, and this release reads {_FORMAT}. Upgrade torchbffg.")
    for name, value in _settings(trainer).items():
        advice = "Resume with the same, or start in a new folder."
        require(stored["settings"][name] == value, f"{path} was made with another {name}. {advice}")
    trainer.load_state_dict(stored["state"])
