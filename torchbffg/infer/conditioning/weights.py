"""Pyro sites inside a model's functions, such as the `PyroSample` weights of a network."""

from typing import Any

import pyro
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.plate_messenger import PlateMessenger
from torch import Tensor

from torchbffg.support import _private


class SampledOnce(Messenger):
    """Gives each such site one value, however often the sweeps call its function. The graphs of a plate share it."""

    def __init__(self, name: str, plate: str) -> None:
        super().__init__()
        self._ours, self._plate, self._values = (name, f"{name}_noise", f"{name}_weight"), plate, dict[str, Tensor]()

    def _is_bypassed(self, handler: Messenger) -> bool:
        return handler is self or (isinstance(handler, PlateMessenger) and handler.name == self._plate)

    def _pyro_sample(self, msg: Any) -> None:
        if (name := msg["name"]) in self._ours:
            return
        if name not in self._values:
            # The function may be being recorded, and this draw is no part of it.
            with block_messengers(self._is_bypassed), _private.without_function_modes():
                self._values[name] = pyro.sample(name, msg["fn"], obs=msg["value"], infer=msg["infer"])
        msg.update(value=self._values[name], done=True, stop=True)
