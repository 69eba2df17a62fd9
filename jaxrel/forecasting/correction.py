"""What a forecast's own past errors say of it: whether it is biased, whether its range is too narrow, and whether
the last period's rate would have done better."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .counts import CountLaw
from .period_effects import DRAWS

# Standard deviations of the log of a factor on the count, with their prior chances: of one that all cuts share, and of
# one that each has to itself.
BIAS = {0.0: 0.7, 0.2: 0.2, 0.4: 0.1}
SCATTER = {0.0: 0.9, 0.2: 0.05, 0.4: 0.035, 0.8: 0.01, 1.6: 0.005}
ANSCOMBE = 3 / 8  # with this added, the root of a Poisson count has a steady variance
POISSON = 1 / 4  # that variance
FADING = 0.5  # the weight of a cut's error over that of the next cut's
CLAIMED_CUTS = 3  # what each rule claims of its own error counts as so many cuts


class Correction(NamedTuple):
    bias: Float[np.ndarray, "draws"]  # a factor that undoes the bias of past forecasts
    weight: float = 0.0  # that is then given to the last period's rate
    carried_on: float = np.nan  # the count at that rate
    own: float = np.nan  # the model's count, with maintenance as before and without that bias

    @property
    def shrinkage(self) -> float:
        """The factor that makes the forecast a weighted mean of the two: 1 - weight + weight · carried_on / own."""
        return 1 - self.weight + self.weight * self.carried_on / self.own if self.weight else 1.0

    @property
    def disagrees(self) -> bool:
        """Whether the two counts are over three standard deviations of chance apart."""
        return bool(self.weight > 0.2 and abs(self.carried_on**0.5 - self.own**0.5) > 3 * POISSON**0.5)

    @property
    def factors(self) -> Float[np.ndarray, "draws"]:
        return self.bias * self.shrinkage


class Residual(NamedTuple):
    """One past forecast's relative error, √(actual + 3/8) / E √(count + 3/8) - 1, and the variance that it claimed."""

    error: float
    variance: float

    @classmethod
    def of(cls, law: CountLaw, actual: float, since_learnt: float) -> "Residual":
        """The variance that has been `since_learnt` is in today's range already, so it must not be added twice."""
        roots = np.sqrt(law.counts + ANSCOMBE)
        mean = np.average(roots, weights=law.chances)
        variance = max(np.average((roots - mean) ** 2, weights=law.chances), 1 / 8)
        return cls(float(np.sqrt(actual + ANSCOMBE) / mean - 1), float(variance / mean**2 + since_learnt))


def draw_bias(residuals: list[Residual], overlap: float, seed: int) -> Float[np.ndarray, "draws"]:
    """Draws of a factor on the next forecast, from a random-effects model of the residuals with a grid for a prior.

    Periods that `overlap` so many times share their failures, so each counts for that much less.
    """
    error, claimed = np.array(residuals).T
    grid = list(itertools.product(BIAS.items(), SCATTER.items()))
    shared, scatter = (np.array([(each[n][0] / 2) ** 2 for each in grid]) for n in range(2))
    variance = claimed + scatter[:, None]
    precision, score = (np.sum(each / variance, axis=1) / overlap for each in (1.0, error))
    posterior_variance = shared / (1 + shared * precision)  # of the shared bias
    deviance = np.sum(np.log(variance) + error**2 / variance, axis=1) / overlap
    logs = -deviance - np.log1p(shared * precision) + posterior_variance * score**2  # 2 log marginal likelihood
    weights = np.array([each[0][1] * each[1][1] for each in grid]) * np.exp((logs - logs.max()) / 2)
    weights, generator = weights / weights.sum(), np.random.default_rng([seed, 2])
    chosen = np.searchsorted(np.cumsum(weights), (generator.permutation(DRAWS // 2) + 0.5) / (DRAWS // 2))
    mean = (posterior_variance * score)[chosen]
    noise = np.sqrt(posterior_variance + scatter)[chosen] * generator.standard_normal(DRAWS // 2)
    factors = np.maximum(1 + np.column_stack([mean + noise, mean - noise]).ravel(), 0) ** 2
    return factors / factors.mean() * (1 + mean.mean()) ** 2


def weight_of_last_period(tried: Float[np.ndarray, "cuts 3"], today: CountLaw) -> float:
    """By the two rules' mean square errors (Bates and Granger, "The Combination of Forecasts").

    `tried` has the model's forecast, the last period's rate carried on, and the count; the latest cut comes last.
    """
    mean = np.average(today.counts, weights=today.chances)
    dispersion = np.average((today.counts - mean) ** 2, weights=today.chances) / max(mean, 0.1)
    # The last period has chance in it twice. A model errs beyond chance by about twice what it allows for.
    claimed = POISSON * np.array([1 + 2 * max(dispersion - 1, 0), 2])
    roots = np.sqrt(tried + ANSCOMBE)
    errors = FADING ** np.arange(len(tried))[::-1] @ (roots[:, :2] - roots[:, 2:]) ** 2 + CLAIMED_CUTS * claimed
    # The two rules share the error of chance, so their squares tell them apart better than they do themselves.
    return float(errors[0] ** 2 / np.sum(errors**2))
