"""Derivatives of a mean over seeded paths.

Autodiff follows each path with its events in their order, so it misses the failures that cross a PM, and any other
jump. Differences over a wide step, with the same random numbers at each point, see them (Glasserman and Yao, "Some
Guidelines and Guarantees for Common Random Numbers"). Five central points leave an error of the step's fourth power.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PyTree

from ..arrays import Scalar
from .space import Domain

OFFSETS = np.arange(-2, 3)
# Row 2 + s has the weights of the first derivative from the points at OFFSETS + s. To one side, a polynomial through
# all five would magnify their noise sixfold, so a lower one is fitted.
WEIGHTS = np.array([np.linalg.pinv(np.vander(OFFSETS + s, 5 - abs(s), increasing=True))[1] for s in range(-2, 3)])
STEP = 0.02


class Stencil(NamedTuple):
    """The step in each entry of an array, and the range that the points must keep to."""

    step: Float[Array, "*shape"]
    low: Float[Array, "*shape"] | float = 0.0
    high: float = np.inf

    @classmethod
    def of(cls, domain: Domain, value: Float[Array, "*shape"]) -> "Stencil":
        if domain is Domain.REAL:
            return cls(jnp.full_like(value, STEP), -np.inf)
        if domain is Domain.POSITIVE:
            return cls(STEP * value)
        low, high = -np.inf if domain is Domain.AT_MOST_ONE else 0.0, np.inf if domain is Domain.NON_NEGATIVE else 1.0
        return cls(2 * STEP * jnp.maximum(jnp.abs(value), 0.05), low, high)

    def shift(self, value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """By how many steps the points move to one side, beside a boundary."""
        below, above = (jnp.floor(room / self.step) for room in (value - self.low, self.high - value))
        return jnp.clip(2 - below, 0, 2) - jnp.clip(2 - above, 0, 2)


def with_wide_differences(function: Callable[[PyTree], Scalar], inputs: PyTree, stencils: PyTree) -> Scalar:
    """`function(inputs)`, with derivatives of any order in either mode. It must close over nothing that is traced.

    `stencils` has a `Stencil` for each array of `inputs`.
    """
    leaves, structure = jax.tree.flatten(inputs)
    each = jax.tree.leaves(lax.stop_gradient(stencils), is_leaf=lambda part: isinstance(part, Stencil))
    grids = [(own.step + 0 * leaf, own.shift(leaf)) for own, leaf in zip(each, lax.stop_gradient(leaves), strict=True)]

    @jax.custom_jvp
    def value(leaves: list[Array], grids: list) -> Scalar:
        return function(jax.tree.unflatten(structure, leaves))

    def value_and_slope(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
        leaves, grids = primals
        moving = [n for n, tangent in enumerate(tangents[0]) if not isinstance(tangent, SymbolicZero)]
        centre, unravel = ravel_pytree([leaves[n] for n in moving])
        step, shift = (ravel_pytree([grids[n][part] for n in moving])[0] for part in range(2))

        def moved(change: Float[Array, "inputs"]) -> Scalar:
            new = dict(zip(moving, unravel(centre + change), strict=True))
            return value([new.get(n, leaf) for n, leaf in enumerate(leaves)], grids)

        size, weights = len(centre), jnp.asarray(WEIGHTS, centre.dtype)[shift.astype(int) + 2]
        changes = ((OFFSETS[None] + shift[:, None]) * step[:, None])[:, :, None] * jnp.eye(size)[:, None]
        around = lax.map(moved, changes.reshape(size * len(OFFSETS), size)).reshape(size, len(OFFSETS))
        slopes = jnp.sum(weights * around, axis=1) / step
        # Where the value is not finite, it is some other branch of the caller's that counts.
        slopes = jnp.where(jnp.isfinite(around).any(axis=1), slopes, 0.0)
        return value(leaves, grids), slopes @ ravel_pytree([tangents[0][n] for n in moving])[0]

    value.defjvp(value_and_slope, symbolic_zeros=True)
    return value(leaves, grids)
