"""Who is still in service: records that end before the others do, and units that have fallen silent."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .kinds import FAILURE, INSPECTION, PM, REPLACE, START
from .table import Index

PerUnit = Float[np.ndarray, "units"]
LAST_READINGS = 0.05  # of the calendar: ends that crowd into so much of it are last readings, and not departures
FALSE_ALARMS = 0.05  # the chance of calling any unit of a sound fleet silent is below this
TRICKLE, MOST_STRAYS = 0.02, 20  # days with events: over those in as long a stretch before; and at most
FEWEST_INTERVALS = 20  # between planned acts, for the longest of them to mean anything
MATCHED = 0.8  # the share of parts that must leave and come on like days, for them to be replacements
PRIOR_EVENTS = 2.0  # the weight of the fleet's rate in a unit's own


def ended_early(ago: PerUnit, span: float, day: float) -> Bool[np.ndarray, "units"]:
    """Which records, that end so long `ago`, stop short of today. The calendar has this `span`."""
    early, lately = ago >= day * (1 - 1e-9), ago <= LAST_READINGS * span
    if not len(ago) or np.mean(~early) >= 0.25 or np.mean(lately) <= 0.5:
        return early
    return early & ~lately


def last_busy_day(days: Int[np.ndarray, "rows"]) -> int | None:
    """The last day of regular activity, if only a few of these `days` come long after it (mistyped or late rows)."""
    days = np.unique(days)
    gaps, found = np.diff(days), None
    for strays in range(1, min(MOST_STRAYS, len(gaps) - 1) + 1):
        last = days[-strays - 1]
        stretch, gap = days[-1] - last, gaps[-strays]
        before = np.sum((days > last - stretch) & (days <= last))
        usual = min(stretch, last - days[0]) / before
        if strays <= TRICKLE * before and gap >= 10 * usual and stretch > 2 * gaps[:-strays].max():
            found = int(last)
    return found


class Silence(NamedTuple):
    last_heard: PerUnit  # the age at each unit's last event; or at which watching began
    implausible: Bool[np.ndarray, "units"]


def silence(
    unit: Index,
    age: Float[np.ndarray, "rows"],
    kind: Int[np.ndarray, "rows"],
    reach: PerUnit,
    retired: Bool[np.ndarray, "units"],
) -> Silence:
    """Judge the time since each unit's last event by its own past, as a Poisson process with a gamma rate.

    Failures come in bursts, so the silence must also be twice the unit's second longest gap. It counts only up to the
    fleet's last event: a silence that all units share says nothing of any one.
    """
    size, opened = len(reach), np.zeros(len(reach))
    np.maximum.at(opened, unit[kind == START], age[kind == START])
    heard = (
        (np.isin(kind, (FAILURE, PM, REPLACE)) | (kind >= INSPECTION))
        & (age > opened[unit])
        & (age <= reach[unit] * (1 + 1e-9))
    )
    unit, age, last = unit[heard], age[heard], opened.copy()
    np.maximum.at(last, unit, age)
    if not len(age):
        return Silence(last, np.zeros(size, bool))
    gap = np.where(np.diff(unit, prepend=-1) != 0, age - opened[unit], np.diff(age, prepend=0.0))
    events, longest, second = np.bincount(unit, gap > 0, size), np.zeros(size), np.zeros(size)
    np.maximum.at(longest, unit, gap)
    np.maximum.at(second, unit, np.where(gap < longest[unit], gap, 0.0))
    quiet = np.where(retired, 0.0, np.maximum(reach - last - np.min(reach[unit] - age), 0.0))
    prior_time = PRIOR_EVENTS * np.sum(last - opened + quiet) / events.sum()
    log_chance = -(events + PRIOR_EVENTS) * np.log1p(quiet / (last - opened + prior_time))
    rare = (log_chance < np.log(FALSE_ALARMS / max(size, 10))) & (quiet > 2 * second)
    planned = kind[heard] != FAILURE
    return Silence(last, rare | (~retired & _missed_planned_work(unit[planned], age[planned], reach, last)))


def _missed_planned_work(unit: Index, age: Float[np.ndarray, "acts"], reach: PerUnit, last: PerUnit) -> np.ndarray:
    """Which units once had planned work, and have had no event for twice its longest interval, while others had it."""
    intervals = np.diff(age)[np.diff(unit) == 0]
    if len(intervals) < FEWEST_INTERVALS:
        return np.zeros(len(reach), bool)
    quiet = reach - last - np.min(reach[unit] - age)
    return (np.bincount(unit, minlength=len(reach)) > 0) & (quiet > 2 * intervals.max())


def followed_in_place(place: Index, age: PerUnit, reach: PerUnit, day: float) -> Bool[np.ndarray, "units"]:
    """For dated lives: whether another part was fitted in the same `place` within a day of each one's leaving."""
    order, found = np.lexsort((-reach, place)), np.zeros(len(place), bool)
    old, new = order[:-1], order[1:]
    found[old] = (place[old] == place[new]) & (place[old] >= 0) & (np.abs(reach[old] - age[old] - reach[new]) <= day)
    return found


def followed_that_day(age: PerUnit, reach: PerUnit, left: Bool[np.ndarray, "units"], day: float) -> np.ndarray:
    """The same where places have no names. It is believed only if parts come when others leave, and seldom else."""
    fitted, removed = np.round(reach / day), np.round((reach - age) / day)  # in days ago
    found, later = left & np.isin(removed, fitted), fitted[fitted <= removed[left].max(initial=-1)]
    alike = MATCHED * max(left.sum(), len(later)) <= min(found.sum(), np.isin(later, removed[left]).sum())
    return found & alike & (found.sum() >= 5)
