"""What the figures share."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..data import Data
from ..errors import InputError, printable
from ..results.result import Fit

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
FITTED, MARKED, DATA = COLOURS[0], COLOURS[1], "#333333"
SIZE = (6.4, 4.0)


def text(label: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics or as a hidden legend entry."""
    return printable(str(label)).replace("$", r"\$").replace("_", "\u200b_", str(label).startswith("_"))


def axes(ax: Axes | None, title: str, x: str, y: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # only here, since it chooses a back end

        ax = pyplot.subplots(figsize=SIZE, layout="constrained")[1]
    ax.set_title(text(title), loc="left")
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.2)
    return ax


def age_label(data: Data, word: str = "age") -> str:
    return f"{word} ({data.labels.age_unit})" if data.labels.age_unit else word


def single(fit: Fit, kind: type | None = None) -> Fit:
    if not isinstance(fit, Fit) or fit.by is not None or fit.status != "converged":
        raise InputError("this figure needs one converged fit; choose a group with fits[name]")
    if kind is not None and not isinstance(fit.data, kind):
        raise InputError(f"this figure needs a fit to {kind.__name__}")
    return fit


def band(ax: Axes, x: np.ndarray, curve: Sequence[np.ndarray] | np.ndarray, label: str, colour: str = FITTED) -> None:
    ax.fill_between(x, curve[1], curve[2], color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, curve[0], color=colour, label=label)


def log_x(ax: Axes) -> None:
    """A logarithmic axis with plain labels that do not collide. Call it after drawing."""
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ticks = MaxNLocator(6) if high < 4 * low else LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    plain = FuncFormatter(lambda value, _: f"{value:,.0f}" if 1e3 <= value < 1e9 else f"{value:g}")
    ax.xaxis.set(major_locator=ticks, major_formatter=plain, minor_formatter=NullFormatter())
