"""A fleet's good and bad periods: the factor on its rate that all units share, and its course from here.

The factor is (1 + z)², where z is a Gaussian process: a constant, plus noise from period to period, a drifting level
and a yearly wave. On that scale a Poisson count has the same variance whatever its mean (Freeman and Tukey,
"Transformations Related to the Angular and the Square Root"). The size of each part is averaged over a grid, by its
marginal likelihood. So where the level drifts, the recent past counts for more.
"""

import itertools
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from jaxtyping import Float

from .periods import FEWEST, Periods

Lags = Float[np.ndarray, "rows columns"]
DRAWS, MOST_CELLS = 1024, 48
# The Bayes factors from which a forecast is moved, and not only widened: any forecast, and one of things as they are.
CLEAR, LIKELIER = 10.0, 1.0
LEVEL = 0.2  # the prior's standard deviation of the log of a factor that is steady

# Standard deviations of the log of the factor, which are twice those of z; and their prior chances.
NOISE = {0.0: 0.6, 0.1: 0.12, 0.2: 0.12, 0.4: 0.1, 0.8: 0.06}
DRIFT = {0.0: 0.55, 0.1: 0.1, 0.2: 0.15, 0.4: 0.12, 0.8: 0.08}
SEASON = {0.0: 0.7, 0.2: 0.15, 0.4: 0.15}
MEMORIES = (1 / 12, 1 / 4, 1.0)  # of a level that wanders, in lengths of the record; a smooth trend is a fourth kind


@cache
def _grid() -> tuple[Float[np.ndarray, "kernels parts"], Float[np.ndarray, "kernels"]]:
    """The variance of each part of z, and the prior chance. The first kernel has only the constant."""
    kinds = len(MEMORIES) + 1
    drifts = [(np.zeros(kinds), DRIFT[0.0])]
    drifts += [(size * each, DRIFT[size] / kinds) for size in DRIFT if size for each in np.eye(kinds)]
    rows = list(itertools.product(NOISE.items(), drifts, SEASON.items()))
    sizes = np.array([[2.0, noise[0], *drift[0], season[0]] for noise, drift, season in rows])
    return (sizes / 2) ** 2, np.array([noise[1] * drift[1] * season[1] for noise, drift, season in rows])


def _averaged(kernels: list[Callable[[Lags], Lags]], rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The covariances of processes' means between two sets of edges, from their kernels' second antiderivatives."""
    lags = np.abs(rows[:, None] - columns)
    values = np.array([twice_integrated(lags) for twice_integrated in kernels])
    return -np.diff(np.diff(values, axis=1), axis=2) / np.outer(np.diff(rows), np.diff(columns))


class PeriodEffects:
    """`revised` says that the fit took other time as watched than the periods do, so that its level needs mending.
    The evidence that is `needed` to depart from the model's own mean is a Bayes factor."""

    def __init__(self, periods: Periods, revised: bool, needed: float) -> None:
        self.periods, self.revised, self.needed = periods, revised, needed
        edges, seen, expected, _ = periods
        self.ratio = float(seen.sum() / expected.sum())
        self.span, self.width = edges[-1] - edges[0], edges[-1] - edges[-2]
        self.used = np.flatnonzero(expected * self.ratio > 0.05)
        seen, expected = seen[self.used], self.ratio * expected[self.used]
        self.errors = 1 / (4 * expected)
        roots = (np.sqrt(seen) + np.sqrt(seen + 1) - np.sqrt(4 * expected + 1)) * np.sqrt(self.errors)
        self.roots = roots - np.average(roots, weights=expected)
        self.variances, self.prior = _grid()
        # A yearly wave can be told from a drift only once it has begun to repeat.
        seasonal = periods.year is not None and self.span >= 1.25 * periods.year
        allowed = (self.variances[:, -1] == 0) | seasonal
        allowed &= (np.arange(len(allowed)) == 0) | (len(self.used) >= FEWEST)
        self.variances, self.prior = self.variances[allowed], self.prior[allowed] / self.prior[allowed].sum()

    def _parts(self, rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "parts rows columns"]:
        turn, span = 2 * np.pi / (self.periods.year or 1.0), self.span
        kernels = [
            lambda lag: self.width * lag / 2,
            *(lambda lag, t=span * each: t**2 * (np.expm1(-lag / t) + lag / t) for each in MEMORIES),  # type: ignore[misc]
            lambda lag: span**2 * ((3 + lag / span) * np.expm1(-lag / span) + 3 * lag / span),  # Matérn's, of order 3/2
            lambda lag: -np.cos(turn * lag) / turn**2,
        ]
        return np.array([np.ones((len(rows) - 1, len(columns) - 1)), *_averaged(kernels, rows, columns)])

    @cached_property
    def _past(self) -> Float[np.ndarray, "kernels periods periods"]:
        parts = self._parts(self.periods.edges, self.periods.edges)[:, self.used][:, :, self.used]
        return np.tensordot(self.variances, parts, 1) + np.diag(self.errors)

    @cached_property
    def weights(self) -> Float[np.ndarray, "kernels"]:
        # With the data as a last row, one Cholesky factor has both the determinant and the whitened data.
        size = len(self.roots)
        bordered = np.full((len(self.prior), size + 1, size + 1), 1 + 2 * self.roots**2 @ (1 / self.errors))
        bordered[:, :size, :size] = self._past
        bordered[:, size, :size] = bordered[:, :size, size] = self.roots
        factor = np.linalg.cholesky(bordered)
        logs = -np.log(np.einsum("kii->ki", factor)[:, :size]).sum(axis=1) - np.sum(factor[:, size, :size] ** 2, 1) / 2
        weights = self.prior * np.exp(logs - logs.max())
        return weights / weights.sum()

    @property
    def evidence(self) -> float:
        """The Bayes factor for periods that differ by more than chance."""
        return float(self.weights[1:].sum() * self.prior[0] / max(self.weights[0] * self.prior[1:].sum(), 1e-300))

    @property
    def followed(self) -> bool:
        return self.evidence > self.needed

    @property
    def _off_level(self) -> bool:
        """Whether the model has expected too few or too many all along. A fit with hidden factors can."""
        failures = self.periods.seen.sum()
        shrinkage = 1 / (1 + failures * LEVEL**2)
        log_evidence = (np.log(shrinkage) + (1 - shrinkage) * failures * np.log(max(self.ratio, 1e-300)) ** 2) / 2
        return bool(log_evidence > np.log(self.needed))

    @property
    def seasonal(self) -> bool:
        return bool(self.weights @ (self.variances[:, -1] > 0) > 0.75)

    def cells(self, first: float, last: float) -> Float[np.ndarray, "cells+1"]:
        """Edges that cover this stretch. None is narrower than the latest period, since shorter changes are unknown."""
        count = int(np.clip((last - first) // self.width, 1, MOST_CELLS))
        return np.linspace(first, min(max(last, first + self.width), first + 1e3 * self.span), count + 1)

    def paths(self, cells: Float[np.ndarray, "cells+1"], seed: int) -> Float[np.ndarray, "draws cells"]:
        """Draws of the factor on the model's rate in each cell."""
        generator, half = np.random.default_rng([seed, 1]), DRAWS // 2
        # Few kernels, chosen evenly by their weights, so that little has to be solved.
        chosen = np.minimum(np.searchsorted(np.cumsum(self.weights), (np.arange(64) + 0.5) / 64), len(self.prior) - 1)
        kernels, which = np.unique(chosen, return_inverse=True)
        cross = np.tensordot(self.variances[kernels], self._parts(self.periods.edges, cells)[:, self.used], 1)
        gain = np.linalg.solve(self._past[kernels], cross)
        covariance = np.tensordot(self.variances[kernels], self._parts(cells, cells), 1) - cross.mT @ gain
        # The error of a steady level is in the draws of the parameters already.
        sizes, directions = np.linalg.eigh(covariance - 1 / np.sum(1 / self.errors))
        roots = (directions * np.sqrt(np.maximum(sizes, 0))[:, None, :])[which]
        normal = generator.standard_normal((len(which), half // len(which), len(cells) - 1))
        order = generator.permutation(half)
        noise = (normal @ roots.mT).reshape(half, -1)[order]
        mean = np.repeat((self.roots @ gain)[which], half // len(which), axis=0)[order]
        # Without enough evidence, the shift that the data suggest is taken as an error either way.
        pairs = np.stack([mean + noise, (mean if self.followed else -mean) - noise], axis=1)
        factors = np.maximum(1 + pairs.reshape(DRAWS, -1), 0) ** 2
        if self.followed:
            return self.ratio * factors
        return (self.ratio if self.revised or self._off_level else 1.0) * factors / factors.mean(axis=0)
