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
    spread: float  # and the standard deviation of that among the failures

    @classmethod
    def of(
        cls, jobs: float, planned_cost: float, ahead: GroupForecast, each: np.ndarray, prices: np.ndarray
    ) -> "Outcome":
        """Units expect `each` failures, at these `prices`."""
        price = np.average(prices, weights=each + 1e-300)
        spread = np.average((prices - price) ** 2, weights=each + 1e-300) ** 0.5
        return cls(jobs, planned_cost, float(each.sum()), ahead.law, float(price), float(spread))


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
    return Outcome.of(
        done.sum(), planned, ahead, ahead.model_expected.each * counts * ahead.factor, worth * kind.failure_cost
    )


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
            cost += np.maximum(
                count * each.price + np.sqrt(count) * each.spread * generator.standard_normal(FUTURES), 0
            )
        jobs, planned, expected = np.sum([each[:3] for each in outcomes], axis=0)
        mean, tails = sum(each.failures * each.price for each in outcomes), [(1 - level) / 2, (1 + level) / 2]
        costs = planned + np.append(mean, np.quantile(cost, tails, method="inverted_cdf"))
        return cls(
            jobs, planned, Interval(*np.append(expected, CountLaw.of_samples(failures).range(level))), Interval(*costs)
        )
