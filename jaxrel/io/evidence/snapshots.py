"""Whether a table has a row for each unit and day."""

import numpy as np
import polars as pl

from ...data.clock import DAY
from ...errors import InputError
from ..cells.dates import looks_like_dates, read_dates
from ..cells.intake import Dialect
from ..cells.table import Table
from ..roles.finding import Roles, option
from ..roles.values import distinct

UNITS_TRIED, FEWEST_ROWS, LONGEST_PERIOD = 50, 8, 31 * DAY
IF_SNAPSHOTS = (
    f"It looks like a row for each unit and day, or other period: read it with {option('layout', 'snapshots')}."
)


def looks_like_snapshots(table: Table, dialect: Dialect) -> bool:
    """Units have many rows each, nearly all one period apart, with a flag of failure that is seldom set."""
    roles = Roles(table, {})
    units, flags = roles.candidates("unit"), roles.candidates("failed")
    dates = [name for name in roles.candidates("date", "time") if looks_like_dates(table.columns[name])]
    if not (units and flags and dates and distinct(table.columns[flags[0]].head(1000))[1].size <= 2):
        return False
    names = table.columns[units[0]]
    part = table.aside().keep(names.is_in(names.head(UNITS_TRIED).implode()).fill_null(False).to_numpy())
    try:
        rows = pl.DataFrame({"unit": part.columns[units[0]], "date": read_dates([(part, dates[0])], dialect)[0]})
    except InputError:
        return False
    steps = rows.sort("unit", "date").select(pl.col("date").diff().over("unit").drop_nulls())["date"].to_numpy()
    if len(steps) < FEWEST_ROWS * rows["unit"].n_unique():
        return False
    return bool(0 < (period := np.median(steps)) <= LONGEST_PERIOD and np.mean(np.abs(steps / period - 1) < 0.11) > 0.9)
