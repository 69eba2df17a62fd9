"""Compiled code that can outlive its process."""

import contextlib
import inspect
import math
import uuid
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
from jax.stages import Compiled, Lowered


class Executable(NamedTuple):
    compiled: Compiled
    bytes: int  # that a call needs on each device
    results: jax.tree_util.PyTreeDef | None = None  # if `compiled` takes and gives flat lists

    def __call__(self, *arguments: object) -> object:
        if self.results is None:
            return self.compiled(*arguments)[0]
        return jax.tree.unflatten(self.results, self.compiled(*jax.tree.leaves(arguments)))[0]

    @classmethod
    def of(cls, compiled: Compiled) -> "Executable":
        found = compiled.memory_analysis()
        return cls(compiled, sum(getattr(found, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp")))


class Shelf(Protocol):
    """Keeps executables between processes. JAX's own cache skips compiling, but not the tracing before it."""

    def get(self, key: str) -> Executable | None: ...

    def put(self, key: str, executable: Executable) -> None: ...


class Cache:
    shelf: Shelf | None = None  # set by `use_compilation_cache`


def the_shelf() -> Shelf | None:
    """Code for several devices cannot be loaded from it, and is left to JAX's own cache."""
    return Cache.shelf if Cache.shelf is not None and jax.local_device_count() == 1 else None


def shelf_name(parts: Iterable[object]) -> str:
    return repr([f"{p.__module__}.{p.__qualname__}" if inspect.isfunction(p) else p for p in parts])


def for_the_shelf(function: Callable) -> Callable:
    """An executable that came from JAX's own cache serialises without its code. A new name cannot be there."""
    function.__name__ = f"lanes_{uuid.uuid4().hex}"
    return function


def past_jaxs_cache(lowered: Lowered, options: dict | None) -> Compiled:
    """For what goes on the shelf. Writing it there too would take a tenth of the time to compile."""
    least_seconds = getattr(jax._src.config, "persistent_cache_min_compile_time_secs", None)
    with contextlib.nullcontext() if least_seconds is None else least_seconds(math.inf):
        return lowered.compile(options)
