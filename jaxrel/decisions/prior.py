"""The conjugate prior of a power-law process, and ways to arrive at one."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jaxtyping import Float

from ..arrays import Numbers
from ..data import Events
from ..data.table import NO_LABELS, as_array, is_traced, library_of, numpy_unless_traced
from ..errors import InputError, check_choice
from ..laws.nonparametric import normal_point
from ..models.base.precision import precise
from .belief import Batch, Belief
from .evidence import evidence
from .posterior import PowerLawPosterior


def _positive(**values: Numbers | None) -> list[np.ndarray]:
    arrays = [as_array(name, value) for name, value in values.items()]
    for name, array in zip(values, arrays, strict=True):
        if not is_traced(array) and not np.all((array > 0) & (array < np.inf)):
            raise InputError(f"no such prior: {name} must be positive and finite, not {array}")
    return arrays


class PowerLawPrior(PowerLawPosterior):
    """A prior for the mean count c * t**b by age t, read as `m` imagined failures, the last at age `y`, whose log
    ages sum to `S`. Then b ~ Gamma(m + 1, rate (m + 1) log y - S), and c | b ~ Gamma(m + 1, rate y**b).

    It belongs to one time unit, because c is the mean count by age 1.

    Args:
        m: The imagined failures.
        y: The age at the last.
        S: The sum of their log ages.
        log_y: In place of `y`, where that would overflow.
    """

    def __init__(
        self, m: Numbers, y: Numbers | None = None, S: Numbers | None = None, *, log_y: Numbers | None = None
    ) -> None:
        if (y is None) == (log_y is None) or S is None:
            raise InputError("give m, y (or log_y) and S")
        xp = numpy_unless_traced(m, y, S, log_y)
        log_y = xp.log(_positive(y=y)[0]) if log_y is None else as_array("log_y", log_y)
        count, log_y, S = xp.broadcast_arrays(as_array("m", m) + 1, log_y, as_array("S", S))
        _positive(**{"m + 1": count, "the shape's rate (m + 1) log y - S": count * log_y - S})
        self.belief = Belief(count, S, xp.full_like(log_y, -np.inf)[..., None], log_y[..., None])
        self.age, self.labels = np.zeros(()), NO_LABELS

    @classmethod
    def from_moments(
        cls, count_mean: Numbers, shape_mean: Numbers, shape_sd: Numbers, *, round_m: bool = False
    ) -> "PowerLawPrior":
        """A prior from its moments.

        Args:
            count_mean: The mean of c.
            shape_mean: The mean of b.
            shape_sd: The standard deviation of b.
            round_m: Whether to make m whole, as the paper does.

        Returns:
            The prior.
        """
        count_mean, shape_mean, shape_sd = _positive(count_mean=count_mean, shape_mean=shape_mean, shape_sd=shape_sd)
        xp = numpy_unless_traced(count_mean, shape_mean, shape_sd)
        count = (shape_mean / shape_sd) ** 2
        count = xp.maximum(xp.round(count), 1.0) if round_m else count
        rate = count / shape_mean
        with np.errstate(over="ignore"):
            log_y = rate * xp.expm1(xp.log(count / count_mean) / count)
        if xp is np and not np.all((log_y < 1e6) & (rate + log_y > 1e-9 * rate)):
            raise InputError(
                f"no such prior: with shape_sd {shape_sd}, the mean count cannot be {count_mean}; lower shape_sd"
            )
        return cls(count - 1, S=count * log_y - rate, log_y=log_y)

    @classmethod
    def from_history(cls, data: Events) -> "PowerLawPrior":
        """From one sister system, watched from new: its failures, their log ages, and where its record ends.

        Args:
            data: The sister system's log.

        Returns:
            The prior.
        """
        found, _, _ = evidence(data, None)
        if len(found.log_stop) != 1 or found.log_start[0] > -np.inf:
            raise InputError("a sister system must be one unit watched from age zero; `update` takes any other history")
        return cls(found.count, S=found.log_sum, log_y=found.log_stop[0])

    @classmethod
    def from_ranges(cls, by_one: Numbers, by_age: Numbers, age: float, level: float = 0.95) -> "PowerLawPrior":
        """A prior from an expert's ranges.

        Args:
            by_one: (low, high) for the mean count by age 1. The mean of c is its middle.
            by_age: The same by a later age. Divided by that mean, it gives a range for b.
            age: That age.
            level: The probability that the range for b is taken to hold.

        Returns:
            The prior.
        """
        by_one, by_age, age = _positive(by_one=by_one, by_age=by_age, age=age)
        if by_one.shape != (2,) or by_age.shape != (2,):
            raise InputError("each range must be a pair (low, high)")
        traced = is_traced(by_one, by_age, age)
        if not traced and not (by_one[0] <= by_one[1] and by_one.mean() < by_age[0] < by_age[1] and age > 1):
            raise InputError(
                "no such prior: each range must rise, and the count by a later age (above 1) must be the greater"
            )
        xp = jnp if traced else np
        low, high = xp.log(by_age / by_one.mean()) / xp.log(age)
        return cls.from_moments(by_one.mean(), (low + high) / 2, (high - low) / (2 * normal_point(level)))

    @property
    def m(self) -> Batch:
        """The imagined failures."""
        return self.belief.count - 1

    @property
    def y(self) -> Batch:
        """The age at the last of them."""
        log_y = self.belief.log_stop[..., 0]
        return library_of(log_y).exp(log_y)

    @property
    def S(self) -> Batch:
        """The sum of their log ages."""
        return self.belief.log_sum[()]

    @property
    def _rate(self) -> Batch:
        return self.belief.count * self.belief.log_stop[..., 0] - self.belief.log_sum

    def _by_name(self) -> dict:
        """As `jaxrel.posterior` takes it. The mean count by age y is c * y**b, whose law does not depend on b."""
        from scipy.stats import gamma

        if np.ndim(count := self.belief.count) or not np.isfinite(self.y):
            raise InputError("posterior takes one PowerLawPrior, whose y is finite")
        return {
            "shape": gamma(float(count), scale=1 / float(self._rate)),
            f"cumulative_hazard({float(self.y)!r})": gamma(float(count)),
        }

    @property
    def shape_mean(self) -> Batch:
        return self.belief.count / self._rate

    @property
    def shape_sd(self) -> Batch:
        return self.belief.count**0.5 / self._rate

    @property
    def count_mean(self) -> Batch:
        return self._mean_count(1.0)

    @precise
    def _mean_count(self, t: Batch) -> Batch:
        room = (self.belief.log_stop[..., 0] - jnp.log(jnp.where(t > 0, t, 1.0))) / self._rate
        mean = self.belief.count * jnp.exp(-self.belief.count * jnp.log1p(jnp.where(room > -1, room, 0.0)))
        return jnp.where(t > 0, jnp.where(room > -1, mean, jnp.inf), 0.0)

    def expected_failures(self, start: Numbers, stop: Numbers, method: str = "quadrature") -> Batch:
        """The mean number of failures between two ages, in closed form.

        Args:
            start: The earlier age.
            stop: The later age.
            method: Makes no difference to a prior.

        Returns:
            The mean.
        """
        check_choice("method", method, ("quadrature", "laplace"))
        start, stop = self.check_window(start, stop)
        return self._mean_count(stop) - self._mean_count(start)

    @precise
    def logpdf(self, count: Batch, shape: Batch) -> Batch:
        """The joint log density of c and b.

        Args:
            count: Values of c.
            shape: Values of b.

        Returns:
            The log density.
        """
        log_rate = shape * self.belief.log_stop[..., 0]
        of_count = stats.gamma.logpdf(count * jnp.exp(log_rate), self.belief.count) + log_rate
        return of_count + stats.gamma.logpdf(shape, self.belief.count, scale=1 / self._rate)

    def pdf(self, count: Numbers, shape: Numbers) -> Float[Array, "..."]:
        """The joint density of c and b.

        Args:
            count: Values of c.
            shape: Values of b.

        Returns:
            The density.
        """
        log_density = self.logpdf(count, shape)
        return library_of(log_density).exp(log_density)

    def __repr__(self) -> str:
        return f"PowerLawPrior(m={self.m}, y={self.y}, S={self.S})"
