"""The compiled engine. It knows tensors, steps and parent arrays, and no statistics.

A step is written once, in ordinary torch. `trace` turns it into scalar expressions (`scalar`), `codegen` wraps those
in loops over a graph, and `sweep` runs the result as a torch operation with a gradient. A user's function takes part
through its record (`replay`), which is first held against the function itself (`verify`). On a GPU the same loops
are kernels (`threads`, `kernel_sweep`).
"""
