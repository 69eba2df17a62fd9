"""Which column of a log names its units, and which flag marks their ends. Each is evidence for the other."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from ...data.kinds import END, START
from ..cells.measures import is_measure
from ..cells.table import Mask, Numbers, as_text
from ..roles.finding import ASKED, BY_NAME, Roles
from ..roles.meanings import Codes, kinds_of_words
from ..roles.values import distinct, name_keys
from ..roles.vocabulary import YES, code, key, spellings
from . import scores
from .columns import SAMPLE, Seen
from .scores import Candidate, best
from .spells import windows_of_spells
from .structure import in_order, rises, share_closed

Registered = Callable[[], pl.Series] | None  # gives the keys of a register's cells
FEW_UNITS = 50
FEWEST_ENDS = 3  # for flags to show which of them marks an end
MOSTLY, NEARLY_ALL = 0.5, 0.9


class Ends(NamedTuple):
    """The rows that may end a unit's record: by a known word, or by the `flag` in a column."""

    ended: Mask
    started: Mask
    flag: tuple[str, str] | None = None


class UnitEvidence:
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
        several = np.sum(np.bincount(values.codes) > 1)
        together = np.count_nonzero(np.diff(values.codes)) < values.levels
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
        nearly_all = closed >= NEARLY_ALL and (words or seen[name].levels >= FEWEST_ENDS)
        if nearly_all or (closed > 0 and words and not rivalled):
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
        """The likeliest column of units, given that `clock` is the column of times; None for a log of gaps."""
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
