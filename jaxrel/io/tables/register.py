"""The asset register: every unit of the fleet, whether or not it appears in the log."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from ...data.table import refuse
from ...errors import InputError
from ..cells.dates import looks_like_dates
from ..cells.table import Table, as_text, counted
from ..roles.finding import Roles, column_named
from ..roles.selection import Where, matches, selected
from ..roles.values import name_keys
from ..roles.vocabulary import AUTO


def _not_flags(column: pl.Series) -> bool:
    """A column named "Retired" may hold yes or no."""
    sample = as_text(column.drop_nulls().head(50))
    return looks_like_dates(column) or bool(sample.str.contains(r"^[\d.,]{2,}$|^\W*$|^(?i:n/?a|null|none)$").all())


@dataclass
class Register:
    roles: Roles
    names: pl.Series
    wanted: Bool[np.ndarray, "assets"]  # by `where`

    @property
    def table(self) -> Table:
        return self.roles.table

    @classmethod
    def of(
        cls, table: Table, log: Roles, installed: str | None, retired: str | None, where: Where | None
    ) -> "Register":
        """`log` has the roles of the log's columns: the register's assets may be under the same header."""
        if "unit" not in log.found:
            raise log.missing("unit column to join the register on; name one with unit= (--unit)")
        unit = column_named(table, log.found["unit"]) or AUTO
        roles = Roles(table, {"unit": unit, "installed": installed, "retired": retired})
        names = roles.candidates("unit") or list(table.columns)[:1]
        if roles.wants("unit"):
            ordered = name_keys(as_text(log.table.columns[log.found["unit"]].head(1000))).to_list()
            roles.found["unit"] = max(names, key=lambda n: name_keys(as_text(table.columns[n])).is_in(ordered).sum())
        roles.find("installed", "installed", holding=_not_flags)
        roles.find("installed", "begun", "date", only=True, holding=looks_like_dates)
        roles.find("retired", "retired", "removed", holding=_not_flags)
        roles.refuse_faults()
        refuse(table.columns[roles.found["unit"]].is_null().to_numpy(), table.place, "the asset's name is missing")
        _refuse_footer(table, roles.found["unit"])
        roles.table = table = _listed_once(table, roles.found["unit"])
        roles.found |= {f"where {name}": name for name in matches(table, where) if name in roles.unclaimed()}
        return cls(roles, as_text(table.columns[roles.found["unit"]]), selected(table, where))

    def positions(self, units: pl.Series) -> Int[np.ndarray, "rows"]:
        """Where each of these names stands in the register; -1 if it does not."""
        units = as_text(units)
        found = _lookup(units, self.names)
        if (missed := found < 0).any():
            found[missed] = _lookup(name_keys(units.filter(missed)), name_keys(self.names))
        return found


def _lookup(values: pl.Series, keys: pl.Series) -> Int[np.ndarray, "rows"]:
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
