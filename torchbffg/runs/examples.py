"""The configs that ship with the package, with their data."""

import shutil
from pathlib import Path

from torchbffg.errors import InputError, suggest
from torchbffg.formats.config import input_files, read_config


def _home() -> Path:
    """Find the bundled configs, which are inside the installed package, or in configs/ of a checkout."""
    package = Path(__file__).parent.parent
    return package / "bundled" if (package / "bundled").is_dir() else package.parent / "configs"


def names() -> list[str]:
    return sorted(path.stem for path in _home().glob("*.toml"))


def write_example(name: str, folder: Path) -> Path:
    if name not in names():
        raise InputError(f"There is no example {name!r}. {suggest(name, names())}")
    config = _home() / f"{name}.toml"
    files = [config, _home() / "README.md", *map(Path, input_files(read_config(config)))]
    for file in files:
        if (folder / file.name).exists() and (folder / file.name).read_bytes() != file.read_bytes():
            raise InputError(f"{folder / file.name} exists already. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for file in files:
        shutil.copyfile(file, folder / file.name)
    return folder / config.name
