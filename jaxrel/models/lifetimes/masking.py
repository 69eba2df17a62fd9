"""Causes that name one mode, a set of candidates such as "seal|bearing", or nothing.

Once a model has met the data, a cause below the number of modes is that mode, a higher one is a set, and -1 is blank.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ...data import Data, Lifetimes
from ...data.table import evolve, numpy_unless_traced
from ...errors import InputError

Sets = tuple[tuple[int, ...], ...]


def _members(cause: str) -> list[str]:
    return [name.strip() for name in cause.split("|") if name.strip()]


def alphabetical(names: Sequence[str]) -> tuple[str, ...]:
    """Whole numbers come first, by value. Names that differ only in case are one."""
    spelled = {name.casefold(): name for name in reversed(names)}
    return tuple(
        spelled[key] for key in sorted(spelled, key=lambda k: (not k.isdecimal(), k.isdecimal() and int(k), k))
    )


def modes_in(data: Data) -> tuple[str, ...]:
    return alphabetical(
        [name for cause in sorted(data.labels.causes, key=lambda c: "|" in c) for name in _members(cause)]
    )


def recoded(data: Lifetimes, modes: Sequence[str]) -> tuple[Lifetimes, Sets]:
    place = {name.casefold(): n for n, name in enumerate(modes)}
    for name in (name for name in modes_in(data) if name.casefold() not in place):
        raise InputError(f"the data have the cause {name!r}, but the model's modes are {', '.join(modes)}")
    each = [tuple(sorted({place[name.casefold()] for name in _members(cause)})) for cause in data.labels.causes]
    sets = tuple(sorted({found for found in each if 1 < len(found) < len(modes)}))
    if len(modes) + len(sets) > 127:
        raise InputError(
            f"{len(modes)} modes and {len(sets)} sets of candidates are more than the 127 that can be kept"
        )
    codes = {found: n for n, found in enumerate([*((n,) for n in range(len(modes))), *sets])}
    table = np.array([*(codes.get(found, -1) for found in each), -1], np.int8)
    names = tuple("|".join(modes[n] for n in found) for found in codes)
    cause = numpy_unless_traced(data.cause).asarray(table)[data.cause]
    return evolve(data, cause=cause, labels=evolve(data.labels, causes=names)), sets


def membership(count: int, sets: Sets) -> Bool[np.ndarray, "causes modes"]:
    """The modes that each cause allows. The last row is the blank's."""
    return np.array([np.isin(np.arange(count), found) for found in (*range(count), *sets, range(count))])


def _tallied(data: Lifetimes, count: int, sets: Sets) -> tuple[np.ndarray, np.ndarray]:
    """For each cause: the failures recorded so, and those that its modes had in all, at fixed shares."""
    allows, owned = membership(count, sets), np.ones(count)
    seen = np.bincount(np.asarray(data.cause, int) % len(allows), data.counts * data.failed, len(allows))
    for _ in range(200):
        owned = owned * (seen / np.maximum(allows @ owned, 1e-300) @ allows)
    return seen, np.maximum(allows @ owned, 1e-300)


def mask_chances(data: Lifetimes, count: int, sets: Sets) -> Float[np.ndarray, "sets"]:
    """The chance that a failure from any mode within a set is recorded as that set; the blank comes last."""
    return np.divide(*_tallied(data, count, sets))[count:]


def at_fixed_shares(data: Lifetimes, count: int, sets: Sets) -> float:
    seen, within = _tallied(data, count, sets)
    return float(seen @ np.log(within / within[-1]))
