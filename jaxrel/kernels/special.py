"""Tails of the normal and gamma laws, accurate far out and differentiable to any order in every argument."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jaxtyping import Float

from .logspace import log_one_minus_exp, safe_log

Tail = Float[Array, "*shape"]

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_DEPTH = 40.0  # integrands are followed until they have fallen by exp(-_DEPTH)


def log_normal_tail(z: Tail) -> tuple[Tail, Tail]:
    """log P(Z > z), and the log hazard at z."""
    log_density = -(z**2) / 2 - math.log(2 * math.pi) / 2
    far = z > 10
    near_z, far_z = jnp.where(far, 0.0, z), jnp.where(far, z, 10.0)
    smaller = special.erfc(jnp.where(near_z < 0, -near_z, near_z) / math.sqrt(2)) / 2
    near = jnp.where(near_z < 0, jnp.log1p(-smaller), jnp.log(jnp.where(near_z < 0, 1.0, smaller)))
    hazard = far_z
    for n in range(12, 0, -1):  # Laplace's continued fraction
        hazard = far_z + n / hazard
    return jnp.where(far, log_density - jnp.log(hazard), near), jnp.where(far, jnp.log(hazard), log_density - near)


def log_gamma_tails(shape: Tail, log_x: Tail) -> tuple[Tail, Tail]:
    """log Q(shape, x), and the log of x times the hazard at x.

    JAX's `gammainc` has no second derivative in the shape. With t = x exp(±u) the smaller tail is
    x**shape exp(-x) / Γ(shape) times the integral over u > 0 of exp(±shape u - x expm1(±u)), which is smooth and
    log-concave, so a fixed Gauss rule is exact to rounding. For small x the power series is used.
    """
    shape, log_x = jnp.broadcast_arrays(shape, log_x)
    x = jnp.exp(jnp.minimum(log_x, 0.9 * math.log(jnp.finfo(log_x.dtype).max)))
    upper = x >= jnp.maximum(shape, 2.0)
    series = ~upper & (x < 8)
    sign = jnp.where(upper, 1.0, -1.0).astype(x.dtype)
    large, small = jnp.where(series, shape + 8, x), jnp.where(series, x, 1.0)
    sign = jnp.where(series, 1.0, sign)
    root = jnp.sqrt(2 * _DEPTH / large)
    curved = jnp.where(sign > 0, jnp.log1p(root + root**2 / 2), root + root**2 / 2)
    span = lax.stop_gradient(jnp.minimum(curved, _DEPTH / jnp.abs(large - shape)))

    def add(carry: tuple[Tail, Tail, Tail], node: tuple[Array, Array, Array]) -> tuple[tuple, None]:
        integral, total, term = carry
        point, weight, n = node
        u = sign * span * point
        term = term * small / (shape + n)
        return (integral + weight * jnp.exp(shape * u - large * jnp.expm1(u)), total + term, term), None

    nodes: tuple = tuple(each.astype(x.dtype) for each in ((_POINTS + 1) / 2, _WEIGHTS / 2, np.arange(1, 49)))
    (integral, total, _), _ = lax.scan(add, (jnp.zeros_like(x), 1 / shape, 1 / shape), nodes)
    log_factor = shape * log_x - x - special.gammaln(shape)
    log_sum = jnp.log(jnp.where(series, total, integral * span))
    log_upper = jnp.where(
        upper, log_factor + log_sum, jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_factor + log_sum)))
    )
    return log_upper, jnp.where(upper, -log_sum, log_factor - log_upper)


def gamma_age_at(shape: Tail, spent: Tail) -> Tail:
    """The x at which -log Q(shape, x) is `spent`.

    The log of that is convex or concave in log x, so Newton's method needs no bracket. Two last steps carry
    derivatives.
    """
    shape, spent = jnp.broadcast_arrays(shape, spent)
    inside = (spent > 0) & (spent < jnp.inf)
    target = jnp.where(inside, spent, 1.0)

    def step(log_x: Tail, shape: Tail, target: Tail) -> Tail:
        log_upper, log_slope = log_gamma_tails(shape, log_x)
        change = jnp.log(-log_upper / target) * jnp.exp(jnp.log(-log_upper) - log_slope)
        return log_x - jnp.where(jnp.isfinite(change), change, 0.0)

    k, goal = lax.stop_gradient((shape, target))
    log_share = log_one_minus_exp(goal)
    tail = jnp.minimum(log_share, -goal)
    z = jnp.sign(log_share + goal) * jnp.sqrt(-1.6 * (tail + jnp.log(4 - 4 * jnp.exp(tail))) + 1e-9)  # about Pólya's
    cube = 1 - 1 / (9 * k) + z / (3 * jnp.sqrt(k))  # Wilson and Hilferty's
    first = jnp.maximum((log_share + special.gammaln(k + 1)) / k, jnp.log(k) + 3 * safe_log(jnp.maximum(cube, 0.0)))
    near = lax.fori_loop(0, 6, lambda _, log_x: step(log_x, k, goal), first)
    found = jnp.exp(lax.fori_loop(0, 2, lambda _, log_x: step(log_x, shape, target), near))
    return jnp.where(inside, found, jnp.where(spent < 0, 0.0, spent))
