"""What warranty records show of each law by themselves, and the family that suits it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...data.claims import Claims, Times
from ...laws.families import Gamma, LogNormal, Weibull
from ...laws.law import Law

FEWEST, MOST = 5, 4000  # values from which a law is shown; and on which its family is chosen
CLEAR_GAIN = 3.0  # in log-likelihood, from which another family takes the lognormal's place
# Each family's cdf, with a parameter each for the mean and the spread of the log.
CDFS = {
    LogNormal: lambda t, spread: special.ndtr(np.log(t) / spread),
    Gamma: lambda t, spread: special.gammainc(spread**-2, t / spread**2),
    Weibull: lambda t, spread: -np.expm1(-(t ** (1 / spread))),
}


class Sample(NamedTuple):
    """Values that lie within half their `width`, and could not have been on record beyond their `limit`."""

    value: Times
    width: Times
    limit: Times


@np.errstate(all="ignore")
def samples_in(claims: Claims) -> dict[str, Sample]:
    """For each law of which the records have several different values."""
    ages, room = claims.failure - claims.sale, claims.age - np.nan_to_num(claims.known_at)
    lags, delays = np.where(claims.made, claims.sale, np.nan), claims.report - claims.failure
    rates = np.where((claims.mileage > 0) & (ages > 0), claims.mileage / ages, np.nan)
    found = {
        "sales_lag": Sample(lags, claims.blur, np.where(claims.claimed, lags + room, claims.age) + claims.blur / 2),
        "reporting_delay": Sample(delays, np.full(len(ages), claims.tick), delays + room + claims.tick / 2),
        "usage": Sample(rates, rates / 100, 1.005 * (claims.mileage_limit or np.inf) / ages),
    }
    known = {name: Sample(*(column[~np.isnan(each.value)] for column in each)) for name, each in found.items()}
    return {name: s for name, s in known.items() if len(s.value) >= FEWEST and np.ptp(s.value) > 1e-6 * s.value.max()}


@np.errstate(all="ignore")
def best_family(sample: Sample) -> Law:
    """Their tails differ, and with them the claims that are still to come."""
    from scipy import optimize

    value, width, limit = (each[:: -(-len(each) // MOST)] for each in sample)
    ends = np.maximum([value - width / 2, value + width / 2, limit], 0)
    logs = np.log(ends[:2].mean(axis=0))

    def loss(x: np.ndarray, family: type[Law]) -> float:
        low, high, most = CDFS[family](ends / np.exp(x[0]), np.exp(x[1]))
        return -float(np.sum(np.log(np.maximum(high - low, 1e-300) / np.maximum(most, 1e-100))))

    def least(family: type[Law]) -> float:
        found = optimize.minimize(loss, [logs.mean(), np.log(logs.std())], (family,), "Nelder-Mead", tol=1e-2)
        return found.fun + CLEAR_GAIN * (family is not LogNormal)

    return min(CDFS, key=least)()
