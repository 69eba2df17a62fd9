"""What is believed about a power-law process with mean count c * t**b (Kim and Ahn, "A Bayesian Decision Model for a
Deteriorating Repairable System")."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special
from jaxtyping import Float

from ..core.precision import as_key, precise, precise_with
from ..data.table import NO_LABELS, Labels, checked_amount, is_traced
from ..errors import InputError, check_choice, check_count, check_level
from ..kernels.logspace import safe_log
from . import quadrature
from .quadrature import Scalar

Batch = Float[Array, "*batch"]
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

    count: Scalar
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
        return sum((self._growth(b, start[n], stop[n]) for n in range(1, len(stop))), jnp.exp(b * (stop[0] - self.log_oldest)))

    def log_exposure(self, b: Float[Array, "..."]) -> Float[Array, "..."]:
        return b * self.log_oldest + jnp.log(self._exposure(b))

    def log_density(self, u: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of u = log b, up to a constant."""
        return self.count * (u - self.log_exposure(jnp.exp(u))) + jnp.exp(u) * self.log_sum

    def log_horizon(self) -> Scalar:
        """The log of the age from which the expected count is infinite."""
        return (self.count + 1) * self.log_oldest - self.log_sum

    def log_unit(self, u: Array, start: Scalar, stop: Scalar) -> Array:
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
            return (
                order * (jnp.log(order) - self.log_exposure(b) - 1)
                + (self.count - 1) * jnp.log(b)
                + b * self.log_sum
                + mean
            )

        slope = jax.grad(ridge)
        b = jnp.exp(quadrature.find_span(lambda u: ridge(jnp.exp(u)), self.count).peak)
        b = lax.scan(lambda b, _: (b - slope(b) / jax.grad(slope)(b), None), b, length=3)[0]
        return ridge(b) + jnp.log(order) / 2 - self.log_exposure(b) - jnp.log(-jax.grad(slope)(b)) / 2

    def expected_failures(self, start: Scalar, stop: Scalar, method: str = "quadrature") -> Scalar:
        finite = (stop > start) & (jnp.log(stop) < self.log_horizon())
        window = (
            jnp.where(finite, start, 0.0),
            jnp.where(finite, stop, jnp.exp(jnp.minimum(self.log_horizon() - 1, 0.0))),
        )
        if method == "laplace":
            mean = jnp.exp(self.laplace(1.0, *window) - self.laplace(0.0, *window))
        else:
            mean = self.count * self.mean_of(lambda u: self.log_unit(u, *window))
        return jnp.where(finite, mean, jnp.where(stop > start, jnp.inf, jnp.where(stop == start, 0.0, jnp.nan)))

    def quick_failures(self, start: Scalar, stop: Scalar) -> tuple[Scalar, Array]:
        """`expected_failures` at a tenth of the cost, and whether the posterior is regular enough for that to hold."""
        frozen = lax.stop_gradient(self)

        def newton(u: Scalar, _: None) -> tuple[Scalar, Scalar]:
            slope, bend = jax.jvp(lambda u: jax.jvp(frozen.log_density, (u,), (jnp.ones_like(u),))[1], (u,), (jnp.ones_like(u),))
            return u + jnp.clip(slope / jnp.maximum(-bend, 1.0), -1.0, 1.0), jnp.maximum(-bend, 16.0)

        guess = jnp.log(frozen.count / (frozen.count * frozen.log_oldest - frozen.log_sum))
        peak, bends = lax.scan(newton, jnp.minimum(guess, 2.0), length=3)
        regular = (stop > start) & (jnp.log(stop) < jnp.minimum(frozen.log_horizon(), frozen.log_oldest + 8))
        window = [jnp.where(regular, safe_log(each), -jnp.inf) for each in (start, stop)]

        def unit(u: Array) -> Array:
            b = jnp.exp(u)
            return self._growth(jnp.minimum(b, 10.0), *window) / self._exposure(b)  # the cap only prevents overflow

        mean, sound = quadrature.quick_mean(self.log_density, unit, peak, bends[-1] ** -0.5)
        return self.count * mean, sound & regular & (peak + 9 * bends[-1] ** -0.5 < math.log(10))

    def mixture(self, start: Scalar, stop: Scalar) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
        """The mean count from start to stop as a mixture of Gamma(count) laws: their weights and log scales."""
        u, log_shares = quadrature.nodes(self.log_density, quadrature.find_span(self.log_density, self.count), FINE)
        return jax.nn.softmax(log_shares), self.log_unit(u, start, stop)

    def shape_quantile(self, p: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(quadrature.quantiles(self.log_density, quadrature.find_span(self.log_density, self.count), p))


def each(function: Callable[..., Any], belief: Belief, *arguments: Any, chunk: int = 512, quick: Any = None) -> Any:
    """`function(belief, *arguments)` for one posterior and scalars, over all their broadcast entries, in bounded memory.

    `quick` gives the same answer with a flag that it holds; `function` then runs only on chunks where one does not.
    """
    shape = jnp.broadcast_shapes(jnp.shape(belief.count), *map(jnp.shape, arguments))
    size, own = math.prod(shape), jnp.ndim(belief.count)
    chunk = min(size, max(1, 2 * chunk // belief.log_stop.shape[-1]))

    def chunks(leaf: Any, rank: int) -> Array:
        trailing = jnp.shape(leaf)[rank:]
        flat = jnp.broadcast_to(jnp.asarray(leaf, float), shape + trailing).reshape(size, *trailing)
        return jnp.concatenate([flat, flat[: -size % chunk]]).reshape(-1, chunk, *trailing)

    def on_chunk(rows: tuple) -> Any:
        if quick is None or size < 64:
            return jax.vmap(function)(*rows)
        results, sound = jax.vmap(quick)(*rows)
        return lax.cond(jnp.all(sound), lambda: results, lambda: jax.vmap(function)(*rows))

    rows = (jax.tree.map(lambda leaf: chunks(leaf, own), belief), *(chunks(a, jnp.ndim(a)) for a in arguments))
    results = lax.map(on_chunk, rows)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:size].reshape(shape + leaf.shape[2:]), results)


class PowerLawPosterior(eqx.Module):
    """The result of `update`. For a fleet, answers have a leading axis of `groups`, and arguments broadcast with it."""

    belief: Belief
    age: Float[Any, "*batch"]  # the oldest age watched in the latest update
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    @property
    def groups(self) -> list[str] | None:
        return None if self.labels.units is None else self.labels.units.tolist()

    def update(self, data: Any, by: str | None = None) -> "PowerLawPosterior":
        """Add the evidence of a log: of all its units together, or for each value of `by` apart.

        A unit is watched from its `start` (else age zero) to its last row, so one with no failures counts too.
        """
        from .evidence import updated

        return updated(self, data, by)

    def check_window(self, start: Any, stop: Any) -> tuple[Any, Any]:
        start, stop = checked_amount("start", start), checked_amount("stop", stop)
        if not is_traced(self.belief, start, stop):
            if np.any(stop < start):
                raise InputError(
                    f"the period ends (at age {np.min(stop):g}) before it begins (at age {np.max(start):g})"
                )
            limit = _horizon(self.belief)
            if np.any(beyond := (stop >= limit) & (stop > start)):
                age, limit = (np.broadcast_to(v, beyond.shape)[beyond][0] for v in (stop, limit))
                raise InputError(
                    f"the expected number of failures by age {age:g} is infinite: the shape is too uncertain to look "
                    f"past age {limit:.6g}. Use a nearer horizon or a narrower prior."
                )
        return start, stop

    def expected_failures(self, start: Any, stop: Any, method: str = "quadrature") -> Batch:
        """The mean number of failures between two ages, by "quadrature" or by Tierney and Kadane's "laplace" ratio."""
        check_choice("method", method, ("quadrature", "laplace"))
        return _expected_failures(self.belief, *self.check_window(start, stop), method)

    @property
    def shape_mean(self) -> Batch:
        return _shape_moment(self.belief, 1.0)

    @property
    def shape_sd(self) -> Batch:
        return (_shape_moment(self.belief, 2.0) - self.shape_mean**2) ** 0.5

    @property
    def count_mean(self) -> Batch:
        """The mean of c, the expected count by age 1."""
        return _expected_failures(self.belief, 0.0, 1.0, "quadrature")

    def shape_pdf(self, shape: Any) -> Batch:
        """The density of b."""
        return _shape_pdf(self.belief, checked_amount("shape", shape))

    def interval(self, level: float = 0.95) -> dict[str, Float[Array, "*batch 2"]]:
        """Equal-tailed credible intervals for "shape" (b) and "count" (c)."""
        check_level(level)
        return {"shape": _shape_interval(self.belief, level), "count": self.failures_interval(0.0, 1.0, level)}

    def failures_interval(self, start: Any, stop: Any, level: float = 0.95) -> Float[Array, "*batch 2"]:
        """An equal-tailed credible interval for the mean number of failures between two ages."""
        check_level(level)
        return _failures_interval(self.belief, checked_amount("start", start), checked_amount("stop", stop), level)

    def predictive(self, start: Any, stop: Any, counts: Any) -> Float[Array, "*batch counts"]:
        """The probability of exactly each of `counts` failures between two ages."""
        start, stop = checked_amount("start", start), checked_amount("stop", stop)
        if not is_traced(start, stop) and np.any(stop <= start):
            raise InputError("the period must end after it begins")
        return _predictive(self.belief, start, stop, checked_amount("counts", counts))

    def sample(self, key: Array | int, size: int = 1000) -> dict[str, Float[Array, "*batch size"]]:
        """Draws of "shape" (b) and "count" (c)."""
        check_count("size", size)
        return _sample(self.belief, key, size)

    def decide(self, now: Any, replacement: Any, failure_cost: Any, replacement_cost: Any, exponent: Any) -> Any:
        """The best repair at age `now` (None: where each record ends) of a unit due for `replacement` at a later age."""
        from .repair import decide

        return decide(self, self.age if now is None else now, replacement, failure_cost, replacement_cost, exponent)


@precise
def _horizon(belief: Belief) -> Batch:
    return jnp.exp(belief.log_horizon())


@precise_with("method")
def _expected_failures(belief: Belief, start: Batch, stop: Batch, method: str) -> Batch:
    quick = Belief.quick_failures if method == "quadrature" else None
    return each(lambda one, start, stop: one.expected_failures(start, stop, method), belief, start, stop, quick=quick)


@precise
def _shape_moment(belief: Belief, order: Scalar) -> Batch:
    return each(lambda one: one.mean_of(lambda u: order * u), belief)


@precise
def _shape_pdf(belief: Belief, shape: Batch) -> Batch:
    def one(belief: Belief, b: Scalar) -> Scalar:
        return jnp.exp(belief.log_density(jnp.log(b)) - quadrature.log_integral(belief.log_density, belief.count)) / b

    return each(one, belief, shape)


def _tails(level: Scalar) -> Float[Array, "2"]:
    return 0.5 + level * jnp.array([-0.5, 0.5])


@precise
def _shape_interval(belief: Belief, level: Scalar) -> Float[Array, "*batch 2"]:
    return each(lambda one: one.shape_quantile(_tails(level)), belief, chunk=16)


@precise
def _failures_interval(belief: Belief, start: Batch, stop: Batch, level: Scalar) -> Float[Array, "*batch 2"]:
    def one(belief: Belief, start: Scalar, stop: Scalar) -> Array:
        weights, log_scales = belief.mixture(start, stop)

        def halve(low: Array, width: Array) -> tuple[Array, None]:
            below = special.gammainc(belief.count, jnp.exp((low + width)[:, None] - log_scales[None, :])) @ weights
            return jnp.where(below < _tails(level), low + width, low), None

        return jnp.exp(lax.scan(halve, jnp.full(2, -512.0), 512 * 0.5 ** jnp.arange(42))[0])

    return each(one, belief, start, stop, chunk=16)


@precise
def _predictive(belief: Belief, start: Batch, stop: Batch, counts: Array) -> Array:
    def one(belief: Belief, start: Scalar, stop: Scalar) -> Array:
        weights, log_scales = belief.mixture(start, stop)
        n, k = belief.count, counts[..., None]
        ways = special.gammaln(n + k) - special.gammaln(n) - special.gammaln(k + 1)
        return jnp.where(
            counts == jnp.floor(counts),
            jnp.exp(ways + k * log_scales - (n + k) * jax.nn.softplus(log_scales)) @ weights,
            0.0,
        )

    return each(one, belief, start, stop, chunk=16)


@precise_with("size")
def _sample(belief: Belief, key: Array, size: int) -> dict[str, Array]:
    def one(belief: Belief, number: Scalar) -> dict[str, Array]:
        shapes, counts = jax.random.split(jax.random.fold_in(as_key(key), number.astype(int)))
        b = belief.shape_quantile(jax.random.uniform(shapes, (size,)))
        return {
            "shape": b,
            "count": jnp.exp(jax.random.loggamma(counts, belief.count, (size,)) - belief.log_exposure(b)),
        }

    return each(one, belief, jnp.arange(jnp.size(belief.count)).reshape(jnp.shape(belief.count)), chunk=16)
