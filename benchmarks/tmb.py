"""`maximum_likelihood(method="laplace")` beside TMB: python benchmarks/tmb.py FOLDER [RSCRIPT]

The folder holds `pound_dollar.csv` and `van.csv`. R needs the package TMB and a C++ compiler, which conda-forge has as
r-tmb, r-rcppeigen and cxx-compiler. Each side climbs once from the same start, on one thread, and gives standard
errors. The first fit includes compiling, and the second shows what is left without it.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import torchbffg as bffg

TEMPLATE = """#include <TMB.hpp>
template<class Type> Type objective_function<Type>::operator() () {
  DATA_VECTOR(y); DATA_VECTOR(law); PARAMETER_VECTOR(theta); PARAMETER_VECTOR(x); PARAMETER_VECTOR(fixed);
  Type sd = exp(theta(0)), total = 0;
  %s
  return -total;
}"""
POUND = """Type phi = invlogit(theta(1)), mean = theta(2);
  total += dnorm(x(0), mean, sd / sqrt(1 - phi * phi), true);
  for (int t = 1; t < y.size(); t++) total += dnorm(x(t), mean + phi * (x(t - 1) - mean), sd, true);
  for (int t = 0; t < y.size(); t++) total += dnorm(y(t), Type(0), exp(x(t) / 2), true);"""
VAN = """total += dnorm(x(0), Type(0), Type(100), true) + dnorm(fixed, Type(0), Type(100), true).sum();
  for (int t = 1; t < y.size(); t++) total += dnorm(x(t), x(t - 1), sd, true);
  for (int t = 0; t < y.size(); t++) {
    Type season = t % 12 < 11 ? fixed(t % 12) : -fixed.head(11).sum();
    total += dpois(y(t), exp(x(t) + season + law(t) * fixed(11)), true);
  }"""
SCRIPT = """library(TMB); data <- read.csv("data.csv")
fit <- function() {
  start <- list(theta = c(%s), x = 0 * data$y, fixed = rep(0, %d))
  f <- MakeADFun(data, start, random = c("x", "fixed"), DLL = "model", silent = TRUE)
  top <- nlminb(f$par, f$fn, f$gr); sdreport(f); -top$objective
}
first <- system.time({compile("model.cpp"); dyn.load(dynlib("model")); top <- fit()})[3]
cat("\\n", first, min(replicate(3, system.time(fit())[3])), top)"""


def pound(graph):
    sigma, phi = pyro.sample("sigma", dist.HalfNormal(ONE / 2)), pyro.sample("phi", dist.Beta(20 * ONE, 1.5))
    mean = pyro.sample("mean", dist.Normal(0 * ONE, 3.0))
    root, edge = (
        dist.Normal(mean, sigma / (1 - phi**2).sqrt()),
        bffg.LinearGaussian(phi, mean * (1 - phi), covariance=sigma**2),
    )
    bffg.condition("x", bffg.Model(root, edge, bffg.Likelihood(lambda x: dist.Normal(0.0, (x / 2).exp()))), graph)


def van(graph):
    """A level, eleven seasonal terms, and the effect of a law."""
    sigma = pyro.sample("sigma", dist.HalfNormal(ONE / 10))
    seen = bffg.Likelihood(
        lambda x, c: dist.Poisson((x[..., 0] + x[..., 1] + c[..., 0] * x[..., 12]).exp()), covariates=True
    )
    edge = bffg.LinearGaussian(SEASONS, covariance=sigma**2 * SEASONS[0])
    bffg.condition("x", bffg.Model(dist.Normal(0 * SEASONS[0], 100.0).to_event(1), edge, seen), graph)


def ours(model, table, start):
    graph, seconds = bffg.Graph.chain(range(len(table)), y=table.y, x=table[["law"]]), []
    for _ in range(3):
        began = time.perf_counter()
        estimate = bffg.maximum_likelihood(model, graph, method="laplace", start=start, progress=False)
        seconds.append(time.perf_counter() - began)
    return seconds[0], min(seconds[1:]), estimate.log_likelihood


def theirs(body, table, start, fixed):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.cpp").write_text(TEMPLATE % body)
        table.to_csv(Path(folder, "data.csv"), index=False)
        Path(folder, "fit.R").write_text(SCRIPT % (start, fixed))
        done = subprocess.run(
            [*(sys.argv[2:] or ["Rscript"]), "fit.R"], cwd=folder, capture_output=True, text=True, check=True
        )
    return map(float, done.stdout.split()[-3:])


torch.set_num_threads(1)
ONE, SEASONS = torch.ones((), dtype=torch.float64), torch.zeros(13, 13, dtype=torch.float64)
SEASONS[0, 0], SEASONS[12, 12], SEASONS[1, 1:12], SEASONS[2:12, 1:11] = 1, 1, -1, torch.eye(10)
returns, drivers = (
    pd.read_csv(Path(sys.argv[1], "pound_dollar.csv"))["return"],
    pd.read_csv(Path(sys.argv[1], "van.csv")),
)
returns, drivers = pd.DataFrame({"y": returns - returns.mean(), "law": 0.0}), drivers.rename(columns={"van": "y"})
print("| Data | Ours: first, again | TMB: first, again | Maxima |\n|---|---|---|---|")
for name, own, other in (
    (
        "the pound",
        (pound, returns, {"sigma": 0.3, "phi": 0.9, "mean": 0.0}),
        (POUND, returns, "log(0.3), log(9), 0", 0),
    ),
    ("van drivers", (van, drivers, {"sigma": 0.1}), (VAN, drivers, "log(0.1)", 12)),
):
    (a, b, top), (c, d, their_top) = ours(*own), theirs(*other)
    print(f"| {name} | {a:.2f} s, {b:.2f} s | {c:.1f} s, {d:.2f} s | {top:.4f}, {their_top:.4f} |", flush=True)
