"""Wald intervals and tests, and the delta method."""

from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..fitting.problem import Problem
from ..solvers.space import Space
from .information import Covariance
from .quantities import Function, OfModel, Table, entry_links, linearize


@dataclass(frozen=True)
class TestResult:
    """Each array has one entry per group for a fit by group. A test that could not be made has a NaN p-value."""

    __test__ = False  # not for pytest to collect

    method: str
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
    jacobian: Float[np.ndarray, "groups outputs entries"], matrix: Covariance
) -> tuple[np.ndarray, np.ndarray]:
    """(J, Σ) such that J Σ J' is NaN only for outputs that depend on a parameter of unknown variance."""
    variance = np.diagonal(matrix, axis1=1, axis2=2)[:, None, :]
    jacobian = np.where(variance == 0, 0.0, jacobian)
    unknown = np.any(np.isnan(variance) & (jacobian != 0), axis=-1, keepdims=True)
    return np.where(unknown, np.nan, jacobian), np.nan_to_num(matrix)


def delta_errors(
    slopes: Float[np.ndarray, "groups outputs entries"], matrix: Covariance
) -> Float[np.ndarray, "groups outputs"]:
    slopes, matrix = propagate(slopes, matrix)
    with np.errstate(all="ignore"):
        return np.sqrt(np.maximum(np.sum(slopes @ matrix * slopes, axis=-1), 0))


def wald_test(problem: Problem, restriction: Function, values: Table, matrix: Covariance) -> TestResult:
    """h' (J Σ J')⁻¹ h, with as many degrees of freedom as the restrictions have rank."""
    quantity = OfModel(restriction)
    with jax.enable_x64(True):
        excess, slopes = linearize(problem, quantity, np.arange(np.prod(quantity.shape(problem))), values)
    jacobian, matrix = propagate(slopes, matrix)
    variance = jacobian @ matrix @ jacobian.transpose(0, 2, 1)
    spread = np.sqrt(np.diagonal(variance, axis1=1, axis2=2))
    # A restriction on a boundary estimate has no normal approximation.
    edge = problem.space.estimated & (np.diagonal(matrix, axis1=1, axis2=2) == 0)
    usable = np.all((spread > 0) & np.isfinite(excess), axis=1) & ~np.any((slopes != 0) & edge[:, None, :], axis=(1, 2))
    spread = np.where(usable[:, None], spread, 1.0)
    correlation = np.where(usable[:, None, None], variance, 0.0) / spread[:, :, None] / spread[:, None, :]
    sizes, directions = np.linalg.eigh(correlation)
    scores, kept = np.einsum("gi,gij->gj", np.nan_to_num(excess / spread), directions), sizes > 1e-10
    statistic = np.sum(np.where(kept, scores**2 / np.maximum(sizes, 1e-10), 0.0), axis=1)
    statistic = np.where(usable & np.all(kept | (np.abs(scores) < 1e-4), axis=1), statistic, np.nan)
    return TestResult("wald", statistic, special.chdtrc(kept.sum(axis=1), statistic), kept.sum(axis=1))
