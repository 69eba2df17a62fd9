"""Asking for a recursion to be one kernel, where the target has such. Pallas is imported only then."""

from collections.abc import Callable
from typing import TypeVar

from ..runtime.devices import target

T = TypeVar("T")


def fused(function: Callable[..., T], otherwise: Callable[..., T] | None = None) -> Callable[..., T]:
    """`function` of one lane's arrays, which will not be differentiated. If it cannot be one, `otherwise`."""
    if not target().kernels:
        return function
    from .triton import as_kernel

    return lambda *args: (as_kernel(function, *args) or otherwise or function)(*args)
