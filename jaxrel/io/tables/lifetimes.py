"""Reading the lives of parts that fail once."""

import os
from collections.abc import Sequence

from ...data import Lifetimes
from ...data.plain_lifetimes import PlainLifetimes
from ..cells.intake import Source
from ..readings import Read, options_of
from ..roles.meanings import Codes
from ..roles.selection import Where
from ..roles.vocabulary import AUTO
from .parts import parse_lives
from .window import When


def read_lifetimes(
    source: "Source | Sequence[Source]",
    *,
    time: str | None = AUTO,
    failed: str | None = AUTO,
    censored: str | None = AUTO,
    lower: str | None = AUTO,
    upper: str | None = AUTO,
    count: str | None = AUTO,
    entry: str | None = AUTO,
    limit: str | None = AUTO,
    cause: str | None = AUTO,
    installed: str | None = AUTO,
    removed: str | None = AUTO,
    retired: str | None = AUTO,
    unit: str | None = AUTO,
    produced: str | None = AUTO,
    reported: str | None = AUTO,
    mileage: str | None = AUTO,
    cost: str | None = None,
    lots: "Source | None" = None,
    conditions: "Source | None" = None,
    unmatched: str | None = None,
    codes: Codes | None = None,
    layout: str | None = None,
    exact_months: bool = False,
    warranty: float | None = None,
    mileage_limit: float | None = None,
    start: When | None = None,
    end: When | None = None,
    where: Where | None = None,
    drop_duplicates: bool = False,
    undated: str | None = None,
    time_unit: str | None = None,
    resolution: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    reading: "str | os.PathLike[str] | None" = None,
) -> Lifetimes:
    """Read life data. Columns are found by their values and names; a keyword names one, and None ignores it.

    Args:
        source: A path ("-" for standard input), an open file, or a pandas or Polars frame. Snapshots may be a
            list of them.
        time: The column of ages at failure or when last seen working; in a layout, of months of shipment or ages at
            inspection.
        failed: The column of flags in which 1 or yes means failed; for inspections, of the numbers found failed.
        censored: The column of flags in which 1 or yes means still working; for inspections, of the numbers working.
        lower: The column of lower bounds on failures that lie in intervals. A blank bound is open.
        upper: The column of their upper bounds.
        count: The column of parts in a row; in a layout, of the numbers shipped or inspected, or of the exposure.
        entry: The column of ages from which parts were watched.
        limit: The column of ages by which parts had to fail to be known at all. A blank is no limit.
        cause: The column of modes of failure.
        installed: In place of `time`, the column of install dates.
        removed: The column of dates of failure or removal, blank while running.
        retired: The column of dates on which parts left service without failing.
        unit: The column of parts' names, which joins their spells, snapshots or readings.
        produced: In warranty records, the column of dates of production. `installed` is then that of sales, in which a
            blank is unknown, and `removed` that of failures.
        reported: The column of dates on which claims were reported.
        mileage: The column of mileages at the claims.
        cost: The column of the claims' costs.
        lots: For a table of claims alone: another, of the numbers made, or sold, in each month or on each day.
        conditions: A table of readings, with a column of dates or ages, and one of units unless they hold for all. Each
            serves as a covariate from its own time until the next.
        unmatched: "drop" leaves out the time before a part's first reading in `conditions`, which is otherwise refused.
        codes: The table's own flags, as in `{"Scrapped": "end", "Test": "ignore", "*": "failure"}`.
        layout: "nevada" for a warranty chart; "inspections" for numbers found failed at each inspection of one set of
            parts; "inspected-once" for a new sample at each age; "exposure" for failures and time at risk by band of
            age; "intervals" for spells from `entry` to `time`; "snapshots" for a row for each part and day, or other
            period, with its age in `entry`.
        exact_months: Whether a return k months after shipment is at age k exactly, and not in (k - 1, k].
        warranty: The age at which cover ends. Older parts are not at risk of a claim, in the fit or in a forecast.
        mileage_limit: The mileage at which it ends, if that comes first.
        start: The date or age from which failures were recorded. Older parts enter late.
        end: The date of the export, or an age, at which running parts are censored.
        where: Keeps the rows with these values, as in `{"site": ["north", "east"]}`.
        drop_duplicates: Whether to drop rows that repeat another in every column.
        undated: "drop" leaves out the parts that have no install date, which are otherwise refused.
        time_unit: The unit in which dates, durations and months become ages.
        resolution: The tick of the clock: a failure lies within half of it from its time.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2021.
        decimal: The decimal mark, for numbers such as 1,234.
        delimiter: The character between cells.
        encoding: The text's encoding.
        sheet: The workbook's sheet.
        reading: A file that `jaxrel inspect --save` wrote. It has all these options, and refuses other columns.

    Returns:
        The lives. Their `labels.reading` says how they were read, and `labels.cautions` what is in doubt.
    """
    return lifetimes_of(parse_lives(source, options_of("lifetimes", locals())))


def lifetimes_of(read: Read) -> Lifetimes:
    parts = read.data
    assert isinstance(parts, PlainLifetimes)
    more: dict = {"upper": parts.upper, "limit": parts.limit, "labels": parts.labels}
    return Lifetimes(parts.time, parts.failed, parts.count, parts.entry, parts.cause, **more)
