"""All that decides what a function compiles to, as text that another process can compare."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import marshal
import os
import platform
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import jax
import numpy as np

PACKAGE = "jaxrel"
LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
TRUSTED = {PACKAGE, *LIBRARIES, "jaxtyping", "polars", *sys.stdlib_module_names} - {"unittest"}
PLAIN = (type(None), int, float, str, enum.Enum, np.dtype, np.generic)
REGISTRIES = ("CLASSES",)  # they fill as modules are imported, and no program depends on them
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
    """Changes with those, and with the libraries that turn them into a program. Optax is too slow to import."""
    optax = importlib.util.find_spec("optax")
    versions = [importlib.import_module(name).__version__ for name in LIBRARIES]
    return digest(source_stamp(), versions, optax and Path(str(optax.origin)).read_bytes())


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
def _bytecode(code: CodeType) -> str:
    return hashlib.sha256(marshal.dumps(code, 2)).hexdigest()  # later formats depend on reference counts


class _LoadedCode:
    """Reads the package as it is in memory, which a patch or an upgrade can part from its files."""

    def __init__(self) -> None:
        self.met: dict[ModuleType | type, None] = {}  # ours, in the order met

    def _owned(self, module: str | None) -> bool:
        if (top := str(module).partition(".")[0]) not in TRUSTED:
            raise Unknown
        if top == PACKAGE and not hasattr(sys.modules[str(module)], "__path__"):
            self.met[sys.modules[str(module)]] = None
        return top == PACKAGE

    def name(self, value: object, argument: bool = False) -> object:
        """An `argument` must be known in full. A module's other objects, such as locks, count by their types."""
        if isinstance(value, FunctionType):
            ours, inner = self._owned(value.__globals__.get("__name__")), getattr(value, "__wrapped__", None)
            if argument and (value.__closure__ and inner is None or not ours):
                raise Unknown
            return ours and _bytecode(value.__code__), value.__qualname__, self.name((value.__defaults__, inner))
        if isinstance(value, type | ModuleType):
            place = value.__module__ if isinstance(value, type) else value.__name__
            if self._owned(place) and isinstance(value, type):
                self.met |= dict.fromkeys(each for each in value.__mro__ if self._owned(each.__module__))
            return place, value.__name__
        if isinstance(value, PLAIN):
            return value
        if isinstance(value, tuple | list | frozenset | dict):
            entries = [self.name(each, argument) for each in (value.items() if isinstance(value, dict) else value)]
            return sorted(map(repr, entries)) if isinstance(value, frozenset) else entries
        if isinstance(value, np.ndarray):
            return value.shape, value.tobytes()
        if isinstance(value, jax.tree_util.PyTreeDef):
            kind, fixed = value.node_data() or (None, None)
            return self.name(kind), repr(fixed), self.name(value.children())
        if argument and dataclasses.is_dataclass(value):
            fields = [getattr(value, each.name) for each in dataclasses.fields(value) if each.compare]
            return self.name(type(value)), self.name(fields, argument)
        if argument:
            raise Unknown
        inner = next((getattr(value, n) for n in ("fget", "func", "__wrapped__") if n in dir(value)), None)
        return self.name((type(value), inner))

    def members(self) -> Iterator[object]:
        """Of every module and class that was met, and that those refer to."""
        done = 0
        while owners := list(self.met)[done:]:
            done += len(owners)
            for name, value in (each for owner in owners for each in list(vars(owner).items())):
                if name == "__call__" or not (name.startswith(("__", "_abc")) or name in REGISTRIES):
                    yield name, self.name(value)


def call_stamp(*parts: object) -> str | None:
    """For a function with its static arguments and shapes; None if any of them is not the package's own."""
    code = _LoadedCode()
    with contextlib.suppress(Unknown):
        named = code.name(parts, argument=True)
        return None if " at 0x" in repr(named) else digest(named, list(code.members()), settings_stamp())
    return None
