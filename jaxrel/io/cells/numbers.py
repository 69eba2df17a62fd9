"""Durations, and numbers with either decimal mark and any grouping. A column that could be read two ways is refused."""

import numpy as np
import polars as pl
from jaxtyping import Float

from ...data.clock import TIME_UNITS
from ...data.table import check_amounts
from ...errors import InputError, check_choice
from .measures import time_unit_in
from .table import Numbers, Table

MISSING = ["na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?", ".", "<na>", "nat"]
_DURATION = r"^(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?$|^(\d+) days?$"


def blanked(column: pl.Series) -> pl.Series:
    """Text with the words for "missing" as blanks."""
    if column.dtype != pl.String or not (column.str.len_bytes() <= max(len(w.encode()) for w in MISSING)).any():
        return column
    return column.set(column.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def durations(table: Table, name: str) -> pl.Series | None:
    """Microseconds, if the column holds durations: as a type, or written as 937:30:00 or "39 days 01:30:00"."""
    column, typed = table.columns[name], table.typed.get(name)
    if column.dtype == pl.Time:
        column = column.cast(pl.Int64).cast(pl.Duration("ns"))
    if column.dtype == pl.Duration:
        return column.to_physical() * {"ns": 1e-3, "us": 1.0, "ms": 1e3}[column.dtype.time_unit]  # type: ignore[attr-defined]
    known = typed.to_physical() * 1.0 if typed is not None and typed.dtype == pl.Duration else None
    if column.dtype != pl.String or (known is None and not column.head(50).str.contains(r"^\d+(:| day)").any()):
        return None
    text = blanked(column)
    parts = text.str.extract_groups(_DURATION).struct.unnest().cast(pl.Float64)
    seconds = parts.fill_null(0).to_numpy() @ np.array([86_400, 3600, 60, 1, 86_400])
    found = pl.Series(1e6 * seconds).set(~text.str.contains(_DURATION).fill_null(False), None)
    found = found if known is None else known.fill_null(found)
    if found.null_count() == len(found):
        return None
    unread = (text.is_not_null() & found.is_null()).to_numpy()
    table.refuse(unread, f"{name} is not a duration, as the column's other cells are", column)
    return found


def duration_unit(table: Table, names: list[str], time_unit: str | None) -> str | None:
    """The unit for these columns if any holds durations: `time_unit`, or the one in its header, or days."""
    if name := next((name for name in names if durations(table, name) is not None), None):
        time_unit = time_unit or time_unit_in(table.measures.get(name, name)) or "days"
        table.remarks.append(f"durations in {time_unit}")
    return time_unit


def _grouped(mark: str) -> str:
    return rf"^[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}"


def _plain(column: pl.Series) -> pl.Series:
    text = column.str.normalize("NFKC").str.to_lowercase().str.replace_many(["−", "∞"], ["-", "inf"])
    text = text.str.replace(r'^="(.*)"$|^\'(.*)$', "${1}${2}")
    spaced = text.str.contains(_grouped(" '’_") + r"(?:[.,]\d*)?$")
    text = text.str.replace_all("[ '’_]", "").zip_with(spaced.fill_null(False), text)
    return text.set(text.is_in(MISSING).fill_null(False), None)


def _decimal_mark(table: Table, texts: dict[str, pl.Series]) -> str:
    """The decimal mark shows in any value where it cannot be grouping, or where the other mark must be."""
    shown, doubtful = dict[str, tuple[str, int]](), dict[str, tuple[str, int]]()
    for name, text in texts.items():
        text = text.set(~text.str.contains(r"^[+-]?[\d.,]+(?:e[+-]?\d+)?$").fill_null(True), None)
        for mark, other in (".,", ",."):
            has = text.str.contains(mark, literal=True)
            groups = text.str.contains(_grouped(mark) + rf"(?:[{other}]\d*)?$")
            once = text.str.count_matches("[.,]") == 1
            for kept, key, rows in (
                (shown, mark, has & ~groups & (text.str.count_matches(f"[{mark}]") == 1)),
                (shown, other, groups & ~once),
                (doubtful, mark, groups & once),
            ):
                if rows.any():
                    kept.setdefault(key, (name, rows.arg_true()[0]))

    def example(name: str, row: int) -> str:
        return f"{table.place(row)}: {name} is {table.columns[name][row]!r}"

    if len(shown) == 2:
        raise InputError(
            f"{example(*shown[','])}, but {example(*shown['.'])}. The file mixes decimal commas and points."
        )
    if shown:
        return next(iter(shown))
    # A point is a decimal point, except in a file whose semicolons suggest a country that groups with points.
    unclear = doubtful.get(",") or (doubtful.get(".") if table.delimiter == ";" else None)
    if unclear:
        raise InputError(
            f"{example(*unclear)}, which may be a decimal or a grouped number. Say which mark is the decimal one with "
            "decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def read_numbers(
    table: Table, names: list[str], decimal: str | None, time_unit: str | None = None
) -> dict[str, Numbers]:
    """These columns as floats, with NaN for blanks. Durations need a `time_unit`."""
    check_choice("decimal", decimal, (None, ".", ","))
    numbers, texts, exact = {}, {}, {}
    for name in names:
        column = table.columns[name]
        if time_unit is not None and (lengths := durations(table, name)) is not None:
            column = lengths / TIME_UNITS[time_unit]
        elif name in table.typed and table.typed[name].dtype.is_numeric():
            column, exact[name] = column.set(table.typed[name].is_not_null(), None), table.typed[name]
        if not (column.dtype.is_numeric() or column.dtype in (pl.String, pl.Boolean)):
            raise InputError(f"{table.name}: column {name!r} holds {column.dtype}, not numbers")
        numbers[name] = column.cast(pl.Float64, strict=False)
        if column.dtype == pl.String:
            texts[name] = column
    clean = all(numbers[name].null_count() == text.null_count() for name, text in texts.items())
    if not clean or (texts and (decimal == "," or (table.delimiter == ";" and decimal is None))):
        texts = {name: _plain(text) for name, text in texts.items()}
        mark = decimal or _decimal_mark(table, texts)
        group = "," if mark == "." else "."
        for name, text in texts.items():
            valid = ~text.str.contains(group, literal=True) | text.str.contains(_grouped(group) + rf"(?:[{mark}]\d*)?$")
            value = text.str.replace_all(group, "", literal=True).str.replace(",", ".").cast(pl.Float64, strict=False)
            bad = text.is_not_null() & (value.is_null() | ~valid)
            table.refuse(bad.fill_null(False).to_numpy(), f"{name} is not a number", table.columns[name])
            numbers[name] = value
        if mark == "," and "decimal commas" not in table.remarks:
            table.remarks.append("decimal commas")
            table.settled["decimal"] = mark
    numbers |= {name: values.fill_null(numbers[name]) for name, values in exact.items()}
    return {name: values.to_numpy() for name, values in numbers.items()}


def read_counts(table: Table, names: list[str], decimal: str | None) -> Float[np.ndarray, "rows columns"]:
    """These columns as numbers that are finite and not negative, with NaN for blanks."""
    for name in names:
        table.refuse_faults(name)
    numbers = read_numbers(table, names, decimal)
    for name, values in numbers.items():
        check_amounts(f"the count under {name}", np.where(np.isnan(values), 0.0, values), table.place)
    return np.column_stack(list(numbers.values()))
