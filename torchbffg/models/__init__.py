"""Ready-made models. Each is a function from parameters to a Model; keyword-only arguments are its options."""

from torchbffg.models.dynamics import (
    double_well,
    fitzhugh_nagumo,
    lorenz,
    lotka_volterra,
    stochastic_volatility,
    tanh_tree,
)
from torchbffg.models.epidemics import sir
from torchbffg.models.shapes import landmarks
from torchbffg.models.traits import brownian, mk, ou, pulses, switching_ou

__all__ = [
    "brownian",
    "double_well",
    "fitzhugh_nagumo",
    "landmarks",
    "lorenz",
    "lotka_volterra",
    "mk",
    "ou",
    "pulses",
    "sir",
    "stochastic_volatility",
    "switching_ou",
    "tanh_tree",
]
