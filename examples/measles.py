"""Weekly measles reports from an English town: the likelihood of the published model, and the weeks that it misses.

Try --town=Halesworth, where the infection dies out and is brought back.
"""

import pandas as pd
import torch
from common import arguments
from published_epidemics import measles, measles_data, measles_estimates

import torchbffg as bffg

args = arguments(__doc__, town="London", weeks=730)
graph, table = measles_data(args.town, args.weeks)

with torch.no_grad():
    guided = measles(graph, table, measles_estimates(args.town))(graph)
    particles, checks = guided.smc(None), guided.one_step_ahead()
print(f"log-likelihood {particles.log_likelihood:.2f} ± {particles.standard_error:.2f}, by {particles.count} particles")
worst = pd.DataFrame(checks.table(graph)).nsmallest(5, "log_density")
print(worst[["time", "cases_observed", "cases_mean", "log_density", "reliable"]].to_string(index=False))
bffg.plot.log_densities(graph, checks).savefig(args.out / "measles.png")
