"""The ways to read a table as a log: which column is the time, which names the units, and which marks their ends."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from ...data.kinds import END, PM, START
from ...data.table import plain_name, unused_column
from ...errors import InputError
from ..cells.dates import is_clock
from ..cells.measures import age_unit_in, is_measure
from ..cells.table import as_text
from ..roles.finding import ASKED, BY_NAME, Roles, option
from ..roles.meanings import USUAL_KINDS, Codes, find_event_column, kinds_of_words
from ..roles.values import distinct, name_keys
from ..roles.vocabulary import YES, code, hints_at, key, recognizer, spellings
from . import scores
from .columns import SAMPLE, Numbers, Seen
from .scores import Candidate, best
from .spells import spells, windows_of_spells
from .structure import Mask, falls_behind, in_order, is_constant, rises, share_closed

Registered = Callable[[], pl.Series] | None  # gives the keys of a register's cells
FEW_UNITS = 50
FEWEST_ENDS = 3  # for flags to show which of them marks an end
MOSTLY, NEARLY_ALL = 0.5, 0.9


class Ends(NamedTuple):
    """The rows that may end a unit's record: by a known word, or by the `flag` in a column."""

    ended: Mask
    started: Mask
    flag: tuple[str, str] | None = None


class LogEvidence:
    def __init__(self, roles: Roles, seen: Seen, codes: Codes | None, registered: Registered) -> None:
        self.roles, self.seen, self.codes, self.registered = roles, seen, codes, registered
        self._units: dict[str | None, Candidate | None] = {}

    def ends(self) -> Iterator[Ends]:
        roles, seen, event = self.roles, self.seen, self.roles.found.get("event")
        if event is not None and (self.codes or not seen[event].flags):
            index, words = distinct(roles.table.columns[event].head(SAMPLE))
            kinds = np.array([*kinds_of_words(words, self.codes), -1])[index]
            yield from [Ends(kinds == END, kinds == START)] * bool(np.any(kinds == END))
            return
        for name in [event] if event else roles.unclaimed() if roles.wants("event") else []:
            if seen[name].flags and len(seen[name].words) == 2:
                index, words = distinct(roles.table.columns[name].head(SAMPLE))
                for word in sorted(seen[name].words):
                    ended = np.array([*(code(each) == word for each in words), False])[index]
                    yield Ends(ended, np.zeros(len(index), bool), (name, word))

    def _in_register(self, name: str) -> bool:
        if self.registered is None or not self.seen[name].plain or self.seen[name].dated:
            return False
        values = name_keys(as_text(self.seen[name].cells.head(1000).drop_nulls().unique()))
        return len(values) > 0 and values.is_in(self.registered().implode()).sum() >= MOSTLY * len(values)

    def _holds_measures(self, name: str) -> bool:
        """A column called "unit" may say "hours". Single letters may be names."""
        words = self.seen[name].words
        return bool(words) and all(len(word) > 1 and is_measure(word) for word in words)

    def _has_histories(self, name: str) -> bool:
        """Where most values stand in one row only, their "last rows" show little."""
        values = self.seen[name]
        several, together = (
            np.sum(np.bincount(values.codes) > 1),
            np.count_nonzero(np.diff(values.codes)) < values.levels,
        )
        return bool(2 * several >= values.levels or (several >= FEWEST_ENDS and (values.numbers is None or together)))

    def _as_unit(self, name: str, clock: Numbers, ordered: bool, rivalled: bool) -> tuple[float, str] | None:
        """The score of a column whose name does not say so, and why. A `rivalled` one needs more."""
        seen, ends = self.seen, list(self.ends())
        units, words = seen[name].codes, [each for each in ends if each.flag is None]
        if self._in_register(name) and not seen[name].flags:
            return scores.REGISTERED + seen[name].levels / seen.rows, "its values are in the register"
        one_unit = bool(words) and self._closed(None, clock, words) >= 0
        if one_unit or not seen[name].repeats or self._closed(name, clock, words) < 0 or not self._has_histories(name):
            return None
        closed = self._closed(name, clock, ends)
        if (closed >= NEARLY_ALL and (words or seen[name].levels >= FEWEST_ENDS)) or (
            closed > 0 and words and not rivalled
        ):
            return scores.ENDS, "each of its values has its own end row"
        if ordered and 2 * seen[name].levels <= seen.rows and rises(units, clock) and not in_order(0 * units, clock):
            return scores.RESTARTS, "the times start again with each of its values"
        return None

    def _closed(self, name: str | None, clock: Numbers, ends: list[Ends]) -> float:
        units = self.seen.units(name)
        return max((share_closed(units, clock, each.ended, each.started) for each in ends), default=0.0)

    def _units_by(self, clock: Numbers, ordered: bool) -> Iterator[Candidate]:
        """`ordered` says that the `clock` is a column, and not just the order of the rows."""
        roles, seen, words = self.roles, self.seen, [each for each in self.ends() if each.flag is None]
        listed = [name for name in roles.candidates("unit") if not self._holds_measures(name)]
        listed = sorted(listed, key=lambda name: (key(name) != "unit", "unit" not in spellings(name)))[:1]
        for name in listed:
            yield Candidate("", {"unit": (name, BY_NAME)}, scores.UNIT_NAME)
            sound = seen[name].levels < seen.rows and self._closed(name, clock, words) >= 0
            sound &= self.registered is None or seen[name].levels > FEW_UNITS  # or else it may name sites
            if sound or (not words if self.registered is None else self._in_register(name)):
                return
        spoken_for, partitions = [*listed, *roles.candidates("count", "events in a row", "entry", "order")], set()
        for name in seen.text_first([name for name in roles.unclaimed() if name not in spoken_for]):
            found = None if seen[name].scale is clock else self._as_unit(name, clock, ordered, bool(listed))
            if found and (units := seen[name].codes.tobytes()) not in partitions:  # the same units give one answer
                partitions.add(units)
                yield Candidate("", {"unit": (name, found[1])}, found[0])

    def unit(self, clock: str | None) -> Candidate | None:
        """If this column is the time; None stands for gaps."""
        if not self.roles.wants("unit"):
            name = self.roles.found.get("unit")
            return None if name is None else Candidate("", {"unit": (name, ASKED)}, scores.ASKED)
        if clock not in self._units:
            scale = None if clock is None else self.seen[clock].scale
            rows = np.arange(self.seen.rows, dtype=float)
            self._units[clock] = best(self._units_by(rows if scale is None else scale, scale is not None), self.roles)
        return self._units[clock]

    def unit_codes(self, clock: str | None) -> np.ndarray:
        unit = self.unit(clock)
        return self.seen.units(unit and unit.column("unit"))

    def _named_clocks(self) -> Iterator[Candidate]:
        roles = self.roles
        for name in roles.candidates("time", "date") if roles.wants("time") else ():
            spelled = scores.OWN_NAME_WITH_UNIT if "time" in spellings(name) else scores.USUAL_NAME
            yield Candidate("events", {"time": (name, BY_NAME)}, scores.OWN_NAME if key(name) == "time" else spelled)
        for name in roles.candidates("gap") if roles.wants("gap") else ():
            yield Candidate(
                "gaps", {"gap": (name, BY_NAME)}, scores.GAP_NAME + scores.HINT * ("gap" in spellings(name))
            )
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
        for other in others if name is not None else ():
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
        flagged = "event" in roles.found or any(
            len(seen[name].words) == 2 or seen[name].flags for name in roles.unclaimed()
        )
        found = list(spells(roles, seen, layout == "intervals" or "entry" in roles.found, flagged))
        if layout == "intervals" or "entry" in roles.found:
            return found
        for role in {"time", "gap"} & roles.found.keys():
            asked = Candidate("events" if role == "time" else "gaps", {role: (roles.found[role], ASKED)}, scores.ASKED)
            return [*found, asked]
        named = list(self._named_clocks())
        spoken_for = {name for each in named for name in each.columns().values()}
        spoken_for |= {*roles.candidates("installed", "retired", "unit", "events in a row", "order")}
        rest = [name for name in roles.unclaimed() if name not in spoken_for] if roles.wants("time") else []
        dates = [Candidate("events", {"time": (n, "it holds dates")}, scores.DATES) for n in rest if seen[n].dated]
        witnesses = [
            *found,
            *(each for each in named + dates if each.layout == "events" and seen[each.roles["time"][0]].dated),
        ]
        found += [self._tested(each, witnesses) for each in named + dates]
        return found if any(each.score > scores.RISING for each in found) else [*found, *self._unnamed_numbers(rest)]

    def flag_codes(self, clock: str | None, spelled: bool) -> dict[str, str]:
        """What 1 and 0 mean: for spells, by their column's name; else, if 0 stands only in units' last rows."""
        roles, seen, event = self.roles, self.seen, self.roles.found.get("event")
        if self.codes or (event is not None and not seen[event].flags):
            return {}
        reverse = event in Roles(roles.table, {}).candidates("censored")
        if not (spelled and event):
            units, scale = seen.units(roles.found.get("unit")), None if clock is None else seen[clock].scale
            scale = np.arange(seen.rows, dtype=float) if scale is None else scale
            units = windows_of_spells(roles, seen) if spelled else units
            marks = [
                each.flag
                for each in self.ends()
                if each.flag
                and (each.flag[1] in YES) == reverse
                and min(each.ended.sum(), seen.rows - len(np.unique(units))) >= FEWEST_ENDS
                and share_closed(units, scale, each.ended, each.started) >= (MOSTLY if event else NEARLY_ALL)
            ]
            if len(marks) != 1 or roles.candidates("count"):  # a row of survivors ends a group of parts too
                return {}
            event = event or roles.take("event", marks[0][0], f"its {marks[0][1]} stands only in units' last rows")
        elif (stops := seen[roles.found["time"]].scale) is not None:
            self._doubt_direction(event, reverse, stops)
        return {word: "failure" if (word in YES) != reverse else "end" for word in sorted(seen[event or ""].words)}

    def _doubt_direction(self, event: str, reverse: bool, stops: Numbers) -> None:
        windows = windows_of_spells(self.roles, self.seen)
        for each in (each for each in self.ends() if each.flag and (each.flag[1] in YES) != reverse):
            enough = each.ended.sum() >= FEWEST_ENDS and 2 * each.ended.sum() <= self.seen.rows
            if each.flag and enough and share_closed(windows, stops, each.ended, each.started) >= NEARLY_ALL:
                (other,) = self.seen[event].words - {word := each.flag[1]}
                self.roles.table.cautions.append(
                    f"The column {event!r} looks reversed: {word} was read as a failure, but it stands only where a "
                    f"record stops. If it means that, give codes= (--codes {other}=failure,{word}=end)."
                )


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
        if len(kinds) > 1 and kinds & {PM, END} and len(seen[name].words) <= 12:
            roles.take("event", name, "most of its words are events")
            return


def find_log_columns(
    roles: Roles, seen: Seen, layout: str | None, codes: Codes | None, registered: Registered, one_kind: bool
) -> bool:
    """True if the time's name, such as "hours", could mean gaps too."""
    if {"time", "gap"} <= roles.found.keys():
        raise InputError("give either time or gap, not both")
    if one_kind:
        roles.asked = {role: name for role, name in roles.asked.items() if role != "event"}
    elif find_event_column(roles, codes) is None:
        _find_mixed_events(roles, seen)
    roles.find("cause")
    _pair_day_and_clock(roles, seen)
    evidence = LogEvidence(roles, seen, codes, registered)
    if (chosen := best(candidates := evidence.clocks(layout), roles)) is None:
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
