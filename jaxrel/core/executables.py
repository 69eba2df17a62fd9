"""Compiled code that can outlive its process."""

import inspect
import uuid
from collections.abc import Callable, Iterable
from typing import NamedTuple, Protocol

import jax
from jax.stages import Compiled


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

    def has(self, key: str) -> bool: ...

    def put(self, key: str, executable: Executable) -> None: ...


class Cache:
    shelf: Shelf | None = None  # set by `use_compilation_cache`


def shelf_name(parts: Iterable[object]) -> str:
    return repr([f"{p.__module__}.{p.__qualname__}" if inspect.isfunction(p) else p for p in parts])


def for_the_shelf(function: Callable) -> Callable:
    """An executable that came from JAX's own cache serialises without its code. A new name cannot be there."""
    function.__name__ = f"lanes_{uuid.uuid4().hex}"
    return function
