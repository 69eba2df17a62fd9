"""Random paths of a process: whole histories under a plan, and futures from a state."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ...arrays import Scalar
from ...data.events import EventRows
from ...data.kinds import CHANGE, FAILURE, PAD, PM, REPLACE, START
from ...errors import LIMITS
from ...kernels import loops
from ...kernels.streams import STRIDE, stream_of, uniform_at
from ...laws.distribution import Distribution, unit_exponentials
from ...solvers.space import Slot, Values
from ..base.forecasting import Routine, Schedule
from ..base.plans import EventPlan

T = TypeVar("T")
State = tuple[PyTree, Scalar]  # a model's own memory, and the effective age
EXPLODED = 32  # so many failures in no time mean a rate that has run away to infinity
MOST_AHEAD = LIMITS["failures of one unit in a simulated forecast"]


class Steps(Protocol):
    """See `Process`."""

    def law_in(self, memory: PyTree, /) -> Distribution: ...

    def after(self, memory: PyTree, age: Scalar, kind: Int[Array, ""], luck: Scalar, /) -> State: ...

    def cause_in(self, memory: PyTree, /) -> Int[Array, ""] | int: ...


class Dynamics(Steps, Protocol):
    @property
    def minimal(self) -> bool: ...

    def skeleton(self) -> Self: ...

    def slots(self) -> tuple[Slot, ...]: ...

    def values(self) -> Values: ...

    def with_values(self, values: Values) -> Self: ...

    def fresh(self, luck: Scalar, /) -> State: ...


class FilteredState(NamedTuple):
    """The states that a unit may be in."""

    memory: PyTree  # each array with a leading axis of states
    age: Float[Array, "states"]
    chance: Float[Array, "states"]


class Drift(NamedTuple):
    """Changes of a unit's memory between its events."""

    rate: Callable[[PyTree], Scalar]
    onward: Callable[[PyTree, Scalar], PyTree]  # from a memory and a uniform number


class Progress(NamedTuple):
    state: State
    stop: Int[Array, ""]  # the next one in the plan
    elapsed: Scalar  # since the last one


def choose(condition: Bool[Array, ""], first: T, second: T) -> T:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def pick(chances: Float[Array, "states"], luck: Scalar) -> Int[Array, ""]:
    return jnp.sum(jnp.cumsum(chances)[:-1] <= luck).astype(jnp.int32)


def after_row(model: Steps, memory: PyTree, age: Scalar, kind: Int[Array, ""], luck: Scalar) -> State:
    """A model is not told of a change of covariates, which its `after` might take for an event."""
    return choose(kind == CHANGE, (memory, age), model.after(memory, age, kind, luck))


def _next_event(
    model: Dynamics, at: Progress, gaps: Array, kinds: Array, cum_hazard: Scalar, luck: Scalar
) -> tuple[Progress, EventRows]:
    """The failure that comes once H has risen by `cum_hazard`, or the plan's next stop if that is sooner."""
    memory, age = at.state
    law, planned, left = model.law_in(memory), kinds[at.stop], jnp.maximum(gaps[at.stop] - at.elapsed, 0.0)
    wait = jnp.maximum(law.inverse_cumulative_hazard(law.cumulative_hazard_by(age) + cum_hazard) - age, 0.0)
    early = (planned != FAILURE) & (planned != START) & (wait < left)
    kind = jnp.where(early, FAILURE, planned).astype(jnp.int8)
    gap = jnp.where(kind == FAILURE, wait, left)
    state, stop = after_row(model, memory, age + gap, kind, luck), at.stop + (~early & (planned != PAD))
    return Progress(state, stop, jnp.where(early, at.elapsed + gap, 0.0)), EventRows(gap, kind)


def draw(model: Dynamics, key: Array, plan: EventPlan, capacity: int) -> EventRows:
    def unit(plan: EventPlan, cum_hazard: Float[Array, "rows"], luck: Float[Array, "rows+1 _"]) -> EventRows:
        gaps, kinds = jnp.append(plan.gap, 0.0), jnp.append(plan.kind, jnp.int8(PAD))

        def step(at: Progress, draws: tuple[Scalar, Array]) -> tuple[Progress, EventRows]:
            factor = 1.0 if plan.factor is None else plan.factor[at.stop] if plan.factor.ndim else plan.factor
            onward, row = _next_event(model, at, gaps, kinds, draws[0] / factor, draws[1][0])
            if plan.recorded is None:
                return onward, row
            recorded = (row.kind == FAILURE) & (draws[1][1] < plan.recorded)
            return onward, row._replace(cause=jnp.where(recorded, model.cause_in(at.state[0]), -1).astype(jnp.int8))

        first = Progress(model.fresh(luck[0, 0]), jnp.int32(0), jnp.zeros_like(gaps[0]))
        last, rows = loops.scan(step, first, (cum_hazard, luck[1:]))
        unfinished = (kinds[last.stop] != PAD) & (jnp.arange(len(cum_hazard)) == len(cum_hazard) - 1)
        return rows._replace(gap=jnp.where(unfinished, jnp.nan, rows.gap))

    # Steps lead the random arrays, so a larger capacity extends the same histories.
    waits, uniforms = jax.random.split(key)
    cum_hazard = unit_exponentials(waits, (capacity, len(plan.gap)))
    luck = jax.random.uniform(uniforms, (capacity + 1, len(plan.gap), 1 if plan.recorded is None else 2))
    return jax.vmap(unit, (0, 1, 1))(plan._replace(covariates=None), cum_hazard, luck)


def wait_for_act(intervals: Float[Array, "quantiles"], lapse: Scalar, since: Scalar, luck: Scalar) -> Scalar:
    """The time to a planned act, given that it has not come `since` the last. One that is overdue is done at once."""
    passed, size = jnp.sum(intervals <= since), len(intervals)
    drawn = intervals[jnp.minimum(passed + (luck * (size - passed)).astype(int), size - 1)]
    return jnp.where(since > lapse, jnp.inf, jnp.maximum(drawn - since, 0.0))


class _Ahead(NamedTuple):
    state: State
    clock: Scalar
    budget: Scalar  # the hazard that is left before the next failure
    failures: Int[Array, ""]
    instant: Int[Array, ""]  # failures in a row that took no time
    stop: Int[Array, ""]  # the next in the schedule
    spell: Int[Array, ""]  # of the covariates' course
    acts: Int[Array, ""]  # planned ones so far, at stops or by routine
    due: Float[Array, "2"]  # the routine's next PM and replacement
    over: Bool[Array, ""]
    seen: Float[Array, "kinds times"]
    cum_hazard: Float[Array, "kinds times"]
    done: Float[Array, "2 times"]  # by routine
    turns: Any = None  # of the loop, by which a drift's random numbers go


def sample_path(
    model: Steps,
    now: FilteredState,
    key: Array,
    schedule: Schedule,
    kinds: int,
    most: int = MOST_AHEAD,
    drift: Drift | None = None,
) -> tuple[Array, Array]:
    """Each failure and each planned act has its own random numbers, so two schedules can share them."""
    edges, stops, acts = schedule.edges, jnp.append(schedule.stops, jnp.inf), jnp.append(schedule.acts, jnp.int8(PAD))
    stream, routine, course = stream_of(key), schedule.routine, schedule.course
    drawn = schedule.draws_failures is not False

    def uniforms(number: Array | int) -> tuple[Scalar, Scalar]:
        return uniform_at(stream, 2 * number), -jnp.log1p(-uniform_at(stream, 2 * number + 1))

    def spare_lucks(number: Array | int) -> Float[Array, "4"]:
        return uniform_at(~stream, 4 * number + jnp.arange(4))

    def by_routine(routine: Routine, at: _Ahead, kind: Array, number: Array, planned: Bool[Array, "2"]) -> _Ahead:
        """Once an event of this `kind` is over: replace or retire a failed unit, and set the clocks that restart."""
        luck = spare_lucks(number)
        renewed = (kind == FAILURE) & (luck[2] < routine.renewing)
        state = choose(renewed, model.after(*at.state, jnp.int8(REPLACE), luck[3]), at.state)
        waits = routine.intervals[jnp.arange(2), (luck[:2] * routine.intervals.shape[1]).astype(int)]
        due = jnp.where(jnp.stack([kind == PM, renewed | (kind == REPLACE)]), at.clock + waits, at.due)
        over = at.over | ((kind == FAILURE) & (1 - luck[2] < routine.retiring))
        done = at.done + (planned[:, None] & (at.clock < edges)[None])
        return at._replace(state=state, due=due, over=over, done=done)

    def step(at: _Ahead) -> _Ahead:
        next_act = stops[at.stop] if routine is None else jnp.minimum(stops[at.stop], at.due.min())
        pace, factor, change = (1.0, 1.0, None) if course is None else course.in_spell(at.spell)
        if drift is not None:  # its waits have no memory, so each turn draws anew
            drift_luck = uniform_at(stream ^ STRIDE, 2 * at.turns + jnp.arange(2))
            moment = at.clock - jnp.log(drift_luck[0]) / (pace * drift.rate(at.state[0]))
            change = moment if change is None else jnp.minimum(change, moment)
        until = jnp.minimum(next_act, edges[-1])
        changes = False if change is None else change < until
        (memory, age), left = (
            at.state,
            jnp.maximum((until if change is None else jnp.minimum(change, until)) - at.clock, 0.0),
        )
        law, own = model.law_in(memory), ((jnp.arange(kinds) == model.cause_in(memory)) | (kinds == 1))[:, None]
        before, spans = law.cumulative_hazard_by(age), jnp.clip(edges - at.clock, 0, left)
        reached = factor * (law.cumulative_hazard_by(age + pace * spans) - before)
        fails, at_a_stop = (at.budget < reached[-1]) & drawn, stops[at.stop] <= next_act
        wait = (law.inverse_cumulative_hazard(before + at.budget / factor) - age) / pace
        gap, acted = jnp.where(fails, jnp.clip(wait, 0, left), left), ~(fails | changes)
        number = jnp.where(fails, 2 * at.failures + 2, 2 * at.acts + 1)
        luck, budget = uniforms(number)
        act = jnp.where(at_a_stop, acts[at.stop], jnp.where(at.due[0] < at.due[1], PM, REPLACE).astype(jnp.int8))
        kind = jnp.where(fails, jnp.int8(FAILURE), jnp.where(changes, jnp.int8(CHANGE), act))
        ends = acted & ~(next_act < edges[-1])
        instant = (at.instant + 1) * (fails & (at.clock + gap == at.clock))
        failures = jnp.where(instant < EXPLODED, at.failures + fails, most + 1)
        onward = at._replace(
            state=after_row(model, memory, age + pace * gap, kind, luck),
            clock=at.clock + gap,
            budget=jnp.where(fails, budget, at.budget - reached[-1]) if drawn else at.budget,
            failures=failures,
            instant=instant,
            stop=at.stop + (acted & at_a_stop),
            spell=at.spell + (~fails & changes),
            acts=at.acts + acted,
            over=jnp.where(fails, failures > most, ends),
            seen=at.seen + own * (fails & (at.budget < reached))[None],
            cum_hazard=at.cum_hazard + own * (jnp.minimum(reached, at.budget) if drawn else reached)[None],
        )
        if drift is not None:
            drifts, (memory, age) = ~fails & changes & (change == moment), onward.state
            onward = onward._replace(
                state=(choose(drifts, drift.onward(memory, drift_luck[1]), memory), age),
                spell=onward.spell - drifts,
                turns=at.turns + 1,
            )
        planned = (kind == jnp.array([PM, REPLACE])) & ~at_a_stop & ~ends
        return onward if routine is None else by_routine(routine, onward, kind, number, planned)

    (luck, budget), none, zero = uniforms(0), jnp.zeros((kinds, len(edges))), jnp.int32(0)
    state = jax.tree.map(lambda leaf: leaf[pick(now.chance, luck)], (now.memory, now.age))
    due = jnp.full(2, jnp.inf) if routine is None else jax.vmap(wait_for_act)(*routine[:3], spare_lucks(0)[:2])
    done = jnp.zeros((0 if routine is None else 2, len(edges)))
    first = _Ahead(state, 0 * budget, budget, zero, zero, zero, zero, zero, due, jnp.array(False), none, none, done)
    last = loops.while_loop(lambda at: ~at.over, step, first._replace(turns=None if drift is None else zero))
    cum_hazard = jnp.where(last.failures > most, jnp.inf, last.cum_hazard)
    return jnp.concatenate([last.seen, last.done]), jnp.concatenate([cum_hazard, last.done])
