"""States at which an observation's distribution is not defined. Such a state has likelihood zero.

Torch would refuse a whole batch for one invalid entry, so the distributions are built unchecked and checked here.
"""

import copy
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, transform_to
from torch.distributions.constraints import Constraint

from torchbffg.errors import NumericalError
from torchbffg.support import _records


def _inner(law: Distribution) -> dict[str, Distribution]:
    """The distributions that it is built on and that have its batch shape, such as the normal of a log-normal."""
    held = {name: part for name, part in vars(law).items() if isinstance(part, Distribution)}
    return {name: part for name, part in held.items() if part.batch_shape == law.batch_shape}


def _own_parameters(law: Distribution) -> Iterator[tuple[str, Tensor, Constraint]]:
    try:
        declared = law.arg_constraints
    except NotImplementedError:  # a user's own distribution need not declare any
        return
    for name, constraint in declared.items():
        if isinstance(value := vars(law).get(name), Tensor) and not constraints.is_dependent(constraint):
            yield name, value, constraint


def constrained_parameters(law: Distribution) -> Iterator[tuple[str, Tensor, Constraint]]:
    """Each parameter that the distribution was given, with its name and the constraint on it."""
    yield from _own_parameters(law)
    for part in _inner(law).values():
        yield from constrained_parameters(part)


def outside_domain(law: Distribution, or_nan: bool = False) -> Tensor | None:
    """Where in its batch a parameter breaks its constraint. A NaN is a fault to report, and counts only `or_nan`."""
    outside = None
    for _, value, constraint in constrained_parameters(law):
        if or_nan or constraint is not constraints.real:
            broken = ~constraint.check(value)
            if not or_nan:
                is_number = value == value  # no reshape: it would write the batch's size into the compiled record
                for _ in range(value.dim() - broken.dim()):
                    is_number = is_number.all(-1)
                broken = broken & is_number
            outside = broken if outside is None else outside | broken
    return outside


def made_valid(law: Distribution) -> Distribution:
    """A copy that can be sampled, with an arbitrary valid value in place of each invalid one."""
    other = copy.copy(law)
    vars(other).update({name: made_valid(part) for name, part in _inner(law).items()})
    for name, value, constraint in _own_parameters(law):
        valid = constraint.check(value).reshape(
            *value.shape[: value.dim() - constraint.event_dim], *[1] * constraint.event_dim
        )
        vars(other)[name] = torch.where(valid, value, transform_to(constraint)(torch.zeros_like(value)))
    return other


def where_defined(score: Callable[..., Tensor], width: int, x: Tensor, *others: Tensor | None) -> Tensor:
    """Evaluate `score(x, *others)` [rows, particles, ..., width], with −inf at each state for which it raises.

    Those states are found by halving the batch, so this is slow only if there are many.
    """
    try:
        return score(x, *others)
    except NumericalError:
        lead = _records.common_shape(*(item.shape[:-1] for item in (x, *others) if item is not None))
        axis = next((axis for axis, size in enumerate(lead) if size > 1), None)
        if axis is None:
            return x.new_full((*lead, width), -torch.inf)

    def half(side: int, item: Tensor | None) -> Tensor | None:
        return item if item is None else item.expand(*lead, -1).chunk(2, axis)[side]

    halves = (
        where_defined(score, width, x.expand(*lead, -1).chunk(2, axis)[side], *(half(side, item) for item in others))
        for side in (0, 1)
    )
    return torch.cat(list(halves), axis)
