"""Compiled code is kept for the shapes that were used last, so that a long-lived process does not fill up with it."""

import functools
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from types import FunctionType
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from ..data.table import Layout
from ..kernels.target import target
from .executables import Executable, Shelf, for_the_shelf, past_jaxs_cache, shelf_name, the_shelf
from .tuning import compiler_options, tuned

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
    def call(*args: object, **kwargs: object) -> T:
        arrays, fixed = _parted((args, kwargs))
        chosen = options()
        key = (function, fixed, _shapes(arrays), target(), chosen is None)
        jitted = PROGRAMS.get(key) or PROGRAMS.put(key, jax.jit(_traced(function, fixed), compiler_options=chosen))
        return _joined(*jitted(arrays))

    return call


def _classes(structure: jax.tree_util.PyTreeDef) -> Iterator[type]:
    if (node := structure.node_data()) is not None:
        yield node[0]
    for child in structure.children():
        yield from _classes(child)


def _lasting_name(function: Callable, fixed: _Fixed, *more: object) -> str | None:
    """None if the call holds code or values that another process could not tell by name."""
    structure, *leaves = fixed
    values = [function, *(leaf and leaf[1] for leaf in leaves)]
    if not all(each is None or isinstance(each, str | int | float | Layout | FunctionType) for each in values):
        return None
    code = [*_classes(structure), *(each for each in values if isinstance(each, FunctionType))]
    if any(each.__module__.partition(".")[0] not in ("jaxrel", "builtins") for each in code):
        return None
    name = shelf_name([*values, structure, *code, *more])
    return None if re.search("<locals>|<lambda>| at 0x", name) else name


def shelved(function: Callable[..., T], otherwise: Callable[..., T]) -> Callable[..., T]:
    """For calls on NumPy arrays. Where there is a shelf, a later process need not trace `function` again."""

    def executable(shelf: Shelf, name: str, arrays: list, fixed: _Fixed) -> Executable:
        if (found := shelf.get(name)) is not None:
            return found
        traced = jax.jit(_traced(function, fixed))
        structure, *leaves = jax.eval_shape(traced, arrays)[1]
        if any(leaves) or any(issubclass(each, eqx.Module) for each in _classes(structure)):  # these do not pickle
            return Executable.of(jax.jit(lambda arrays: (traced(arrays),)).lower(arrays).compile(compiler_options()))
        lowered = jax.jit(for_the_shelf(lambda arrays: (traced(arrays),))).lower(arrays)
        shelf.put(name, found := Executable.of(past_jaxs_cache(lowered, compiler_options())))
        return found

    def call(**arguments: object) -> T:
        if (shelf := the_shelf()) is None or target().resident:
            return otherwise(**arguments)
        arrays, fixed = _parted(((), arguments))
        key = (shelved, function, fixed, _shapes(arrays), target(), tuned())
        if (found := PROGRAMS.get(key)) is None:
            if (name := _lasting_name(function, fixed, *key[3:])) is None:
                return otherwise(**arguments)
            found = PROGRAMS.put(key, executable(shelf, name, arrays, fixed))
        return _joined(*cast(tuple, found(arrays)))

    return call
