"""The law of a life whose cause is uncertain."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..data.table import evolve
from ..kernels.log_prob import LogProb, log_mean, posterior
from ..models.base.sample import Age
from .distribution import Distribution, Result


class Mixture(Distribution):
    """With probability `weights[..., j]`, what is left of a life of law `parts[j]` that has reached `age`."""

    weights: Float[Array, "*batch parts"]
    parts: Distribution  # parameters end in an axis of parts
    age: Float[ArrayLike, "*batch"]

    def _logs(self, age: Age) -> tuple[Age, Result]:
        reached = jnp.asarray(self.age)[..., None]
        return Age.of(reached + age.t[..., None]), self.parts.cumulative_hazard_by(reached)

    def cumulative_hazard_at(self, age: Age) -> Result:
        later, before = self._logs(age)
        cum_hazard = self.parts.cumulative_hazard_at(later) - before
        failed = jnp.sum(self.weights * -jnp.expm1(-cum_hazard), axis=-1)
        early = -jnp.log1p(-jnp.minimum(failed, 0.5))
        return jnp.where(failed < 0.5, early, -log_mean(self.weights, -cum_hazard, axis=-1))

    def log_hazard(self, age: Age) -> Result:
        later, before = self._logs(age)
        alive, _ = LogProb.of(self.weights).times_exp(before - self.parts.cumulative_hazard_at(later)).normalized(-1)
        return alive.times_exp(self.parts.log_hazard(later)).sum(-1).plain

    def averaged(self, variance: Float[Array, "..."]) -> "Mixture":
        return evolve(self, parts=self.parts.averaged(variance[..., None]))

    def remaining(self, age: Float[Array, "..."]) -> "Mixture":
        before, after = (
            self.parts.cumulative_hazard_by(jnp.asarray(each)[..., None]) for each in (self.age, self.age + age)
        )
        return evolve(self, weights=posterior(self.weights, before - after, axis=-1), age=self.age + age)

    def expected_life(self) -> Float[Array, "*batch"]:
        if getattr(self.parts, "memoryless", False):
            return jnp.sum(self.weights * self.parts.expected_life(), axis=-1)
        # Each part by itself: quadrature over the whole would stumble on the plateau between far-apart parts.
        count = self.weights.shape[-1]
        means = [
            Distribution.expected_life(evolve(self, weights=jnp.zeros_like(self.weights) + jnp.eye(count)[j]))
            for j in range(count)
        ]
        each = jnp.stack(means, axis=-1)
        return jnp.sum(self.weights * jnp.where((self.weights > 0) | jnp.isfinite(each), each, 0.0), axis=-1)
