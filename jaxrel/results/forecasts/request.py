"""How a forecast allows for the errors of the estimates."""

from typing import NamedTuple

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
        return Basis(fit._fitted, draws_of(fit._errors, self.uncertainty, self.refits, self.seed), horizon, self.seed)
