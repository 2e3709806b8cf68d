"""The posterior of 40 subjects' levels and their mean, against the exact one: python benchmarks/subjects.py

Each subject follows dX = (level − X) dt + 0.5 dW, in 5 Euler steps between 12 observations. The library is not told
that this is linear. The time includes the imports.
"""

import time

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import torch
from torch_geometric.data import Batch

import torchbffg as bffg

COUNT, rng = 40, np.random.default_rng(0)
A = np.tril(0.9 ** (np.arange(60)[:, None] - np.arange(60)).clip(0))[4::5]
a, C = 0.1 * A.sum(1), 0.025 * A @ A.T + 0.04 * np.eye(12)  # a series is a·level, and noise of covariance C
y = rng.normal(1, 0.5, (COUNT, 1)) * a + rng.multivariate_normal(np.zeros(12), C, COUNT)
batch = Batch.from_data_list([bffg.Graph.chain(np.arange(13) / 2, y=np.append(np.nan, row)) for row in y])
batch.graph_attr = torch.eye(COUNT, dtype=torch.float64)


def model():
    mean = pyro.sample("mean", dist.Normal(torch.zeros((), dtype=torch.float64), 2.0))
    level = pyro.sample("level", dist.Normal(mean, 0.5).expand([COUNT]).to_event(1))
    sde = bffg.Diffusion(lambda t, x, subject: (subject @ level)[..., None] - x, 0.5, steps=5, covariates=True)
    bffg.condition("x", bffg.Model(0.0, sde, bffg.LinearGaussian(covariance=0.04)), batch)


rows = bffg.sample_posterior(model, progress=False).summary().values()
found = {key: np.array([row[key] for row in rows]) for key in ("mean", "sd", "ess_bulk", "r_hat")}
w, precision = np.linalg.solve(C, a), np.full((COUNT + 1, COUNT + 1), -4.0)
precision[0, 0], precision[1:, 1:] = 0.25 + 4 * COUNT, np.eye(COUNT) * (4 + a @ w)
covariance = np.linalg.inv(precision)
mean, sd = covariance @ np.append(0, y @ w), covariance.diagonal() ** 0.5
print(
    f"{time.time() - psutil.Process().create_time():.1f} s; worst ESS {found['ess_bulk'].min():.0f} and R-hat "
    f"{found['r_hat'].max():.3f}; means within {abs((found['mean'] - mean) / sd).max():.2f} sd, and sds within "
    f"{abs(found['sd'] / sd - 1).max():.0%}"
)
