"""What makes two runs the same: their inputs, and the code that they run."""

import dataclasses
import enum
import functools
import hashlib
import os
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping

import jax
import numpy as np

from ...data import Data
from ...data.table import evolve
from ...io.archive import Arrays
from ...io.checkpoint import Checkpoint
from ...models.base.parameters import Parametric
from ...runtime.identity import package_stamp
from .records import to_record

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(*values: object) -> str:
    """The same data are the same whichever file they came from."""
    arrays: Arrays = {}
    record = to_record([evolve(each, labels=None) if isinstance(each, Data) else each for each in values], arrays)
    digest = hashlib.sha256(_ADDRESS.sub("", repr(record)).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8))  # type: ignore[arg-type]
    return digest.hexdigest()


class _CodeReader:
    """Follows users' classes and functions through all that they refer to. A library counts by its version."""

    def __init__(self, models: tuple[object, ...]) -> None:
        self.seen: dict[int, object] = {}
        parts = [part for leaf in _leaves(models) if isinstance(leaf, Parametric) for part in leaf.parts()]
        self.own = {type(part).__module__.partition(".")[0] for part in parts} - {"jaxrel"}

    def _library(self, module: str | None) -> str | None:
        top = sys.modules.get(name := (module or "").partition(".")[0])
        installed = name in sys.builtin_module_names or str(getattr(top, "__file__", "")).startswith(_INSTALLED)
        if name == "jaxrel" or (installed and name not in (*self.own, "__main__")):
            return f"{module} {getattr(top, '__version__', '')}"
        return None

    def read(self, value: object, names: tuple[str, ...] = ()) -> Iterator[object]:
        """`names` are those that the referring code uses, and so may take from a module."""
        if value is None or isinstance(value, str | bytes | int | float | complex | enum.Enum):
            yield value
        elif isinstance(value, np.ndarray | np.generic | jax.Array):
            yield fingerprint(value)
        elif isinstance(value, set | frozenset):
            yield sorted(repr(list(self.read(each))) for each in value)
        elif isinstance(value, types.ModuleType):
            yield (library := self._library(value.__name__))
            for name in (name for name in names if not library and name in vars(value)):
                yield from self.read(vars(value)[name], tuple(each for each in names if each != name))
        elif isinstance(value, tuple):  # equal constants may or may not be one object
            yield [list(self.read(each)) for each in value]
        elif id(value) not in self.seen:
            self.seen[id(value)] = value  # kept, so that its id is not used again
            for part, used in self._parts(value):
                yield from self.read(part, used)

    def _parts(self, value: object) -> list[tuple[object, tuple[str, ...]]]:
        parts: list[object]
        if isinstance(value, types.FunctionType) and not self._library(value.__globals__.get("__name__")):
            names = tuple(_names(value.__code__))
            cells = [cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)[-8:]]
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            return [(each, names) for each in (value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *used)]
        if isinstance(value, types.CodeType):
            parts = [value.co_code, value.co_names, value.co_consts]
        elif isinstance(value, type):
            own = {} if self._library(value.__module__) else vars(value)
            members = {name: each for name, each in own.items() if not re.match("__(?!call__|.*init__)|_abc_", name)}
            parts = [value.__qualname__, self._library(value.__module__), members, value.__bases__ if own else ()]
        elif isinstance(value, Mapping):
            parts = list(value.items())
        elif isinstance(value, list):
            parts = list(value)
        elif isinstance(value, functools.partial):
            parts = [value.func, value.args, value.keywords]
        elif isinstance(value, types.MethodType):
            parts = [value.__func__, value.__self__]
        elif isinstance(value, property | functools.cached_property):
            parts = [value.fget if isinstance(value, property) else value.func]
        elif hasattr(value, "__wrapped__"):
            parts = [value.__wrapped__]
        elif dataclasses.is_dataclass(value):
            parts = [type(value), *(getattr(value, each.name, None) for each in dataclasses.fields(value))]
        elif self._library(type(value).__module__):
            parts = [_ADDRESS.sub("", repr(value))]
        else:
            parts = [type(value), vars(value) if "__dict__" in dir(value) else None]
        return [(each, ()) for each in parts]


def _leaves(tree: object) -> list[object]:
    return jax.tree.leaves(tree, is_leaf=lambda each: isinstance(each, Parametric))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, types.CodeType) else ()


def code_stamp(*code: object) -> str:
    """Changes with jaxrel, with JAX, and with the code and settings of these models and functions."""
    return hashlib.sha256(repr([package_stamp(), *_CodeReader(code).read(code)]).encode()).hexdigest()


def checkpoint_in(folder: str | os.PathLike | None, inputs: tuple, code: tuple) -> Checkpoint | None:
    return None if folder is None else Checkpoint(folder, fingerprint(*inputs), code_stamp(*code))
