"""Points on the edge of a fit's confidence region, at which a plan or a saving is worked out again for its bounds."""

import numpy as np
from jaxtyping import Float

from ..inference.information import on_boundary
from ..inference.quantities import entry_links
from ..inference.wald import shifted
from ..laws.nonparametric import normal_point
from ..models.base.policy import Policy
from ..results.result import Fit
from .batches import policy_with

Points = Float[np.ndarray, "groups points entries"]


def policy_at(policy: Policy, fit: Fit, points: Points) -> Policy:
    """With axes of points and groups in front."""
    return policy_with(policy, fit._space.unflatten(points.transpose(1, 0, 2)))


def edges_along(fit: Fit, slopes: Points, level: float) -> tuple[Points, Float[np.ndarray, "groups points"]]:
    """Where quantities with these `slopes` are greatest, and then where they are least; and their standard errors."""
    moves = slopes @ fit._errors.covariance
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.sum(moves * slopes, axis=-1, keepdims=True))
        moves = normal_point(level) * np.where(moves == 0, 0.0, moves / spreads)
    both = np.concatenate([moves, -moves], axis=1)
    return shifted(fit._fitted.values[:, None], both, entry_links(fit._space)), spreads[..., 0]


def edges_of_parameters(fit: Fit, level: float) -> Points:
    """`edges_along` each estimated parameter; and one more point if any lies on a boundary."""
    space, values = fit._space, fit._fitted.values
    own = np.eye(space.entries)[space.estimated]
    edge = edges_along(fit, np.broadcast_to(own, (len(values), *own.shape)), level)[0]
    if (boundary := on_boundary(space, values)).any():
        # An estimate on a boundary has no standard error, but is no more certain for that: its profile limit stands in.
        limits = fit._limits(level, "profile", np.asarray(boundary.any(axis=0)))
        far = np.where(values == 0, limits[..., 1], limits[..., 0])
        edge = np.concatenate([edge, np.where(boundary & np.isfinite(far), far, values)[:, None]], axis=1)
    return edge


def slopes_between_edges(
    fit: Fit, centre: Float[np.ndarray, "groups"], found: Float[np.ndarray, "points groups"], level: float
) -> Float[np.ndarray, "groups entries"]:
    """Of a quantity, from what was `found` at the `edges_of_parameters`. Where one side has no finite value, the step
    between the other and the `centre` counts alone."""
    covariance, estimated = np.nan_to_num(fit._errors.covariance), fit._space.estimated
    count, rises = estimated.sum(), np.zeros(fit._fitted.values.shape)
    with np.errstate(invalid="ignore"):
        steps = np.array([found[:count] - centre, centre - found[count : 2 * count]])
    known = np.isfinite(steps)
    rises[:, estimated] = (np.where(known, steps, 0.0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)).T
    errors = np.sqrt(np.einsum("gii->gi", covariance))
    scales = np.divide(1, errors, np.zeros(errors.shape), where=errors > 0)
    correlation = covariance * scales[:, None] * scales[:, :, None]
    return np.einsum("gij,gj->gi", np.linalg.pinv(correlation, 1e-9), rises) * scales / normal_point(level)
