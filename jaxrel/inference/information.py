"""The covariance of the estimates, from the observed information (minus the Hessian) by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..arrays import A
from ..data.table import library_of
from ..fitting.batch import Batch
from ..fitting.problem import Flat, Problem
from ..runtime.jobs import Arrays
from ..runtime.program import map_lanes, program
from ..solvers.space import EDGES, Space
from .fitted import Fitted

Covariance = Float[np.ndarray, "groups entries entries"]
# Coordinates are logarithms or of order 1, so less information than this is a standard error past 100: none at all.
FLAT = 1e-4


def _local_coordinates(problem: Problem, _: None, __: None, values: Flat) -> tuple[Array, Array, Array]:
    x, movable = problem.local_coordinates(values)
    return x, movable, jnp.where(movable[None, :], jax.jacfwd(problem.values)(x, values), 0.0)


def local_coordinates(
    problem: Problem, values: Float[np.ndarray, "groups entries"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's coordinates, which of them can move, and the slopes of its parameters in those."""
    return map_lanes(program(_local_coordinates, problem.generic, brief=True), values)


def constant(values: A) -> A:
    return values if isinstance(values, np.ndarray) else jax.lax.stop_gradient(values)


def inverse_form(
    matrix: Float[A, "*groups n n"],
    directions: Float[A, "*groups n n"],
    kept: Bool[A, "*groups n"],
    rows: Float[A, "*groups m n"],
) -> Float[A, "*groups m m"]:
    """rows × matrix⁻¹ × rows', within those of its eigenvectors, the `directions`, that are `kept`.

    Derivatives do not pass through the eigenvectors, which have none where two eigenvalues are equal.
    """
    xp = library_of(matrix, rows)
    nearly_diagonal = xp.where(
        kept[..., None] & kept[..., None, :], directions.mT @ matrix @ directions, xp.eye(kept.shape[-1])
    )
    loadings = xp.where(kept[..., None, :], rows @ directions, 0.0)
    found = loadings @ xp.linalg.solve(nearly_diagonal, loadings.mT)
    return (found + found.mT) / 2


@np.errstate(over="ignore", invalid="ignore")
def invert(
    information: Float[A, "*groups free free"], jacobian: Float[A, "*groups entries free"]
) -> Float[A, "*groups entries entries"]:
    """J I⁻¹ J', with NaN in the rows and columns of the parameters that a flat direction moves."""
    xp, rounding = library_of(information), 1e3 * np.finfo(information.dtype).eps
    usable = (xp.isfinite(information).all(axis=(-2, -1)) & xp.isfinite(jacobian).all(axis=(-2, -1)))[..., None, None]
    information = xp.where(usable, information, xp.eye(information.shape[-1])).astype(float)
    jacobian, (sizes, directions) = xp.where(usable, jacobian, 0.0), xp.linalg.eigh(constant(information))
    flat = sizes < xp.maximum(FLAT, rounding * sizes[..., -1:])
    matrix, squares = inverse_form(information, directions, ~flat, jacobian), (jacobian @ directions) ** 2
    adrift = xp.sum(xp.where(flat[..., None, :], squares, 0.0), axis=-1)
    unknown = (adrift / FLAT > xp.diagonal(matrix, axis1=-2, axis2=-1)) | (adrift > 1e-4 * squares.sum(axis=-1))
    return xp.where(unknown[..., None] | unknown[..., None, :] | ~usable, np.nan, matrix)


def observed_information(
    loglik: Float[A, "*groups"], hessian: Float[A, "*groups free free"], movable: Bool[A, "*groups free"]
) -> Float[A, "*groups free free"]:
    """Minus the Hessian of the log-likelihood; the identity in coordinates that cannot move."""
    xp = library_of(hessian)
    information = xp.where(movable[..., None] & movable[..., None, :], -hessian, xp.eye(movable.shape[-1]))
    return xp.where(xp.isfinite(loglik)[..., None, None], information, np.nan).astype(hessian.dtype)


def _covariance_batch(batch: Batch, inputs: Arrays) -> Arrays:
    x, movable, jacobian = local_coordinates(batch.problem, inputs["values"])
    loglik, _, hessian = batch.derivatives(np.arange(batch.groups), x, inputs["values"])
    return {"covariance": invert(observed_information(loglik, hessian.astype(x.dtype), movable), jacobian)}


def covariance(fitted: Fitted) -> Covariance:
    space = fitted.problem.space
    if "information" in fitted.arrays:  # a closed form has it already, in logarithms, or in a real parameter's units
        units = np.concatenate([np.abs(slot.units or np.zeros(len(slot.free))) for slot in space.slots])
        slopes = (
            np.where(units > 0, units, np.nan_to_num(fitted.values))[..., None]
            * np.eye(space.entries)[:, space.estimated]
        )
        matrix = invert(fitted.arrays["information"], slopes)
    elif space.size and fitted.converged.any():
        matrix = fitted.map_derivatives(_covariance_batch)["covariance"]
    else:
        matrix = np.zeros((fitted.groups.size, space.entries, space.entries))
    return as_reported(space, fitted.values, fitted.converged, matrix)


def as_reported(space: Space, values: Float[A, "*groups entries"], converged: Bool[A, "*groups"], matrix: A) -> A:
    """Parameters that are fixed or on a boundary count as known. A fit that did not converge has NaN."""
    xp = library_of(matrix)
    known = ~space.estimated | (converged[..., None] & ~xp.isfinite(values))
    return xp.where(known[..., None] | known[..., None, :], 0.0, xp.where(converged[..., None, None], matrix, np.nan))


def on_boundary(space: Space, values: Float[A, "*groups entries"]) -> Bool[A, "*groups entries"]:
    found = library_of(values).isinf(values) & ~space.each_entry(lambda slot: slot.searched)
    for edge in (0, 1):
        found |= (values == edge) & space.each_entry(lambda slot: edge in EDGES.get(slot.domain, ()))  # noqa: B023
    return space.estimated & (found | ((values == 0) & space.each_entry(lambda slot: slot.vanishes)))


def standard_errors(space: Space, values: Float[A, "*groups entries"], matrix: A) -> Float[A, "*groups entries"]:
    """Zero for what was given; NaN on a boundary, and wherever the information is silent."""
    xp = library_of(matrix)
    variance = xp.diagonal(matrix, axis1=-2, axis2=-1)
    known = (variance > 0) & ~on_boundary(space, values)
    return xp.where(space.estimated, xp.where(known, xp.sqrt(xp.where(known, variance, 1.0)), np.nan), 0.0)
