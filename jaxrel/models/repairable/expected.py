"""The failures to expect of a process from a given state."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...arrays import Scalar
from ...data.kinds import PM
from ...solvers.differences import STEP, Stencil, with_wide_differences
from ..base.forecasting import Schedule
from .paths import Dynamics, FilteredState, sample_path

PATHS = 2048
MOST_FAILURES = 100_000  # on one of them


def parameter_stencils(model: Dynamics) -> dict[str, Stencil]:
    values = model.values()
    return {slot.name: Stencil.of(slot.domain, values[slot.name]) for slot in model.skeleton().slots()}


def failures_ahead(model: Dynamics, now: FilteredState, horizon: Scalar, pm_times: Float[Array, "pms"]) -> Scalar:
    """Exact for a Poisson process. Otherwise the mean cumulative hazard along seeded paths."""
    if model.minimal:
        law = model.law_in(None)
        return (law.cumulative_hazard_by(now.age + horizon) - law.cumulative_hazard_by(now.age)) @ now.chance

    def mean(inputs: tuple) -> Scalar:
        values, now, horizon, pm_times = inputs
        filled = skeleton.with_values(values)
        schedule = Schedule(horizon[None], jnp.sort(pm_times), jnp.full(len(pm_times), PM, jnp.int8))
        keys = jax.random.split(jax.random.key(0), PATHS)
        total = jax.vmap(lambda key: sample_path(filled, now, key, schedule, 1, MOST_FAILURES)[1])(keys).mean()
        return jnp.where(jnp.isfinite(total), total, jnp.nan)

    def of_state(value: Array) -> Stencil:
        return Stencil(STEP * jnp.where(value == 0, span / 20, jnp.abs(value)), jnp.where(value < 0, -jnp.inf, 0.0))

    skeleton, span = model.skeleton(), jnp.where(horizon > 0, horizon, 1e-6)
    of_time = Stencil(2 * STEP * span / (len(pm_times) + 1))
    stencils = parameter_stencils(model), jax.tree.map(of_state, now), of_time, of_time
    return with_wide_differences(mean, (model.values(), now, horizon, pm_times), stencils)
