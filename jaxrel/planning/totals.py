"""The cost and the failures of a whole fleet, with their ranges, from the forecasts of its kinds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..forecasting.counts import CountLaw
from ..forecasting.group import GroupForecast
from ..models.base.narration import Interval
from .kinds import Kind

FUTURES = 20_000


class Outcome(NamedTuple):
    """Of one kind, under one way of working."""

    jobs: float
    planned_cost: float
    failures: float
    law: CountLaw
    price: float  # the mean present cost of one failure
    slope: float  # what one failure more than expected adds to the cost
    spread: float  # the standard deviation of the cost, for each root of a failure, once their number is known

    @classmethod
    def of(
        cls, jobs: float, planned_cost: float, ahead: GroupForecast, each: np.ndarray, prices: np.ndarray
    ) -> "Outcome":
        """The rows in service expect `each` failures, at these `prices`. Cheap old parts are nearly sure to fail, and
        dear young ones are not; so the cost moves with the prices of those whose counts vary most."""
        variances = each * _dispersion(ahead)
        price, slope = (float(np.average(prices, weights=weights + 1e-300)) for weights in (each, variances))
        spread = (variances @ (prices - slope) ** 2 / (each.sum() + 1e-300)) ** 0.5
        return cls(jobs, planned_cost, float(each.sum()), ahead.law, price, slope, float(spread))


def _dispersion(ahead: GroupForecast) -> np.ndarray:
    """The variance of each unit's count over its mean, if its failures after the first are a Poisson count."""
    mean, chance = (each[ahead.service.counts > 0] for each in ahead.model_expected[1:3])
    if_any = np.maximum(np.divide(mean, chance, out=np.ones_like(mean), where=chance > 0), 1.0)
    return (1 - chance) * if_any + 1 - 1 / if_any


def under_calendars(kind: Kind, rows: np.ndarray, options: np.ndarray, counts: np.ndarray) -> Outcome:
    (jobs, flags), (failures, present) = (each[options] for each in kind.options), kind.failures[:, rows, options]
    ahead, units = kind.forecast(rows, options, counts), kind.units[rows]
    each = counts * failures
    if not kind.of_parts and options.any():  # the simulated table favours the calendars that were chosen from it
        each = ahead.model_expected.each[units] * ahead.factor
    planned = counts @ (kind.amounts[units, jobs, 0] * (flags @ kind.question.worth(0)))
    prices = kind.failure_cost[units] * present / np.maximum(failures, 1e-300)
    return Outcome.of(counts @ flags.sum(axis=1), planned, ahead, each, prices)


def as_before(kind: Kind) -> Outcome | None:
    """None if the record shows none of the jobs, so that it is the same as doing nothing."""
    ahead, counts, worth = (
        GroupForecast(kind.basis, kind.as_before),
        kind.service.counts,
        kind.question.worth(0.5).mean(),
    )
    if all(
        getattr(ahead.service.upkeep, name) is getattr(kind.service.upkeep, name) for name in ("pms", "replacements")
    ):
        return None
    done = np.array([ahead.planned[job == "replace"] for job in kind.jobs])
    planned = worth * done @ np.average(kind.amounts[..., 0], axis=0, weights=counts)
    each = (ahead.model_expected.each * counts * ahead.factor)[kind.units]
    return Outcome.of(done.sum(), planned, ahead, each, worth * kind.failure_cost[kind.units])


class Totals(NamedTuple):
    jobs: float
    planned_cost: float
    failures: Interval
    cost: Interval

    @classmethod
    def of(cls, outcomes: Sequence[Outcome], level: float) -> "Totals":
        """Kinds are independent. Which units fail matters where their prices differ, and that is taken as normal."""
        generator, failures, cost = np.random.default_rng(0), np.zeros(FUTURES), np.zeros(FUTURES)
        for each in outcomes:
            shares = (generator.permutation(FUTURES) + 0.5) / FUTURES
            count = each.law.counts.take(np.searchsorted(np.cumsum(each.law.chances), shares), mode="clip")
            failures += count
            usual = each.failures * each.price + (count - each.failures) * each.slope
            cost += (count > 0) * np.maximum(
                usual + np.sqrt(count) * each.spread * generator.standard_normal(FUTURES), 0
            )
        jobs, planned, expected = np.sum([each[:3] for each in outcomes], axis=0)
        mean, tails = sum(each.failures * each.price for each in outcomes), [(1 - level) / 2, (1 + level) / 2]
        costs = planned + np.append(mean, np.quantile(cost, tails, method="inverted_cdf"))
        return cls(
            jobs, planned, Interval(*np.append(expected, CountLaw.of_samples(failures).range(level))), Interval(*costs)
        )
