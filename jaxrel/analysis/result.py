"""The result of `fit`."""

import os
from collections.abc import Mapping

import polars as pl

from ..arrays import Numbers
from ..core.model import Model
from ..forecasting.scenario import Scenario
from . import records
from .answers import Answers
from .backtest import Backtest, backtest
from .display import as_html
from .factors import factors
from .forecast import Forecast
from .prediction import predict, unit_models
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
            A row for each repairable unit, or for each group of parts.
        """
        return predict(self, horizon, pm_times)

    def forecast(
        self,
        horizon: float,
        level: float = 0.9,
        *,
        pm_times: Numbers = (),
        pm_every: float | None = None,
        usage: Numbers | str = 1.0,
        replace: bool = False,
        shipments: Numbers | Mapping[float, int] = (),
        warranty: float | None = None,
        cost: float | None = None,
        pm_cost: float = 0.0,
        uncertainty: str = "auto",
        refits: int = 1000,
        seed: int = 0,
    ) -> Forecast:
        """The number of failures to come, given each unit's age and history, and the errors of the estimates.

        Every unit, and every part that has not failed, is taken to be in service where its record ends.

        Args:
            horizon: The coming period.
            level: The chance that the range holds the count.
            pm_times: The times of PMs, from now.
            pm_every: In place of those, the time to the first PM and between PMs.
            usage: The age that a unit gains in one unit of the horizon: a number, a column, or one for each unit.
            replace: Whether a failed part is replaced by a new one, which can fail too.
            shipments: New units: so many at the start of each unit of time, a list of such counts, or counts by time.
            warranty: The age past which failures are not counted.
            cost: Of one failure.
            pm_cost: Of one PM.
            uncertainty: "refits" of simulated data; the estimates' "normal" law; "none"; or "auto" for refits unless
                there are many failures.
            refits: How many.
            seed: Of the refits and of any simulated futures.

        Returns:
            The forecast.
        """
        scenario = Scenario(horizon, pm_times, pm_every, usage, replace, shipments, warranty, cost, pm_cost)
        return Forecast._of(self, scenario, level, uncertainty, refits, seed)

    def backtest(
        self, horizon: float, level: float = 0.9, *, uncertainty: str = "auto", refits: int = 1000, seed: int = 0
    ) -> Backtest:
        """Cut the last `horizon` off every record, fit again, forecast it, and see what happened.

        Args:
            horizon: The period to cut off.
            level: As for `forecast`.
            uncertainty: As for `forecast`.
            refits: As for `forecast`.
            seed: As for `forecast`.

        Returns:
            That `forecast`, and the `actual` count.
        """
        return backtest(self, horizon, level, uncertainty, refits, seed)

    def factors(self, level: float = 0.95) -> pl.DataFrame:
        """The bad actors of a `Frailty` fit: each unit's own factor on the average rate, shrunk towards the fleet.

        Args:
            level: Of the intervals, which allow for the errors of the estimates.

        Returns:
            A row for each unit, or batch of parts, with the worst first.
        """
        return factors(self, level)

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
        return Fit, (self._detached()._fitted, self.by, self._errors.known_covariance)

    def __repr__(self) -> str:
        if self.by is None:
            return f"Fit({self.model}, loglik={self.loglik:.4f}, status={self.status!r})"
        converged = self._fitted.converged.sum()
        return f"Fit({self._fitted.model.name} by {self.by}: {converged:,} of {len(self):,} converged)"


def load(path: str | os.PathLike) -> Fit:
    """Open a fit written by `Fit.save` in this or any earlier release.

    Args:
        path: The file.

    Returns:
        The fit, with its data.
    """
    return Fit(*records.load_fit(path))
