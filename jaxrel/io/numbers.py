"""Numbers with either decimal mark and any grouping. A column that could be read two ways is refused."""

import numpy as np
import polars as pl
from jaxtyping import Float

from ..data.table import refuse
from ..errors import InputError, check_choice
from .intake import Table

MISSING = ["na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?", ".", "<na>", "nat"]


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


def read_numbers(table: Table, names: list[str], decimal: str | None) -> dict[str, Float[np.ndarray, "rows"]]:
    """These columns as floats, with NaN for blanks."""
    check_choice("decimal", decimal, (None, ".", ","))
    numbers, texts = {}, {}
    for name in names:
        column = table.columns[name]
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
            refuse(bad.fill_null(False).to_numpy(), table.place, f"{name} is not a number", table.columns[name])
            numbers[name] = value
        if mark == "," and "decimal commas" not in table.remarks:
            table.remarks.append("decimal commas")
    return {name: values.to_numpy() for name, values in numbers.items()}
