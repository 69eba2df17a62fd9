"""The coming claims under a warranty: sums of binomial counts, lot by lot."""

from collections.abc import Sequence
from functools import partial
from typing import cast

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data import Lifetimes
from ..data.claims import claims_of, lots_of
from ..data.packing import doubled, padded
from ..data.table import distinct_rows
from ..data.terms import patterns_of
from ..fitting.problem import Flat, Problem
from ..inference.fitted import Fitted
from ..kernels.convolution import Grid
from ..models.base.forecasting import Coming, Waiting
from ..runtime.jobs import cores
from ..runtime.program import program
from .fleet import Fleet
from .outcomes import CENTRES, Expected, Outcomes, averaged, in_dozens, on_threads
from .scenario import Service

MOST_CELLS = 16_384
MEANS = np.append(0.0, 1e-3 * 1.01 ** np.arange(3200))  # at which a Poisson process is drawn, for two plans to share
ByLot = Float[np.ndarray, "draws series times lots"]


def _each_row(problem: Problem, coming: Coming, shared: tuple, _: None, values: Flat) -> Array:
    units, times = shared
    return problem.holding(values).forecasting().claim_chances(units, times, coming)


def _each_lot(problem: Problem, coming: Coming, lots: int, shared: tuple, _: None, values: Flat) -> Array:
    *asked, counts, lot = shared
    return jax.ops.segment_sum(
        counts[:, None, None] * _each_row(problem, coming, tuple(asked), None, values), lot, lots
    )


class ComingClaims:
    """Its series are those of `Coming`."""

    def __init__(self, fitted: Fitted, fleet: Fleet, service: Service, cover: float | None, seed: int) -> None:
        self.problem, self.estimates, self.service, self.seed = fitted.problem, fitted.values[0], service, seed
        self.centres = fitted.centres(CENTRES)
        self.threads, self.cover, self.grid = (
            fitted.resources.workers or cores(),
            cover,
            fitted.model.forecasting().grid(),
        )
        data = cast(Lifetimes, fleet.data)
        claims, new = claims_of(data), service.data.size - fleet.data.size
        codes, names = (np.zeros(fleet.data.size, int), ["all"]) if not fleet.dated else lots_of(data)[:2]
        self.names, lot = [*names, *service.names[fleet.data.size :]], np.append(codes, len(names) + np.arange(new))
        sold = ~np.isnan(claims.sale)
        age = service.data.unit_ends() + np.append(claims.tick / 2 - np.nan_to_num(claims.sale), np.zeros(new))
        before_sale, unregistered = np.append(~sold, np.ones(new, bool)), np.append(~sold, np.zeros(new, bool))
        patterns, pattern = patterns_of(cast(Lifetimes, service.data).covariates, service.data.size)
        columns = np.where(service.counts > 0, age, 0.0), before_sale, unregistered, service.delay, pattern
        rows, self.place = distinct_rows(*columns, lot)
        self.units, self.lot = Waiting._make([*(each[rows] for each in columns), patterns]), lot[rows]
        self.counts = np.bincount(self.place, service.counts)
        self.trials = np.bincount(self.lot, self.counts, len(self.names))
        self.size, self.lots, self.oldest = doubled(len(rows), 256), doubled(len(self.names), 64), self.units.age.max()

    @staticmethod
    def share_programs(engines: Sequence["ComingClaims"]) -> None:
        """Let engines of one table at several dates pad their rows, and their grids, alike."""
        most = {name: max(vars(each)[name] for each in engines) for name in ("size", "lots", "oldest")}
        for each in engines:
            vars(each).update(most)

    def _asked(self, times: np.ndarray, by_kind: bool, split: bool) -> tuple[Coming, Waiting, np.ndarray]:
        step, reach = self.grid.step, self.oldest + times[-1]
        step *= 2 ** max(np.ceil(np.log2(reach / step / MOST_CELLS)), 0)
        grid = Grid(float(step), self.grid.offset, doubled(int(reach / step) + 3, 256))
        units = Waiting._make([*padded(self.units[:-1], 0, self.size), self.units.patterns])
        return Coming(grid, self.cover, by_kind, split), units, in_dozens(times[None])[0]

    def by_lot(self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, split: bool = False) -> ByLot:
        """The claims to expect by each of the `times`, at each of the `values`."""
        coming, *asked = self._asked(times, by_kind, split)
        shared = *asked, np.pad(self.counts, (0, self.size - len(self.counts))), padded(self.lot, 0, self.size)
        function, width = program(_each_lot, self.problem.generic, coming, self.lots), 8 if len(times) == 1 else 1

        def call(start: int) -> np.ndarray:
            return function(shared, None, padded(values, start, width))[: len(values) - start]

        with jax.enable_x64(True):
            found = np.concatenate(list(on_threads(call, range(0, len(values), width), self.threads)))
        return np.nan_to_num(np.moveaxis(found[:, : len(self.names), :, : len(times)], 1, -1))

    def as_outcomes(self, sums: ByLot) -> Outcomes:
        used = self.trials > 0
        return Outcomes(sums[..., used] / self.trials[used], self.trials[used])

    def outcomes(
        self, values: np.ndarray, times: np.ndarray, by_kind: bool = False, simulated: bool = False
    ) -> Outcomes:
        sums = self.by_lot(values, times, by_kind)
        if not simulated:
            return self.as_outcomes(sums)
        paths = (
            np.random.default_rng(self.seed).poisson(np.diff(MEANS, prepend=0), (len(sums), len(MEANS))).cumsum(axis=1)
        )
        return Outcomes(
            np.round([np.interp(means, MEANS, path) for means, path in zip(sums.sum(axis=-1), paths, strict=True)])
        )

    def expected(self, times: np.ndarray, by_kind: bool = False) -> Expected:
        coming, *asked = self._asked(times, by_kind, False)
        function = partial(program(_each_row, self.problem.generic, coming), tuple(asked), None)
        found = averaged(function, self.centres, 1 << 18)
        chances = found[: len(self.counts), :, : len(times)]
        return Expected(np.tensordot(self.counts, chances, 1), *[chances[self.place, 0, -1]] * 2)
