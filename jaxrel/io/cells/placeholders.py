"""Dates that stand for "unknown" or "not yet", such as 1900-01-01 and 9999-12-31."""

from collections.abc import Sequence

import numpy as np

from ...data.clock import DAY
from .table import Moments, Table, counted

YEAR = 365.25 * DAY
POSSIBLE = np.array(["1755", "2900"], "datetime64[us]").astype(float)
APART = 20 * YEAR  # from every other date, for a day at the turn of a year to be a placeholder
ORIGINS = (1899, 1900, 1901, 1904, 1969, 1970)  # the years in which the calendars of computers begin


def _is_round(day: float) -> bool:
    """Whether it lies at the turn of a year that systems use for a default."""
    text = str(np.datetime64(int(day // DAY), "D"))
    year = int(text[:-6])
    return text.endswith(("01-01", "12-30", "12-31")) and (year in ORIGINS or year % 50 in (0, 49) and year > 2040)


def _bounds(dates: Moments) -> tuple[float, float]:
    """The earliest and latest of the dates that are not placeholders."""
    dates = dates[(dates > POSSIBLE[0]) & (dates < POSSIBLE[1])]
    while len(dates):
        for sign, edge in ((1, dates.min()), (-1, dates.max())):
            rest = dates[sign * (dates - edge) > 2 * DAY] if _is_round(edge) else dates[:0]
            if len(rest) and np.abs(rest - edge).min() > APART:
                dates = rest
                break
        else:
            return dates.min(), dates.max()
    return np.inf, -np.inf


def without_placeholders(columns: Sequence[tuple[Table, str]], read: list[Moments]) -> list[Moments]:
    """They become blanks, with a caution. A table without a name holds a date that the user typed."""
    own = [moments for (table, _), moments in zip(columns, read, strict=True) if table.name and len(moments)]
    extremes = np.array([each.reduce(moments) for moments in own for each in (np.fmin, np.fmax)])
    if all(POSSIBLE[0] < each < POSSIBLE[1] and not _is_round(each) for each in extremes[~np.isnan(extremes)]):
        return read
    (first, last), found = _bounds(np.concatenate(own)), []
    for (table, name), moments in zip(columns, read, strict=True):
        if table.name and len(rows := np.flatnonzero((moments < first) | (moments > last))):
            cell, moments = table.columns[name][int(rows[0])], moments.copy()
            table.cautions.append(
                f"In {counted(len(rows), 'row')}, {name} is a placeholder such as {cell} ({table.place(rows[0])}), and "
                "was read as blank."
            )
            moments[rows] = np.nan
        found.append(moments)
    return found
