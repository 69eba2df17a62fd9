"""What the reader of each workbook format gives."""

from dataclasses import dataclass, field

# What a cell holds. Dates are microseconds since 1970, and durations microseconds.
TEXT, NUMBER, DATE, DURATION, FAULT = range(5)
Content = tuple[int, float | None, str | None]  # type, number, text
Cell = tuple[int, int, int, float | None, str | None]  # row and column, both from 0; then the content


@dataclass
class Grid:
    cells: list[Cell] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # first row, last row, column
    hidden: list[int] = field(default_factory=list)  # rows
    day_of_1970: int = 25_569
