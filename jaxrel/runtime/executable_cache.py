"""Whole executables on disk. JAX's own cache skips compiling, but not the tracing before it."""

import contextlib
import functools
import hashlib
import pickle
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled
from jaxtyping import PyTree

from ..errors import InputError
from .devices import target
from .files import write_atomically
from .identity import call_stamp, digest, machine_stamp, package_stamp

TRIP_COUNT = re.compile(r'known_trip_count":\{"n":"(\d+)"')


class Executable(NamedTuple):
    """Of a function whose result comes first in a tuple."""

    compiled: Compiled
    bytes: int  # that a call needs on each device
    results: jax.tree_util.PyTreeDef | None = None  # if `compiled` takes and gives flat lists
    turns: int = 0  # of its longest counted loop, on an accelerator, where each turn launches kernels

    def __call__(self, *arguments: PyTree) -> Any:
        if self.results is None:
            return self.compiled(*arguments)[0]
        return jax.tree.unflatten(self.results, self.compiled(*jax.tree.leaves(arguments)))[0]

    @classmethod
    def of(cls, compiled: Compiled) -> "Executable":
        found = compiled.memory_analysis()
        size = sum(getattr(found, f"{part}_size_in_bytes", 0) for part in ("argument", "output", "temp"))
        loops = TRIP_COUNT.findall(compiled.as_text() or "") if target().accelerator else []
        return cls(compiled, size, turns=max(map(int, loops), default=0))


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. Code from disk would crash without."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


class ExecutableCache:
    in_use: ClassVar["ExecutableCache | None"] = None  # set by `use_compilation_cache`

    def __init__(self, folder: Path, complain: Callable[[Path, Exception], None]) -> None:
        self.folder, self.complain, self.writable = folder, complain, True

    def path(self, *call: PyTree) -> Path | None:
        """Where the executable of this `call` belongs; None if it cannot be told from a changed one."""
        stamp = call_stamp(*call)
        return stamp and self.folder / digest(stamp, package_stamp(), machine_stamp())  # type: ignore[return-value]

    def get(self, path: Path) -> Executable | None:
        """None if it is absent or damaged."""
        with contextlib.suppress(OSError, jax.errors.JaxRuntimeError):
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                path.touch()
                code, arguments, results, size = pickle.loads(content[32:])
                if b"lapack_" in code:
                    _load_lapack()
                flat = jax.tree.structure(((0,) * arguments, {})), jax.tree.structure([0] * results.num_leaves)
                return Executable(deserialize_and_load(code, *flat), size, results)
        return None

    def put(self, path: Path, executable: Executable) -> None:
        try:
            code, arguments, results = serialize(executable.compiled)
            content = pickle.dumps((code, arguments.num_leaves, results, executable.bytes))
            if self.writable and pickle.loads(content)[2] == results:
                write_atomically(path, hashlib.sha256(content).digest() + content)
        except InputError as error:
            self.writable = False
            self.complain(self.folder.parent, error)
        except (AttributeError, ValueError, RuntimeError, pickle.PicklingError):
            pass  # not every one can be serialised, nor results that hold Equinox's modules
