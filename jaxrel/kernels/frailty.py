"""Integrals over a gamma factor z with mean 1. Each is smooth at variance 0."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from . import loops
from .logspace import log_sum

PerUnit = Float[Array, "units"]
PerNode = Float[Array, "nodes units"]
Variance = Float[Array, ""]
PASSES, FEW_NODES = 3, 6


def log1p_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x) / x."""
    small = jnp.abs(x) < float(jnp.finfo(x.dtype).eps) ** 0.2
    near, far = jnp.where(small, x, 0.0), jnp.where(small, 1.0, x)
    series = 1 - near * (1 / 2 - near * (1 / 3 - near * (1 / 4 - near * (1 / 5 - near / 6))))
    return jnp.where(small, series, jnp.log1p(far) / far)


def _stirling_error(inverse: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Γ(a) less Stirling's formula, at a = 1 / `inverse`."""
    shifted = inverse > 1 / 8
    a = 1 / jnp.where(shifted, inverse, 1.0)
    x = jnp.where(shifted, 1 / (a + 8), inverse)
    series = x * (1 / 12 - x**2 * (1 / 360 - x**2 * (1 / 1260 - x**2 * (1 / 1680 - x**2 / 1188))))
    pairs = a * (a + 8)  # (a + j) (a + 8 - j) is this and j (8 - j)
    product = (pairs + 7) * (pairs + 12) * (pairs + 15) * (a + 4) / (a + 8) ** 7
    return series + jnp.where(shifted, (a + 0.5) * jnp.log1p(8 / a) - 8 - jnp.log(product), 0.0)


def log_marginal(failures: PerUnit, cum_hazard: PerUnit, variance: Variance) -> PerUnit:
    """log E[z**failures exp(-z H)], for a frailty z and a cumulative hazard H."""
    x, ratio = failures * variance, log1p_ratio(failures * variance)
    rising = (failures - 0.5) * x * ratio + failures * (ratio - 1)
    rising += _stirling_error(variance / (1 + x)) - _stirling_error(variance)
    return rising - (1 + x) * cum_hazard * log1p_ratio(variance * cum_hazard)


def least_variance(like: Array) -> float:
    """Quadrature needs a spread. Below this one, a likelihood is interpolated in the variance."""
    return 1e-6 if like.dtype == np.float64 else 1e-3


def _depth(like: Array) -> float:
    """How far below its top a log density is followed."""
    return 25.0 if like.dtype == np.float64 else 15.0


class Nodes(NamedTuple):
    log_factor: PerNode
    log_weight: PerNode  # with the gamma density in it


class Span(NamedTuple):
    """Nodes are even steps of t from `low` to `high`, at log z = `knee` + t - exp(-t).

    The trapezoid rule is then accurate both for the narrow peak of a unit with many failures, and for the long left
    tail of one with none.
    """

    low: PerUnit
    high: PerUnit
    knee: PerUnit

    @classmethod
    def holding(cls, fewest: PerUnit, most: PerUnit, cum_hazard: PerUnit, variance: Variance) -> "Span":
        """The law of z after between `fewest` and `most` failures, where at most `cum_hazard` were expected."""
        left, right = (_depth(variance) / (1 / variance + each) for each in (fewest, most))
        knee = -jnp.log(1 / variance + cum_hazard)
        low = jnp.log(1 / variance + fewest) - left - jnp.sqrt(2 * left)
        high = jnp.log1p(most * variance) + jnp.log1p(right + jnp.sqrt(2 * right)) - knee
        return cls(jnp.where(low > -1, low, -jnp.log(jnp.abs(low))), high + jnp.exp(-high), knee)

    def nodes(self, count: int, variance: Variance) -> Nodes:
        """In standard deviations they stay put as the variance moves, which keeps its derivatives accurate."""
        step = ((self.high - self.low) / (count - 1))[None]
        t = self.low[None] + step * jnp.arange(count, dtype=step.dtype)[:, None]
        spread = jnp.sqrt(variance)
        standard, width = lax.stop_gradient(
            ((self.knee[None] + t - jnp.exp(-t)) / spread, step * (1 + jnp.exp(-t)) / spread)
        )
        log_factor = standard * spread
        density = (log_factor - jnp.expm1(log_factor)) / variance - _stirling_error(variance)
        return Nodes(log_factor, density + jnp.log(width) - math.log(2 * math.pi) / 2)


def adapted_span(
    loglik: Callable[[PerNode], PerNode],
    share: Callable[[PerUnit], PerUnit],
    failures: PerUnit,
    count: int,
    variance: Variance,
) -> Span:
    """Close in on where each unit's integrand lies. `share` copies a unit's value to every place that stands for it."""
    # A hidden path can only spend less as z grows, so the slope near z = 0 bounds them all.
    near = -_depth(variance) * jnp.array([1.0, 0.5], variance.dtype)[:, None] + jnp.zeros_like(failures)[None]
    ends = loglik(near) - failures[None] * near
    cum_hazard = share(jnp.nan_to_num(jnp.maximum((ends[0] - ends[1]) * jnp.exp(-near[1]), 0.0)))

    def narrow(span: Span, _: None) -> tuple[Span, None]:
        log_factor, log_weight = span.nodes(count, variance)
        height, step = loglik(log_factor) + log_weight, (span.high - span.low) / (count - 1)
        depth = (height.max(axis=0, keepdims=True) - height) / _depth(variance)
        # The steep upper tail costs little to follow further. The slope in a chance of 0 lies there: it comes from
        # paths with a renewal, which need a larger factor for the same failures.
        kept = depth < 1, depth[::-1] < 1.6
        below, above = (share(jnp.maximum(jnp.argmax(each, axis=0) - 1, 0) * step) for each in kept)
        return Span(span.low + below, span.high - above, span.knee), None

    return loops.scan(narrow, Span.holding(failures, failures, cum_hazard, variance), length=PASSES)[0]


def few_nodes(log_factor: Float[Array, "nodes"], log_weight: Float[Array, "nodes"]) -> tuple[Array, Array]:
    """(log factors, chances) of Gauss's rule for this law, in the cube root of z, which is nearly normal."""
    chance, root = jnp.exp(log_weight - log_sum(log_weight)), jnp.expm1(log_factor / 3)
    before, now, diagonal, beside = jnp.zeros_like(root), jnp.ones_like(root), [], [jnp.zeros_like(root[0])]
    for _ in range(FEW_NODES):  # Stieltjes's recurrence
        diagonal.append(chance @ (root * now**2))
        following = (root - diagonal[-1]) * now - beside[-1] * before
        beside.append(jnp.sqrt(chance @ following**2))
        before, now = now, following / beside[-1]
    off = jnp.diag(jnp.stack(beside[1:-1]), 1)
    roots, vectors = jnp.linalg.eigh(jnp.diag(jnp.stack(diagonal)) + off + off.T)
    return 3 * jnp.log1p(jnp.maximum(roots, -0.9999)), vectors[0] ** 2
