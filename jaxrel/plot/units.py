"""Pictures of repairable units."""

from collections.abc import Hashable
from typing import cast

import numpy as np
from jax import Array
from matplotlib.axes import Axes

from ..data import Events
from ..data.calendar import as_recorded
from ..data.cuts import entry_ages, truncated
from ..data.kinds import END, FAILURE, INSPECTION, PM, REPLACE
from ..errors import InputError
from ..inference.replication import copies_of_log
from ..laws import recurrence
from ..models.base.model import Model
from ..models.base.narration import Timeline, Trace
from ..models.repairable.online import chances_now
from ..results.health import up_to_today
from ..results.result import Fit
from ..wording import shown
from .style import COLOURS, DATA, age_label, axes, band, single, text

STRIPS = 60  # of time, in a picture of health
MOST_EVENTS = 80  # in a timeline, which is about as many as can be told apart


def _count_since(model: Model, t: np.ndarray) -> Array | None:
    counts = model.forecasting().mean_function(t)
    return None if counts is None else counts - counts[0]


def _simulated_mean(fit: Fit, t: np.ndarray) -> np.ndarray:
    """Of fleets drawn from the fit with the data's own design, for as long as they are watched."""
    log = copies_of_log(fit._fitted, int(np.clip(20_000 // fit.data.rows, 1, 200)), 0)
    curve = recurrence.mean_cumulative(cast(Events, as_recorded(log)))
    return np.where(t <= curve.last_time * (1 + 1e-9), curve(t), np.nan)


def mean_cumulative(
    source: Events | Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto", costs: bool = False
) -> Axes:
    """Mean failures per unit against age, with robust bands; and a fit's own curve over them.

    Args:
        source: A log, or a fit to one.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.
        costs: Whether to draw the log's costs in place of failures.

    Returns:
        The axes.
    """
    data = source.data if isinstance(source, Fit) else source
    curve = recurrence.mean_cumulative(data, level, costs=costs)  # type: ignore[arg-type]
    since = f" since age {shown(curve.first_time, 4)}" * (curve.first_time > 0)
    what = "cost" if costs else "failures"
    ax = axes(ax, f"Mean cumulative {what}", age_label(data), f"{what} per unit{since}")
    t = np.unique(np.concatenate([[curve.first_time, curve.last_time], curve.time[:: max(1, len(curve.time) // 1000)]]))
    estimate, lower, upper = curve.interval(t)
    ax.fill_between(t, lower, upper, step="post", color=DATA, alpha=0.12, linewidth=0)
    ax.step(t, estimate, where="post", color=DATA, linewidth=1, label="data" + f", {level:.0%} band" * (data.size > 1))
    t = np.linspace(curve.first_time, curve.last_time, 40)
    if isinstance(source, Fit) and source.by is None and source.status == "converged" and not costs:
        if source.model.forecasting().mean_function(t) is None:
            ax.plot(t, _simulated_mean(source, t), color=COLOURS[0], label="the model, under the same maintenance")
        else:
            bounds = source.interval(lambda model: _count_since(model, t), level, "log", method=method)
            band(ax, t, bounds, "the model")
    ax.legend(frameon=False)
    return ax


def fleet_difference(
    first: Events, second: Events, level: float = 0.95, ax: Axes | None = None, *, costs: bool = False
) -> Axes:
    """The first fleet's mean cumulative failures less the second's, with a pointwise band.

    Args:
        first: One fleet's log.
        second: That of other units.
        level: Of the band.
        ax: Where to draw; new axes by default.
        costs: Whether to draw the logs' costs in place of failures.

    Returns:
        The axes.
    """
    curve = recurrence.mean_cumulative_difference(first, second, level, costs=costs)
    title = f"The first fleet less the second, with a {level:.0%} band"
    ax = axes(ax, title, age_label(first), "cost per unit" if costs else "failures per unit")
    t = np.concatenate([[curve.first_time], curve.time[:: max(1, len(curve.time) // 1000)], [curve.last_time]])
    estimate, lower, upper = curve.interval(t)
    ax.fill_between(t, lower, upper, step="post", color=COLOURS[0], alpha=0.18, linewidth=0)
    ax.step(t, estimate, where="post", color=COLOURS[0])
    ax.axhline(0, color=DATA, linewidth=0.8)
    return ax


def _between(trace: Trace, first: float, last: float) -> Trace:
    """A band has one more edge than it has values."""
    start, stop = np.searchsorted(trace.age, first), np.searchsorted(trace.age, last, side="right")
    return trace._replace(
        age=trace.age[start:stop], value=trace.value[start : stop - len(trace.age) + len(trace.value)]
    )


def timeline(fit: Fit, unit: Hashable = None, ax: Axes | None = None) -> Axes:
    """One unit's history (default: the one with most events), with its health, its hidden causes, the outcomes of its
    PMs, or its virtual age. Of a long history it shows a typical stretch.

    Args:
        fit: A converged fit.
        unit: Its name.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    if not isinstance(fit.data, Events):
        raise InputError("a timeline needs a fit to Events")
    if unit is None:
        position = int(np.argmax(np.diff(fit.data.offsets)))
    elif str(unit) in fit.data.units:
        position = fit.data.units.tolist().index(str(unit))
    else:
        raise InputError(f"there is no unit {str(unit)!r}")
    data = cast(Events, fit._fitted.data).take(np.array([position]))
    model = single(fit if fit.by is None else fit._one(int(fit._fitted.groups.of_units()[position]))).model
    if (story := model.narrator().timeline(data)) is None:
        raise InputError("a timeline needs a model with something hidden, such as markov-switching, without covariates")
    age, kind, below = data.ages(), data.kind, np.zeros(())
    first, last, span = 0.0, age[-1], ""
    if len(age) > MOST_EVENTS:  # the stretch of the most usual length
        spans = age[MOST_EVENTS:] - age[:-MOST_EVENTS]
        start = int(np.argsort(spans, kind="stable")[len(spans) // 2])
        first, last, span = age[start], age[start + MOST_EVENTS], f", over {MOST_EVENTS} of its {len(age):,} events"
        story = Timeline(*story[:2], *([_between(each, first, last) for each in traces] for traces in story[2:]))  # type: ignore[arg-type]
        age, kind = (each[start : start + MOST_EVENTS + 1] for each in (age, kind))
    ax = axes(ax, f"Unit {data.units[0]}: {story.title}{span}", age_label(data), story.measure)
    for label, edges, heights, colour in story.bands:
        style: dict = {"color": COLOURS[colour % 6], "alpha": 0.65, "label": text(label)}
        ax.stairs(below + heights, edges, baseline=below + 0 * heights, fill=True, **style)
        below = below + heights
    for label, ages, heights, colour in (each for each in story.pins if len(each.age)):
        ax.vlines(ages, 0, heights, color=COLOURS[colour])
        ax.plot(ages, heights, "o", color=COLOURS[colour], label=text(label))
    for label, ages, heights, colour in story.lines:
        ax.plot(ages, heights, color=COLOURS[colour], label=text(label))
    top = max((each.value.max() for each in story.lines), default=1.0)
    planned = [(PM, "^", "PM")] * bool(story.lines or fit._description.health)
    planned += [(REPLACE, "s", "replacement")] * bool(fit._description.health)
    for code, marker, label in ((FAILURE, "x", "failure"), (END, "|", "end"), *planned):
        if np.any(kind == code):
            height = np.full(np.sum(kind == code), (-0.1 if code == PM else -0.04) * top)
            ax.plot(age[kind == code], height, marker, color=DATA, label=label, markersize=4 if len(age) > 30 else 6)
    if (grades := fit._description.grades) and np.any(inspected := kind >= INSPECTION):
        ax.plot(age[inspected], np.ones(inspected.sum()), "v", color=DATA, label="inspection", markersize=4)
        for moment, grade in zip(age[inspected], kind[inspected] - INSPECTION, strict=True):
            ax.text(
                moment,
                0.96,
                text(grades[grade]),
                ha="center",
                va="top",
                fontsize=7,
                rotation=90 * (len(grades[grade]) > 2),
            )
    ax.set(ylim=(-0.14 * top, 1.05 * top), xlim=(first, last + 0.03 * (last - first)))
    ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return ax


def health(fit: Fit, ax: Axes | None = None, *, most: int = 25) -> Axes:
    """The units most at risk, each with its health as it could be known through its record. See `timeline` for one.

    Args:
        fit: A converged fit of hidden health.
        ax: Where to draw; new axes by default.
        most: How many units.

    Returns:
        The axes.
    """
    names = single(fit).health()["unit"].head(most).to_list()
    if not names:
        raise InputError("no unit is in service")
    log, places = (
        up_to_today(cast(Events, fit.data)),
        {name: n for n, name in enumerate(cast(Events, fit.data).units.tolist())},
    )
    units = np.array([places[name] for name in names])
    ends, entries = log.unit_ends()[units], entry_ages(log)[units]
    edges = np.linspace(-np.max(ends - entries), 0, STRIPS + 1)
    ages = ends[:, None] + edges[1:]
    then = truncated(log, units.repeat(STRIPS), np.maximum(ages, entries[:, None]).ravel(), labelled=True)
    worn = 1 - np.asarray(chances_now(fit.model, then))[:, 0].reshape(ages.shape)
    ax = axes(ax, "Health over time, of the units most at risk", age_label(log, "time from today"), "")
    worn = np.ma.masked_where(ages < entries[:, None], worn)
    mesh = ax.pcolormesh(
        edges, np.arange(len(units) + 1) - 0.5, worn, cmap="YlOrRd", vmin=0, vmax=1, alpha=0.75, rasterized=True
    )
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label="chance of being past the healthiest state")
    shown_log = log.take(units)
    row, moment = shown_log.unit_of_rows(), shown_log.ages() - ends[shown_log.unit_of_rows()]
    for rows, marker, label in (
        (shown_log.kind == FAILURE, "x", "failure"),
        (shown_log.kind >= INSPECTION, "|", "inspection"),
    ):
        if rows.any():
            ax.plot(moment[rows], row[rows], marker, color=DATA, markersize=4, markeredgewidth=0.7, label=label)
    ax.set_yticks(np.arange(len(units)), list(map(text, names)), fontsize=7)
    ax.set_ylim(len(units) - 0.5, -0.5)
    ax.grid(False)
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return ax
