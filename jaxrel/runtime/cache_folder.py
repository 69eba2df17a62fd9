"""The per-user cache of compiled code. It holds programs, so only its owner may be able to write to it."""

import contextlib
import os
import re
import time
import warnings
from pathlib import Path

MOST_BYTES, MOST_DAYS = 1 << 30, 30  # of compiled code; and since anything in the cache was last used
OUR_ENTRIES = re.compile(
    r"[0-9a-f]{32}|[0-9a-f]{64}|.+-[0-9a-f]{64}-(cache|atime)"
)  # checkpoints, executables, JAX's own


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
        if hasattr(os, "getuid"):
            private = status.st_uid == os.getuid() and not status.st_mode & 0o022
        else:  # Windows shows no owner, and by default keeps others only out of the user's own folders
            private = folder.resolve().is_relative_to(Path.home().resolve())
        if private and os.access(folder, os.W_OK):
            return folder
        cause = "it cannot be written to" if private else "others may be able to write to it"
    _do_without(root, cause)
    return None


def _do_without(root: object, cause: object) -> None:
    warnings.warn(f"The cache in {root} is not used ({cause}); JAXREL_CACHE_DIR moves it.", RuntimeWarning, 2)


def unused(folder: Path) -> list[Path]:
    """Our entries that have lain untouched for too long, or lie beyond the room that newer ones leave."""
    found, room, oldest = [], MOST_BYTES, time.time() - MOST_DAYS * 86_400
    with contextlib.suppress(OSError):  # another process may be pruning too
        entries = [(path, path.stat()) for path in folder.iterdir() if OUR_ENTRIES.fullmatch(path.name)]
        for path, status in sorted(entries, key=lambda each: -each[1].st_mtime):
            room -= status.st_size
            found += [path] * (room < 0 or status.st_mtime < oldest)
    return found


def use_compilation_cache() -> None:
    """Keep compiled code on disk from now on, as the command line does, so that later processes start sooner.

    It goes to the user's cache folder, or to JAXREL_CACHE_DIR. JAX's own cache is put there too, if it has none.
    """
    import jax

    from .executable_cache import ExecutableCache

    if (folder := cache_folder("compiled")) is None:
        return
    for path in unused(folder):
        with contextlib.suppress(OSError):
            path.unlink()
    ExecutableCache.in_use = ExecutableCache(folder, _do_without)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # ours says it once
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
