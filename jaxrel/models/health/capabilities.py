"""What a hidden process offers the engine: its filter, its factors, its futures and its plan by age."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Events
from ...data.events import EventRows
from ...data.kinds import FAILURE, START
from ...data.table import Layout
from ...kernels.exponential import matrix_exponential
from ...kernels.log_prob import LogProb
from ..base.forecasting import Columns, Schedule, refuse_pm_times
from ..base.heterogeneity import ConditionalTerms
from ..base.policy import Policy
from ..repairable import histories, paths
from ..repairable.filtering import Filter, ProcessStates
from ..repairable.process import UnitFactors, UnitForecasting
from ..repairable.units import each_padded_unit
from .rates import NextFailure, Rates, bordered
from .simulation import Walk
from .steps import Steps

if TYPE_CHECKING:
    from .hidden_process import HiddenProcess


class HealthStates(ProcessStates["HiddenProcess"]):
    is_hidden = True

    def first(self, layout: Layout) -> Filter:
        return Filter.of(LogProb.of(self.model.first_state()))

    def update(
        self, state: Filter, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[Filter, Scalar]:
        steps = Steps.of(jax.tree.map(lambda leaf: leaf[None], row), layout)
        plain = isinstance(log_factor, float) and log_factor == 0
        matrix = self.model._log_matrices(steps, None if plain else jnp.asarray(log_factor)).at(0)
        chance, term = state.chance.at(None).dot(matrix).at(0).normalized()
        return state._replace(chance=chance), jnp.where(row.kind == START, 0.0, term)

    def rates(self) -> Rates:
        return self.model._rates()

    def path(
        self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None
    ) -> Int[Array, "rows"]:
        return self.model._chain(Steps.of(rows, layout), log_factor).path(key)


class HealthFactors(UnitFactors["HiddenProcess"]):
    """On the rates of failures, and not on those at which the state moves."""

    hides_state = True

    def conditional_terms(self, rows: EventRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        steps, failures = Steps.of(rows, layout), (rows.kind == FAILURE).astype(rows.gap.dtype)
        return ConditionalTerms(
            histories.opens_unit(rows), failures, rows.weight, lambda each: self.model._by_rows(steps, each), False
        )


def next_failure_law(model: "HiddenProcess", rows: EventRows, layout: Layout) -> NextFailure:
    return model._rates().life_from(model.filtered_state(rows, layout).chance)


def _ahead(model: "HiddenProcess", rows: EventRows, layout: Layout, horizon: Scalar, pm_times: Array) -> tuple:
    rates, law = model._rates(), next_failure_law(model, rows, layout)
    return (
        law.weights,
        rates.failures_ahead(law.weights, horizon, pm_times),
        rates.first_failure(law.weights, horizon, pm_times),
    )


class HealthForecasting(UnitForecasting["HiddenProcess"]):
    def predict(self, data: Events, horizon: Amount, pm_times: Numbers) -> Columns:
        model, pm_times = self.model, np.reshape(pm_times, -1)
        if not self.takes_pm:
            refuse_pm_times(model, pm_times)
        chances, failures, chance = each_padded_unit(model, _ahead, data, horizon=horizon, pm_times=pm_times)
        columns = {"chance_of_failure": chance, "expected_failures": failures}
        columns |= {name: chances[:, n] for n, name in enumerate(model.describe().health)}
        return {name: np.asarray(values) for name, values in columns.items()}

    def sample_paths(
        self, keys: Array, rows: Any, layout: Layout, schedule: Schedule, log_factor: Scalar | None
    ) -> tuple[Array, Array]:
        model, past = self.model, None if schedule.course is None else schedule.course.past
        past = log_factor if past is None else past + (0.0 if log_factor is None else log_factor)
        chances = model._chain(Steps.of(rows, layout), past).filtered()[0].at(-1).exp()
        now = paths.FilteredState(jnp.arange(len(chances), dtype=jnp.int32), jnp.zeros_like(chances), chances)
        walk = Walk(model._rates() if log_factor is None else model._rates().scaled(jnp.exp(log_factor)))
        drift = walk.drift(schedule.edges[-1])
        return jax.vmap(lambda key: paths.sample_path(walk, now, key, schedule, 1, drift=drift))(keys)


class Renewal(Policy):
    """A unit is made new at a fixed age. If a failure makes it new, or ends it, its age counts from there."""

    model: Any  # a `HiddenProcess`, which stands above this module

    def _cycle(self, interval: Scalar, discount: Scalar | float) -> tuple[Scalar, Scalar, Scalar]:
        """The present values of its planned act, of its failures, and of a unit rate over its length."""
        rates, anchor = self.model._rates(), self._anchor()
        moves = rates.silent if rates.failures_end_cycle else rates.silent + rates.failure
        matrix = bordered(
            bordered(moves - discount * jnp.eye(len(moves)), rates.hazards),
            jnp.append(jnp.ones_like(rates.hazards), 0.0) / anchor,
        )
        ends = rates.initial @ matrix_exponential(matrix, interval)[:-2]
        return ends[:-2].sum(), ends[-2], ends[-1] * anchor

    def _life(self) -> NextFailure:
        return self.model._rates().life_from(self.model.first_state())

    def _anchor(self) -> Scalar:
        return jnp.exp(jax.lax.stop_gradient(self._life().log_anchor()))

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        return self.discounted(interval, planned_cost, failure_cost, 0.0)

    def discounted(
        self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar, discount: Scalar | float
    ) -> Scalar:
        planned, failures, length = self._cycle(interval, discount)
        return (planned_cost * planned + failure_cost * failures) / length

    def rate_without(self) -> Scalar:
        rates = self.model._rates()
        return 1 / self._life().expected_life() if rates.failures_end_cycle else rates.long_run() @ rates.hazards

    def candidates(self, count: int) -> Float[Array, "count"]:
        return self._anchor() * jnp.geomspace(1e-4, 1e5, count)
