"""An optional part of a model: a small object that the model returns, and that holds the model."""

from typing import Any, Generic, Self, TypeVar

from ...aliases import with_released_hooks
from .parameters import Parametric

M = TypeVar("M", bound=Parametric, covariant=True)


class Capability(Generic[M]):
    """Each direct subclass is an interface, whose own members describe a model that does without it."""

    def __new__(cls, model: M) -> Self:
        return object.__new__(with_released_hooks(cls, type(model)))  # type: ignore[arg-type]

    def __init__(self, model: M) -> None:
        self.model = model


def forwarded(member: str) -> Any:
    """For a wrapper's capability: that `member` of its `inner` one, which is the base model's."""
    return property(lambda self: getattr(self.inner, member))
