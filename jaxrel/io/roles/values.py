"""A column's cells as codes into its distinct values: names, causes, and columns for groups or covariates."""

import numpy as np
import polars as pl
from jaxtyping import Shaped

from ...data.table import Cells, Column, texts
from ...errors import InputError
from ..cells.numbers import MISSING, blanked, read_numbers
from ..cells.table import Integers, Mask, Table, as_text
from .vocabulary import SURVIVOR_MODES, code

Coded = tuple[Integers, Shaped[np.ndarray, "distinct"]]


def distinct(column: pl.Series) -> Coded:
    """Codes (-1 where blank) into the column's distinct values as text, in order of first appearance."""
    text = as_text(column)
    # Most columns show all their values early, which saves a pass over the rest.
    for sample in (text.head(1000), text):
        values = sample.drop_nulls().unique(maintain_order=True)
        if len(values) < 100 or sample is text:
            codes = text.cast(pl.Enum(values), strict=False)
            if codes.null_count() == text.null_count():
                break
    return codes.to_physical().cast(pl.Int32).fill_null(-1).to_numpy(), texts(values.to_list())


def name_keys(names: pl.Series) -> pl.Series:
    """Spellings that differ only in letter case, width, spacing or a final point have one key; so have 7 and 7.0."""
    if not names.str.contains(r"[^!-~]|[.,]0*$").any():
        return names.str.to_lowercase()
    keys = names.str.normalize("NFKC").str.to_lowercase()
    return keys.str.replace_all(r"\s+", " ").str.replace(r"^(-?\d+)(?:\.0+|,00?)$|(.)\.$", "${1}${2}")


def distinct_names(column: pl.Series, remarks: list[str]) -> Coded:
    """`distinct`, taking spellings with one key as one name."""
    codes, values = distinct(column)
    keys = name_keys(pl.Series(values.tolist(), dtype=pl.String))
    if keys.n_unique() == len(keys):
        return codes, values
    merged, first = distinct(keys)[0], keys.is_first_distinct().to_numpy()
    names, other = values[first], int(np.argmin(first))
    remarks.append(f"names spelled alike are one name, as {str(values[other])!r} and {str(names[merged[other]])!r}")
    return np.append(merged, -1)[codes], names


def marks_survivor(column: pl.Series) -> Mask:
    """The rows whose mode is a word such as "Suspended"."""
    index, words = distinct(column)
    return np.array([*(code(word) in SURVIVOR_MODES for word in words), False])[index]


def read_causes(column: pl.Series, remarks: list[str]) -> tuple[Integers, tuple[str, ...]]:
    """Causes in alphabetical order. Words for "not known", and for "no failure", count as blank."""
    codes, values = distinct_names(column, remarks)
    keys = [value.lower() for value in values]
    spelled = dict(zip(keys, values.tolist(), strict=True))
    named = {each for each in keys if code(each) not in SURVIVOR_MODES} - {*MISSING, "unknown"}
    known = sorted(named, key=lambda k: (not k.isdigit(), k.isdigit() and int(k), k))
    if len(known) > 127:
        raise InputError(
            f"the cause column has {len(known)} different values; ignore it with cause=None (--cause none)"
        )
    order = np.array([known.index(key) if key in known else -1 for key in keys] + [-1], np.int8)
    return order[codes], tuple(spelled[key] for key in known)


def read_column(table: Table, name: str, decimal: str | None, time_unit: str | None = None) -> Column:
    cells = read_cells(table, name, decimal, time_unit)
    return cells if isinstance(cells, Column) else Column.of(cells)


def read_cells(table: Table, name: str, decimal: str | None, time_unit: str | None = None) -> Cells:
    """A column for `by` or for covariates: numbers if it plainly holds them, else text. 007 stays text."""
    column = table.columns[name]
    if column.dtype.is_nested() or column.dtype in (pl.Object, pl.Binary):
        return Column(np.full(len(column), -1), np.empty(0, str))
    if column.dtype == pl.String:
        first = blanked(column.drop_nulls().head(1000)).drop_nulls().head(100)
        numeric = first.str.contains(r"^[-+−.,\d]").any() and not column.str.contains(r"^0\d+$|^\d{16,}$").any()
    else:
        numeric = not (column.dtype.is_integer() and (column.abs() > 2**53).any())
    if numeric:
        try:
            return read_numbers(table, [name], decimal, time_unit or "days")[name]
        except InputError:
            pass
    return Column(*distinct_names(column, table.remarks))
