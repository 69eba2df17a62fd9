"""A unit with a few hidden states, written as the matrix of a step."""

import functools
from abc import abstractmethod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Events
from ...data.events import EventRows
from ...data.grades import grades_of
from ...data.kinds import CHANGE, END, FAILURE, INSPECTION, PAD, PM, REPLACE, START
from ...data.table import Layout, evolve, is_traced, refuse
from ...errors import InputError
from ...kernels.exponential import Matrices, log_exponential, matrix_exponential
from ...kernels.log_prob import LogProb
from ...laws.distribution import Distribution, Result
from ...solvers.driver import RUNNING, TOO_LITTLE_DATA
from ...solvers.space import Domain, Space
from ..base.forecasting import Forecasting
from ..base.heterogeneity import Heterogeneity
from ..base.narration import Description
from ..base.parameters import Value, parameter
from ..base.plans import EventPlan
from ..base.policy import Policy
from ..base.records import Compensator
from ..base.sample import Age, Tally
from ..repairable import histories
from ..repairable.filtering import HiddenStates
from ..repairable.paths import FilteredState
from ..repairable.process import Process
from . import simulation
from .capabilities import HealthFactors, HealthForecasting, HealthStates, Renewal, next_failure_law
from .rates import NextFailure, PerState, Rates, diagonal
from .steps import ByRow, Chain, PerRow, Steps, log_matrices, unseen_moves


class HiddenProcess(Process):
    """A repairable unit in one of a few hidden states. Write `first_state` and `step`.

    The likelihood, filter, smoother, paths and fit follow. So do simulation, forecasts, plans and factors on the rate
    of failures, if the state is Markov in continuous time: a step must be exp(A × gap), times a matrix for its event.
    """

    grades = 0  # how many an inspection can read; with none, inspections are passed over
    _likelihood: ClassVar[tuple[str, ...]] = ("block_loglik", "first_state", "step")

    @abstractmethod
    def first_state(self) -> PerState:
        """Returns the chances of a new unit's states. A replacement starts from them again."""

    @abstractmethod
    def step(self, gap: Scalar, kind: Int[Array, ""], grade: Int[Array, ""]) -> Matrices:
        """The likelihood of one row.

        Args:
            gap: A time without failure.
            kind: What ends it: `jaxrel.FAILURE`, `PM` or `INSPECTION`; or `END`, for nothing.
            grade: What an inspection read, from 0.

        Returns:
            For each state before the row and each after it, the density of that row and that move.
        """

    @property
    def _reads_inspections(self) -> bool:  # type: ignore[override]
        return self.grades > 0

    @property
    def breadth(self) -> int:
        return 4

    @property
    def minimal(self) -> bool:
        return False

    def check_log(self, data: Events) -> None:
        if INSPECTION in data.kinds and not is_traced(data.kind):
            refuse(grades_of(data.kind) >= self.grades, data.place, f"{self.name} knows only {self.grades} grades")

    # ---- from steps to rates, and back

    def _rates(self) -> Rates:
        _require_markov(jax.tree.structure(self.skeleton()))
        return _rates_of(self)

    def _log_matrices(self, steps: Steps, log_factor: Amount | None = None) -> LogProb:
        """With a factor on the rate of failures, in each row or in all."""
        if log_factor is not None:
            return log_matrices(self._rates().scaled(jnp.exp(log_factor)), steps)
        gap, kind, initial = steps.rows.gap, steps.rows.kind, self.first_state()
        told = jnp.where(
            jnp.isin(kind, np.array([FAILURE, PM])) | (kind >= INSPECTION), jnp.minimum(kind, INSPECTION), END
        )
        matrices = jax.vmap(self.step)(gap * (kind != START), told, jnp.maximum(grades_of(kind), 0))
        matrices = jnp.where((kind == REPLACE)[:, None, None], matrices.sum(-1, keepdims=True) * initial, matrices)
        found = LogProb.of(jnp.where((kind == PAD)[:, None, None], jnp.eye(len(initial)), matrices))
        if (unwatched := steps.unwatched) is None:
            return found
        return log_exponential(unseen_moves(self._rates()), gap * unwatched).where(unwatched[:, None, None], found)

    # ---- its likelihood

    def prepare(self, rows: EventRows, layout: Layout) -> Steps:
        return Steps.of(rows, layout)

    prepare_residuals = prepare

    def _chain(self, steps: Steps, log_factor: Amount | None = None) -> Chain:
        return Chain(self.first_state(), self._log_matrices(steps, log_factor), steps)

    def _by_rows(self, steps: Steps, log_factor: Amount | None = None) -> tuple[PerRow, PerRow]:
        """Each row's log-likelihood given the past, and -log P(no failure during it | the past)."""
        chain, kind = self._chain(steps, log_factor), steps.rows.kind
        idle = (kind == START) | (kind == PAD)
        waits = self._log_matrices(steps.with_kind(jnp.where(idle, kind, CHANGE)), log_factor)
        survival = chain.before_rows().times(waits.sum(axis=-1)).sum(axis=-1).plain
        return chain.filtered()[1], jnp.where(idle, 0.0, jnp.maximum(-survival, 0.0))

    def block_loglik(self, block: Steps) -> Scalar:
        weight = block.rows.weight
        return jnp.sum(self._chain(block).filtered()[1] * (1.0 if weight is None else weight))

    def tally(self, block: Steps) -> Tally:
        sums = super().tally(block.rows).sums
        return Tally(sums | {"inspections": jnp.sum(block.rows.kind >= INSPECTION, dtype=float)}, {})

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        return jnp.where(tally.sums["failures"] + tally.sums["inspections"] < space.size, TOO_LITTLE_DATA, RUNNING)

    def compensator(self, block: Steps) -> Compensator:
        return histories.compensator(block.rows, self._by_rows(block)[1])

    def filtered_state(self, rows: EventRows, layout: Layout) -> FilteredState:
        chances = self._chain(Steps.of(rows, layout)).filtered()[0].at(-1).exp()
        return FilteredState(jnp.arange(len(chances), dtype=jnp.int32), jnp.zeros_like(chances), chances)

    # ---- simulation, and the engine's capabilities

    def design(  # type: ignore[override]
        self,
        units: int = 1,
        until: Numbers | None = None,
        failures: int | None = None,
        inspection_times: Numbers | None = None,
        pm_times: Numbers | None = None,
    ) -> EventPlan:
        """The arguments of `simulate`.

        Args:
            units: How many histories.
            until: The age to which each is watched.
            failures: In place of that, the failures in each.
            inspection_times: The ages of inspections, with `until`.
            pm_times: Likewise of PMs.

        Returns:
            The plan.
        """
        if inspection_times is None:
            return super().design(units, pm_times, until, failures=failures)
        if not self.grades:
            raise InputError(f"this {self.name} model reads no grades, so it cannot draw inspections; give misreading")
        if until is None or failures is not None:
            raise InputError("give inspection_times with until, the age to which units are watched")
        return simulation.inspection_plan(units, inspection_times, pm_times, until)

    def draw(self, key: Array, plan: EventPlan, capacity: int) -> EventRows:
        return simulation.draw(self._rates(), key, plan, capacity)

    def scale_hazard(self, log_factor: Amount) -> "HiddenProcess":
        return evolve(object.__new__(_Scaled), process=self, log_factor=log_factor)

    def describe(self) -> Description:
        states = _count_of_states(jax.tree.structure(self.skeleton()))
        health = tuple(f"state[{n}]" for n in range(states))
        return Description(self.name, self.name, grades=tuple(map(str, range(self.grades))), health=health)

    def policy(self) -> Policy:
        return Renewal(self)

    def unit_heterogeneity(self) -> Heterogeneity:
        return HealthFactors(self)

    def hidden_states(self) -> HiddenStates:
        return HealthStates(self)

    def forecasting(self) -> Forecasting:
        return HealthForecasting(self)

    # ---- for users

    def life(self) -> Distribution:
        """Returns the law of the time from `first_state` to the first failure, without PM."""
        return _FirstStep(self)

    def filter(self, data: Events) -> Float[Array, "units rows states"]:
        """Each unit's health through its past, as it could be known at the time.

        Args:
            data: The log.

        Returns:
            P(state once each row is over | the unit's history so far); zero past its last row.
        """
        return self.each_unit(_filtered, data)

    def smooth(self, data: Events) -> Float[Array, "units rows states"]:
        """Each unit's health through its past, with hindsight.

        Args:
            data: The log.

        Returns:
            P(state once each row is over | the unit's whole history); zero past its last row.
        """
        return self.each_unit(_smoothed, data)

    def time_in_states(self, data: Events) -> Float[Array, "units states"]:
        """Where each unit has spent its time.

        Args:
            data: The log.

        Returns:
            The expected time in each state while the unit was watched, given its whole history.
        """
        return self.each_unit(_time_in_states, data)

    def next_failure(self, data: Events) -> NextFailure:
        """When each unit will fail next, without PM.

        Args:
            data: The log.

        Returns:
            For each unit, the law of the time from the end of its record to its next failure.
        """
        return self.each_unit(next_failure_law, data)


def _filtered(model: HiddenProcess, rows: EventRows, layout: Layout) -> ByRow:
    return model._chain(Steps.of(rows, layout)).filtered()[0].exp()[1:] * (rows.kind != PAD)[:, None]


def _smoothed(model: HiddenProcess, rows: EventRows, layout: Layout) -> ByRow:
    return model._chain(Steps.of(rows, layout)).smoothed() * (rows.kind != PAD)[:, None]


def _time_in_states(model: HiddenProcess, rows: EventRows, layout: Layout) -> PerState:
    """It is the slope of the log-likelihood in the diagonal of the waits' generator."""
    rates, steps = model._rates(), Steps.of(rows, layout)
    unseen = log_matrices(rates, steps)

    def loglik(tilt: PerState) -> Scalar:
        matrices = log_matrices(evolve(rates, silent=rates.silent + diagonal(tilt)), steps)
        return (
            Chain(rates.initial, unseen.where((rows.kind == START)[:, None, None], matrices), steps).filtered()[1].sum()
        )

    return jax.grad(loglik)(jnp.zeros_like(rates.initial))


def _rates_of(model: HiddenProcess) -> Rates:
    initial = model.first_state()
    zero = jnp.zeros((), initial.dtype)

    def at(kind: int, grade: int = 0, gap: Scalar = zero) -> Matrices:
        return model.step(gap, jnp.int8(kind), jnp.int8(grade))

    readings = jnp.array([at(INSPECTION, grade) for grade in range(model.grades)]).reshape(-1, *initial.shape * 2)
    return Rates(initial, jax.jacfwd(lambda gap: at(END, gap=gap))(zero), at(FAILURE), at(PM), readings)


def _example(structure: jax.tree_util.PyTreeDef) -> Any:
    model: Any = jax.tree.unflatten(structure, [])
    space = model.space()
    ones = {slot.name: jnp.ones(slot.shape) for slot in space.slots}
    return model.filled(space.decode(jnp.linspace(0.3, 0.6, space.size), ones))


@functools.lru_cache(maxsize=256)
def _count_of_states(structure: jax.tree_util.PyTreeDef) -> int:
    return jax.eval_shape(lambda: _example(structure).first_state()).shape[0]


@functools.lru_cache(maxsize=256)
def _require_markov(structure: jax.tree_util.PyTreeDef) -> None:
    def misfit() -> Scalar:
        model = _example(structure)
        rates, kinds, gaps = _rates_of(model), jnp.array([END, FAILURE, PM], jnp.int8), jnp.array([1.3, 0.4, 0.7])
        own = jax.vmap(model.step)(gaps, kinds, 0 * kinds)
        lost = jnp.abs(rates.silent.sum(axis=1) + rates.hazards).max()
        return lost + jnp.abs(own - matrix_exponential(rates.silent, gaps) @ rates.at_event(kinds)).max()

    with jax.core.eval_context(), jax.enable_x64(True):
        if not jax.jit(misfit)() < 1e-6:
            raise InputError(
                "this needs a state that is Markov in continuous time, but the model's step is not exp(A × gap) times "
                "a matrix for its event, with the rates of failures lost from the rows of A"
            )


class _FirstStep(Distribution):
    process: HiddenProcess

    def cumulative_hazard_at(self, age: Age) -> Result:
        model = self.process.completed()
        waits = jax.vmap(lambda t: model.step(t, jnp.int8(END), jnp.int8(0)))(jnp.ravel(age.t))
        return -jnp.log(waits.sum(axis=-1) @ model.first_state()).reshape(jnp.shape(age.t))


class _Scaled(HiddenProcess):
    """A `process` with its rates of failures multiplied by exp(`log_factor`)."""

    process: HiddenProcess
    log_factor: Value = parameter(Domain.REAL)

    @property
    def grades(self) -> int:  # type: ignore[override]
        return self.process.grades

    def first_state(self) -> PerState:
        return self.process.first_state()

    def _rates(self) -> Rates:
        return self.process._rates().scaled(jnp.exp(self.log_factor))

    def step(self, gap: Scalar, kind: Int[Array, ""], grade: Int[Array, ""]) -> Matrices:
        return self._rates().step(gap, kind, grade)
