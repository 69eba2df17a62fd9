"""Snapshots: a row for each unit and period. It is at risk from its own time to the next, under its own readings."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from ...data.clock import DAY, TIME_UNITS
from ...data.kinds import END, FAILURE, PM, REPLACE
from ...data.service import ended_early
from ...data.table import Cells, Column, Conditions, Index, blanks_in, cells_at, plain_name, refuse
from ...errors import InputError
from ..cells.dates import read_dates, shown_date
from ..cells.intake import Source
from ..cells.measures import time_unit_in
from ..cells.numbers import read_numbers
from ..cells.pieces import read_pieces
from ..cells.table import Integers, Mask, Table, counted
from ..options import Options
from ..roles.finding import BY_NAME, Roles, option
from ..roles.meanings import IGNORE, RENEWING, kinds_of_words
from ..roles.selection import checked_where, selected
from ..roles.values import distinct, distinct_names
from ..roles.vocabulary import NO, SURVIVED_WORDS, YES, code
from .series import as_conditions, compact, holds_dates, in_order, joined_cells, plain, with_months_as_dates
from .window import as_date, read_dates_and_window

PerUnit = Float[np.ndarray, "units"]
USED = {"unit", "time", "failed", "event", "entry", "installed"}
METERS = ("smart 9 raw", "power on hours")  # a drive's own count of hours
COARSE = 0.05  # of the median age at failure
LATE = 1.2  # of the period: months differ in length


def _find_roles(table: Table, options: Options) -> Roles:
    roles = Roles(table, options.asked(options.saved_like(table, options.files)))
    roles.layout, flag = "snapshots", "failed" if options.reads == "lifetimes" else "event"
    unused = [name for name in ("register", "merge_within", "warranty") if vars(options)[name] is not None]
    for name in [*sorted(roles.found.keys() - USED), *unused][:1]:
        raise InputError(f"{name} does not apply to {option('layout', 'snapshots')}")
    roles.find("unit"), roles.find(flag, "failed", "event"), roles.find("installed", holding=holds_dates)
    roles.find("time", "date", "time", "inspection", holding=holds_dates) or roles.find(
        "time", "time", "measure", "inspection"
    )
    for role, what in (("unit", "units' names"), ("time", "dates or ages"), (flag, "flags of failure")):
        if role not in roles.found:
            raise roles.missing(f"column of {what}; name one with {role}= (--{role})")
    if roles.wants("entry") and "installed" not in roles.found and holds_dates(table.columns[roles.found["time"]]):
        meters = [name for name in roles.unclaimed() if plain_name(name) in METERS]
        aged = [name for name in roles.unclaimed() if plain_name(name).split()[:1] == ["age"]]
        for name in (meters + roles.candidates("entry") + aged)[:1]:
            roles.take("entry", name, BY_NAME)
    return roles


def _kinds(table: Table, name: str, options: Options) -> Integers:
    """END stands for no event."""
    table.refuse_faults(name)
    index, words = distinct(table.columns[name])
    usual = dict.fromkeys(YES, "failure") | dict.fromkeys([*NO, *SURVIVED_WORDS], "end")
    own = {word: usual[code(word)] for word in words.tolist() if code(word) in usual}
    own = {word: kind for word, kind in own.items() if code(word) not in map(code, map(str, options.codes or ()))}
    kind = np.array([*kinds_of_words(words, own | dict(options.codes or {})), END], np.int8)[index]
    kind[kind == IGNORE] = END
    allowed = (FAILURE, END) if options.reads == "lifetimes" else (FAILURE, END, PM, REPLACE, RENEWING)
    advice = "translate it with codes= (--codes WORD=failure,WORD=end)"
    table.refuse(~np.isin(kind, allowed), f"{name} is not a flag such as 1/0 or yes/no; {advice}", table.columns[name])
    return kind


def _cells_of(table: Table, roles: Roles, options: Options, dated: bool) -> dict[str, Cells]:
    """By role, and under "column NAME" for the rest."""
    found, dialect = roles.found, options.dialect
    if lacking := [name for name in roles.table.columns if name not in table.columns]:
        raise InputError(f"{table.name} lacks the column {lacking[0]!r}, which {roles.table.name} has")
    dates = [role for role in ("time", "installed") if role in found and dated]
    cells: dict[str, Cells] = dict(
        zip(dates, read_dates([(table, found[role]) for role in dates], dialect), strict=True)
    )
    for role in (role for role in ("time", "entry") if role in found and role not in cells):
        cells[role] = read_numbers(table, [found[role]], dialect.decimal)[found[role]]
    cells["unit"] = Column(*distinct_names(table.columns[found["unit"]], roles.table.remarks))
    for role in ("unit", "time"):
        table.refuse(blanks_in(cells[role]), f"{found[role]} is missing")
    cells |= {"kind": _kinds(table, found.get("failed") or found["event"], options), "line": table.lines}
    return cells | {f"column {name}": compact(table, name, dialect.decimal) for name in roles.unclaimed()}


@dataclass
class Snapshots:
    """Rows in order of unit and time. Times are in the unit of the ages; dates count from 1970."""

    roles: Roles
    cells: dict[str, Cells]
    names: np.ndarray
    time_unit: str | None
    dated: bool
    period: float = 1.0
    origin: PerUnit = field(init=False)

    @classmethod
    def read(cls, sources: Sequence[Source], options: Options) -> "Snapshots":
        roles, pieces, dated = None, dict[str, list[Cells]](), False
        for table in (
            with_months_as_dates(t) for each in sources for t in read_pieces(each, options.recognizer, options.dialect)
        ):
            if roles is None:
                roles = _find_roles(table, options)
                dated = holds_dates(table.columns[roles.found["time"]])
                where = (
                    checked_where([table], options.where)
                    if len(sources) == 1 and table.all_lines is table.lines
                    else options.where
                )
            for name, cells in _cells_of(table.keep(selected(table, where)), roles, options, dated).items():
                pieces.setdefault(name, []).append(cells)
            roles.table.cautions += table.cautions * (table is not roles.table)
        if roles is None or not sum(map(len, pieces["time"])):
            raise InputError("the snapshots have no row that meets every condition of where= (--where)")
        roles.table.name += f" and {counted(len(sources) - 1, 'more file')}" * (len(sources) > 1)
        cells = {name: joined_cells(pieces.pop(name), roles.table.remarks) for name in list(pieces)}
        names, cells["unit"] = cells["unit"][1], plain(cells["unit"])
        found = cls(roles, cells, names, options.time_unit or ("days" if dated else None), dated)
        if (order := in_order(found.unit, found.time)) is not None:
            found.keep(order)
        found._settle(options)
        return found

    @property
    def unit(self) -> Integers:
        return plain(self.cells["unit"])

    @property
    def time(self) -> Float[np.ndarray, "rows"]:
        return plain(self.cells["time"])

    @property
    def kind(self) -> Integers:
        return plain(self.cells["kind"])

    @property
    def opens(self) -> Mask:
        return np.append(True, self.unit[1:] != self.unit[:-1])

    @property
    def length(self) -> float:
        return TIME_UNITS[self.time_unit or "days"] if self.dated else 1.0

    def keep(self, rows: Index) -> None:
        for name in self.cells:  # one at a time, so that there is never a second copy of all
            self.cells[name] = cells_at(self.cells[name], rows)

    def place(self, row: int) -> str:
        return f"{self.roles.table.name}, row {self.cells['line'][row]} (unit {self.names[self.unit[row]]})"

    def doubt_period(self) -> None:
        """A failure at the end of a long period is late, the more so the younger it is."""
        failed = self.kind == FAILURE
        if failed.any() and self.period > COARSE * np.median(
            self.time[failed] - self.origin[self.unit[failed]] + self.period
        ):
            self.roles.table.cautions.append(
                "Each failure is put at the end of its period, which is long beside the ages at failure. Lives, and "
                "the shape, come out somewhat high."
            )

    def _settle(self, options: Options) -> None:
        table, later, steps = self.roles.table, ~self.opens, np.diff(self.time, prepend=np.nan)
        if (again := later & (steps == 0)).any():
            for cells in (each for name, each in self.cells.items() if name != "line"):
                same = (plain(cells) == np.roll(plain(cells), 1)) | (blanks_in(cells) & np.roll(blanks_in(cells), 1))
                refuse(
                    again & ~same,
                    self.place,
                    f"the unit has another row with this {self.roles.found['time']}, so they overlap",
                )
            table.remarks.append(f"{counted(again.sum(), 'repeated row')} left out")
        if not np.any(later & ~again):
            raise InputError(f"{table.name}: no unit has two rows, so these are not snapshots")
        usual = np.median(some := steps[later & ~again][:: max(len(steps) >> 18, 1)])
        near = some[np.abs(some / usual - 1) < LATE - 1]
        self.period = float(usual if not len(near) or np.mean(near == usual) > 0.9 else near.mean()) / self.length
        window = read_dates_and_window(
            [], *((None, None) if self.dated else (options.start, options.end)), options.dialect, self.time_unit
        )[1]
        edges = (
            [as_date(each, options.dialect) for each in (options.start, options.end)]
            if self.dated
            else [e.age for e in window.edges]
        )
        if any(
            given is not None and np.isnan(edge)
            for given, edge in zip((options.start, options.end), edges, strict=True)
        ):
            raise InputError("beside dated snapshots, start and end must be dates")
        unwanted = again | (self.time < edges[0]) | (self.time > edges[1])
        self.cells["time"] = self.time / self.length
        self.origin = self._origins()
        if unwanted.all():
            raise InputError(f"{table.name} has no row between start and end")
        if unwanted.any():
            self.keep(np.flatnonzero(~unwanted))
        refuse(self.time < self.origin[self.unit] - 1e-9 * np.abs(self.time), self.place, "the unit's age is negative")
        table.remarks.append(f"each row is at risk for an age of {self.period:.4g} from its own time")

    def _meter_length(self, name: str, rows: Index) -> float:
        """One step of the column of ages, in their unit: as its name says, or else as fast as it rises."""
        meter, same = plain(self.cells["entry"])[rows], np.diff(self.unit[rows]) == 0
        with np.errstate(all="ignore"):
            pace = np.median(np.diff(meter)[same] / np.diff(self.time[rows])[same]) if same.any() else np.nan
        fitting = [unit for unit, each in TIME_UNITS.items() if abs(pace * each / self.length - 1) < 0.15]
        if (unit := "hours" if plain_name(name) in METERS else time_unit_in(name) or next(iter(fitting), None)) is None:
            raise InputError(
                f"{self.roles.table.name}: {name} does not rise with the dates, so its unit is unclear. End its name "
                "in "
                "one, such as 'hours'; or ignore it with entry=None (--entry none)."
            )
        if unit not in fitting and pace > 0:
            self.roles.table.cautions.append(
                f"{name} rises {pace * TIME_UNITS[unit] / self.length:.2g} times as fast as the calendar, by which "
                "ages "
                f"were counted from each unit's first row. To count them by {name}, give time={name!r} (--time)."
            )
        self.roles.table.remarks.append(f"ages in {self.time_unit}, from each unit's first {name} in {unit}")
        return TIME_UNITS[unit] / self.length

    def _origins(self) -> PerUnit:
        """The clock at each unit's age zero."""
        found, opens, origin = self.roles.found, self.opens, np.zeros(len(self.names))
        role = next((role for role in ("installed", "entry") if role in self.cells), None)
        if self.dated and role is None:
            origin[self.unit[opens]] = self.time[opens]
            if old := np.count_nonzero(self.time[opens] < self.time.min() + self.period):
                self.roles.table.cautions.append(
                    f"Each unit was taken to be new at its first row, even the {old:,} that are there from "
                    f"{shown_date(self.time.min() * self.length)}. If they were older, name a column of ages with "
                    "entry= (--entry), or of install dates with installed= (--installed)."
                )
        elif self.dated and role is not None:
            values = plain(self.cells[role])
            rows = np.flatnonzero(~np.isnan(values))
            first = rows[np.diff(self.unit[rows], prepend=-1) != 0]
            refuse(
                opens & ~np.isin(self.unit, self.unit[first]),
                self.place,
                f"{found[role]} is blank in all the unit's rows",
            )
            if role == "installed":
                origin[self.unit[first]] = values[first] / self.length
            else:
                origin[self.unit[first]] = self.time[first] - values[first] * self._meter_length(
                    found[role], rows[: 1 << 20]
                )
        self.cells.pop("entry", None), self.cells.pop("installed", None)
        return origin

    def spells(self) -> tuple[Index, Index, Float[np.ndarray, "spells"]]:
        """The first and last row of each stretch that ends in an event or at a missing period; and its stop."""
        meets = np.append(~self.opens[1:] & (np.diff(self.time) <= LATE * self.period), False)
        last = np.flatnonzero(~meets | (self.kind != END))
        if gaps := np.count_nonzero(~meets) - np.count_nonzero(self.opens):
            self.roles.table.remarks.append(f"{counted(gaps, 'gap')} between a unit's rows, in which it is not at risk")
        stop = np.where(meets[last], self.time[np.minimum(last + 1, len(meets) - 1)], self.time[last] + self.period)
        return np.append(0, last[:-1] + 1), last, stop

    @cached_property
    def now(self) -> float:
        return float(self.time.max() + self.period)

    def has_left(self, stop: Float[np.ndarray, "records"]) -> Bool[np.ndarray, "records"]:
        """Whether records that `stop` then are of units that are gone. Without dates, none is known to be."""
        return (
            ended_early(self.now - stop, np.ptp(self.time), max(self.period / 2, DAY / 1440 / self.length)) & self.dated
        )

    def columns(self, units: Integers) -> tuple[dict[str, Column], tuple[Conditions, ...]]:
        """For records of these units: the columns that have one value for each, and those that change."""
        later, fixed, changing = ~self.opens[1:], {}, {}
        for key in [key for key in self.cells if key.startswith("column ")]:
            cells, name = self.cells.pop(key), key.removeprefix("column ")
            blank = blanks_in(cells)
            if np.any(later & (plain(cells)[1:] != plain(cells)[:-1]) & ~(blank[1:] & blank[:-1])):
                changing[name] = cells
            else:
                own = cells_at(cells, np.searchsorted(self.unit, units))
                fixed[name] = own if isinstance(own, Column) else Column.of(own.astype(float))
        fixed[self.roles.found["unit"]] = Column(units, self.names)
        remarks = self.roles.table.remarks
        return fixed, (as_conditions(units, self.unit, self.time, changing, remarks),) if changing else ()
