"""An event log as the Brown-Proschan model sees it, and the recursions over its hidden age.

`Course` keeps every row and suits any law. For Weibull the sums of log ages do not depend on the parameters, so
`Periods` tabulates them once and the recursion skips the failures.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..core.sample import Age
from ..data import Events
from ..data.events import EventRows
from ..data.kinds import FAILURE, PAD, PM, REPLACE, START
from ..data.packing import Extents
from ..data.table import Layout
from ..kernels.ages import observe, older, renew, smooth_back
from ..kernels.lanes import lanes_last
from ..kernels.logspace import binary_scale, log_sum, safe_log
from ..laws.families import Weibull
from ..laws.law import Law
from ..laws.ticks import log_gap_density, log_mean_rate
from .repairable import closes_unit, log_tie_order, opens_unit

# What may have renewed the unit just before a row or period.
NOTHING, CERTAIN, BY_PM, BY_REPAIR = range(4)
Chances = tuple[Float[Array, "..."], Float[Array, "..."]]  # of a perfect PM, and of a perfect repair


def extents(data: Events, repairs_renew: bool) -> Extents:
    kind, starts = np.asarray(data.kind), np.asarray(data.offsets)[:-1][np.diff(data.offsets) > 0]
    before = np.append(np.int8(REPLACE), kind[:-1])
    before[starts] = REPLACE
    opens = ((before == PM) | (before == REPLACE) | ((before == FAILURE) & repairs_renew)) & (kind != PAD)
    steps = data.unit_sums(opens)
    if REPLACE not in data.kinds:
        return Extents(steps, np.maximum(steps, 1))
    lives = np.flatnonzero(before == REPLACE)
    width = np.ones(data.size, int)
    np.maximum.at(
        width, np.searchsorted(data.offsets, lives, side="right") - 1, np.add.reduceat(opens, lives, dtype=int)
    )
    return Extents(steps, width)


def chance_of(opening: Int[Array, "..."], chances: Chances) -> Float[Array, "..."]:
    return jnp.where(opening == BY_PM, chances[0], jnp.where(opening == BY_REPAIR, chances[1], 1.0))


def _log_chances(opening: Int[Array, "..."], chances: Chances) -> tuple[Array, Array]:
    hit, miss = ([safe_log(f(p)) for p in chances] for f in (lambda p: p, lambda p: 1 - p))
    return (
        jnp.where(opening == BY_PM, hit[0], jnp.where(opening == BY_REPAIR, hit[1], 0.0)),
        jnp.where(opening == BY_PM, miss[0], jnp.where(opening == BY_REPAIR, miss[1], -jnp.inf)),
    )


def _carried(values: Float[Array, "ages ..."], opening: Int[Array, "..."]) -> Float[Array, "ages ..."]:
    """Ages, or hazards spent, across an opening. States that cannot occur copy one that can, so all stay finite."""
    return jnp.where(opening == NOTHING, values, jnp.where(opening == CERTAIN, 0.0, older(values, 0.0)))


class Course(NamedTuple):
    gap: Float[Array, "rows"]
    failed: Bool[Array, "rows"]
    opening: Int[Array, "rows"]
    ends: Bool[Array, "rows"]  # the unit's last row
    weight: Float[Array, "rows"]  # zero before a late start: that time ages the unit, but was not watched
    ages: Float[Array, "ages"]  # zeros, whose length is the number of states
    clock: tuple[Float[Array, "rows"], Float[Array, "rows"]] | None  # if it is coarse: its tick, and `log_tie_order`

    @classmethod
    def of(cls, rows: EventRows, layout: Layout, repairs_renew: bool) -> "Course":
        before = jnp.where(opens_unit(rows), REPLACE, jnp.append(REPLACE, rows.kind[:-1]))
        opening = jnp.select(
            [rows.kind == PAD, before == REPLACE, before == PM, (before == FAILURE) & repairs_renew],
            [NOTHING, CERTAIN, BY_PM, BY_REPAIR],
            NOTHING,
        )
        weight = jnp.where(rows.kind == START, 0.0, 1.0 if rows.weight is None else rows.weight)
        ages = jnp.zeros(layout.width, rows.gap.dtype)
        clock = None if rows.tick is None else (rows.tick, log_tie_order(rows))
        return cls(rows.gap, rows.kind == FAILURE, opening.astype(jnp.int8), closes_unit(rows), weight, ages, clock)


class Passage(NamedTuple):
    """The filter's results at the end of each row."""

    term: Float[Array, "rows"]
    spent: Float[Array, "rows"]  # -log P(no failure during the row | the past)
    log_filtered: Float[Array, "rows ages"]
    ages: Float[Array, "rows ages"]


def filter_course(law: Law, chances: Chances, course: Course) -> Passage:
    def step(carry: tuple, row: tuple) -> tuple[tuple, Passage]:
        log_filtered, ages, spent = carry
        gap, failed, opening, clock = row
        prior = jnp.where(opening == NOTHING, log_filtered, renew(log_filtered, *_log_chances(opening, chances)))
        ages, before = _carried(ages, opening) + gap, _carried(spent, opening)
        aged = ages != 0
        age = law.masked(Age.where(aged, ages), aged)
        spent = jnp.where(aged, law.spent(age), 0.0)
        if clock is None:
            terms = before - spent + jnp.where(failed, jnp.where(aged, law.log_rate(age), jnp.nan), 0.0)
        else:
            terms = before - spent + log_mean_rate(law, ages, clock[0], jnp.broadcast_to(failed, ages.shape)) - clock[1]
            # Between a repair that renewed the unit and its next failure lies one whole life.
            whole = failed & (opening == BY_REPAIR)
            terms = jnp.where(whole & (jnp.arange(len(ages)) == 0), log_gap_density(law, gap, clock[0], whole), terms)
        log_filtered, term = observe(prior, terms)
        return (log_filtered, ages, spent), Passage(term, -log_sum(prior + before - spent), log_filtered, ages)

    first = (older(course.ages - jnp.inf, 0.0), course.ages, course.ages)
    rows = (course.gap, course.failed, course.opening, course.clock)
    return lax.scan(jax.checkpoint(step, prevent_cse=False), first, rows)[1]


def renewed_before(course: Course, passage: Passage) -> Float[Array, "rows"]:
    """P(the unit was renewed just before each row | everything)."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        later, opening = carry
        smoothed = jnp.where(opening == NOTHING, later, smooth_back(later, jnp.exp(row[0])))
        return (smoothed, row[1]), smoothed[0]

    last = (older(course.ages, 1.0), jnp.int8(CERTAIN))
    return lax.scan(step, last, (passage.log_filtered, course.opening), reverse=True)[1]


class Periods(NamedTuple):
    """Column j of a table is the state "last renewed at the start of a period whose number is j modulo the width".

    States then stay in their columns from period to period, and each step is a plain elementwise operation.
    """

    opening: Int[Array, "periods"]
    failures: Float[Array, "periods"]
    log_end: Float[Array, "periods ages"]  # log age at the period's end; -inf at age zero
    log_ages: Float[Array, "periods ages"]  # the sum of log ages at its failures
    weight: Float[Array, "periods"]

    @classmethod
    def of(cls, course: Course, layout: Layout) -> "Periods":
        def step(carry: tuple, row: tuple) -> tuple[tuple, tuple]:
            ages, product, doublings, failures = carry
            gap, failed, opening, column = row
            going = opening == NOTHING
            ages = jnp.where((opening == CERTAIN) | (~going & (columns == column)), 0.0, ages) + gap
            # A running product, kept near 1 by powers of two, needs one logarithm a period and not one a failure.
            product = jnp.where(going, product, 1.0) * jnp.where(failed, ages, 1.0)
            factor, exponent = binary_scale(lax.stop_gradient(product))
            carry = ages, product * factor, jnp.where(going, doublings, 0) + exponent, failures * going + failed
            return carry, carry

        zeros, columns = course.ages, jnp.arange(layout.width)
        first = (zeros, zeros + 1, binary_scale(zeros + 1)[1], jnp.zeros((), zeros.dtype))
        period, wanted = jnp.cumsum(course.opening != NOTHING), jnp.arange(1, layout.steps + 1)
        _, running = lax.scan(step, first, (course.gap, course.failed, course.opening, (period - 1) % layout.width))
        opens, closes = (jnp.searchsorted(period, wanted, side=side) for side in ("left", "right"))
        used = wanted <= period[-1]
        ends, product, doublings, failures = (each[closes - 1] for each in running)
        log_ages = jnp.where(product > 0, safe_log(product) + np.log(2) * doublings.astype(zeros.dtype), jnp.nan)
        return cls(
            jnp.where(used, course.opening[opens], CERTAIN).astype(jnp.int8),
            jnp.where(used, failures, 0.0),
            safe_log(jnp.where(used[:, None], ends, 0.0)),
            jnp.where(used[:, None], log_ages, 0.0),
            course.weight[opens],
        )


def _is_column(column: Int[Array, ""], like: Float[Array, "ages ..."]) -> Bool[Array, "ages ..."]:
    return lax.broadcasted_iota(column.dtype, like.shape, 0) == column


def filter_periods(law: Weibull, chances: Chances, periods: Periods) -> tuple[Array, Array, Array]:
    """Each period's log-likelihood term, filtered law and cumulative hazards. Arrays may end in axes of lanes."""
    log_scale, log_rate = jnp.log(law.scale), jnp.log(law.shape) - law.shape * jnp.log(law.scale)

    def step(carry: tuple, period: tuple) -> tuple[tuple, tuple]:
        log_filtered, spent = carry
        column, failures, log_end, log_ages, log_hit, log_miss = period
        aged, newest = log_end > -jnp.inf, _is_column(column, spent)
        before = jnp.where(newest, 0.0, spent)
        spent = jnp.where(aged, jnp.exp(law.shape * (jnp.where(aged, log_end, log_scale) - log_scale)), 0.0)
        prior = jnp.where(newest, log_hit, log_filtered + log_miss)
        log_filtered, term = observe(prior, before - spent + (law.shape - 1) * log_ages)
        return (log_filtered, spent), (term + failures * log_rate, log_filtered, spent)

    zeros = jnp.zeros_like(periods.log_ages[0])
    rows = (jnp.arange(len(periods.opening)) % len(zeros), *periods[1:4], *_log_chances(periods.opening, chances))
    return lax.scan(step, (zeros, zeros), rows)[1]


@lanes_last
def expected_sums(law: Weibull, chances: Chances, periods: Periods) -> tuple[Array, Any]:
    """The E step: the log-likelihood, the sums for `Weibull.m_step`, and (renewals, chances) of PMs and repairs."""
    terms, log_filtered, spent = filter_periods(law, chances, periods)
    log_scale = jnp.log(law.scale)

    def step(carry: tuple, period: tuple) -> tuple[tuple, Array]:
        onward, renewed, sums = carry  # the next period's smoothed law, without and with its renewal
        column, log_filtered, spent, log_end, log_ages = period
        ending = renewed * jnp.exp(log_filtered)
        smoothed = onward + ending
        # Differences of H telescope over a life, leaving H at its end times the chance that it ends there.
        ended, z = ending * spent, jnp.where(spent > 0, log_end - log_scale, 0.0)
        sums = tuple(map(jnp.add, sums, (smoothed * log_ages, ended, ended * z, ended * z * z)))
        return (jnp.where(_is_column(column, spent), 0.0, smoothed), smoothed[column], sums), smoothed[column]

    zeros = jnp.zeros_like(spent[0])
    rows = (jnp.arange(len(spent)) % len(zeros), log_filtered, spent, periods.log_end, periods.log_ages)
    (_, _, sums), renewed = lax.scan(step, (zeros, zeros[0] + 1, (zeros,) * 4), rows, reverse=True)
    logs, *moments = (each.sum(axis=0) for each in sums)
    failures = periods.failures.sum(axis=0)
    counts = [
        (jnp.where(periods.opening == by, renewed, 0.0).sum(axis=0), (periods.opening == by).sum(axis=0, dtype=float))
        for by in (BY_PM, BY_REPAIR)
    ]
    return terms.sum(axis=0), ([failures, logs - failures * log_scale, *moments], counts)
