"""Whole executables in the cache, each valid for one version of the source, one JAX and one machine.

Loading one takes up to 0.2 s, without the interpreter's lock. So a command loads those that it used last time on
another core, while it is still importing. For that, nothing here needs more than JAX until an executable is asked for.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import jaxlib
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from ..errors import InputError

if TYPE_CHECKING:
    from ..core.executables import Executable


class Loaded(NamedTuple):
    compiled: Compiled  # from a flat list of arrays to another
    bytes: int
    results: object  # their tree, pickled, because its classes may not be imported yet


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _processor_features() -> list[str]:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        return [line for line in info if line.startswith(("flags", "Features"))][:1]
    return []


def _read(path: Path) -> bytes | None:
    """None if it is absent or damaged."""
    with contextlib.suppress(OSError):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            path.touch()
            return content[32:]
    return None


def _load(path: Path) -> Loaded | None:
    if (content := _read(path)) is None:
        return None
    code, arguments, results, *rest = pickle.loads(content)
    flat = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure([0] * results)
    try:
        return Loaded(deserialize_and_load(code, *flat), *rest)
    except jax.errors.JaxRuntimeError:
        return None  # it is compiled again


class Executables:
    def __init__(self, folder: Path, stamp: Callable[[], str], complain: Callable[[Path, Exception], None]) -> None:
        self.folder, self.stamp, self.complain, self.writable = folder, stamp, complain, True

    @functools.cached_property
    def _machine(self) -> str:
        settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
        devices = [(device, device.device_kind, device.client.platform_version) for device in jax.local_devices()]
        versions = platform.python_version(), jax.__version__, jaxlib.__version__
        return repr((platform.uname()[:5], versions, _processor_features(), devices, settings))

    def _path(self, key: str) -> Path:
        return self.folder / _digest(self._machine + self.stamp() + key)

    def _write(self, path: Path, content: bytes) -> None:
        from ..io.output import write_atomically

        try:
            if self.writable:
                write_atomically(path, hashlib.sha256(content).digest() + content)
        except InputError as error:
            self.writable = False
            self.complain(self.folder.parent, error)

    def get(self, key: str) -> "Executable | None":
        from ..core.executables import Executable

        loaded = _load(self._path(key))
        return loaded and Executable(loaded.compiled, loaded.bytes, pickle.loads(loaded.results))  # type: ignore[arg-type]

    def put(self, key: str, executable: "Executable") -> None:
        with contextlib.suppress(ValueError, RuntimeError, pickle.PicklingError):  # not every one can be serialised
            code, arguments, results = serialize(executable.compiled)
            counts = arguments.num_leaves, results.num_leaves
            self._write(self._path(key), pickle.dumps((code, *counts, executable.bytes, pickle.dumps(results))))
