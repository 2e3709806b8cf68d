"""Pictures of paths, states and chains. Each function returns a matplotlib Figure; call its `savefig`.

Each takes a `title` in place of its own. Names are drawn as plain text, never as markup.
"""

from torchbffg.plot.diagnostics import log_densities, profile, residuals, traces
from torchbffg.plot.finite_series import shares, timelines
from torchbffg.plot.outlines import shapes
from torchbffg.plot.series import bands, paths
from torchbffg.plot.trees import history, jumps, tree

__all__ = [
    "bands",
    "history",
    "jumps",
    "log_densities",
    "paths",
    "profile",
    "residuals",
    "shapes",
    "shares",
    "timelines",
    "traces",
    "tree",
]
