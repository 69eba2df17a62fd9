"""The container of saved fits and checkpoints: a zip of a JSON header and NumPy arrays, never pickled."""

import contextlib
import io
import json
import os
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..errors import InputError, check_limit
from .output import write_atomically

Arrays = dict[str, np.ndarray]


def write_archive(path: str | os.PathLike, header: dict, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", json.dumps(header, indent=1, allow_nan=False))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    write_atomically(path, buffer.getvalue())


def read_archive(path: str | os.PathLike, kind: str, newest: int) -> tuple[dict, Arrays]:
    try:
        with zipfile.ZipFile(path) as archive:
            check_limit("bytes in a file", sum(member.file_size for member in archive.infolist()))
            header = json.loads(archive.read("header.json"))
            if header["format"] != kind:
                raise InputError(f"{path} is a {header['format']}, not a {kind}")
            if header["version"] > newest:
                raise InputError(
                    f"{path} has format version {header['version']}, and this jaxrel reads up to {newest}; upgrade"
                )
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return header, {name[:-4]: np.load(io.BytesIO(archive.read(name)), allow_pickle=False) for name in names}
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (zipfile.BadZipFile, zlib.error, KeyError, TypeError, ValueError, EOFError, NotImplementedError) as error:
        raise InputError(f"{path} is not a {kind}, or is cut short or damaged ({error})") from None


class Checkpoint:
    """A folder of finished pieces of one run, which `fingerprint` identifies."""

    FORMAT = "jaxrel checkpoint"

    def __init__(self, folder: str | os.PathLike, fingerprint: str) -> None:
        self.folder = Path(folder)
        self.header = {"format": self.FORMAT, "version": 1, "fingerprint": fingerprint}
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the checkpoint folder {folder}: {error.strerror}") from None
        if not (self.folder / "run.jaxrel").exists():
            write_archive(self.folder / "run.jaxrel", self.header, {})
        if read_archive(self.folder / "run.jaxrel", self.FORMAT, 1)[0] != self.header:
            raise InputError(
                f"the checkpoint in {folder} is of other data or settings; delete it, or name another folder"
            )

    def get(self, key: str) -> Arrays | None:
        try:
            header, arrays = read_archive(self.folder / f"{key}.piece", self.FORMAT, 1)
        except InputError:
            return None  # absent or damaged: it is computed again
        return arrays if header == self.header else None

    def put(self, key: str, arrays: Arrays) -> None:
        write_archive(self.folder / f"{key}.piece", self.header, arrays)


def discard_checkpoint(folder: Path) -> None:
    """Remove a run's files, and the folder if they were all that it held."""
    for pattern in ("*.piece", ".*.piece.*.partial", "run.jaxrel"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        folder.rmdir()
