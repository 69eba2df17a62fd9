"""Inspections in a log. The grade that one read is part of its row's kind."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Int

from ..arrays import A
from ..errors import LIMITS
from .kinds import END, FAILURE, INSPECTION, START
from .table import as_array, broadcast_flat, is_traced, library_of, numpy_unless_traced, refuse

Kinds = Int[np.ndarray, "*rows"]


def grades_of(kind: A) -> A:
    """-1 in rows that are not inspections."""
    return library_of(kind).maximum(kind - INSPECTION, -1)


def kinds_in(kind: Kinds) -> frozenset[int]:
    """The events that may occur, whatever their grades."""
    if is_traced(kind):
        return frozenset(range(START, END + 1))
    found = frozenset(k for k in range(START, END + 1) if np.any(kind == k))
    return found | {INSPECTION} if np.max(kind, initial=0) >= INSPECTION else found


def with_grades(
    kind: Kinds, grades: Sequence | np.ndarray | None, shape: tuple[int, ...], place: Callable, by_grade: bool
) -> Kinds:
    """With `by_grade`, the failures that have a grade become the inspections."""
    given = np.full(shape, -1) if grades is None else grades
    grade = broadcast_flat("grades", as_array("grades", given), "gaps", shape)
    xp = numpy_unless_traced(kind, grade)
    inspected = (kind == FAILURE) & (grade >= 0) if by_grade else kind == INSPECTION
    bad = inspected & ~((grade >= 0) & (grade < LIMITS["grades"]) & (grade == xp.floor(grade)))
    refuse(bad, place, f"an inspection needs a whole number from 0 to {LIMITS['grades'] - 1} in grades", grade)
    return xp.where(bad, -1, xp.where(inspected, INSPECTION + xp.nan_to_num(grade), kind)).astype(np.int8)
