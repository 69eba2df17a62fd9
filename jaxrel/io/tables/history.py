"""A log's rows in order, and cutting them to the time in which each unit was watched."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.kinds import END, FAILURE, REPLACE, START
from ...data.service import PerUnit
from ...data.table import Index, refuse
from ...errors import InputError, check_limit
from ..cells.table import Integers, Mask, Numbers, counted
from ..roles.meanings import INSTALL
from .ordering import in_log_order
from .window import Window

Place = Callable[[int], str]


class History(NamedTuple):
    """Sorted by unit, moment and kind."""

    unit: Integers
    moment: Numbers
    kind: Integers
    row: Integers  # of the table; -1 for a row that was added

    def take(self, rows: Index | Mask | slice) -> "History":
        return History(*(each[rows] for each in self))

    @property
    def opens(self) -> Mask:
        """The rows that are their units' first."""
        return np.append(True, self.unit[1:] != self.unit[:-1])[: len(self.unit)]

    def check_order(self, place: Place, hint: str) -> None:
        later, kind, before = ~self.opens, self.kind, np.roll(self.kind, 1)
        refuse(
            later & (before == END) & (kind != START), place, f"an event after the unit's end, with no new start{hint}"
        )
        refuse(
            later & (kind == INSTALL), place, f"install is not the unit's first event (a later one is a replace){hint}"
        )
        misplaced = later & (kind == START) & (before != INSTALL) & (before != END)
        refuse(misplaced, place, f"start comes after other events of the unit{hint}")

    def of_unknown_age(self) -> Bool[np.ndarray, "units"]:
        """On a calendar: the units whose records open with neither an install nor a replacement."""
        first = np.flatnonzero(self.opens)
        second = np.minimum(first + 1, len(self.kind) - 1)
        at_once = (self.moment[second] == self.moment[first]) & (self.unit[second] == self.unit[first])
        return ~np.isin(self.kind[first], (INSTALL, REPLACE)) & ~(at_once & (self.kind[second] == REPLACE))

    def with_rows(self, unit: Index, moment: Float[np.ndarray, "added"], kind: int) -> "History":
        added = History(unit, moment, np.full(len(unit), kind, np.int8), np.full(len(unit), -1, np.int32))
        whole = History(*map(np.concatenate, zip(self, added, strict=True)))
        return whole.take(in_log_order(*whole[:3]))

    def moments_of(self, rows: Mask, units: int) -> PerUnit:
        """For each unit, the moment of the last of these rows; NaN if it has none."""
        found = np.full(units, np.nan)
        chosen = np.flatnonzero(rows)
        found[self.unit[chosen]] = self.moment[chosen]
        return found

    def repeated(self, counts: Int[np.ndarray, "table_rows"]) -> "History":
        """Each failure as many times as its count. A last row with a count of 0 still ends the record."""
        times = np.where(self.row < 0, 1, counts[self.row])
        check_limit("events in a unit", np.bincount(self.unit, times).max(), "Is the count column something else?")
        check_limit("bytes in a file", 8 * times.sum(), "That is the size of the log with a row for each failure.")
        ends = (times == 0) & np.roll(self.opens, -1)
        starts = (times == 0) & self.opens & ~ends
        kind = np.select([ends, starts], [np.int8(END), np.int8(OPENING)], self.kind)
        return self._replace(kind=kind).take(np.repeat(np.arange(len(times)), times + (ends | starts)))


OPENING = END + 1  # a unit's first row, when it stands for no event


def watch(
    history: History,
    installed: PerUnit,
    retired: PerUnit,
    window: Window,
    unit_length: float,
    names: np.ndarray,
    remarks: list[str],
) -> tuple[History, Bool[np.ndarray, "units"]]:
    """The rows inside the window, with an install, start and end for each unit as far as they are known.

    A replacement before the start leaves no row, but its unit's age then counts from it. The second result
    marks the units whose part in place at the start is known to have failed already.
    """
    count, kind = len(installed), history.kind
    born = np.where(np.isnan(own := history.moments_of(kind == INSTALL, count)), installed, own)
    if not np.isnan([edge.age for edge in window.edges]).all() and np.isnan(born).any():
        raise InputError(f"unit {names[np.argmax(np.isnan(born))]} has no install date, so the window must be in dates")
    opens = np.fmax(history.moments_of(kind == START, count), window.start.at(born, unit_length))
    closes = np.fmin(np.fmin(history.moments_of(kind == END, count), retired), window.end.at(born, unit_length))
    happening = (kind != INSTALL) & (kind != START) & (kind != END)
    early = happening & (history.moment < opens[history.unit])
    late = happening & (history.moment > closes[history.unit])
    if window.given:
        remarks.append(f"window {window}: {counted(early.sum(), 'row')} before it and {late.sum():,} after it left out")
    renewed = history.moments_of(early & (kind == REPLACE), count)
    if ages := np.count_nonzero(~np.isnan(renewed)):
        remarks.append(f"the ages of {counted(ages, 'unit')} count from a replacement before the start")
    failed = history.moments_of(early & (kind == FAILURE), count)
    born, events = np.fmax(born, renewed), history.take(np.flatnonzero(happening & ~early & ~late))

    sizes = np.bincount(events.unit, minlength=count)
    present = (sizes > 0) | (np.fmax(born, opens) < closes)
    if absent := np.count_nonzero(~present):
        remarks.append(f"{counted(absent, 'unit')} with no time under watch left out")
    added = {
        INSTALL: (present & ~np.isnan(born), born),
        START: (present & ~np.isnan(opens) & ~(opens <= born), opens),
        END: (present & ~np.isnan(closes), closes),
    }
    if late_entries := np.count_nonzero(added[START][0] & added[INSTALL][0]):
        remarks.append(f"{counted(late_entries, 'unit')} entering late")
    return _with_added(events, sizes, added), ~np.isnan(failed) & ~(failed <= renewed)


def _with_added(
    events: History, sizes: Int[np.ndarray, "units"], added: dict[int, tuple[Bool[np.ndarray, "units"], PerUnit]]
) -> History:
    installs, starts, ends = (added[kind][0].astype(int) for kind in (INSTALL, START, END))
    totals = installs + starts + sizes + ends
    stops = np.cumsum(totals)
    places = {INSTALL: stops - totals, START: stops - totals + installs, END: stops - 1}
    unit = np.repeat(np.arange(len(sizes), dtype=np.int32), totals)
    whole = History(unit, np.empty(len(unit)), np.empty(len(unit), np.int8), np.full(len(unit), -1, np.int32))
    given = np.ones(len(unit), bool)
    for kind, (has, moments) in added.items():
        rows = places[kind][has]
        whole.moment[rows], whole.kind[rows], given[rows] = moments[has], kind, False
    rows = np.flatnonzero(given)
    whole.moment[rows], whole.kind[rows], whole.row[rows] = events[1:]
    return whole
