"""Bisection with a fixed number of steps, which can be traced and batched."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from . import loops

Points = Float[Array, "*points"]


def bisect(holds: Callable[[Points], Bool[Array, "*points"]], low: Points, width: float, steps: int) -> Points:
    """The last point of [low, low + width] at which `holds`, from below, to within width / 2**steps."""

    def halve(low: Points, step: Array) -> tuple[Points, None]:
        return jnp.where(holds(low + step), low + step, low), None

    return loops.scan(halve, low, jnp.asarray(width * 0.5 ** np.arange(1, steps + 1), low.dtype))[0]
