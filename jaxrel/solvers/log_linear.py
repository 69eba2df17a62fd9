"""A log-linear rate of failures with a gamma factor for each unit, by Newton's method in NumPy.

It screens explanations, dozens at a time, where compiling a model for each would take a minute.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .penalized import maximize

Points = Float[np.ndarray, "points"]
Design = Float[np.ndarray, "points terms"]
ALIKE, UNRELATED = 1e-12, 1e6  # variances: Poisson counts; and a level for each unit, as in a conditional likelihood
LEAST_VARIANCE = 1e-4  # of an estimated one, below which its derivatives lose their digits
RIDGE = 0.01  # keeps a level without failures finite


class LogLinear(NamedTuple):
    loglik: float  # up to a constant, which depends on whether the variance was estimated
    coefficient: Float[np.ndarray, "terms"]
    stderr: Float[np.ndarray, "terms"]
    variance: float


def log_linear(
    design: Design, time: Points, failures: Points, unit: Int[np.ndarray, "points"], variance: float | None
) -> LogLinear:
    """The rate is z · exp(level + coefficient · design), for each unit's z of mean 1 and this `variance`.

    A unit's points stand together. With `variance=None` that is estimated, as `LEAST_VARIANCE` plus a square.
    """
    x, opens = np.vstack([np.ones(len(time)), design.T]), np.flatnonzero(np.diff(unit, prepend=-1))
    time, lengths, size = time * failures.sum() / time.sum(), np.diff(opens, append=len(unit)), len(x)
    seen, at_failures = np.add.reduceat(failures, opens), x @ failures

    def derivatives(_: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        beta, root = points[0, :size], points[0, -1]
        shape, weighted = 1 / (variance or LEAST_VARIANCE + root**2), x * (time * np.exp(beta @ x))
        sums = np.add.reduceat(weighted, opens, axis=1)
        total, logs = shape + sums[0], np.log1p(sums[0] / shape)
        factor = (shape + seen) / total  # the mean of z given the unit's failures
        value = at_failures @ beta - (seen + shape) @ logs - RIDGE * beta @ beta / 2
        slope = at_failures - sums @ factor - RIDGE * beta
        hessian = (sums * (factor / total)) @ sums.T - (weighted * np.repeat(factor, lengths)) @ x.T
        hessian -= RIDGE * np.eye(size)
        if variance is None:
            first, second, surprise = -2 * root * shape**2, 8 * root**2 * shape**3 - 2 * shape**2, (1 - factor) / total
            value += np.sum(special.gammaln(seen + shape) - special.gammaln(shape) - seen * np.log(shape))
            in_shape = np.sum(special.psi(seen + shape) - special.psi(shape) - logs + 1 - factor)
            twice = np.sum(special.zeta(2, seen + shape) - special.zeta(2, shape) + sums[0] / shape / total - surprise)
            crossed = -first * sums @ surprise
            slope = np.append(slope, first * in_shape)
            hessian = np.block([[hessian, crossed[:, None]], [crossed, first**2 * twice + second * in_shape]])
        return np.array([value]), slope[None], hessian[None]

    top = maximize(derivatives, np.append(np.zeros(size), [0.5] * (variance is None))[None], tol=1e-4)
    stderr = np.sqrt(np.abs(np.diag(np.linalg.pinv(-top.hessian[0, :size, :size], rcond=1e-13))))
    found = variance or LEAST_VARIANCE + top.x[0, -1] ** 2
    return LogLinear(float(top.loglik[0]), top.x[0, 1:size], stderr[1:], found)
