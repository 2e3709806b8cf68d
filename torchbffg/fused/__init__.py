"""The compiled CPU engine. It knows tensors, steps and parent arrays, and no statistics.

A step is written once, in ordinary torch. `trace` turns it into scalar expressions (`scalar`), `codegen` wraps
those in loops over a graph, and `sweep` runs the result as a torch operation with a gradient. A user's function is
recorded again on each call (`record`), and that record is the key to the compiled code. A new record is held
against the function itself before it is used (`verify`).
"""

from torchbffg.fused.record import Recording
from torchbffg.fused.route import Operand, Route
from torchbffg.fused.scalar import Unsupported
from torchbffg.fused.sweep import obstacle, sweep
from torchbffg.fused.verify import disagreement

__all__ = ["Operand", "Recording", "Route", "Unsupported", "disagreement", "obstacle", "sweep"]
