"""Compiled code is kept for the shapes that were used last, so that a long-lived process does not fill up with it."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax

from ..kernels.target import target

T = TypeVar("T")
MOST_PROGRAMS = 256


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


def _parted(tree: object) -> tuple[list, _Fixed]:
    leaves, structure = jax.tree.flatten(tree)
    fixed = (None if eqx.is_array(leaf) else (type(leaf), leaf) for leaf in leaves)
    return [leaf for leaf in leaves if eqx.is_array(leaf)], _Fixed((structure, *fixed))


def _joined(arrays: list, fixed: _Fixed) -> Any:
    (structure, *leaves), remaining = fixed, iter(arrays)
    return jax.tree.unflatten(structure, [next(remaining) if leaf is None else leaf[1] for leaf in leaves])


def jit(function: Callable[..., T], options: Callable[[], dict | None] = lambda: None) -> Callable[..., T]:
    """As Equinox's `filter_jit`; but each shape has a function of its own, which takes its code along when dropped."""

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> T:
        arrays, fixed = _parted((args, kwargs))
        chosen = options()
        key = (function, fixed, *((each.shape, each.dtype) for each in arrays), target(), chosen is None)

        def traced(arrays: list) -> tuple[list, _Fixed]:
            args, kwargs = _joined(arrays, fixed)
            return _parted(function(*args, **kwargs))

        traced.__name__ = function.__name__
        return _joined(*(PROGRAMS.get(key) or PROGRAMS.put(key, jax.jit(traced, compiler_options=chosen)))(arrays))

    return call
