"""A policy's cost, averaged over draws of the parameters. That is not its cost at the estimates.

A search for each draw would take minutes, so all are priced on one grid; or a few, where even that is slow.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import Scalar
from ..bayes.bounds import quantiles
from ..forecasting.draws import draws_of
from ..models.base.policy import Policy
from ..results.result import Fit
from .batches import cost_rates, over_batches
from .edges import Points, policy_at

DRAWS, COSTLY_DRAWS = 1000, 200  # the second for many groups, or where each cost is itself a simulation
EACH_STANDS_FOR, FEWEST = 16, 40  # of the draws that are priced on the whole grid
GRID = 0.2 * np.sinh(np.linspace(-4, 4, 21))  # log intervals, about the best one at the estimates
FINE = np.interp(np.linspace(0, len(GRID) - 1, 801), np.arange(len(GRID)), GRID)
NEAR, MOST_LOST = 0.05, 0.05  # a step in the log interval; and the share of the draws that may have no cost
SHARP, ZOOM = 0.3, 0.1  # bounds this close, in logs, are found again on a grid so much finer
PerGroup = Float[np.ndarray, "groups"]


class Averaged(NamedTuple):
    interval: PerGroup
    cost_rate: PerGroup
    never: Bool[np.ndarray, "groups"]
    lower: PerGroup  # quantiles of the interval that is best for each draw
    upper: PerGroup


@over_batches
def idle_rates(policy: Policy) -> Scalar:
    return policy.rate_without()


def _is_costly(fit: Fit, policy: Policy) -> bool:
    return policy.approximate or len(fit) > 20


def draws_for(fit: Fit, policy: Policy) -> Points:
    """Each group's. One that has no estimate has NaN."""
    count, found = (
        COSTLY_DRAWS if _is_costly(fit, policy) else DRAWS * (4 if fit._errors.from_draws and len(fit) == 1 else 1),
        [],
    )
    for each in [fit] if fit.by is None else fit:
        values = draws_of(each._errors, "auto", count, 0).values
        found.append(np.resize(values if len(values) else np.nan, (count, values.shape[1])))
    return np.array(found)


def mean_over_draws(rates: Float[np.ndarray, "... draws groups"]) -> Float[np.ndarray, "... groups"]:
    lost = np.isnan(rates)
    mean = np.where(lost, 0.0, rates).sum(axis=-2) / np.maximum(np.sum(~lost, axis=-2), 1)
    return np.where(lost.mean(axis=-2) > MOST_LOST, np.nan, mean)


def _least(table: Float[np.ndarray, "grid ..."], idle: np.ndarray, first_dip: np.ndarray) -> np.ndarray:
    """The log interval, on the scale of the `GRID`, at which each curve is lowest; infinite if never acting is as
    cheap. With `first_dip`, the first minimum stands whatever lies beyond it."""
    from scipy.interpolate import CubicSpline

    logs = np.log(table)
    known = np.isfinite(logs)
    highest = np.max(np.where(known, logs, -np.inf), axis=0, initial=-745.0)
    curve = CubicSpline(GRID, np.where(known, logs, highest))(FINE)
    # A spline can ripple, so the grid says between which of its points the minimum lies.
    logs = np.where(known, logs, np.inf)
    rises = logs[1:] > logs[:-1] + 1e-9
    place = np.where(first_dip & rises.any(axis=0), np.argmax(rises, axis=0), np.argmin(logs, axis=0))
    low, high = (GRID[np.clip(place + side, 0, len(GRID) - 1)] for side in (-1, 1))
    fine = FINE.reshape(-1, *[1] * place.ndim)
    best = FINE[np.argmin(np.where((fine >= low) & (fine <= high), curve, np.inf), axis=0)]
    never = (place == len(GRID) - 1) | (~first_dip & (logs.min(axis=0) >= np.log(idle) - 1e-6))
    return np.where(known.any(axis=0), np.where(never, np.inf, best), np.nan)


@np.errstate(all="ignore")
def best_on_average(
    fit: Fit, policy: Policy, costs: list[np.ndarray], centre: PerGroup, first_dip: np.ndarray, level: float
) -> Averaged:
    """`centre` is an interval near the answer."""
    draws = draws_for(fit, policy)

    def rates(policy: Policy, points: Points, logs: np.ndarray) -> Float[np.ndarray, "intervals draws groups"]:
        return np.asarray(cost_rates(policy_at(policy, fit, points), (centre * np.exp(logs))[:, None], *costs))

    for policy in (policy, *policy.refinements()):  # noqa: B020
        before, after = rates(policy, draws, np.array([[-4 * NEAR], [4 * NEAR]]))
        if np.isnan(before[:, fit._fitted.converged]).sum() <= MOST_LOST * before.size:
            break
    # The best interval falls as the cost's slope rises, so draws at even ranks of that slope span it.
    count = max(draws.shape[1] // EACH_STANDS_FOR, FEWEST) if _is_costly(fit, policy) else draws.shape[1]
    ranks = ((np.arange(count) + 0.5) / count * draws.shape[1]).astype(int)
    chosen = np.argsort(after / before, axis=0)[ranks]
    few, idle = (
        np.take_along_axis(draws, chosen.T[..., None], axis=1),
        np.asarray(idle_rates(policy_at(policy, fit, draws))),
    )
    idle = costs[1] * idle
    idle_of_few, tails = np.take_along_axis(idle, chosen, axis=0), [(1 - level) / 2, (1 + level) / 2]

    def on_a_grid(middle: PerGroup, zoom: PerGroup) -> Float[np.ndarray, "3 groups"]:
        table = rates(policy, few, middle + zoom * GRID[:, None])
        each = np.nan_to_num(_least(table, idle_of_few, first_dip), nan=np.inf, posinf=np.inf)
        best = _least(mean_over_draws(table), mean_over_draws(idle_of_few), first_dip)
        return middle + zoom * np.vstack([best, quantiles(each.T, tails).T])

    found = on_a_grid(np.zeros(len(fit)), np.ones(len(fit)))
    zoom = np.where(np.ptp(found, axis=0) < SHARP, ZOOM, 1.0)
    if np.any(zoom < 1) and not policy.approximate:
        found = np.where(zoom < 1, on_a_grid(np.nan_to_num(found[0], posinf=0), zoom), found)
    never, near = np.isinf(found[0]), NEAR * (1 if policy.approximate else zoom)
    best = np.where(never, 0.0, found[0])

    # One Newton step, on all the draws.
    low, middle, high = mean_over_draws(rates(policy, draws, best + near * np.array([[-1], [0], [1]])))
    slope, curvature = (high - low) / 2, high - 2 * middle + low
    step = np.where(curvature > 0, np.clip(-slope / curvature, -3, 3), 0.0)
    interval = np.where(never, np.inf, centre * np.exp(best + near * step))
    rate = np.where(never, mean_over_draws(idle), middle + slope * step + curvature * step**2 / 2)
    lower, upper = centre * np.exp(found[1:])
    return Averaged(interval, rate, never, np.fmin(lower, interval), np.fmax(upper, interval))
