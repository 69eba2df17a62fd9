"""Finding the change points of a piecewise Weibull hazard. This is a discrete search, so it runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..data import Lifetimes
from ..data.table import refuse
from ..errors import InputError
from ..solvers.power_sums import Ages, PowerSums
from .nonparametric import nelson_aalen

Vector = Float[np.ndarray, "n"]
CANDIDATES = 64  # up to this many distinct failure times the search is exhaustive; beyond, it zooms in from a grid
COARSE = 32
WORKING_CELLS = 1 << 16


class Pieces(NamedTuple):
    loglik: float
    change_points: Vector
    shape: Vector
    scale: Vector


def penalty(distinct_failures: int) -> float:
    """The gain in log-likelihood that one more piece must bring.

    Set by simulation so that about 4% of true Weibull samples are split; `benchmarks/calibration.py` checks it.
    """
    return 5.4 + 1.25 * np.log(np.log(max(distinct_failures, 10)))


class Search:
    def __init__(self, data: Lifetimes, least: int) -> None:
        refuse(data.intervals, data.place, "change points cannot be found from interval rows; give change_points")
        used = np.flatnonzero(data.counts > 0)
        used = used[np.argsort(data.time[used], kind="stable")]
        self.time, self.weight = data.time[used], data.counts[used]
        self.failures = self.weight * data.failed[used]
        self.entry = None if data.entry is None else data.entry[used]
        self.distinct = np.unique(self.time[(self.failures > 0) & (self.time > 0)])
        # Edge i has i distinct failure times at or below it; the last edge closes the last piece.
        self.edges = np.concatenate([[0.0], self.distinct[:-1], self.time[-1:]])
        self.least = least
        self.known: dict[tuple[int, int], tuple[float, float, float]] = {}

    def segments(self, start: float, stops: Vector) -> tuple[Vector, Vector, Vector]:
        """The log-likelihood, shape and scale of the best Weibull hazard on (start, stop], for each stop."""
        first, lasts = np.searchsorted(self.time, start, side="right"), np.searchsorted(self.time, stops, side="right")
        log_age = np.log(self.time[first : lasts.max()] - start)
        failures = np.append(0.0, np.cumsum(self.failures[first : lasts.max()]))[lasts - first]
        log_sum = np.append(0.0, np.cumsum(self.failures[first : lasts.max()] * log_age))[lasts - first]
        # Parts that outlive every stop all spend the whole piece, so they share one row.
        log_age = np.append(log_age, np.inf)
        weight = np.append(self.weight[first : lasts.max()], self.weight[lasts.max() :].sum())
        if self.entry is not None:
            late = self.entry > start
            log_age, weight = (
                np.append(log_age, np.log(self.entry[late] - start)),
                np.append(weight, -self.weight[late]),
            )
        log_length = np.log(stops - start)
        z = np.minimum(log_age[None, :] - log_length[:, None], 0.0)
        ages = Ages(z.reshape(-1), np.tile(weight, len(stops)), np.arange(len(stops)) * len(weight))
        found = PowerSums(ages, failures, log_sum - failures * log_length, failures).maximum()  # in units of the length
        loglik, (shape, scale) = found["loglik"] - failures * log_length, found["values"].T
        return np.nan_to_num(loglik, nan=-np.inf), shape, scale * np.exp(log_length)

    def _table(self, starts: np.ndarray, stops: np.ndarray) -> Float[np.ndarray, "starts stops"]:
        for i in starts:
            new = [j for j in stops if j - i >= self.least and (i, j) not in self.known]
            size = max(1, WORKING_CELLS // len(self.time))
            for chunk in (new[n : n + size] for n in range(0, len(new), size)):
                fits = zip(*self.segments(self.edges[i], self.edges[chunk]), strict=True)
                self.known.update({(i, j): fit for j, fit in zip(chunk, fits, strict=True)})
        return np.array([[self.known.get((i, j), (-np.inf,))[0] for j in stops] for i in starts])

    def _best_path(self, options: list[np.ndarray]) -> list[int]:
        """Dynamic programming over one choice of edge from each list."""
        layers = [np.array([0]), *options, np.array([len(self.distinct)])]
        score, back = np.zeros(1), []
        for starts, stops in zip(layers, layers[1:], strict=False):
            totals = score[:, None] + self._table(starts, stops)
            score = totals.max(axis=0)
            back.append(totals.argmax(axis=0))
        path, choice = [int(layers[-1][0])], 0
        for layer, pointers in zip(layers[-2::-1], back[::-1], strict=True):
            choice = pointers[choice]
            path.insert(0, int(layer[choice]))
        return path

    def best(self, pieces: int) -> Pieces:
        low, high = self.least, len(self.distinct) - self.least
        spacing = 1.0 if len(self.distinct) <= CANDIDATES else (high - low) / (COARSE - 1)
        grid = np.unique(np.round(np.arange(low, high + 0.5, max(spacing, 1.0))).astype(int))
        # Pieces of the least size are always among the options, so that a feasible split is too.
        path = self._best_path([np.union1d(grid, [n * low]) for n in range(1, pieces)])
        while spacing > 1 and pieces > 1:
            spacing = max(spacing / 3, 1.0)
            near = np.round(spacing * np.arange(-3, 4)).astype(int)
            path = self._best_path([np.unique(np.clip(edge + near, low, high)) for edge in path[1:-1]])
        fits = np.array([self.known.get(pair, (-np.inf, 1, 1)) for pair in zip(path, path[1:], strict=False)])
        return Pieces(float(fits[:, 0].sum()), self.edges[path[1:-1]], fits[:, 1], fits[:, 2])

    def chosen(self, most: int) -> Pieces:
        """More pieces for as long as they pay, looking one step past the first that does not."""
        price, found = penalty(len(self.distinct)), [self.best(1)]

        def leader() -> int:
            return int(np.argmax([each.loglik - n * price for n, each in enumerate(found)]))

        while len(found) < min(most, len(self.distinct) // self.least, leader() + 3):
            found.append(self.best(len(found) + 1))
        return found[leader()]


def _wants_quadratic(x: Vector, y: Vector, level: float) -> bool:
    x = x - x.mean()
    line, curve = (np.sum((y - np.polyval(np.polyfit(x, y, degree), x)) ** 2) for degree in (1, 2))
    return bool(line - curve > special.fdtri(1, len(x) - 3, 1 - level) * curve / (len(x) - 3))


def regress(data: Lifetimes, level: float, least: int, most: int) -> Pieces:
    """Kim and Yoon's fit: lines through log cumulative hazard against log time, cut by a partial F test."""
    curve = nelson_aalen(data)
    # One point for each failure, tied ones included, as in the paper.
    ties = np.maximum(np.round(curve.failures), 1).astype(int)
    rank = np.arange(ties.sum()) - np.repeat(np.cumsum(ties) - ties, ties)
    time, hazard = np.repeat(curve.time, ties), np.cumsum(1 / (np.repeat(curve.at_risk, ties) - rank))
    if len(curve.time) < 2 or time[0] <= 0:
        raise InputError("the regression needs failures at two or more positive times, and none at zero")
    start, origin, cum_hazard, found = 0, 0.0, 0.0, list[tuple]()
    while start < len(time):
        x, y = np.log(time[start:] - origin), np.log(hazard[start:] - cum_hazard)
        ends = np.flatnonzero(np.diff(x) > 0) + 1
        ends = ends[max(least, 4) - 1 : max(len(ends) + 1 - least, 0)] if len(found) < most - 1 else ends[:0]
        size = next((int(n) for n in ends if _wants_quadratic(x[:n], y[:n], level)), len(x))
        shape, intercept = np.polyfit(x[:size], y[:size], 1)
        start += size
        origin, cum_hazard = time[start - 1], hazard[start - 1]
        found.append((origin, shape, np.exp(-intercept / shape)))
    ends, shapes, scales = np.array(found).T
    return Pieces(np.nan, ends[:-1], shapes, scales)
