"""The built-in families."""

import math
from collections.abc import Iterator, Mapping
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, nn
from jax.scipy import special
from jaxtyping import Float

from ..arrays import Amount, Scalar
from ..data import Data, Lifetimes
from ..data.groups import Groups
from ..data.table import library_of
from ..kernels.logspace import log_one_minus_exp
from ..kernels.special import inverse_gamma_hazard, log_gamma_tails, log_normal_tail
from ..models.base.accelerators import ClosedForm
from ..models.base.narration import FOR_A_CONSTANT, Proposal
from ..models.base.parameters import Parametric, Value, parameter
from ..models.base.sample import Age
from ..solvers.space import Space, Values
from .distribution import Result
from .law import Law
from .weibull_sums import WeibullSums

EULER = 0.5772156649015329


@np.errstate(invalid="ignore")
def _least_scale(data: Lifetimes, groups: Groups, shape: float, risk: float) -> Float[np.ndarray, "groups"]:
    """Weibayes: the Weibull scale at which all these parts survive with the chance `risk`."""
    oldest = groups.reduce(data.time, np.maximum)
    ends, entries = (
        (t / oldest[groups.of_units()]) ** shape for t in (data.time, 0.0 if data.entry is None else data.entry)
    )
    return oldest * (groups.reduce(data.counts * (ends - entries)) / -np.log(risk)) ** (1 / shape)


CLOSED_FORM = {"cumulative_hazard_at": ("cumulative_hazard",)}


class Exponential(Law):
    """H(t) = rate * t."""

    name: ClassVar[str] = "exponential"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORM
    memoryless: ClassVar[bool] = True
    has_m_step: ClassVar[bool] = True
    rate: Value = parameter()

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "a constant hazard", cls.name, fewest=FOR_A_CONSTANT)

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self.rate * age.t

    def log_hazard(self, age: Age) -> Result:
        return jnp.log(self.rate) + jnp.zeros_like(age.t)

    def masked(self, age: Age, used: Array) -> Age:
        return age  # finite at every age

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return cum_hazard / self.rate

    def expected_life(self) -> Float[Array, "..."]:
        return 1 / self.rate

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        return {"rate": jnp.exp(-location - EULER)}

    def stretched(self, factor: Amount) -> Self:
        return self.with_values({"rate": self.rate / factor})

    def scale_hazard(self, log_factor: Amount) -> Self:
        return self.with_values({"rate": self.rate * library_of(log_factor).exp(log_factor)})

    def shortest_life(self, data: Lifetimes, groups: Groups, risk: float) -> Self | None:
        return None if self.rate is not None else self.with_values({"rate": 1 / _least_scale(data, groups, 1.0, risk)})

    def measures(self, age: Age, used: Array, failed: Array) -> list[Array]:
        return [failed.astype(age.t.dtype), age.t]

    def m_step(self, sums: Float[Array, "... 2"], space: Space) -> Values:
        return {"rate": sums[..., 0] / sums[..., 1]}


class _ShapeScale(Law):
    sharpness: ClassVar[str | None] = "shape"
    shape: Value = parameter()
    scale: Value = parameter()

    def log_anchor(self) -> Float[Array, "..."]:
        return jnp.log(self.scale)

    def is_sharp(self) -> Array:
        return self.shape > 2000

    def stretched(self, factor: Amount) -> Self:
        return self.with_values({"scale": self.scale * factor})

    def _power(self, age: Age) -> Result:
        """log (t / scale) ** shape."""
        return self.shape * (age.log - jnp.log(self.scale))


class _AroundExponential(_ShapeScale):
    """At shape 1 the law is exponential; above it the hazard rises, and below it the hazard falls."""

    def restated(self, other: Parametric) -> Self | None:
        if isinstance(other, Exponential):
            return self.with_values({"shape": np.float64(1), "scale": jax.tree.map(lambda rate: 1 / rate, other.rate)})
        return super().restated(other)


class Weibull(_AroundExponential):
    """H(t) = (t / scale) ** shape."""

    name: ClassVar[str] = "weibull"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORM
    bounds_without_failures: ClassVar[bool] = True
    has_m_step: ClassVar[bool] = True

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "a Weibull life", cls.name, ("wear",))

    def cumulative_hazard_at(self, age: Age) -> Result:
        return jnp.exp(self._power(age))

    def log_hazard(self, age: Age) -> Result:
        return jnp.log(self.shape / self.scale) + (self.shape - 1) * (age.log - jnp.log(self.scale))

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return self.scale * cum_hazard ** (1 / self.shape)

    def expected_life(self) -> Float[Array, "..."]:
        return self.scale * jnp.exp(special.gammaln(1 + 1 / self.shape))

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        shape = math.pi / math.sqrt(6) / spread
        return {"shape": shape, "scale": jnp.exp(location + EULER / shape)}

    def characteristic_life(self) -> Float[np.ndarray, "..."]:
        return np.asarray(self.scale)[()]

    def scale_hazard(self, log_factor: Amount) -> Self:
        return self.with_values({"scale": self.scale * library_of(log_factor, self).exp(-log_factor / self.shape)})

    def shortest_life(self, data: Lifetimes, groups: Groups, risk: float) -> Self | None:
        if self.shape is None or self.scale is not None:
            return None
        return self.with_values({"scale": _least_scale(data, groups, float(self.shape), risk)})

    def closed_form(self) -> ClosedForm:
        return WeibullSums(self)

    def measures(self, age: Age, used: Array, failed: Array) -> list[Array]:
        cum_hazard, z = self.cumulative_hazard_where(age, used), age.log - jnp.log(self.scale)
        return [failed.astype(z.dtype), jnp.where(failed, z, 0.0), cum_hazard, cum_hazard * z, cum_hazard * z * z]

    def m_step(self, sums: Float[Array, "... 5"], space: Space) -> Values:
        """Returns one Newton step in the shape, with the scale at its best for it, as far as `space` frees them.

        With z = log(t / scale), `sums` holds the failures, their z, and the cumulative hazard times 1, z and z².
        """
        failures, logs, cum_hazard, first, second = (sums[..., n] for n in range(5))
        mean, square = first / cum_hazard, second / cum_hazard
        variance = square - mean**2
        profiled = space["scale"].mask
        slope = failures / self.shape + logs - jnp.where(profiled, failures * mean, first)
        curvature = failures / self.shape**2 + jnp.where(profiled, failures * variance, second)
        reach = jnp.minimum(self.shape / 3, 1 / jnp.sqrt(jnp.abs(variance)))
        step = jnp.where(space["shape"].mask, jnp.clip(slope / jnp.abs(curvature), -reach, reach), 0.0)
        log_ratio = jnp.log(cum_hazard / failures) + step * mean + step**2 * variance / 2
        return {"shape": self.shape + step, "scale": self.scale * jnp.exp(log_ratio / (self.shape + step))}


class LogLogistic(_ShapeScale):
    """R(t) = 1 / (1 + (t / scale) ** shape)."""

    name: ClassVar[str] = "loglogistic"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORM

    def cumulative_hazard_at(self, age: Age) -> Result:
        return nn.softplus(self._power(age))

    def log_hazard(self, age: Age) -> Result:
        return jnp.log(self.shape) - age.log - nn.softplus(-self._power(age))

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return self.scale * jnp.exp((cum_hazard + log_one_minus_exp(cum_hazard)) / self.shape)

    def expected_life(self) -> Float[Array, "..."]:
        angle = jnp.pi / jnp.where(self.shape > 1, self.shape, 2.0)
        return jnp.where(self.shape > 1, self.scale * angle / jnp.sin(angle), jnp.inf)

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        return {"shape": math.pi / math.sqrt(3) / spread, "scale": jnp.exp(location)}


class Gamma(_AroundExponential):
    """Density proportional to t ** (shape - 1) * exp(-t / scale)."""

    name: ClassVar[str] = "gamma"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORM

    def log_anchor(self) -> Float[Array, "..."]:
        return jnp.log(self.scale * self.shape)

    def is_sharp(self) -> Array:
        return self.shape > 2000**2

    def cumulative_hazard_at(self, age: Age) -> Result:
        return -log_gamma_tails(self.shape, age.log - jnp.log(self.scale))[0]

    def log_hazard(self, age: Age) -> Result:
        return log_gamma_tails(self.shape, age.log - jnp.log(self.scale))[1] - age.log

    def log_density(self, age: Age) -> Result:
        return self._power(age) - age.log - age.t / self.scale - special.gammaln(self.shape)

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return self.scale * inverse_gamma_hazard(self.shape, cum_hazard)

    def expected_life(self) -> Float[Array, "..."]:
        return self.shape * self.scale

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        shape = (1 + jnp.sqrt(1 + 4 * spread**2)) / (2 * spread**2)
        return {"shape": shape, "scale": jnp.exp(location + 0.5 / shape) / shape}


class LogNormal(Law):
    """log t is normal with mean `mu` and standard deviation `sigma`."""

    name: ClassVar[str] = "lognormal"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORM
    sharpness: ClassVar[str | None] = "sigma"
    mu: Value = parameter("real")
    sigma: Value = parameter()

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "a lognormal life", cls.name, ("wear",), 2.0)

    def log_anchor(self) -> Float[Array, "..."]:
        return self.mu

    def is_sharp(self) -> Array:
        return self.sigma < 1 / 2000

    def cumulative_hazard_at(self, age: Age) -> Result:
        return -log_normal_tail((age.log - self.mu) / self.sigma)[0]

    def log_hazard(self, age: Age) -> Result:
        return log_normal_tail((age.log - self.mu) / self.sigma)[1] - jnp.log(self.sigma) - age.log

    def log_density(self, age: Age) -> Result:
        return -(((age.log - self.mu) / self.sigma) ** 2) / 2 - jnp.log(self.sigma * math.sqrt(2 * math.pi)) - age.log

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        early = cum_hazard < 0.7
        z = special.ndtri(jnp.where(early, -jnp.expm1(-cum_hazard), jnp.exp(-jnp.minimum(cum_hazard, 60.0))))
        # Where exp(-H) would underflow, Newton steps from the tail's leading term take over.
        far = jnp.sqrt(2 * jnp.maximum(cum_hazard, 60.0))
        for _ in range(4):
            log_tail, log_hazard = log_normal_tail(far)
            far = far + (log_tail + jnp.maximum(cum_hazard, 60.0)) * jnp.exp(-log_hazard)
        return jnp.exp(self.mu + self.sigma * jnp.where(early, z, jnp.where(cum_hazard < 60, -z, far)))

    def expected_life(self) -> Float[Array, "..."]:
        return jnp.exp(self.mu + self.sigma**2 / 2)

    def guess(self, location: Scalar, spread: Scalar) -> Values:
        return {"mu": location, "sigma": spread}

    def stretched(self, factor: Amount) -> Self:
        return self.with_values({"mu": self.mu + library_of(factor).log(factor)})
