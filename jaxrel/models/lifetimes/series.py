"""The law of the first of several independent lives, and which of them it is."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...kernels.logspace import log_one_minus_exp, log_sum
from ...laws.distribution import Distribution, Result
from ...laws.law import Law
from ...laws.lives import Lives
from ..base.sample import Age

COARSE, FINE = 0.15, 0.04  # steps of the quadrature: in a likelihood, and in an answer


def _tanh_sinh(step: float, like: Array) -> tuple[Array, Array]:
    """Points in (0, 1) that crowd both ends, for a hazard may be infinite at age 0; and their log weights."""
    u = np.arange(-3.8 if like.dtype == np.float64 else -3.0, 2.6, step)
    z, shape = np.pi * np.sinh(u), (-1,) + (1,) * like.ndim
    points, log_weights = 1 / (1 + np.exp(-z)), np.log(np.cosh(u)) - 2 * np.log(np.cosh(z / 2))
    return jnp.asarray(points, like.dtype).reshape(shape), jnp.asarray(log_weights, like.dtype).reshape(shape)


class Series(Distribution):
    laws: list[Law]
    present: list[Bool[Array, "..."]]

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "Series":
        """A law with NaN for a parameter is absent. Harmless values take its place, to keep derivatives finite."""
        present = [~functools.reduce(jnp.logical_or, map(jnp.isnan, jax.tree.leaves(law))) for law in laws]
        return cls(
            [
                jax.tree.map(functools.partial(lambda ok, v: jnp.where(ok, v, 0.5), ok), law)
                for law, ok in zip(laws, present, strict=True)
            ],
            present,
        )

    def _none(self) -> Bool[Array, "..."]:
        return ~functools.reduce(jnp.logical_or, self.present)

    def cumulative_hazard_at(self, age: Age) -> Result:
        total = sum(
            jnp.where(ok, law.cumulative_hazard_at(age), 0.0) for law, ok in zip(self.laws, self.present, strict=True)
        )
        return jnp.where(self._none(), jnp.nan, total)

    def _log_hazards(self, age: Age) -> list[Result]:
        return [jnp.where(ok, law.log_hazard(age), -jnp.inf) for law, ok in zip(self.laws, self.present, strict=True)]

    def log_hazard(self, age: Age) -> Result:
        return jnp.where(self._none(), jnp.nan, log_sum(jnp.stack(jnp.broadcast_arrays(*self._log_hazards(age)))))

    def log_anchor(self) -> Float[Array, "..."]:
        each = (jnp.where(ok, law.log_anchor(), jnp.inf) for law, ok in zip(self.laws, self.present, strict=True))
        return functools.reduce(jnp.minimum, each)

    def _between(self, lower: Result, upper: Result, step: float) -> Float[Array, "modes *times"]:
        """The log chance that a failure between two ages is from each mode."""
        points, log_weights = _tanh_sinh(step, upper)
        age = Age.of(lower[None] + (upper - lower)[None] * points)
        each = log_sum(jnp.stack(self._log_hazards(age)) + (log_weights - self.cumulative_hazard_at(age))[None], axis=1)
        return each - log_sum(each)[None]

    def log_shares(self, lives: Lives) -> Float[Array, "modes *rows"]:
        """Each mode's log hazard at an exact failure, and its log chance for a failure in an interval."""
        rates = jnp.stack(self._log_hazards(self.masked(lives.time, lives.time.t != 0)))
        if lives.upper is None:
            return rates
        inside = lives.upper.t > 0
        shares = self._between(jnp.where(inside, lives.time.t, 0.0), self.masked(lives.upper, inside).t, COARSE)
        return jnp.where(inside[None], shares, rates)

    def log_rows(self, lives: Lives, allowed: Sequence[Bool[Array, "rows"]]) -> Float[Array, "rows"]:
        """A failure that only absent modes can have caused is a survivor of the others."""
        possible = [ok & own for ok, own in zip(self.present, allowed, strict=True)]
        failed, cum_hazard = (
            functools.reduce(jnp.logical_or, possible),
            self.cumulative_hazard_where(lives.time, lives.time.t != 0),
        )
        logs = [jnp.where(own, log, -jnp.inf) for own, log in zip(possible, self.log_shares(lives), strict=True)]
        shift = jnp.where(failed, lax.stop_gradient(functools.reduce(jnp.maximum, logs)), 0.0)
        terms = jnp.log(jnp.where(failed, sum(jnp.exp(log - shift) for log in logs), 1.0)) + shift - cum_hazard
        if not all(law.memoryless for law in self.laws):
            terms = jnp.where(failed & lives.exact & (lives.time.t == 0), jnp.nan, terms)
        if lives.upper is None:
            return terms
        inside = failed & (lives.upper.t > 0)
        within = jnp.where(inside, self.cumulative_hazard_where(lives.upper, inside) - cum_hazard, 1.0)
        return terms + jnp.where(inside, log_one_minus_exp(within), 0.0)

    def cumulative_incidence(self, age: Scalar, ahead: Float[Array, "times"]) -> Float[Array, "modes times"]:
        """The chance that each mode ends a part of this `age` within each time `ahead`."""
        before = self.cumulative_hazard_by(age)
        last = lax.stop_gradient(self.lives(age, jnp.full(len(self.laws), 36.0)).min())
        upper = jnp.where(ahead > 0, jnp.minimum(age + ahead, last), last)
        shares = jnp.exp(self._between(age + 0 * upper, upper, FINE))
        return jnp.where(ahead > 0, -jnp.expm1(before - self.cumulative_hazard_by(upper)), 0.0)[None] * shares

    def lives(self, age: Scalar, cum_hazard: Float[Array, "modes"]) -> Float[Array, "modes"]:
        """The age at which each mode has `cum_hazard` so much more."""
        each = [
            law.inverse_cumulative_hazard(law.cumulative_hazard_by(age) + cum_hazard[n])
            for n, law in enumerate(self.laws)
        ]
        return jnp.where(jnp.stack(self.present), jnp.stack(each), jnp.inf)
