"""Special functions on the host. SciPy's take a fifth of a second to import, and a plain fit needs only these."""

import math
import statistics

import numpy as np


def normal_quantile(p: float) -> float:
    return statistics.NormalDist().inv_cdf(p)


@np.errstate(all="ignore")
def logit(p: np.ndarray) -> np.ndarray:
    return np.log(p) - np.log1p(-p)


@np.errstate(all="ignore")
def expit(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def chi_square_tail(degrees: int, x: float) -> float:
    """The chance of exceeding `x`, as a finite sum."""
    if not 0 < x < math.inf:
        return float(x <= 0) if x == x else math.nan
    powers = (n / 2 for n in range(degrees % 2, degrees, 2))
    terms = sum(math.exp(power * math.log(x / 2) - x / 2 - math.lgamma(power + 1)) for power in powers)
    return min(1.0, terms + degrees % 2 * math.erfc(math.sqrt(x / 2)))


def digamma_and_slope(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For x > 0: the asymptotic series at x + 16, and the recurrence down from there."""
    far = 1 / (x + 16.0)
    terms = [number * far ** (2 * n) for n, number in enumerate((1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66), 1)]
    value = -np.log(far) - far / 2 - sum(term / (2 * n) for n, term in enumerate(terms, 1))
    slope = far * (1 + far / 2 + sum(terms))
    return value - sum(1 / (x + n) for n in range(16)), slope + sum(1 / (x + n) ** 2 for n in range(16))
