"""How parameters are named in summaries."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Value = TypeVar("Value")
SubjectAxes = dict[str, tuple[int, list[str]]]  # for a site in a plate of subjects: that axis from the right, and they


class ByName(dict[str, Value]):
    """A dict whose entries also answer to their `positional` names: "level[0]" finds "level[Ewe7]"."""

    def __init__(self, items: Iterable[tuple[str, Value]] = (), positional: Iterable[str] = ()) -> None:
        super().__init__(items)
        self._keys = dict(zip(positional, self))

    def __missing__(self, name: str) -> Value:
        if self._keys.get(name, name) == name:
            raise KeyError(name)
        return self[self._keys[name]]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or (isinstance(name, str) and super().__contains__(self._keys.get(name)))

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


def shown(values: Mapping[str, Value]) -> dict[str, Value]:
    """A site whose name starts with an underscore is the model's own business."""
    return {name: value for name, value in values.items() if not name.startswith("_")}


def scalars(values: Mapping[str, Tensor], lead: int = 0, subjects: SubjectAxes | None = None) -> dict[str, Tensor]:
    """One entry for each number of each site, such as "theta[0]" or "level[Ewe7]". The first `lead` axes are kept."""
    entries = {}
    for name, value in values.items():
        axis, labels = (subjects or {}).get(name, (0, []))
        for index in np.ndindex(*value.shape[lead:]):
            parts = list(map(str, index))
            if labels:  # a bare number would be taken for a position
                label = labels[index[axis]]
                parts[axis] = f"subject {label}" if label.replace(",", "").isdecimal() else label
            entries[name + (f"[{','.join(parts)}]" if parts else "")] = value[(..., *index)]
    return entries


def described(values: Mapping[str, Tensor], most: int = 4) -> str:
    """Format the values of the parameters for a warning or an error."""
    parts = [f"{name} = {float(value):.3g}" for name, value in scalars(values).items()]
    return ", ".join(parts[:most] + ["…"] * (len(parts) > most))
