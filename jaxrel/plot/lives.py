"""A fitted law over the data's own estimate."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ..data import Lifetimes
from ..data.table import evolve
from ..errors import InputError
from ..inference.bounds import Request
from ..inference.levels import levels_in
from ..laws.nonparametric import EmpiricalLaw, first_entry, kaplan_meier, nelson_aalen
from ..laws.turnbull import turnbull
from ..models.wrappers.regression import regression_in
from ..models.wrappers.stated import Stated, in_words
from ..results.result import Fit
from .style import COLOURS, DATA, MARKED, age_label, axes, band, log_x, single, text

POINTS, BOUND_POINTS, SIMULATED_POINTS, MOST_LINES = 200, 12, 5, 12
PAPERS: dict[str, Callable] = {"lognormal": special.ndtri, "loglogistic": special.logit}


def _points(
    fit: Fit, data: Lifetimes, level: float = 0.95, without: tuple[str, ...] = (), at: Stated | None = None
) -> tuple[EmpiricalLaw, str]:
    if data.limit is not None:  # the data tell only the shape of the curve, so its height is the fit's
        curve, ends = kaplan_meier(data, level), np.array([first_entry(data), data.limit.max()])
        top, bottom = np.exp(
            -_curve(fit, "cumulative_hazard", np.minimum(ends, 1e300), level, fit._errors.quickest, without, at)[0]
        )
        heights = {name: bottom + (top - bottom) * vars(curve)[name] for name in ("estimate", "lower", "upper")}
        return replace(curve, **heights), "data, scaled to the fit's share within the limits"
    return (turnbull(data, level), "Turnbull") if data.intervals.any() else (kaplan_meier(data, level), "Kaplan-Meier")


def _lives(fit: Fit) -> Lifetimes:
    if single(fit, Lifetimes)._description.laws:
        raise InputError("with lags, the data have no estimate of the life by themselves; see plot.claims")
    return cast(Lifetimes, single(fit, Lifetimes).data)


def _thinned(curve: EmpiricalLaw) -> np.ndarray:
    return np.unique(np.linspace(0, len(curve.time) - 1, min(len(curve.time), 600)).round().astype(int))


def _curve(
    fit: Fit,
    what: str,
    t: np.ndarray,
    level: float,
    method: str,
    without: tuple[str, ...] = (),
    at: Stated | None = None,
) -> np.ndarray:
    """The estimate with its bounds. Costly bounds are found at a few ages, and their ratios to it interpolated."""

    def bounds(ages: np.ndarray, method: str) -> np.ndarray:
        request = Request(level, method, simulated_at=SIMULATED_POINTS)
        return np.array(fit._of_life(what, ages, request, None, at or {}, without))

    if fit._errors.from_draws or (fit._errors.best_method[0] if method == "auto" else method) in ("wald", "robust"):
        return bounds(t, method)
    early, late = np.geomspace(t[t > 0][0], t[-1], BOUND_POINTS // 2), np.linspace(t[-1] / 8, t[-1], BOUND_POINTS)
    knots = np.union1d(early, late)
    with np.errstate(all="ignore"):
        found = np.log(bounds(knots, method))
        log_ratios = np.clip(np.nan_to_num(found - found[0]), -50, 50)
        ratios = [np.interp(np.log(t), np.log(knots), each) for each in log_ratios]
    return bounds(t, "wald")[0] * np.exp(ratios)


def _hides_failures(fit: Fit) -> bool:
    return fit.model.forecasting().reported_by(1.0) is not None


def _label(fit: Fit, level: float, method: str) -> str:
    method = fit._errors.best_method[0] if method == "auto" else method
    average = " at the average covariates" if fit.data.covariates is not None else ""
    return f"{'true life' if _hides_failures(fit) else 'fit'}{average}, {level:.0%} {method} band"


class _Line(NamedTuple):
    name: str | None
    fit: Fit
    data: Lifetimes
    without: tuple[str, ...] = ()
    at: Stated | None = None  # covariates


def _by_level(fit: Fit) -> list[_Line]:
    """The levels that have failures, if the covariates take a few values."""
    data, lines = _lives(fit), []
    try:
        level, names = levels_in(fit._fitted), regression_in(fit.model)._design.columns  # type: ignore[union-attr]
        columns = {name: data.labels.column(name) for name in names}
    except InputError:
        return []
    for rows in (np.flatnonzero(level == each) for each in np.unique(level[data.failed & (data.counts > 0)])):
        at = {name: values[codes[rows[0]]] for name, (codes, values, _) in columns.items()}
        lines.append(_Line(in_words(at), fit, data.take(rows), at=at))
    return sorted(lines, key=lambda line: tuple((line.at or {}).values())) if len(lines) <= MOST_LINES else []


def _by_mode(fit: Fit) -> Iterator[_Line]:
    """Failures from other modes are survivors, and a masked one is shared among its candidates."""
    data, names, table = (
        _lives(fit),
        fit._fitted.model.failure_modes().names(),
        fit.probable_causes(method=fit._errors.quickest),
    )
    shares = 1.0 * fit._fitted.model.failure_modes().candidates(data)
    shares[table["row"], [names.index(name) for name in table["mode"]]] = table["estimate"].fill_nan(0)
    shares[shares < 0.01] = 0.0  # such points would lie far off the paper
    twice = data.take(np.tile(np.arange(data.size), 2), labelled=False)
    own = twice.failed & (np.arange(twice.size) < data.size)
    upper = None if twice.upper is None else np.where(own, twice.upper, twice.time)
    for name, share in zip(names, shares.T, strict=True):
        others = tuple(each for each in names if each != name)
        if share.any() and np.isfinite(fit.b_life(method=fit._errors.quickest, without=others, covariates={}).estimate):
            count = twice.counts * np.append(share, 1 - share)
            yield _Line(name, fit, evolve(twice, failed=own, upper=upper, count=count), others)


def _lines(fit: Fit) -> list[_Line]:
    if isinstance(fit, Fit) and fit.by is not None:
        if not 0 < len(chosen := np.flatnonzero(fit._fitted.converged)) <= MOST_LINES:
            raise InputError(f"this figure needs from 1 to {MOST_LINES} groups with a fit; choose one with fits[name]")
        return [_Line(each.group, each, _lives(each)) for each in map(fit._one, chosen.tolist())]
    modal = single(fit)._description.reads_causes and len(fit._fitted.model.failure_modes().names()) > 1
    return list(_by_mode(fit)) if modal else _by_level(fit) or [_Line(None, fit, _lives(fit))]


def _shares(cum_hazard: np.ndarray) -> np.ndarray:
    return np.clip(-np.expm1(-cum_hazard), 1e-12, 1 - 1e-12)


def probability(
    fit: Fit, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto", use: Stated | None = None
) -> Axes:
    """A probability plot, on the family's own paper (Weibull paper for those that have none).

    A fit by group, of competing modes, or with a few levels of its covariates, has points and a line for each.

    Args:
        fit: A converged fit.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.
        use: Covariates, by column, for which to draw one more line.

    Returns:
        The axes.
    """
    lines, family, heights = _lines(fit), fit._description.paper, []
    paper = PAPERS.get(family, lambda p: np.log(-np.log1p(-p)))
    title = f"{family.capitalize() if family in PAPERS else 'Weibull'} probability plot"
    ax = axes(ax, title, age_label(fit.data), "share failed")
    for n, (name, own, data, without, at) in enumerate(lines):
        (curve, estimate), colour = _points(own, data, 0.95, without, at), COLOURS[n % 6]
        keep = _thinned(curve)[curve.time[_thinned(curve)] > 0]
        if not len(keep):  # a pooled fit or a posterior has answers without failures
            continue
        if data.entry is not None and np.any(curve.estimate[keep][:-1] == 0):
            raise InputError("so few parts were watched at some early age that all failed; no share is known after it")
        # An inspection tells the share failed by then; an exact failure lies halfway up its step.
        halfway = (curve.estimate + np.append(1.0, curve.estimate[:-1])) / 2
        heights.append(paper(1 - np.where(data.intervals.any() & (curve.estimate > 0), curve.estimate, halfway)[keep]))
        t = np.geomspace(curve.time[keep][0] / 1.5, curve.last_time * 1.2, POINTS)
        style: dict = {"color": DATA, "label": estimate} if name is None else {"color": colour}
        ax.plot(curve.time[keep], heights[-1], "os^D"[n % 4], markersize=3.5, **style)
        if (reported := own.model.forecasting().reported_by(t)) is not None:
            ax.plot(t, paper(reported), color=colour, label=text(name or "fit to the reported failures"))
            continue
        banded = len(lines) < 5  # many bands would hide each other
        shares = _shares(
            _curve(own, "cumulative_hazard", t, level, method if banded else own._errors.quickest, without, at)
        )
        band(ax, t, paper(shares if banded else shares[[0, 0, 0]]), text(name or _label(own, level, method)), colour)
    if not heights:
        raise InputError("there are no failures to plot")
    if use:
        with warnings.catch_warnings(action="ignore"):  # the figure shows how far it lies from the data
            first, last = single(fit).b_life([0.3, 80], method=fit._errors.quickest, covariates=use).estimate
            t = np.geomspace(first, last, POINTS)
            shares = _shares(_curve(fit, "cumulative_hazard", t, level, method, (), use))
        band(ax, t, paper(shares), text(f"{in_words(use)} (in use)"), DATA)
    ticks = np.array([1e-6, 1e-5, 1e-4, 3e-4, 0.001, 0.003, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 0.95, 0.999])
    ax.set_yticks(paper(ticks), [f"{100 * p:g}%" for p in ticks])
    ax.set_ylim(min(map(np.min, heights)) - 0.7, max(map(np.max, heights)) + 0.7)
    log_x(ax)
    ax.legend(
        frameon=bool(use),
        loc="lower right" if use else "best",
        title=f"with {level:.0%} bands" if 1 < len(lines) < 5 else None,
    )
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
    ax, (curve, name) = (
        axes(ax, "Reliability", age_label(fit.data), "share still working"),
        _points(fit, _lives(fit), level),
    )
    keep, t = _thinned(curve), np.linspace(0, curve.last_time, POINTS)
    steps = np.concatenate([[0], curve.time[keep], [curve.last_time]])
    estimate, lower, upper = curve.interval(steps)
    ax.fill_between(steps, lower, upper, step="post", color=DATA, alpha=0.1, linewidth=0)
    ax.step(steps, estimate, where="post", color=DATA, linewidth=1, label=name)
    band(ax, t, np.exp(-_curve(fit, "cumulative_hazard", t, level, method)), _label(fit, level, method))
    if (reported := fit.model.forecasting().reported_by(t)) is not None:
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
    data = evolve(_lives(fit), time=fit.data.unit_ends(), upper=None)  # for the picture, an interval's end will do
    ax, curve = axes(ax, "Hazard", age_label(data), "failures per part and unit of age"), nelson_aalen(data)
    t = np.linspace(0, curve.last_time, POINTS + 1)[1:]
    fitted = _curve(fit, "hazard", t, level, method)
    band(ax, t, fitted, _label(fit, level, method))
    bins = int(np.clip(np.sqrt(len(curve.time)), 0, 20))
    edges = np.unique(np.append(0.0, curve.time[np.linspace(0, len(curve.time), bins + 1)[1:].astype(int) - 1]))
    rates = np.diff(curve(edges)) / np.diff(edges)
    ax.stairs(rates, edges, baseline=None, color=DATA, label="reports" if _hides_failures(fit) else "data")
    ax.set_ylim(0, 1.4 * max(np.nanquantile(fitted[0], 0.97), np.quantile(rates, 0.85) if len(rates) else 0))
    ax.legend(frameon=False)
    return ax
