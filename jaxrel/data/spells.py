"""Spells: stretches of age in which a unit's covariates stay as they are."""

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..errors import InputError, check_limit
from .clock import TIME_UNITS
from .table import Cells, Conditions, Index, cells_at, is_everything, ranges, refuse

if TYPE_CHECKING:
    from .plain_events import BaseEvents
    from .plain_lifetimes import BaseLifetimes

    Table = BaseEvents | BaseLifetimes

Ages = Float[np.ndarray, "spells"]
CALENDAR = "the date"  # stands for a column: years since 1970, in the middle of each twelfth of a year
MONTHS = 12
SAME_TIME = 1e-12  # of the clock's reading


def by_part(part: Int[np.ndarray, "rows"], start: Ages, stop: Ages) -> Index:
    """The order of spells by part and age. Most tables stand in it, which is much quicker to see than to sort."""
    steps, later = np.diff(part), (start[1:] > start[:-1]) | ((start[1:] == start[:-1]) & (stop[1:] >= stop[:-1]))
    return np.arange(len(part)) if np.all((steps > 0) | ((steps == 0) & later)) else np.lexsort((stop, start, part))


def next_spells(
    part: Int[np.ndarray, "rows"], start: Ages, stop: Ages, failed: Bool[np.ndarray, "rows"], place: Callable
) -> Ages:
    """For each row, the start of its part's next; NaN for its last."""
    order = by_part(part, start, stop)
    if not is_everything(order, len(part)):
        part, start, stop, failed = (each[order] for each in (part, start, stop, failed))
    followed, following = np.append((part[1:] == part[:-1]) & (part[1:] >= 0), False), np.roll(start, -1)

    def at(n: int) -> str:
        return place(order[n])

    again = (
        "the part fails and then goes on, so it is repaired. Read the table as a log, with unit=, event= and codes= in "
        "place of failed= or censored= (--unit, --event, --codes WORD=failure,WORD=end)"
    )
    refuse(followed & failed, at, again)
    overlap = followed & (following < stop * (1 - 1e-9))
    refuse(overlap, at, "the part's next spell starts before this one stops, so the rows overlap")
    resumes = np.empty(len(order))
    resumes[order] = np.where(followed, following, np.nan)
    return resumes


def origins(data: "Table") -> Float[np.ndarray, "units"]:
    """See `Labels.origin`."""
    labels = data.labels
    if labels.origin is not None:
        return labels.origin
    if labels.today is None or labels.reach is None or labels.time_unit is None:
        return np.zeros(data.size)
    return labels.today / TIME_UNITS[labels.time_unit] - labels.reach


def year_of(data: "Table") -> float:
    """Its length in the unit of the ages."""
    if data.labels.today is None or data.labels.time_unit is None:
        raise InputError("season() and trend() need a calendar, and these data have ages but no dates")
    return TIME_UNITS["years"] / TIME_UNITS[data.labels.time_unit]


def mid_month(years: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return (np.floor(MONTHS * years) + 0.5) / MONTHS


def _first_after(values: np.ndarray, low: Index, high: Index, targets: np.ndarray) -> Index:
    """Bisection in many sorted stretches of `values` at once."""
    for _ in range(int(np.max(high - low, initial=0)).bit_length()):
        middle = (low + high) >> 1
        passed = (low < high) & (values[np.minimum(middle, len(values) - 1)] <= targets)
        low, high = np.where(passed, middle + 1, low), np.where(passed, high, middle)
    return low


def _blanked(cells: Cells, blank: Bool[np.ndarray, "spells"]) -> Cells:
    if not blank.any():
        return cells
    if isinstance(cells, np.ndarray):
        return np.where(blank, np.nan, cells)
    return cells._replace(codes=np.where(blank, -1, cells.codes))


class Spells(NamedTuple):
    """Each lies in (start, stop]. One that is not `watched` only ages its unit."""

    source: Index  # the row of the table that it was cut from
    unit: Index
    start: Ages
    stop: Ages
    watched: Bool[np.ndarray, "spells"]
    columns: Mapping[str, Cells] = {}

    def take(self, index: Index) -> "Spells":
        columns = {name: cells_at(cells, index) for name, cells in self.columns.items()}
        return Spells(*(each[index] for each in self[:5]), columns)  # type: ignore[call-arg, index, arg-type]

    def _cut(self, first: Index, cuts: Index, time_of: Callable, origin: Ages) -> tuple["Spells", Index]:
        """Each spell begins in period `first`, and is cut at the `time_of` so many more. Also the pieces' periods."""
        advice = "Fit fewer units, or a shorter window (start=)."
        check_limit("spells of covariates", len(cuts) + cuts.sum(), advice)
        whole, period = np.repeat(np.arange(len(cuts), dtype=np.int32), cuts + 1), ranges(first, cuts + 1)
        pieces, later = self.take(whole), np.flatnonzero(whole[1:] == whole[:-1])
        pieces.stop[later] = pieces.start[later + 1] = time_of(period[later + 1]) - origin[whole[later]]
        return pieces, period

    def _on_the_clock(self, origin: Ages) -> tuple[Ages, Ages]:
        """Drawn in by the rounding, so that a change at the moment of an event comes after that."""
        slack = SAME_TIME * (np.abs(origin) + self.stop)
        return origin + self.start + slack, origin + self.stop - slack

    def with_readings(self, conditions: Conditions, names: Mapping[str, str], origin: Ages) -> "Spells":
        """Cut at each reading. `names` maps what is wanted to its column; `origin` is each spell's."""
        series, (start, stop) = conditions.series[self.unit], self._on_the_clock(origin)
        low, high = conditions.offsets[series], conditions.offsets[series + 1]
        first, last = (_first_after(conditions.time, low, high, each) for each in (start, stop))
        cuts = np.maximum(last - first, 0)
        pieces, reading = self._cut(first - 1, cuts, conditions.time.take, origin)
        early = reading < np.repeat(low, cuts + 1)
        # No failure is explained by time that was not watched, so there the first reading may stand in.
        blank = early & (pieces.watched | np.repeat(low == high, cuts + 1))
        reading = np.minimum(reading + early, len(conditions.time) - 1)
        found = {name: _blanked(cells_at(conditions.columns[key], reading), blank) for name, key in names.items()}
        return pieces._replace(columns={**pieces.columns, **found})

    def cut_at(self, edges: Float[np.ndarray, "edges"], origin: Ages) -> tuple["Spells", Index]:
        """At these times on the clock. Also how many of them come before each piece."""
        first, last = (np.searchsorted(edges, each, side="right") for each in self._on_the_clock(origin))
        return self._cut(first, np.maximum(last - first, 0), lambda n: edges[n - 1], origin)

    def by_month(self, year: float, origin: Ages) -> "Spells":
        first, last = (np.floor(each / year * MONTHS).astype(int) for each in self._on_the_clock(origin))
        pieces, month = self._cut(first, np.maximum(last - first, 0), lambda n: n * year / MONTHS, origin)
        return pieces._replace(columns={**pieces.columns, CALENDAR: (month + 0.5) / MONTHS})


def _changing(data: "Table", names: Iterable[str]) -> list[tuple[Conditions, dict[str, str]]]:
    keys = {name: data.labels.spelling(name) for name in names}
    found = [(each, {n: key for n, key in keys.items() if key in each.columns}) for each in data.labels.conditions]
    return [(each, own) for each, own in found if own]  # type: ignore[misc]


def change_with_time(data: "Table", names: Iterable[str]) -> bool:
    return CALENDAR in (names := list(names)) or bool(_changing(data, names))


def with_columns(spells: Spells, data: "Table", names: Iterable[str]) -> Spells:
    """The spells, cut wherever one of these columns may change, and with its values."""
    names, origin = list(names), origins(data)
    for conditions, own in _changing(data, names):
        spells = spells.with_readings(conditions, own, origin[spells.unit])
    if CALENDAR in names:
        spells = spells.by_month(year_of(data), origin[spells.unit])
    fixed: dict[str, Cells] = {name: data.labels.cells(name) for name in names if name not in spells.columns}
    if not is_everything(spells.unit, data.size):
        fixed = {name: cells_at(cells, spells.unit) for name, cells in fixed.items()}
    return spells._replace(columns={**spells.columns, **fixed})


def columns_at(data: "Table", names: Iterable[str], units: Index, ages: Ages) -> Mapping[str, Cells]:
    """The values in force just after these `units` reach these `ages`."""
    return with_columns(Spells(units, units, ages, ages, np.ones(len(units), bool)), data, names).columns
