"""Pictures of beliefs and decisions."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ..arrays import Numbers
from ..data import Events
from ..data.calendar import as_recorded
from ..decisions.accounting import PLAIN, Accounting
from ..decisions.advice import act_of
from ..decisions.maintenance import Plan, best_interval, cost_rate
from ..decisions.posterior import PowerLawPosterior
from ..decisions.practice import practice_in
from ..decisions.repair import Repair
from ..errors import InputError
from ..laws import recurrence
from ..models.base.model import Model
from ..models.wrappers.stated import Stated, model_at
from ..results.result import Fit
from ..wording import shown
from .style import COLOURS, DATA, FITTED, MARKED, age_label, axes, band


def _require_one(value: Numbers, what: str) -> None:
    if np.ndim(value):
        raise InputError(f"this figure needs one {what}, not a fleet's")


def belief(prior: PowerLawPosterior, posterior: PowerLawPosterior | None = None, ax: Axes | None = None) -> Axes:
    """The density of the shape before and after the data.

    Args:
        prior: The belief before.
        posterior: The belief after.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    ax = axes(ax, "Belief about the shape", "shape (above 1, the system deteriorates)", "density")
    drawn = [(prior, "prior", DATA)]
    if posterior is not None:
        drawn.append((posterior, "posterior", FITTED))
    for each, _, _ in drawn:
        _require_one(each.belief.count, "posterior")
    ends = np.array([(each.shape_mean, each.shape_sd) for each, _, _ in drawn]) @ [[1, 1], [-4.5, 4.5]]
    b = np.linspace(max(ends.min(), 1e-3), ends.max(), 600)
    for each, label, colour in drawn:
        ax.plot(b, each.shape_pdf(b), color=colour, label=label)
        ax.fill_between(b, each.shape_pdf(b), color=colour, alpha=0.12)
    ax.legend(frameon=False)
    return ax


def history(
    data: Events,
    prior: PowerLawPosterior,
    posterior: PowerLawPosterior,
    ax: Axes | None = None,
    *,
    until: float | None = None,
) -> Axes:
    """A log's failures per unit, over what the beliefs before and after it expect, with 90% bands on that mean.

    Args:
        data: The log.
        prior: The belief before.
        posterior: The belief after.
        ax: Where to draw; new axes by default.
        until: The age to which to carry the beliefs on.

    Returns:
        The axes.
    """
    curve = recurrence.mean_cumulative(data.cut_at_replacements()[0])
    ax = axes(ax, "The failures so far, and what the beliefs expect", age_label(data), "failures per unit")
    ages = np.linspace(curve.first_time, max(until or 0, curve.last_time), 17)[1:]
    for each, label, colour in ((prior, "prior", COLOURS[4]), (posterior, "posterior", FITTED)):
        _require_one(each.belief.count, "posterior")
        wide, middle = (np.asarray(each.failures_interval(curve.first_time, ages, level)) for level in (0.9, 1e-6))
        band(ax, ages, [middle[:, 0], *wide.T], f"{label}: median, and 90% band", colour)
    t = np.unique([curve.first_time, curve.last_time, *curve.time[:: max(1, len(curve.time) // 1000)]])
    ax.step(t, curve(t), where="post", color=DATA, label="data")
    ax.set_ylim(0, 1.1 * max(wide[-1, 1], curve(t)[-1]))
    ax.legend(frameon=False, loc="upper left")
    return ax


def loss(repair: Repair, before: Repair | None = None, ax: Axes | None = None) -> Axes:
    """Expected loss against the thoroughness of the repair, beside the same `before` the data.

    Args:
        repair: A decision.
        before: The one that the prior alone gives.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    ax, reduction = axes(ax, "Expected loss", "cut in the rate of failures", "loss"), np.linspace(0, 1, 201)
    after = "after the data" if before else "loss"
    for each, label, colour in ((before, "before the data", DATA), (repair, after, FITTED)):
        if each is not None:
            _require_one(each.loss, "decision")
            ax.plot(reduction, each.loss_at(reduction), color=colour, label=f"{label}: best at {each.reduction:.2f}")
            ax.plot(each.reduction, each.loss, "o", color=colour)
    ax.legend(frameon=False)
    return ax


def cost(
    source: Model | Fit,
    planned_cost: float,
    failure_cost: float,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    covariates: Stated | None = None,
) -> Axes:
    """The long-run cost rate against the interval between planned acts, for a model or a fit.

    Args:
        source: A filled model, or a fit.
        planned_cost: The cost of one planned act.
        failure_cost: The cost of one failure.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        covariates: As for `best_interval`.

    Returns:
        The axes.
    """
    plan = best_interval(source, planned_cost, failure_cost, level, covariates=covariates)
    return cost_of_plan(plan, source, (planned_cost, failure_cost), level, ax, covariates)


def cost_of_plan(
    plan: Plan,
    source: Model | Fit,
    costs: tuple[float, float],
    level: float,
    ax: Axes | None = None,
    covariates: Stated | None = None,
    accounting: Accounting = PLAIN,
) -> Axes:
    """`cost`, where the plan has been worked out already."""
    _require_one(plan.interval, "model")
    model = source.model if isinstance(source, Fit) else source
    model = model_at(model, covariates) if covariates else model
    centre = plan.interval if np.isfinite(plan.interval) else model.life().quantile(0.63)
    today, seen = np.inf, np.inf
    if isinstance(source, Fit):
        today, seen = np.ravel(practice_in(as_recorded(source._fitted.data), source._fitted.groups, act_of(source)))
    intervals = np.linspace(
        min(centre, seen, today) / 5, min(max(4 * centre, np.nan_to_num(today, posinf=0)), seen), 120
    )
    title = "Long-run cost" + ", at the intervals that the data can speak for" * bool(intervals[-1] == seen)
    x_label = age_label(source.data, "interval") if isinstance(source, Fit) else "interval"
    ax = axes(ax, title, x_label, f"{'downtime' if costs[0] is None else 'cost'} per unit of time")
    rate = partial(
        cost_rate, source, intervals, covariates=covariates, discount=accounting.discount, averaged=accounting.averaged
    )
    down = 0.0 if accounting.downtimes is None else rate(*accounting.downtimes)
    ax.plot(intervals, down if costs[0] is None else rate(*costs) / (1 + down), color=FITTED)
    if plan.never and not isinstance(source, Fit):
        ax.set_title("Long-run cost: planned work never pays", loc="left")
        ax.axhline(float(plan.cost_rate), color=MARKED, linestyle="--", label="never")
    elif plan.interval <= seen:
        ax.plot(plan.interval, plan.cost_rate, "o", color=MARKED, label=f"best: {shown(float(plan.interval), 3)}")
    if np.isfinite(today):
        ax.axvline(today, color=DATA, linestyle=":", label=f"today: {shown(today, 3)}")
    if plan.lower is not None and plan.upper is not None and plan.interval <= seen:
        upper = min(float(plan.upper), float(intervals[-1]))
        ax.axvspan(float(plan.lower), upper, color=MARKED, alpha=0.1, label=f"{level:.0%} interval")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    return ax
