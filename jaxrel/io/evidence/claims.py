"""Telling warranty records by the names of their dates."""

import numpy as np
import polars as pl

from ..cells.dates import ORDERS, are_day_numbers, looks_like_dates, read_month
from ..cells.table import Table, as_text
from ..options import CLAIM_ROLES, Options
from ..roles.finding import Roles
from ..roles.values import distinct

DATES = ("produced", "installed", "removed", "reported")  # in the order in which they come
SHARED_ROLES = {*DATES, "retired", "count", "cause", "unit"}  # with plain lives
MOST_MONTHS = 1200


def months_as_dates(column: pl.Series) -> pl.Series | None:
    """Months with their years, such as 2024-03 or Mar-24, as their first days; None for any other column."""
    if looks_like_dates(column) or column.drop_nulls().head(5000).n_unique() not in range(1, MOST_MONTHS):
        return None
    if column.dtype != pl.String and not column.dtype.is_integer():
        return None
    codes, texts = distinct(column)
    months = [read_month(text, ORDERS[0]) for text in texts[:MOST_MONTHS].tolist()]
    if len(months) < len(texts) or not all(month and 1900 < (month.year or 0) < 2200 for month in months):
        return None
    numbers = np.array([12 * (month.year - 1970) + month.month - 1 for month in months], "datetime64[M]")  # type: ignore[union-attr, operator]
    return pl.Series(column.name, np.append(numbers, np.datetime64("NaT"))[codes].astype("datetime64[D]"))


def names_days_or_months(column: pl.Series) -> bool:
    return looks_like_dates(column) or months_as_dates(column) is not None


def is_dated(column: pl.Series) -> bool:
    """Under a name that says so, a spreadsheet's day numbers are dates too."""
    if names_days_or_months(column):
        return True
    numbers = as_text(column.drop_nulls().head(200)).cast(pl.Float64, strict=False)
    return len(numbers) > numbers.null_count() == 0 and are_day_numbers(numbers.to_numpy())


def find_claim_columns(roles: Roles) -> None:
    """A "claim date" is that of the report only beside a date of failure."""
    roles.find("produced", holding=is_dated)
    roles.find("installed", "installed", "sold", "begun", holding=is_dated)
    failures = [
        name
        for name in roles.candidates("failed on", "repaired", "removed")
        if name not in roles.candidates("reported")
    ]
    roles.find(
        "removed", "failed on", "repaired", "removed", holding=lambda cells: cells.name in failures and is_dated(cells)
    )
    roles.find("reported", holding=is_dated)
    roles.find("retired", holding=is_dated)
    roles.find("mileage", holding=lambda cells: cells.null_count() < len(cells))


def names_claims(roles: Roles) -> bool:
    """Whether the user, or a saved reading, has named a column that only warranty records have."""
    return not roles.found.keys().isdisjoint(CLAIM_ROLES)


def looks_like_claims(table: Table, options: Options, asked: dict) -> bool:
    """Dates that plain lives cannot hold, such as those of reports; and no ages."""
    roles = Roles(table, asked)
    plain = options.layout or options.codes or options.undated == "drop" or roles.found.keys() - SHARED_ROLES
    if plain or not roles.candidates("produced", "reported"):
        return False
    find_claim_columns(roles)
    found = roles.found
    ages = [name for name in Roles(table, {}).candidates("time", "measure") if not table.columns[name].has_nulls()]
    if ages or not found.keys() & {"removed", "reported"}:
        return False
    if "produced" not in found:
        return {"installed", "removed", "reported"} <= found.keys()
    return "reported" in found or "installed" not in found or table.columns[found["installed"]].has_nulls()


def lists_unclaimed_units(table: Table, options: Options) -> bool:
    """Warranty records that cannot be a log, in which every row would have a date."""
    roles = Roles(table, asked := options.asked(None))
    if not looks_like_claims(table, options, asked):
        return False
    find_claim_columns(roles)
    blanks = [table.columns[roles.found[role]].is_null().to_numpy() for role in DATES[2:] if role in roles.found]
    return bool(np.mean(np.all(blanks, axis=0)) > 0.5)
