"""The law of a number of failures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from ..errors import check_limit

ENDLESS = 1e15  # a Poisson count is a binomial one with so many trials
WAVES = 66  # a wider window holds a law so smooth that the rest of its transform is below rounding
MOST = 1e7  # a draw of the parameters that expects more is far out in the tail, and is put here
LARGE = 1e6  # from which each draw's law is taken as normal
NORMAL_POINTS = 128


class CountLaw(NamedTuple):
    counts: Float[np.ndarray, "counts"]  # in order
    chances: Float[np.ndarray, "counts"]

    @classmethod
    def of_samples(cls, counts: Float[np.ndarray, "futures"]) -> "CountLaw":
        distinct, times = np.unique(np.round(counts), return_counts=True)
        return cls(distinct, times / times.sum())

    @classmethod
    def of_binomials(
        cls, trials: Float[np.ndarray, "classes"], chances: Float[np.ndarray, "draws classes"]
    ) -> "CountLaw":
        """A sum of binomial counts, averaged over the draws. Each draw's law is the inverse of its Fourier transform,
        on a window around its mean."""
        trials, chances = trials[trials > 0], np.clip(chances[:, trials > 0], 0, 1)
        mean = chances @ trials
        if (usual := float(np.median(mean))) > LARGE:
            check_limit("failures in a forecast", usual, "Shorten the horizon, or ship fewer.")
            points = [special.ndtri((n + 0.5) / NORMAL_POINTS) for n in range(NORMAL_POINTS)]
            return cls.of_samples(np.maximum(mean + np.outer(points, np.sqrt((chances * (1 - chances)) @ trials)), 0))
        chances = chances * np.minimum(1, MOST / np.maximum(mean, 1))[:, None]
        mean, spread = chances @ trials, np.sqrt((chances * (1 - chances)) @ trials)
        sizes = 2 ** np.ceil(np.log2(14 * spread + 14)).astype(int)
        firsts = np.maximum(np.round(mean).astype(int) - sizes // 2, 0)
        total = np.zeros((firsts + sizes).max() - firsts.min())
        for size in np.unique(sizes):
            angle, alike = 2 * np.pi / size * np.arange(min(size // 2 + 1, WAVES)), np.flatnonzero(sizes == size)
            for draws in np.array_split(alike, -(-len(alike) * max(size, len(angle) * len(trials)) // (1 << 18))):
                p = chances[draws, None, :]
                fall = p * (1 - np.cos(angle))[:, None]
                modulus = np.log1p(np.maximum(-2 * (1 - p) * fall, 1e-16 - 1)) @ trials / 2
                phase = np.arctan2(p * np.sin(angle)[:, None], 1 - fall) @ trials - firsts[draws, None] * angle
                found = np.fft.irfft(np.exp(modulus - 1j * phase), size)
                places = (firsts[draws, None] - firsts.min() + np.arange(size)).ravel()
                total += np.bincount(places, found.ravel(), len(total))
        possible = np.flatnonzero(total > 0)
        return cls(1.0 * (firsts.min() + possible), total[possible] / len(mean))

    def quantile(self, share: float) -> int:
        """The least count that is enough with this chance."""
        return int(self.counts.take(np.searchsorted(np.cumsum(self.chances), share - 1e-12), mode="clip"))

    def range(self, level: float) -> tuple[int, int]:
        return self.quantile((1 - level) / 2 + 2e-12), self.quantile((1 + level) / 2)

    def at_most(self, count: float) -> float:
        return min(float(self.chances[self.counts <= count].sum()), 1.0)
