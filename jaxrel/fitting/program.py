"""Compiling a function of one lane for a chunk of lanes, as suits the back end."""

import contextlib
import functools
import inspect
import re
import threading
import uuid
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Compiled, Lowered

from ..core.tuning import as_one_unit, compiler_options, tuned
from ..data.table import Layout

SMALL = 1024  # cells in a lane, up to which dispatching an operation costs as much as doing it


def chunk_width(groups: int, lanes: int, cells: int, layout: Layout) -> int:
    """Lanes per call: on a CPU what stays in cache, on an accelerator as many as fit in memory."""
    if layout.common:
        width = 16 if cells <= 128 else 4 if cells <= SMALL else 1
    elif groups == 1 and cells > SMALL or cells > 1 << 17:
        width = 1
    elif jax.default_backend() == "cpu":
        width = 16 if cells > SMALL else 128 if cells <= 128 and lanes > 1 and groups * lanes >= 4096 else 64
    else:
        width = min(1 << (groups * lanes - 1).bit_length(), max(16, (1 << 23) // cells))
    return width * jax.local_device_count() if width > 1 else 1


def lanewise(function: Callable, devices: int = 1) -> Callable:
    """`function(shared, data, lane)` over the first axis of `data` and `lane`, split across `devices`."""

    def chunk(shared: object, data: object, lane: object) -> object:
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


@runtime_checkable
class Portable(Protocol):
    @property
    def portable(self) -> bool: ...


class Shelf(Protocol):
    """Keeps executables between processes. JAX's own cache skips compiling, but not the tracing before it."""

    def get(self, key: str) -> Compiled | None: ...

    def has(self, key: str) -> bool: ...

    def put(self, key: str, executable: Compiled) -> None: ...


def _is_our_own(argument: object) -> bool:
    """A shelf can tell when this package's code has changed, but not when a user's has."""
    if inspect.isfunction(argument):
        return argument.__module__.startswith("jaxrel.")
    return not isinstance(argument, Portable) or argument.portable


def _key(arguments: tuple) -> tuple:
    leaves, structure = jax.tree.flatten(arguments)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves), jax.enable_x64.value, tuned()


class Program:
    """A lane function, compiled once for each shape of its arguments however many threads ask."""

    shelf: Shelf | None = None  # set by the command line

    def __init__(self, function: functools.partial, whole: bool = False) -> None:
        self.function, self.whole = function, whole
        self.executables: dict[tuple, Compiled] = {}
        self.compiling = threading.Lock()

    def __call__(self, shared: object, data: object, lane: object) -> Any:
        return jax.tree.map(np.asarray, self._executable((shared, data, lane))(shared, data, lane)[0])

    def known(self, *arguments: object) -> bool:
        """Whether a call with such arguments would compile nothing."""
        key = _key(arguments)
        return key in self.executables or (self.shelf is not None and self.shelf.has(self._name(key)))

    def _name(self, key: tuple) -> str:
        parts = (self.function.func, *self.function.args, self.whole, *key)
        return repr([f"{p.__module__}.{p.__qualname__}" if inspect.isfunction(p) else p for p in parts])

    def _executable(self, arguments: tuple) -> Compiled:
        if (executable := self.executables.get(key := _key(arguments))) is None:
            with self.compiling:
                executable = self.executables[key] = self.executables.get(key) or self._obtain(key, arguments)
        return executable

    def ahead(self, shared: object, data: object, lane: object) -> None:
        """Begin to compile for such arguments. XLA does that without the interpreter's lock, so other work goes on."""
        x64 = jax.enable_x64.value

        def work() -> None:
            with jax.enable_x64(x64), contextlib.suppress(Exception):  # any fault comes again at the call itself
                self._executable((shared, data, lane))

        threading.Thread(target=work).start()

    def _obtain(self, key: tuple, arguments: tuple) -> Compiled:
        if self.shelf is None or not all(map(_is_our_own, self.function.args)):
            return self._compile(arguments)
        executable = self.shelf.get(name := self._name(key))
        if executable is None:
            self.shelf.put(name, executable := self._compile(arguments))
        return executable

    def _compile(self, arguments: tuple) -> Compiled:
        devices = jax.local_device_count() if len(jax.tree.leaves(arguments[1:])[0]) > 1 else 1
        function = jax.jit(lanewise(self.function, devices))
        if self.whole and devices == 1 and tuned():
            # Some operations cannot go inside such a unit, and then the plain loop serves.
            unit = self._lower(as_one_unit(function), arguments)
            if not re.search(r"stablehlo\.(scatter|custom_call|sort)", unit.as_text()):
                with contextlib.suppress(jax.errors.JaxRuntimeError):
                    return unit.compile(compiler_options())
        return self._lower(lambda *args: (function(*args),), arguments).compile(compiler_options())

    def _lower(self, function: Callable, arguments: tuple) -> Lowered:
        if self.shelf is not None:
            # An executable that came from JAX's own cache serialises without its code. A new name cannot be there.
            function.__name__ = f"lanes_{uuid.uuid4().hex}"
        return jax.jit(function).lower(*arguments)


@functools.lru_cache(maxsize=256)
def program(function: Callable, *static: object, whole: bool = False) -> Program:
    """The shared `Program` for `function(*static, shared, data, lane)`."""
    return Program(functools.partial(function, *static), whole)


def map_lanes(function: Program, lanes: np.ndarray) -> Any:
    """`function` of each row, for work that needs no data. One width serves all small jobs, so it compiles once."""
    count, width = len(lanes), (64 if len(lanes) <= 4096 else 2048) * jax.local_device_count()
    padded = np.concatenate([lanes, np.repeat(lanes[-1:], -count % width, axis=0)])
    parts = [function(None, None, padded[start : start + width]) for start in range(0, count, width)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
