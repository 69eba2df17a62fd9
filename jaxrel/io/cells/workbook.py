"""From a workbook to the table on one of its sheets. A number, a date or a duration is never read through its text."""

import functools
import io
import zipfile
import zlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple
from xml.etree.ElementTree import ParseError

import numpy as np
import polars as pl

from ...errors import InputError, check_limit
from .grid import DATE, DURATION, FAULT, NUMBER, TEXT, Grid
from .header import HEADER_SEARCH, NO_HEADER, Recognizer, find_header, rows_of_data
from .ods import ods_grids
from .table import Table, as_text, counted
from .xlsx import Xlsx

Loaders = dict[str, Callable[[], tuple[pl.DataFrame, Grid]]]  # each sheet's cells, and what else is known of it
FAR = 100  # empty columns between a table and a cell that is no part of it
_SCHEMA = {"row": pl.Int64, "column": pl.Int64, "type": pl.Int8, "number": pl.Float64, "text": pl.String}
_DTYPES: dict[int, pl.DataType] = {NUMBER: pl.Float64(), DATE: pl.Datetime("us"), DURATION: pl.Duration("us")}


class Sheet(NamedTuple):
    title: str
    cells: pl.DataFrame
    header: list[str]
    header_row: int
    recognized: bool
    numeric: bool  # whether it has several rows of data
    grid: Grid


def _typed(numbers: pl.Series, kind: int) -> pl.Series:
    return numbers if kind == NUMBER else numbers.cast(pl.Int64, strict=False).cast(_DTYPES[kind])


def _shown(cells: pl.DataFrame) -> pl.Series:
    """Cells as text, for headers and for columns of mixed types."""
    text = cells["text"]
    for kind in set(cells["type"].unique()) & set(_DTYPES):
        values = _typed(cells["number"].set(cells["type"].ne_missing(kind), None), kind)
        text = text.fill_null(values.dt.to_string("%Y-%m-%d %H:%M:%S") if kind == DATE else as_text(values))
    return text


def _framed(read: Callable[[str], Grid], titles: Iterable[str]) -> Loaders:
    def load(title: str) -> tuple[pl.DataFrame, Grid]:
        grid = read(title)
        cells = pl.DataFrame(list(zip(*grid.cells, strict=True)) or None, _SCHEMA, orient="col", strict=False)
        return cells, replace(grid, cells=[])

    return {title: functools.partial(load, title) for title in titles}


def _loaders(raw: bytes, name: str) -> Loaders:
    if not raw.startswith(b"PK"):
        return _other_formats(raw)
    archive = zipfile.ZipFile(io.BytesIO(raw))
    check_limit("unpacked bytes", sum(each.file_size for each in archive.infolist()), f"Save {name} as CSV.")
    if any(each.lower().endswith("workbook.xml") for each in archive.namelist()):
        return _framed((book := Xlsx(archive)).grid, book.sheets)
    if "content.xml" in archive.namelist():
        return _framed((grids := ods_grids(archive)).__getitem__, grids)
    return _other_formats(raw)


def _other_formats(raw: bytes) -> Loaders:
    """.xls and .xlsb, through calamine, which gives a column one type. Their error cells read as blanks."""
    import fastexcel

    book = fastexcel.read_excel(raw)

    def cells(title: str) -> pl.DataFrame:
        def load(skip: int, dtypes: "fastexcel.DType | None") -> pl.DataFrame:
            return pl.DataFrame(
                book.load_sheet(title, header_row=None, skip_rows=skip, dtypes=dtypes, schema_sample_rows=None)
            )

        text, parts = load(0, "string"), []
        for column in range(text.width):
            words = text[:, column].str.contains(r"[^\d\s.:eEPTS+-]").fill_null(False).head(HEADER_SEARCH).arg_true()
            top = words[-1] + 1 if len(words) else 0
            below = load(top, None)[:, column] if top < text.height else pl.Series(dtype=pl.String)
            kind = next((k for k, dtype in _DTYPES.items() if below.dtype == dtype.base_type()), TEXT)
            kind = NUMBER if below.dtype.is_integer() else kind
            frame = pl.DataFrame({"text": text[:, column]}).with_row_index("row")
            frame = frame.with_columns(column=column, type=TEXT, number=None)
            if kind != TEXT:
                number = below.cast(_DTYPES[kind]).to_physical()
                lower = frame.slice(top).with_columns(type=kind, number=number, text=None).drop_nulls("number")
                parts.append(lower)
            parts.append((frame if kind == TEXT else frame.head(top)).drop_nulls("text"))
        return pl.concat([pl.DataFrame(schema=_SCHEMA), *(p.select(list(_SCHEMA)).cast(_SCHEMA) for p in parts)])  # type: ignore[arg-type]

    def sheet(title: str) -> tuple[pl.DataFrame, Grid]:
        try:
            return cells(title), Grid()
        except fastexcel.FastExcelError:  # a sheet of macros or of a chart
            if len(book.sheet_names) == 1:
                raise
            return pl.DataFrame(schema=_SCHEMA), Grid()

    return {title: functools.partial(sheet, title) for title in book.sheet_names}


def _sheet(title: str, cells: pl.DataFrame, grid: Grid, recognize: Recognizer) -> Sheet:
    top = cells.filter(pl.col("row").is_in(cells["row"].unique().sort().head(HEADER_SEARCH).to_list()))
    rows: dict[int, list[str]] = {}
    for row, column, text in top.with_columns(text=_shown(top)).sort("row", "column")["row", "column", "text"].rows():
        line = rows.setdefault(row, [])
        line += [""] * (column - len(line)) + [text or ""]
    position, (known, _) = find_header(list(rows.values()), recognize)
    row = min(rows) - 1 if position == NO_HEADER else list(rows)[position]
    return Sheet(title, cells, rows.get(row, []), row, known > 0, sum(rows_of_data(list(rows.values()))) > 2, grid)


def _choose_sheet(raw: bytes, name: str, wanted: str | None, recognize: Recognizer) -> Sheet:
    import fastexcel

    try:
        loaders = _loaders(raw, name)
        if wanted is not None and wanted not in loaders:
            raise InputError(f"{name} has no sheet {wanted!r}; it has {', '.join(loaders)}")
        loaded = ((title, *load()) for title, load in loaders.items() if wanted in (None, title))
        found = [_sheet(title, cells, grid, recognize) for title, cells, grid in loaded if cells.height]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, fastexcel.FastExcelError, ParseError, LookupError, ValueError) as error:
        raise InputError(f"{name} cannot be opened as a workbook ({str(error).splitlines()[0]})") from None
    tables = [sheet for sheet in found if sheet.recognized] or [s for s in found if s.numeric] or found[:1]
    if len(tables) > 1:
        titles = ", ".join(sheet.title for sheet in tables)
        raise InputError(f"{name} has tables on sheets {titles}; choose with sheet= (--sheet)")
    if not tables:
        raise InputError(f"{name} is empty")
    return tables[0]


def _address(row: int, column: int) -> str:
    return (_address(-1, column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26) + str(row + 1) * (row >= 0)


def read_workbook(raw: bytes, name: str, wanted: str | None, recognize: Recognizer) -> tuple[list[str], Table, int]:
    """The header's cells; the rows below it, in columns named by position; and the header's row number."""
    sheet = _choose_sheet(raw, name, wanted, recognize)
    cells = sheet.cells.filter(pl.col("row") > sheet.header_row)
    titled = [column for column, title in enumerate(sheet.header) if title]
    used = sorted({*titled, *cells["column"].unique()})
    edge = next((a for a, b in zip(used, used[1:], strict=False) if b - a > FAR), used[-1])
    # A row with nothing under the header, far below the last that has, is no row of the table either.
    last = cells.filter(pl.col("column").is_in(titled or used[:1]))["row"].max() or sheet.header_row
    inside = (pl.col("column") <= edge) & (pl.col("row") <= pl.lit(last) + FAR)
    cells, stray = cells.filter(inside), cells.filter(~inside)
    rows = cells.select(pl.col("row").unique().sort())
    kept = [column for column in used if column <= edge]
    check_limit("bytes in a file", 32 * rows.height * len(kept), f"That is the size of {name} once laid out.")
    table = Table({}, rows["row"].to_numpy() + 1, name, remarks=[f"sheet {sheet.title}"])
    table.day_of_1970 = sheet.grid.day_of_1970
    cells = _filled_down(cells, sheet.grid, table)
    if hidden := np.count_nonzero(np.isin(table.lines - 1, sheet.grid.hidden)):
        table.cautions.append(
            f"{name} has {counted(hidden, 'hidden row')}, as a filter leaves them, and all rows were read. To leave "
            "some out, give where= (--where)."
        )
    if stray.height:
        table.cautions.append(
            f"{counted(stray.height, 'cell')} far from the table in {name} went unread, the first being "
            f"{_address(*stray.row(0)[:2])}."
        )
    if blanks := (int(table.lines[-1]) - sheet.header_row - 1 - rows.height if rows.height else 0):
        table.remarks.append(f"{counted(blanks, 'blank row')} passed over")
    by_column = cells.partition_by("column", as_dict=True)
    for n, column in enumerate(kept):
        own = by_column.get((column,), cells.clear()).unique("row", keep="last")
        _add_column(table, str(n), rows.join(own, on="row", how="left", maintain_order="left"))
    header = [sheet.header[column] if column < len(sheet.header) else "" for column in kept]
    return header, table, sheet.header_row + 1


def _filled_down(cells: pl.DataFrame, grid: Grid, table: Table) -> pl.DataFrame:
    """A cell that is merged over several rows holds for each of them."""
    spans = pl.DataFrame(grid.merged, dict.fromkeys(("row", "last", "column"), pl.Int64), orient="row")
    spans = cells.join(spans.filter(pl.col("last") > pl.col("row")), on=("row", "column"))
    if not spans.height:
        return cells
    table.remarks.append(f"{counted(spans.height, 'merged cell')} read in each of their rows")
    below = pl.int_ranges(pl.col("row") + 1, pl.col("last").clip(upper_bound=int(table.lines[-1]) - 1) + 1)
    return pl.concat([cells, spans.with_columns(row=below).explode("row").drop_nulls("row").drop("last")])


def _add_column(table: Table, key: str, cells: pl.DataFrame) -> None:
    kinds = set(cells["type"].drop_nulls().unique())
    if len(kinds) == 1 and kinds <= set(_DTYPES):
        table.columns[key] = _typed(cells["number"], *kinds)
        return
    table.columns[key] = _shown(cells)
    if FAULT in kinds:
        table.faults[key] = cells["type"].eq_missing(FAULT)
    if amounts := sorted(kinds & {NUMBER, DURATION}):
        table.typed[key] = _typed(cells["number"].set(cells["type"].ne_missing(amounts[-1]), None), amounts[-1])
