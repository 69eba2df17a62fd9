"""A fleet's plan as a page."""

from functools import partial
from typing import TYPE_CHECKING

from ..plot.plans import budget, work
from ..report.page import MOST_ROWS, Finding, KeyFigure, Page, scope_of
from ..results.summary import Grid
from . import words

if TYPE_CHECKING:
    from .result import FleetPlan


def page_of(plan: "FleetPlan") -> Page:
    said, (own, before, nothing), kinds = list(words.sentences(plan)), plan._totals, plan._kinds
    figures = [KeyFigure("Jobs in the first period", f"{plan.by_period['jobs'][0]:,}")]
    for label, each in (("The plan's cost", own), ("Going on as before", before), ("Doing nothing", nothing)):
        if each is not None:
            cost, lower, upper = map(words.money, each.cost)
            figures.append(KeyFigure(label, cost, f"{lower} to {upper}"))
    findings = [
        Finding("What should we do?", "", " ".join(said)),
    ]
    method = [f"{k.name or 'The fit'}: {k.fit._description.title}, from {scope_of(k.fit.data)}" for k in kinds]
    method.append(
        "Each unit's expected failures under each calendar of jobs come from its forecast. HiGHS chose among them."
    )
    drawings = [partial(work, plan), partial(budget, plan)]
    subject = " ".join(f"{kind.name}: {scope_of(kind.fit.data)}" for kind in kinds[:8]) if len(kinds) > 1 else ""
    return Page(
        "A plan for the fleet",
        kinds[0].fit.data,
        findings,
        figures,
        drawings,
        plan.notes,
        [Grid("What the plan assumes", ["assumption"], [[each] for each in plan.assumptions]), *plan._grids(MOST_ROWS)],
        method,
        subject=subject,
    )
