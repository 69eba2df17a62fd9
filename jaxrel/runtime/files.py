"""Writing a file whole, or not at all."""

import contextlib
import errno
import os
import secrets
import stat
from pathlib import Path

from ..errors import InputError


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """A symbolic link is written through, and a file that is replaced keeps its mode and, if allowed, its owner."""
    try:
        old = os.stat(path) if os.path.exists(path) else None
        if old is None or stat.S_ISREG(old.st_mode):
            _replace(Path(os.path.realpath(path)), content, old)
        else:  # a pipe or a device
            Path(path).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def check_writable(path: str | os.PathLike) -> None:
    """Refuse a path that `write_atomically` would, short of a full disk. Only a real attempt shows that."""
    try:
        if os.path.isdir(path):
            raise InputError(f"cannot write {path}: it is a folder")
        if not (real := Path(os.path.realpath(path))).parent.is_dir():
            raise InputError(f"cannot write {path}: its folder does not exist")
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISREG(os.stat(path).st_mode):
                if os.access(path, os.W_OK):
                    return
                raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        (trial := _beside(real)).touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:48]}.{secrets.token_hex(4)}.partial")


def _replace(path: Path, content: bytes, old: os.stat_result | None) -> None:
    if path.is_symlink():  # only a loop of links resolves to one
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP))
    partial = _beside(path)
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if old else 0o666)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            with contextlib.suppress(OSError, AttributeError):
                os.chown(partial, -1, old.st_gid)
                os.chown(partial, old.st_uid, -1)
            mode = stat.S_IMODE(old.st_mode)  # what one group was allowed is not given to another
            os.chmod(partial, mode if partial.stat().st_gid == old.st_gid else mode & ~stat.S_IRWXG)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
