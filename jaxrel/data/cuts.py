"""The data as they stood at an earlier time, and what came after it.

A moment is given as the age that each unit, or each row of parts, had then.
"""

from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float

from .clock import DAY, TIME_UNITS
from .cover import censored
from .events import Events
from .kinds import END, FAILURE, PAD, START
from .lifetimes import Lifetimes
from .spells import origins
from .table import Index, evolve, ranges, with_labels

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
    """The age from which each unit or part was watched."""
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
        return censored(parts, is_after(parts.unit_ends(), ages), np.minimum(parts.time, ages))
    events = np.flatnonzero((data.kind != PAD) & (data.kind != END))
    unit, age = data.unit_of_rows()[events], data.ages()[events]
    first = np.searchsorted(unit, units)
    # Complex numbers sort by their real part first, so one search serves all units.
    sizes = np.searchsorted(unit + 1j * age, units + 1j * ages * (1 + ROUNDING), side="right") - first
    log = data._gathered(units, np.append(events, 0)[ranges(first, sizes + 1)], sizes + 1, labelled)
    gap, kind, ends = log.gap.astype(float), log.kind, log.offsets[1:] - 1
    gap[ends], kind[ends] = np.maximum(ages - np.where(sizes > 0, np.append(age, 0)[first + sizes - 1], 0), 0), END
    cause = None if log.cause is None else np.where(kind == END, np.int8(-1), log.cause)
    if data.row_covariates is not None and log.row_covariates is not None:  # those of the row that is cut
        after = np.where(sizes > 0, np.append(events, 0)[first + sizes - 1] + 1, data.offsets[units])
        log.row_covariates[ends] = data.row_covariates[np.minimum(after, data.offsets[units + 1] - 1)]
    return evolve(log, gap=gap, kind=kind, cause=cause, kinds=log.kinds | {END})


def as_it_stood(data: D, units: Index, ages: Ages) -> D:
    """`truncated`, with labels that hold only what was known at those ages."""
    ends, labels = watched_until(data)[units], data.labels
    before, over = truncated(data, units, np.minimum(ages, ends), labelled=True), ~is_after(ends, ages)
    resumes = (
        None
        if labels.resumes is None
        else np.where(is_after(ages, labels.resumes[units]), labels.resumes[units], np.nan)
    )
    if isinstance(data, Lifetimes):
        retired = (~data.in_service & ~data.failed & ~labels.continued)[units] & over
        retired |= False if resumes is None else ~np.isnan(resumes)
    else:
        retired = over & (False if labels.retired is None else labels.retired[units])
    known: dict = {"reach": None if labels.reach is None else ages, "retired": retired, "unlisted": None}
    known["replaced"] = None if labels.replaced is None else labels.replaced[units] & over
    origin = None if labels.today is None and labels.origin is None else origins(data)[units]
    if labels.claims is not None and before.labels.claims is not None:
        known["claims"] = before.labels.claims.as_of(ages, labels.claims.share_registered(data.counts))
    return with_labels(before, **known, resumes=resumes, origin=origin)


def date_before(data: Events | Lifetimes, ago: float) -> float | None:
    """The date that is `ago` before `Labels.today`, in microseconds since 1970."""
    today, unit = data.labels.today, data.labels.time_unit
    if today is None or unit is None:
        return None
    tomorrow = np.datetime64(int(today + DAY), "us")
    if unit == "months" and tomorrow == (month := tomorrow.astype("datetime64[M]")) and np.isclose(ago, round(ago)):
        return float((month - round(ago)).astype("datetime64[us]").astype(np.int64) - DAY)  # a chart's months are whole
    return today - ago * TIME_UNITS[unit]
