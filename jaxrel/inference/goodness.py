"""Goodness of fit: failures seen against failures expected, in bands of the Cox-Snell residual."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.model import Model
from ..core.sample import Sample, each_block
from ..data.table import Layout
from ..fitting.batch import Batch
from ..fitting.problem import Flat, Problem, Settings
from ..fitting.program import program
from ..fitting.scheduler import Arrays
from .bootstrap import bootstrap_test, refit
from .fitted import Fitted
from .wald import TestResult

EDGES = np.array([0.0, 0.08, 0.25, 0.5, 0.9, 1.5, 2.3, np.inf])  # for residuals that are unit exponential


class _ResidualProblem(Problem):
    def prepare(self, stacks: tuple[Any, ...], layouts: tuple[Layout, ...]) -> Sample:
        blocks = (functools.partial(self.skeleton.prepare_residuals, layout=layout) for layout in layouts)
        return Sample(tuple(map(each_block, blocks, stacks)))


def _statistic(problem: Problem, _: None, sample: Sample, values: Flat) -> Array:
    model = problem.holding(values)

    def moments(block: Any) -> tuple[Array, Array]:
        spent, _, weight = model.residuals(block)
        return jnp.sum(weight * spent), jnp.sum(weight * spent**2)

    # Censoring shortens residuals, so the bands shrink with them.
    first, second = sample.total(moments)
    edges = (EDGES * second / first / 2)[:, None]

    def bands(block: Any) -> tuple[Array, Array]:
        spent, failed, weight = model.residuals(block)
        seen = jnp.sum(weight * failed * ((spent >= edges[:-1]) & (spent < edges[1:])), axis=1)
        return seen, jnp.diff(jnp.sum(weight * jnp.minimum(spent, edges), axis=1))

    seen, expected = sample.total(bands)
    return jnp.sum((seen - expected) ** 2 / (expected + 0.5))


def _statistic_batch(batch: Batch, inputs: Arrays) -> Arrays:
    return {"statistic": batch.map(program(_statistic, batch.problem), None, np.arange(batch.groups), inputs["values"])}


def residual_statistic(fitted: Fitted) -> np.ndarray:
    problem = _ResidualProblem(fitted.problem.structure, fitted.problem.space)
    return np.where(fitted.converged, fitted.map(_statistic_batch, problem=problem)["statistic"], np.nan)


def _replicated(model: Model, settings: Settings, *replications: Any) -> np.ndarray:
    return residual_statistic(refit(model, settings, *replications))


def goodness_of_fit(fitted: Fitted, replications: int, seed: int) -> TestResult:
    """Estimated parameters make the statistic smaller than a χ² variable, so its law is simulated."""
    measure = functools.partial(_replicated, fitted.model, fitted.settings)
    return bootstrap_test(fitted, residual_statistic(fitted), measure, replications, seed, enough=20)
