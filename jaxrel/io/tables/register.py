"""The asset register: every unit of the fleet, whether or not it appears in the log."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool

from ...errors import InputError
from ..cells.dates import looks_like_dates
from ..cells.table import Integers, Table, as_text, counted
from ..evidence.columns import Seen
from ..evidence.lives import find_register_dates
from ..options import Options
from ..roles.finding import Roles, column_named
from ..roles.selection import claim_filters, selected
from ..roles.values import name_keys
from ..roles.vocabulary import AUTO, UNUSED, recognizer


def _not_flags(column: pl.Series) -> bool:
    """A column named "Retired" may hold yes or no."""
    sample = as_text(column.drop_nulls().head(50))
    return looks_like_dates(column) or bool(sample.str.contains(r"^[\d.,]{2,}$|^\W*$|^(?i:n/?a|null|none)$").all())


def register_keys(table: Table) -> Callable[[], pl.Series]:
    """A function for the `name_keys` of every cell that could name an asset. It is lazy, as few logs need them."""

    @functools.cache
    def keys() -> pl.Series:
        plain = [column for column in table.columns.values() if column.dtype == pl.String or column.dtype.is_numeric()]
        names = [name_keys(as_text(c)) for c in plain if not looks_like_dates(c) and c.n_unique() > 0.9 * len(c)]
        return pl.concat([pl.Series(dtype=pl.String), *names])

    return keys


def _find_assets(roles: Roles, in_log: list[str]) -> None:
    """The column that has most of the log's units; of equals, one with a usual name."""
    columns = {name: column for name, column in roles.table.columns.items() if not column.dtype.is_nested()}
    shared = {name: name_keys(as_text(column)).unique().is_in(in_log).sum() for name, column in columns.items()}
    named = roles.candidates("unit")
    names = named if any(shared[name] for name in named) else [*named, *columns]
    top = [name for name in names if shared[name] == max(shared[each] for each in names)]
    if names is not named and shared[top[0]] and any(not columns[name].equals(columns[top[0]]) for name in top):
        raise InputError(
            f"{roles.table.name}: the assets could be under {' or '.join(top)}; name theirs as the log does"
        )
    roles.take("unit", top[0], "it has the log's units")


@dataclass
class Register:
    roles: Roles
    names: pl.Series
    wanted: Bool[np.ndarray, "assets"]  # by `where`

    @property
    def table(self) -> Table:
        return self.roles.table

    @classmethod
    def of(cls, table: Table, log: Roles, options: Options) -> "Register":
        """`log` has the roles of the log's columns: the register's assets may be under the same header."""
        if "unit" not in log.found:
            raise log.missing("unit column to join the register on; name one with unit= (--unit)")
        saved, where = options.saved_like(table, (options.assets,) if options.assets else ()), options.where
        kept = None if saved is None or saved.roles["unit"] == UNUSED else saved.roles["unit"]
        unit = kept or column_named(table, log.found["unit"]) or AUTO
        roles = Roles(table, {role: options.asked(saved)[role] for role in ("installed", "retired")} | {"unit": unit})
        if roles.wants("unit"):
            _find_assets(roles, name_keys(as_text(log.table.columns[log.found["unit"]].head(1000))).to_list())
        elif saved is None:
            roles.reasons["unit"] = "the log's column of units has its name"
        roles.find("installed", "installed", holding=_not_flags)
        roles.find("installed", "begun", "date", only=True, holding=looks_like_dates)
        roles.find("retired", "retired", "removed", holding=_not_flags)
        if not recognizer([])(list(table.columns)):
            find_register_dates(roles, Seen(table, options.dialect))
        roles.refuse_faults()
        table.refuse(table.columns[roles.found["unit"]].is_null().to_numpy(), "the asset's name is missing")
        _refuse_footer(table, roles.found["unit"])
        roles.table = table = _listed_once(table, roles.found["unit"])
        claim_filters(roles, where)
        roles.rows_used = table.lines[wanted := selected(table, where)]
        return cls(roles, as_text(table.columns[roles.found["unit"]]), wanted)

    def positions(self, units: pl.Series) -> Integers:
        """Where each of these names stands in the register; -1 if it does not."""
        units = as_text(units)
        found = _lookup(units, self.names)
        if (missed := found < 0).any():
            found[missed] = _lookup(name_keys(units.filter(missed)), name_keys(self.names))
        return found


def _lookup(values: pl.Series, keys: pl.Series) -> Integers:
    left, right = values.to_frame("key").with_row_index("row"), keys.to_frame("key").with_row_index("position")
    pairs = left.lazy().join(right.lazy(), on="key").select("row", "position").collect()
    found = np.full(len(values), -1, np.int32)
    found[pairs["row"].to_numpy()] = pairs["position"].to_numpy()
    return found


def _refuse_footer(table: Table, unit: str) -> None:
    """A line such as "Printed on 3 May" would count as one more asset."""
    names = as_text(table.columns[unit].tail(200))
    alone = len(table.columns) > 1 and all(column[-1] is None for key, column in table.columns.items() if key != unit)
    wordy = names.str.contains(r"\s|^\W+$")
    if alone and wordy[-1] and wordy.sum() == 1 < len(names):
        raise InputError(f"{table.place(table.height - 1)}: {names[-1]!r} looks like a footer, not an asset; remove it")


def _listed_once(table: Table, unit: str) -> Table:
    keys = name_keys(as_text(table.columns[unit]))
    if keys.n_unique() == len(keys):
        return table
    first = keys.is_first_distinct().to_numpy()
    differs = pl.DataFrame(table.columns | {unit: keys}).select(pl.struct(pl.all()).is_first_distinct()).to_series()
    for row in np.flatnonzero(differs.to_numpy() & ~first)[:1].tolist():
        raise InputError(
            f"{table.place(row)}: asset {table.columns[unit][row]!r} is also in row "
            f"{table.lines[(keys == keys[row]).arg_true()[0]]}, with other values. A register lists each asset once."
        )
    table.remarks.append(f"{counted(np.sum(~first), 'repeated row')} passed over")
    return table.keep(first)
