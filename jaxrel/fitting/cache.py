"""The per-user cache of compiled code. It holds programs, so only its owner may be able to write to it."""

import contextlib
import hashlib
import os
import pickle
import platform
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError

if TYPE_CHECKING:
    from jax.stages import Compiled

MOST_FILES = 2000  # in each folder; the oldest go first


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
    except OSError:
        return None
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private and os.access(folder, os.W_OK) else None


class Executables:
    """Whole executables, each valid for one version of the source, one JAX and one machine."""

    def __init__(self, folder: Path) -> None:
        import equinox
        import jax
        import jaxlib

        source = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))
        settings = sorted((name, value) for name, value in os.environ.items() if name.startswith(("XLA_", "JAX_")))
        machine = (platform.uname()[:5], platform.python_version(), _processor_features(), jax.local_devices())
        self.folder = folder
        self.stamp = repr(
            (source.hexdigest(), jax.__version__, jaxlib.__version__, equinox.__version__, machine, settings)
        )

    def _path(self, key: str) -> Path:
        return self.folder / hashlib.sha256((self.stamp + key).encode()).hexdigest()

    def has(self, key: str) -> bool:
        return self._path(key).exists()

    def get(self, key: str) -> "Compiled | None":
        import jax
        from jax.experimental.serialize_executable import deserialize_and_load

        try:
            content = self._path(key).read_bytes()
            if jax.local_device_count() == 1 and hashlib.sha256(content[32:]).digest() == content[:32]:
                return deserialize_and_load(*pickle.loads(content[32:]))
        except (OSError, jax.errors.JaxRuntimeError):
            pass  # absent or unusable: it is compiled again
        return None

    def put(self, key: str, executable: "Compiled") -> None:
        from jax.experimental.serialize_executable import serialize

        from ..io.output import write_atomically

        with contextlib.suppress(InputError, ValueError, RuntimeError, pickle.PicklingError):
            content = pickle.dumps(serialize(executable))
            write_atomically(self._path(key), hashlib.sha256(content).digest() + content)


def _processor_features() -> list[str]:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as info:
        return [line for line in info if line.startswith(("flags", "Features"))][:1]
    return []


def _prune(folder: Path) -> None:
    with contextlib.suppress(OSError):
        if len(files := list(folder.iterdir())) > MOST_FILES:
            for path in sorted(files, key=lambda path: path.stat().st_mtime)[: -MOST_FILES // 2]:
                path.unlink()


def use_compilation_cache() -> None:
    """Keep compiled code on disk from now on, as the command line does, so that later processes start sooner.

    It goes to the user's cache folder, or to JAXREL_CACHE_DIR. JAX's own cache is put there too, if it has none.
    """
    import jax

    from .program import Program

    if (folder := cache_folder("compiled")) is None:
        return
    _prune(folder)
    Program.shelf = Executables(folder)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
