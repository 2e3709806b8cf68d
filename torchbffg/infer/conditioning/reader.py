"""The Pyro handler that runs a model function at given parameters, and adds up the densities of its sites."""

from collections.abc import Mapping
from typing import Any

import pyro
import torch
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from torchbffg.errors import require
from torchbffg.infer.conditioning.plates import Placement
from torchbffg.support import _private
from torchbffg.support._records import common_shape
from torchbffg.sweeps.filtered import Filtered


class SiteReader(Messenger):
    """Gives each latent site its value, or lets it sample its prior, and adds up the densities."""

    def __init__(self, free: Mapping[str, Tensor] | None) -> None:
        super().__init__()
        self.free = free
        self.values: dict[str, Tensor] = {}
        self.priors: dict[str, Any] = {}
        self.power: Tensor | None = None
        self.parameters: list[str] = []
        self.plates: dict[str, dict[str, int]] = {}  # for each site, the axis of each plate, from the right
        self.log_prior = self.log_rest = torch.zeros((), dtype=torch.float64, device="cpu")

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            require(
                msg["value"] is not None or msg["fn"].subsample_size in (None, msg["fn"].size),
                f"The plate {msg['name']!r} draws a new subsample on every call, which MCMC and maximum likelihood "
                "cannot follow. Leave out subsample_size, or use SVI.",
            )
        if msg["is_observed"] or site_is_subsample(msg):
            return
        name, prior = msg["name"], msg["fn"]
        require(not prior.support.is_discrete, f"The site {name!r} is discrete. Parameters must be continuous.")
        self.priors[name] = prior
        if self.free is not None:
            require(
                name in self.free,
                f"The site {name!r} is sampled for some parameters only. The set of sites must be fixed. "
                "If it lies inside a function of the Model, as a PyroSample weight does, use SVI or Pyro's NUTS.",
            )
            transform = biject_to(prior.support)
            msg["value"] = transform(self.free[name])
            self.log_prior = self.log_prior + transform.log_abs_det_jacobian(self.free[name], msg["value"]).sum().cpu()

    def _pyro_param(self, msg: Any) -> None:
        self.parameters.append(msg["name"])

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            return
        if msg["infer"].get("stands_for_process"):
            self.power = scale_and_mask(msg["fn"].log_prob(msg["value"]), msg["scale"], msg["mask"])
            return
        name, deterministic = msg["name"], _private.is_deterministic(msg)
        if deterministic or not msg["is_observed"]:
            self.values[name] = msg["value"]
            event = 0 if deterministic else len(msg["fn"].event_shape)
            self.plates[name] = {f.name: f.dim - event for f in msg["cond_indep_stack"] if f.vectorized}
        if not deterministic:
            term = scale_and_mask(msg["fn"].log_prob(msg["value"]), msg["scale"], msg["mask"]).sum().cpu()
            if msg["is_observed"]:
                self.log_rest = self.log_rest + term
            else:
                self.log_prior = self.log_prior + term

    def power_of(self, name: str, filtered: Filtered, placement: Placement) -> Tensor | None:
        """Send a factor of 1 through the handlers around `condition`, and see what arrives."""
        if _private.pyro_handlers()[-1:] == [self]:
            return None
        ones = placement.total(torch.zeros_like(filtered.log_normalizer)) + 1
        self.power = torch.zeros_like(ones)  # if the site is blocked
        unit = Unit(ones, has_rsample=False)
        marks: Any = {"stands_for_process": True}
        pyro.sample(f"{name}_weight", unit, obs=unit.sample(), infer=marks)
        power = self.power.expand(common_shape(self.power.shape, ones.shape)).sum_to_size(ones.shape)
        power = placement.by_graph(power).movedim(-1, 0) if placement.pairing else power
        return None if (power == 1).all() else power.reshape(-1, 1, *filtered.plan.batch_shape)
