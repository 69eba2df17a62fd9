"""How often to act. The model says what planned work it has and what that costs; this gives the best plan, with
bounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..arrays import Amount, Numbers
from ..data import Events
from ..data.spells import CALENDAR
from ..data.table import checked_amount, is_traced, library_of, one_number
from ..errors import InputError, check_level
from ..laws.nonparametric import normal_point
from ..models.base.model import Model
from ..models.base.pinned import with_pinned_slopes
from ..models.base.policy import Policy
from ..models.wrappers.regression import regression_in
from ..models.wrappers.stated import PolicyAt, Stated, average_stress, far_outside, in_words
from ..models.wrappers.steps import as_steps
from ..results.fit import check_host_call
from ..results.result import Fit
from ..wording import shown
from .accounting import PLAIN, Accounting
from .averaging import best_on_average, draws_for, idle_rates, mean_over_draws
from .batches import cost_rates, policy_with, refined
from .belief import Batch
from .edges import Points, edges_along, edges_of_parameters, policy_at, slopes_between_edges
from .rationing import shadow_price
from .search import Best, best_plans, refined_best, slopes_and_plans, typical_intervals

ONE_COST = "with a fit, each cost must be one number, or one for each group"
TAIL = (
    "The hazard rises and then falls, so the law's far tail would make it cheapest never to act. No data show that "
    "tail: this is the best finite interval."
)


class _Plan(NamedTuple):
    interval: Batch
    cost_rate: Batch
    never: Bool[Array, "*batch"]
    lower: Batch | None = None
    upper: Batch | None = None


class Plan(_Plan):
    """The best `interval` and its long-run `cost_rate`. If acting `never` pays, the interval is infinite.

    From a fit, `lower` and `upper` carry its uncertainty; an infinite `upper` means that "never" cannot be ruled out.
    `note` says so if some interval is the best finite one of a law whose hazard rises and then falls, or if the
    planned act is not the usual one. With downtimes, `availability` is the long-run share of the time that a unit
    works. With a budget, `shadow_price` is what one more unit of it would save, beyond itself.
    """

    note: str = ""
    availability: Batch | None = None
    shadow_price: float | None = None


def _as_plan(best: Best, policy: Policy) -> Plan:
    plan = Plan(*best[:3])
    plan.note = f"{policy.note} {TAIL * bool(not is_traced(best) and np.any(best.despite_tail))}".strip()
    return plan


Bounded = tuple[Best, Float[np.ndarray, "groups"], Float[np.ndarray, "groups"]]  # with its lower and upper bounds


def settings_in_turn(source: Model | Fit, covariates: Stated | None) -> dict[float, Stated]:
    """The steps of a path, by their times, if it is a repairable unit's. Its long run owes nothing to the steps before,
    so each has a plan of its own."""
    model = source.model if isinstance(source, Fit) else source
    repairable = isinstance(model, Model) and model.reads is Events
    if not (repairable and covariates and any(isinstance(each, Mapping) for each in covariates.values())):
        return {}
    starts, settings = as_steps(covariates)
    return dict(zip(starts.tolist(), settings, strict=True))


def _in_turn(plans: dict[float, Plan]) -> Plan:
    stacked = Plan(*jax.tree.map(lambda *each: library_of(each).stack(each), *map(tuple, plans.values())))
    stacked.note = " ".join(f"From {shown(start)}: {plan.note or 'its own plan.'}" for start, plan in plans.items())
    return stacked


def policy_and_costs(
    source: Model | Fit,
    planned_cost: Numbers | None,
    failure_cost: Numbers | None,
    covariates: Stated | None,
    accounting: Accounting = PLAIN,
) -> tuple[Policy, np.ndarray, np.ndarray]:
    model = source.model if isinstance(source, Fit) else source
    if not isinstance(model, Model):
        raise InputError(f"maintenance plans need a filled model or a fit, not {type(model).__name__}")
    one = source._one(0).model if covariates and isinstance(source, Fit) else model
    if isinstance(source, Fit):  # its bounds move an estimate of 0, so the policy must not take that as known
        free = {slot.name: one.values()[slot.name] for slot in source._space.slots if any(slot.free)}
        one = one.with_values({name: value + 0.5 for name, value in free.items() if np.all(value == 0)})
    policy = PolicyAt.of(model, one, covariates) if covariates else one.policy()
    policy = policy if one is model else policy_with(policy, model.values())
    policy.model.require_filled()
    if priced := planned_cost is not None or failure_cost is not None or accounting.downtimes is None:
        if planned_cost is None or failure_cost is None:
            raise InputError("give planned_cost and failure_cost; or, for the best availability, two downtimes alone")
    else:
        planned_cost, failure_cost = accounting.downtimes
    return (
        accounting.applied(policy, priced),
        checked_amount("planned_cost", planned_cost),
        checked_amount("failure_cost", failure_cost),
    )


@with_pinned_slopes
def cost_rate(
    source: Model | Fit,
    interval: Numbers,
    planned_cost: Numbers,
    failure_cost: Numbers,
    *,
    covariates: Stated | None = None,
    discount: Amount = 0.0,
    averaged: bool = False,
) -> Batch:
    """The long-run cost of planned work: a PM for a model of maintenance, an overhaul to new for another process, and
    for a lifetime law a replacement at that age (a failure also replaces the part).

    Args:
        source: A filled model, or a fit. For a posterior or a pooled fit, the cost is averaged over its draws.
        interval: The time between planned acts.
        planned_cost: The cost of one.
        failure_cost: The cost of one failure.
        covariates: A unit's values, as for `Regression.at`. By default it is the average unit. For a repairable unit, a
            path gives the answer a leading axis with an entry for each step.
        discount: As for `best_interval`.
        averaged: Likewise.

    Returns:
        The cost per unit of time, broadcast over arguments and parameters.
    """
    if steps := settings_in_turn(source, covariates):
        rates = [
            cost_rate(
                source, interval, planned_cost, failure_cost, covariates=each, discount=discount, averaged=averaged
            )
            for each in steps.values()
        ]
        return library_of(rates).stack(rates)
    policy, *costs = policy_and_costs(source, planned_cost, failure_cost, covariates, Accounting(discount))
    interval = checked_amount("interval", interval)
    if isinstance(source, Fit) and (source._errors.from_draws or averaged):
        *asked, _ = np.broadcast_arrays(interval, *costs, source.loglik)
        each = (np.expand_dims(v, -2) if source.by is not None else v[..., None, None] for v in asked)
        found: Any = mean_over_draws(
            np.asarray(cost_rates(policy_at(policy, source, draws_for(source, policy)), *each))
        )
        return found if source.by is not None else found[..., 0][()]
    return refined(lambda each: cost_rates(each, interval, *costs), policy, lambda rates: rates)


def best_interval(
    source: Model | Fit,
    planned_cost: Numbers | None = None,
    failure_cost: Numbers | None = None,
    level: float = 0.95,
    *,
    covariates: Stated | None = None,
    discount: Amount = 0.0,
    planned_downtime: Amount | None = None,
    failure_downtime: Amount | None = None,
    averaged: bool = False,
    budget: float | None = None,
) -> Plan:
    """The interval with the least `cost_rate`. For a filled model this is pure and differentiable.

    Args:
        source: A filled model, or a fit. For a posterior or a pooled fit, the cost is averaged over its draws.
        planned_cost: The cost of one planned act.
        failure_cost: The cost of one failure.
        level: Of a fit's bounds. They hold the delta-method interval, and the best intervals at points on the edge of
            the parameters' confidence region, where the answer may be "never".
        covariates: A unit's values, as for `Regression.at`. By default it is the average unit. For a repairable unit, a
            path gives the answer a leading axis with an entry for each step.
        discount: A continuous rate, per unit of the ages' time. `cost_rate` is then the equivalent annual cost.
        planned_downtime: How long a planned act takes. Without costs, the plan is that of the best `availability`, and
            its `cost_rate` is the downtime per unit of running time.
        failure_downtime: How long a failure takes to mend.
        averaged: Whether a plain fit's cost is averaged over its uncertainty too, by refits as in a forecast.
        budget: What planned work may cost per unit of time, for one unit on each of the answer's plans together. It is
            not pure, and bounds hold the `shadow_price` fixed. For a calendar of real units see `plan`.

    Returns:
        The plan.
    """
    accounting = Accounting(discount, planned_downtime, failure_downtime, averaged)
    if budget is not None:
        return _within_budget(source, planned_cost, failure_cost, level, covariates, accounting, budget)
    plan = _best_interval(source, planned_cost, failure_cost, level, covariates, accounting)
    if (downtimes := accounting.downtimes) is None:
        return plan
    if planned_cost is None:
        plan.availability = 1 / (1 + plan.cost_rate)
        return plan
    if settings_in_turn(source, covariates):
        raise InputError("with both costs and downtimes, give each covariate one value")
    policy, xp = policy_and_costs(source, downtimes[0], downtimes[1], covariates)[0], library_of(plan.interval)
    acting = cost_rates(policy, xp.where(plan.never, 1.0, xp.nan_to_num(plan.interval, nan=1.0)), *downtimes)
    plan.availability = 1 / (1 + xp.where(plan.never, downtimes[1] * idle_rates(policy), acting) + 0 * plan.cost_rate)
    return plan


def _within_budget(
    source: Model | Fit,
    planned_cost: Numbers | None,
    failure_cost: Numbers | None,
    level: float,
    covariates: Stated | None,
    accounting: Accounting,
    budget: float,
) -> Plan:
    if accounting.downtimes is not None or settings_in_turn(source, covariates):
        raise InputError("a budget goes with neither downtimes nor a path of covariates")
    _, planned, failure = policy_and_costs(source, planned_cost, failure_cost, covariates)
    check_host_call("best_interval with a budget")

    def at(price: float) -> tuple[Plan, np.ndarray]:
        plan = _best_interval(source, planned * (1 + price), failure, level, covariates, accounting)
        terms: dict = {"covariates": covariates, "discount": accounting.discount, "averaged": accounting.averaged}
        spent = cost_rate(source, np.where(np.isfinite(plan.interval), plan.interval, 1.0), planned, 0.0, **terms)
        return plan, np.where(plan.never, 0.0, np.where(np.isnan(plan.interval), np.nan, spent))

    price = shadow_price(lambda each: float(at(each)[1].sum()), float(one_number("budget", budget)))
    plan, spent = at(price)
    found = plan._replace(cost_rate=plan.cost_rate - price * spent)
    found.note, found.shadow_price = plan.note, price
    return found


@with_pinned_slopes
def _best_interval(
    source: Model | Fit,
    planned_cost: Numbers | None,
    failure_cost: Numbers | None,
    level: float,
    covariates: Stated | None,
    accounting: Accounting,
) -> Plan:
    if steps := settings_in_turn(source, covariates):
        asked = source, planned_cost, failure_cost, level
        return _in_turn({start: _best_interval(*asked, at, accounting) for start, at in steps.items()})
    policy, *costs = policy_and_costs(source, planned_cost, failure_cost, covariates, accounting)
    if not isinstance(source, Fit):
        return _as_plan(refined_best(policy, *costs), policy)
    discounting = accounting.in_words(source._fitted.data.labels.age_unit)
    drawn = source._errors.from_draws or accounting.averaged
    plan, lower, upper = (_from_draws if drawn else _from_estimates)(source, policy, costs, level)
    good = source._fitted.converged & ~np.isnan(np.reshape(plan.cost_rate, -1))
    interval, rate, lower, upper = np.where(good, [*np.reshape(plan[:2], (2, -1)), lower, upper], np.nan)
    result = Plan(*map(source._shaped, (interval, rate, good & plan.never, lower, upper)))
    said = [_as_plan(plan, policy).note, *conditions_of(source, covariates or {}), discounting]
    result.note = " ".join(filter(None, said))
    return result


def _from_estimates(fit: Fit, policy: Policy, costs: list[np.ndarray], level: float) -> Bounded:
    plan, at_edge, spread = _with_edges(fit, policy, costs, level)
    with np.errstate(over="ignore", invalid="ignore"):
        intervals = np.vstack([at_edge, plan.interval * np.exp(normal_point(level) * np.outer([-1, 1], spread))])
    known = ~np.isnan(fit._errors.covariance).any(axis=(1, 2))
    lower, upper = np.fmin.reduce(intervals), np.where(np.isnan(intervals), np.inf, intervals).max(axis=0)
    return plan, np.where(known, lower, np.nan), np.where(known, upper, np.nan)


def _from_draws(fit: Fit, policy: Policy, costs: list[np.ndarray], level: float) -> Bounded:
    """The interval whose cost is least on average; and quantiles of those that are best for each draw."""
    check_level(level)
    if np.broadcast_shapes(np.shape(fit.loglik), *map(np.shape, costs)) != np.shape(fit.loglik):
        raise InputError(ONE_COST)
    plan = refined_best(policy, *costs)
    interval, despite_tail = np.reshape(plan.interval, -1), np.reshape(plan.despite_tail, -1)
    typical = np.reshape(typical_intervals(policy), -1)
    found = best_on_average(fit, policy, costs, np.where(np.isfinite(interval), interval, typical), despite_tail, level)
    return Best._make([*found[:3], despite_tail & ~found.never]), found.lower, found.upper


def _with_edges(
    fit: Fit, policy: Policy, costs: list[np.ndarray], level: float
) -> tuple[Best, Float[np.ndarray, "points groups"], Float[np.ndarray, "groups"]]:
    """The plan; the best intervals on the edge of the confidence region; and the log interval's standard error."""

    def at(points: Points) -> Float[np.ndarray, "points groups"]:
        return np.asarray(best_plans(policy_at(policy, fit, points), *costs).interval)

    if policy.approximate:  # a second program, for its derivatives, would take longer to compile than all the rest
        plan = refined_best(policy, *costs)
    else:
        named, plan = slopes_and_plans(policy, *costs)
    if np.shape(plan.interval) != np.shape(fit.loglik):
        raise InputError(ONE_COST)
    first = at(edges_of_parameters(fit, level))
    if policy.approximate:
        slopes = slopes_between_edges(fit, np.log(np.reshape(plan.interval, -1)), np.log(first), level)
    else:
        slopes = _by_entry(fit, named)
    edge, spread = edges_along(fit, slopes[:, None], level)
    return plan, np.vstack([first, at(edge)]), spread[:, 0]


def conditions_of(fit: Fit, covariates: Stated) -> list[str]:
    if (regression := regression_in(fit._fitted.model)) is None:
        return []
    stated = regression._design.spelled(covariates)
    left = ", ".join("date" if name == CALENDAR else name for name in regression._design.columns if name not in stated)
    said = [*[in_words(covariates)] * bool(covariates), *[f"the data's average {left}"] * bool(left)]
    if not covariates and (average := average_stress(regression)):
        said[-1] += f" ({average})"
    advice = " For others, give covariates= (--covariate)." * (not covariates)
    return [
        f"The plan is for a unit with {', and '.join(said)}.{advice}",
        *far_outside(regression, fit._fitted.data, covariates),
    ]


def _by_entry(fit: Fit, named: dict[str, Array]) -> Float[np.ndarray, "groups entries"]:
    """Zero for a parameter that the policy does not use."""
    columns = [named.get(slot.name, np.zeros((len(fit), len(slot.free)))) for slot in fit._space.slots]
    return np.nan_to_num(np.hstack([np.reshape(each, (len(fit), -1)) for each in columns]), posinf=0, neginf=0)
