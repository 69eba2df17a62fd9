"""The covariance of the estimates, from the observed Fisher information by autodiff."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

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
    return map_lanes(program(_local_coordinates, problem), values)


def invert(
    information: Float[np.ndarray, "groups free free"], jacobian: Float[np.ndarray, "groups entries free"]
) -> Covariance:
    """J I⁻¹ J', with NaN in the rows and columns of the parameters that a flat direction moves."""
    rounding = 1e3 * np.finfo(information.dtype).eps
    usable = np.isfinite(information).all(axis=(1, 2)) & np.isfinite(jacobian).all(axis=(1, 2))
    information = np.where(usable[:, None, None], information, np.eye(information.shape[-1])).astype(float)
    sizes, directions = np.linalg.eigh(information)
    flat = (sizes < np.maximum(FLAT, rounding * sizes[:, -1:]))[:, None, :]
    with np.errstate(over="ignore", invalid="ignore"):
        loadings = np.where(usable[:, None, None], jacobian, 0.0) @ directions
        factor = np.where(flat, 0.0, loadings) / np.sqrt(np.maximum(sizes, FLAT))[:, None, :]
        adrift = np.sum(np.where(flat, loadings, 0.0) ** 2, axis=-1)
        unknown = (adrift / FLAT > np.sum(factor**2, axis=-1)) | (adrift > 1e-4 * np.sum(loadings**2, axis=-1))
        factor[unknown | ~usable[:, None]] = np.nan
        return factor @ factor.transpose(0, 2, 1)


def observed_information(
    batch: Batch, x: Float[np.ndarray, "groups free"], movable: Bool[np.ndarray, "groups free"], values: np.ndarray
) -> Float[np.ndarray, "groups free free"]:
    """Minus the Hessian of each group's log-likelihood at `x`; the identity in coordinates that cannot move."""
    loglik, _, hessian = batch.derivatives(np.arange(batch.groups), x, values)
    information = np.where(movable[:, None] & movable[..., None], -hessian, np.eye(x.shape[1], dtype=x.dtype))
    return np.where(np.isfinite(loglik)[:, None, None], information, np.nan).astype(x.dtype)


def _covariance_batch(batch: Batch, inputs: Arrays) -> Arrays:
    x, movable, jacobian = local_coordinates(batch.problem, inputs["values"])
    return {"covariance": invert(observed_information(batch, x, movable, inputs["values"]), jacobian)}


def covariance(fitted: Fitted) -> Covariance:
    """Parameters that are fixed or on a boundary count as known. A fit that did not converge has NaN."""
    space = fitted.problem.space
    if "information" in fitted.arrays:  # a direct solution has it already, in the logarithms of the parameters
        matrix = invert(
            fitted.arrays["information"], fitted.values[..., None] * np.eye(space.entries)[:, space.estimated]
        )
    elif space.size and fitted.converged.any():
        matrix = fitted.map_derivatives(_covariance_batch)["covariance"]
    else:
        matrix = np.zeros((fitted.groups.size, space.entries, space.entries))
    matrix[~fitted.converged] = np.nan
    known = ~space.estimated | (fitted.converged[:, None] & ~np.isfinite(fitted.values))
    return np.where(known[..., None] | known[..., None, :], 0.0, matrix)


def on_boundary(space: Space, values: Float[np.ndarray, "groups entries"]) -> Bool[np.ndarray, "groups entries"]:
    found = np.isinf(values) & ~space.each_entry(lambda slot: slot.searched)
    for edge in (0, 1):
        found |= (values == edge) & space.each_entry(lambda slot: edge in EDGES.get(slot.domain, ()))  # noqa: B023
    return space.estimated & (found | ((values == 0) & space.each_entry(lambda slot: slot.vanishes)))


def standard_errors(space: Space, values: Float[np.ndarray, "groups entries"], matrix: Covariance) -> np.ndarray:
    """Zero for what was given; NaN on a boundary, and wherever the information is silent."""
    errors = np.sqrt(np.diagonal(matrix, axis1=1, axis2=2))
    return np.where(space.estimated, np.where((errors > 0) & ~on_boundary(space, values), errors, np.nan), 0.0)
