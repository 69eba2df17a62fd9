"""Cheap checks of what could pass for a model's findings: units that differ, and a trend with age.

benchmarks/frailty.py measures how often each speaks when it should, and when it should not.
"""

import contextlib
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ..data import Events
from ..data.calendar import as_recorded
from ..data.groups import Groups
from ..data.kinds import FAILURE, START
from ..data.table import ranges
from ..kernels.runs import running_sum
from ..models.base.model import Model
from ..models.base.sample import Sample
from ..models.repairable.power_law import unit_sums
from ..solvers.frailty_sums import frailty_maximum
from .fitted import Fitted

UNLIKE, TREND = 1.8, 2.4  # normal scores
CLEAR_GAIN = 1.35  # in log-likelihood from a variance, which chance reaches in at most 5% of fleets
WAVES = 8
UNITS_DIFFER = (
    "The units differ from one another more than this model allows, so its bounds are too narrow, and what it finds "
    "may be spurious: maintenance that works, causes that persist, or a change with age. Let them differ with "
    "Frailty(model) (--frailty), or with covariates."
)
TRENDING = (
    "Failures come {} often with age, which this model does not allow for, so causes that seem to persist may be "
    "spurious. Compare it with power-law, and with Frailty (--frailty) if the units may differ too."
)


def _normal_score(sums: Float[Array, "4"]) -> Array:
    """The score for a frailty, Σ ((seen - expected)² - seen) / 2, as a normal score if the model holds.

    Its law is taken as the χ² with the three moments that Poisson counts would give it, less one estimated rate.
    """
    twice, first, second, third = sums
    variance = jnp.maximum(second - 2 * third / first + (second / first) ** 2, 0.01 * second) / 2
    freedom = jnp.maximum(8 * (second / 2) ** 3 / (third + second / 2) ** 2 - 1, 1)
    ratio = 1 + (twice + second / first) / 2 * jnp.sqrt(2 / freedom / variance)
    return (jnp.cbrt(ratio) - 1 + 2 / (9 * freedom)) * jnp.sqrt(9 * freedom / 2)


def _score(model: Model, sample: Sample) -> Array:
    def sums(block: PyTree) -> Float[Array, "4"]:
        cum_hazard, failed, ends, _, _ = model.compensator(block)
        opens = jnp.append(True, ends[:-1])
        seen, expected = running_sum(failed.astype(cum_hazard.dtype), opens), running_sum(cum_hazard, opens)
        terms = jnp.stack([(seen - expected) ** 2 - seen, expected, expected**2, expected**3])
        return jnp.where(ends[None], terms, 0).sum(1)

    return _normal_score(sample.total(sums))


def _frailty_explains_more(fitted: Fitted) -> Bool[np.ndarray, "groups"]:
    """Whether a power law with frailty clearly needs its variance, and has the better AIC.

    Hidden renewals and causes soak up much of the score, but they do not account for unequal units as well as this.
    """
    data = as_recorded(fitted.data_of(np.arange(fitted.groups.size), labelled=False))
    assert isinstance(data, Events)
    if data.resolution is not None or (data.cause is not None and fitted.model.describe().reads_causes):
        return np.zeros(fitted.groups.size, bool)  # the two likelihoods would be of different observations
    sums, bounds = unit_sums(data), fitted.groups.bounds
    frail, plain = frailty_maximum(sums, bounds)["loglik"], sums.by_group(bounds).maximum()["loglik"]
    estimated = fitted.problem.space.size - np.isnan(fitted.values).sum(axis=1)
    return (frail - plain > CLEAR_GAIN) & (frail - 3 > fitted.arrays["loglik"] - estimated)


def _unlike_units(fitted: Fitted) -> Bool[np.ndarray, "groups"]:
    found = np.zeros(fitted.groups.size, bool)
    pooled = np.flatnonzero(fitted.converged & (fitted.groups.sizes > 1))
    if isinstance(fitted.data, Events) and len(pooled) and not fitted.has_frailty:
        some = fitted if len(pooled) == len(found) else fitted.select(pooled, labelled=False)
        found[pooled] = _frailty_explains_more(some)
        with contextlib.suppress(NotImplementedError):  # a user's own model need not have residuals
            found[pooled] |= found[pooled].all() or some.diagnostic(_score) > UNLIKE
    return found


def _between_failures(data: Events) -> Float[np.ndarray, "failures"]:
    failed, count = np.asarray(data.kind) == FAILURE, data.failures
    if failed.all():
        return np.asarray(data.gap, float)
    ages, firsts = data.ages()[failed], (np.cumsum(count) - count)[count > 0]
    gaps = np.diff(ages, prepend=0.0)
    gaps[firsts] = ages[firsts] - data.unit_sums(data.gap * (data.kind == START))[count > 0]
    return np.maximum(gaps, 0.0)


@np.errstate(all="ignore")
def _trend(data: Events, groups: Groups) -> Float[np.ndarray, "groups"]:
    """How clearly the times between failures shorten with age, as a normal score that allows for persistent causes.

    Each unit has a slope. Its error comes from how the slopes vary between units and, where those are few, from the
    slowest waves in what the slope leaves unexplained.
    """
    count, gaps = data.failures, _between_failures(data)
    unit, opens = np.repeat(np.arange(data.size), count), (np.cumsum(count) - count)[count > 0]
    if not len(gaps):
        return np.zeros(groups.size)

    def total(values: Float[np.ndarray, "failures"]) -> Float[np.ndarray, "units"]:
        sums = np.zeros(data.size)
        sums[count > 0] = np.add.reduceat(values, opens)
        return sums

    sizes = np.sqrt(np.sqrt(gaps * (count / total(gaps))[unit]))  # nearly normal, and finite at a tie
    place = (ranges(0 * count, count) + 0.5) / count[unit]
    age = np.sqrt(place)  # a power of age changes fastest early on
    age -= (total(age) / count)[unit]
    age /= np.sqrt(total(age**2))[unit]
    slope, telling = np.nan_to_num(total(age * sizes)), groups.reduce(1 * (count > 1))
    overall, few = groups.reduce(slope), (telling < WAVES)[groups.of_units()]
    squares, freedom = groups.reduce(slope**2) - overall**2 / telling, telling - 1.0
    if few.any():
        sizes -= age * slope[unit]
        before, wave = 1.0, (first := np.cos(np.pi * place))
        for order in range(2, 2 + WAVES):
            before, wave, used = wave, 2 * first * wave - before, few & (count > order)
            squares += groups.reduce(np.where(used, 2 * total(wave * sizes) ** 2 / count, 0.0))
            freedom += groups.reduce(1 * used)
    student = -overall / np.sqrt(telling * squares / freedom)
    normal = (8 * freedom + 1) / (8 * freedom + 3) * np.sqrt(freedom * np.log1p(student**2 / freedom))  # Wallace's
    return np.nan_to_num(np.sign(student) * normal)


class Diagnostics(NamedTuple):
    unlike: Bool[np.ndarray, "groups"]
    trend: Int[np.ndarray, "groups"]  # 1 if failures come more often with age, -1 if less

    @classmethod
    def of(cls, fitted: Fitted) -> "Diagnostics":
        scores = np.zeros(fitted.groups.size)
        if fitted.model.describe().trend_misleads and isinstance(fitted.data, Events):
            scores = _trend(fitted.data, fitted.groups) * fitted.converged
        return cls(_unlike_units(fitted), (scores > TREND) * 1 - (scores < -TREND))

    def in_words(self, group: int) -> list[str]:
        trend = TRENDING.format("more" if self.trend[group] > 0 else "less")
        return [UNITS_DIFFER] * int(self.unlike[group]) + [trend] * abs(self.trend[group])
