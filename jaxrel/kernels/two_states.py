"""The fast E step for two hidden states in continuous time.

In the eigenvectors' basis, a wait t multiplies one coordinate by 1 and the other by exp(-2 δ t), where 2 δ is the
distance between the eigenvalues. So a row costs one exponential, and the integrals over it have closed forms. That
basis can lose digits: such a lane reports a NaN log-likelihood, and its caller turns to log space.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import Scalar
from .exponential import times
from .lanes import scan_used
from .logspace import binary_floor, binary_scale

Matrix = Float[Array, "2 2"]
Pair = list[Scalar]
BOTH = range(2)


class Waits(NamedTuple):
    t: Float[Array, "rows"]
    failed: Bool[Array, "rows"]
    restarts: Bool[Array, "rows"] | None  # a new unit follows the row


class Slopes(NamedTuple):
    """Of the log-likelihood in the entries of two matrices; and the expected number of starts in each state."""

    loglik: Scalar
    starts: Float[Array, "2"]
    silent: Matrix
    failure: Matrix


def _eigen(silent: Matrix) -> tuple[Scalar, Scalar, Matrix, Matrix]:
    """The larger eigenvalue, the distance to the other, the eigenvectors as columns, and their inverse."""
    up, down, half = silent[0, 1], silent[1, 0], (silent[0, 0] - silent[1, 1]) / 2
    root = jnp.sqrt(half**2 + up * down)
    long = root + jnp.abs(half)
    up, down, one = up / long, down / long, jnp.ones_like(long)
    (a, b), (c, d) = basis = [
        [jnp.where(half >= 0, one, up), jnp.where(half >= 0, -up, one)],
        [jnp.where(half >= 0, down, one), jnp.where(half >= 0, one, -down)],
    ]
    largest = jnp.maximum(silent[0, 0], silent[1, 1]) + up * down * long
    return largest, 2 * root, jnp.array(basis), jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _dot(a: Pair, b: Pair) -> Scalar:
    return a[0] * b[0] + a[1] * b[1]


def _either(condition: Bool[Array, ""], first: Pair, second: Pair) -> Pair:
    return [jnp.where(condition, one, other) for one, other in zip(first, second, strict=True)]


def two_state_slopes(
    initial: Float[Array, "2"],
    silent: Matrix,
    failure: Matrix,
    rows: Waits,
    used: Int[Array, ""],
    alone: Bool[Array, ""] | bool,
) -> Slopes:
    """Rows past the first `used` have no time and no event. Where `alone` holds, the history starts in whichever state
    is likeliest, which is the exact maximum over the initial law."""
    largest, distance, basis, inverse = _eigen(silent)
    at_failure = times(times(inverse, failure), basis)
    by_row, by_column = ([[each[i, j] for j in BOTH] for i in BOTH] for each in (at_failure, at_failure.T))
    ones, begin = list(inverse[:, 0] + inverse[:, 1]), list(initial[0] * basis[0] + initial[1] * basis[1])

    def before_event(later: Pair, row: Waits) -> tuple[Pair, Pair, Scalar]:
        """The backward vector just after the row's event, and just before it; and a power of two near its size."""
        after = later if row.restarts is None else _either(row.restarts, [_dot(begin, later) * v for v in ones], later)
        size = binary_floor(jnp.abs(later[0]) + jnp.abs(later[1]))
        return after, _either(row.failed, [_dot(line, after) for line in by_row], after), size

    def backward(later: Pair, inputs: tuple[Waits, Scalar]) -> tuple[Pair, Pair]:
        _, before, size = before_event(later, inputs[0])
        return [before[0] / size, inputs[1] * before[1] / size], later

    decay = jnp.exp(-distance * rows.t)
    opening, laters = scan_used(backward, ones, (rows, decay), used, reverse=True)
    weights = basis[:, 0] * opening[0] + basis[:, 1] * opening[1]
    initial = jnp.where(alone, jnp.array([weights[0] >= weights[1], weights[0] < weights[1]]), initial)
    total = initial[0] * weights[0] + initial[1] * weights[1]

    def forward(carry: tuple, inputs: tuple[Waits, Scalar, Pair]) -> tuple[tuple, None]:
        (reached, waits, jumps, starts, doublings), (row, decay, later) = carry, inputs
        after, before, size = before_event(later, row)
        factor, exponent = binary_scale(size)
        reached, integrals = [each * factor for each in reached], [[row.t, 1 - decay], [1 - decay, row.t * decay]]
        waits = [[waits[i][j] + integrals[i][j] * reached[i] * before[j] for j in BOTH] for i in BOTH]
        waited = [reached[0], decay * reached[1]]
        jumps = [[jumps[i][j] + jnp.where(row.failed, waited[i] * after[j], 0.0) for j in BOTH] for i in BOTH]
        onward = _either(row.failed, [_dot(waited, line) for line in by_column], waited)
        if row.restarts is not None:
            mass = _dot(onward, ones)
            starts = [starts[j] + jnp.where(row.restarts, mass * later[j], 0.0) for j in BOTH]
            onward = _either(row.restarts, [mass * each for each in begin], onward)
        return (onward, waits, jumps, starts, doublings + exponent), None

    zero, first = jnp.zeros_like(total), list((initial[0] * basis[0] + initial[1] * basis[1]) / total)
    nothing, (factor, doublings) = [[zero, zero], [zero, zero]], binary_scale(total)
    carry = first, nothing, nothing, [zero] * 2 * (rows.restarts is not None), doublings
    (_, waits, jumps, starts, doublings), _ = scan_used(forward, carry, (rows, decay, laters), used)

    def in_states(matrix: Matrix) -> Matrix:
        return times(times(inverse.T, matrix), basis.T)

    in_waits = in_states(jnp.array(waits) / jnp.where(jnp.eye(2, dtype=bool), 1.0, distance))
    in_jumps, time, failures = in_states(jnp.array(jumps)), rows.t.sum(), rows.failed.sum()
    # The two passes agree, and account for all the time and failures, unless digits were lost.
    errors = jnp.abs(jnp.trace(in_waits) / time - 1) + jnp.abs(jnp.sum(failure * in_jumps) - failures) / (1 + failures)
    sound = (errors < jnp.finfo(total.dtype).eps ** 0.65) & (distance * time > 1e-5 * failures)
    loglik = jnp.log(total * factor) + math.log(2) * doublings.astype(total.dtype) + largest * time
    restarted = initial * (basis[:, 0] * starts[0] + basis[:, 1] * starts[1]) if starts else 0.0
    return Slopes(jnp.where(sound, loglik, jnp.nan), initial * weights / total + restarted, in_waits, in_jumps)
