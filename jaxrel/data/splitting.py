"""A table as spells, and back: with a row for each stretch in which the covariates stay as they are."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from .calendar import with_rows
from .events import Events
from .kinds import CHANGE, FAILURE, START
from .lifetimes import Lifetimes
from .spells import CALENDAR, Spells, by_part, change_with_time, mid_month, origins, with_columns, year_of
from .table import Index, evolve, is_everything, with_labels

Matrix = Float[np.ndarray, "spells covariates"]


def _parts(data: Lifetimes) -> Index:
    part = data.labels.part
    if part is None or part.min() >= 0:
        return np.arange(data.size) if part is None else part
    return np.where(part < 0, part.max() + 1 + np.arange(data.size), part)


def _of_lives(data: Lifetimes, names: Sequence[str], unwatched: bool) -> Spells:
    rows, entry = np.arange(data.size, dtype=np.int32), np.zeros(data.size) if data.entry is None else data.entry
    spells = Spells(rows, rows, entry, data.time, np.ones(data.size, bool))
    if data.labels.part is not None and not is_everything(order := by_part(_parts(data), entry, data.time), data.size):
        spells = spells.take(order)
    if not change_with_time(data, names):
        return with_columns(spells, data, names)
    spells = spells._replace(watched=(spells.stop > spells.start) | data.failed[spells.source])
    if unwatched:
        before = np.where(np.diff(_parts(data)[spells.source], prepend=-1) == 0, np.roll(spells.stop, 1), 0.0)
        both = np.repeat(rows, 1 + (spells.start > before))
        spells, pause = spells.take(both), np.append(both[1:] == both[:-1], False)
        spells.stop[pause], spells.start[pause], spells.watched[pause] = spells.start[pause], before[both[pause]], False
    # A failure that is known only to an interval has the covariates with which that began.
    doubtful = data.intervals[spells.source] & spells.watched
    both = np.repeat(np.arange(len(doubtful)), 1 + (doubtful & (spells.stop > spells.start)))
    spells, second = spells.take(both), np.append(False, both[1:] == both[:-1])
    spells.start[second] = spells.stop[second]
    spells = with_columns(spells, data, names)
    if CALENDAR in names and data.upper is not None:  # but the calendar is known beforehand
        last = _closes_source(spells) & data.intervals[spells.source]
        middle = (origins(data) + (data.time + data.upper) / 2)[spells.source[last]]
        spells.columns[CALENDAR][last] = mid_month(middle / year_of(data))  # type: ignore[index]
    return spells


def as_spells(data: Events | Lifetimes, names: Sequence[str], unwatched: bool) -> Spells:
    """With the values of these columns. `unwatched` says whether the time outside the record matters."""
    if isinstance(data, Lifetimes):
        return _of_lives(data, names, unwatched)
    if not change_with_time(data, names):
        units = np.arange(data.size)
        return with_columns(Spells(units, units, np.zeros(data.size), data.unit_ends(), units >= 0), data, names)
    stop, unit = data.ages(), data.unit_of_rows()
    start = np.where(np.diff(unit, prepend=-1) == 0, np.roll(stop, 1), 0.0)
    # What happens at the moment of an earlier event is still under the covariates that led up to that.
    moved = np.maximum.accumulate(np.where((stop > start) | (stop == 0), np.arange(data.rows), 0))
    first = np.where(stop > start, start, stop * (1 - 1e-9) - 1e-11 * np.abs(origins(data))[unit] * (stop > 0))
    watched = np.asarray(data.kind)[moved] != START
    return with_columns(
        Spells(np.arange(data.rows), unit, first, np.where(stop > start, stop, first), watched), data, names
    )


def _closes_source(spells: Spells) -> Bool[np.ndarray, "spells"]:
    return np.append(spells.source[1:] != spells.source[:-1], True)


def weights_and_failures(data: Events | Lifetimes, spells: Spells, by_row: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each unit has the weight of its count, shared among its spells by their lengths. A log's may be `by_row`."""
    if isinstance(data, Lifetimes):
        counts, owner = data.counts[spells.source], _parts(data)[spells.source]
        failures = counts * (data.failed[spells.source] & _closes_source(spells))
    elif by_row:
        counts, owner = np.ones(len(spells.unit)), spells.unit
        failures = 1.0 * ((data.kind == FAILURE)[spells.source] & _closes_source(spells))
    else:
        return data.counts, data.failures
    length = np.maximum(spells.stop - spells.start, np.finfo(float).tiny) * spells.watched
    length /= np.maximum(np.bincount(owner, length), np.finfo(float).tiny)[owner]
    return counts * length, failures


def changes_within(matrix: Matrix, owner: Index) -> bool:
    same = owner[1:] == owner[:-1]
    return bool(same.any()) and any(np.any(same & (each[1:] != each[:-1])) for each in matrix.T)


def _alike_as_one(spells: Spells, matrix: Matrix) -> tuple[Spells, Matrix]:
    same = (spells.source[1:] == spells.source[:-1]) & (spells.watched[1:] == spells.watched[:-1])
    if not same.any() or not (same := same & np.all(matrix[1:] == matrix[:-1], axis=1)).any():
        return spells, matrix
    last, first = np.flatnonzero(np.append(~same, True)), np.flatnonzero(np.append(True, ~same))
    return spells.take(last)._replace(start=spells.start[first]), matrix[last]


def split_log(data: Events, spells: Spells, matrix: Matrix) -> Events:
    """Time that was not watched stays in one row, with the mean of its covariates."""
    if (unseen := np.flatnonzero(~spells.watched)).size:
        length, source = np.maximum(spells.stop - spells.start, np.finfo(float).tiny)[unseen], spells.source[unseen]
        share = length / np.bincount(source, length)[source]
        matrix[unseen] = np.column_stack([np.bincount(source, share * each)[source] for each in matrix[unseen].T])
    spells, matrix = _alike_as_one(spells._replace(columns={}), matrix)
    source, last = spells.source, _closes_source(spells)
    gap = np.where(last & np.append(True, last[:-1]), data.gap[source], spells.stop - spells.start)
    kind = np.where(last, data.kind[source], np.int8(CHANGE))
    log = with_rows(data, source, np.bincount(spells.unit[~last], minlength=data.size), gap, kind)
    cause = None if log.cause is None else np.where(last, log.cause, np.int8(-1))
    return with_labels(
        evolve(log, cause=cause, kinds=data.kinds | {CHANGE}, row_covariates=matrix), origin=origins(data)
    )


def _without_idle_pauses(spells: Spells, matrix: Matrix, part: Index) -> tuple[Spells, Matrix]:
    """A row's pace holds until the next row, and the first's from age zero; so a pause at that pace needs no row."""
    if spells.watched.all():
        return spells, matrix
    follows = np.append(False, part[1:] == part[:-1])
    same = follows & np.append(False, np.all(matrix[1:] == matrix[:-1], axis=1))
    kept = np.flatnonzero(spells.watched | _closes_source(spells) | ~np.where(follows, same, np.roll(same, -1)))
    return spells.take(kept), matrix[kept]


def split_lives(data: Lifetimes, spells: Spells, matrix: Matrix) -> Lifetimes:
    """A spell that was not watched is a row of no length, at its start."""
    spells, matrix = _alike_as_one(spells._replace(columns={}), matrix)
    spells, matrix = _without_idle_pauses(spells, matrix, _parts(data)[spells.source])
    source, last = spells.source, _closes_source(spells)
    part = _parts(data)[source].astype(np.int32)
    if len(source) == data.size and not changes_within(matrix, part):
        return evolve(data, covariates=matrix[np.argsort(source)], part=None)
    if is_everything(source, data.size):
        return evolve(data, covariates=matrix, part=part)
    lives = evolve(data, covariates=None).take(source)
    time = np.where(spells.watched, spells.stop, spells.start)
    resumes = np.where(np.append(part[1:] == part[:-1], False), np.roll(spells.start, -1), np.nan)
    lives = with_labels(
        lives,
        part=part,
        resumes=resumes,
        retired=~last | (~data.in_service & ~data.failed)[source],
        replaced=None if lives.labels.replaced is None else lives.labels.replaced & last,
        unlisted=None if lives.labels.unlisted is None else lives.labels.unlisted * last[:, None],
    )
    upper = None if lives.upper is None else np.where(last, lives.upper, time)
    cause = None if lives.cause is None else np.where(last, lives.cause, np.int8(-1))
    own = {"time": time, "entry": spells.start, "failed": lives.failed & last, "upper": upper, "cause": cause}
    return evolve(lives, **own, covariates=matrix, part=part)
