"""`where=`: the rows whose cells match."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl
from jaxtyping import Bool

from ...errors import InputError
from ..cells.table import Table
from .finding import column_named
from .values import distinct, name_keys

Where = Mapping[str, object]  # for each column, the value to keep, or a list of them


def _keys(values: Iterable[str]) -> pl.Series:
    return name_keys(pl.Series(list(values), dtype=pl.String).str.strip_chars().str.replace(r"^(-?\d+)\.0+$", "${1}"))


def _listed(wanted: object) -> list[str]:
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    return ["" if each is None else str(each) for each in (wanted if many else [wanted])]  # type: ignore[attr-defined]


def matches(table: Table, where: Where | None) -> dict[str, Bool[np.ndarray, "rows"]]:
    """For each column of `where` that this table has, the rows that match."""
    found = {}
    for asked, wanted in (where or {}).items():
        if (name := column_named(table, asked)) is not None:
            table.refuse_faults(name)
            index, values = distinct(table.columns[name])
            found[name] = _keys([*values, ""]).is_in(_keys(_listed(wanted)).to_list()).to_numpy()[index]
    return found


def check_where(tables: Sequence[Table], where: Where | None) -> None:
    """A column or a value that no file has is surely a slip."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'site': 'north'}}, not {where!r}")
    for asked, wanted in (where or {}).items():
        columns = [table.columns[name] for table in tables if (name := column_named(table, asked)) is not None]
        if not columns:
            known = ", ".join(dict.fromkeys(name for table in tables for name in table.columns))
            raise InputError(f"no file has a column {asked!r} for where= (--where); the columns are {known}")
        values = list(dict.fromkeys(value for column in columns for value in distinct(column)[1].tolist()))
        present = {*_keys(values), ""}
        for value in (v for v, key in zip(_listed(wanted), _keys(_listed(wanted)), strict=True) if key not in present):
            raise InputError(f"no row has {asked} = {value!r}; its values begin {', '.join(values[:12])}")


def selected(table: Table, where: Where | None) -> Bool[np.ndarray, "rows"]:
    found = matches(table, where)
    kept = np.all([np.ones(table.height, bool), *found.values()], axis=0)
    if found:
        table.remarks.append(f"{np.sum(~kept):,} of {table.height:,} rows left out by {' and '.join(found)}")
    return kept
