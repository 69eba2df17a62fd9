"""How columns stand to each other, within the units that a third may name."""

import numpy as np
from jaxtyping import Float

from ..cells.table import Integers, Mask, Numbers

BY_CHANCE = 1 / 200  # an order that shuffled rows would have more often than this shows nothing
FEWEST_STEPS = 4


def _steps(units: Integers, values: Numbers, by: Numbers | None = None) -> Float[np.ndarray, "steps"]:
    """From each row to its unit's next, in the file's order or that of `by`."""
    order = np.argsort(units, kind="stable") if by is None else np.lexsort((values, by, units))
    steps = np.diff(values[order])[np.diff(units[order]) == 0]
    return steps[~np.isnan(steps)]


def in_order(units: Integers, values: Numbers) -> bool:
    """Oldest first or newest first."""
    steps = _steps(units, values)
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def rises(units: Integers, values: Numbers) -> bool:
    """In order, and over more rows than chance would put so."""
    if not in_order(units, values):
        return False
    sizes = np.unique(np.unique(np.column_stack([units, values]), axis=0)[:, 0], return_counts=True)[1]
    return sum(np.log(np.arange(1, min(size, 10) + 1)).sum() for size in sizes[:50]) > -np.log(BY_CHANCE)


def is_constant(units: Integers, values: Numbers) -> bool:
    """Within each unit, as an install date or a covariate is."""
    steps = _steps(units, values)
    return len(steps) >= FEWEST_STEPS and not steps.any()


def falls_behind(units: Integers, values: Numbers, clock: Numbers) -> bool:
    """Whether `values` cannot be ages if `clock` is the time: they often fall, or never move."""
    steps = _steps(units, values, clock)
    return len(steps) >= FEWEST_STEPS and bool(np.mean(steps < 0) > 0.2 or not steps.any())


def share_closed(units: Integers, clock: Numbers, ended: Mask, started: Mask) -> float:
    """The share of units whose last row is an end. -1 if anything but a new start ever follows an end."""
    order = np.lexsort((ended, clock, units))
    last, ended = np.append(np.diff(units[order]) != 0, True), ended[order]
    abutting = np.roll(started[order], 1) & (np.diff(clock[order], prepend=np.nan) == 0)
    return -1.0 if np.any(ended & ~last & ~np.roll(started[order], -1) & ~abutting) else float(ended[last].mean())


def are_bounds(start: Numbers, stop: Numbers) -> bool:
    """A faulty row in twenty is for the reader to name."""
    return bool(np.mean(np.isnan(start) | (start > stop)) <= 0.05 and np.mean(start < stop) >= 0.5)


def links(units: Integers, start: Numbers, stop: Numbers) -> int:
    """How many spells begin where their unit's last one stopped. -1 if spells overlap."""
    order = np.lexsort((stop, start, units))
    pauses = (start[order][1:] - stop[order][:-1])[np.diff(units[order]) == 0]
    if np.sum(pauses < 0) > 0.05 * len(pauses):
        return -1
    return int(np.sum(pauses == 0)) if np.sum(pauses == 0) >= 0.3 * len(pauses) else 0
