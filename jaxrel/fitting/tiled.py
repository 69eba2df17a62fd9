"""Small tables of lives, cut into tiles of one size. A lane adds up only its own group's, so one program serves a
table of any such size and its replications, each at its own cost."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ..core.sample import Block, Tally
from ..data import Data, Lifetimes
from ..data.groups import Groups
from ..data.packing import equal_rows_joined, tiles, with_every_column
from ..data.table import Index, Layout
from ..kernels.lanes import lane_by_lane
from ..kernels.target import target
from ..solvers.driver import Solver
from .batch import Batch, prepare_lane
from .problem import MANY_PARAMETERS, Problem
from .program import Program, program
from .turns import Rota, runs_of

T = TypeVar("T")
TILE, POOL, ROTA = 32, 256, Rota(128, 1)  # rows in a tile; tiles that a call can reach; lanes go one at a time
MOST_TILES = 4096  # over all lanes. Beyond that, a program made for the job repays its compilation.
LEAST_BYTES = 32 << 20  # a call takes a few megabytes, and cannot be narrowed
MANY_ROWS = 8 * TILE  # in a group, among which equal ones are worth looking for
THREAD_TILES = 32  # that are worth handing to another thread


def suits_tiles(problem: Problem, data: Data, groups: Groups, lanes: int) -> bool:
    if not isinstance(data, Lifetimes) or data.batch is not None or problem.for_residuals or target().resident:
        return False
    if target().call_bytes < LEAST_BYTES:
        return False
    counts = -(-groups.sizes // TILE)
    # L-BFGS differentiates a whole sum in reverse, which a loop of unknown length does not allow.
    return problem.space.size <= MANY_PARAMETERS and counts.max() <= POOL and lanes * counts.sum() <= MOST_TILES


class Tiles(NamedTuple):
    """One group's, as a `Summable`."""

    pool: object  # prepared blocks
    span: Int[Array, "2"]  # where the group's begin and end

    def _fold(self, function: Callable[[Block], T], nothing: Callable[[T], T], joined: Callable[[T, T], T]) -> T:
        @jax.jit  # so that it is traced once, for its shapes and for the loop
        def of_tile(number: Int[Array, ""]) -> T:
            with lane_by_lane():
                return function(jax.tree.map(lambda leaf: leaf[number], self.pool))

        first = nothing(jax.tree.map(lambda v: jnp.zeros(v.shape, v.dtype), jax.eval_shape(of_tile, self.span[0])))
        return lax.fori_loop(self.span[0], self.span[1], lambda number, found: joined(found, of_tile(number)), first)

    def total(self, function: Callable[[Block], T]) -> T:
        return self._fold(function, lambda zeros: zeros, functools.partial(jax.tree.map, jnp.add))

    def tally(self, function: Callable[[Block], Tally]) -> Tally:
        def joined(old: Tally, new: Tally) -> Tally:
            return Tally(jax.tree.map(jnp.add, old.sums, new.sums), jax.tree.map(jnp.maximum, old.peaks, new.peaks))

        def nothing(zeros: Tally) -> Tally:
            return Tally(zeros.sums, jax.tree.map(lambda zero: zero - jnp.inf, zeros.peaks))

        return self._fold(function, nothing, joined)


def _on_tiles(function: Callable, *arguments: tuple) -> object:
    *static, (shared, pool), span, lane = arguments
    return function(*static, shared, None if pool is None else Tiles(pool, cast(Array, span)), lane)


def _tiled(function: Program) -> Program:
    return program(_on_tiles, function.function.func, *function.function.args, whole=function.whole)


class TiledBatch(Batch):
    """Runs of groups share a pool of tiles, which stays where compiled code can read it."""

    def __init__(self, problem: Problem, data: Lifetimes, bounds: Index, layout: Layout, threads: int) -> None:
        plain = dataclasses.replace(layout, kinds=frozenset())  # tiles have every column, needed or not
        super().__init__(problem, (plain,), len(bounds) - 1, ROTA.room, threads)
        self.layout = layout
        if np.diff(bounds).min() > MANY_ROWS:
            data, bounds = equal_rows_joined(data, bounds)
        rows, self.pool_of, self.spans = tiles(data, bounds, layout, POOL)
        rows, prepare = with_every_column(rows), program(prepare_lane, problem, self.layouts)
        stacks = [(jax.tree.map(lambda leaf: leaf[n, :, None], rows),) for n in range(len(rows[0]))]  # noqa: B023
        if problem.space.size and not prepare.known(None, None, stacks[0]):
            self._compile_newton_ahead(stacks[0])
        self.pools = [
            jax.device_put(jax.tree.map(lambda leaf: leaf[:, 0], prepare(None, None, each).stacks[0]))
            for each in stacks
        ]

    def solvers(self, method: str) -> list[Solver]:
        return self.problem.solvers(self.layout, method)

    def _compile_newton_ahead(self, stacks: tuple) -> None:
        block = self._shape_of_sample(stacks).stacks[0]
        pool = jax.tree.map(lambda leaf: np.zeros((POOL, *leaf.shape[1:]), leaf.dtype), block)
        function, shared, work = self._newton_call()
        spans = np.zeros((1, 2), np.int32)
        _tiled(function).ahead(*ROTA.arguments((shared, pool), lambda at: (spans[at], work[at]), np.arange(1)))

    def map(self, function: Program, shared: object, groups: Index | None, lanes: object, width: int = 0) -> Any:
        count = len(jax.tree.leaves(lanes)[0])
        pools = np.zeros(count, int) if groups is None else self.pool_of[groups]
        spans = np.zeros((count, 2), np.int32) if groups is None else self.spans[groups]
        order = np.argsort(pools, kind="stable")
        threads = np.clip(np.diff(spans).sum() // THREAD_TILES, 1, self.threads)
        size, alike = min(ROTA.room, -(-count // threads)), np.split(order, np.flatnonzero(np.diff(pools[order])) + 1)

        def call(run: Index) -> object:
            pool = None if groups is None else self.pools[pools[run[0]]]
            return ROTA.call(_tiled(function), (shared, pool), lambda at: (spans[at], self._take(lanes, at)), run)

        found, back = self._joined(call, [run for each in alike for run in runs_of(size, each)]), np.argsort(order)
        return jax.tree.map(lambda leaf: leaf[back], found)

    def _narrowest(self, narrow: bool) -> int:
        return MOST_TILES  # no lane waits for another, so nothing is gained by repacking
