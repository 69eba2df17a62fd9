"""Present values at a continuous rate of discount."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float


def annuity(t: Float[Array, "*shape"], discount: Float[Array, ""]) -> Float[Array, "*shape"]:
    """∫ exp(-discount × s) ds from 0 to t, with its derivatives at a discount of 0."""
    power = discount * t
    small = power < 1e-4
    near, far = jnp.where(small, power, 0.0), jnp.where(small, 1.0, power)
    return t * jnp.where(small, 1 - near / 2 + near**2 / 6 - near**3 / 24, -jnp.expm1(-far) / far)
