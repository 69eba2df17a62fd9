"""Drawing a hidden state's path, jump by jump (Gillespie, "Exact Stochastic Simulation of Coupled Chemical
Reactions")."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ...arrays import Numbers, Scalar
from ...data import Events, Lifetimes
from ...data.calendar import with_rows
from ...data.events import EventRows
from ...data.kinds import END, FAILURE, INSPECTION, PAD, PM, REPLACE, START
from ...data.table import checked_amount, evolve, is_traced, ranges
from ...errors import InputError
from ...kernels import loops
from ...laws.distribution import Distribution
from ...laws.families import Exponential
from ..base.plans import EventPlan, LifePlan
from ..repairable.paths import Drift, State, pick
from .rates import Rates, off_diagonal

BRISK = 50.0  # times the pace of anything that can be seen
MOST_JUMPS = 100_000  # within one row


def jump_rates(rates: Rates, span: Scalar) -> Float[Array, "states states"]:
    """Two states that swap far faster than events come, or than this `span` passes, might as well swap less often."""
    jumps, most = off_diagonal(rates.silent), BRISK * jnp.maximum(rates.hazards.max(), 1 / span)
    return jumps / jnp.maximum(jnp.minimum(jumps, jumps.T) / most, 1.0)


def _one_of(weights: Float[Array, "choices"], luck: Scalar) -> Int[Array, ""]:
    return pick(weights, luck * weights.sum())


class Walk(NamedTuple):
    """The process as `sample_path` needs it. Its memory is the state."""

    rates: Rates

    def law_in(self, state: Array, /) -> Distribution:
        rate = jnp.maximum(self.rates.hazards[state], jnp.finfo(self.rates.silent.dtype).tiny ** 0.5)
        return Exponential().with_values({"rate": rate})

    def after(self, state: Array, age: Scalar, kind: Array, luck: Scalar, /) -> State:
        return _one_of(self.rates.at_event(kind)[state], luck), 0 * age

    def cause_in(self, state: Array, /) -> int:
        return 0

    def drift(self, span: Scalar) -> Drift:
        jumps = jump_rates(self.rates, span)
        return Drift(lambda state: jumps[state].sum(), lambda state, luck: _one_of(jumps[state], luck))


class _Wait(NamedTuple):
    state: Int[Array, ""]
    time: Scalar
    turns: Int[Array, ""]
    failed: Bool[Array, ""]
    over: Bool[Array, ""]


def _wait(
    rates: Rates, jumps: Array, key: Array, state: Array, left: Scalar, watched: Array, factor: Scalar | float
) -> _Wait:
    """Until a failure that is seen, or until the time that is `left` has passed."""
    count = len(rates.initial)

    def turn(at: _Wait) -> _Wait:
        luck = jax.random.uniform(jax.random.fold_in(key, at.turns), (3,), left.dtype, jnp.finfo(left.dtype).tiny)
        weights = jnp.concatenate([jumps[at.state], factor * rates.failure[at.state]])
        time, choice = at.time - jnp.log(luck[0]) / weights.sum(), _one_of(weights, luck[1])
        happens = time < left
        failed = happens & (choice >= count)
        onward = _Wait(
            jnp.where(happens, choice % count, at.state),
            jnp.minimum(time, left),
            at.turns + 1,
            failed & watched,
            ~happens | (failed & watched),
        )
        if rates.final:  # a unit that enters late is one that had not failed
            anew = failed & ~watched
            onward = onward._replace(
                state=jnp.where(anew, pick(rates.initial, luck[2]), onward.state), time=onward.time * ~anew
            )
        return onward

    first = _Wait(state, jnp.zeros_like(left), jnp.int32(0), jnp.array(False), jnp.array(False))
    return loops.while_loop(lambda at: ~at.over & (at.turns < MOST_JUMPS), turn, first)


def draw(rates: Rates, key: Array, plan: EventPlan, capacity: int) -> EventRows:
    def unit(plan: EventPlan, key: Array) -> EventRows:
        gaps, kinds = jnp.append(plan.gap, 0.0), jnp.append(jnp.minimum(plan.kind, INSPECTION), jnp.int8(PAD))
        jumps, ages = (
            jump_rates(rates, jnp.where(gaps.sum() > 0, gaps.sum() / jnp.sum(gaps > 0), jnp.inf)),
            jnp.cumsum(gaps),
        )
        renewals = lax.cummin(jnp.where(kinds == REPLACE, jnp.arange(len(kinds)), len(kinds) - 1), reverse=True)

        def row(carry: tuple, number: Array) -> tuple[tuple, EventRows]:
            (state, stop, elapsed), keys = carry, jax.random.split(jax.random.fold_in(key, number + 1))
            if rates.final:  # nothing happens to a failed unit until it is replaced
                later = jnp.where(state == len(rates.initial) - 1, renewals[stop], stop).astype(jnp.int32)
                stop, elapsed = later, elapsed - (ages[later] - ages[stop])
            planned, left = kinds[stop], jnp.maximum(gaps[stop] - elapsed, 0.0) * (kinds[stop] != PAD)
            factor = 1.0 if plan.factor is None else plan.factor[stop] if plan.factor.ndim else plan.factor
            wait = _wait(
                rates, jumps, keys[0], state, jnp.where(planned == FAILURE, jnp.inf, left), planned != START, factor
            )
            luck, kind = jax.random.uniform(keys[1], (2,)), planned
            if len(rates.readings):
                grade = _one_of(rates.readings[:, wait.state].sum(axis=-1), luck[0])
                kind = jnp.where(planned == INSPECTION, planned + grade, planned)
            state = jnp.where(wait.failed, wait.state, _one_of(rates.at_event(kind)[wait.state], luck[1]))
            early = wait.failed & (planned != FAILURE)
            onward = state, stop + (~early & (planned != PAD)), jnp.where(early, elapsed + wait.time, 0.0)
            return onward, EventRows(wait.time, jnp.where(wait.failed, FAILURE, kind).astype(jnp.int8))

        first = (
            pick(rates.initial, jax.random.uniform(jax.random.fold_in(key, 0))),
            jnp.int32(0),
            jnp.zeros_like(gaps[0]),
        )
        (state, stop, _), rows = loops.scan(row, first, jnp.arange(capacity))
        stop = jnp.where(state == len(rates.initial) - 1, renewals[stop], stop) if rates.final else stop
        unfinished = (kinds[stop] != PAD) & (jnp.arange(capacity) == capacity - 1)
        return rows._replace(gap=jnp.where(unfinished, jnp.nan, rows.gap))

    plan = plan._replace(covariates=None, stop_covariates=None, recorded=None)
    return jax.vmap(unit)(plan, jax.random.split(key, len(plan.gap)))


def inspection_plan(units: int, inspection_times: Numbers, pm_times: Numbers | None, until: Numbers) -> EventPlan:
    times = [
        checked_amount(name, each).reshape(-1)
        for name, each in (("inspection_times", inspection_times), ("pm_times", () if pm_times is None else pm_times))
    ]
    if is_traced(times, until) or np.ndim(until) or max(np.max(each, initial=0) for each in times) > until:
        raise InputError("inspection_times and pm_times must be known ages, none past until")
    ages = np.concatenate([*times, [until]])
    order, kinds = np.argsort(ages, kind="stable"), np.repeat([INSPECTION, PM, END], [*map(len, times), 1])
    return EventPlan.repeated(units, np.diff(ages[order], prepend=0.0), kinds[order])


def as_if_unfailed(data: Events) -> Events:
    """For units that fail once, whose records stop there. Each is carried on to an age at which such records end, with
    inspections at the log's usual interval."""
    ends, last = data.unit_ends(), np.maximum(data.offsets[1:] - 1, 0)
    failed = (np.diff(data.offsets) > 0) & (data.kind[last] == FAILURE)
    if not failed.any():
        return data
    until = np.minimum(LifePlan.like(Lifetimes(np.maximum(ends, 1e-300), failed)).until, ends.max())
    visits = np.flatnonzero(data.kind >= INSPECTION)
    unit, age, seen = data.unit_of_rows()[visits], data.ages()[visits], np.zeros(data.size)
    between = np.diff(age)[np.diff(unit) == 0]
    usual = np.median(between[between > 0]) if np.any(between > 0) else np.inf
    seen[unit] = age
    first = np.where(np.isfinite(usual), np.maximum(seen + usual, ends), np.inf)
    count = failed * np.clip(np.floor(np.nan_to_num((until - first) / usual, nan=-1)) + 1, 0, 4 * data.longest).astype(
        int
    )
    # The failure's row becomes those inspections, and an end.
    copies = np.ones(data.rows, int)
    copies[last[failed]] += count[failed]
    source = np.repeat(np.arange(data.rows), copies)
    rows, whose = (
        ranges(np.searchsorted(source, last[failed]), count[failed] + 1),
        np.repeat(np.flatnonzero(failed), count[failed] + 1),
    )
    place = ranges(0 * count[failed], count[failed] + 1)
    closing = place == count[whose]
    ages, kind = data.ages()[source], data.kind[source]
    ages[rows] = np.where(closing, until[whose], first[whose] + place * np.nan_to_num(usual, posinf=0))
    kind[rows] = np.where(closing, END, INSPECTION)
    opens = np.diff(data.unit_of_rows()[source], prepend=-1) != 0
    log = with_rows(data, source, count, np.where(opens, ages, np.maximum(np.diff(ages, prepend=0.0), 0)), kind)
    return log if data.row_covariates is None else evolve(log, row_covariates=data.row_covariates[source])
