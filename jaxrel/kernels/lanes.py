"""Keeping the lanes of a batch on the last axis."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

T = TypeVar("T")


def lanes_last(function: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap`, call `function` once with the batch on the last axis of every array, which it must broadcast over.

    `vmap` would put the batch first, and a sum over a short last axis does not vectorise. Not for reverse mode.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: list, *arguments: object) -> tuple[T, object]:
        def last(leaf: jax.Array, has_lanes: bool) -> jax.Array:
            return jnp.moveaxis(leaf, 0, -1) if has_lanes else jnp.broadcast_to(leaf[..., None], (*leaf.shape, size))

        results = wrapped(*jax.tree.map(last, list(arguments), list(batched)))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results), jax.tree.map(lambda _: True, results)

    return wrapped
