"""The coming failures of parts: sums of binomial counts; or, where replacements can fail too, seeded paths."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..arrays import Scalar
from ..data import Lifetimes
from ..data.kinds import REPLACE
from ..data.lifetimes import LifeRows
from ..data.packing import padded, round_up
from ..data.table import Column, Index, Layout
from ..errors import check_limit
from ..fitting.problem import Problem
from ..inference.fitted import Fitted
from ..kernels.streams import stream_of, uniform_at
from ..models.base.course import Course, CovariatePath
from ..models.base.forecasting import Unwrapped
from ..models.base.model import Model
from ..models.repairable.paths import MOST_AHEAD, pick, wait_for_act
from ..runtime.jobs import cores
from ..runtime.program import Program, program
from .outcomes import CENTRES, STEPS, Expected, Outcomes, averaged, check_work, in_dozens, on_threads, with_total
from .scenario import Service

CLASSES = 64  # rows of like risk count as one binomial, with their mean chance
CELLS = 1 << 17  # worked on in one call
FUTURES, FEWEST_FUTURES, MOST_PATHS = 4000, 256, 1 << 24


class Block(NamedTuple):
    rows: LifeRows
    counts: Float[np.ndarray, "rows"]  # of working parts
    edges: Float[np.ndarray, "rows times"]
    path: CovariatePath | None
    stops: Float[np.ndarray, "rows stops"] | None = None  # replacements at set times


def _unwrap(problem: Problem, block: Block, values: Array) -> tuple[Unwrapped, Course, Array, Array]:
    """The model without covariates or frailty, with rows on its time scale; what covariates will do to each row; and
    the posterior of its batch's log frailty, as nodes and their chances."""
    forecasting, none = problem.holding(values).forecasting(), jnp.zeros((len(block.counts), 1))
    own = forecasting.unwrapped(block.rows, Layout(len(block.counts), joined=True))
    if block.path is None:
        course = Course(none, own.log_stretch[:, None], None if own.log_factor is None else own.log_factor[:, None])
    else:
        course = jax.vmap(forecasting.course)(block.path)
    if own.factors is None:
        return own, course, none, none + 1
    first = _first_of_batch(block)
    return own, course, own.factors.log_factor[first], jnp.exp(own.factors.log_chance)[first]  # type: ignore[return-value]


def _first_of_batch(block: Block) -> Array:
    """For each row, the first row of its batch, whose frailty it shares."""
    places = jnp.arange(len(block.counts))
    return places if block.rows.batches is None else lax.cummax(jnp.where(block.rows.batches.first, places, 0))


def _draw_log_factors(block: Block, nodes: Array, chances: Array, key: Array) -> Array:
    uniforms = jax.vmap(lambda row: jax.random.uniform(jax.random.fold_in(key, row)))(_first_of_batch(block))
    return jax.vmap(lambda nodes, chances, uniform: nodes[pick(chances, uniform)])(nodes, chances, uniforms)


def _risk(model: Model, age: Scalar, edges: Array, course: Course, log_factor: Scalar) -> Float[Array, "times"]:
    if course.log_factor is None:
        return model.forecasting().failure_probability(age, course.exposure(edges), log_factor)
    by = model.life().cumulative_hazard_by
    return -jnp.expm1(-course.cumulative_hazard(lambda ahead: by(age + ahead) - by(age), edges) * jnp.exp(log_factor))


def _incidence(model: Model, age: Scalar, edges: Array, course: Course) -> Float[Array, "kinds times"]:
    if course.log_factor is None:
        return model.forecasting().cumulative_incidence(age, course.exposure(edges))

    def in_spell(start: Scalar, stop: Scalar, log_factor: Scalar) -> Array:
        forecasting = model.scale_hazard(log_factor).forecasting()
        return forecasting.cumulative_incidence(age + start, jnp.clip(edges, start, stop) - start)

    starts = jnp.minimum(course.starts, edges[-1])
    alive = 1 - _risk(model, age, starts, course, jnp.zeros(()))
    return jnp.tensordot(alive, jax.vmap(in_spell)(starts, course.stops, course.log_factor), 1)


def _risks(
    own: Unwrapped, edges: Array, course: Course, log_factor: Array, by_kind: bool
) -> Float[Array, "rows series times"]:
    total = jax.vmap(partial(_risk, own.model))(own.rows[0], edges, course, log_factor)[:, None]
    if not by_kind:
        return total
    return jnp.concatenate([total, jax.vmap(partial(_incidence, own.model))(own.rows[0], edges, course)], axis=1)


def _each_row(problem: Problem, by_kind: bool, block: Block, _: None, values: Array) -> Array:
    own, course, nodes, chances = _unwrap(problem, block, values)
    risks = jax.vmap(lambda log_factor: _risks(own, jnp.asarray(block.edges), course, log_factor, by_kind), 1, -1)(
        nodes
    )
    return jnp.where(block.counts[:, None, None] > 0, jnp.sum(risks * chances[:, None, None], axis=-1), 0.0)


def _old_and_new(problem: Problem, block: Block, _: None, values: Array) -> Float[Array, "2 rows times"]:
    """The chance of a failure by each time: of each row's part, and of a new one in its place."""
    own, course, nodes, chances = _unwrap(problem, block, values)

    def risks(ages: Array) -> Array:
        at_nodes = jax.vmap(partial(_risk, own.model), (None, None, None, 0))
        each = jax.vmap(at_nodes)(ages, jnp.asarray(block.edges), course, nodes)
        return jnp.sum(jnp.nan_to_num(each, nan=1.0) * chances[..., None], axis=1)

    return jnp.stack([risks(own.rows[0]), risks(0 * own.rows[0])])


def _each_class(problem: Problem, by_kind: bool, shared: tuple, _: None, lane: tuple) -> Array:
    (block, classes, seed), (values, number) = shared, lane
    own, course, nodes, chances = _unwrap(problem, block, values)
    log_factor = _draw_log_factors(block, nodes, chances, jax.random.fold_in(jax.random.key(seed), number))
    counts = block.counts[:, None, None]
    # Parameters that rule out a part's survival so far give NaN: it fails at once.
    risks = jnp.nan_to_num(_risks(own, jnp.asarray(block.edges), course, log_factor, by_kind), nan=1.0)
    return jax.ops.segment_sum(counts * risks, classes, CLASSES)


class Renewal(NamedTuple):
    """`Upkeep`, for parts."""

    intervals: Float[np.ndarray, "quantiles"]
    lapse: Float[np.ndarray, ""]
    renewing: Float[np.ndarray, ""]
    refilling: Bool[np.ndarray, ""]


class SamplePath(NamedTuple):
    seen: Float[Array, "kinds times"]
    later: Float[Array, "kinds times"]  # those that have no formula: all but the first, unless parts are taken out
    later_by_row: Float[Array, "rows"]  # by the last time
    failing_by_row: Float[Array, "rows"]  # places with any failure
    removed: Scalar


class _Place(NamedTuple):
    """One place for a part, as parts follow each other in it."""

    number: Array  # of the part
    spell: Array  # of the covariates' course
    age: Scalar  # in effect
    clock: Scalar
    due: Scalar  # the part's planned removal
    filled: Array
    seen: Float[Array, "kinds times"]
    removed: Scalar


def _paths(problem: Problem, replace: bool, planned: bool, shared: tuple, _: None, lane: tuple) -> SamplePath:
    (block, row_of, renewal, seed), (values, number) = shared, lane
    own, course, nodes, chances = _unwrap(problem, block, values)
    factors, lives = jax.random.split(jax.random.fold_in(jax.random.key(seed), number))
    forecasting = own.model.forecasting()
    log_factor, kinds = _draw_log_factors(block, nodes, chances, factors), len(forecasting.kinds()) or 1
    recorded, (intervals, lapse, renewing, refilling) = kinds - forecasting.hides_failures, renewal

    ages, spells = own.rows[0], course.starts.shape[1]

    def part(index: Array, row: Array) -> tuple[Array, Array, Array]:
        key, ahead = jax.random.fold_in(lives, index), jnp.where(row < 0, 0.0, block.edges[row])
        stream, own_course = stream_of(key), jax.tree.map(lambda leaf: leaf[row], course)

        def removal(number: Array, age: Scalar, clock: Scalar) -> Scalar:
            if block.stops is not None:
                stops = jnp.asarray(block.stops)[row]
                return jnp.min(jnp.where((stops > clock) | (number == 0), stops, jnp.inf))
            return clock + (
                wait_for_act(intervals, lapse, age, uniform_at(stream, 2 * number)) if planned else jnp.inf + age
            )

        def step(at: _Place) -> _Place:
            pace, factor, change = own_course.in_spell(at.spell)
            draw = jax.random.fold_in(key, at.number * spells + at.spell)
            life, kind = forecasting.sample_failure(draw, at.age, log_factor[row] + jnp.log(factor))
            failure = at.clock + jnp.fmax(life - at.age, 0.0) / pace
            clock = jnp.minimum(failure, jnp.minimum(at.due, change))
            fails, going = failure == clock, clock < ahead[-1]
            ends = fails | (at.due == clock)
            seen = at.seen + ((jnp.arange(kinds) == kind)[:, None] & (fails & (clock < ahead))[None])
            renewed = jnp.where(
                fails, (kind < recorded) & (uniform_at(stream, 2 * at.number + 1) < renewing), refilling
            )
            filled = going & (at.number < MOST_AHEAD) & (~ends | renewed)
            age, due = (
                jnp.where(ends, 0.0, at.age + pace * (clock - at.clock)),
                removal(at.number + 1, 0 * at.age, clock),
            )
            removed = at.removed + (going & ends & ~fails)
            return _Place(
                at.number + ends, at.spell + ~ends, age, clock, jnp.where(ends, due, at.due), filled, seen, removed
            )

        zero, start, unseen = 0 * ages[row], jnp.asarray(0), jnp.zeros((kinds, len(ahead)))
        first = step(
            _Place(
                start,
                start,
                ages[row],
                zero,
                removal(start, block.rows.time[row], zero),
                jnp.asarray(True),
                unseen,
                zero,
            )
        )
        first = lax.while_loop(lambda at: at.filled & (at.number == 0), step, first) if spells > 1 else first
        last = lax.while_loop(lambda at: at.filled, step, first) if replace else first
        return last.seen, last.seen - (0 if planned else first.seen), last.removed

    def by_row(values: Array) -> Array:
        return jax.ops.segment_sum(values, row_of, len(ages))

    seen, later, removed = jax.vmap(part)(jnp.arange(len(row_of)), row_of)
    failing = by_row(1.0 * seen[:, :recorded, -1].any(axis=1))
    later_by_row = by_row(later[:, :recorded, -1].sum(axis=1))
    return SamplePath(seen.sum(axis=0), later.sum(axis=0), later_by_row, failing, removed.sum())


def _on_a_calendar(service: Service) -> bool:
    return bool(np.any(np.isfinite(service.stops) & (service.acts == REPLACE)))


def _distinct(data: Lifetimes, service: Service) -> tuple[Index, Index]:
    """Rows that are alike are worked out once, and so are all that are not in service. Also each row's place."""
    idle, rows = np.flatnonzero(service.counts <= 0)[:1], np.flatnonzero(service.counts > 0)
    alike = [each[rows] for each in (data.time, service.usage, service.delay, data.covariates) if each is not None]
    alike += [service.stops[rows]] * _on_a_calendar(service)
    if service.outlook is not None:
        latest = service.outlook.latest(rows).values()
        alike += [each.codes if isinstance(each, Column) else np.nan_to_num(each, nan=np.inf) for each in latest]
    _, first, which = np.unique(np.column_stack(alike), axis=0, return_index=True, return_inverse=True)
    place = np.zeros(data.size, int)
    place[rows] = len(idle) + which.reshape(-1)
    return np.append(idle, rows[first]), place


class Parts:
    """`effort` is the share of the usual number of futures."""

    def __init__(self, fitted: Fitted, service: Service, seed: int, effort: float = 1.0) -> None:
        self.problem, self.service, self.estimates, self.seed = fitted.problem, service, fitted.values[0], seed
        self.threads, self.effort, upkeep = fitted.resources.workers or cores(), effort, service.upkeep
        self.centres = fitted.centres(CENTRES)
        self.on_a_calendar = _on_a_calendar(service)
        self.planned = upkeep.planned or self.on_a_calendar
        self.replace = upkeep.renewing > 0 or (self.planned and upkeep.refilling)
        data = cast(Lifetimes, service.data)
        if data.batch is None:
            self.chosen, self.place = _distinct(data, service)
        else:
            self.chosen = np.argsort(data.batch, kind="stable")
            self.place = np.argsort(self.chosen)
        self.place, self.size = self.place.reshape(-1), max(32, round_up(len(self.chosen)))
        self.places = max(64, round_up(int(min(service.counts.sum(), 1e9))))  # for parts, in a simulated future

    @staticmethod
    def share_programs(engines: Sequence["Parts"]) -> None:
        """Let engines of one table at several dates pad their rows alike."""
        size, places = max(each.size for each in engines), max(each.places for each in engines)
        for each in engines:
            each.size, each.places = size, places

    def _block(self, times: np.ndarray) -> Block:
        rows = padded(self.chosen, 0, self.size)
        edges = in_dozens(self.service.running(times, rows))
        found = cast(Lifetimes, self.service.data).rows_at(rows, np.arange(self.size) < len(self.chosen))
        counts, stops = np.bincount(self.place, self.service.counts, self.size), self.service.stops[rows]
        return Block(found, counts, edges, self.service.path(rows), stops if self.on_a_calendar else None)  # type: ignore[arg-type]

    def _over(self, function: Program, shared: tuple, values: np.ndarray, cells: int) -> Iterator:
        width = int(np.clip(CELLS >> cells.bit_length(), 1, 256))
        draws = values, np.arange(len(values), dtype=np.uint32)

        def call(start: int) -> np.ndarray | SamplePath:
            found = function((*shared, np.asarray(self.seed)), None, padded(draws, start, width))
            return jax.tree.map(lambda leaf: leaf[: len(values) - start], found)

        return on_threads(call, range(0, len(values), width), self.threads)

    def _at_the_estimates(self, block: Block, by_kind: bool) -> Float[np.ndarray, "rows series times"]:
        function = partial(program(_each_row, self.problem.generic, by_kind), block, None)
        return averaged(function, self.centres, block.edges.size * (1 + 31 * by_kind))

    def old_and_new(self, times: np.ndarray) -> Float[np.ndarray, "2 distinct times"]:
        """Each row of the service is the one at its `place`."""
        block = self._block(times)
        function = partial(program(_old_and_new, self.problem.generic), block, None)
        return averaged(function, self.centres, 2 * block.edges.size)[..., : len(times)]

    @cached_property
    def _lives_each(self) -> float:
        """About how many parts follow each other in one place, where that is many."""
        service, model = self.service, self.problem.skeleton
        running, ages = service.exposure, service.data.unit_ends()
        if not self.replace or model.forecasting().hides_failures or running.max() <= 10 * ages.mean():
            return 1.0
        life = np.fmin(self.problem.holding(self.estimates).life().mean(), service.upkeep.replacements.intervals.mean())
        check_work(running.max() / life, service.counts @ running / life, service)
        return max(float(running.max() / life), 1.0)

    def _simulated(self, values: np.ndarray, block: Block) -> Iterator[SamplePath]:
        check_limit("parts in a simulated forecast", parts := int(self.service.counts.sum()))
        row_of, upkeep = np.repeat(self.place, self.service.counts.astype(int)), self.service.upkeep
        futures = np.clip(MOST_PATHS // self.places, FEWEST_FUTURES, max(FUTURES, len(values))) * self.effort
        if self._lives_each > 1:
            futures = min(futures, STEPS / self.places / self._lives_each)
        numbers = upkeep.replacements.lapse, upkeep.renewing, upkeep.refilling
        renewal = Renewal(upkeep.replacements.intervals, *map(np.asarray, numbers))
        shared = block, np.pad(row_of, (0, self.places - parts), constant_values=-1), renewal
        values = np.resize(values, (max(int(futures), FEWEST_FUTURES // 4), values.shape[1]))
        function = program(_paths, self.problem.generic, self.replace, self.planned)
        return self._over(function, shared, values, self.places * max(block.edges.shape[1], int(self._lives_each)))

    def _series(self, by_kind: np.ndarray, times: np.ndarray) -> np.ndarray:
        return with_total(by_kind, times, self.problem.skeleton.forecasting().hides_failures)

    def outcomes(
        self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, simulated: bool = False
    ) -> Outcomes:
        block = self._block(times)
        if not self.service.upkeep.idle or simulated:
            return Outcomes(self._series(np.concatenate([each.seen for each in self._simulated(values, block)]), times))
        classes = np.arange(self.size)
        if self.size > CLASSES:
            even = np.arcsin(np.sqrt(np.clip(self._at_the_estimates(block, False)[:, 0, -1], 0, 1)))
            classes = ((CLASSES - 1) * even / (even.max() or 1)).astype(int)
        trials, function = (
            np.bincount(classes, block.counts, CLASSES),
            program(_each_class, self.problem.generic, by_kind),
        )
        cells, used = block.edges.size * (1 + 31 * by_kind), trials > 0
        sums = np.concatenate(list(self._over(function, (block, classes), values, cells)))
        return Outcomes(np.moveaxis(sums[:, used, :, : len(times)], 1, -1) / trials[used], trials[used])

    def expected(self, times: np.ndarray, by_kind: bool = False) -> Expected:
        block = self._block(times)
        risks = self._at_the_estimates(block, by_kind)
        total, each = np.tensordot(block.counts, risks, 1)[:, : len(times)], risks[:, 0, -1]
        if self.service.upkeep.idle:
            slope = block.counts @ (-(1 - each) * np.log(np.maximum(1 - each, 1e-300)))
            return Expected(total, each[self.place], each[self.place], elasticity=slope / max(total[0, -1], 1e-300))
        sums, futures = SamplePath(*np.zeros(5)), 0
        for found in self._simulated(self.centres[:FUTURES], block):
            sums, futures = jax.tree.map(lambda s, leaf: s + leaf.sum(axis=0), sums, found), futures + len(found.seen)
        _, later, later_by_row, failing, removed = (np.asarray(each) / futures for each in sums)
        chance, first = each, float(not self.planned)
        if not first:
            chance = failing / np.maximum(block.counts, 1)
        total = first * total + self._series(later, times)[: len(total)]
        each = first * each + later_by_row / np.maximum(block.counts, 1)
        check_limit("failures of one unit in a simulated forecast", 1.01 * each.max(), "Shorten the horizon.")
        return Expected(total, each[self.place], chance[self.place], (0.0, float(removed)))
