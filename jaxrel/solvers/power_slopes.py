"""A Weibull or power-law likelihood with two derivatives, in NumPy, so that their bounds compile nothing either.

The coordinates are log shape and log scale. With z = shape (log t - log scale), every term is a function of z.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .driver import CONVERGED, RUNNING, TOO_LITTLE_DATA
from .power_sums import NEVER, Ages, PerGroup
from .pulled import Lanes, Matrices, Point, Pull, Scalars, Vectors, land

WORKING_ROWS = 1 << 15  # which stay in the processor's cache


class Rows(NamedTuple):
    """Group g owns the rows from `bounds[g]` to `bounds[g + 1]`, which may be none."""

    columns: tuple[Float[np.ndarray, "rows"], ...]
    bounds: Int[np.ndarray, "groups+1"]

    @classmethod
    def where(cls, used: np.ndarray, opens: Int[np.ndarray, "groups"], *columns: np.ndarray) -> "Rows":
        rows = np.flatnonzero(used)
        return cls(tuple(each[rows] for each in columns), np.append(np.searchsorted(rows, opens), len(rows)))

    def sums(self, terms: Callable, groups: Lanes, shape: Scalars, log_scale: Scalars) -> Float[np.ndarray, "6 lanes"]:
        sizes, found = self.bounds[groups + 1] - self.bounds[groups], np.zeros((6, len(groups)))
        filled = np.flatnonzero(sizes)
        for lanes in np.split(filled, np.flatnonzero(np.diff(sizes[filled].cumsum() // WORKING_ROWS)) + 1):
            if len(own := sizes[lanes]):
                opens = own.cumsum() - own
                rows = np.arange(opens[-1] + own[-1]) + np.repeat(self.bounds[groups[lanes]] - opens, own)
                weight, *logs = (column[rows] for column in self.columns)
                slope, centre = np.repeat(shape[lanes], own), np.repeat(log_scale[lanes], own)
                for n, each in enumerate(terms(weight, *(slope * (log - centre) for log in logs))):
                    found[n, lanes] = np.add.reduceat(each, opens)
        return found


def _survived(weight: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """The cumulative hazard times 1, z and z²; and its size, whatever its sign."""
    spent = weight * np.exp(z)
    return spent, (first := spent * z), first * z, np.abs(spent)


def _failed_within(weight: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, ...]:
    """log(1 - exp(-the hazard within)), and its derivatives: in log shape, and in a shift of z."""
    upper = np.minimum(upper, np.maximum(lower, 0) + 7)  # beyond that, failure is certain to the last digit
    early, late = np.exp(lower), np.exp(upper)
    lower = np.where(early > 0, lower, 0.0)
    within, first = late - early, late * upper - early * lower
    second = first + late * upper**2 - early * lower**2
    odds = 1 / np.expm1(within)
    shift, stretch = odds * within, odds * first
    terms = (
        np.where(within < 0.7, np.log(-np.expm1(-within)), np.log1p(-np.exp(-within))),
        stretch,
        shift,
        odds * second - stretch * (first + stretch),
        shift + stretch - stretch * (within + shift),
        shift - shift * (within + shift),
    )
    return tuple(weight * each for each in terms)


class PowerLikelihood(NamedTuple):
    watched: Rows  # a signed weight and a log age, as in `Ages`
    within: Rows | None  # a weight, and the logs of the ages between which a part failed
    exact: PerGroup  # failures
    log_sum: PerGroup  # of their ages

    @classmethod
    def of(cls, ages: Ages, exact: PerGroup, log_sum: PerGroup, within: Rows | None = None) -> "PowerLikelihood":
        weight = np.ones(len(ages.log)) if ages.weight is None else ages.weight
        return cls(Rows.where(ages.log > NEVER, ages.opens, weight, ages.log), within, exact, log_sum)

    @np.errstate(all="ignore")
    def derivatives(self, groups: Lanes, x: Vectors) -> tuple[Scalars, Vectors, Matrices]:
        """Each lane's log-likelihood (-inf if it is not finite), gradient and Hessian."""
        shape, log_scale, count, logs = np.exp(x[:, 0]), x[:, 1], self.exact[groups], self.log_sum[groups]
        spent, first, second, size = self.watched.sums(_survived, groups, shape, log_scale)[:4]
        z = shape * (logs - count * log_scale)
        value, stretch, shift = count * x[:, 0] + z - logs - spent, count + z - first, count - spent
        found = np.array([value, stretch, shift, z - first - second, shift - first, -spent])
        if self.within is not None:
            found += self.within.sums(_failed_within, groups, shape, log_scale)
        # Where entries cancel so vast a hazard, rounding would pass for a good fit.
        usable = np.isfinite(found).all(axis=0) & (size < 1e11 * np.maximum(np.abs(spent), 1))
        value, stretch, shift, bend, mixed, curve = np.where(usable, found, 0.0)
        hessian = np.array([[bend, -shape * mixed], [-shape * mixed, shape**2 * curve]]).transpose(2, 0, 1)
        return np.where(usable, value, -np.inf), np.column_stack([stretch, -shape * shift]), hessian

    @np.errstate(all="ignore")
    def maximum(self, start: Vectors, failures: PerGroup, observations: PerGroup) -> dict[str, np.ndarray]:
        """The arrays of a fit, by Newton's method. A group without one clear maximum is left RUNNING."""
        count, steps = len(start), np.zeros(len(start), np.int32)

        def evaluate(groups: Lanes, x: Vectors) -> Point:
            steps[groups] += 1
            return Point(x, *self.derivatives(groups, x), 0 * x[:, 0], 0 * x, np.zeros((len(x), 2, 2)))

        def newton(point: Point) -> Vectors:
            ((a, b), (_, d)), (g, h) = point.hessian.transpose(1, 2, 0), point.gradient.T
            return np.column_stack([b * h - d * g, b * g - a * h]) / (a * d - b * b)[:, None]

        groups, slack = np.arange(count), Pull(*np.zeros((3, count)))
        point = land(evaluate, evaluate(groups, start), slack, np.ones(2), 1e-7).point
        point = evaluate(groups, point.x + newton(point))
        information, unit = np.nan_to_num(-point.hessian), np.nan_to_num(np.exp(-point.x[:, :1] * [0, 1]))
        least = np.linalg.eigvalsh(np.nan_to_num(information * unit[:, None] * unit[..., None]))[:, 0]
        solved = (least > 1e-4) & (np.abs(newton(point) / unit).max(axis=1) < 1e-5)
        solved &= np.isfinite(point.loglik) & (np.abs(point.x) < [6.9, 600]).all(axis=1)
        return {
            "values": np.where(solved[:, None], np.exp(point.x + newton(point)), np.nan),
            "loglik": np.where(solved, point.loglik, np.nan),
            "status": np.select([solved, failures == 0], [CONVERGED, TOO_LITTLE_DATA], RUNNING).astype(np.int8),
            "steps": steps,
            "failures": failures,
            "observations": observations,
            "information": information,
        }
