"""One group's forecast under one scenario."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from ..data import Events
from ..data.table import value_names
from ..inference.fitted import Fitted
from .counts import CountLaw
from .draws import Draws
from .outcomes import Expected
from .parts import Parts
from .scenario import Scenario, Service
from .units import Units


class Difference(NamedTuple):
    """Another plan less this one, on the same random numbers.

    Attributes:
        expected: The change in expected failures.
        lower: Of its range.
        upper: Of its range.
        chance_fewer: That the other plan has fewer failures.
        cost: The change in cost, with its range; NaN without a `cost`.
    """

    expected: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    chance_fewer: np.ndarray
    cost: np.ndarray


class GroupForecast:
    def __init__(
        self, fitted: Fitted, draws: Draws, scenario: Scenario, seed: int, service: Service | None = None
    ) -> None:
        self.fitted, self.draws, self.scenario, self.seed = fitted, draws, scenario, seed
        self.service, self.known = service or scenario.service(fitted.data), len(draws.values) > 0
        settings = (fitted, self.service, seed)
        self.engine = Units(*settings) if isinstance(fitted.data, Events) else Parts(*settings, scenario.replace)
        self.end = np.array([float(scenario.horizon)])

    @functools.cached_property
    @jax.enable_x64(True)
    def law(self) -> CountLaw:
        return self.engine.outcomes(self.draws.values, self.end).law(0, 0)

    @functools.cached_property
    @jax.enable_x64(True)
    def expected(self) -> Expected:
        if not self.known:
            return Expected(np.full((1, 1), np.nan), *np.full((2, len(self.service.counts)), np.nan))
        return self.engine.expected(self.end)

    def count(self, level: float) -> np.ndarray:
        """Expected, lower, upper."""
        return np.array([self.expected.total[0, 0], *(self.law.range(level) if self.known else [np.nan] * 2)])

    def priced(self, failures: np.ndarray) -> np.ndarray:
        pms = np.sum(self.service.stops < self.service.running(self.end))
        return failures * (np.nan if self.scenario.cost is None else self.scenario.cost) + pms * self.scenario.pm_cost

    def units(self) -> pl.DataFrame:
        service, (_, each, chance) = self.service, self.expected
        columns = {"age": service.data.unit_ends(), "chance": chance, "expected": each * service.counts}
        if isinstance(service.data, Events):
            return pl.DataFrame({"unit": service.names.tolist()} | columns).sort(
                "expected", descending=True, maintain_order=True
            )
        table = pl.DataFrame({"unit": _part_names(self.fitted, service), "parts": service.counts} | columns)
        return table.filter(service.counts > 0).sort("chance", descending=True, maintain_order=True)

    @jax.enable_x64(True)
    def table(self, times: np.ndarray, level: float, kinds: tuple[str, ...]) -> pl.DataFrame:
        """A row for each period; or for each of the `kinds` in each."""
        shape = (len(kinds) or 1, len(times))
        found = np.full((6, *shape), np.nan)
        if self.known:
            outcomes = self.engine.outcomes(self.draws.values, times, bool(kinds))
            found[3] = self.engine.expected(times, bool(kinds)).total[bool(kinds) :][: shape[0]]
            found[0] = np.diff(found[3], prepend=0.0)
            for series, time in np.ndindex(shape):
                for column, single in ((1, True), (4, False)):
                    found[column : column + 2, series, time] = outcomes.law(series + bool(kinds), time, single).range(
                        level
                    )
        heads: dict = {"mode": np.repeat(kinds, len(times))} if kinds else {}
        heads |= {"start": np.tile(np.append(0, times[:-1]), shape[0]), "end": np.tile(times, shape[0])}
        names = [f"{kind}{name}" for kind in ("", "cumulative_") for name in ("expected", "lower", "upper")]
        return pl.DataFrame(heads | dict(zip(names, found.reshape(6, -1), strict=True)))

    @jax.enable_x64(True)
    def versus(self, other: "GroupForecast", level: float) -> Difference:
        if not self.known:
            return Difference._make([*np.full(4, np.nan), np.full(3, np.nan)])
        futures = [
            each.engine.outcomes(self.draws.values, each.end, simulated=True).cumulative[:, 0, 0]
            for each in (self, other)
        ]
        own, its = (
            np.append(each.expected.total[0, 0], found[: min(map(len, futures))])
            for each, found in zip((self, other), futures, strict=True)
        )
        change, cost, tails = its - own, other.priced(its) - self.priced(own), [(1 - level) / 2, (1 + level) / 2]
        lower, upper = CountLaw.of_samples(change[1:]).range(level)
        costs = np.append(cost[0], np.quantile(cost[1:], tails, method="inverted_cdf"))
        return Difference._make([*np.array([change[0], lower, upper, np.mean(change[1:] < 0)]), costs])


def _part_names(fitted: Fitted, service: Service) -> list[str]:
    """By the column of units if there is one, and otherwise by the place in the file."""
    data = fitted.data
    if (column := data.labels.columns.get("unit")) is not None and column.codes.min() >= 0:
        own = value_names(column.values)[column.codes].tolist()
    else:
        own = [data.place(row) for row in range(data.size)]
    return own + service.names[data.size :].tolist()
