"""The result of `fit`."""

import os

import polars as pl

from ..arrays import Numbers
from ..core.model import Model
from . import records
from .answers import Answers
from .factors import factors
from .prediction import predict, unit_models
from .summary import summarize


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
