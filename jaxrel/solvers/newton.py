"""Newton's method in a trust region. Each step is exactly one evaluation, so lanes of a batch stay in step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .driver import CONVERGED, MAX_STEPS, NON_FINITE, RUNNING, UNBOUNDED, Objective, Scalar, State, rounding
from .space import Coordinates

Matrix = Float[Array, "free free"]
BOUNDED_STEP = 0.15  # a probability's coordinate spans only [0, 1], so it moves less than a logarithm
FORWARD_MODE_SIZE = 4


def value_gradient_hessian(f: Callable[[Coordinates], Scalar], x: Coordinates) -> tuple[Scalar, Coordinates, Matrix]:
    """Few parameters use forward mode twice, which keeps nothing from one step of a scan to the next."""

    def gradient(x: Coordinates) -> tuple[Coordinates, tuple[Scalar, Coordinates]]:
        if len(x) <= FORWARD_MODE_SIZE:
            slope, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        else:
            value, slope = jax.value_and_grad(f)(x)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
    return value, slope, hessian


def _diagonalize(matrix: Matrix) -> tuple[Matrix, Coordinates, Coordinates]:
    """(M, d, raw) with M (matrix + E) M' = diag(d) > 0, and E = 0 if the matrix is positive definite.

    Gill, Murray and Wright's modified Cholesky. LAPACK would need a call per lane and could not repair pivots.
    """
    size = len(matrix)
    largest = jnp.max(jnp.abs(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5
    floor = 64 * jnp.finfo(matrix.dtype).eps * largest

    def eliminate(carry: tuple[Matrix, Matrix], j: Array) -> tuple[tuple[Matrix, Matrix], tuple[Scalar, Scalar]]:
        rest, inverse = carry
        raw = rest[j, j]
        column = jnp.where(jnp.arange(size) > j, rest[j], 0.0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(raw), jnp.max(column**2) / largest), floor)
        ratio = (column / pivot)[:, None]
        return (rest - ratio * column[None, :], inverse - ratio * inverse[j][None, :]), (pivot, raw)

    (_, inverse), (pivots, raws) = lax.scan(eliminate, (matrix, jnp.eye(size, dtype=matrix.dtype)), jnp.arange(size))
    return inverse, pivots, jnp.where(jnp.abs(raws) < floor, 0.0, raws)


def propose(gradient: Coordinates, curvature: Matrix, radius: Scalar) -> tuple[Coordinates, Scalar]:
    """A step of at most `radius` in each coordinate, and the gain it promises."""
    inverse, pivots, raws = _diagonalize(curvature)
    slope = jnp.sum(inverse * gradient[None, :], axis=1)
    reach = radius / jnp.max(jnp.abs(inverse), axis=1)
    # Where the function curves upwards, go on even if it is level: that is how saddles are left.
    along = jnp.where(raws < 0, jnp.where(slope < 0, -reach, reach), jnp.clip(slope / pivots, -reach, reach))
    step = jnp.sum(inverse * along[:, None], axis=0)
    shrink = jnp.minimum(1.0, radius / jnp.max(jnp.abs(step)))
    along = shrink * along
    return shrink * step, jnp.sum(slope * along - jnp.where(raws < 0, raws, pivots) * along**2 / 2)


class Memory(NamedTuple):
    trial: Coordinates
    promised: Scalar
    radius: Scalar
    gradient: Coordinates
    hessian: Matrix


@dataclass(frozen=True)
class Newton:
    drift_fails: bool  # whether a supremum that is only approached at infinity counts as unbounded
    round: int = 5
    first_round: int = 10

    def memory(self, x: Coordinates) -> Memory:
        one = jnp.ones((), x.dtype)
        return Memory(x, jnp.inf * one, one, jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype))

    def step(self, objective: Objective, state: State) -> State:
        trial, promised, radius, gradient, hessian = state.memory
        bounded = objective.space.bounded
        unit = jnp.where(bounded, BOUNDED_STEP, 1.0).astype(trial.dtype)
        first = state.loglik == -jnp.inf
        # EM can hand over a probability so small that the second derivative of its logarithm overflows.
        edge, margin = objective.space.edge_distance(trial), float(jnp.finfo(trial.dtype).tiny) ** 0.125
        trial = jnp.where(first & (edge > 0) & (edge < margin), objective.space.nudge(trial, margin), trial)
        loglik, new_gradient, new_hessian = objective.derivatives(trial)
        finite = jnp.isfinite(loglik + jnp.sum(new_gradient) + jnp.sum(new_hessian))
        accepted = finite & (loglik > state.loglik - rounding(loglik))

        taken = jnp.max(jnp.abs(trial - state.x) / unit)
        quality = jnp.where(accepted, (loglik - state.loglik) / promised, 0.0)
        resized = jnp.where(quality > 0.6, jnp.clip(2 * taken, radius, 4.0), radius)
        radius = jnp.where(first, radius, jnp.where(quality < 0.1, taken / 4, resized))
        x, loglik, gradient, hessian = jax.tree.map(
            lambda new, old: jnp.where(accepted, new, old),
            (trial, loglik, new_gradient, new_hessian),
            (state.x, state.loglik, gradient, hessian),
        )
        step, promised = propose(gradient * unit, -hessian * unit[:, None] * unit[None, :], radius)

        tol = objective.tol + rounding(loglik)
        length = jnp.max(jnp.abs(step))
        # A step cut short by a tiny region promises little wherever it is; only a level slope makes that a maximum.
        cramped = (length > radius / 2) & (jnp.max(jnp.abs(gradient * unit)) > 100 * jnp.sqrt(tol))
        done = (promised < tol) & ~cramped
        drifting = self.drift_fails & (jnp.max(jnp.where(bounded, 0.0, jnp.abs(step))) > 0.1 + 30 * jnp.sqrt(tol))
        escaped = jnp.max(jnp.abs(x)) > 0.9 * jnp.log(jnp.finfo(x.dtype).max)
        status = jnp.where(radius < 100 * jnp.finfo(x.dtype).eps, jnp.where(finite, MAX_STEPS, NON_FINITE), RUNNING)
        status = jnp.where(done, jnp.where(drifting, UNBOUNDED, CONVERGED), status)
        status = jnp.where(first & ~finite, NON_FINITE, jnp.where(escaped, UNBOUNDED, status))

        # The last, tiny step needs no check, and squares the error that is left.
        last = (status == CONVERGED) & (length < 1e-2)
        moved = x + step * unit
        memory = Memory(moved, promised, radius, gradient, hessian)
        return State(status, state.steps, jnp.where(last, loglik + promised, loglik), jnp.where(last, moved, x), memory)
