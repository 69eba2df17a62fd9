"""How a forecast allows for the errors of the estimates."""

from dataclasses import replace
from typing import NamedTuple, cast

from ...data import Data, Lifetimes
from ...data.claims import lumped
from ...data.groups import Groups
from ...errors import check_choice, check_level
from ...forecasting.basis import Basis
from ...forecasting.draws import METHODS, draws_of
from ...inference.bootstrap import check_replications
from ..answers import Answers


class ForecastRequest(NamedTuple):
    """How a forecast is to be made; see `Fit.forecast`."""

    level: float
    uncertainty: str
    refits: int
    seed: int

    def check(self) -> None:
        check_level(self.level)
        check_choice("uncertainty", self.uncertainty, METHODS)
        check_replications(self.refits, self.seed)

    def basis(self, fit: Answers, horizon: float) -> Basis:
        """For a fit of one group."""
        fitted, data = fit._fitted, record_of(fit)
        if self.uncertainty == "none":
            fitted = replace(fitted, arrays={name: each for name, each in fitted.arrays.items() if name != "draws"})
        if data.size < fit.data.size:
            fitted = replace(fitted, data=data, groups=Groups.of_size(data.size))
        return Basis(fitted, draws_of(fit._errors, self.uncertainty, self.refits, self.seed), horizon, self.seed)


def record_of(fit: Answers) -> Data:
    """The fit's data. A warranty's units without a claim are lumped, since a forecast's cost grows with the rows."""
    claims = fit._fitted.model.forecasting().counts_claims
    return lumped(cast(Lifetimes, fit.data), fit._description.columns) if claims else fit.data
