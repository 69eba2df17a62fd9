"""Results that are possible, but more likely a fault of the export or of the reading."""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ...data.clock import TIME_UNITS
from ...data.kinds import FAILURE, PM, REPLACE
from ...data.plain_events import PlainEvents
from ...data.plain_lifetimes import PlainLifetimes
from ...data.table import Labels
from ...errors import InputError
from ..cells.dates import shown_date
from ..cells.table import Mask, Numbers, Table, counted
from ..options import Options
from .window import Window

YEAR = TIME_UNITS["years"]
OLDEST = 150  # years; some pipes and bridges come near it
MISTYPED, ASTRAY = 40, 5  # years from every other date: a refusal if it sets the window, and a caution
MANY = 5  # parts; of fewer, it is no surprise that all have failed
MOST_STRAYS = 0.02  # of the rows; or one


def check_dated(table: Table, name: str, lacking: Mask, undated: str | None) -> None:
    """Rows that are `lacking` their date are refused, unless the user has them left out."""
    if undated != "drop":
        cell = table.columns[name][int(np.argmax(lacking))] if lacking.any() else None
        what = "is missing" if cell is None else f"is missing: {cell} is a placeholder"
        table.refuse(lacking, f"{name} {what}. To leave such rows out, give undated='drop' (--undated drop)")
    elif lacking.any():
        first = table.place(int(np.argmax(lacking)))
        table.cautions.append(
            f"Left out, for want of their {name}: {counted(lacking.sum(), 'row')} (the first: {first})."
        )


def doubt_stray_dates(moments: Numbers, place: Callable[[int], str], window: Window, cautions: list[str]) -> None:
    """A mistyped year lies far from the rest, and would stretch the time in which nothing failed."""
    known = moments[~np.isnan(moments)] if np.isnan(moments).any() else moments
    if len(known) < 4 or np.ptp(known) < ASTRAY * YEAR:
        return
    few = max(int(MOST_STRAYS * len(known)), 1)
    ends = np.partition(known, [few, len(known) - few - 1])
    first, last = ends[few], ends[-few - 1]
    for sign, side, edge, word in (
        (1, ends[-few - 1 :], window.end, "end"),
        (-1, ends[: few + 1], window.start, "start"),
    ):
        outwards = np.sort(sign * side)
        gap = np.diff(outwards).max()
        if gap < min(max(ASTRAY * YEAR, 2 * (last - first)), MISTYPED * YEAR):
            continue
        stray = sign * outwards[np.argmax(np.diff(outwards)) + 1]
        said = (
            f"{place(int(np.argmax(moments == stray)))}: {shown_date(stray)} is {gap / YEAR:,.0f} years "
            f"{'after' if sign > 0 else 'before'} the other dates, so its year may be mistyped"
        )
        if gap >= MISTYPED * YEAR and sign > 0 and not edge.given:
            raise InputError(f"{said}. Mend it, or give the day of the export with end= (--end).")
        left_out = edge.given and sign * (stray - edge.moment) > 0
        cautions.append(
            f"{said}. " + ("It lies outside the window." if left_out else f"Mend it, or give {word}= (--{word}).")
        )


def doubt_last_date(failed_on: Float[np.ndarray, "failures"], cautions: list[str]) -> None:
    """Some systems write the day of the export for a part that still runs."""
    dates, counts = np.unique(failed_on, return_counts=True)
    if len(dates) > 1 and counts[-1] >= max(5, len(failed_on) / 5, 3 * counts[:-1].max()):
        cautions.append(
            f"{counts[-1]:,} parts fail on the last date, {shown_date(dates[-1])}. If that is the day of the export, "
            "written for parts that still run, clear those cells."
        )


def doubt_saved_end(options: Options, later: Mask, cautions: list[str]) -> None:
    if options.end_is_saved and later.any():
        cautions.append(
            f"The end, {options.end}, is the one saved in {options.saved}, and {counted(later.sum(), 'row')} after "
            "it did not count. For a newer export, give its own day with end= (--end)."
        )


def _centuries(oldest: float, labels: Labels) -> Iterator[str]:
    if labels.age_unit in TIME_UNITS and (years := oldest * TIME_UNITS[labels.age_unit] / YEAR) > OLDEST:
        age = f"{oldest:,.0f} {labels.age_unit}" + f", which is {years:,.0f} years" * (labels.age_unit != "years")
        yield (
            f"The greatest age is {age}. Is a date mistyped or a placeholder, or are the ages in another unit "
            "(--time-unit), or under another column (--time)?"
        )


def _at_age_zero(count: float, first: str) -> Iterator[str]:
    if count:
        yield (
            f"{counted(count, 'failure')} came at age zero (the first: {first}). If the clock is coarse, give its tick "
            "with resolution= (--resolution); parts that were dead on arrival belong to no law of life."
        )


def implausible_log(log: PlainEvents) -> Iterator[str]:
    failed = log.kind == FAILURE
    if not failed.any():
        word = "replacement" if log.holds(REPLACE) else "PM" if log.holds(PM) else None
        yield "No row was read as a failure. " + (
            f"If each {word} followed one, say so with codes= (--codes WORD=failure+replace, or WORD=failure if the "
            "unit is not as new after it)."
            if word
            else "If some are, name their column with event= (--event), and their words with codes= (--codes)."
        )
    yield from _centuries(log.unit_ends().max(), log.labels)
    firsts = log.offsets[:-1][np.diff(log.offsets) > 0]
    if log.resolution is None and len(instant := firsts[failed[firsts] & (log.gap[firsts] == 0)]):
        yield from _at_age_zero(len(instant), log.place(instant[0]))


def _may_be_truncated(parts: PlainLifetimes) -> bool:
    """Groups of one size are a test that was run until all had failed."""
    sizes = [np.bincount(column.codes + 1)[1:] for column in parts.labels.columns.values()]
    designed = any(len(each) > 1 and each.min() == each.max() > 1 for each in sizes)
    return parts.labels.reach is not None or (parts.counts.sum() >= MANY and not designed)


def implausible_lives(parts: PlainLifetimes, tallied: bool) -> Iterator[str]:
    failures = parts.counts @ parts.failed
    if not failures:
        yield "No part was read as failed. If some did fail, see failed= and codes= (--failed, --codes)."
    elif failures == parts.counts.sum() and not tallied and parts.limit is None and _may_be_truncated(parts):
        yield (
            "Every part has failed. If the export leaves out those still running, the data are truncated, and lives "
            "come out short. If a column has the age by which each had to fail to be known, give limit= (--limit)."
        )
    yield from _centuries(parts.unit_ends().max(), parts.labels)
    if (instant := parts.failed & (parts.unit_ends() == 0)).any():
        yield from _at_age_zero(parts.counts @ instant, parts.place(int(np.argmax(instant))))
