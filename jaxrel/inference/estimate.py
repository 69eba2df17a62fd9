"""Maximum likelihood as a pure, differentiable function."""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ..arrays import Numbers
from ..data import Data
from ..data.packing import traced_layout
from ..data.table import Layout
from ..fitting.problem import Flat, Problem, Settings
from ..fitting.traced import maximize
from ..kernels.loops import varying_with
from ..models.base.likelihood import checked_weights, traced_sample
from ..models.base.model import Model
from ..models.base.pinned import with_pinned_slopes
from ..models.base.precision import dynamic
from ..runtime.compiling import jit
from ..solvers.driver import CONVERGED, MAX_STEPS, STATUS_WORDS, Scalar
from ..solvers.implicit import differentiable_maximum, gate
from ..solvers.newton import value_gradient_hessian
from ..solvers.space import Values
from .information import as_reported, invert, observed_information, standard_errors
from .quantities import Function, OfModel
from .wald import TestResult, wald_statistic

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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EstimateWithErrors(Generic[M]):
    """As an `Estimate`, with the `covariance` of the parameters: the inverse of the observed information, in the order
    of a fit's `labels`. Given and boundary parameters count as known."""

    model: M
    loglik: Scalar
    status: Int[Array, ""]
    covariance: Float[Array, "entries entries"]
    _problem: Problem = dataclasses.field(metadata={"static": True}, repr=False)

    converged = Estimate.converged

    @property
    def _values(self) -> Float[Array, "*batch entries"]:
        values = self.model.values()
        return jnp.concatenate([values[s.name].reshape(*self.status.shape, -1) for s in self._problem.space.slots], -1)

    @property
    def stderr(self) -> Values:
        """By name. Zero for a given parameter; NaN on a boundary, or where the data do not determine it."""
        space = self._problem.space
        return space.unflatten(standard_errors(space, self._values, self.covariance))

    def wald_test(self, restriction: Function) -> TestResult:
        """Test that a function of the model is zero.

        Args:
            restriction: From the filled model to a number or an array, written with `jax.numpy`.

        Returns:
            The statistic and its p-value; NaN if the restriction touches a boundary estimate.
        """
        problem = self._problem

        def excess(values: Flat) -> tuple[Array, Array]:
            return (OfModel(restriction).outputs(problem.as_estimated(values)).reshape(-1),) * 2

        def test(values: Flat, covariance: Array) -> tuple[Array, Array, Array]:
            slopes, found = jax.jacfwd(excess, has_aux=True)(gate(jnp.isfinite(values).any(), values))
            return wald_statistic(problem.space, found, slopes, covariance)

        return TestResult("wald", *jnp.vectorize(test, signature="(n),(n,n)->(),(),()")(self._values, self.covariance))


STATUS = (*STATUS_WORDS, "singular")
SINGULAR = STATUS.index("singular")


@with_pinned_slopes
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
    errors: bool = False,
) -> Estimate[M] | EstimateWithErrors[M]:
    """Fit one parameter set to all the data, in the caller's precision, under `jit`, `vmap`, `grad` or `scan`.

    Derivatives with respect to the data, the `weights` (one per unit) and the fixed parameters come from the implicit
    function theorem. A fit that did not converge has none: its lane adds zero to any gradient.

    Args:
        model: What is given is held, and the rest is estimated.
        data: `Events` or `Lifetimes`, which may be traced.
        weights: One for each unit.
        starts: How many starting points; by default as many as the model asks for, which stop early if they agree.
        start: A filled model that replaces the first of them.
        tol: The gain in log-likelihood at which a solver stops.
        max_steps: The most passes over the data from one start.
        seed: Scatters the starts.
        errors: Whether to add `covariance`, `stderr` and `wald_test`. The status is then "singular" if the data leave
            some parameter without a standard error, though the estimates stand.

    Returns:
        The filled `model`, `loglik`, `status` and `converged`.
    """
    model, data = model.meet(data)
    model.require_smooth()
    problem = Problem.of(model)
    count = model.maxima().default_starts() if starts is None else starts
    settings = Settings(count, tol, max_steps, seed, adaptive=starts is None)
    layout = traced_layout(data, model.known_extents(data))
    warm = None if start is None else jnp.asarray(problem.start_from(start))
    inputs = (problem.given(model), dynamic(data), checked_weights(weights, data))
    filled, loglik, status, covariance = _estimate(problem, settings, layout, inputs, warm, errors)
    # What was given comes back as it went in, and so takes no derivative from the other parameters.
    filled = filled.with_values({name: jnp.asarray(model.given()[name], float) for name in problem.held})
    return (
        EstimateWithErrors(filled, loglik, status, covariance, problem) if errors else Estimate(filled, loglik, status)
    )


@jit
def _estimate(
    problem: Problem, settings: Settings, layout: Layout, inputs: tuple, warm: Flat | None, errors: bool
) -> tuple:
    space, (given, data, weights) = problem.space, lax.stop_gradient(inputs)
    sample = traced_sample(problem.skeleton, data, layout, weights)
    values, status, loglik = maximize(problem, settings, layout, sample, given, lax.stop_gradient(warm))
    good = status == CONVERGED
    given, data, weights = gate(good, inputs)
    sample = traced_sample(problem.skeleton, data, layout, weights)
    x = problem.coordinates(values)
    movable = space.movable(x)
    if problem.has_edges:
        (x, movable), given = problem.local_coordinates(values), jnp.where(jnp.isnan(values), jnp.nan, given)
    x = varying_with(x, sample, given)
    if space.size:
        x = differentiable_maximum(jax.grad(lambda x: problem.loglik(x, given, sample)), x, movable)
    vanished = space.each_entry(lambda slot: slot.vanishes) & space.estimated & (values == 0)
    values = jnp.where(good & ~vanished, problem.values(x, given), problem.blank(values, status))
    loglik = jnp.where(good, problem.loglik(x, given, sample), jnp.where(status == MAX_STEPS, loglik, jnp.nan))
    model = problem.skeleton.with_values(space.unflatten(values))
    if not errors:
        return model, loglik, status, None
    matrix = jnp.zeros((space.entries, space.entries))
    if space.size:
        x, movable = jnp.where(jnp.isfinite(x), x, 0.5), movable & jnp.isfinite(x)
        at, _, hessian = value_gradient_hessian(lambda x: problem.loglik(x, given, sample), x, not model.integrates)
        jacobian = jnp.where(movable[None], jax.jacfwd(problem.values)(x, values), 0.0)
        matrix = invert(observed_information(at, hessian, movable), jacobian)
    matrix = as_reported(space, values, good, matrix)
    return model, loglik, jnp.where(good & jnp.isnan(matrix).any(), SINGULAR, status), matrix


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
