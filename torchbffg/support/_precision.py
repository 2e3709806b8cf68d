"""Keep the library's own products of float32 matrices at full precision, whatever torch has been allowed to do.

With TF32 a GPU rounds the factors of a product to three digits, and a filter is then off by whole nats. Turning TF32
off would not reach the backward pass, which runs later. So while it is on, those products are taken in float64, and
autograd then takes their gradients in float64 too. The user's own functions keep the precision that was asked for.
"""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchbffg.support import _records

Result = TypeVar("Result")

_PRODUCTS = frozenset(  # and the operations whose gradients take products
    {"matmul", "__matmul__", "__rmatmul__", "mm", "bmm", "addmm", "baddbmm", "einsum", "matrix_exp", "matrix_power"}
    | {f"linalg_{name}" for name in ("cholesky_ex", "solve_triangular", "solve_ex", "inv_ex", "pinv", "eigh", "qr")}
    | {"linalg_matrix_exp", "linalg_matrix_power", "linalg_solve", "linalg_cholesky", "cholesky_solve"}
)
_in_users_function = contextvars.ContextVar("in a user's function", default=False)


def products_are_rounded() -> bool:
    """Whether torch may multiply float32 matrices in TF32 or bfloat16."""
    try:
        settings = torch.backends.cuda.matmul.fp32_precision, vars(torch.backends)["mkldnn"].matmul.fp32_precision
    except (AttributeError, AssertionError):  # before torch 2.9
        return torch.get_float32_matmul_precision() != "highest"
    return any(setting in ("tf32", "bf16") for setting in settings)


def has_float64(device: torch.device) -> bool:
    """Whether the device supports float64, which Apple's GPUs do not."""
    if device.type in ("cpu", "cuda"):
        return True
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def widened(values: Tensor) -> Tensor:
    """Convert to float64, if the device supports that."""
    return values.double() if has_float64(values.device) else values.float()


class FullPrecision(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _PRODUCTS and not _in_users_function.get():
            given = _records.tensors_in(args)
            if all(x.dtype == torch.float32 for x in given) and has_float64(given[0].device):
                result = func(*_records.apply(Tensor.double, args), **(kwargs or {}))
                return _records.apply(lambda x: x.float() if x.is_floating_point() else x, result)
        return func(*args, **(kwargs or {}))


def as_the_user_asked(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a user's function, out of the reach of `FullPrecision`."""
    token = _in_users_function.set(True)
    try:
        return function(*arguments)
    finally:
        _in_users_function.reset(token)
