"""Reading the histories of repairable units."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TypeAlias

from ...data import Events
from ...data.clock import TIME_UNITS, check_resolution
from ...errors import InputError, check_choice
from ..cells.intake import Dialect, Source, read_table
from ..cells.numbers import duration_unit
from ..cells.table import Table
from ..roles.finding import Roles, column_named
from ..roles.meanings import Codes
from ..roles.selection import Where, check_where
from ..roles.vocabulary import AUTO, EVENTS, recognizer
from .counts import suggesting_layouts
from .fleet import Fleet
from .log_file import LogFile
from .register import Register
from .window import When

Sources: TypeAlias = "Source | Sequence[Source | Mapping[str, Source]] | Mapping[str, Source | Sequence[Source]]"


def _each_source(source: Sources, kind: str | None = None) -> Iterator[tuple[str | None, Source]]:
    if isinstance(source, Mapping):
        for word, files in source.items():
            check_choice("the kind of event in a file", word, tuple(EVENTS))
            yield from _each_source(files, word)
    elif isinstance(source, list | tuple):
        for each in source:
            yield from _each_source(each, kind)
    else:
        yield kind, source  # type: ignore[misc]


def read_events(
    source: Sources,
    *,
    unit: str | None = AUTO,
    time: str | None = AUTO,
    gap: str | None = AUTO,
    event: str | None = AUTO,
    cause: str | None = AUTO,
    order: str | None = AUTO,
    count: str | None = AUTO,
    cost: str | None = None,
    codes: Codes | None = None,
    register: "Source | None" = None,
    installed: str | None = AUTO,
    retired: str | None = AUTO,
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
) -> Events:
    """Read a maintenance log. Columns are found by their usual names; a keyword names one, and None ignores it.

    Args:
        source: A path ("-" for standard input), an open file, or a pandas or Polars frame. A list of them is read as
            one log, and in a dict such as `{"failure": ..., "replace": ...}` each holds one kind of event.
        unit: The column of units' names.
        time: The column of ages or dates.
        gap: In place of `time`, the column of times since the unit's previous row.
        event: The column of event words.
        cause: The column of recorded causes.
        order: The column that orders gaps.
        count: The column of failures in a row.
        cost: The column of each event's cost, for `mean_cumulative`. It is read only if it is named.
        codes: The log's own event words, as in `{"1": "failure", "Inspection": "ignore"}`; "*" is all other words.
        register: A table with a row for each asset: its dates, and columns for `by` and covariates.
        installed: The register's column of install dates; without a register, the log's, if it is named.
        retired: The same, for the dates on which assets left service.
        start: The date or age from which the log is complete. Older units enter late.
        end: The date or age up to which every unit was watched.
        where: Keeps the rows with these values, as in `{"site": ["north", "east"]}`, in each file that has the column.
        drop_duplicates: Whether to drop rows that repeat another in every column.
        time_unit: The unit in which dates and durations become ages; days by default.
        resolution: The tick of the clock that the times were read from, such as 1 for dates without clock times.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2021.
        decimal: The decimal mark, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The text's encoding.
        sheet: The workbook's sheet.

    Returns:
        The log. Its `labels.reading` says how it was read, and `labels.cautions` what was assumed or looks wrong.
    """
    check_choice("time_unit", time_unit, (None, *TIME_UNITS))
    check_resolution(resolution)
    dialect = Dialect(encoding, delimiter, sheet, decimal, date_order)
    asked = {"unit": unit, "time": time, "gap": gap, "event": event, "cause": cause, "order": order, "count": count}
    asked["cost"] = cost
    dates = {"installed": installed, "retired": retired}
    recognize = recognizer([*asked.values(), *dates.values(), *(where if isinstance(where, Mapping) else ())])
    sources = list(_each_source(source))
    if not sources:
        raise InputError("give at least one file to read")
    tables = [read_table(each, recognize, dialect) for _, each in sources]
    assets = None if register is None else read_table(register, recognize, dialect._replace(sheet=None))
    check_where([*tables, *filter(None, [assets])], where)
    files = []
    for table, (kind, _) in zip(tables, sources, strict=True):
        with suggesting_layouts(table):
            roles = _roles(table, asked | (dates if assets is None else {}), tables, kind)
            file = LogFile.of(roles, kind, codes, where, assets is not None)
        time_unit = duration_unit(table, [roles.found[r] for r in ("time", "gap") if r in roles.found], time_unit)
        file.select(dialect, time_unit)
        files.append(file)
    joined = None if assets is None else Register.of(assets, files[0].roles, installed, retired, where)
    return Fleet(files, joined, dialect, time_unit, start, end).events(drop_duplicates, resolution)


def _roles(table: Table, asked: Mapping[str, str | None], tables: list[Table], kind: str | None) -> Roles:
    """Of several files, only those that have a named column need use it."""
    asked = dict(asked) | ({} if kind is None else {"event": AUTO})
    for role, name in asked.items():
        if name and not column_named(table, name) and any(column_named(other, name) for other in tables):
            asked[role] = AUTO
    return Roles(table, asked)
