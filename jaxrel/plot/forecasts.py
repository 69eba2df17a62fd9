"""A fleet's history, continued into its forecast; and how earlier forecasts fared."""

import numpy as np
from matplotlib.axes import Axes

from ..data import Data
from ..data.cuts import Failures, present_ages
from ..errors import InputError
from ..results.forecasts.assumptions import length_of
from ..results.forecasts.backtest import Backtest
from ..results.forecasts.forecast import Forecast
from .style import DATA, FITTED, MARKED, age_label, axes


def _history(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Times before now, and the failures by each. Without dates, only their total is known."""
    unit, age, count = Failures.of(data)
    if (reach := present_ages(data)) is None:
        return np.zeros(1), np.array([count.sum()])
    order = np.argsort(times := age - reach[unit])
    return np.append(-reach.max(), times[order]), np.append(0, np.cumsum(count[order]))


def forecast(source: Forecast | Backtest, periods: int = 12, ax: Axes | None = None) -> Axes:
    """A fan chart of the fleet's failures. A back-test adds what then happened.

    Args:
        source: A forecast of one group, or a back-test.
        periods: The steps of the fan.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    ahead = source.forecast if isinstance(source, Backtest) else source
    if ahead.fit.by is not None or np.isnan(ahead.expected):
        raise InputError("this figure needs the forecast of one group that has one")
    (times, counts), t = _history(ahead._groups[0].fitted.data), np.append(0, ahead._period_ends(periods))
    now = "time from the cut" if isinstance(source, Backtest) else "time from now"
    x_label = age_label(ahead.fit.data, now) if ahead._scenario.in_age else now
    ax = axes(ax, "Failures so far, and to come", x_label, "failures in the fleet")
    if ahead._scenario.in_age:
        start, last = -4 * ahead.horizon, len(times) - 1
        recent = np.flatnonzero(times >= start)
        first = max(recent[0] - 1, 0) if len(recent) else last
        shown = np.unique([first, *recent[:: len(recent) // 1000 + 1], last])
        x, y = np.append(np.maximum(times[shown], start), 0), np.append(counts[shown], counts[-1])
        ax.step(x, y, where="post", color=DATA, linewidth=1)
    ax.plot(0, counts[-1], "o", color=DATA, label="so far")
    mean, low, high = counts[-1] + np.pad(ahead._groups[0].fan(t[1:], ahead.level), ((0, 0), (1, 0)))
    ax.fill_between(t, low, high, color=FITTED, alpha=0.2, linewidth=0)
    ax.plot(t, mean, color=FITTED, label=f"expected, with a {ahead.level:.0%} range")
    if isinstance(source, Backtest):
        order = np.argsort(source.times)
        total = counts[-1] + np.cumsum([0, *source.counts[order], 0])
        ax.step([0, *source.times[order], ahead.horizon], total, where="post", color=MARKED, label="what happened")
    ax.legend(frameon=False, loc="upper left")
    return ax


def backtest(source: Backtest, ax: Axes | None = None) -> Axes:
    """Each cut's forecast and range, beside what happened and the count of the period before.

    Args:
        source: A back-test.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    table, ahead = source.table, source.forecast
    tried, dated = table.drop_nulls("held"), "date" in table.columns
    word = "age at the cut" if source._cut.by_age else "time of the cut, from today"
    title = f"Tried on the past: held {tried['held'].sum()} of {tried.height}"
    x_label = "date of the cut" if dated else age_label(ahead.fit.data, word)
    ax = axes(ax, title, x_label, f"failures in the next {length_of(ahead.horizon, ahead.fit.data)}")
    x, missed = table["cut"].to_numpy(), ~table["held"].fill_null(True).to_numpy()
    ax.vlines(x, table["lower"], table["upper"], color=FITTED, alpha=0.3, linewidth=min(10, 120 / len(x)))
    ax.plot(x, table["expected"], "_", color=FITTED, markersize=12, label=f"expected, with a {ahead.level:.0%} range")
    ax.plot(x, table["naive"], "x", color="#888888", label="the same as last period")
    for chosen, colour, label in ((~missed, DATA, "what happened"), (missed, MARKED, "outside the range")):
        if chosen.any():
            ax.plot(x[chosen], table["actual"].to_numpy()[chosen], "o", color=colour, label=label)
    if dated:
        every = -(-len(x) // 10)
        ax.set_xticks(x[::every], table["date"].gather_every(every), rotation=30, horizontalalignment="right")
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    ax.legend(frameon=False, loc="upper left", ncols=2, fontsize="small")
    return ax
