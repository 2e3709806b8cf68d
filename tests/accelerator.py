"""The device of the tests in `on_*.py`: the one that TORCHBFFG_DEVICE names, or else the stand-in."""

import copy
import os

import pytest
import torch

if name := os.environ.get("TORCHBFFG_DEVICE"):
    stand_in, DEVICE = None, torch.empty(0, device=name).device
else:
    import stand_in

    DEVICE = stand_in.DEVICE

only_stand_in = pytest.mark.skipif(not hasattr(stand_in, "reads"), reason="it needs the stand-in")


def moved(graph, device=DEVICE):
    return copy.deepcopy(graph).to(device)
