"""A fleet's plan in sentences."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..decisions.accounting import on_discount
from ..decisions.words import TRIAL
from ..io.cells.table import counted
from ..results.forecasts import assumptions as forecasts
from ..results.forecasts.forecast import HOW
from ..results.summary import cautions, first_names
from ..wording import listed, roughly, shown
from .calendars import EVERY_SIMULATED
from .kinds import Kind

if TYPE_CHECKING:
    from .result import FleetPlan

JOBS = {"pm": "PMs", "replace": "planned replacements"}
BRIEF = 0.25  # the failures of a new unit within the horizon, below which that is short beside a life
WIDE_GAP = 0.01


def money(value: Any) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else shown(float(value), 3)


def _about(found: tuple) -> str:
    return "{} ({} to {})".format(*map(money, found))


def _time_unit(plan: "FleetPlan") -> str | None:
    return next((kind.time_unit for kind in plan._kinds if kind.time_unit), None)


def sentences(plan: "FleetPlan") -> Iterator[str]:
    own, before, nothing = plan._totals
    question, unit, first = plan._question, _time_unit(plan), plan.by_period.row(0, named=True)
    now = f"; {first['jobs']:,.0f} of them in the first period, for {money(first['spent'])}" * (question.periods > 1)
    yield (
        f"In the coming {shown(question.horizon, 4)} {unit or 'units of time'}, do {counted(round(own.jobs), 'job')}, "
        f"for {money(plan.by_period['spent'].sum())}{now}."
    )
    if unit and (unsaid := [str(k.name) for k in plan._kinds if k.as_before.in_age and not k.time_unit]):
        yield f"No unit of time is known for {first_names(unsaid)}: unless it is {unit} too, this plan is wrong."
    failures = "{} failures ({:,.0f} to {:,.0f})".format(shown(float(own.failures[0]), 3), *own.failures[1:])
    yield f"Expect {failures}, and a cost in all of {_about(own.cost)}. Ranges hold with a chance of {plan.level:.0%}."
    if question.discount:
        yield "That cost, and those that follow, are present values."
    if before is not None:
        yield f"Going on as before, with about {counted(round(before.jobs), 'job')}, would cost {_about(before.cost)}."
    yield f"Doing nothing{', as now,' * (before is None)} would cost {_about(nothing.cost)}."
    if not own.jobs and plan._worth.any():
        yield "Some jobs would pay, but not one of them fits within a period's limits."
    elif not plan._worth.any() and np.isfinite(plan._limits).any():
        yield "The limits do not bind: more would save nothing."
    for name, worth, net in zip(("budget", "capacity"), plan._worth, (" beyond itself", ""), strict=True):
        if own.jobs and worth.any():
            yield (
                f"More {name} in period {worth.argmax() + 1}, if it is enough for whole jobs, would save about "
                f"{roughly(worth.max())} for each unit of it{net}."
            )
    yield f"The solver's gap is {plan.gap:.2%}: none of the calendars tried is cheaper by more."


def _of_kind(kind: Kind, kept: bool) -> Iterator[str]:
    ahead, (longest, limited) = kind.forecast(), kind.covered
    said = [*forecasts.who(ahead), *([] if "pm" in kind.jobs else forecasts.pms(ahead))]
    yield from [*said, *forecasts.replacements(ahead), *forecasts.use(ahead), *forecasts.covariates(ahead)]
    yield (
        f"The plan's jobs are {listed([JOBS[job] for job in kind.jobs])}, and take the place of any that are done "
        "today."
    )
    if limited and kept:
        span = forecasts.length_of(float(f"{TRIAL * longest:.3g}"), kind.fit.data)
        yield f"No unit goes over {span} without one, since the record hardly shows longer; see extrapolate=."
    if abs(np.log(kind._factor)) > 0.02:
        yield f"The model's failures are multiplied by {kind._factor:.2f}, for the fleet's recent level."
    yield from filter(None, [HOW.get(kind.basis.draws.method)])


def _by_kind(plan: "FleetPlan", each: list[list[str]]) -> list[str]:
    common = [sentence for sentence in each[0] if all(sentence in own for own in each)]
    return common + [
        f"{kind.name}: {s}" for kind, own in zip(plan._kinds, each, strict=True) for s in own if s not in common
    ]


def assumptions(plan: "FleetPlan") -> list[str]:
    question = plan._question
    said = _by_kind(plan, [list(_of_kind(kind, plan._kept_to_the_data)) for kind in plan._kinds])
    said.append(
        "A job is done at the start of its period, takes no time, and is done even if the unit has just failed."
        + " So plan again before each period." * (question.periods > 1)
    )
    said.append(
        "Only costs within the horizon count. Failures are not paid from the budget, and need none of the crew."
    )
    return said + [on_discount(question.discount, _time_unit(plan))] * bool(question.discount)


def _cautions(plan: "FleetPlan", number: int) -> Iterator[str]:
    kind, (rows, options, counts) = plan._kinds[number], plan._chosen(number)
    (longest, limited), data = kind.covered, kind.fit.data
    span = forecasts.length_of(float(f"{longest:.3g}"), data)
    if (beyond := kind.spans[rows, options] > TRIAL * longest).any():
        why = " The limits do not allow a plan that avoids it." * bool(
            limited and not plan._kept_to_the_data and kind.too_long().any()
        )
        names = first_names(list(dict.fromkeys(kind.service.names[kind.units[rows[beyond]]].tolist())))
        yield (
            f"Few on record went over {span} without a job, so failures are extrapolated for "
            f"{counted(round(counts @ beyond), 'unit')} that would go well past it: {names}.{why}"
        )
    if (idle := kind.service.counts[kind.units] @ (kind.spans[:, 0] > TRIAL * longest)) > counts @ beyond:
        also = ", and that of going on as before may be" * limited
        yield (
            f"With no jobs, {counted(round(idle), 'unit')} would go well past {span}. So the cost of doing nothing is "
            f"extrapolated{also}; and so is each saving."
        )
    renewed = kind.failures[0][:, np.flatnonzero(kind.options[1][:, 0])[0]]
    pays = not kind.of_parts or np.any(kind.amounts[kind.units, 0, 0] < kind.failure_cost[kind.units])
    if pays and np.average(renewed, weights=kind.service.counts[kind.units]) < BRIEF and not plan._worth[:, 0].any():
        yield (
            "The horizon is short beside a unit's life, and a job gets no credit for the failures that it prevents "
            "later. So the plan may do too little. Plan a longer horizon in more periods, and act on the first."
        )
    yield from kind.basis.draws.notes
    yield from cautions(kind.fit)


def notes(plan: "FleetPlan") -> list[str]:
    said = _by_kind(plan, [list(_cautions(plan, n)) for n in range(len(plan._kinds))])
    if plan._left_out:
        said.insert(0, f"These groups have no estimate, and are left out: {first_names(plan._left_out)}. See pool=.")
    own, before, _ = plan._totals
    if before is not None and before.cost.estimate < own.cost.estimate:
        said.insert(
            0, "Going on as before costs less than this plan: it is not held to the limits, nor to the periods' starts."
        )
    if any("pm" in kind.jobs for kind in plan._kinds) and plan._question.periods > EVERY_SIMULATED:
        said.append(
            f"With over {EVERY_SIMULATED} periods, only single PMs and some even steps are tried, so fewer periods may "
            "do as well."
        )
    if plan.gap > WIDE_GAP:
        said.append("The gap is wide. Its bound lets jobs be split, so where a period holds few it may not be reached.")
    return said
