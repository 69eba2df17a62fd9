"""`where=`: the rows whose cells match."""

import datetime as dt
import re
import shlex
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import polars as pl

from ...errors import InputError
from ..cells.table import Mask, Table
from .finding import Roles, column_named
from .values import distinct, name_keys

MOST_VALUES = 200  # in a column that rows could be chosen by
Value = str | float | dt.date | None
Where = Mapping[str, Value | Iterable[Value]]  # for each column, the value to keep, or a list of them


def _keys(values: Iterable[str]) -> pl.Series:
    return name_keys(pl.Series(list(values), dtype=pl.String).str.strip_chars())


def _listed(wanted: Value | Iterable[Value]) -> list[str]:
    values = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    return ["" if each is None else str(each) for each in values]


def matches(table: Table, where: Where | None) -> dict[str, Mask]:
    """For each column of `where` that this table has, the rows that match."""
    found = {}
    for asked, wanted in (where or {}).items():
        if (name := column_named(table, asked)) is not None:
            table.refuse_faults(name)
            index, values = distinct(table.columns[name])
            found[name] = _keys([*values, ""]).is_in(_keys(_listed(wanted)).to_list()).to_numpy()[index]
    return found


def claim_filters(roles: Roles, where: Where | None) -> None:
    """Mark the columns of `where` as used, if they have no other role."""
    roles.found |= {f"where {name}": name for name in matches(roles.table, where) if name in roles.unclaimed()}


def _resplit(tables: Sequence[Table], where: Where) -> Where:
    """The command line splits COLUMN=VALUE at the first sign, but a column's name may have one too."""
    titles = {title.replace(" ", "").lower() for table in tables for title in table.columns if "=" in title}
    found: dict[str, list[str]] = {name: [] for name, wanted in where.items() if not _listed(wanted)}
    for asked, wanted in where.items():
        for value in _listed(wanted):
            splits = ((f"{asked}={value[:n]}", value[n + 1 :]) for n, sign in enumerate(value) if sign == "=")
            name, value = next((s for s in splits if s[0].replace(" ", "").lower() in titles), (asked, value))
            found.setdefault(name, []).append(value)
    return found


def checked_where(tables: Sequence[Table], where: Where | None) -> Where | None:
    """Refuse a column or a value that no file has: it is most likely mistyped."""
    if where is not None and not isinstance(where, Mapping):
        raise InputError(f"where must be a dict such as {{'site': 'north'}}, not {where!r}")
    where = where and _resplit(tables, where)
    for asked, wanted in (where or {}).items():
        columns = [table.columns[name] for table in tables if (name := column_named(table, asked)) is not None]
        if not columns:
            known = ", ".join(dict.fromkeys(name for table in tables for name in table.columns))
            raise InputError(f"no file has a column {asked!r} for where= (--where); the columns are {known}")
        values = list(dict.fromkeys(value for column in columns for value in distinct(column)[1].tolist()))
        present = {*_keys(values), ""}
        for value in (v for v, key in zip(_listed(wanted), _keys(_listed(wanted)), strict=True) if key not in present):
            raise InputError(f"no row has {asked} = {value!r}; its values begin {', '.join(values[:12])}")
    return where


def selected(table: Table, where: Where | None) -> Mask:
    found = matches(table, where)
    kept = np.all([np.ones(table.height, bool), *found.values()], axis=0)
    if found:
        table.remarks.append(f"{np.sum(~kept):,} of {table.height:,} rows left out by {' and '.join(found)}")
    return kept


def doubt_unfiltered(tables: Sequence[Table], where: Where | None) -> None:
    """One of a log's files may have the column of `where` under another name, and would then be read whole."""
    for asked, wanted in (where or {}).items():
        columns = [table.columns[name] for table in tables if (name := column_named(table, asked)) is not None]
        unfiltered = [table for table in tables if column_named(table, asked) is None]
        if not columns or not unfiltered:
            continue
        chosen = set(_keys(_listed(wanted)))
        others = {key for column in columns for key in _keys(distinct(column)[1].tolist())} - chosen
        for table in unfiltered:
            for name in [name for name in table.columns if name not in matches(table, where)]:
                if table.columns[name].dtype != pl.String or table.columns[name].head(5000).n_unique() > MOST_VALUES:
                    continue
                own = set(_keys(distinct(table.columns[name])[1].tolist()))
                if not own & (chosen | others) or not own - chosen or 2 * len(own & (chosen | others)) < len(own):
                    continue
                flags = " ".join(f"--where {shlex.quote(f'{name}={value}')}" for value in _listed(wanted))
                said = (
                    f"where= does not choose rows of {table.name}, which has no column {asked!r}; but its {name!r} has "
                    f"the same values. To choose there too, add {flags}."
                )
                if own & others and own & chosen and not any(re.fullmatch(r"[-\d.,]*", each) for each in own):
                    raise InputError(f"{said} To keep all its rows, give each of its values so.")
                table.cautions.append(said)
