"""Whether a column that was not used could play a role, by its values or a hint in its name."""

import re

import numpy as np
import polars as pl

from ...data.table import plain_name
from ..cells.table import Mask
from ..roles.finding import BY_NAME, Roles
from ..roles.vocabulary import AUTO, hints_at, words_of
from .columns import SAMPLE, Seen, Values
from .structure import in_order, is_constant, rises, share_closed

FEWEST = 5  # rows, for values to suggest anything
FEW_CODES = 12  # a column with more words than this holds no flags or events
_COUNT = re.compile(r"\b(weights?|wt|w|counts?|qty|quantity|freq|frequency|multiplicity|failures|times|n|cnt|num)\b")
ENTRY_NAME = re.compile(r"\b(entry|entered|trunc\w*|tl|start|begin|from)\b")


def may_be_count(roles: Roles, seen: Seen, name: str, units: np.ndarray | None = None) -> bool:
    """By its name; or by its values, in a table whose rows differ in the other columns, as tallied rows do."""
    values = seen[name]
    if not roles.may_lack("count") or values.numbers is None:
        return False
    if np.any(values.numbers < 0) or np.all(values.numbers == 1):
        return False
    if _COUNT.search(words_of(name)) or name in roles.candidates("count"):
        return not values.cells.is_null().all()
    if not values.whole or values.flags or values.numbers_rows(units) or name in roles.candidates("unit"):
        return False
    if units is not None:
        moves = not is_constant(units, values.numbers) and values.levels < seen.rows
        return moves and (values.mostly_ones or roles.unnamed)
    if roles.unnamed:
        return True
    plain = [column for key, column in roles.table.columns.items() if key != name and seen[key].plain]
    others = pl.DataFrame(plain).head(SAMPLE)
    tallied = seen.rows >= FEWEST and not others.is_duplicated().any() and not roles.candidates("unit")
    ages = seen[roles.found.get("time") or roles.found.get("lower") or name].numbers
    steps = np.diff(np.unique(ages)) if ages is not None else np.zeros(0)
    regular = len(steps) > 2 and np.mean(np.isclose(steps, np.median(steps))) >= 0.5 and 2 * values.levels > len(steps)
    return bool(tallied and (regular or (values.mostly_ones and values.counts.max() > 2)))


def may_be_entry(roles: Roles, seen: Seen, name: str) -> bool:
    """It is never above a row's age, though it often is above other rows' ages."""
    entry, ages = seen[name].numbers, seen[roles.found.get("time") or roles.found.get("lower") or name].numbers
    if not roles.may_lack("entry") or entry is None or ages is None or entry is ages or seen[name].flags:
        return False
    if ENTRY_NAME.search(words_of(name)):
        return True
    # So many rows would have an entry above their age, if the two were paired by chance.
    above_others = np.searchsorted(np.sort(ages), np.nan_to_num(entry)).mean()
    return bool(not np.any((entry > ages) | (entry < 0)) and np.any(entry < ages) and above_others > 3)


def may_be_age(roles: Roles, seen: Seen, name: str) -> bool:
    """Beside the column that was taken for the lives. One called "age" is more likely a covariate."""
    if roles.unnamed:
        return seen[name].amounts and name not in roles.candidates("unit") and not seen[name].numbers_rows()
    if roles.asked["time"] != AUTO or roles.layout != "ages" or (time := roles.found.get("time")) is None:
        return False
    if name in roles.candidates("measure") and plain_name(time) == "age":
        return True
    own, lives = seen[name].counts, seen[time].counts
    named = (name in roles.candidates("time", "measure") or hints_at("age", name)) and plain_name(name) != "age"
    years = np.all((own > 1900) & (own < 2100))
    other = own.std() > 0 and lives.std() > 0 and np.corrcoef(own, lives)[0, 1] < 0.999
    return bool(named and other and not years and seen.rows >= FEWEST and 2 * seen[name].levels > seen.rows)


def may_hold_histories(roles: Roles, seen: Seen, name: str, failed: Mask | None) -> bool:
    """Whether the rows could be the events of the units that this column names."""
    if not seen[name].repeats or roles.layout == "intervals":
        return False
    units, rows = seen[name].codes, np.arange(seen.rows, dtype=float)
    if "installed" in roles.found:
        born = seen[roles.found["installed"]].scale
        # With no part still running, the two dates may be those on which an order was opened and closed.
        jobs = "removed" in roles.found and not seen[roles.found["removed"]].cells.has_nulls()
        return roles.unnamed and born is not None and (jobs or is_constant(units, born))
    ended, ages = rows < 0 if failed is None else ~failed[:SAMPLE], seen[roles.found.get("time", name)].numbers
    if roles.unnamed:
        return any(share_closed(units, clock, ended, rows < 0) >= 0 for clock in (rows, ages) if clock is not None)
    if ages is None or "count" in roles.found or 2 * seen[name].levels > seen.rows or seen[name].levels < 3:
        return False
    if ended.any():
        return share_closed(units, ages, ended, rows < 0) == 1
    return seen[name].numbers is None and rises(units, ages) and not in_order(0 * units, ages)


def may_be_unit(roles: Roles, seen: Seen, name: str) -> bool:
    """Where the log has no units; or each row is one; or each of its units has several of these to itself."""
    unit, values = roles.found.get("unit"), seen[name]
    if unit is not None and (roles.asked["unit"] != AUTO or roles.reasons["unit"] != BY_NAME):
        return False
    if unit is not None and seen[unit].levels < seen.rows:
        divides = values.numbers is None and values.repeats and values.levels > seen[unit].levels > 1
        return divides and 4 * values.levels <= seen.rows and not varies(seen[unit], values.codes)
    several = roles.unnamed or (seen.rows >= FEWEST and 1.5 * values.levels <= seen.rows)
    return (unit is not None or roles.may_lack("unit")) and values.repeats and several


def may_be_event(roles: Roles, values: Values, units: np.ndarray) -> bool:
    codes = bool(values.words) and values.levels <= FEW_CODES and (values.whole or values.numbers is None)
    return roles.may_lack("event") and codes and varies(values, units)


def varies(values: Values, units: np.ndarray) -> bool:
    """Within some unit."""
    return len(np.unique((units + 1) * np.int64(values.levels + 1) + values.codes)) > len(np.unique(units))
