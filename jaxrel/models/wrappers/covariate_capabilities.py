"""A regression's capabilities: those of its base, under the covariates."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from ...arrays import Amount, Numbers, Scalar
from ...data import Data, Lifetimes, Rows
from ...data.events import EventRows
from ...data.lifetimes import LifeRows
from ...data.table import Layout, evolve
from ...solvers.space import Space
from ..base.capability import forwarded
from ..base.course import Course, CovariatePath
from ..base.forecasting import Columns, Unwrapped
from ..base.heterogeneity import ConditionalTerms
from ..base.model import Model
from ..base.modes import FailureModes
from ..base.sample import Tally
from ..repairable.filtering import HiddenStates
from .centring import ENDLESS
from .wrapper import WrappedForecasting, WrappedHeterogeneity, WrappedMaxima

if TYPE_CHECKING:
    from .regression import Regression


class CovariateStates(HiddenStates["Regression"]):
    """Ages are in the time of the average unit."""

    is_hidden, first, summary = map(forwarded, ("is_hidden", "first", "summary"))

    @property
    def inner(self) -> HiddenStates:
        return self.model.base.hidden_states()  # type: ignore[attr-defined]

    def is_plain(self, layout: Layout) -> bool:
        return self.model.effect == "time" and self.inner.is_plain(layout)  # the state's sums know of no other factor

    def update(
        self, state: PyTree, row: EventRows, layout: Layout, log_factor: Scalar | float = 0.0
    ) -> tuple[PyTree, Scalar]:
        own, log_stretch, more = self.model._effect.applied(row)
        onward, term = self.inner.update(state, own, layout, log_factor if more is None else log_factor + more)
        return onward, term - row.densities * log_stretch

    def path(self, rows: EventRows, layout: Layout, key: Array | None, log_factor: Scalar | None = None) -> PyTree:
        own, _, more = self.model._effect.applied(rows)
        if more is not None:
            log_factor = more if log_factor is None else log_factor + more
        return self.inner.path(own, layout, key, log_factor)


class CoefficientMaxima(WrappedMaxima["Regression"]):
    def canonical(self, tally: Tally, space: Space) -> "Regression":
        endless, found = np.array(self.model.endless or 0) != 0, self.model.coefficient
        return evolve(super().canonical(tally, space), coefficient=jnp.where(endless, jnp.inf * jnp.sign(found), found))

    def finite(self) -> "Regression":
        model = super().finite()
        if not any(model.endless):
            return model
        steps = np.where(model.endless, np.abs(model.steps) / (2 * ENDLESS), model.steps)
        return evolve(model, steps=tuple(steps.tolist()), endless=(0,) * len(steps))


class CovariateModes(FailureModes["Regression"]):
    names, ended_by, candidates = map(forwarded, ("names", "ended_by", "candidates"))

    @property
    def inner(self) -> FailureModes:
        return self.model.base.failure_modes()

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        own, _, log_factor = self.model._effect.applied(row)
        base = self.model.base if log_factor is None else self.model.base.scale_hazard(log_factor)
        return base.failure_modes().log_responsibility(own)


class Covariates(WrappedHeterogeneity["Regression"]):
    takes_frailty = forwarded("takes_frailty")

    def unit_models(self, data: Data) -> Model:
        model = self.model
        if (frail := self.frailty()) is not None:
            return frail.unit_heterogeneity().unit_models(data)
        return model._effect.on(self.inner.unit_models(data), model._predictor(model.meet(data)[1].covariates))  # type: ignore[arg-type]

    def conditional_terms(self, rows: Rows, layout: Layout, by_row: bool = False) -> ConditionalTerms:
        return self.model._effect.conditional_terms(rows, layout, by_row)


class CovariateForecasting(WrappedForecasting["Regression"]):
    def predict(self, data: Data, horizon: Amount, pm_times: Numbers) -> Columns:
        """For covariates that do not change."""
        model = self.model
        if (frail := model.unit_heterogeneity().frailty()) is not None:
            return frail.forecasting().predict(data, horizon, pm_times)
        if isinstance(data, Lifetimes) and model.effect == "time":
            factor = np.exp(model._predictor(data.covariates))  # type: ignore[arg-type]
            parts = evolve(data, time=data.time / factor, covariates=None)
            return self.inner.predict(parts, horizon / factor, pm_times)
        each = Covariates(model).unit_models(data)
        return each.forecasting().predict(evolve(data, covariates=None), horizon, pm_times)

    def unwrapped(self, rows: Rows, layout: Layout) -> Unwrapped:
        own, log_stretch, log_factor = self.model._effect.applied(rows)
        inner = self.inner.unwrapped(own, layout)
        return inner._replace(log_stretch=inner.log_stretch + log_stretch, log_factor=log_factor)

    def course(self, path: CovariatePath) -> Course:
        return self.model._course(path)
