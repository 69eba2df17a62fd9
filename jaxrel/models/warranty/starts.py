"""Starting values for a warranty's laws, from whatever the records show of each."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ...data.lifetimes import LifeRows
from ...data.terms import TermRows
from ...solvers.space import Space, Values
from ..base.sample import Tally
from ..wrappers.wrapper import WrappedMaxima
from .likelihood import as_lives, runs_of
from .terms import ENTERED, HIGH, LOW, MILEAGE, ROLE

if TYPE_CHECKING:
    from .model import Warranty

# For a law that no record shows: its median, over the claims' mean age; and the spread of its logarithm.
GUESSES = {"sales_lag": 0.2, "reporting_delay": 0.1, "retirement": 10.0}
USUAL_SPREAD = 0.7


def _middles(run: TermRows) -> Float[Array, "terms"]:
    return (run.table[:, LOW] + run.table[:, HIGH]) / 2


def sums_of_laws(model: "Warranty", block: TermRows) -> dict[str, Array]:
    """For each law that records may show: their number, and the sums of their logarithms and of the squares."""
    _, mileages, lags, delays = runs_of(model, block)
    bounded = (delays.table[:, LOW] == 0) & (delays.table[:, HIGH] > model.tick)  # by the end of the record alone
    seen = {
        "sales_lag": (lags.weight, _middles(lags)),
        "reporting_delay": (delays.weight * ~bounded, _middles(delays)),
        "usage": (mileages.weight, mileages.table[:, MILEAGE] / _middles(mileages)),
    }
    return {name: jnp.log(values) ** np.arange(3)[:, None] @ weight for name, (weight, values) in seen.items()}


def _log_usage(model: "Warranty", sums: Float[Array, "3"]) -> Array:
    """The typical rate of use. Without mileages, it is that of the law as given."""
    assert model.usage is not None
    given = jnp.log(model.usage.inverse_cumulative_hazard(jnp.log(2.0)))
    return jnp.where(sums[0] > 0, sums[1] / jnp.maximum(sums[0], 1e-30), given)


def rough_lives(model: "Warranty", block: TermRows) -> LifeRows:
    """The ages as if they were the lives themselves."""
    count = sum(model.shape.sizes[:2])
    table, weight = block.table[:count], block.weight[:count]
    rows = as_lives(model, table, block.patterns)
    time = jnp.maximum((rows.time + rows.upper) / 2, 1e-6 * table[:, LOW].max())  # type: ignore[operator]
    if model.wears_by == "mileage":
        time *= jnp.exp(_log_usage(model, sums_of_laws(model, block)["usage"]))
    return rows._replace(time=time, upper=None, weight=weight * (table[:, ROLE] != ENTERED))


def own_start(model: "Warranty", tally: Tally, space: Space) -> Values:
    typical = tally.sums["time"] / tally.sums["failures"]
    if model.wears_by == "mileage":
        typical /= jnp.exp(_log_usage(model, tally.sums["usage"]))
    claimed = tally.sums["failures"] / tally.sums["observations"]
    values = {"dead_on_arrival": 0.05 * claimed} | ({"registered": jnp.asarray(0.5)} if model.registers else {})
    for name, law in model.laws.items():
        guess = GUESSES[name] * typical if name in GUESSES else (model.mileage_limit or 1.0) / (model.cover or typical)
        count, logs, squares = tally.sums.get(name, jnp.zeros(3))
        mean, variance = logs / jnp.maximum(count, 1e-30), squares / jnp.maximum(count, 1e-30)
        spread = jnp.where(count > 1, jnp.sqrt(jnp.maximum(variance - mean**2, 0.01)), USUAL_SPREAD)
        values |= space.lift(f"{name}.", law.guess(jnp.where(count > 0, mean, jnp.log(guess)), spread))
    return values


class WarrantyMaxima(WrappedMaxima["Warranty"]):
    def _completed(self, start: Values | None, tally: Tally, space: Space) -> Values | None:
        return None if start is None else space.lift("base", start) | own_start(self.model, tally, space)

    def second_start(self, tally: Tally, space: Space) -> Values | None:
        return self._completed(self.inner.second_start(tally, space.part("base")), tally, space)

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values | None:
        return self._completed(self.inner.scattered_start(tally, space.part("base"), uniform), tally, space)
