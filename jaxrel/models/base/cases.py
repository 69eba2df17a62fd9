"""What tests, summaries and studies ask of a model: which other models are special cases of it."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from ...solvers.space import names_of
from .parameters import Parametric, Value, numbers_and_gaps

M = TypeVar("M", bound=Parametric)


class SpecialCase(NamedTuple, Generic[M]):
    """A restriction that users ask about by name.

    Attributes:
        title: It in a few words.
        model: The restricted model.
        usual: Whether it is an assumption that is often made, which the summary sets beside the fit.
        restriction: A function of the full model that is zero in this case, for a Wald test.
        obstacle: Why a likelihood-ratio test of it cannot be made.
        about: The kind of event without which it says nothing.
    """

    title: str
    model: M
    usual: bool = False
    restriction: Callable[[M], Array] | None = None
    obstacle: str | None = None
    about: int | None = None


def allows(large: Value, small: Value) -> bool:
    """Whether every entry of the parameter `large` is free, or held where `small` holds it."""
    (held, free), (value, unknown) = numbers_and_gaps(large), numbers_and_gaps(small)
    return bool(np.all(free | (~unknown & (held == value))))


class SpecialCases(Parametric):
    """A model's place among the others."""

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        """Returns the named restrictions. `pm_test` looks for "useless" and "perfect", and `independence_test` for
        "independent"."""
        return {}

    def restated(self, other: Parametric) -> Self | None:
        """Returns the `other` model written as one of this kind, if it can be."""
        return other if isinstance(other, type(self)) and isinstance(self, type(other)) else None

    def includes(self, other: Parametric) -> bool:
        """Returns whether the `other` model is this one with as many parameters held, or more."""
        if (small := self.restated(other)) is None:
            return False
        settings = [each.name for each in dataclasses.fields(self) if each.metadata.get("static") and each.repr]
        return all(getattr(self, name) == getattr(small, name) for name in settings) and self._covers(small)

    def _covers(self, small: Self) -> bool:
        pairs = [(self._field(name), small._field(name)) for name in self._own()]
        return all(own.includes(its) if isinstance(own, SpecialCases) else allows(own, its) for own, its in pairs)

    def held_by_default(self) -> tuple[str, ...]:
        """Returns the fields that `freed` leaves as they are."""
        return ()

    def freed(self) -> Self:
        """Returns the model that a study of this truth fits by default."""
        free = {
            path: None
            for path, owner, _ in self._walk()
            if not isinstance(owner, SpecialCases) or path[-1] not in owner.held_by_default()
        }
        return self._with_paths(free, ())

    def meanings(self) -> dict[str, type]:
        """Returns the class that gives each parameter its meaning: a gamma's shape does not estimate a Weibull's."""
        owners = {path: type(owner) for path, owner, _ in self._walk()}
        return {name: owners[path] for path, name in names_of(owners).items()}
