"""Telling an event log from a table of lives."""

from collections.abc import Mapping

import polars as pl

from ...data.kinds import END, FAILURE
from ...data.table import plain_name
from ...errors import InputError
from ..cells.dates import looks_like_dates
from ..cells.table import Table, as_text
from ..roles.finding import Roles
from ..roles.meanings import IGNORE, KINDS, USUAL_KINDS, Codes, find_event_column
from ..roles.values import distinct
from ..roles.vocabulary import AUTO, code
from .lives import find_life_columns

_OF_LIVES = ("time", "lower", "upper", "installed", "removed", "retired")


def is_event_log(table: Table, named: Mapping[str, str | None], codes: Codes | None) -> bool:
    """Whether reading the rows as lives would be a mistake. `named` has the columns that the user named."""
    lives = Roles(table, {role: named.get(role, AUTO) for role in _OF_LIVES})
    try:
        find_life_columns(lives)
    except InputError:
        dated = any(looks_like_dates(column) for column in table.columns.values())
        return bool(lives.candidates("gap") or (dated and lives.candidates("unit") and "installed" not in lives.found))
    if "time" not in lives.found:
        return False
    if looks_like_dates(table.columns[lives.found["time"]]):
        return True
    log = Roles(table, {"time": lives.found["time"], "unit": named.get("unit", AUTO), "event": AUTO})
    unit, event = log.find("unit"), find_event_column(log, codes)
    if event is None:
        return False
    meanings = USUAL_KINDS | {code(word): KINDS.get(meaning, IGNORE) for word, meaning in (codes or {}).items()}
    index, words = distinct(table.columns[event])
    kinds = [meanings.get(code(word), meanings.get("*")) for word in words]
    if set(kinds) - {FAILURE, END, IGNORE, None}:
        return True
    if unit is None or None in kinds:
        return False
    # Several lives may share a unit too, but then it can have several survivors, or one younger than a failure.
    ended = pl.Series([kind == END for kind in kinds] + [False]).gather(index)
    age = as_text(table.columns[lives.found["time"]]).str.replace(",", ".").cast(pl.Float64, strict=False)
    units = pl.DataFrame({"unit": table.columns[unit], "age": age, "ended": ended}).group_by("unit")
    facts = units.agg(
        rows=pl.len(),
        ends=pl.col("ended").sum(),
        last=(~pl.col("ended") | (pl.col("age") == pl.col("age").max())).all(),
    )
    possible = (facts["rows"] > 1).any() and (facts["ends"] <= 1).all() and facts["last"].all()
    called_events = plain_name(event) != "status" and event in Roles(table, {}).candidates("event")
    return bool(possible and (called_events or ((facts["ends"] == 1).all() and facts.height > 1)))
