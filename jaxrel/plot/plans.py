"""Pictures of a fleet's plan."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..errors import InputError
from .style import DATA, FITTED, MARKED, axes

if TYPE_CHECKING:
    from ..planning.result import FleetPlan

MOST_LABELLED, IN_FULL = 12, "{x:,.10g}"


def work(plan: "FleetPlan", ax: Axes | None = None) -> Axes:
    """What each period's jobs use, beside the limit that matters more: the budget, or the crew.

    Args:
        plan: The result of `jaxrel.plan`.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    table = plan.by_period
    crew = np.dot(table["capacity_worth"], table["hours"]) > np.dot(table["budget_worth"], table["spent"])
    used, limit, label = ("hours", "capacity", "hours of the crew") if crew else ("spent", "budget", "cost of the jobs")
    ax = axes(ax, "Planned work by period", "period", label)
    bars = ax.bar(table["period"], table[used], color=FITTED, label="used")
    if table.height <= MOST_LABELLED:
        ax.bar_label(bars, [f"{n:,} jobs" if n else "" for n in table["jobs"]], padding=2, fontsize=8)
    if table[limit].null_count() < table.height:
        edges = np.arange(table.height + 1) + 0.5
        ax.stairs(table[limit].fill_null(np.nan), edges, baseline=None, color=MARKED, label=limit)
    ax.yaxis.set_major_formatter(IN_FULL)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(y=0.25)
    ax.legend(frameon=False, ncols=2, loc="upper right")
    return ax


def budget(plan: "FleetPlan", ax: Axes | None = None) -> Axes:
    """The expected cost of jobs and failures, against the budget for jobs.

    Args:
        plan: The result of `jaxrel.plan`.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    table = plan.cost_by_budget().drop_nulls()
    if not table["budget"].max():
        raise InputError("the plan has no budget, and spends nothing")
    ax, own = (
        axes(ax, "Cost against budget", "budget over the horizon", "cost of jobs and failures"),
        table.filter(share=1.0)["budget"],
    )
    ax.plot(table["budget"], table["cost"], "o-", color=FITTED, markersize=3, label="the best that each allows")
    cost, lower, upper = plan.cost
    errors = [[max(cost - lower, 0)], [max(upper - cost, 0)]]
    ax.errorbar(own, [cost], errors, fmt="o", color=MARKED, label=f"this plan, with its {plan.level:.0%} range")
    if (before := plan._totals[1]) is not None:
        ax.plot(before.planned_cost, before.cost.estimate, "s", color=DATA, label="as before")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter(IN_FULL)
    ax.locator_params(axis="x", nbins=6)
    ax.legend(frameon=False)
    return ax
