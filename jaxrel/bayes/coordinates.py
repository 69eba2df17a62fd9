"""The map between the sampler's coordinates, in which every prior is standard normal, and a model's parameters.

It has three stages. Independent normal scores become each term's own score, which differs only where the prior is an
earlier posterior (a Gaussian copula). A table turns that into the term's position: a logarithm, say, or a logit. And a
term that is a measure of life, such as a B-life, is solved for the parameter whose place it takes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float
from scipy import special

from ..arrays import A, Scalar
from ..data.table import library_of
from ..fitting.problem import Flat, Problem
from ..kernels import loops
from ..models.base.model import Model
from ..runtime.program import map_lanes, program
from ..solvers.space import Coordinates
from .importance import sobol
from .marginals import SCORES, at_score

B_LIFE, MEAN_LIFE, CUM_HAZARD = "b_life", "mean_life", "cumulative_hazard"
MOST_STEPS, SOLVED, PRIOR_DRAWS = 40, 1e-5, 4096
Tables = Float[np.ndarray, "free knots"]
Scores = Float[np.ndarray, "groups points free"]


class Chart(NamedTuple):
    """What is the same for all groups, and shapes the compiled code."""

    measures: tuple[str, ...] = ()  # of life
    replaced: tuple[int, ...] = ()  # the coordinate whose place each takes
    directions: tuple[tuple[float, ...], ...] = ()  # in which each is solved for
    stretch: float = 0.0  # if the first direction stretches time: the step along it that multiplies time by e
    ordered: bool = True  # whether hidden states are kept in the order that fits report


class Placement(NamedTuple):
    """The numbers of a prior that may differ by group. On the host each has a leading axis of groups."""

    given: Float[Any, "entries"]
    factor: Float[np.ndarray, "free free"]  # Cholesky's, of the copula's correlations
    warp: Float[np.ndarray, "3 free"]  # the shift, spread and skew of each term's score
    shift: Float[np.ndarray, "free"]  # of its table
    origin: Float[np.ndarray, "measures"]  # of a replaced coordinate, from which it is solved
    argument: Float[np.ndarray, "measures"]  # a B-life's share, or the age of a cumulative hazard
    log_time: Float[np.ndarray, ""]  # about the age by which the model at the origin has failed

    def take(self, groups: np.ndarray) -> "Placement":
        return Placement(*(each[groups] for each in self))


def skew(score: A) -> A:
    """Quadratic in the middle, and linear in the tails, so that a warp keeps rising."""
    return library_of(score).sqrt(4 + score**2) - 2


def _log_measure(model: Model, measure: str, argument: Scalar) -> Scalar:
    life = model.life()
    if measure == B_LIFE:
        return jnp.log(life.inverse_cumulative_hazard(-jnp.log1p(-argument)))
    return jnp.log(life.mean() if measure == MEAN_LIFE else life.cumulative_hazard_by(argument))


def _misfit(model: Model, measure: str, argument: Scalar, position: Scalar) -> Scalar:
    """Zero where the model has this measure. A B-life is met through the cumulative hazard, which needs no search."""
    if measure == B_LIFE:
        return _log_measure(model, CUM_HAZARD, jnp.exp(position)) - jnp.log(-jnp.log1p(-argument))
    return _log_measure(model, measure, argument) - position


def _solved(problem: Problem, chart: Chart, own: Placement, y: Coordinates) -> Coordinates:
    """The parameters' coordinates at which the measures of life have their positions in `y`; NaN if there are none."""
    replaced, directions = np.array(chart.replaced), np.array(chart.directions)
    unbounded = np.arange(len(replaced)) < bool(chart.stretch)  # a stretch is all but linear in these logarithms

    base = jnp.stack([own.origin[chart.replaced.index(n)] if n in chart.replaced else y[n] for n in range(len(y))])

    def point(steps: Array) -> Coordinates:
        return base + jnp.sum(steps[:, None] * directions, axis=0)

    def misfits(steps: Array) -> Array:
        model, terms = (
            problem.model(point(steps), own.given),
            zip(chart.measures, own.argument, y[replaced], strict=True),
        )
        return jnp.stack([_misfit(model, *each) for each in terms])

    def solve_linear(slopes: Array, wanted: Array) -> Array:
        return wanted / slopes[0] if len(wanted) == 1 else jnp.linalg.solve(slopes, wanted)

    def search(function: Callable[[Array], Array], first: Array) -> Array:
        def damped(state: tuple) -> tuple:
            slopes, found = jax.jacfwd(lambda steps: (function(steps),) * 2, has_aux=True)(state[0])
            change = -solve_linear(slopes, found)
            change /= jnp.maximum(jnp.where(unbounded, 0.0, jnp.abs(change)).max(), 1)
            return state[0] + change, jnp.abs(found).max(), state[2] + 1

        begun = first, jnp.full_like(first[0], jnp.inf), 0
        steps, misfit, _ = loops.while_loop(lambda state: (state[1] > SOLVED) & (state[2] < MOST_STEPS), damped, begun)
        return jnp.where(misfit <= SOLVED, steps, jnp.nan)

    age = jnp.log(own.argument[0]) if chart.measures[0] == CUM_HAZARD else y[chart.replaced[0]]
    first = lax.stop_gradient(unbounded * chart.stretch * (age - own.log_time))
    return point(
        lax.custom_root(
            misfits, first, search, lambda g, wanted: solve_linear(jax.jacfwd(g)(jnp.ones(len(replaced))), wanted)
        )
    )


def model_at(problem: Problem, chart: Chart, tables: Array, own: Placement, scores: Coordinates) -> Model:
    correlated = jnp.sum(own.factor * scores[None], axis=1)
    warped = own.warp[0] + own.warp[1] * correlated + own.warp[2] * skew(correlated)
    y = own.shift + jax.vmap(at_score)(tables, warped)
    return problem.model(_solved(problem, chart, own, y) if chart.measures else y, own.given)


def _drawn(problem: Problem, chart: Chart, shared: tuple[Array, Placement], _: None, scores: Array) -> Flat:
    model = model_at(problem, chart, *shared, scores)
    return problem.space.flatten((model.maxima().in_order() if chart.ordered else model).values())


def prior_draws(problem: Problem, chart: Chart, tables: Tables, own: Placement) -> Float[np.ndarray, "draws entries"]:
    """Of one group's parameters; `PRIOR_DRAWS` of them, less those that no parameters can meet."""
    scores = special.ndtri(sobol(PRIOR_DRAWS, problem.space.size, np.random.default_rng(0)))
    found = program(_drawn, problem.generic, chart)((tables, own), None, scores)
    return found[np.isfinite(found).all(axis=1)]


def _measured(problem: Problem, measures: tuple[str, ...], _: None, __: None, lane: Array) -> Array:
    """The coordinates of the parameters that lead the lane, and then the logs of the measures."""
    values, arguments = jnp.split(lane, [problem.space.entries])
    logs = [_log_measure(problem.holding(values), *each) for each in zip(measures, arguments, strict=True)]
    return jnp.append(problem.coordinates(values), jnp.array(logs))


def measured(
    problem: Problem,
    measures: tuple[str, ...],
    values: Float[np.ndarray, "groups points entries"],
    arguments: Float[np.ndarray, "groups measures"],
) -> tuple[Scores, Float[np.ndarray, "groups points measures"]]:
    """The coordinates of these parameters, and the logs of their measures of life."""
    lanes = np.concatenate([values, arguments[:, None].repeat(values.shape[1], axis=1)], axis=-1)
    found = map_lanes(program(_measured, problem.generic, measures), lanes.reshape(-1, lanes.shape[-1]))
    found = found.reshape(*values.shape[:2], -1)
    return found[..., : problem.space.size], found[..., problem.space.size :]


def _decoded(problem: Problem, _: None, __: None, lane: Array) -> Flat:
    return problem.values(lane[: problem.space.size], lane[problem.space.size :])


def decoded(problem: Problem, x: Scores, given: Float[np.ndarray, "groups entries"]) -> np.ndarray:
    """The parameters at these coordinates."""
    lanes = np.concatenate([x, given[:, None].repeat(x.shape[1], axis=1)], axis=-1)
    found = map_lanes(program(_decoded, problem.generic), lanes.reshape(-1, lanes.shape[-1]))
    return found.reshape(*x.shape[:2], -1)


@np.errstate(invalid="ignore")
def positions_of(problem: Problem, chart: Chart, placed: Placement, values: np.ndarray) -> Scores:
    """Each term's position at these parameters."""
    y, logs = measured(problem, chart.measures, values, placed.argument)
    if chart.measures:
        y = y - (y[..., list(chart.replaced)] - placed.origin[:, None]) @ np.array(chart.directions)
        y[..., list(chart.replaced)] = logs
    return y


def table_scores(tables: Tables, placed: Placement, positions: Scores) -> Scores:
    columns = np.moveaxis(positions - placed.shift[:, None], -1, 0)
    return np.stack([np.interp(column, table, SCORES) for column, table in zip(columns, tables, strict=True)], axis=-1)


def unwarped(warp: Float[np.ndarray, "groups 3 free"], scores: Scores) -> Scores:
    """Each term's normal score under its own prior, from its score in the table."""
    shift, spread, lean = np.moveaxis(warp[:, None], 2, 0)
    level = scores - shift + 2 * lean  # which is spread * v + lean * sqrt(4 + v²), a quadratic in v
    return (spread * level - lean * np.sqrt(level**2 + 4 * (spread**2 - lean**2))) / (spread**2 - lean**2)


def independent(placed: Placement, scores: Scores) -> Scores:
    """The sampler's coordinates, from the terms' own normal scores."""
    return scores @ np.linalg.inv(placed.factor).mT
