"""One file of a log: its roles, each row's kind of event, and the rows that are wanted."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from ...data.kinds import END, FAILURE, START
from ...data.table import check_amounts, plain_name, running_sums
from ...errors import InputError
from ..cells.dates import are_day_numbers, looks_like_dates
from ..cells.intake import Dialect, refuse_totals
from ..cells.measures import age_unit_in
from ..cells.numbers import blanked, durations, read_numbers
from ..cells.table import Integers, Mask, Numbers, Table, as_text, counted
from ..evidence.columns import Seen, counts_up_within
from ..evidence.logs import find_log_columns, is_unix_time
from ..evidence.units import Registered
from ..options import Options
from ..roles import grades
from ..roles.finding import ASKED, BY_NAME, Roles, option
from ..roles.meanings import IGNORE, INSTALL, KINDS, read_kinds
from ..roles.selection import matches
from ..roles.values import distinct_names
from .ordering import by_unit

RECENT_DAYS = (29_000, 55_000)  # from 1979 to 2050, as day numbers


@dataclass
class LogFile:
    roles: Roles  # its table holds only the rows that are wanted
    seen: Seen  # in all of its rows
    kind: Integers
    silent: pl.Series | None  # the units named in rows that are not wanted, which still belong to the fleet
    vague: bool  # whether the name of its time column, such as "hours", could also mean gaps
    shows_dates: bool  # in any row, wanted or not
    ages: Numbers | None = None  # of a file of gaps
    gaps: Numbers | None = None  # the same, exactly as given and in order of time, if no row was left out

    @property
    def table(self) -> Table:
        return self.roles.table

    @classmethod
    def of(cls, roles: Roles, options: Options, registered: Registered) -> "LogFile":
        """Find the roles and each row's kind of event. `select` must follow."""
        table, seen, saved_codes = roles.table, Seen(roles.table, options.dialect), roles.codes
        refuse_totals(table)
        grades.find_by_grades(roles, options.grades)
        codes = grades.with_inspection_words(roles, options.codes or saved_codes or None)
        vague = find_log_columns(roles, seen, options.layout, codes, registered)
        roles.codes = {} if options.codes else saved_codes or roles.codes
        if "unit" not in roles.found:
            table.remarks.append("no unit column, so all rows are one unit")
        tests = matches(table, options.where)
        blank = {name: table.columns[name].is_null().to_numpy() for name in tests}
        possible = np.all([np.ones(table.height, bool), *(tests[name] | blank[name] for name in tests)], axis=0)
        if roles.holds is None and "grade" in roles.found and "event" not in roles.found:
            kind = grades.kinds_by_grade(roles, codes)
        elif roles.holds is None:
            kind = read_kinds(roles, codes or roles.codes, possible)
            if "entry" in roles.found:  # the spell was watched, whatever ended it
                kind[kind == IGNORE] = END
        else:
            kind = np.full(table.height, KINDS[roles.holds], np.int8)
            table.remarks.append(f"every row is {roles.holds}")
        kind = grades.with_grade_column(roles, kind)
        grades.doubt_unused(roles, "event" in roles.found or roles.holds is not None)
        roles.found |= {f"where {name}": name for name in tests if name in roles.unclaimed()}
        wanted, alive = _matching(roles, tests, kind, registered is not None)
        if ignored := np.count_nonzero(wanted & (kind == IGNORE)):
            table.remarks.append(f"{counted(ignored, 'row')} ignored")
            wanted &= kind != IGNORE
        silent = table.columns[roles.found["unit"]].filter(alive & ~wanted) if "unit" in roles.found else None
        clock = roles.found.get("time")
        dated = clock is not None and (looks_like_dates(table.columns[clock]) or is_unix_time(clock, seen))
        return cls(roles, seen, np.where(wanted, kind, np.int8(IGNORE)), silent, vague, dated)

    def select(self, time_unit: str | None) -> None:
        """Drop unwanted rows. A gap runs from the row before, wanted or not, so gaps are summed first."""
        wanted = self.kind != IGNORE
        if "gap" in self.roles.found:
            ages, gaps = _read_gaps(self.roles, self.kind, self.seen.dialect, time_unit)
            self.ages, self.gaps = ages[wanted], gaps if wanted.all() else None
        self.roles.table, self.kind = self.table.keep(wanted), self.kind if wanted.all() else self.kind[wanted]
        self.roles.refuse_faults()

    def _numbers(self, name: str, time_unit: str | None = None) -> Numbers:
        return read_numbers(self.table, [name], self.seen.dialect.decimal, time_unit)[name]

    def is_dated(self, time_unit: str | None) -> bool:
        if (name := self.roles.found.get("time")) is None:
            return False
        if self.shows_dates or looks_like_dates(self.table.columns[name]):
            return True
        head = self.table.keep(np.arange(self.table.height) < 1000) if self.table.height > 1000 else self.table
        if durations(head, name) is not None or not head.columns[name].cast(str).str.contains(r"^\d{5}\b").all():
            return False
        if not are_day_numbers(self._numbers(name)):
            return False
        if name in Roles(self.table, {}).candidates("date") or "date" in plain_name(name).split():
            return True
        recent = np.all((self.seen[name].counts > RECENT_DAYS[0]) & (self.seen[name].counts < RECENT_DAYS[1]))
        if recent and self.roles.reasons["time"] not in (ASKED, BY_NAME) and age_unit_in(name) is None:
            raise InputError(
                f"{self.table.name}: {name} may hold a spreadsheet's day numbers, or ages. For dates, put 'date' in "
                f"its name; for ages, confirm {option('time', name)}."
            )
        if time_unit not in (None, "days") and np.any(self.kind == INSTALL):
            raise InputError(
                f"{self.table.name}: {name} may hold a spreadsheet's day numbers, or readings in {time_unit}. For "
                "dates, name the column 'date'; for readings, leave out time_unit= (--time-unit)."
            )
        return False

    def read_ages(self, time_unit: str | None) -> Numbers:
        if self.ages is not None:
            return self.ages
        name = self.roles.found["time"]
        ages = self._numbers(name, time_unit)
        running = np.isnan(ages) & ("entry" in self.roles.found)  # a spell with no stop goes on to the end
        check_amounts(name, np.where(running, 0.0, ages) if running.any() else ages, self.table.place)
        if self.vague and len(ages):
            _refuse_if_gaps(self.table, name, unit_codes(self.roles)[0], ages)
        return ages

    def read_costs(self) -> Numbers:
        if (name := self.roles.found.get("cost")) is None:
            return np.zeros(self.table.height)
        costs = self._numbers(name)
        if blanks := np.count_nonzero(np.isnan(costs) & (self.kind == FAILURE)):
            self.table.cautions.append(f"The {name} is blank for {counted(blanks, 'failure')}, and was taken as 0.")
        costs = np.where(np.isnan(costs), 0.0, costs)
        check_amounts(name, np.abs(costs), self.table.place)
        if credits := np.count_nonzero(costs < 0):
            self.table.remarks.append(f"{counted(credits, 'negative cost')} taken as credit")
        return costs

    def read_counts(self) -> Integers | None:
        """How many failures each row stands for; 1 for the other rows."""
        table, roles, failed = self.table, self.roles, self.kind == FAILURE
        guessed = roles.wants("count")
        if (name := roles.find("count", "events in a row", holding=_holds_numbers)) is None:
            return None
        unflagged_spells = "entry" in roles.found and "event" not in roles.found
        if unflagged_spells and (not guessed or np.any(self.seen[name].counts > 1)):
            raise InputError(
                f"{table.name}: {name} counts failures within spells, but a log needs the time of each. For numbers "
                "failed by band of age, read lifetimes with layout='exposure' or 'inspections' (--layout)."
            )
        table.refuse_faults(name)
        counts = np.where(failed, self._numbers(name), 1.0)
        if guessed and counts_up_within(unit_codes(roles)[0][failed], counts[failed]):  # it numbers the failures
            del roles.found["count"]
            return None
        if blanks := np.count_nonzero(np.isnan(counts)):
            table.remarks.append(f"{counted(blanks, 'blank count')} = 1")
        counts = np.where(np.isnan(counts), 1.0, counts)
        check_amounts(name, counts, table.place)
        table.refuse(counts != np.round(counts), f"{name} is not a whole number of failures", counts)
        return np.minimum(counts, 2**40).astype(np.int64)


def unit_codes(roles: Roles, name_after: pl.Series | None = None) -> tuple[Integers, np.ndarray]:
    """Each row's unit, and the units' names. `name_after` adds units that have no row."""
    table, name = roles.table, roles.found.get("unit")
    if name is None:
        return np.zeros(table.height, int), np.array(["1"])
    column = table.columns[name]
    runs = column.rle()  # logs are usually in unit order, and then only the runs need hashing
    values, lengths = runs.struct.field("value"), runs.struct.field("len").to_numpy()
    listed = values if name_after is None else pl.concat([as_text(values), name_after])
    codes, names = distinct_names(listed, table.remarks)
    return np.repeat(codes[: len(values)], lengths), names


def _holds_numbers(column: pl.Series) -> bool:
    return bool(blanked(column.head(200)).drop_nulls().cast(str).str.contains(r"^[-+\d., ]+(?i:e[-+]?\d+)?$").all())


def _matching(roles: Roles, tests: Mapping[str, Mask], kind: Integers, registered: bool) -> tuple[Mask, Mask]:
    """The rows that `where` keeps; and the rows whose unit belongs to the fleet, whether or not they are kept.

    A column describes either the unit, as a site does, or the row, as a component does.
    """
    table = roles.table
    wanted, alive = np.ones(table.height, bool), np.ones(table.height, bool)
    if not tests:
        return wanted, alive
    units, bounds = unit_codes(roles)[0] + 1, np.isin(kind, (INSTALL, START, END))
    for name, match in tests.items():
        blank = table.columns[name].is_null().to_numpy()
        has, lacks = (np.bincount(units, rows)[units] > 0 for rows in (match, ~match & ~blank))
        constant = not np.any(has & lacks)
        if constant and np.any(bounds & ~blank):
            match = has
        else:
            match = match | (blank & bounds)
            if lost := np.count_nonzero(blank & ~match & (kind == FAILURE)):
                table.cautions.append(f"where= left out {counted(lost, 'failure')} whose {name} is blank.")
        if constant and registered and name != roles.found.get("unit") and np.bincount(units).max() > 3:
            table.cautions.append(
                f"where= chose rows of {table.name} by {name}, which never changes within an asset. Unless the "
                "register has that column too, the other assets still count, as units with no failures."
            )
        wanted &= match
        alive &= match | (not constant)
    table.remarks.append(f"{np.sum(~wanted):,} of {table.height:,} rows left out by {' and '.join(tests)}")
    return wanted, alive


def _read_gaps(roles: Roles, kind: Integers, dialect: Dialect, time_unit: str | None) -> tuple[Numbers, Numbers]:
    """Each row's age, and the gaps in the order of units and time."""
    table, name, order = roles.table, roles.found["gap"], roles.find("order")
    numbers = read_numbers(table, [name] if order is None else [name, order], dialect.decimal, time_unit)
    gaps = np.where(np.isin(kind, (INSTALL, IGNORE)) & np.isnan(numbers[name]), 0.0, numbers[name])
    check_amounts(name, gaps, table.place)
    table.refuse((kind == INSTALL) & (gaps > 0), "an install row is age zero, so its gap must be 0", gaps)
    if order is not None:
        table.refuse(np.isnan(numbers[order]), f"{order} is missing")
    units = unit_codes(roles)[0] + 1
    rows, ages = by_unit(units, None if order is None else numbers[order]), np.empty(len(gaps))
    ages[rows] = running_sums(gaps[rows], np.append(0, np.cumsum(np.bincount(units))))
    return ages, gaps[rows]


def _refuse_if_gaps(table: Table, name: str, units: Integers, times: Numbers) -> None:
    rows = by_unit(units + 1)
    falls = (np.diff(times[rows]) < 0) & (np.diff(units[rows]) == 0)
    if falls.any():
        raise InputError(
            f"{table.name}, row {table.lines[rows][np.argmax(falls) + 1]}: {name} falls, so it may hold "
            "ages out of order or times between events. "
            f"Say which with time={name!r} or gap={name!r} (--time, --gap)."
        )
