"""Readings that succeed and are probably wrong. Each caution names the option that would settle it."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl
from jaxtyping import Bool, Float

from ...data.table import plain_name, unused_column
from ...errors import InputError
from ..cells.dates import looks_like_dates
from ..cells.measures import time_unit_in
from ..cells.numbers import blanked
from .finding import Roles, words_in
from .meanings import USUAL_KINDS
from .values import marks_survivor
from .vocabulary import FAILED_WORDS, NO, SURVIVED_WORDS, YES

_COUNT = re.compile(r"\b(weights?|wt|w|counts?|qty|quantity|freq|frequency|multiplicity|failures|times|n|cnt|num)\b")
_STATUS = re.compile(r"status|state|cens|susp|fail|surviv|event|flag|outcome|condition|running|active|dead|\b[cd]\b")
_KIND = re.compile(r"type|category|class|kind|status|activity|action|event|code\b")
_ENTRY = re.compile(r"\b(entry|entered|trunc\w*|tl|start|begin|from)\b")
_LEAVING = re.compile(r"remov|retir|decomm|dispos|scrap|\bend\b|out of service|\bfail|\bsold\b")


def _words(name: str) -> str:
    return plain_name(re.sub(r"(?<=[a-zA-Z])(?=[A-Z][a-z])", " ", name))


def _option(role: str, name: str) -> str:
    return f"{role}={name!r} (--{role})"


def _numbers(column: pl.Series) -> pl.Series | None:
    if column.dtype != pl.String and not column.dtype.is_numeric():
        return None
    sample = blanked(column.head(5000)).drop_nulls()
    numbers = sample.cast(pl.Float64, strict=False)
    return numbers if len(sample) and not numbers.has_nulls() else None


def _may_be_count(roles: Roles, name: str) -> bool:
    if "count" in roles.found or not (_COUNT.search(_words(name)) or name in roles.candidates("count")):
        return False
    numbers = _numbers(roles.table.columns[name])
    return numbers is not None and (numbers >= 0).all() and (numbers != 1).any()


def _doubt(roles: Roles, name: str, guess: str) -> None:
    roles.table.cautions.append(f"{unused_column(name)}. {guess}.")


def _open(roles: Roles, *wanted: str) -> bool:
    """Whether the user has neither filled these roles nor turned them off."""
    return all(roles.wants(role) for role in wanted)


def doubt_life_columns(roles: Roles, all_failed: bool) -> None:
    """Unused columns of a table of lives that would probably change the answer."""
    unflagged = all_failed and _open(roles, "failed", "censored")
    for name in roles.unclaimed():
        column, words = roles.table.columns[name], _words(name)
        cells = words_in(column) - {""}
        flags = cells <= {*YES, *NO, "f", "2", "-1"} or bool(cells & {*FAILED_WORDS, *SURVIVED_WORDS} - {"c", "s", "f"})
        if roles.wants("count") and _may_be_count(roles, name):
            _doubt(roles, name, f"If it counts the parts in a row, give {_option('count', name)}")
        elif _LEAVING.search(words) and looks_like_dates(column):
            if "installed" in roles.found and roles.wants("retired"):
                _doubt(roles, name, f"If it dates the removal of working parts, give {_option('retired', name)}")
            elif unflagged and "installed" not in roles.found:
                _doubt(roles, name, f"If lives run from one date to it, give installed= and {_option('removed', name)}")
        elif unflagged and cells and (_STATUS.search(words) or (flags and len(cells) > 1)):
            _doubt(roles, name, f"If it tells failures from survivors, give {_option('failed', name)} or censored=")
        elif len(cells) > 1 and flags and re.search(r"cens|susp|surviv|fail|status", words):
            _doubt(roles, name, f"If it is the true flag of failure, give {_option('failed', name)} or censored=")
        elif _numbers(column) is None:
            continue
        elif name in roles.candidates("lower", "upper") and _open(roles, "lower", "upper"):
            _doubt(
                roles, name, "If failures lie in intervals, name both bounds with lower= and upper= (--lower, --upper)"
            )
        elif _ENTRY.search(words) and roles.wants("entry"):
            _doubt(roles, name, f"If it is the age from which a part was watched, give {_option('entry', name)}")
        elif (
            name in roles.candidates("measure")
            and plain_name(roles.found.get("time", "")) == "age" != roles.asked["time"]
        ):
            _doubt(roles, name, f"If it holds the lives, and age is a covariate, give {_option('time', name)}")


def doubt_log_columns(roles: Roles, registered: bool) -> None:
    """Unused columns of a log that would probably change the answer."""
    for name in roles.unclaimed():
        column, words = roles.table.columns[name], _words(name)
        if roles.wants("count") and _may_be_count(roles, name):
            _doubt(roles, name, f"If it counts the failures in a row, give {_option('count', name)}")
        elif name in roles.candidates("installed", "retired", "removed") and looks_like_dates(column):
            role = "installed" if name in roles.candidates("installed") else "retired"
            if not registered and roles.wants(role):
                _doubt(roles, name, f"If it dates when each unit was {role}, give {_option(role, name)}")
        elif column.dtype == pl.String or _STATUS.search(words):
            cells = words_in(column) - {""} if len(words_in(column.head(60))) < 40 else set()
            kinds = len({USUAL_KINDS[cell] for cell in cells if len(cell) > 1 and cell in USUAL_KINDS})
            if len(cells) > 1 and roles.wants("event") and (_KIND.search(words) or _STATUS.search(words) or kinds):
                _doubt(
                    roles, name, f"If not every row is a failure, give {_option('event', name)} and codes= (--codes)"
                )
            elif kinds > 1 or any(cell.startswith(("cancel", "void", "reject", "duplicate")) for cell in cells):
                _doubt(roles, name, f"If only some of its values are real events, give where= (--where '{name}=...')")


def doubt_register_columns(roles: Roles) -> None:
    for name in roles.unclaimed():
        column = roles.table.columns[name]
        if looks_like_dates(column):
            for role in (r for r in ("installed", "retired") if roles.wants(r)):
                if role == "installed" or _LEAVING.search(_words(name)):
                    _doubt(roles, name, f"If it dates when each asset was {role}, give {_option(role, name)}")
        elif roles.wants("retired") and any(_LEAVING.match(cell) or cell == "inactive" for cell in words_in(column)):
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


def doubt_modes(roles: Roles, failed: Bool[np.ndarray, "rows"], flagged: bool) -> None:
    if (name := roles.found.get("cause")) is None:
        return
    table, modes = roles.table, roles.table.columns[name]
    if not flagged:
        if unclear := sorted(words_in(modes.filter(failed)) & {"", "0", "s", "c"}):
            table.cautions.append(
                f"Rows whose {name} is {' or '.join(repr(w.upper()) if w else 'blank' for w in unclear)} were read as "
                f"failures. If they are survivors, give {_option('failed', name)} with codes= (--codes "
                f"'{unclear[0].upper()}=end,*=failure')."
            )
    elif (clash := failed & marks_survivor(modes) & ~blanked(modes).is_null().to_numpy()).any():
        table.cautions.append(
            f"{table.place(int(np.argmax(clash)))} is flagged as a failure, but its {name} marks a survivor "
            f"({clash.sum():,} such rows). The flag was believed; if it is reversed, see failed= and censored=."
        )


def doubt_direction(
    roles: Roles, time: Float[np.ndarray, "rows"], failed: Bool[np.ndarray, "rows"], counts: Float[np.ndarray, "rows"]
) -> None:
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
    why = (
        "only its survivors have a mode"
        if modeless
        else f"{at_last:,.0f} of its {everyone:,.0f} failures are at the greatest age"
    )
    message = (
        f"{name!r} looks reversed: read as {role}, {why}. If it means the opposite, give "
        f"{_option('failed' if role == 'censored' else 'censored', name)}"
    )
    if roles.asked.get(role) == "auto" and (modeless or at_last == everyone):
        raise InputError(f"{roles.table.name}: {message}; if not, confirm it with {_option(role, name)}.")
    roles.table.cautions.append(f"The column {message}.")
