"""Derivatives of a maximum, by the implicit function theorem."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ..kernels.loops import varying_with
from .space import Coordinates

T = TypeVar("T")


def gate(is_open: Bool[Array, ""], tree: T) -> T:
    """The same values, through which derivatives pass only if it `is_open`. It selects, so it stops NaN as well."""
    return jax.tree.map(lambda v: jnp.where(is_open, v, lax.stop_gradient(v)) if eqx.is_inexact_array(v) else v, tree)


def differentiable_maximum(
    gradient: Callable[[Coordinates], Coordinates], x: Coordinates, movable: Bool[Array, "free"]
) -> Coordinates:
    """`x`, a zero of `gradient`, with derivatives in whatever `gradient` closes over.

    Coordinates that are not `movable` stay where they are, and so do directions in which the likelihood is flat.
    """
    x = lax.stop_gradient(x)

    def residual(y: Coordinates) -> Coordinates:
        return jnp.where(movable, gradient(jnp.where(movable, y, x)), x - y)

    def solve_linear(apply: Callable[[Coordinates], Coordinates], target: Coordinates) -> Coordinates:
        matrix = jax.vmap(apply)(varying_with(jnp.eye(len(x), dtype=x.dtype), x))
        matrix = jnp.where(jnp.all(jnp.isfinite(matrix)), matrix, jnp.eye(len(x), dtype=x.dtype))
        return jnp.linalg.pinv(matrix, hermitian=True) @ target

    return lax.custom_root(residual, x, lambda _, known: known, solve_linear)
