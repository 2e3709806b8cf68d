"""The two layers that every model shares. They hold no state, and building one costs more than a fused sweep."""

import functools

from torchbffg.sweeps.backward import BackwardFilter
from torchbffg.sweeps.forward import ForwardGuide

backward_filter = functools.cache(BackwardFilter)
forward_guide = functools.cache(ForwardGuide)
