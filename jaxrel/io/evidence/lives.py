"""The ways to read a table as lives: by their ages, by two bounds, by two dates, or in spells."""

import itertools
from collections.abc import Iterator

import numpy as np
import polars as pl

from ...data.table import plain_name
from ...errors import InputError
from ..cells.dates import is_clock, looks_like_dates
from ..roles.finding import BY_NAME, Roles, option
from ..roles.meanings import Codes, find_flag_column
from ..roles.vocabulary import hints_at
from . import scores
from .columns import Seen
from .scores import Candidate, best
from .spells import spells
from .structure import falls_behind

NO_TIME = (
    "time column, nor lower and upper, nor two dates; name one with time= (--time), or the dates with installed= and "
    "removed= (--installed, --removed)"
)
_LEAVING = {"removed", "retired"}


def _dates_or_blank(column: pl.Series) -> bool:
    if looks_like_dates(column) or column.null_count() == len(column):
        return True
    return bool(column.drop_nulls().head(200).cast(str).str.contains(r"^[2-6]\d{4}([.,]\d+)?$|^\d{9,10}$").all())


def _find_other_bound(roles: Roles) -> None:
    """Some programs write an interval as the last inspection and a time."""
    for name in roles.candidates("lower") if roles.wants("lower") and "upper" not in roles.found else ():
        if "inspect" in plain_name(name) and not looks_like_dates(roles.table.columns[name]):
            roles.take("lower", name, BY_NAME)


def _by_names(roles: Roles) -> str | None:
    """Fill the roles that names tell. The layout, if they tell enough."""
    table = roles.table
    if not {"installed", *_LEAVING} & roles.found.keys():
        if "time" not in roles.found and ("upper" in roles.found or roles.candidates("upper")):
            roles.find("lower"), roles.find("upper")
        dated = any(looks_like_dates(table.columns[name]) for name in roles.candidates("installed", "failed on"))

        def ages(column: pl.Series) -> bool:
            return not (dated and (is_clock(column) or looks_like_dates(column)))

        bounded = {"lower", "upper"} <= roles.found.keys()
        if roles.find("time", only=True, holding=ages) or bounded or roles.find("time", "measure", only=True):
            _find_other_bound(roles)
            return "ages"
        if {"lower", "upper"} & roles.found.keys():
            other = "upper" if "lower" in roles.found else "lower"
            raise roles.missing(f"{other} column to go with its other bound; name one with {other}= (--{other})")
    roles.find("installed", "installed", holding=_dates_or_blank)
    roles.find("installed", "begun", only=True, holding=looks_like_dates)
    roles.find("removed", "failed on", holding=_dates_or_blank)
    if "retired" not in roles.found:
        roles.find("removed", "removed", "retired", *["date"] * ("installed" in roles.found), holding=_dates_or_blank)
    roles.find("retired", "removed", "retired", holding=_dates_or_blank)
    if "installed" not in roles.found or not _LEAVING & roles.found.keys():
        return None
    if clash := {"time", "lower", "upper"} & roles.found.keys():
        raise InputError(f"give either {clash.pop()} or the dates installed and removed, not both")
    return "dates"


def _by_values(roles: Roles, named: Roles, seen: Seen) -> Iterator[Candidate]:
    """`named` has the dates that names told, which are not enough."""
    known = {role: (name, named.reasons[role]) for role, name in named.found.items() if role not in roles.found}
    dates, pairs = [name for name in named.unclaimed() if seen[name].dated], []
    firsts = [named.found["installed"]] if "installed" in named.found else dates * roles.wants("installed")
    firsts = [name for name in firsts if name not in named.candidates("date")]  # that is an event's, in a log
    lasts = [named.found[role] for role in sorted(_LEAVING & named.found.keys())][:1] or dates * roles.wants("removed")
    for first, last in itertools.product(firsts, lasts):
        born, gone = seen[first].moments, seen[last].moments
        if first == last or born is None or gone is None:
            continue
        if np.mean(gone < born) <= 0.05 < np.mean(gone > born):
            found = {"installed": (first, "its dates come first")}
            found |= {} if _LEAVING & named.found.keys() else {"removed": (last, "its dates come second")}
            pairs.append(Candidate("dates", found | known, scores.DATES))
    yield from pairs
    counts = [n for n in roles.unclaimed() if roles.wants("count") and hints_at("count", n) and seen[n].mostly_ones]
    spoken_for = roles.candidates("unit", "count", "entry", "gap", "order", "cause", "events in a row")
    for name in roles.unclaimed() if roles.wants("time") and not {"installed", *_LEAVING} & roles.found.keys() else ():
        if seen[name].amounts and name not in spoken_for + counts and not (pairs and seen[name].numbers_rows()):
            found = {"time": (name, "it is the only column that can hold ages")}
            found |= {"count": (counts[0], "its name suggests so, and it is mostly 1")} if len(counts) == 1 else {}
            yield Candidate("ages", found, scores.DATES)


def _beside_spells(ages: Candidate, spell: Candidate, seen: Seen) -> Candidate:
    """Beside a start and a stop, a column called "age" may be a covariate."""
    names = [ages.column("time"), spell.column("entry"), spell.column("time")]
    values, start, stop = (None if name is None else seen[name].scale for name in names)
    if values is None or start is None or stop is None or names[0] in names[1:] or seen[names[1] or ""].dated:
        return ages
    if spell.score >= scores.CHAIN:
        units = seen.units(spell.column("unit"))
        return ages._replace(score=scores.CONTRADICTED) if falls_behind(units, values, stop) else ages
    return ages if np.allclose(values, stop - start, rtol=0.02) else ages._replace(score=spell.score)


def _spells_of_parts(roles: Roles, seen: Seen, flag: str | None) -> Iterator[Candidate]:
    """Inspections chain too, but their intervals belong to no one part, and each holds failures."""
    flags = [flag] if flag else [name for name in roles.unclaimed() if seen[name].flags]
    named = {*roles.candidates("time", "measure", "lower", "upper"), roles.found.get("time")}
    for each in spells(roles, seen, False, True) if any(seen[name].levels > 1 for name in flags) else ():
        plausible = each.column("unit") if each.score >= scores.CHAIN else named.isdisjoint(each.columns().values())
        if plausible and not seen[each.roles["time"][0]].dated:
            yield each


def find_life_columns(roles: Roles, seen: Seen, layout: str | None, codes: Codes | None) -> None:
    named, flags = roles.copy(), roles.copy()
    flag = find_flag_column(flags, codes)[1]
    chained = list(spells(flags, seen, True, True) if layout == "intervals" else _spells_of_parts(flags, seen, flag))
    found = list(chained)
    try:
        told = None if layout == "intervals" else _by_names(named)
    except InputError:
        if not any(each.score >= scores.CHAIN for each in chained):
            raise
    else:
        if told is not None:
            own = {role: (name, named.reasons[role]) for role, name in named.found.items()}
            asked = {"time", "lower", "upper", "installed"} & roles.found.keys()
            ages = Candidate(told, own, scores.ASKED if asked else scores.USUAL_NAME)
            found.append(_beside_spells(ages, chained[0], seen) if chained and not asked else ages)
        elif not chained and layout != "intervals":
            found += _by_values(flags, named, seen)
    if (chosen := best(found, roles)) is None:
        spelled = "start and stop columns; name them with entry= and time= (--entry, --time)"
        raise roles.missing(spelled if layout == "intervals" else NO_TIME)
    chosen.fill(roles)
    roles.unnamed = chosen.score <= scores.DATES or (chosen.layout == "intervals" and "time" not in flags.found)


def find_register_dates(roles: Roles, seen: Seen) -> None:
    """Where no name tells, the install dates are those that come before all others."""
    dates = [name for name in roles.unclaimed() if seen[name].moments is not None]
    firsts = [n for n in dates if not any(np.any(seen[n].moments > seen[other].moments) for other in dates)]  # type: ignore[operator]
    firsts = [name for name in firsts if 2 * seen[name].cells.null_count() < seen.rows]
    if roles.wants("installed") and len(firsts) == 1:
        dates.remove(roles.take("installed", firsts[0], "its dates come first"))
    for name in dates if roles.wants("retired") else ():
        if seen[name].cells.null_count() < len(seen[name].cells):
            raise InputError(
                f"{roles.table.name}: no name says what the dates under {name!r} are. Give {option('retired', name)} "
                f"or {option('installed', name)}; retired=None (--retired none) leaves them unused."
            )
