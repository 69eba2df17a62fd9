"""The coming failures of parts: sums of binomial counts; or, where replacements can fail too, seeded paths."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..core.prospects import Own
from ..data import Lifetimes
from ..data.lifetimes import LifeRows
from ..data.packing import padded, round_up
from ..data.table import Layout
from ..errors import check_limit
from ..fitting.problem import Problem
from ..fitting.program import Program, program
from ..fitting.scheduler import cores
from ..inference.fitted import Fitted
from ..models.paths import MOST_AHEAD, pick
from .outcomes import Expected, Outcomes, in_dozens, on_threads, with_total
from .scenario import Service

CLASSES = 64  # rows of like risk count as one binomial, with their mean chance
CELLS = 1 << 17  # worked on in one call
FUTURES, FEWEST_FUTURES, MOST_PATHS = 4000, 256, 1 << 24


class Block(NamedTuple):
    rows: LifeRows
    counts: Float[np.ndarray, "rows"]  # of working parts
    edges: Float[np.ndarray, "rows times"]


def _own(problem: Problem, block: Block, values: Array) -> tuple[Own, Array, Array, Array, Array]:
    """With each row's age and edges on the plain model's clock, and the nodes and chances of its batch's factor."""
    own = problem.holding(values).own(block.rows, Layout(len(block.counts), joined=True))
    clock, none = (own.rows[0], block.edges * jnp.exp(-own.log_stretch)[:, None]), jnp.zeros((len(block.counts), 1))
    if own.factors is None:
        return own, *clock, none, none + 1
    return own, *clock, own.factors.log_factor[_openers(block)], jnp.exp(own.factors.log_chance)[_openers(block)]  # type: ignore[return-value]


def _openers(block: Block) -> Array:
    places = jnp.arange(len(block.counts))
    return places if block.rows.batches is None else lax.cummax(jnp.where(block.rows.batches.first, places, 0))


def _drawn(block: Block, nodes: Array, chances: Array, key: Array) -> Array:
    lucks = jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row)))(_openers(block))
    return jax.vmap(lambda nodes, chances, luck: nodes[pick(chances, luck)])(nodes, chances, lucks)


def _risks(own: Own, ages: Array, edges: Array, log_factor: Array, by_kind: bool) -> Float[Array, "rows series times"]:
    total = jax.vmap(own.model.risk)(ages, edges, log_factor)[:, None]
    return jnp.concatenate([total, jax.vmap(own.model.risks)(ages, edges)], axis=1) if by_kind else total


def _each_row(problem: Problem, by_kind: bool, block: Block, _: None, values: Array) -> Array:
    own, ages, edges, nodes, chances = _own(problem, block, values)
    risks = jax.vmap(lambda log_factor: _risks(own, ages, edges, log_factor, by_kind), 1, -1)(nodes)
    return jnp.where(block.counts[:, None, None] > 0, jnp.sum(risks * chances[:, None, None], axis=-1), 0.0)


def _each_class(problem: Problem, by_kind: bool, shared: tuple, _: None, lane: tuple) -> Array:
    (block, classes, seed), (values, number) = shared, lane
    own, ages, edges, nodes, chances = _own(problem, block, values)
    log_factor = _drawn(block, nodes, chances, jax.random.fold_in(jax.random.key(seed), number))
    counts = block.counts[:, None, None]
    # Parameters that rule out a part's survival so far give NaN: it fails at once.
    risks = jnp.nan_to_num(_risks(own, ages, edges, log_factor, by_kind), nan=1.0)
    return jax.ops.segment_sum(counts * risks, classes, CLASSES)


def _paths(problem: Problem, replace: bool, shared: tuple, _: None, lane: tuple) -> tuple[Array, Array, Array]:
    """All failures by kind and time; those of replacements alone; and the latter by row, for the last time."""
    (block, row_of, seed), (values, number) = shared, lane
    own, ages, edges, nodes, chances = _own(problem, block, values)
    factors, lives = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
    log_factor, kinds = _drawn(block, nodes, chances, factors), len(own.model.kinds()) or 1
    recorded = kinds - own.model.hides_failures

    def part(index: Array, row: Array) -> tuple[Array, Array]:
        key, ahead = jax.random.fold_in(lives, index), jnp.where(row < 0, 0.0, edges[row])

        def step(carry: tuple) -> tuple:
            count, age, clock, _, seen = carry
            life, kind = own.model.fate(jax.random.fold_in(key, count), age, log_factor[row])
            clock += jnp.fmax(life - age, 0.0)
            seen += (jnp.arange(kinds) == kind)[:, None] & (clock < ahead)[None]
            return count + 1, 0 * age, clock, (clock < ahead[-1]) & (kind < recorded) & (count < MOST_AHEAD), seen

        first = step((0, ages[row], 0 * ages[row], True, jnp.zeros((kinds, len(ahead)))))
        return first[-1], (lax.while_loop(lambda carry: carry[3], step, first) if replace else first)[-1]

    first, seen = jax.vmap(part)(jnp.arange(len(row_of)), row_of)
    later = jax.ops.segment_sum((seen - first)[:, :recorded, -1].sum(axis=1), row_of, len(ages))
    return seen.sum(axis=0), (seen - first).sum(axis=0), later


class Parts:
    def __init__(self, fitted: Fitted, service: Service, seed: int, replace: bool) -> None:
        self.problem, self.service, self.estimates, self.seed = fitted.problem, service, fitted.values[0], seed
        self.replace, self.threads = replace, fitted.resources.workers or cores()
        data = cast(Lifetimes, service.data)
        if data.batch is None:  # rows that are alike are worked out once, and failed ones not at all
            alike = [data.time, service.usage, service.delay, *([] if data.covariates is None else data.covariates.T)]
            keys = np.where(service.counts[:, None] > 0, np.column_stack(alike), -1.0)
            _, self.chosen, self.place = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        else:
            self.chosen = np.argsort(data.batch, kind="stable")
            self.place = np.argsort(self.chosen)
        self.place, self.size = self.place.reshape(-1), max(32, round_up(len(self.chosen)))

    def _block(self, times: np.ndarray) -> Block:
        rows = padded(self.chosen, 0, self.size)
        edges = in_dozens(self.service.running(times)[rows])
        found = cast(Lifetimes, self.service.data).rows_at(rows, np.arange(self.size) < len(self.chosen))
        return Block(found, np.bincount(self.place, self.service.counts, self.size), edges)  # type: ignore[arg-type]

    def _over(self, function: Program, shared: tuple, values: np.ndarray, cells: int) -> Iterator:
        width, draws = (
            int(np.clip(CELLS >> cells.bit_length(), 1, 256)),
            (values, np.arange(len(values), dtype=np.uint32)),
        )

        def call(start: int) -> object:
            found = function((*shared, np.asarray(self.seed)), None, padded(draws, start, width))
            return jax.tree.map(lambda leaf: leaf[: len(values) - start], found)

        return on_threads(call, range(0, len(values), width), self.threads)

    def _at_the_estimates(self, block: Block, by_kind: bool) -> Float[np.ndarray, "rows series times"]:
        return program(_each_row, self.problem, by_kind)(block, None, self.estimates[None])[0]

    def _simulated(self, values: np.ndarray, block: Block) -> Iterator:
        check_limit("parts in a simulated forecast", parts := int(self.service.counts.sum()))
        row_of, size = np.repeat(self.place, self.service.counts.astype(int)), max(64, round_up(parts))
        futures = int(np.clip(MOST_PATHS // size, FEWEST_FUTURES, max(FUTURES, len(values))))
        shared = block, np.pad(row_of, (0, size - parts), constant_values=-1)
        values = np.resize(values, (futures, values.shape[1]))
        return self._over(program(_paths, self.problem, self.replace), shared, values, size * block.edges.shape[1])

    def _series(self, by_kind: np.ndarray, times: np.ndarray) -> np.ndarray:
        return with_total(by_kind, times, self.problem.skeleton.hides_failures)

    def outcomes(
        self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, simulated: bool = False
    ) -> Outcomes:
        block = self._block(times)
        if self.replace or simulated:
            return Outcomes(self._series(np.concatenate([each[0] for each in self._simulated(values, block)]), times))
        classes = np.arange(self.size)
        if self.size > CLASSES:
            even = np.arcsin(np.sqrt(np.clip(self._at_the_estimates(block, False)[:, 0, -1], 0, 1)))
            classes = ((CLASSES - 1) * even / (even.max() or 1)).astype(int)
        trials, function = np.bincount(classes, block.counts, CLASSES), program(_each_class, self.problem, by_kind)
        sums = np.concatenate(
            list(self._over(function, (block, classes), values, block.edges.size * (1 + 31 * by_kind)))
        )
        return Outcomes(
            np.moveaxis(sums[:, trials > 0, :, : len(times)], 1, -1) / trials[trials > 0], trials[trials > 0]
        )

    def expected(self, times: np.ndarray, by_kind: bool = False) -> Expected:
        block = self._block(times)
        risks = self._at_the_estimates(block, by_kind)
        total, each = np.tensordot(block.counts, risks, 1)[:, : len(times)], risks[:, 0, -1]
        if self.replace:  # only the failures of replacements are simulated
            sums, futures = [np.zeros(())] * 2, 0
            for _, *later in self._simulated(self.estimates[None], block):
                sums, futures = (
                    [s + found.sum(axis=0) for s, found in zip(sums, later, strict=True)],
                    futures + len(later[0]),
                )
            total = total + self._series(sums[0], times)[: len(total)] / futures
            each = each + sums[1] / futures / np.maximum(block.counts, 1)
            check_limit("failures of one unit in a simulated forecast", 1.01 * each.max(), "Shorten the horizon.")
        return Expected(total, each[self.place], risks[self.place, 0, -1])
