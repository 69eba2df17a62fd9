"""Every model by name."""

import importlib
import pkgutil

from ... import laws, models
from ...models.base.parameters import CLASSES, Parametric


def _import_all() -> None:
    for package in (laws, models):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            importlib.import_module(module.name)


def built_in() -> list[type[Parametric]]:
    _import_all()
    return [kind for _, kind in sorted(CLASSES.items()) if kind.__module__.startswith("jaxrel.")]


def model_named(name: str) -> type[Parametric] | None:
    """A built-in model, or one from any module that has been imported."""
    if name not in CLASSES:
        _import_all()
    return CLASSES.get(name)
