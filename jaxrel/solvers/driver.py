"""The state every solver shares, and the one loop that runs them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from ..arrays import Scalar
from ..kernels import loops
from .space import Coordinates, Space

CONVERGED, MAX_STEPS, TOO_LITTLE_DATA, UNBOUNDED, NON_FINITE = range(5)
STATUS_WORDS = ("converged", "max_steps", "too_little_data", "unbounded", "non_finite")
RUNNING, PASSED_ON = 5, 6  # never reported: a solver is at work, or has left the lane to the next one


class State(NamedTuple):
    status: Int[Array, ""]
    steps: Int[Array, ""]
    loglik: Scalar
    x: Coordinates  # the best point so far
    memory: PyTree  # the solver's own


class Objective(NamedTuple):
    """A function to maximise, in the forms that solvers ask for."""

    space: Space
    tol: Scalar
    value: Callable[[Coordinates], Scalar]
    derivatives: Callable[[Coordinates], tuple[Scalar, Coordinates, Float[Array, "free free"]]]
    em_step: Callable[[Coordinates], tuple[Scalar, Coordinates]]  # the value at x, and the next point
    runaway: Callable[[Coordinates], Bool[Array, ""]]  # whether x is already on its way up a spike


class Solver(Protocol):
    @property
    def round(self) -> int:
        """Steps that a batch takes between repackings."""

    @property
    def first_round(self) -> int:
        """Steps before the first repacking: about as many as most lanes need."""

    def __hash__(self) -> int: ...

    def memory(self, x: Coordinates) -> PyTree: ...

    def memory_size(self, free: int) -> int: ...

    def step(self, objective: Objective, state: State) -> State: ...


@dataclass(frozen=True)
class Evaluation:
    """The solver for a model with nothing to estimate."""

    round: int = 1
    first_round: int = 1

    def memory(self, x: Coordinates) -> Scalar:
        return jnp.zeros((), x.dtype)

    def memory_size(self, free: int) -> int:
        return 1

    def step(self, objective: Objective, state: State) -> State:
        loglik = objective.value(state.x)
        return state._replace(status=jnp.where(jnp.isfinite(loglik), CONVERGED, NON_FINITE), loglik=loglik)


def rounding(loglik: Scalar) -> Scalar:
    """Changes in log-likelihood smaller than this cannot be told from rounding."""
    return 8 * jnp.finfo(loglik.dtype).eps * (1 + jnp.abs(jnp.where(jnp.isfinite(loglik), loglik, 0.0)))


def take_over(solver: Solver, state: State) -> State:
    """The state in which `solver` begins the lanes that were passed on to it."""
    begun = state._replace(
        status=jnp.int32(RUNNING), loglik=jnp.full_like(state.loglik, -jnp.inf), memory=solver.memory(state.x)
    )
    return jax.tree.map(lambda new, old: jnp.where(state.status == PASSED_ON, new, old), begun, state)


def one_step(solver: Solver, objective: Objective, state: State, max_steps: Int[Array, ""]) -> State:
    state = solver.step(objective, state._replace(steps=state.steps + 1))
    exhausted = (state.status >= RUNNING) & (state.steps >= max_steps)
    status = jnp.where(objective.runaway(state.x), UNBOUNDED, jnp.where(exhausted, MAX_STEPS, state.status))
    return state._replace(status=status.astype(jnp.int32))


def run(solver: Solver, objective: Objective, state: State, until: Int[Array, ""], max_steps: Int[Array, ""]) -> State:
    """Step until the solver stops or the step count reaches `until`."""
    step = functools.partial(one_step, solver, objective, max_steps=max_steps)
    return loops.while_loop(lambda state: (state.status == RUNNING) & (state.steps < until), step, state)
