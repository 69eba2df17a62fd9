"""What a Markov switching model says of one unit: the causes of its gaps, and of its next failure."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Events
from ...data.events import EventRows
from ...data.kinds import CHANGE, END, FAILURE, PM, REPLACE, START
from ...data.table import Layout
from ...kernels.log_prob import LogProb
from ...kernels.markov import markov_smoother, trace_back
from ...kernels.runs import running_sum
from ...laws.mixture import Mixture
from ..base.forecasting import Columns, refuse_pm_times
from ..base.heterogeneity import ConditionalTerms
from ..repairable import histories
from ..repairable.filtering import Filter, ProcessStates
from ..repairable.process import UnitFactors, UnitForecasting
from .markov_gaps import FAILED, USED, Gaps, opens_gap
from .markov_steps import Chain

if TYPE_CHECKING:
    from .markov_switching import MarkovSwitching  # noqa: F401


class CauseFactors(UnitFactors["MarkovSwitching"]):
    hides_state = True

    def conditional_terms(self, rows: EventRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        model = self.model
        gaps = gaps_by_row(model, rows, layout)

        def terms(log_factor: Float[Array, "rows"]) -> tuple[Array, Array]:
            return _chain_at(model, rows, gaps, log_factor).terms()

        return ConditionalTerms(
            histories.opens_unit(rows), gaps.has(FAILED).astype(gaps.t.dtype), rows.weight, terms, False
        )


class CauseStates(ProcessStates["MarkovSwitching"]):
    is_hidden = True

    def first(self, layout: Layout) -> Filter:
        return Filter.of(LogProb.of(self.model.initial), jnp.arange(self.model.states))

    def _chain(self, rows: EventRows, layout: Layout, log_factor: Scalar | float | None) -> Chain:
        model, gaps = self.model, gaps_by_row(self.model, rows, layout)
        return model._chain(gaps) if log_factor is None else _chain_at(model, rows, gaps, log_factor + 0 * rows.gap)

    def emissions(
        self, state: Filter, row: EventRows, layout: Layout, log_factor: Scalar | float
    ) -> Float[Array, "states"]:
        """Of the whole gap so far, less what its earlier rows have told."""
        kind, cause = jnp.where(row.kind == FAILURE, FAILURE, END)[None], None if row.cause is None else row.cause[None]
        whole = EventRows(state.age[:1] + row.gap, kind, cause=cause, tick=None if row.tick is None else row.tick[None])
        found = self._chain(whole, Layout(1), log_factor).arguments()[2][0]
        told = self.model.lifetime.cumulative_hazard_by(state.age) * jnp.exp(log_factor)
        return jnp.where(row.kind == START, 0.0, found + told)

    def transition(self, state: Filter, kind: Array) -> Filter:
        onward = state.chance.at(slice(None), None).times(LogProb.of(self.model.transition)).sum()
        chance = LogProb.of(self.model.initial).where(kind == REPLACE, onward.where(kind == FAILURE, state.chance))
        return state._replace(
            chance=chance, age=jnp.where((kind == PM) | (kind == END) | (kind == CHANGE), state.age, 0.0)
        )

    def path(
        self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None
    ) -> Int[Array, "rows"]:
        return trace_back(*self._chain(rows, layout, log_factor).arguments(), key)


class CauseForecasting(UnitForecasting["MarkovSwitching"]):
    takes_pm = False

    def predict(self, data: Events, horizon: Amount, pm_times: Numbers) -> Columns:
        model = self.model
        refuse_pm_times(model, pm_times)
        law = model.next_failure(data)
        columns = {"chance_of_failure": law.cdf(horizon), "mean_time_to_failure": law.mean()}
        columns |= {f"cause[{state}]": law.weights[:, state] for state in range(model.states)}
        return {name: np.asarray(values) for name, values in columns.items()}

    def kinds(self) -> tuple[str, ...]:
        return tuple(f"cause {state}" for state in range(self.model.states)) * (self.model.states > 1)


def gaps_by_row(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Gaps:
    return Gaps.of(rows, dataclasses.replace(layout, resolution=None), logs=True, compact=False)


def _chain_at(model: "MarkovSwitching", rows: EventRows, gaps: Gaps, log_factor: Float[Array, "rows"]) -> Chain:
    """With a factor on the hazard in each row. A gap's law has that of its last row."""
    chain = Chain.of(model.initial, model.transition, model.lifetime, gaps, log_factor)
    if rows.covariates is None or not gaps.layout.kinds & {PM, CHANGE}:
        return chain
    opens, factor = opens_gap(rows), jnp.exp(log_factor)
    begins = jnp.where(opens, 0.0, jnp.roll(running_sum(rows.gap, opens), 1))
    fall = jnp.where(opens, 0.0, jnp.roll(factor, 1) - factor)
    # Summation by parts of factor * (rise of H) over a gap's rows.
    each = [model.lifetime.part(state).cumulative_hazard_by(begins) * fall for state in range(model.states)]
    return chain.with_excess([running_sum(own, opens) for own in each])


def filtered_causes(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    gaps = gaps_by_row(model, rows, layout)
    return jnp.where(gaps.has(USED)[:, None], model._chain(gaps).filtered()[0], 0.0)


def smoothed_causes(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    return markov_smoother(*model._chain(gaps_by_row(model, rows, layout)).arguments()).smoothed


def next_failure_law(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Mixture:
    gaps = gaps_by_row(model, rows, layout)
    last = jnp.max(jnp.where(gaps.has(USED), jnp.arange(len(gaps.t)), -1))
    filtered = model._chain(gaps).filtered()[0][last]
    new, failed = (last < 0) | (rows.kind[last] == REPLACE), gaps.has(FAILED)[last]
    weights = jnp.where(new, model.initial, jnp.where(failed, filtered @ model.transition, filtered))
    return Mixture(weights, model.lifetime, jnp.where(new | failed, 0.0, gaps.t[last]))
