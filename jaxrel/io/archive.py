"""The container of saved fits and checkpoints: a zip of a JSON header and NumPy arrays, never pickled."""

import io
import json
import os
import zipfile

import numpy as np

from ..errors import InputError, check_limit
from ..runtime.files import write_atomically

Arrays = dict[str, np.ndarray]


def _check_size(archive: zipfile.ZipFile, advice: str = "") -> None:
    check_limit("bytes in a file", sum(member.file_size for member in archive.infolist()), advice)


def write_archive(path: str | os.PathLike, header: dict, arrays: Arrays) -> None:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("header.json", json.dumps(header, indent=1, allow_nan=False))
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
        _check_size(archive, f"{path} could not be opened again, so it was not written: save its groups in parts.")
    write_atomically(path, buffer.getvalue())


def read_archive(path: str | os.PathLike, kind: str, newest: int) -> tuple[dict, Arrays]:
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(archive)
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
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception as error:  # the readers of zip, JSON and arrays each have many ways to fail
        raise InputError(f"{path} is not a {kind}, or is cut short or damaged ({error})") from None
