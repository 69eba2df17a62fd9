"""One group's forecast under one scenario."""

import copy
import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from jaxtyping import Float

from ..data import Events
from ..data.kinds import REPLACE
from ..errors import check_limit
from .basis import Basis, Factors
from .claims import ComingClaims
from .counts import CountLaw
from .outcomes import Expected, Outcomes
from .parts import Parts
from .scenario import Scenario, Service
from .units import Units
from .upkeep import since_last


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
    def __init__(self, basis: Basis, scenario: Scenario, service: Service | None = None) -> None:
        self.basis, self.fitted, self.draws, self.scenario = basis, basis.fitted, basis.draws, scenario
        self.service = service or scenario.service(basis.fleet, basis.fitted.model, basis.pms_matter)
        self.known = len(basis.draws.values) > 0  # whether the data allow a forecast
        self.engine, self.end = self._engine(), np.array([float(scenario.horizon)])

    def _engine(self) -> Units | Parts | ComingClaims:
        basis, fitted = self.basis, self.fitted
        if fitted.model.forecasting().counts_claims:
            return ComingClaims(fitted, basis.fleet, self.service, self.scenario.cover(fitted.data), basis.seed)
        return (Units if isinstance(fitted.data, Events) else Parts)(fitted, self.service, basis.seed, basis.effort)

    def on(self, corrected: Basis) -> "GroupForecast":
        """The same futures, with a back-test's correction."""
        found = GroupForecast(corrected, self.scenario, self.service)
        vars(found).update(
            {name: vars(self)[name] for name in ("engine", "_outcomes", "model_expected") if name in vars(self)}
        )
        return found

    def with_silent(self, keep: bool) -> "GroupForecast":
        if keep == self.scenario.keep_silent:
            return self
        return GroupForecast(self.basis, dataclasses.replace(self.scenario, keep_silent=keep))

    @property
    def in_service(self) -> float:
        """Today, before any shipment."""
        return float(self.service.counts[: self.basis.fleet.today.size].sum())

    def _factors_by(self, times: np.ndarray, corrected: bool = True) -> tuple[Factors, Factors] | None:
        return self.basis.factors(self.service, times, self.model_expected.elasticity, corrected)

    @functools.cached_property
    def _factors(self) -> np.ndarray | None:
        found = self._factors_by(self.end) if self.known else None
        return None if found is None else found[0][:, 0]

    @property
    def factor(self) -> float:
        """The mean factor that period effects and any correction put on the model's expected count."""
        return 1.0 if self._factors is None else float(self._factors.mean())

    @property
    def period_variance(self) -> float:
        """The relative variance that good and bad periods give to the root of the count."""
        roots = np.ones(1) if self._factors is None else np.sqrt(self._factors)
        return float(roots.var() / max(roots.mean() ** 2, 1e-300))

    @functools.cached_property
    @jax.enable_x64(True)
    def _outcomes(self) -> Outcomes:
        return self.engine.outcomes(self.draws.values, self.end)

    @functools.cached_property
    def law(self) -> CountLaw:
        return self._outcomes.law(0, 0, factors=self._factors)

    def uncorrected_law(self) -> CountLaw:
        """Without what a back-test added."""
        found = self._factors_by(self.end, corrected=False)
        return self._outcomes.law(0, 0, factors=None if found is None else found[0][:, 0])

    @functools.cached_property
    @jax.enable_x64(True)
    def model_expected(self) -> Expected:
        if not self.known:
            return Expected(np.full((1, 1), np.nan), *np.full((2, len(self.service.counts)), np.nan))
        found = self.engine.expected(self.end)
        check_limit("failures in a forecast", found.total[0, 0], "Shorten the horizon, or ship fewer.")
        return found

    @property
    def expected(self) -> float:
        return self.model_expected.total[0, 0] * self.factor

    def count(self, level: float) -> np.ndarray:
        """Expected, lower, upper."""
        return np.array([self.expected, *(self.law.range(level) if self.known else [np.nan] * 2)])

    @property
    def planned(self) -> tuple[float, float]:
        """The PMs and the planned replacements to come."""
        pms, replacements = self.model_expected.planned
        return pms + np.sum(self.service.stops < self.service.running(self.end)), replacements

    def priced(self, failures: np.ndarray) -> np.ndarray:
        cost = np.nan if self.scenario.cost is None else self.scenario.cost
        return failures * cost + sum(self.planned) * self.scenario.pm_cost

    def units(self) -> pl.DataFrame:
        service, shown = self.service, self.service.counts > 0
        each, chance, counts = self.model_expected.each[shown], self.model_expected.chance[shown], service.counts[shown]
        if isinstance(service.data, Events) or not service.upkeep.idle:
            chance = chance if self.factor == 1 else 1 - (1 - chance) ** self.factor
        else:  # a part fails at most once
            chance = np.minimum(chance * self.factor, 1.0)
        table = pl.DataFrame({"unit": pl.Series(service.names[shown].tolist(), dtype=pl.String), "parts": counts})
        expected = each * counts * self.factor
        if isinstance(service.data, Events):  # both are means over paths, and the chance is the noisier
            chance = np.minimum(chance, expected)
        table = table.with_columns(age=service.data.unit_ends()[shown], chance=chance, expected=expected)
        if isinstance(service.data, Events) and service.data.holds(REPLACE):
            table = table.with_columns(since_new=since_last(service.data)[shown, 1])
        log = isinstance(service.data, Events)
        return table.drop(["parts"] * log).sort("expected" if log else "chance", descending=True, maintain_order=True)

    @jax.enable_x64(True)
    def table(self, times: np.ndarray, level: float, kinds: tuple[str, ...]) -> pl.DataFrame:
        """A row for each period; or for each of the `kinds` in each."""
        shape = (len(kinds) or 1, len(times))
        found = np.full((6, *shape), np.nan)
        if self.known:
            expected = self.engine.expected(times, bool(kinds)).total[bool(kinds) :][: shape[0]]
            outcomes = self.engine.outcomes(self.draws.values, times, bool(kinds))
            factors = self._factors_by(times)
            found[3] = expected if factors is None else expected * factors[0].mean(axis=0)
            found[0] = np.diff(found[3], prepend=0.0)
            for (series, time), (column, single) in itertools.product(np.ndindex(shape), ((1, True), (4, False))):
                own = None if factors is None else factors[single][:, time]
                law = outcomes.law(series + bool(kinds), time, single, own)
                found[column : column + 2, series, time] = law.range(level)
        heads: dict = {"mode": np.repeat(kinds, len(times))} if kinds else {}
        heads |= {"start": np.tile(np.append(0, times[:-1]), shape[0]), "end": np.tile(times, shape[0])}
        names = [f"{kind}{name}" for kind in ("", "cumulative_") for name in ("expected", "lower", "upper")]
        return pl.DataFrame(heads | dict(zip(names, found.reshape(6, -1), strict=True)))

    def fan(self, times: np.ndarray, level: float) -> Float[np.ndarray, "3 times"]:
        """The cumulative count, with its range, for a figure. Fewer futures do for that, if it ends at the `count`."""
        rough = copy.copy(self)
        rough.engine = self.engine.sketch() if isinstance(self.engine, Units) else self.engine
        curves = rough.table(times, level, ()).select("^cumulative_.*$").to_numpy().T
        return curves * np.divide(self.count(level), curves[:, -1], np.ones(3), where=curves[:, -1] > 0)[:, None]

    @jax.enable_x64(True)
    def versus(self, other: "GroupForecast", level: float) -> Difference:
        if not self.known:
            return Difference._make([*np.full(4, np.nan), np.full(3, np.nan)])
        futures = [
            each.engine.outcomes(self.draws.values, each.end, simulated=True).cumulative[:, 0, 0]
            for each in (self, other)
        ]
        size = min(map(len, futures))
        own, its = (
            np.append(each.expected, found[:size] * (1 if each._factors is None else np.resize(each._factors, size)))
            for each, found in zip((self, other), futures, strict=True)
        )
        change, cost, tails = its - own, other.priced(its) - self.priced(own), [(1 - level) / 2, (1 + level) / 2]
        lower, upper = CountLaw.of_samples(change[1:]).range(level)
        costs = np.append(cost[0], np.quantile(cost[1:], tails, method="inverted_cdf"))
        return Difference._make([*np.array([change[0], lower, upper, np.mean(change[1:] < 0)]), costs])
