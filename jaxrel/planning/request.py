"""`plan`: validate, price the calendars, and solve."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..arrays import Numbers
from ..data.table import Index
from ..decisions.accounting import on_discount
from ..errors import InputError, check_count, check_limit
from ..forecasting.scenario import Scenario, one_amount
from ..results.fit import check_host_call
from ..results.forecasts.request import ForecastRequest
from ..results.result import Fit
from ..results.summary import first_names
from ..wording import listed, shown
from .amounts import Amounts, limits_of, of_kind
from .kinds import Kind, Prices, Question
from .programme import Choices, Programme, Relaxation, Solution
from .result import FleetPlan

LIMITS = ("budget", "capacity")


def _groups(fits: Fit | Mapping[str, Fit]) -> Iterator[tuple[str | None, str | None, Fit, Fit, Index]]:
    """Each kind's name, and the key of its costs; its fit, the whole of which that is a group, and its places there."""
    named: Mapping = fits if isinstance(fits, Mapping) else {None: fits}
    for key, whole in named.items():
        if not isinstance(whole, Fit):
            raise InputError(f"plan takes a fit, or a dict of them by kind of asset, not {type(whole).__name__}")
        key = None if key is None else str(key)
        for n, each in enumerate([whole] if whole.by is None else whole):
            name = " ".join(filter(None, [key, None if whole.by is None else each.group])) or None
            yield name, key or name, each, whole, whole._fitted.groups.members(np.array([n]))


def _check_one_clock(kinds: list[Kind]) -> None:
    units = {kind.time_unit: kind.name for kind in kinds if kind.time_unit}
    if len(units) > 1:
        said = listed([f"{name} in {unit}" for unit, name in units.items()])
        raise InputError(
            f"the fits have different units of time: {said}. Read them all with one time_unit= (--time-unit), or say "
            "with usage= (--usage) how much each ages in a unit of the horizon."
        )
    on_discount(kinds[0].question.discount, next(iter(units), None))  # which refuses a yearly rate for days


def _with_due_work(kinds: list[Kind], due: Mapping[str, float]) -> list[Choices]:
    found, left = [], {str(name): one_amount(f"the time that {name} is due", time) for name, time in due.items()}
    unseen = set(left)
    for kind in kinds:
        choices, flags, names = kind.choices(), kind.options[1], kind.service.names[kind.units]
        first = np.where(flags.any(axis=1), flags.argmax(axis=1) * kind.question.length, np.inf)
        for row in np.flatnonzero(np.isin(names, list(left))) if left else ():
            if left[names[row]] < kind.question.horizon:
                choices.cost[row, first > left[names[row]] * (1 + 1e-9)] = np.inf
            unseen.discard(names[row])
        found.append(choices)
    if unseen:
        raise InputError(f"due names units that are not in service: {first_names(sorted(unseen))}")
    return found


def _attempt(choices: list[Choices], limits: np.ndarray) -> tuple[Programme, Relaxation, Solution | None]:
    relaxation = (programme := Programme(choices)).relaxed(limits)
    return programme, relaxation, None if relaxation.lacking.any() else programme.solve(limits, relaxation)


def _why_none(relaxation: Relaxation, periods: int) -> str:
    lacking = relaxation.lacking.reshape(2, periods)
    said = [f"the {LIMITS[n]} of period {p + 1} is short by {shown(lacking[n, p], 4)}" for n, p in np.argwhere(lacking)]
    why = listed(said[:4]) if said else "whole jobs cannot be fitted into the periods' limits"
    return f"no plan can do the work that is due: {why}. Raise the limits, or let some of it wait."


def plan(
    fit: Fit | Mapping[str, Fit],
    horizon: float,
    planned_cost: Amounts,
    failure_cost: Amounts,
    budget: Numbers | None = None,
    capacity: Numbers | None = None,
    *,
    periods: int | None = None,
    hours: Amounts = 1.0,
    due: Mapping[str, float] | None = None,
    discount: float = 0.0,
    usage: Amounts = 1.0,
    extrapolate: bool = False,
    level: float = 0.9,
    uncertainty: str = "auto",
    refits: int = 1000,
    seed: int = 0,
) -> FleetPlan:
    """Which unit gets which job in which period, for the least cost of jobs and failures within the horizon.

    Args:
        fit: A fit, or several by kind of asset, which share the limits. The groups of a fit are kinds too.
        horizon: The coming time.
        planned_cost: Of one job: a number, a column, or one for each unit. The job is a PM if the fit knows what one
            does, and otherwise a replacement; `{"pm": ..., "replace": ...}` chooses. With several kinds, a dict of
            those by kind.
        failure_cost: Of one failure, with its repair; by unit and by kind likewise.
        budget: What jobs may cost in each period: one number for all, or a list. Failures are not paid from it.
        capacity: Likewise the crew's `hours`.
        periods: How many equal ones the horizon has; by default 1, or as many as those lists have. Jobs are done at
            their starts.
        hours: That a job takes, given as its cost is. By default `capacity` counts jobs.
        due: By unit's name, the time from now by which it must have a job.
        discount: A continuous rate, per unit of the horizon.
        usage: As for `Fit.forecast`; or a dict of those by kind.
        extrapolate: Whether units may go much longer without a job than today's practice has ever let them.
        level: The chance that a range holds.
        uncertainty: As for `Fit.forecast`.
        refits: Likewise.
        seed: Likewise.

    Returns:
        The `work` list, with its cost, and the solver's `gap`.
    """
    check_host_call("plan")
    Scenario(horizon), (asked := ForecastRequest(level, uncertainty, refits, seed)).check()
    periods = max(np.asarray(each, object).size for each in (budget, capacity)) if periods is None else periods
    check_count("periods", periods)
    check_limit("periods in a plan", periods)
    limits = np.concatenate(
        [limits_of(name, each, periods) for name, each in zip(LIMITS, (budget, capacity), strict=True)]
    )
    groups, kinds, left_out = list(_groups(fit)), [], []
    given = {"planned_cost": planned_cost, "failure_cost": failure_cost, "hours": hours, "usage": usage}
    keys = [group[1] for group in groups]
    for name, key, each, whole, members in groups:
        *prices, own_usage = (of_kind(word, value, key, keys) for word, value in given.items())
        if each.status != "converged" and whole.by is not None:
            left_out.append(str(name))
            continue
        question = Question(float(horizon), periods, one_amount("discount", discount), own_usage, asked)
        kinds += [kind for kind in [Kind(name, each, whole, members, question, Prices(*prices))] if len(kind.units)]
    if not kinds:
        raise InputError("there is nothing to plan: no unit is in service, or no fit has an estimate")
    _check_one_clock(kinds)
    free = _with_due_work(kinds, due or {})
    kept = [
        each._replace(cost=np.where(kind.too_long(), np.inf, each.cost)) for kind, each in zip(kinds, free, strict=True)
    ]
    limited = not extrapolate and any(kind.too_long().any() for kind in kinds)
    programme, relaxation, solution = _attempt(kept if limited else free, limits)
    if overruled := limited and solution is None:
        programme, relaxation, solution = _attempt(free, limits)
    if solution is None:
        raise InputError(_why_none(relaxation, periods))
    return FleetPlan(kinds, programme, limits, relaxation, solution, left_out, limited and not overruled)
