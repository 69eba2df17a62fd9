"""Estimates that assume no family: Kaplan-Meier and Nelson-Aalen."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ..arrays import Numbers
from ..data import Lifetimes
from ..data.table import refuse
from ..errors import InputError, check_level
from ..models.base.narration import Interval
from .truncation import truncated_masses

Steps = Float[np.ndarray, "steps"]
Heights = Float[np.ndarray, "*times"]


@dataclass(frozen=True)
class StepCurve:
    """A right-continuous step function with pointwise bands. Past `last_time` it only repeats its last value."""

    time: Steps
    at_risk: Steps
    failures: Steps
    estimate: Steps
    stderr: Steps
    lower: Steps
    upper: Steps
    last_time: float
    origin: float = 0.0  # the value before the first step
    first_time: float = 0.0  # nothing was watched before this age, so the curve counts from it, and has no band there

    def _at(self, values: Steps, t: Numbers, before: float) -> Heights:
        t = np.asarray(t, float)
        return np.where(np.isnan(t), np.nan, np.append(before, values)[np.searchsorted(self.time, t, side="right")])[()]

    def _unseen(self, t: Numbers) -> Heights:
        return np.where((np.asarray(t) > 0) & (np.asarray(t) < self.first_time), np.nan, 0.0)[()]

    def __call__(self, t: Numbers) -> Heights:
        return self._at(self.estimate, t, self.origin)

    def stderr_at(self, t: Numbers) -> Heights:
        """The curve's standard error.

        Args:
            t: Ages.

        Returns:
            Its value at each age.
        """
        return self._at(self.stderr, t, 0.0) + self._unseen(t)

    def interval(self, t: Numbers) -> Interval:
        """The curve with its band.

        Args:
            t: Ages.

        Returns:
            The estimate, and the lower and upper bounds.
        """
        lower, upper = (self._at(values, t, self.origin) + self._unseen(t) for values in (self.lower, self.upper))
        return Interval(self(t), lower, upper)

    def to_frame(self) -> pl.DataFrame:
        """Returns a row for each step."""
        return pl.DataFrame({name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)})


@dataclass(frozen=True)
class EmpiricalLaw(StepCurve):
    """A step curve of survival."""

    def sf(self, t: Numbers) -> Heights:
        """Reliability.

        Args:
            t: Ages.

        Returns:
            The probability of lasting beyond each age.
        """
        return self(t)

    def cdf(self, t: Numbers) -> Heights:
        """The share failed.

        Args:
            t: Ages.

        Returns:
            The probability of failing by each age.
        """
        return 1 - self(t)


def normal_point(level: float) -> float:
    """The z with P(|Z| < z) = level, for a standard normal Z."""
    check_level(level)
    return special.ndtri((1 + level) / 2)


def _weight_before(times: np.ndarray, weights: np.ndarray, at: np.ndarray) -> Steps:
    """For each age in `at`, the total weight of the `times` that are less."""
    order = np.argsort(times)
    return np.append(0.0, np.cumsum(weights[order]))[np.searchsorted(times[order], at)]


def risk_table(data: Lifetimes) -> tuple[Steps, Steps, Steps]:
    """Failure times, the parts at risk at each (entry < time <= exit), and the failures."""
    if not isinstance(data, Lifetimes):
        raise InputError(f"this estimate needs Lifetimes, not {type(data).__name__}")
    if data.limit is not None:
        raise InputError("this estimate does not allow for limits; kaplan_meier does")
    refuse(data.intervals, data.place, "this estimate needs exact or right-censored times, but the row is an interval")
    time, counts = np.asarray(data.time), data.counts
    failed = np.asarray(data.failed) & (counts > 0)
    steps, which = np.unique(time[failed], return_inverse=True)
    entry = np.full(data.size, -1.0) if data.entry is None else np.where(data.entry > 0, data.entry, -1.0)
    at_risk = _weight_before(entry, counts, steps) - _weight_before(time, counts, steps)
    failures = np.bincount(which, counts[failed], len(steps))
    return steps, np.maximum(at_risk, failures), failures


def first_entry(data: Lifetimes) -> float:
    return 0.0 if data.entry is None else float(np.min(data.entry))


def _within_limits(data: Lifetimes, level: float) -> EmpiricalLaw:
    """With bands on the logit, since the curve is known at both of its ends."""
    time, at_risk, failures, cdf, variance = truncated_masses(data)
    survival, stderr = np.maximum(1 - cdf, 0), np.sqrt(np.maximum(variance, 0))
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = np.where(stderr == 0, 0.0, normal_point(level) * stderr / (cdf * survival))
        lower, upper = (special.expit(special.logit(survival) + sign * reach) for sign in (-1, 1))
    return EmpiricalLaw(time, at_risk, failures, survival, stderr, lower, upper, time[-1], 1.0, first_entry(data))


def kaplan_meier(data: Lifetimes, level: float = 0.95) -> EmpiricalLaw:
    """The product-limit estimate of reliability, with Greenwood's standard errors and log-log bands.

    For lives with a `limit` it runs in reversed time, and with late entry too it is Efron and Petrosian's. It is then
    of the parts that fail within the ages that the data could show.

    Args:
        data: Exact or right-censored lives.
        level: Of the intervals or bands.

    Returns:
        A step curve.
    """
    if isinstance(data, Lifetimes) and data.limit is not None:
        return _within_limits(data, level)
    time, at_risk, failures = risk_table(data)
    survival = np.cumprod(1 - failures / at_risk)
    alive = survival > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = np.sqrt(np.cumsum(failures / (at_risk * (at_risk - failures))))
        factor = np.exp(normal_point(level) * spread / -np.log(survival))
        lower, upper = np.where(alive, survival**factor, 0.0), np.where(alive, survival ** (1 / factor), np.inf)
        stderr = np.where(alive, survival * spread, 0.0)
    # Once the estimate is zero the formula has nothing to say, and the last upper bound still holds.
    upper = np.where(alive, upper, upper[alive][-1] if alive.any() else 1.0)
    last = float(np.max(data.time))
    return EmpiricalLaw(time, at_risk, failures, survival, stderr, lower, upper, last, 1.0, first_entry(data))


def kim_yoon(data: Lifetimes) -> EmpiricalLaw:
    """The censored estimate of Kim and Yoon: a failure adds 1 / (sample size - removals so far) to F.

    It runs low under heavy censoring, and has no bands.
    """
    time, at_risk, failures = risk_table(data)
    if data.entry is not None and np.any(data.entry > 0):
        raise InputError("the Kim-Yoon estimate does not allow for late entry; use Kaplan-Meier")
    survival = np.maximum(1 - np.cumsum(failures / (at_risk + np.cumsum(failures) - failures)), 0.0)
    none = np.full(len(time), np.nan)
    return EmpiricalLaw(time, at_risk, failures, survival, none, none, none, float(np.max(data.time)), 1.0)


def cumulative(time: Steps, at_risk: Steps, failures: Steps, variance: Steps, level: float, last: float) -> StepCurve:
    """The curve Σ failures / at_risk, with a normal band on the log scale."""
    total, stderr = np.cumsum(failures / at_risk), np.sqrt(variance)
    factor = np.exp(normal_point(level) * stderr / total)
    return StepCurve(time, at_risk, failures, total, stderr, total / factor, total * factor, last)


def nelson_aalen(data: Lifetimes, level: float = 0.95) -> StepCurve:
    """The cumulative hazard, with bands on the log scale. Tied failures count as one after another.

    Args:
        data: Exact or right-censored lives.
        level: Of the intervals or bands.

    Returns:
        A step curve.
    """
    time, at_risk, failures = risk_table(data)
    low, high = at_risk - failures + 1, at_risk + 1
    steps = special.digamma(high) - special.digamma(low)  # Σ 1 / n, for n from low to at_risk
    variance = special.polygamma(1, low) - special.polygamma(1, high)  # Σ 1 / n²
    curve = cumulative(time, failures / steps, failures, np.cumsum(variance), level, float(np.max(data.time)))
    return replace(curve, at_risk=at_risk, first_time=first_entry(data))
