"""What is believed about a power-law process with mean count c * t**b (Kim and Ahn, "A Bayesian Decision Model for a
Deteriorating Repairable System")."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jaxtyping import Float

from ..arrays import Numbers
from ..data import Events
from ..data.table import NO_LABELS, Labels, checked_amount, is_traced, library_of
from ..errors import InputError, check_choice, check_count, check_level
from ..kernels.roots import bisect
from ..models.base.precision import as_key, precise, precise_with
from . import quadrature
from .belief import Batch, Belief, each
from .conflict import cautions
from .evidence import evidence
from .quadrature import Scalar
from .repair import Decision, best_repair


class PowerLawPosterior(eqx.Module):
    """The result of `update`. For a fleet, answers have a leading axis of `groups`, and arguments broadcast with it."""

    belief: Belief
    age: Float[np.ndarray, "*batch"]  # the oldest age watched in the latest update
    labels: Labels = eqx.field(static=True, default=NO_LABELS)

    @property
    def groups(self) -> list[str] | None:
        """The groups' names; None for one belief."""
        return None if self.labels.units is None else self.labels.units.tolist()

    def update(self, data: Events, by: str | None = None) -> "PowerLawPosterior":
        """Add the evidence of a log: of all its units together, or for each value of `by` apart.

        A unit is watched from its `start` (else age zero) to its last row, so one with no failures counts too.
        It warns if the data conflict with this belief, or have PMs, which it ignores.

        Args:
            data: The log.
            by: "unit" or a column.

        Returns:
            The posterior.
        """
        new, age, names = evidence(data, by)
        old = self.belief
        if self.groups is not None and (names is None or self.groups != names.tolist()):
            raise InputError("a fleet's posterior can be updated only by the same groups, in the same order")
        for caution in () if is_traced(old) else cautions(old, new, data, names):
            warnings.warn(caution, stacklevel=2)
        xp = library_of(old)
        batch = np.broadcast_shapes(np.shape(old.count), np.shape(new.count))

        def joined(first: Array, second: Array) -> Array:
            windows = [xp.broadcast_to(each, (*batch, each.shape[-1])) for each in (first, second)]
            return xp.concatenate(windows, axis=-1)

        belief = Belief(old.count + new.count, old.log_sum + new.log_sum, *map(joined, old[2:], new[2:]))
        return PowerLawPosterior(belief, age, self.labels if names is None else Labels(names))

    def check_window(self, start: Numbers, stop: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """Returns `start` and `stop` as arrays, unless the count between them has no finite mean."""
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

    def expected_failures(self, start: Numbers, stop: Numbers, method: str = "quadrature") -> Batch:
        """The mean number of failures between two ages.

        Args:
            start: The earlier age.
            stop: The later age.
            method: "quadrature", or Tierney and Kadane's "laplace" ratio.

        Returns:
            The mean.
        """
        check_choice("method", method, ("quadrature", "laplace"))
        return _expected_failures(self.belief, *self.check_window(start, stop), method)

    @property
    def shape_mean(self) -> Batch:
        """The mean of b."""
        return _shape_moment(self.belief, 1.0)

    @property
    def shape_sd(self) -> Batch:
        """The standard deviation of b."""
        return (_shape_moment(self.belief, 2.0) - self.shape_mean**2) ** 0.5

    @property
    def count_mean(self) -> Batch:
        """The mean of c, the expected count by age 1."""
        return _expected_failures(self.belief, 0.0, 1.0, "quadrature")

    def shape_pdf(self, shape: Numbers) -> Batch:
        """The density of b.

        Args:
            shape: Values of b.

        Returns:
            The density.
        """
        return _shape_pdf(self.belief, checked_amount("shape", shape))

    def interval(self, level: float = 0.95) -> dict[str, Float[Array, "*batch 2"]]:
        """Equal-tailed credible intervals for "shape" (b) and "count" (c).

        Args:
            level: Of the intervals or bands.

        Returns:
            By name, arrays whose last axis is lower, upper.
        """
        check_level(level)
        return {"shape": _shape_interval(self.belief, level), "count": self.failures_interval(0.0, 1.0, level)}

    def failures_interval(self, start: Numbers, stop: Numbers, level: float = 0.95) -> Float[Array, "*batch 2"]:
        """An equal-tailed credible interval for the mean number of failures between two ages.

        Args:
            start: The earlier age.
            stop: The later age.
            level: Of the intervals or bands.

        Returns:
            An array whose last axis is lower, upper.
        """
        check_level(level)
        return _failures_interval(self.belief, checked_amount("start", start), checked_amount("stop", stop), level)

    def predictive(self, start: Numbers, stop: Numbers, counts: Numbers) -> Float[Array, "*batch counts"]:
        """The law of the number of failures between two ages.

        Args:
            start: The earlier age.
            stop: The later age.
            counts: Numbers of failures.

        Returns:
            The probability of exactly each.
        """
        start, stop = checked_amount("start", start), checked_amount("stop", stop)
        if not is_traced(start, stop) and np.any(stop <= start):
            raise InputError("the period must end after it begins")
        return _predictive(self.belief, start, stop, checked_amount("counts", counts))

    def sample(self, key: Array | int, size: int = 1000) -> dict[str, Float[Array, "*batch size"]]:
        """Draws of "shape" (b) and "count" (c).

        Args:
            key: A JAX key, or a whole number, which gives float64.
            size: How many.

        Returns:
            The draws, by name.
        """
        check_count("size", size)
        return _sample(self.belief, key, size)

    def decide(
        self,
        now: Numbers | None,
        replacement: Numbers,
        failure_cost: Numbers,
        replacement_cost: Numbers,
        exponent: Numbers,
    ) -> Decision:
        """Choose how thorough a repair to make.

        Args:
            now: The age at the decision; None for where each record ends.
            replacement: The age of planned replacement.
            failure_cost: The cost of one failure.
            replacement_cost: The cost of a repair that stops all further failures.
            exponent: A repair that cuts failures by the share ρ costs `replacement_cost` times ρ to this power.

        Returns:
            The best repair, with its risks.
        """
        now, due = checked_amount("now", self.age if now is None else now), checked_amount("replacement", replacement)
        if not is_traced(now, due) and np.any(late := due < now):
            whose = f" of {self.groups[int(np.argmax(late))]}" if self.groups and late.ndim == 1 else ""
            now, due = (np.broadcast_to(age, late.shape)[late][0] for age in (now, due))
            raise InputError(f"the replacement{whose} (at age {due:g}) comes before the decision (at age {now:g})")
        repair = best_repair(self.expected_failures(now, due), failure_cost, replacement_cost, exponent)
        return Decision(**vars(repair), belief=self.belief, labels=self.labels, now=now, replacement=due)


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

        def below(log_count: Array) -> Array:
            return special.gammainc(belief.count, jnp.exp(log_count[:, None] - log_scales[None, :])) @ weights

        return jnp.exp(bisect(lambda log: below(log) < _tails(level), jnp.full(2, -512.0), 1024, 42))

    return each(one, belief, start, stop, chunk=16)


@precise
def _predictive(belief: Belief, start: Batch, stop: Batch, counts: Array) -> Array:
    def one(belief: Belief, start: Scalar, stop: Scalar) -> Array:
        weights, log_scales = belief.mixture(start, stop)
        n, k = belief.count, counts[..., None]
        ways = special.gammaln(n + k) - special.gammaln(n) - special.gammaln(k + 1)
        negative_binomial = jnp.exp(ways + k * log_scales - (n + k) * jax.nn.softplus(log_scales))
        return jnp.where(counts == jnp.floor(counts), negative_binomial @ weights, 0.0)

    return each(one, belief, start, stop, chunk=16)


@precise_with("size")
def _sample(belief: Belief, key: Array, size: int) -> dict[str, Array]:
    def one(belief: Belief, number: Scalar) -> dict[str, Array]:
        shapes, counts = jax.random.split(jax.random.fold_in(as_key(key), number.astype(int)))
        b = belief.shape_quantile(jax.random.uniform(shapes, (size,)))
        c = jnp.exp(jax.random.loggamma(counts, belief.count, (size,)) - belief.log_exposure(b))
        return {"shape": b, "count": c}

    return each(one, belief, jnp.arange(jnp.size(belief.count)).reshape(jnp.shape(belief.count)), chunk=16)
