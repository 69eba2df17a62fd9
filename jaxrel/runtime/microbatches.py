"""Several chunks of lanes in one call, for work so light that a call for each would cost as much."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

T = TypeVar("T")
Index = Int[np.ndarray, "lanes"]
TURNS, TURN_WIDTH = 16, 32  # the usual chunks in a call, and lanes in each
Take = Callable[[Int[np.ndarray, "room width"]], tuple[object, object]]  # the data and the lanes at these places


class Turns(NamedTuple):
    """In place of what lanes share, where a call holds several chunks on a first axis and works on `used` of them."""

    shared: object
    used: Int[np.ndarray, ""]


def in_turn(function: Callable, turns: Turns, *chunks: object) -> object:
    def chunk(turn: int) -> tuple:
        return turns.shared, *jax.tree.map(lambda leaf: leaf[turn], chunks)

    def work(turn: int, results: object) -> object:
        found = function(*chunk(turn))
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, turn, 0), results, found)

    room, shapes = len(jax.tree.leaves(chunks)[0]), jax.eval_shape(function, *chunk(0))
    return jax.lax.fori_loop(0, turns.used, work, jax.tree.map(lambda v: jnp.zeros((room, *v.shape), v.dtype), shapes))


class Rota(NamedTuple):
    """The shape of such a call. Spare places repeat the last lane, and spare chunks cost nothing."""

    room: int = TURNS
    width: int = TURN_WIDTH

    @property
    def size(self) -> int:
        return self.room * self.width

    def arguments(self, shared: object, take: Take, lanes: Index) -> tuple[Turns, object, object]:
        places = lanes[np.minimum(np.arange(self.size), len(lanes) - 1)].reshape(self)
        return Turns(shared, np.asarray(-(-len(lanes) // self.width))), *take(places)

    def call(self, function: Callable[..., T], shared: object, take: Take, lanes: Index) -> T:
        found = function(*self.arguments(shared, take, lanes))
        return jax.tree.map(lambda leaf: leaf.reshape(self.size, *leaf.shape[2:])[: len(lanes)], found)


def runs_of(size: int, lanes: np.ndarray) -> list[np.ndarray]:
    return [lanes[start : start + size] for start in range(0, len(lanes), size)]


def end_to_end(parts: list[T]) -> T:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
