"""Putting a forecast together: from the fit's data or newer ones, and tried on the past if that is asked for."""

import dataclasses

import numpy as np

from ...data import Data
from ...errors import InputError, check_count, check_limit
from ...forecasting.basis import Basis
from ...forecasting.group import GroupForecast
from ...forecasting.period_effects import LIKELIER
from ...forecasting.scenario import AS_BEFORE, Scenario
from ..answers import Answers
from ..summary import first_names
from . import newer
from .backtest import Backtest, backtest
from .claims import forecast_class, with_mean_cost
from .forecast import Forecast
from .request import ForecastRequest


def _tried(
    fit: Answers, basis: Basis, scenario: Scenario, asked: ForecastRequest, cuts: int
) -> tuple[GroupForecast, Backtest | None]:
    """A record that allows no back-test still has its forecast."""
    if not len(basis.draws.values) or not fit.data.in_service.any():
        return GroupForecast(basis, scenario), None
    try:
        past = backtest(fit, basis.horizon, asked, cuts, shorten=True)
        today = GroupForecast(basis, Scenario(scenario.horizon, plan=AS_BEFORE))
        basis = basis.corrected(past._correction(today))
    except InputError as error:
        why = f"The forecast could not be tried on the past: {str(error).split(';')[0]}."
        return GroupForecast(basis.noting(why), scenario), None
    return today.on(basis) if repr(scenario) == repr(today.scenario) else GroupForecast(basis, scenario), past


def _on_newer_data(fit: Answers, basis: Basis, data: Data | None, level: float) -> tuple[Basis, Backtest | None]:
    if data is None:
        nothing = basis.draws._replace(values=basis.draws.values[:0], notes=("The newer data have no such group.",))
        return dataclasses.replace(basis, draws=nothing), None
    past = newer.since(fit, basis, data, level)
    basis = dataclasses.replace(basis, fitted=newer.moved_to(basis.fitted, data))
    if past is not None and not np.isnan(past.forecast.expected) and not past.held:
        basis = basis.noting("What has happened since the fit was outside its range. Fit the newer data afresh.")
    return basis, past


def forecast(fit: Answers, scenario: Scenario, asked: ForecastRequest, data: Data | None, cuts: int | None) -> Forecast:
    asked.check()
    scenario = with_mean_cost(scenario, fit)
    if cuts is not None:
        check_count("cuts", cuts)
        check_limit("cuts", cuts)
        if fit.by is not None:
            raise InputError("cuts: a back-test is of one group; choose it with fits[name] (--where)")
        if not scenario.in_age:
            raise InputError("cuts: a back-test needs a horizon in the ages' unit")
    data = None if data is None else newer.comparable(fit, data)
    parts, unknown = ([None] * len(fit), []) if data is None else newer.by_group(fit, data)
    if data is not None and fit.by is not None and np.ndim(scenario.usage):
        raise InputError("with newer data by group, usage must be one number or a column")
    groups, past, since = [], None, []
    for n, each in enumerate([fit] if fit.by is None else fit):
        scenario.check(fit._fitted.model, fit._fitted.values[n][fit._space.estimated])
        basis = asked.basis(each, scenario.horizon)
        if scenario.plan == AS_BEFORE or cuts is not None:
            basis = dataclasses.replace(basis, needed=LIKELIER)
        if data is not None:
            basis, happened = _on_newer_data(each, basis, parts[n], asked.level)
            since.append(happened)
        if unknown:
            names = first_names(unknown)
            basis = basis.noting(f"The fit has no estimates for these new groups, which are left out: {names}.")
        members = fit._fitted.groups.members(np.array([n])) if data is None else np.arange(data.size)
        own = scenario.of_units(members, (fit.data if data is None else data).size)
        if cuts is None:
            groups.append(GroupForecast(basis, own))
        else:
            ahead, past = _tried(each if data is None else type(fit)(basis.fitted, None), basis, own, asked, cuts)
            groups.append(ahead)
    return forecast_class(fit)(fit, groups, scenario, asked.level, data, past, since)
