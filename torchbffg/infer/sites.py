"""Put a conditioned process into a Pyro model, and a guided one into a Pyro guide."""

import contextvars
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
from torch_geometric.data import Data

from torchbffg import _private
from torchbffg.kernels.base import require
from torchbffg.model import Model
from torchbffg.paths.refine import Linearisation
from torchbffg.sweeps.draw import Draw

# Our own samplers and optimiser set this, to handle the noise and the auxiliary themselves.
taken_over: contextvars.ContextVar[Callable[..., Any] | None] = contextvars.ContextVar("taken_over", default=None)
_UNREFINED = Linearisation(rounds=0, patience=0)


def condition(name: str, model: Model, graph: Data, *, states: bool = False) -> Draw | None:
    """Add the likelihood of the graph's observations to the Pyro model that is running.

    An exact model adds its exact log-likelihood, samples nothing and returns None, unless `states` is set.
    Any other samples standard normal noise at the site `name_noise`, adds the log-weight of the path that it drives
    at `name_weight`, records the states at `name`, and returns the Draw. That is exact for the discretised model.

    Under a guide that calls `guide(name, ...)`, the site `name` is the path itself.
    """
    require(isinstance(model, Model), f"condition takes a name, a Model and a graph; not a {type(model).__name__}.")
    handler = taken_over.get()
    if handler is not None:
        return handler(name, model, graph, states)
    if _private.replayed(name):
        guided = model._with(linearisation=_UNREFINED)(graph)
        path = pyro.sample(name, guided.law)
        pyro.factor(f"{name}_weight", guided.observation_log_prob(path))
        return guided.law.unpack(path)
    guided = model(graph)
    draw, process = None, guided._process
    if states or not guided.exact:
        normal = dist.Normal(process.like.new_zeros(()), 1.0, validate_args=False)
        shape = (*guided.batch_shape, process.index.size, process.noise_size)
        draw = guided.draw(noise=pyro.sample(f"{name}_noise", normal.expand(shape).to_event(2)))
        pyro.deterministic(name, draw.states, event_dim=2)
    log_weight = guided.log_normalizer if draw is None else draw.log_weight
    log_weight = log_weight if process.index.graph_of is None else log_weight.sum(-1)
    pyro.factor(f"{name}_weight", log_weight.masked_fill(log_weight.isnan(), -float("inf")))
    return draw


def guide(name: str, model: Model, graph: Data) -> None:
    """In a Pyro guide: sample the path that `condition(name, ...)` asks for from the model's GuidedPath."""
    pyro.sample(name, model(graph))
