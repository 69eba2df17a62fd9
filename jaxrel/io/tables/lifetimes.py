"""Reading the lives of parts that fail once."""

from collections.abc import Mapping

import numpy as np

from ...data import Lifetimes
from ...data.clock import DAY, TIME_UNITS
from ...data.cover import doubt_cover, within_warranty
from ...data.service import followed_in_place, followed_that_day
from ...data.table import Column, Labels, evolve
from ...errors import InputError, check_choice
from ..cells.intake import Dialect, Source, read_table, refuse_totals, totals_mark
from ..cells.table import Table, as_text, counted
from ..cells.text import Recognizer
from ..roles.finding import Roles
from ..roles.meanings import IGNORE, Codes, read_states
from ..roles.selection import Where, check_where, matches, selected
from ..roles.suspicion import doubt_direction, doubt_life_columns, doubt_modes
from ..roles.values import read_causes, read_column
from ..roles.vocabulary import AUTO, recognizer
from .completeness import repeats, report_repeats
from .counts import is_month, read_inspections, read_nevada, suggested_layout, suggesting_layouts
from .lives import Lives, find_life_columns, lives_from_ages, lives_from_dates, within
from .window import When, read_dates_and_window

LAYOUTS = (None, "nevada", "inspections")


def read_lifetimes(
    source: Source,
    *,
    time: str | None = AUTO,
    failed: str | None = AUTO,
    censored: str | None = AUTO,
    lower: str | None = AUTO,
    upper: str | None = AUTO,
    count: str | None = AUTO,
    entry: str | None = AUTO,
    cause: str | None = AUTO,
    installed: str | None = AUTO,
    removed: str | None = AUTO,
    retired: str | None = AUTO,
    codes: Codes | None = None,
    layout: str | None = None,
    exact_months: bool = False,
    warranty: float | None = None,
    start: When | None = None,
    end: When | None = None,
    where: Where | None = None,
    drop_duplicates: bool = False,
    time_unit: str | None = None,
    resolution: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Lifetimes:
    """Read life data. Columns are found by their usual names; a keyword names one, and None ignores it.

    Args:
        source: A path ("-" for standard input), an open file, or a pandas or Polars frame.
        time: The column of ages at failure or when last seen working; in a layout, of months of shipment or ages at
            inspection.
        failed: The column of flags in which 1 or yes means failed; for inspections, of the numbers found failed.
        censored: The column of flags in which 1 or yes means still working; for inspections, of the numbers working.
        lower: The column of lower bounds on failures that lie in intervals. A blank bound is open.
        upper: The column of their upper bounds.
        count: The column of parts in a row; in a warranty chart, of the numbers shipped.
        entry: The column of ages from which parts were watched.
        cause: The column of modes of failure.
        installed: In place of `time`, the column of install dates.
        removed: The column of dates of failure or removal, blank while running.
        retired: The column of dates on which parts left service without failing.
        codes: The table's own flags, as in `{"Scrapped": "end", "Test": "ignore", "*": "failure"}`.
        layout: "nevada" for a warranty chart, or "inspections" for numbers found failed at each inspection.
        exact_months: Whether a return k months after shipment is at age k exactly, and not in (k - 1, k].
        warranty: The age at which cover ends. Older parts are not at risk of a claim, in the fit or in a forecast.
        start: The date or age from which failures were recorded. Older parts enter late.
        end: The date of the export, or an age, at which running parts are censored.
        where: Keeps the rows with these values, as in `{"site": ["north", "east"]}`.
        drop_duplicates: Whether to drop rows that repeat another in every column.
        time_unit: The unit in which dates, durations and months become ages.
        resolution: The tick of the clock: a failure lies within half of it from its time.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2021.
        decimal: The decimal mark, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The text's encoding.
        sheet: The workbook's sheet.

    Returns:
        The lives. Their `labels.reading` says how they were read, and `labels.cautions` what is in doubt.
    """
    check_choice("time_unit", time_unit, (None, *TIME_UNITS))
    check_choice("layout", layout, LAYOUTS)
    if exact_months and layout != "nevada":
        raise InputError("exact_months applies only to layout='nevada'")
    dialect = Dialect(encoding, delimiter, sheet, decimal, date_order)
    asked = {"time": time, "failed": failed, "censored": censored, "lower": lower, "upper": upper, "count": count}
    asked |= {"entry": entry, "cause": cause, "installed": installed, "removed": removed, "retired": retired}
    recognize = recognizer([*asked.values(), *(where if isinstance(where, Mapping) else ())])
    table = read_table(source, _with_months(recognize) if layout == "nevada" else recognize, dialect)
    check_where([table], where)
    if layout is not None:
        roles = Roles(_rows_to_read(_without_totals(table), where, drop_duplicates), asked)
        if unused := [
            *(roles.found.keys() - {"time", *(["count"] if layout == "nevada" else ["failed", "censored"])}),
            *["codes"] * bool(codes),
        ]:
            raise InputError(f"{unused[0]} does not apply to layout={layout!r}")
        lives, time_unit = _from_counts(roles, layout, dialect, time_unit, exact_months)
    else:
        with suggesting_layouts(table):
            refuse_totals(table)
            roles = Roles(_rows_to_read(table, where, drop_duplicates), asked)
            lives, time_unit = _from_rows(roles, codes, dialect, time_unit, start, end)
    if "installed" not in roles.found:
        window = read_dates_and_window([], start, end, dialect, time_unit)[1]
        lives = within(lives, window, table, window.start.age, window.end.age)
    chosen_by = [name for name in matches(roles.table, where) if name in roles.unclaimed()]
    others = roles.unclaimed()
    roles.found |= {f"where {name}": name for name in chosen_by}
    if layout is None:
        doubt_life_columns(
            roles, all_failed=not {"failed", "censored"} & roles.found.keys() and bool(lives.failed.all())
        )
    parts = _assemble(roles, lives, others, dialect, time_unit, resolution)
    if layout == "nevada":
        lots = Column.of(as_text(roles.table.columns[roles.found["time"]]).gather(lives.row).to_list())
        parts = evolve(parts, labels=evolve(parts.labels, columns={"unit": lots, **parts.labels.columns}))
    if warranty is not None:
        return within_warranty(parts, warranty)
    return doubt_cover(parts) if layout == "nevada" else parts


def _with_months(recognize: Recognizer) -> Recognizer:
    return lambda cells: recognize(cells) + sum(is_month(cell.strip()) for cell in cells[2:500])


def _without_totals(table: Table) -> Table:
    """A table of counts often ends in its totals."""
    if totals_mark(table) is None:
        return table
    table.remarks.append(f"the totals in row {table.lines[-1]} passed over")
    return table.keep(np.arange(table.height) < table.height - 1)


def _rows_to_read(table: Table, where: Where | None, drop_duplicates: bool) -> Table:
    table = table.keep(selected(table, where))
    # Equal lives are common, so rows are suspect only if they also name the same part.
    if drop_duplicates or any(
        table.columns[name].is_duplicated().any() for name in Roles(table, {}).candidates("unit")
    ):
        repeated = repeats(table, np.arange(table.height))
        report_repeats(table, np.flatnonzero(repeated), drop_duplicates, table.remarks, table.cautions)
        table = table.keep(~repeated) if drop_duplicates else table
    if not table.height:
        raise InputError(f"{table.name} has no row that meets every condition of where= (--where)")
    return table


def _from_counts(
    roles: Roles, layout: str, dialect: Dialect, time_unit: str | None, exact_months: bool
) -> tuple[Lives, str | None]:
    if layout == "inspections":
        found, time_unit = read_inspections(roles, dialect, time_unit)
        return Lives(found.lower, found.failed, found.row, found.upper, found.parts), time_unit
    (found, lots), time_unit = read_nevada(roles, dialect, exact_months), time_unit or "months"
    month = TIME_UNITS["months"] / TIME_UNITS[time_unit]
    upper, entry = None if exact_months else month * found.upper, None if found.entry is None else month * found.entry
    lives = Lives(month * found.lower, found.failed, found.row, upper, found.parts, entry, month * lots.ages[found.row])
    unlisted = np.zeros((len(found.row), 2))
    unlisted[-1:, 0] = lots.just_shipped
    return lives._replace(
        retired=np.zeros(len(found.row), bool), unlisted=unlisted if lots.just_shipped else None, today=lots.today
    ), time_unit


def _from_rows(
    roles: Roles, codes: Codes | None, dialect: Dialect, time_unit: str | None, start: When | None, end: When | None
) -> tuple[Lives, str | None]:
    find_life_columns(roles)
    roles.find("count"), roles.find("entry")
    states = read_states(roles, codes)
    if states is not None and (ignored := states == IGNORE).any():
        roles.table.remarks.append(f"{counted(ignored.sum(), 'row')} ignored")
        roles.table, states = roles.table.keep(~ignored), states[~ignored]
    if not roles.table.height:
        raise InputError(f"{roles.table.name} has no rows left to read: the codes ignore them all")
    if "installed" in roles.found:
        return lives_from_dates(roles, states, dialect, time_unit or "days", start, end), time_unit or "days"
    if states is None and "lower" not in roles.found:
        if (
            suggested_layout(roles.table)
            and roles.candidates("withdrawn", "working", "at risk")
            and roles.wants("failed")
        ):
            raise roles.missing("flag of failure")
        roles.table.remarks.append("no failed or censored column, so every row is a failure")
    lives, time_unit = lives_from_ages(roles, states, dialect, time_unit)
    if lives.upper is None:
        doubt_direction(
            roles, lives.time, lives.failed, np.ones(len(lives.row)) if lives.parts is None else lives.parts
        )
        doubt_modes(roles, lives.failed, bool({"failed", "censored"} & roles.found.keys()))
    return lives, time_unit


def _assemble(
    roles: Roles, lives: Lives, others: list[str], dialect: Dialect, time_unit: str | None, resolution: float | None
) -> Lifetimes:
    table, cause = roles.table, roles.found.get("cause")
    if not len(lives.row):
        raise InputError(f"{table.name} has no lives left to read: {'; '.join(table.remarks)}")
    rows = slice(None) if np.array_equal(lives.row, np.arange(table.height)) else lives.row
    recorded, causes = (None, ()) if cause is None else read_causes(table.columns[cause], table.remarks)
    columns = {
        name: read_column(table, name, dialect.decimal, time_unit) for name in others + [cause or ""] * bool(causes)
    }
    columns = {name: column._replace(codes=column.codes[rows]) for name, column in columns.items()}
    if units := [name for name in Roles(table, {}).candidates("unit") if name in columns]:
        columns.setdefault("unit", columns[units[0]])
    counts = np.ones(len(lives.row)) if lives.parts is None else np.nan_to_num(lives.parts, posinf=0)
    failed, censored = counts[lives.failed].sum(), counts[~lives.failed].sum()
    summary = f"{table.height:,} rows, {failed:,.0f} failed and {censored:,.0f} censored"
    labels = Labels(
        None,
        columns,
        causes,
        table.lines[rows],
        roles.line(summary),
        time_unit,
        reach=lives.reach,
        measure=roles.age_unit(),
        today=lives.today,
        retired=lives.retired,
        unlisted=lives.unlisted,
    )
    if "installed" in roles.found and lives.reach is not None and lives.retired is not None:
        day, places = DAY / TIME_UNITS[time_unit or "days"], columns.get("unit")
        if places is not None and len(places.values) < len(places.codes):
            replaced = followed_in_place(places.codes, lives.time, lives.reach, day)
        else:
            replaced = followed_that_day(lives.time, lives.reach, lives.failed | lives.retired, day)
        labels = evolve(labels, replaced=replaced if replaced.any() else None)
    try:
        return Lifetimes.on_a_clock(
            lives.time,
            lives.failed,
            lives.parts,
            entry=lives.entry,
            cause=recorded[rows] if causes and recorded is not None else None,
            upper=lives.upper,
            labels=evolve(labels, cautions=tuple(dict.fromkeys(table.cautions)), cause_column=cause),
            resolution=resolution,
        )
    except InputError as error:
        raise InputError(f"{table.name}, {error}") from None
