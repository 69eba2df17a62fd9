"""The nonparametric estimate for failures that lie in intervals (Turnbull, "The Empirical Distribution Function with
Arbitrarily Grouped, Censored and Truncated Data").

The unknowns are jumps of the cumulative hazard. In those the likelihood is concave, even with late entry.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Lifetimes
from ..data.table import Index
from ..errors import InputError
from .nonparametric import EmpiricalLaw, first_entry, kaplan_meier, normal_point
from .truncation import range_sums

Jumps = Float[np.ndarray, "atoms"]
MOST_ROUNDS, MOST_BANDED = 5000, 2000


class _Likelihood(NamedTuple):
    """Failure i lies in the atoms from `first[i]` to before `stop[i]`."""

    first: Index
    stop: Index
    weight: Float[np.ndarray, "failures"]
    survived: Jumps  # the parts that are known to have passed each atom

    def within(self, jumps: Jumps) -> Float[np.ndarray, "failures"]:
        total = np.append(0.0, np.cumsum(jumps))
        return total[self.stop] - total[self.first]

    def loglik(self, jumps: Jumps) -> float:
        """Σ weight log(1 - exp(-jumps within the interval)) - Σ survived · jump."""
        return self.weight @ np.log(-np.expm1(-self.within(jumps))) - self.survived @ jumps

    def derivatives(self, jumps: Jumps) -> tuple[Jumps, Float[np.ndarray, "failures"]]:
        """The gradient of the failures' log-likelihood in the jumps; and minus each failure's second derivative."""
        odds = 1 / np.expm1(self.within(jumps))
        return range_sums(self.first, self.stop, self.weight * odds, len(jumps)), self.weight * odds * (1 + odds)

    def maximum(self) -> Jumps:
        """EM steps, between those of the iterative convex minorant (Wellner and Zhan), which finds the zeros."""
        from scipy.optimize import isotonic_regression

        count = len(self.survived)
        inside = range_sums(self.first, self.stop, self.weight, count)
        shared = range_sums(self.first, self.stop, self.weight / (self.stop - self.first), count)
        jumps = shared / (self.survived + inside)
        for _ in range(MOST_ROUNDS):
            jumps = jumps * (self.derivatives(jumps)[0] + inside) / (self.survived + inside)
            score, curvature = self.derivatives(jumps)
            excess = score / self.survived - 1
            if np.all(np.where(jumps > 1e-12, np.abs(excess), excess) < 1e-7):
                return np.where(jumps > 1e-12, jumps, 0.0)
            slope = -np.diff(score - self.survived, append=0.0)
            at_ends = np.bincount(self.first, curvature, count + 1) + np.bincount(self.stop, curvature, count + 1)
            curvature = np.maximum(at_ends[1:], 1e-12)
            target = np.maximum(isotonic_regression(np.cumsum(jumps) + slope / curvature, weights=curvature).x, 0.0)
            step, floor = np.diff(target, prepend=0.0) - jumps, self.loglik(jumps)
            floor -= 1e-14 * abs(floor)
            halved = (np.maximum(jumps + step / 2**n, 0) for n in range(12))
            jumps = next((each for each in halved if self.loglik(each) >= floor), jumps)
        warnings.warn("Turnbull's estimate had not quite settled at its step limit", stacklevel=3)
        return jumps

    def variance(self, jumps: Jumps) -> Jumps:
        """Of the cumulative hazard, from the information in the jumps that are not zero."""
        place, curvature = np.append(0, np.cumsum(jumps > 0)), self.derivatives(jumps)[1]
        first, stop, count = place[self.first], place[self.stop], place[-1]
        if np.all(stop - first == 1):
            return np.append(0.0, np.cumsum(1 / np.bincount(first, curvature, count)))[place[1:]]
        if count > MOST_BANDED:
            return np.full(len(jumps), np.nan)
        information = np.zeros((count + 1, count + 1))
        for row, column, sign in ((first, first, 1), (stop, stop, 1), (first, stop, -1), (stop, first, -1)):
            np.add.at(information, (row, column), sign * curvature)
        return np.append(0.0, np.diag(np.linalg.pinv(information[1:, 1:], hermitian=True)))[place[1:]]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def turnbull(data: Lifetimes, level: float = 0.95) -> EmpiricalLaw:
    """Reliability from any mix of exact, censored and inspected lives, with counts and late entry.

    The data do not say where in an interval its step falls, so each step stands at its interval's end.

    Args:
        data: The lives.
        level: Of the bands, which are log-log ones from the observed information.

    Returns:
        A step curve. Its `failures` and `at_risk` are those that the estimate implies.
    """
    if not isinstance(data, Lifetimes):
        raise InputError(f"this estimate needs Lifetimes, not {type(data).__name__}")
    if data.limit is not None:
        return kaplan_meier(data, level)
    z, used = normal_point(level), data.counts > 0
    failed, weight, entry = data.failed[used], data.counts[used], 0 * data.time if data.entry is None else data.entry
    ages, ranks = np.unique([data.time[used], data.unit_ends()[used], entry[used]], return_inverse=True)
    # On a line with three places at each age: just before it, at it, and just after it.
    time, upper, entry = 3 * ranks.reshape(3, -1) + 1
    lower, entry = np.where(failed & (time == upper), time - 1, time + 1), np.where(ages[entry // 3] > 0, entry, -1)
    ends = np.unique(np.concatenate([lower, upper[failed], entry[entry > 0]]))
    atoms = ends[1:][(ends[:-1] % 3 != 1) & (ends[1:] % 3 == 1)]
    entered, first, stop = (np.searchsorted(atoms, each, side="right") for each in (entry, lower, upper))
    survived = range_sums(entered, first, weight, len(atoms))
    first, stop, weight = first[failed], stop[failed], weight[failed]

    # An atom that no part is known to have passed takes all that is left, and explains every failure that holds it.
    final = (survived < 1e-9 * weight.sum()) & (range_sums(first, stop, np.ones(len(first)), len(atoms)) > 0.5)
    finals = np.append(0, np.cumsum(final))
    others = finals[stop] == finals[first]
    free = range_sums(first[others], stop[others], np.ones(others.sum()), len(atoms)) > 0.5
    place, jumps, variance = np.append(0, np.cumsum(free)), np.where(final, np.inf, 0.0), np.zeros(len(atoms))
    if free.any():
        likelihood = _Likelihood(place[first[others]], place[stop[others]], weight[others], survived[free])
        jumps[free] = likelihood.maximum()
        variance = np.append(0.0, likelihood.variance(jumps[free]))[place[1:]]

    steps, cum_hazard = jumps > 0, np.cumsum(jumps)
    survival, factor = np.exp(-cum_hazard), np.exp(z * np.sqrt(variance) / cum_hazard)
    below, above = survival**factor, np.where(cum_hazard > 0, survival ** (1 / factor), 1.0)
    above = np.where(survival > 0, above, np.append(1.0, above[survival > 0])[-1])
    # Past an atom that takes all, later entrants begin anew.
    total = np.append(0.0, np.cumsum(np.where(final, 0.0, jumps)))
    chance = np.where(others, -np.expm1(total[first] - total[stop]), 1.0)
    at_risk = np.exp(-total[:-1]) * range_sums(first, stop, weight / chance * np.exp(total[first]), len(atoms))
    columns = (at_risk, at_risk * -np.expm1(-jumps), survival, survival * np.sqrt(variance), below, above)
    at_risk, failures, survival, stderr, below, above = (each[steps] for each in columns)
    time, last = ages[atoms[steps] // 3], float(data.unit_ends().max())
    return EmpiricalLaw(time, at_risk, failures, survival, stderr, below, above, last, 1.0, first_entry(data))
