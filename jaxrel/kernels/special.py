"""Tails of the normal and gamma laws, accurate far out and differentiable to any order in every argument."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jaxtyping import Float, Int, PyTree

from ..runtime.devices import target
from . import loops
from .lanes import scan_used
from .logspace import log_one_minus_exp, safe_log

T = TypeVar("T")
Tail = Float[Array, "*shape"]
Derivatives = dict[tuple[int, int], Tail]  # at (i, j): i times in the shape, and j times in x, multiplied by x**j

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_TERMS = 52  # of the series, which is enough up to x = 8
_DEPTH = 40.0  # integrands are followed until they have fallen by exp(-_DEPTH)


@jax.custom_jvp
def _normal(z: Tail) -> tuple[Tail, Tail, Tail]:
    """The log tail, the log hazard, and the hazard less z. Their derivatives are made of the same three."""
    log_density = -(z**2) / 2 - math.log(2 * math.pi) / 2
    far = z > 10
    smaller = special.erfc(jnp.where(far, 0.0, jnp.abs(z)) / math.sqrt(2)) / 2
    near = jnp.where(z < 0, jnp.log1p(-smaller), jnp.log(smaller))
    excess, far_z = jnp.zeros_like(z), jnp.maximum(z, 10.0)
    for n in range(14, 0, -1):  # Laplace's continued fraction
        excess = n / (far_z + excess)
    log_hazard = jnp.where(far, jnp.log(far_z + excess), log_density - near)
    return jnp.where(far, log_density - log_hazard, near), log_hazard, jnp.where(far, excess, jnp.exp(log_hazard) - z)


@_normal.defjvp
def _(primals: tuple[Tail], tangents: tuple[Tail]) -> tuple[tuple, tuple]:
    _, log_hazard, excess = found = _normal(*primals)
    hazard = jnp.exp(log_hazard)
    return found, tuple(slope * tangents[0] for slope in (-hazard, excess, hazard * excess - 1))


def log_normal_tail(z: Tail) -> tuple[Tail, Tail]:
    """log P(Z > z), and the log hazard at z."""
    return _normal(z)[:2]


def _orders(most: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(most + 1) for j in range(most + 1 - i)]


def _added(add: Callable, first: T, terms: PyTree, enough: Int[Array, ""]) -> T:
    """On an accelerator `scan_used` would take two terms an iteration, and so double the code."""
    return (loops.scan(add, first, terms) if target().accelerator else scan_used(add, first, terms, enough))[0]


def _by_quadrature(most: int, shape: Tail, x: Tail, span: Tail, nodes: tuple[Array, Array]) -> Derivatives:
    def add(sums: Derivatives, node: tuple[Array, Array]) -> tuple[Derivatives, None]:
        u = span * node[0]
        fall = -x * jnp.expm1(u)
        weight = node[1] * jnp.exp(shape * u + fall)
        return {(i, j): each + weight * u**i * fall**j for (i, j), each in sums.items()}, None

    return _added(add, dict.fromkeys(_orders(most), jnp.zeros_like(x)), nodes, len(_POINTS) * jnp.any(span != 0))


def _by_series(most: int, shape: Tail, x: Tail, counts: Float[Array, "terms"]) -> Derivatives:
    """The sum over n of x**n / (shape (shape + 1) ... (shape + n))."""

    def add(carry: tuple[Derivatives, list[Tail]], n: Array) -> tuple[tuple, None]:
        (sums, earlier), inverse, terms = carry, 1 / (shape + n), list[Tail]()
        for i, each in enumerate(earlier):  # the term's derivatives in the shape
            terms.append((each - i * terms[-1] if i else each) * inverse)
        sums = {(i, j): each + terms[i] * math.prod(n - m for m in range(j)) for (i, j), each in sums.items()}
        return (sums, [x * each for each in terms]), None

    zero, largest = jnp.zeros_like(x), jnp.max(jnp.nan_to_num(x), initial=0)
    enough = jnp.minimum(11 + 10 * jnp.sqrt(largest) + 1.5 * largest, _TERMS).astype(jnp.int32)
    first = dict.fromkeys(_orders(most), zero), [zero + 1, *[zero] * most]
    return _added(add, first, counts, enough)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gamma_sum(most: int, shape: Tail, log_x: Tail, span: Tail, tables: tuple) -> Derivatives:
    """The integrand's mean over `span`, or the series where that is 0. However far autodiff goes, one loop gives all
    the derivatives that it needs. The `tables` are arguments because a GPU kernel writes out a loop over constants."""
    x = jnp.exp(log_x)
    series = _by_series(most, shape, jnp.where(span == 0, x, 0.0), tables[0])
    integral = _by_quadrature(most, shape, x, span, tables[1:])
    return {order: jnp.where(span == 0, series[order], integral[order]) for order in series}


@_gamma_sum.defjvp
def _(most: int, primals: tuple[Tail, ...], tangents: tuple[Tail, ...]) -> tuple[Derivatives, Derivatives]:
    sums, (dk, dx, *_) = _gamma_sum(most + 1, *primals), tangents
    changes = {(i, j): sums[i + 1, j] * dk + (j * sums[i, j] + sums[i, j + 1]) * dx for i, j in _orders(most)}
    return {order: sums[order] for order in changes}, changes


def log_gamma_tails(shape: Tail, log_x: Tail) -> tuple[Tail, Tail]:
    """log Q(shape, x), and the log of x times the hazard at x.

    JAX's `gammainc` has no second derivative in the shape. With t = x exp(±u) the smaller tail is
    x**shape exp(-x) / Γ(shape) times the integral over u > 0 of exp(±shape u - x expm1(±u)), which is smooth and
    log-concave, so a fixed Gauss rule is exact to rounding. For small x the power series is used.
    """
    dtype = jnp.result_type(shape, log_x, float)
    shape, log_x = (each.astype(dtype) for each in jnp.broadcast_arrays(shape, log_x))
    x = jnp.exp(capped := jnp.minimum(log_x, 0.9 * math.log(jnp.finfo(dtype).max)))
    upper = x >= jnp.maximum(shape, 2.0)
    series = ~upper & (x < 8)
    k, large = lax.stop_gradient((shape, jnp.where(series, shape + 8, x)))
    root = jnp.sqrt(2 * _DEPTH / large)
    span = jnp.minimum(jnp.where(upper, jnp.log1p(root + root**2 / 2), root + root**2 / 2), _DEPTH / jnp.abs(large - k))
    tables = tuple(each.astype(dtype) for each in (np.arange(_TERMS), (_POINTS + 1) / 2, _WEIGHTS / 2))
    mean = _gamma_sum(0, shape, capped, jnp.where(series, 0.0, jnp.where(upper, span, -span)), tables)[0, 0]
    log_factor = shape * log_x - x - special.gammaln(shape)
    log_sum = jnp.log(mean) + jnp.where(series, 0.0, jnp.log(span))
    log_upper = jnp.where(
        upper, log_factor + log_sum, jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_factor + log_sum)))
    )
    return log_upper, jnp.where(upper, -log_sum, log_factor - log_upper)


def inverse_gamma_hazard(shape: Tail, cum_hazard: Tail) -> Tail:
    """The x at which -log Q(shape, x) is `cum_hazard`.

    The log of that is convex or concave in log x, so Newton's method needs no bracket. Two last steps carry
    derivatives.
    """
    shape, cum_hazard = jnp.broadcast_arrays(shape, cum_hazard)
    inside = (cum_hazard > 0) & (cum_hazard < jnp.inf)
    target = jnp.where(inside, cum_hazard, 1.0)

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
    near = loops.fori_loop(0, 6, lambda _, log_x: step(log_x, k, goal), first)
    found = jnp.exp(loops.fori_loop(0, 2, lambda _, log_x: step(log_x, shape, target), near))
    return jnp.where(inside, found, jnp.where(cum_hazard < 0, 0.0, cum_hazard))
