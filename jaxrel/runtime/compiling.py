"""Compiling. Code is kept for the shapes that were used last, so that a long-lived process does not fill up with it."""

import contextlib
import functools
import math
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax._src import config
from jax.dtypes import canonicalize_dtype
from jax.stages import Lowered
from jaxtyping import PyTree

from .devices import target
from .executable_cache import Executable, ExecutableCache
from .forks import refuse_after_fork
from .stopping import stop_if_abandoned
from .tuning import compiler_options, tuned

T = TypeVar("T")
MOST_PROGRAMS = 256
_TRACING = threading.RLock()  # threads gain nothing by tracing at once, and the first to finish can begin to compile


class Recent:
    def __init__(self) -> None:
        self.kept: OrderedDict[Hashable, Any] = OrderedDict()
        self.lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self.lock:
            if (value := self.kept.get(key)) is not None:
                self.kept.move_to_end(key)
            return value

    def put(self, key: Hashable, value: T) -> T:
        with self.lock:
            self.kept[key] = value
            while len(self.kept) > MOST_PROGRAMS:
                self.kept.popitem(last=False)
        return value


PROGRAMS = Recent()


@jax.tree_util.register_static
class _Fixed(tuple):
    """The leaves that are not arrays, with the tree's structure."""


def _parted(tree: PyTree) -> tuple[list, _Fixed]:
    leaves, structure = jax.tree.flatten(tree)
    fixed = (None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], _Fixed((structure, *fixed))


def _joined(arrays: list, fixed: _Fixed) -> PyTree:
    (structure, *leaves), remaining = fixed, iter(arrays)
    return jax.tree.unflatten(structure, [next(remaining) if leaf is None else leaf[1] for leaf in leaves])


def _traced(function: Callable, fixed: _Fixed) -> Callable[[list], tuple[list, _Fixed]]:
    def traced(arrays: list) -> tuple[list, _Fixed]:
        args, kwargs = _joined(arrays, fixed)
        return _parted(function(*args, **kwargs))

    traced.__name__ = function.__name__
    return traced


def _shapes(arrays: list) -> tuple:
    return tuple((each.shape, each.dtype) for each in arrays)


def jit(function: Callable[..., T], options: Callable[[], dict | None] = lambda: None) -> Callable[..., T]:
    """As Equinox's `filter_jit`; but each shape has a function of its own, which takes its code along when dropped."""

    @functools.wraps(function)
    def call(*args: PyTree, **kwargs: PyTree) -> T:
        arrays, fixed = _parted((args, kwargs))
        chosen = options()
        key = (function, fixed, _shapes(arrays), target(), chosen is None)
        jitted = PROGRAMS.get(key) or PROGRAMS.put(key, jax.jit(_traced(function, fixed), compiler_options=chosen))
        return _joined(*jitted(arrays))

    return call


Lower = Callable[[Callable], Lowered]  # a function, at the arguments of one call


def executable(
    call: tuple, arguments: tuple, build: Callable[[Lower], Executable], lock: AbstractContextManager
) -> Executable:
    """From memory, from disk, or from `build`. `call` holds the function and all that is static in it.

    Whoever holds the `lock` compiles, and the others wait for that.
    """
    refuse_after_fork()
    leaves, structure = jax.tree.flatten(arguments)
    call = *call, structure, *((leaf.shape, canonicalize_dtype(leaf.dtype)) for leaf in leaves), tuned()
    if (found := PROGRAMS.get(key := (call, target(), config.trace_context()))) is not None:
        return found
    # Code for a GPU or for several devices is left to JAX's own cache.
    cache = ExecutableCache.in_use if jax.local_device_count() == 1 and not target().resident else None
    path = None

    def lower(function: Callable) -> Lowered:
        if path:  # an executable that came from JAX's cache serialises without its code; a new name cannot be there
            function.__name__ = f"lanes_{uuid.uuid4().hex}"
        with _TRACING:
            return jax.jit(function).lower(*arguments)

    with lock:
        stop_if_abandoned()
        if (found := PROGRAMS.get(key)) is not None:
            return found
        if not (cache and (path := cache.path(*call, tuned()))):
            return PROGRAMS.put(key, build(lower))
        if (found := cache.get(path)) is None:
            with config.persistent_cache_min_compile_time_secs(math.inf):  # one cache is enough
                cache.put(path, found := build(lower))
        return PROGRAMS.put(key, found)


def ahead_of_time(function: Callable[..., T], otherwise: Callable[..., T]) -> Callable[..., T]:
    """`function` of NumPy arrays. With the cache on disk, a later process need not trace it again."""

    def call(**arguments: PyTree) -> T:
        if ExecutableCache.in_use is None:
            return otherwise(**arguments)
        arrays, fixed = _parted(((), arguments))

        def build(lower: Lower) -> Executable:
            return Executable.of(lower(lambda arrays: (_traced(function, fixed)(arrays),)).compile(compiler_options()))

        return _joined(*executable((function, fixed), (arrays,), build, contextlib.nullcontext())(arrays))

    return call
