"""From warranty records to the distinct terms of their likelihood, and the grid on which those are found.

A row's likelihood is a product of up to four factors: of its sales lag, of its age, of its reporting delay, and of
its having had no claim before the record began. Each lies in an interval, and few intervals are distinct.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...data import Lifetimes
from ...data.claims import Claims, Flags, Times
from ...data.cuts import tick_of
from ...data.packing import round_up
from ...data.table import Index, distinct_rows
from ...data.terms import Terms, patterns_of
from ...errors import check_limit
from ...kernels.convolution import Grid

LOW, HIGH, WAITS, ROLE, CAUSE, PATTERN, MILEAGE = range(7)  # the table's columns; HIGH is 0 where there is no claim
WITH_LAG, WITH_DELAY = 1, 2  # the bits of WAITS: what an age holds beside the life
CLAIM, SILENT, REGISTERED, UNREGISTERED, ENTERED = range(5)  # the roles of an age
USUAL_CELLS, MOST_CELLS = 512, 16_384
FEW_PATTERNS = 4
FINENESS = 16  # cells, at least, below the age by which a tenth of the claims have come


class Shape(NamedTuple):
    """What a model's compiled code needs to know of the terms."""

    sizes: tuple[int, ...]  # of the table's four runs: ages, ages with a mileage, sales lags, delays
    waits: tuple[int, ...]  # that occur; the column holds places among these
    causes: tuple[int, ...]  # likewise, and the first is -1, for any


class Wanted(NamedTuple):
    """Which of the laws a model has."""

    sales_lag: bool
    delay: bool
    usage: bool


class _Run(NamedTuple):
    """One kind of term. Its columns are those of the table, with an entry for each of the `rows`."""

    rows: Index | slice
    columns: dict[int, np.ndarray]


def grid_for(claims: Claims, reach: float) -> Grid:
    """Dates are their own grid. Other times get one that has the months of a chart among its edges."""
    if claims.tick:
        step = claims.tick * np.ceil((reach / claims.tick + 2) / MOST_CELLS)
        return Grid(float(step), 0.5, round_up(max(int(reach / step) + 3, 16)))
    known, unit = claims.known_at[claims.claimed], tick_of(claims.age) or 1.0
    early = np.quantile(known, 0.1) if len(known) else reach
    finest = max(min(reach / USUAL_CELLS, early / FINENESS), 2 * reach / MOST_CELLS) or 1.0
    step = unit * 2 ** np.floor(np.log2(finest / unit))
    return Grid(float(step), 0.0, round_up(int(reach / step) + 3))


def _around(time: Times, width: Times | float, claims: Claims) -> tuple[Times, Times]:
    low = time - (width / 2 if claims.tick else width)
    return np.maximum(low, 0.0), low + width


def _ages(claims: Claims, wanted: Wanted) -> dict[int, np.ndarray]:
    """From the sale, or else from production; to the failure, or else to the report or to the end of the record."""
    unsold, stays, rows = np.isnan(claims.sale), np.isnan(claims.leaves), np.flatnonzero(claims.claimed)
    low = np.fmin(claims.age, claims.leaves) + claims.tick / 2
    low, high = np.maximum(np.where(unsold, low, low - claims.sale), 0.0), np.zeros(len(low))
    own = claims.take(rows)
    until = np.where(np.isnan(own.failure), own.report, own.failure) - np.nan_to_num(own.sale)
    low[rows], high[rows] = _around(until, np.where(own.registered, claims.tick, own.blur), claims)
    waits = np.int8(WITH_LAG * wanted.sales_lag) * unsold
    waits += np.int8(WITH_DELAY * wanted.delay) * (np.isnan(claims.failure) & stays)
    role = np.where(claims.made & stays, np.where(unsold, np.int8(UNREGISTERED), np.int8(REGISTERED)), np.int8(SILENT))
    role[rows] = CLAIM
    return {LOW: low, HIGH: high, WAITS: waits, ROLE: role}


def _plain_ages(data: Lifetimes) -> dict[int, np.ndarray]:
    high, role = np.where(data.failed, data.unit_ends(), 0.0), np.where(data.failed, CLAIM, SILENT)
    return {LOW: np.asarray(data.time), HIGH: high, ROLE: role}


def _entries(claims: Claims, wanted: Wanted, pattern: Index) -> _Run:
    entry = claims.entry - np.nan_to_num(claims.sale) - claims.tick / 2 if claims.entry.any() else np.zeros(0)
    rows = np.flatnonzero(entry > 0)
    waits = WITH_LAG * (np.isnan(claims.sale[rows]) & wanted.sales_lag) + WITH_DELAY * wanted.delay
    return _Run(rows, {LOW: entry[rows], WAITS: waits, ROLE: np.full(len(rows), ENTERED), PATTERN: pattern[rows]})


def _lags(claims: Claims, wanted: Wanted) -> _Run:
    rows = np.flatnonzero(claims.registered & wanted.sales_lag)
    return _Run(rows, dict(zip((LOW, HIGH), _around(claims.sale[rows], claims.blur[rows], claims), strict=True)))


def _delays(claims: Claims, wanted: Wanted) -> _Run:
    """A claim without the date of its report was reported by the end of the record."""
    rows = np.flatnonzero(~np.isnan(claims.failure) & wanted.delay)
    delay, room = (each[rows] - claims.failure[rows] for each in (claims.report, claims.age))
    low, high = _around(np.where(np.isnan(delay), room, delay), claims.tick, claims)
    least = 0.0 if claims.tick else 1e-3 * claims.age.max()  # or a failure on the last day could not be on record
    return _Run(rows, {LOW: np.where(np.isnan(delay), 0.0, low), HIGH: np.maximum(high, least)})


def _split(ages: dict[int, np.ndarray], rows: Flags) -> _Run:
    chosen = slice(None) if rows.all() else np.flatnonzero(rows)
    return _Run(chosen, {name: each[chosen] for name, each in ages.items()})


def _distinct(run: _Run, size: int, tick: float) -> tuple[Float[np.ndarray, "terms 7"], Index]:
    """The run's distinct terms, and each of the `size` rows' place among them, or -1."""
    keys = dict(run.columns)
    if tick:  # every bound is then a whole number of half ticks
        halves = {name: (keys[name] * (2 / tick) + 0.5).astype(np.int32) for name in (LOW, HIGH) if name in keys}
        keys |= halves | ({HIGH: np.maximum(halves[HIGH] - halves[LOW], 0)} if HIGH in keys else {})
    chosen, which = distinct_rows(*keys.values())
    table, places = np.zeros((len(chosen), 7)), np.full(size, -1, np.int32)
    table[:, CAUSE], places[run.rows] = -1, which
    for name, values in run.columns.items():
        table[:, name] = values[chosen]
    return table, places


def _roomy(terms: int) -> int:
    """A length that other files will share, while padding costs less than compiling."""
    return next((size for size in (1024, 4096, 16_384) if size >= terms), round_up(terms))


def terms_of(data: Lifetimes, claims: Claims | None, wanted: Wanted) -> tuple[Terms, Shape]:
    """Without `claims`, of the lives as they stand."""
    patterns, pattern = patterns_of(data.covariates, data.size)
    ages = (_plain_ages(data) if claims is None else _ages(claims, wanted)) | {PATTERN: pattern}
    if data.cause is not None:
        ages[CAUSE] = np.where(data.failed, data.cause, -1)
    driven = np.zeros(data.size, bool)
    if claims is None:
        claims = Claims.of_lives(data)
    else:
        check_limit("distinct covariates under a lag", len(patterns), "Round them, or group them into levels.")
        if wanted.usage:  # a mileage on the first day, or at an unknown age, is of no use
            driven = (claims.mileage > 0) & ~np.isnan(claims.sale + claims.failure) & (ages[LOW] > 0)
    runs = [_split(ages, ~driven), _entries(claims, wanted, pattern), _split(ages | {MILEAGE: claims.mileage}, driven)]
    tables, places = zip(
        *(_distinct(run, data.size, claims.tick) for run in (*runs, _lags(claims, wanted), _delays(claims, wanted))),
        strict=True,
    )

    joined = [np.concatenate(tables[:2]), *tables[2:]]
    sizes = [len(each) and _roomy(len(each)) for each in joined]
    table = np.concatenate([np.resize(each, (size, 7)) for each, size in zip(joined, sizes, strict=True)])
    starts = np.cumsum([0, *sizes])
    firsts = [0, len(tables[0]), *starts[1:-1]]
    codes = [np.where(each < 0, len(table), first + each) for each, first in zip(places, firsts, strict=True)]
    codes[0] = np.minimum(codes[0], codes.pop(2))  # an age has a mileage, or has none
    # With few patterns, every kind of age is allowed for, so that other files share the compiled code.
    possible = [n for n in range(4) if n & ~(WITH_LAG * wanted.sales_lag + WITH_DELAY * wanted.delay) == 0]
    waits = np.unique([*table[: sizes[0], WAITS], *possible * (len(patterns) <= FEW_PATTERNS)])
    table[:, WAITS] = np.searchsorted(waits, table[:, WAITS])
    causes = np.unique(np.append(table[:, CAUSE], -1))
    table[:, CAUSE] = np.searchsorted(causes, table[:, CAUSE])
    shape = Shape(tuple(sizes), tuple(map(int, waits)), tuple(map(int, causes)))
    return Terms(np.array([each for each in codes if each.min() < len(table)], np.int32), table, patterns), shape
