"""What a Markov switching model says of one unit: the causes of its gaps, and of its next failure."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Amount, Numbers
from ...data import Events
from ...data.events import EventRows
from ...data.kinds import REPLACE
from ...data.table import Layout
from ...kernels.markov import markov_path, markov_smoother
from ...laws.mixture import Mixture
from ..base.forecasting import Columns, refuse_pm_times
from ..base.heterogeneity import ConditionalTerms
from ..repairable import histories
from ..repairable.process import UnitFactors, UnitForecasting
from .markov_gaps import FAILED, USED, Gaps
from .markov_steps import Chain

if TYPE_CHECKING:
    from .markov_switching import MarkovSwitching  # noqa: F401


class CauseFactors(UnitFactors["MarkovSwitching"]):
    hides_state = True

    def conditional_terms(self, rows: EventRows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        model = self.model
        gaps = gaps_by_row(model, rows, layout)

        def terms(log_factor: Float[Array, "rows"]) -> tuple[Array, Array]:
            return Chain.of(model.initial, model.transition, model.lifetime, gaps, log_factor).terms()

        return ConditionalTerms(
            histories.opens_unit(rows), gaps.has(FAILED).astype(gaps.t.dtype), rows.weight, terms, False
        )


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
    return Gaps.of(rows, layout, logs=True, compact=False)


def filtered_causes(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    gaps = gaps_by_row(model, rows, layout)
    return jnp.where(gaps.has(USED)[:, None], model._chain(gaps).filtered()[0], 0.0)


def smoothed_causes(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Float[Array, "rows states"]:
    return markov_smoother(*model._chain(gaps_by_row(model, rows, layout)).arguments()).smoothed


def viterbi_path(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Int[Array, "rows"]:
    return markov_path(*model._chain(gaps_by_row(model, rows, layout)).arguments())


def next_failure_law(model: "MarkovSwitching", rows: EventRows, layout: Layout) -> Mixture:
    gaps = gaps_by_row(model, rows, layout)
    last = jnp.max(jnp.where(gaps.has(USED), jnp.arange(len(gaps.t)), -1))
    filtered = model._chain(gaps).filtered()[0][last]
    new, failed = (last < 0) | (rows.kind[last] == REPLACE), gaps.has(FAILED)[last]
    weights = jnp.where(new, model.initial, jnp.where(failed, filtered @ model.transition, filtered))
    return Mixture(weights, model.lifetime, jnp.where(new | failed, 0.0, gaps.t[last]))
