"""What the tables of counts share."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.table import check_amounts
from ..cells.intake import Dialect
from ..cells.numbers import read_numbers
from ..cells.table import Table

Numbers = Float[np.ndarray, "rows"]


class Counted(NamedTuple):
    """So many `parts` failed in (lower, upper], or were working at `lower`."""

    lower: Numbers
    upper: Numbers
    failed: Bool[np.ndarray, "rows"]
    parts: Numbers
    row: Int[np.ndarray, "rows"]  # of the table
    entry: Numbers | None = None

    def nonzero(self) -> "Counted":
        rows = np.flatnonzero(self.parts > 0)
        rows = rows[np.argsort(self.row[rows], kind="stable")]
        return Counted(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]


def read_counts(table: Table, names: list[str], dialect: Dialect) -> Float[np.ndarray, "rows columns"]:
    """NaN where blank."""
    for name in names:
        table.refuse_faults(name)
    numbers = read_numbers(table, names, dialect.decimal)
    for name, values in numbers.items():
        check_amounts(f"the count under {name}", np.where(np.isnan(values), 0.0, values), table.place)
    return np.column_stack(list(numbers.values()))
