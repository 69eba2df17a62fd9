"""Pictures of repairable units."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.result import Fit
from ..data import Events
from ..data.kinds import END, FAILURE, PM, REPLACE, START
from ..errors import InputError
from ..laws import nonparametric
from ..models.brown_proschan import BrownProschan
from ..models.markov_switching import MarkovSwitching
from ..models.power_law import PowerLaw
from .style import COLOURS, DATA, FITTED, MARKED, age_label, axes, band, single, text


def mean_cumulative(source: Events | Fit, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Mean failures per unit against age, with robust bands; and the fitted curve of a power-law fit."""
    data = source.data if isinstance(source, Fit) else source
    curve = nonparametric.mean_cumulative(data, level)  # type: ignore[arg-type]
    ax = axes(ax, "Mean cumulative failures", age_label(data), "failures per unit")
    t = np.unique(np.concatenate([[0, curve.last_time], curve.time[:: max(1, len(curve.time) // 1000)]]))
    estimate, lower, upper = curve.interval(t)
    ax.fill_between(t, lower, upper, step="post", color=DATA, alpha=0.12, linewidth=0)
    ax.step(t, estimate, where="post", color=DATA, linewidth=1, label="data" + f", {level:.0%} band" * (data.size > 1))
    if (
        isinstance(source, Fit)
        and source.by is None
        and isinstance(source.model, PowerLaw)
        and source.status == "converged"
    ):
        t = np.linspace(0, curve.last_time, 200)
        band(ax, t, source.interval(lambda model: model.expected_failures(0.0, t), level, "log"), "power law")
    ax.legend(frameon=False)
    return ax


def timeline(fit: Fit, unit: object = None, ax: Axes | None = None) -> Axes:
    """One unit's history (default: the one with most events), with its hidden causes or the outcomes of its PMs."""
    if not isinstance(fit.data, Events):
        raise InputError("a timeline needs a fit to Events")
    found = (
        np.flatnonzero(fit.data.units == str(unit))
        if unit is not None
        else np.argsort(-np.diff(fit.data.offsets), kind="stable")
    )
    if not len(found):
        raise InputError(f"there is no unit {str(unit)!r}")
    data = fit.data.take(found[:1])
    model = single(fit if fit.by is None else fit._one(int(fit._fitted.groups.of_units()[found[0]]))).model
    age, kind, title = data.ages(), data.kind, f"Unit {data.units[0]}"
    if isinstance(model, MarkovSwitching):
        ax = axes(ax, f"{title}: the cause of each gap", age_label(data), "probability")
        chances = model.smooth(data)[0]
        ends = np.flatnonzero(chances.sum(axis=1) > 0)
        edges, below = np.append(age[0] * (kind[0] == START), age[ends]), np.zeros(len(ends))
        names = [*data.labels.causes, *(f"cause {n}" for n in range(len(data.labels.causes), model.states))]
        for state, mean in enumerate(model.lifetime.mean()):
            above, label = below + chances[ends, state], text(f"{names[state]} (mean life {mean:.3g})")
            ax.stairs(above, edges, baseline=below, fill=True, color=COLOURS[state % 6], alpha=0.65, label=label)
            below = above
    elif isinstance(model, BrownProschan):
        ax, chances = (
            axes(ax, f"{title}: what renewed it", age_label(data), "probability of a renewal"),
            model.smooth(data)[0],
        )
        for code, colour, label in (
            (PM, FITTED, "PM"),
            (REPLACE, COLOURS[2], "replacement"),
            (FAILURE, MARKED, "repair"),
        ):
            if np.any(rows := (kind == code) & ((code != FAILURE) | (model.perfect_repair > 0))):
                ax.vlines(age[rows], 0, chances[rows], color=colour)
                ax.plot(age[rows], chances[rows], "o", color=colour, label=label)
    else:
        raise InputError("a timeline needs a markov-switching or brown-proschan fit without covariates")
    for code, marker, label in ((FAILURE, "x", "failure"), (END, "|", "end")):
        if np.any(kind == code):
            ax.plot(age[kind == code], np.full(np.sum(kind == code), -0.05), marker, color=DATA, label=label)
    ax.set(ylim=(-0.1, 1.05), xlim=(0, 1.03 * age[-1]))
    ax.legend(frameon=False, ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.15))
    return ax
