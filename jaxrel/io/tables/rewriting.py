"""Other ways to write a history, as plain events: spells, several windows, renewing failures and follow-up orders."""

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.kinds import END, FAILURE, INSPECTION, PM, REPLACE, START
from ...data.table import Index, refuse
from ..cells.table import Mask
from ..roles.meanings import INSTALL, RENEWING
from .history import History, PerUnit, Place
from .ordering import in_log_order


def from_spells(
    stops: History, opened: Float[np.ndarray, "table_rows"], place: Place, dated: bool, from_new: bool
) -> History:
    """Each row's spell was watched from `opened`, and ends in its event; an END is no event, and NaN no stop yet.

    With `from_new`, a unit's first spell opens at its install.
    """
    stops = stops.take(np.lexsort((stops.moment, opened[stops.row], stops.unit)))
    start, later = opened[stops.row], ~stops.opens

    def at(row: int) -> str:
        return place(stops.row[row])

    refuse(np.isnan(start) | ((start < 0) & (not dated)), at, "the spell's start is missing, or negative")
    refuse(start > stops.moment, at, "the spell stops before it starts")
    refuse(np.isnan(stops.moment) & (stops.kind != END), at, "the spell ends in an event, but has no stop")
    refuse(np.isin(stops.kind, (INSTALL, START)), at, "a spell ends in a failure, a PM, a replacement or nothing")
    # Times that were rounded apart, or summed in another order, still meet.
    pause = start - np.roll(stops.moment, 1)
    meets = later & (np.abs(pause) <= (0 if dated else 1e-9) * np.abs(start))
    refuse(later & ~meets & ~(pause > 0), at, "the spell starts before its unit's last one stopped")
    resumes, born = later & ~meets, ~later & from_new
    paused = np.roll(resumes, -1) & (stops.kind != END)
    late = resumes | (~later & ~born & (dated | (start > 0)))
    history = stops.take(((stops.kind != END) | ~np.roll(meets, -1)) & ~np.isnan(stops.moment))
    for kind, rows, moments in ((END, paused, stops.moment), (START, late, start), (INSTALL, born, start)):
        history = history.with_rows(stops.unit[rows], moments[rows], kind)
    return history


def with_renewals(history: History) -> History:
    """A failure at which the unit was replaced is two events."""
    if not (both := history.kind == RENEWING).any():
        return history
    failures = history._replace(kind=np.where(both, np.int8(FAILURE), history.kind))
    return failures.with_rows(history.unit[both], history.moment[both], REPLACE)


def with_findings(history: History, graded: Mask) -> History:
    """Planned work, or an end, whose row of the table has a grade is two events: an inspection comes first."""
    found = history.take(np.isin(history.kind, (PM, REPLACE, END)) & graded[history.row] & (history.row >= 0))
    found = found._replace(kind=np.full(len(found.kind), INSPECTION, np.int8))
    whole = History(*map(np.concatenate, zip(history, found, strict=True)))
    return whole.take(in_log_order(*whole[:3]))


def without_abutting(history: History) -> History:
    """A window that opens when the last one closes goes on with it. At one moment, starts sort before ends."""
    bounds = np.flatnonzero((history.kind == START) | (history.kind == END))
    unit, moment, kind, _ = history.take(bounds)
    pairs = (kind[:-1] == START) & (kind[1:] == END) & (np.diff(unit) == 0) & (np.diff(moment) == 0)
    pairs &= ~np.roll(history.opens, -1)[bounds[1:]]
    gone = np.append(bounds[:-1][pairs], bounds[1:][pairs])
    return history.take(np.delete(np.arange(len(history.row)), gone)) if len(gone) else history


def split_windows(
    history: History, installed: PerUnit
) -> tuple[History, Int[np.ndarray, "windows"], Bool[np.ndarray, "windows"]]:
    """Each window of observation as a unit of its own, whose age counts from the last renewal that was seen.

    Also each one's unit, and whether the part in place is known to have failed before it.
    """
    resumes = ~history.opens & (history.kind == START) & (np.roll(history.kind, 1) == END)
    extra = np.bincount(history.unit[resumes], minlength=len(installed))
    owner = np.repeat(np.arange(len(installed)), 1 + extra)
    failed_before = np.zeros(len(owner), bool)
    if not resumes.any():
        return history, owner, failed_before

    def latest(marked: Mask) -> Index:
        return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))[resumes]

    window, renewal = history.unit + np.cumsum(resumes), latest(np.isin(history.kind, (INSTALL, REPLACE)))
    first = latest(history.opens)
    born = np.where(renewal >= first, history.moment[renewal], installed[history.unit[resumes]])
    failed_before[window[resumes]] = latest(history.kind == FAILURE) >= np.maximum(renewal, first)
    known = ~np.isnan(born)
    return history._replace(unit=window).with_rows(window[resumes][known], born[known], INSTALL), owner, failed_before
