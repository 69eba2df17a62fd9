"""Operations that Triton lacks, or does otherwise than XLA, written in those that it has."""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev
from scipy.special import bernoulli, erfcx

SHIFT = 10  # from this argument on, the series of log-gamma and its derivatives are exact to rounding
_EVEN = np.arange(2, 18, 2)
_BERNOULLI = bernoulli(16)[_EVEN]
# Shepherd and Laframboise, "Chebyshev Approximation of (1 + 2x) exp(x²) erfc x in 0 ≤ x < ∞".
_ERFC = Chebyshev.interpolate(lambda t: (1 + 2 * (x := 3.75 * (1 + t) / (1 - t))) * erfcx(x), 24).coef


def _extreme(first_wins: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """Triton's own maximum and minimum pass over NaN, which here must spread."""
    rest = lax.select(first_wins(b, a), b, a + b) if jnp.issubdtype(a.dtype, jnp.floating) else b
    return lax.select(first_wins(a, b), a, rest)


def _round_to_even(x: Array) -> Array:
    up = lax.floor(x + 0.5)
    return lax.select((up - x == 0.5) & (lax.floor(up / 2) * 2 < up), up - 1, up)


def _erfc(x: Array) -> Array:
    size = lax.abs(x)
    t, last, before = 1 - 7.5 / (size + 3.75), jnp.zeros_like(x), jnp.zeros_like(x)
    for coefficient in _ERFC[:0:-1].tolist():
        last, before = 2 * t * last - before + coefficient, last
    tail = (t * last - before + float(_ERFC[0])) * lax.exp(-x * x) / (1 + 2 * size)
    return lax.select(x < 0, 2 - tail, tail)


def _series(z: Array, coefficients: Sequence[float]) -> Array:
    """In powers of 1 / z², from the first."""
    return functools.reduce(lambda rest, each: (rest + float(each)) / (z * z), coefficients[::-1], jnp.zeros_like(z))


def _log_gamma(x: Array) -> Array:
    """This and its two derivatives are for positive arguments."""
    z, skipped = x + SHIFT, sum(lax.log(x + n) for n in range(SHIFT))
    tail = z * _series(z, list(_BERNOULLI / (_EVEN * (_EVEN - 1))))
    return (z - 0.5) * lax.log(z) - z + math.log(2 * math.pi) / 2 + tail - skipped


def _digamma(x: Array) -> Array:
    z = x + SHIFT
    return lax.log(z) - 0.5 / z - _series(z, list(_BERNOULLI / _EVEN)) - sum(1 / (x + n) for n in range(SHIFT))


def _trigamma(_: Array, x: Array) -> Array:
    z = x + SHIFT
    return (1 + 0.5 / z + _series(z, list(_BERNOULLI))) / z + sum(1 / ((x + n) * (x + n)) for n in range(SHIFT))


RULES: dict[str, Callable[..., Array]] = {
    "add_any": lax.add,
    "mul": lax.mul,
    "max": functools.partial(_extreme, lax.ge),
    "min": functools.partial(_extreme, lax.le),
    "erfc": _erfc,
    "lgamma": _log_gamma,
    "digamma": _digamma,
    "polygamma": _trigamma,  # no other order is let into a kernel
    "round": _round_to_even,
    "sign": lambda x: lax.select(x > 0, jnp.ones_like(x), lax.select(x < 0, -jnp.ones_like(x), x)),
}
