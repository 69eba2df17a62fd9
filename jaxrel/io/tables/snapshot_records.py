"""From snapshots to lives, or to a log."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from ...data.kinds import FAILURE
from ...data.plain_events import PlainEvents
from ...data.plain_lifetimes import PlainLifetimes
from ...data.table import WINDOWS_OF, Column, Labels, evolve, with_labels
from ..cells.intake import Source
from ..cells.table import counted
from ..options import Options
from ..readings import Read
from ..roles.meanings import NAMES
from .series import for_covariates, plain
from .snapshots import Snapshots


def _up_to_first_failures(rows: Snapshots) -> None:
    failed, opens = rows.kind == FAILURE, rows.opens
    if not np.any(failed[:-1] & ~opens[1:]):
        return
    before = np.cumsum(failed, dtype=np.int32) - failed
    after = before > np.maximum.accumulate(np.where(opens, before, 0))
    again = np.unique(rows.unit[after])
    rows.roles.table.cautions.append(
        f"{counted(len(again), 'unit')}, such as {rows.names[again[0]]}, went on after failing. Those "
        f"{counted(after.sum(), 'row')}, with {counted(np.sum(after & failed), 'failure')}, are left out. If units are "
        "repaired, read the file as a log, for a model such as power-law."
    )
    rows.keep(np.flatnonzero(~after))


def _shared_labels(rows: Snapshots, units: np.ndarray, origin: np.ndarray) -> dict:
    columns, conditions = rows.columns(units)
    rows.doubt_period()
    table, count = rows.roles.table, len(rows.time)
    summary = (
        f"{count:,} snapshots of {counted(np.sum(rows.opens), 'unit')}, with "
        f"{counted(np.sum(rows.kind == FAILURE), 'failure')}"
    )
    calendar = {"today": rows.now * rows.length, "reach": rows.now - origin} if rows.dated else {}
    table.all_lines = rows.roles.rows_used = plain(rows.cells["line"])
    known = {"reading": for_covariates(rows.roles.line(summary)), "cautions": tuple(dict.fromkeys(table.cautions))}
    own = {"time_unit": rows.time_unit, "measure": None if rows.dated else rows.roles.age_unit()}
    return {"columns": columns, "conditions": conditions, "origin": origin} | calendar | known | own


def lives_of_snapshots(sources: Sequence[Source], options: Options) -> Read:
    rows = Snapshots.read(sources, options)
    _ = rows.now  # before any row is left out
    _up_to_first_failures(rows)
    first, last, stop = rows.spells()
    unit, failed = rows.unit[first], rows.kind[last] == FAILURE
    origin, final = rows.origin[unit], np.append(unit[1:] != unit[:-1], True)
    entry, retired = np.maximum(rows.time[first] - origin, 0.0), ~final
    retired[final & ~failed] = rows.has_left(stop[final & ~failed])
    spells = {"part": unit, "resumes": np.where(final, np.nan, np.roll(entry, -1)), "retired": retired}
    labels = Labels(lines=plain(rows.cells["line"])[last], **spells, **_shared_labels(rows, unit, origin))
    labels = evolve(labels, columns={"unit": Column(unit, rows.names), **labels.columns})
    parts = PlainLifetimes.on_a_clock(
        stop - origin, failed, entry=entry, cause=None, labels=labels, resolution=options.resolution
    )
    return Read(parts, options, [rows.roles])


def log_of_snapshots(
    sources: Sequence[Source], options: Options, parse: Callable[[pl.DataFrame, Options], Read]
) -> Read:
    """They are first written as spells, which the reader of logs can `parse`."""
    rows = Snapshots.read(sources, options)
    first, last, stop = rows.spells()
    unit = rows.unit[first]
    spells = {
        "unit": pl.Series(rows.names.tolist(), dtype=pl.String).gather(unit),
        "entry": np.maximum(rows.time[first] - rows.origin[unit], 0.0),
        "time": stop - rows.origin[unit],
        "event": [NAMES[kind] for kind in rows.kind[last].tolist()],
    }
    of_spells = Options("events", {role: role for role in spells}, "intervals", resolution=options.resolution)
    log = parse(pl.DataFrame(spells), of_spells).data
    assert isinstance(log, PlainEvents) and log.labels.lines is not None and log.labels.origin is not None
    windows = log.labels.columns.get(WINDOWS_OF)
    units = np.unique(unit)[np.arange(log.size) if windows is None else windows.codes]
    origin, final = rows.origin[units] + log.labels.origin, np.append(units[1:] != units[:-1], True)
    retired = ~final
    retired[final] = rows.has_left((origin + log.unit_ends())[final])
    own = _shared_labels(rows, units, origin)
    own["columns"] |= {} if windows is None else {WINDOWS_OF: windows}
    own["cautions"] += log.labels.cautions
    lines = np.append(plain(rows.cells["line"])[last], -1)[log.labels.lines]
    return Read(with_labels(log, **own, lines=lines, retired=retired), options, [rows.roles])
