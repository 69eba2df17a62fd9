"""A fleet's history, continued into its forecast."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.backtest import Backtest, present_ages
from ..analysis.forecast import Forecast
from ..data import Data, Events
from ..data.kinds import FAILURE
from ..errors import InputError
from .style import DATA, FITTED, MARKED, age_label, axes


def _history(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Times before now, and the failures by each. Without dates, only their total is known."""
    if isinstance(data, Events):
        times = np.sort((data.ages() - data.unit_ends()[data.unit_of_rows()])[data.kind == FAILURE])
        return np.append(-data.unit_ends().max(), times), np.arange(len(times) + 1)
    if (reach := present_ages(data)) is None:
        return np.zeros(1), np.array([data.counts @ data.failed])
    order = np.argsort(times := (data.unit_ends() - reach)[data.failed])
    return np.append(-reach.max(), times[order]), np.append(0, np.cumsum(data.counts[data.failed][order]))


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
    (times, counts), table = _history(ahead.fit.data), ahead.by_period(periods)
    now = "time from the cut" if isinstance(source, Backtest) else "time from now"
    ax = axes(
        ax,
        "Failures so far, and to come",
        age_label(ahead.fit.data, now) if ahead._in_age else now,
        "failures in the fleet",
    )
    shown = np.flatnonzero(times >= -4 * ahead.horizon)
    shown = np.unique(
        [max(shown[0] - 1, 0) if len(shown) else len(times) - 1, *shown[:: len(shown) // 1000 + 1], len(times) - 1]
    )
    if ahead._in_age:
        ax.step(
            np.append(np.maximum(times[shown], -4 * ahead.horizon), 0),
            np.append(counts[shown], counts[-1]),
            where="post",
            color=DATA,
            linewidth=1,
        )
    ax.plot(0, counts[-1], "o", color=DATA, label="so far")
    t, *curves = (
        np.append(0, table[name]) for name in ("end", "cumulative_expected", "cumulative_lower", "cumulative_upper")
    )
    ax.fill_between(t, counts[-1] + curves[1], counts[-1] + curves[2], color=FITTED, alpha=0.2, linewidth=0)
    ax.plot(t, counts[-1] + curves[0], color=FITTED, label=f"expected, with a {ahead.level:.0%} range")
    if isinstance(source, Backtest):
        order = np.argsort(source.times)
        total = counts[-1] + np.cumsum([0, *source.counts[order], 0])
        ax.step([0, *source.times[order], ahead.horizon], total, where="post", color=MARKED, label="what happened")
    ax.legend(frameon=False, loc="upper left")
    return ax
