"""Exact log-likelihoods of long chains, beside statsmodels, hmmlearn and dynamax."""

import numpy as np
import torch
from common import agree, row, seconds
from diffusions import load_jax
from torch.distributions import Categorical, MultivariateNormal

import torchbffg as bffg

STEPS = 100_000


def against(work, ours, peers, aim=1):
    same = max(agree(ours(), peer(), 1e-6 * STEPS) for peer in peers.values())
    *theirs, own = seconds(*peers.values(), ours)
    row(work, list(peers)[np.argmin(theirs)], min(theirs), own, aim, same)


def kalman_row(cases):
    from dynamax.linear_gaussian_ssm import lgssm_filter
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    jax, jnp = load_jax()
    rng, identity = np.random.default_rng(0), np.eye(4)
    A, L = 0.9 * np.linalg.qr(rng.normal(size=(4, 4)))[0], identity + 0.3 * rng.normal(size=(4, 4))
    Q, R = 0.5 * identity + 0.1, 0.3 * identity + 0.05
    tensors = [torch.from_numpy(x) for x in (A, Q, L, R, identity)]

    def model(A, Q, L, R, P):
        return bffg.Model(
            MultivariateNormal(P.new_zeros(4), P),
            bffg.LinearGaussian(A, covariance=Q),
            bffg.LinearGaussian(L, covariance=R),
        )

    torch.manual_seed(0)
    graph = bffg.Graph.chain(np.arange(STEPS))
    graph = graph.observe(model(*tensors).simulate(graph).y)
    y = np.ascontiguousarray(graph.y.numpy())
    peer = KalmanFilter(4, 4, design=L, obs_cov=R, transition=A, selection=identity, state_cov=Q)
    peer.bind(y)
    peer.initialize_known(np.zeros(4), identity)
    compiled = jax.jit(
        lambda y, A, Q, L, R: lgssm_filter(make_lgssm_params(jnp.zeros(4), jnp.eye(4), A, Q, L, R), y).marginal_loglik
    )
    arguments = [jnp.asarray(x) for x in (y, A, Q, L, R)]
    peers = {"statsmodels": peer.loglike, "dynamax": lambda: float(compiled(*arguments))}
    against(
        "Kalman log-likelihood, 100,000 steps, d = 4", lambda: float(model(*tensors)(graph).log_likelihood()), peers
    )


def hmm_row(cases):
    from dynamax.hidden_markov_model import hmm_filter
    from hmmlearn.hmm import CategoricalHMM

    jax, jnp = load_jax()
    rng = np.random.default_rng(0)
    start, P, E = np.full(4, 0.25), rng.dirichlet(np.ones(4), 4), rng.dirichlet(np.ones(6), 4)
    tensors = [torch.from_numpy(x) for x in (start, P, E)]

    def model(start, P, E):
        return bffg.Model(Categorical(start), bffg.FiniteChain(P), bffg.FiniteChain(E))

    torch.manual_seed(0)
    graph = bffg.Graph.chain(np.arange(STEPS))
    graph = graph.observe(model(*tensors).simulate(graph).y)
    y = graph.y.long().numpy()
    peer = CategoricalHMM(4, n_features=6, implementation="scaling")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = start, P, E
    compiled = jax.jit(lambda y, start, P, E: hmm_filter(start, P, jnp.log(E).T[y]).marginal_loglik)
    arguments = [jnp.asarray(x) for x in (y[:, 0], start, P, E)]
    peers = {"hmmlearn": lambda: peer.score(y), "dynamax": lambda: float(compiled(*arguments))}
    against(
        "HMM log-likelihood, 100,000 steps, 4 states",
        lambda: float(model(*tensors)(graph).log_likelihood()),
        peers,
        1.5,
    )
