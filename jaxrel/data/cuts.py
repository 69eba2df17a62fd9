"""The data as they stood at an earlier time, and what came after it.

A moment is given as the age that each unit, or each row of parts, had then.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from .clock import DAY, TIME_UNITS
from .events import Events
from .kinds import END, FAILURE, PAD, START
from .lifetimes import Lifetimes
from .table import NO_LABELS, Index, evolve, ranges

D = TypeVar("D", Events, Lifetimes)
Ages = Float[np.ndarray, "units"]
ROUNDING = 1e-9  # relative; an event at the very moment of a cut comes before it


class Failures(NamedTuple):
    unit: Index
    age: Float[np.ndarray, "failures"]  # by which it was known
    counts: Float[np.ndarray, "failures"]

    @classmethod
    def of(cls, data: Events | Lifetimes) -> "Failures":
        if isinstance(data, Lifetimes):
            rows = np.flatnonzero(data.failed)
            return cls(rows, data.unit_ends()[rows], data.counts[rows])
        rows = np.flatnonzero(data.kind == FAILURE)
        return cls(data.unit_of_rows()[rows], data.ages()[rows], np.ones(len(rows)))

    def between(self, first: Ages, last: Ages) -> "Failures":
        inside = is_after(self.age, first[self.unit]) & ~is_after(self.age, last[self.unit])
        return Failures(*(each[inside] for each in self))


def is_after(age: np.ndarray, moment: np.ndarray) -> Bool[np.ndarray, "..."]:
    return age > moment * (1 + ROUNDING * np.sign(moment))


def entry_ages(data: Events | Lifetimes) -> Ages:
    """From which each was watched."""
    if isinstance(data, Events):
        return data.unit_sums(np.where(data.kind == START, data.gap, 0.0))
    return np.zeros(data.size) if data.entry is None else np.asarray(data.entry)


def present_ages(data: Events | Lifetimes) -> Ages | None:
    """The age that each would have today, if the data tell. The records of a log without dates all end today."""
    if data.labels.reach is not None:
        return data.labels.reach
    ends = data.unit_ends()
    if isinstance(data, Events):
        return ends
    waiting = np.unique(data.time[~data.failed])
    return np.full(data.size, ends.max()) if len(waiting) <= 1 and np.all(waiting >= ends.max()) else None


def watched_until(data: Events | Lifetimes) -> Ages:
    """The end of each record. In a dated log, a unit that has not left was watched until today, rows or no rows."""
    reach, retired = data.labels.reach, data.labels.retired
    if isinstance(data, Lifetimes) or reach is None or retired is None:
        return data.unit_ends()
    return np.where(retired, data.unit_ends(), reach)


def tick_of(times: Float[np.ndarray, "times"]) -> float:
    """The step of which these times are all multiples, as the months of a chart are; 0 if there is none."""
    distinct = np.unique(np.append(np.abs(times), 0.0))
    steps = np.diff(distinct)
    if len(steps := steps[steps > 1e-7 * distinct[-1]]) < 2:
        return 0.0
    multiples = distinct / steps.min()
    return float(steps.min()) if np.allclose(multiples, np.round(multiples), rtol=0, atol=1e-4) else 0.0


def truncated(data: D, units: Index, ages: Ages, labelled: bool = False) -> D:
    """These `units`, which may repeat, each up to its age. A log's shorter record is carried on to that age."""
    if isinstance(data, Lifetimes):
        parts = data.take(units, labelled)
        later = is_after(parts.unit_ends(), ages)
        time, failed = np.where(later, np.minimum(parts.time, ages), parts.time), parts.failed & ~later
        upper = None if parts.upper is None else np.where(later, time, parts.upper)
        cause = None if parts.cause is None else np.where(failed, parts.cause, np.int8(-1))
        return evolve(parts, time=time, failed=failed, upper=upper, cause=cause)
    events = np.flatnonzero((data.kind != PAD) & (data.kind != END))
    unit, age = data.unit_of_rows()[events], data.ages()[events]
    first = np.searchsorted(unit, units)
    # Complex numbers sort by their real part first, so one search serves all units.
    sizes = np.searchsorted(unit + 1j * age, units + 1j * ages * (1 + ROUNDING), side="right") - first
    offsets = np.append(0, np.cumsum(sizes + 1))
    rows, ends = np.append(events, 0)[ranges(first, sizes + 1)], offsets[1:] - 1
    gap, kind = data.gap[rows].astype(float), data.kind[rows]
    gap[ends], kind[ends] = np.maximum(ages - np.where(sizes > 0, np.append(age, 0)[first + sizes - 1], 0), 0), END
    return evolve(
        data,
        gap=gap,
        kind=kind,
        offsets=offsets,
        cause=None if data.cause is None else np.where(kind == END, np.int8(-1), data.cause[rows]),
        covariates=None if data.covariates is None else data.covariates[units],
        longest=int(sizes.max()) + 1,
        kinds=data.kinds | {END},
        labels=data.labels.take(units, rows) if labelled else NO_LABELS,
    )


def as_it_stood(data: D, units: Index, ages: Ages) -> D:
    """The same with its labels, which tell nothing of what came later."""
    ends, labels = watched_until(data)[units], data.labels
    before, over = truncated(data, units, np.minimum(ages, ends), labelled=True), ~is_after(ends, ages)
    if isinstance(data, Lifetimes):
        retired = (~data.in_service & ~data.failed)[units] & over
    else:
        retired = over & (False if labels.retired is None else labels.retired[units])
    known = {"reach": None if labels.reach is None else ages, "retired": retired, "unlisted": None}
    known["replaced"] = None if labels.replaced is None else labels.replaced[units] & over
    return evolve(before, labels=evolve(before.labels, **known))


def date_before(data: Events | Lifetimes, ago: float) -> float | None:
    """As `Labels.today`, so much earlier."""
    today, unit = data.labels.today, data.labels.time_unit
    if today is None or unit is None:
        return None
    tomorrow = np.datetime64(int(today + DAY), "us")
    if unit == "months" and tomorrow == (month := tomorrow.astype("datetime64[M]")) and np.isclose(ago, round(ago)):
        return float((month - round(ago)).astype("datetime64[us]").astype(np.int64) - DAY)  # a chart's months are whole
    return today - ago * TIME_UNITS[unit]
