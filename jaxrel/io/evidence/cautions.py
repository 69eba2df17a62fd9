"""Readings that succeed and are probably wrong. Each caution names the option that would settle it.

If the roles were guessed from values alone, with no column name to support them, such a doubt is an error.
"""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from ...data.table import unused_column
from ...errors import InputError
from ..cells.dates import is_clock, looks_like_dates
from ..cells.measures import time_unit_in
from ..cells.numbers import blanked
from ..cells.table import Mask, Numbers
from ..roles.finding import Roles, option, words_in
from ..roles.meanings import USUAL_KINDS
from ..roles.values import marks_survivor
from ..roles.vocabulary import AUTO, FAILED_WORDS, NO, SURVIVED_WORDS, YES, words_of
from .columns import Seen
from .structure import is_constant
from .suspects import (
    ENTRY_NAME,
    FEW_CODES,
    FEWEST,
    may_be_age,
    may_be_count,
    may_be_entry,
    may_be_event,
    may_be_unit,
    may_hold_histories,
    varies,
)

_STATUS = re.compile(r"status|state|cens|susp|fail|surviv|event|flag|outcome|condition|running|active|dead|\b[cd]\b")
_KIND = re.compile(r"type|category|class|kind|status|activity|action|event|code\b")
_LEAVING = re.compile(r"remov|retir|decomm|dispos|scrap|\bend\b|out of service|\bfail|\bsold\b")


def _doubt(roles: Roles, name: str, guess: str) -> None:
    if roles.unnamed:
        clock = "time" if "time" in roles.found else "installed"
        raise InputError(
            f"{roles.table.name}: no name says what the columns hold, and {name!r} could change the answer. {guess}. "
            f"To leave it unused, confirm {option(clock, roles.found[clock])}."
        )
    roles.table.cautions.append(f"{unused_column(name)}. {guess}.")


def _open(roles: Roles, *wanted: str) -> bool:
    """Whether the user has neither filled these roles nor turned them off."""
    return all(roles.may_lack(role) for role in wanted)


def _doubt_count(roles: Roles, seen: Seen) -> None:
    name = roles.found["count"]
    counts, serials = seen[name].counts, [n for n in roles.candidates("unit") if seen[n].levels == seen.rows]
    levels = seen.rows >= 4 * FEWEST and seen[name].levels <= 3 and counts.min() > 1
    if levels or (serials and seen.rows >= FEWEST and np.median(counts) > 1):
        why = "it has only a few values, none of them 1" if levels else f"each row has its own {serials[0]}"
        roles.table.cautions.append(
            f"{name!r} was read as the number of parts in a row, though {why}. If each row is one part, give "
            "count=None (--count none)."
        )


def doubt_life_columns(roles: Roles, seen: Seen, failed: Mask | None) -> None:
    """Unused columns of a table of lives that would probably change the answer. `failed` is what any flags say."""
    unflagged = failed is None and _open(roles, "failed", "censored") and not {"lower", "upper"} <= roles.found.keys()
    if "removed" in roles.found and seen[roles.found["removed"]].cells.has_nulls():  # a blank date marks a survivor
        unflagged = False
    for name in roles.unclaimed():
        column, words = roles.table.columns[name], words_of(name)
        cells = words_in(column) - {""}
        flags = cells <= {*YES, *NO, "f", "2", "-1"} or bool(cells & {*FAILED_WORDS, *SURVIVED_WORDS} - {"c", "s", "f"})
        if may_be_count(roles, seen, name):
            _doubt(roles, name, f"If it counts the parts in a row, give {option('count', name)}")
        elif (_LEAVING.search(words) or roles.unnamed) and looks_like_dates(column):
            if "installed" in roles.found and roles.may_lack("retired"):
                _doubt(roles, name, f"If it dates the removal of working parts, give {option('retired', name)}")
            elif (unflagged or roles.unnamed) and "installed" not in roles.found:
                _doubt(roles, name, f"If lives run from one date to it, give installed= and {option('removed', name)}")
        elif unflagged and cells and (_STATUS.search(words) or (flags and len(cells) > 1)):
            _doubt(roles, name, f"If it tells failures from survivors, give {option('failed', name)} or censored=")
        elif len(cells) > 1 and flags and re.search(r"cens|susp|surviv|fail|status", words):
            _doubt(roles, name, f"If it is the true flag of failure, give {option('failed', name)} or censored=")
        elif may_hold_histories(roles, seen, name, failed):
            guess = f"If it names units that fail again and again, read a log with {option('unit', name)}"
            flag = f"; if it tells failures from survivors, give {option('failed', name)} and codes="
            _doubt(roles, name, guess + flag * (unflagged and roles.unnamed))
        elif roles.unnamed and unflagged and cells and seen[name].levels + column.has_nulls() <= FEW_CODES:
            _doubt(roles, name, f"If it tells failures from survivors, give {option('failed', name)} and codes=")
        elif seen[name].numbers is None:
            continue
        elif name in roles.candidates("lower", "upper") and _open(roles, "lower", "upper"):
            guess = "If failures lie in intervals, name both bounds with lower= and upper= (--lower, --upper)"
            _doubt(roles, name, guess)
        elif may_be_entry(roles, seen, name):
            _doubt(roles, name, f"If it is the age from which a part was watched, give {option('entry', name)}")
        elif may_be_age(roles, seen, name):
            _doubt(roles, name, f"If it is the one that holds the lives, give {option('time', name)}")
    if "count" in roles.found and roles.asked["count"] == AUTO:
        _doubt_count(roles, seen)


def _doubt_values(roles: Roles, seen: Seen, name: str) -> None:
    values, units = seen[name], seen.units(roles.found.get("unit"))
    if may_be_unit(roles, seen, name):
        _doubt(roles, name, f"If it names the units, give {option('unit', name)}")
    elif may_be_entry(roles, seen, name) and (roles.unnamed or ENTRY_NAME.search(words_of(name))):
        _doubt(roles, name, f"If it is the age from which each row's unit was watched, give {option('entry', name)}")
    elif may_be_event(roles, values, units) and (values.flags or roles.unnamed):
        _doubt(roles, name, f"If not every row is a failure, give {option('event', name)} and codes= (--codes)")
    elif not roles.unnamed:
        return
    elif values.dated and values.scale is not None:
        role = "installed" if is_constant(units, values.scale) else "time"
        _doubt(roles, name, f"If it is the date that matters, give {option(role, name)}")
    elif values.amounts and not seen[roles.found["time"]].dated and varies(values, units):
        if not values.numbers_rows(units):
            options = f"{option('time', name)} or {option('gap', name)}"
            _doubt(roles, name, f"If it holds the ages or the gaps, give {options}")
    elif values.plain and is_clock(values.cells):
        _doubt(roles, name, "If it is each row's time of day, name it 'time', and the column of days 'date'")


def doubt_log_columns(roles: Roles, seen: Seen, registered: bool) -> None:
    """Unused columns of a log that would probably change the answer."""
    for name in roles.unclaimed():
        column, words, units = roles.table.columns[name], words_of(name), seen.units(roles.found.get("unit"))
        doubts = len(roles.table.cautions)
        if "entry" in roles.found and may_be_event(roles, seen[name], units):
            raise InputError(
                f"{roles.table.name}: {name!r} may say how each spell ended. If so, give {option('event', name)}, with "
                "codes= (--codes WORD=failure,WORD=end); if all ended in failures, give event=None (--event none)."
            )
        if may_be_count(roles, seen, name, units) and not may_be_unit(roles, seen, name):
            _doubt(roles, name, f"If it counts the failures in a row, give {option('count', name)}")
        elif name in roles.candidates("installed", "retired", "removed") and looks_like_dates(column):
            role = "installed" if name in roles.candidates("installed") else "retired"
            if not registered and roles.may_lack(role):
                _doubt(roles, name, f"If it dates when each unit was {role}, give {option(role, name)}")
        elif column.dtype == pl.String or _STATUS.search(words):
            cells = words_in(column) - {""} if len(words_in(column.head(60))) < 40 else set()
            kinds = len({USUAL_KINDS[cell] for cell in cells if len(cell) > 1 and cell in USUAL_KINDS})
            if len(cells) > 1 and roles.may_lack("event") and (_KIND.search(words) or _STATUS.search(words) or kinds):
                _doubt(roles, name, f"If not every row is a failure, give {option('event', name)} and codes= (--codes)")
            elif kinds > 1 or any(cell.startswith(("cancel", "void", "reject", "duplicate")) for cell in cells):
                _doubt(roles, name, f"If only some of its values are real events, give where= (--where '{name}=...')")
        if len(roles.table.cautions) == doubts:
            _doubt_values(roles, seen, name)


def doubt_register_columns(roles: Roles) -> None:
    for name in roles.unclaimed():
        column = roles.table.columns[name]
        if looks_like_dates(column):
            for role in (r for r in ("installed", "retired") if roles.may_lack(r)):
                if role == "installed" or _LEAVING.search(words_of(name)) or 2 * column.null_count() > len(column):
                    _doubt(roles, name, f"If it dates when each asset was {role}, give {option(role, name)}")
        elif roles.may_lack("retired") and any(_LEAVING.match(cell) or cell == "inactive" for cell in words_in(column)):
            _doubt(
                roles,
                name,
                "Assets that it marks as gone were taken as watched to the end. Give their dates with retired= "
                "(--retired), or keep the others with where= (--where)",
            )


def doubt_measures(roles: Roles, names: Iterable[str]) -> None:
    """Columns of ages whose headers give different units."""
    units = {name: unit for name in names if (unit := time_unit_in(roles.table.measures.get(name, name)))}
    if len(set(units.values())) > 1:
        listed = " and ".join(f"{name!r} in {unit}" for name, unit in units.items())
        roles.table.cautions.append(f"The columns seem to be in different units, {listed}, but were read as in one.")


def doubt_modes(roles: Roles, failed: Mask, flagged: bool) -> None:
    if (name := roles.found.get("cause")) is None:
        return
    table, modes = roles.table, roles.table.columns[name]
    if not flagged:
        if unclear := sorted(words_in(modes.filter(failed)) & {"", "0", "s", "c"}):
            table.cautions.append(
                f"Rows whose {name} is {' or '.join(repr(w.upper()) if w else 'blank' for w in unclear)} were read as "
                f"failures. If they are survivors, give {option('failed', name)} with codes= (--codes "
                f"'{unclear[0].upper()}=end,*=failure')."
            )
    elif (clash := failed & marks_survivor(modes) & ~blanked(modes).is_null().to_numpy()).any():
        table.cautions.append(
            f"{table.place(int(np.argmax(clash)))} is flagged as a failure, but its {name} marks a survivor "
            f"({clash.sum():,} such rows). The flag was believed; if it is reversed, see failed= and censored=."
        )


def doubt_direction(roles: Roles, time: Numbers, failed: Mask, counts: Numbers) -> None:
    """A test that stops at one age leaves its survivors there, not its failures. And survivors have no mode."""
    role = "censored" if "censored" in roles.found else "failed"
    if (name := roles.found.get(role)) is None or failed.all() or not failed.any():
        return
    if words_in(roles.table.columns[name]) - {*YES, *NO, "f", ""}:
        return  # words mean the same under any header
    last = time == time.max()
    at_last, everyone = counts[failed & last].sum(), counts[failed].sum()
    heaped = at_last >= max(3, everyone / 2) and not np.any(last & ~failed) and len(np.unique(time[~failed])) > 2
    modeless = False
    if "cause" in roles.found:
        modes = roles.table.columns[roles.found["cause"]]
        named = blanked(modes).is_not_null().to_numpy() & ~marks_survivor(modes)
        modeless = bool(np.all(named != failed))
    if not (heaped or modeless):
        return
    heap = f"{at_last:,.0f} of its {everyone:,.0f} failures are at the greatest age"
    why = "only its survivors have a mode" if modeless else heap
    opposite = option("failed" if role == "censored" else "censored", name)
    message = f"{name!r} looks reversed: read as {role}, {why}. If it means the opposite, give {opposite}"
    if roles.asked.get(role) == AUTO and (modeless or at_last == everyone):
        raise InputError(f"{roles.table.name}: {message}; if not, confirm it with {option(role, name)}.")
    roles.table.cautions.append(f"The column {message}.")
