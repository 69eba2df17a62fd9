"""Sums over runs of rows."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from . import loops


def running_sum(
    values: Float[Array, "rows"], reset: Bool[Array, "rows"], reverse: bool = False
) -> Float[Array, "rows"]:
    """Cumulative sums that begin again at each row where `reset` holds."""

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1], 0.0, total) + row[0]
        return total, total

    return loops.scan(step, jnp.zeros_like(values[0]), (values, reset), reverse=reverse)[1]


def run_totals(values: Float[Array, "rows"], opens: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """Each run's sum, in the row that `opens` it."""
    return running_sum(values, jnp.append(opens[1:], True), reverse=True)


def over_runs(values: Float[Array, "rows"], opens: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """In every row, the value in the row that `opens` its run."""
    opens = opens | (jnp.arange(len(opens)) == 0)
    return running_sum(jnp.where(opens, values, 0.0), opens)
