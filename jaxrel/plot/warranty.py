"""Warranty claims by age, and by lot."""

from typing import cast

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from ..data import Data, Lifetimes
from ..data.claims import claims_of
from ..errors import InputError
from ..inference.claims import Compensator, in_bands
from ..inference.early_warning import early_warning
from ..results.result import Fit
from .style import DATA, FITTED, MARKED, age_label, axes, single, text

MOST_BANDS, MOST_LABELS = 24, 12


def claims(fit: Fit, ax: Axes | None = None) -> Axes:
    """The rate at which claims came, beside that which a `Warranty` fit expects with all its lags.

    Args:
        fit: A converged fit.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    data = cast(Lifetimes, single(fit, Lifetimes).data)
    if not fit._fitted.model.forecasting().counts_claims or not (record := Compensator(fit._fitted, data)).known:
        raise InputError("this figure needs a warranty fit, to claims with the dates of their reports")
    edges = record.bands(int(np.clip(np.sqrt(fit.failures), 2, MOST_BANDS)))
    sums = (record.seen_by, record.expected_by, record.exposure_by)
    seen, expected, exposure = (in_bands(each, edges[1:]) for each in sums)
    origin = "production" if claims_of(data).made.any() else "sale"
    y_label = f"claims for 1,000 units, in one {(data.labels.time_unit or 'unit of time').removesuffix('s')}"
    ax = axes(ax, "Claims as they came, and as the model expects", age_label(data, f"time from {origin}"), y_label)
    rate = 1000 / np.maximum(exposure, 1e-300)
    ax.stairs(expected * rate, edges, baseline=None, color=FITTED, linewidth=2, label="fit")
    middles, errors = (edges[1:] + edges[:-1]) / 2, 2 * np.sqrt(seen) * rate
    ax.errorbar(
        middles, seen * rate, errors, fmt="o", color=DATA, markersize=3.5, linewidth=1, label="data, ± 2 errors"
    )
    ax.set_ylim(bottom=0)
    ax.legend(frameon=False)
    return ax


def lots(data: Data, false_alarms: float = 0.05, ax: Axes | None = None) -> Axes:
    """Each lot's claims, beside those expected at the rates of the lots before it.

    Args:
        data: As for `early_warning`.
        false_alarms: Likewise.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    table = early_warning(data, false_alarms).filter(pl.col("units") > 0)
    if table.height < 2:
        raise InputError("this figure needs several lots")
    ax, x, alarm = (
        axes(ax, "Claims by lot", "lot", "claims so far, for 1,000 units"),
        np.arange(table.height),
        table["alarm"].to_numpy(),
    )
    seen, expected = ((1000 * table[name] / table["units"]).to_numpy() for name in ("claims", "expected"))
    for chosen, colour, label in ((~alarm, "#BBBBBB", "claims"), (alarm, MARKED, "worse than the lots before it")):
        if chosen.any():
            ax.bar(x[chosen], seen[chosen], color=colour, label=label)
    ax.plot(x, expected, "_", color=FITTED, markersize=9, markeredgewidth=2, label="at the earlier lots' rates")
    every = -(-len(x) // MOST_LABELS)
    ax.set_xticks(
        x[::every], list(map(text, table["lot"].gather_every(every))), rotation=30, horizontalalignment="right"
    )
    ax.legend(frameon=False)
    return ax
