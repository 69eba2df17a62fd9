"""Finished pieces of a run, kept so that it can resume. Failing to keep one never ends the run."""

import contextlib
import os
import warnings
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .archive import Arrays, read_archive, write_archive

FORMAT = "jaxrel checkpoint"


class Unasked(NamedTuple):
    """A checkpoint folder that the user did not ask for, so that no fault in it may stop the run."""

    folder: Path

    def __fspath__(self) -> str:
        return str(self.folder)


class Checkpoint:
    """A folder of pieces of one run. `inputs` identifies its data and settings, and `code` the program."""

    def __init__(self, folder: str | os.PathLike, inputs: str, code: str) -> None:
        self.folder, self.writable = Path(folder), True
        self.header = {"format": FORMAT, "version": 1, "fingerprint": inputs, "code": code}
        try:
            self._claim()
        except InputError as error:
            if not isinstance(folder, Unasked):
                raise
            discard_checkpoint(self.folder)
            self._give_up(error)

    def _claim(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the checkpoint folder {self.folder}: {error.strerror}") from None
        if not os.path.exists(self.folder / "run.jaxrel"):
            write_archive(self.folder / "run.jaxrel", self.header, {})
        if (found := read_archive(self.folder / "run.jaxrel", FORMAT, 1)[0]) != self.header:
            same = found.get("fingerprint") == self.header["fingerprint"]
            cause = "another version of jaxrel, of JAX or of your own code" if same else "other data or settings"
            raise InputError(f"the checkpoint in {self.folder} is of {cause}; delete it, or name another folder")

    def _give_up(self, error: InputError) -> None:
        self.writable = False
        warnings.warn(f"The run goes on without a checkpoint: {error}.", RuntimeWarning, stacklevel=2)

    def get(self, key: str) -> Arrays | None:
        try:
            header, arrays = read_archive(self.folder / f"{key}.piece", FORMAT, 1)
        except InputError:
            return None  # absent or damaged: it is computed again
        return arrays if header == self.header else None

    def put(self, key: str, arrays: Arrays) -> None:
        try:
            if self.writable:
                write_archive(self.folder / f"{key}.piece", self.header, arrays)
        except InputError as error:
            self._give_up(error)


def discard_checkpoint(folder: Path) -> None:
    """Remove a run's files, and the folder if they were all that it held."""
    with contextlib.suppress(OSError):
        for pattern in ("*.piece", ".*.piece.*.partial", ".run.jaxrel.*.partial", "run.jaxrel"):
            for path in folder.glob(pattern):
                path.unlink(missing_ok=True)
        folder.rmdir()
