"""A plan in sentences."""

import numpy as np

from ..data import Data, Events
from ..data.kinds import PM
from ..results.result import Fit
from ..wording import roughly, rounded, shown, unit_of
from .advice import Advice

ACTS = {"pm": "Do a PM every", "overhaul": "Overhaul every", "replacement": "Replace at age"}
WORK = {"pm": "PMs", "overhaul": "overhauls", "replacement": "planned replacement"}
PRICED = "That takes the planned cost to be that of an overhaul which makes a unit as good as new."
TRIAL = 1.25  # times the longest interval seen


def length(value: float, data: Data) -> str:
    return shown(float(f"{value:.3g}"), 3) + unit_of(data)


def as_now(policy: str, today: float, data: Data) -> str:
    if np.isinf(today):
        return f"Go on without {WORK[policy]}."
    return f"Keep the {WORK[policy]} as they are, about every {length(today, data)}."


def _beyond_the_data(advice: Advice, data: Data) -> str:
    today, longest = (float(each[0]) for each in advice.today)
    seen, trial = length(longest, data), roughly(TRIAL * longest) + unit_of(data)
    if np.isinf(today):
        return (
            f"{as_now(advice.policy, today, data)} By the model, that does not pay at any age up to {seen}, "
            "beyond which too few have been seen. It may pay later, so look again as more pass that age."
        )
    return (
        f"Keep the interval between {WORK[advice.policy]} at least as long as now, about {length(today, data)}. The "
        f"model favours a longer one than the data show, which hardly pass {seen}; wear may begin just beyond. Before "
        f"any change, run a trial: put a few units on {trial}, and compare them."
    )


def _saving(advice: Advice, data: Data) -> str:
    today, (estimate, lower, upper) = advice.today.interval[0], (float(each[0]) for each in advice.saving)
    if np.isnan(estimate):
        return ""
    against = f"today's {WORK[advice.policy]}, about every {length(today, data)}"
    if np.isinf(today):
        oldest = f"what a unit's failures cost at age {length(advice.today.longest[0], data)} without overhauls"
        idle = "running until failure" if advice.discount else oldest
        against = idle if isinstance(data, Events) else "running parts until they fail"
    bounds = f" ({round(lower, 2) + 0:.0%} to {upper:.0%})" * bool(np.isfinite(lower + upper))
    doubt = " The data cannot show that it is any better, so try it on a few units first." * (lower < 0)
    of_what = "" if advice.priced else " of the downtime"
    return f"That saves {round(estimate, 2) + 0:.0%}{bounds}{of_what} over {against}.{doubt}"


def plan_in_words(fit: Fit, advice: Advice, level: float) -> str:
    plan, data = advice.best, fit.data
    if fit.by is not None:
        return (
            f"The best interval for each group, with {level:.0%} bounds; inf means none. Where that lies past the "
            "longest interval seen, the one advised is today's."
        )
    if np.isnan(plan.interval):
        return "The data give no estimate, so there is no plan."
    if not advice.followed[0]:
        return _beyond_the_data(advice, data)
    best, lower, upper = (each + unit_of(data) for each in rounded([plan.interval, plan.lower, plan.upper]))  # type: ignore[list-item]
    bounds = f"{lower} to {upper}"
    if not plan.upper <= advice.today.longest[0]:  # type: ignore[operator]
        bounds = f"from {lower} to beyond {length(advice.today.longest[0], data)}, which few have passed"
    cost, per = shown(float(plan.cost_rate), 3), (data.labels.age_unit or "unit of time").removesuffix("s")
    each = " for each unit" * (isinstance(data, Events) and data.size > 1)
    outcomes = [
        f"at {'an equivalent' if advice.discount else 'a long-run'} cost of {cost} per {per}{each}"
    ] * advice.priced
    outcomes += [] if plan.availability is None else [f"for an availability of {100 * plan.availability:.5g}%"]
    said = [f"{ACTS[advice.policy]} {best} ({level:.0%} bounds: {bounds}), {' and '.join(outcomes)}."]
    said += [_saving(advice, data), PRICED * (advice.policy == "overhaul")]
    said += ["The log's PMs are not that, and are left out of the cost." * (said[-1] != "" and data.holds(PM))]
    return " ".join(filter(None, said))
