"""From the rows that were watched to the table of a log, with its labels."""

import numpy as np
import polars as pl
from jaxtyping import Int

from ...data.kinds import END, FAILURE, INSPECTION, START
from ...data.plain_events import PlainEvents
from ...data.table import WINDOWS_OF, Column, Conditions, Labels, cells_at, texts, with_cautions, with_labels
from ..cells.table import Integers, Table, counted
from ..evidence.cautions import doubt_log_columns, doubt_register_columns
from ..evidence.snapshots import IF_SNAPSHOTS, looks_like_snapshots
from ..roles.grades import doubt_order, read_grades
from ..roles.meanings import INSTALL, NAMES
from ..roles.values import read_causes, read_cells, read_column
from .calendar import with_calendar
from .fleet import UNIT_DATES, Fleet, Watch
from .history import OPENING
from .plausibility import implausible_log
from .series import as_conditions


def assembled(fleet: Fleet, watch: Watch) -> PlainEvents:
    log = _table(fleet, watch)
    used = np.zeros(fleet.table.height + 1, bool)
    used[watch.history.row] = True
    for file, rows in zip(fleet.files, np.split(used, np.cumsum([f.table.height for f in fleet.files])), strict=False):
        file.roles.rows_used = file.table.lines[rows]
    if fleet.dated:
        log = with_calendar(log, fleet, watch)
    if WINDOWS_OF in log.labels.columns:  # only a unit's last window can be in service
        earlier = np.diff(log.labels.columns[WINDOWS_OF].codes, append=-1) == 0
        log = with_labels(log, retired=earlier if log.labels.retired is None else earlier | log.labels.retired)
    return with_cautions(log, *implausible_log(log))


def _window_names(fleet: Fleet, owner: Int[np.ndarray, "windows"]) -> np.ndarray:
    """A unit's last window has its name."""
    earlier, names = np.diff(owner, append=-1) == 0, fleet.names[owner]
    if not earlier.any():
        return names
    number = np.arange(len(owner)) - np.searchsorted(owner, owner) + 1
    fleet.cautions.append(
        f"{counted(len(np.unique(owner[earlier])), 'unit')} had several windows of observation. Each window counts as "
        "a unit that enters late, at its true age: frailty and hidden states are not carried from one to the next."
    )
    return texts([f"{name} (window {n})" if old else name for name, n, old in zip(names, number, earlier, strict=True)])


def _table(fleet: Fleet, watch: Watch) -> PlainEvents:
    history, resolution = watch.history, fleet.options.resolution
    firsts = np.flatnonzero(history.opens)
    units, kind = history.unit[firsts], history.kind
    gaps = np.diff(history.moment, prepend=0.0)
    gaps /= fleet.unit_length
    gaps[firsts] = 0.0 if fleet.dated else np.where(kind[firsts] == INSTALL, 0.0, history.moment[firsts])
    origin = history.moment[firsts] / fleet.unit_length - gaps[firsts]
    exact = fleet.files[0].gaps  # as given, free of the rounding in sums and differences
    if exact is not None and len(exact) == len(gaps) and len(watch.owner) == len(fleet.names) and _untouched(fleet):
        gaps = exact
    unknown = (kind[firsts] != INSTALL) & fleet.dated
    if unknown.any():
        if np.any(lost := unknown & (kind[firsts] == FAILURE)):
            fleet.cautions.append(
                f"{counted(lost.sum(), 'unit')} with no install date, and no start=, could be timed only from the "
                "first failure, which is therefore not counted. Give the dates with register= (--register), or the "
                "export's first day with start= (--start)."
            )
        kind = kind.copy()
        kind[firsts[lost | (unknown & (kind[firsts] == OPENING))]] = START
    undated = history.of_unknown_age() & fleet.dated
    if fleet.counts is not None:
        gaps[np.flatnonzero(kind == OPENING) + 1] += gaps[kind == OPENING]
        kind = np.where(kind == OPENING, np.int8(INSTALL), kind)
    dropped = np.flatnonzero(kind == INSTALL)
    kept = kind != INSTALL if len(dropped) else slice(None)
    offsets = np.append(firsts, len(kind))
    offsets -= np.searchsorted(dropped, offsets)
    rows, owners = history.row[kept], watch.owner[units]
    names = _window_names(fleet, owners)
    recorded, causes = None, ()
    if "cause" in fleet.roles.found:
        failures = np.zeros(fleet.table.height + 1, bool)
        failures[rows[kind[kept] == FAILURE]] = True
        modes = fleet.table.columns[fleet.roles.found["cause"]].set(pl.Series(~failures[:-1]), None)
        recorded, causes = read_causes(modes, fleet.remarks)
    graded, grades = _with_grades(fleet, kind[kept], rows, history.unit[kept])
    columns = _columns(fleet, owners)
    conditions = _by_spell(fleet, owners, [name for name, each in columns.items() if each.varies_in is not None])
    columns = {name: each for name, each in columns.items() if not (conditions and each.varies_in)}
    if np.any(np.diff(owners) == 0):
        columns[WINDOWS_OF] = Column(owners, fleet.names)
    labels = Labels(
        units=names,
        columns=columns,
        causes=causes,
        grades=grades,
        lines=np.append(fleet.table.lines, np.int32(-1))[rows],
        reading=_reading(fleet, kind, len(np.unique(owners)) if WINDOWS_OF in columns else len(owners)),
        time_unit=fleet.time_unit,
        undated=str(names[np.argmax(undated)]) if undated.any() else None,
        cautions=_all_cautions(fleet),
        used=unknown | watch.failed_before[units],
        cause_column=fleet.roles.found.get("cause"),
        conditions=conditions,
        origin=origin if fleet.has_spells or fleet.options.conditions is not None else None,
        measure=fleet.files[0].roles.age_unit(),
        costs=None if fleet.costs is None else _costs(fleet, fleet.costs, rows, graded),
    )
    cause_codes = np.append(recorded, np.int8(-1))[rows] if causes and recorded is not None else None
    return PlainEvents(gaps[kept], graded, offsets, cause_codes, resolution, labels)


def _with_grades(fleet: Fleet, kind: Integers, rows: Integers, unit: Integers) -> tuple[Integers, tuple[str, ...]]:
    if "grade" not in fleet.roles.found or not len(inspections := np.flatnonzero(kind == INSPECTION)):
        return kind, ()

    def place(number: int) -> str:
        row = rows[inspections[number]]
        return f"{fleet.table.place(row)} (unit {fleet.names[fleet.unit[row]]})"

    column = fleet.table.columns[name := fleet.roles.found["grade"]].gather(rows[inspections]).alias(name)
    grade, names = read_grades(column, place, fleet.options.grades, fleet.remarks)
    kind = kind.copy()
    kind[inspections] += grade
    fleet.cautions += doubt_order(kind, unit, names)
    return kind, names


def _costs(fleet: Fleet, costs: np.ndarray, rows: Integers, kind: Integers) -> np.ndarray:
    """A row that stands for several failures has one cost for them all; so has planned work with its inspection."""
    added = (kind >= INSPECTION) & (np.append(fleet.kind, 0)[rows] != INSPECTION)
    sharing = 1 if fleet.counts is None else np.append(np.maximum(fleet.counts, 1), 1)[rows]
    return np.append(costs, 0.0)[rows] / sharing * ~added


def _untouched(fleet: Fleet) -> bool:
    """Whether the log is one file, and no option has added, moved or merged its rows."""
    plain = fleet.register is None and fleet.counts is None and not fleet.window.given and not fleet.unit_dates
    return plain and len(fleet.files) == 1 and fleet.options.merge_within is None


def _columns(fleet: Fleet, units: Int[np.ndarray, "units"]) -> dict[str, Column]:
    """What is left for `by` and covariates, with one value for each of these units."""
    read = {name for file in fleet.files for role, name in file.roles.found.items() if not role.startswith("where")}
    names = [name for name in fleet.table.columns if name not in read]
    columns = {name: _per_unit(fleet, name) for name in names}
    own = Column(np.arange(len(fleet.names)), fleet.names)
    if fleet.register is not None:
        table, found = fleet.register.table, fleet.register.roles.found
        claimed = {found.get(role) for role in ("unit", *UNIT_DATES)}
        unclaimed = [name for name in table.columns if name not in claimed]
        columns |= {name: read_column(table, name, fleet.dialect.decimal, fleet.time_unit) for name in unclaimed}
        columns[found["unit"]] = own
    columns |= {file.roles.found["unit"]: own for file in fleet.files if "unit" in file.roles.found}
    return {name: column._replace(codes=column.codes[units]) for name, column in columns.items()}


def _by_spell(fleet: Fleet, units: Int[np.ndarray, "units"], names: list[str]) -> tuple[Conditions, ...]:
    """In a table of spells, a column that varies holds from the start of each."""
    if fleet.opened is None or not names:
        return ()
    rows = np.flatnonzero((fleet.unit >= 0) & ~np.isnan(fleet.opened))
    rows = rows[np.lexsort((fleet.moment[rows], fleet.opened[rows], fleet.unit[rows]))]
    columns = {
        name: cells_at(read_cells(fleet.table, name, fleet.dialect.decimal, fleet.time_unit), rows) for name in names
    }
    return (as_conditions(units, fleet.unit[rows], fleet.opened[rows] / fleet.unit_length, columns, []),)


def _per_unit(fleet: Fleet, name: str) -> Column:
    """A value given on any of a unit's rows holds for the unit."""
    table, known = fleet.table, fleet.unit >= 0
    # Most columns of a large log, such as order numbers and remarks, show in a few units that they vary.
    for rows in (known & (fleet.unit < 64), known) if table.height > 10_000 else (known,):
        typed = {name: table.typed[name]} if name in table.typed else {}
        part = Table({name: table.columns[name]}, table.lines, "", table.delimiter, typed=typed).keep(rows)
        column, units = read_column(part, name, fleet.dialect.decimal, fleet.time_unit), fleet.unit[rows]
        shared = np.full(len(fleet.names), -1, column.codes.dtype)
        np.maximum.at(shared, units, column.codes)
        if (differs := (column.codes >= 0) & (column.codes != shared[units])).any():
            return Column(np.full(len(shared), -1), np.empty(0, str), str(fleet.names[units[differs].min()]))
    fleet.remarks += part.remarks
    return Column(shared, column.values)


def _reading(fleet: Fleet, kind: Integers, units: int) -> str:
    kind = kind if fleet.dated or np.any(fleet.kind == INSTALL) else kind[kind != INSTALL]  # windows add their own
    counts = ", ".join(f"{n:,} {NAMES[k]}" for k in (*range(END + 1), INSPECTION) if (n := np.count_nonzero(kind == k)))
    summary = f"{len(kind):,} rows ({counts}) of {counted(units, 'unit')}"
    if len(fleet.files) == 1 and fleet.register is None:
        return fleet.files[0].roles.line(summary, *fleet.remarks)
    lines = [file.roles.line(counted(file.table.height, "row")) for file in fleet.files]
    if fleet.register is not None:
        idle = fleet.register.wanted & (np.bincount(fleet.unit[fleet.unit >= 0], minlength=len(fleet.names)) == 0)
        lines.append(fleet.register.roles.line(f"{counted(len(fleet.names), 'asset')}, {idle.sum():,} with no event"))
    return " ".join([*lines, f"Together: {'; '.join([summary, *dict.fromkeys(fleet.remarks)])}."])


def _all_cautions(fleet: Fleet) -> tuple[str, ...]:
    for file in fleet.files:
        doubt_log_columns(file.roles, file.seen, fleet.register is not None)
        if not fleet.has_spells and looks_like_snapshots(file.table, fleet.dialect):
            file.table.cautions.append(f"Each row was read as an event, which is probably wrong. {IF_SNAPSHOTS}")
    tables = [file.table for file in fleet.files]
    if fleet.register is not None and fleet.dated:
        doubt_register_columns(fleet.register.roles)
    tables += [] if fleet.register is None else [fleet.register.table]
    return tuple(dict.fromkeys([*(each for table in tables for each in table.cautions), *fleet.cautions]))
