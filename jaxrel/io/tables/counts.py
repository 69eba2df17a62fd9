"""Tables of counts: warranty (Nevada) charts, and numbers found failed at each inspection."""

import contextlib
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ...data.table import check_amounts, plain_name, refuse
from ...errors import InputError
from ..cells.dates import ORDERS, Month, looks_like_dates, read_month
from ..cells.intake import TOTALS, Dialect
from ..cells.measures import time_unit_in
from ..cells.numbers import duration_unit, read_numbers
from ..cells.table import Table, as_text, counted
from ..roles.finding import Roles, words_in
from ..roles.values import distinct

Numbers = Float[np.ndarray, "rows"]
_MONTH_WORD = re.compile(r"[^\W\d]{3,}")


class Counted(NamedTuple):
    """So many `parts` failed in (lower, upper], or were working at `lower`."""

    lower: Numbers
    upper: Numbers
    failed: Bool[np.ndarray, "rows"]
    parts: Numbers
    row: Int[np.ndarray, "rows"]  # of the table
    entry: Numbers | None = None

    def nonzero(self) -> "Counted":
        rows = np.flatnonzero(self.parts > 0)
        rows = rows[np.argsort(self.row[rows], kind="stable")]
        return Counted(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


class Lots(NamedTuple):
    """Where the lots of a warranty chart stand at its end."""

    ages: Numbers  # in months
    just_shipped: float  # parts of the last month, which have not been watched yet
    today: float | None  # as in `Labels`


def is_month(text: str) -> bool:
    return len(text) < 30 and any(read_month(text, order) is not None for order in ORDERS)


def suggested_layout(table: Table) -> str | None:
    if sum(map(is_month, table.columns)) > 1:
        return "nevada"
    roles = Roles(table, {})
    for name in roles.candidates("found failed")[:1]:
        words = words_in(table.columns[name]) - {""}
        if all(word.isdigit() for word in words) and words - {"0", "1"} and len(table.columns) > 1:
            return "inspections"
    return None


@contextlib.contextmanager
def suggesting_layouts(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if (layout := suggested_layout(table)) is None:
            raise
        what = "a warranty chart" if layout == "nevada" else "counts at inspections"
        raise InputError(
            f"{str(error).rstrip('.')}. It looks like {what}: read it as lifetimes with "
            f"layout={layout!r} (--layout {layout})."
        ) from None


def _read_counts(table: Table, names: list[str], dialect: Dialect) -> Float[np.ndarray, "rows columns"]:
    """NaN where blank."""
    for name in names:
        table.refuse_faults(name)
    numbers = read_numbers(table, names, dialect.decimal)
    for name, values in numbers.items():
        check_amounts(f"the count under {name}", np.where(np.isnan(values), 0.0, values), table.place)
    return np.column_stack(list(numbers.values()))


# ---- warranty charts


def _month_numbers(texts: list[str], dialect: Dialect, first: int | None = None) -> Int[np.ndarray, "months"] | None:
    """Months since the year 0. One without a year is the first such from the month before it (or `first`) onwards."""
    readings = [
        [read_month(text, order) for text in texts]
        for order in ([dialect.date_order] if dialect.date_order else ORDERS)
    ]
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


def _chart_columns(roles: Roles) -> tuple[str, str, list[str]]:
    """The columns of months of shipment, of numbers shipped, and of returns."""
    table = roles.table
    roles.found |= {f"totals {n}": n for n in roles.unclaimed() if TOTALS.match(n) and "ship" not in n.lower()}
    roles.find("count", "shipped")
    periods = [n for n in roles.unclaimed() if is_month(n) or re.fullmatch(r"(?i:m|mis|month)? ?\d{1,3}(\.0)?", n)]
    others = [name for name in roles.unclaimed() if name not in periods]
    if "time" not in roles.found:
        monthly = [n for n in others if all(map(is_month, as_text(table.columns[n].drop_nulls().head(50))))]
        for name in (monthly or [n for n in roles.candidates("shipment") if n in others] or others)[:1]:
            roles.found["time"] = name
    left = [name for name in others if name not in roles.found.values()]
    left = [name for name in left if all(word.replace(" ", "").isdigit() for word in words_in(table.columns[name]))]
    if "count" not in roles.found and len(left) == 1:
        roles.found["count"] = left[0]
    if not periods or "time" not in roles.found:
        raise roles.missing("column for each month of return, beside one of the months of shipment")
    if "count" not in roles.found:
        raise roles.missing("column of the numbers shipped; name one with count= (--count)")
    return roles.found["time"], roles.found["count"], periods


def _chart_ages(
    table: Table, shipment: str, periods: list[str], returns: Float[np.ndarray, "rows periods"], dialect: Dialect
) -> tuple[Int[np.ndarray, "rows periods"], Int[np.ndarray, "rows"], int | None]:
    """The months from shipment to each column, and to the end of the chart; and that month, if it has a number."""
    labels, filled = as_text(table.columns[shipment]), ~np.isnan(returns)
    refuse(labels.is_null().to_numpy(), table.place, f"{shipment} is missing")
    shipped, named = _month_numbers(labels.to_list(), dialect), all(map(is_month, periods))
    if named:
        bad = np.array([not is_month(label) for label in labels])
        refuse(bad, table.place, f"{shipment} is not a month", labels)
        columns = None if shipped is None else _month_numbers(periods, dialect, int(shipped.min()))
        if shipped is None or columns is None:
            raise InputError(f"{table.name}: the months are written in more than one order; give date_order=")
        if shipped.min() < 1000 < columns.min():  # only the returns have years
            shipped += 12 * ((columns.min() - shipped.min()) // 12)
    else:
        if any(map(is_month, periods)):
            raise InputError(
                f"{table.name}: some columns of returns are months and some are numbers: {', '.join(periods)}"
            )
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


def _lot_ages(
    last_filled: Int[np.ndarray, "rows"], shipped: Int[np.ndarray, "rows"] | None
) -> tuple[Int[np.ndarray, "rows"], int | None]:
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


def read_nevada(roles: Roles, dialect: Dialect, exact_months: bool) -> tuple[Counted, Lots]:
    """Ages are in months."""
    table = roles.table
    shipment, quantity, periods = _chart_columns(roles)
    counts = _read_counts(table, [quantity, *periods], dialect)
    shipped, returns = counts[:, 0], np.nan_to_num(counts[:, 1:])
    refuse(np.isnan(shipped), table.place, f"{quantity} is missing")
    age, reach, month = _chart_ages(table, shipment, periods, counts[:, 1:], dialect)
    last = np.minimum(reach, age[~np.isnan(counts[:, 1:])].max(initial=0)) if np.all(age == age[0]) else reach
    refuse(np.any((age < 0) & (returns > 0), axis=1), table.place, "the lot has returns before its month of shipment")
    survivors = shipped - returns.sum(axis=1)
    refuse(
        survivors < 0,
        table.place,
        "the lot has more returns than were shipped; a cell is one month's returns, not a running total",
    )
    roles.found |= {f"returns {name}": name for name in periods}
    table.remarks.append(
        f"a warranty chart with returns from {periods[0]} to {periods[-1]}; "
        "a return k months after the month of shipment "
        + (
            "is at age k exactly"
            if exact_months
            else "is at an age in (k - 1, k], or at k with exact_months=True (--exact-months)"
        )
    )
    if early := returns[age == 0].sum():
        table.cautions.append(
            f"{counted(early, 'return')} came in the month of shipment. They count in the first month of age, except "
            "in a lot shipped in the chart's last month, which is left out."
        )
    if (
        np.all(np.diff(returns[last > 2], axis=1)[age[last > 2, 1:] <= last[last > 2, None]] >= 0)
        and np.sum(age > 1) > 12
    ):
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
    found = Counted(
        np.append(ages - (not exact_months), last),
        np.append(ages, last),
        np.arange(len(rows)) < len(lots),
        np.append(returns[lots, months], survivors * (last > 0)),
        rows,
        entry[rows] if entry.any() else None,
    )
    return found.nonzero(), Lots(1.0 * reach, float(survivors[reach == 0].sum()), _last_day_of(month))


# ---- inspections


def _inspection_order(roles: Roles, ages: Numbers) -> tuple[Int[np.ndarray, "rows"], Bool[np.ndarray, "rows"]]:
    """The rows by group and age, and which of those begin a group: a set of parts with its own inspections."""
    table, groups = roles.table, np.zeros(len(ages), int)
    if np.any(np.diff(ages) <= 0) and np.any(np.diff(ages) >= 0):
        for name in roles.unclaimed():
            codes = distinct(table.columns[name])[0]
            order = np.argsort(codes, kind="stable")
            within = np.diff(codes[order]) == 0
            if 2 * within.sum() >= len(ages) - 1 and codes.min() >= 0 and np.all(np.diff(ages[order])[within] > 0):
                table.remarks.append(f"each {name} has its own inspections")
                groups = codes
                break
    order = np.lexsort((ages, groups))
    opens = np.append(True, np.diff(groups[order]) != 0)
    again = ~opens & (np.diff(ages[order], prepend=0) == 0)
    refuse(again, lambda n: table.place(order[n]), "a second inspection at the same age", ages[order])
    return order, opens


def _removals(roles: Roles, counts: dict[str, Numbers], found: Numbers, opens: Bool[np.ndarray, "rows"]) -> Numbers:
    """The working parts that leave at each inspection, from a column of removals or of those left."""
    closes = np.roll(opens, -1)

    def following(values: Numbers) -> Numbers:
        return np.where(closes, 0.0, np.roll(values, -1))

    if "at risk" in counts and "censored" not in counts:
        return counts["at risk"] - found - following(counts["at risk"])
    if "censored" not in counts:
        roles.table.cautions.append(
            "The table has no column of working parts, so every part was taken to have failed. Name one with "
            "censored= (--censored)."
        )
        return np.zeros(len(found))
    working, name = counts["censored"], roles.found["censored"]
    leaving = working - following(working + found)
    if name not in Roles(roles.table, {}).candidates("withdrawn") and np.all(leaving >= 0) and working[~closes].any():
        roles.table.remarks.append(f"{name} is the number still working after each inspection")
        return leaving
    return working + (np.where(closes, counts["at risk"] - found - working, 0.0) if "at risk" in counts else 0.0)


def read_inspections(roles: Roles, dialect: Dialect, time_unit: str | None) -> tuple[Counted, str | None]:
    """The counts, and the unit of their ages if it is known."""
    table = roles.table
    age = roles.find("time", "time", "inspection", "measure") or next(iter(roles.unclaimed()), None)
    if age is None or looks_like_dates(table.columns[age]):
        raise roles.missing("column of the ages at inspection; name one with time= (--time)")
    roles.found["time"] = age
    roles.find("censored", "withdrawn", "working")
    for name in roles.candidates("at risk")[:1]:
        roles.found["at risk"] = name
    failing = [name for name in roles.unclaimed() if re.search("fail|crack|broke|dead|defect", plain_name(name))]
    if roles.find("failed", "found failed") is None:
        if len(failing) != 1:
            raise roles.missing("column of the numbers found failed; name one with failed= (--failed)")
        roles.found["failed"] = failing[0]
    table.refuse_faults(age)
    time_unit = duration_unit(table, [age], time_unit)
    ages = read_numbers(table, [age], dialect.decimal, time_unit)[age]
    check_amounts(age, ages, table.place)
    order, opens = _inspection_order(roles, ages)
    names = {role: roles.found[role] for role in ("failed", "censored", "at risk") if role in roles.found}
    counts = dict(zip(names, np.nan_to_num(_read_counts(table, list(names.values()), dialect))[order].T, strict=True))
    ages, found = ages[order], counts["failed"]
    if re.search(r"\bcum|total", plain_name(names["failed"])):
        table.remarks.append(f"{names['failed']} is a running total")
        found = found - np.where(opens, 0.0, np.roll(found, 1))
    removed = _removals(roles, counts, found, opens)

    def place(n: int) -> str:
        return table.place(order[n])

    refuse(found < 0, place, "the running total of failures falls")
    refuse(
        removed < 0,
        place,
        "more parts are inspected next than are left; for a new sample at each age, give lower and upper",
    )
    refuse((ages == 0) & (found > 0), place, "parts are found failed at age zero")
    for name in roles.candidates("withdrawn", "working"):
        table.cautions.append(
            f"The column {name!r} was not used. If it counts survivors, give censored={name!r} (--censored)."
        )
    table.remarks.append("a part found failed did so since the inspection before")
    lower, failed = np.where(opens, 0.0, np.roll(ages, 1)), np.arange(2 * len(ages)) < len(ages)
    counted_ = Counted(np.append(lower, ages), np.tile(ages, 2), failed, np.append(found, removed), np.tile(order, 2))
    return counted_.nonzero(), time_unit or time_unit_in(table.measures.get(age, age))
