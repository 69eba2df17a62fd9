"""How far each unit moves a fit, and the sandwich covariance that follows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..data import Data
from ..data.packing import traced_layout
from ..data.table import Layout
from ..fitting.problem import Flat, Problem
from ..models.base.likelihood import unit_terms
from ..models.base.precision import dynamic
from ..runtime.compiling import jit
from .fitted import Fitted
from .information import Covariance

WORKING_ROWS = 1 << 18


@jit
def _scores(problem: Problem, layout: Layout, values: Flat, data: Data) -> Float[Array, "units entries"]:
    """Each unit's score, as a gradient in the flat parameters that is right along every free direction."""
    x = jnp.nan_to_num(problem.coordinates(values), nan=0.5)

    def unit_logliks(x: Array) -> Array:
        return unit_terms(problem.model(x, values), data, layout)

    movable = problem.space.movable(x)[None, :]
    scores, jacobian = (
        jnp.where(movable, jax.jacfwd(f)(x), 0.0) for f in (unit_logliks, lambda x: problem.values(x, values))
    )
    jacobian = jnp.nan_to_num(jacobian)
    size = jnp.max(jnp.abs(jacobian), axis=1)  # parameters differ by many orders of magnitude
    size = jnp.where(size > 0, size, 1.0)
    return scores @ jnp.linalg.pinv(jacobian / size[:, None]) / size[None, :]


def influence(fitted: Fitted, matrix: Covariance) -> Float[np.ndarray, "units entries"]:
    """The derivative of the estimates in each unit's weight: about what the unit adds by being in its group."""
    result = np.full((fitted.data.size, fitted.problem.space.entries), np.nan)
    for group in np.flatnonzero(fitted.converged):
        members = fitted.groups.members(np.array([group]))
        size = max(1, WORKING_ROWS // fitted.data.longest) if fitted.data.batch is None else len(members)
        for units in (members[start : start + size] for start in range(0, len(members), size)):
            part = dynamic(fitted.data.take(units, labelled=False))
            with jax.enable_x64(True):
                layout = traced_layout(part, fitted.model.known_extents(part))
                scores = np.asarray(_scores(fitted.problem, layout, fitted.values[group], part))
            result[units] = np.where(np.isnan(np.diag(matrix[group])), np.nan, scores @ np.nan_to_num(matrix[group]))
    return result


def sandwich(fitted: Fitted, influences: Float[np.ndarray, "units entries"]) -> Covariance:
    """Valid when units differ or the model is wrong. A row with a count stands for that many independent parts."""
    counts, batch = fitted.data.counts, fitted.data.batch

    def matrix(group: int) -> Float[np.ndarray, "entries entries"]:
        members = fitted.groups.members(np.array([group]))
        if batch is None:
            independent = counts[members].sum()
            part = influences[members] / np.sqrt(np.where(counts[members] > 0, counts[members], 1.0))[:, None]
        else:
            which = np.unique(batch[members], return_inverse=True)[1]
            independent = len(part := np.column_stack([np.bincount(which, each) for each in influences[members].T]))
        # The scores sum to zero, so with no more units than parameters their spread says nothing.
        return part.T @ part * (1.0 if independent > fitted.problem.space.size else np.nan)

    return np.array([matrix(group) for group in range(fitted.groups.size)])
