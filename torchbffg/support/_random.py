"""Draw from generators of our own, or seed torch's default ones for a while and leave them as they were.

The library draws from generators of its own wherever torch allows that. A distribution's `sample` and a dropout layer
take none, so for those the default generators are borrowed. `torch.manual_seed` is never called: it would reseed every
GPU, in use or not.
"""

import contextlib
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchbffg.support import _private
from torchbffg.support._transfers import upload

States = dict[torch.device, Tensor]
_CPU = torch.device("cpu")


def devices_in_use() -> Iterator[torch.device]:
    """List the accelerators that torch has initialised, without initialising any."""
    for kind in ("cuda", "xpu", "mps", _private.custom_device_type()):
        module = getattr(torch, kind, None)
        if module is not None and getattr(module, "is_initialized", module.is_available)():
            yield from (torch.device(kind, index) for index in range(module.device_count()))


def generator_states(devices: Iterable[torch.device] | None = None) -> States:
    """The random states of the CPU and of these devices; by default, of all devices that are in use."""
    states = {_CPU: torch.get_rng_state()}
    for device in devices_in_use() if devices is None else devices:
        if device.type != "cpu" and (get_state := getattr(getattr(torch, device.type, None), "get_rng_state", None)):
            states[device] = get_state(device)
    return states


def restore(states: States) -> None:
    for device, state in states.items():
        if device.type == "cpu":
            torch.set_rng_state(state)
        else:
            getattr(torch, device.type).set_rng_state(state, device)


def has_drawn_since(states: States) -> bool:
    return not all(map(torch.equal, states.values(), generator_states(states).values()))


def reseed(seed: int, devices: Iterable[torch.device] | None = None) -> None:
    """Seed the default generators. Call this only within `preserved`."""
    restore({device: torch.Generator(device).manual_seed(seed).get_state() for device in generator_states(devices)})


@contextlib.contextmanager
def preserved(devices: Iterable[torch.device] | None = None) -> Iterator[States]:
    """A context that restores the default generators when it ends. It yields their saved states."""
    states = generator_states(devices)
    try:
        yield states
    finally:
        restore(states)


@contextlib.contextmanager
def seeded(seed: int, devices: Iterable[torch.device] | None = None) -> Iterator[None]:
    with preserved(devices) as states:
        reseed(seed, states)
        yield


def standard_normal(shape: tuple[int, ...], like: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Drawn in float32, which is five times cheaper; its 24 bits are far below any Monte Carlo error.

    A generator draws on its own device, which need not be that of `like`.
    """
    device = like.device if generator is None else generator.device
    noise = torch.randn(shape, dtype=torch.float32, device=device, generator=generator)
    return upload(noise, like.device).to(like.dtype)
