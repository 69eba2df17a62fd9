"""The per-user cache of compiled code. It holds programs, so only its owner may be able to write to it."""

import contextlib
import functools
import hashlib
import os
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .shelf import Executables

MOST_BYTES, MOST_DAYS = 1 << 30, 30  # of compiled code; and since anything in the cache was last used


def cache_folder(name: str) -> Path | None:
    """JAXREL_CACHE_DIR moves the cache; set empty, it turns caching off."""
    import platformdirs

    root = os.environ.get("JAXREL_CACHE_DIR", platformdirs.user_cache_dir("jaxrel"))
    if not root:
        return None
    try:
        Path(root).mkdir(mode=0o700, parents=True, exist_ok=True)
        (folder := Path(root) / name).mkdir(mode=0o700, exist_ok=True)
        status = folder.stat()
    except OSError as error:
        cause = error.strerror
    else:
        private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
        if private and os.access(folder, os.W_OK):
            return folder
        cause = "it cannot be written to" if private else "others can write to it"
    _do_without(root, cause)
    return None


def _do_without(root: object, cause: object) -> None:
    warnings.warn(f"The cache in {root} is not used ({cause}); JAXREL_CACHE_DIR moves it.", RuntimeWarning, 2)


@functools.cache
def package_stamp() -> str:
    """Changes with this package's source, and with the libraries that turn it into a program."""
    import equinox
    import jax
    import jaxlib

    source = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parents[1])):
        for name in sorted(name for name in names if name.endswith(".py")):
            with open(os.path.join(folder, name), "rb") as file:
                source.update(file.read())
    return repr((source.hexdigest(), jax.__version__, jaxlib.__version__, equinox.__version__))


@functools.cache
def shelf_in(folder: Path) -> "Executables":
    from .shelf import Executables

    return Executables(folder, package_stamp, _do_without)


def unused(folder: Path) -> list[Path]:
    """What has lain untouched for too long, or lies beyond the room that newer entries leave."""
    found, room, oldest = [], MOST_BYTES, time.time() - MOST_DAYS * 86_400
    with contextlib.suppress(OSError):  # another process may be pruning too
        for path, status in sorted(((p, p.stat()) for p in folder.iterdir()), key=lambda each: -each[1].st_mtime):
            room -= status.st_size
            found += [path] * (room < 0 or status.st_mtime < oldest)
    return found


def use_compilation_cache() -> None:
    """Keep compiled code on disk from now on, as the command line does, so that later processes start sooner.

    It goes to the user's cache folder, or to JAXREL_CACHE_DIR. JAX's own cache is put there too, if it has none.
    """
    import jax

    from ..core.executables import Cache

    if (folder := cache_folder("compiled")) is None:
        return
    for path in unused(folder):
        with contextlib.suppress(OSError):
            path.unlink()
    Cache.shelf = shelf_in(folder)
    package_stamp()  # beside a busy thread, reading each file would wait for the interpreter's lock
    if jax.config.values["jax_compilation_cache_dir"] is None:
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # the shelf says it once
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
