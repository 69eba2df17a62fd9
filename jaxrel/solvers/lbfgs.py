"""Optax's L-BFGS, which brings a model with many parameters near its maximum before any Hessian is paid for."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from .driver import PASSED_ON, RUNNING, Objective, State
from .space import Coordinates

if TYPE_CHECKING:
    import optax


def _optimizer() -> "optax.GradientTransformationExtraArgs":
    import optax  # slow to import, and few fits need it

    return optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(max_backtracking_steps=30))


@dataclass(frozen=True)
class LimitedMemoryBFGS:
    budget: int = 200
    round: int = 20
    first_round: int = 40

    def memory(self, x: Coordinates) -> "optax.OptState":
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), _optimizer().init(x))

    def memory_size(self, free: int) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda: self.memory(jnp.zeros(free)))))

    def step(self, objective: Objective, state: State) -> State:
        def loss(x: Coordinates) -> jax.Array:
            return -objective.value(x)

        value, gradient = jax.value_and_grad(loss)(state.x)
        update, memory = _optimizer().update(gradient, state.memory, state.x, value=value, grad=gradient, value_fn=loss)
        memory = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), memory, state.memory)
        going = jnp.all(jnp.isfinite(update)) & (-value - state.loglik > 1e-3) & (state.steps < self.budget)
        x = jnp.where(going, state.x + update, state.x)
        return State(jnp.where(going, RUNNING, PASSED_ON), state.steps, -value, x, memory)
