"""Rows that a model adds to a log: where a covariate changes, and for PMs that are assumed before a late start.

Each such PM is a `start` row, whose time ages the unit unwatched, and then a `pm` row with no gap.
"""

from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError, check_limit
from .events import Events
from .kinds import CHANGE, END, INSPECTION, PAD, PM, REPLACE, START
from .lifetimes import Lifetimes
from .table import Index, evolve, is_traced, library_of, ranges, with_labels

D = TypeVar("D", bound=Events | Lifetimes)


def assumed_rows(data: Events) -> Int[np.ndarray, "units"]:
    """How many of each unit's first rows were added."""
    return 2 * np.maximum(data.unit_sums(np.asarray(data.kind) == START) - 1, 0)


def _intervals(data: Events, pms: Index) -> Float[np.ndarray, "units"]:
    """Each unit's median time between PMs, or the log's if it has none."""
    unit, between = data.unit_of_rows()[pms], np.diff(data.ages()[pms])
    usable = (unit[1:] == unit[:-1]) & (between > 0)
    if not usable.any():
        raise InputError('no unit has two PMs, so the log shows no calendar to assume; use late_start="no-renewal"')
    unit, between = unit[1:][usable], between[usable]
    ordered, counts = np.append(between[np.lexsort((between, unit))], np.nan), np.bincount(unit, minlength=data.size)
    middle = np.cumsum(counts) - counts + np.array([counts // 2, np.maximum(counts - 1, 0) // 2])
    return np.where(counts > 0, ordered[middle].mean(axis=0), np.median(between))


def with_rows(
    data: Events, source: Index, added: Int[np.ndarray, "units"], gap: np.ndarray, kind: np.ndarray
) -> Events:
    offsets = data.offsets + np.append(0, np.cumsum(added))
    cause = None if data.cause is None else data.cause[source]
    own = {name: each[source] for name in ("lines", "costs") if (each := vars(data.labels)[name]) is not None}
    log = evolve(data, gap=gap, kind=kind, offsets=offsets, cause=cause, longest=max(int(np.diff(offsets).max()), 1))
    return with_labels(log, **own) if own else log


def with_earlier_pms(data: Events) -> Events:
    """Each late unit's calendar, carried back from its first PM; or on from age zero, if it has had none."""
    if not {START, PM} <= data.kinds or (not is_traced(data.kind, data.offsets) and assumed_rows(data).any()):
        return data
    if is_traced(data.gap, data.kind, data.offsets):
        raise InputError("a calendar cannot be read from traced times; trace those of model.meet(log)[1]")
    kind, gap, unit = np.asarray(data.kind), np.asarray(data.gap, float), data.unit_of_rows()
    replaced = np.append((kind[1:] == REPLACE) & (gap[1:] == 0), False)
    late, pms = np.flatnonzero((kind == START) & (gap > 0) & ~replaced), np.flatnonzero(kind == PM)
    if not len(late) or not len(pms):
        return data
    anchor = np.zeros(data.size)
    anchor[unit[pms[::-1]]] = data.ages()[pms[::-1]]
    start, interval, anchor = gap[late], _intervals(data, pms)[unit[late]], anchor[unit[late]]
    first = anchor - interval * np.floor(anchor / interval - 1e-9)
    # A PM at the very start is assumed only if the log does not have it.
    count = np.floor((start - first) / interval + np.where(anchor == start, -1e-9, 1e-9)).astype(int) + 1
    check_limit("events in a unit", 2 * count.max(), "The assumed calendar has too many PMs before the start.")
    added, copies = np.zeros(data.size, int), np.ones(len(gap), int)
    added[unit[late]], copies[late] = 2 * count, 2 * count + 1
    source = np.repeat(np.arange(len(gap)), copies)
    rows, which = ranges(np.searchsorted(source, late), 2 * count + 1), np.repeat(np.arange(len(late)), 2 * count + 1)
    place = ranges(0 * count, 2 * count + 1)
    age = np.where(place == 2 * count[which], start[which], first[which] + place // 2 * interval[which])
    gap, kind = gap[source], kind[source]
    gap[rows] = np.where(place == 0, age, np.maximum(np.diff(age, prepend=0.0), 0.0))
    kind[rows] = np.where(place % 2, PM, START)
    return with_rows(data, source, added, gap, kind)


def _without_rows(data: Events, dropped: Bool[np.ndarray, "rows"]) -> Events:
    """Each one's time goes to the next row, so none may be its unit's last."""
    kept = np.flatnonzero(~dropped)
    gap = np.add.reduceat(np.asarray(data.gap), np.append(0, kept[:-1] + 1))
    return with_rows(data, kept, -data.unit_sums(dropped), gap, np.asarray(data.kind)[kept])


def without_changes(data: D) -> D:
    if not isinstance(data, Events) or data.row_covariates is None or is_traced(data.gap, data.kind, data.offsets):
        return data
    log = _without_rows(data, np.asarray(data.kind) == CHANGE)
    return evolve(log, row_covariates=None, kinds=data.kinds - {CHANGE})  # type: ignore[return-value]


def without_inspections(data: D) -> D:
    """For a model that does not read them. A record that stops at one still ends there."""
    if not isinstance(data, Events) or INSPECTION not in data.kinds:
        return data
    inspected, kinds = data.kind >= INSPECTION, data.kinds - {INSPECTION}
    if is_traced(data.gap, data.kind, data.offsets) or data.row_covariates is not None:  # these rows must stay
        kind = library_of(data.kind).where(inspected, np.int8(CHANGE), data.kind)
        return evolve(data, kind=kind, kinds=kinds | {CHANGE})
    kind, unit = np.asarray(data.kind), data.unit_of_rows()
    last = inspected & np.append((unit[1:] != unit[:-1]) | (kind[1:] == PAD), True)
    log = evolve(data, kind=np.where(last, np.int8(END), kind), kinds=kinds | {END} if last.any() else kinds)
    log = evolve(_without_rows(log, np.asarray(inspected & ~last)), most_pms=None)
    return with_labels(log, grades=()) if log.labels.grades else log  # type: ignore[return-value]


def as_recorded(data: D) -> D:
    """Without any added rows."""
    data = without_changes(data)
    if not isinstance(data, Events) or not {START, PM} <= data.kinds or is_traced(data.gap, data.kind, data.offsets):
        return data
    if not (added := assumed_rows(data)).any():
        return data
    source = ranges(data.offsets[:-1] + added, np.diff(data.offsets) - added)
    gap = np.where(data.kind == START, data.ages(), data.gap)
    return with_rows(data, source, -added, gap[source], data.kind[source])  # type: ignore[return-value]
