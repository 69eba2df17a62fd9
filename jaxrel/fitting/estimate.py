"""Maximum likelihood as a pure, differentiable function."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..arrays import Numbers
from ..data import Data
from ..data.packing import traced_layout
from ..data.table import Layout
from ..models.base.likelihood import checked_weights, traced_sample
from ..models.base.model import Model
from ..models.base.precision import dynamic
from ..runtime.compiling import jit
from ..solvers.driver import CONVERGED, MAX_STEPS, STATUS_WORDS, Scalar, State, run, take_over
from ..solvers.implicit import differentiable_maximum
from .problem import Flat, Problem, Settings, best_start

M = TypeVar("M", bound=Model)


class Estimate(NamedTuple, Generic[M]):
    """The filled `model`, its `loglik`, and its `status`: an index into `jaxrel.STATUS`, where 0 is converged."""

    model: M
    loglik: Scalar
    status: Int[Array, ""]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the status is 0."""
        return self.status == CONVERGED


STATUS = STATUS_WORDS


def estimate(
    model: M,
    data: Data,
    *,
    weights: Numbers | None = None,
    starts: int | None = None,
    start: M | None = None,
    tol: float = 1e-8,
    max_steps: int = 1500,
    seed: int = 0,
) -> Estimate[M]:
    """Fit one parameter set to all the data, in the caller's precision, under `jit`, `vmap`, `grad` or `scan`.

    Derivatives with respect to the data, the `weights` (one per unit) and the fixed parameters come from the implicit
    function theorem. A fit that did not converge has none: its lane adds zero to any gradient.

    Args:
        model: What is given is held, and the rest is estimated.
        data: `Events` or `Lifetimes`, which may be traced.
        weights: One for each unit.
        starts: How many starting points; by default as many as the model asks for.
        start: A filled model that replaces the first of them.
        tol: The gain in log-likelihood at which a solver stops.
        max_steps: The most passes over the data from one start.
        seed: Scatters the starts.

    Returns:
        The filled `model`, `loglik`, `status` and `converged`.
    """
    model, data = model.meet(data)
    model.require_smooth()
    problem = Problem.of(model)
    settings = Settings(model.maxima().default_starts() if starts is None else starts, tol, max_steps, seed)
    layout = traced_layout(data, model.known_extents(data))
    warm = None if start is None else problem.start_from(start)
    inputs = (problem.given(model), dynamic(data), checked_weights(weights, data))
    return _estimate(problem, settings, layout, inputs, None if warm is None else jnp.asarray(warm))


def _solve(problem: Problem, settings: Settings, layout: Layout, inputs: tuple, warm: Flat | None) -> tuple:
    given, data, weights = inputs
    sample = traced_sample(problem.skeleton, data, layout, weights)
    tally, status, points, _ = problem.begin(sample, given, jnp.asarray(settings.draws(problem.space.size)), warm)
    given = problem.leaving_out(given, tally)
    objective = problem.objective(sample, given, jnp.asarray(settings.tol, float))
    limit = jnp.int32(settings.max_steps)

    def optimize(x: Array) -> tuple:
        state = State(status, jnp.int32(0), jnp.array(-jnp.inf, float), x, None)
        for solver in problem.solvers(layout, settings.method, polish=True):
            state = take_over(solver, state._replace(memory=solver.memory(state.x)))
            state = run(solver, objective, state, limit, limit)
        return *problem.conclude(state.x, state.status, given, tally, sample), state.loglik

    if settings.starts == 1:
        return optimize(points[0])
    values, status, loglik = jax.vmap(optimize)(points)
    best = best_start(loglik, status)
    return values[best], status[best], loglik[best]


def _gate(open_: Bool[Array, ""], tree: tuple) -> tuple:
    """The same values, through which derivatives pass only if `open_`. It selects, so it stops NaN as well."""
    return jax.tree.map(lambda v: jnp.where(open_, v, lax.stop_gradient(v)) if eqx.is_inexact_array(v) else v, tree)


@jit
def _estimate(problem: Problem, settings: Settings, layout: Layout, inputs: tuple, warm: Flat | None) -> Estimate:
    values, status, loglik = _solve(problem, settings, layout, *lax.stop_gradient((inputs, warm)))
    good = status == CONVERGED
    given, data, weights = _gate(good, inputs)
    sample = traced_sample(problem.skeleton, data, layout, weights)
    x = problem.coordinates(values)
    movable = problem.space.movable(x)
    if problem.has_edges:
        (x, movable), given = problem.local_coordinates(values), jnp.where(jnp.isnan(values), jnp.nan, given)
    if problem.space.size:
        gradient = jax.grad(lambda x: problem.loglik(x, given, sample))
        x = differentiable_maximum(gradient, x, movable)
    vanished = problem.space.each_entry(lambda slot: slot.vanishes) & problem.space.estimated & (values == 0)
    values = jnp.where(good & ~vanished, problem.values(x, given), problem.blank(values, status))
    loglik = jnp.where(good, problem.loglik(x, given, sample), jnp.where(status == MAX_STEPS, loglik, jnp.nan))
    return Estimate(problem.skeleton.with_values(problem.space.unflatten(values)), loglik, status)


def unconstrain(model: M, at: M | None = None) -> tuple[Float[Array, "free"], Callable[[Float[Array, "free"]], M]]:
    """Free coordinates for your own optimiser. Positive parameters are logarithms and probabilities are logits.

    Args:
        model: A model with parameters to estimate.
        at: A filled model for the first result to stand for.

    Returns:
        A vector (zero without `at`), and a function that turns any such vector into the filled model.
    """
    problem = Problem.of(model).with_logits()
    given = problem.given(model)
    x = jnp.zeros(problem.space.size)
    if at is not None:
        at.require_filled()
        x = problem.coordinates(jnp.asarray(problem.given(at), float))
        x = jnp.where(problem.space.bounded, jnp.clip(jnp.nan_to_num(x), -15, 15), x)
    return x, lambda x: problem.model(jnp.asarray(x), jnp.asarray(given, float))  # type: ignore[return-value]
