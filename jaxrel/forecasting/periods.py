"""A fleet's failures in each past period, beside those that its model expected there.

Periods lie on the calendar, with today at zero. In a log without dates they are bands of age.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data import Events, Lifetimes
from ..data.clock import TIME_UNITS
from ..data.cuts import Ages, entry_ages, is_after, tick_of, truncated
from ..data.groups import Groups
from ..data.packing import BLOCK, LARGE, block_cuts
from ..data.table import Index
from ..inference.claims import Compensator
from ..inference.fitted import Fitted
from ..models.base.model import Model
from ..models.base.sample import Block, Sample
from .fleet import Fleet

Moments = Float[np.ndarray, "moments units"]
MOST, FAILURES_EACH = 24, 4  # periods, and the least that one has on average
FEWEST = 4
ROWS_AT_ONCE, ROWS_IN_ALL = 1 << 20, 1 << 23
INTEGRAL_COST = 96  # the nodes at which a row's residual is worked out


class Periods(NamedTuple):
    edges: Float[np.ndarray, "periods+1"]
    seen: Float[np.ndarray, "periods"]
    expected: Float[np.ndarray, "periods"]  # given all that had happened up to each moment
    year: float | None  # its length, if the periods are of a calendar


def ages_at_zero(fleet: Fleet) -> Ages:
    """Each unit's age at zero on the scale of the periods."""
    return np.zeros(fleet.data.size) if fleet.data.labels.reach is None else fleet.data.labels.reach


def _compensator(model: Model, sample: Sample) -> Array:
    def of_block(block: Block) -> Array:
        cum_hazard, _, weight = model.residuals(block)
        return jnp.sum(jnp.where(weight > 0, weight * cum_hazard, 0.0))

    return sample.total(of_block)


def _in_blocks(model: Model, copies: Events, bounds: Index) -> Index:
    """The `bounds` of the copies, with more between them. Large copies would each compile for a shape of their own."""
    extents = model.known_extents(copies)
    most = LARGE // max(model.breadth, 1 if extents is None else extents.width.max())
    if np.diff(copies.offsets[bounds]).max() <= most:
        return bounds
    cuts = (block_cuts(copies.offsets[first : last + 1], min(most, BLOCK)) for first, last in pairwise(bounds))
    return np.unique(np.concatenate([first + np.array(each) for first, each in zip(bounds, cuts, strict=False)]))


def expected_by(fitted: Fitted, fleets: Sequence[Fleet], moments: Sequence[Moments]) -> list[np.ndarray]:
    """Each fleet's cumulative hazard, up to each set of its units' ages. The fleets are the fit's groups, in order.

    Every record so shortened is a group of one table, so that one program serves them all.
    """
    if fitted.model.forecasting().counts_claims:
        records = (Compensator(fitted, cast(Lifetimes, fleet.data), n) for n, fleet in enumerate(fleets))
        return [
            np.array([each.expected_by(ages).sum() for ages in own]) for each, own in zip(records, moments, strict=True)
        ]
    data, entry, firsts = fitted.data, entry_ages(fitted.data), np.cumsum([0, *(each.data.size for each in fleets)])
    owner = np.repeat(np.arange(len(fleets)), [len(each) for each in moments])
    ages = [row for fleet, own in zip(fleets, moments, strict=True) for row in np.minimum(own, fleet.ends)]
    units = [
        np.flatnonzero(is_after(row, entry[firsts[n] : firsts[n + 1]])) for n, row in zip(owner, ages, strict=True)
    ]
    used, found = np.flatnonzero([len(each) for each in units]), np.zeros(len(owner))
    calls = min(len(used), -(-data.rows // len(fleets) * len(used) // ROWS_AT_ONCE))
    for some in np.array_split(used, calls) if calls else ():
        members = np.concatenate([firsts[owner[n]] + units[n] for n in some])
        copies = truncated(data, members, np.concatenate([ages[n][units[n]] for n in some]))  # type: ignore[type-var]
        bounds = np.cumsum([0, *(len(units[n]) for n in some)])
        pieces = _in_blocks(fitted.model, copies, bounds) if isinstance(copies, Events) else bounds
        copy = np.searchsorted(bounds, pieces[:-1], side="right") - 1
        arrays = {name: values[owner[some[copy]]] for name, values in fitted.arrays.items()}
        stacked = replace(fitted.here(), data=copies, groups=Groups(pieces), names=None, arrays=arrays)
        try:
            found[some] = np.bincount(copy, stacked.diagnostic(_compensator))
        except NotImplementedError:  # a user's model need not have residuals
            found[:] = np.nan
    return np.split(found, np.cumsum([len(each) for each in moments])[:-1])


def _lengths_back(span: float, horizon: float, failures: float, most: int) -> Float[np.ndarray, "periods+1"]:
    """From the latest moment to each edge. Periods of half the horizon come first, and older ones grow to fill."""
    count = int(np.clip(failures // FAILURES_EACH, 1, most))
    width = max(horizon / 2, FAILURES_EACH * span / failures)
    if width * count >= span:
        return np.linspace(0, span, count + 1)
    even = max(count // 2, 1)
    return np.append(width * np.arange(even), np.geomspace(width * even, span, count - even + 1))


def _divided(fleet: Fleet, horizon: float, cost: int) -> tuple[Periods, Moments] | None:
    """The record's periods, with `expected` still zero; and the units' ages at the end of each. A row has
    that `cost`, beside a plain model's."""
    data, origin, (unit, age, count) = fleet.data, ages_at_zero(fleet), fleet.failures
    if not (fleet.dated or isinstance(data, Events)) or count.sum() < (1 if fleet.revised else FEWEST * FAILURES_EACH):
        return None
    first, last, moments = np.min(entry_ages(data) - origin), np.max(fleet.ends - origin), age - origin[unit]
    if not last > first:
        return None
    most = int(np.clip(ROWS_IN_ALL // (cost * data.rows), 8, MOST))
    back = _lengths_back(last - first, horizon, count.sum(), most)
    if tick := tick_of(last - moments):  # or periods would differ by the ticks that they hold
        back = np.unique(np.append(tick * np.round(back[:-1] / tick), max(back[-1], tick * np.round(back[-2] / tick))))
    edges = last - back[::-1]
    seen = np.bincount(np.searchsorted(edges[1:-1] + 1e-9 * back[-1], moments), count, len(edges) - 1)
    time_unit = data.labels.time_unit if fleet.dated else None
    year = None if time_unit is None else TIME_UNITS["years"] / TIME_UNITS[time_unit]
    return Periods(edges, seen, 0 * seen, year), origin + edges[1:, None] + 1e-9 * back[-1]


def periods_of(fitted: Fitted, fleets: Sequence[Fleet], horizon: float) -> list[Periods | None]:
    """Of each of the fit's groups. None for lives without dates, and where the record has too little to divide."""
    cost = INTEGRAL_COST if fitted.model.integrates else 1
    divided = [_divided(fleet, horizon, cost) for fleet in fleets]
    moments = [each[1] if each else np.zeros((0, fleet.data.size)) for each, fleet in zip(divided, fleets, strict=True)]
    found: list[Periods | None] = [None] * len(fleets)
    for n, (each, total) in enumerate(zip(divided, expected_by(fitted, fleets, moments), strict=True)):
        if each and np.isfinite(total).all() and total[-1] > 0:
            found[n] = each[0]._replace(expected=np.maximum(np.diff(total, prepend=0.0), 0))
    return found
