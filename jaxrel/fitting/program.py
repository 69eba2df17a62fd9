"""Compiling a function of one lane for a chunk of lanes, as suits the back end. All tuning flags live here."""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, PartitionSpec

_COMPILING = threading.Lock()


def tuned() -> bool:
    """The experimental CPU options are on unless JAXREL_PLAIN is set."""
    return jax.default_backend() == "cpu" and not os.environ.get("JAXREL_PLAIN")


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


def _as_one_unit(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to compile a loop whole, in place of dispatching each small operation in it."""
    return lambda *args: set_xla_metadata(jax.jit(function)(*args), xla_cpu_small_call="true", inlineable="false")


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
        if tuned():
            try:
                fast = _as_one_unit(function) if self.whole and devices == 1 else function
                options = {"xla_cpu_prefer_vector_width": 512}
                return jax.jit(fast, compiler_options=options).lower(*arguments).compile()
            except jax.errors.JaxRuntimeError:
                pass  # the options are experimental, and a JAX that refuses them still has the plain path
        return jax.jit(function).lower(*arguments).compile()


@functools.lru_cache(maxsize=256)
def program(function: Callable[..., Any], *static: Any, whole: bool = False) -> Program:
    """The shared `Program` for `function(*static, shared, data, lane)`."""
    return Program(functools.partial(function, *static), whole)
