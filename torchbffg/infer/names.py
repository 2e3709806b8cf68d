"""How parameters are named in summaries."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor


def shown(values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """A site whose name starts with an underscore is the model's own business."""
    return {name: value for name, value in values.items() if not name.startswith("_")}


def scalars(values: Mapping[str, Tensor], lead: int = 0) -> dict[str, Tensor]:
    """One entry for each number of each site, such as "theta[0]". The first `lead` axes are kept."""
    return {
        name + (f"[{','.join(map(str, index))}]" if index else ""): value[(..., *index)]
        for name, value in values.items()
        for index in np.ndindex(*value.shape[lead:])
    }


def described(values: Mapping[str, Tensor], most: int = 4) -> str:
    """A point, for a message."""
    parts = [f"{name} = {float(value):.3g}" for name, value in scalars(values).items()]
    return ", ".join(parts[:most] + ["…"] * (len(parts) > most))
