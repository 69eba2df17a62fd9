"""Probabilities in log space whose derivatives are right at exactly 0.

The logarithm of 0 is -inf, which carries no derivative, so every path through a zero would drop out of the gradient.
Here a probability is factor × exp(log). The factor is 1, or else it is the zero itself, with its derivatives, and
`log` goes on tracking what that zero multiplies. Values are those of plain log space.
"""

import contextlib
import contextvars
import math
from collections.abc import Iterator
from types import EllipsisType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from .logspace import log_sum, safe_log

_INTERIOR = contextvars.ContextVar("interior", default=False)


@contextlib.contextmanager
def interior() -> Iterator[None]:
    """Trace without factors, which is quicker. It suits the solvers, whose coordinates are flat at a boundary."""
    token = _INTERIOR.set(True)
    try:
        yield
    finally:
        _INTERIOR.reset(token)


def bounded_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """It stays finite, so that a zero times it is zero."""
    return jnp.exp(jnp.minimum(x, 0.8 * math.log(jnp.finfo(x.dtype).max)))


class LogProb(NamedTuple):
    log: Float[Array, "*shape"]  # -inf for what cannot happen at any value of the parameters
    factor: Float[Array, "*shape"] | None  # None in the `interior`

    @classmethod
    def of(cls, p: Float[ArrayLike, "*shape"]) -> "LogProb":
        if _INTERIOR.get():
            return cls(safe_log(p), None)
        zero = jnp.equal(p, 0)
        return cls(jnp.log(jnp.where(zero, 1.0, p)), jnp.where(zero, p, 1.0))

    @classmethod
    def from_log(cls, log: Float[Array, "*shape"]) -> "LogProb":
        return cls(log, None if _INTERIOR.get() else jnp.ones_like(log))

    @property
    def plain(self) -> Float[Array, "*shape"]:
        """The ordinary logarithm."""
        return self.log if self.factor is None else jnp.where(self.factor == 0, -jnp.inf, self.log)

    def exp(self) -> Float[Array, "*shape"]:
        return jnp.exp(self.log) if self.factor is None else self.factor * bounded_exp(self.log)

    def at(self, *index: slice | int | Array | EllipsisType | None) -> "LogProb":
        return jax.tree.map(lambda leaf: leaf[index], self)

    def where(self, condition: Bool[Array, "..."] | bool, otherwise: "LogProb") -> "LogProb":
        return jax.tree.map(lambda own, other: jnp.where(condition, own, other), self, otherwise)

    def times(self, other: "LogProb") -> "LogProb":
        return LogProb(self.log + other.log, jax.tree.map(jnp.multiply, self.factor, other.factor))

    def times_exp(self, log: Float[Array, "..."]) -> "LogProb":
        log = self.log + log
        if self.factor is None:
            return LogProb(log, None)
        # What a zero multiplies may be undefined, as the hazard is at the age zero of a renewal that cannot happen.
        return LogProb(jnp.where((self.factor == 0) & jnp.isnan(log), -jnp.inf, log), self.factor * jnp.ones_like(log))

    def sum(self, axis: int = 0) -> "LogProb":
        if self.factor is None:
            return LogProb(log_sum(self.log, axis), None)
        highest, highest_of_all = (lax.stop_gradient(each).max(axis) for each in (self.plain, self.log))
        zero = highest == -jnp.inf
        top = jnp.where(zero, highest_of_all, highest)
        shift = jnp.expand_dims(jnp.where(jnp.isfinite(top), top, 0.0), axis)
        total = jnp.sum(self.factor * bounded_exp(self.log - shift), axis)
        return LogProb(top + jnp.log(jnp.where(zero, 1.0, total)), jnp.where(zero, total, 1.0))

    def dot(self, other: "LogProb") -> "LogProb":
        """The product of two matrices, or of two stacks of them."""
        return self.at(..., None).times(other.at(..., None, slice(None), slice(None))).sum(axis=-2)

    def normalized(self, axis: int = 0) -> tuple["LogProb", Float[Array, "..."]]:
        """Divided by their total; and the logarithm of that."""
        total = self.sum(axis).plain
        return self._replace(log=self.log - jnp.expand_dims(jnp.where(total == -jnp.inf, 0.0, total), axis)), total


def log_mean(weights: Float[Array, "..."], logs: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """log Σ weights × exp(logs)."""
    return LogProb.of(weights).times_exp(logs).sum(axis).plain


def posterior(prior: Float[Array, "..."], log_likelihood: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    """Bayes' rule."""
    return LogProb.of(prior).times_exp(log_likelihood).normalized(axis)[0].exp()
