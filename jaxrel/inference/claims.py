"""The claims that a warranty fit expects of its own past, beside those that came."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy import special

from ..data import Lifetimes
from ..data.claims import Times, claims_of
from ..data.terms import patterns_of
from ..fitting.problem import Flat, Problem
from ..runtime.program import program
from .fitted import Fitted

BANDS, FEWEST = 10, 8  # of age, in the check of a fit; and the claims that each has on average


def _claims_by(problem: Problem, patterns: Array, _: None, values: Flat) -> Array:
    return problem.holding(values).forecasting().claims_by(patterns)


class Compensator:
    """Each row's expected claims, from its origin and while it had none. `data` are of the fit's `group`."""

    def __init__(self, fitted: Fitted, data: Lifetimes, group: int = 0) -> None:
        self.claims, self.counts, self.grid = claims_of(data), data.counts, fitted.model.forecasting().grid()
        claims, (patterns, which) = self.claims, patterns_of(data.covariates, data.size)
        with jax.enable_x64(True):
            shares = program(_claims_by, fitted.problem.generic)(patterns, None, fitted.values[group : group + 1])[0]
        self.hazards = -np.log1p(-np.minimum(shares.reshape(-1, self.grid.size), 1 - 1e-15))
        self.rows = [np.flatnonzero(claims.made * len(patterns) + which == n) for n in range(len(self.hazards))]
        came = claims.known_at - (0 if claims.tick else claims.blur / 2)
        self.exit = np.where(claims.claimed, came, np.fmin(claims.age, claims.leaves) + claims.tick / 2)
        # Without the dates of reports, the calendar of the claims is not that of the model.
        laws = fitted.model.describe().laws
        self.known = claims.has_reports or "reporting_delay" not in laws

    def _at(self, ages: Times) -> Times:
        found = np.zeros(len(ages))
        for hazard, rows in zip(self.hazards, self.rows, strict=True):
            found[rows] = np.interp(ages[rows], np.append(0, self.grid.edges), np.append(0, hazard), left=0)
        return found

    def _ends(self, ages: Times | float) -> Times:
        return np.maximum(np.minimum(ages + self.claims.tick / 2, self.exit), self.claims.entry)

    def expected_by(self, ages: Times | float) -> Times:
        found = self.counts * (self._at(self._ends(ages)) - self._at(self.claims.entry))
        return found if self.known else np.full(len(found), np.nan)

    def seen_by(self, ages: Times | float) -> Times:
        return self.counts * (self.claims.known_at <= ages + 1e-9 * np.abs(ages))

    def exposure_by(self, ages: Times | float) -> Times:
        return self.counts * (self._ends(ages) - self.claims.entry)

    def bands(self, count: int) -> Float[np.ndarray, "edges"]:
        """Ages between which about as many claims came, on the ticks of the record."""
        claims = self.claims
        came, shares = claims.known_at[claims.claimed], np.arange(1, count) / count
        inner = np.quantile(came, shares, weights=self.counts[claims.claimed], method="inverted_cdf")
        return np.unique([0.0, *inner, claims.age.max()])


def in_bands(sum_by: Callable[[float], Times], ends: Float[np.ndarray, "bands"]) -> Float[np.ndarray, "bands"]:
    """What one of a compensator's running sums gains, over all rows, in each band of age."""
    return np.diff([sum_by(age).sum() for age in ends], prepend=0)


def misfit_of_claims(fitted: Fitted) -> float:
    """A χ² p-value from the claims in bands of age. Few degrees of freedom are taken off, so it errs towards 1."""
    assert isinstance(fitted.data, Lifetimes)
    record, count = Compensator(fitted, fitted.data), min(BANDS, int(fitted.arrays["failures"][0]) // FEWEST)
    if count < 3 or not record.known:
        return np.nan
    edges = record.bands(count)[1:]
    seen, expected = in_bands(record.seen_by, edges), in_bands(record.expected_by, edges)
    return (
        float(special.chdtrc(len(edges) - 1, np.sum((seen - expected) ** 2 / (expected + 0.5))))
        if len(edges) > 1
        else np.nan
    )
