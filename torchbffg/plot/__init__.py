"""Pictures of paths, states and chains. Each function returns a matplotlib Figure; call its `savefig`.

Names are drawn as plain text, never as markup.
"""

from torchbffg.plot.diagnostics import log_densities, profile, residuals, traces
from torchbffg.plot.series import bands, paths
from torchbffg.plot.trees import history, shapes, tree

__all__ = ["bands", "history", "log_densities", "paths", "profile", "residuals", "shapes", "traces", "tree"]
