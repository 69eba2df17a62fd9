"""A table as points of time at risk and of failure, on which a Poisson regression stands for any log-linear rate
(Berman and Turner, "Approximating point process likelihoods with GLIM")."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .cuts import entry_ages
from .events import Events
from .kinds import FAILURE, PM, REPLACE, START
from .lifetimes import Lifetimes
from .spells import Spells, origins, with_columns
from .table import Cells, Index, cells_at, evolve

Points = Float[np.ndarray, "points"]
Rows = Float[np.ndarray, "rows"]
NODES, WEIGHTS = (np.array(np.polynomial.legendre.leggauss(4)) + [[1], [0]]) / 2
MOST_ROWS = 40_000  # with readings; a sample of so many shows any effect that matters
RESETS = {"age": (REPLACE,), "pm": (REPLACE, PM), "repair": (REPLACE, FAILURE)}  # what sets each clock back to zero


class Exposure(NamedTuple):
    """A unit's points stand together."""

    unit: Index
    row: Index  # of the table
    time: Points  # at risk, that each stands for
    failures: Points
    period: Index
    clocks: Mapping[str, Points]  # those of `RESETS`; NaN where one was last set back before the record
    columns: Mapping[str, Cells]

    def take(self, index: Index) -> "Exposure":
        clocks, columns = ({name: cells_at(v, index) for name, v in each.items()} for each in self[5:])  # type: ignore[attr-defined]
        return Exposure(*(each[index] for each in self[:5]), clocks, columns)  # type: ignore[index, call-arg, arg-type]


def sampled(data: Events | Lifetimes) -> Events | Lifetimes:
    """Of at most about `MOST_ROWS`. Among lives, failures are kept first, and counts make up for what is left out."""
    readings = sum((np.diff(each.offsets)[each.series].sum() for each in data.labels.conditions), 0)
    in_rows = isinstance(data, Lifetimes) and data.labels.part is not None
    if (share := MOST_ROWS / (data.rows + readings * (not in_rows))) >= 1:
        return data
    luck = np.random.default_rng(0).random(data.size)
    if isinstance(data, Events):
        return data.take(np.flatnonzero(luck <= max(share, np.sort(luck)[:30][-1])))
    chance = np.where(data.failed, min(1, share / 2 / max(data.failed.mean(), 1e-12)), share / 2)
    chance = np.minimum(chance * data.counts / data.counts.mean(), 1).clip(min=chance)
    kept = np.flatnonzero(luck < chance)
    return evolve(data.take(kept), count=(data.counts / chance)[kept])


def last_reset(log: Events, kinds: Sequence[int]) -> Rows:
    """The age at the last event of these kinds before each row; 0 if there was none, or NaN after a late start."""
    unit, marked = log.unit_of_rows(), np.isin(log.kind, kinds)
    before = np.append(-1, np.maximum.accumulate(np.where(marked, np.arange(log.rows), -1))[:-1])
    unseen = (entry_ages(log) > 0)[unit] & (tuple(kinds) != RESETS["age"])
    return np.where(before >= log.offsets[unit], log.ages()[before], np.where(unseen, np.nan, 0.0))


def _spells(data: Events | Lifetimes) -> tuple[Spells, Bool[np.ndarray, "rows"], Rows]:
    """Also which rows fail, and their counts. A failure in an interval is put in the middle of it."""
    rows = np.arange(data.rows)
    if isinstance(data, Events):
        spells = Spells(rows, data.unit_of_rows(), data.ages() - data.gap, data.ages(), data.kind != START)
        return spells.take(np.flatnonzero(spells.watched)), data.kind == FAILURE, np.ones(data.rows)
    stop = np.where(data.failed, (data.time + data.unit_ends()) / 2, data.time)
    return Spells(rows, rows, entry_ages(data), stop, rows >= 0), data.failed, data.counts


def exposure(
    data: Events | Lifetimes,
    edges: Float[np.ndarray, "edges"],
    dated: bool,
    columns: Sequence[str] = (),
    after_pm: float = 0.0,
) -> Exposure:
    """In the periods between these `edges`, which are ages unless they are `dated`. The time until `after_pm` has
    passed since a PM is left out."""
    spells, failed, counts = _spells(data)
    if after_pm and isinstance(data, Events):
        pm = last_reset(data, (PM,))[spells.source]
        spells = spells._replace(start=np.clip(np.where(pm > 0, pm + after_pm, 0.0), spells.start, spells.stop))
    spells = with_columns(spells, data, columns)
    spells, period = spells.cut_at(edges, origins(data)[spells.unit] * dated)
    row, length = spells.source, (spells.stop - spells.start)[:, None]
    fails = (failed * counts)[row] * np.append(row[1:] != row[:-1], True)
    time, age = counts[row, None] * length * np.append(WEIGHTS, 0), spells.start[:, None] + length * np.append(NODES, 1)
    failures = fails[:, None] * np.append(0 * NODES, 1)
    piece, node = np.nonzero((time > 0) | (failures > 0))
    clocks = {"age": age[piece, node]}
    if isinstance(data, Events):
        clocks = {name: age[piece, node] - last_reset(data, kinds)[row[piece]] for name, kinds in RESETS.items()}
    clocks, values = {name: np.maximum(each, 0) for name, each in clocks.items()}, spells.take(piece).columns
    return Exposure(
        spells.unit[piece], row[piece], time[piece, node], failures[piece, node], period[piece], clocks, values
    )
