"""A Weibull regression's derivatives written out, and Newton's method on them in NumPy.

On many rows, autodiff makes a pass for each coefficient where one product of matrices will do.
The coordinates are the log of the shape k, the log a of the cumulative hazard at age 1, and the coefficients.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "rows"]
Matrix = Float[np.ndarray, "rows covariates"]
Point = Float[np.ndarray, "2+covariates"]
Expansion = tuple[float, Point, Float[np.ndarray, "2+covariates 2+covariates"]]  # in k itself, and not its log
AT_ONCE = 1 << 14  # rows, which stay in the cache
MOST_STEPS, SETTLED = 30, 1e-3  # the latter is a step, in units of each covariate's spread


class Spells(NamedTuple):
    """Each row was watched in (entry, time]. A part's rows stand together, in order."""

    entry: Rows
    time: Rows
    failures: Rows
    counts: Rows
    covariates: Matrix
    part: Int[np.ndarray, "rows"]

    def piece(self, start: int, stop: int) -> "Spells":
        return Spells(*(each[start:stop] for each in self))

    def pieces(self) -> Iterator["Spells"]:
        """Of whole parts."""
        opens = np.flatnonzero(np.diff(self.part, prepend=-1))
        cuts = np.unique(opens[np.searchsorted(opens, np.arange(0, len(self.part), AT_ONCE), side="right") - 1])
        return map(self.piece, cuts, [*cuts[1:], len(self.part)])


def _assembled(
    in_shape: float, crossed: np.ndarray, in_level: float, mixed: np.ndarray, square: np.ndarray
) -> np.ndarray:
    hessian = np.empty((len(square) + 2,) * 2)
    hessian[0, 0], hessian[1, 1], hessian[2:, 2:] = in_shape, in_level, square
    hessian[0, 1:] = hessian[1:, 0] = crossed
    hessian[1, 2:] = hessian[2:, 1] = mixed
    return hessian


def _logs(ages: Rows) -> Rows:
    """With age zero so far down that it adds nothing."""
    return np.log(ages, out=np.full(len(ages), -1e30), where=ages > 0)


def on_hazard(rows: Spells) -> Callable[[Point], Expansion]:
    x, late, early = rows.covariates, _logs(rows.time), _logs(rows.entry)
    failures, logs, at_failures = rows.failures.sum(), rows.failures @ late, rows.failures @ x

    def expansion(point: Point) -> Expansion:
        shape, level, beta = np.exp(point[0]), point[1], point[2:]
        predictor = x @ beta + level
        after, before = (rows.counts * np.exp(predictor + shape * each) for each in (late, early))
        plain, logged = after - before, after * late - before * early
        total, weighted = plain.sum(), x.T * plain
        mixed = weighted.sum(axis=1)
        value = failures * (point[0] + level) + (shape - 1) * logs + at_failures @ beta - total
        slope = np.hstack([failures / shape + logs - logged.sum(), failures - total, at_failures - mixed])
        in_shape = failures / shape**2 + (after * late) @ late - (before * early) @ early
        return value, slope, -_assembled(in_shape, np.append(logged.sum(), logged @ x), total, mixed, weighted @ x)

    return expansion


def on_time(rows: Spells) -> Callable[[Point], Expansion]:
    """The likelihood needs a part's exposure only at the points where watching begins and ends."""
    x, length, opens = rows.covariates, rows.time - rows.entry, np.diff(rows.part, prepend=-1) != 0
    pause = rows.entry - np.where(opens, 0.0, np.roll(rows.time, 1))
    first = np.flatnonzero(opens | (pause > 1e-12 * rows.entry))  # of each run of rows that was watched throughout
    last, late = np.append(first[1:], len(opens)) - 1, rows.entry[first] > 0
    finished = np.cumsum(1 + late) - 1  # points are numbered in order of part and age
    started, paused, before = finished[late] - 1, pause[first[late]], (first - ~opens[first])[late]
    weight, failed, part = np.zeros((3, points := finished[-1] + 1))
    weight[started], weight[finished] = -rows.counts[first[late]], (rows.counts * (rows.time > 0))[last]
    failed[finished], part[started], part[finished] = rows.failures[last], rows.part[first[late]], rows.part[last]
    rank = np.arange(points) - np.maximum.accumulate(np.arange(points) * (np.diff(part, prepend=-1) != 0))
    later = [np.flatnonzero(rank == n) for n in range(1, rank.max(initial=0) + 1)]
    failures, at_failures = failed.sum(), rows.failures @ x

    def expansion(point: Point) -> Expansion:
        shape, level, gamma = np.exp(point[0]), point[1], point[2:]
        pace, exposure, moment = np.exp(x @ -gamma), np.zeros(points), np.zeros((points, len(gamma)))
        gained, unseen = pace * length, pace[before] * paused
        weighted = x.T * gained
        exposure[finished], moment[finished] = (
            np.add.reduceat(gained, first) + 1e-300,
            np.add.reduceat(weighted, first, 1).T,
        )
        exposure[started], moment[started] = unseen, x[before] * unseen[:, None]
        for n in later:
            exposure[n], moment[n] = exposure[n] + exposure[n - 1], moment[n] + moment[n - 1]
        z, mean = np.log(exposure), moment / exposure[:, None]
        hazard = weight * np.exp(level + shape * z)
        in_z = (shape - 1) * failed - shape * hazard
        onward = in_z / exposure
        for n in reversed(later):
            onward[n - 1] += onward[n]
        value = failures * (point[0] + level) + (shape - 1) * failed @ z - at_failures @ gamma - hazard.sum()
        slope = np.hstack(
            [failures / shape + (failed - hazard) @ z, failures - hazard.sum(), -at_failures - in_z @ mean]
        )
        weighted *= np.repeat(onward[finished], last + 1 - first)
        square = weighted @ x + (x[before].T * (unseen * onward[started])) @ x[before]
        square -= (mean.T * (in_z + shape**2 * hazard)) @ mean
        crossed = np.append(-hazard @ z, (hazard * (1 + shape * z) - failed) @ mean)
        in_shape = -failures / shape**2 - hazard @ z**2
        return value, slope, _assembled(in_shape, crossed, -hazard.sum(), shape * hazard @ mean, square)

    return expansion


class Maximum(NamedTuple):
    point: Point
    loglik: float
    information: Float[np.ndarray, "2+covariates 2+covariates"]
    steps: int


@np.errstate(all="ignore")
def _climb(
    pieces: list[Callable[[Point], Expansion]], point: Point, spread: Point, tol: float, settled: float
) -> Maximum | None:
    """None unless it ends at a plain maximum. A coefficient that runs away never settles."""
    best, step = -np.inf, 0 * point
    for count in range(1, MOST_STEPS):
        value, slope, hessian = (sum(each) for each in zip(*(piece(point) for piece in pieces), strict=True))
        if not (value >= best - 1e-9 * abs(best) and np.isfinite(hessian).all()):
            point, step = point - step / 2, step / 2
            continue
        chain = np.append(np.exp(point[0]), np.ones(len(point) - 1))
        best, slope, information = value, slope * chain, -hessian * np.outer(chain, chain)
        information[0, 0] -= slope[0]
        sizes, directions = np.linalg.eigh(information / np.outer(spread, spread))
        step = directions @ (slope / spread @ directions / np.maximum(np.abs(sizes), 1e-12 * sizes.max())) / spread
        if (gain := slope @ step / 2) < tol and np.abs(step * spread).max() < settled:
            return Maximum(point + step, value + gain, information, count) if sizes[0] > 1e-4 else None
        step /= max(np.abs(step * spread).max(), 1.0)
        point = point + step
    return None


def maximum(rows: Spells, effect: str, spread: Float[np.ndarray, "covariates"]) -> Maximum | None:
    """Samples of the rows first, which bring the start so near that few passes over all are needed."""
    pieces = list(map(on_time if effect == "time" else on_hazard, rows.pieces()))
    rate = rows.failures.sum() / (rows.counts @ (rows.time - rows.entry))
    start, spread = np.append([0.0, np.log(rate)], 0 * spread), np.append([1.0, 1.0], spread)
    for some in (pieces[:: len(pieces) // 2], pieces[::8]) if len(pieces) >= 32 else ():
        start = start if (near := _climb(some, start, spread, 10.0, np.inf)) is None else near.point
    # From a gain this small, the last step leaves one of about its square.
    return _climb(pieces, start, spread, 1e-6, SETTLED)
