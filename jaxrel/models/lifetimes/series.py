"""The law of the first of several independent lives, and which of them it is."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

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

Each = list[Array] | Array  # with an entry for each mode
MOST_UNROLLED = 4  # modes. Written out, they run quicker; but many take minutes to compile.
COARSE, FINE = 0.15, 0.04  # steps of the quadrature: in a likelihood, and in an answer


def _tanh_sinh(step: float, like: Array) -> tuple[Array, Array]:
    """Points in (0, 1) that crowd both ends, for a hazard may be infinite at age 0; and their log weights."""
    u = np.arange(-3.8 if like.dtype == np.float64 else -3.0, 2.6, step)
    z, shape = np.pi * np.sinh(u), (-1,) + (1,) * like.ndim
    points, log_weights = 1 / (1 + np.exp(-z)), np.log(np.cosh(u)) - 2 * np.log(np.cosh(z / 2))
    return jnp.asarray(points, like.dtype).reshape(shape), jnp.asarray(log_weights, like.dtype).reshape(shape)


def _made_harmless(law: Law) -> tuple[Law, Bool[Array, "..."]]:
    """A law with NaN for a parameter is absent. Harmless values take its place, to keep derivatives finite."""
    present = ~functools.reduce(jnp.logical_or, map(jnp.isnan, jax.tree.leaves(law)))
    return jax.tree.map(lambda value: jnp.where(present, value, 0.5), law), present


def _over_modes(operation: Any, each: Each) -> Array:
    return functools.reduce(operation, each) if isinstance(each, list) else operation.reduce(each, axis=0)


def _stacked(each: Each) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*each)) if isinstance(each, list) else each


class Series(Distribution):
    laws: list[Law] | Law  # many of one family are one law, with an axis of modes in front
    present: Each

    @classmethod
    def of(cls, laws: Sequence[Law]) -> "Series":
        if len(laws) > MOST_UNROLLED and len(set(map(jax.tree.structure, laws))) == 1:
            return cls(*jax.vmap(_made_harmless)(jax.tree.map(lambda *leaves: _stacked(list(leaves)), *laws)))
        return cls(*map(list, zip(*map(_made_harmless, laws), strict=True)))  # type: ignore[arg-type]

    def only(self, kept: Bool[Array, "modes"]) -> "Series":
        return Series(self.laws, self._each(lambda _, present, own: present & own, kept))

    def _each(self, function: Callable[..., Array], *by_mode: Each) -> Each:
        """Of each mode's law, whether it is present, and its own part of the arrays `by_mode`."""
        if isinstance(self.laws, list):
            return list(map(function, self.laws, self.present, *by_mode))
        return jax.vmap(function)(self.laws, self.present, *map(_stacked, by_mode))

    def _none(self) -> Bool[Array, "..."]:
        return ~_over_modes(jnp.logical_or, self.present)

    def cumulative_hazard_at(self, age: Age) -> Result:
        each = self._each(lambda law, present: jnp.where(present, law.cumulative_hazard_at(age), 0.0))
        return jnp.where(self._none(), jnp.nan, _over_modes(jnp.add, each))

    def _log_hazards(self, age: Age) -> Float[Array, "modes *times"]:
        return _stacked(self._each(lambda law, present: jnp.where(present, law.log_hazard(age), -jnp.inf)))

    def log_hazard(self, age: Age) -> Result:
        return jnp.where(self._none(), jnp.nan, log_sum(self._log_hazards(age)))

    def log_anchor(self) -> Float[Array, "..."]:
        return _over_modes(jnp.minimum, self._each(lambda law, present: jnp.where(present, law.log_anchor(), jnp.inf)))

    def _between(self, lower: Result, upper: Result, step: float) -> Float[Array, "modes *times"]:
        """The log chance that a failure between two ages is from each mode."""
        points, log_weights = _tanh_sinh(step, upper)
        age = Age.of(lower[None] + (upper - lower)[None] * points)
        each = log_sum(self._log_hazards(age) + (log_weights - self.cumulative_hazard_at(age))[None], axis=1)
        return each - log_sum(each)[None]

    def log_shares(self, lives: Lives) -> Float[Array, "modes *rows"]:
        """Each mode's log hazard at an exact failure, and its log chance for a failure in an interval."""
        rates = self._log_hazards(self.masked(lives.time, lives.time.t != 0))
        if lives.upper is None:
            return rates
        inside = lives.upper.t > 0
        shares = self._between(jnp.where(inside, lives.time.t, 0.0), self.masked(lives.upper, inside).t, COARSE)
        return jnp.where(inside[None], shares, rates)

    def log_rows(self, lives: Lives, allowed: Sequence[Bool[Array, "rows"]]) -> Float[Array, "rows"]:
        """A failure that only absent modes can have caused is a survivor of the others."""
        possible = self._each(lambda _, present, own: present & own, list(allowed))
        failed = _over_modes(jnp.logical_or, possible)
        cum_hazard = self.cumulative_hazard_where(lives.time, lives.time.t != 0)
        logs = self._each(lambda _, __, own, log: jnp.where(own, log, -jnp.inf), possible, self.log_shares(lives))
        shift = jnp.where(failed, lax.stop_gradient(_over_modes(jnp.maximum, logs)), 0.0)
        total = _over_modes(jnp.add, self._each(lambda _, __, log: jnp.exp(log - shift), logs))
        terms = jnp.log(jnp.where(failed, total, 1.0)) + shift - cum_hazard
        if not all(law.memoryless for law in (self.laws if isinstance(self.laws, list) else [self.laws])):
            terms = jnp.where(failed & lives.exact & (lives.time.t == 0), jnp.nan, terms)
        if lives.upper is None:
            return terms
        inside = failed & (lives.upper.t > 0)
        within = jnp.where(inside, self.cumulative_hazard_where(lives.upper, inside) - cum_hazard, 1.0)
        return terms + jnp.where(inside, log_one_minus_exp(within), 0.0)

    def cumulative_incidence(self, age: Scalar, ahead: Float[Array, "times"]) -> Float[Array, "modes times"]:
        """The chance that each mode ends a part of this `age` within each time `ahead`."""
        before = self.cumulative_hazard_by(age)
        last = lax.stop_gradient(self.lives(age, jnp.full(len(self.present), 36.0)).min())
        upper = jnp.where(ahead > 0, jnp.minimum(age + ahead, last), last)
        shares = jnp.exp(self._between(age + 0 * upper, upper, FINE))
        return jnp.where(ahead > 0, -jnp.expm1(before - self.cumulative_hazard_by(upper)), 0.0)[None] * shares

    def lives(self, age: Scalar, cum_hazard: Float[Array, "modes"]) -> Float[Array, "modes"]:
        """The age at which each mode has `cum_hazard` so much more."""

        def life(law: Law, present: Array, more: Scalar) -> Scalar:
            return jnp.where(present, law.inverse_cumulative_hazard(law.cumulative_hazard_by(age) + more), jnp.inf)

        return _stacked(self._each(life, cum_hazard))
