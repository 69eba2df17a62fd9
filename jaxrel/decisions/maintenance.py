"""How often to act: periodic PM under Brown-Proschan, age replacement for a law, and overhauls for the power law."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..analysis.result import Fit
from ..core.model import Model
from ..core.precision import precise, precise_with
from ..core.sample import Age
from ..data.table import checked_amount
from ..errors import InputError
from ..inference.information import on_boundary
from ..inference.wald import entry_links, shifted
from ..laws.distribution import expected_age, integrate_survival
from ..laws.law import Law
from ..laws.nonparametric import normal_point
from ..models.brown_proschan import BrownProschan
from ..models.power_law import PowerLaw
from ..models.under_reporting import UnderReporting
from ..solvers.driver import Scalar
from ..solvers.implicit import differentiable_maximum

Batch = Float[Array, "*batch"]
TERMS = 192  # periods since renewal that are summed one by one; the rest are integrated
PHASES = 48  # moments within a period at which a repair may renew the unit
_TAIL_POINTS, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(24)


class Plan(NamedTuple):
    """The best `interval` and its long-run `cost_rate`. If acting `never` pays, the interval is infinite.

    From a fit, `lower` and `upper` carry its uncertainty; an infinite `upper` means that "never" cannot be ruled out.
    """

    interval: Batch
    cost_rate: Batch
    never: Bool[Array, "*batch"]
    lower: Batch | None = None
    upper: Batch | None = None


def _failures_with_minimal_repair(law: Law, p: Scalar, interval: Scalar) -> Scalar:
    """Per period, in the long run: p² Σ (1 - p)**(j - 1) H(j T) over j >= 1."""
    decay = -jnp.log1p(-jnp.clip(p, 1e-9, 1 - 1e-6))
    j = jnp.arange(1.0, TERMS + 3)
    stay = jnp.cumprod(jnp.append(1.0, jnp.full(TERMS + 1, 1 - p)))
    terms = stay * law.spent(Age.of(j * interval))
    # Euler-Maclaurin: the rest of the sum is an integral from half a step on, plus a twenty-fourth of the slope there.
    beyond = law.spent(Age.of((TERMS + 0.5 + jnp.asarray(_TAIL_POINTS) / decay) * interval))
    tail = jnp.exp(-decay * (TERMS - 0.5)) / decay * (beyond @ _TAIL_WEIGHTS) + (terms[TERMS] - terms[TERMS - 1]) / 24
    return jnp.maximum(p, 1e-9) ** 2 * (terms[:TERMS].sum() + tail)


def _failures_with_renewing_repair(law: Law, p: Scalar, q: Scalar, interval: Scalar) -> Scalar:
    """The phase of the period at which the unit was last renewed is a Markov chain; a life between renewals is a step.

    A life ends by repair at the rate q h(age), or by PM at a period's end. Phases are cells, born at their middles.
    """
    born = jnp.append(0.0, (jnp.arange(PHASES) + 0.5) / PHASES)[:, None]
    edges = jnp.arange(PHASES * TERMS + 1)[None, :] / PHASES
    spent = law.spent_by((edges - born) * interval)
    spared = jnp.repeat(jnp.cumprod(jnp.append(1.0, jnp.full(TERMS - 1, 1 - p))), PHASES)
    entering, added = spared * jnp.exp(-q * spent[:, :-1]), jnp.diff(spent, axis=1)
    x = q * added
    failures = entering * added * jnp.where(x > 1e-8, -jnp.expm1(-x) / jnp.maximum(x, 1e-8), 1 - x / 2)
    by_repair = (q * failures).reshape(PHASES + 1, TERMS, PHASES).sum(axis=1)
    pms = (entering * jnp.exp(-x))[:, PHASES - 1 :: PHASES].sum(axis=1)
    moves = jnp.column_stack([p * pms, by_repair])
    moves = moves / moves.sum(axis=1, keepdims=True)
    shares = jnp.linalg.solve(jnp.eye(PHASES + 1) - moves.T + 1, jnp.ones(PHASES + 1))
    return (shares @ failures.sum(axis=1)) / (shares @ pms)


def _rate(model: Model, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
    if isinstance(model, Law):
        alive = jnp.exp(-model.spent_by(interval))
        return (planned_cost * alive + failure_cost * -jnp.expm1(-model.spent_by(interval))) / integrate_survival(
            model, interval
        )
    if isinstance(model, PowerLaw):
        failures = model.life().spent(Age.of(interval))
    elif isinstance(model, BrownProschan) and model.repairs_renew:
        failures = _failures_with_renewing_repair(model.lifetime, model.perfect_pm, model.perfect_repair, interval)
        minimal = _failures_with_minimal_repair(model.lifetime, model.perfect_pm, interval)
        failures = jnp.where(model.perfect_repair == 0, minimal, failures)
    else:
        failures = _failures_with_minimal_repair(model.life(), model.values()["perfect_pm"], interval)
        failures = failures * model.consistency()  # type: ignore[attr-defined]
    return (planned_cost + failure_cost * failures) / interval


def _rate_of_never(model: Model, failure_cost: Scalar) -> Scalar:
    law = model.life()
    if isinstance(model, Law):
        return failure_cost / law.expected_life()
    far = law.log_anchor() + jnp.array([20.0, 30.0])
    near, last = law.log_rate(Age(jnp.exp(far), far))
    minimal = jnp.where(last > near + 1e-6, jnp.inf, jnp.where(last < near - 1e-6, 0.0, jnp.exp(last)))
    if isinstance(model, BrownProschan) and model.repairs_renew:
        q = jnp.where(model.perfect_repair > 0, model.perfect_repair, 1.0)
        minimal = jnp.where(model.perfect_repair > 0, 1 / (q * expected_age(law, q)), minimal)
    return jnp.where(failure_cost > 0, failure_cost * minimal, 0.0)


def _best(model: Model, planned_cost: Scalar, failure_cost: Scalar) -> Plan:
    def rate(u: Scalar) -> Scalar:
        return _rate(model, jnp.exp(u), planned_cost, failure_cost)

    def least(grid: Array) -> Array:
        return jnp.argmin(
            jnp.nan_to_num(lax.map(rate, grid, batch_size=len(grid) if not _heavy(model) else None), nan=jnp.inf)
        )

    def zoom(grid: Array, _: None) -> tuple[Array, None]:
        best = jnp.clip(least(grid), 1, len(grid) - 2)
        return jnp.linspace(grid[best - 1], grid[best + 1], len(grid)), None

    def newton(u: Scalar, _: None) -> tuple[Scalar, None]:
        slope, bend = jax.jvp(jax.jacfwd(rate), (u,), (jnp.ones_like(u),))
        return jnp.where((bend > 0) & (jnp.abs(slope) < 1e-2 * bend), u - slope / bend, u), None

    # Candidates span the cumulative hazards at which acting could matter.
    top = 30.0 if isinstance(model, Law) else 1e3 if _heavy(model) else 1e6
    grid = lax.stop_gradient(jnp.log(model.life().age_at(jnp.geomspace(1e-13, top, 40))))
    grid = jnp.minimum(grid, 0.5 * math.log(jnp.finfo(grid.dtype).max))
    fine = lax.scan(zoom, grid, length=3)[0]
    u = lax.stop_gradient(lax.scan(newton, fine[len(fine) // 2], length=2)[0])
    idle = _rate_of_never(model, failure_cost)
    useless = isinstance(model, BrownProschan) and model.perfect_pm == 0
    never = lax.stop_gradient(useless | (rate(u) >= idle * (1 - (1e-4 if _heavy(model) else 1e-9))))
    u = jnp.where(never, grid[len(grid) // 2], u)
    u = differentiable_maximum(lambda x: jax.jacfwd(rate)(x[0])[None], u[None], ~never[None])[0]
    return Plan(jnp.where(never, jnp.inf, jnp.exp(u)), jnp.where(never, idle, rate(u)), never)


def _heavy(model: Model) -> bool:
    return getattr(model, "repairs_renew", False)


def _over_batch(function: Any, model: Model, *arguments: Any) -> Any:
    """`function` of one model and scalars, over any leading axes of the parameters and arguments."""
    own = {slot.name: slot.shape for slot in model.skeleton().slots()}
    values = model.values()
    leading = [jnp.shape(v)[: jnp.ndim(v) - len(own[name])] for name, v in values.items()]
    shape = jnp.broadcast_shapes(*leading, *map(jnp.shape, arguments))

    def flat(value: Any, trailing: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, float), shape + trailing).reshape(math.prod(shape), *trailing)

    rows = ({name: flat(value, own[name]) for name, value in values.items()}, *map(flat, arguments))
    size = math.prod(shape)
    batch = next(n for n in range(1 if _heavy(model) else min(size, 64), 0, -1) if size % n == 0)
    results = lax.map(
        lambda row: function(model.with_values(row[0]), *row[1:]), rows, batch_size=batch if batch > 1 else None
    )
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)


@precise
def _rates(model: Model, interval: Batch, planned_cost: Batch, failure_cost: Batch) -> Batch:
    return _over_batch(_rate, model, interval, planned_cost, failure_cost)


@precise_with("slopes")
def _plans(model: Model, planned_cost: Batch, failure_cost: Batch, slopes: bool = False) -> Any:
    def with_slopes(model: Model, *costs: Scalar) -> tuple[Plan, Any]:
        return jax.jacfwd(lambda each: (jnp.log((plan := _best(each, *costs)).interval), plan), has_aux=True)(model)[
            ::-1
        ]

    return _over_batch(with_slopes if slopes else _best, model, planned_cost, failure_cost)


def _checked(source: Model | Fit, planned_cost: Any, failure_cost: Any) -> tuple[Model, Any, Any]:
    model = source.model if isinstance(source, Fit) else source
    model = getattr(model, "base", model)
    model = model.lifetime if isinstance(model, UnderReporting) and not model.several else model
    if not isinstance(model, Law | PowerLaw | BrownProschan):
        raise InputError(
            f"maintenance plans need a lifetime law, PowerLaw or BrownProschan, not {type(model).__name__}"
        )
    model = model.settled() if isinstance(model, BrownProschan) else model
    return model, checked_amount("planned_cost", planned_cost), checked_amount("failure_cost", failure_cost)


def cost_rate(source: Model | Fit, interval: Any, planned_cost: Any, failure_cost: Any) -> Batch:
    """The long-run cost per unit of time of acting every `interval`.

    The act is a PM for `BrownProschan`, an overhaul to new for `PowerLaw`, and for a lifetime law a replacement of the
    part at that age (a failure also replaces it). Arguments and parameters broadcast.
    """
    model, *costs = _checked(source, planned_cost, failure_cost)
    return _rates(model, checked_amount("interval", interval), *costs)


def best_interval(source: Model | Fit, planned_cost: Any, failure_cost: Any, level: float = 0.95) -> Plan:
    """The interval with the least `cost_rate`. For a filled model this is pure and differentiable.

    For a fit, the bounds hold the delta-method interval at `level`, and the best intervals at points on the edge of the
    parameters' confidence region, where the answer may be "never".
    """
    model, *costs = _checked(source, planned_cost, failure_cost)
    if not isinstance(source, Fit):
        return _plans(model, *costs)
    plan, slopes = _plans(model, *costs, slopes=True)
    space, values = source._space, source._fitted.values
    if np.shape(plan.interval) != np.shape(source.loglik):
        raise InputError("with a fit, each cost must be one number, or one for each group")
    slopes = [slopes.values().get(slot.name, np.zeros((len(values), len(slot.free)))) for slot in space.slots]
    slopes = np.nan_to_num(np.hstack([np.reshape(each, (len(values), -1)) for each in slopes]), posinf=0, neginf=0)
    edge, spread = _edge_points(source, slopes, level)
    at_edge = _plans(model.with_values(space.unflatten(edge.transpose(1, 0, 2))), *costs).interval
    with np.errstate(over="ignore", invalid="ignore"):
        intervals = np.vstack([at_edge, plan.interval * np.exp(normal_point(level) * np.outer([-1, 1], spread))])
    good = source._fitted.converged & ~np.isnan(model.values().get("perfect_pm", 0.0))
    known = good & ~np.isnan(source._covariance).any(axis=(1, 2))
    lower, upper = np.where(known, [intervals.min(axis=0), intervals.max(axis=0)], np.nan)
    interval, rate = np.where(good, np.reshape(plan[:2], (2, -1)), np.nan)
    return Plan(*map(source._shaped, (interval, rate, good & plan.never, lower, upper)))


def _edge_points(
    fit: Fit, slopes: Float[np.ndarray, "groups entries"], level: float
) -> tuple[Float[np.ndarray, "groups points entries"], Float[np.ndarray, "groups"]]:
    """Points on the confidence region's edge, along `slopes` and each parameter; and the error along `slopes`."""
    space, values = fit._space, fit._fitted.values
    own = np.eye(space.entries)[space.estimated]
    directions = np.concatenate([slopes[:, None], np.broadcast_to(own, (len(values), *own.shape))], axis=1)
    moves = directions @ fit._covariance
    with np.errstate(all="ignore"):
        spreads = np.sqrt(np.sum(moves * directions, axis=-1, keepdims=True))
        moves = normal_point(level) * np.where(moves == 0, 0.0, moves / spreads)
    edge = shifted(values[:, None], np.concatenate([moves, -moves], axis=1), entry_links(space))
    if (boundary := on_boundary(space, values)).any():
        # An estimate on a boundary has no standard error, but is no more certain for that: its profile limit stands in.
        limits = fit._limits(level, "profile", np.asarray(boundary.any(axis=0)), 0, 0)[0]
        far = np.where(values == 0, limits[..., 1], limits[..., 0])
        edge = np.concatenate([edge, np.where(boundary & np.isfinite(far), far, values)[:, None]], axis=1)
    return edge, spreads[:, 0, 0]
