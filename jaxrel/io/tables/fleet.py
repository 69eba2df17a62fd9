"""From the files of a log, with any register and window, to the rows that were watched."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Bool, Int

from ...data.clock import DAY, TIME_UNITS
from ...data.follow_ups import follow_ups
from ...data.kinds import END, FAILURE, REPLACE
from ...data.table import refuse, texts
from ...errors import InputError
from ..cells.dates import clock_times, looks_like_dates, shown_date
from ..cells.intake import Dialect
from ..cells.numbers import read_numbers
from ..cells.table import Numbers, as_text, counted
from ..options import Options
from ..roles.finding import Roles
from ..roles.grades import graded_rows
from ..roles.meanings import INSTALL
from ..roles.vocabulary import AUTO
from . import completeness
from .history import History, PerUnit, watch
from .log_file import LogFile, unit_codes
from .ordering import in_log_order
from .plausibility import check_dated, doubt_saved_end, doubt_stray_dates
from .register import Register
from .rewriting import from_spells, split_windows, with_findings, with_renewals, without_abutting
from .stacking import all_dated, joined, stacked_roles
from .window import Edge, When, as_age, read_dates_and_window

UNIT_DATES = ("installed", "retired")


class Watch(NamedTuple):
    """The rows that were watched. Each window of a unit that has several is a unit of the `history`."""

    history: History
    owner: Int[np.ndarray, "windows"]
    failed_before: Bool[np.ndarray, "windows"]  # the part in place at the start is known to have failed already
    retired_on: PerUnit
    open_ended: bool  # neither the user nor any row says when the log ends


class Fleet:
    """All rows that are wanted, on one clock: microseconds if the log has dates, else its own ages."""

    def __init__(self, files: list[LogFile], register: Register | None, options: Options) -> None:
        self.files, self.register, self.options = files, register, options
        time_unit, self.dialect = options.time_unit, options.dialect
        self.remarks, self.cautions = list[str](), list[str]()
        self.dated = all_dated(files, time_unit)
        self.time_unit = time_unit or ("days" if self.dated else None)
        self.unit_length = TIME_UNITS[self.time_unit] if self.dated and self.time_unit else 1.0
        self.has_spells = "entry" in files[0].roles.found
        if any(("entry" in file.roles.found) != self.has_spells for file in files):
            raise InputError(
                "some files have a row for each spell, and others for each event, so they cannot be one log"
            )
        counts = [file.read_counts() for file in files]
        self.counts = None
        if any(each is not None for each in counts):
            filled = [np.ones(len(f.kind), int) if n is None else n for f, n in zip(files, counts, strict=True)]
            self.counts = joined(filled)
        self.costs = joined([f.read_costs() for f in files]) if any("cost" in f.roles.found for f in files) else None
        self.roles = stacked_roles(files)
        self.table, self.kind = self.roles.table, joined([file.kind for file in files])
        self._read_clock()
        self._read_units()

    def _read_clock(self) -> None:
        start, end = self.options.start, self.options.end
        owners = [file.roles for file in self.files] if self.register is None else [self.register.roles]
        extra = [(roles, role) for roles in owners for role in UNIT_DATES if role in roles.found]
        starts = [(file.roles, "entry") for file in self.files] * self.has_spells
        if not self.dated:
            self.window = read_dates_and_window([], start, end, self.dialect, self.time_unit)[1]
            self.moment = joined([file.read_ages(self.time_unit) for file in self.files])
            values = [_as_ages(roles, role, self.dialect, self.time_unit) for roles, role in extra + starts]
        else:
            clocks = [(file.roles, "time") for file in self.files]
            columns = [(roles.table, roles.found[role]) for roles, role in clocks + extra + starts]
            values, self.window = read_dates_and_window(columns, start, end, self.dialect, self.time_unit)
            for n, file in enumerate(self.files):
                self._check_dates(file, values[n])
                if (name := file.roles.found.get("time of day")) is not None:
                    values[n] = values[n] - values[n] % DAY + clock_times(file.table.columns[name])
            self.moment, values = joined(values[: len(self.files)]), values[len(self.files) :]
            self.window = self.window.for_rows(self.moment)
            self.remarks.append(f"ages in {self.time_unit}")
            doubt_stray_dates(self.moment, self.table.place, self.window, self.cautions)
        self.opened, values = joined(values[len(extra) :]) if starts else None, values[: len(extra)]
        doubt_saved_end(self.options, self.moment > (self.window.end.moment if self.dated else np.inf), self.cautions)
        read = {(id(roles), role): each for (roles, role), each in zip(extra, values, strict=True)}
        # For each row of the register or, without one, of the log.
        self.unit_dates = {
            role: joined([read.get((id(roles), role), np.full(roles.table.height, np.nan)) for roles in owners])
            for role in UNIT_DATES
            if any(each == role for _, each in extra)
        }

    def _check_dates(self, file: LogFile, moments: Numbers) -> None:
        """An end or a stop may have no date, while the unit runs on."""
        if not self.has_spells and (lacking := np.isnan(moments) & (file.kind != END)).any():
            check_dated(file.table, file.roles.found["time"], lacking, self.options.undated)

    def _read_units(self) -> None:
        table, name = self.table, self.roles.found.get("unit")
        if name is not None:
            table.refuse(table.columns[name].is_null().to_numpy(), f"{name} is missing")
        if self.register is None:
            silent = [as_text(file.silent).drop_nulls() for file in self.files if file.silent is not None]
            self.unit, self.names = unit_codes(self.roles, pl.concat(silent) if silent and self.window.given else None)
            self.remarks += table.remarks * (len(self.files) > 1)
            return
        self.unit = self.register.positions(table.columns[name or ""])
        self.names = texts(self.register.names.to_list())
        unknown = self.unit < 0
        outside = (self.moment < self.window.start.moment) | (self.moment > self.window.end.moment)
        if (missing := unknown & ~outside).any():
            names = as_text(table.columns[name or ""].filter(missing)).unique(maintain_order=True)
            others = f"{', '.join(map(repr, names[1:6]))}{' and others' * (len(names) > 6)}"
            if self.options.unmatched != "drop":
                cause = f"asset {names[0]!r} is not in the register, {self.register.table.name}"
                advice = "If it lists only today's assets, leave such rows out with unmatched='drop' (--unmatched drop)"
                table.refuse(missing, cause + f" (nor {others})" * bool(others) + f". {advice}")
            self.cautions.append(
                f"Left out: {counted(missing.sum(), 'row')} of {counted(len(names), 'asset')} not in the register "
                f"({names[0]!r}{', ' * bool(others)}{others}). If those left service because they failed often, the "
                "fleet looks better than it was."
            )
        if old := np.count_nonzero(unknown & outside):
            self.remarks.append(f"{counted(old, 'row')} outside the window, of unknown assets, left out")
        if gone := np.count_nonzero(unwanted := ~unknown & ~self.register.wanted[self.unit]):
            self.remarks.append(f"{gone:,} rows of the assets that were left out go with them")
            self.unit = np.where(unwanted, -1, self.unit)

    def _place(self, history: History, row: int) -> str:
        where = self.table.place(history.row[row]) if history.row[row] >= 0 else self.table.name
        return f"{where} (unit {self.names[history.unit[row]]})"

    def _events(self) -> History:
        """The table's rows as events, in order."""
        rows = History(self.unit, self.moment, self.kind, np.arange(len(self.kind), dtype=np.int32))
        drop, kept = self.options.drop_duplicates, (self.unit >= 0) & (~np.isnan(self.moment) | self.has_spells)
        history = rows if kept.all() else rows.take(kept)
        history = history.take(in_log_order(*history[:3]))
        if len(self.files) > 1 and any("gap" in file.roles.found for file in self.files):
            self._refuse_shared_units()
        if drop or "time" in self.files[0].roles.found or "order" in self.files[0].roles.found:
            history = completeness.without_duplicates(history, self.table, drop, self.remarks, self.cautions)
        if self.opened is not None:
            from_new = self.dated and "installed" not in self.unit_dates
            history = from_spells(history, self.opened, self.table.place, self.dated, from_new)
            if from_new:
                self.cautions.append(
                    "Each unit was taken to be new at the start of its first spell. If some were older, give their "
                    "install dates with register= (--register)."
                )
        history = with_renewals(history)
        if "grade" in self.roles.found:
            history = with_findings(history, graded_rows(self.roles) & self._has_event_words())
        if self.options.merge_within is not None:
            history = self._merged(history, self.options.merge_within)
        return history

    def _has_event_words(self) -> Bool[np.ndarray, "rows"]:
        """In other files a grade may itself be the event."""
        return joined([np.full(file.table.height, "event" in file.roles.found) for file in self.files])

    def _merged(self, history: History, within: When) -> History:
        length = as_age(within, self.time_unit)
        if not 0 <= length < np.inf:
            raise InputError(f"merge_within must be a time of at least 0, in the unit of the ages; got {within!r}")
        real = (history.kind == FAILURE) & (True if self.counts is None else self.counts[history.row] > 0)
        later, first = follow_ups(
            history.opens | (history.kind == REPLACE), history.moment, real, length * self.unit_length
        )
        merged = len(later)
        if self.counts is not None:
            merged, self.counts = merged + np.sum(self.counts[history.row[real]] - 1), np.minimum(self.counts, 1)
        if self.costs is not None:
            np.add.at(self.costs, history.row[first], self.costs[history.row[later]])
        self.remarks.append(f"{counted(merged, 'follow-up order')} merged with a failure up to {length:g} before")
        return history.take(np.delete(np.arange(len(history.row)), later))

    def watched(self) -> Watch:
        history, count = without_abutting(self._events()), len(self.names)
        lone = not any("unit" in file.roles.found for file in self.files)
        hint = "; no column of units was found, so name it with unit= (--unit)" * lone
        history.check_order(partial(self._place, history), hint)
        installed, retired = np.full((2, count), np.nan)
        windowed, assumed_end = self.window.given or self.register is not None or bool(self.unit_dates), False
        if windowed:
            installed, retired = self._lives_of_units(history)
            assumed_end = self._settle_window(history, installed, retired)
        history, owner, failed_before = split_windows(history, installed if self.dated else np.zeros(count))
        if windowed:
            installs, retirements, names = installed[owner], retired[owner], self.names[owner]
            history, failed = watch(history, installs, retirements, self.window, self.unit_length, names, self.remarks)
            failed_before |= failed
        if self.dated and self.options.undated == "drop":
            history = self._without_undated(history, owner)
        if not np.any(history.kind != INSTALL):
            raise InputError(self._why_empty(history))
        if self.counts is not None:
            history = history.repeated(self.counts)
        if not assumed_end:
            completeness.doubt_last_rows(history, self.dated, self.cautions)
        if self.dated:
            moments, day = self.moment[~np.isnan(self.moment)], DAY / self.unit_length
            completeness.doubt_same_days(history, moments, day, self.options.resolution, self.cautions)
        open_ended = assumed_end or not (self.window.end.given or np.any(history.kind == END))
        return Watch(history, owner, failed_before, retired[owner], open_ended)

    def _without_undated(self, history: History, owner: Int[np.ndarray, "windows"]) -> History:
        units = history.unit[history.opens][history.of_unknown_age()]
        if len(units):
            names = np.unique(self.names[owner[units]]).tolist()
            listed = ", ".join(names[:6]) + " and others" * (len(names) > 6)
            self.cautions.append(f"Left out, for want of an install date: {counted(len(names), 'unit')} ({listed}).")
            self.remarks.append(f"{counted(len(names), 'unit')} with no install date left out")
        return history.take(~np.isin(history.unit, units))

    def _refuse_shared_units(self) -> None:
        file = np.repeat(np.arange(len(self.files)), [each.table.height for each in self.files])
        last = np.zeros(len(self.names), int)
        last[self.unit] = file
        cause = "the unit is in another file too, and gaps cannot say how their events interleave; give ages or dates"
        self.table.refuse((last[self.unit] != file) & (self.unit >= 0), cause)

    def _why_empty(self, history: History) -> str:
        if len(history.kind):
            advice = "say how long the units were watched, with end rows or end="
            return f"{self.table.name} has only install rows; {advice}"
        remarks = [remark for file in self.files for remark in file.table.remarks]
        said = [remark for remark in remarks if "left out" in remark or "ignored" in remark]
        return f"{self.table.name} has no rows left to read: {'; '.join(said + self.remarks)}"

    def _lives_of_units(self, history: History) -> tuple[PerUnit, PerUnit]:
        """When each unit was installed and retired, as far as the register or a column of the log says."""
        dates = {role: np.full(len(self.names), np.nan) for role in UNIT_DATES}
        for role, values in self.unit_dates.items():
            if self.register is None:
                dates[role][self.unit[~np.isnan(values)]] = values[~np.isnan(values)]
                self.table.refuse(np.abs(values - dates[role][self.unit]) > 0, f"the unit has another {role} date")
            else:
                dates[role] = values.copy()
        installed, retired = dates["installed"] if self.dated else np.zeros(len(self.names)), dates["retired"]
        place = partial(self._place, history)
        if self.dated and "retired" in self.unit_dates:  # a unit may be worked on during the day on which it is retired
            last = history.moments_of(history.moment < retired[history.unit] + DAY, len(retired))
            retired = np.where(last > retired, last, retired)
        if self.register is not None:
            self.register.table.refuse(retired < installed, "the asset is retired before it is installed")
        outside = (history.moment < self.window.start.moment) | (history.moment > self.window.end.moment)
        since = history.moment - installed[history.unit]
        refuse((since < 0) & ~outside, place, "the event is before its unit was installed")
        refuse((history.moment > retired[history.unit]) & ~outside, place, "the event is after its unit was retired")
        if self.dated:
            refuse((history.kind == INSTALL) & (since >= DAY), place, "the unit has an earlier install date too")
        if self.register is not None:
            installed, retired = (np.where(self.register.wanted, each, np.nan) for each in (installed, retired))
            retired = np.where(self.register.wanted, retired, -np.inf)
        return installed, retired

    def _settle_window(self, history: History, installed: PerUnit, retired: PerUnit) -> bool:
        """A register's idle assets need an end. True if one had to be assumed."""
        if self.register is None or not len(history.kind):
            return False
        if self.dated and not self.window.start.given:
            completeness.doubt_first_row(history, installed, retired, self.cautions)
        open_ended = np.isnan(retired) & np.isnan(history.moments_of(history.kind == END, len(retired)))
        if self.window.end.given or not open_ended.any():
            return False
        if not self.dated:
            for unit in np.flatnonzero(open_ended & (np.bincount(history.unit, minlength=len(retired)) == 0))[:1]:
                raise InputError(
                    f"{self.register.table.place(unit)}: asset {str(self.names[unit])!r} has no row in the log, which "
                    "holds ages. Give the age to which it was watched: end= (--end), or a column of the register "
                    "named by retired= (--retired)."
                )
            return False
        self.window = self.window._replace(end=Edge(float(np.nanmax(self.moment))))
        self.cautions.append(
            f"No end was given, so every asset was taken as watched up to the log's last row, on "
            f"{shown_date(self.window.end.moment)}. Give the day of the export with end= (--end)."
        )
        return True


def _as_ages(roles: Roles, role: str, dialect: Dialect, time_unit: str | None) -> Numbers:
    """Beside a log of ages, a register's dates say nothing, but the ages at which assets were last seen do."""
    table, name = roles.table, roles.found[role]
    if role != "installed" and not looks_like_dates(table.columns[name]):
        return read_numbers(table, [name], dialect.decimal, time_unit)[name]
    if roles.asked[role] != AUTO:
        raise InputError(f"{table.name}: {name} has dates, but the log has ages; name its dates with time= (--time)")
    del roles.found[role]
    return np.full(table.height, np.nan)
