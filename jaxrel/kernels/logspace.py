"""Log-space arithmetic whose values and derivatives stay finite around exact zeros."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from ..runtime.devices import target

_BELOW = [math.comb(8, n) ** 2 / math.comb(16, n) for n in range(9)]
_PADE = [sum(_BELOW[j] * (-1) ** (n - j) / (n - j + 1) for j in range(n + 1)) for n in range(8)], _BELOW


def safe_log(p: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
    """log p, with -inf and a zero derivative at p = 0."""
    zero = jnp.equal(p, 0)
    return jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1.0, p)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _log_sum_in_one_pass(x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
    """It takes a logarithm for every term, but one kernel in place of three."""

    def add(a: Array, b: Array) -> Array:
        return lax.select(a == b, a + math.log(2), lax.max(a, b) + lax.log1p(lax.exp(-lax.abs(a - b))))

    return lax.reduce(x, np.array(-np.inf, x.dtype), add, (axis,))


@_log_sum_in_one_pass.defjvp
def _(axis: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    total = _log_sum_in_one_pass(primals[0], axis)
    weights = jnp.exp(primals[0] - jnp.expand_dims(jnp.where(total == -jnp.inf, 0.0, total), axis))
    return total, jnp.sum(weights * tangents[0], axis)


def log_sum(x: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """logsumexp, with a zero derivative where every term is -inf."""
    if target().accelerator:
        return _log_sum_in_one_pass(x, axis % x.ndim)
    top = lax.stop_gradient(jnp.max(x, axis=axis, keepdims=True))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    return safe_log(jnp.sum(jnp.exp(x - top), axis=axis)) + jnp.squeeze(top, axis)


def log_normalize(x: Float[Array, "states ..."]) -> tuple[Float[Array, "states ..."], Float[Array, "..."]]:
    """Log probabilities along the first axis, and the log of the total that was divided out."""
    total = log_sum(x)
    return x - jnp.where(total == -jnp.inf, 0.0, total)[None], total


def log_one_minus_exp(h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - exp(-h)) for h >= 0, accurate at both ends."""
    small = h < 0.7
    return jnp.where(small, safe_log(-jnp.expm1(-h)), jnp.log1p(-jnp.exp(-jnp.where(small, 1.0, h))))


def binary_scale(x: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Int[Array, "*shape"]]:
    """(2**-e, e) such that x * 2**-e lies in [1, 2): an exact rescaling with no division or logarithm."""
    info = jnp.finfo(x.dtype)
    bias = info.maxexp - 1
    field = lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) >> info.nmant
    return lax.bitcast_convert_type((2 * bias - field) << info.nmant, x.dtype), field - bias


def binary_floor(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The greatest power of two that is at most x."""
    info = jnp.finfo(x.dtype)
    return lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, jnp.dtype(f"int{info.bits}")) & -(1 << info.nmant), x.dtype
    )


def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x for positive, finite x, without derivatives. XLA's own takes one float64 at a time on a CPU.

    It is Padé's approximant, with the division last: XLA would repeat anything cheaper for each of its users.
    """
    factor, doublings = binary_scale(x * 2**0.5)
    excess = x * factor - 1
    above, below = (functools.reduce(lambda total, term: total * excess + term, each[::-1]) for each in _PADE)
    return (above * excess + below * math.log(2) * doublings.astype(x.dtype)) / below


def hazard_between(before: Float[Array, "*shape"], after: Float[Array, "*shape"], gap: Array) -> Float[Array, "*shape"]:
    """The difference of two cumulative hazards; NaN if they are so vast that rounding would pass for a good fit."""
    vast = float(jnp.finfo(after.dtype).eps) ** -0.7
    return jnp.where((after > vast) & (gap > 0) & ~((after - before) * vast > after), jnp.nan, after - before)
