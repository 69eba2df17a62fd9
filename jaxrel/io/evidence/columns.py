"""What each column's values look like, whatever its name."""

import contextlib
from dataclasses import replace
from functools import cached_property

import numpy as np
import polars as pl

from ...errors import InputError
from ..cells.dates import looks_like_dates, read_dates, unix_tick
from ..cells.intake import Dialect
from ..cells.numbers import blanked, read_numbers
from ..cells.table import Integers, Numbers, Table
from ..roles.finding import words_in
from ..roles.values import distinct_names
from ..roles.vocabulary import NO, YES

SAMPLE = 10_000  # rows; the evidence costs no more for a longer file
_NUMBER = r"^(?:=\"|')?[-+−]?[.,]?\d[\d.,:'’_\s]*(?:[eE][-+]?\d+| ?days?[\d.,: ]*)?\"?$|^(?i:[-+]?inf)"


def counts_up_within(units: Integers, numbers: Numbers) -> bool:
    """Whether each unit's numbers are consecutive, as 1, 2, 3 are."""
    order = np.lexsort((numbers, units))
    within = np.diff(units[order]) == 0
    return bool(within.sum() > 1 and np.all(np.diff(numbers[order])[within] == 1))


class Values:
    """Facts about the values in a column's first rows, each computed on demand."""

    def __init__(self, table: Table, name: str, dialect: Dialect) -> None:
        self.name, self.cells, self.dialect = name, blanked(table.columns[name].head(SAMPLE)), dialect
        self._table = Table({}, table.lines[:SAMPLE], table.name, table.delimiter, day_of_1970=table.day_of_1970)
        self.plain = not (self.cells.dtype.is_nested() or self.cells.dtype in (pl.Object, pl.Binary))

    def _alone(self, cells: pl.Series) -> Table:
        return replace(self._table.aside(), columns={self.name: cells})

    @cached_property
    def words(self) -> set[str]:
        """Its distinct values as codes; empty if there are too many for them to be codes."""
        return words_in(self.cells) - {""} if self.plain and self.cells.head(200).n_unique() <= 40 else set()

    @cached_property
    def dated(self) -> bool:
        return looks_like_dates(self.cells.drop_nulls().head(20))

    @cached_property
    def numbers(self) -> Numbers | None:
        """None unless most cells are numbers. The few others are NaN here, and the reader refuses them later."""
        cells = self.cells
        if not self.plain or cells.null_count() == len(cells) or cells.dtype == pl.Boolean or self.dated:
            return None
        if cells.dtype == pl.String and cells.cast(pl.Float64, strict=False).null_count() > cells.null_count():
            if (cells.drop_nulls().head(100).str.contains(_NUMBER).mean() or 0) < 0.8:  # type: ignore[operator]
                return None
            cells = cells.set(~cells.str.contains(_NUMBER).fill_null(False), None)
        found = []
        for decimal in (self.dialect.decimal, ".", ","):
            with contextlib.suppress(InputError):
                found.append(read_numbers(self._alone(cells), [self.name], decimal, "days")[self.name])
                if decimal == self.dialect.decimal:
                    break
        # Its reader will refuse 1,234; till then, it is more likely grouped.
        return max(found, key=lambda numbers: np.sum(numbers == np.round(numbers)), default=None)

    @cached_property
    def moments(self) -> Numbers | None:
        """Where day and month could be either way round, in the order that leaves the rows best sorted."""
        found = []
        for order in [self.dialect.date_order, "dmy", "mdy"] if self.dated else []:
            with contextlib.suppress(InputError):
                found += read_dates([(self._alone(self.cells), self.name)], self.dialect._replace(date_order=order))
                if order == self.dialect.date_order:
                    break
        return min(found, key=lambda moments: np.sum(np.diff(moments) < 0), default=None)

    @property
    def counts(self) -> Numbers:
        """Zero where blank, or if it holds no numbers."""
        return np.zeros(len(self.cells)) if self.numbers is None else np.nan_to_num(self.numbers)

    @property
    def scale(self) -> Numbers | None:
        """The numbers or the dates."""
        return self.moments if self.dated else self.numbers

    @cached_property
    def codes(self) -> Integers:
        """Equal for equal values; -1 where blank."""
        return distinct_names(self.cells, [])[0] if self.plain else np.full(len(self.cells), -1)

    @cached_property
    def levels(self) -> int:
        return int(self.codes.max()) + 1

    @cached_property
    def flags(self) -> bool:
        return bool(self.words) and self.words <= {*YES, *NO, *["f"] * ("t" in self.words)}

    @cached_property
    def whole(self) -> bool:
        """Whole numbers from zero up."""
        if self.numbers is None:
            return False
        numbers = self.numbers[~np.isnan(self.numbers)]
        return bool(np.all((numbers == np.round(numbers)) & (numbers >= 0) & (numbers < np.inf)))

    @property
    def mostly_ones(self) -> bool:
        """Whether it is whole and often 1, like a count of parts or failures per row."""
        return self.whole and not self.flags and bool(np.mean(self.counts == 1) >= 0.4)

    @property
    def counts_up(self) -> bool:
        """Whether it rises by one from each row to the next."""
        return len(self.cells) > 4 and bool(np.all(np.diff(self.counts) == 1))

    @property
    def amounts(self) -> bool:
        """Numbers that could be ages."""
        return self.numbers is not None and not self.flags and not np.any(self.numbers < 0)

    @cached_property
    def unix(self) -> bool:
        return self.numbers is not None and unix_tick(self.numbers) is not None

    @cached_property
    def repeats(self) -> bool:
        """Like the names of several units that have more than one row each."""
        if self.dated or self.flags or self.cells.has_nulls() or (self.numbers is not None and not self.whole):
            return False
        return 1 < self.levels < len(self.cells)

    def numbers_rows(self, units: Integers | None = None) -> bool:
        """Whether it goes 1, 2, 3 through the table, or in each unit."""
        if not self.whole or self.numbers is None or len(self.numbers) < 3:
            return False
        through_table = bool(np.all(np.diff(np.sort(self.numbers)) == 1))
        return through_table or (units is not None and counts_up_within(units, self.numbers))


class Seen(dict[str, Values]):
    """Each column's `Values`, worked out when they are first asked for."""

    def __init__(self, table: Table, dialect: Dialect) -> None:
        self.table, self.dialect, self.rows = table, dialect, min(table.height, SAMPLE)

    def __missing__(self, name: str) -> Values:
        return self.setdefault(name, Values(self.table, name, self.dialect))

    def units(self, name: str | None) -> Integers:
        return np.zeros(self.rows, int) if name is None else self[name].codes

    def text_first(self, names: list[str]) -> list[str]:
        """Of columns that tell the same units apart, words are likelier to be their names than numbers are."""
        return sorted(names, key=lambda name: self[name].numbers is not None)
