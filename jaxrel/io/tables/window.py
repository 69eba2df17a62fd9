"""`start=` and `end=`: the stretch of calendar, or of age, that an export covers."""

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from ...data.clock import DAY, in_unit
from ...errors import InputError
from ..cells.dates import looks_like_dates, read_dates, shown_date
from ..cells.intake import Dialect
from ..cells.table import Moments, Table

When = str | float | dt.date | dt.timedelta | np.datetime64 | np.timedelta64  # a date or an age


class Edge(NamedTuple):
    """One end of the window. At most one of the two is a number."""

    moment: float = np.nan
    age: float = np.nan

    @property
    def given(self) -> bool:
        return not (np.isnan(self.moment) and np.isnan(self.age))

    def at(self, born: Float[np.ndarray, "units"], unit_length: float) -> Float[np.ndarray, "units"]:
        """For each unit, on the rows' clock; NaN if the edge is not given, or is an age and birth is unknown."""
        return born + self.age * unit_length if np.isnan(self.moment) else np.full(len(born), self.moment)

    def __str__(self) -> str:
        return f"age {self.age:g}" if np.isnan(self.moment) else shown_date(self.moment)


class Window(NamedTuple):
    start: Edge = Edge()
    end: Edge = Edge()
    whole_day: bool = False  # the end was given as a bare date

    @property
    def edges(self) -> tuple[Edge, Edge]:
        return self.start, self.end

    def for_rows(self, moments: Moments) -> "Window":
        """Beside clock times, an end given as a bare date takes in its whole day."""
        timed = self.whole_day and np.any(moments != np.floor(moments / DAY) * DAY, where=~np.isnan(moments))
        return self._replace(end=Edge(self.end.moment + DAY - 1)) if timed else self

    @property
    def given(self) -> bool:
        return self.start.given or self.end.given

    def __str__(self) -> str:
        return " ".join(f"{word} {edge}" for word, edge in zip(("from", "to"), self.edges, strict=True) if edge.given)


def as_age(value: When, time_unit: str | None) -> float:
    """A number or a duration; NaN for anything else."""
    try:
        return float(in_unit(value, time_unit or "days"))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return np.nan


def as_date(value: When | None, dialect: Dialect) -> float:
    """A date in microseconds since 1970; NaN for anything else."""
    if value is None or not looks_like_dates(cell := pl.Series([str(value)])):
        return np.nan
    return float(read_dates([(Table({"end": cell}, np.zeros(1, int), ""), "end")], dialect)[0][0])


def _age(name: str, value: When, time_unit: str | None) -> float | None:
    """The age given as the option `name`; None if it is a date."""
    if isinstance(value, dt.date | np.datetime64) or looks_like_dates(pl.Series([str(value)])):
        return None
    if not 0 <= (age := as_age(value, time_unit)) < np.inf:
        raise InputError(f"{name} must be a date, such as 2023-12-31, or an age of at least 0; got {value!r}")
    return age


def read_dates_and_window(
    columns: Sequence[tuple[Table, str]], start: When | None, end: When | None, dialect: Dialect, time_unit: str | None
) -> tuple[list[Moments], Window]:
    """The dates in these columns, and the window, read alike."""
    given = {name: value for name, value in (("start", start), ("end", end)) if value is not None}
    ages = {name: _age(name, value, time_unit) for name, value in given.items()}
    dated = [name for name, age in ages.items() if age is None]
    if dated and not columns:
        raise InputError(f"{dated[0]} is a date ({given[dated[0]]}), but the table holds ages; give it as an age")
    texts = {name: re.sub(r"(:\d\d\.\d{6})\d+", r"\1", str(given[name])) for name in dated}
    cells = [(Table({name: pl.Series([text])}, np.zeros(1, int), ""), name) for name, text in texts.items()]
    whole_day = ":" not in texts.get("end", ":")
    moments = read_dates([*columns, *cells], dialect, whole_day)
    edges = {name: Edge(age=age) for name, age in ages.items() if age is not None}
    edges |= {name: Edge(float(each[0])) for name, each in zip(dated, moments[len(columns) :], strict=True)}
    window = Window(**edges, whole_day=whole_day)
    if window.start.moment > window.end.moment or window.start.age > window.end.age:
        raise InputError(f"start ({window.start}) is after end ({window.end})")
    if window.start.age in range(1900, 2200) or window.end.age in range(1900, 2200):
        for table, _ in columns[:1]:
            table.cautions.append(
                f"The window, {window}, was read as ages. For a year, give a date such as 2023-12-31."
            )
    return moments[: len(columns)], window
