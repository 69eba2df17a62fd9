"""exp(A t), for a matrix A whose entries off the diagonal are not negative, at many times t.

It is by uniformisation: with P = I + A / ν, exp(A t) = exp(-ν t) Σ (ν t)ⁿ Pⁿ / n!. No term is negative, so every entry
keeps its relative accuracy, and the derivatives are those of a polynomial, even where two rates are equal. A long time
is halved until the series is short, and the result is squared again in log space, so that nothing underflows.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float

from . import loops
from .log_prob import LogProb

T = TypeVar("T")
Matrices = Float[Array, "*times states states"]
Times = Float[Array, "*times"]
# The terms of the series, and the greatest ν t for which the rest is below rounding.
# The first is for one matrix, whose powers serve all times.
SHARED, OWN = (64, 17.0), (20, 1.2)
RUNGS = (4, 36)  # squarings, which are done or skipped together. After more, rounding would be all that was left.


@custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The same for all lanes of a `vmap`, so that a branch on it is still skipped there."""
    return flag


@_in_any_lane.def_vmap
def _(size: int, batched: list, flag: Array) -> tuple[Array, bool]:
    return _in_any_lane(flag.any()), False


def times(a: Matrices, b: Matrices) -> Matrices:
    """Their product. A library's would take longer over each call than over such small matrices."""
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _powers_of(x: Times, count: int) -> tuple[Float[Array, "count *times"], Times]:
    """The first `count`, from the 0th; and the next. A loop, since XLA is slow to join long rows."""
    following, first = loops.scan(lambda power, _: (power * x, power), jnp.ones_like(x), np.arange(count))
    return first, following


def _series(step: Matrices, share: Times) -> Matrices:
    """Σ (reach × share)ⁿ Pⁿ / n!, for shares of at most 1."""
    identity = jnp.eye(step.shape[-1], dtype=step.dtype)
    if step.ndim > 2:
        (count, reach), step = OWN, step * share[..., None, None]
        orders = np.arange(count - 1, 0, -1, dtype=step.dtype)
        return loops.scan(
            lambda total, n: (identity + reach / n * times(step, total), None), identity + 0 * step, orders
        )[0]
    (count, reach), powers = SHARED, identity[None]
    while len(powers) < count:
        powers, step = jnp.concatenate([powers, times(powers, step)]), times(step, step)
    low, stride = _powers_of(share, math.isqrt(count))
    monomials = (_powers_of(stride, len(low))[0][:, None] * low).reshape(count, *share.shape)
    coefficients = np.array([reach**n / math.factorial(n) for n in range(count)], step.dtype)
    found = jnp.tensordot(coefficients[:, None, None] * powers, monomials, (0, 0), precision="highest")
    return jnp.moveaxis(found, (0, 1), (-2, -1))


def _halved(generator: Matrices, t: Times) -> tuple[Matrices, Times, Times]:
    """For a time short enough: the exponential, less a factor whose log follows; and how often that time was halved."""
    reach, limits = (SHARED if generator.ndim == 2 else OWN)[1], jnp.finfo(t.dtype)
    fastest = lax.stop_gradient(jnp.max(-jnp.diagonal(generator, axis1=-2, axis2=-1), axis=-1))
    fastest = jnp.where(fastest > limits.tiny**0.5, fastest, limits.tiny**0.25)
    span = jnp.minimum(fastest * t / reach, 2.0 ** sum(RUNGS))
    halvings = lax.stop_gradient(jnp.ceil(jnp.log2(jnp.maximum(span, 1))))
    share, step = (
        span * jnp.exp2(-halvings),
        jnp.eye(generator.shape[-1], dtype=t.dtype) + generator / fastest[..., None, None],
    )
    return _series(step, share), -reach * share, halvings


def _squared(square: Callable[[T], T], matrices: T, halvings: Times) -> T:
    """Each of the `matrices`, as often as its time was halved."""

    def once(matrices: T, number: Array) -> tuple[T, None]:
        more = (number < halvings)[..., None, None]
        return jax.tree.map(lambda new, old: jnp.where(more, new, old), square(matrices), matrices), None

    def from_rung(rung: int, matrices: T) -> T:
        if rung == len(RUNGS):
            return matrices
        numbers = sum(RUNGS[:rung]) + np.arange(RUNGS[rung])
        climb = jax.checkpoint(lambda each: from_rung(rung + 1, loops.scan(once, each, numbers)[0]))
        return lax.cond(_in_any_lane(jnp.any(halvings > numbers[0])), climb, lambda each: each, matrices)

    return from_rung(0, matrices)


def log_exponential(generator: Matrices, t: Times) -> LogProb:
    """Exact for any time. The `generator` is one matrix, or one for each time."""
    series, log_factor, halvings = _halved(generator, t)
    return _squared(lambda each: each.dot(each), LogProb.of(series).times_exp(log_factor[..., None, None]), halvings)


def scaled_exponential(generator: Matrices, t: Times) -> tuple[Matrices, Times]:
    """Quicker: each matrix less a factor, and the log of that. Entries far below a matrix's largest are lost."""
    series, log_factor, halvings = _halved(generator, t)

    def square(each: tuple[Matrices, Matrices]) -> tuple[Matrices, Matrices]:
        top = lax.stop_gradient(each[0].max(axis=(-2, -1), keepdims=True))
        return times(each[0] / top, each[0] / top), 2 * (each[1] + jnp.log(top))

    series, log_factor = _squared(square, (series, log_factor[..., None, None]), halvings)
    return series, log_factor[..., 0, 0]


def matrix_exponential(generator: Matrices, t: Times) -> Matrices:
    """exp(generator × t), with finite derivatives at equal rates, at t = 0, and after any time.

    Args:
        generator: A square matrix with no negative entry off its diagonal; or a stack of them.
        t: Times, which broadcast with that stack.

    Returns:
        A matrix for each.
    """
    generator = jnp.asarray(generator, float)
    matrices, log_factor = scaled_exponential(generator, jnp.asarray(t, generator.dtype))
    return matrices * jnp.exp(log_factor)[..., None, None]
