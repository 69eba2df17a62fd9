"""Goodness of fit: failures seen against failures expected, in bands of the Cox-Snell residual or soon after PMs."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from scipy import special

from ..data import Lifetimes
from ..errors import InputError
from ..fitting.problem import Settings
from ..kernels.runs import running_sum
from ..models.base.model import Model
from ..models.base.sample import Sample
from .bootstrap import Replications, bootstrap_test
from .claims import misfit_of_claims
from .fitted import Fitted
from .wald import TestResult

MISFIT = 0.01
EDGES = np.array([0.0, 0.08, 0.25, 0.5, 0.9, 1.5, 2.3, np.inf])  # for residuals that are unit exponential


def _statistic(model: Model, sample: Sample) -> Array:
    def moments(block: PyTree) -> tuple[Array, Array]:
        cum_hazard, _, weight = model.residuals(block)
        return jnp.sum(weight * cum_hazard), jnp.sum(weight * cum_hazard**2)

    # Censoring shortens residuals, so the bands shrink with them.
    first, second = sample.total(moments)
    edges = (EDGES * second / first / 2)[:, None]

    def bands(block: PyTree) -> tuple[Array, Array]:
        cum_hazard, failed, weight = model.residuals(block)
        seen = jnp.sum(weight * failed * ((cum_hazard >= edges[:-1]) & (cum_hazard < edges[1:])), axis=1)
        return seen, jnp.diff(jnp.sum(weight * jnp.minimum(cum_hazard, edges), axis=1))

    seen, expected = sample.total(bands)
    return jnp.sum((seen - expected) ** 2 / (expected + 0.5))


def excess_after_pm(model: Model, block: PyTree) -> Float[Array, "2"]:
    """Failures seen less failures expected soon after PMs, and the variance of that if the model holds.

    A moment counts exp(-u), where u is the failures expected since the PM. On that clock failures are a unit Poisson
    process, so the excess has much the same law whatever the parameters are.
    """
    cum_hazard, failed, _, after_pm, anew = model.compensator(block)
    since_pm = running_sum(after_pm.astype(cum_hazard.dtype), after_pm | anew) > 0
    clock = running_sum(cum_hazard, after_pm | anew)
    first, last = jnp.exp(cum_hazard - clock), jnp.exp(-clock)
    terms = jnp.stack([failed * last - (first - last), (first**2 - last**2) / 2])
    return jnp.sum(jnp.where(since_pm[None], terms, 0.0), axis=1)


def misfit_after_pm(model: Model, sample: Sample) -> Array:
    """By how many standard deviations the failures soon after PMs are more than the model expects."""
    excess, variance = sample.total(functools.partial(excess_after_pm, model))
    return jnp.where(variance > 0, excess / jnp.sqrt(variance), 0.0)


def _replicated(model: Model, settings: Settings, replications: Replications) -> np.ndarray:
    return replications.fitted(model, settings).diagnostic(_statistic)


def goodness_of_fit(fitted: Fitted, replications: int, seed: int) -> TestResult:
    """Estimated parameters make the statistic smaller than a χ² variable, so its law is simulated."""
    if fitted.model.forecasting().counts_claims:
        raise InputError("warranty claims cannot be simulated like the data; analyze checks their fit")
    measure = functools.partial(_replicated, fitted.model, fitted.settings)
    return bootstrap_test(fitted, fitted.diagnostic(_statistic), measure, replications, seed, enough=20)


def misfit_chance(fitted: Fitted, seed: int = 0) -> float:
    """For one group: a quick p-value that errs towards 1. A low one is confirmed by simulation where that is cheap, for
    rounded times alone can bring it down; NaN if they may have, and it cannot be."""
    if fitted.model.forecasting().counts_claims:
        return misfit_of_claims(fitted)
    observed = fitted.diagnostic(_statistic)
    if (chance := special.chdtrc(len(EDGES) - 2, float(observed[0]))) > MISFIT:
        return chance
    data = fitted.data
    if data.resolution is None and not (isinstance(data, Lifetimes) and data.intervals.any()):
        return chance
    if data.counts.sum() + data.rows > 100_000 or fitted.model.integrates:
        return np.nan
    try:
        measure = functools.partial(_replicated, fitted.model, dataclasses.replace(fitted.settings, starts=1))
        chance = float(bootstrap_test(fitted, observed, measure, 99, seed, enough=10).p_value[0])
        return chance if chance < 1 else np.nan  # if every replication does worse, it is the rounding that was tested
    except InputError:
        return np.nan
