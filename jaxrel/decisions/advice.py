"""A fit's best interval as advice: it stops where the data stop, and is set beside today's practice."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..bayes.bounds import quantiles
from ..data import Lifetimes
from ..data.calendar import as_recorded
from ..models.base.narration import Interval
from ..models.repairable.policies import FAR
from ..models.wrappers.stated import Stated
from ..results.result import Fit
from .accounting import PLAIN, Accounting
from .averaging import draws_for
from .batches import cost_rates
from .edges import Points, edges_along, edges_of_parameters, policy_at, slopes_between_edges
from .maintenance import Plan, best_interval, policy_and_costs
from .practice import PerGroup, Practice, practice_in

LAST_STRETCH = 0.9  # of the ages seen, from which their final rate of failures is taken


class Advice(NamedTuple):
    policy: str
    best: Plan  # by the model, however far off
    today: Practice
    followed: Bool[np.ndarray, "groups"]  # whether `best` lies within the data
    interval: PerGroup  # that, or else today's
    saving: Interval  # the share of today's cost; 0 where the advice is to go on as now
    priced: bool = True  # or else that cost is downtime
    discount: float = 0.0

    def columns(self) -> dict[str, np.ndarray]:
        saving = dict(zip(("saving", "saving_lower", "saving_upper"), self.saving, strict=True))
        saving |= {} if self.best.availability is None else {"availability": np.atleast_1d(self.best.availability)}
        return {"today": self.today.interval, "longest_seen": self.today.longest, "advised": self.interval} | saving


def policy_of(fit: Fit) -> str:
    """The one that `jaxrel decide` has for this fit."""
    if isinstance(fit.data, Lifetimes):
        return "replacement"
    return "pm" if "useless" in fit._fitted.model.special_cases() else "overhaul"


def act_of(fit: Fit) -> str:
    """What its planned work is. A model of PMs may have only overhauls to offer."""
    return "overhaul" if fit.model.policy().note and policy_of(fit) == "pm" else policy_of(fit)


def saving_by(
    fit: Fit,
    interval: PerGroup,
    today: Practice,
    costs: tuple,
    level: float,
    covariates: Stated | None,
    accounting: Accounting = PLAIN,
) -> Interval:
    """Units that are never overhauled cost, in the long run, at least what they do at the oldest ages seen."""
    policy, planned, failure = policy_and_costs(fit, costs[0], costs[1], covariates, accounting)
    ageing = np.isinf(today.interval) & (not (isinstance(fit.data, Lifetimes) or accounting.discounts))
    now = np.where(ageing, today.longest, today.interval)
    now = np.minimum(now, FAR / accounting.discount) if accounting.discounts else now
    intervals = np.array([interval, now, np.where(ageing, LAST_STRETCH * now, interval)])[:, None]
    planned = np.array([planned + 0 * ageing, planned * ~ageing, planned * ~ageing])[:, None]

    def at(points: Points) -> Float[np.ndarray, "points groups"]:
        new, old, earlier = np.asarray(cost_rates(policy_at(policy, fit, points), intervals, planned, failure))
        with np.errstate(all="ignore"):
            return 1 - new / np.where(ageing, (old - LAST_STRETCH * earlier) / (1 - LAST_STRETCH), old)

    if fit._errors.from_draws or accounting.averaged:
        return Interval(*quantiles(at(draws_for(fit, policy)).T, [0.5, (1 - level) / 2, (1 + level) / 2]).T)
    first = at(np.concatenate([fit._fitted.values[:, None], edges_of_parameters(fit, level)], axis=1))
    # Those edges give the saving's slopes, along which its extremes lie.
    slopes = slopes_between_edges(fit, first[0], first[1:], level)
    every = np.vstack([first, at(edges_along(fit, slopes[:, None], level)[0])])
    return Interval(first[0], np.fmin.reduce(every), np.fmax.reduce(every))


def advise(
    fit: Fit, costs: tuple, level: float, covariates: Stated | None = None, accounting: Accounting = PLAIN
) -> Advice:
    best, policy = (
        best_interval(fit, costs[0], costs[1], level, covariates=covariates, **accounting._asdict()),
        act_of(fit),
    )
    today = practice_in(as_recorded(fit._fitted.data), fit._fitted.groups, policy)
    own = np.atleast_1d(best.interval)
    followed, saving = own <= today.longest, np.where(np.isnan(own), np.nan, np.zeros((3, 1)))
    if followed.any():
        found = saving_by(fit, np.where(followed, own, today.longest), today, costs, level, covariates, accounting)
        saving = np.where(followed, found, saving)
    interval = np.where(followed | np.isnan(own), own, today.interval)
    return Advice(
        policy, best, today, followed, interval, Interval(*saving), costs[0] is not None, float(accounting.discount)
    )
