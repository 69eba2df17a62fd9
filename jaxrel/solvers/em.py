"""EM accelerated by SQUAREM (Varadhan and Roland, "Simple and Globally Convergent Methods for Accelerating the
Convergence of Any EM Algorithm"), arranged so that each step is exactly one E step."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from .driver import CONVERGED, PASSED_ON, RUNNING, Objective, Scalar, State, rounding
from .space import Coordinates


class Memory(NamedTuple):
    stage: Int[Array, ""]  # 0 and 1 are plain EM steps; 2 tries the extrapolation
    trial: Coordinates
    fallback: Coordinates
    cycle_loglik: Scalar
    reach: Scalar  # the longest extrapolation allowed


@dataclass(frozen=True)
class AcceleratedEM:
    """Never goes down. A lane that underflows, stalls or outlasts `budget` steps is passed on."""

    budget: int
    final: bool  # whether EM's fixed point is the answer, or only a start for the next solver
    round: int = field(default=12, compare=False, repr=False)
    first_round: int = field(default=24, compare=False, repr=False)

    def memory(self, x: Coordinates) -> Memory:
        return Memory(jnp.int32(0), x, x, jnp.array(-jnp.inf, x.dtype), jnp.array(4.0, x.dtype))

    def memory_size(self, free: int) -> int:
        return 2 * free + 3

    def step(self, objective: Objective, state: State) -> State:
        stage, trial, fallback, cycle_loglik, reach = state.memory
        loglik, mapped = objective.em_step(trial)
        usable = jnp.isfinite(loglik) & jnp.all(jnp.isfinite(mapped))
        accepted = usable & (loglik >= state.loglik - 16 * rounding(loglik))

        change, second_difference = trial - state.x, mapped - 2 * trial + state.x
        wanted = jnp.sqrt(jnp.sum(change**2) / jnp.sum(second_difference**2))
        length = jnp.clip(jnp.where(jnp.isnan(wanted), 1.0, wanted), 1.0, reach)
        leap = state.x + 2 * length * change + length**2 * second_difference
        grown = jnp.where((stage == 1) & (wanted >= reach), 4 * reach, reach)

        # A tiny probability that is growing gains nothing yet, but this is no maximum.
        distance = objective.space.edge_distance
        leaving = jnp.any(distance(mapped) > 1.001 * distance(trial) + 1e-12)
        tol = objective.tol if self.final else jnp.maximum(objective.tol, 1e-4)
        settled = accepted & (stage == 1) & (loglik - cycle_loglik < tol + rounding(loglik)) & ~leaving
        stuck = (~accepted & (stage != 2)) | (state.steps >= self.budget)
        status = jnp.where(settled, CONVERGED if self.final else PASSED_ON, jnp.where(stuck, PASSED_ON, RUNNING))

        memory = Memory(
            stage=jnp.where(stage == 2, 0, stage + 1),
            trial=jnp.where(stage == 1, leap, jnp.where(accepted, mapped, fallback)),
            fallback=mapped,
            cycle_loglik=jnp.where(stage == 1, loglik, cycle_loglik),
            reach=jnp.where(accepted, jnp.minimum(grown, 1e4), jnp.maximum(reach / 8, 2.0)),
        )
        best = jnp.where(accepted, trial, state.x)
        return State(status, state.steps, jnp.where(accepted, loglik, state.loglik), best, memory)
