"""Wald intervals and tests, and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy import special

from ..arrays import Numbers
from ..core.findings import Interval
from ..core.model import Model
from ..core.tuning import compiler_options
from ..errors import InputError, check_choice
from ..fitting.problem import Flat, Problem
from ..laws.nonparametric import normal_point
from ..solvers.space import Domain, Space
from .information import Covariance

Table = Float[np.ndarray, "groups entries"]
Quantity = Callable[[Model], Numbers | None]
LINKS = {Domain.POSITIVE: "log", Domain.REAL: "identity", Domain.PROBABILITY: "logit", Domain.SIMPLEX: "logit"}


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


def shifted(estimate: np.ndarray, change: np.ndarray, link: np.ndarray) -> np.ndarray:
    """`estimate` moved by what is `change` to first order, on a scale where it cannot leave its range."""
    with np.errstate(all="ignore"):
        by_log = estimate * np.exp(change / estimate)
        by_logit = special.expit(special.logit(estimate) + change / (estimate * (1 - estimate)))
    return np.where(
        change == 0, estimate, np.select([link == "log", link == "logit"], [by_log, by_logit], estimate + change)
    )


def entry_links(space: Space) -> np.ndarray:
    return space.each_entry(lambda slot: LINKS[slot.domain])


def wald_limits(space: Space, values: Table, stderr: Table, level: float) -> Float[np.ndarray, "groups entries 2"]:
    change = normal_point(level) * stderr[..., None] * np.array([-1.0, 1.0])
    return shifted(values[..., None], change, entry_links(space)[:, None])


def linearize(problem: Problem, function: Quantity, values: Table) -> tuple[np.ndarray, np.ndarray]:
    """`function` of each group's model, and its Jacobian in the flat parameters (last axis)."""

    def both(flat: Flat) -> tuple:
        try:
            result = function(problem.skeleton.with_values(problem.space.unflatten(flat)))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            raise InputError(
                "the function is differentiated by JAX: write it with jax.numpy, not numpy, math or `if`"
            ) from error
        if result is None or isinstance(result, dict):
            raise InputError(f"the function must return a number or an array, not {type(result).__name__}")
        result = jnp.asarray(result, float)
        return result, result

    with jax.enable_x64(True):
        lane = jax.jacfwd(both, has_aux=True)
        batch = None if len(values) == 1 else min(len(values), 256)
        jacobian, result = jax.jit(
            lambda table: jax.lax.map(lane, table, batch_size=batch), compiler_options=compiler_options()
        )(values)
        return np.asarray(result), np.asarray(jacobian)


def propagate(
    jacobian: Float[np.ndarray, "groups outputs entries"], matrix: Covariance
) -> tuple[np.ndarray, np.ndarray]:
    """(J, Σ) such that J Σ J' is NaN only for outputs that depend on a parameter of unknown variance."""
    variance = np.diagonal(matrix, axis1=1, axis2=2)[:, None, :]
    jacobian = np.where(variance == 0, 0.0, jacobian)
    unknown = np.any(np.isnan(variance) & (jacobian != 0), axis=-1, keepdims=True)
    return np.where(unknown, np.nan, jacobian), np.nan_to_num(matrix)


def delta_interval(
    problem: Problem, function: Quantity, values: Table, matrix: Covariance, level: float, link: str
) -> Interval:
    check_choice("link", link, ("identity", "log", "logit"))
    estimate, jacobian = linearize(problem, function, values)
    jacobian, matrix = propagate(jacobian.reshape(len(values), -1, values.shape[1]), matrix)
    with np.errstate(all="ignore"):
        stderr = np.sqrt(np.maximum(np.sum(jacobian @ matrix * jacobian, axis=-1), 0)).reshape(estimate.shape)
    change = np.where(np.isinf(estimate), 0.0, normal_point(level) * stderr)
    return Interval(estimate, shifted(estimate, -change, np.array(link)), shifted(estimate, change, np.array(link)))


def wald_test(problem: Problem, restriction: Quantity, values: Table, matrix: Covariance) -> TestResult:
    """h' (J Σ J')⁻¹ h, with as many degrees of freedom as the restrictions have rank."""
    excess, slopes = linearize(problem, restriction, values)
    excess, slopes = excess.reshape(len(values), -1), slopes.reshape(len(values), -1, values.shape[1])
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
