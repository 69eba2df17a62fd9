"""Sums over runs of rows, and other affine recurrences. A GPU takes them in logarithmically many rounds."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PyTree

from ..runtime.devices import target
from . import loops

T = TypeVar("T")
U = TypeVar("U")


def _by_doubling(then: Callable[[T, T], T], identity: PyTree, maps: T) -> T:
    """Each row's map composed with all before it (Hillis and Steele, "Data Parallel Algorithms").

    `lax.associative_scan` does less work, but in twice the rounds and with several kernels in each.
    """
    for reach in (1 << n for n in range((len(jax.tree.leaves(maps)[0]) - 1).bit_length())):

        def earlier(leaf: Array, idle: float, reach: int = reach) -> Array:
            return jnp.pad(leaf[:-reach], (reach, 0), constant_values=idle)

        maps = then(jax.tree.map(earlier, maps, identity), maps)
    return maps


def affine_scan(step: Callable[[T, Any], tuple[T, U]], first: T, rows: PyTree) -> tuple[T, U]:
    """`lax.scan`, for a carry of scalars in which `step` is affine."""
    if not target().accelerator:
        return loops.scan(step, first, rows)
    start, structure = jax.tree.flatten(first)
    size, zero = range(len(start)), [jnp.zeros_like(each) for each in start]

    def onward(state: list[Array], row: PyTree) -> list[Array]:
        return jax.tree.leaves(step(jax.tree.unflatten(structure, state), row)[0])

    offset, slopes = jax.vmap(lambda row: (onward(zero, row), jax.jacfwd(onward)(zero, row)))(rows)

    def dot(row: list[Array], column: list[Array]) -> Array:
        return functools.reduce(operator.add, map(operator.mul, row, column))

    def then(before: list[list[Array]], after: list[list[Array]]) -> list[list[Array]]:
        """Each is a matrix with its offset for a last column."""
        product = [[dot(row, [each[j] for each in before]) for j in range(len(row))] for row in after]
        return [[*row[:-1], row[-1] + own[-1]] for row, own in zip(product, after, strict=True)]

    maps = [[*row, last] for row, last in zip(slopes, offset, strict=True)]
    maps = _by_doubling(then, [[float(i == j) for j in range(len(size) + 1)] for i in size], maps)
    states = [jnp.append(own, dot(row, start) + row[-1]) for own, row in zip(start, maps, strict=True)]
    before, last = (jax.tree.unflatten(structure, [each[at] for each in states]) for at in (slice(-1), -1))
    return last, jax.vmap(step)(before, rows)[1]


def running_sum(
    values: Float[Array, "rows"], reset: Bool[Array, "rows"], reverse: bool = False
) -> Float[Array, "rows"]:
    """Cumulative sums that begin again at each row where `reset` holds."""

    def then(before: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(row[1], 0.0, before[0]) + row[0], before[1] | row[1]

    def step(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return (then((total, row[1]), row)[0],) * 2

    if target().accelerator:
        order = slice(None, None, -1 if reverse else 1)
        return _by_doubling(then, (0.0, False), (values[order], reset[order]))[0][order]
    return loops.scan(step, jnp.zeros_like(values[0]), (values, reset), reverse=reverse)[1]


def run_totals(values: Float[Array, "rows"], opens: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """Each run's sum, in the row that `opens` it."""
    return running_sum(values, jnp.append(opens[1:], True), reverse=True)


def over_runs(values: Float[Array, "rows"], opens: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """In every row, the value in the row that `opens` its run."""
    opens = opens | (jnp.arange(len(opens)) == 0)
    return running_sum(jnp.where(opens, values, 0.0), opens)
