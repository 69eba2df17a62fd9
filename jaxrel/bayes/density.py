"""The log posterior in the sampler's coordinates: the model's one log-likelihood, and a standard normal prior."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..arrays import Scalar
from ..data.table import Index
from ..fitting.problem import Flat, Problem
from ..kernels.log_prob import interior
from ..models.base.sample import Sample, Tally
from ..solvers.newton import value_gradient_hessian
from ..solvers.space import Coordinates
from .coordinates import Chart, Placement, Scores, Tables, independent, model_at, positions_of, table_scores, unwarped
from .likelihoods import Likelihoods

Own = tuple[Placement, Tally]


@interior()
def log_posterior(
    problem: Problem, chart: Chart, tables: Array, sample: Sample, own: Own, scores: Coordinates
) -> tuple[Scalar, Flat]:
    """With the parameters there, their hidden states in order.

    Labels that could swap would make copies of each mode. So all but the ordered copy have no density.
    """
    model = model_at(problem, chart, tables, own[0], scores)
    found = sample.total(model.block_loglik) - jnp.sum(scores**2) / 2
    values, frozen = problem.space.flatten(model.values()), jax.lax.stop_gradient(model)
    ordered = (
        problem.space.flatten(frozen.maxima().canonical(own[1], problem.space).values()) if chart.ordered else values
    )
    ordered = jnp.where(jnp.isfinite(ordered), ordered, values)  # a fit leaves out what a posterior leaves to the prior
    possible = jnp.isfinite(found) & jnp.all(jnp.isclose(ordered, values, rtol=1e-9, atol=0) | ~problem.space.estimated)
    return jnp.where(possible, found, -jnp.inf), ordered


def _derivatives(
    problem: Problem, chart: Chart, tables: Array, sample: Sample, own: Own, scores: Coordinates
) -> tuple[Scalar, Coordinates, Array]:
    def value(scores: Coordinates) -> Scalar:
        return sample.total(model_at(problem, chart, tables, own[0], scores).local_loglik) - jnp.sum(scores**2) / 2

    with interior():
        return value_gradient_hessian(value, scores, not problem.skeleton.integrates)


class Density(NamedTuple):
    """Of every group, on the host."""

    likelihoods: Likelihoods
    problem: Problem  # with logits
    chart: Chart
    tables: Tables
    placed: Placement
    tally: Tally

    def own(self, groups: Index) -> Own:
        return jax.tree.map(lambda leaf: leaf[groups], (self.placed, self.tally))

    def at(self, groups: Index, scores: Scores) -> tuple[Float[np.ndarray, "groups points"], np.ndarray]:
        function = partial(log_posterior, self.problem.generic, self.chart)
        return self.likelihoods.at(function, self.tables, groups, self.own(groups), scores)

    def derivatives(self, groups: Index, scores: Float[np.ndarray, "groups free"]) -> tuple:
        """In any order of the hidden states."""
        function = partial(_derivatives, self.problem.generic, self.chart)
        found = self.likelihoods.at(function, self.tables, groups, self.own(groups), scores[:, None], costly=True)
        return tuple(each[:, 0] for each in found)

    def loglik(self, groups: Index, values: Float[np.ndarray, "groups entries"]) -> Float[np.ndarray, "groups"]:
        scores = self.scores_of(groups, values[:, None])
        return self.at(groups, scores)[0][:, 0] + np.sum(scores[:, 0] ** 2, axis=1) / 2

    def scores_of(self, groups: Index, values: Float[np.ndarray, "groups points entries"]) -> Scores:
        placed = self.placed.take(groups)
        scores = table_scores(self.tables, placed, positions_of(self.problem, self.chart, placed, values))
        return independent(placed, unwarped(placed.warp, scores))
