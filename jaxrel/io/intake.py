"""One way in for every kind of table: text, workbooks, Parquet, standard input and data frames."""

import io
import os
import re
import sys
import zipfile
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from jaxtyping import Int

from ..errors import LIMITS, InputError, check_limit
from .text import DELIMITERS, HEADER_SEARCH, Recognizer, as_utf8, find_header, read_delimited

_TOTALS = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|average|합계|총계):?", re.IGNORECASE)
INVISIBLE = " \t\r\n\u00a0\u200b\u200e\u200f\u2009\u202f\u3000\ufeff"


@dataclass
class Table:
    """Named columns, text trimmed and blanks null, with the row of the source that each row came from."""

    columns: dict[str, pl.Series]
    lines: Int[np.ndarray, "rows"]
    name: str
    delimiter: str | None = None
    remarks: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        return f"{self.name}, row {self.lines[row]}"


def _bytes(source: Any) -> tuple[bytes, str]:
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


def _from_pandas(frame: Any) -> tuple[list[str], pl.DataFrame]:
    """Column by column, because Polars' own conversion needs pyarrow."""
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    columns = {}
    for n in range(frame.shape[1]):
        column = frame.iloc[:, n]
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiubM":
            values = column.to_numpy()
            columns[str(n)] = pl.Series(values.astype("datetime64[us]") if values.dtype.kind == "M" else values)
        else:
            text = [None if blank else str(value) for value, blank in zip(column, column.isna(), strict=True)]
            columns[str(n)] = pl.Series(text, dtype=pl.String)
    return [str(name) for name in frame.columns], pl.DataFrame(columns)


def _from_workbook(
    raw: bytes, name: str, sheet: str | None, recognize: Recognizer
) -> tuple[list, pl.DataFrame, int, str]:
    import fastexcel

    try:
        if raw.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                check_limit(
                    "unpacked bytes", sum(each.file_size for each in archive.infolist()), f"Save {name} as CSV."
                )
        book = fastexcel.read_excel(raw)
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{name} has no sheet {sheet!r}; it has {', '.join(book.sheet_names)}")
        found = []
        for title in book.sheet_names if sheet is None else [sheet]:
            cells = pl.DataFrame(book.load_sheet(title, header_row=None, skip_rows=0, dtypes="string"))
            rows = [[cell or "" for cell in row] for row in cells.head(HEADER_SEARCH).rows()]
            if rows:
                position, (known, _) = find_header(rows, recognize)
                found.append((known > 0, (rows[position], cells.slice(position + 1), position + 1, title)))
    except (zipfile.BadZipFile, fastexcel.FastExcelError) as error:
        raise InputError(f"{name} cannot be opened as a workbook ({str(error).splitlines()[0]})") from None
    tables = [table for known, table in found if known] or [table for _, table in found[:1]]
    if len(tables) > 1:
        raise InputError(f"{name} has tables on sheets {', '.join(t[3] for t in tables)}; choose with sheet= (--sheet)")
    if not tables:
        raise InputError(f"{name} is empty")
    return tables[0]


def _from_parquet(raw: bytes, name: str) -> pl.DataFrame:
    try:
        lazy = pl.scan_parquet(io.BytesIO(raw))
        cells = lazy.select(pl.len()).collect().item() * len(lazy.collect_schema())
        check_limit("bytes in a file", 8 * cells, f"That is the size of {name} once unpacked.")
        return lazy.collect()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"{name} cannot be opened as Parquet ({error})") from None


def read_table(
    source: Any, recognize: Recognizer, encoding: str | None, delimiter: str | None, sheet: str | None
) -> Table:
    """Rows are numbered as a spreadsheet shows them; a frame's are numbered from 0."""
    name, first, remarks, trimmed = "the frame", 0, [], False
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        body = source.lazy().collect()
        header = body.columns
    elif hasattr(source, "iloc") and hasattr(source, "columns"):
        header, body = _from_pandas(source)
    else:
        raw, name = _bytes(source)
        if raw.startswith(b"PAR1"):
            body, remarks = _from_parquet(raw, name), ["Parquet"]
            header = body.columns
        elif raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            header, body, row, title = _from_workbook(raw, name, sheet, recognize)
            first, remarks = row + 1, [f"sheet {title}"]
        else:
            raw, words = as_utf8(raw, encoding, name)
            header, body, row, delimiter = read_delimited(raw, delimiter, recognize, name)
            first, remarks = row + 1, [f"{words} text with {DELIMITERS.get(delimiter, 'one column')}"]
            # Trimming costs more than parsing, so a file with nothing to trim skips it.
            rows_at = raw.find(b"\n")
            trimmed = raw.isascii() and all(
                raw.find(c, rows_at) < 0 for c in {b" ", b"\t", b'"'} - {delimiter.encode()}
            )
        if first > 2:
            remarks.append(f"header in row {first - 1}")
    return _tidy(header, body, first, Table({}, np.empty(0, int), name, delimiter, remarks), trimmed)


def _tidy(header: list[str], body: pl.DataFrame, first: int, table: Table, trimmed: bool) -> Table:
    def tidied(name: str, kind: Any) -> pl.Expr:
        column = pl.col(name)
        if kind.is_float():
            return column.fill_nan(None)
        if kind.is_numeric() or kind.is_temporal() or kind.is_nested() or kind in (pl.Boolean, pl.Object, pl.Binary):
            return column
        return column.cast(pl.String).str.strip_chars(INVISIBLE).replace("", None)

    body = body.rename({name: f"c{n}" for n, name in enumerate(body.columns)})
    if not trimmed:
        body = body.select(tidied(name, kind) for name, kind in body.schema.items())
    table.lines = np.arange(first, first + body.height, dtype=np.int32 if body.height < 2**31 - 99 else np.int64)
    # An empty row of a file is spacing; in a frame it is a missing value.
    if body.height and all(column.has_nulls() for column in body):
        filled = body.select(pl.any_horizontal(pl.all().is_not_null())).to_series().to_numpy()
        if first:
            if inner := int(np.sum(~np.trim_zeros(filled, "b"))):
                table.remarks.append(f"{inner} blank row{'s' * (inner > 1)} passed over")
            body, table.lines = body.filter(filled), table.lines[filled]
    if body.height == 0:
        raise InputError(f"{table.name} is empty: it has no rows of data")
    for cell in body.row(-1) if first else ():
        if isinstance(cell, str) and _TOTALS.fullmatch(cell) and body.height > 1 and cell not in body.row(-2):
            raise InputError(f"{table.place(-1)}: {cell!r} marks a row of totals, which is not data; delete it")
    for n, (title, column) in enumerate(zip(header, body, strict=True)):
        title = " ".join(title.strip(INVISIBLE).split())
        if title in table.columns and not column.equals(table.columns[title]):
            raise InputError(f"{table.name} has two different columns named {title!r}; rename one")
        if title or column.null_count() < len(column):
            table.columns[title or f"column {n + 1}"] = column
    return table
