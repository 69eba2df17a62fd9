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

from .exponential import times
from .lanes import scan_used
from .logspace import binary_scale

Scalar = Float[Array, ""]
Matrix = Float[Array, "2 2"]
Pair = list[Scalar]
BOTH = range(2)


class Waits(NamedTuple):
    t: Float[Array, "rows"]
    failed: Bool[Array, "rows"]
    restarts: Bool[Array, "rows"] | None  # a new unit follows the row


class Totals(NamedTuple):
    used: Int[Array, ""]  # rows; the rest have no time and no event
    time: Scalar
    failures: Scalar


class Slopes(NamedTuple):
    loglik: Scalar
    starts: Float[Array, "2"]  # expected in each state
    silent: Matrix  # the slopes of the log-likelihood in that matrix
    failures: Float[Array, "2"]  # expected from each state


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
    totals: Totals,
    alone: Bool[Array, ""] | bool,
) -> Slopes:
    """Where `alone` holds, the history starts in whichever state
    is likeliest, which is the exact maximum over the initial law."""
    (largest, distance, basis, inverse), (used, time, failures) = _eigen(silent), totals
    at_failure = times(times(inverse, failure), basis)
    by_row, by_column = ([[each[i, j] for j in BOTH] for i in BOTH] for each in (at_failure, at_failure.T))
    ones, begin = list(inverse[:, 0] + inverse[:, 1]), list(initial[0] * basis[0] + initial[1] * basis[1])

    def backward(carry: tuple[Pair, Array], row: Waits) -> tuple[tuple, tuple]:
        later, doublings = carry
        after = later if row.restarts is None else _either(row.restarts, [_dot(begin, later) * v for v in ones], later)
        # Rescaling by the previous row's size keeps this row's operations independent of each other.
        factor, exponent = binary_scale(jnp.abs(later[0]) + jnp.abs(later[1]))
        before = [each * factor for each in _either(row.failed, [_dot(line, after) for line in by_row], after)]
        decay = jnp.exp(-distance * row.t)
        kept = before, decay, factor, None if row.restarts is None else later
        return ([before[0], decay * before[1]], doublings + exponent), kept

    zero = jnp.zeros_like(distance)
    (opening, doublings), kept = scan_used(backward, (ones, binary_scale(zero + 1)[1]), rows, used, reverse=True)
    weights = basis[:, 0] * opening[0] + basis[:, 1] * opening[1]
    initial = jnp.where(alone, jnp.array([weights[0] >= weights[1], weights[0] < weights[1]]), initial)
    total = initial[0] * weights[0] + initial[1] * weights[1]
    in_first = list(inverse[:, 0]), list(basis[0])

    def forward(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
        (reached, waits, failed, starts), (row, (before, decay, factor, later)) = carry, inputs
        integrals, waited = [[row.t, 1 - decay], [1 - decay, row.t * decay]], [reached[0], decay * reached[1]]
        waits = [[waits[i][j] + integrals[i][j] * reached[i] * before[j] for j in BOTH] for i in BOTH]
        failed += jnp.where(row.failed, _dot(waited, in_first[0]) * _dot(in_first[1], before), 0.0)
        onward = [each * factor for each in _either(row.failed, [_dot(waited, line) for line in by_column], waited)]
        if row.restarts is not None:
            mass = _dot(onward, ones)
            starts = [starts[j] + jnp.where(row.restarts, mass * later[j], 0.0) for j in BOTH]
            onward = _either(row.restarts, [mass * each for each in begin], onward)
        return (onward, waits, failed, starts), None

    first = list((initial[0] * basis[0] + initial[1] * basis[1]) / total)
    carry = first, [[zero, zero], [zero, zero]], zero, [zero] * 2 * (rows.restarts is not None)
    (_, waits, failed, starts), _ = scan_used(forward, carry, (rows, kept), used)
    waits = jnp.array(waits) / jnp.where(jnp.eye(2, dtype=bool), 1.0, distance)
    # The two passes agree, and account for all the time, unless digits were lost.
    eps = jnp.finfo(total.dtype).eps
    sound = (jnp.abs(jnp.trace(waits) - time) <= eps**0.65 * time) & (distance * time >= 1e-5 * failures)
    factor, exponent = binary_scale(total)
    loglik = jnp.log(total * factor) + math.log(2) * (doublings + exponent).astype(total.dtype) + largest * time
    restarted = initial * (basis[:, 0] * starts[0] + basis[:, 1] * starts[1]) if starts else 0.0
    return Slopes(
        jnp.where(sound, loglik, jnp.nan),
        initial * weights / total + restarted,
        times(times(inverse.T, waits), basis.T),
        jnp.stack([failed, failures - failed]),
    )
