"""The hidden-age recursion for Weibull lives, a period at a time.

A period runs from one possible renewal to the next. A Weibull likelihood needs only the age at its end and the sum of
log ages at its failures. Neither depends on the parameters, so both are tabulated once, for each possible age.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...data.table import Layout
from ...kernels import loops
from ...kernels.ages import observe
from ...kernels.lanes import lanes_last
from ...kernels.log_prob import LogProb, interior
from ...kernels.logspace import binary_scale, safe_log
from ...laws.families import Weibull
from .hidden_ages import BY_PM, BY_REPAIR, CERTAIN, NOTHING, AgeRows, Chances, log_chances

Table = Float[Array, "periods ages ..."]
Row = Float[Array, "ages ..."]


class SoFar(NamedTuple):
    """A period up to some row. The product of its ages at failures is `mantissa` * 2 ** `exponent`."""

    age: Row
    mantissa: Row
    exponent: Int[Array, "ages"]
    failures: Float[Array, ""]


def _through_rows(age_rows: AgeRows, newest: Int[Array, "rows"]) -> SoFar:
    """The period in progress after each row. A running product needs one logarithm a period, and not one a failure."""

    def step(before: SoFar, row: tuple) -> tuple[SoFar, SoFar]:
        gap, failed, opening, column = row
        continues = opening == NOTHING
        reborn = (opening == CERTAIN) | (~continues & _is_column(column, before.age))
        age = jnp.where(reborn, 0.0, before.age) + gap
        product = jnp.where(continues, before.mantissa, 1.0) * jnp.where(failed, age, 1.0)
        factor, doublings = binary_scale(lax.stop_gradient(product))
        exponent = jnp.where(continues, before.exponent, 0) + doublings
        after = SoFar(age, product * factor, exponent, before.failures * continues + failed)
        return after, after

    ones = age_rows.ages + 1
    first = SoFar(age_rows.ages, ones, binary_scale(ones)[1], jnp.zeros((), ones.dtype))
    return loops.scan(step, first, (age_rows.gap, age_rows.failed, age_rows.opening, newest))[1]


def bounds(
    age_rows: AgeRows, layout: Layout
) -> tuple[Int[Array, "periods"], Int[Array, "periods"], Bool[Array, "periods"]]:
    """Each period's first and last rows, and whether it is more than padding."""
    period_of_row, periods = jnp.cumsum(age_rows.opening != NOTHING) - 1, jnp.arange(layout.steps)
    edges = jnp.searchsorted(period_of_row, jnp.arange(layout.steps + 1))
    return edges[:-1], edges[1:] - 1, periods <= period_of_row[-1]


class Periods(NamedTuple):
    """Column j of a table is the state "last renewed at the start of a period whose number is j modulo the width".

    States then stay in their columns from period to period, and each step is a plain elementwise operation.
    """

    opening: Int[Array, "periods"]
    failures: Float[Array, "periods"]
    log_end: Table  # log age at the period's end; -inf at age zero
    log_ages: Table  # the sum of log ages at its failures
    weight: Float[Array, "periods"]

    @classmethod
    def of(cls, age_rows: AgeRows, layout: Layout) -> "Periods":
        period_of_row, (first_row, last_row, used) = (
            jnp.cumsum(age_rows.opening != NOTHING) - 1,
            bounds(age_rows, layout),
        )
        whole = SoFar(*(each[last_row] for each in _through_rows(age_rows, period_of_row % layout.width)))
        log_ages = safe_log(whole.mantissa) + np.log(2) * whole.exponent.astype(whole.age.dtype)
        return cls(
            opening=jnp.where(used, age_rows.opening[first_row], CERTAIN).astype(jnp.int8),
            failures=jnp.where(used, whole.failures, 0.0),
            log_end=safe_log(jnp.where(used[:, None], whole.age, 0.0)),
            log_ages=jnp.where(used[:, None], jnp.where(whole.mantissa > 0, log_ages, jnp.nan), 0.0),
            weight=age_rows.weight[first_row],
        )

    @property
    def newest(self) -> Int[Array, "periods"]:
        """The column of the state "renewed at the start of this period"."""
        return jnp.arange(len(self.opening)) % self.log_end.shape[1]


def _is_column(column: Int[Array, ""], like: Row) -> Bool[Array, "ages ..."]:
    return lax.broadcasted_iota(column.dtype, like.shape, 0) == column


class Filtered(NamedTuple):
    term: Float[Array, "periods ..."]  # of the log-likelihood
    chance: LogProb  # of each state, given the periods so far
    cum_hazard: Table  # the cumulative hazard at the period's end


def filter_periods(law: Weibull, chances: Chances, periods: Periods) -> Filtered:
    """Arrays may end in axes of lanes."""
    log_scale, log_level = jnp.log(law.scale), jnp.log(law.shape) - law.shape * jnp.log(law.scale)

    def step(previous: tuple[LogProb, Row], row: tuple) -> tuple[tuple[LogProb, Row], Filtered]:
        (chance, cum_hazard), (period, column, (hit, miss)) = previous, row
        aged, renewed = period.log_end != -jnp.inf, _is_column(column, cum_hazard)
        hazard_before = jnp.where(renewed, 0.0, cum_hazard)
        cum_hazard = jnp.where(aged, jnp.exp(law.shape * (jnp.where(aged, period.log_end, log_scale) - log_scale)), 0.0)
        prior = hit.where(renewed, chance.times(miss))
        chance, term = observe(prior, hazard_before - cum_hazard + (law.shape - 1) * period.log_ages)
        return (chance, cum_hazard), Filtered(term + period.failures * log_level, chance, cum_hazard)

    zeros = jnp.zeros_like(periods.log_ages[0])
    rows = (periods, periods.newest, log_chances(periods.opening, chances))
    return loops.scan(step, (LogProb.from_log(zeros), zeros), rows)[1]


def terms_at_nodes(
    law: Weibull, chances: Chances, periods: Periods, log_factor: Float[Array, "periods nodes"]
) -> Float[Array, "periods nodes"]:
    """The same terms with each period's rate multiplied by each factor. All the factors share the hazards."""
    aged, log_scale = periods.log_end != -jnp.inf, jnp.log(law.scale)
    cum_hazard = jnp.where(aged, jnp.exp(law.shape * (jnp.where(aged, periods.log_end, log_scale) - log_scale)), 0.0)
    renewed = periods.newest[:, None] == jnp.arange(cum_hazard.shape[1])[None]
    hit, miss = (each.at(slice(None), None) for each in log_chances(periods.opening, chances))
    own = hit.where(renewed, miss)
    possible = own.log > -jnp.inf
    own = own.times_exp(jnp.where(possible, (law.shape - 1) * periods.log_ages, 0.0))
    hazard = jnp.where(possible, cum_hazard - jnp.where(renewed, 0.0, jnp.roll(cum_hazard, 1, axis=0)), 0.0)
    certain = LogProb.from_log(jnp.zeros((cum_hazard.shape[1], log_factor.shape[1]), cum_hazard.dtype))

    def step(chance: LogProb, row: tuple) -> tuple[LogProb, Array]:
        renewed, own, hazard, factor = row
        prior = certain.where(renewed[:, None], chance).times(own.at(slice(None), None))
        return prior.times_exp(-hazard[:, None] * factor[None]).normalized()

    terms = loops.scan(step, certain, (renewed, own, hazard, jnp.exp(log_factor)))[1]
    return terms + periods.failures[:, None] * (log_factor + jnp.log(law.shape) - law.shape * log_scale)


class Expected(NamedTuple):
    measures: list[Array]  # for `Weibull.m_step`
    renewals: list[tuple[Array, Array]]  # by PMs and by repairs: how many worked, and of how many


@lanes_last
@interior()
def expected_sums(law: Weibull, chances: Chances, periods: Periods) -> tuple[Array, Expected]:
    """The E step, and the log-likelihood."""
    filtered, log_scale = filter_periods(law, chances, periods), jnp.log(law.scale)

    def step(later: tuple, row: tuple) -> tuple[tuple, Array]:
        (lives_on, next_renewed, sums), (period, column, at_end) = later, row
        ends_here = next_renewed * at_end.chance.exp()
        smoothed = lives_on + ends_here
        # Differences of H telescope over a life, leaving H at its end times the chance that it ends there.
        cum_hazard, z = ends_here * at_end.cum_hazard, jnp.where(at_end.cum_hazard > 0, period.log_end - log_scale, 0.0)
        sums = tuple(map(jnp.add, sums, (smoothed * period.log_ages, cum_hazard, cum_hazard * z, cum_hazard * z * z)))
        return (jnp.where(_is_column(column, smoothed), 0.0, smoothed), smoothed[column], sums), smoothed[column]

    zeros = jnp.zeros_like(filtered.cum_hazard[0])
    beyond_the_end = (zeros, zeros[0] + 1, (zeros,) * 4)
    (_, _, sums), renewed = loops.scan(step, beyond_the_end, (periods, periods.newest, filtered), reverse=True)
    log_ages, *moments = (each.sum(axis=0) for each in sums)
    failures, openings = periods.failures.sum(axis=0), [periods.opening == by for by in (BY_PM, BY_REPAIR)]
    renewals = [(jnp.where(each, renewed, 0.0).sum(axis=0), each.sum(axis=0, dtype=float)) for each in openings]
    return filtered.term.sum(axis=0), Expected([failures, log_ages - failures * log_scale, *moments], renewals)
