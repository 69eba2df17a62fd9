"""The mean cumulative function of a fleet's failures or costs, and the difference between two fleets'."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..arrays import Numbers
from ..data import Events
from ..data.kinds import FAILURE, START
from ..data.table import UNDATED, checked_amount
from ..errors import InputError
from .nonparametric import StepCurve, Steps, cumulative, normal_point


class Windows(NamedTuple):
    """Each unit is watched over (start, end]; a failure belongs to `unit[i]`."""

    start: Float[np.ndarray, "units"]
    end: Float[np.ndarray, "units"]
    time: Float[np.ndarray, "failures"]
    unit: np.ndarray

    @staticmethod
    def check(data: Events) -> None:
        if not isinstance(data, Events):
            raise InputError(f"this needs Events, not {type(data).__name__}")
        if data.labels.undated is not None:
            raise InputError(
                f"unit {data.labels.undated} has dates but no install row, so its age is unknown. {UNDATED}"
            )

    @classmethod
    def of(cls, data: Events, counted: np.ndarray | None = None) -> "Windows":
        cls.check(data)
        kind, age, unit = np.asarray(data.kind), data.ages(), data.unit_of_rows()
        # Ages are sums of gaps; dropping the last digits makes those that were equal in the log equal again.
        age = np.round(age, 12 - int(np.log10(max(age.max(initial=0.0), 1e-280))))
        end = np.zeros(data.size)
        np.maximum.at(end, unit, age)
        counted = kind == FAILURE if counted is None else counted
        return cls(data.unit_sums(np.where(kind == START, age, 0.0)), end, age[counted], unit[counted])


def mean_cumulative(data: Events, level: float = 0.95, *, costs: Numbers | bool = False) -> StepCurve:
    """The mean number of failures per unit by each age, with the robust standard errors of Lawless and Nadeau ("Some
    Simple Robust Methods for the Analysis of Recurrent Events"), which allow units to differ.

    Args:
        data: The log.
        level: Of the intervals or bands.
        costs: To sum costs in place of failures: True for those read with `cost=`; or one for each failure, or row.

    Returns:
        A step curve.
    """
    Windows.check(data)
    amounts = _amounts(data, costs)
    (start, end, when, unit), amounts = Windows.of(data, amounts > 0), amounts[amounts > 0]
    time, step, failures = np.unique(when, return_inverse=True, return_counts=True)
    sums = np.bincount(step, amounts, len(time))
    first, stop = np.searchsorted(time, start, side="right"), np.searchsorted(time, end, side="right")
    np.minimum.at(first, unit, step)  # a failure at the very start is seen

    def running(at: np.ndarray, amounts: np.ndarray | None = None) -> Steps:
        return np.cumsum(np.bincount(at, amounts, len(time) + 1))[:-1]

    at_risk = running(first) - running(stop)
    # While watched, a unit's residual is its own score less a drift that all share; afterwards it is frozen. Sums of
    # the scores and their squares then give the variance at every step without a units-by-steps table.
    drift = np.append(0.0, np.cumsum(sums / at_risk**2.0))
    jump = amounts / at_risk[step]
    earlier = np.cumsum(jump) - jump
    before = drift[first][unit] + earlier - earlier[np.searchsorted(unit, unit)]
    final = drift[first] + np.bincount(unit, jump, data.size)
    scores = running(first, drift[first]) + running(step, jump) - running(stop, final)
    squares = running(first, drift[first] ** 2) + running(step, jump * (2 * before + jump)) - running(stop, final**2)
    variance = squares - 2 * drift[1:] * scores + at_risk * drift[1:] ** 2 + running(stop, (final - drift[stop]) ** 2)
    curve = cumulative(time, at_risk * 1.0, sums, np.maximum(variance, 0.0), level, float(end.max()))
    # One unit says nothing about the spread between units.
    unknown = np.where(np.maximum.accumulate(at_risk) > 1, 0.0, np.nan)
    bands = {name: vars(curve)[name] + unknown for name in ("stderr", "lower", "upper")}
    return replace(curve, **bands, failures=1.0 * failures, first_time=float(start.min()))


def _amounts(data: Events, costs: Numbers | bool) -> Float[np.ndarray, "rows"]:
    failed = np.asarray(data.kind) == FAILURE
    if costs is False:
        return 1.0 * failed
    if costs is True:
        if data.labels.costs is None:
            raise InputError("the log has no costs; name their column with read_events(cost=), or give them as costs=")
        return data.labels.costs
    costs, amounts = checked_amount("costs", costs), np.zeros(data.rows)
    if costs.shape not in ((), (data.rows,), (failed.sum(),)):
        raise InputError(
            f"costs needs one for each of the {failed.sum():,} failures or {data.rows:,} rows, not {costs.size:,}"
        )
    amounts[slice(None) if costs.shape == (data.rows,) else failed] = costs
    return amounts


def mean_cumulative_difference(first: Events, second: Events, level: float = 0.95, *, costs: bool = False) -> StepCurve:
    """How many more failures a unit of one fleet has had than one of another, by each age at which both were watched.

    Args:
        first: One fleet's log.
        second: That of other units.
        level: Of the pointwise band.
        costs: Whether to compare the logs' own costs, in place of failures.

    Returns:
        A step curve of the first less the second.
    """
    one, other = (mean_cumulative(each, level, costs=costs) for each in (first, second))
    if one.first_time != other.first_time:
        raise InputError(
            f"the fleets are watched from different ages ({one.first_time:g} and {other.first_time:g}), so their "
            "counts cannot be compared; read both with one start="
        )
    units = first.labels.time_unit, second.labels.time_unit
    if None not in units and units[0] != units[1]:
        raise InputError(f"one log is in {units[0]}, and the other in {units[1]}")
    time, last = np.union1d(one.time, other.time), min(one.last_time, other.last_time)
    time, windows = time[time <= last], [Windows.of(each) for each in (first, second)]
    at_risk = sum(np.searchsorted(np.sort(w.start), time) - np.searchsorted(np.sort(w.end), time) for w in windows)
    failures = sum(np.diff(np.searchsorted(np.sort(w.time), time, side="right"), prepend=0) for w in windows)
    gap, stderr = one(time) - other(time), np.hypot(one.stderr_at(time), other.stderr_at(time))
    reach = normal_point(level) * stderr
    return StepCurve(
        time, at_risk + 0 * gap, failures + 0 * gap, gap, stderr, gap - reach, gap + reach, last, 0.0, one.first_time
    )
