"""Warranty records: a row for each unit, lot or claim, with dates of production, sale, failure and report."""

import itertools
from typing import NamedTuple

import numpy as np

from ...data.claims import Claims
from ...data.clock import DAY, TIME_UNITS
from ...data.table import check_amounts
from ...errors import InputError
from ..cells.numbers import read_numbers
from ..cells.table import Mask, Moments, Numbers, Table, counted, stacked
from ..evidence.claims import DATES, find_claim_columns
from ..options import Options
from ..roles.finding import Roles
from ..roles.selection import claim_filters
from .claim_dates import Dates, first_day, month_of, with_months_dated
from .lives import Lives, within
from .lots import Lots, left_in, read_lots
from .plausibility import check_dated, doubt_saved_end, doubt_stray_dates
from .window import Window, read_dates_and_window

WHAT = dict(zip(DATES, ("production", "sale", "failure", "report"), strict=True)) | {"retired": "retirement"}
NEARLY_ALL = 0.8
FOREIGN = ("time", "failed", "censored", "lower", "upper", "entry", "limit")


class Records(NamedTuple):
    """The rows of the claims, and then those of any lots."""

    table: Table
    moments: dict[str, Moments]  # by role, with NaN for a blank
    dates: dict[str, Dates]
    amounts: dict[str, Numbers]
    window: Window

    @property
    def today(self) -> float:
        return float(self.window.end.moment // DAY)


def _records(roles: Roles, options: Options) -> Records:
    names = {role: roles.found[role] for role in WHAT if role in roles.found}
    table, months = with_months_dated(roles.table, list(names.values()))
    columns = [(table, name) for name in names.values()]
    read, window = read_dates_and_window(columns, options.start, options.end, options.dialect, options.time_unit)
    if np.isnan(window.end.moment) or not np.isnan(window.start.age):
        raise InputError(
            f"{table.name} holds warranty records, whose ages need the day of the export: give end= (--end) as a date, "
            "and any start= likewise"
        )
    window, blank = window.for_rows(np.concatenate(read)), np.full(table.height, np.nan)
    moments = dict.fromkeys(WHAT, blank) | dict(zip(names, read, strict=True))
    dates = {
        role: Dates.of(each, window.end.moment // DAY, names.get(role) in months) for role, each in moments.items()
    }
    for early, late in [*itertools.combinations(DATES, 2), ("installed", "retired"), ("removed", "retired")]:
        if early in names and late in names:
            cause = f"the {WHAT[late]} ({names[late]}) is before the {WHAT[early]} ({names[early]})"
            table.refuse(dates[late].precede(dates[early]), cause, table.columns[names[late]])
    amounts = {"count": np.ones(table.height), "mileage": blank, "cost": blank}
    for role in amounts.keys() & roles.found.keys():
        amounts[role] = read_numbers(table, [name := roles.found[role]], options.decimal)[name]
        check_amounts(name, np.where(np.isnan(amounts[role]), 0.0, amounts[role]), table.place)
    table.refuse(np.isnan(amounts["count"]), f"{roles.found.get('count')} is missing")
    return Records(table, moments, dates, amounts, window)


def _with_lots(records: Records, roles: Roles, lots: Lots) -> Records:
    """Where lots are of sales, no unit that is still in stock is known, so dates of production are of no use."""
    name, size = roles.found[lots.role], len(lots.counts)
    left = left_in(lots, records.table, name, records.dates[lots.role], records.amounts["count"])
    blank, moments, dates = np.full(size, np.nan), {}, {}
    for role, own in records.dates.items():
        theirs = lots.dates if role == lots.role else Dates(blank, blank, own.monthly)
        unused = np.nan if (role, lots.role) == ("produced", "installed") else 0.0
        middle, width = np.append(own.middle + unused, theirs.middle), np.append(own.width, theirs.width)
        dates[role] = Dates(middle, width, own.monthly and theirs.monthly)
        starts = first_day(month_of(theirs.middle)) if own.monthly else theirs.middle
        moments[role] = np.append(records.moments[role] + unused, starts * DAY)
    amounts = {role: np.append(each, left if role == "count" else blank) for role, each in records.amounts.items()}
    return Records(stacked([records.table, lots.beside(records.table)]), moments, dates, amounts, records.window)


def _in_whole_months(records: Records) -> bool:
    return all(each.monthly or not each.known.any() for each in records.dates.values())


def _claims(records: Records, length: float, mileage_limit: float | None) -> Claims:
    """In the unit of time that has this `length`, before the window is applied."""
    monthly, today, start = _in_whole_months(records), records.today, np.floor(records.window.start.moment / DAY)
    tick = TIME_UNITS["months" if monthly else "days"] / length
    days = {role: each.middle for role, each in records.dates.items()}
    made = records.dates["produced"].known
    blur = np.where(made, records.dates["produced"].width, records.dates["installed"].width)
    if monthly:
        days, blur = {role: month_of(each) for role, each in days.items()}, np.ones(len(made))
        today, start = month_of(np.array([today + 1, start])) - [1, 0]
    # A date that is known only to its month must not pass a later one that is known to the day.
    failure = np.where(days["reported"] < days["removed"], days["reported"], days["removed"])
    first = np.fmin(failure, days["reported"])
    sale = np.where(made & (first < days["installed"]), first, days["installed"])
    origin, claimed = np.where(made, days["produced"], sale), ~np.isnan(first)
    leaves = np.where(claimed | (days["retired"] > today), np.nan, days["retired"])
    since = {
        "age": today,
        "sale": np.where(sale > today, np.nan, sale),
        "failure": failure,
        "report": days["reported"],
        "leaves": leaves,
    }
    times: dict = {name: (each - origin) * tick for name, each in since.items()}
    return Claims(
        **times,
        made=made,
        claimed=claimed,
        blur=blur * tick,
        entry=np.fmax(start - origin, 0.0) * tick,
        mileage=np.where(claimed, records.amounts["mileage"], np.nan),
        cost=np.where(claimed, records.amounts["cost"], np.nan),
        tick=tick,
        mileage_limit=mileage_limit,
    )


def _not_counted(table: Table, rows: Mask, why: str) -> None:
    if rows.any():
        first = table.place(int(np.argmax(rows)))
        table.cautions.append(f"{counted(rows.sum(), 'claim')} {why} did not count (the first: {first}).")


def _on_record(claims: Claims, table: Table) -> Claims:
    late = claims.known_at > claims.age + claims.tick / 4
    beyond = ~late & (claims.mileage > (claims.mileage_limit or np.inf))
    if late.any():
        table.remarks.append(f"{counted(late.sum(), 'claim')} after the end left out")
    _not_counted(table, beyond, f"past the mileage limit of {claims.mileage_limit or 0:,.6g}")
    return claims.struck_off(late | beyond) if np.any(late | beyond) else claims


def _without_lags(records: Records, claims: Claims, options: Options) -> Lives:
    """What a plain law sees: lives from the sale, or else from production; to the failure, or else to its report."""
    time_unit, window, plain = options.time_unit or "days", records.window, _in_whole_months(records)
    at = {
        role: each.middle * DAY if each.monthly and not plain else records.moments[role]
        for role, each in records.dates.items()
    }
    born, length = np.where(np.isnan(claims.sale), at["produced"], at["installed"]), TIME_UNITS[time_unit]
    leaving = np.where(claims.claimed, np.fmin(at["removed"], at["reported"]), at["retired"])
    time = np.maximum(np.where(np.isnan(leaving), np.inf, leaving - born), 0) / length
    reach = (window.end.moment - born) / length
    parts = None if np.all(records.amounts["count"] == 1) else records.amounts["count"]
    lives = Lives(time, claims.claimed, np.arange(len(born)), parts=parts, reach=reach, time_unit=time_unit)
    today = (first_day(month_of(np.array(records.today + 1))) - 1) * DAY if plain else window.end.moment
    lives = lives._replace(retired=~np.isnan(claims.leaves), today=float(today))
    lives = within(lives, window, records.table, (window.start.moment - born) / length, reach)
    return lives.take(np.flatnonzero((claims.age[lives.row] >= 0) & (records.amounts["count"][lives.row] > 0)))


def _doubt(roles: Roles, claims: Claims, records: Records, has_lots: bool) -> None:
    table, counts = roles.table, records.amounts["count"]
    if claims.claimed[counts > 0].all():
        raise InputError(
            f"every row of {table.name} is a claim, so the share of units that fail is unknown. Give the numbers made "
            "or sold with lots= (--lots)"
        )
    if not has_lots and counts @ claims.claimed > NEARLY_ALL * counts.sum():
        table.cautions.append("Nearly every row is a claim. If the other units are not listed, give lots= (--lots).")
    named = (roles.found.get("unit"), *roles.candidates("unit"), "VIN", "vin")
    name = next((name for name in named if name in table.columns), None)
    if name is not None and (repeats := len(names := table.columns[name].drop_nulls()) - names.n_unique()):
        table.cautions.append(
            f"{counted(repeats, 'row')} repeat the {name} of an earlier one. Each is taken as another unit; for "
            "first claims alone, leave the later ones out."
        )
    if has_lots and (blank := np.isnan(np.fmin(*(records.moments[role][: table.height] for role in DATES[2:])))).any():
        table.cautions.append(
            f"{counted(blank.sum(), 'row')} with no date of failure or report counted as units of their lots without a "
            f"claim (the first: {table.place(int(np.argmax(blank)))})."
        )


def read_claims(roles: Roles, options: Options) -> tuple[Table, Lives, Claims, Lots | None]:
    """The table with the rows of any lots; the lives that ignore every lag; and the records behind those."""
    for role in (role for role in FOREIGN if role in roles.found):
        raise InputError(
            f"{role} does not apply to warranty records, in which a date of failure or report marks a claim"
        )
    find_claim_columns(roles)
    roles.find("count"), roles.find("cause")
    claim_filters(roles, options.where)
    roles.layout, found = "claims", roles.found
    if not found.keys() & DATES[:2] or not found.keys() & DATES[2:]:
        raise roles.missing(
            "dates of production or sale, and of failure or report; name them with produced= or installed=, and "
            "removed= or reported="
        )
    roles.refuse_faults()
    records = _records(roles, options)
    undated = ~records.dates["produced"].known & ~records.dates["installed"].known
    check_dated(roles.table, found.get("produced") or found["installed"], undated, options.undated)
    if undated.any():
        roles.table = roles.table.keep(~undated)
        records = _records(roles, options)
    moments = np.concatenate([records.moments[role] for role in DATES if role in found])
    doubt_stray_dates(moments, lambda n: roles.table.place(n % len(undated)), records.window, roles.table.cautions)
    doubt_saved_end(
        options, np.fmax.reduce(list(records.moments.values())) > records.window.end.moment, roles.table.cautions
    )
    lots = None if options.lots is None else read_lots(roles, options, records.today)
    if lots is not None:
        records = _with_lots(records, roles, lots)
        records.table.remarks, records.table.cautions = roles.table.remarks, roles.table.cautions
    claims = _on_record(_claims(records, TIME_UNITS[options.time_unit or "days"], options.mileage_limit), records.table)
    _doubt(roles, claims, records, lots is not None)
    roles.table.remarks.append(
        f"ages in {options.time_unit or 'days'}"
        + ", from whole months, up to the last that is complete" * _in_whole_months(records)
    )
    lives = _without_lags(records, claims, options)
    return records.table, lives, claims.take(lives.row), lots
