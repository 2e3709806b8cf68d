"""The arguments that every example takes."""

import argparse
from pathlib import Path

import torch

CONFIGS = Path(__file__).resolve().parent.parent / "configs"


def arguments(description, **defaults):
    """--out for the picture, and an option for each keyword. Also seeds torch."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results/examples"))
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    return args
