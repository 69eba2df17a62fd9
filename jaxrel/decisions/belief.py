"""One power-law posterior as arrays, and the integrals over it."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..kernels import loops
from ..kernels.logspace import safe_log
from . import quadrature
from .quadrature import Scalar

Batch = Float[Array, "*batch"]
T = TypeVar("T")
FINE = 192  # nodes a side, for integrands that are sharper than the posterior itself


def _log_growth(b: Array, log_start: Array, log_stop: Array) -> Array:
    """log(stop**b - start**b)."""
    late = log_start > -jnp.inf
    gap = jnp.where(late, log_start - log_stop, -1.0)
    return b * log_stop + jnp.where(late, safe_log(-jnp.expm1(b * gap)), 0.0)


class Belief(NamedTuple):
    """One posterior: c | b ~ Gamma(count, D(b)), and b has density ∝ b**(count - 1) exp(b log_sum) / D(b)**count.

    D(b) sums stop**b - start**b over the windows. The prior is the first, and unused ones have start = stop.
    """

    count: Scalar  # type: ignore[assignment]
    log_sum: Scalar
    log_start: Float[Array, "windows"]
    log_stop: Float[Array, "windows"]

    @property
    def log_oldest(self) -> Scalar:
        return lax.stop_gradient(jnp.max(jnp.where(self.log_start < self.log_stop, self.log_stop, -jnp.inf), axis=-1))

    def _growth(self, b: Array, log_start: Scalar, log_stop: Scalar) -> Array:
        """stop**b - start**b, over oldest**b."""
        stop, start = (jnp.exp(b * jnp.maximum(each - self.log_oldest, -1e30)) for each in (log_stop, log_start))
        return stop - start

    def _exposure(self, b: Float[Array, "..."]) -> Float[Array, "..."]:
        start, stop = (jnp.where(self.log_start < self.log_stop, each, -jnp.inf) for each in self[2:])
        if len(stop) > 4:
            return jax.vmap(self._growth, (None, 0, 0))(b, start, stop).sum(axis=0)
        of_prior = jnp.exp(b * (stop[0] - self.log_oldest))
        return sum((self._growth(b, start[n], stop[n]) for n in range(1, len(stop))), of_prior)

    def log_exposure(self, b: Float[Array, "..."]) -> Float[Array, "..."]:
        """log D(b)."""
        return b * self.log_oldest + jnp.log(self._exposure(b))

    def log_density(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of u = log b, up to a constant."""
        return self.count * (u - self.log_exposure(jnp.exp(u))) + jnp.exp(u) * self.log_sum

    def log_horizon(self) -> Scalar:
        """The log of the age from which the expected count is infinite."""
        return (self.count + 1) * self.log_oldest - self.log_sum

    def log_scale(self, u: Array, start: Scalar, stop: Scalar) -> Array:
        """Given b, the mean count from start to stop is Gamma(count) times the exponential of this."""
        return _log_growth(jnp.exp(u), safe_log(start), jnp.log(stop)) - self.log_exposure(jnp.exp(u))

    def mean_of(self, log_function: Callable[[Array], Array]) -> Scalar:
        top = quadrature.log_integral(lambda u: self.log_density(u) + log_function(u), self.count)
        return jnp.exp(top - quadrature.log_integral(self.log_density, self.count))

    def laplace(self, power: float, start: Scalar, stop: Scalar) -> Scalar:
        """Laplace's approximation, over (c, b), to the log integral of the density times the mean count to a power."""
        order = self.count - 1 + power

        def ridge(b: Scalar) -> Scalar:  # the integrand at the best c, which is order / D(b)
            mean = power * _log_growth(b, safe_log(start), jnp.log(stop))
            of_c = order * (jnp.log(order) - self.log_exposure(b) - 1)
            return of_c + (self.count - 1) * jnp.log(b) + b * self.log_sum + mean

        slope = jax.grad(ridge)
        b = jnp.exp(quadrature.find_span(lambda u: ridge(jnp.exp(u)), self.count).peak)
        b = loops.scan(lambda b, _: (b - slope(b) / jax.grad(slope)(b), None), b, length=3)[0]
        return ridge(b) + jnp.log(order) / 2 - self.log_exposure(b) - jnp.log(-jax.grad(slope)(b)) / 2

    def expected_failures(self, start: Scalar, stop: Scalar, method: str = "quadrature") -> Scalar:
        finite = (stop > start) & (jnp.log(stop) < self.log_horizon())
        harmless = jnp.exp(jnp.minimum(self.log_horizon() - 1, 0.0))  # an age by which the count is finite
        window = jnp.where(finite, start, 0.0), jnp.where(finite, stop, harmless)
        if method == "laplace":
            mean = jnp.exp(self.laplace(1.0, *window) - self.laplace(0.0, *window))
        else:
            mean = self.count * self.mean_of(lambda u: self.log_scale(u, *window))
        return jnp.where(finite, mean, jnp.where(stop > start, jnp.inf, jnp.where(stop == start, 0.0, jnp.nan)))

    def quick_failures(self, start: Scalar, stop: Scalar) -> tuple[Scalar, Array]:
        """`expected_failures` at a tenth of the cost, and whether the posterior is regular enough for that to hold."""
        frozen = lax.stop_gradient(self)

        def score(u: Scalar) -> Scalar:
            return jax.jvp(frozen.log_density, (u,), (jnp.ones_like(u),))[1]

        def newton(u: Scalar, _: None) -> tuple[Scalar, Scalar]:
            slope, curvature = jax.jvp(score, (u,), (jnp.ones_like(u),))
            return u + jnp.clip(slope / jnp.maximum(-curvature, 1.0), -1.0, 1.0), jnp.maximum(-curvature, 16.0)

        guess = jnp.log(frozen.count / (frozen.count * frozen.log_oldest - frozen.log_sum))
        peak, precisions = loops.scan(newton, jnp.minimum(guess, 2.0), length=3)
        regular = (stop > start) & (jnp.log(stop) < jnp.minimum(frozen.log_horizon(), frozen.log_oldest + 8))
        window = [jnp.where(regular, safe_log(each), -jnp.inf) for each in (start, stop)]

        def unit(u: Array) -> Array:
            b = jnp.exp(u)
            return self._growth(jnp.minimum(b, 10.0), *window) / self._exposure(b)  # the cap only prevents overflow

        mean, sound = quadrature.quick_mean(self.log_density, unit, peak, precisions[-1] ** -0.5)
        return self.count * mean, sound & regular & (peak + 9 * precisions[-1] ** -0.5 < math.log(10))

    def mixture(self, start: Scalar, stop: Scalar) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
        """The mean count from start to stop as a mixture of Gamma(count) laws: their weights and log scales."""
        u, log_shares = quadrature.nodes(self.log_density, quadrature.find_span(self.log_density, self.count), FINE)
        return jax.nn.softmax(log_shares), self.log_scale(u, start, stop)

    def shape_quantile(self, p: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(quadrature.quantiles(self.log_density, quadrature.find_span(self.log_density, self.count), p))


def each(
    function: Callable[..., T], belief: Belief, *arguments: Array, chunk: int = 512, quick: Callable | None = None
) -> T:
    """`function(belief, *arguments)` of one posterior and scalars, for each broadcast entry, in bounded memory.

    `quick` gives the same answer with a flag that it holds; `function` then runs only on chunks where one does not.
    """
    shape = jnp.broadcast_shapes(jnp.shape(belief.count), *map(jnp.shape, arguments))
    size, own = math.prod(shape), jnp.ndim(belief.count)
    chunk = min(size, max(1, 2 * chunk // belief.log_stop.shape[-1]))

    def chunks(leaf: Array, rank: int) -> Array:
        trailing = jnp.shape(leaf)[rank:]
        flat = jnp.broadcast_to(jnp.asarray(leaf, float), shape + trailing).reshape(size, *trailing)
        return jnp.concatenate([flat, flat[: -size % chunk]]).reshape(-1, chunk, *trailing)

    def on_chunk(rows: tuple) -> T:
        if quick is None or size < 64:
            return jax.vmap(function)(*rows)
        results, sound = jax.vmap(quick)(*rows)
        return lax.cond(jnp.all(sound), lambda: results, lambda: jax.vmap(function)(*rows))

    rows = (jax.tree.map(lambda leaf: chunks(leaf, own), belief), *(chunks(a, jnp.ndim(a)) for a in arguments))
    results = lax.map(on_chunk, rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size].reshape(shape + leaf.shape[2:]), results)
