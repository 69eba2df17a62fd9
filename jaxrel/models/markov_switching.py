"""Failure causes that nobody recorded (Baek, Lim and Lie, "Reliability Modeling and Analysis for a Unit with Multiple
Causes of Failure")."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..core.model import Findings
from ..core.parameters import Value, as_parameter, parameter
from ..core.plans import EventPlan
from ..core.precision import precise
from ..core.sample import Age, Sample, Tally, location_and_spread, time_sums
from ..data import Data, Events
from ..data.events import EventRows
from ..data.kinds import FAILURE, PM, REPLACE
from ..data.table import Layout, is_traced, refuse
from ..errors import InputError, check_count, check_limit
from ..kernels.logspace import log_sum, safe_log
from ..kernels.markov import Filtered, long_run, markov_filter, markov_path, markov_smoother
from ..kernels.markov_scaled import Expected, Step, expected_counts
from ..laws.families import Exponential
from ..laws.law import Law
from ..laws.mixture import Mixture
from ..laws.ticks import ExponentialTicks, log_gap_density
from ..solvers.driver import RUNNING, UNBOUNDED, Scalar
from ..solvers.space import Domain, Slot, Space, Values
from .markov_gaps import AGED, BRIEF, FAILED, FRESH, LINKS, RESTARTS, USED, Gaps
from .ordering import in_order
from .repairable import Repairable, check_law, refuse_late_start

UNROLLED_STATES = 6  # beyond this the unrolled recursion compiles too slowly, and EM runs in log space
PARALLEL_LENGTH = 4096  # from this length on, an accelerator filters a lone history by associative scan


class MarkovSwitching(Repairable):
    """Each gap between failures is drawn from the `lifetime` law of a hidden cause; the causes form a Markov chain.

    `initial` is the law of a unit's first cause, or "stationary". `transition` is a matrix whose rows sum to 1, or
    "independent" for equal rows: a plain mixture. `states` may be left out when a given parameter shows it.
    """

    name: ClassVar[str] = "markov-switching"
    drift_fails: ClassVar[bool] = False  # a cause whose rate falls to zero is an estimate on the boundary

    states: int = eqx.field(static=True)
    lifetime: Law
    transition: Value = parameter(Domain.SIMPLEX)
    initial: Value = parameter(Domain.SIMPLEX)
    stationary: bool = eqx.field(static=True, default=False, repr=False)
    independent: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self, states: int | None = None, lifetime: Law | None = None, transition: Any = None, initial: Any = None
    ) -> None:
        self.lifetime = Exponential() if lifetime is None else lifetime
        check_law(self.lifetime)
        for name, value, word in (("transition", transition, "independent"), ("initial", initial, "stationary")):
            if isinstance(value, str) and value != word:
                raise InputError(f"{name} must be probabilities, None or {word!r}; got {value!r}")
        self.independent = isinstance(transition, str)
        self.stationary = isinstance(initial, str) and not self.independent
        self.transition = None if self.independent else as_parameter(transition)
        self.initial = None if isinstance(initial, str) else as_parameter(initial)
        if states is None:
            shown = (self.transition, self.initial, *self.lifetime.values().values())
            states = next((len(v) for v in shown if isinstance(v, tuple) or np.ndim(v)), 2)
        check_count("states", states)
        check_limit("states", states)
        self.states = int(states)

    # ---- parameters

    def shape_of(self, name: str) -> tuple[int, ...]:
        return (self.states,) * (2 if name == "transition" else 1)

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        derived = "initial" if self.stationary else "transition" if self.independent else None
        return tuple(
            dataclasses.replace(slot, free=(False,) * len(slot.free), derived=True) if slot.name == derived else slot
            for slot in super().slots(leading)
        )

    def derived(self) -> Values:
        if self.stationary:
            return {"initial": long_run(jnp.asarray(self.transition)).mean(axis=0)}
        return {"transition": jnp.tile(self.initial, (self.states, 1))} if self.independent else {}

    def default_starts(self) -> int:
        return 12 * min(self.states, 4) if self.states > 1 else self.lifetime.default_starts()

    def bind(self, data: Data) -> Self:
        super().bind(data)
        assert isinstance(data, Events)
        if data.cause is not None and not is_traced(data.cause):
            names = data.labels.causes
            if len(names) > self.states:
                raise InputError(
                    f"the data record {len(names)} causes ({', '.join(names[:8])}), but states is {self.states}. Raise "
                    "states, or ignore the causes with cause=None (--cause none)."
                )
            refuse(np.asarray(data.cause) >= self.states, data.place, "the cause is not below states", data.cause)
        if not self.lifetime.memoryless:
            refuse_late_start(
                data, f"a late start hides the age of the gap in progress, which {self.lifetime.name} needs"
            )
        return self

    # ---- likelihood

    def prepare(self, rows: EventRows, layout: Layout) -> Gaps:
        return Gaps.of(rows, layout, logs=not self.lifetime.memoryless)

    def _ticks(self, state: int, layout: Layout) -> ExponentialTicks | None:
        law = self.lifetime.part(state)
        if layout.resolution is None or not isinstance(law, Exponential):
            return None
        return ExponentialTicks.of(law.rate, layout.resolution)

    def _emission(
        self, state: int, gaps: Gaps, ticks: ExponentialTicks | None, exact: bool = True
    ) -> Float[Array, "*rows"]:
        law, failed = self.lifetime.part(state), gaps.has(FAILED)
        if ticks is not None:
            terms = jnp.where(gaps.has(BRIEF), ticks.brief, jnp.where(failed, ticks.longer, 0.0) - law.spent(gaps.age))
        elif gaps.layout.resolution is not None:
            shown = log_gap_density(law, jnp.where(gaps.has(BRIEF), 0.0, gaps.t), gaps.layout.resolution, failed)
            terms = shown - law.spent_where(gaps.age, gaps.has(AGED) & ~failed)
        elif law.memoryless:
            terms = jnp.where(failed, law.log_rate(gaps.age), 0.0) - law.spent(gaps.age)
        else:
            terms = law.log_outcome(gaps.age, gaps.has(AGED), failed)
            terms = jnp.where(failed & ~gaps.has(AGED), jnp.nan, terms) if exact else terms
        return terms if gaps.cause is None else jnp.where((gaps.cause < 0) | (gaps.cause == state), terms, -jnp.inf)

    def _chain(self, gaps: Gaps) -> tuple:
        emission = jnp.stack(
            [self._emission(n, gaps, self._ticks(n, gaps.layout)) for n in range(self.states)], axis=-1
        )
        return self.initial, self.transition, emission, gaps.has(USED), gaps.has(FRESH)

    def _filter(self, gaps: Gaps) -> Filtered:
        parallel = jax.default_backend() != "cpu" and len(gaps.t) >= PARALLEL_LENGTH
        return markov_filter(*self._chain(gaps), parallel=parallel)

    def block_loglik(self, block: Gaps) -> Scalar:
        terms = self._filter(block).log_terms
        return jnp.sum(terms if block.weight is None else jnp.where(block.weight != 0, terms, 0.0) * block.weight)

    def tally(self, block: Gaps) -> Tally:
        timed = (block.has(FAILED) & block.has(AGED)).astype(float)
        age = Age(block.t, Age.where(block.has(AGED), block.t).log)
        sums = time_sums(age, timed, block.t)
        sums |= {"instant": jnp.sum(block.has(FAILED)) - sums["failures"], "observations": block.has(USED).sum()}
        if block.cause is None:
            return Tally(sums, {})
        named = block.cause[:, None] == jnp.arange(self.states)[None, :]
        return Tally(sums | {"named": named.sum(axis=0), "named_log": (named * age.log[:, None]).sum(axis=0)}, {})

    def screen(self, tally: Tally, space: Space) -> Int[Array, ""]:
        free_law = any(any(space[name].free) for name in self.lifetime.values())
        harmless = self.lifetime.memoryless and (self.states == 1 or not free_law)
        status = super().screen(Tally({"failures": tally.sums["failures"] + tally.sums["instant"]}, {}), space)
        instant = (tally.sums["instant"] > 0) & ((not harmless) | (free_law & (tally.sums["exposure"] == 0)))
        return jnp.where((status == RUNNING) & instant, UNBOUNDED, status)

    def start(self, tally: Tally, space: Space) -> Values:
        location, spread = location_and_spread(tally.sums)
        places = location + spread * (np.linspace(-0.7, 0.7, self.states) * (self.states > 1))
        if "named" in tally.sums:
            named = tally.sums["named"]
            places = jnp.where(named > 0, tally.sums["named_log"] / jnp.maximum(named, 1), places)
        values = jax.vmap(self.lifetime.guess, (0, None))(places, spread / self.states**0.4)
        return values | {"transition": jnp.ones((self.states, self.states)), "initial": jnp.ones(self.states)}

    # ---- EM

    def em(self, space: Space, layout: Layout) -> Literal["final", "warm"] | None:
        # On a coarse clock only the exponential law has an M step.
        if not self.lifetime.has_m_step or (
            layout.resolution is not None and not isinstance(self.lifetime, Exponential)
        ):
            return None
        return "warm" if self.stationary else "final"

    def _measures(self, state: int, gaps: Gaps, ticks: ExponentialTicks | None) -> list[Array]:
        age = gaps.age
        if ticks is not None:
            longer = age.t + jnp.where(gaps.has(FAILED), ticks.longer_excess, 0.0)
            age = age._replace(t=jnp.where(gaps.has(BRIEF), ticks.brief_mean, longer))
        return self.lifetime.part(state).measures(age, gaps.has(AGED), gaps.has(FAILED))

    def statistics(self, block: Gaps, space: Space) -> tuple[Scalar, Expected]:
        states = range(self.states)
        ticks = [self._ticks(state, block.layout) for state in states]
        if self.states > UNROLLED_STATES:
            loglik, smoothed, pairs = markov_smoother(*self._chain(block))
            measures = jnp.array([self._measures(state, block, ticks[state]) for state in states])
            starts = jnp.sum(jnp.where(block.has(FRESH)[:, None], smoothed, 0.0), axis=0)
            return loglik, Expected(loglik, starts, pairs.sum(axis=0), (measures * smoothed.T[:, None]).sum(axis=-1))

        def read(gap: Gaps) -> Step:
            emission = [self._emission(state, gap, ticks[state], exact=False) for state in states]
            measures = [self._measures(state, gap, ticks[state]) for state in states]
            return Step(emission, measures, gap.has(LINKS), gap.has(RESTARTS) if block.restarts else None)

        vertex = block.layout.lone and not block.restarts and all(space["initial"].free) and not self.independent
        expected = expected_counts(None if vertex else self.initial, self.transition, block, read)
        return expected.log_likelihood, expected

    def maximize(self, statistics: Expected, space: Space) -> Values:
        starts, moves = statistics.starts, statistics.moves
        laws = self.lifetime.m_step(statistics.measures, space)
        # A state that is never visited keeps its parameters.
        visited = statistics.measures[:, 0] > jnp.finfo(starts.dtype).tiny ** 0.5
        laws = {name: jnp.where(visited, value, self.lifetime.values()[name]) for name, value in laws.items()}
        return laws | {"transition": moves, "initial": starts + moves.sum(axis=0) if self.independent else starts}

    # ---- after solving

    def can_spike(self, space: Space) -> bool:
        return self.states > 1 and bool(np.any(self.lifetime.can_sharpen(space)))

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return jnp.any(self.lifetime.can_sharpen(space) & self.lifetime.is_sharp())

    def is_spike(self, sample: Sample, space: Space) -> Bool[Array, ""]:
        def owned(gaps: Gaps) -> Float[Array, "states"]:
            return jnp.sum(markov_smoother(*self._chain(gaps)).smoothed * gaps.has(FAILED)[:, None], axis=0)

        return self.lifetime.closed_in(sample.total(owned), space)

    def canonical(self, tally: Tally, space: Space) -> Self:
        return in_order(self, self.lifetime.expected_life(), tally.sums.get("named"), space)

    def notes(self, findings: Findings) -> Iterator[str]:
        data = findings.data
        instant = (np.asarray(data.kind) == FAILURE) & (np.asarray(data.gap) == 0)
        if findings.status == "unbounded" and instant.any() and data.resolution is None:
            yield (
                f"The zero gap at {data.place(int(np.argmax(instant)))} makes the likelihood unbounded. Give the "
                "clock's resolution (resolution=, --resolution), so that each time counts as known only to that."
            )
        elif findings.status == "unbounded":
            yield "From every start a state closed in on a few equal gaps. Use fewer states, or a fixed shape."
        if findings.status != "converged":
            return
        if data.labels.causes:
            yield "States are, in order: " + ", ".join([*data.labels.causes, *["unnamed"] * self.states][: self.states])
        if data.resolution is not None and np.min(self.lifetime.mean()) < data.resolution / 2:
            yield (
                "A cause's mean life is under half a tick of the clock, so its rate is poorly known. It may stand for "
                "several rows about one failure."
            )
        if np.any(np.asarray(data.kind) == PM):
            yield "This model has no maintenance: the pm rows were passed over. See brown-proschan."
        if data.labels.undated is not None and not self.lifetime.memoryless:
            yield "Units without an install row were taken as just repaired at their first row."

    def residuals(self, block: Gaps) -> tuple[Array, Array, Array]:
        filtered = jnp.exp(self._filter(block).log_filtered[:-1])
        predicted = jnp.concatenate([self.initial[None], filtered @ self.transition])
        predicted = jnp.where(block.has(FRESH)[:, None], self.initial[None], predicted)
        spent = -log_sum(safe_log(predicted) - self.lifetime.spent_by(block.t[:, None]), axis=1)
        return spent, block.has(FAILED), block.has(USED).astype(float)

    # ---- simulation

    def design(  # type: ignore[override]
        self, units: int = 1, failures: int | None = None, until: Any = None, recorded: float = 0.0
    ) -> EventPlan:
        """`units` histories of `failures` gaps each, or watched to age `until`, with a share of causes `recorded`."""
        return EventPlan.until(units, failures, until, recorded)

    def law_in(self, cause: Array) -> Law:
        return self.lifetime.part(cause)

    def fresh(self, luck: Scalar) -> tuple[Array, Scalar]:
        return _pick(self.initial, luck), jnp.zeros_like(luck)

    def after(self, cause: Array, age: Scalar, kind: Array, luck: Scalar) -> tuple[Array, Scalar]:
        renewed = (kind == FAILURE) | (kind == REPLACE)
        chances = jnp.where(kind == REPLACE, self.initial, self.transition[cause])
        return jnp.where(renewed, _pick(chances, luck), cause), jnp.where(renewed, 0.0, age)

    # ---- for users

    def life(self) -> Mixture:
        """The law of a gap in the long run."""
        return self.life_after(np.inf)

    @precise
    def stationary_weights(self) -> Float[Array, "states"]:
        """The long-run share of failures due to each cause."""
        model = self.completed()
        return model.initial @ long_run(model.transition)

    @precise
    def life_after(self, failures: Float[Array, "*n"]) -> Mixture:
        """The law of the gap that follows a unit's first n failures, so that F(n, t) is `life_after(n).cdf(t)`."""
        model, n = self.completed(), jnp.asarray(failures, float)

        def double(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            weights, power, left = carry
            weights = jnp.where((left % 2 == 1)[..., None], weights @ power, weights)
            power = power @ power
            return (weights, power / power.sum(axis=1, keepdims=True), left // 2), None

        first = jnp.broadcast_to(model.initial, (*n.shape, self.states))
        (weights, _, _), _ = lax.scan(double, (first, model.transition, n), length=53)
        weights = jnp.where((n == jnp.inf)[..., None], self.stationary_weights(), weights)
        valid = (n >= 0) & (n == jnp.floor(n))
        return Mixture(jnp.where(valid[..., None], weights, jnp.nan), model.lifetime, jnp.zeros_like(n))

    def filter(self, data: Events) -> Float[Array, "units rows states"]:
        """P(cause of the gap that each row ends | the unit's history so far); zero for rows that end no gap."""
        return self.each_unit(_filtered, data)

    def smooth(self, data: Events) -> Float[Array, "units rows states"]:
        """P(cause of the gap that each row ends | the unit's whole history); zero for rows that end no gap."""
        return self.each_unit(_smoothed, data)

    def most_likely_causes(self, data: Events) -> Int[Array, "units rows"]:
        """The likeliest sequence of causes; -1 for rows that end no gap."""
        return self.each_unit(_path, data)

    def current_causes(self, data: Events) -> Float[Array, "units states"]:
        """For each unit, the probability that each cause ends the gap now in progress."""
        return self.next_failure(data).weights

    def next_failure(self, data: Events) -> Mixture:
        """For each unit, the law of the time from the end of its record to its next failure."""
        return self.each_unit(_next_failure, data)


def _pick(chances: Float[Array, "states"], luck: Scalar) -> Int[Array, ""]:
    return jnp.sum(jnp.cumsum(chances)[:-1] <= luck).astype(jnp.int32)


def _in_place(model: MarkovSwitching, rows: EventRows, layout: Layout) -> Gaps:
    return Gaps.of(rows, layout, logs=True, compact=False)


def _filtered(model: MarkovSwitching, rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    gaps = _in_place(model, rows, layout)
    return jnp.where(gaps.has(USED)[:, None], model._filter(gaps).filtered, 0.0)


def _smoothed(model: MarkovSwitching, rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    return markov_smoother(*model._chain(_in_place(model, rows, layout))).smoothed


def _path(model: MarkovSwitching, rows: EventRows, layout: Layout) -> Int[Array, "rows"]:
    return markov_path(*model._chain(_in_place(model, rows, layout)))


def _next_failure(model: MarkovSwitching, rows: EventRows, layout: Layout) -> Mixture:
    gaps = _in_place(model, rows, layout)
    last = jnp.max(jnp.where(gaps.has(USED), jnp.arange(len(gaps.t)), -1))
    filtered = model._filter(gaps).filtered[last]
    new, failed = (last < 0) | (rows.kind[last] == REPLACE), gaps.has(FAILED)[last]
    weights = jnp.where(new, model.initial, jnp.where(failed, filtered @ model.transition, filtered))
    return Mixture(weights, model.lifetime, jnp.where(new | failed, 0.0, gaps.t[last]))
