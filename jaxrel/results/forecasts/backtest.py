"""Forecasts made from earlier parts of the data, beside what then happened."""

import dataclasses
from functools import cached_property

import numpy as np
import polars as pl
from jaxtyping import Float

from ...data import Data, Events
from ...data.cuts import date_before
from ...data.groups import Groups
from ...data.table import evolve
from ...errors import InputError, check_count, check_limit
from ...forecasting.basis import Basis
from ...forecasting.correction import Correction, Residual, draw_bias, weight_of_last_period
from ...forecasting.group import GroupForecast
from ...forecasting.history import Cut, History
from ...forecasting.period_effects import LIKELIER
from ...forecasting.recent import carried_on
from ...forecasting.scenario import AS_BEFORE, Scenario
from ...inference.fitted import Fitted
from ..answers import Answers
from .assumptions import day_of, length_of
from .claims import check_can_be_cut, forecast_class
from .forecast import Forecast
from .request import ForecastRequest, record_of

NORMAL_FROM = 5  # failures for each parameter, from which a rolling cut takes the estimates' normal law
NORMAL_DRAWS, FEWEST_REFITS = 64, 128  # for one cut; the first are stratified, so fewer do


@dataclasses.dataclass(frozen=True)
class Backtest:
    """Forecasts from earlier times, beside what then happened. `table` has them all; the rest is of the latest.

    Attributes:
        forecast: It has the `fit` to the earlier data.
        actual: The failures that then came.
        times: When each row of them did, from the cut.
        counts: The failures in each such row.
    """

    forecast: Forecast
    actual: float
    times: Float[np.ndarray, "failures"]
    counts: Float[np.ndarray, "failures"]
    _cut: Cut = dataclasses.field(repr=False)
    _earlier: tuple["Backtest", ...] = dataclasses.field(default=(), repr=False)

    @classmethod
    def _of(cls, forecast: Forecast, cut: Cut) -> "Backtest":
        return cls(forecast, float(cut.counts.sum()), cut.times, cut.counts, cut)

    @property
    def held(self) -> bool:
        """Whether the range held what happened."""
        return bool(self.forecast.lower <= self.actual <= self.forecast.upper)

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each cut, the earliest first.

        `cut` is its time from today, or its age in a log without dates; `naive` is the count of the period before it.
        """
        rows = []
        for each in (*self._earlier, self):
            ahead, group, today = each.forecast, each.forecast._groups[0], each.forecast.fit.data.labels.today
            row: dict = {"cut": each._cut.moment} | ({} if today is None else {"date": day_of(today)})
            row |= {"in_service": group.service.counts @ (group.service.room > 0)}
            row |= {"expected": ahead.expected, "lower": ahead.lower, "upper": ahead.upper, "actual": each.actual}
            rows.append(row | {"naive": each._cut.naive, "held": each.held if group.known else None})
        return pl.DataFrame(rows, schema_overrides={"held": pl.Boolean})

    def _correction(self, today: GroupForecast) -> Correction | None:
        tried = [each for each in (*self._earlier, self) if each.forecast.expected > 0]
        if not tried:
            return None
        step = np.ptp([each._cut.moment for each in tried]) / max(len(tried) - 1, 1)
        overlap = float(np.clip(self.forecast.horizon / step, 1, len(tried))) if step else len(tried)
        groups = [(each.forecast._groups[0], each.actual) for each in tried]
        variance = today.period_variance
        residuals = [Residual.of(then.law, actual, max(variance - then.period_variance, 0)) for then, actual in groups]
        found = Correction(draw_bias(residuals, overlap, today.basis.seed))
        if not isinstance(today.fitted.data, Events) or not today.expected > 0 or np.isnan(rival := carried_on(today)):
            return found
        counts = np.array([(then.expected, carried_on(then), actual) for then, actual in groups])
        weight = weight_of_last_period(counts[np.isfinite(counts).all(axis=1)], today.law)
        return Correction(found.bias, weight, rival, today.expected * found.bias.mean())

    def by_period(self, periods: int) -> pl.DataFrame:
        """The forecast's table, with what happened.

        Args:
            periods: How many equal parts the horizon has.

        Returns:
            A row for each, with the `actual` count and its running sum.
        """
        table = self.forecast.by_period(periods)
        period = np.searchsorted(table["end"].to_numpy() * (1 + 1e-9), self.times)
        actual = np.bincount(np.minimum(period, periods - 1), self.counts, periods)
        return table.with_columns(actual=actual, cumulative_actual=np.cumsum(actual))

    def _record(self) -> str:
        ahead, tried = self.forecast, self.table.drop_nulls("held")
        when, length = "ages" if self._cut.by_age else "dates", length_of(ahead.horizon, ahead.fit.data)
        said = f"Made again at {self.table.height} earlier {when}, each time for {length} ahead"
        if not tried.height:
            return f"{said}, there was never enough data for a forecast."
        said += f", the {ahead.level:.0%} range held {tried['held'].sum()} of {tried.height}."
        if lacking := self.table.height - tried.height:
            said += f" At {lacking} more there was too little data."
        own, naive = tried.select((pl.col("expected", "naive") - pl.col("actual")).abs().mean()).row(0)
        said += f' It was off by {own:,.1f} failures on average, and "the same as last period" by {naive:,.1f}.'
        overlapping = np.diff(self.table["cut"]).min() < 0.99 * ahead.horizon
        return said + " The periods overlap, so they are not independent trials." * int(overlapping)

    def summary(self) -> str:
        """Returns the outcome in a few sentences."""
        if self._earlier:
            return self._record()
        ahead = self.forecast
        length = length_of(abs(self._cut.moment), ahead.fit.data)
        until = f"age {length}" if self._cut.by_age else f"{length} ago"
        if np.isnan(ahead.expected):
            return f"The data up to {until} give no forecast. {' '.join(ahead._sentences())}"
        return (
            f"From the data up to {until}, the forecast was {ahead.expected:,.1f} failures "
            f"({ahead.lower:,.0f} to {ahead.upper:,.0f}). There were {self.actual:,.0f}, "
            f"{'inside' if self.held else 'outside'} that {ahead.level:.0%} range."
        )


def forecast_at(fit: Answers, basis: Basis, cut: Cut, level: float) -> Forecast:
    """The forecast of the period after a cut, with maintenance as before unless the cut knows what was done."""
    scenario = Scenario(basis.horizon, plan=AS_BEFORE)
    basis = basis.noting(*cut.notes)
    service = cut.applied_to(scenario.service(basis.fleet, basis.fitted.model, basis.pms_matter))
    service = service._replace(outlook=service.outlook and service.outlook._replace(looks_back=True))
    return forecast_class(fit)(fit, [GroupForecast(basis, scenario, service)], scenario, level)


def dated_back(data: Data, whole: Data, cut: Cut) -> Data:
    return evolve(data, labels=evolve(data.labels, today=date_before(whole, -cut.moment)))


def _refitted(fit: Answers, history: History, cuts: list[Cut]) -> tuple[Fitted, list[Answers]]:
    """All cuts are groups of one table, so they are fitted together."""
    old = fit._fitted
    model, data = old.model.meet(history.as_it_stood(cuts))
    groups = Groups(np.append(0, np.cumsum([len(cut.units) for cut in cuts])))
    names = None if old.names is None else np.repeat(old.names, len(cuts))
    together, found = type(fit)(fit._fitted_again(model, data, groups, names), "cut"), []
    for n, cut in enumerate(cuts):
        own = together._fitted.select(np.array([n]))
        own = dataclasses.replace(own, data=dated_back(own.data, fit.data, cut))
        found.append(type(fit)(own, None, together._errors.covariance[[n]] if len(cuts) > 1 else None))
    return together._fitted, found


def _basis_of_cut(earlier: Answers, asked: ForecastRequest, horizon: float, cuts: int | None) -> Basis:
    """Refits would compile again for each cut, and cost several times the forecast that is being tried."""
    if cuts is None:
        return asked.basis(earlier, horizon)
    errors, effort = earlier._errors, min(1.0, 1 / cuts)
    # Without a covariance there is no normal law. Such a cut goes without a forecast, if its refits would take minutes.
    ample = earlier.failures >= NORMAL_FROM * errors.space.size
    ample &= earlier._fitted.model.integrates or np.isfinite(errors.covariance).all()
    method = "normal" if asked.uncertainty == "auto" and ample and not errors.from_draws else asked.uncertainty
    draws = NORMAL_DRAWS if method == "normal" else max(int(asked.refits * effort), FEWEST_REFITS)
    asked = asked._replace(uncertainty=method, refits=min(asked.refits, draws))
    return dataclasses.replace(asked.basis(earlier, horizon), effort=effort, needed=LIKELIER)


def backtest(fit: Answers, horizon: float, asked: ForecastRequest, cuts: int | None, shorten: bool = False) -> Backtest:
    """With `shorten`, a horizon that is too long for the record gives way to the longest that it can try."""
    if fit.by is not None:
        raise InputError("a back-test is of one fit; choose a group with fits[name]")
    Scenario(horizon).check(fit._fitted.model, fit._fitted.values[0])
    asked.check()
    check_can_be_cut(fit)
    if cuts is None:
        history = History(record_of(fit))
        chosen = [history.last_period(horizon)]
    else:
        check_count("cuts", cuts)
        check_limit("cuts", cuts)
        history = History(record_of(fit), by_age=isinstance(fit.data, Events) and fit.data.labels.reach is None)
        horizon, chosen = history.rolling(horizon, cuts, shorten)
    together, fits = _refitted(fit, history, chosen)
    tests = [
        Backtest._of(forecast_at(earlier, _basis_of_cut(earlier, asked, horizon, cuts), cut, asked.level), cut)
        for earlier, cut in zip(fits, chosen, strict=True)
    ]
    groups = [each.forecast._groups[0] for each in tests]
    groups[0].engine.share_programs([each.engine for each in groups])  # type: ignore[misc]
    if any(each.known and each.draws.method != "none" for each in groups):
        Basis.share_periods([each.basis for each in groups], together)
    return dataclasses.replace(tests[-1], _earlier=tuple(tests[:-1]))
