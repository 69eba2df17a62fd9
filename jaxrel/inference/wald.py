"""Wald intervals and tests, and the delta method."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..arrays import A
from ..data.table import library_of
from ..fitting.problem import Problem
from ..solvers.space import Space
from .information import Covariance, constant, inverse_form
from .quantities import Function, OfModel, Table, entry_links, linearize


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TestResult:
    """Each array has one entry per group for a fit by group. A test that could not be made has a NaN p-value."""

    __test__ = False  # not for pytest to collect

    method: str = field(metadata={"static": True})
    statistic: Float[np.ndarray, "*groups"]
    p_value: Float[np.ndarray, "*groups"]
    df: Int[np.ndarray, "*groups"] | int | None = None
    replications: Int[np.ndarray, "*groups"] | None = None  # of a bootstrap: those that gave a statistic
    failed: Int[np.ndarray, "*groups"] | None = None  # and those that did not
    second_statistic: Float[np.ndarray, "*groups"] | None = None  # of a PM test: excess failures after PMs
    note: np.ndarray | str | None = None  # what the result means, where it could be misread


def shifted(estimate: np.ndarray, change: np.ndarray, link: np.ndarray) -> np.ndarray:
    """`estimate` moved by what is `change` to first order, on a scale where it cannot leave its range."""
    with np.errstate(all="ignore"):
        by_log = estimate * np.exp(change / estimate)
        by_logit = special.expit(special.logit(estimate) + change / (estimate * (1 - estimate)))
        from_one = 1 - (1 - estimate) * np.exp(-change / (1 - estimate))
    links = [change == 0, np.isin(link, ("log", "from zero")), link == "logit", link == "up to one"]
    return np.select(links, [estimate, by_log, by_logit, from_one], estimate + change)


def wald_limits(
    space: Space, values: Table, stderr: Table, thresholds: Float[np.ndarray, "2"]
) -> Float[np.ndarray, "groups entries 2"]:
    """So many standard errors below and above each estimate."""
    return shifted(values[..., None], stderr[..., None] * thresholds * [-1.0, 1.0], entry_links(space)[:, None])


def propagate(
    jacobian: Float[A, "*groups outputs entries"], matrix: Float[A, "*groups entries entries"]
) -> tuple[A, A]:
    """(J, Σ) such that J Σ J' is NaN only for outputs that depend on a parameter of unknown variance."""
    xp = library_of(jacobian, matrix)
    variance = xp.diagonal(matrix, axis1=-2, axis2=-1)[..., None, :]
    jacobian = xp.where(variance == 0, 0.0, jacobian)
    unknown = xp.any(xp.isnan(variance) & (jacobian != 0), axis=-1, keepdims=True)
    return xp.where(unknown, np.nan, jacobian), xp.nan_to_num(matrix)


def delta_errors(
    slopes: Float[np.ndarray, "groups outputs entries"], matrix: Covariance
) -> Float[np.ndarray, "groups outputs"]:
    slopes, matrix = propagate(slopes, matrix)
    with np.errstate(all="ignore"):
        return np.sqrt(np.maximum(np.sum(slopes @ matrix * slopes, axis=-1), 0))


def wald_statistic(
    space: Space, excess: Float[A, "*groups outputs"], slopes: Float[A, "*groups outputs entries"], matrix: A
) -> tuple[A, A, A]:
    """h' (J Σ J')⁻¹ h; its p-value; and its degrees of freedom, as many as the restrictions have rank."""
    xp, (jacobian, matrix) = library_of(slopes, matrix), propagate(slopes, matrix)
    # A restriction on a boundary estimate has no normal approximation.
    edge = space.estimated & (xp.diagonal(matrix, axis1=-2, axis2=-1) == 0)
    usable = xp.all((xp.sum(jacobian @ matrix * jacobian, axis=-1) > 0) & xp.isfinite(excess), axis=-1)
    usable = (usable & ~xp.any((slopes != 0) & edge[..., None, :], axis=(-2, -1)))[..., None]
    jacobian = xp.where(usable[..., None], jacobian, 0.0)
    variance = jacobian @ matrix @ jacobian.mT
    spread = xp.sqrt(xp.where(usable, xp.diagonal(variance, axis1=-2, axis2=-1), 1.0))
    correlation, scores = variance / spread[..., None] / spread[..., None, :], xp.where(usable, excess, 0.0) / spread
    sizes, directions = xp.linalg.eigh(constant(correlation))
    kept = sizes > max(1e-10, 100 * np.finfo(sizes.dtype).eps)
    statistic = inverse_form(correlation, directions, kept, scores[..., None, :])[..., 0, 0]
    usable = xp.all(usable & (kept | (xp.abs((scores[..., None, :] @ directions)[..., 0, :]) < 1e-4)), axis=-1)
    df, tail = kept.sum(axis=-1), special.gammaincc if xp is np else jax.scipy.special.gammaincc
    p_value = tail(xp.maximum(df, 1) / 2, xp.where(usable, statistic, 1.0) / 2)
    return xp.where(usable, statistic, np.nan), xp.where(usable, p_value, np.nan), df


def wald_test(problem: Problem, restriction: Function, values: Table, matrix: Covariance) -> TestResult:
    quantity = OfModel(restriction)
    with jax.enable_x64(True):
        excess, slopes = linearize(problem, quantity, np.arange(np.prod(quantity.shape(problem))), values)
    return TestResult("wald", *wald_statistic(problem.space, excess, slopes, matrix))
