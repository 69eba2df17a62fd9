"""What covariates do."""

import numpy as np
from matplotlib.axes import Axes

from ..data import Lifetimes
from ..errors import InputError
from ..inference.bounds import Request
from ..inference.quantities import OfLife
from ..models.wrappers.design import numbers_in
from ..models.wrappers.regression import regression_in
from ..models.wrappers.stated import Stated
from ..models.wrappers.terms import COMPARISONS, LOGGED, OF_CALENDAR, THERMAL, Variable
from ..results.result import Fit
from .style import DATA, FITTED, MARKED, age_label, axes, band, log_x, single, text

MOST_ROWS, MOST_POINTS, STRESSES = 40, 2000, 9


def effects(fit: Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto") -> Axes:
    """The ratios of `Fit.effects`, with their bounds.

    Args:
        fit: A converged fit with covariates.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    table = single(fit).effects(level, method)
    title = "What each change does" + f" (the first {MOST_ROWS} of {table.height})" * (table.height > MOST_ROWS)
    table, what = table.head(MOST_ROWS), "life" if table["of"][0] == "life" else "the hazard"
    ax = axes(ax, title, f"factor on {what}, with {level:.0%} {table['method'][0]} intervals", "")
    found, rows = table.select("ratio", "lower", "upper").to_numpy(), -np.arange(table.height)
    finite = np.append(found[np.isfinite(found) & (found > 0)], 1.0)
    ends = finite.min() / 1.3, finite.max() * 1.3  # an infinite bound runs to the edge
    ax.hlines(rows, *np.clip(found[:, 1:], *ends).T, color=FITTED)
    ax.plot(np.clip(found[:, 0], *ends), rows, "o", color=FITTED)
    ax.axvline(1.0, color=DATA, linewidth=1)
    ax.set_yticks(rows, [text(f"{term}: {change}") for term, change in table.select("term", "change").rows()])
    ax.set(xlim=ends, ylim=(rows[-1] - 0.6, 0.6))
    log_x(ax)
    return ax


def _stress_of(fit: Fit, name: str | None) -> Variable:
    model, data = regression_in(single(fit, Lifetimes).model), fit.data
    if model is None or not isinstance(data, Lifetimes) or data.part is not None:
        raise InputError("this figure needs lives with a covariate that does not change")
    design = model._design
    smooth = [v for v in design.variables if not design.levels_in(v) and v.function not in (*COMPARISONS, *OF_CALENDAR)]
    wanted = design.columns if name is None else design.spelled({name: None})
    if len({each.column for each in smooth if each.column in wanted}) != 1:
        raise InputError("this figure needs one column of numbers; name it with stress=")
    return next(each for each in smooth if each.column in wanted)


def life_stress(
    fit: Fit,
    use: Stated | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
    *,
    stress: str | None = None,
    method: str = "auto",
) -> Axes:
    """B10 with its band, and B50 and B90, against a stress, over the data. On its axes the fitted law is straight.

    Args:
        fit: A converged fit of lives with covariates.
        use: The conditions of use, by column. The lines reach out to its stress, and hold for its other covariates.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        stress: The column, if there are several of numbers.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    variable, data = _stress_of(fit, stress), fit.data
    assert isinstance(data, Lifetimes) and (model := regression_in(fit.model)) is not None
    name, use = variable.column, model._design.spelled(use or {})
    seen = numbers_in(data.labels.column(name), name)
    ends = np.append(seen, [float(use[name])] if name in use else [])
    stresses = (np.geomspace if variable.function in LOGGED else np.linspace)(ends.min(), ends.max(), STRESSES)
    settings = np.array([fit.model.setting(use | {name: each}, ()) for each in stresses])
    others = " (other covariates fixed)" * (len(model._design.columns) > 1)
    ax = axes(ax, f"Life against {name}{others}", name, age_label(data, "life"))

    def lives(percent: float, method: str) -> np.ndarray:
        arguments = np.column_stack([np.full(STRESSES, percent / 100), settings])
        return np.array(
            fit._bounds(OfLife("quantile", False, settings.shape[1]), arguments, Request(level, method, simulated_at=3))
        )

    band(ax, stresses, lives(10, method), f"B10, with a {level:.0%} band")
    for percent, style in ((50, "--"), (90, ":")):
        ax.plot(stresses, lives(percent, fit._errors.quickest)[0], style, color=FITTED, label=f"B{percent}")
    for failed, marker, label in ((True, "o", "failed"), (False, "^", "still working")):
        if len(rows := np.flatnonzero((data.failed == failed) & (data.unit_ends() > 0))):
            rows = rows[:: -(-len(rows) // MOST_POINTS)]
            ax.plot(
                seen[rows],
                data.unit_ends()[rows],
                marker,
                color=DATA,
                markersize=4,
                fillstyle="full" if failed else "none",
                label=label,
            )
    if name in use:
        ax.axvline(float(use[name]), color=MARKED, linewidth=1, label="in use")
    ax.set_yscale("log")
    if variable.function in LOGGED:
        log_x(ax)
    elif variable.function in THERMAL:
        zero, size = variable.kelvins(np.float64(0)), np.diff(variable.kelvins(np.arange(2.0)))[0]  # type: ignore[arg-type]
        ax.set_xscale("function", functions=(lambda t: -1 / variable.kelvins(t), lambda x: (-1 / x - zero) / size))
    ax.legend(frameon=False)
    return ax
