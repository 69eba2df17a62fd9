"""Quick log-linear fits to a table's time at risk, for the rival explanations and for the search of its columns."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..data import Data, Events
from ..data.clock import TIME_UNITS
from ..data.cuts import entry_ages
from ..data.exposure import Exposure, Points
from ..data.spells import origins
from ..solvers.log_linear import ALIKE, LogLinear, log_linear

Terms = Float[np.ndarray, "points terms"]
MOST_PERIODS = 24
CLEAR = 1.645  # a normal score that chance reaches, in a stated direction, once in 20


def length_of(data: Data, unit: str) -> float | None:
    """Of a day or a month, say, in the unit of the ages; if that is one of time."""
    own = TIME_UNITS.get(data.labels.age_unit or "")
    return None if own is None else TIME_UNITS[unit] / own


def is_dated(data: Data) -> bool:
    labels = data.labels
    return labels.today is not None and labels.reach is not None and labels.time_unit is not None


def calendar_edges(data: Data) -> Float[np.ndarray, "edges"]:
    """Quarters, counted back from today; shorter periods for a short record, and longer ones for a long one."""
    if not is_dated(data):
        return np.zeros(0)
    first, last = (origins(data) + entry_ages(data)).min(), (origins(data) + data.labels.reach).max()
    months = (last - first) / (month := length_of(data, "months") or 1.0)
    step = month * (min(1, months / 6) if months < 18 else 3 * np.ceil(months / 3 / MOST_PERIODS))
    return np.sort(last - np.arange(step, last - first - step / 2, step)) if step > 0 else np.zeros(0)


def standardized(points: Exposure, values: Points) -> Terms:
    """Over the time at risk. What is unknown is put at the mean."""
    known = np.isfinite(values)
    if not (weights := points.time * known).any():
        return np.zeros((len(values), 1))
    centred = np.where(known, values - np.average(np.where(known, values, 0), weights=weights), 0.0)
    return (centred / (np.sqrt(np.average(centred**2, weights=weights)) or 1.0))[:, None]


def clock(points: Exposure, name: str) -> Terms:
    """Its logarithm, as a power law has it; but eased at zero, where a few failures would decide everything."""
    values = points.clocks[name]
    mean = np.nansum(values * points.time) / points.time.sum()
    return standardized(points, np.log(values + (mean / 5 or 1.0)))


def levels(codes: np.ndarray) -> Terms:
    """An indicator for each but the commonest."""
    present, counts = np.unique(codes, return_counts=True)
    return 1.0 * (codes[:, None] == np.delete(present, np.argmax(counts)))


def screen(points: Exposure, terms: Sequence[Terms], variance: float | None) -> LogLinear:
    design = np.hstack([np.zeros((len(points.time), 0)), *terms])
    return log_linear(design, points.time, points.failures, points.unit, variance)


def score(points: Exposure, terms: Sequence[Terms], variance: float | None) -> float:
    """The normal score of the first term, given the others."""
    found = screen(points, terms, variance)
    return float(found.coefficient[0] / found.stderr[0])


def pooled_variance(data: Data) -> float | None:
    """What to give `screen`, so that repairable units may differ."""
    return None if isinstance(data, Events) and data.size > 2 else ALIKE
