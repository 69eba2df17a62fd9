"""Overhauls that make a unit new: the plan that any process has."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float
from numpy.polynomial.legendre import leggauss

from ...arrays import Scalar
from ...kernels.discounting import annuity
from ...laws.distribution import Distribution
from ..base.policy import Policy
from ..base.sample import Age
from .expected import failures_ahead
from .paths import FilteredState

FAR = 30.0  # discount × time, past which nothing counts


def _far_log_hazards(law: Distribution) -> Float[Array, "2"]:
    far = law.log_anchor() + jnp.array([20.0, 30.0])
    return law.log_hazard(Age(jnp.exp(far), far))


def final_hazard(law: Distribution) -> Scalar:
    """The limit of the hazard at great ages."""
    near, last = _far_log_hazards(law)
    rising = (last > near + 1e-6) | ~(last < jnp.inf)
    steady = jnp.where(last < near - 1e-6, 0.0, jnp.exp(jnp.where(rising, 0.0, last)))
    return jnp.where(rising, jnp.inf, steady)


def final_failures(law: Distribution, interval: Scalar, pm_effect: Scalar) -> Scalar:
    """In one interval, of a unit that nothing ever makes younger, since the `pm_effect` is 0.

    The least effect would bring the unit back from an infinite age, so the slope in it is infinite unless the hazard
    is constant. A huge one stands for that, since infinity would turn the other derivatives to NaN.
    """
    rate, (near, last) = final_hazard(law), lax.stop_gradient(_far_log_hazards(law))
    slope = jnp.sign(jnp.nan_to_num(near - last)) * jnp.finfo(rate.dtype).max ** 0.25
    finite = jnp.where(rate < jnp.inf, rate, 0.0) * interval + slope * (pm_effect - lax.stop_gradient(pm_effect))
    return jnp.where(rate < jnp.inf, finite, jnp.inf)


def spread_over_period(
    law: Distribution, ages: Float[Array, "ages"], chances: Float[Array, "ages"], t: Array, interval: Scalar
) -> Float[Array, "nodes"]:
    """The share of a period's failures that come by each time, if its PM leaves these `ages` with these `chances`."""
    ages = jnp.where(chances > 1e-14 * chances.max(), ages, 0.0)[:, None]  # a hazard may overflow at the others
    counts = chances @ (law.cumulative_hazard_by(ages + jnp.append(t, interval)) - law.cumulative_hazard_by(ages))
    return counts[:-1] / counts[-1]


class Overhaul(Policy):
    model: Any  # a `Process`, which stands above this module

    def failures(self, interval: Scalar) -> Scalar:
        """In one period, in the long run."""
        memory, age = jax.vmap(self.model.fresh)((jnp.arange(64) + 0.5) / 64 if self.approximate else jnp.full(1, 0.5))
        return failures_ahead(
            self.model, FilteredState(memory, age, jnp.full(len(age), 1 / len(age))), interval, jnp.zeros(0)
        )

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        return (planned_cost + failure_cost * self.failures(interval)) / interval

    def _failures_by(self, t: Float[Array, "nodes"], interval: Scalar) -> Float[Array, "nodes"]:
        """Up to each time within a period."""
        return lax.map(self.failures, t)

    def discounted(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar, discount: Scalar) -> Scalar:
        """By parts, the present value of the failures N is exp(-d T) N(T) + d ∫ exp(-d t) N(t) dt."""
        nodes, weights = (jnp.asarray(each, interval.dtype) for each in leggauss(6 if self.approximate else 48))
        span, root = interval / jnp.maximum(1, discount * interval / FAR), (1 + nodes) / 2
        t = span * root**2  # the nodes crowd toward 0, where a hazard may be steep
        counts, last = self._failures_by(jnp.append(t, interval), interval), jnp.exp(-discount * interval)
        failures = last * counts[-1] + discount * span * jnp.sum(weights * root * jnp.exp(-discount * t) * counts[:-1])
        return (planned_cost * last + failure_cost * failures) / annuity(interval, discount)

    def rate_without(self) -> Scalar:
        if self.model.minimal:
            return final_hazard(self.model.life())
        long = self.candidates(2)[-1]
        return (self.failures(2 * long) - self.failures(long)) / long

    def rests_on_the_tail(self) -> Bool[Array, ""] | bool:
        return self.model.minimal

    def candidates(self, count: int) -> Float[Array, "count"]:
        return self.model.life().inverse_cumulative_hazard(
            jnp.geomspace(1e-13, 100.0 if self.approximate else 1e6, count)
        )

    def kinks(self) -> list[Scalar]:
        return [] if self.approximate else self.model.life().kinks()

    @property
    def approximate(self) -> bool:
        return not self.model.minimal
