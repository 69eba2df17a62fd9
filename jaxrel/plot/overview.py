"""Pictures of uncertainty: one parameter's profile, a fleet, a study."""

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from ..data import Data, tallies
from ..errors import InputError, check_choice
from ..inference.quantities import entry_links
from ..laws.nonparametric import normal_point
from ..results.result import Fit
from .style import COLOURS, DATA, FITTED, MARKED, axes, log_x, single, text

MOST_NAMED = 40


def _entry(fit: Fit, label: str | None) -> int:
    estimated = fit._estimated_labels
    if not estimated:
        raise InputError("the fit has no estimated parameter to draw")
    check_choice("label", label or estimated[0], tuple(estimated))
    return fit.labels.index(label or estimated[0])


def profile(fit: Fit, label: str | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The profile log-likelihood of one of `fit.labels`, with the height that bounds its interval.

    Args:
        fit: A converged fit.
        label: One of `labels`; by default the first that was estimated.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    entry = _entry(single(fit), label)
    values, loglik = fit.profile(fit.labels[entry])
    ax = axes(ax, "Profile likelihood", fit.labels[entry], "log-likelihood below its maximum")
    ax.plot(np.sort(values), (loglik - fit.loglik)[np.argsort(values)], color=FITTED)
    ax.plot(fit._fitted.values[0, entry], 0, "o", color=FITTED, label="estimate")
    ax.axhline(-(normal_point(level) ** 2) / 2, color=MARKED, linestyle="--", label=f"{level:.0%} interval")
    if entry_links(fit._space)[entry] == "log":
        log_x(ax)
    ax.legend(frameon=False)
    return ax


def fleet(
    fits: Fit, label: str | None = None, level: float = 0.95, ax: Axes | None = None, *, method: str = "auto"
) -> Axes:
    """One parameter across the groups: each with its interval, or a histogram if they are many.

    Args:
        fits: A fit by group.
        label: One of `labels`; by default the first that was estimated.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.
        method: Of the bounds, as for `Fit.confint`.

    Returns:
        The axes.
    """
    entry = _entry(fits, label)
    values = fits._fitted.values[:, entry]
    good = np.flatnonzero(fits._fitted.converged & np.isfinite(values))
    if fits.groups is None or not len(good):
        raise InputError("this figure needs a fit by group in which some group converged")
    title = f"{len(good):,} groups" + f" ({len(fits) - len(good):,} more have no estimate)" * (len(good) < len(fits))
    ax, good = axes(ax, title, fits.labels[entry], fits.by or ""), good[np.argsort(values[good])]
    logged = entry_links(fits._space)[entry] == "log" and values[good[0]] > 0
    if len(good) > MOST_NAMED:
        low, high = np.quantile(values[good], [0.002, 0.998])
        edges = (np.geomspace if logged else np.linspace)(low, high + (high == low), 50)
        ax.hist(np.clip(values[good], low, high), list(edges), color=FITTED)
        ax.set_ylabel("groups")
    else:
        limits = fits._limits(level, method)[good, entry]
        limits = np.clip(limits, values[good[0]] / 30, values[good[-1]] * 30) if logged else limits
        ax.hlines(range(len(good)), limits[:, 0], limits[:, 1], color=FITTED, alpha=0.6)
        ax.plot(values[good], range(len(good)), "o", color=FITTED)
        names = [text(name[:30]) for name in np.array(fits.groups)[good]]
        ax.set_yticks(range(len(good)), names, fontsize=min(10, 220 / len(good)))
    if logged:
        log_x(ax)
    return ax


def factors(fit: Fit, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """The worst units of a `Frailty` fit: each one's own factor on the average rate, with its interval.

    Args:
        fit: A converged fit.
        level: Of the intervals or bands.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    table = single(fit).factors(level)
    worst = table.head(MOST_NAMED // 2).reverse()
    title = f"The worst {worst.height} of {table.height:,}" if worst.height < table.height else "The worst first"
    ax = axes(ax, f"{title}, with {level:.0%} intervals", "rate of failures over the average", "")
    places = range(len(worst))
    ax.hlines(places, worst["lower"], worst["upper"], color=FITTED, alpha=0.6)
    ax.plot(worst["factor"], places, "o", color=FITTED)
    ax.axvline(1, color=DATA, linewidth=0.8)
    ax.set_yticks(places, [text(name[:30]) for name in worst["unit"]], fontsize=min(10, 180 / worst.height))
    ax.set_xlim(left=0)
    return ax


def pareto(data: Data, ax: Axes | None = None) -> Axes:
    """The recorded causes by their share of the failures, and of their cost if a log has that.

    Args:
        data: With causes. A log that has only costs is drawn by unit.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    if not (table := tallies.pareto(data)).height:
        raise InputError("a Pareto chart needs failures with recorded causes, or with costs")
    key, first = table.columns[0], table.head(MOST_NAMED // 2).reverse()
    some = f": the first {first.height} of {table.height:,}" * (first.height < table.height)
    ax, places = axes(ax, f"The failures by {key}{some}", "share of all (%)", ""), np.arange(first.height)
    measures = [each for each in ("cost", "failures") if each in table.columns]
    for n, name in enumerate(measures):
        shares, thickness = 100 * first[name] / table[name].sum(), 0.8 / len(measures)
        ax.barh(places + 0.4 - (n + 0.5) * thickness, shares, thickness, color=COLOURS[n], label=name)
    ax.set_yticks(places, [text(name[:30]) for name in first[key]], fontsize=min(10, 180 / first.height))
    ax.legend(frameon=False, loc="lower right")
    return ax


def study(table: pl.DataFrame, measure: str = "coverage", against: str | None = None, ax: Axes | None = None) -> Axes:
    """A study's "bias", "sd", "mse" or "coverage" against a column of its design, ± two Monte Carlo errors.

    Args:
        table: What `study` returned.
        measure: One of those four.
        against: A column; by default the one with most values.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    check_choice("measure", measure, ("bias", "sd", "mse", "coverage"))
    designs = table.columns[: table.columns.index("model")]
    against = against or max(designs, key=lambda name: table[name].n_unique(), default="model")
    check_choice("against", against, (*designs, "model"))
    ax = axes(ax, "Simulation study", against, measure)
    keys = [name for name in (*designs, "model") if name != against and table[name].n_unique() > 1] + ["parameter"]
    for n, (key, rows) in enumerate(table.group_by(keys, maintain_order=True)):
        x = [text(each) if isinstance(each, str) else each for each in rows[against]]
        style = {"color": COLOURS[n % 6], "marker": "osD^"[n // 6 % 4], "markersize": 4, "capsize": 2}
        ax.errorbar(x, rows[measure], 2 * rows[f"{measure}_mcse"], label=text(", ".join(map(str, key))), **style)  # type: ignore[arg-type]
    if measure == "bias":
        ax.axhline(0, color=DATA, linewidth=0.8)
    ax.legend(frameon=False, fontsize="small")
    return ax
