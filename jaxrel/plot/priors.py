"""Pictures of what a prior adds, and of what pooling does."""

import numpy as np
from matplotlib.axes import Axes

from ..bayes.bounds import quantiles
from ..errors import InputError, check_level
from ..results.drawn import DrawnFit
from ..results.pooled import PooledFit
from ..results.posterior import Posterior
from .overview import MOST_NAMED
from .style import DATA, FITTED, MARKED, axes, log_x, single, text

BINS = 48


def prior(posterior: Posterior, of: str | None = None, ax: Axes | None = None) -> Axes:
    """The prior's density of one quantity, and the posterior's.

    Args:
        posterior: Of one group.
        of: One of its `labels`, or a measure of life such as "reliability(5000)"; by default the B10 life.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    if not isinstance(single(posterior), Posterior):
        raise InputError("this figure needs the result of jaxrel.posterior")
    of = of or posterior._headline_quantity
    after, before = posterior._draws_of(of)[0], posterior._draws_of(of, posterior._sensitivity.prior_draws(0)[None])[0]
    if not np.ptp(after) > 0:
        raise InputError(f"{of} is given, so it has no posterior")
    logged = after.min() > 0 and not (after.max() <= 1 and before.max() <= 1 and np.median(after) > 0.05)
    with np.errstate(all="ignore"):
        after, before = (np.log(each) if logged else each for each in (after, before))
    (low, high), (first, last) = quantiles(after, [0.002, 0.998]), quantiles(before, [0.002, 0.998])
    # A vague prior is shown only around the posterior, which it would otherwise squeeze to a line.
    reach = 1.5 * (high - low)
    edges = np.linspace(np.clip(first, low - reach, low), np.clip(last, high, high + reach), BINS + 1)
    share = f": about {posterior.prior_share(of):.0%} is the prior's" * bool(posterior.failures)
    ax = axes(ax, f"Prior and posterior{share}", of, "share of the draws")
    for draws, style in (
        (before, {"color": MARKED, "label": "prior"}),
        (after, {"fill": True, "alpha": 0.5, "color": FITTED, "label": "posterior"}),
    ):
        ax.stairs(np.histogram(draws, edges)[0] / len(draws), np.exp(edges) if logged else edges, **style)  # type: ignore[arg-type]
    if logged:
        log_x(ax)
    ax.legend(frameon=False)
    return ax


def _spans(ax: Axes, fit: DrawnFit, groups: np.ndarray, of: str, level: float) -> None:
    draws = fit._some(groups, fit.by)._draws_of(of)
    ax.hlines(np.arange(len(groups)), *quantiles(draws, [(1 - level) / 2, (1 + level) / 2]).T, color=FITTED, alpha=0.5)


def shrinkage(fit: PooledFit, of: str | None = None, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """Each group's estimate when it is fitted alone, beside its pooled one.

    Alone, a group still has the parameters that all share. Over 40 groups are drawn as a cloud.

    Args:
        fit: The result of `fit` with `pool`.
        of: One of its `labels`, or a measure of life such as "b_life(10)"; by default the first that is pooled.
        level: Of the pooled estimates' intervals.
        ax: Where to draw; new axes by default.

    Returns:
        The axes.
    """
    check_level(level)
    if not isinstance(fit, PooledFit) or fit.by is None or not fit._fitted.converged.any():
        raise InputError("this figure needs a whole pooled fit, with estimates")
    of, good = of or fit._pooled_labels[0], np.flatnonzero(fit._fitted.converged)
    pooled, alone = (fit._draws_of(of, values[:, None])[:, 0] for values in (fit._fitted.values, fit._alone))
    good, centre = good[np.argsort(-pooled[good], kind="stable")], fit._draws_of(of, fit._typical[None, None])[0, 0]
    lacking = int(np.isnan(alone[good]).sum())
    title = "Alone and pooled" + f"; {lacking:,} of {len(good):,} groups have no estimate alone" * bool(lacking)
    places = np.arange(len(good))
    if len(good) > MOST_NAMED * 1.25:
        places = np.maximum(fit._fitted.arrays["failures"][good], 0) + np.random.default_rng(0).uniform(
            -0.3, 0.3, len(good)
        )
        good, places = good[:: -(-len(good) // 2000)], places[:: -(-len(good) // 2000)]
        ax = axes(ax, title, of, "the group's failures")
        ax.set_yscale("symlog", linthresh=10)
    else:
        ax = axes(ax, title, f"{of}, with {level:.0%} intervals", fit.by)
        ax.set_yticks(
            places, [text(name[:30]) for name in np.array(fit.groups)[good]], fontsize=min(10, 220 / len(good))
        )
        _spans(ax, fit, good, of, level)
    ax.plot(alone[good], places, "o", color=MARKED, fillstyle="none", markersize=4, label="alone")
    ax.plot(pooled[good], places, "o", color=FITTED, markersize=3, label="pooled")
    ax.axvline(centre, color=DATA, linewidth=0.8, label="the median group")
    if pooled[good].min() > 0 and np.nanmax([*pooled[good], *alone[good]]) > 1:
        log_x(ax)
    ax.legend(frameon=False)
    return ax
