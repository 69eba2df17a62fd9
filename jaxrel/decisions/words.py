"""A plan in a sentence."""

import numpy as np

from ..data import Lifetimes
from ..results.result import Fit
from ..wording import rounded, shown, unit_of
from .maintenance import Plan

ACTS = {"pm": "Do a PM every", "overhaul": "Overhaul every", "replacement": "Replace at age"}


def policy_of(fit: Fit) -> str:
    """The one that `jaxrel decide` has for this fit."""
    if isinstance(fit.data, Lifetimes):
        return "replacement"
    return "pm" if "useless" in fit._fitted.model.special_cases() else "overhaul"


def plan_in_words(fit: Fit, plan: Plan, level: float) -> str:
    if fit.by is not None:
        return f"The best interval for each group, with {level:.0%} bounds; inf means never."
    if np.isnan(plan.interval):
        return "The data give no estimate, so there is no plan."
    ends = rounded([plan.interval, plan.lower, plan.upper])  # type: ignore[list-item]
    best, lower, upper = ("never" if each == "infinity" else each + unit_of(fit.data) for each in ends)
    act = ACTS["overhaul" if fit.model.policy().note else policy_of(fit)]
    act = "Never: planned work does not pay" if plan.never else f"{act} {best}"
    per = (fit.data.labels.age_unit or "unit of time").removesuffix("s")
    cost = shown(float(plan.cost_rate), 3)
    return f"{act} ({level:.0%} bounds: {lower} to {upper}), at a long-run cost of {cost} per {per}."
