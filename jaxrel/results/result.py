"""The result of `fit`."""

import os
from collections.abc import Mapping

import polars as pl

from ..arrays import Numbers
from ..data import Data
from ..forecasting.scenario import Scenario
from ..models.base.model import Model
from .answers import Answers
from .display import as_html
from .factors import factors
from .forecasts import planning
from .forecasts.backtest import Backtest, backtest
from .forecasts.forecast import Forecast
from .forecasts.request import ForecastRequest
from .health import health
from .prediction import predict, unit_models
from .saving import records
from .summary import cautions, findings, grids, headline, summarize


class Fit(Answers):
    """Estimates with their uncertainty. With `by`, every array gains a leading axis of groups, and `fits[name]` is
    one group's own `Fit`. A group without an estimate has NaN, and its `status` says why."""

    def summary(self, level: float = 0.95, method: str = "auto") -> str:
        """The fit in tables, sentences and cautions.

        Args:
            level: Of the intervals or bands.
            method: As for `confint`.

        Returns:
            The text.
        """
        return summarize(self, level, method)

    def predict(self, horizon: float, pm_times: Numbers = ()) -> pl.DataFrame:
        """What to expect next.

        Args:
            horizon: The coming period.
            pm_times: The times of PMs, from now.

        Returns:
            A row for each group of parts, counting those in service; or for each repairable unit, from the end of its
            record, with a column `in_service` if some are not.
        """
        return predict(self, horizon, pm_times)

    def forecast(
        self,
        horizon: float,
        level: float = 0.9,
        *,
        plan: str | None = None,
        pm_times: Numbers = (),
        pm_every: float | None = None,
        pm_from: str | None = None,
        usage: Numbers | str = 1.0,
        replace: bool = False,
        replace_at: float | None = None,
        keep_silent: bool = False,
        shipments: Numbers | Mapping[float, int] = (),
        warranty: float | None = None,
        cost: float | None = None,
        pm_cost: float = 0.0,
        covariates: Mapping[str, float | str | Mapping[float, float | str]] | None = None,
        data: Data | None = None,
        cuts: int | None = None,
        uncertainty: str = "auto",
        refits: int = 1000,
        seed: int = 0,
    ) -> Forecast:
        """The number of failures to come, given each unit's age and history, and the errors of the estimates.

        It is for those that are `in_service` at the end of the data. Its `assumptions` say what it takes to happen.

        Args:
            horizon: The coming period.
            level: The chance that the range holds the count.
            plan: "as-before" for PMs and replacements to go on as the record has them. By default there are none.
            pm_times: The times of PMs, from now.
            pm_every: In place of those, the time between PMs.
            pm_from: Whether `pm_every` counts from "now", or from each unit's "last" PM, as by default with a `plan`.
            usage: The age that a unit gains in one unit of the horizon: a number, a column, or one for each unit.
            replace: Whether a failed part, or unit, is replaced by a new one, which can fail too.
            replace_at: The age at which a working one is replaced. For parts it implies `replace`.
            keep_silent: Whether units that have been silent for implausibly long are taken to be in service.
            shipments: New units: so many at the start of each unit of time, a list of such counts, or counts by time.
            warranty: The age past which failures are not counted; by default the data's own.
            cost: Of one failure.
            pm_cost: Of one PM or planned replacement.
            covariates: By column, the value that every unit will have; or a path, by time from now, as in
                `{"load": {30: 2, 60: 1}}`. Until then, and in other columns, each unit keeps its last reading.
            data: Newer data to forecast from, with this fit's estimates. `since` then checks the fit against them.
            cuts: Try the forecast at so many earlier dates, and widen or correct it by its errors there.
            uncertainty: "refits" of simulated data; the estimates' "normal" law; "none"; or "auto" for refits unless
                there are many failures.
            refits: How many.
            seed: Of the refits and of any simulated futures.

        Returns:
            The forecast.
        """
        scenario = Scenario(
            horizon=horizon,
            plan=plan,
            pm_times=pm_times,
            pm_every=pm_every,
            pm_from=pm_from,
            usage=usage,
            replace=replace,
            replace_at=replace_at,
            keep_silent=keep_silent,
            shipments=shipments,
            warranty=warranty,
            cost=cost,
            pm_cost=pm_cost,
            covariates=covariates,
        )
        return planning.forecast(self, scenario, ForecastRequest(level, uncertainty, refits, seed), data, cuts)

    def backtest(
        self,
        horizon: float,
        level: float = 0.9,
        *,
        cuts: int | None = None,
        uncertainty: str = "auto",
        refits: int = 1000,
        seed: int = 0,
    ) -> Backtest:
        """Cut the record short, fit again, forecast the `horizon` that followed, and see what happened.

        Args:
            horizon: The period to forecast.
            level: As for `forecast`.
            cuts: So many earlier dates, with nothing from after each: maintenance goes on as before it. By default
                only the last period is cut off, and it is forecast with the maintenance that was in fact done.
            uncertainty: As for `forecast`.
            refits: As for `forecast`.
            seed: As for `forecast`.

        Returns:
            A `table` of the cuts; and the latest one's `forecast` and `actual` count.
        """
        return backtest(self, horizon, ForecastRequest(level, uncertainty, refits, seed), cuts)

    def factors(self, level: float = 0.95) -> pl.DataFrame:
        """The bad actors of a `Frailty` fit: each unit's own factor on the average rate, shrunk towards the fleet.

        Args:
            level: Of the intervals, which allow for the errors of the estimates.

        Returns:
            A row for each unit, or batch of parts, with the worst first.
        """
        return factors(self, level)

    def health(self, horizon: float | None = None, level: float = 0.9) -> pl.DataFrame:
        """The units in service, ranked by risk, for a fit of hidden health. A posterior's errors are allowed for.

        Args:
            horizon: A coming period, for each unit's `chance_of_failure` in it.
            level: The chance that the range holds the time to the next failure, if no planned work comes first.

        Returns:
            A row for each `unit`, the most at risk first: its `age`, the chance of each state today, and its median
            `remaining_life` with a `lower` and an `upper` end.
        """
        return health(self, horizon, level)

    def unit_models(self) -> Model:
        """Returns each repairable unit's own filled model, with its group's estimates, its covariates and its factor.

        Every parameter has a leading axis of units, so `best_interval` gives a plan for each.
        """
        return unit_models(self)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with its data, for `jaxrel.load`.

        Args:
            path: The file.
        """
        records.save_fit(path, self._fitted, {"by": self.by, "covariance": self._errors.known_covariance})

    def _repr_html_(self) -> str:
        return as_html(headline(self), list(findings(self)), grids(self, 0.95, "auto"), cautions(self))

    def __reduce__(self) -> tuple:
        return type(self), (self._detached()._fitted, self.by, self._errors.known_covariance)

    def __repr__(self) -> str:
        if self.by is None:
            return f"Fit({self.model}, loglik={self.loglik:.4f}, status={self.status!r})"
        converged = self._fitted.converged.sum()
        return f"Fit({self._fitted.model.name} by {self.by}: {converged:,} of {len(self):,} converged)"
