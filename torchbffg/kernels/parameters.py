"""Turn what a user passed into tensors of the right shape, and lay those out by edge."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor, nn

from torchbffg.errors import InputError, NumericalError, require
from torchbffg.graph.readings import Readings
from torchbffg.kernels.setting import Edges, Setting
from torchbffg.support import _private
from torchbffg.support._decisions import holds
from torchbffg.support._linalg import cholesky, diagonal, eye, negligible, psd_root
from torchbffg.support._records import common_shape, tensors_in
from torchbffg.support._transfers import upload

Numbers: TypeAlias = "Tensor | np.ndarray | float | Sequence[Numbers]"


class TensorModule(nn.Module):
    """A module that keeps each tensor as a parameter if it is an `nn.Parameter`, and as a buffer otherwise."""

    def hold(self, **values: object) -> None:
        for name, value in values.items():
            if isinstance(value, Tensor) and (type(value) is Tensor or not isinstance(value, nn.Parameter)):
                _private.add_buffer(self, name, value)
            elif isinstance(value, (nn.Module, Tensor)):
                setattr(self, name, value)
            else:
                self.__dict__[name] = value


def as_tensor(value: object, like: Tensor, name: str) -> Tensor:
    """Convert a value to a tensor with the dtype and the device of `like`."""
    if isinstance(value, Tensor) and value.dtype == like.dtype and value.device == like.device:
        return value
    try:
        if isinstance(value, list | tuple) and tensors_in(value):  # torch.as_tensor would drop their gradients
            return torch.stack([as_tensor(item, like, name) for item in value])
        value = value.copy() if isinstance(value, np.ndarray) and not value.flags.writeable else value
        values = torch.as_tensor(value, dtype=like.dtype, device=value.device if isinstance(value, Tensor) else "cpu")
        return values if values.device == like.device else upload(values, like.device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The {name} must be a tensor or numbers, not a {type(value).__name__}.") from error


def as_vector(value: object, size: int, like: Tensor, name: str) -> Tensor:
    """Convert a value to a vector [*batch, size]. A number stands for that number in every coordinate."""
    vector = as_tensor(value, like, name)
    if vector.dim() and vector.shape[-1] != size:
        raise InputError(f"The {name} must have shape [..., {size}], not {list(vector.shape)}.")
    return vector if vector.dim() else vector.expand(size)


def as_matrix(value: object, rows: int | None, columns: int | None, like: Tensor, name: str) -> Tensor:
    """Convert a value to a matrix [*batch, rows, columns]. A number or a vector gives a diagonal matrix."""
    if isinstance(value, float) and columns in (None, rows):
        return eye(rows or 1, like) * value
    matrix = given = as_tensor(value, like, name)
    if matrix.dim() < 2:
        matrix = torch.diag(matrix) if matrix.dim() else matrix * eye(rows or columns or 1, like)
    if rows not in (None, matrix.shape[-2]) or columns not in (None, matrix.shape[-1]):
        raise InputError(f"The {name} must have shape [..., {rows or 'm'}, {columns or 'm'}], not {list(given.shape)}.")
    return matrix


def as_covariance(value: object, size: int, like: Tensor) -> Tensor:
    covariance = as_matrix(value, size, size, like, "covariance")
    if size == 1 or isinstance(value, int | float) or (isinstance(value, Tensor) and value.dim() < 2):
        return covariance
    if not holds("symmetric", covariance == covariance.mT):
        lopsided = (covariance - covariance.mT).abs().amax() > 1e-3 * covariance.abs().amax()
        require(
            holds("nearly", ~lopsided), "The covariance is not symmetric. If it is a Cholesky factor L, pass L @ L.T."
        )
    elif not covariance.requires_grad:
        return covariance
    return (covariance + covariance.mT) / 2


def covariance_root(covariance: Tensor) -> Tensor:
    """S with SSᵀ = covariance, which may be singular."""
    root, factored = cholesky(covariance)
    singular = diagonal(root).square() <= negligible(root) * diagonal(covariance)  # what is left there is rounding
    if not holds("of full rank", ~singular.any(-1) & factored):
        if not covariance.requires_grad and holds("without noise", covariance == 0, shortcut=True):
            return covariance
        root, size = psd_root(covariance), covariance.detach().nan_to_num().abs().amax()
        if not holds("semi-definite", (root @ root.mT - covariance).abs() <= 1e-6 * size + 1e-3 * covariance.abs()):
            raise NumericalError("A covariance is not positive semi-definite, or holds NaN.")
    return root


def batch_of(*shapes: Sequence[int]) -> tuple[int, ...]:
    try:
        return common_shape(*shapes) if any(shapes) else ()
    except ValueError as error:
        raise InputError(f"The parameters' batch dimensions do not fit together: {error}.") from None


def by_edge(parameter: Tensor, event: int, setting: Setting, edges: Edges, lead: int = 0) -> Tensor:
    """A parameter [*batch, *event] as a table [edges or 1, 1, 1, *batch, *event], where `event` counts its own axes.

    With `lead` = 2 it already has the first two of those axes, for the edges and their steps.
    """
    pairing = setting.pairing_of(parameter.shape[lead:-event])
    missing = edges.length.dim() + event + bool(pairing) - parameter.dim()
    table = parameter.view(*parameter.shape[:lead], *[1] * missing, *parameter.shape[lead:])
    return pairing.select(table, event, edges.covariates) if pairing and edges.covariates is not None else table


def by_reading(parameter: Tensor, event: int, setting: Setting, readings: Readings) -> Tensor:
    """An observation's parameter [*batch, *event]. If each graph has its own, [rows, 1, *batch, *event]."""
    pairing = setting.pairing_of(parameter.shape[:-event])
    if pairing is None:
        return parameter
    return pairing.select(parameter[(None,) * (readings.y.dim() + event - parameter.dim())], event, readings.graphs)


def covariate_count(setting: Setting, wanted: bool) -> int:
    if wanted:
        require(
            setting.covariates > 0,
            "covariates=True needs edge_attr or graph_attr on the graph (x or graph_attr for an observation).",
        )
        require(not setting.covariate_fault, setting.covariate_fault)
    return setting.covariates if wanted else 0


def require_real(setting: Setting, kernel: str, several_parents: bool = False) -> None:
    if setting.space.states or setting.space.parts:
        raise InputError(f"{kernel} needs a state that is a real vector.")
    if setting.parents > 1 and not several_parents:
        raise InputError(
            f"{kernel} runs along one edge, but a vertex has {setting.parents} parents. For the weighted mean of "
            "what they bring, give their weights γ in graph.edge_inheritance. Or else give the edges into such "
            "vertices an edge_type of their own, with a LinearGaussian or Gaussian kernel."
        )
