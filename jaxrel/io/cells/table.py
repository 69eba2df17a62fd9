"""A table of cells, each of which remembers where it stood."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ...data.table import refuse
from ...errors import InputError

# Arrays with an entry for each row.
Numbers = Float[np.ndarray, "rows"]
Integers = Int[np.ndarray, "rows"]
Mask = Bool[np.ndarray, "rows"]
Moments = Float[np.ndarray, "rows"]  # microseconds since 1970, with NaN for blanks


@dataclass
class Table:
    """Named columns, text trimmed and blanks null, with the row of the source that each row came from.

    A workbook's column of mixed types is text, and its true numbers or durations stand in `typed`. Its cells that
    hold an error, or a formula with no stored value, are text too, and are marked in `faults`.
    """

    columns: dict[str, pl.Series]
    lines: Integers
    name: str
    delimiter: str | None = None
    remarks: list[str] = field(default_factory=list)  # how it was read
    cautions: list[str] = field(default_factory=list)  # what may have been misread, or was assumed
    typed: dict[str, pl.Series] = field(default_factory=dict)
    faults: dict[str, pl.Series] = field(default_factory=dict)
    measures: dict[str, str] = field(default_factory=dict)  # from a row of units under the header
    parts: tuple[tuple[int, str], ...] = ()  # of several files stacked: where each ends, and its name
    all_lines: Int[np.ndarray, "source_rows"] | None = None  # before any row was left out
    day_of_1970: int = 25_569  # in a spreadsheet's day numbers
    settled: dict[str, str] = field(default_factory=dict)  # options that the cells decided, such as the order of dates

    @property
    def height(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        name = next((name for stop, name in self.parts if row < stop), self.name)
        return f"{name}, row {self.lines[row]}"

    def refuse(self, bad: Mask, cause: str, values: pl.Series | np.ndarray | None = None) -> None:
        """Raise an error that names the first `bad` row, if there is one, and shows its entry in `values`."""
        refuse(bad, self.place, cause, values)

    def keep(self, rows: Mask) -> "Table":
        """These rows. Remarks and cautions stay shared."""
        if rows.all():
            return self
        mask = pl.Series(rows)
        columns, typed, faults = (
            pl.DataFrame(each).filter(mask).to_dict() if each else {}
            for each in (self.columns, self.typed, self.faults)
        )
        return replace(self, columns=columns, lines=self.lines[rows], typed=typed, faults=faults)

    def aside(self) -> "Table":
        """A copy with its own empty remarks and cautions, on which a reading can be tried."""
        return replace(self, remarks=[], cautions=[], settled={})

    def refuse_faults(self, name: str, harmless: Sequence[str] = ()) -> None:
        """A broken cell in a column that is used must not pass for a blank."""
        if name in self.faults and (bad := self.faults[name] & ~self.columns[name].is_in(harmless)).any():
            row = bad.fill_null(False).arg_true()[0]
            cell = self.columns[name][row]
            if cell.startswith("="):
                raise InputError(
                    f"{self.place(row)}: {name} is a formula with no stored value ({cell}). Open the workbook in a "
                    "spreadsheet program and save it again."
                )
            raise InputError(f"{self.place(row)}: {name} is the error {cell}; mend the cell, or clear it")


def stacked(tables: Sequence[Table]) -> Table:
    """Several tables as one. A column that one lacks is blank there."""
    if len(tables) == 1:
        return tables[0]
    frames = [pl.DataFrame(table.columns) for table in tables]
    types = [(name, kind) for frame in frames for name, kind in frame.schema.items()]
    mixed = {name for name, kind in types if kind != dict(types)[name]}
    frames = [frame.with_columns(as_text(frame[name]) for name in mixed & set(frame.columns)) for frame in frames]
    return Table(
        pl.concat(frames, how="diagonal").to_dict(),
        np.concatenate([table.lines for table in tables]),
        " and ".join(table.name for table in tables),
        tables[0].delimiter,
        parts=tuple(zip(np.cumsum([t.height for t in tables]).tolist(), (t.name for t in tables), strict=True)),
    )


def as_text(column: pl.Series) -> pl.Series:
    """Whole numbers lose their point, so that 7.0 and 7 are one name."""
    if column.dtype.is_float():
        whole = column.cast(pl.Int64, strict=False)
        return whole.cast(pl.String).zip_with((whole == column).fill_null(False), column.cast(pl.String))
    return column.dt.to_string("polars") if column.dtype == pl.Duration else column.cast(pl.String)


def counted(count: float | np.integer, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"
