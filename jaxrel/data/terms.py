"""A likelihood that is a weighted sum over distinct terms, so that a step's cost does not grow with the rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from .table import Index, distinct_rows


class TermRows(NamedTuple):
    """One group as its model sees it: a single block."""

    weight: Float[Array, "terms"]
    table: Float[Array, "terms columns"]
    patterns: Float[Array, "patterns covariates"]


class Terms(NamedTuple):
    codes: Int[np.ndarray, "factors rows"]  # the terms of each row; the table's length where it has fewer
    table: Float[np.ndarray, "terms columns"]  # the model says what the columns mean
    patterns: Float[np.ndarray, "patterns covariates"]  # the distinct values of the covariates

    def take(self, rows: Index | slice) -> "Terms":
        return self._replace(codes=self.codes[:, rows])

    def of_groups(self, count: Float[np.ndarray, "rows"] | None, bounds: Index) -> TermRows:
        """For consecutive groups of rows, with axes of groups and of one block in front."""
        size, groups = len(self.table) + 1, len(bounds) - 1
        keys = self.codes if groups == 1 else np.repeat(size * np.arange(groups), np.diff(bounds)) + self.codes
        weight = np.sum([np.bincount(each, count, groups * size) for each in keys], axis=0, dtype=float)
        shared = (np.broadcast_to(each, (groups, 1, *each.shape)) for each in self[1:])
        return TermRows(weight.reshape(groups, 1, size)[..., :-1], *shared)  # type: ignore[arg-type]

    def weighted(self, weights: Float[Array, "rows"]) -> TermRows:
        """For all the rows, with an axis of one block in front. Traceable."""
        each = jnp.broadcast_to(weights, self.codes.shape).reshape(-1)
        weight = jax.ops.segment_sum(each, self.codes.reshape(-1), len(self.table))
        return TermRows(weight[None], jnp.asarray(self.table)[None], jnp.asarray(self.patterns)[None])


def patterns_of(covariates: np.ndarray | None, size: int) -> tuple[Float[np.ndarray, "patterns covariates"], Index]:
    """The distinct covariates, and each row's place among them."""
    if covariates is None:
        return np.zeros((1, 0)), np.zeros(size, np.int8)
    chosen, which = distinct_rows(*covariates.T)
    return covariates[chosen], which
