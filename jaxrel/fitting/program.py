"""Compiling a function of one lane for a chunk of lanes, as suits the back end."""

import contextlib
import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ..core.tuning import as_one_unit, compiler_options, tuned

_COMPILING = threading.Lock()


def chunk_width(lanes: int, cells: int) -> int:
    """Lanes per call: on a CPU what stays in cache, on an accelerator as many as fit in memory."""
    if lanes == 1 or cells > 1 << 17:
        return 1
    if jax.default_backend() == "cpu":
        width = 64 if cells <= 1024 else 16
    else:
        width = min(1 << (lanes - 1).bit_length(), max(16, (1 << 23) // cells))
    return width * jax.local_device_count()


def lanewise(function: Callable[..., Any], devices: int = 1) -> Callable[..., Any]:
    """`function(shared, data, lane)` over the first axis of `data` and `lane`, split across `devices`."""

    def chunk(shared: Any, data: Any, lane: Any) -> Any:
        if len(jax.tree.leaves((data, lane))[0]) == 1:
            alone = function(shared, *jax.tree.map(lambda leaf: leaf[0], (data, lane)))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], alone)
        # With lanes last, each step of a recursion reads contiguous memory.
        data = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)
        return jax.vmap(function, (None, -1, 0))(shared, data, lane)

    if devices == 1:
        return chunk
    mesh, split = Mesh(np.array(jax.local_devices()[:devices]), ("lanes",)), PartitionSpec("lanes")
    return jax.shard_map(chunk, mesh=mesh, in_specs=(PartitionSpec(), split, split), out_specs=split, check_vma=False)


class Program:
    """A lane function, compiled once for each shape of its arguments however many threads ask."""

    def __init__(self, function: Callable[..., Any], whole: bool = False) -> None:
        self.function, self.whole = function, whole
        self.executables: dict[Any, Any] = {}

    def __call__(self, shared: Any, data: Any, lane: Any) -> Any:
        arguments = (shared, data, lane)
        leaves, structure = jax.tree.flatten(arguments)
        key = (structure, *((leaf.shape, leaf.dtype) for leaf in leaves), jax.config.jax_enable_x64, tuned())
        executable = self.executables.get(key)
        if executable is None:
            with _COMPILING:
                executable = self.executables[key] = self.executables.get(key) or self._compile(arguments)
        return jax.tree.map(np.asarray, executable(*arguments))

    def _compile(self, arguments: tuple) -> Any:
        devices = jax.local_device_count() if len(jax.tree.leaves(arguments[1:])[0]) > 1 else 1
        function = lanewise(self.function, devices)
        if self.whole and devices == 1 and tuned():
            # XLA refuses some operations inside such a unit, and then the plain loop serves.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return jax.jit(as_one_unit(function)).lower(*arguments).compile(compiler_options())
        return jax.jit(function).lower(*arguments).compile(compiler_options())


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], *static: Any, whole: bool = False) -> Program:
    """The shared `Program` for `function(*static, shared, data, lane)`."""
    return Program(functools.partial(function, *static), whole)
