"""A second file of readings, by date or by age, joined to a log or to lives."""

import numpy as np
import polars as pl
from jaxtyping import Float

from ...data.clock import DAY, TIME_UNITS
from ...data.either import failures_in
from ...data.kinds import FAILURE, REPLACE, START
from ...data.plain_events import PlainEvents
from ...data.plain_lifetimes import PlainLifetimes
from ...data.spells import SAME_TIME, origins
from ...data.table import (
    WINDOWS_OF,
    Column,
    Index,
    cells_at,
    evolve,
    plain_name,
    value_names,
    with_cautions,
    with_labels,
)
from ...errors import InputError
from ..cells.dates import read_dates
from ..cells.intake import read_table
from ..cells.numbers import read_numbers
from ..cells.table import Integers, Numbers, counted
from ..options import Options
from ..readings import Read
from ..roles.finding import BY_NAME, Roles
from ..roles.values import distinct_names, name_keys
from .series import (
    as_conditions,
    blanks_in,
    compact,
    for_covariates,
    holds_dates,
    in_order,
    plain,
    with_months_as_dates,
)

Data = PlainEvents | PlainLifetimes
Ages = Float[np.ndarray, "units"]
REGULAR, STALE = 8, 5  # readings of a unit; and their usual intervals, after which the last is old


def _names_of_units(data: Data) -> Column | None:
    if isinstance(data, PlainLifetimes):
        return data.labels.columns.get("unit")
    return data.labels.columns.get(WINDOWS_OF) or Column(np.arange(data.size), data.units)


def _positions(own: Column, names: np.ndarray) -> Integers:
    """For each unit, the place of its value among the `names`; -1 if that is not there."""
    keys = [name_keys(pl.Series(value_names(each).tolist(), dtype=pl.String)).to_list() for each in (own.values, names)]
    places = {key: n for n, key in enumerate(keys[1])}
    return np.array([*(places.get(key, -1) for key in keys[0]), -1])[own.codes]


def _find_clock(roles: Roles) -> str:
    table = roles.table
    dated = [name for name in table.columns if holds_dates(table.columns[name])]
    named = roles.candidates("date", "time", "measure", "lower", "entry") + [
        n for n in table.columns if plain_name(n) in ("start", "from")
    ]
    if not (names := [name for name in named if name in dated] or dated[:1] * (len(dated) == 1) or named):
        raise roles.missing("column of dates or ages; name it 'date' or 'age'")
    return roles.take("time", names[0], BY_NAME if names[0] in named else "it holds dates")


def _find_key(roles: Roles, data: Data) -> tuple[Integers, Integers]:
    """Each row's series, and each unit's. Readings are of units, or of a column such as the site, or of all."""
    table, units, free = roles.table, _names_of_units(data), roles.unclaimed()
    shared = {name: data.labels.columns.get(data.labels.spelling(name) or "") for name in free}
    worded = [name for name in free if table.columns[name].head(1000).cast(pl.Float64, strict=False).is_null().all()]
    tries = [(name, units) for name in roles.candidates("unit")] + [(n, shared[n]) for n in free]
    for name, own in (each for each in (*tries, *((name, units) for name in worded)) if each[1] is not None):
        codes, names = distinct_names(table.columns[name], [])
        if np.any((found := _positions(own, names)) >= 0):  # type: ignore[arg-type]
            table.refuse(codes < 0, f"{name} is missing")
            roles.take("unit", name, "its values name units of the data")
            if strays := len(names) - len(np.unique(found[found >= 0])):
                table.remarks.append(f"{counted(strays, 'value')} of {name} not in the data")
            return codes, found
    for name in roles.candidates("unit")[:1]:
        how = (
            "name their column with unit= (--unit)"
            if units is None
            else f"theirs begin {value_names(units.values[:1])[0]}"
        )
        raise InputError(
            f"{table.name}: no value of {name}, such as {table.columns[name][0]}, names a unit of the data; {how}"
        )
    table.remarks.append("no column of units, so the readings hold for all")
    return np.zeros(table.height, int), np.zeros(data.size, int)


def _has_clock_times(data: Data, length: float) -> bool:
    if isinstance(data, PlainEvents):
        moments = (origins(data)[data.unit_of_rows()] + data.ages())[data.kind == FAILURE]
    else:
        moments = (origins(data) + data.time)[data.failed & ~data.intervals]
    days = moments * length / DAY
    return bool(np.any(np.abs(days - np.round(days)) > 1e-6))


def _clock(roles: Roles, data: Data, options: Options, series: Integers, of_units: Integers) -> Numbers:
    table, name, labels = roles.table, roles.found["time"], data.labels
    if holds_dates(table.columns[name]):
        if labels.today is None or labels.time_unit is None:
            raise InputError(f"{table.name}: {name} has dates, but the data have only ages; give the readings by age")
        moments, length = read_dates([(table, name)], options.dialect)[0], TIME_UNITS[labels.time_unit]
        if not np.any(moments % DAY > 0) and _has_clock_times(data, length):
            table.remarks.append(
                "failures have clock times and readings have not, so each counts from the end of its day"
            )
            moments = moments + DAY
        return moments / length
    ages, origin = read_numbers(table, [name], options.decimal, labels.time_unit)[name], np.zeros(series.max() + 2)
    if labels.today is not None:
        origin[of_units] = origins(data)
        if not np.allclose(origin[of_units][of_units >= 0], origins(data)[of_units >= 0], rtol=1e-9):
            raise InputError(
                f"{table.name}: readings by age cannot serve units that were new on different dates; give dates"
            )
    return ages + origin[series]


def _lives_from(parts: PlainLifetimes, first: Ages) -> PlainLifetimes:
    entry = np.maximum(0.0 if parts.entry is None else parts.entry, first)
    kept = np.flatnonzero((parts.time > entry) | ((parts.time == entry) & (parts.intervals | ~parts.failed)))
    return evolve(parts, entry=entry).take(kept)


def _log_from(log: PlainEvents, first: Ages) -> PlainEvents:
    """A later start. Its age counts from the last replacement before it."""
    unit, age = log.unit_of_rows(), log.ages()
    late = first > log.unit_sums(np.where(log.kind == START, log.gap, 0.0))
    kept, born = ~late[unit] | (age > first[unit]), np.zeros(log.size)
    np.maximum.at(born, unit[~kept & (log.kind == REPLACE)], age[~kept & (log.kind == REPLACE)])
    units, rows = np.unique(unit[kept]), np.flatnonzero(kept)
    late_units = units[late[units]]
    places = np.searchsorted(unit[rows], late_units)
    source, kind = np.insert(rows, places, rows[places]), np.insert(log.kind[rows], places, START)
    ages = np.insert(age[rows], places, first[late_units]) - born[unit[source]]
    gap = np.where(np.diff(unit[source], prepend=-1) != 0, ages, np.diff(ages, prepend=0.0))
    labels = evolve(
        log.labels, origin=origins(log) + born, reach=None if log.labels.reach is None else log.labels.reach - born
    )
    cause = None if log.cause is None else np.where(kind == START, np.int8(-1), log.cause[source])
    offsets = np.append(np.searchsorted(unit[source], units), len(source))
    return PlainEvents(gap, kind, offsets, cause, log.resolution, labels.take(units, source))


def _first_readings(data: Data) -> Ages:
    """The age from which each unit has every column of numbers that it ever has. A sparse column does not count."""
    conditions, origin = data.labels.conditions[-1], origins(data)
    low, high = conditions.offsets[conditions.series], conditions.offsets[conditions.series + 1]
    first = low
    for cells in (each for each in conditions.columns.values() if isinstance(each, np.ndarray)):
        known = np.append(np.flatnonzero(~np.isnan(cells)), len(cells))
        own = known[np.searchsorted(known, low)]
        first = np.maximum(first, np.where((own < high) & (2 * len(known) > len(cells)), own, low))
    ages = np.where(low < high, np.append(conditions.time, 0)[first] - origin, np.inf)
    return np.where(ages > SAME_TIME * np.abs(origin), ages, 0.0)


def _some_names(data: Data, chosen: np.ndarray) -> str:
    if (units := _names_of_units(data)) is None:
        return ""
    names = value_names(units.values[np.unique(units.codes[chosen])]).tolist()
    return f" ({', '.join(names[:6])}{' and others' * (len(names) > 6)})"


def _from_first_reading(data: Data, name: str) -> Data:
    first = _first_readings(data)
    if np.all(gone := first >= data.unit_ends()):
        raise InputError(f"{name} has no reading from before the end of any unit's record")
    cut = _log_from(data, first) if isinstance(data, PlainEvents) else _lives_from(data, first)
    if not np.any(first > 0):
        return data
    whole = f" So are {counted(gone.sum(), 'whole record')}{_some_names(data, gone)}." * bool(gone.any())
    late = ' Units then start late, so a model of maintenance needs late_start="no-renewal" (--late-start).'
    lost = counted(failures_in(data) - failures_in(cut), "failure")
    caution = f"The time before each unit's first reading in {name} is left out, with {lost} in it.{whole}"
    return with_cautions(cut, caution + late * isinstance(data, PlainEvents))


def _doubt_old_readings(data: Data, name: str) -> Data:
    """Readings that come regularly, and then stop. A schedule of a few steps is meant to hold."""
    conditions, ends = data.labels.conditions[-1], data.unit_ends()
    low, high = conditions.offsets[conditions.series], conditions.offsets[conditions.series + 1]
    steps = np.delete(np.diff(conditions.time, append=0), conditions.offsets[1:][np.diff(conditions.offsets) > 0] - 1)
    if np.median(high - low) < REGULAR:
        return data
    since = np.where(low < high, origins(data) + ends - conditions.time[high - 1], 0.0)
    if not (old := since > max(STALE * np.median(steps), np.quantile(steps, 0.99))).any():
        return data
    return with_cautions(
        data,
        f"In {name}, the readings of {counted(old.sum(), 'record')}{_some_names(data, old)} stop early, by up to "
        f"{since.max():,.4g} {data.labels.age_unit or 'of age'}. The last is taken to hold from then on.",
    )


def _without_repeats(roles: Roles, rows: Index, series: Integers, time: Numbers, columns: dict) -> None:
    """Two rows of one moment may hold different columns, but must not disagree."""
    again = (series[1:] == series[:-1]) & (time[1:] == time[:-1])
    for name, cells in columns.items() if again.any() else ():
        known = ~blanks_in(cells)
        clash = np.zeros(roles.table.height, bool)
        clash[rows[1:]] = again & known[1:] & known[:-1] & (plain(cells)[1:] != plain(cells)[:-1])
        whose = "the same unit and time" if "unit" in roles.found else "the same time, and no column names the units"
        roles.table.refuse(clash, f"{name} differs from another row's at {whose}")


def with_conditions(read: Read) -> Read:
    options, data = read.options, read.data
    if options.conditions is None:
        blank_at_first = options.layout == "snapshots" and options.unmatched == "drop" and data.labels.conditions
        return read._replace(data=_from_first_reading(data, read.files[0].table.name)) if blank_at_first else read
    table = read_table(options.conditions, options.recognizer, options.dialect._replace(sheet=None))
    roles = Roles(with_months_as_dates(table), {})
    roles.layout, clock = "conditions", _find_clock(roles)
    series, of_units = _find_key(roles, data)
    if not (names := roles.unclaimed()):
        raise roles.missing("column of readings")
    time = _clock(roles, data, options, series, of_units)
    table.refuse(~np.isfinite(time), f"{clock} is missing")
    rows = np.arange(table.height) if (order := in_order(series, time)) is None else order
    columns = {name: cells_at(compact(table, name, options.decimal), rows) for name in names}
    _without_repeats(roles, rows, series[rows], time[rows], columns)
    conditions = as_conditions(of_units, series[rows], time[rows], columns, table.remarks)
    hidden = {data.labels.spelling(name) for name in names}
    data = with_labels(
        data,
        columns={name: column for name, column in data.labels.columns.items() if name not in hidden},
        conditions=(*data.labels.conditions, conditions),
        origin=origins(data),
        reading=f"{data.labels.reading} {for_covariates(roles.line(counted(table.height, 'reading')))}",
        cautions=(*data.labels.cautions, *table.cautions),
    )
    data = _from_first_reading(data, table.name) if options.unmatched == "drop" else data
    return read._replace(data=_doubt_old_readings(data, table.name), conditions=roles)
