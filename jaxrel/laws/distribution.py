"""Everything that follows from a cumulative hazard."""

import itertools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..aliases import keep_released_members
from ..arrays import Amount, EitherArray
from ..kernels import loops
from ..kernels.frailty import log1p_ratio
from ..kernels.logspace import log_one_minus_exp, safe_log
from ..kernels.roots import bisect
from ..models.base.overrides import owner
from ..models.base.precision import as_key, precise, precise_with
from ..models.base.sample import Age

Times = Float[ArrayLike, "*times"]
Result = Float[Array, "*times"]

# Double-exponential nodes for integrals of f(h) exp(-h) over h > 0.
_STEPS = np.arange(-4.0, 6.01, 1 / 16)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = _NODES * (1 + np.exp(-_STEPS)) * np.exp(-_NODES) / 16


class Distribution(eqx.Module):
    """A law on t >= 0. A subclass writes `cumulative_hazard(t)` or `cumulative_hazard_at(age)`; the rest follows.

    Parameters and times broadcast by NumPy's rules.
    """

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        keep_released_members(cls)

    def __check_init__(self) -> None:
        if all(owner(type(self), name) is Distribution for name in ("cumulative_hazard", "cumulative_hazard_at")):
            raise TypeError(f"{type(self).__name__} must define cumulative_hazard(self, t)")

    # ---- at positive, finite ages, on JAX arrays

    def cumulative_hazard_at(self, age: Age) -> Result:
        """Returns the cumulative hazard at each `age`."""
        return self.cumulative_hazard(age.t)

    def log_hazard(self, age: Age) -> Result:
        """Returns the log hazard at each `age`."""
        return safe_log(jax.jvp(lambda t: self.cumulative_hazard_at(Age.of(t)), (age.t,), (jnp.ones_like(age.t),))[1])

    def log_density(self, age: Age) -> Result:
        """Returns the log density at each `age`."""
        return self.log_hazard(age) - self.cumulative_hazard_at(age)

    def log_anchor(self) -> Float[Array, "..."] | float:
        """Returns the log of an age at which every formula is finite. Masked entries are evaluated there."""
        return 0.0

    def kinks(self) -> list[Float[Array, "..."]]:
        """Returns the rising ages at which the hazard is not smooth. Integrals are split there."""
        return []

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        """Returns the age t at which H(t) = `cum_hazard`. Newton steps after bisection carry derivatives."""
        frozen, target = lax.stop_gradient((self, cum_hazard))
        reach = 0.98 * float(np.log(jnp.finfo(target.dtype).max))
        low = jnp.zeros_like(frozen.cumulative_hazard_at(Age.of(jnp.ones_like(target)))) - reach

        def polish(log: Array, _: None) -> tuple[Array, None]:
            age = Age(jnp.exp(log), log)
            slope = jnp.exp(log + self.log_hazard(age))
            step = (self.cumulative_hazard_at(age) - cum_hazard) / jnp.where(slope > 0, slope, 1.0)
            return jnp.where(jnp.abs(step) < 1e-3, log - step, log), None

        log = bisect(lambda log: frozen.cumulative_hazard_at(Age(jnp.exp(log), log)) < target, low, 2 * reach, 56)
        return jnp.where(log > reach - 1, jnp.inf, jnp.exp(loops.scan(polish, log, length=2)[0]))

    def masked(self, age: Age, used: Bool[Array, "*times"]) -> Age:
        """Returns a harmless `age` where it is not `used`, for `where` does not shield a branch from `grad`."""
        anchor = lax.stop_gradient(self.log_anchor())
        return Age(jnp.where(used, age.t, jnp.exp(anchor)), jnp.where(used, age.log, anchor))

    def cumulative_hazard_where(self, age: Age, used: Bool[Array, "*times"]) -> Result:
        """Returns the cumulative hazard at each `age` that is `used`, and 0 elsewhere."""
        return jnp.where(used, self.cumulative_hazard_at(self.masked(age, used)), 0.0)

    def log_outcome(self, age: Age, used: Bool[Array, "*times"], failed: Bool[Array, "*times"]) -> Result:
        """Returns log density at each `age` that has `failed`, log survival elsewhere, and 0 where not `used`."""
        age = self.masked(age, used)
        return jnp.where(used, jnp.where(failed, self.log_density(age), -self.cumulative_hazard_at(age)), 0.0)

    def cumulative_hazard_by(self, t: Float[EitherArray, "*times"]) -> Result:
        """Returns the cumulative hazard at any time `t`."""
        t = jnp.asarray(t)
        inside = (t > 0) & (t < jnp.inf)
        edge = jnp.where(t > 0, jnp.inf, jnp.where(jnp.isnan(t), jnp.nan, 0.0))
        return jnp.where(inside, self.cumulative_hazard_where(Age.where(inside, t), inside), edge)

    def _log_at(self, function: Callable[[Age], Result], t: Result) -> Result:
        inside = (t > 0) & (t < jnp.inf)
        value = function(self.masked(Age.where(inside, t), inside))
        # At zero, the trend over two minute ages tells a limit of 0 or infinity from a finite one.
        tiny = jnp.full_like(t, float(jnp.finfo(t.dtype).tiny) ** 0.5)
        near, nearer = lax.stop_gradient((function(Age.of(tiny * 1e8)), function(Age.of(tiny))))
        limit = jnp.where(jnp.abs(nearer - near) < 1e-3, nearer, jnp.where(nearer > near, jnp.inf, -jnp.inf))
        return jnp.where(inside, value, jnp.where(t == 0, limit, jnp.where(jnp.isnan(t), jnp.nan, -jnp.inf)))

    # ---- for users

    @precise
    def cumulative_hazard(self, t: Times) -> Result:
        """The cumulative hazard.

        Args:
            t: Ages.

        Returns:
            -log R(t).
        """
        return self.cumulative_hazard_by(_floats(t))

    @precise
    def logsf(self, t: Times) -> Result:
        """The logarithm of `sf`.

        Args:
            t: Ages.

        Returns:
            log R(t).
        """
        return -self.cumulative_hazard_by(_floats(t))

    @precise
    def sf(self, t: Times) -> Result:
        """Reliability.

        Args:
            t: Ages.

        Returns:
            The probability of lasting beyond each age.
        """
        return jnp.exp(-self.cumulative_hazard_by(_floats(t)))

    @precise
    def cdf(self, t: Times) -> Result:
        """The share failed.

        Args:
            t: Ages.

        Returns:
            The probability of failing by each age.
        """
        return -jnp.expm1(-self.cumulative_hazard_by(_floats(t)))

    @precise
    def logcdf(self, t: Times) -> Result:
        """The logarithm of `cdf`.

        Args:
            t: Ages.

        Returns:
            log F(t).
        """
        return log_one_minus_exp(self.cumulative_hazard_by(_floats(t)))

    @precise
    def logpdf(self, t: Times) -> Result:
        """The logarithm of `pdf`.

        Args:
            t: Ages.

        Returns:
            log f(t).
        """
        return self._log_at(self.log_density, _floats(t))

    @precise
    def pdf(self, t: Times) -> Result:
        """The density.

        Args:
            t: Ages.

        Returns:
            f(t).
        """
        return jnp.exp(self._log_at(self.log_density, _floats(t)))

    @precise
    def hazard(self, t: Times) -> Result:
        """The hazard.

        Args:
            t: Ages.

        Returns:
            f(t) / R(t).
        """
        t = _floats(t)
        return jnp.where(t == jnp.inf, jnp.nan, jnp.exp(self._log_at(self.log_hazard, t)))

    @precise
    def quantile(self, p: Times) -> Result:
        """The inverse of `cdf`: B10 is `quantile(0.1)`.

        Args:
            p: Shares.

        Returns:
            The age by which each has failed.
        """
        p = _floats(p)
        inside = (p > 0) & (p < 1)
        age = self.inverse_cumulative_hazard(-jnp.log1p(-jnp.where(inside, p, 0.5)))
        return jnp.where(inside, age, jnp.where(p == 0, 0.0, jnp.where(p == 1, jnp.inf, jnp.nan)))

    @precise
    def mean(self) -> Float[Array, "..."]:
        """Returns the mean life."""
        return self.expected_life()

    def expected_life(self) -> Float[Array, "..."]:
        """Returns the mean life, as a JAX array."""
        return expected_age(self)

    def averaged(self, variance: Float[Array, "..."]) -> "Distribution":
        """Returns the law of a life whose hazard has a hidden gamma factor with mean 1 and this `variance`."""
        return Averaged(self, variance)

    def remaining(self, age: Float[Array, "..."]) -> "Distribution":
        """Returns the law of what is left of a life that has reached this `age`."""
        return Remaining(self, age)

    def scale_time(self, factor: Float[Array, "..."]) -> "Distribution":
        """Returns the law of a life that is `factor` times as long."""
        return ScaledTime(self, factor)

    def batch_shape(self) -> tuple[int, ...]:
        """Returns the shape to which the parameters broadcast."""
        return jax.eval_shape(lambda law: law.cumulative_hazard_at(Age.of(jnp.ones(()))), self).shape

    def sample(self, key: Array | int, shape: int | tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draw lives.

        Args:
            key: A JAX key, or a whole number, which gives float64.
            shape: Of the sample.

        Returns:
            An array of that shape, followed by the parameters' own.
        """
        return self._sample(key, (shape,) if isinstance(shape, int) else tuple(shape))

    @precise_with("shape")
    def _sample(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
        return self.inverse_cumulative_hazard(unit_exponentials(as_key(key), shape + self.batch_shape()))


keep_released_members(Distribution)


class Averaged(Distribution):
    law: Distribution
    variance: Float[Array, "..."]

    def cumulative_hazard_at(self, age: Age) -> Result:
        cum_hazard = self.law.cumulative_hazard_at(age)
        return cum_hazard * log1p_ratio(self.variance * cum_hazard)

    def log_hazard(self, age: Age) -> Result:
        return self.law.log_hazard(age) - jnp.log1p(self.variance * self.law.cumulative_hazard_at(age))

    def log_anchor(self) -> Float[Array, "..."] | float:
        return self.law.log_anchor()

    def kinks(self) -> list[Float[Array, "..."]]:
        return self.law.kinks()

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        power = jnp.minimum(self.variance * cum_hazard, 0.8 * np.log(jnp.finfo(cum_hazard.dtype).max))
        small = power < 1e-5
        growth = jnp.where(small, 1 + power / 2 + power**2 / 6, jnp.expm1(power) / jnp.where(small, 1.0, power))
        return self.law.inverse_cumulative_hazard(cum_hazard * growth)


class Remaining(Distribution):
    law: Distribution
    age: Float[Array, "..."]

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self.law.cumulative_hazard_at(Age.of(self.age + age.t)) - self.law.cumulative_hazard_by(self.age)

    def log_hazard(self, age: Age) -> Result:
        return self.law.log_hazard(Age.of(self.age + age.t))

    def log_anchor(self) -> Float[Array, "..."] | float:
        return self.law.log_anchor()

    def kinks(self) -> list[Float[Array, "..."]]:
        return [jnp.maximum(kink - self.age, 0.0) for kink in self.law.kinks()]

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return jnp.maximum(
            self.law.inverse_cumulative_hazard(self.law.cumulative_hazard_by(self.age) + cum_hazard) - self.age, 0.0
        )


class ScaledTime(Distribution):
    law: Distribution
    factor: Amount

    def _inner(self, age: Age) -> Age:
        return Age(age.t / self.factor, age.log - jnp.log(self.factor))

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self.law.cumulative_hazard_at(self._inner(age))

    def log_hazard(self, age: Age) -> Result:
        return self.law.log_hazard(self._inner(age)) - jnp.log(self.factor)

    def log_anchor(self) -> Float[Array, "..."]:
        return self.law.log_anchor() + jnp.log(self.factor)

    def kinks(self) -> list[Float[Array, "..."]]:
        return [kink * self.factor for kink in self.law.kinks()]

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return self.law.inverse_cumulative_hazard(cum_hazard) * self.factor

    def expected_life(self) -> Float[Array, "..."]:
        return self.law.expected_life() * self.factor

    def remaining(self, age: Float[Array, "..."]) -> Distribution:
        return ScaledTime(self.law.remaining(age / self.factor), self.factor)


def _integrate_ages(
    law: Distribution, edges: list[Result], thinning: Amount = 1.0, of: Callable = lambda t: t
) -> Result:
    """The integral of of(t(h / thinning)) exp(-h) from h = 0, between rising cumulative hazards."""
    limits, total, low = jnp.finfo(float), jnp.zeros(()), jnp.zeros(())
    used = float(limits.eps) < _NODES
    for high in edges:
        width = jnp.clip(high - low, limits.tiny**0.5, 200.0)
        shape = (-1,) + (1,) * width.ndim
        nodes, weights = (jnp.asarray(each[used]).reshape(shape) for each in (_NODES, _WEIGHTS * np.exp(_NODES)))
        # h = low + width (1 - exp(-u)) carries the nodes, which crowd both ends, onto the span.
        h = low + width * -jnp.expm1(-nodes)
        total += jnp.sum(
            weights * width * jnp.exp(-nodes - h) * of(law.inverse_cumulative_hazard(h / thinning)), axis=0
        )
        low = high
    return total


def expected_age(law: Distribution, thinning: Float[Array, ""] | float = 1.0) -> Float[Array, "..."]:
    """The mean life if only the share `thinning` of the hazard ends it."""
    at_kinks = (thinning * law.cumulative_hazard_by(jnp.where(kink < jnp.inf, kink, 0.0)) for kink in law.kinks())
    edges = list(itertools.accumulate(at_kinks, jnp.maximum))
    used, last = float(jnp.finfo(float).eps) < _NODES, edges[-1] if edges else 0.0
    nodes, weights = (each[used].reshape((-1,) + (1,) * len(law.batch_shape())) for each in (_NODES, _WEIGHTS))
    terms = jnp.asarray(weights) * law.inverse_cumulative_hazard((last + jnp.asarray(nodes)) / thinning)
    # A tail that has not died out by the last node is too heavy to have a mean.
    tail = jnp.where(terms[-1] < 1e-6 * terms.sum(axis=0), terms.sum(axis=0), jnp.inf)
    return _integrate_ages(law, edges, thinning) + jnp.exp(-last) * tail


def integrate_survival(law: Distribution, stop: Result) -> Result:
    """The mean of min(life, stop): stop R(stop) plus the integral of t(h) exp(-h) up to h = H(stop)."""
    finite = stop < jnp.inf
    stop = jnp.where(finite, stop, jnp.exp(lax.stop_gradient(law.log_anchor())))
    edges = [law.cumulative_hazard_by(jnp.where(kink < stop, kink, stop)) for kink in [*law.kinks(), stop]]
    return jnp.where(finite, _integrate_ages(law, edges) + stop * jnp.exp(-edges[-1]), law.expected_life())


def mean_before(law: Distribution, function: Callable[[Result], Result], stop: Result) -> Result:
    """The mean of a `function` of the life, counted as 0 for lives that pass a finite `stop`."""
    edges = [law.cumulative_hazard_by(jnp.where(kink < stop, kink, stop)) for kink in [*law.kinks(), stop]]
    return _integrate_ages(law, edges, of=function)


def unit_exponentials(key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Never exactly zero, which would be a life of no length."""
    return jnp.maximum(jax.random.exponential(key, shape), jnp.finfo(float).eps / 4)


def _floats(t: Times) -> Result:
    return jnp.asarray(t, float)
