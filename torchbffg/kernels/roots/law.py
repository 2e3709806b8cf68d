"""A root's distribution as a module, so that the parameters inside it are the model's and can be trained.

A torch distribution is not a module, and it computes some of its tensors once: `Categorical(logits=p)` keeps the
normalised logits, which no longer follow p after an optimiser's step. So the distribution is taken apart into its
class and its arguments, and built again on each call.
"""

import inspect
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent

from torchbffg.errors import InputError
from torchbffg.kernels.functions.derivatives import leaves_behind
from torchbffg.kernels.parameters import TensorModule
from torchbffg.support import _private
from torchbffg.support._records import tensors_in

Held = TypeVar("Held")


def distribution_tensors(law: Distribution) -> list[Tensor]:
    """The tensors of a distribution, and of the distributions inside it."""
    values = list(vars(law).values())
    inner = [x for value in values if isinstance(value, Distribution) for x in distribution_tensors(value)]
    return tensors_in(values) + inner


def parameters_behind(tensors: list[Tensor]) -> list[nn.Parameter]:
    """The parameters that these tensors are, or were computed from."""
    return [x for x in leaves_behind(tensors) if isinstance(x, nn.Parameter)]


def _arguments(law: Distribution) -> dict[str, Any]:
    """The arguments that build this law. Of alternatives such as `probs` and `logits`, the first stored is taken."""
    if isinstance(law, Independent):
        return {"base_distribution": law.base_dist, "reinterpreted_batch_ndims": law.reinterpreted_batch_ndims}
    parameters = inspect.signature(type(law)).parameters
    needed = [name for name, parameter in parameters.items() if parameter.default is not None]
    given = [name for name in vars(law) if name in parameters and name not in needed]
    return {name: getattr(law, name) for name in needed + given[:1] if hasattr(law, name)}


def _computation(node: Any) -> Any:
    """The operations that made a tensor, as nested tuples. Broadcasting does not count."""
    if node is None or hasattr(node, "variable"):
        return node and id(node.variable)
    before = tuple(_computation(earlier) for earlier, _ in node.next_functions)
    return before[0] if node.name().startswith("Expand") else (node.name(), before)


def _same(first: Tensor, second: Tensor) -> bool:
    """Whether they are the same function of the same parameters."""
    made = [id(x) if x.grad_fn is None else _computation(x.grad_fn) for x in (first, second)]
    return made[0] == made[1] and torch.equal(first, second)


class RootLaw(TensorModule):
    """Calling this gives the distribution at the parameters' present values. Its attributes are the distribution's."""

    def __init__(self, law: Distribution) -> None:
        super().__init__()
        arguments, self.derived = _arguments(law), nn.ParameterList()
        self.family: Any = type(law)
        self.names = list(arguments)
        for name, value in arguments.items():
            held = RootLaw(value) if isinstance(value, Distribution) else self._given(arguments, name)
            self.hold(**{name: held})
        try:
            self.fixed = None if self().batch_shape == law.batch_shape else [law]
        except (TypeError, ValueError, RuntimeError):  # its arguments cannot be told from its attributes
            self.fixed = [law]
        if self.fixed:
            self.derived.extend(parameters_behind(distribution_tensors(law)))
        self.versions = [_private.version(parameter) for parameter in self.derived]

    def _given(self, arguments: dict[str, Any], name: str) -> Any:
        """The parameter itself, if that is what was passed for this argument. Otherwise what the law holds."""
        value = arguments[name]
        behind = parameters_behind(tensors_in(value))
        try:
            if len(behind) == 1 and _same(getattr(self.family(**arguments | {name: behind[0]}), name), value):
                return behind[0]
        except (TypeError, ValueError, RuntimeError):
            pass
        self.derived.extend(behind)
        return value.clone() if isinstance(value, Tensor) else value

    def __getattr__(self, name: str) -> Any:
        try:
            return nn.Module.__getattr__(self, name)
        except AttributeError:
            if name.startswith("_") or "versions" not in vars(self):
                raise
            return getattr(self(), name)

    def forward(self) -> Distribution:
        if any(_private.version(p) != then for p, then in zip(self.derived, vars(self).get("versions", ()))):
            raise InputError(
                f"The root's {self.family.__name__} was computed from a parameter that has changed since. Pass the "
                "parameter itself to the distribution, or as the root a module whose forward() builds it."
            )
        if "fixed" in vars(self) and self.fixed:
            return self.fixed[0]
        held = {name: getattr(self, name) for name in self.names}
        return cast(
            Distribution, self.family(**{name: x() if isinstance(x, RootLaw) else x for name, x in held.items()})
        )

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """A state that has nothing of the root leaves it as it is. Earlier releases saved none."""
        if not any(key.startswith(prefix) for key in state):
            state |= self.state_dict(prefix=prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def held_root(root: object) -> object:
    """The root as a model keeps it: a distribution with parameters inside becomes a module."""
    return RootLaw(root) if isinstance(root, Distribution) and parameters_behind(distribution_tensors(root)) else root


def unshared(root: Held, device: torch.device | None = None) -> Held:
    """A distribution is copied, so that what it computes lazily from today's values does not stay with the user's.

    Its tensors go to the `device`, if one is given. `model.to` cannot reach them.
    """
    if not isinstance(root, Distribution):
        return cast(Held, root.to(device)) if device and isinstance(root, Tensor) else root
    other = object.__new__(type(root))
    vars(other).update({name: unshared(value, device) for name, value in vars(root).items()})
    return other
