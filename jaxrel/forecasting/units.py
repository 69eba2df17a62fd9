"""The coming failures of repairable units: Poisson counts where repairs change nothing, and otherwise seeded paths."""

import functools
from collections.abc import Callable, Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.behaviour import Factors
from ..core.prospects import Schedule
from ..data import Events
from ..data.events import EventRows
from ..data.packing import doubled, of_like_length, padded, unit_blocks
from ..data.table import Index, Layout
from ..errors import check_limit
from ..fitting.problem import Problem
from ..fitting.program import program
from ..fitting.scheduler import cores
from ..inference.fitted import Fitted
from ..models.paths import pick
from .counts import ENDLESS
from .outcomes import Expected, Outcomes, in_dozens, on_threads, with_total
from .scenario import Service

DRAWS, UNITS, PATHS = 32, 16, 4  # in one call
FUTURES, LARGE_FLEET_FUTURES, LARGE_FLEET = 4096, 512, 2000


def _drawn_factor(factors: Factors | None, luck: Array) -> Array | None:
    return None if factors is None else jnp.asarray(factors.log_factor)[0, pick(jnp.exp(factors.log_chance[0]), luck)]


def _poisson(problem: Problem, layout: Layout, shared: tuple, _: None, lane: tuple) -> tuple[Array, Array, Array]:
    """For each draw: the means at a drawn factor, and at the average one; and the chance of any failure."""
    (values, numbers, seed), (rows, schedule, unit) = shared, lane

    def of_draw(values: Array, number: Array) -> tuple[Array, Array, Array]:
        model, own_rows, log_stretch, factors = problem.holding(values).own(rows, layout)
        means = model.poisson_means(own_rows, layout, schedule.edges * jnp.exp(-log_stretch[0]))
        if factors is None:
            return means, means, -jnp.expm1(-means[-1])
        luck = jax.random.uniform(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), unit), number))
        chance, factor = jnp.exp(factors.log_chance[0]), jnp.exp(factors.log_factor[0])
        drawn = jnp.exp(cast(Array, _drawn_factor(factors, luck)))
        return means * drawn, means * (chance @ factor), chance @ -jnp.expm1(-factor * means[-1])

    return jax.vmap(of_draw)(values, numbers)


def _paths(problem: Problem, layout: Layout, shared: tuple, _: None, lane: tuple) -> tuple[Array, Array]:
    (values, numbers, seed), (rows, schedule, unit) = shared, lane
    key = jax.random.fold_in(jax.random.key(seed), unit)

    def of_draw(values: Array, number: Array) -> tuple[Array, Array]:
        model, own_rows, log_stretch, factors = problem.holding(values).own(rows, layout)
        pace, keys = jnp.exp(-log_stretch[0]), jax.random.split(jax.random.fold_in(key, number), 1 + PATHS)
        ahead = Schedule(schedule.edges * pace, schedule.stops * pace, schedule.acts)
        return model.futures(keys[1:], own_rows, layout, ahead, _drawn_factor(factors, jax.random.uniform(keys[0])))

    return jax.vmap(of_draw)(values, numbers)


class Units:
    def __init__(self, fitted: Fitted, service: Service, seed: int) -> None:
        self.problem, self.service, self.estimates, self.seed = fitted.problem, service, fitted.values[0], seed
        self.threads = fitted.resources.workers or cores()
        self.exact = self.problem.skeleton.minimal and not np.isfinite(service.stops).any()

    def _calls(self, function: Callable, values: np.ndarray, times: np.ndarray) -> Iterator[tuple[Index, tuple]]:
        """Some units, and the function's results for them: each with axes of units and draws in front."""
        data, service, edges = cast(Events, self.service.data), self.service, in_dozens(self.service.running(times))
        spare = (0, 0), (0, doubled(service.stops.shape[1], 8) - service.stops.shape[1])
        active = np.flatnonzero(edges[:, -1] > 0)
        for piece in of_like_length(np.diff(data.offsets)[active]) if len(active) else ():
            units, log = active[piece], data.take(active[piece], labelled=False)
            rows, layout = unit_blocks(log, self.problem.skeleton.known_extents(log))
            stops, acts = (
                np.pad(service.stops[units], spare, constant_values=np.inf),
                np.pad(service.acts[units], spare),
            )
            lanes = (rows, Schedule(edges[units], stops, acts), units.astype(np.uint32))  # type: ignore[arg-type]
            width = UNITS if layout.length * layout.width <= 4096 else 1
            call = functools.partial(self._call, program(function, self.problem, layout), values, lanes, width)
            starts = range(0, len(units), width)
            for start, found in zip(starts, on_threads(call, starts, self.threads), strict=True):
                yield (some := units[start : start + width]), tuple(each[: len(some)] for each in found)

    def _call(
        self, function: Callable, values: np.ndarray, lanes: tuple[EventRows, Schedule, Index], width: int, start: int
    ) -> tuple:
        draws, lane, seed = (
            (values, np.arange(len(values), dtype=np.uint32)),
            padded(lanes, start, width),
            np.asarray(self.seed),
        )
        parts = [function((*padded(draws, n, DRAWS), seed), None, lane) for n in range(0, len(values), DRAWS)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, : len(values)], *parts)

    def outcomes(
        self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, simulated: bool = False
    ) -> Outcomes:
        large = len(self.service.counts) > LARGE_FLEET
        if self.exact and not simulated:
            values = values[: LARGE_FLEET_FUTURES if large else None]
            means = sum(
                (found[0].sum(axis=0) for _, found in self._calls(_poisson, values, times)), np.zeros((len(values), 1))
            )
            return Outcomes((means[:, None, : len(times), None] + 0 * times[:, None]) / ENDLESS, np.array([ENDLESS]))
        wanted = (LARGE_FLEET_FUTURES if large else FUTURES) // PATHS
        values = np.resize(values, (wanted if large else max(wanted, len(values)), values.shape[1]))
        total = np.zeros((len(values), PATHS, 1 + (len(self.problem.skeleton.kinds()) or 1), len(times)))
        for _, (seen, _) in self._calls(_paths, values, times):
            total += with_total(seen.sum(axis=0), times)
        return Outcomes(total.reshape(-1, *total.shape[2:]))

    def expected(self, times: np.ndarray, by_kind: bool = False) -> Expected:
        size, kinds = len(self.service.counts), len(self.problem.skeleton.kinds()) or 1
        found = Expected(np.zeros((1 + kinds, len(times))), *np.zeros((2, size)))
        if self.exact:
            for units, (_, means, chance) in self._calls(_poisson, self.estimates[None], times):
                found.total[:] += means[:, 0, : len(times)].sum(axis=0)
                found.each[units], found.chance[units] = means[:, 0, -1], chance[:, 0]
            return found
        draws = DRAWS if size > LARGE_FLEET else FUTURES // PATHS
        for units, (seen, spent) in self._calls(_paths, np.tile(self.estimates, (draws, 1)), times):
            check_limit("failures of one unit in a simulated forecast", seen.sum(axis=3).max(), "Shorten the horizon.")
            found.total[:] += with_total(spent.mean(axis=(1, 2)).sum(axis=0), times)
            found.each[units] = spent[..., -1].sum(axis=-1).mean(axis=(1, 2))
            found.chance[units] = np.mean(seen[..., -1].any(axis=-1), axis=(1, 2))
        return found
