"""Expectations under Poisson, binomial and negative binomial laws, summed outwards from the mode.

Weights come from the ratio of neighbouring terms and are normalised by their own sum, so no factorial is formed and
the error does not grow with the mean. Windows leave out less than 1e-13 (Bernstein's inequality), and their cost
grows as the standard deviation.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from . import loops

Points = Float[Array, "points"]
Places = Int[Array, "points"]
Table = Float[Array, "stages"]  # its last value holds for every later index
CHUNK = 512


def half_width(variance: Float[Array, "..."] | float) -> Float[Array, "..."]:
    return 7.8 * jnp.sqrt(variance) + 22


def _look_up(table: Table, index: Places) -> Points:
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def _outwards(mode: Points, width: Array, odds: Callable[[Points], tuple[Points, Points]], value: Callable) -> Points:
    """The mean of value(n) when P(n + 1) / P(n) is the quotient of odds(n)."""
    centre = mode.astype(jnp.int32)

    def step(n: Array, carry: tuple) -> tuple:
        up, down, total, weight = carry
        over, under = odds(mode + (n - 1))
        up = up * jnp.maximum(over, 0.0) / under
        over, under = odds(mode - n)
        down = jnp.where(mode >= n, down * under / over, 0.0)
        return up, down, total + up * value(centre + n) + down * value(centre - n), weight + up + down

    ones = jnp.ones_like(mode)
    _, _, total, weight = loops.fori_loop(
        1, jnp.max(width).astype(jnp.int32) + 1, step, (ones, ones, value(centre), ones)
    )
    return total / weight


def _in_chunks(function: Callable[[Points], Points], x: Points) -> Points:
    """Chunks stay in cache, and each stops at its own widest window."""
    if len(x) <= CHUNK:
        return function(x)
    return lax.map(function, jnp.pad(x, (0, -len(x) % CHUNK)).reshape(-1, CHUNK)).reshape(-1)[: len(x)]


@jax.custom_jvp
def poisson_mean(table: Table, x: Points) -> Points:
    """E table[N] for N ~ Poisson(x). Differentiable in x."""

    def chunk(x: Points) -> Points:
        return _outwards(jnp.floor(x), half_width(x), lambda n: (x, n + 1), lambda n: _look_up(table, n))

    # Beyond this the whole window lies on the table's last value.
    farthest = len(table) + 4 * half_width(len(table) + 50.0)
    return jnp.where(jnp.isnan(x), jnp.nan, _in_chunks(chunk, jnp.clip(jnp.nan_to_num(x), 0.0, farthest)))


@poisson_mean.defjvp
def _poisson_mean_jvp(primals: tuple, tangents: tuple) -> tuple[Points, Points]:
    table, x = primals
    return poisson_mean(table, x), poisson_mean(jnp.diff(table, append=table[-1:]), x) * tangents[1]


def binomial_mean(first: Table, second: Table, trials: Points, p: Float[Array, ""]) -> Points:
    """E first[J] * second[n - J] for J ~ Binomial(n, p), for each n in `trials`."""

    def chunk(n: Points) -> Points:
        whole = n.astype(jnp.int32)
        return _outwards(
            jnp.minimum(jnp.floor((n + 1) * p), n),
            half_width(n * p * (1 - p)),
            lambda j: ((n - j) * p, (j + 1) * (1 - p)),
            lambda j: _look_up(first, j) * _look_up(second, whole - j),
        )

    return _in_chunks(chunk, trials)


def negative_binomial_mean(table: Table, successes: Points, p: Float[Array, ""]) -> Points:
    """E table[J] for J failures before each number of `successes`, when a trial succeeds with probability p."""

    def chunk(k: Points) -> Points:
        k = jnp.maximum(k, 1.0)
        width = half_width(k * (1 - p) / p**2) + 22 / p
        odds = lambda j: ((j + k) * (1 - p), j + 1)  # noqa: E731
        return _outwards(jnp.floor((k - 1) * (1 - p) / p), width, odds, lambda j: _look_up(table, j))

    return _in_chunks(chunk, successes)
