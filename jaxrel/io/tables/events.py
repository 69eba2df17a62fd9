"""Reading the histories of repairable units."""

import os
from collections.abc import Sequence

from ...data import Events
from ...data.plain_events import PlainEvents
from ..cells.intake import Source
from ..readings import Read, options_of
from ..roles.meanings import Codes
from ..roles.selection import Where
from ..roles.vocabulary import AUTO
from .log import Sources, parse_log
from .window import When


def read_events(
    source: Sources,
    *,
    unit: str | None = AUTO,
    time: str | None = AUTO,
    gap: str | None = AUTO,
    entry: str | None = AUTO,
    event: str | None = AUTO,
    cause: str | None = AUTO,
    grade: str | None = AUTO,
    order: str | None = AUTO,
    count: str | None = AUTO,
    cost: str | None = None,
    codes: Codes | None = None,
    grades: Sequence[str | float] | None = None,
    layout: str | None = None,
    register: "Source | None" = None,
    conditions: "Source | None" = None,
    installed: str | None = AUTO,
    retired: str | None = AUTO,
    start: When | None = None,
    end: When | None = None,
    where: Where | None = None,
    drop_duplicates: bool = False,
    unmatched: str | None = None,
    undated: str | None = None,
    merge_within: When | None = None,
    time_unit: str | None = None,
    resolution: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    reading: "str | os.PathLike[str] | None" = None,
) -> Events:
    """Read a maintenance log. Columns are found by their values and names; a keyword names one, and None ignores it.

    Args:
        source: A path ("-" for standard input), an open file, or a pandas or Polars frame. A list of them is read as
            one log, and in a dict such as `{"failure": ..., "replace": ...}` each holds one kind of event.
        unit: The column of units' names.
        time: The column of ages or dates.
        gap: In place of `time`, the column of times since the unit's previous row.
        entry: In a table of spells, the column of their starts; `time` is that of their stops. In snapshots, of ages.
        event: The column of event words.
        cause: The column of recorded causes.
        grade: The column of the grades that inspections read. Without an `event` column, each row is then an
            inspection, unless `codes` give its grade a meaning.
        order: The column that orders gaps.
        count: The column of failures in a row.
        cost: The column of each event's cost, for `mean_cumulative`. It is read only if it is named.
        codes: The log's own event words, as in `{"1": "failure", "Inspection": "ignore"}`; "*" is all other words.
        grades: All of them, from the best to the worst. By default numbers rise, and usual words have their order.
        layout: "intervals" for a row for each spell, from a start to a stop. Spells that chain are found unasked.
            "snapshots" for a row for each unit and day, or other period.
        register: A table with a row for each asset: its dates, and columns for `by` and covariates.
        conditions: A table of readings, with a column of dates or ages, and one of units unless they hold for all. Each
            serves as a covariate from its own time until the next.
        installed: The register's column of install dates; without a register, the log's, if it is named.
        retired: The same, for the dates on which assets left service.
        start: The date or age from which the log is complete. Older units enter late.
        end: The date or age up to which every unit was watched.
        where: Keeps the rows with these values, as in `{"site": ["north", "east"]}`, in each file that has the column.
        drop_duplicates: Whether to drop rows that repeat another in every column.
        unmatched: "drop" leaves out the rows of assets that are not in the register, and the time before a unit's first
            reading in `conditions`. Both are otherwise refused.
        undated: "drop" leaves out the units that have no install date, and the rows that have no date.
        merge_within: A failure that comes within so long of its unit's last one is a follow-up order, and joins it.
        time_unit: The unit in which dates and durations become ages; days by default.
        resolution: The tick of the clock that the times were read from, such as 1 for dates without clock times.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2021.
        decimal: The decimal mark, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The text's encoding.
        sheet: The workbook's sheet.
        reading: A file that `jaxrel inspect --save` wrote. It has all these options, and refuses other columns.

    Returns:
        The log. Its `labels.reading` says how it was read, and `labels.cautions` what was assumed or looks wrong.
    """
    return events_of(parse_log(source, options_of("events", locals())))


def events_of(read: Read) -> Events:
    log = read.data
    assert isinstance(log, PlainEvents)
    return Events(log.gap, log.kind, log.offsets, log.cause, resolution=log.resolution, labels=log.labels)
