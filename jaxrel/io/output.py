"""Writing files whole or not at all, with users' text kept as text."""

import io
import json
import math
import os
from pathlib import Path

import numpy as np
import polars as pl

from ..errors import InputError
from ..runtime.files import write_atomically

Json = dict | list | str | float | None
TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", ".xlsx", ".json")
WORKBOOK_ROWS = 1_048_575
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"


def plain(value: Json | tuple | np.ndarray | np.generic) -> Json:
    """Lists, dicts and numbers that strict JSON can hold: null stands for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def strict_json(value: dict | list) -> str:
    return json.dumps(plain(value), allow_nan=False)


def delimited(frame: pl.DataFrame, separator: str = ",") -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    names = pl.Series(frame.columns)
    frame = frame.with_columns(
        pl.col(pl.String).str.replace(f"({_FORMULA})", "'${1}"), pl.col(pl.Float64).fill_nan(None)
    )
    frame.columns = names.str.replace(f"({_FORMULA})", "'${1}").to_list()
    return frame.write_csv(separator=separator)


def write_table(frame: pl.DataFrame, path: str | os.PathLike) -> None:
    suffix, buffer = Path(path).suffix.lower(), io.BytesIO()
    if suffix in (".csv", ".tsv"):
        buffer.write(delimited(frame, "," if suffix == ".csv" else "\t").encode())
    elif suffix == ".parquet":
        frame.write_parquet(buffer)
    elif suffix == ".json":
        buffer.write(strict_json(frame.to_dicts()).encode())
    elif suffix == ".xlsx" and frame.height <= WORKBOOK_ROWS:
        import xlsxwriter

        with xlsxwriter.Workbook(buffer, {"in_memory": True}) as book:
            sheet = book.add_worksheet()
            for row, cells in enumerate([frame.columns, *frame.rows()]):
                for column, cell in enumerate(map(plain, cells)):
                    if cell is not None:
                        (sheet.write_string if isinstance(cell, str) else sheet.write)(row, column, cell)
    else:
        raise InputError(
            f"cannot write {path}: tables go to {', '.join(TABLE_SUFFIXES)} (at most {WORKBOOK_ROWS:,} rows in .xlsx)"
        )
    write_atomically(path, buffer.getvalue())
