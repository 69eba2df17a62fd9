"""Failures timed by a coarse clock, such as dates without clock times.

A time is the difference of two readings, each somewhere in its tick. So the true time lies within one tick of it on
either side, with a triangular weight. Each function gives a probability over the tick, which tends to the exact
density or hazard as the tick shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..kernels.logspace import log_one_minus_exp, log_sum, safe_log
from ..models.base.sample import Age
from .distribution import Distribution, Result

Nodes = Float[Array, "nodes *times"]

# Where in its tick the earlier reading fell. Squares crowd the nodes at zero, where a hazard may be infinite.
_ROOTS, _ROOT_WEIGHTS = np.polynomial.legendre.leggauss(12)
_PHASES, _WEIGHTS = ((_ROOTS + 1) / 2) ** 2, _ROOT_WEIGHTS * (_ROOTS + 1) / 2


def _over_the_tick(
    law: Distribution,
    t: Result,
    tick: Result | float,
    used: Bool[Array, "*times"],
    log_chance: Callable[[Nodes, Nodes], Nodes],
    exact: Callable[[Age], Result],
    since: Result | None = None,
) -> Result:
    """`log_chance(H before a tick, the rise of H in it)`, averaged; `exact` for a negligible tick."""
    t = jnp.where(used, t, lax.stop_gradient(jnp.exp(law.log_anchor())))
    fine = ~used | (t > float(jnp.finfo(t.dtype).eps) ** -0.25 * tick)
    tick = jnp.where(fine, t / 100, tick)
    phases, weights = (jnp.asarray(each, t.dtype).reshape((-1,) + (1,) * t.ndim) for each in (_PHASES, _WEIGHTS))
    stop = t[None] + phases * tick[None]
    begin = stop - tick[None]
    before = law.cumulative_hazard_by(begin if since is None else jnp.maximum(begin, jnp.where(fine, 0.0, since)[None]))
    coarse = log_sum(jnp.log(weights) + log_chance(before, law.cumulative_hazard_by(stop) - before), axis=0) - jnp.log(
        tick
    )
    return jnp.where(used, jnp.where(fine, exact(law.masked(Age.where(fine, t), fine)), coarse), 0.0)


def _log_failing(before: Nodes, within: Nodes) -> Nodes:
    return jnp.where(within > 0, log_one_minus_exp(jnp.where(within > 0, within, 1.0)), -jnp.inf) - before


def log_gap_density(law: Distribution, t: Result, tick: Result | float, used: Bool[Array, "*times"]) -> Result:
    """Of a whole life that the clock shows as `t`."""
    return _over_the_tick(law, t, tick, used, _log_failing, law.log_density)


def log_wait_density(
    law: Distribution, age: Result, gap: Result, tick: Result, used: Bool[Array, "*times"], log_factor: Result | float
) -> Result:
    """Of the wait for a failure from `age`, which the clock shows as `gap`, with `log_factor` on the hazard.

    Where a repair can change the unit, `log_mean_rate` will not do: it counts the hazard to the end of the tick, and
    leaves the next row to pay for that. A steep law that is renewed in time would never pay.
    """
    age = jnp.where(used, age, 0.0)
    earlier, factor = law.cumulative_hazard_by(age), jnp.exp(jnp.broadcast_to(log_factor, age.shape))

    def log_chance(before: Nodes, within: Nodes) -> Nodes:
        return _log_failing((before - earlier[None]) * factor[None], within * factor[None])

    def exact(end: Age) -> Result:
        half_a_tick = np.log(2) * (gap < tick / 2)
        return law.log_hazard(end) + log_factor - (law.cumulative_hazard_at(end) - earlier) * factor - half_a_tick

    return _over_the_tick(law, age + gap, tick, used, log_chance, exact, age)


def log_mean_rate(law: Distribution, t: Result, tick: Result | float, used: Bool[Array, "*times"]) -> Result:
    """The rate of failures under minimal repair, in the tick that the clock shows as age `t`."""
    return _over_the_tick(law, t, tick, used, lambda _, within: safe_log(within), law.log_hazard)


class ExponentialTicks(NamedTuple):
    """`log_gap_density` of an exponential law in closed form, with the mean true gap, which is all that EM needs."""

    brief: Result  # the log density of a zero gap
    longer: Result  # of any other gap t, it is this less rate * t
    brief_mean: Result
    longer_excess: Result  # the mean true gap is t plus this

    @classmethod
    def of(cls, rate: Result, tick: Result | float) -> "ExponentialTicks":
        def logs(rate: Result) -> tuple[Result, Result]:
            x = rate * tick
            small = x < float(jnp.finfo(x.dtype).eps) ** 0.2
            large = jnp.where(small, 1.0, x)
            same_tick = jnp.where(small, x / 2 * (1 - x / 3 + x**2 / 12 - x**3 / 60), 1 + jnp.expm1(-large) / large)
            return jnp.log(same_tick / tick), 2 * log_one_minus_exp(x) - jnp.log(x * tick) + x

        values, slopes = jax.jvp(logs, (rate,), (jnp.ones_like(rate),))
        return cls(*values, *(1 / rate - slope for slope in slopes))
