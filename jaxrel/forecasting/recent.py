"""The period just past, and the steps that lead from its count to a forecast."""

from typing import NamedTuple

import numpy as np

from ..data import Events
from ..data.cuts import Ages, entry_ages, is_after
from .group import GroupForecast
from .periods import expected_by

THROUGHOUT = 0.9  # a unit that ran for this share of the period was there all through it
MOST_CLOSING = 0.25  # of the period's failures that end their records; the time before a failure is no fair sample


class Recent(NamedTuple):
    failures: float = np.nan
    covered: float = 1.0  # the share of the period that the record spans


class Decomposition(NamedTuple):
    """From the recent count to the forecast. In a log, all but the first are of the units that are still in service."""

    gone: float  # failures on the others
    seen: float
    foreseen: float  # what the model expected of that period
    ran: float  # running time in it
    will_run: float


def _period(ahead: GroupForecast) -> tuple[Ages, Ages] | None:
    fleet, scenario = ahead.basis.fleet, ahead.scenario
    return fleet.just_past(scenario.horizon * (1.0 if fleet.dated else scenario.usage_of(fleet.data)))


def recent(ahead: GroupForecast) -> Recent:
    if (period := _period(ahead)) is None:
        return Recent()
    fleet, (first, now) = ahead.basis.fleet, period
    covered = np.divide(now - entry_ages(fleet.data), now - first, np.zeros(len(now)), where=now > first).max()
    return Recent(float(fleet.failures.between(first, now).counts.sum()), min(float(covered), 1.0))


def carried_on(ahead: GroupForecast) -> float:
    """For a log: the count if the units went on at their rate of the period just past. NaN if it tells none.

    That rate says little of units that came during the period, so they keep the forecast's own count.
    """
    fleet, service, period = ahead.basis.fleet, ahead.service, _period(ahead)
    assert period is not None
    ran, failures = fleet.watched(*period) * fleet.present(ahead.scenario.keep_silent), fleet.failures.between(*period)
    if not ran.any():
        return np.nan
    known = ran >= THROUGHOUT * ran.max()
    old = np.pad(known, (0, len(service.counts) - len(known)))
    counted, closing = failures.counts @ known[failures.unit], 0
    if not fleet.dated:  # a failure that ends its record was bound to lie in the last stretch, whatever the rate
        closing = known[np.unique(failures.unit[~is_after(period[1][failures.unit], failures.age)])].sum()
    if closing > MOST_CLOSING * counted:
        return np.nan
    rate = (counted - closing) / (ran @ known)
    own = ahead.factor * ahead.model_expected.each
    return float(service.counts @ np.where(old, rate * service.exposure, own))


def decompose(ahead: GroupForecast) -> Decomposition:
    fleet, service, period = ahead.basis.fleet, ahead.service, _period(ahead)
    assert period is not None
    log = isinstance(fleet.data, Events)
    kept = fleet.present(ahead.scenario.keep_silent) if log else np.ones(fleet.data.size, bool)
    failures, ages = fleet.failures.between(*period), np.where(kept, np.array(period), -np.inf)
    seen, foreseen = failures.counts @ kept[failures.unit], np.diff(expected_by(ahead.fitted, [fleet], [ages])[0])[0]
    lost = 0.0 if log or service.upkeep.renewing else ahead.model_expected.chance / 2  # on average, halfway through
    will_run = service.counts @ (service.exposure * (1 - lost))
    return Decomposition(failures.counts.sum() - seen, seen, foreseen, fleet.watched(*period) @ kept, will_run)
