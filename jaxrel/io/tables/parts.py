"""From a source to a table of lives, without JAX."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.claims import NO_REPORT, NO_SALE, Claims
from ...data.clock import DAY, TIME_UNITS
from ...data.cover import doubt_cover, within_warranty
from ...data.plain_lifetimes import PlainLifetimes
from ...data.service import followed_in_place, followed_that_day
from ...data.table import Column, Labels, with_cautions, with_labels
from ...errors import InputError
from ..cells.header import Recognizer
from ..cells.intake import Source, read_table, refuse_totals, totals_mark
from ..cells.table import Table, as_text, counted
from ..evidence.cautions import doubt_direction, doubt_life_columns, doubt_modes
from ..evidence.claims import looks_like_claims, names_claims
from ..evidence.columns import Seen
from ..evidence.counts import IF_COUNTS, is_month, may_be_counts, suggested_layout, suggesting_layouts
from ..evidence.lives import find_life_columns
from ..evidence.snapshots import IF_SNAPSHOTS, looks_like_snapshots
from ..options import Options
from ..readings import Read
from ..roles.finding import ASKED, Roles
from ..roles.meanings import CENSORED, IGNORE, find_flag_column, read_states
from ..roles.selection import Where, checked_where, claim_filters, selected
from ..roles.values import read_causes, read_column
from .chart import TO_COME, read_nevada
from .claims import read_claims
from .completeness import repeats, report_repeats
from .conditions import with_conditions
from .inspections import read_exposure, read_inspections, read_samples
from .lives import Lives, as_spells, lives_from_ages, lives_from_dates, with_limits, within
from .plausibility import implausible_lives
from .snapshot_records import lives_of_snapshots
from .window import as_date, read_dates_and_window

# The roles that a table of counts has.
_COUNTS = {
    "nevada": {"time", "count"},
    "inspections": {"time", "failed", "censored"},
    "inspected-once": {"time", "failed", "censored", "count"},
    "exposure": {"time", "lower", "upper", "failed", "count"},
}


def parse_lives(source: "Source | Sequence[Source]", options: Options) -> Read:
    if options.unmatched is not None and options.conditions is None and options.layout != "snapshots":
        raise InputError("for lives, unmatched applies only to snapshots, and with conditions= (--conditions)")
    if isinstance(source, list | tuple) and options.layout != "snapshots":
        raise InputError("a table of lifetimes is one file, and not a list, except with layout='snapshots'")
    if options.layout == "snapshots":
        return with_conditions(lives_of_snapshots(source if isinstance(source, list | tuple) else [source], options))  # type: ignore[list-item]
    return with_conditions(_parse_table(source, options))  # type: ignore[arg-type]


def _parse_table(source: Source, options: Options) -> Read:
    layout, recognize = options.layout, options.recognizer
    table = read_table(source, _with_months(recognize) if layout == "nevada" else recognize, options.dialect)
    options = replace(options, where=checked_where([table], options.where))
    asked = options.asked(options.saved_like(table, options.files))
    by_mileage = options.mileage_limit is not None and Roles(table, {}).candidates("mileage")
    if options.lots is not None or (layout is None and (by_mileage or names_claims(Roles(table, asked)))):
        return _parse_claims(table, asked, options)
    if not looks_like_claims(table, options, asked):
        return _parse_lives(table, asked, options)

    def fresh() -> Table:
        return replace(table, remarks=[*table.remarks], cautions=[*table.cautions])

    if find_flag_column(Roles(table, asked))[1] is not None:  # flags say which rows failed, if they can be read so
        with contextlib.suppress(InputError):
            return _parse_lives(fresh(), asked, options)
    try:
        return _parse_claims(fresh(), asked, options)
    except InputError as error:  # names alone made them claims, so they may still be plain lives
        table.cautions.append(f"These look like warranty records, but were read as plain lives: {error}.")
        with contextlib.suppress(InputError):
            return _parse_lives(table, asked, options)
        raise


def _parse_claims(table: Table, asked: dict[str, str | None], options: Options) -> Read:
    refuse_totals(table)
    roles = Roles(_rows_to_read(table, options.where, options.drop_duplicates), asked)
    whole, lives, claims, lots = read_claims(roles, options)
    (with_lots := roles.copy()).table = whole
    parts = with_labels(_assemble(with_lots, lives, options), claims=claims)
    if unsold := parts.counts @ np.isnan(claims.sale):
        parts = with_cautions(parts, f"{unsold:,.0f} {NO_SALE}")
    if not claims.has_reports:
        parts = with_cautions(parts, NO_REPORT)
    if not parts.failed.any():
        parts = with_cautions(parts, "No row was read as a claim.")
    roles.rows_used = roles.table.lines[lives.row[lives.row < roles.table.height]]
    covered = parts if options.warranty is None else within_warranty(parts, options.warranty)
    return Read(covered, options, [roles], lots=lots and lots.roles)


def _parse_lives(table: Table, asked: dict[str, str | None], options: Options) -> Read:
    layout, dialect, where = options.layout, options.dialect, options.where
    if layout in _COUNTS:
        roles = Roles(_rows_to_read(_without_totals(table), where, options.drop_duplicates), asked)
        if unused := [*sorted(roles.found.keys() - _COUNTS[layout]), *["codes"] * bool(options.codes)]:
            raise InputError(f"{unused[0]} does not apply to layout={layout!r}")
        roles.layout = layout
        lives = _from_counts(roles, options)
    else:
        with suggesting_layouts(table):
            refuse_totals(table)
            roles = Roles(_rows_to_read(table, where, options.drop_duplicates), asked)
            lives = _from_rows(roles, options)
    if "installed" not in roles.found:
        end = options.end if layout != "nevada" or np.isnan(as_date(options.end, dialect)) else None
        window = read_dates_and_window([], options.start, end, dialect, lives.time_unit)[1]
        lives = within(lives, window, table, window.start.age, window.end.age)
    parts = _assemble(roles, lives, options)
    parts = with_cautions(parts, *implausible_lives(parts, layout in _COUNTS))
    if layout == "nevada":
        lots = Column.of(as_text(roles.table.columns[roles.found["time"]]).gather(lives.row).to_list())
        parts = with_labels(parts, columns={"unit": lots, **parts.labels.columns})
    if layout == "nevada" or options.mileage_limit is not None:
        claims = Claims.of_lives(parts, as_chart=layout == "nevada").from_mid_month(lives.lead)
        parts = with_labels(parts, claims=claims._replace(mileage_limit=options.mileage_limit))
    if options.warranty is not None:
        parts = within_warranty(parts, options.warranty)
    elif layout == "nevada" and not any(TO_COME in caution for caution in table.cautions):
        parts = doubt_cover(parts)
    roles.rows_used = roles.table.lines if layout in _COUNTS else roles.table.lines[lives.row]
    return Read(parts, options, [roles])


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
    units = Roles(table, {}).candidates("unit")
    if drop_duplicates or any(table.columns[name].is_duplicated().any() for name in units):
        repeated = repeats(table, np.arange(table.height))
        report_repeats(table, np.flatnonzero(repeated), drop_duplicates, table.remarks, table.cautions)
        table = table.keep(~repeated) if drop_duplicates else table
    if not table.height:
        raise InputError(f"{table.name} has no row that meets every condition of where= (--where)")
    return table


def _from_counts(roles: Roles, options: Options) -> Lives:
    seen = Seen(roles.table, options.dialect)
    readers = {"inspections": read_inspections, "inspected-once": read_samples, "exposure": read_exposure}
    if roles.layout in readers:
        lives = readers[roles.layout](roles, seen, options.time_unit)
    else:
        lives = read_nevada(roles, seen, options)
    claim_filters(roles, options.where)
    return lives


def _from_rows(roles: Roles, options: Options) -> Lives:
    dialect, time_unit, seen = options.dialect, options.time_unit, Seen(roles.table, options.dialect)
    find_life_columns(roles, seen, options.layout, options.codes)
    roles.find("count", holding=lambda column: not seen[column.name].counts_up), roles.find("entry")
    states = read_states(roles, options.codes)
    unflagged = states is None and roles.wants("failed") and "installed" not in roles.found
    if unflagged and may_be_counts(roles, seen) and not roles.unnamed:
        roles.table.cautions.append(f"Each row was read as one failure. {IF_COUNTS}")
    if unflagged and suggested_layout(roles.table, firmly=True):
        raise roles.missing("flag of failure")
    claim_filters(roles, options.where)
    doubt_life_columns(roles, seen, None if states is None else states != CENSORED)
    if states is not None and (ignored := states == IGNORE).any():
        roles.table.remarks.append(f"{counted(ignored.sum(), 'row')} ignored")
        roles.table, states = roles.table.keep(~ignored), states[~ignored]
    if not roles.table.height:
        raise InputError(f"{roles.table.name} has no rows left to read: the codes ignore them all")
    if "installed" in roles.found:
        return with_limits(roles, lives_from_dates(roles, states, options), dialect)
    if states is None and "lower" not in roles.found:
        roles.table.remarks.append("no failed or censored column, so every row is a failure")
    lives = with_limits(roles, lives_from_ages(roles, states, dialect, time_unit), dialect)
    if roles.layout == "intervals" or (lives.entry is not None and roles.reasons.get("unit") == ASKED):
        return as_spells(roles, lives)
    if lives.entry is None and looks_like_snapshots(roles.table, dialect):
        roles.table.cautions.append(f"Each row was read as another part, which is probably wrong. {IF_SNAPSHOTS}")
    if lives.upper is None:
        counts = np.ones(len(lives.row)) if lives.parts is None else lives.parts
        doubt_direction(roles, lives.time, lives.failed, counts)
        doubt_modes(roles, lives.failed, bool({"failed", "censored"} & roles.found.keys()))
    return lives


def _assemble(roles: Roles, lives: Lives, options: Options) -> PlainLifetimes:
    table, cause, time_unit, resolution = roles.table, roles.found.get("cause"), lives.time_unit, options.resolution
    if not len(lives.row):
        raise InputError(f"{table.name} has no lives left to read: {'; '.join(table.remarks)}")
    rows = slice(None) if np.array_equal(lives.row, np.arange(table.height)) else lives.row
    recorded, causes = (None, ()) if cause is None else read_causes(table.columns[cause], table.remarks)
    kept = roles.unclaimed() + [
        name for role, name in roles.found.items() if role.startswith(("where", "unit", "limit"))
    ]
    kept += [cause] if cause and causes else []
    columns = {name: read_column(table, name, options.decimal, time_unit) for name in kept}
    columns = {name: column._replace(codes=column.codes[rows]) for name, column in columns.items()}
    if units := [name for name in (roles.found.get("unit"), *Roles(table, {}).candidates("unit")) if name in columns]:
        columns.setdefault("unit", columns[units[0]])
    counts = np.ones(len(lives.row)) if lives.parts is None else np.nan_to_num(lives.parts, posinf=0)
    failed, censored = counts[lives.failed].sum(), counts[~lives.failed].sum()
    survivors = "" if roles.layout == "exposure" else f" and {censored:,.0f} censored"
    replaced = None
    if (
        roles.layout != "claims"
        and "installed" in roles.found
        and lives.reach is not None
        and lives.retired is not None
    ):
        day, places = DAY / TIME_UNITS[time_unit or "days"], columns.get("unit")
        if places is not None and len(places.values) < len(places.codes):
            replaced = followed_in_place(places.codes, lives.time, lives.reach, day)
        else:
            replaced = followed_that_day(lives.time, lives.reach, lives.failed | lives.retired, day)
    labels = Labels(
        columns=columns,
        causes=causes,
        lines=table.lines[rows],
        reading=roles.line(f"{table.height:,} rows, {failed:,.0f} failed{survivors}"),
        time_unit=time_unit,
        cautions=tuple(dict.fromkeys(table.cautions)),
        cause_column=cause,
        reach=lives.reach,
        measure=roles.age_unit(),
        today=lives.today,
        retired=lives.retired,
        replaced=replaced if replaced is not None and replaced.any() else None,
        unlisted=lives.unlisted,
        part=lives.part,
        resumes=lives.resumes,
    )
    codes = recorded[rows] if causes and recorded is not None else None
    optional: dict = {"count": lives.parts, "entry": lives.entry, "upper": lives.upper, "cause": codes}
    optional["limit"] = lives.limit
    try:
        return PlainLifetimes.on_a_clock(lives.time, lives.failed, **optional, labels=labels, resolution=resolution)
    except InputError as error:
        raise InputError(f"{table.name}, {error}") from None
