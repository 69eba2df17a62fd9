"""A table with a row for each life, given by its age, by two bounds, or by two dates."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data.clock import DAY, TIME_UNITS
from ...data.service import ended_early
from ...data.spells import next_spells
from ...data.table import check_amounts, refuse
from ...errors import InputError
from ..cells.intake import Dialect
from ..cells.numbers import duration_unit, read_numbers
from ..cells.table import Integers, Mask, Numbers, Table, counted
from ..evidence.cautions import doubt_measures
from ..options import LIFE_DATES, Options
from ..roles.finding import BY_NAME, Roles
from ..roles.meanings import BEFORE, BETWEEN, BLANK, CENSORED, FAILED
from ..roles.values import distinct_names
from ..roles.vocabulary import AUTO, hints_at
from .plausibility import check_dated, doubt_last_date, doubt_saved_end, doubt_stray_dates
from .window import Window, read_dates_and_window

States = Integers
AMOUNTS = ("time", "lower", "upper", "count", "entry")


class Lives(NamedTuple):
    """In each row, so many `parts` failed at `time` or in (time, upper], or were still working at `time`."""

    time: Numbers
    failed: Mask
    row: Integers  # of the table
    upper: Numbers | None = None
    parts: Numbers | None = None
    entry: Numbers | None = None
    reach: Numbers | None = None  # this and the rest are as in `Labels`
    retired: Mask | None = None
    unlisted: Float[np.ndarray, "rows 2"] | None = None
    today: float | None = None
    time_unit: str | None = None
    part: Integers | None = None
    resumes: Numbers | None = None
    limit: Numbers | None = None
    lead: float = 0.0  # as in `Claims`

    def take(self, rows: np.ndarray) -> "Lives":
        return Lives(*(each[rows] if isinstance(each, np.ndarray) else each for each in self))  # type: ignore[arg-type]

    def nonzero(self) -> "Lives":
        """The rows that hold some parts, in the table's order."""
        rows = np.arange(len(self.row)) if self.parts is None else np.flatnonzero(self.parts > 0)
        return self.take(rows[np.argsort(self.row[rows], kind="stable")])


def lives_from_ages(roles: Roles, states: States | None, dialect: Dialect, time_unit: str | None) -> Lives:
    table = roles.table
    if states is not None and np.any(states == BETWEEN):
        roles.find("lower"), roles.find("upper")
    names = {role: name for role, name in roles.found.items() if role in AMOUNTS}
    ages = [name for role, name in names.items() if role != "count"]
    roles.refuse_faults()
    doubt_measures(roles, ages)
    time_unit = duration_unit(table, ages, time_unit)
    numbers = read_numbers(table, list(names.values()), dialect.decimal, time_unit)
    values = {role: numbers[name] for role, name in names.items()}
    states = np.full(table.height, FAILED, np.int8) if states is None else states
    if {"failed", "censored"} & roles.found.keys() and {"lower", "upper"} <= values.keys():
        exact = (states == FAILED) & np.isnan(values["upper"])  # as R writes it, with the first bound alone
        values["upper"] = np.where(exact, values["lower"], values["upper"])
    time, upper, failed = _bounds(table, values, states, names.get("time", "time"))
    entry = np.where(np.isnan(values["entry"]), 0.0, values["entry"]) if "entry" in values else None
    return Lives(time, failed, np.arange(table.height), upper, values.get("count"), entry, time_unit=time_unit)


def with_limits(roles: Roles, lives: Lives, dialect: Dialect) -> Lives:
    """A column that only has the name of a limit must also be one: all have failed, and none after it."""
    table, asked = roles.table, roles.found.get("limit")
    named = roles.candidates("limit")[:1] if roles.wants("limit") and lives.failed.all() else []
    for name in [asked] if asked else named:
        try:
            values = read_numbers(table, [name], dialect.decimal, lives.time_unit)[name][lives.row]
        except InputError:
            if asked:
                raise
            break
        if asked or np.all(values >= (lives.time if lives.upper is None else lives.upper)):
            roles.take("limit", name, roles.reasons.get("limit", BY_NAME))
            table.remarks.append("a part is known only because it failed by its limit")
            return lives._replace(limit=np.where(np.isnan(values), np.inf, values))
    return lives


def _bounds(
    table: Table, values: dict[str, Numbers], states: States, name: str
) -> tuple[Numbers, Numbers | None, Mask]:
    """(time or lower bound, upper bound or None, failed). One table may have rows of every form."""
    if not {"lower", "upper"} & values.keys() and states.max() <= FAILED:
        check_amounts(name, values["time"], table.place)
        return values["time"], None, states == FAILED
    time, lower, upper = (values.get(role, np.full(len(states), np.nan)) for role in ("time", "lower", "upper"))
    if "lower" in values and "upper" not in values:  # the time closes an interval that the lower bound opens
        table.refuse(lower > time, f"the lower bound is after {name}")
        inside = (states != CENSORED) & (states != BLANK) & (lower < time)
        lower, upper = np.where(inside, lower, np.nan), np.where(inside, time, np.nan)
    elif "lower" not in values:
        lower = np.where(np.isnan(upper) | (states == BEFORE), np.nan, time)
    timed = np.isnan(lower) & np.isnan(upper)
    check_amounts(name if "time" in values else "each bound", np.where(timed, time, 0.0), table.place)
    table.refuse(timed & (states == BLANK), "the failed or censored flag is missing")
    closed = ~np.isnan(upper) & (upper != np.inf)
    table.refuse((states == BETWEEN) & ~closed, "an interval needs two bounds; name them with lower= and upper=")
    lower = np.where(timed, time, np.where(np.isnan(lower) | (lower == -np.inf), 0.0, lower))
    clash = closed & (states == CENSORED) & (lower < upper)
    table.refuse(clash, "the row has an upper bound but is marked censored; drop the flag with failed=None")
    upper, before = np.where(closed, upper, lower), states == BEFORE
    table.refuse(before & (lower > 0) & (lower < upper), "the row is marked left-censored, but has two bounds")
    failed = before | np.where(timed, states == FAILED, closed & (states != CENSORED))
    return np.where(before, 0.0, lower), upper, failed


def as_spells(roles: Roles, lives: Lives) -> Lives:
    """A part may have several spells, each of which enters late. Only its last can be in service."""
    table, name = roles.table, roles.found.get("unit") or next(iter(roles.candidates("unit")), None)
    if name is None or lives.entry is None:
        return lives
    units = distinct_names(table.columns[name], table.remarks)[0]
    resumes = next_spells(units, lives.entry, lives.time, lives.failed, table.place)
    if not (followed := ~np.isnan(resumes)).any():
        return lives._replace(retired=followed)
    table.remarks.append(f"{counted(np.sum(~followed), 'part')} in {len(units):,} spells")
    return lives._replace(retired=followed, part=units, resumes=resumes)


def _says_failure(table: Table, name: str) -> bool:
    return name in Roles(table, {}).candidates("failed on", "date") or hints_at("found failed", name)


def lives_from_dates(roles: Roles, states: States | None, options: Options) -> Lives:
    dialect, time_unit, start, end = options.dialect, options.time_unit or "days", options.start, options.end
    table, length = roles.table, TIME_UNITS[time_unit]
    roles.refuse_faults()
    names = {role: roles.found[role] for role in LIFE_DATES if role in roles.found}
    read, window = read_dates_and_window([(table, name) for name in names.values()], start, end, dialect, time_unit)
    dates = dict.fromkeys(("removed", "retired"), np.full(table.height, np.nan)) | dict(zip(names, read, strict=True))
    born, leaving = dates["installed"], np.fmin(dates["removed"], dates["retired"])
    window = window.for_rows(np.append(born, leaving))
    check_dated(table, names["installed"], np.isnan(born), options.undated)
    if np.isnan(born).any():
        roles.table = table.keep(dated := ~np.isnan(born))
        if not roles.table.height:
            raise InputError(f"{table.name} has no part with a date under {names['installed']}")
        return lives_from_dates(roles, None if states is None else states[dated], options)
    doubt_stray_dates(np.append(born, leaving), lambda n: table.place(n % len(born)), window, table.cautions)
    doubt_saved_end(options, np.fmax(born, leaving) > window.end.moment, table.cautions)
    table.refuse(leaving < born, "the part leaves before it was installed")
    table.refuse(dates["removed"] > dates["retired"], "the part fails after it was retired")
    failed = ~np.isnan(dates["removed"])
    if states is not None:
        table.refuse(np.isin(states, (BEFORE, BETWEEN)), "a life from two dates cannot be left- or interval-censored")
        if roles.found.keys() & {"failed", "censored"}:
            table.refuse((states == FAILED) & np.isnan(leaving), "the part is marked as failed, but has no date for it")
            unclear = (states == BLANK) & failed & np.any(states == FAILED)
            table.refuse(unclear, "the part has a date of removal, but the failed or censored flag is missing")
            failed |= states == FAILED
        failed &= states != CENSORED
    elif roles.asked["removed"] == AUTO and "removed" in names and not _says_failure(table, names["removed"]):
        table.cautions.append(
            f"Every date under {names['removed']!r} was read as a failure. If some parts came out working, name the "
            "column that says so with failed= (--failed)."
        )
    doubt_last_date(leaving[failed], table.cautions)
    if not window.end.given:
        cell = table.columns[names.get("removed") or names["retired"]][int(np.argmax(np.isnan(leaving)))]
        running = "the part is still running" + f" ({cell} is a placeholder)" * (cell is not None)
        table.refuse(np.isnan(leaving), f"{running}, so its age needs the day of the export: give end= (--end)")
    amounts = {role: name for role, name in roles.found.items() if role in AMOUNTS}
    numbers = {role: read_numbers(table, [name], dialect.decimal, time_unit)[name] for role, name in amounts.items()}
    entry = np.nan_to_num(numbers["entry"]) if "entry" in numbers else None
    time = np.where(np.isnan(leaving), np.inf, leaving - born) / length
    table.remarks.append(f"ages in {time_unit}")
    opens, closes = ((e.at(born, length) - born) / length if np.isnan(e.age) else e.age for e in window.edges)
    today = window.end.moment if window.end.given else np.nanmax(np.append(leaving, born))
    reach = np.where(np.isnan(closes), (today - born) / length, closes)
    retired = ~failed & ((dates["retired"] - born) / length <= reach)
    working = np.flatnonzero(~failed & ~retired)  # with a date, they were taken out then, or last seen
    retired[working] = ended_early(np.maximum(reach - time, 0)[working], reach.max(), DAY / length)
    lives = Lives(time, failed, np.arange(len(born)), parts=numbers.get("count"), entry=entry, time_unit=time_unit)
    lives = lives._replace(reach=reach, retired=retired, today=None if np.isnan(today) else float(today))
    return within(lives, window, table, opens, closes)


def within(lives: Lives, window: Window, table: Table, opens: Numbers | float, closes: Numbers | float) -> Lives:
    """Lives watched only between these ages, either of which may be NaN."""
    if not window.given:
        return lives
    last = lives.time if lives.upper is None else lives.upper
    cut = (lives.time < opens) & (opens < last) | (lives.time < closes) & (closes < last)
    refuse(cut, lambda n: table.place(lives.row[n]), "the failure's interval lies partly outside the window")
    entry = np.fmax(0.0 if lives.entry is None else lives.entry, np.broadcast_to(opens, last.shape))
    late = last > closes
    gone = (last < opens) | ((last == opens) & (lives.time < last)) | (entry > closes)
    table.remarks.append(
        f"window {window}: {counted(gone.sum(), 'row')} outside it left out, and "
        f"{counted(np.sum(late & lives.failed & ~gone), 'later failure')} censored at its end"
    )
    upper = None if lives.upper is None else np.fmin(lives.upper, closes)
    lives = lives._replace(time=np.fmin(lives.time, closes), failed=lives.failed & ~late, upper=upper)
    if lives.limit is not None:  # a part that had not failed by the end was not yet known
        gone |= late & (lives.limit < np.inf)
        lives = lives._replace(limit=np.where(lives.limit < np.inf, np.fmin(lives.limit, closes), np.inf))
    if lives.resumes is not None and lives.retired is not None:  # a spell may now be its part's last
        final = lives.resumes > closes
        lives = lives._replace(resumes=np.where(final, np.nan, lives.resumes), retired=lives.retired & ~final)
    return lives._replace(entry=entry if entry[~gone].any() else None).take(~gone)
