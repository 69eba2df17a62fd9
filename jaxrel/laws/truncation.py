"""Parts that are known only because they failed by a limit: what the data say with no family, and with no scale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..data import Lifetimes
from ..data.cuts import entry_ages
from ..data.table import refuse

Steps = Float[np.ndarray, "steps"]
MOST_ROUNDS, MOST_BOUNDED = 20_000, 3000  # of self-consistency; and steps, whose information is a dense matrix
POWERS = np.geomspace(1e-3, 1e3, 61)


class Masses(NamedTuple):
    """The law of a life, given that it ends within the ages that the data could show."""

    time: Steps
    at_risk: Steps  # the parts that a failure at that age could have been seen on
    failures: Steps
    cdf: Steps
    variance: Steps  # of the cdf; NaN where it is not known


def range_sums(first: Int[np.ndarray, "rows"], stop: Int[np.ndarray, "rows"], weight: np.ndarray, size: int) -> Steps:
    """At each place, the total weight of the ranges that hold it."""
    return np.cumsum(np.bincount(first, weight, size + 1) - np.bincount(stop, weight, size + 1))[:-1]


def _from_the_right(time: Steps, failures: Steps, stop: np.ndarray, weight: np.ndarray) -> Masses:
    """Kaplan-Meier in reversed time (Lynden-Bell), with Greenwood's variance."""
    at_risk = np.cumsum(failures) - (weight.sum() - range_sums(0 * stop, stop, weight, len(time)))
    later = slice(None, 0, -1)
    cdf = np.append(np.cumprod(1 - failures[later] / at_risk[later])[::-1], 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = np.append(np.cumsum((failures / at_risk / (at_risk - failures))[later])[::-1], 0.0)
        return Masses(time, at_risk, failures, cdf, cdf**2 * sums)


def _from_both_sides(time: Steps, failures: Steps, first: np.ndarray, stop: np.ndarray, weight: np.ndarray) -> Masses:
    """By self-consistency (Efron and Petrosian, "Nonparametric Methods for Doubly Truncated Data")."""
    size, mass = len(time), failures / failures.sum()
    for _ in range(MOST_ROUNDS):
        cdf = np.append(0.0, np.cumsum(mass))
        within, before = cdf[stop] - cdf[first], mass
        mass = failures / range_sums(first, stop, weight / within, size)
        mass /= mass.sum()
        if np.abs(mass / before - 1).max() < 1e-11:
            break
    variance = np.full(size, np.nan)
    if 1 < size <= MOST_BOUNDED:
        # The information on the cdf between the steps: each failure and each window joins two of those values.
        information, places = np.zeros((size + 1, size + 1)), np.arange(size)
        low, high = np.append(places, first), np.append(places + 1, stop)
        terms = np.append(failures / mass**2, -weight / within**2)
        for rows, columns, sign in ((low, low, 1), (high, high, 1), (low, high, -1), (high, low, -1)):
            np.add.at(information, (rows, columns), sign * terms)
        variance = np.append(np.diag(np.linalg.pinv(information[1:-1, 1:-1], hermitian=True)), 0.0)
    return Masses(time, range_sums(first, stop, weight, size), failures, np.cumsum(mass), variance)


def truncated_masses(data: Lifetimes) -> Masses:
    """The nonparametric maximum likelihood."""
    refuse(data.intervals | ~data.failed, data.place, "with limits, this estimate needs each part's age at failure")
    used = data.counts > 0
    (time, which), weight = np.unique(data.time[used], return_inverse=True), data.counts[used]
    entry = entry_ages(data)[used]
    first = np.where(entry > 0, np.searchsorted(time, entry, side="right"), 0)
    stop, failures = np.searchsorted(time, np.asarray(data.limit)[used], side="right"), np.bincount(which, weight)
    if first.any():
        return _from_both_sides(time, failures, first, stop, weight)
    return _from_the_right(time, failures, stop, weight)


class PowerLimit(NamedTuple):
    """F(t) ∝ t ** power, which the usual families become below the limits as their scale grows without end."""

    power: float
    lower: float
    upper: float
    loglik: float


def power_limit(data: Lifetimes, power: float | None = None, level: float = 0.95) -> PowerLimit | None:
    """Its maximum likelihood, with profile bounds; or at a given `power`. None unless every part has a limit."""
    from scipy import optimize

    if data.limit is None or not np.isfinite(data.limit).all() or not np.all(data.unit_ends() > 0):
        return None
    limit, ends, inside = np.asarray(data.limit), data.unit_ends(), data.intervals

    def loglik(power: float) -> float:
        with np.errstate(divide="ignore"):
            seen = np.where(inside, np.log1p(-((data.time / ends) ** power)), np.log(power / ends))
        known = np.log1p(-((entry_ages(data) / limit) ** power))
        return float(data.counts @ (seen + power * np.log(ends / limit) - known))

    if power is not None:
        return PowerLimit(power, power, power, loglik(power))
    heights = np.array(list(map(loglik, POWERS)))
    if (top := int(np.argmax(heights))) in (0, len(POWERS) - 1):
        return None
    best = optimize.minimize_scalar(lambda each: -loglik(each), bounds=POWERS[[top - 1, top + 1]]).x
    floor = loglik(best) - special.chdtri(1, 1 - level) / 2

    def bound(end: float, beyond: float) -> float:
        return optimize.brentq(lambda each: loglik(each) - floor, best, end) if loglik(end) < floor else beyond

    return PowerLimit(best, bound(POWERS[0], 0.0), bound(POWERS[-1], np.inf), loglik(best))
