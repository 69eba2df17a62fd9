"""The ways to read a table as a log, by which column is its time."""

from collections.abc import Iterator

import numpy as np

from ...data.kinds import END, PM
from ...data.table import plain_name, unused_column
from ...errors import InputError
from ..cells.dates import is_clock
from ..cells.measures import age_unit_in
from ..roles.finding import ASKED, BY_NAME, Roles, option
from ..roles.meanings import USUAL_KINDS, Codes, find_event_column
from ..roles.vocabulary import hints_at, key, recognizer, spellings
from . import scores
from .columns import Seen
from .scores import Candidate, best
from .spells import spells
from .structure import falls_behind, in_order, is_constant, rises
from .suspects import FEW_CODES
from .units import Registered, UnitEvidence


class ClockEvidence:
    def __init__(self, units: UnitEvidence) -> None:
        self.roles, self.seen, self.unit_codes = units.roles, units.seen, units.unit_codes

    def _named_clocks(self) -> Iterator[Candidate]:
        roles = self.roles
        for name in roles.candidates("time", "date") if roles.wants("time") else ():
            spelled = scores.OWN_NAME_WITH_UNIT if "time" in spellings(name) else scores.USUAL_NAME
            yield Candidate("events", {"time": (name, BY_NAME)}, scores.OWN_NAME if key(name) == "time" else spelled)
        for name in roles.candidates("gap") if roles.wants("gap") else ():
            score = scores.GAP_NAME + scores.HINT * ("gap" in spellings(name))
            yield Candidate("gaps", {"gap": (name, BY_NAME)}, score)
        for name in roles.candidates("measure") if roles.wants("time") else ():
            yield Candidate("events", {"time": (name, BY_NAME)}, scores.MEASURE_NAME)

    def _unnamed_numbers(self, names: list[str]) -> Iterator[Candidate]:
        seen, roles = self.seen, self.roles
        for name in (name for name in names if seen[name].amounts and not seen[name].cells.has_nulls()):
            units, values = self.unit_codes(name), seen[name].numbers
            assert values is not None
            if is_constant(units, values) or seen[name].numbers_rows(units):
                continue
            if seen[name].unix:
                yield Candidate("events", {"time": (name, "its values are Unix times")}, scores.RISING)
            elif rises(units, values) and 2 * seen[name].levels > np.bincount(units + 1).max():
                yield Candidate("events", {"time": (name, "it rises within each unit")}, scores.RISING)
            else:
                yield Candidate("events", {"time": (name, "it is the only column of numbers")}, scores.NUMBERS)
                if roles.wants("gap"):
                    yield Candidate("gaps", {"gap": (name, "")}, scores.NUMBERS)

    def _tested(self, candidate: Candidate, others: list[Candidate]) -> Candidate:
        """A name may mean something else: its column must keep step with the dates, or with the spells."""
        seen, name = self.seen, candidate.column("time")
        own = None if name is None else seen[name].numbers
        if own is not None and np.bincount((units := self.unit_codes(name)) + 1).max() > 2 and is_constant(units, own):
            return candidate._replace(score=scores.CONTRADICTED)
        for other in others:
            clock = other.column("time")
            if name is None or clock is None or name in other.columns().values() or other.score < scores.DATES:
                continue
            if (values := seen[name].scale) is None or (moments := seen[clock].scale) is None:
                continue
            units = seen.units(other.column("unit")) if other.layout == "intervals" else self.unit_codes(clock)
            if is_constant(units, moments):
                continue
            if is_constant(units, values) or (seen[name].unix and not falls_behind(units, values, moments)):
                return candidate._replace(score=scores.CONTRADICTED)
            if seen[name].dated or not falls_behind(units, values, moments):
                continue
            plain = candidate.score == scores.MEASURE_NAME or 4 * seen[name].levels <= seen.rows
            if plain or other.layout == "intervals" or (in_order(units, moments) and not in_order(units, values)):
                return candidate._replace(score=scores.CONTRADICTED)
            if other.score >= scores.USUAL_NAME and not in_order(units, values):
                return candidate._replace(score=other.score)
        return candidate

    def clocks(self, layout: str | None) -> list[Candidate]:
        roles, seen = self.roles, self.seen
        has_flags = (len(seen[name].words) == 2 or seen[name].flags for name in roles.unclaimed())
        asked_for_spells = layout == "intervals" or "entry" in roles.found
        found = list(spells(roles, seen, asked_for_spells, "event" in roles.found or any(has_flags)))
        if asked_for_spells:
            return found
        for role in {"time", "gap"} & roles.found.keys():
            asked = Candidate("events" if role == "time" else "gaps", {role: (roles.found[role], ASKED)}, scores.ASKED)
            return [*found, asked]
        named = list(self._named_clocks())
        spoken_for = {name for each in named for name in each.columns().values()}
        spoken_for |= {*roles.candidates("installed", "retired", "unit", "events in a row", "order")}
        rest = [name for name in roles.unclaimed() if name not in spoken_for] if roles.wants("time") else []
        dates = [Candidate("events", {"time": (n, "it holds dates")}, scores.DATES) for n in rest if seen[n].dated]
        dated = [each for each in named + dates if each.layout == "events" and seen[each.roles["time"][0]].dated]
        found += [self._tested(each, found + dated) for each in named + dates]
        return found if any(each.score > scores.RISING for each in found) else [*found, *self._unnamed_numbers(rest)]


def _pair_day_and_clock(roles: Roles, seen: Seen) -> None:
    """A date, and a time of day beside it."""
    table = roles.table
    clocks = [n for n in roles.unclaimed() if "time" in plain_name(n).split() and is_clock(table.columns[n])]
    days = [roles.found["time"]] if "time" in roles.found else roles.candidates("date")
    if clocks and len(days) == 1 and "gap" not in roles.found and seen[days[0]].dated:
        usual = ("time", "time of day", plain_name(days[0]).replace("date", "time"))
        for name in [name for name in clocks if plain_name(name) in usual][:1]:
            roles.take("time", days[0], roles.reasons.get("time", BY_NAME))
            roles.take("time of day", name, BY_NAME)


def _find_mixed_events(roles: Roles, seen: Seen) -> None:
    """A column under any name with words for planned work or for an end, among others that need codes."""
    for name in roles.unclaimed() if roles.wants("event") else ():
        kinds = {USUAL_KINDS[word] for word in seen[name].words if len(word) > 1 and word in USUAL_KINDS}
        if len(kinds) > 1 and kinds & {PM, END} and len(seen[name].words) <= FEW_CODES:
            roles.take("event", name, "some of its words are events")
            return


def find_log_columns(roles: Roles, seen: Seen, layout: str | None, codes: Codes | None, registered: Registered) -> bool:
    """Fill a log's roles. Returns whether the name of its time column, such as "hours", could mean gaps too."""
    if {"time", "gap"} <= roles.found.keys():
        raise InputError("give either time or gap, not both")
    if roles.holds is not None:
        roles.asked = {role: name for role, name in roles.asked.items() if role != "event"}
    elif find_event_column(roles, codes) is None:
        _find_mixed_events(roles, seen)
    roles.find("cause")
    _pair_day_and_clock(roles, seen)
    evidence = UnitEvidence(roles, seen, codes, registered)
    if (chosen := best(candidates := ClockEvidence(evidence).clocks(layout), roles)) is None:
        if layout == "intervals":
            raise roles.missing("start and stop columns; name them with entry= and time= (--entry, --time)")
        raise roles.missing("time or gap column; name one with time= or gap= (--time, --gap)")
    clock, spelled = chosen.column("time"), chosen.layout == "intervals"
    chosen.fill(roles)
    for name in (each.column("time") for each in candidates if each.score == scores.CONTRADICTED):
        said = "is the same in Unix time" if seen[name or ""].unix else "does not rise with it, so it is no age"
        roles.table.remarks.append(f"{clock!r} is the time, and {name!r} {said}")
    if roles.wants("unit") and (unit := evidence.unit(clock)) is not None:
        unit._replace(layout=chosen.layout).fill(roles)
    silent = clock is not None and not (recognizer([])(list(roles.table.columns)) or hints_at("date", clock))
    unlisted = roles.reasons.get("time") != ASKED and spelled and not hints_at("closes", clock or "")
    roles.unnamed = chosen.score <= scores.RISING or (silent and (chosen.score == scores.DATES or unlisted))
    roles.codes = evidence.flag_codes(clock, spelled)
    if chosen.score == scores.MEASURE_NAME:
        about_the_unit = roles.candidates("installed", "retired")
        for name in [n for n in roles.unclaimed() if seen[n].dated and n not in about_the_unit][:1]:
            roles.table.cautions.append(
                f"{unused_column(name)}: {clock!r} was read as the unit's age. If it is the length of the job, give "
                f"{option('time', name)}."
            )
    return chosen.score == scores.MEASURE_NAME


def is_unix_time(name: str, seen: Seen) -> bool:
    """Cycles can be as many, but then the name says so."""
    return seen[name].unix and age_unit_in(name) in (None, "seconds")
