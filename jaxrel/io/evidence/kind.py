"""Telling an event log from a table of lives."""

import numpy as np

from ...data.kinds import END, FAILURE
from ...data.table import plain_name
from ...errors import InputError
from ..cells.intake import Dialect
from ..cells.table import Table
from ..roles.finding import ASKED, BY_NAME, Roles
from ..roles.meanings import IGNORE, UNKNOWN, Codes, kinds_of_words
from ..roles.values import distinct
from ..roles.vocabulary import AUTO
from .columns import SAMPLE, Seen
from .lives import find_life_columns
from .logs import find_log_columns
from .structure import share_closed

_OF_LIVES = ("time", "lower", "upper", "installed", "removed", "retired", "entry", "failed", "censored")
_OF_LOGS = ("unit", "time", "gap", "entry", "event", "cause")


def _tried(table: Table, seen: Seen, named: dict, as_log: bool) -> Roles | None:
    roles = Roles(table.aside(), {role: named.get(role, AUTO) for role in (_OF_LOGS if as_log else _OF_LIVES)})
    try:
        if as_log:
            find_log_columns(roles, seen, named.get("layout"), named.get("codes"), None)
        else:
            find_life_columns(roles, seen, named.get("layout"), None)
    except InputError:
        return None
    return roles


def _kinds(log: Roles, codes: Codes | None) -> np.ndarray:
    if "event" not in log.found:
        return np.full(min(log.table.height, SAMPLE), FAILURE)
    index, words = distinct(log.table.columns[log.found["event"]].head(SAMPLE))
    return np.array([*kinds_of_words(words, codes or log.codes), FAILURE])[index]


def _has_histories(log: Roles, seen: Seen, codes: Codes | None, named_as_lives: bool) -> bool:
    """Whether the rows' events are more than each part's failure or survival."""
    kinds, unit, event = _kinds(log, codes), log.found.get("unit"), log.found.get("event")
    if set(kinds) - {FAILURE, END, IGNORE, UNKNOWN}:
        return True
    clock = seen[log.found["time"]].scale if "time" in log.found else None
    if unit is None or clock is None or seen[unit].levels == seen.rows:
        return log.layout == "intervals" and unit is None and log.reasons["entry"].startswith("each")
    units, none = seen.units(unit), np.zeros(seen.rows, bool)
    if log.layout == "intervals":
        return share_closed(units, clock, kinds == FAILURE, none) < 0
    if event is None or UNKNOWN in kinds:
        return False
    # Several lives may share a unit too, but then it can have several survivors, or one younger than a failure.
    closed = share_closed(units, clock, kinds == END, none)
    called_events = plain_name(event) != "status" and event in Roles(log.table, {}).candidates("event")
    listed = log.reasons["unit"] in (ASKED, BY_NAME)
    # A test's groups may end in one row of survivors each, so without a name for it that is only a caution.
    if named_as_lives and (log.codes or not listed) and (log.candidates("count") or not (listed or called_events)):
        return False
    whole = closed >= 1 - (log.table.height > SAMPLE) / seen[unit].levels
    return closed >= 0 and (called_events or (whole and seen[unit].levels > 1))


def _repeats_a_unit(names: Roles) -> bool:
    return any(names.table.columns[name].is_duplicated().any() for name in names.candidates("unit")[:1])


def _leans_to_a_log(names: Roles, lives: Roles | None) -> bool:
    flagged = set(names.candidates("failed", "censored", "upper", "installed")) - set(names.candidates("event"))
    spelled = lives is not None and lives.layout == "intervals"
    return bool(names.candidates("gap")) or (_repeats_a_unit(names) and not flagged and not spelled)


def is_event_log(table: Table, named: dict, dialect: Dialect, leaning: bool = False) -> bool:
    """Whether reading the rows as lives would be a mistake. `named` has the user's options.

    With `leaning`, a table in which units repeat, with no flag of failure, is a log too.
    """
    seen, names = Seen(table, dialect), Roles(table, {})
    lives, log = _tried(table, seen, named, False), _tried(table, seen, named, True)
    if leaning and _leans_to_a_log(names, lives):
        return True
    named_as_lives = lives is not None and not lives.unnamed
    if lives is not None and named_as_lives:
        if (time := lives.found.get("time")) is None or seen[time].dated:
            return time is not None
        if log is None or log.found.get("time") != time:
            if log is not None and seen[time].unix:
                return True
            log = _tried(table, seen, {**named, "time": time}, True)
    elif names.candidates("gap"):
        return True
    elif lives is None or lives.layout == "ages" or (lives.layout == "dates" and _repeats_a_unit(names)):
        dated = any(seen[name].dated for name in table.columns)
        if dated and names.candidates("unit") and not names.candidates("installed", "begun"):
            return True
        if log is not None and "time" in log.found and seen[log.found["time"]].dated:
            return lives is None or "unit" in log.found
    return log is not None and _has_histories(log, seen, named.get("codes"), named_as_lives)
