"""Several chunks of lanes in one call, for work so light that a call for each would cost as much."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

T = TypeVar("T")
Index = Int[np.ndarray, "lanes"]
MICROBATCHES, MICROBATCH_WIDTH = 16, 32  # the usual chunks in a call, and lanes in each
Take = Callable[[Int[np.ndarray, "room width"]], tuple[PyTree, PyTree]]  # the data and the lanes at these places


class Microbatches(NamedTuple):
    """In place of what lanes share, where a call holds several chunks on a first axis and works on `used` of them."""

    shared: PyTree
    used: Int[np.ndarray, ""]


def map_microbatches(function: Callable, batches: Microbatches, *chunks: PyTree) -> PyTree:
    def chunk(number: int) -> tuple:
        return batches.shared, *jax.tree.map(lambda leaf: leaf[number], chunks)

    def work(number: int, results: PyTree) -> PyTree:
        found = function(*chunk(number))
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, number, 0), results, found)

    room, shapes = len(jax.tree.leaves(chunks)[0]), jax.eval_shape(function, *chunk(0))
    return jax.lax.fori_loop(
        0, batches.used, work, jax.tree.map(lambda v: jnp.zeros((room, *v.shape), v.dtype), shapes)
    )


class MicrobatchShape(NamedTuple):
    """The shape of such a call. Spare places repeat the last lane, and spare chunks cost nothing."""

    room: int = MICROBATCHES
    width: int = MICROBATCH_WIDTH

    @property
    def size(self) -> int:
        return self.room * self.width

    def arguments(self, shared: PyTree, take: Take, lanes: Index) -> tuple[Microbatches, PyTree, PyTree]:
        places = lanes[np.minimum(np.arange(self.size), len(lanes) - 1)].reshape(self)
        return Microbatches(shared, np.asarray(-(-len(lanes) // self.width))), *take(places)

    def call(self, function: Callable[..., T], shared: PyTree, take: Take, lanes: Index) -> T:
        found = function(*self.arguments(shared, take, lanes))
        return jax.tree.map(lambda leaf: leaf.reshape(self.size, *leaf.shape[2:])[: len(lanes)], found)


def runs_of(size: int, lanes: np.ndarray) -> list[np.ndarray]:
    return [lanes[start : start + size] for start in range(0, len(lanes), size)]


def end_to_end(parts: list[T]) -> T:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
