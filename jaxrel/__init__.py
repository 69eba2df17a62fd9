"""Reliability estimation from incomplete field data, in JAX.

The names in `__init__.pyi` are imported on first use, so that `import jaxrel` is quick and touches no JAX setting.
"""

import sys

import lazy_loader

from .aliases import ReleasedModules

sys.meta_path.append(ReleasedModules())  # type: ignore[arg-type]
__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("datasets", "kernels", "plot", "testing")]
