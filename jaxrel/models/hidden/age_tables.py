"""The hidden-age recursion for Weibull lives, a period at a time.

A period runs from one possible renewal to the next. A Weibull likelihood needs only the age at its end and the sum of
log ages at its failures. Neither depends on the parameters, so both are tabulated once, for each possible age.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

from ...data.table import Layout
from ...kernels import loops
from ...kernels.lanes import lanes_last
from ...kernels.log_prob import LogProb, interior
from ...kernels.logspace import binary_scale, quick_log, safe_log
from ...laws.families import Weibull
from ...runtime.devices import target
from .hidden_ages import CERTAIN, NOTHING, AgeRows, Chances, log_chances

T = TypeVar("T")
Row = Float[Array, "ages ..."]
STRIPS, NARROWEST_STRIP = 3, 5
UNROLLED_PERIODS = 16  # on a GPU, where each turn of a loop launches kernels just to count and to slice


class SoFar(NamedTuple):
    """A life up to some row. The product of its ages at failures is `mantissa` * 2 ** `exponent`."""

    age: Row
    mantissa: Row
    exponent: Int[Array, "ages"]
    failures: Float[Array, ""]  # in the period


def _through_rows(age_rows: AgeRows, newest: Int[Array, "rows"]) -> SoFar:
    """The lives in progress after each row. A running product needs one logarithm a period, and not one a failure."""

    def step(before: SoFar, row: tuple) -> tuple[SoFar, SoFar]:
        gap, failed, opening, column = row
        continues = opening == NOTHING
        reborn = (opening == CERTAIN) | (~continues & _is_column(column, before.age))
        age = jnp.where(reborn, 0.0, before.age) + gap
        product = jnp.where(reborn, 1.0, before.mantissa) * jnp.where(failed, age, 1.0)
        factor, doublings = binary_scale(lax.stop_gradient(product))
        exponent = jnp.where(reborn, 0, before.exponent) + doublings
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


class Lives(NamedTuple):
    """Column j is the life that began with a period whose number is j modulo the width.

    Lives then stay in their columns from period to period, and each step is a plain elementwise operation.
    """

    log_end: Float[Array, "..."]  # log age at the period's end; -inf at age zero
    log_ages: Float[Array, "..."]  # the sum of log ages at the life's failures so far


class Periods(NamedTuple):
    opening: Int[Array, "periods"]
    failures: Float[Array, "periods"]
    weight: Float[Array, "periods"]
    strips: tuple[Lives, ...]  # consecutive runs of periods, each without the columns that have not yet begun

    @classmethod
    def of(cls, age_rows: AgeRows, layout: Layout) -> "Periods":
        period_of_row = jnp.cumsum(age_rows.opening != NOTHING) - 1
        first_row, last_row, used = bounds(age_rows, layout)
        whole = SoFar(*(each[last_row] for each in _through_rows(age_rows, period_of_row % layout.width)))
        log_ages = safe_log(whole.mantissa) + np.log(2) * whole.exponent.astype(whole.age.dtype)
        log_ages = jnp.where(used[:, None], jnp.where(whole.mantissa > 0, log_ages, jnp.nan), 0.0)
        log_end = safe_log(jnp.where(used[:, None], whole.age, 0.0))
        return cls(
            opening=jnp.where(used, age_rows.opening[first_row], CERTAIN).astype(jnp.int8),
            failures=jnp.where(used, whole.failures, 0.0),
            weight=age_rows.weight[first_row],
            strips=tuple(Lives(log_end[low:high, :high], log_ages[low:high, :high]) for low, high in _strips(layout)),
        )


def _strips(layout: Layout) -> list[tuple[int, int]]:
    """Strips save a third of a triangular table. Each is compiled apart, which a small job would not repay."""
    whole = layout.common or layout.steps > 2 * layout.width or layout.width < STRIPS * NARROWEST_STRIP
    cuts = [] if whole else [min(layout.width, layout.steps) * each // STRIPS for each in range(1, STRIPS)]
    return list(itertools.pairwise([0, *cuts, layout.steps]))


def _is_column(column: Int[Array, ""], like: Row) -> Bool[Array, "ages ..."]:
    return lax.broadcasted_iota(column.dtype, like.shape, 0) == column


def _through_periods(step: Callable, unborn: PyTree, rest: PyTree, periods: Periods, rows: PyTree) -> tuple:
    """A scan whose carry is a tree with a row of columns in each leaf, and the `rest`.

    `step` gets that, the period's `Lives`, its new column, and its part of `rows`. Columns begin as `unborn` ones.
    """
    columns, found, low = jax.tree.map(lambda leaf: leaf[None][:0], unborn), list[PyTree](), 0
    for lives in periods.strips:
        count, width = lives.log_end.shape[:2]

        def widened(leaf: Row, new: Array, width: int = width) -> Row:
            return jnp.concatenate([leaf, jnp.broadcast_to(new, (width - len(leaf), *new.shape))])

        own = jax.tree.map(lambda leaf, at=slice(low, low + count): leaf[at], rows)
        (columns, rest), each = loops.scan(
            lambda carry, row: step(*carry, *row),
            (jax.tree.map(widened, columns, unborn), rest),
            (lives, np.arange(low, low + count) % width, own),
            unroll=UNROLLED_PERIODS if target().accelerator else 1,
        )
        found, low = [*found, each], low + count
    return rest, jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *found)


def _cumulative_hazard(law: Weibull, lives: Lives) -> tuple[Row, Row]:
    """At the period's end; and log(age / scale) there, or 0 at age zero."""
    aged, log_scale = lives.log_end != -jnp.inf, jnp.log(law.scale)
    z = jnp.where(aged, lives.log_end, log_scale) - log_scale
    return jnp.where(aged, jnp.exp(law.shape * z), 0.0), z


def _log_level(law: Weibull) -> Float[Array, "..."]:
    return jnp.log(law.shape) - law.shape * jnp.log(law.scale)


def _forward(
    law: Weibull, chances: Chances, periods: Periods, log_factor: Array | None, kept: Callable[[Array, LogProb], T]
) -> T:
    """For each period, what is `kept` of its likelihood and of each life's share in that, without the common level."""
    nodes = (None,) * (log_factor is not None)

    def step(prior: LogProb, _: None, lives: Lives, column: Array, row: tuple) -> tuple[tuple, T]:
        """`prior` is the chance of each life's beginning and of its not being renewed, over that of the past data."""
        hit, miss, factor = row
        prior = hit.where(_is_column(column, prior.log), prior.times(miss))
        cum_hazard = _cumulative_hazard(law, lives)[0][:, *nodes]
        own = (law.shape - 1) * lives.log_ages[:, *nodes] - (cum_hazard if factor is None else cum_hazard * factor)
        term = (joint := prior.times_exp(jnp.where(prior.log == -jnp.inf, 0.0, own))).sum().plain
        return (prior.times_exp(-jnp.where(term == -jnp.inf, 0.0, term)), None), kept(term, joint)

    zero = jnp.zeros_like(periods.failures[0] if log_factor is None else log_factor[0])
    rows = *log_chances(periods.opening, chances), None if log_factor is None else jnp.exp(log_factor)
    return _through_periods(step, LogProb.from_log(zero - jnp.inf), None, periods, rows)[1]


def likelihood_terms(
    law: Weibull, chances: Chances, periods: Periods, log_factor: Float[Array, "periods nodes"] | None = None
) -> Float[Array, "periods *nodes"]:
    """The log-likelihood of each period, given those before; or the same with each factor on a unit's rate."""
    terms = _forward(law, chances, periods, log_factor, lambda term, _: term)
    if log_factor is None:
        return terms + periods.failures * _log_level(law)
    return terms + periods.failures[:, None] * (_log_level(law) + log_factor)


def ages_after(law: Weibull, chances: Chances, periods: Periods, period: Int[Array, ""]) -> tuple[Row, Row]:
    """The possible ages at the end of a period, in the order of the columns, and their chances."""
    width = periods.strips[-1].log_end.shape[1]

    def widened(logs: Row) -> Row:
        return jnp.pad(logs, [(0, 0)] * (logs.ndim - 1) + [(0, width - logs.shape[-1])], constant_values=-jnp.inf)

    shares = _forward(law, chances, periods, None, lambda term, joint: widened(joint.plain - term))
    ends = jnp.concatenate([widened(each.log_end) for each in periods.strips])
    return jnp.exp(ends[period]), jnp.exp(shares[period])


class Expected(NamedTuple):
    measures: list[Array]  # for `Weibull.m_step`
    renewals: list[tuple[Array, Array]]  # by each of the `acts`: how many worked, and of how many


def expected_sums(law: Weibull, chances: Chances, periods: Periods, acts: tuple[int, ...]) -> tuple[Array, Expected]:
    """The log-likelihood and the E step, in one pass that stores nothing.

    A renewal cuts the past off from the future, so each life carries the expected sums of all that came before it.
    """

    @lanes_last
    @interior()
    def of_lanes(law: Weibull, chances: Chances, periods: Periods) -> tuple[Array, Expected]:
        def step(columns: tuple, past: tuple, lives: Lives, column: Array, row: tuple) -> tuple[tuple, None]:
            (prior, before), (loglik, sums), (hit, miss, renewed) = columns, past, row
            prior = jnp.where(_is_column(column, prior), hit + loglik, prior + miss)
            sums = [*sums[:4], *map(jnp.add, sums[4:], renewed)]
            before = [lax.dynamic_update_index_in_dim(*both, column, 0) for both in zip(before, sums, strict=True)]
            cum_hazard, z = _cumulative_hazard(law, lives)
            log_ages = jnp.where(prior == -jnp.inf, 0.0, lives.log_ages)
            score = prior + (law.shape - 1) * log_ages - cum_hazard
            weight = jnp.exp(score - (top := score.max(axis=0)))
            own, total = [log_ages, cum_hazard, cum_hazard * z, cum_hazard * z * z], weight.sum(axis=0)
            sums = [(weight * each).sum(axis=0) / total for each in (*map(jnp.add, before, own), *before[4:])]
            return ((prior, before), (top + quick_log(total), sums)), None

        zero, openings = jnp.zeros_like(periods.failures[0]), [(periods.opening == by).astype(float) for by in acts]
        sums, rows = [zero] * (4 + len(acts)), (*(each.log for each in log_chances(periods.opening, chances)), openings)
        (loglik, sums), _ = _through_periods(step, (zero - jnp.inf, sums), (zero, sums), periods, rows)
        failures, renewals = periods.failures.sum(axis=0), zip(sums[4:], openings, strict=True)
        measures = [failures, sums[0] - failures * jnp.log(law.scale), *sums[1:4]]
        return loglik + failures * _log_level(law), Expected(measures, [(n, each.sum(axis=0)) for n, each in renewals])

    return of_lanes(law, chances, periods)
