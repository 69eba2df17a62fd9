"""The columns of tables of counts, and whether a table looks like one."""

import contextlib
import itertools
import re
from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ..cells.dates import ORDERS, read_month
from ..cells.intake import TOTALS, Dialect
from ..cells.table import Table, as_text
from ..roles.finding import BY_NAME, Roles, option
from ..roles.vocabulary import AUTO, hints_at
from .columns import Seen, Values
from .snapshots import IF_SNAPSHOTS, looks_like_snapshots
from .structure import are_bounds

BAND = r"^[\[(]?\s*(\d+(?:\.\d+)?)\s*(?:-|–|—|,|to)\s*<?\s*(\d+(?:\.\d+)?)\s*[\])]?$"  # "0-1", "[5, 10)"
_LOOKS = {
    "nevada": "a warranty chart",
    "exposure": "failures and exposure by age",
    "inspections": "counts at inspections",
}
IF_COUNTS = "If it is a table of counts, give its layout= (--layout inspections, inspected-once or exposure)."


def is_month(text: str) -> bool:
    return len(text) < 30 and any(read_month(text, order) is not None for order in ORDERS)


def is_period(name: str) -> bool:
    """Whether this can head a chart's column of returns."""
    return is_month(name) or bool(re.fullmatch(r"(?i:m|mis|month)? ?\d{1,3}(\.0)?", name))


def _hinted(roles: Roles, seen: Seen, vocabulary: str) -> list[str]:
    """Unclaimed columns of whole numbers whose names say, or else suggest, this."""
    suggested = [name for name in roles.unclaimed() if hints_at(vocabulary, name) and seen[name].whole]
    return roles.candidates(vocabulary) or [name for name in suggested if name not in roles.candidates("time")]


def may_be_counts(roles: Roles, seen: Seen) -> bool:
    """A short table of numbers, with ages that rise and two more columns that could be counts."""
    numbers = [name for name in roles.table.columns if seen[name].numbers is not None]
    whole = [name for name in numbers if seen[name].whole and not seen[name].flags]
    counts = {name for name in whole if 2 * seen[name].levels > seen.rows}
    rising = [name for name in numbers if np.all(np.diff(seen[name].counts) > 0)]
    return 3 < seen.rows <= 200 and len(numbers) > 2 and any(len(counts - {name}) > 1 for name in rising)


def _names_bands(values: Values) -> bool:
    return values.numbers is None and values.plain and as_text(values.cells).head(2).str.contains(BAND).all()


def suggested_layout(table: Table, firmly: bool = False) -> str | None:
    """The layout of counts that the table looks like, if any. `firmly` requires other counts beside the failures."""
    if sum(map(is_month, table.columns)) > 1:
        return None if firmly else "nevada"
    roles, seen = Roles(table, {}), Seen(table, Dialect())
    banded = [name for name in table.columns if 2 < seen.rows <= 200 and _names_bands(seen[name])]
    one_row_each = any(seen[name].levels == seen.rows for name in banded)
    if one_row_each and sum(seen[name].numbers is not None for name in table.columns) > 1:
        return "exposure"
    for name in _hinted(roles, seen, "found failed")[:1]:
        if seen[name].whole and not seen[name].flags and len(table.columns) > 1:
            roles.take("failed", name, BY_NAME)
            if any("expos" in each.lower() for each in roles.unclaimed()):
                return "exposure"
            others = any(_hinted(roles, seen, each) for each in ("withdrawn", "working", "at risk"))
            if others or (not firmly and name in Roles(table, {}).candidates("found failed")):
                return "inspections"
    return None


@contextlib.contextmanager
def suggesting_layouts(table: Table) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if looks_like_snapshots(table, Dialect()):
            raise InputError(f"{str(error).rstrip('.')}. {IF_SNAPSHOTS}") from None
        if (layout := suggested_layout(table)) is None:
            if "--time" in str(error) and may_be_counts(Roles(table, {}), Seen(table, Dialect())):
                raise InputError(f"{str(error).rstrip('.')}. {IF_COUNTS}") from None
            raise
        once = f", or with {option('layout', 'inspected-once')} if each row has other parts" * (layout == "inspections")
        raise InputError(
            f"{str(error).rstrip('.')}. It looks like {_LOOKS[layout]}: read it as lifetimes with "
            f"{option('layout', layout)}{once}."
        ) from None


def find_chart_columns(roles: Roles, seen: Seen) -> list[str]:
    """The months of shipment and the numbers shipped. Returns the columns of returns."""
    table = roles.table
    roles.found |= {f"totals {n}": n for n in roles.unclaimed() if TOTALS.match(n) and "ship" not in n.lower()}
    roles.find("count", "shipped")
    periods = [name for name in roles.unclaimed() if is_period(name)]
    others = [name for name in roles.unclaimed() if name not in periods]
    if "time" not in roles.found:
        monthly = [n for n in others if all(map(is_month, as_text(table.columns[n].drop_nulls().head(50))))]
        lots = [name for name in others if not seen[name].whole or seen[name].numbers_rows() or "count" in roles.found]
        for name in (monthly or [n for n in roles.candidates("shipment") if n in others] or lots)[:1]:
            roles.take("time", name, "it holds months" if monthly else "it names the lots")
    left = [name for name in others if name not in roles.found.values() and seen[name].whole]
    if "count" not in roles.found and len(left) == 1:
        roles.take("count", left[0], "it is the only other count")
    if not periods or "time" not in roles.found:
        raise roles.missing("column for each month of return, beside one of the months of shipment (time=, --time)")
    if "count" not in roles.found:
        raise roles.missing("column of the numbers shipped; name one with count= (--count)")
    return periods


def _find_by_hint(roles: Roles, seen: Seen, role: str, *vocabularies: str) -> str | None:
    if role not in roles.found and roles.asked.get(role, AUTO) == AUTO:
        names = roles.candidates(*vocabularies)[:1] or [n for each in vocabularies for n in _hinted(roles, seen, each)]
        if len(set(names)) == 1:
            roles.take(role, names[0], BY_NAME)
    return roles.found.get(role)


def _find_age(roles: Roles, seen: Seen) -> None:
    """Find the column of ages at inspection, among those left once the named counts are claimed."""
    numbers = [name for name in roles.unclaimed() if seen[name].numbers is not None]
    rising = [n for n in numbers if np.all(np.diff(seen[n].counts) > 0)]
    hinted = [name for name in numbers if hints_at("age", name)]
    for names, why in ((hinted, BY_NAME), (numbers, "it is the only other column of numbers"), (rising, "it rises")):
        if "time" not in roles.found and len(names) == 1:
            roles.take("time", names[0], why)
    if "time" not in roles.found or seen[roles.found["time"]].dated:
        raise roles.missing("column of the ages at inspection; name one with time= (--time)")


def _no_failures(roles: Roles) -> InputError:
    return roles.missing("column that is known to hold the numbers found failed; name one with failed= (--failed)")


def find_inspection_columns(roles: Roles, seen: Seen) -> None:
    roles.find("time", "time", "inspection", "measure")
    _find_by_hint(roles, seen, "censored", "withdrawn", "working")
    _find_by_hint(roles, seen, "at risk", "at risk")
    if (failed := _find_by_hint(roles, seen, "failed", "found failed")) is None:
        raise _no_failures(roles)
    _find_age(roles, seen)
    whole = [n for n in roles.unclaimed() if seen[n].whole and not seen[n].numbers_rows() and seen[n].levels > 1]
    left = [name for name in whole if 2 * seen[name].levels > seen.rows or np.any(seen[name].numbers == 0)]
    if "at risk" in roles.found or not roles.wants("censored") or len(left) != 1:
        return
    order = np.argsort(seen[roles.found["time"]].counts)
    counts, found = (seen[name].counts[order] for name in (left[0], failed))
    if np.array_equal(-np.diff(counts), found[:-1]):
        roles.take("at risk", left[0], "it falls by each row's failures")
    elif np.all(-np.diff(counts) >= found[:-1]) and not np.array_equal(-np.diff(counts), found[1:]):
        raise InputError(
            f"{roles.table.name}: {left[0]} may count the parts that work after each inspection, or those that were "
            f"inspected. For the first, give {option('censored', left[0])}; for the second, name it 'at risk', or give "
            f"{option('layout', 'inspected-once')} if each row has other parts."
        )
    else:
        roles.take("censored", left[0], "it is the only other count")


def _smaller_first(seen: Seen, names: list[str]) -> list[str]:
    """Two columns, if one is nowhere above the other; or else none."""
    for pair in itertools.permutations(names) if len(names) == 2 else ():
        small, large = (seen[name].counts for name in pair)
        if np.all(small <= large) and seen[pair[0]].whole:
            return list(pair)
    return []


def find_sample_columns(roles: Roles, seen: Seen) -> None:
    """For parts that were inspected once each: the age, the failed, and either the inspected or the working."""
    named = roles.find("time", "time", "inspection", "measure") or any(hints_at("age", n) for n in roles.unclaimed())
    _find_by_hint(roles, seen, "censored", "working", "withdrawn")
    if "censored" not in roles.found:
        roles.find("count", "at risk", "count") or _find_by_hint(roles, seen, "count", "at risk")
    if _find_by_hint(roles, seen, "failed", "found failed") is None and not named:
        raise _no_failures(roles)
    _find_age(roles, seen)
    left = [name for name in roles.unclaimed() if seen[name].whole]
    if "failed" not in roles.found:
        names = left if {"count", "censored"} & roles.found.keys() else _smaller_first(seen, left)[:1]
        if len(names) != 1:
            raise _no_failures(roles)
        left.remove(roles.take("failed", names[0], "it is the smaller count"))
    if not {"count", "censored"} & roles.found.keys():
        if len(left) != 1 or _smaller_first(seen, [roles.found["failed"], *left])[1:] != left:
            raise roles.missing(
                "column of the numbers inspected or working; name it with count= or censored= (--count, --censored)"
            )
        roles.take("count", left[0], "it is never below the number failed")
        roles.table.cautions.append(
            f"{left[0]!r} was read as the number inspected. If it is the number still working, give "
            f"{option('censored', left[0])}."
        )


def _find_bands(roles: Roles, seen: Seen) -> None:
    if {"time", "lower", "upper"} & roles.found.keys():
        return
    numbers = [name for name in roles.unclaimed() if seen[name].numbers is not None]
    pairs = []
    for first, last in itertools.permutations(numbers[:12], 2):
        lower, upper = seen[first].numbers, seen[last].numbers
        assert lower is not None and upper is not None
        chained = len(lower) > 1 and np.isin(upper, lower).mean() >= 0.5 and np.all(lower < upper)
        if are_bounds(lower, upper) and (chained or (hints_at("opens", first) and hints_at("closes", last))):
            pairs.append((first, last))
    worded = [name for name in roles.unclaimed() if _names_bands(seen[name])]
    if len(pairs) == 1:
        roles.take("lower", pairs[0][0], "each band starts where another stops")
        roles.take("upper", pairs[0][1], "the bands' other end")
    elif len(worded) == 1:
        roles.take("time", worded[0], "it names bands")
    elif pairs or roles.find("time", "time", "inspection", "measure") is None:
        raise roles.missing("columns of the bands' ends; name them with lower= and upper= (--lower, --upper)")


def find_exposure_columns(roles: Roles, seen: Seen) -> None:
    """The bands of age, their failures, and their exposure, which plays `count`."""
    _find_bands(roles, seen)
    _find_by_hint(roles, seen, "failed", "found failed")
    left = [name for name in roles.unclaimed() if seen[name].numbers is not None]
    for name in [name for name in left if hints_at("exposure", name)][:1] * roles.wants("count"):
        left.remove(roles.take("count", name, BY_NAME))
    lacking = [role for role in ("failed", "count") if role not in roles.found]
    if len(lacking) == 2 and len(left) == 2:
        whole = [name for name in left if seen[name].whole]
        left = sorted(left, key=lambda name: name not in whole) if len(whole) == 1 else _smaller_first(seen, left)
    if lacking and len(left) != len(lacking):
        raise roles.missing(
            "columns known to hold failures and exposure; name them with failed= and count= (--failed, --count)"
        )
    for role, name in zip(lacking, left, strict=False):
        roles.take(role, name, "failures are few and whole" if role == "failed" else "it is the other amount")
