"""Integrals over the shape b of a power-law posterior, in u = log b.

Each integrand gets nodes of its own, spread from its peak by a sinh map: fine where it is sharp, and reaching as far
as a vague prior's tail needs.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..arrays import Scalar
from ..kernels.roots import bisect

LogIntegrand = Callable[[Float[Array, "..."]], Float[Array, "..."]]
DEPTH = 28.0  # the integrand is followed until it has fallen by exp(-DEPTH)


class Span(NamedTuple):
    """u = peak + width * sinh(v) for v from reach[0] to reach[1]."""

    peak: Scalar
    width: Scalar
    reach: Float[Array, "2"]

    def at(self, v: Float[Array, "..."]) -> tuple[Array, Array]:
        """u, and the log of du/dv."""
        grow = jnp.exp(v)
        return self.peak + self.width * (grow - 1 / grow) / 2, jnp.log(self.width * (grow + 1 / grow) / 2)


def find_span(log_integrand: LogIntegrand, count: Scalar) -> Span:
    """For a unimodal integrand that holds about `count` failures' worth of information. Carries no derivative."""
    zero = jnp.zeros_like(count)
    peak = bisect(lambda u: jax.jvp(log_integrand, (u,), (zero + 1,))[1] > 0, zero - 12, 32.0, 18)
    span, sides = Span(peak, 0.7 / jnp.sqrt(count + 1), zero), jnp.array([-1.0, 1.0])
    floor = log_integrand(peak) - DEPTH
    reach = bisect(lambda v: log_integrand(span.at(sides * v)[0]) > floor, zero * sides, 12.0, 7) + 12 / 128
    return lax.stop_gradient(span._replace(reach=sides * reach))


def nodes(log_integrand: LogIntegrand, span: Span, count: int) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
    """Gauss-Legendre nodes, `count` on each side of the peak, and the log of each one's share of the integral."""
    points, weights = np.polynomial.legendre.leggauss(count)
    u, log_slope = span.at((span.reach[:, None] * (points + 1) / 2).reshape(-1))
    return u, log_integrand(u) + log_slope + jnp.log(jnp.abs(span.reach[:, None]) * weights / 2).reshape(-1)


def log_integral(log_integrand: LogIntegrand, count: Scalar) -> Scalar:
    return jax.nn.logsumexp(nodes(log_integrand, find_span(log_integrand, count), 32)[1])


def quick_mean(
    log_density: LogIntegrand, function: Callable[[Array], Array], peak: Scalar, width: Scalar
) -> tuple[Scalar, Bool[Array, ""]]:
    """The mean of a function under a nearly normal density, by one trapezoid rule; and whether that can be trusted.

    The rule's error falls at least geometrically with the step, so if every other node gives four digits and the ends
    have died out, all the nodes give eight.
    """
    u = peak + width * 0.6 * (np.arange(32) - 16.5)
    logs = log_density(u)
    density = jnp.exp(logs - lax.stop_gradient(logs[16]))
    weighted = density * function(u)
    signs, ends = (-1.0) ** np.arange(32), np.isin(np.arange(32), (0, 31))
    totals, halves, edges = ((each * jnp.stack([density, weighted])).sum(axis=1) for each in (1.0, signs, ends))
    return totals[1] / totals[0], jnp.all((jnp.abs(halves) < 1e-4 * totals) & (edges < 1e-10 * totals))


def quantiles(log_integrand: LogIntegrand, span: Span, p: Float[Array, "..."]) -> Float[Array, "..."]:
    """Values of u below which lie these shares of the integral."""
    v = jnp.linspace(span.reach[0], span.reach[1], 8193)
    u, log_slope = span.at(v)
    density = jax.nn.softmax(log_integrand(u) + log_slope)
    total = jnp.append(0.0, jnp.cumsum(density[:-2:2] + 4 * density[1::2] + density[2::2]))  # Simpson's rule
    return span.at(jnp.interp(p, total / total[-1], v[::2]))[0]
