"""Telling an event log from a table of lives."""

from collections.abc import Mapping

import numpy as np

from ...data.kinds import END, FAILURE
from ...data.table import plain_name
from ...errors import InputError
from ..cells.intake import Dialect
from ..cells.table import Table
from ..roles.finding import Roles
from ..roles.meanings import IGNORE, UNKNOWN, Codes, kinds_of_words
from ..roles.values import distinct
from ..roles.vocabulary import AUTO
from .columns import SAMPLE, Seen
from .lives import find_life_columns
from .logs import find_log_columns
from .structure import share_closed

_OF_LIVES = ("time", "lower", "upper", "installed", "removed", "retired", "entry", "failed", "censored")
_OF_LOGS = ("unit", "time", "gap", "entry", "event", "cause")


def _tried(table: Table, seen: Seen, named: Mapping[str, object], as_log: bool) -> Roles | None:
    roles = Roles(table.aside(), {role: named.get(role, AUTO) for role in (_OF_LOGS if as_log else _OF_LIVES)})  # type: ignore[misc]
    layout, codes = named.get("layout"), named.get("codes")
    try:
        if as_log:
            find_log_columns(roles, seen, layout, codes, None, False)  # type: ignore[arg-type]
        else:
            find_life_columns(roles, seen, layout, None)  # type: ignore[arg-type]
    except InputError:
        return None
    return roles


def _kinds(log: Roles, codes: Codes | None) -> np.ndarray:
    if "event" not in log.found:
        return np.full(min(log.table.height, SAMPLE), FAILURE)
    index, words = distinct(log.table.columns[log.found["event"]].head(SAMPLE))
    return np.array([*kinds_of_words(words, codes or log.codes), FAILURE])[index]


def _has_histories(log: Roles, seen: Seen, codes: Codes | None) -> bool:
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
    whole = closed >= 1 - (log.table.height > SAMPLE) / seen[unit].levels
    return closed >= 0 and (called_events or (whole and seen[unit].levels > 1))


def is_event_log(table: Table, named: Mapping[str, object], dialect: Dialect, leaning: bool = False) -> bool:
    """Whether reading the rows as lives would be a mistake. `named` has the user's options.

    With `leaning`, a table in which units repeat, with no flag of failure, is a log too.
    """
    seen, names = Seen(table, dialect), Roles(table, {})
    lives, log = _tried(table, seen, named, False), _tried(table, seen, named, True)
    if leaning:
        unit = (log and log.found.get("unit")) or next(iter(names.candidates("unit")), None)
        flagged = set(names.candidates("failed", "censored", "upper", "installed")) - set(names.candidates("event"))
        repeated = unit is not None and unit in names.candidates("unit") and table.columns[unit].is_duplicated().any()
        spelled = lives is not None and lives.layout == "intervals"
        if names.candidates("gap") or (repeated and not flagged and not spelled):
            return True
    if lives is None or lives.unnamed:
        dated = any(seen[name].dated for name in table.columns)
        paired = lives is not None and lives.layout in ("dates", "intervals")
        if names.candidates("gap") or (
            dated and names.candidates("unit") and not paired and not names.candidates("installed", "begun")
        ):
            return True
        if log is not None and "time" in log.found and seen[log.found["time"]].dated and not paired:
            return lives is None or "unit" in log.found
    elif "time" not in lives.found:
        return False
    elif seen[lives.found["time"]].dated:
        return True
    elif log is None or log.found.get("time") != lives.found["time"]:
        unix = log is not None and seen[lives.found["time"]].unix
        log = log if unix else _tried(table, seen, {**named, "time": lives.found["time"]}, True)
        if unix:
            return True
    return log is not None and _has_histories(log, seen, named.get("codes"))  # type: ignore[arg-type]
