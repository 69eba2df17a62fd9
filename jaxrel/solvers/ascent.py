"""Newton's trust-region steps for many lanes in NumPy, where the function is put together on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .driver import CONVERGED, MAX_STEPS, NON_FINITE, RUNNING
from .newton import newton_step, updated_radius

Points = Float[np.ndarray, "lanes free"]
Matrices = Float[np.ndarray, "lanes free free"]
# From some of the lanes and their points, to the values, gradients and Hessians.
Derivatives = Callable[[Int[np.ndarray, "lanes"], Points], tuple[Float[np.ndarray, "lanes"], Points, Matrices]]


class Summit(NamedTuple):
    x: Points
    value: Float[np.ndarray, "lanes"]
    hessian: Matrices
    step: Points  # the next one, which stays long on the way to a supremum at infinity
    status: Int[np.ndarray, "lanes"]


@np.errstate(all="ignore")
def ascend(derivatives: Derivatives, start: Points, tol: float, max_steps: int, largest: float = 4.0) -> Summit:
    """Each lane's maximum. No step is longer than `largest` in any coordinate."""
    x, lanes = start.copy(), np.arange(len(start))
    value, gradient, hessian = map(np.array, derivatives(lanes, x))
    step, radius = np.zeros(x.shape), np.full(len(x), largest / 4)
    status = np.where(np.isfinite(value + gradient.sum(axis=1) + hessian.sum(axis=(1, 2))), RUNNING, NON_FINITE)
    for _ in range(max_steps):
        if not len(lanes := np.flatnonzero(status == RUNNING)):
            break
        steps, predicted = newton_step(gradient[lanes].T, -hessian[lanes].T, radius[lanes])
        step[lanes], taken = steps.T, np.abs(steps).max(axis=0)
        # A step cut short by a tiny region promises little wherever it is.
        level = (taken < radius[lanes] / 2) | (np.abs(gradient[lanes]).max(axis=1) < 100 * tol**0.5)
        status[lanes] = np.select([(predicted < tol) & level, radius[lanes] < 1e-10], [CONVERGED, MAX_STEPS], RUNNING)
        going = status[lanes] == RUNNING
        if not len(lanes := lanes[going]):
            break
        tried = derivatives(lanes, trial := x[lanes] + step[lanes])
        gain = np.where(np.isfinite(tried[1].sum(axis=1) + tried[2].sum(axis=(1, 2))), tried[0] - value[lanes], np.nan)
        better = gain > -1e-12 * np.abs(value[lanes])
        ratio = np.where(better, gain / predicted[going], 0.0)
        radius[lanes] = updated_radius(radius[lanes], taken[going], ratio, largest)
        for kept, new in zip((x, value, gradient, hessian), (trial, *tried), strict=True):
            kept[lanes[better]] = new[better]
    return Summit(x, value, hessian, step, np.where(status == RUNNING, MAX_STEPS, status))
