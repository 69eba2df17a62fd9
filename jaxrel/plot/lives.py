"""A fitted law over the data's own estimate."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from ..analysis.result import Fit
from ..data import Lifetimes
from ..data.table import evolve
from ..inference.bounds import Request
from ..inference.quantities import OfLife
from ..laws.nonparametric import EmpiricalLaw, kaplan_meier, nelson_aalen
from ..special import logit, normal_quantile
from .style import DATA, FITTED, MARKED, age_label, axes, band, log_x, single

POINTS, BOUND_POINTS = 200, 12
PAPERS: dict[str, Callable] = {"lognormal": np.vectorize(normal_quantile), "loglogistic": logit}


def _points(data: Lifetimes) -> tuple[Lifetimes, str]:
    """For the picture only, a failure in an interval stands at the interval's end."""
    if not data.intervals.any():
        return data, "Kaplan-Meier"
    return evolve(data, time=data.upper, upper=None), "Kaplan-Meier (failures at interval ends)"


def _thinned(curve: EmpiricalLaw) -> np.ndarray:
    return np.unique(np.linspace(0, len(curve.time) - 1, 600).astype(int))


def _curve(fit: Fit, what: str, t: np.ndarray, level: float, method: str) -> np.ndarray:
    """The estimate with its bounds. Costly bounds are found at a few ages, and their ratios to it interpolated."""
    quantity, request, aged = OfLife(what), Request(level, method), t[t > 0]
    if (fit._errors.best_method[0] if method == "auto" else method) in ("wald", "robust"):
        return np.array(fit._bounds(quantity, t, request))
    knots = np.unique([*np.geomspace(aged[0], t[-1], BOUND_POINTS // 2), *np.linspace(t[-1] / 8, t[-1], BOUND_POINTS)])
    with np.errstate(all="ignore"):
        found = np.log(fit._bounds(quantity, knots, request))
        ratios = [
            np.interp(np.log(t), np.log(knots), np.clip(np.nan_to_num(each - found[0]), -50, 50)) for each in found
        ]
    return fit._errors.estimates(quantity, t)[0] * np.exp(ratios)


def _hides_failures(fit: Fit) -> bool:
    return fit.model.reported_by(1.0) is not None


def _label(fit: Fit, level: float, method: str) -> str:
    method = fit._errors.best_method[0] if method == "auto" else method
    average = " at the average covariates" if fit.data.covariates is not None else ""
    return f"{'true life' if _hides_failures(fit) else 'fit'}{average}, {level:.0%} {method} band"


def probability(fit: Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto") -> Axes:
    """A probability plot, on the family's own paper (Weibull paper for those that have none).

    Args:
        fit: A converged fit.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    data, name = _points(single(fit, Lifetimes).data)  # type: ignore[arg-type]
    family = fit._description.paper
    paper = PAPERS.get(family, lambda p: np.log(-np.log1p(-p)))
    ax = axes(
        ax,
        f"{family.capitalize() if family in PAPERS else 'Weibull'} probability plot",
        age_label(data),
        "share failed",
    )
    curve: EmpiricalLaw = kaplan_meier(data)
    keep = _thinned(curve)[curve.time[_thinned(curve)] > 0]
    shares = (1 - (curve.estimate + np.append(1.0, curve.estimate[:-1])) / 2)[keep]
    t = np.geomspace(curve.time[keep][0] / 1.5, curve.last_time * 1.2, POINTS)
    ax.plot(curve.time[keep], paper(shares), "o", color=DATA, markersize=3.5, label=name)
    if (reported := fit.model.reported_by(t)) is not None:
        ax.plot(t, paper(reported), color=FITTED, label="fit to the reported failures")
    else:
        band(
            ax,
            t,
            paper(np.clip(-np.expm1(-_curve(fit, "cumulative_hazard", t, level, method)), 1e-12, 1 - 1e-12)),
            _label(fit, level, method),
        )
    low, high = paper(shares.min()) - 0.7, paper(shares.max()) + 0.7
    ticks = np.array([1e-6, 1e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.95, 0.999])
    ax.set_yticks(paper(ticks), [f"{100 * p:g}%" for p in ticks])
    ax.set_ylim(low, high)
    log_x(ax)
    ax.legend(frameon=False)
    return ax


def survival(fit: Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto") -> Axes:
    """Fitted reliability with its band, over the Kaplan-Meier estimate.

    Args:
        fit: A converged fit.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    data, name = _points(single(fit, Lifetimes).data)  # type: ignore[arg-type]
    ax, curve = axes(ax, "Reliability", age_label(data), "share still working"), kaplan_meier(data, level)
    keep, t = _thinned(curve), np.linspace(0, curve.last_time, POINTS)
    steps = np.concatenate([[0], curve.time[keep], [curve.last_time]])
    estimate, lower, upper = curve.interval(steps)
    ax.fill_between(steps, lower, upper, step="post", color=DATA, alpha=0.1, linewidth=0)
    ax.step(steps, estimate, where="post", color=DATA, linewidth=1, label=name)
    band(ax, t, np.exp(-_curve(fit, "cumulative_hazard", t, level, method)), _label(fit, level, method))
    if (reported := fit.model.reported_by(t)) is not None:
        ax.plot(t, 1 - reported, "--", color=MARKED, label="share with no report")
    ax.legend(frameon=False)
    return ax


def hazard(fit: Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto") -> Axes:
    """The fitted hazard with its band, over the Nelson-Aalen estimate averaged between quantiles of the failures.

    Args:
        fit: A converged fit.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    data, _ = _points(single(fit, Lifetimes).data)  # type: ignore[arg-type]
    ax, curve = axes(ax, "Hazard", age_label(data), "failures per part and unit of age"), nelson_aalen(data)
    t = np.linspace(0, curve.last_time, POINTS + 1)[1:]
    fitted = _curve(fit, "hazard", t, level, method)
    band(ax, t, fitted, _label(fit, level, method))
    bins = int(np.clip(np.sqrt(len(curve.time)), 1, 20))
    edges = np.unique(np.append(0.0, curve.time[np.linspace(0, len(curve.time), bins + 1)[1:].astype(int) - 1]))
    rates = np.diff(curve(edges)) / np.diff(edges)
    ax.stairs(rates, edges, baseline=None, color=DATA, label="reports" if _hides_failures(fit) else "data")
    ax.set_ylim(0, 1.4 * max(np.nanquantile(fitted[0], 0.97), np.quantile(rates, 0.85) if len(rates) else 0))
    ax.legend(frameon=False)
    return ax
