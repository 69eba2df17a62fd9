"""What a log's rows suggest of the record itself: repeats, an unstated start or end, and a coarse clock."""

import numpy as np
import polars as pl

from ...data.clock import DAY
from ...data.kinds import END, FAILURE, START
from ...data.table import SAME_DAY
from ..cells.dates import shown_date
from ..cells.table import Mask, Numbers, Table, counted
from ..roles.meanings import INSTALL
from .history import History, PerUnit

SURPRISING = 5  # failures expected in a stretch of time that has none


def repeats(table: Table, rows: np.ndarray) -> Mask:
    """Which of these rows repeat an earlier one of them in every column."""
    frame = pl.DataFrame({name: column for name, column in table.columns.items() if column.dtype != pl.Object})[rows]
    return ~frame.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()


def report_repeats(table: Table, rows: np.ndarray, drop: bool, remarks: list[str], cautions: list[str]) -> None:
    if len(rows) and drop:
        remarks.append(f"{counted(len(rows), 'duplicate row')} dropped")
    elif len(rows):
        cautions.append(
            f"{counted(len(rows), 'row')} {'are exact duplicates' if len(rows) > 1 else 'is an exact duplicate'} of "
            f"others (the first: {table.place(int(rows.min()))}), and all were counted. If they were entered twice, "
            "give drop_duplicates=True (--drop-duplicates)."
        )


def without_duplicates(history: History, table: Table, drop: bool, remarks: list[str], cautions: list[str]) -> History:
    unit, moment, kind, row = history
    tied = (moment[1:] == moment[:-1]) & (unit[1:] == unit[:-1]) & (kind[1:] == kind[:-1])
    if not tied.any():
        return history
    suspects = np.flatnonzero(np.append(tied, False) | np.append(False, tied))
    repeated = suspects[repeats(table, row[suspects])]
    report_repeats(table, row[repeated], drop, remarks, cautions)
    return history.take(np.delete(np.arange(len(row)), repeated)) if drop else history


def doubt_last_rows(history: History, dated: bool, cautions: list[str]) -> None:
    last = history.kind[np.roll(history.opens, -1)]
    last = last[last != INSTALL]
    if np.all(last == FAILURE):
        cautions.append(
            "Every unit's record stops at a failure, so watching was taken to stop there too. If units ran on without "
            "failing, failures look too frequent: give the date or age at which the record ends, with end= (--end)."
        )
    elif dated and not np.any(last == END):
        cautions.append(
            "No end was given, so each unit was taken as watched only up to its last row. If units ran on without "
            "failing, give the day of the export with end= (--end)."
        )


def doubt_first_row(history: History, installed: PerUnit, retired: PerUnit, cautions: list[str]) -> None:
    """An export that begins long after the assets did looks like years without a failure."""
    moments = history.moment[history.kind != INSTALL]
    if not len(moments):
        return
    first, last = moments.min(), moments.max()
    before = np.nansum(np.maximum(np.fmin(retired, first) - installed, 0))
    after = np.nansum(np.maximum(np.fmin(retired, last) - np.maximum(installed, first), 0))
    if len(moments) * before > SURPRISING * after:
        cautions.append(
            f"The log's first row is on {shown_date(first)}, "
            f"but {counted(np.sum(installed < first), 'asset')} had been "
            "in service before, and that time was taken as free of failures. If the export begins later than the "
            "assets, give its first day with start= (--start)."
        )


def doubt_same_days(
    history: History, moments: Numbers, day: float, resolution: float | None, cautions: list[str]
) -> None:
    """`day` is its length in the unit of ages."""
    unit, moment, kind, _ = history
    tied = (kind[1:] == FAILURE) & (kind[:-1] != START) & (moment[1:] == moment[:-1]) & (unit[1:] == unit[:-1])
    if tied.any() and np.all(moments == moments[0] + DAY * np.round((moments - moments[0]) / DAY)):
        advice = "Times were taken as exact; say that they are known only to a day with "
        advice += f"resolution={day:.6g} (--resolution)."
        cautions.append(
            f"{SAME_DAY}, and {tied.sum():,} of its failures fall on the same day as their unit's previous row. "
            + (advice if resolution is None else "Each was counted, though several rows may be about one failure.")
        )
