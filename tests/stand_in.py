"""A stand-in for a GPU. Its tensors hold CPU memory, report another device, and refuse to mix with CPU tensors. It
counts its launches, and the times that the host waits for it. It has a generator of its own, can refuse float64 as
Apple's GPUs do, and runs the library's kernels through `host_build.py`.

Importing this registers a backend for good, so only a process of its own should.
"""

import contextlib
import functools
import inspect
import types

import host_build
import torch
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from torchbffg.compiler import launcher
from torchbffg.support._records import apply  # torch's pytree would double the time of the tests

_setup_privateuseone_for_python_backend("standin")
DEVICE, aten = torch.device("standin:0"), torch.ops.aten
WAITS = {"_local_scalar_dense", "nonzero", "equal", "allclose", "is_nonzero", "masked_select", "_unique2", "bincount"}
WAITS |= {"_linalg_check_errors", "linalg_pinv", "_linalg_svd", "_linalg_eigh", "linalg_matrix_exp"}  # so on CUDA
INDEXES = {"index", "index_put", "index_put_", "_index_put_impl_"}  # as on CUDA, their indices may be on the CPU
reads = []  # the place in the library of each. An upload that blocks counts too, as it waits for the device
uploads = []  # the size of each
calls = []  # the name of each operation that is not a view
refuses_float64 = False
_generator_devices = {}  # by address
_generator = torch.Generator().manual_seed(0)
torch.standin.get_rng_state = lambda device=None: _generator.get_state()
torch.standin.set_rng_state = lambda state, device=None: _generator.set_state(state)
torch.standin.manual_seed_all = _generator.manual_seed
torch.standin.get_amp_supported_dtype = lambda: [torch.float16]
torch.standin.current_stream = lambda device: types.SimpleNamespace(cuda_stream=77)  # the driver takes no other
launcher.DEVICE_TYPES.add(DEVICE.type)
launcher.binary_of = host_build.binary_of


@contextlib.contextmanager
def counting():
    """Count the `launches` within this, of torch's operations and of our `kernels`, and list the `reads`."""
    found, kernels = types.SimpleNamespace(), host_build.launches.value
    reads.clear(), calls.clear(), uploads.clear()
    yield found
    found.kernels, found.reads = host_build.launches.value - kernels, list(reads)
    found.launches = len(calls) + found.kernels


@contextlib.contextmanager
def own_generator():
    host = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host)


def note_read():
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchbffg"):
        frame = frame.f_back
    reads.append(f"{frame.f_globals['__name__']}.{frame.f_code.co_name}" if frame else "elsewhere")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if refuses_float64 and held.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        self = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        self.held = held
        return self

    def __repr__(self):
        return f"Remote({self.held})"

    def numpy(self, force=False):
        if not force:
            raise TypeError("can't convert a device tensor to numpy")
        return self.detach().cpu().numpy()

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return run(op, args, kwargs)


@functools.cache
def is_random(op):
    return torch.Tag.nondeterministic_seeded in op.tags


@functools.cache
def facts_of(op):
    """An operation's name, whether it counts as a launch, and whether `checked` has a rule for it. Most have none."""
    name = op.overloadpacket.__name__
    is_special = is_random(op) or op._schema.is_mutable or name in WAITS | INDEXES | {"_to_copy", "median", "nanmedian"}
    return name, not (op.is_view or "empty" in name), is_special


def unwrapped(items, local):
    """Arguments as the CPU takes them. Tensors that are on the CPU already are added to `local`, unless scalars."""
    found = []
    for item in items:
        kind = type(item)
        if kind is Remote:
            item = item.held
        elif kind is list or kind is tuple:
            item = kind(unwrapped(item, local))
        elif kind not in (int, float, bool) and isinstance(item, torch.Tensor) and item.dim():
            local.append(item)
        found.append(item)
    return found


def run(op, args, kwargs):
    (name, is_launch, is_special), local = facts_of(op), []
    plain_args = unwrapped(args, local)
    if is_launch:
        calls.append(name)
    if is_special or local or kwargs:
        return checked(op, name, args, kwargs or {}, plain_args, local)
    result = op._op(*plain_args)
    return Remote(result) if type(result) is torch.Tensor else apply(Remote, result)


def checked(op, name, args, kwargs, plain_args, local):
    """Refuse what a GPU would refuse, and note whether the host has to wait."""
    plain_kwargs = dict(zip(kwargs, unwrapped(kwargs.values(), local)))
    indices = [x for x in args[1] if x is not None] if name in INDEXES else []
    stays = (
        isinstance(args[0], Remote) if name == "copy_" else torch.device(kwargs.get("device") or DEVICE).type != "cpu"
    )
    local = [x for x in local if not any(x is i for i in indices)]
    if local and name not in ("copy_", "_to_copy"):
        raise RuntimeError(f"Expected all tensors to be on the same device, but {op} got one on the CPU")
    if (
        kwargs.get("generator")
        and _generator_devices.get(kwargs["generator"]._cdata, torch.device("cpu")).type == "cpu"
    ):
        raise RuntimeError("Expected a generator of the device, but found one of the CPU")
    blocks = local and not (kwargs.get("non_blocking") or (name == "copy_" and args[2:] and args[2]))
    blocks = blocks or any(not isinstance(i, Remote) and i.dim() for i in indices)
    uploads.extend(x.numel() for x in local)
    if name in WAITS or blocks or not stays or any(i.dtype == torch.bool and isinstance(i, Remote) for i in indices):
        note_read()
    plain_kwargs |= {"device": torch.device("cpu")} if "device" in kwargs else {}
    if name in ("median", "nanmedian") and args[1:] and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("median with indices has no deterministic implementation")  # so on CUDA
    if name == "_linalg_eigh" and args[0].shape[:-2].numel() > 32_000:
        raise RuntimeError("too many matrices for the solver")  # as is reported of CUDA
    with own_generator() if is_random(op) else contextlib.nullcontext():
        result = op(*plain_args, **plain_kwargs)
    if op._schema.is_mutable:
        changed = kwargs.get("out", args[0])
        if isinstance(changed, Remote) and (changed.shape, changed.stride()) != (
            changed.held.shape,
            changed.held.stride(),
        ):
            changed.data = Remote(changed.held)
        return changed
    return apply(Remote, result) if stays else result


_library = torch.library.Library("aten", "IMPL")
for _name in (
    "empty.memory_format",
    "empty_strided",
    "arange.start_step",
    "linspace",
    "eye.m",
    "eye",
    "arange",
    "arange.start",
    "randperm",
    "triu_indices",
):
    _op = getattr(getattr(aten, _name.partition(".")[0]), _name.partition(".")[2] or "default")
    _library.impl(_name, lambda *args, op=_op, **kwargs: run(op, args, kwargs), "PrivateUse1")
_library.impl(
    "_copy_from",
    lambda source, target, non_blocking=False: run(aten.copy_.default, (target, source, non_blocking), {}),
    "PrivateUse1",
)


class Generator(torch.Generator):
    """The backend has no generator of its own, so this is one of the CPU's that reports the device it was made for."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        _generator_devices[self._cdata] = torch.device(device)

    @property
    def device(self):
        return _generator_devices[self._cdata]


torch.Generator = Generator
