"""A repairable unit as a process: its state, the law of its next failure, and its state after an event."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ...aliases import overridden_hooks
from ...arrays import Amount, Numbers, Scalar
from ...data import Data, Events
from ...data.events import EventRows
from ...data.kinds import CHANGE, FAILURE, PAD, REPLACE, START
from ...data.table import Layout, evolve
from ...errors import InputError
from ...kernels import loops
from ...kernels.logspace import hazard_between
from ...kernels.runs import affine_scan
from ...laws.distribution import Distribution, Result
from ...laws.law import Law, closest_trial
from ...laws.ticks import log_mean_rate, log_wait_density
from ...solvers.space import Domain, Space, Values
from ..base.forecasting import Columns, Forecasting, Schedule, Times, refuse_pm_times
from ..base.heterogeneity import ConditionalTerms, Heterogeneity
from ..base.maxima import Maxima
from ..base.model import Model
from ..base.overrides import overridden_since, owner
from ..base.parameters import Value, parameter
from ..base.plans import EventPlan
from ..base.policy import Policy
from ..base.records import Compensator, Residuals
from ..base.sample import Age, Tally
from ..base.scaling import stretched_parameters
from . import histories, paths
from .expected import failures_ahead
from .filtering import HiddenStates, ProcessStates
from .luck import refuse_luck
from .online import Online, filter_rows
from .paths import FilteredState, State
from .policies import Overhaul
from .units import each_padded_unit, each_unit

T = TypeVar("T")
P = TypeVar("P", bound="Process", covariant=True)

# For a model whose likelihood and law are written out, and do not follow from its process.
CLOSED_FORMS = {"block_loglik": ("law_in", "fresh", "after"), "law_in": ("cumulative_hazard",)}


class RowTerms(NamedTuple):
    """What one row tells."""

    cum_hazard: Float[Array, "*rows"]
    log_hazard: Float[Array, "*rows"]  # at its failure; 0 if it has none


class Process(Model, Online):
    """A model of repairable units. A unit's state is its effective `age`, and a `memory`: any arrays that you need.

    Write `cumulative_hazard`, and `after` if events change the state. The likelihood, simulation, residuals,
    predictions and plans follow. If `fresh` or `after` uses its `luck`, the state is hidden, and the model is refused
    unless it writes its own `block_loglik`, `compensator` and `filtered_state`.
    """

    reads: ClassVar[type[Data]] = Events
    takes_covariates: ClassVar[bool] = True
    _likelihood: ClassVar[tuple[str, ...]] = ("block_loglik", "law_in", "fresh", "after")
    _draws_no_luck: ClassVar[bool] = True  # holds only for the `fresh` and `after` of the class that says so
    _affine: ClassVar[bool] = False  # likewise: that they are affine in a state of scalars, which a GPU makes use of

    def __check_init__(self) -> None:
        if all(owner(type(self), name) is Process for name in ("cumulative_hazard", "law_in", "block_loglik")):
            raise TypeError(f"{type(self).__name__} must define cumulative_hazard(self, age, memory)")

    # ---- the process

    def cumulative_hazard(self, age: Result, memory: PyTree) -> Result:
        """Returns the failures that a unit with this `memory` would expect by `age`, if no event changed its state."""
        raise NotImplementedError(f"{type(self).__name__} must define cumulative_hazard(self, age, memory)")

    def law_in(self, memory: PyTree, /) -> Distribution:
        """Returns the law whose hazard is the intensity of a unit with this `memory`, at each effective age."""
        return _OwnLaw(self, memory)

    def fresh(self, luck: Scalar, /) -> State:
        """Returns the memory and age of a new unit. `luck` is uniform on (0, 1)."""
        return None, 0 * luck

    def after(self, memory: PyTree, age: Scalar, kind: Int[Array, ""], luck: Scalar, /) -> State:
        """Returns the `memory` and `age` after an event of this `kind`, such as `jaxrel.PM`, with this `luck`.

        By default a replacement makes the unit new, and nothing else changes it.
        """
        return memory, jnp.where(kind == REPLACE, 0.0, age)

    def filtered_state(self, rows: EventRows, layout: Layout) -> FilteredState:
        """Returns the states that one unit may be in after its `rows`, in this `layout`, and their chances."""
        memory, age = jax.tree.map(lambda leaf: leaf[None], self._states(rows)[0])
        return FilteredState(memory, age, jnp.ones(1))

    @property
    def minimal(self) -> bool:
        """Whether repairs and PMs change nothing, so that failures are a Poisson process."""
        return type(self).after is Process.after and type(self).fresh is Process.fresh

    def cause_in(self, memory: PyTree, /) -> Int[Array, ""] | int:
        """Returns the cause that is recorded for a failure in this `memory`."""
        return 0

    # ---- its likelihood

    def bind(self, data: Data) -> Self:
        super().bind(data)
        assert isinstance(data, Events)
        self.check_log(data)
        return self

    def check_log(self, data: Events) -> None:
        """Refuse `data` that leave a unit's state unknown."""
        histories.refuse_unknown_age(data, self.name)
        histories.refuse_failure_at_zero(data)
        if not self.minimal:
            histories.refuse_late_start(data, "a late start hides the events before it", unless_replaced=True)

    def _states(self, rows: EventRows) -> tuple[State, State]:
        """The state after the last row, and the one in which each row begins."""
        refuse_luck(self, ("fresh", "after"), "`block_loglik`, `compensator` and `filtered_state`")
        luck = jnp.full_like(rows.gap[0], 0.5)
        new = jax.tree.map(jnp.asarray, self.fresh(luck))

        def step(state: State, row: tuple[Scalar, Array, Array]) -> tuple[State, State]:
            gap, kind, opens = row
            memory, age = state = paths.choose(opens, new, state)
            return paths.choose(kind == PAD, state, paths.after_row(self, memory, age + gap, kind, luck)), state

        affine = self._affine and not overridden_since(type(self), "_affine", ["fresh", "after"])
        return (affine_scan if affine else loops.scan)(step, new, (rows.gap, rows.kind, histories.opens_unit(rows)))

    def _row_terms(self, rows: EventRows) -> RowTerms:
        def one(state: State, gap: Scalar, failed: Bool[Array, ""], tick: Scalar | None) -> RowTerms:
            law, end = self.law_in(state[0]), state[1] + gap
            if tick is None:
                log_hazard = law.log_hazard(law.masked(Age.where(end > 0, end), failed & (end > 0)))
                log_hazard = jnp.where(failed, jnp.where(end > 0, log_hazard, jnp.nan), 0.0)
            else:
                log_hazard = log_mean_rate(law, end, tick, failed)
            return RowTerms(
                hazard_between(law.cumulative_hazard_by(state[1]), law.cumulative_hazard_by(end), gap), log_hazard
            )

        cum_hazard, log_hazard = jax.vmap(one)(self._states(rows)[1], rows.gap, rows.kind == FAILURE, rows.tick)
        ties = 0.0 if rows.tick is None else histories.log_tie_order(rows)
        return RowTerms(jnp.where((rows.kind == START) | (rows.kind == PAD), 0.0, cum_hazard), log_hazard - ties)

    def _by_waits(self, rows: EventRows) -> bool:
        return rows.tick is not None and not self.minimal

    def _terms(self, rows: EventRows) -> Callable[[Float[Array, "rows"]], tuple[Array, Array]]:
        """Each row's log-likelihood and cumulative hazard, as a function of the log of a factor on its rate."""
        (cum_hazard, log_hazard), failed = self._row_terms(rows), rows.kind == FAILURE
        states = self._states(rows)[1] if self._by_waits(rows) else None

        def wait(state: State, row: tuple) -> Scalar:
            return log_wait_density(self.law_in(state[0]), state[1], *row)

        def terms(log_factor: Float[Array, "rows"]) -> tuple[Array, Array]:
            own = cum_hazard * jnp.exp(log_factor)
            if states is None:
                return log_hazard + failed * log_factor - own, own
            return jnp.where(failed, jax.vmap(wait)(states, (rows.gap, rows.tick, failed, log_factor)), -own), own

        return terms

    def block_loglik(self, block: Any) -> Scalar:
        terms = self._terms(block)(jnp.zeros_like(block.gap))[0]
        return jnp.sum(terms * (1.0 if block.weight is None else block.weight))

    def tally(self, block: Any) -> Tally:
        each = {
            "failures": block.kind == FAILURE,
            "exposure": jnp.where(block.kind == START, 0.0, block.gap),
            "observations": (block.kind != PAD) & (block.kind != CHANGE),
            "lives": (block.kind != PAD) & (histories.event_before(block) == REPLACE),
        }
        return Tally({name: values.sum(dtype=float) for name, values in each.items()}, {})

    def start(self, tally: Tally, space: Space) -> Values:
        """Returns the trial values in `space` that come closest to the constant rate in the `tally`."""
        mean_gap, count = (
            tally.sums["exposure"] / tally.sums["failures"],
            tally.sums["failures"] / tally.sums["lives"],
        )
        cum_hazard = count * jnp.array([0.1, 0.4, 1.0])
        return closest_trial(self, jnp.log(mean_gap), jnp.ones_like(mean_gap), mean_gap * cum_hazard, cum_hazard)

    # ---- simulation and residuals

    def design(
        self,
        units: int = 1,
        pm_times: Numbers | None = None,
        until: Numbers | None = None,
        pms: int | None = None,
        failures_per_pm: int | None = None,
        failures: int | None = None,
    ) -> EventPlan:
        """The arguments of `simulate`. Give one of the three kinds of history.

        Args:
            units: How many histories.
            pm_times: The ages of PMs, with `until`.
            until: The age to which units are watched.
            pms: In place of ages, so many PMs, with `failures_per_pm`.
            failures_per_pm: The failures before each PM, and after the last.
            failures: So many failures, and no PM.

        Returns:
            The plan.
        """
        if pms is not None or failures_per_pm is not None:
            if pms is None or failures_per_pm is None or any(each is not None for each in (pm_times, until, failures)):
                raise InputError("give pms and failures_per_pm together, and without pm_times, until or failures")
            return EventPlan.between_failures(units, pms, failures_per_pm)
        if pm_times is None:
            return EventPlan.until(units, failures, until)
        if until is None or failures is not None:
            raise InputError("give pm_times with until, the age to which units are watched")
        return EventPlan.calendar(units, pm_times, until)

    def design_like(self, data: Events) -> EventPlan:
        return EventPlan.like(data)

    def draw(self, key: Array, plan: EventPlan, capacity: int) -> EventRows:
        return paths.draw(self, key, plan, capacity)

    def prepare_residuals(self, rows: EventRows, layout: Layout) -> PyTree:
        return rows

    def compensator(self, block: Any) -> Compensator:
        return histories.compensator(block, self._row_terms(block).cum_hazard)

    def residuals(self, block: Any) -> Residuals:
        return histories.residuals(self.compensator(block))

    def scale_hazard(self, log_factor: Amount) -> "Process":
        return evolve(object.__new__(_ScaledProcess), process=self, log_factor=log_factor)

    # ---- answers

    def life(self) -> Distribution:
        """Returns the law of the time to a new unit's first failure, without PM."""
        refuse_luck(self, ("fresh",), "`life`")
        return self.law_in(self.fresh(np.float64(0.5))[0])  # type: ignore[arg-type]

    def each_unit(self, function: Callable[..., T], data: Events, **arguments: Numbers) -> T:
        """Returns `function(model, rows, layout, **arguments)` for each unit in `data`, stacked.

        The parameters may have a leading axis with one entry per unit, as the model of a fit by unit has.
        """
        return each_unit(self, function, data, **arguments)

    def stretched(self, factor: Amount) -> Self:
        if any(isinstance(part, Law) for part in self.parts()):
            return super().stretched(factor)
        if (model := stretched_parameters(self, factor)) is None:
            raise InputError(f"no change of {self.name}'s parameters stretches time; define stretched(self, factor)")
        return model

    def policy(self) -> Policy:
        return Overhaul(self)

    def maxima(self) -> Maxima:
        return ProcessMaxima(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return UnitFactors(self)

    def hidden_states(self) -> HiddenStates:
        """Returns its filter of one event at a time, and its hidden paths."""
        return ProcessStates(self)

    def forecasting(self) -> Forecasting:
        return UnitForecasting(self)


class ProcessMaxima(Maxima[Process]):
    def default_starts(self) -> int:
        return 6 if owner(type(self.model), "start") is Process else 1  # the general start is rough


class UnitFactors(Heterogeneity[P]):
    """A factor on each unit's intensity."""

    @property
    def takes_frailty(self) -> bool:  # type: ignore[override]
        kind = type(self.model)
        rewritten = "conditional_terms" in overridden_hooks(kind, "unit_heterogeneity")
        return not overridden_since(kind, "unit_heterogeneity", ["draw", *["filtered_state"] * (not rewritten)])

    def conditional_terms(self, rows: EventRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        failures, plain = (rows.kind == FAILURE).astype(rows.gap.dtype), not self.model._by_waits(rows)
        return ConditionalTerms(histories.opens_unit(rows), failures, rows.weight, self.model._terms(rows), plain)


class UnitForecasting(Forecasting[P]):
    available = True

    @property
    def is_poisson(self) -> bool:  # type: ignore[override]
        return self.model.minimal

    @property
    def repairs_matter(self) -> bool:  # type: ignore[override]
        return not self.model.minimal

    @property
    def takes_pm(self) -> bool:  # type: ignore[override]
        return not self.model.minimal

    def predict(self, data: Events, horizon: Amount, pm_times: Numbers) -> Columns:
        model = self.model
        if model.minimal:
            refuse_pm_times(model, pm_times)
        pm_times = np.reshape(pm_times, -1)
        age, failures = each_padded_unit(model, expected_of_unit, data, horizon=horizon, pm_times=pm_times)
        if np.any(lost := np.isnan(failures) & np.isfinite(age)):
            warnings.warn(
                f"On some paths the failures of {lost.sum():,} units run away within the horizon, so their expected "
                "number is NaN. Use a shorter one.",
                stacklevel=2,
            )
        return {"age" if model.minimal else "effective_age": np.asarray(age), "expected_failures": np.asarray(failures)}

    def poisson_means(self, rows: Any, layout: Layout, edges: Times) -> Times:
        law, age = self.model.law_in(None), self.model.filtered_state(rows, layout).age[0]
        return law.cumulative_hazard_by(age + edges) - law.cumulative_hazard_by(age)

    def _state_of(self, model: Process, rows: EventRows, layout: Layout) -> FilteredState:
        return model.filtered_state(rows, layout)

    def sample_paths(
        self, keys: Array, rows: Any, layout: Layout, schedule: Schedule, log_factor: Scalar | None
    ) -> tuple[Array, Array]:
        model = self.model if log_factor is None else self.model.scale_hazard(log_factor)
        past, kinds = None if schedule.course is None else schedule.course.past, len(self.kinds()) or 1
        if past is None or not (states := self.model.hidden_states()).is_hidden:
            now = self._state_of(model, rows, layout)
        else:
            roomy = dataclasses.replace(layout, width=layout.width + 1)
            state = filter_rows(states, rows, roomy, past + (0.0 if log_factor is None else log_factor))[0]
            now = FilteredState(state.memory, state.age, state.chance.exp())
        return jax.vmap(lambda key: paths.sample_path(model, now, key, schedule, kinds))(keys)

    def mean_function(self, age: Numbers) -> Float[Array, "*ages"] | None:
        return self.model.life().cumulative_hazard(age) if self.model.minimal else None


class _OwnLaw(Distribution):
    process: Process
    memory: PyTree

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self.process.cumulative_hazard(age.t, self.memory)


class _ScaledProcess(Process):
    """A `process` with every rate multiplied by exp(`log_factor`)."""

    process: Process
    log_factor: Value = parameter(Domain.REAL)

    def cumulative_hazard(self, age: Result, memory: PyTree) -> Result:
        return self.process.law_in(memory).cumulative_hazard_at(Age.of(age)) * jnp.exp(self.log_factor)

    def fresh(self, luck: Scalar, /) -> State:
        return self.process.fresh(luck)

    def after(self, memory: PyTree, age: Scalar, kind: Int[Array, ""], luck: Scalar, /) -> State:
        return self.process.after(memory, age, kind, luck)

    @property
    def minimal(self) -> bool:
        return self.process.minimal

    def check_log(self, data: Events) -> None:
        self.process.check_log(data)


def expected_of_unit(
    model: Process, rows: EventRows, layout: Layout, horizon: Scalar, pm_times: Array
) -> tuple[Array, Array]:
    now = model.filtered_state(rows, layout)
    return now.age @ now.chance, failures_ahead(model, now, horizon, pm_times)
