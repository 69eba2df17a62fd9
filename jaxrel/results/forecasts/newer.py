"""A fit's estimates on a later export, and whether what has happened since was within its range."""

import dataclasses

import numpy as np

from ...data import Data, Events, Lifetimes, without_causes
from ...data.calendar import as_recorded
from ...data.clock import TIME_UNITS
from ...data.cover import within_warranty
from ...data.cuts import Failures, present_ages, watched_until
from ...data.groups import Groups, group_by, mode_by_mode
from ...data.table import evolve
from ...errors import InputError
from ...forecasting.basis import Basis
from ...forecasting.history import Cut, History, work_after
from ...inference.fitted import Fitted
from ..answers import Answers
from .backtest import Backtest, dated_back, forecast_at


def _with_old_causes(newer: Events, old: Data) -> Events:
    """A cause's code is its place among the names, which differ from file to file."""
    names, known = newer.labels.causes, old.labels.causes
    if newer.cause is None or not names or names == known:
        return newer
    for name in sorted(set(names) - set(known))[:1]:
        raise InputError(f"the newer data have the cause {name!r}, which the fit does not know; fit them afresh")
    codes = np.array([*(known.index(name) for name in names), -1], np.int8)
    return evolve(newer, cause=codes[newer.cause], labels=evolve(newer.labels, causes=known))


def comparable(fit: Answers, newer: Data) -> Data:
    """The newer data, as those of the fit were prepared."""
    old = fit.data
    if not isinstance(newer, type(old)):
        raise InputError(f"data must be {type(old).__name__}, as the fit's were, not {type(newer).__name__}")
    was, now = old.labels.age_unit, newer.labels.age_unit
    if None not in (was, now) and was != now:
        raise InputError(f"the fit has ages in {was}, but the newer data in {now}; give time_unit= (--time-unit)")
    if None not in (old.labels.today, newer.labels.today) and newer.labels.today < old.labels.today:  # type: ignore[operator]
        raise InputError("the data end before those of the fit do; to forecast from an earlier date, see backtest")
    newer = evolve(newer, labels=newer.labels.using(fit.by, *fit._description.columns))
    if isinstance(newer, Events):
        return without_causes(newer) if old.cause is None else _with_old_causes(newer, old)
    if old.labels.warranty is not None and newer.labels.warranty is None:
        newer = within_warranty(newer, old.labels.warranty)
    newer = without_causes(mode_by_mode(newer, fit.by))  # what ended a part does not bear on the others
    return fit._fitted.model.meet(newer)[1] if fit._fitted.model.forecasting().counts_claims else newer


def by_group(fit: Answers, newer: Data) -> tuple[list[Data | None], list[str]]:
    """Each group's part of the newer data, if it has any; and the groups that the fit lacks."""
    if fit.groups is None:
        return [newer], []
    groups, names = group_by(newer, fit.by)
    position = {name: n for n, name in enumerate(np.asarray(names).tolist())}
    parts = [newer.take(groups.members(np.array([position.pop(g)]))) if g in position else None for g in fit.groups]
    return parts, list(position)


def moved_to(fitted: Fitted, data: Data) -> Fitted:
    """The same estimates, with other data."""
    model, data = fitted.model.meet(data)
    model = model if isinstance(data, Events) or model.forecasting().counts_claims else fitted.model
    return dataclasses.replace(fitted, model=model, data=data, groups=Groups.of_size(data.size))


def _elapsed(old: Data, newer: Data) -> float | None:
    if old.labels.today is not None and newer.labels.today is not None:
        return (newer.labels.today - old.labels.today) / TIME_UNITS[old.labels.time_unit or "days"]
    ages = present_ages(old), present_ages(newer)
    return None if ages[0] is None or ages[1] is None else float(ages[1].max() - ages[0].max())


def _since_in_log(old: Events, newer: Events) -> tuple[float, Cut] | None:
    """Units are matched by name, so the newer log need not repeat the older."""
    position = {name: n for n, name in enumerate(newer.units.tolist())}
    units = np.array([position.get(name, -1) for name in old.units.tolist()])
    dated = old.labels.today is not None and newer.labels.today is not None
    ages = present_ages(newer)[units] - _elapsed(old, newer) if dated else old.unit_ends()  # type: ignore[index, operator]
    watched = np.where(units >= 0, np.maximum(watched_until(newer)[units] - ages, 0), 0.0)
    if not watched.max() > 1e-9 * old.unit_ends().max():
        return None
    first = np.full(newer.size, np.inf)
    first[units[units >= 0]] = ages[units >= 0]
    after, horizon = Failures.of(newer).between(first, np.full(newer.size, np.inf)), float(watched.max())
    times, work = after.age - first[after.unit], work_after(newer, units, ages)
    return horizon, Cut(-horizon, False, np.arange(old.size), ages, times, after.counts, np.nan, watched, work)


def since(fit: Answers, basis: Basis, newer: Data, level: float) -> Backtest | None:
    """The fit's own forecast of the time from its end to that of the newer data. `basis` is of the fit's data."""
    old = as_recorded(fit.data)
    if isinstance(old, Events) and isinstance(newer, Events):
        if (found := _since_in_log(old, newer)) is None:
            return None
        horizon, cut = found
    else:
        assert isinstance(newer, Lifetimes)
        if not (elapsed := _elapsed(old, newer) or 0.0) > 0:
            return None
        history = History(newer)
        horizon = history.on_ticks(elapsed)
        if not np.any(history.origin - horizon > history.entry):
            return None
        cut = history.cut(-horizon, horizon)
        earlier = dated_back(history.as_it_stood([cut]), newer, cut)
        basis = dataclasses.replace(basis, fitted=moved_to(basis.fitted, earlier))
    return Backtest._of(forecast_at(fit, dataclasses.replace(basis, horizon=horizon), cut, level), cut)
