"""Which path a fit took. It is read off the code that ran, so a fallback cannot pass for the fast path."""

import contextlib
import contextvars
from collections.abc import Iterator

from .devices import target
from .executable_cache import Executable

PATH_WORDS = ("closed form", "cpu", "gpu", "gpu, sequential", "unknown")
CLOSED_FORM, CPU, GPU, SEQUENTIAL, UNKNOWN = range(5)
FEW_TURNS = 8
_TAKEN: contextvars.ContextVar[set[int] | None] = contextvars.ContextVar("paths", default=None)


def path_of(executable: Executable) -> int:
    return CPU if not target().accelerator else SEQUENTIAL if executable.turns > FEW_TURNS else GPU


def note_path(executable: Executable) -> None:
    if (taken := _TAKEN.get()) is not None:
        taken.add(path_of(executable))


@contextlib.contextmanager
def noting_paths(taken: set[int]) -> Iterator[None]:
    """Add the path of each program that is called, here or on a `carried` thread."""
    token = _TAKEN.set(taken)
    try:
        yield
    finally:
        _TAKEN.reset(token)
