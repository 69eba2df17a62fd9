"""Newton's method in a trust region. Each step is exactly one evaluation, so lanes of a batch stay in step."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..arrays import A
from ..data.table import library_of
from ..kernels import loops
from ..runtime.devices import target
from .driver import CONVERGED, MAX_STEPS, NON_FINITE, RUNNING, UNBOUNDED, Objective, Scalar, State, rounding
from .space import Coordinates, Space

Matrix = Float[Array, "free free"]
BOUNDED_STEP = 0.15  # a probability's coordinate spans only [0, 1], so it moves less than a logarithm
LOW_CUTOFF, HIGH_CUTOFF = 0.1, 0.6  # of the actual reduction over the predicted: the region shrinks, or grows
FORWARD_MODE_SIZE, COLUMNS, UNROLLED_SIZE = 4, 32, 12


def value_gradient_hessian(
    f: Callable[[Coordinates], Scalar], x: Coordinates, forward: bool = True
) -> tuple[Scalar, Coordinates, Matrix]:
    """Few parameters may use `forward` mode twice, which keeps nothing from one step of a scan to the next."""

    def gradient(x: Coordinates) -> tuple[Coordinates, tuple[Scalar, Coordinates]]:
        if forward and len(x) <= FORWARD_MODE_SIZE:
            slope, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        else:
            value, slope = jax.value_and_grad(f)(x)
        return slope, (value, slope)

    if len(x) <= COLUMNS:
        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(x)
        return value, slope, hessian
    # A few columns at a time, because reverse mode keeps the whole recursion for each.
    directions = jnp.eye(len(x) + -len(x) % COLUMNS, len(x), dtype=x.dtype)
    _, hessian, (values, slopes) = lax.map(
        lambda direction: jax.jvp(gradient, (x,), (direction,), has_aux=True), directions, batch_size=COLUMNS
    )
    return values[0], slopes[0], hessian[: len(x)]


def _modified_cholesky(matrix: Float[A, "free free *lanes"]) -> tuple[A, A, A]:
    """(M, d, raw) with M (matrix + E) M' = diag(d) > 0, and E = 0 if the matrix is positive definite.

    Gill, Murray and Wright's factorisation. LAPACK would need a call per lane and could not repair pivots.
    """
    xp, size, limits = library_of(matrix), len(matrix), np.finfo(matrix.dtype)
    index = xp.arange(size).reshape(size, *[1] * (matrix.ndim - 2))
    largest = xp.max(xp.abs(matrix), axis=(0, 1)) + limits.tiny**0.5
    floor = 64 * limits.eps * largest

    def eliminate(carry: tuple[A, A, A, A], j: int) -> tuple[A, A, A, A]:
        rest, inverse, pivots, raws = carry
        raw, column = rest[j, j], xp.where(index > j, rest[j], 0.0)
        pivot = xp.maximum(xp.maximum(xp.abs(raw), xp.max(column**2, axis=0) / largest), floor)
        ratio, here = (column / pivot)[:, None], index == j
        rest, inverse = rest - ratio * column[None], inverse - ratio * inverse[j][None]
        return rest, inverse, xp.where(here, pivot, pivots), xp.where(here, raw, raws)

    first = matrix, (index[:, None] == index[None]) + xp.zeros_like(matrix), matrix[0], matrix[0]
    if xp is np or (target().accelerator and size <= UNROLLED_SIZE):  # a GPU would launch kernels for each iteration
        _, inverse, pivots, raws = functools.reduce(eliminate, range(size), first)
    else:
        _, inverse, pivots, raws = loops.fori_loop(0, size, lambda j, carry: eliminate(carry, j), first)
    return inverse, pivots, xp.where(xp.abs(raws) < floor, 0.0, raws)


def newton_step(
    gradient: Float[A, "free *lanes"], curvature: Float[A, "free free *lanes"], radius: Float[A, "*lanes"]
) -> tuple[Float[A, "free *lanes"], Float[A, "*lanes"]]:
    """A step of at most `radius` in each coordinate, and its predicted reduction in the negative log-likelihood.

    `curvature` is minus the Hessian. The arrays are JAX's for one lane, or NumPy's with lanes on a last axis.
    """
    xp, (inverse, pivots, raws) = library_of(gradient), _modified_cholesky(curvature)
    slope = xp.sum(inverse * gradient[None], axis=1)
    reach = radius / xp.max(xp.abs(inverse), axis=1)
    # Where the function curves upwards, go on even if it is level: that is how saddles are left.
    along = xp.where(raws < 0, xp.where(slope < 0, -reach, reach), xp.clip(slope / pivots, -reach, reach))
    step = xp.sum(inverse * along[:, None], axis=0)
    shrink = xp.minimum(1.0, radius / xp.max(xp.abs(step), axis=0))
    along = shrink * along
    return shrink * step, xp.sum(slope * along - xp.where(raws < 0, raws, pivots) * along**2 / 2, axis=0)


class Memory(NamedTuple):
    trial: Coordinates
    predicted_reduction: Scalar
    radius: Scalar
    gradient: Coordinates
    hessian: Matrix


def _off_the_brink(space: Space, x: Coordinates) -> Coordinates:
    """EM can hand over a probability so small that the second derivative of its logarithm overflows."""
    distance, margin = space.edge_distance(x), float(jnp.finfo(x.dtype).tiny) ** 0.125
    return jnp.where((distance > 0) & (distance < margin), space.nudge(x, margin), x)


def updated_radius(radius: A, taken: A, reduction_ratio: A, largest: float = 4.0) -> A:
    """By the actual reduction over the predicted one (Nocedal and Wright, "Numerical Optimization", chapter 4)."""
    xp = library_of(radius)
    grown = xp.where(reduction_ratio > HIGH_CUTOFF, xp.clip(2 * taken, radius, largest), radius)
    return xp.where(reduction_ratio < LOW_CUTOFF, taken / 4, grown)


def _at_a_maximum(
    step: Coordinates, slope: Coordinates, predicted_reduction: Scalar, radius: Scalar, tol: Scalar
) -> Array:
    """A step cut short by a tiny region promises little wherever it is; only a level slope makes that a maximum."""
    cramped = (jnp.max(jnp.abs(step)) > radius / 2) & (jnp.max(jnp.abs(slope)) > 100 * jnp.sqrt(tol))
    return (predicted_reduction < tol) & ~cramped


@dataclass(frozen=True)
class Newton:
    drift_fails: bool  # whether a supremum that is only approached at infinity counts as unbounded
    # These two only schedule the steps, so they call for no other program.
    round: int = field(default=5, compare=False, repr=False)
    first_round: int = field(default=10, compare=False, repr=False)

    def memory(self, x: Coordinates) -> Memory:
        one = jnp.ones((), x.dtype)
        return Memory(x, jnp.inf * one, one, jnp.zeros_like(x), jnp.zeros((len(x), len(x)), x.dtype))

    def memory_size(self, free: int) -> int:
        return free * (free + 2) + 2

    def step(self, objective: Objective, state: State) -> State:
        """Judge the point that was proposed last time, and propose the next."""
        memory, space, first = state.memory, objective.space, state.loglik == -jnp.inf
        unit, limits = jnp.where(space.bounded, BOUNDED_STEP, 1.0).astype(state.x.dtype), jnp.finfo(state.x.dtype)

        trial = jnp.where(first, _off_the_brink(space, memory.trial), memory.trial)
        tried = (trial, *objective.derivatives(trial))
        finite = jnp.isfinite(sum(jnp.sum(each) for each in tried[1:]))
        accepted = finite & (tried[1] > state.loglik - rounding(tried[1]))
        gain, taken = tried[1] - state.loglik, jnp.max(jnp.abs(trial - state.x) / unit)
        radius = jnp.where(
            first,
            memory.radius,
            updated_radius(memory.radius, taken, jnp.where(accepted, gain / memory.predicted_reduction, 0.0)),
        )
        kept = (state.x, state.loglik, memory.gradient, memory.hessian)
        x, loglik, gradient, hessian = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), tried, kept)

        step, predicted_reduction = newton_step(gradient * unit, -hessian * unit[:, None] * unit[None, :], radius)
        tol = objective.tol + rounding(loglik)
        # Long steps that gain nothing lead to a supremum at infinity.
        outward = jnp.where(space.bounded | space.vanishing, 0.0, jnp.abs(step))
        # So do steps that are cut short only because a parameter's square would overflow.
        walled = (jnp.max(jnp.abs(x)) > 0.49 * jnp.log(limits.max)) & (jnp.max(jnp.abs(step)) > radius / 2)
        drifting = self.drift_fails & (walled | (jnp.max(outward) > 0.1 + 30 * jnp.sqrt(tol)))
        endings: list[tuple[Array, Array | int]] = [  # the last that holds decides
            (radius < 100 * limits.eps, jnp.where(finite, MAX_STEPS, NON_FINITE)),
            (
                _at_a_maximum(step, gradient * unit, predicted_reduction, radius, tol),
                jnp.where(drifting, UNBOUNDED, CONVERGED),
            ),
            (jnp.max(jnp.abs(x)) > 0.9 * jnp.log(limits.max), UNBOUNDED),
            (first & ~finite, NON_FINITE),
        ]
        status = jnp.asarray(RUNNING)
        for holds, outcome in endings:
            status = jnp.where(holds, outcome, status)

        # The last, tiny step needs no check, and squares the error that is left.
        # A derived parameter can jump at a boundary, though.
        smooth = not any(slot.derived for slot in space.slots) or jnp.all(space.edge_distance(x) > 1e-2)
        last, moved = (status == CONVERGED) & (jnp.max(jnp.abs(step)) < 1e-2) & smooth, x + step * unit
        memory = Memory(moved, predicted_reduction, radius, gradient, hessian)
        return State(
            status,
            state.steps,
            jnp.where(last, loglik + predicted_reduction, loglik),
            jnp.where(last, moved, x),
            memory,
        )
