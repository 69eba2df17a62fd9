"""Where a command's work runs, and what it keeps between runs."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..io.checkpoint import Unasked, discard_checkpoint
from ..runtime.cache_folder import cache_folder, unused, use_compilation_cache
from .options import flag
from .terminal import progress, say

if TYPE_CHECKING:
    from distributed import Client
    from jaxtyping import PyTree


@dataclass
class Running:
    workers: int | None = flag("Threads to use (default: all cores).")
    scheduler: str | None = flag("The address of a Dask scheduler to run on.", metavar="ADDRESS")
    dtype: str = flag("float64, or float32 for speed on a GPU.", "float64")
    chunk: int | None = flag("The most groups or replications in one piece of work.")

    @contextlib.contextmanager
    def options(self, what: str) -> Iterator[dict]:
        """Keyword arguments for `fit` or `study`."""
        use_compilation_cache()
        with contextlib.ExitStack() as stack:
            executor = None if self.scheduler is None else stack.enter_context(_connect(self.scheduler))
            settings = {"workers": self.workers, "dtype": self.dtype, "chunk": self.chunk}
            yield settings | {"executor": executor, "progress": stack.enter_context(progress(what))}


def _connect(address: str) -> "Client":
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask; install jaxrel with its extra, as in pip install '.[dask]'") from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


@dataclass
class Resuming:
    checkpoint: Path | None = flag(
        "Keep finished pieces here, and resume from them (long runs use the cache).", metavar="DIR"
    )

    @contextlib.contextmanager
    def folder(self, long: bool, models: "PyTree", *inputs: "PyTree") -> Iterator[os.PathLike | None]:
        """The checkpoint outlives an interrupt, a kill or an error, and goes once the results are written."""
        from ..results.saving.identity import code_stamp, fingerprint

        folder: os.PathLike | None = self.checkpoint
        if folder is None and long and (cache := cache_folder("checkpoints")):
            for old in unused(cache):
                discard_checkpoint(old)
            folder = Unasked(cache / fingerprint(code_stamp(models), models, *inputs)[:32])
        if folder is not None and (pieces := len(list(Path(folder).glob("*.piece")))):
            say(f"Found {pieces:,} finished pieces in {Path(folder)}.")
        try:
            yield folder
        except KeyboardInterrupt:
            say("Stopped." + " The same command will go on from the finished pieces." * (folder is not None))
            raise
        if folder is not None:
            discard_checkpoint(Path(folder))
