"""The quadratic penalty method, by which points on a profile likelihood are found for many lanes at once.

Maximising the log-likelihood less a penalty, stiffness × (quantity - target)² / 2, lands exactly on that quantity's
profile, whatever the stiffness. The steps are NumPy, so the only compiled code is that which the fit already has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .newton import newton_step, updated_radius

Lanes = Int[np.ndarray, "lanes"]
Scalars = Float[np.ndarray, "lanes"]
Vectors = Float[np.ndarray, "lanes free"]
Matrices = Float[np.ndarray, "lanes free free"]
MOST_STEPS, PATIENCE = 120, 6  # the second is more than a regular likelihood needs


class Point(NamedTuple):
    """The log-likelihood and the quantity's position at `x`, each with its first and second derivatives."""

    x: Vectors
    loglik: Scalars
    gradient: Vectors
    hessian: Matrices
    position: Scalars
    position_gradient: Vectors
    position_hessian: Matrices

    def take(self, lanes: np.ndarray) -> "Point":
        return Point(*(each[lanes] for each in self))

    def put(self, lanes: np.ndarray, other: "Point") -> None:
        for own, new in zip(self, other, strict=True):
            own[lanes] = new


WillDo = Callable[[Lanes, Point, int], Bool[np.ndarray, "lanes"]]


class Penalty(NamedTuple):
    target: Scalars
    stiffness: Scalars
    usual: Scalars  # a guess at the size of the multiplier at the solution

    def take(self, lanes: np.ndarray) -> "Penalty":
        return Penalty(*(each[lanes] for each in self))

    def merit(self, point: Point) -> Scalars:
        return point.loglik - self.stiffness * (point.position - self.target) ** 2 / 2


class PenalizedMaximum(NamedTuple):
    point: Point  # the last that was evaluated
    position: Scalars  # these are one more step on
    loglik: Scalars
    multiplier: Scalars  # Lagrange's: the rate at which the profile falls as the position rises; NaN off the profile


def _next_step(
    point: Point, penalty: Penalty, unit: np.ndarray, radius: Scalars, first: bool
) -> tuple[Vectors, Scalars]:
    multiplier = penalty.stiffness * (penalty.target - point.position)
    # Far from the target the multiplier is much greater than it will be, and would distort the step for nothing.
    lasting = np.clip(multiplier, *(np.array([[-1.0], [1.0]]) * penalty.usual * (1 if first else 8)))
    penalty_hessian = (
        penalty.stiffness[:, None, None] * point.position_gradient[:, :, None] * point.position_gradient[:, None, :]
    )
    curvature = penalty_hessian - point.hessian - lasting[:, None, None] * point.position_hessian
    gradient = point.gradient + multiplier[:, None] * point.position_gradient
    scaled = (gradient * unit).T, np.ascontiguousarray((curvature * np.outer(unit, unit)).transpose(1, 2, 0))
    step, predicted_reduction = newton_step(*scaled, radius)
    return step.T * unit, predicted_reduction


def _ahead(value: Scalars, position_gradient: Vectors, position_hessian: Matrices, step: Vectors) -> Scalars:
    return value + np.einsum("li,li->l", position_gradient + np.einsum("lij,lj->li", position_hessian, step) / 2, step)


@np.errstate(all="ignore")
def maximize_penalized(
    evaluate: Callable[[Lanes, Vectors], Point],
    start: Point,
    penalty: Penalty,
    unit: np.ndarray,
    tol: float,
    will_do: WillDo | None = None,
) -> PenalizedMaximum:
    """Trust-region Newton steps from `start`, in coordinates scaled by `unit`, until the predicted reduction is `tol`.

    A slow lane also ends, short of the profile, at a point that `will_do` after so many steps.
    """
    point, lanes = start.take(np.arange(len(start.x))), np.arange(len(start.x))
    position, loglik, radius = point.position.copy(), point.loglik.copy(), np.full(len(lanes), 2.0)
    exact, refusals = np.ones(len(lanes), bool), np.zeros(len(lanes))
    for count in range(MOST_STEPS):
        here, own = point.take(lanes), penalty.take(lanes)
        step, predicted_reduction = _next_step(here, own, unit, radius[lanes], first=count == 0)
        length = np.abs(step / unit).max(axis=1)
        # Only a short step that the region did not cut can be trusted without a look.
        short = (length < radius[lanes] / 2) & (length < 0.05)
        # Beside a boundary the first step gains little, however far off the target is.
        short &= (count > 0) | (own.stiffness * np.abs(own.target - here.position) < 8 * own.usual)
        trusted, exhausted = (
            (predicted_reduction < tol) & short,
            ~(predicted_reduction > 1e-3 * tol) | (radius[lanes] < 1e-10),
        )
        if will_do is not None and count >= PATIENCE:
            exact[lanes] = trusted | exhausted | ~will_do(lanes, here, count)
        taken = np.where(trusted[:, None], step, 0.0)
        position[lanes] = _ahead(here.position, here.position_gradient, here.position_hessian, taken)
        loglik[lanes] = _ahead(here.loglik, here.gradient, here.hessian, taken)
        going = ~(trusted | exhausted) & exact[lanes]
        if not going.any() or count == MOST_STEPS - 1:
            break
        lanes, length = lanes[going], length[going]
        trial = evaluate(lanes, (here.x + step)[going])
        share = (own.take(going).merit(trial) - own.merit(here)[going]) / predicted_reduction[going]
        better = (share > 0) & np.isfinite(
            trial.position_hessian.sum(axis=(1, 2)) + trial.position_gradient.sum(axis=1)
        )
        refusals[lanes] = np.where(better, 0, refusals[lanes] + 1)  # many in a row mean a wall
        radius[lanes] = updated_radius(radius[lanes], length, np.where(better, share, 0.0), largest=8.0)
        radius[lanes] /= 4 ** np.maximum(refusals[lanes] - 3, 0)
        point.put(lanes[better], trial.take(better))
    return PenalizedMaximum(
        point, position, loglik, np.where(exact, penalty.stiffness * (penalty.target - position), np.nan)
    )


def maximize(
    derivatives: Callable[[Lanes, Vectors], tuple[Scalars, Vectors, Matrices]], x: Vectors, tol: float = 1e-10
) -> Point:
    """The same steps without a penalty, from `x`; by default to the last digit that the log-likelihood has."""

    def evaluate(lanes: Lanes, x: Vectors) -> Point:
        loglik, gradient, hessian = derivatives(lanes, x)
        return Point(x, loglik, gradient, hessian, np.zeros(len(x)), np.zeros(x.shape), np.zeros(hessian.shape))

    start = evaluate(np.arange(len(x)), x)
    return maximize_penalized(evaluate, start, Penalty(*np.zeros((3, len(x)))), np.ones(x.shape[1]), tol).point
