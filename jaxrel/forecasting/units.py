"""The coming failures of repairable units: Poisson counts where repairs change nothing, and otherwise seeded paths."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..data import Events
from ..data.events import EventRows
from ..data.kinds import END
from ..data.packing import doubled, of_like_length, padded, unit_blocks, unit_layout
from ..data.table import Index, Layout
from ..errors import check_limit
from ..fitting.problem import Problem
from ..inference.fitted import Fitted
from ..kernels.streams import keys_at, stream_of, uniform_at
from ..models.base.course import Course, CovariatePath
from ..models.base.forecasting import Schedule, Unwrapped
from ..models.base.heterogeneity import Factors
from ..models.base.model import Model
from ..models.repairable.paths import pick
from ..runtime.jobs import cores
from ..runtime.program import program
from .counts import ENDLESS
from .outcomes import CENTRES, STEPS, Expected, Outcomes, check_work, in_dozens, on_threads, with_total
from .scenario import Service
from .upkeep import since_last

Packed = tuple[Index, EventRows, Layout, Schedule]
DRAWS, UNITS, PATHS = 32, 16, 4  # in one call
LARGE_FLEET_UNITS = 128  # in one call, where each is so little work that the calls themselves would take longer
INTEGRATED_UNITS, INTEGRATED_HEALTH = 128, 8  # with hidden health, each row and node takes a matrix exponential
MOST_PADDING = 1 << 13  # rows
BRIEF = 128  # draws
FUTURES, LARGE_FLEET_FUTURES, LARGE_FLEET = 4096, 512, 2000
UNIT_FUTURES = 1 << 19  # in all, between those bounds; a mean takes a quarter as many as a range


def _drawn_factor(factors: Factors | None, uniform: Array) -> Array | None:
    if factors is None:
        return None
    return jnp.asarray(factors.log_factor)[0, pick(jnp.exp(factors.log_chance[0]), uniform)]


def _course(model: Model, own: Unwrapped, path: CovariatePath | None) -> Course:
    if path is not None:
        return model.forecasting().course(path)._replace(past=own.log_factor)
    return Course(jnp.zeros(1), own.log_stretch[:1], None if own.log_factor is None else own.log_factor[:1])


def _poisson(problem: Problem, layout: Layout, shared: tuple, _: None, lane: tuple) -> tuple[Array, Array, Array]:
    """For each draw: the means at a drawn factor, and at the average one; and the chance of any failure."""
    (values, numbers, seed, _), (rows, schedule, path, unit) = shared, lane

    def of_draw(values: Array, number: Array) -> tuple[Array, Array, Array]:
        own = (model := problem.holding(values)).forecasting().unwrapped(rows, layout)
        plain = functools.partial(own.model.forecasting().poisson_means, own.rows, layout)
        means, factors = _course(model, own, path).cumulative_hazard(plain, schedule.edges), own.factors
        if factors is None:
            return means, means, -jnp.expm1(-means[-1])
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), unit), number))
        chance, factor = jnp.exp(factors.log_chance[0]), jnp.exp(factors.log_factor[0])
        drawn = jnp.exp(cast(Array, _drawn_factor(factors, uniform)))
        return means * drawn, means * (chance @ factor), chance @ -jnp.expm1(-factor * means[-1])

    return jax.vmap(of_draw)(values, numbers)


def _paths(problem: Problem, layout: Layout, drawn: bool, shared: tuple, _: None, lane: tuple) -> tuple[Array, Array]:
    (values, numbers, seed, estimates), (rows, schedule, path, unit) = shared, lane
    stream = stream_of(jax.random.fold_in(jax.random.key(seed), unit))

    def of_draw(values: Array, number: Array) -> tuple[Array, Array]:
        own = (model := problem.holding(values)).forecasting().unwrapped(rows, layout)
        factors = (
            own.factors
            if estimates is None
            else problem.holding(estimates).forecasting().unwrapped(rows, layout).factors
        )
        course, places = _course(model, own, path), (1 + PATHS) * number.astype(int) + jnp.arange(1 + PATHS)
        log_factor, ahead = _drawn_factor(factors, uniform_at(stream, places[0])), schedule._replace(course=course)
        if path is None:
            ahead = schedule.rescaled(jnp.exp(-course.log_stretch[0]))
            if course.log_factor is not None:
                log_factor = course.log_factor[0] + (0.0 if log_factor is None else log_factor)
        keys, ahead = keys_at(stream, places[1:]), ahead._replace(draws_failures=drawn)
        return own.model.forecasting().sample_paths(keys, own.rows, layout, ahead, log_factor)

    return jax.vmap(of_draw)(values, numbers)


def _of_poisson(means: np.ndarray) -> Outcomes:
    """A wild draw from a thin record can overflow, and then its mean is ∞ - ∞."""
    return Outcomes(np.fmin(means[..., None] / ENDLESS, 1.0), np.array([ENDLESS]))


class Units:
    """`effort` is the share of the usual number of futures."""

    def __init__(self, fitted: Fitted, service: Service, seed: int, effort: float = 1.0) -> None:
        self.problem, self.service, self.estimates, self.seed = fitted.problem, service, fitted.values[0], seed
        self.centres = fitted.centres(CENTRES)
        self.threads, self.effort = fitted.resources.workers or cores(), effort
        forecasting = self.problem.skeleton.forecasting()
        self.exact = forecasting.is_poisson and not np.isfinite(service.stops).any() and service.upkeep.idle
        # Given what the PMs did, the count is then Poisson, so a path need not stop at each failure.
        self.mixed_poisson = not (forecasting.repairs_matter or service.upkeep.renewing or service.upkeep.retiring)
        self.kinds = len(forecasting.kinds()) or 1
        self.large = len(service.counts) > LARGE_FLEET
        self.layouts: list[Layout] = []  # those of other engines, whose programs this one is to share

    @functools.cached_property
    def _active(self) -> Index:
        return np.flatnonzero(self.service.exposure > 0)

    @functools.cached_property
    def _since(self) -> np.ndarray:
        return since_last(cast(Events, self.service.data))

    def _pieces(self, units: Index) -> Iterator[tuple[Index, Events, Layout]]:
        data = cast(Events, self.service.data)
        for piece in of_like_length(np.diff(data.offsets)[units]) if len(units) else ():
            log = data.take(units[piece], labelled=False)
            layout = unit_layout(log, self.problem.skeleton.known_extents(log))
            # A back-test's cuts add ends to a log, and should not need another program for that.
            yield units[piece], log, dataclasses.replace(layout, kinds=layout.kinds | {END})

    @functools.cached_property
    def _active_pieces(self) -> list[tuple[Index, Events, Layout]]:
        return list(self._pieces(self._active))

    @staticmethod
    def share_programs(engines: Sequence["Units"]) -> None:
        """Let engines of one log at several dates pad their units alike."""
        layouts = [layout for each in engines for *_, layout in each._active_pieces]
        if layouts:
            sizes = {name: max(vars(each)[name] for each in layouts) for name in ("length", "steps", "width")}
            for each in engines:
                each.layouts = [dataclasses.replace(layouts[0], **sizes)]

    def _packed(self, pieces: Iterable[tuple[Index, Events, Layout]]) -> Iterator[Packed]:
        """Each piece's padded rows and its schedule, whose period ends `_calls` fills in."""
        service = self.service
        spare = (0, 0), (0, doubled(service.stops.shape[1], 8) - service.stops.shape[1])
        for units, log, own in pieces:
            layout = next((each for each in self.layouts if _holds(each, own, len(units))), own)
            stops = np.pad(service.stops[units], spare, constant_values=np.inf)
            routine = None if service.upkeep.idle else service.upkeep.routine(units, self._since[units])
            schedule = Schedule(None, stops, np.pad(service.acts[units], spare), routine)  # type: ignore[arg-type]
            yield units, unit_blocks(log, None, layout)[0], layout, schedule

    @functools.cached_property
    def _active_packed(self) -> Iterable[Packed]:
        return list(self._packed(self._active_pieces))

    def _calls(
        self, values: np.ndarray, times: np.ndarray, drawn: bool | None = None, chosen: Index | None = None
    ) -> Iterator[tuple[Index, tuple]]:
        """Some units, and the results of `_paths` for them, with failures `drawn` or not; or else those of `_poisson`.
        Each has axes of units and draws in front."""
        edges = in_dozens(self.service.running(times))
        if chosen is None:
            packed = self._packed(self._active_pieces) if self.large else self._active_packed
        else:
            packed = self._packed(self._pieces(chosen))
        for units, rows, layout, schedule in packed:
            schedule = schedule._replace(edges=edges[units])  # type: ignore[arg-type]
            width = self._units_in_a_call(layout)
            lanes, starts = (
                (rows, schedule, self.service.path(units), units.astype(np.uint32)),
                range(0, len(units), width),
            )
            fixed = self.problem.generic, layout
            function = program(_poisson, *fixed) if drawn is None else program(_paths, *fixed, drawn)
            call = functools.partial(self._call, function, values, lanes, width)
            # Handing a call to a thread takes longer than a few Poisson means do.
            brief = drawn is None and len(values) <= BRIEF
            calls = map(call, starts) if brief else on_threads(call, starts, self.threads)
            for start, found in zip(starts, calls, strict=True):
                yield (some := units[start : start + width]), tuple(each[: len(some)] for each in found)

    def _units_in_a_call(self, layout: Layout) -> int:
        cells = layout.length * layout.width
        return 1 if cells > 4096 else LARGE_FLEET_UNITS if self.large and self.mixed_poisson and cells <= 512 else UNITS

    @functools.cached_property
    def _integrates_once(self) -> bool:
        """Integrating each unit's factor anew for every draw takes minutes, and in a large fleet changes little."""
        model = self.problem.skeleton
        return model.integrates and len(self._active) > (
            INTEGRATED_HEALTH if model.describe().health else INTEGRATED_UNITS
        )

    def _call(self, function: Callable, values: np.ndarray, lanes: tuple, width: int, start: int) -> tuple:
        draws = values, np.arange(len(values), dtype=np.uint32)
        lane, seed = padded(lanes, start, width), np.asarray(self.seed)
        once = self.estimates if self._integrates_once else None
        parts = [function((*padded(draws, n, DRAWS), seed, once), None, lane) for n in range(0, len(values), DRAWS)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1)[:, : len(values)], *parts)

    @property
    def _affordable(self) -> int:
        return UNIT_FUTURES // max(len(self._active), 1)

    @property
    def _far(self) -> bool:
        """Paths that run for no longer than the records are about as long as those."""
        return len(self._active) > 0 and self.service.exposure.max() > self.service.data.unit_ends().max()

    @functools.cached_property
    def _draws(self) -> int:
        """How many draws of the parameters to follow. A trial on a few units tells if their paths are long."""
        service, usual = self.service, self.effort * max(min(self._affordable, FUTURES), LARGE_FLEET_FUTURES) / PATHS
        horizon, acts = np.array([service.horizon]), np.isfinite(service.stops).sum()
        if self._far:
            some = self._active[:: -(-len(self._active) // UNITS)]
            found = self._calls(np.tile(self.estimates, (DRAWS, 1)), horizon, True, some)
            seen = np.concatenate([each[..., -1] for _, (each, _) in found])
            total = seen.sum(axis=-1).mean() * len(self._active) + acts
            check_work(seen[..., : self.kinds].sum(axis=-1).max(), total, service)
            usual = min(usual, STEPS / PATHS / max(total, 1))
        return DRAWS * max(int(usual) // DRAWS, 1)

    def sketch(self) -> "Units":
        """The same, with no more futures than a large fleet has."""
        rough = copy.copy(self)
        rough._draws = min(self._draws, LARGE_FLEET_FUTURES // PATHS)
        return rough

    def outcomes(
        self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, simulated: bool = False
    ) -> Outcomes:
        if self.exact and not simulated:
            values = values[: LARGE_FLEET_FUTURES if self.large else None]
            sums = (found[0].sum(axis=0) for _, found in self._calls(values, times))
            means = sum(sums, np.zeros((len(values), 1)))
            return _of_poisson(means[:, None, : len(times)] + 0 * times)
        everyone = self._draws * PATHS >= FUTURES
        values = np.resize(values, (max(self._draws, len(values) * everyone), values.shape[1]))
        total, drawn = np.zeros((len(values), PATHS, 1 + self.kinds, len(times))), simulated or not self.mixed_poisson
        for _, (seen, cum_hazard) in self._calls(values, times, drawn):
            total += with_total((seen if drawn else cum_hazard)[..., : self.kinds, :].sum(axis=0), times)
        total = total.reshape(-1, *total.shape[2:])
        return Outcomes(total) if drawn else _of_poisson(total)

    def expected(self, times: np.ndarray, by_kind: bool = False) -> Expected:
        found, planned = Expected(np.zeros((1 + self.kinds, len(times))), *np.zeros((2, len(self.service.counts)))), 0.0
        by_time = np.zeros((len(found.each), len(times)))
        found = found._replace(by_time=by_time)
        if self.exact:
            for units, (_, means, chance) in self._calls(
                self.centres[: LARGE_FLEET_FUTURES if self.large else None], times
            ):
                by_time[units] = means[..., : len(times)].mean(axis=1)
                found.total[:] += by_time[units].sum(axis=0)
                found.each[units], found.chance[units] = means[..., -1].mean(axis=1), chance.mean(axis=1)
            return found
        futures = 16 * self._affordable if self.mixed_poisson else self._affordable // 4  # the former are so cheap
        most = int(self.effort * FUTURES) // PATHS if self.mixed_poisson and not self._far else self._draws
        draws, slope, errors = DRAWS * max(min(most, futures // PATHS) // DRAWS, 1), 0.0, 0.0
        for units, both in self._calls(
            np.resize(self.centres, (draws, len(self.estimates))), times, not self.mixed_poisson
        ):
            seen, cum_hazard = (each[..., : self.kinds, :] for each in both)
            fails = -np.expm1(-cum_hazard[..., -1].sum(axis=-1)) if self.mixed_poisson else seen[..., -1].any(axis=-1)
            seen = cum_hazard if self.mixed_poisson else seen
            check_limit("failures of one unit in a simulated forecast", seen.sum(axis=3).max(), "Shorten the horizon.")
            by_time[units] = (means := cum_hazard.mean(axis=(1, 2))).sum(axis=1)[:, : len(times)]
            found.total[:] += with_total(means.sum(axis=0), times)
            found.each[units] = cum_hazard[..., -1].sum(axis=-1).mean(axis=(1, 2))
            found.chance[units] = fails.mean(axis=(1, 2))
            planned = planned + both[0][..., self.kinds :, -1].mean(axis=(1, 2)).sum(axis=0)
            # The score of a factor on the hazard is the count less the cumulative hazard, which gives the mean's slope.
            count, hazard = (each[..., -1].sum(axis=-1).reshape(len(units), -1) for each in (seen, cum_hazard))
            slope += np.mean((hazard - hazard.mean(axis=1, keepdims=True)) * (count - hazard), axis=1).sum()
            errors += hazard.std(axis=1).sum() / hazard.shape[1] ** 0.5
        whole = max(found.each.sum(), 1e-300)
        found = found._replace(elasticity=float(np.clip(1 + slope / whole, 0, 2)), noise=float(errors / whole))
        return found._replace(planned=tuple(planned)) if np.size(planned) == 2 else found  # type: ignore[arg-type]


def _holds(roomy: Layout, own: Layout, units: int) -> bool:
    """Whether so many `units` that need their `own` layout fit the other, with less waste than a compilation costs."""
    fits = all(vars(roomy)[name] >= vars(own)[name] for name in ("length", "steps", "width"))
    return fits and units * (roomy.length - own.length) <= MOST_PADDING
