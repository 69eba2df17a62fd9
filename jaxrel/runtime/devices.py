"""The devices that code is compiled for. Every choice between a CPU's path and an accelerator's is made from this."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import NamedTuple, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")
CPU_CALL_BYTES = 256 << 20  # a CPU gains nothing from a call that needs more
DEVICE_SHARE = 0.6  # of an accelerator's memory for one call. The rest holds the data of waves that wait their turn.


class Target(NamedTuple):
    devices: tuple[jax.Device, ...]
    accelerator: bool
    memory: int  # bytes on each device

    @property
    def call_bytes(self) -> int:
        return int(DEVICE_SHARE * self.memory) if self.accelerator else min(CPU_CALL_BYTES, self.memory // 8)

    @property
    def resident(self) -> bool:
        """Whether data are sent to the devices once, and not with each call."""
        return self.accelerator or len(self.devices) > 1


_CHOSEN: contextvars.ContextVar[Target | None] = contextvars.ContextVar("target", default=None)


def _host_memory() -> int:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 16 << 30


@functools.cache
def target_of(default: "jax.Device | str | None") -> Target:
    devices = (default,) if isinstance(default, jax.Device) else tuple(jax.local_devices(backend=default))
    if devices[0].platform == "cpu":
        return Target(devices, False, _host_memory())
    return Target(devices, True, (devices[0].memory_stats() or {}).get("bytes_limit", 8 << 30))


def target() -> Target:
    """The device of `jax.default_device`, if one is set, and otherwise all local devices of the default kind."""
    return _CHOSEN.get() or target_of(jax.default_device.value)


@contextlib.contextmanager
def targeting(chosen: Target) -> Iterator[None]:
    """Compile for a device that is only described; or take a GPU's paths on a CPU."""
    token = _CHOSEN.set(chosen)
    try:
        yield
    finally:
        _CHOSEN.reset(token)


def carried(function: Callable[P, T]) -> Callable[P, T]:
    """`function` for another thread, where it will have this one's precision, device and context."""
    context, x64, device = contextvars.copy_context(), jax.enable_x64.value, jax.default_device.value

    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return context.copy().run(function, *args, **kwargs)

    return call
