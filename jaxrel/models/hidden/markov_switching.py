"""Failure causes that nobody recorded (Baek, Lim and Lie, "Reliability Modeling and Analysis for a Unit with Multiple
Causes of Failure")."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Given, Numbers, Scalar
from ...data import Data, Events
from ...data.events import EventRows
from ...data.kinds import FAILURE, PM, REPLACE
from ...data.table import Layout, evolve, is_traced, library_of, refuse
from ...errors import InputError, check_count, check_limit
from ...kernels import loops
from ...kernels.markov import long_run
from ...laws.families import Exponential, Weibull
from ...laws.law import Law, check_law
from ...laws.mixture import Mixture
from ...solvers.driver import RUNNING, UNBOUNDED
from ...solvers.space import Domain, Slot, Space, Values
from ..base.accelerators import EMAlgorithm
from ..base.cases import SpecialCase
from ..base.forecasting import Forecasting
from ..base.heterogeneity import Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.narration import Description, Proposal
from ..base.parameters import Argument, Parametric, Value, as_parameter, parameter
from ..base.plans import EventPlan
from ..base.policy import Policy
from ..base.precision import precise
from ..base.records import Compensator, Residuals
from ..base.sample import Age, Tally, location_and_spread, time_sums
from ..repairable import histories
from ..repairable.filtering import HiddenStates
from ..repairable.paths import FilteredState, State, pick
from ..repairable.process import CLOSED_FORMS, Process
from .baum_welch import BaumWelch, CauseMaxima
from .markov_causes import (
    CauseFactors,
    CauseForecasting,
    CauseStates,
    filtered_causes,
    gaps_by_row,
    next_failure_law,
    smoothed_causes,
)
from .markov_gaps import AGED, FAILED, USED, Gaps
from .markov_steps import Chain


class MarkovSwitching(Process):
    """Each gap between failures is drawn from the `lifetime` law of a hidden cause; the causes form a Markov chain.

    Args:
        states: The number of causes: 2, unless a given parameter shows another.
        lifetime: The law of a gap, with one value of each parameter per cause; exponential by default.
        transition: A matrix whose rows sum to 1, or "independent" for equal rows: a plain mixture.
        initial: The law of a unit's first cause, or "stationary".
    """

    name: ClassVar[str] = "markov-switching"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORMS
    usual_forms: ClassVar[tuple[str, ...]] = ("states=1", "")

    states: int = eqx.field(static=True)
    lifetime: Law
    transition: Value = parameter(Domain.SIMPLEX)
    initial: Value = parameter(Domain.SIMPLEX)
    stationary: bool = eqx.field(static=True, default=False, repr=False)
    independent: bool = eqx.field(static=True, default=False, repr=False)

    def __init__(
        self,
        states: int | None = None,
        lifetime: Law | None = None,
        transition: Given | Literal["independent"] = None,
        initial: Given | Literal["stationary"] = None,
    ) -> None:
        self.lifetime = Exponential() if lifetime is None else lifetime
        check_law(self.lifetime)
        for name, value, word in (("transition", transition, "independent"), ("initial", initial, "stationary")):
            if isinstance(value, str) and value != word:
                raise InputError(f"{name} must be probabilities, None or {word!r}; got {value!r}")
        self.independent = isinstance(transition, str)
        self.stationary = isinstance(initial, str) and not self.independent
        self.transition = as_parameter(None if isinstance(transition, str) else transition)
        self.initial = as_parameter(None if isinstance(initial, str) else initial)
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
            # A chain that never switches has many stationary laws. Then the one that the model holds stands.
            held = jnp.ones(self.states) if self.initial is None else jnp.asarray(self.initial)
            return {"initial": held / held.sum() @ long_run(jnp.asarray(self.transition))}
        return {"transition": jnp.tile(self.initial, (self.states, 1))} if self.independent else {}

    def arguments(self) -> dict[str, Argument]:
        words = {"transition": "independent"} if self.independent else {}
        words |= {"initial": "stationary"} if self.stationary else {}
        return super().arguments() | words

    def check_log(self, data: Events) -> None:
        if data.cause is not None and not is_traced(data.cause):
            names = data.labels.causes
            if len(names) > self.states:
                raise InputError(
                    f"the data record {len(names)} causes ({', '.join(names[:8])}), but states is {self.states}. Raise "
                    "states, or ignore the causes with cause=None (--cause none)."
                )
            refuse(np.asarray(data.cause) >= self.states, data.place, "the cause is not below states", data.cause)
        if not self.lifetime.memoryless:
            histories.refuse_late_start(
                data, f"a late start hides the age of the gap in progress, which {self.lifetime.name} needs"
            )

    # ---- likelihood

    def prepare(self, rows: EventRows, layout: Layout) -> Gaps:
        return Gaps.of(rows, layout, logs=not self.lifetime.memoryless)

    def _chain(self, gaps: Gaps) -> Chain:
        return Chain.of(self.initial, self.transition, self.lifetime, gaps)

    def block_loglik(self, block: Gaps) -> Scalar:
        return self._chain(block).loglik()

    def tally(self, block: Gaps) -> Tally:
        timed = (block.has(FAILED) & block.has(AGED)).astype(float)
        age = Age(block.t, Age.where(block.has(AGED), block.t).log)
        sums = time_sums(age, timed, block.t)
        failures = block.has(FAILED).sum(dtype=timed.dtype)
        sums |= {"failures": failures, "instant": failures - timed.sum(), "observations": block.has(USED).sum()}
        if block.cause is None:
            return Tally(sums, {})
        named = block.cause[:, None] == jnp.arange(self.states)[None, :]
        return Tally(sums | {"named": named.sum(axis=0), "named_log": (named * age.log[:, None]).sum(axis=0)}, {})

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        free_law = space.part("lifetime").size > 0
        harmless = self.lifetime.memoryless and (self.states == 1 or not free_law)
        status = super().estimability(tally, space)
        instant = (tally.sums["instant"] > 0) & ((not harmless) | (free_law & (tally.sums["exposure"] == 0)))
        return jnp.where((status == RUNNING) & instant, UNBOUNDED, status)

    def start(self, tally: Tally, space: Space) -> Values:
        location, spread = location_and_spread(
            tally.sums | {"failures": tally.sums["failures"] - tally.sums["instant"]}
        )
        places = location + spread * (np.linspace(-0.7, 0.7, self.states) * (self.states > 1))
        if "named" in tally.sums:
            named = tally.sums["named"]
            places = jnp.where(named > 0, tally.sums["named_log"] / jnp.maximum(named, 1), places)
        values = space.lift("lifetime", jax.vmap(self.lifetime.guess, (0, None))(places, spread / self.states**0.4))
        return values | {"transition": jnp.ones((self.states, self.states)), "initial": jnp.ones(self.states)}

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "two hidden causes of failure", cls.name, ("causes",))
        if data.labels.undated is not None:  # models of age refuse such a log
            yield Proposal(cls(1), "a constant rate of failures, from the first row", f"{cls.name} --states 1")
        if not data.holds(PM):
            flags = f"{cls.name} --states 1 --lifetime weibull"
            yield Proposal(cls(1, Weibull()), "repairs that always renew a unit", flags, ("wear", "repair"))

    def describe(self) -> Description:
        implied = ("transition[0,1]", "transition[1,0]", "initial[1]") if self.states == 2 else ()
        return Description(
            self.name,
            f"{self.name} ({self.lifetime.name} lives)",
            implied=implied,
            reads_causes=True,
            trend_misleads=True,
        )

    # ---- among other models

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        if self.states < 2 or not all(self.space()["transition"].free):
            return {}
        obstacle = None if self.initial is None else "needs initial to be free or stationary"
        mixture = type(self)(self.states, self.lifetime, "independent")
        return {"independent": SpecialCase("a plain mixture", mixture, False, _row_differences, obstacle)}

    def includes(self, other: Parametric) -> bool:
        if not isinstance(other, MarkovSwitching):
            return False
        if other.states > 1 and not other.independent and (self.independent or self.stationary > other.stationary):
            return False
        if other.states == self.states:
            return super().includes(other)
        unrestricted = other.states < self.states and bool(np.all(self.space().estimated))
        return unrestricted and self.lifetime.includes(other.lifetime.skeleton())

    # ---- the process

    def prepare_residuals(self, rows: EventRows, layout: Layout) -> tuple[EventRows, Gaps]:
        return rows, gaps_by_row(self, rows, layout)

    def residuals(self, block: tuple[EventRows, Gaps]) -> Residuals:
        gaps = block[1]
        return self._chain(gaps).terms()[1], gaps.has(FAILED), gaps.has(USED).astype(float)

    def compensator(self, block: tuple[EventRows, Gaps]) -> Compensator:
        return histories.compensator(block[0], self.residuals(block)[0])

    def scale_hazard(self, log_factor: Amount) -> Self:
        each = library_of(log_factor).expand_dims(log_factor, -1) + np.zeros(self.states, np.float32)
        return evolve(self, lifetime=self.lifetime.scale_hazard(each))

    def design(  # type: ignore[override]
        self, units: int = 1, failures: int | None = None, until: Numbers | None = None, recorded: float = 0.0
    ) -> EventPlan:
        """The arguments of `simulate`.

        Args:
            units: How many histories.
            failures: The gaps in each.
            until: In place of that, the age to which each is watched.
            recorded: The share of failures whose cause is recorded.

        Returns:
            The plan.
        """
        return EventPlan.until(units, failures, until, recorded)

    def law_in(self, cause: Array, /) -> Law:
        return self.lifetime.part(cause)

    def cause_in(self, cause: Array, /) -> Array:
        return cause

    def fresh(self, luck: Scalar) -> State:
        return pick(self.initial, luck), jnp.zeros_like(luck)

    def after(self, cause: Array, age: Scalar, kind: Array, luck: Scalar) -> State:
        renewed = (kind == FAILURE) | (kind == REPLACE)
        chances = jnp.where(kind == REPLACE, self.initial, self.transition[cause])
        return jnp.where(renewed, pick(chances, luck), cause), jnp.where(renewed, 0.0, age)

    def filtered_state(self, rows: EventRows, layout: Layout) -> FilteredState:
        law = next_failure_law(self, rows, layout)
        return FilteredState(jnp.arange(self.states, dtype=jnp.int32), jnp.full(self.states, law.age), law.weights)

    def policy(self) -> Policy:
        return Model.policy(self)  # no event here is planned

    def em_algorithm(self) -> EMAlgorithm:
        return BaumWelch(self)

    def maxima(self) -> Maxima:
        return CauseMaxima(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return CauseFactors(self)

    def hidden_states(self) -> HiddenStates:
        return CauseStates(self)

    def forecasting(self) -> Forecasting:
        return CauseForecasting(self)

    # ---- for users

    def life(self) -> Mixture:
        """Returns the law of a gap in the long run."""
        return self.life_after(np.inf)

    @precise
    def stationary_weights(self) -> Float[Array, "states"]:
        """Returns the long-run share of failures due to each cause."""
        model = self.completed()
        return model.initial @ long_run(model.transition)

    @precise
    def life_after(self, failures: Float[Array, "*n"]) -> Mixture:
        """The law of a unit's gap, before anything is seen of it.

        Args:
            failures: How many gaps come before it.

        Returns:
            The law. The paper's F(n, t) is `life_after(n).cdf(t)`.
        """
        model, n = self.completed(), jnp.asarray(failures, float)

        def double(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple, None]:
            weights, power, left = carry
            weights = jnp.where((left % 2 == 1)[..., None], weights @ power, weights)
            power = power @ power
            return (weights, power / power.sum(axis=1, keepdims=True), left // 2), None

        first = jnp.broadcast_to(model.initial, (*n.shape, self.states))
        (weights, _, _), _ = loops.scan(double, (first, model.transition, n), length=53)
        weights = jnp.where((n == jnp.inf)[..., None], self.stationary_weights(), weights)
        valid = (n >= 0) & (n == jnp.floor(n))
        return Mixture(jnp.where(valid[..., None], weights, jnp.nan), model.lifetime, jnp.zeros_like(n))

    def filter(self, data: Events) -> Float[Array, "units rows states"]:
        """The cause of each gap, as it could be known at the time.

        Args:
            data: The log.

        Returns:
            P(cause of the gap that each row ends | the unit's history so far); zero for rows that end no gap.
        """
        return self.each_unit(filtered_causes, data)

    def smooth(self, data: Events) -> Float[Array, "units rows states"]:
        """The cause of each gap, with hindsight.

        Args:
            data: The log.

        Returns:
            P(cause of the gap that each row ends | the unit's whole history); zero for rows that end no gap.
        """
        return self.each_unit(smoothed_causes, data)

    def most_likely_causes(self, data: Events) -> Int[Array, "units rows"]:
        """The causes as one sequence.

        Args:
            data: The log.

        Returns:
            The likeliest sequence of causes; -1 for rows that end no gap.
        """
        return self.most_likely_path(data)

    def current_causes(self, data: Events) -> Float[Array, "units states"]:
        """The cause of the gap in progress.

        Args:
            data: The log.

        Returns:
            For each unit, the probability that each cause ends the gap now in progress.
        """
        return self.next_failure(data).weights

    def next_failure(self, data: Events) -> Mixture:
        """When each unit will fail next.

        Args:
            data: The log.

        Returns:
            For each unit, the law of the time from the end of its record to its next failure.
        """
        return self.each_unit(next_failure_law, data)


def _row_differences(model: MarkovSwitching) -> Float[Array, "states-1 states-1"]:
    return jnp.diff(model.transition[:, :-1], axis=0)
