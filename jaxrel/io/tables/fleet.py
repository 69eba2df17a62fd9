"""From the files of a log, with any register and window, to `Events`."""

import numpy as np
import polars as pl
from jaxtyping import Bool, Float, Int

from ...data import Events
from ...data.clock import DAY, TIME_UNITS
from ...data.kinds import END, FAILURE, REPLACE, START
from ...data.table import Column, Labels, refuse, texts
from ...errors import InputError
from ..cells.dates import clock_times, looks_like_dates, shown_date
from ..cells.intake import Dialect
from ..cells.numbers import read_numbers
from ..cells.table import Table, as_text, counted, stacked
from ..roles.finding import Roles
from ..roles.meanings import INSTALL, NAMES
from ..roles.suspicion import doubt_log_columns, doubt_register_columns
from ..roles.values import read_causes, read_column
from ..roles.vocabulary import AUTO
from . import completeness
from .calendar import with_calendar
from .history import OPENING, History, PerUnit, watch
from .log_file import LogFile, unit_codes
from .ordering import in_log_order
from .register import Register
from .window import Edge, When, read_dates_and_window

Numbers = Float[np.ndarray, "rows"]
_SHARED = ("unit", "cause")  # roles whose columns are stacked under one name
_UNIT_DATES = ("installed", "retired")


class Fleet:
    """All rows that are wanted, on one clock: microseconds if the log has dates, else its own ages."""

    def __init__(
        self,
        files: list[LogFile],
        register: Register | None,
        dialect: Dialect,
        time_unit: str | None,
        start: When | None,
        end: When | None,
    ) -> None:
        self.files, self.register, self.dialect = files, register, dialect
        self.remarks, self.cautions = list[str](), list[str]()
        self.dated = _all_dated(files, dialect, time_unit)
        self.time_unit = time_unit or ("days" if self.dated else None)
        self.unit_length = TIME_UNITS[self.time_unit] if self.dated and self.time_unit else 1.0
        counts = [file.read_counts(dialect) for file in files]
        self.counts = None
        if any(each is not None for each in counts):
            self.counts = _joined(
                [np.ones(len(f.kind), int) if n is None else n for f, n in zip(files, counts, strict=True)]
            )
        self.costs = (
            _joined([f.read_costs(dialect) for f in files]) if any("cost" in f.roles.found for f in files) else None
        )
        self.roles = _stacked_roles(files)
        self.table, self.kind = self.roles.table, _joined([file.kind for file in files])
        self._read_clock(start, end)
        self._read_units()

    def _read_clock(self, start: When | None, end: When | None) -> None:
        owners = [file.roles for file in self.files] if self.register is None else [self.register.roles]
        extra = [(roles, role) for roles in owners for role in _UNIT_DATES if role in roles.found]
        if not self.dated:
            self.window = read_dates_and_window([], start, end, self.dialect, self.time_unit)[1]
            self.moment = _joined([file.read_ages(self.dialect, self.time_unit) for file in self.files])
            values = [_as_ages(roles, role, self.dialect, self.time_unit) for roles, role in extra]
        else:
            columns = [
                (roles.table, roles.found[role]) for roles, role in [*((f.roles, "time") for f in self.files), *extra]
            ]
            values, self.window = read_dates_and_window(columns, start, end, self.dialect, self.time_unit)
            for n, file in enumerate(self.files):
                refuse(np.isnan(values[n]), file.table.place, f"{file.roles.found['time']} is missing")
                if "time of day" in file.roles.found:
                    values[n] = (
                        values[n] - values[n] % DAY + clock_times(file.table.columns[file.roles.found["time of day"]])
                    )
            self.moment, values = _joined(values[: len(self.files)]), values[len(self.files) :]
            self.window = self.window.for_rows(self.moment)
            self.remarks.append(f"ages in {self.time_unit}")
        read = {(id(roles), role): each for (roles, role), each in zip(extra, values, strict=True)}
        # For each row of the register or, without one, of the log.
        self.unit_dates = {
            role: _joined([read.get((id(roles), role), np.full(roles.table.height, np.nan)) for roles in owners])
            for role in _UNIT_DATES
            if any(each == role for _, each in extra)
        }

    def _read_units(self) -> None:
        table, name = self.table, self.roles.found.get("unit")
        if name is not None:
            refuse(table.columns[name].is_null().to_numpy(), table.place, f"{name} is missing")
        if self.register is None:
            silent = [as_text(file.silent).drop_nulls() for file in self.files if file.silent is not None]
            self.unit, self.names = unit_codes(self.roles, pl.concat(silent) if silent and self.window.given else None)
            self.remarks += table.remarks * (len(self.files) > 1)
            return
        self.unit = self.register.positions(table.columns[name or ""])
        self.names = texts(self.register.names.to_list())
        unknown = self.unit < 0
        outside = (self.moment < self.window.start.moment) | (self.moment > self.window.end.moment)
        if (unknown & ~outside).any():
            names = as_text(table.columns[name or ""].filter(unknown & ~outside)).unique(maintain_order=True)
            others = f" (nor {', '.join(map(repr, names[1:6]))}{' and others' * (len(names) > 6)})" * (len(names) > 1)
            cause = f"asset {names[0]!r} is not in the register, {self.register.table.name}{others}"
            refuse(unknown & ~outside, table.place, cause)
        if unknown.any():
            self.remarks.append(f"{counted(unknown.sum(), 'row')} outside the window, of unknown assets, left out")
        if others := np.count_nonzero(unwanted := ~unknown & ~self.register.wanted[self.unit]):
            self.remarks.append(f"{others:,} rows of the assets that were left out go with them")
            self.unit = np.where(unwanted, -1, self.unit)

    def _place(self, history: History, row: int) -> str:
        return f"{self.table.place(history.row[row])} (unit {self.names[history.unit[row]]})"

    def events(self, drop_duplicates: bool, resolution: float | None) -> Events:
        whole = History(self.unit, self.moment, self.kind, np.arange(len(self.kind), dtype=np.int32))
        history = whole.take(self.unit >= 0) if self.register is not None and np.any(self.unit < 0) else whole
        history = history.take(in_log_order(*history[:3]))
        if len(self.files) > 1 and any("gap" in file.roles.found for file in self.files):
            self._refuse_shared_units()
        if drop_duplicates or "time" in self.files[0].roles.found or "order" in self.files[0].roles.found:
            history = completeness.without_duplicates(history, self.table, drop_duplicates, self.remarks, self.cautions)
        history.check_order(lambda row: self._place(history, row))
        failed_before, assumed_end = np.zeros(len(self.names), bool), False
        retired = np.full(len(self.names), np.nan)
        if self.window.given or self.register is not None or self.unit_dates:
            installed, retired = self._lives_of_units(history)
            assumed_end = self._settle_window(history, installed, retired)
            history, failed_before = watch(
                history,
                installed,
                retired,
                self.window,
                self.unit_length,
                lambda u: f"unit {self.names[u]}",
                self.remarks,
            )
        if not np.any(history.kind != INSTALL):
            raise InputError(self._why_empty(history))
        if self.counts is not None:
            history = history.repeated(self.counts)
        if not assumed_end:
            completeness.doubt_last_rows(history, self.dated, self.cautions)
        if self.dated:
            completeness.doubt_same_days(history, self.moment, DAY / self.unit_length, resolution, self.cautions)
        log = self._assemble(history, failed_before, resolution)
        open_ended = assumed_end or not (self.window.end.given or np.any(history.kind == END))
        return with_calendar(log, history, retired, self.window, self.unit_length, open_ended) if self.dated else log

    def _refuse_shared_units(self) -> None:
        file = np.repeat(np.arange(len(self.files)), [each.table.height for each in self.files])
        last = np.zeros(len(self.names), int)
        last[self.unit] = file
        cause = "the unit is in another file too, and gaps cannot say how their events interleave; give ages or dates"
        refuse((last[self.unit] != file) & (self.unit >= 0), self.table.place, cause)

    def _why_empty(self, history: History) -> str:
        if len(history.kind):
            return (
                f"{self.table.name} has only install rows; say how long the units were watched, with end rows or end="
            )
        said = [
            remark
            for file in self.files
            for remark in file.table.remarks
            if "left out" in remark or "ignored" in remark
        ]
        return f"{self.table.name} has no rows left to read: {'; '.join(said + self.remarks)}"

    def _lives_of_units(self, history: History) -> tuple[PerUnit, PerUnit]:
        """When each unit was installed and retired, as far as the register or a column of the log says."""
        dates = {role: np.full(len(self.names), np.nan) for role in _UNIT_DATES}
        for role, values in self.unit_dates.items():
            if self.register is None:
                dates[role][self.unit[~np.isnan(values)]] = values[~np.isnan(values)]
                refuse(
                    np.abs(values - dates[role][self.unit]) > 0, self.table.place, f"the unit has another {role} date"
                )
            else:
                dates[role] = values.copy()
        installed, retired = dates["installed"] if self.dated else np.zeros(len(self.names)), dates["retired"]

        def place(row: int) -> str:
            return self._place(history, row)

        if self.dated and "retired" in self.unit_dates:  # a unit may be worked on during the day on which it is retired
            last = history.moments_of(history.moment < retired[history.unit] + DAY, len(retired))
            retired = np.where(last > retired, last, retired)
        if self.register is not None:
            refuse(retired < installed, self.register.table.place, "the asset is retired before it is installed")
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
        self.window = self.window._replace(end=Edge(float(self.moment.max())))
        self.cautions.append(
            f"No end was given, so every asset was taken as watched up to the log's last row, on "
            f"{shown_date(self.moment.max())}. Give the day of the export with end= (--end)."
        )
        return True

    def _assemble(self, history: History, failed_before: Bool[np.ndarray, "units"], resolution: float | None) -> Events:
        firsts = np.flatnonzero(history.opens)
        units, kind = history.unit[firsts], history.kind
        gaps = np.diff(history.moment, prepend=0.0)
        gaps /= self.unit_length
        gaps[firsts] = 0.0 if self.dated else np.where(kind[firsts] == INSTALL, 0.0, history.moment[firsts])
        exact = self.files[0].gaps
        if exact is not None and len(self.files) == 1 and len(exact) == len(gaps) and self._untouched:
            gaps = exact
        unknown = (kind[firsts] != INSTALL) & self.dated
        if unknown.any():
            if np.any(lost := unknown & (kind[firsts] == FAILURE)):
                self.cautions.append(
                    f"{counted(lost.sum(), 'unit')} with no install date, and no start=, could be timed only from the "
                    "first failure, which is therefore not counted. Give the dates with register= (--register), or the "
                    "export's first day with start= (--start)."
                )
            kind = kind.copy()
            kind[firsts[lost | (unknown & (kind[firsts] == OPENING))]] = START
            second = np.minimum(firsts + 1, len(kind) - 1)
            renewed = (kind[second] == REPLACE) & (gaps[second] == 0) & (history.unit[second] == units)
            undated = unknown & (kind[firsts] != REPLACE) & ~renewed
        else:
            undated = unknown
        if self.counts is not None:
            gaps[np.flatnonzero(kind == OPENING) + 1] += gaps[kind == OPENING]
            kind = np.where(kind == OPENING, np.int8(INSTALL), kind)
        dropped = np.flatnonzero(kind == INSTALL)
        kept = kind != INSTALL if len(dropped) else slice(None)
        offsets = np.append(firsts, len(kind))
        offsets -= np.searchsorted(dropped, offsets)
        rows, names = history.row[kept], self.names[units]
        recorded, causes = None, ()
        if "cause" in self.roles.found:
            failures = np.zeros(self.table.height + 1, bool)
            failures[rows[kind[kept] == FAILURE]] = True
            modes = self.table.columns[self.roles.found["cause"]].set(pl.Series(~failures[:-1]), None)
            recorded, causes = read_causes(modes, self.remarks)
        columns = self._columns(units)
        labels = Labels(
            names,
            columns,
            causes,
            np.append(self.table.lines, np.int32(-1))[rows],
            self._reading(kind, len(units)),
            self.time_unit,
            str(names[np.argmax(undated)]) if undated.any() else None,
            self._all_cautions(),
            unknown | failed_before[units],
            self.roles.found.get("cause"),
            measure=self.files[0].roles.age_unit(),
            costs=None if self.costs is None else np.append(self.costs, 0.0)[rows] / self._sharing(rows),
        )
        cause_codes = np.append(recorded, np.int8(-1))[rows] if causes and recorded is not None else None
        return Events(gaps[kept], kind[kept], offsets, cause_codes, resolution=resolution, labels=labels)

    def _sharing(self, rows: Int[np.ndarray, "rows"]) -> np.ndarray | int:
        """A row that stands for several failures has one cost for them all."""
        return 1 if self.counts is None else np.append(np.maximum(self.counts, 1), 1)[rows]

    @property
    def _untouched(self) -> bool:
        return self.register is None and self.counts is None and not self.window.given and not self.unit_dates

    def _columns(self, units: Int[np.ndarray, "units"]) -> dict[str, Column]:
        """What is left for `by` and covariates, with one value for each of these units."""
        read = {name for file in self.files for role, name in file.roles.found.items() if not role.startswith("where")}
        names = [name for name in self.table.columns if name not in read]
        columns = {name: self._per_unit(name) for name in names}
        own = Column(np.arange(len(self.names)), self.names)
        if self.register is not None:
            table, found = self.register.table, self.register.roles.found
            claimed = {found.get(role) for role in ("unit", *_UNIT_DATES)}
            columns |= {
                n: read_column(table, n, self.dialect.decimal, self.time_unit)
                for n in table.columns
                if n not in claimed
            }
            columns[found["unit"]] = own
        columns |= {file.roles.found["unit"]: own for file in self.files if "unit" in file.roles.found}
        return {name: column._replace(codes=column.codes[units]) for name, column in columns.items()}

    def _per_unit(self, name: str) -> Column:
        """A value given on any of a unit's rows holds for the unit."""
        table, known = self.table, self.unit >= 0
        # Most columns of a large log, such as order numbers and remarks, show in a few units that they vary.
        for rows in (known & (self.unit < 64), known) if table.height > 10_000 else (known,):
            typed = {name: table.typed[name]} if name in table.typed else {}
            part = Table({name: table.columns[name]}, table.lines, "", table.delimiter, typed=typed).keep(rows)
            column, units = read_column(part, name, self.dialect.decimal, self.time_unit), self.unit[rows]
            shared = np.full(len(self.names), -1, column.codes.dtype)
            np.maximum.at(shared, units, column.codes)
            if (differs := (column.codes >= 0) & (column.codes != shared[units])).any():
                return Column(np.full(len(shared), -1), np.empty(0, str), str(self.names[units[differs].min()]))
        self.remarks += part.remarks
        return Column(shared, column.values)

    def _reading(self, kind: Int[np.ndarray, "rows"], units: int) -> str:
        counts = ", ".join(f"{n:,} {NAMES[k]}" for k in range(END + 1) if (n := np.count_nonzero(kind == k)))
        summary = f"{len(kind):,} rows ({counts}) of {counted(units, 'unit')}"
        if len(self.files) == 1 and self.register is None:
            self.table.remarks += self.remarks
            return self.files[0].roles.line(summary)
        lines = [file.roles.line(counted(file.table.height, "row")) for file in self.files]
        if self.register is not None:
            idle = self.register.wanted & (np.bincount(self.unit[self.unit >= 0], minlength=len(self.names)) == 0)
            lines.append(self.register.roles.line(f"{counted(len(self.names), 'asset')}, {idle.sum():,} with no event"))
        return " ".join([*lines, f"Together: {'; '.join([summary, *dict.fromkeys(self.remarks)])}."])

    def _all_cautions(self) -> tuple[str, ...]:
        for file in self.files:
            doubt_log_columns(file.roles, self.register is not None)
        tables = [file.table for file in self.files]
        if self.register is not None and self.dated:
            doubt_register_columns(self.register.roles)
        tables += [] if self.register is None else [self.register.table]
        return tuple(dict.fromkeys([*(each for table in tables for each in table.cautions), *self.cautions]))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _all_dated(files: list[LogFile], dialect: Dialect, time_unit: str | None) -> bool:
    dated = {file.is_dated(dialect, time_unit): file.table.name for file in files if file.table.height}
    if len(dated) > 1:
        raise InputError(f"{dated[True]} has dates and {dated[False]} has ages, so they cannot be one log")
    return any(dated) if dated else files[0].shows_dates


def _stacked_roles(files: list[LogFile]) -> Roles:
    if len(files) == 1:
        return files[0].roles
    if len({"unit" in file.roles.found for file in files}) > 1:
        raise next(f for f in files if "unit" not in f.roles.found).roles.missing(
            "unit column, as the other files have"
        )
    titles = {role: f.roles.found[role] for f in reversed(files) for role in _SHARED if role in f.roles.found}
    tables = []
    for file in files:
        renamed = {file.roles.found[role]: title for role, title in titles.items() if role in file.roles.found}
        columns = {renamed.get(name, name): column for name, column in file.table.columns.items()}
        tables.append(Table(columns, file.table.lines, file.table.name, file.table.delimiter))
    return Roles(stacked(tables), titles)


def _as_ages(roles: Roles, role: str, dialect: Dialect, time_unit: str | None) -> Numbers:
    """Beside a log of ages, a register's dates say nothing, but the ages at which assets were last seen do."""
    table, name = roles.table, roles.found[role]
    if role == "retired" and not looks_like_dates(table.columns[name]):
        return read_numbers(table, [name], dialect.decimal, time_unit)[name]
    if roles.asked[role] != AUTO:
        raise InputError(f"{table.name}: {name} has dates, but the log has ages; name its dates with time= (--time)")
    del roles.found[role]
    return np.full(table.height, np.nan)
