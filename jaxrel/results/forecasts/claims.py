"""A forecast of warranty claims: by lot, with those that have already happened, and with a reserve."""

import dataclasses
import itertools
from functools import cached_property
from typing import cast

import numpy as np
import polars as pl
from jaxtyping import Float
from scipy import special

from ...data import Data, Lifetimes
from ...data.claims import claims_of
from ...errors import InputError
from ...forecasting.claims import ComingClaims
from ...forecasting.group import GroupForecast
from ...forecasting.outcomes import Outcomes
from ...forecasting.scenario import Scenario
from ...models.base.narration import Interval
from ...wording import shown, with_range
from ..answers import Answers
from ..estimates import PerGroup
from ..summary import WORST, Grid, frame_grid
from .assumptions import length_of
from .forecast import Forecast

LONG_AFTER = 3  # times the cover, by when all its claims have been reported
FEWEST_COSTS = 5


def _costs(data: Data) -> Float[np.ndarray, "claims"]:
    costs = np.zeros(0) if data.labels.claims is None else data.labels.claims.cost
    return costs[~np.isnan(costs)]


def with_mean_cost(scenario: Scenario, fit: Answers) -> Scenario:
    """Unless a cost is stated, claims cost what those on record did."""
    costs = _costs(fit.data)
    known = scenario.cost is None and len(costs) >= FEWEST_COSTS and fit._fitted.model.forecasting().counts_claims
    return dataclasses.replace(scenario, cost=float(costs.mean())) if known else scenario


def check_can_be_cut(fit: Answers) -> None:
    if not fit._fitted.model.forecasting().counts_claims:
        return
    if fit.data.labels.reach is None:
        raise InputError("claims without a calendar cannot be cut at an earlier date")
    if not claims_of(cast(Lifetimes, fit.data)).has_reports:
        raise InputError("without the dates of reports, it is not known which claims were on record at an earlier date")


def _engine(group: GroupForecast) -> ComingClaims:
    return cast(ComingClaims, group.engine)


class ClaimsForecast(Forecast):
    """The claims that will be reported under a warranty. Some are of failures that have already happened."""

    @cached_property
    def already_failed(self) -> Interval:
        """Those of the claims whose failures lie in the past, and are not yet reported; with their range."""

        def count(group: GroupForecast) -> np.ndarray:
            if not group.known:
                return np.full(3, np.nan)
            engine = _engine(group)
            sums = engine.by_lot(np.vstack([engine.estimates, group.draws.values]), group.end, split=True)
            return np.array([sums[0, 1].sum(), *engine.as_outcomes(sums[1:]).law(1, 0).range(self.level)])

        return Interval(*self._each(count).T)

    def _lots(self, group: GroupForecast, times: np.ndarray, ranges: bool = True) -> pl.DataFrame:
        engine, shape = _engine(group), (len(_engine(group).names), len(times))
        found = np.full((4, *shape), np.nan)
        if group.known:
            draws = group.draws.values[: None if ranges else 0]
            sums, factors = (
                engine.by_lot(np.vstack([engine.estimates, draws]), times, split=True),
                group._factors_by(times),
            )
            so_far = sums[0, 0] * (1 if factors is None else factors[0].mean(axis=0)[:, None])
            found[0] = np.diff(so_far.T, prepend=0.0)
            found[3] = np.minimum(np.diff(sums[0, 1].T, prepend=0.0), found[0])
            for lot, time in itertools.product(np.flatnonzero(engine.trials * ranges), range(len(times))):
                trials = engine.trials[lot : lot + 1]
                own = Outcomes(sums[1:, ..., lot : lot + 1] / trials, trials)
                found[1:3, lot, time] = own.law(0, time, True, None if factors is None else factors[1][:, time]).range(
                    self.level
                )
        heads = {"lot": np.repeat(engine.names, len(times)), "units": np.repeat(engine.trials, len(times))}
        heads |= {"start": np.tile(np.append(0, times[:-1]), shape[0]), "end": np.tile(times, shape[0])}
        counts = dict(zip(("expected", "lower", "upper", "already_failed"), found.reshape(4, -1), strict=True))
        return pl.DataFrame(heads | counts).filter(pl.col("units") > 0)

    def by_lot(self, periods: int = 1) -> pl.DataFrame:
        """The claims of each month's production; or of its sales, where production is not known.

        Args:
            periods: How many equal parts the horizon has.

        Returns:
            A row for each lot and period: its `units` without a claim, the claims `expected` with their range, and
            those of them that have `already_failed`.
        """
        times = self._period_ends(periods)
        table = self._tables(lambda group: self._lots(group, times))
        return table if periods > 1 else table.drop("start", "end")

    def by_period(self, periods: int) -> pl.DataFrame:
        """The claims in each period, and from now to its end.

        Args:
            periods: How many equal parts the horizon has.

        Returns:
            A row for each, with the expected counts and their ranges, and the claims that have `already_failed`.
        """
        times = self._period_ends(periods)
        lots = self._tables(lambda group: self._lots(group, times, ranges=False))
        keys = [name for name in ("group", "end") if name in lots.columns]
        sums = lots.group_by(keys).agg(pl.col("already_failed").sum())
        return super().by_period(periods).join(sums, keys, "left", maintain_order="left")

    @cached_property
    def units(self) -> pl.DataFrame:
        """The lots, with the most at risk first: the `chance` that one of its `parts` is claimed, and the claims
        `expected`. A lot's `age` is the mean of its units'."""

        def of_group(group: GroupForecast) -> pl.DataFrame:
            engine, counts = _engine(group), group.service.counts
            lot, expected = engine.lot[engine.place], counts * group.model_expected.each * group.factor
            sums = {"age": counts * group.service.data.unit_ends(), "chance": expected, "expected": expected}
            table = pl.DataFrame(
                {"unit": engine.names, "parts": engine.trials}
                | {name: np.bincount(lot, each, len(engine.names)) for name, each in sums.items()}
            )
            means = table.filter(pl.col("parts") > 0).with_columns(pl.col("age", "chance") / pl.col("parts"))
            return means.sort("chance", descending=True, maintain_order=True)

        return self._tables(of_group)

    @property
    def _stated_cost(self) -> bool:
        """Or else it is the mean of those on record, which vary."""
        costs = _costs(self.fit.data)
        return super()._stated_cost and not (
            len(costs) >= FEWEST_COSTS and self._scenario.cost == costs.mean() and costs.std() > 0
        )

    def _cost_quantile(self, group: GroupForecast, share: float) -> float:
        """Given the count, the total has the gamma law of its two moments. The mean cost is an estimate too."""
        from scipy import optimize

        counts, chances = group.law
        if self._stated_cost or self._scenario.cost is None or chances[counts == 0].sum() >= share:
            return super()._cost_quantile(group, share)
        costs, some = _costs(self.fit.data), np.maximum(counts, 1e-9)
        scale = costs.var(ddof=1) * (1 + some / len(costs)) / costs.mean()

        def excess(total: float) -> float:
            return chances @ special.gammainc(some * costs.mean() / scale, total / scale) / chances.sum() - share

        return optimize.brentq(excess, 0.0, 100 * (counts.max() * costs.mean() + scale.max()))

    @property
    def cost(self) -> Interval:
        """The expected cost of the claims, with its range; NaN if no cost was given or read."""
        tails = (1 - self.level) / 2 + 2e-12, (1 + self.level) / 2
        return Interval(super().cost.estimate, *map(self.reserve, tails))

    def to_frame(self, service: float = 0.95) -> pl.DataFrame:
        """The forecast as a table.

        Args:
            service: Of the stock, and of the reserve.

        Returns:
            A row for each group.
        """
        more: dict[str, PerGroup] = {"already_failed": self.already_failed.estimate}
        more |= {} if self._scenario.cost is None else {"reserve": self.reserve(service)}
        return (
            super().to_frame(service).with_columns(pl.Series(name, np.atleast_1d(each)) for name, each in more.items())
        )

    @cached_property
    def _later(self) -> str:
        """On the claims that the horizon leaves out."""
        group = self._groups[0]
        if (cover := self._scenario.cover(self._data)) is None:
            return ""
        engine = _engine(group)
        far = LONG_AFTER * cover + group.service.delay.max()
        within, ever = engine.by_lot(engine.estimates[None], np.array([self.horizon, max(far, self.horizon)]))[
            0, 0
        ].sum(-1)
        if ever - within < 0.01 * ever:
            return "That is all that these units will ever claim, to within 1%."
        longer = length_of(float(f"{far:.2g}"), self._data)
        return (
            f"About {shown(ever - within, 3)} more will come later. For a reserve for them all, take a horizon of "
            f"{longer}."
        )

    def _sentences(self, service: float = 0.95) -> list[str]:
        group = self._groups[0]
        if self.fit.by is not None or not group.known or not group.service.counts.any():
            return super()._sentences(service)
        said = [
            f"In the coming {length_of(self.horizon, self._data)}, expect {shown(self.expected, 3)} claims: from "
            f"{self.lower:,.0f} to {self.upper:,.0f}, with a chance of {self.level:.0%}."
        ]
        if "reporting_delay" in self.fit._description.laws:
            said.append(
                "Of those, {:,.0f} ({:,.0f} to {:,.0f}) have already failed, and are not yet reported.".format(
                    *self.already_failed
                )
            )
        if self._scenario.cost is not None:
            each = "They" if self._stated_cost else f"At the {len(_costs(self.fit.data)):,} costs on record, they"
            said.append(f"{each} will cost about {with_range(self.cost)}.")
            said.append(f"A reserve of {self.reserve(service):,.0f} is enough with a chance of {service * 100:g}%.")
        return [*said, *filter(None, [self._later]), self._beside_recent, *self._trials()]

    def _grids(self, service: float = 0.95, periods: int | None = None, most: int = WORST) -> list[Grid]:
        grids = super()._grids(service, periods, most)[:-1]
        if not any(group.known for group in self._groups):
            return grids
        return [
            *grids,
            frame_grid(
                "By lot", self.by_lot().with_columns(pl.col("expected", "already_failed").round(1)), max(most, 60)
            ),
        ]


def forecast_class(fit: Answers) -> type[Forecast]:
    return ClaimsForecast if fit._fitted.model.forecasting().counts_claims else Forecast
