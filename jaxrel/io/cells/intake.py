"""One way in for every kind of table: text, workbooks, Parquet, standard input and data frames."""

import io
import os
import re
import sys
import zlib
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np
import polars as pl

from ...errors import LIMITS, InputError, check_limit
from .header import Recognizer
from .measures import is_row_of_units
from .table import Table, counted
from .text import DELIMITERS, as_utf8, read_delimited
from .workbook import read_workbook

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "str | os.PathLike[str] | IO[bytes] | IO[str] | pl.DataFrame | pl.LazyFrame | pd.DataFrame | Table"

TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|합계|총계):?", re.IGNORECASE)
INVISIBLE = " \t\r\n\u00a0\u200b\u200e\u200f\u2009\u202f\u3000\ufeff"


class Dialect(NamedTuple):
    """The options that say how files are written. None means to detect it from each file."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    date_order: str | None = None


def _bytes(source: str | os.PathLike[str] | IO[bytes] | IO[str]) -> tuple[bytes, str]:
    if isinstance(source, str) and source == "-":
        source = sys.stdin.buffer
    if hasattr(source, "read"):
        raw, name = source.read(LIMITS["bytes in a file"] + 1), "the input"
        raw = raw.encode() if isinstance(raw, str) else raw
    elif isinstance(source, str | os.PathLike):
        path, name = Path(source).expanduser(), Path(source).name
        try:
            check_limit("bytes in a file", path.stat().st_size, f"Split {name}.")
            raw = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {source}: {error.strerror}") from None
    else:
        raise InputError(f"the source must be a path, an open file or a data frame, not {type(source).__name__}")
    if raw.startswith(b"\x1f\x8b"):
        unpacker = zlib.decompressobj(31)
        try:
            raw = unpacker.decompress(raw, LIMITS["unpacked bytes"] + 1)
        except zlib.error as error:
            raise InputError(f"{name} is a damaged gzip file ({error})") from None
        check_limit("unpacked bytes", len(raw), f"Unpack {name} first.")
        if not unpacker.eof or unpacker.unused_data:
            raise InputError(f"{name} is cut short, or holds several gzip members; unpack it first")
    check_limit("bytes in a file", len(raw))
    return raw, name


def _is_pandas(source: Source) -> "TypeGuard[pd.DataFrame]":
    return hasattr(source, "iloc") and hasattr(source, "columns")


def _from_pandas(frame: "pd.DataFrame") -> tuple[list[str], pl.DataFrame]:
    """Column by column, because Polars' own conversion needs pyarrow."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = {}
    for n in range(frame.shape[1]):
        column = frame.iloc[:, n].infer_objects()
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubMm":
            values = column.to_numpy()
            timed = values.dtype.kind in "Mm" and not values.dtype.name.endswith("[ns]")
            columns[str(n)] = pl.Series(values.astype(f"{values.dtype.kind}8[us]") if timed else values)
        else:
            text = [None if blank else str(value) for value, blank in zip(column, column.isna(), strict=True)]
            columns[str(n)] = pl.Series(text, dtype=pl.String)
    return [str(name) for name in frame.columns], pl.DataFrame(columns)


def _from_parquet(raw: bytes, name: str) -> pl.DataFrame:
    try:
        lazy = pl.scan_parquet(io.BytesIO(raw))
        cells = lazy.select(pl.len()).collect().item() * len(lazy.collect_schema())
        check_limit("bytes in a file", 8 * cells, f"That is the size of {name} once unpacked.")
        return lazy.collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{name} cannot be opened as Parquet ({error})") from None


def _numbered(body: pl.DataFrame, first: int, name: str, *remarks: str) -> Table:
    lines = np.arange(first, first + body.height, dtype=np.int32 if body.height < 2**31 - 99 else np.int64)
    return Table({str(n): column for n, column in enumerate(body)}, lines, name, remarks=list(remarks))


def table_of(body: pl.DataFrame, first: int, name: str, *remarks: str) -> Table:
    """From typed columns, whose rows are numbered from `first`."""
    return _titled(body.columns, _trimmed(_numbered(body, first, name, *remarks)))


def read_table(source: Source, recognize: Recognizer, dialect: Dialect) -> Table:
    """Rows are numbered as a spreadsheet shows them; a frame's are numbered from 0."""
    if isinstance(source, Table):
        return source
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return table_of(source.lazy().collect(), 0, "the frame")
    if _is_pandas(source):
        header, body = _from_pandas(source)
        return _titled(header, _trimmed(_numbered(body, 0, "the frame")))
    raw, name = _bytes(source)
    if raw.startswith(b"PAR1"):
        return table_of(_from_parquet(raw, name), 0, name, "Parquet")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        header, table, row = read_workbook(raw, name, dialect.sheet, recognize)
        table = _trimmed(table)
    else:
        raw, words = as_utf8(raw, dialect.encoding, name)
        header, body, row, delimiter = read_delimited(raw, dialect.delimiter, recognize, name)
        table = _numbered(body, row + 1, name, f"{words} text with {DELIMITERS.get(delimiter, 'one column')}")
        table.delimiter = delimiter
        table = _trimmed(table) if _may_need_trimming(raw, delimiter, row > 0) else table
    if not any(header):
        table.remarks.append("no header, so the columns are numbered")
    elif row > 1:
        table.remarks.append(f"header in row {row}")
    return _titled(header, _without_spacing(table))


def _may_need_trimming(raw: bytes, delimiter: str, headed: bool) -> bool:
    """Trimming costs more than parsing, so a file with nothing to trim skips it."""
    rows_at, edges = max(raw.find(b"\n"), 0) * headed, np.frombuffer(delimiter.encode() + b"\r\n", np.uint8)
    if not raw.isascii() or any(raw.find(c, rows_at) >= 0 for c in {b"\t", b'"'} - {delimiter.encode()}):
        return True
    if delimiter == " " or raw.find(b" ", rows_at) < 0:
        return False
    text = np.frombuffer(raw, np.uint8)[rows_at:]
    spaces = np.flatnonzero(text[:-1] == ord(" "))
    beside_edge = np.isin(text[spaces - 1], edges).any() or np.isin(text[spaces + 1], edges).any()
    return bool(beside_edge) or b" " in (raw[rows_at : rows_at + 1], raw[-1:])


def _trimmed(table: Table) -> Table:
    def tidied(name: str, kind: pl.DataType) -> pl.Expr:
        column = pl.col(name)
        if kind.is_float():
            return column.fill_nan(None)
        if kind.is_numeric() or kind.is_temporal() or kind.is_nested() or kind in (pl.Boolean, pl.Object, pl.Binary):
            return column
        text = column.cast(pl.String).str.strip_chars(INVISIBLE)
        return pl.when(text.str.len_bytes() > 0).then(text)

    body = pl.DataFrame(table.columns)
    table.columns = body.select(tidied(name, kind) for name, kind in body.schema.items()).to_dict()
    return table


def _without_spacing(table: Table) -> Table:
    """An empty row of a file is spacing, and so is a row of units. In a frame an empty row is a missing value."""
    if table.height and all(column.has_nulls() for column in table.columns.values()):
        filled = pl.DataFrame(table.columns).select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        if inner := int(np.sum(~np.trim_zeros(filled, "b"))):
            table.remarks.append(f"{counted(inner, 'blank row')} passed over")
        table = table.keep(filled)
    if table.height > 1:
        first = [column[0] for column in table.columns.values()]
        below = [column.slice(1, 50).drop_nulls().first() for column in table.columns.values()]
        if is_row_of_units(*(["" if cell is None else str(cell) for cell in row] for row in (first, below))):
            table.measures = {key: str(cell) for key, cell in zip(table.columns, first, strict=True) if cell}
            table.remarks.append(f"row {table.lines[0]} holds units ({', '.join(table.measures.values())})")
            table = table.keep(np.arange(table.height) > 0)
    return table


def _titled(header: list[str], table: Table) -> Table:
    if table.height == 0:
        raise InputError(f"{table.name} is empty: it has no rows of data")
    keys: dict[str, str] = {}
    for (key, column), title in zip(table.columns.items(), header, strict=True):
        title = " ".join(title.strip(INVISIBLE).split())
        if title in keys and not column.equals(table.columns[keys[title]]):
            raise InputError(f"{table.name} has two different columns named {title!r}; rename one")
        if title or column.null_count() < len(column):
            keys[title or f"column {int(key) + 1}"] = key
    table.columns, table.typed, table.faults = (
        {title: each[key].alias(title) for title, key in keys.items() if key in each}
        for each in (table.columns, table.typed, table.faults)
    )
    table.measures = {title: table.measures[key] for title, key in keys.items() if key in table.measures}
    table.all_lines = table.lines
    return table


def totals_mark(table: Table) -> str | None:
    """The word, if there is one, that marks a file's last row as totals."""
    if table.height < 2 or table.lines[0] == 0:
        return None
    last, before = ([column[row] for column in table.columns.values()] for row in (-1, -2))
    return next((c for c in last if isinstance(c, str) and TOTALS.fullmatch(c) and c not in before), None)


def refuse_totals(table: Table) -> None:
    if mark := totals_mark(table):
        raise InputError(f"{table.place(-1)}: {mark!r} marks a row of totals, which is not data; delete it")
