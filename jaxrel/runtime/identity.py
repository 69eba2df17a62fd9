"""All that decides what a function compiles to, as text that another process can compare."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sys
import sysconfig
from collections.abc import Collection, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import jax
import numpy as np

from .process import Process

Names = tuple[str, ...]
LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
TRUSTED = {*LIBRARIES, "jaxtyping", "polars", *sys.stdlib_module_names} - {"unittest"}
INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
PLAIN = (type(None), str, bytes, int, float, complex, enum.Enum, np.dtype, np.generic)
WRAPPERS: dict[type, tuple[str, ...]] = {functools.partial: ("func", "args", "keywords"), property: ("fget",)}
WRAPPERS |= {MethodType: ("__func__", "__self__"), functools.cached_property: ("func",)}
IDLE_MEMBERS = re.compile("__(?!call__|.*init__)|_abc_|in_use$|unpatched$")  # how executables are kept changes none
IDLE_SETTINGS = re.compile("cache|log_|logging|traceback|pallas|mosaic|default_device|transfer|timeout")


class Unknown(Exception):
    """Code from outside the package, whose changes could not be seen."""


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@functools.cache
def source_stamp() -> str:
    """Changes with this package's files."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes().replace(b"\r\n", b"\n") for path in files)).hexdigest()


@functools.cache
def package_stamp() -> str:
    """Changes with those, and with the libraries that turn them into a program. Two are too slow to import."""
    versions = [importlib.import_module(name).__version__ for name in LIBRARIES]
    origins = [Path(str(spec.origin)) for name in ("optax", "blackjax") if (spec := importlib.util.find_spec(name))]
    files = [path for each in origins for path in (each, each.with_name("_version.py")) if path.exists()]
    return digest(source_stamp(), versions, [path.read_bytes() for path in files])


@functools.cache
def machine_stamp() -> str:
    """The processor, the devices and Python; but not the host's name, so that containers share a cache."""
    features = [platform.processor()] if sys.platform != "linux" else []
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        features.append(next((line for line in info if line.startswith(("flags", "Features"))), ""))
    devices = [(device.id, device.device_kind, device.client.platform_version) for device in jax.local_devices()]
    return digest(sys.platform, platform.machine(), sys.version, features, devices, os.environ.get("XLA_FLAGS"))


def settings_stamp() -> str:
    return digest(sorted((name, repr(v)) for name, v in jax.config.values.items() if not IDLE_SETTINGS.search(name)))


@functools.cache
def _bytecode(code: CodeType) -> tuple[str, Names]:
    """What it does, whatever its comments and its place in a file; and the names that it uses."""
    inner = [_bytecode(each) for each in code.co_consts if isinstance(each, CodeType)]
    constants = _CodeReader().read([each for each in code.co_consts if not isinstance(each, CodeType)])
    names = (*code.co_names, *(name for _, used in inner for name in used))
    return digest(code.co_code, names, constants, inner), names


@functools.lru_cache(maxsize=512)
def _is_plain(kind: type) -> bool:
    return issubclass(kind, PLAIN)


class _CodeReader:
    """Follows classes and functions through all that they refer to, as they are in memory, where a patch or an upgrade
    can part them from their files. A library counts by its version.

    Users' code is `Unknown`, unless the packages that are theirs even where installed are named. Where
    `package_stamp` covers it, the package's own code can go `by_name`, which spares following it.
    """

    def __init__(self, users: Collection[str] | None = None, by_name: bool = False) -> None:
        self.users, self.by_name = users, by_name
        self._library = functools.cache(self._library_of)

    def _library_of(self, module: str | None) -> str | None:
        top = sys.modules.get(name := (module or "").partition(".")[0])
        if self.users is None and name not in TRUSTED and name != "jaxrel":
            raise Unknown
        installed = name in TRUSTED or str(getattr(top, "__file__", "")).startswith(INSTALLED)
        theirs = name in (*(self.users or ()), "__main__", "jaxrel")
        return f"{module} {getattr(top, '__version__', '')}" if installed and not theirs else None

    def read(self, root: object) -> list[object]:
        found: list[object] = []
        waiting: list[tuple[object, Names]] = [(root, ())]  # each with the names that the referring code uses
        seen: dict[int, tuple[int, object]] = {}  # each object is kept, so that its id is not used again
        while waiting:
            value, names = waiting.pop()
            if _is_plain(type(value)):  # type: ignore[arg-type]
                found.append(value)
            elif id(value) in seen:
                found.append(seen[id(value)][0])
            else:
                if not isinstance(value, (tuple, frozenset, ModuleType)):  # equal constants may or may not be one
                    seen[id(value)] = len(found), value
                parts, names = self._referred(value, names)
                found.append(len(parts))
                waiting += [(part, names) for part in parts]
        return found

    def _referred(self, value: object, names: Names) -> tuple[tuple, Names]:
        if isinstance(value, FunctionType) and not self._library(value.__globals__.get("__name__")):
            code, names = _bytecode(value.__code__)
            cells = [cell.cell_contents for cell in value.__closure__ or () if "empty" not in repr(cell)[-8:]]
            used = [value.__globals__[name] for name in names if name in value.__globals__]
            used = [value.__globals__["__name__"]] if self.by_name else used
            return (code, value.__defaults__, value.__kwdefaults__, *cells, *used), names
        if isinstance(value, ModuleType):
            used = [] if (library := self._library(value.__name__)) else [name for name in names if name in vars(value)]
            return (library, *(vars(value)[name] for name in used)), tuple(
                n for n in names if n not in used
            ) if used else ()
        return value if isinstance(value, tuple) else self._parts(value), ()

    def _parts(self, value: object) -> tuple:
        if isinstance(value, type):
            own = {} if (library := self._library(value.__module__)) else vars(value)
            if self.by_name and "<locals>" not in value.__qualname__:
                return value.__qualname__, value.__module__
            members = {name: each for name, each in own.items() if not IDLE_MEMBERS.match(name)}
            return value.__qualname__, library, members, value.__bases__ if own else ()
        if isinstance(value, np.ndarray | jax.Array):
            return value.shape, digest(value.tolist() if value.dtype == object else np.asarray(value).tobytes())
        if isinstance(value, set | frozenset):
            return tuple(sorted(repr(self.read(each)) for each in value))
        if isinstance(value, Mapping | list):
            return tuple(value.items() if isinstance(value, Mapping) else value)
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), value.children()
        for kind, attributes in WRAPPERS.items():
            if isinstance(value, kind):
                return tuple(getattr(value, name) for name in attributes)
        if hasattr(value, "__wrapped__"):
            return (value.__wrapped__,)
        if dataclasses.is_dataclass(value):
            return type(value), *(getattr(value, each.name, None) for each in dataclasses.fields(value) if each.compare)
        if type(value).__module__.startswith(("jaxrel.", "_thread")):  # stores and locks, whose state is no input
            return (type(value),)
        if self._library(type(value).__module__):
            return (ADDRESS.sub("", repr(value)),)
        return type(value), vars(value) if "__dict__" in dir(value) else None


def code_stamp(code: object, users: Collection[str]) -> str:
    """Changes with jaxrel, with its libraries, and with this `code`, of which these packages are the `users`' own."""
    return digest(package_stamp(), _CodeReader(users).read(code))


def _is_transparent(value: object) -> bool:
    """Whether a static argument can be read in full. A library's object may hold more than it prints."""
    if isinstance(value, tuple | frozenset):
        return all(map(_is_transparent, value))
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return all(_is_transparent(getattr(value, each.name)) for each in dataclasses.fields(value))
    ours = isinstance(value, FunctionType) and str(value.__module__).startswith("jaxrel.")
    return ours or isinstance(value, (*PLAIN, type, jax.tree_util.PyTreeDef))


def call_stamp(*parts: object) -> str | None:
    """For a function with its static arguments and shapes; None if any of them is not the package's own."""
    with contextlib.suppress(Unknown):
        reader = _CodeReader(by_name=Process.unpatched)
        return digest(reader.read(parts), settings_stamp()) if _is_transparent(parts) else None
    return None
