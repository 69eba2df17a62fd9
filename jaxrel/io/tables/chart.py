"""Warranty (Nevada) charts: a row for each month's shipments, and a column for each month's returns."""

import itertools
import re

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ...data.clock import TIME_UNITS
from ...errors import InputError
from ..cells.dates import ORDERS, Month, read_month
from ..cells.intake import Dialect
from ..cells.numbers import read_counts
from ..cells.table import Integers, Table, as_text, counted
from ..evidence.columns import Seen
from ..evidence.counts import find_chart_columns, is_month
from ..options import Options
from ..roles.finding import Roles
from .lives import Lives
from .window import as_date

TO_COME = "still to come"
DUE = 5  # returns; months that should have had so many, and are blank, are still to come


def _month_numbers(texts: list[str], dialect: Dialect, first: int | None = None) -> Int[np.ndarray, "months"] | None:
    """Months since the year 0. One without a year is the first such from the month before it (or `first`) onwards."""
    orders = [dialect.date_order] if dialect.date_order else ORDERS
    readings = [[read_month(text, order) for text in texts] for order in orders]
    whole = [[month for month in months if month] for months in readings if None not in months]
    if not whole:
        return None
    # 01/02/2024 beside 01/03/2024 is February beside March, since a chart has a row or column for each month.
    months: list[Month] = max(whole, key=lambda months: (len(set(months)), -len({m.year for m in months})))
    numbers = np.array([12 * (month.year or 0) + month.month - 1 for month in months])
    if all(month.year is not None for month in months):
        return numbers
    steps = np.diff(numbers, prepend=numbers[0] if first is None else first) % 12
    if first is None and len(steps) > 2 and np.all(steps[1:] == 11):
        steps[1:] = -1  # newest first
    dated = [n for n, month in enumerate(months) if month.year is not None]
    if dated:
        return np.cumsum(steps) + numbers[dated[0]] - steps[: dated[0] + 1].sum()
    return np.cumsum(steps) + (numbers[0] if first is None else first)


def _chart_ages(
    table: Table, shipment: str, periods: list[str], returns: Float[np.ndarray, "rows periods"], dialect: Dialect
) -> tuple[Int[np.ndarray, "rows periods"], Integers, int | None]:
    """The months from shipment to each column, and to the end of the chart; and that month, if it has a number."""
    labels, filled = as_text(table.columns[shipment]), ~np.isnan(returns)
    table.refuse(labels.is_null().to_numpy(), f"{shipment} is missing")
    shipped, named = _month_numbers(labels.to_list(), dialect), all(map(is_month, periods))
    if named:
        bad = np.array([not is_month(label) for label in labels])
        table.refuse(bad, f"{shipment} is not a month", labels)
        columns = None if shipped is None else _month_numbers(periods, dialect, int(shipped.min()))
        if shipped is None or columns is None:
            raise InputError(f"{table.name}: the months are written in more than one order; give date_order=")
        if shipped.min() < 1000 < columns.min():  # only the returns have years
            shipped += 12 * ((columns.min() - shipped.min()) // 12)
    else:
        if any(map(is_month, periods)):
            listed = ", ".join(periods)
            raise InputError(f"{table.name}: some columns of returns are months and some are numbers: {listed}")
        columns = np.array([int(re.findall(r"\d+", name)[0]) for name in periods])
    for n in np.flatnonzero(np.diff(np.sort(columns)) != 1)[:1]:
        one, two = (periods[each] for each in np.argsort(columns, kind="stable")[n : n + 2])
        raise InputError(f"{table.name}: a chart needs one column for each month, but {two!r} follows {one!r}")
    if not named:
        lots = labels.cast(pl.Int64, strict=False)
        # Numbered lots and columns are a calendar if the later lots begin further right; else columns are ages.
        begun = returns > 0 if filled.all() else filled
        if lots.has_nulls() or np.any(begun & (columns[None, :] < lots.to_numpy()[:, None])):
            if filled.all() and len(filled) > 1:
                table.cautions.append("No cell is blank, so every lot was taken as watched through every month.")
            table.remarks.append("columns are months in service")
            return np.broadcast_to(columns, filled.shape), *_lot_ages(np.where(filled, columns, 0).max(axis=1), shipped)
        shipped = lots.to_numpy()
    assert shipped is not None
    return columns[None, :] - shipped[:, None], columns.max() - shipped, int(columns.max())


def _lot_ages(last_filled: Integers, shipped: Integers | None) -> tuple[Integers, int | None]:
    """A blank may stand for no returns, so each lot is as old as the latest calendar month of any makes it."""
    if shipped is None or len(set(last_filled)) == 1:
        return last_filled, None
    month = int((shipped + last_filled)[last_filled > 0].max())
    return month - shipped, month


def _last_day_of(month: int | None) -> float | None:
    """For a month counted from the year 0. A chart without years has small numbers, and no date."""
    if month is None or month < 12_000:
        return None
    following = np.datetime64(month + 1 - 12 * 1970, "M")
    return float((following - np.timedelta64(1, "D")).astype("datetime64[us]").astype(np.int64))


def _months_to_come(
    table: Table, periods: list[str], returns: Float[np.ndarray, "rows periods"], dialect: Dialect
) -> int:
    """How many of the last calendar months have not happened yet. A blank can also stand for no returns."""
    months = _month_numbers(periods, dialect) if all(map(is_month, periods)) else None
    order = np.arange(len(periods)) if months is None else np.argsort(months)
    totals, blank = np.nansum(returns, axis=0)[order], np.isnan(returns).all(axis=0)[order]
    quiet = len(totals) - len(np.trim_zeros(totals, "b"))
    if quiet in (0, len(totals)) or (months is None and not _is_a_triangle(returns)):
        return 0
    due, ahead = quiet * totals[:-quiet][-3:].mean(), len(blank) - len(np.trim_zeros(~blank, "b"))
    if ahead and (np.any(returns == 0) or due >= DUE):
        table.remarks.append(f"{counted(ahead, 'blank month')} from {periods[order[-ahead]]} taken as still to come")
        return ahead
    if ahead or due >= 2 * DUE:
        table.cautions.append(
            f"The chart has no return from {periods[order[-quiet]]} on, and those months were taken as watched. If "
            f"they are {TO_COME}, give the day of the export with end= (--end), or delete their columns."
        )
    return 0


def _month_of(moment: float) -> int:
    """Counted from the year 0."""
    return 12 * 1970 + int(np.datetime64(int(moment), "us").astype("datetime64[M]").astype(int))


def _months_up_to(table: Table, periods: list[str], dialect: Dialect, end: float) -> Bool[np.ndarray, "periods"]:
    months = _month_numbers(periods, dialect) if all(map(is_month, periods)) else None
    if months is None or months.min() < 12_000:
        raise InputError(f"end is a date, but the columns of {table.name} name no months with their years")
    if not (kept := months <= _month_of(end)).any():
        raise InputError(f"end is before the first month of returns in {table.name}")
    table.remarks.append(f"{counted(np.count_nonzero(~kept), 'month')} after the end left out")
    return kept


def _is_a_triangle(returns: Float[np.ndarray, "rows periods"]) -> bool:
    """Whether later lots begin further right, as they do where numbered columns are a calendar."""
    return bool(np.isnan(returns[:, 0]).any() and np.ptp(np.argmax(~np.isnan(returns), axis=1)) > 1)


def _filled_part(
    roles: Roles, periods: list[str], dialect: Dialect, end: float
) -> tuple[list[str], Float[np.ndarray, "rows 1+periods"]]:
    """The columns of returns and the counts, without a template's blank future months and lots."""
    table, counts = roles.table, read_counts(roles.table, [roles.found["count"], *periods], dialect.decimal)
    roles.found |= {f"returns {name}": name for name in periods}
    if not np.isnan(end):
        kept = _months_up_to(table, periods, dialect, end)
        periods, counts = list(itertools.compress(periods, kept)), counts[:, np.append(True, kept)]
        later = _month_numbers(as_text(table.columns[roles.found["time"]]).fill_null("").to_list(), dialect)
        if later is not None and later.min() >= 12_000:
            roles.table, counts = (table := table.keep(shipped := later <= _month_of(end))), counts[shipped]
    elif ahead := _months_to_come(table, periods, counts[:, 1:], dialect):
        blank = np.flatnonzero(np.isnan(counts[:, 1:]).all(axis=0))
        months = _month_numbers(periods, dialect) if all(map(is_month, periods)) else None
        gone = blank[np.argsort(blank if months is None else months[blank])][-ahead:]
        periods, counts = [name for n, name in enumerate(periods) if n not in gone], np.delete(counts, gone + 1, axis=1)
    if unshipped := len(counts) - len(np.trim_zeros(~np.isnan(counts).all(axis=1), "b")):
        table.remarks.append(f"{counted(unshipped, 'lot')} with no shipment yet left out")
        roles.table, counts = table.keep(np.arange(len(counts)) < len(counts) - unshipped), counts[:-unshipped]
    if not len(counts):
        raise InputError(f"{table.name} has no lot with a number shipped")
    return periods, counts


def read_nevada(roles: Roles, seen: Seen, options: Options) -> Lives:
    """Interval-censored lives from each month's returns, and each lot's survivors."""
    dialect, exact_months, end = seen.dialect, options.exact_months, as_date(options.end, seen.dialect)
    periods, counts = _filled_part(roles, find_chart_columns(roles, seen), dialect, end)
    table, shipment, quantity = roles.table, roles.found["time"], roles.found["count"]
    shipped, returns = counts[:, 0], np.nan_to_num(counts[:, 1:])
    table.refuse(np.isnan(shipped), f"{quantity} is missing")
    age, reach, month = _chart_ages(table, shipment, periods, counts[:, 1:], dialect)
    last = np.minimum(reach, age[~np.isnan(counts[:, 1:])].max(initial=0)) if np.all(age == age[0]) else reach
    table.refuse(np.any((age < 0) & (returns > 0), axis=1), "the lot has returns before its month of shipment")
    survivors = shipped - returns.sum(axis=1)
    table.refuse(
        survivors < 0, "the lot has more returns than were shipped; a cell is one month's returns, not a running total"
    )
    inexact = "at an age in (k - 1, k], or at k with exact_months=True (--exact-months)"
    table.remarks.append(
        f"a warranty chart with returns from {periods[0]} to {periods[-1]}; a return k months after the month of "
        f"shipment is {'at age k exactly' if exact_months else inexact}"
    )
    if early := returns[age == 0].sum():
        table.cautions.append(
            f"{counted(early, 'return')} came in the month of shipment. They count in the first month of age, except "
            "in a lot shipped in the chart's last month, which is left out."
        )
    steps = np.diff(returns[last > 2], axis=1)[age[last > 2, 1:] <= last[last > 2, None]]
    if np.all(steps >= 0) and np.sum(age > 1) > 12:
        table.cautions.append(
            "Returns never fall from one month to the next. If they are running totals, take differences."
        )
    entry = np.maximum(age.min(axis=1) - 1.0, 0.0)
    if entry.any():
        table.cautions.append(
            f"{counted(np.count_nonzero(entry), 'lot')} had been in service before the chart's first month, and "
            "entered late with all that were shipped taken as still working."
        )
    lots, months = np.nonzero((returns > 0) & (last > 0)[:, None])
    ages, rows = np.maximum(age[lots, months], 1.0), np.append(lots, np.arange(len(last)))
    time_unit = options.time_unit or "months"
    length = TIME_UNITS["months"] / TIME_UNITS[time_unit]
    lives = Lives(
        time=length * np.append(ages - (not exact_months), last),
        failed=np.arange(len(rows)) < len(lots),
        row=rows,
        upper=None if exact_months else length * np.append(ages, last),
        parts=np.append(returns[lots, months], survivors * (last > 0)),
        entry=length * entry[rows] if entry.any() else None,
        reach=length * reach[rows],
        retired=np.zeros(len(rows), bool),
    ).nonzero()
    shows_own_month = early or (np.isnan(counts[:, 1:][age < 0]).any() and not np.isnan(counts[:, 1:][age == 0]).all())
    lives = lives._replace(lead=length / 2 if shows_own_month and not exact_months else 0.0)
    unlisted = np.zeros((len(lives.row), 2))
    unlisted[-1:, 0] = just_shipped = survivors[reach == 0].sum()
    return lives._replace(unlisted=unlisted if just_shipped else None, today=_last_day_of(month), time_unit=time_unit)
