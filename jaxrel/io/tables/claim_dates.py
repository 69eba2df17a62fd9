"""The dates of warranty records, as whole days or whole months."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.clock import DAY
from ..cells.table import Moments, Numbers, Table
from ..evidence.claims import months_as_dates

FEWEST_MONTHS = 3  # so many dates that all open or close a month stand for months


def with_months_dated(table: Table, names: list[str]) -> tuple[Table, list[str]]:
    """A copy in which those of these columns that name months hold dates; and which they are."""
    months = {name: dates for name in names if (dates := months_as_dates(table.columns[name])) is not None}
    return replace(table, columns=table.columns | months), list(months)


def month_of(days: Numbers) -> Numbers:
    """Both count from 1970."""
    months = np.nan_to_num(days).astype("datetime64[D]").astype("datetime64[M]").astype(float)
    return np.where(np.isnan(days), np.nan, months)


def first_day(months: Numbers) -> Numbers:
    days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)


class Dates(NamedTuple):
    """Each lies within half its `width` of its `middle`, in days since 1970."""

    middle: Numbers
    width: Numbers
    monthly: bool

    @classmethod
    def of(cls, moments: Moments, today: float, named_as_months: bool = False) -> "Dates":
        days = np.floor(moments / DAY)
        distinct = np.unique(days[~np.isnan(days)][:10_000])
        edges = (np.array_equal(first_day(month_of(distinct + n)), distinct + n) for n in (0, 1))
        if not named_as_months and not (len(distinct) >= FEWEST_MONTHS and any(edges)):
            return cls(days, np.broadcast_to(1.0, len(days)), False)
        first = first_day(month_of(days))
        last = np.clip(today, first, first_day(month_of(days) + 1) - 1)  # this month has not run its course
        return cls((first + last) / 2, last - first + 1, True)

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.middle)

    def precede(self, others: "Dates") -> np.ndarray:
        return self.middle + self.width / 2 <= others.middle - others.width / 2
