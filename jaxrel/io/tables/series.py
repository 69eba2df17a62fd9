"""Columns that change, as each unit's readings in order of time."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from jaxtyping import Int

from ...data.table import Cells, Column, Conditions, Index, blanks_in, cells_at, plain_name, value_names
from ..cells.dates import are_day_numbers, looks_like_dates
from ..cells.table import Integers, Mask, Numbers, Table, counted
from ..roles.values import distinct_names, read_cells

_MONTH = r"^((?:19|20)\d\d)[-/](0[1-9]|1[0-2])$"


def with_months_as_dates(table: Table) -> Table:
    """A month such as 2023-10 stands for its first day. The table is changed in place."""
    for name, column in table.columns.items():
        if (
            column.dtype == pl.String
            and (first := column.head(50).drop_nulls()).len()
            and first.str.contains(_MONTH).all()
        ):
            table.columns[name] = column.str.replace(_MONTH, "${1}-${2}-01")
    return table


def holds_dates(column: pl.Series) -> bool:
    """Under a name that says so, a spreadsheet's day numbers are dates too."""
    if looks_like_dates(column):
        return True
    numbers = (
        column.head(1000).cast(pl.Float64, strict=False).drop_nulls().to_numpy()
        if "date" in plain_name(column.name).split()
        else ()
    )
    return len(numbers) > 0 and bool(are_day_numbers(np.asarray(numbers)))


def for_covariates(line: str) -> str:
    """Such a file's other columns are what it is for."""
    return line.replace("; not used: ", "; for covariates: ")


def compact(table: Table, name: str, decimal: str | None) -> Cells:
    """Numbers take half the room where that loses nothing."""
    table.refuse_faults(name)
    if isinstance(cells := read_cells(table, name, decimal), Column):
        return cells
    with np.errstate(over="ignore"):
        narrow = cells.astype(np.float32)
    return narrow if np.array_equal(narrow, cells, equal_nan=True) else cells


def joined_cells(pieces: Sequence[Cells], remarks: list[str]) -> Cells:
    """Text if any piece is."""
    if len(pieces) == 1 or all(isinstance(each, np.ndarray) for each in pieces):
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)  # type: ignore[arg-type]
    columns = [each if isinstance(each, Column) else Column.of(each) for each in pieces]
    spelled = [name for each in columns for name in value_names(each.values).tolist()]
    codes, names = distinct_names(pl.Series(spelled, dtype=pl.String), remarks)
    own = np.split(codes, np.cumsum([len(each.values) for each in columns]))
    return Column(
        np.concatenate([np.append(o, np.int32(-1))[c.codes] for o, c in zip(own, columns, strict=False)]), names
    )


def plain(cells: Cells) -> np.ndarray:
    return cells.codes if isinstance(cells, Column) else cells


def in_order(series: Integers, time: Numbers) -> Index | None:
    """The order of the rows by series and time, or None if they stand in it."""
    steps, rising = np.diff(series), time[1:] >= time[:-1]
    if np.all((steps > 0) | ((steps == 0) & rising)):
        return None
    return np.argsort(series, kind="stable") if rising.all() else np.lexsort((time, series))


def carried_forward(cells: Cells, opens: Mask) -> Cells:
    """A blank takes its series' last reading, if there has been one."""
    if not (blank := blanks_in(cells)).any():
        return cells
    return cells_at(cells, np.maximum.accumulate(np.where(blank & ~opens, 0, np.arange(len(blank), dtype=np.int32))))


def as_conditions(
    of_units: Int[np.ndarray, "units"], series: Integers, time: Numbers, columns: dict[str, Cells], remarks: list[str]
) -> Conditions:
    """From rows that stand in order. A unit whose series is -1 has no reading."""
    opens, count = np.append(True, series[1:] != series[:-1]), int(max(series.max(), of_units.max())) + 1
    for name in columns:
        if blanks := np.count_nonzero(blanks_in(columns[name])):
            columns[name] = carried_forward(columns[name], opens)
            if filled := blanks - np.count_nonzero(blanks_in(columns[name])):
                remarks.append(f"in {counted(filled, 'row')} a blank {name} takes the reading before it")
    offsets = np.append(0, np.cumsum(np.bincount(series, minlength=count + 1)))
    return Conditions(np.where(of_units < 0, count, of_units).astype(np.int32), offsets, time, columns)
