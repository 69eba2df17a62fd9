"""Reading the histories of repairable units."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from ..data import Events
from ..data.events import END, EVENT_WORDS, FAILURE, PAD, START
from ..data.table import Column, Labels, check_amounts, plain_name, refuse
from ..errors import InputError, check_choice
from .dates import DAY, TIME_UNITS, looks_like_dates, read_dates
from .intake import Table, read_table
from .numbers import read_numbers
from .vocabulary import AUTO, EVENTS, Roles, distinct, distinct_names, read_causes, read_column, recognizer

INSTALL = PAD  # sorts first, and leaves no row behind
_KINDS = {
    word: INSTALL if name == "install" else EVENT_WORDS.index(name) for name, words in EVENTS.items() for word in words
}


def read_events(
    source: Any,
    *,
    unit: str | None = AUTO,
    time: str | None = AUTO,
    gap: str | None = AUTO,
    event: str | None = AUTO,
    cause: str | None = AUTO,
    order: str | None = AUTO,
    codes: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    resolution: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Events:
    """Read a log from a path ("-" for standard input), an open file, or a pandas or Polars frame.

    `unit`, `time` (ages or dates), `gap` (time since the previous row), `event`, `cause` and `order` (of gaps) name
    columns; by default they are found by their usual names, and None ignores one. `codes` translates the log's own
    event words, as in {"1": "failure", "0": "end"}. Dates become ages in `time_unit` (default days). With a
    `resolution`, a zero gap means "shorter than that". `labels.reading` of the result says how the source was read.
    """
    check_choice("time_unit", time_unit, (None, *TIME_UNITS))
    asked = {"unit": unit, "time": time, "gap": gap, "event": event, "cause": cause, "order": order}
    table = read_table(source, recognizer(asked), encoding, delimiter, sheet)
    roles = Roles(table, asked)
    unit_codes, names = _read_units(table, roles)
    vague = _find_clock(roles)
    kind = _read_kinds(table, roles, codes or {})
    undated = None
    if "gap" in roles.found:
        rows, gaps = _read_gaps(table, roles, unit_codes, kind, decimal)
    else:
        moments, divisor = _read_times(table, roles, kind, time_unit, date_order, decimal)
        if vague:
            _refuse_if_gaps(table, roles.found["time"], unit_codes, moments)
        rows = _sorting(unit_codes, moments, kind)
        time_unit = time_unit if divisor is None else time_unit or "days"
    unit_codes, kind, lines = unit_codes[rows], kind[rows], table.lines[rows]
    opens = np.append(True, unit_codes[1:] != unit_codes[:-1])
    if "time" in roles.found:
        gaps = _gaps_between(moments[rows], np.flatnonzero(opens), kind, divisor)
    _check_order(kind, opens, lambda row: f"{table.name}, row {lines[row]} (unit {names[unit_codes[row]]})")
    if "time" in roles.found and divisor is not None and np.any(bare := opens & (kind != INSTALL)):
        undated = str(names[unit_codes[np.argmax(bare)]])
        kind = np.where(bare & (kind == FAILURE), np.int8(START), kind)
        table.remarks.append("units without an install row are timed from their first row, which counts as no failure")

    recorded, causes = None, ()
    if roles.find("cause"):
        failures = pl.Series(_unsorted(kind == FAILURE, rows))
        recorded, causes = read_causes(table.columns[roles.found["cause"]].set(~failures, None), table.remarks)
    columns = {n: _per_unit(read_column(table, n, decimal), rows, unit_codes, names) for n in roles.unclaimed()}
    if "unit" in roles.found:
        columns[roles.found["unit"]] = Column(np.arange(len(names)), names)
    kept: Any = kind != INSTALL
    firsts = np.append(np.flatnonzero(opens), len(kind))
    offsets = firsts - np.searchsorted(np.flatnonzero(~kept), firsts)
    kept = slice(None) if offsets[-1] == len(kind) else kept
    if offsets[-1] == 0:
        raise InputError(f"{table.name} has only install rows; add end rows to say how long the units were watched")
    counts = ", ".join(
        f"{n:,} {EVENT_WORDS[k] or 'install'}" for k in range(END + 1) if (n := np.count_nonzero(kind == k))
    )
    summary = f"{len(kind):,} rows ({counts}) of {len(names):,} unit{'s' * (len(names) > 1)}"
    reading = f"Read {table.name}: " + "; ".join([summary, roles.describe(), *table.remarks]) + "."
    labels = Labels(names, columns, causes, lines[kept], reading, time_unit, undated)
    cause_codes = recorded[rows][kept] if causes and recorded is not None else None
    return Events(gaps[kept], kind[kept], offsets, cause_codes, resolution=resolution, labels=labels)


def _unsorted(values: np.ndarray, rows: Any) -> np.ndarray:
    original = np.empty_like(values)
    original[rows] = values
    return original


def _read_units(table: Table, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    name = roles.find("unit")
    if name is None:
        table.remarks.append("no unit column, so all rows are one unit")
        return np.zeros(len(table.lines), int), np.array(["1"])
    column = table.columns[name]
    refuse(column.is_null().to_numpy(), table.place, f"{name} is missing")
    runs = column.rle()  # logs are usually in unit order, and then only the runs need hashing
    codes, names = distinct_names(runs.struct.field("value"), table.remarks)
    return np.repeat(codes, runs.struct.field("len").to_numpy()), names


def _find_clock(roles: Roles) -> bool:
    """Settle on a time or a gap column. True if its name, such as "hours", could mean either."""
    if {"time", "gap"} <= roles.found.keys():
        raise InputError("give either time or gap, not both")
    if {"time", "gap"} & roles.found.keys():
        return False
    if roles.find("time", "time", "date", only=True):
        others = roles.candidates("measure") if plain_name(roles.found["time"]) != "time" else []
        roles.table.remarks += [f"{name!r} was not used as the time" for name in others]
        return False
    if roles.find("gap", only=True):
        return False
    if roles.find("time", "measure", only=True):
        return True
    raise roles.missing("time or gap column; name one with time= or gap= (--time, --gap)")


def _read_kinds(table: Table, roles: Roles, codes: Mapping[str, str]) -> np.ndarray:
    kinds = dict(_KINDS)
    for word, meaning in codes.items():
        check_choice(f"the meaning of code {word!r}", meaning, tuple(EVENTS))
        kinds[plain_name(str(word)) if str(word)[:1] != "-" else str(word)] = _KINDS[meaning]
    if not any(plain_name(name) == "event" for name in table.columns):
        roles.find_by_content("event", list(kinds))
    name = roles.find("event", "event", "failed", "censored")
    if name is None:
        table.remarks.append("no event column, so every row is a failure")
        return np.full(len(table.lines), FAILURE, np.int8)
    index, words = distinct(table.columns[name])
    meanings = [kinds.get(word, kinds.get(plain_name(word), -1) if word[0] != "-" else -1) for word in words]
    kind = np.array([*meanings, FAILURE], np.int8).take(index)
    advice = f"is none of {', '.join(EVENTS)}; translate it with codes= (--codes WORD=failure,WORD=pm)"
    refuse(kind < 0, table.place, f"{name} {advice}", table.columns[name])
    table.remarks += [
        f"{word!r} = {EVENT_WORDS[k] or 'install'}"
        for word, k in zip(words.tolist(), meanings, strict=True)
        if word.lower() not in EVENTS
    ]
    if blanks := table.columns[name].null_count():
        table.remarks.append(f"{blanks} blank event{'s' * (blanks > 1)} = failure")
    return kind


def _sorting(*keys: np.ndarray) -> Any:
    """The stable order by these keys, the first being the main one."""
    settled = np.zeros(len(keys[0]) - 1, bool)
    for key in keys:
        if np.any((key[1:] < key[:-1]) & ~settled):
            if key is keys[-1]:  # only ties are out of order, so only they need move
                rows, tied = (
                    np.arange(len(key)),
                    np.flatnonzero(np.append(~settled, False) | np.append(False, ~settled)),
                )
                rows[tied] = tied[np.lexsort((key[tied], np.cumsum(np.append(True, settled)[tied])))]
                return rows
            frame = pl.DataFrame({str(n): each for n, each in enumerate(keys)})
            return frame.select(pl.arg_sort_by(frame.columns, maintain_order=True)).to_series().to_numpy()
        settled |= key[1:] > key[:-1]
    return slice(None)


def _read_gaps(table: Table, roles: Roles, units: np.ndarray, kind: np.ndarray, decimal: str | None) -> tuple:
    name, order = roles.found["gap"], roles.find("order")
    numbers = read_numbers(table, [name] if order is None else [name, order], decimal)
    gaps = np.where((kind == INSTALL) & np.isnan(numbers[name]), 0.0, numbers[name])
    check_amounts(name, gaps, table.place)
    refuse((kind == INSTALL) & (gaps > 0), table.place, "an install row is age zero, so its gap must be 0", gaps)
    if order is not None:
        refuse(np.isnan(numbers[order]), table.place, f"{order} is missing")
    rows = np.arange(len(gaps))[_sorting(units, *([] if order is None else [numbers[order]]))]
    gaps = gaps[rows]
    # Events at one time take the stated order; the gap belongs to whichever then comes first.
    return rows[_sorting(units[rows], np.cumsum(gaps > 0), kind[rows])], gaps


def _read_times(
    table: Table, roles: Roles, kind: np.ndarray, time_unit: str | None, date_order: str | None, decimal: str | None
) -> tuple[np.ndarray, float | None]:
    """Ages, with None; or moments on a calendar, with the length of the time unit."""
    name = roles.found["time"]
    if looks_like_dates(table.columns[name]):
        table.remarks.append(f"ages in {time_unit or 'days'}")
        return read_dates(table, name, date_order), TIME_UNITS[time_unit or "days"]
    times = read_numbers(table, [name], decimal)[name]
    check_amounts(name, times, table.place)
    if times.min() > 10_000 and times.max() < 80_000:
        if name in Roles(table, {}).candidates("date"):
            table.remarks.append(f"spreadsheet day numbers; ages in {time_unit or 'days'}")
            return times, TIME_UNITS[time_unit or "days"] / DAY
        if time_unit not in (None, "days") and np.any(kind == INSTALL):
            raise InputError(
                f"{table.name}: {name} may hold a spreadsheet's day numbers, or readings in {time_unit}. For dates, "
                "name the column 'date'; for readings, leave out time_unit= (--time-unit)."
            )
    return times, None


def _refuse_if_gaps(table: Table, name: str, units: np.ndarray, times: np.ndarray) -> None:
    rows = _sorting(units)
    falls = (np.diff(times[rows]) < 0) & (np.diff(units[rows]) == 0)
    if falls.any():
        raise InputError(
            f"{table.name}, row {table.lines[rows][np.argmax(falls) + 1]}: {name} falls, so it may hold "
            "ages out of order or times between events. "
            f"Say which with time={name!r} or gap={name!r} (--time, --gap)."
        )


def _gaps_between(moments: np.ndarray, opens: np.ndarray, kind: np.ndarray, divisor: float | None) -> np.ndarray:
    gaps = np.zeros(len(moments))
    np.subtract(moments[1:], moments[:-1], out=gaps[1:])
    gaps /= divisor or 1.0
    gaps[opens] = np.where(kind[opens] == INSTALL, 0.0, moments[opens]) if divisor is None else 0.0
    return gaps


def _check_order(kind: np.ndarray, opens: np.ndarray, place: Any) -> None:
    before = np.roll(kind, 1)
    refuse(~opens & (before == END), place, "an event after the unit's end")
    refuse(~opens & (kind == INSTALL), place, "install is not the unit's first event (a later one is a replace)")
    refuse(~opens & (kind == START) & (before != INSTALL), place, "start comes after other events of the unit")


def _per_unit(column: Column, rows: Any, units: np.ndarray, names: np.ndarray) -> Column:
    """A value given on any of a unit's rows holds for the unit."""
    codes = column.codes[rows]
    shared = np.maximum.reduceat(codes, np.flatnonzero(np.append(True, units[1:] != units[:-1])))
    differs = (codes >= 0) & (codes != shared[units])
    return Column(shared, column.values, str(names[units[np.argmax(differs)]]) if differs.any() else None)
