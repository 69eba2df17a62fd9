"""A fleet's failures in each past period, beside those that its model expected there.

Periods lie on the calendar, with today at zero. In a log without dates they are bands of age.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..core.model import Model
from ..core.sample import Sample
from ..data import Events
from ..data.clock import TIME_UNITS
from ..data.cuts import Ages, entry_ages, is_after, tick_of, truncated
from ..data.groups import Groups
from ..inference.fitted import Fitted
from .fleet import Fleet

MOST, FAILURES_EACH = 32, 4  # periods, and the least that one has on average
FEWEST = 4
ROWS_AT_ONCE, ROWS_IN_ALL = 1 << 20, 1 << 23


class Periods(NamedTuple):
    edges: Float[np.ndarray, "periods+1"]
    seen: Float[np.ndarray, "periods"]
    expected: Float[np.ndarray, "periods"]  # given all that had happened up to each moment
    year: float | None  # its length, if the periods are of a calendar


def origins(fleet: Fleet) -> Ages:
    """Each unit's age at zero on the scale of the periods."""
    return np.zeros(fleet.data.size) if fleet.data.labels.reach is None else fleet.data.labels.reach


def _compensator(model: Model, sample: Sample) -> Array:
    def of_block(block: object) -> Array:
        spent, _, weight = model.residuals(block)
        return jnp.sum(jnp.where(weight > 0, weight * spent, 0.0))

    return sample.total(of_block)


def expected_by(
    fitted: Fitted, fleet: Fleet, moments: Float[np.ndarray, "moments units"]
) -> Float[np.ndarray, "moments"]:
    """The cumulative hazard of the whole record, up to each set of ages. Each such record is a group of one table."""
    data, entry, found = fleet.data, entry_ages(fleet.data), np.zeros(len(moments))
    for some in np.array_split(
        np.arange(len(moments)), min(len(moments), -(-data.rows * len(moments) // ROWS_AT_ONCE))
    ):
        ages = np.minimum(moments[some], fleet.ends)
        copy, units = np.nonzero(is_after(ages, entry))
        if len(used := np.unique(copy)):
            arrays = {name: np.repeat(values, len(used), axis=0) for name, values in fitted.arrays.items()}
            groups = Groups(np.append(np.searchsorted(copy, used), len(copy)))
            copies = truncated(data, units, ages[copy, units])  # type: ignore[type-var]
            stacked = replace(fitted.here(), data=copies, groups=groups, names=None, arrays=arrays)
            try:
                found[some[used]] = stacked.diagnostic(_compensator)
            except NotImplementedError:  # a user's model need not have residuals
                return np.full(len(moments), np.nan)
    return found


def _lengths_back(span: float, horizon: float, failures: float, most: int) -> Float[np.ndarray, "periods+1"]:
    """From the latest moment to each edge. Periods of half the horizon come first, and older ones grow to fill."""
    count = int(np.clip(failures // FAILURES_EACH, 1, most))
    width = max(horizon / 2, FAILURES_EACH * span / failures)
    if width * count >= span:
        return np.linspace(0, span, count + 1)
    even = max(count // 2, 1)
    return np.append(width * np.arange(even), np.geomspace(width * even, span, count - even + 1))


def periods_of(fitted: Fitted, fleet: Fleet, horizon: float) -> Periods | None:
    """None for lives without dates, and where the record has too little to divide."""
    data, origin, (unit, age, count) = fleet.data, origins(fleet), fleet.failures
    if not (fleet.dated or isinstance(data, Events)) or count.sum() < (1 if fleet.revised else FEWEST * FAILURES_EACH):
        return None
    first, last, moments = np.min(entry_ages(data) - origin), np.max(fleet.ends - origin), age - origin[unit]
    if not last > first:
        return None
    most = int(np.clip(ROWS_IN_ALL // data.rows, 8, MOST))
    back = _lengths_back(last - first, horizon, count.sum(), most)
    if tick := tick_of(last - moments):  # or periods would differ by the ticks that they hold
        back = np.unique(np.append(tick * np.round(back[:-1] / tick), max(back[-1], tick * np.round(back[-2] / tick))))
    edges = last - back[::-1]
    period = np.searchsorted(edges[1:-1] + 1e-9 * back[-1], moments)
    expected = np.diff(expected_by(fitted, fleet, origin + edges[1:, None] + 1e-9 * back[-1]), prepend=0.0)
    if not (np.isfinite(expected).all() and expected.sum() > 0):
        return None
    time_unit = data.labels.time_unit if fleet.dated else None
    year = None if time_unit is None else TIME_UNITS["years"] / TIME_UNITS[time_unit]
    return Periods(edges, np.bincount(period, count, len(expected)), np.maximum(expected, 0), year)
