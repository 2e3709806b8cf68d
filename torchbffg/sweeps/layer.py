"""The base of the two message-passing layers."""

from typing import Any

from torch import Tensor
from torch_geometric.nn import MessagePassing


class Layer(MessagePassing):
    def __init_subclass__(cls) -> None:
        """Keep torch_geometric from generating a `propagate` for this class, which it does if the class defines none.

        A subclass whose source it cannot read, as at a prompt, would inherit that and get its base's arguments.
        """
        super().__init_subclass__()
        if "propagate" not in vars(cls):
            cls.propagate = cls.propagate  # type: ignore[method-assign]

    def propagate(self, edge_index: Tensor, size: Any = None, **arguments: Any) -> Any:
        return super().propagate(edge_index, size, **arguments)
