"""Tables of what each unit, or each group of parts, can expect."""

from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import numpy as np
import polars as pl

from ..arrays import Numbers
from ..data import Events, Lifetimes
from ..data.packing import of_like_length
from ..data.spells import change_with_time
from ..data.table import Index, checked_amount
from ..errors import InputError
from ..forecasting.basis import Basis
from ..forecasting.draws import Draws
from ..forecasting.group import GroupForecast
from ..forecasting.scenario import Scenario
from ..models.base.model import Model
from ..models.wrappers.regression import regression_in
from .estimates import Estimates

T = TypeVar("T")


def unit_by_unit(data: Events, function: Callable[[Index, Events], T]) -> T:
    """`function` of some units and their log, gathered."""
    pieces = of_like_length(np.diff(data.offsets))
    order, found = np.argsort(np.concatenate(pieces)), [function(units, data.take(units)) for units in pieces]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *found)


def _of_parts(fit: Estimates, horizon: float, pm_times: np.ndarray) -> dict:
    """Parts that were taken out age no further, and none is at risk past its warranty."""
    model, parts = fit.model, cast(Lifetimes, fit.data)
    present, cover = parts.in_service, parts.labels.warranty
    if cover is None and np.all(present | parts.failed):
        return dict(model.forecasting().predict(parts, horizon, pm_times))
    ahead = present * np.clip((np.inf if cover is None else cover) - parts.time, 0, horizon)
    found = dict(model.forecasting().predict(parts, ahead, pm_times))
    return found | ({"working_parts": parts.counts @ present} if "working_parts" in found else {})


def _under_changes(fit: Estimates, horizon: float, pm_times: np.ndarray) -> pl.DataFrame:
    """Covariates that change, and claims that lag, need the engine of forecasts, with the estimates taken as known."""
    data, each, working = fit._fitted.data, np.zeros(fit._fitted.data.size), np.zeros(fit._fitted.data.size)
    scenario = Scenario(horizon, pm_times, keep_silent=True)
    for n, own in enumerate(fit):
        scenario.check(own._fitted.model, own._fitted.values[0][fit._space.estimated])
        draws = Draws(own._fitted.values[own._fitted.converged], "none")
        ahead, members = (
            GroupForecast(Basis(own._fitted, draws, horizon, 0), scenario),
            fit._fitted.groups.members(np.array([n])),
        )
        working[members] = ahead.service.counts[: len(members)]
        each[members] = ahead.model_expected.each[: len(members)] * working[members]
    if isinstance(data, Lifetimes):
        sums = {
            "working_parts": fit._fitted.groups.reduce(working),
            "expected_failures": fit._fitted.groups.reduce(each),
        }
        return pl.DataFrame({"group": fit._group_column()} | sums)
    present = data.in_service
    return pl.DataFrame(
        {"unit": data.units, "expected_failures": each} | ({} if present.all() else {"in_service": present})
    )


def predict(fit: Estimates, horizon: float, pm_times: Numbers) -> pl.DataFrame:
    if checked_amount("horizon", horizon).ndim:
        raise InputError("horizon must be one time")
    pm_times, data = checked_amount("pm_times", pm_times), fit._fitted.data
    model, in_spells = regression_in(fit._fitted.model), isinstance(data, Lifetimes) and data.part is not None
    changing = model is not None and (in_spells or change_with_time(data, model._design.columns))
    if changing or fit._fitted.model.forecasting().counts_claims:
        return _under_changes(fit, horizon, pm_times)
    if isinstance(data, Lifetimes):
        rows = [{"group": each.group} | _of_parts(each, horizon, pm_times) for each in fit]
        return pl.DataFrame(rows, schema_overrides={"group": pl.String})
    columns = unit_by_unit(
        data, lambda units, log: OrderedDict(fit._unit_model(units).forecasting().predict(log, horizon, pm_times))
    )
    present = data.in_service
    return pl.DataFrame({"unit": data.units, **columns} | ({} if present.all() else {"in_service": present}))


def unit_models(fit: Estimates) -> Model:
    if not isinstance(data := fit._fitted.data, Events):
        raise InputError("unit_models needs a fit to Events")
    found = []

    def values(units: Index, log: Events) -> dict:
        found.append(fit._unit_model(units).unit_heterogeneity().unit_models(log))
        return found[-1].values()

    gathered = unit_by_unit(data, values)
    return cast(Model, found[0].with_values(gathered))
