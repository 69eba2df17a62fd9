"""Log-space recursions over a hidden age.

A unit's life is cut into periods. At the start of each it is renewed with a known chance, or left as it was. The
state of a period is k, the number of period starts since the last renewal, so `log_period[i, k]` is the
log-likelihood of period i if the unit was last new at the start of period i - k. The table needs as many columns as
the longest run of periods without a certain renewal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from . import loops
from .log_prob import LogProb
from .markov import Filtered

Table = Float[Array, "periods ages"]
Ages = Float[Array, "ages ..."]


class SmoothedAges(NamedTuple):
    log_likelihood: Float[Array, ""]
    smoothed: Table  # column 0 is the probability that the period began with a renewal


def older(values: Ages, newest: Float[Array, "..."] | float) -> Ages:
    """Move every state one period on, and give the state "just renewed" the value `newest`."""
    return jnp.concatenate([jnp.broadcast_to(newest, values.shape[1:]).astype(values.dtype)[None], values[:-1]])


def renew(filtered: LogProb, chance: LogProb, miss: LogProb) -> LogProb:
    """The law of the state in the next period."""
    return jax.tree.map(older, filtered.times(miss.at(None)), chance)


def observe(prior: LogProb, log_period: Ages) -> tuple[LogProb, Float[Array, "..."]]:
    """Bayes' rule, and the log-likelihood's term. States that cannot occur may hold any value in `log_period`."""
    return prior.times_exp(jnp.where(prior.log == -jnp.inf, 0.0, log_period)).normalized()


def smooth_back(later: Ages, filtered: Ages) -> Ages:
    """A period's smoothed law from the next one's: a renewal cuts the past off from the future."""
    return jnp.concatenate([later[1:], jnp.zeros_like(later[:1])]) + later[:1] * filtered


def age_filter(
    log_period: Table, renewal: Float[Array, "periods"], mask: Bool[Array, "periods"] | None = None
) -> Filtered:
    """P(state in period i | periods up to i).

    Args:
        log_period: The log-likelihood of each period, by the number of periods since the last renewal.
        renewal: The chance of a renewal at the start of each period. The first always starts new.
        mask: False for periods to ignore, which must come last.

    Returns:
        That, and the log-likelihood.
    """
    filtered, terms = _forward_recursion(jnp.asarray(log_period), renewal, mask)
    return Filtered(jnp.sum(terms), filtered.plain, terms)


def _forward_recursion(
    log_period: Table, renewal: Float[Array, "periods"], mask: Bool[Array, "periods"] | None
) -> tuple[LogProb, Float[Array, "periods"]]:
    mask = jnp.ones(len(log_period), bool) if mask is None else jnp.asarray(mask, bool)
    certain = (jnp.arange(len(log_period)) == 0) | ~mask
    chance = jnp.where(certain, 1.0, renewal).astype(log_period.dtype)

    def step(filtered: LogProb, row: tuple) -> tuple[LogProb, tuple]:
        filtered, term = observe(renew(filtered, row[1], row[2]), row[0])
        return filtered, (filtered, term)

    miss = LogProb.of(1 - chance).times_exp(jnp.where(certain, -jnp.inf, 0.0))
    rows = (jnp.where(mask[:, None], log_period, 0.0), LogProb.of(chance), miss)
    return loops.scan(step, LogProb.from_log(jnp.zeros_like(log_period[0])), rows)[1]


def age_smoother(
    log_period: Table, renewal: Float[Array, "periods"], mask: Bool[Array, "periods"] | None = None
) -> SmoothedAges:
    """P(state in period i | all periods); zero in masked periods.

    Args:
        log_period: The log-likelihood of each period, by the number of periods since the last renewal.
        renewal: The chance of a renewal at the start of each period. The first always starts new.
        mask: False for periods to ignore, which must come last.

    Returns:
        That, and the log-likelihood.
    """
    forward, terms = _forward_recursion(jnp.asarray(log_period), renewal, mask)

    def step(later: Ages, filtered: Ages) -> tuple[Ages, Ages]:
        smoothed = smooth_back(later, filtered)
        return smoothed, smoothed

    beyond = older(jnp.zeros_like(forward.log[0]), 1.0)
    _, smoothed = loops.scan(step, beyond, forward.exp(), reverse=True)
    if mask is not None:
        smoothed = jnp.where(jnp.asarray(mask, bool)[:, None], smoothed, 0.0)
    return SmoothedAges(jnp.sum(terms), smoothed)
