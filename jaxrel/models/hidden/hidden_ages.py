"""An event log as the Brown-Proschan model sees it, and the recursions over its hidden age, for any law."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...data import Events
from ...data.events import EventRows
from ...data.kinds import FAILURE, PAD, PM, REPLACE, START
from ...data.packing import Extents
from ...data.table import Layout
from ...kernels import loops
from ...kernels.ages import observe, older, renew, smooth_back
from ...kernels.log_prob import LogProb
from ...laws.law import Law
from ...laws.ticks import log_mean_rate, log_wait_density
from ..base.sample import Age
from ..repairable.histories import closes_unit, event_before, log_tie_order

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


def log_chances(opening: Int[Array, "..."], chances: Chances) -> tuple[LogProb, LogProb]:
    """Of a renewal at each opening, and of none."""

    def chosen(by_pm: LogProb, by_repair: LogProb, otherwise: float) -> LogProb:
        certain = LogProb.from_log(jnp.full_like(by_pm.log, otherwise))
        return by_pm.where(opening == BY_PM, by_repair.where(opening == BY_REPAIR, certain))

    pm, repair = chances
    return chosen(LogProb.of(pm), LogProb.of(repair), 0.0), chosen(LogProb.of(1 - pm), LogProb.of(1 - repair), -jnp.inf)


def _carried(values: Float[Array, "ages ..."], opening: Int[Array, "..."]) -> Float[Array, "ages ..."]:
    """Ages, or cumulative hazards, across an opening. Impossible states copy a possible one, so all stay finite."""
    return jnp.where(opening == NOTHING, values, jnp.where(opening == CERTAIN, 0.0, older(values, 0.0)))


class AgeRows(NamedTuple):
    gap: Float[Array, "rows"]
    failed: Bool[Array, "rows"]
    opening: Int[Array, "rows"]
    ends: Bool[Array, "rows"]  # the unit's last row
    watched: Bool[Array, "rows"]  # time before a late start ages the unit, but tells nothing
    weight: Float[Array, "rows"]
    ages: Float[Array, "ages"]  # zeros, whose length is the number of states
    # If the clock is coarse: its tick, and, where repairs are minimal, `log_tie_order`.
    clock: tuple[Float[Array, "rows"], Float[Array, "rows"] | None] | None

    @classmethod
    def of(cls, rows: EventRows, layout: Layout, repairs_renew: bool) -> "AgeRows":
        before = event_before(rows)
        opening = jnp.select(
            [rows.kind == PAD, before == REPLACE, before == PM, (before == FAILURE) & repairs_renew],
            [NOTHING, CERTAIN, BY_PM, BY_REPAIR],
            NOTHING,
        )
        weight = jnp.ones_like(rows.gap) if rows.weight is None else rows.weight
        ages = jnp.zeros(layout.width, rows.gap.dtype)
        clock = None if rows.tick is None else (rows.tick, None if repairs_renew else log_tie_order(rows))
        flags = rows.kind == FAILURE, opening.astype(jnp.int8), closes_unit(rows), rows.kind != START
        return cls(rows.gap, *flags, weight, ages, clock)


class FilterOutput(NamedTuple):
    """The filter's results at the end of each row."""

    term: Float[Array, "rows"]
    cum_hazard: Float[Array, "rows"]  # -log P(no failure during the row | the past)
    filtered: LogProb  # rows by ages
    ages: Float[Array, "rows ages"]


def forward_filter(
    law: Law,
    chances: Chances,
    age_rows: AgeRows,
    log_factor: Float[Array, "rows"] | None = None,
    viterbi: bool = False,
) -> FilterOutput:
    """With `viterbi`, each state holds the chance of its likeliest path, over that of the likeliest of all."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, FilterOutput]:
        filtered, ages, cum_hazard = carry
        gap, failed, opening, watched, clock, own = row
        prior = filtered.where(opening == NOTHING, renew(filtered, *log_chances(opening, chances)))
        opening_ages, before = _carried(ages, opening), _carried(cum_hazard, opening)
        ages, by_waits = opening_ages + gap, clock is not None and clock[1] is None
        aged = ages != 0
        age = law.masked(Age.where(aged, ages), aged)
        cum_hazard = jnp.where(aged, law.cumulative_hazard_at(age), 0.0)
        hazard = jnp.where(watched, cum_hazard - before, 0.0)
        if clock is None or by_waits:
            rate = jnp.where(failed, jnp.where(aged, law.log_hazard(age), jnp.nan), 0.0)
        else:
            rate = log_mean_rate(law, ages, clock[0], jnp.broadcast_to(failed, ages.shape)) - clock[1]
        if own is not None:
            hazard, rate = hazard * jnp.exp(own), rate + jnp.where(failed, own, 0.0)
        terms = rate - hazard
        if by_waits:
            waited = jnp.broadcast_to(failed, ages.shape)
            wait = log_wait_density(law, opening_ages, gap, clock[0], waited, 0.0 if own is None else own)
            terms = jnp.where(failed, wait, -hazard)
        filtered, term = observe(prior, terms)
        filtered = filtered.times_exp(-filtered.plain.max()) if viterbi else filtered
        return (filtered, ages, cum_hazard), FilterOutput(term, -prior.times_exp(-hazard).sum().plain, filtered, ages)

    first = (LogProb.from_log(older(age_rows.ages - jnp.inf, 0.0)), age_rows.ages, age_rows.ages)
    rows = (age_rows.gap, age_rows.failed, age_rows.opening, age_rows.watched, age_rows.clock, log_factor)
    return loops.scan(jax.checkpoint(step, prevent_cse=False), first, rows)[1]


def renewed_before(age_rows: AgeRows, filtered: FilterOutput) -> Float[Array, "rows"]:
    """P(the unit was renewed just before each row | everything)."""

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        later, opening = carry
        smoothed = jnp.where(opening == NOTHING, later, smooth_back(later, row[0]))
        return (smoothed, row[1]), smoothed[0]

    last = (older(age_rows.ages, 1.0), jnp.int8(CERTAIN))
    return loops.scan(step, last, (filtered.filtered.exp(), age_rows.opening), reverse=True)[1]


def trace_back(
    age_rows: AgeRows, filtered: FilterOutput, noise: Float[Array, "rows ages"] | float
) -> Bool[Array, "rows"]:
    """Whether the unit was renewed just before each row: on the likeliest path, from Viterbi's recursion and no
    `noise`; or on a random one, from the filter and Gumbel noise."""

    def step(later: Int[Array, ""], row: tuple) -> tuple[Array, Array]:
        scores, opening = row
        state = jnp.where(later < 0, jnp.argmax(scores), later)  # a renewal cuts the past off from the future
        return state - (opening != NOTHING), (state == 0) & (opening != NOTHING)

    rows = (filtered.filtered.plain + noise, age_rows.opening)
    return loops.scan(step, jnp.asarray(-1, int), rows, reverse=True)[1]
