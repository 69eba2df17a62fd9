"""A Parquet file too large for memory, as pieces that each hold whole groups."""

import itertools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from ..data import Data
from ..errors import InputError
from .cells.intake import table_of
from .cells.table import Table
from .options import Options
from .readings import Read
from .roles.finding import column_named
from .roles.values import name_keys
from .tables.events import events_of
from .tables.lifetimes import lifetimes_of
from .tables.log import parse_log
from .tables.parts import parse_lives

Piece = tuple[int, int]  # its first row, and the one after its last


@dataclass(frozen=True)
class ParquetFile:
    path: Path

    def _collected(self, query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except (pl.exceptions.PolarsError, OSError) as error:
            hint = "; convert it, as by polars.scan_csv(file).sink_parquet(new_file)" * (self.path.suffix == ".csv")
            raise InputError(
                f"{self.path} cannot be opened as Parquet, which streaming needs{hint or f' ({error})'}"
            ) from None

    @property
    def _rows(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, glob=False)

    def table(self, piece: Piece) -> Table:
        body = self._collected(self._rows.slice(piece[0], piece[1] - piece[0]))
        return table_of(body, piece[0], self.path.name, "Parquet")

    def read(self, piece: Piece, options: Options) -> Read:
        return (parse_log if options.reads == "events" else parse_lives)(self.table(piece), options)

    def group_column(self, by: str, options: Options, rows: int) -> str:
        """The column that `by` stands for, as the file spells it."""
        head = self.table((0, rows))
        name = column_named(head, (options.roles.get("unit") or by) if by == "unit" else by)
        if name is None and by == "unit":
            name = self.read((0, rows), options).files[0].found.get("unit")
        spellings = {" ".join(each.split()): each for each in self._rows.collect_schema()}
        if name not in spellings:
            raise InputError(f"{self.path.name} has no column for by={by!r}; it has: {', '.join(head.columns)}")
        return spellings[name]

    def pieces(self, column: str, rows: int) -> list[Piece]:
        """Of about so many rows each. A pass over this column keeps 8 bytes a group, to find scattered ones."""
        total, cuts, hashes = self._collected(self._rows.select(pl.len())).item(), [0], []
        for first in range(0, total, rows):
            opening = self._openings(column, first, rows)
            cuts += opening["row"].head(1).to_list() * bool(first)
            hashes.append(opening["hash"].to_numpy())
        (every := np.concatenate(hashes)).sort()
        for suspect in np.unique(every[1:][every[1:] == every[:-1]]):
            self._refuse_scattered(column, suspect, total, rows)
        return list(itertools.pairwise([*cuts, total]))

    def _openings(self, column: str, first: int, rows: int) -> pl.DataFrame:
        """The `row`, `name`, `key` and `hash` where each run of one name, however spelled, begins among these rows."""
        before, name = max(first - 1, 0), pl.col("name")
        names = self._collected(self._rows.select(name=column).slice(before, first + rows - before))
        names = names.with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        names = names.with_columns(pl.col(pl.String).str.strip_chars(), row=pl.int_range(before, before + pl.len()))
        if (blank := names.filter(name.is_null() | (name.cast(pl.String) == ""))).height:
            raise InputError(f"{self.path.name}, row {blank['row'][0]}: {column} is blank")
        names = names.filter(name.ne_missing(name.shift()))
        names = names.with_columns(key=name_keys(names["name"]) if names["name"].dtype == pl.String else name)
        opens = pl.col("key").ne_missing(pl.col("key").shift()) & (pl.col("row") >= first)
        return names.filter(opens).with_columns(hash=pl.col("key").hash())

    def _refuse_scattered(self, column: str, suspect: int, total: int, rows: int) -> None:
        seen: dict[object, int] = {}  # two names may share a hash
        for first in range(0, total, rows):
            for name, row, key, _ in self._openings(column, first, rows).filter(hash=suspect).rows():
                if seen.setdefault(key, row) != row:
                    raise InputError(
                        f"{self.path.name}, row {row}: {column} {name!r} began in row {seen[key]}, and others came "
                        "between. Streaming needs the rows of each together: sort the file, as by "
                        f"polars.scan_parquet(file).sort({column!r}, maintain_order=True).sink_parquet(new_file)."
                    )


def data_of(read: Read) -> Data:
    return events_of(read) if read.options.reads == "events" else lifetimes_of(read)
