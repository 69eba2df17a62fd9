"""Sums over runs of rows."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float


def running_sum(values: Float[Array, "rows"], reset: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """Cumulative sums that begin again at each row where `reset` holds."""

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        total = jnp.where(row[1], 0.0, total) + row[0]
        return total, total

    return lax.scan(step, jnp.zeros_like(values[0]), (values, reset))[1]
