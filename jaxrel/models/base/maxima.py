"""The order in which hidden causes are reported."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...solvers.space import Space
from .model import Model

M = TypeVar("M", bound=Model)


def in_order(model: M, mean_life: Float[Array, "causes"], named: Float[Array, "causes"] | None, space: Space) -> M:
    """Shortest mean life first. Causes that the data name keep their places, and given values are never moved."""
    named = jnp.zeros(len(mean_life), bool) if named is None else named > 0
    order = jnp.lexsort((jnp.where(named, 0.0, mean_life), named))[jnp.argsort(jnp.argsort(named))]
    old = model.values()
    new = {name: value[order] if value.ndim else value for name, value in old.items()}
    if "transition" in new:
        new["transition"] = new["transition"][:, order]
    held = [slot for slot in space.slots if not slot.derived and not all(slot.free)]
    allowed = jnp.all(jnp.array([jnp.all(slot.mask | (old[slot.name] == new[slot.name])) for slot in held], bool))
    return model.with_values({name: jnp.where(allowed, new[name], old[name]) for name in old})
