"""The interval at which a policy's cost rate is least. It is pure, and differentiable in the policy and its costs."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ..arrays import Numbers, Scalar
from ..kernels import loops
from ..models.base.policy import Policy
from ..solvers.implicit import differentiable_maximum, gate
from .batches import over_batches, refined
from .belief import Batch

Grid = Float[Array, "candidates"]  # of log intervals
CANDIDATES = 40


class Best(NamedTuple):
    interval: Batch  # NaN where the policy's grid cannot tell
    cost_rate: Batch
    never: Bool[Array, "*batch"]
    despite_tail: Bool[Array, "*batch"]


def _minimum(
    rate: Callable[[Scalar], Scalar], rates: Callable[[Grid], Grid], grid: Grid, best: Array, approximate: bool
) -> Scalar:
    """The minimum beside the `best` of the candidates, by finer grids and then by Newton steps within reach."""
    # Noise can put the least of simulated rates some way from where their smoothed slope is zero.
    grids, reach = (1, 0.2) if approximate else (2, 0.01)

    def around(grid: Grid, best: Array) -> Grid:
        best = jnp.clip(best, 1, len(grid) - 2)
        return jnp.linspace(grid[best - 1], grid[best + 1], CANDIDATES)

    def newton(at: Scalar, _: None) -> tuple[Scalar, None]:
        slope, curvature = jax.jvp(jax.jacfwd(rate), (at,), (jnp.ones_like(at),))
        return jnp.where((curvature > 0) & (jnp.abs(slope) < reach * curvature), at - slope / curvature, at), None

    def finer(grid: Grid, _: None) -> tuple[Grid, None]:
        return around(grid, jnp.argmin(rates(grid))), None

    finest = loops.scan(finer, around(grid, best), length=grids)[0]
    return loops.scan(newton, finest[CANDIDATES // 2], length=2)[0]


def _idle_rate(policy: Policy, failure_cost: Scalar) -> Scalar:
    return jnp.where(failure_cost > 0, failure_cost * policy.rate_without(), 0.0)


def _search(policy: Policy, planned_cost: Scalar, failure_cost: Scalar) -> tuple[Scalar, Array, Array, Array]:
    """The best log interval; and whether that is `never`, is unknown, or is the best `despite_tail`."""

    def rate(log_interval: Scalar) -> Scalar:
        return policy.cost_rate(jnp.exp(log_interval), planned_cost, failure_cost)

    def rates(grid: Grid) -> Grid:
        found = lax.map(rate, grid, batch_size=None if policy.approximate else len(grid))
        return jnp.nan_to_num(found, nan=jnp.inf, posinf=jnp.inf)

    grid = jnp.log(policy.candidates(CANDIDATES * (1 if policy.approximate else 3)))
    grid = jnp.minimum(grid, 0.5 * math.log(jnp.finfo(grid.dtype).max))
    coarse, idle = rates(grid), _idle_rate(policy, failure_cost)
    worthwhile = idle * (1 - (1e-4 if policy.approximate else 1e-9))
    rises = (coarse[1:] > coarse[:-1] * (1 + 1e-7)) & (coarse[1:] < jnp.inf)
    first_dip = jnp.argmax(rises)
    despite_tail = policy.rests_on_the_tail() & rises.any() & (coarse.min() >= worthwhile) & (coarse[first_dip] > idle)
    best = _minimum(rate, rates, grid, jnp.where(despite_tail, first_dip, jnp.argmin(coarse)), policy.approximate)

    beside = rates(best + jnp.array([-0.1, 0.0, 0.1]))
    never = policy.useless() | ((beside[1] >= worthwhile) & (beside[1] < jnp.inf) & ~despite_tail)
    # Beside an interval that the policy cannot price, a better one may lie.
    unpriced = jnp.isinf(beside).any()
    unknown = ~jnp.asarray(policy.useless()) & unpriced & policy.approximate
    unknown &= ~never | (coarse.min() > idle * 1.01)
    best = jnp.where(never, grid[len(grid) // 2], best)  # any finite point, so that derivatives stay finite
    return best, never, unknown, despite_tail


def _best_kink(policy: Policy, planned_cost: Scalar, failure_cost: Scalar, found: Scalar) -> tuple[Array, Scalar]:
    """Whether a corner of the cost rate is as cheap as the interval that was `found`; and that corner. A minimum
    there has no zero slope to follow, and moves with the corner."""
    if not policy.kinks():
        return jnp.array(False), found
    kinks, (frozen, *costs) = jnp.stack(policy.kinks()), lax.stop_gradient((policy, planned_cost, failure_cost))
    rates = lax.map(lambda interval: frozen.cost_rate(interval, *costs), lax.stop_gradient(jnp.append(kinks, found)))
    least = jnp.nanargmin(jnp.where((kinks > 0) & (kinks < jnp.inf), rates[:-1], jnp.inf))
    return (kinks[least] < jnp.inf) & (rates[least] <= rates[-1] * (1 + 1e-12)), kinks[least]


def _best(policy: Policy, planned_cost: Scalar, failure_cost: Scalar) -> Best:
    best, never, unknown, despite_tail = _search(*lax.stop_gradient((policy, planned_cost, failure_cost)))
    # The branch that is not taken may be infinite, and then its zero share of a gradient would be NaN.
    acting = gate(~never, (policy, planned_cost, failure_cost))
    idle = _idle_rate(*gate(never, (policy, failure_cost)))

    cornered, kink = _best_kink(*acting, jnp.exp(best))
    smooth = gate(~cornered, acting)
    slope = jax.jacfwd(lambda log_interval: smooth[0].cost_rate(jnp.exp(log_interval), *smooth[1:]))
    best = differentiable_maximum(lambda x: slope(x[0])[None], best[None], ~(never | cornered)[None])[0]
    best = jnp.where(cornered, kink, jnp.exp(best))
    interval = jnp.where(never, jnp.inf, best) + jnp.where(unknown, jnp.nan, 0.0)
    rate = jnp.where(never, idle, acting[0].cost_rate(best, *acting[1:]))
    return Best(interval, rate, never & ~unknown, despite_tail & ~never)


best_plans = over_batches(_best)


def refined_best(policy: Policy, planned_cost: Numbers, failure_cost: Numbers) -> Best:
    return refined(lambda each: best_plans(each, planned_cost, failure_cost), policy, lambda best: best.interval)


@over_batches
def typical_intervals(policy: Policy) -> Scalar:
    return policy.candidates(8)[-2]


@over_batches
def slopes_and_plans(policy: Policy, planned_cost: Scalar, failure_cost: Scalar) -> tuple[dict[str, Array], Best]:
    """With the derivatives of the log interval by parameter. A program that returned a model could not be cached."""

    def log_interval(policy: Policy) -> tuple[Scalar, Best]:
        plan = _best(policy, planned_cost, failure_cost)
        return jnp.log(plan.interval), plan

    slopes, plan = jax.jacfwd(log_interval, has_aux=True)(policy)
    return slopes.model.values(), plan
