"""The chances of claims on a grid, and their likelihood (Kalbfleisch, Lawless and Robinson, "Methods for the Analysis
and Prediction of Warranty Claims"; Lawless, Hu and Cao, "Methods for the Estimation of Failure Distributions and Rates
from Automobile Warranty Data").

With a sales lag L, a life T, a retirement age Q, a rate of use U and a reporting delay D, a unit that was made A ago
has been claimed if T < min(Q, cover), U T < mileage limit, and L + T + D ≤ A.
"""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...arrays import Scalar
from ...data.cover import last_covered
from ...data.lifetimes import LifeRows
from ...data.terms import TermRows
from ...kernels.convolution import Grid, convolve
from ...kernels.logspace import safe_log
from ...laws.law import Law
from ...laws.lives import Lives
from ..base.sample import Age
from ..lifetimes.competing_modes import CompetingModes
from ..wrappers.regression import Regression
from .terms import (
    CAUSE,
    CLAIM,
    ENTERED,
    HIGH,
    LOW,
    MILEAGE,
    PATTERN,
    REGISTERED,
    ROLE,
    UNREGISTERED,
    WAITS,
    WITH_DELAY,
    WITH_LAG,
)

if TYPE_CHECKING:
    from .model import Warranty

Patterns = Float[Array, "patterns covariates"]
Masses = Float[Array, "patterns causes cells"]
PerTerm = Float[Array, "terms"]
MILEAGE_EDGES = np.linspace(0, 1, 129) ** 3  # as shares of the greatest; crowded where a hazard may be infinite
KNOTS = np.linspace(0, 1, 65)  # cube roots of ages, likewise
FASTEST = 12.0  # the cumulative hazard of the greatest rate of use that counts


def survival(law: Law | None, time: Array | np.ndarray) -> Array:
    """Without a law, of a time that never ends."""
    return jnp.ones(time.shape) if law is None else jnp.exp(-law.cumulative_hazard_by(time))


def rounded_chances(law: Law, grid: Grid) -> Float[Array, "cells"]:
    """That a wait rounds to each number of steps."""
    return -jnp.diff(survival(law, (np.arange(grid.size) + 0.5) * grid.step), prepend=1.0)


def after(wait: Law | None, masses: Masses, grid: Grid) -> Masses:
    return masses if wait is None else convolve(masses, rounded_chances(wait, grid))


def _log_within(law: Law, low: PerTerm, high: PerTerm) -> PerTerm:
    return law.log_rows(Lives.of(LifeRows(low, jnp.ones(low.shape, bool), jnp.ones_like(low), high)))


def _log_lives(model: "Warranty", rows: LifeRows) -> PerTerm:
    """The life's own density or chance, under each row's covariates."""
    life: Any = model.base
    own, log_stretch = rows, jnp.zeros(())
    if isinstance(life, Regression):
        own, log_stretch, log_factor = life._effect.applied(rows)
        life = life.base if log_factor is None else life.base.scale_hazard(log_factor)
    # A failure from any mode needs no quadrature over the modes' shares.
    whole = isinstance(life, CompetingModes) and rows.cause is None
    return (Law.log_rows(life, Lives.of(own)) if whole else life.log_rows(Lives.of(own))) - rows.exact * log_stretch


def _in_cells(model: "Warranty", edges: Float[Array, "cells+1"], patterns: Patterns, causes: tuple[int, ...]) -> Masses:
    shape = len(patterns), len(causes), len(edges) - 1
    pattern, cause, cell = (each.reshape(-1) for each in np.indices(shape))
    low, ones = edges[:-1][cell], jnp.ones(len(cell))
    named = jnp.asarray(np.array(causes)[cause]) if max(causes) >= 0 else None
    rows = LifeRows(low, ones > 0, ones, edges[1:][cell], None, named, patterns[pattern])
    return jnp.exp(_log_lives(model, rows)).reshape(shape)


def _by_mileage(model: "Warranty", edges: np.ndarray, patterns: Patterns, causes: tuple[int, ...]) -> Masses:
    """P(M ≤ min(U t, limit)) = ∫ P(U ≥ m / t) dF(m), for a life M in mileage. That is smooth in the age t, so a spline
    carries it from a few ages to the `edges`."""
    from scipy.interpolate import CubicSpline

    assert model.usage is not None
    fastest = lax.stop_gradient(model.usage.inverse_cumulative_hazard(jnp.asarray(FASTEST)))
    miles = jnp.minimum(model.mileage_limit or np.inf, fastest * edges[-1]) * MILEAGE_EDGES
    reached = survival(model.usage, (miles[1:] + miles[:-1])[:, None] / 2 / (edges[-1] * KNOTS[1:] ** 3))
    spline = CubicSpline(KNOTS, np.eye(len(KNOTS)))(np.cbrt(edges / edges[-1]))
    return _in_cells(model, miles, patterns, causes) @ reached @ np.diff(spline, axis=0).T[1:]


def masses(model: "Warranty", grid: Grid, patterns: Patterns, causes: tuple[int, ...]) -> Masses:
    """The chance that a unit has a covered failure, of each cause, at an age since its sale in each cell."""
    end = np.inf if model.cover is None else last_covered(model.cover, model.tick)
    edges, first = np.unique(np.minimum(np.append(0, grid.edges), end)), int(not grid.offset)
    middles, usage, limit = (edges[1:] + edges[:-1]) / 2, model.usage, model.mileage_limit
    if model.wears_by == "mileage":
        found = _by_mileage(model, edges, patterns, causes)
    else:
        found = _in_cells(model, jnp.asarray(edges), patterns, causes)
        if usage is not None and limit is not None:
            found *= 1 - survival(usage, limit / middles)
    found *= (1 - model.dead_on_arrival) * survival(model.retirement, middles)
    found = jnp.pad(found, ((0, 0), (0, 0), (first, grid.size - first - len(middles))))
    # A unit that is dead on arrival fails at age zero, which may be the edge between two cells; and by any mode alike.
    shares = np.where(np.array(causes) < 0, 1, 1 / max(len(model.failure_modes().names()), 1))[:, None]
    return found.at[..., :2].add(model.dead_on_arrival * shares * np.array([0.5 + grid.offset, 0.5 - grid.offset]))


def as_lives(model: "Warranty", table: Float[Array, "terms columns"], patterns: Patterns) -> LifeRows:
    claimed, causes = table[:, ROLE] == CLAIM, model.shape.causes
    cause = jnp.array(causes)[table[:, CAUSE].astype(int)] if len(causes) > 1 else None
    upper, covariates = jnp.maximum(table[:, HIGH], table[:, LOW]), patterns[table[:, PATTERN].astype(int)]
    return LifeRows(table[:, LOW], claimed, jnp.ones_like(upper), upper, None, cause, covariates)


def _log_plain_ages(model: "Warranty", table: Float[Array, "terms columns"], patterns: Patterns) -> PerTerm:
    """With nothing to add to the life, no grid is needed."""
    rows, dead = as_lives(model, table, patterns), model.dead_on_arrival
    early, at_once = rows.failed & (rows.time == 0), rows.failed & (table[:, HIGH] == 0)
    logs = jnp.log1p(-dead) + _log_lives(model, rows._replace(weight=1.0 * ~at_once))
    return jnp.where(early, safe_log(dead + jnp.where(early, ~at_once * jnp.exp(jnp.minimum(logs, 0.0)), 1.0)), logs)


def _log_ages(model: "Warranty", table: Float[Array, "terms columns"], patterns: Patterns) -> PerTerm:
    grid, shape, role = model.grid, model.shape, table[:, ROLE]
    sold = masses(model, grid, patterns, shape.causes)
    made = after(model.sales_lag, sold, grid)
    kinds = [
        after(model.reporting_delay if n & WITH_DELAY else None, made if n & WITH_LAG else sold, grid)
        for n in shape.waits
    ]
    cumulative = jnp.cumsum(jnp.stack(kinds), axis=-1).reshape(-1, grid.size)
    row: Int[Array, " terms"] = (
        (table[:, WAITS] * len(patterns) + table[:, PATTERN]) * len(shape.causes) + table[:, CAUSE]
    ).astype(int)

    # An exact time has the density of the cell around it.
    margin = jnp.where((role == CLAIM) & (table[:, HIGH] == table[:, LOW]), grid.step / 2, 0.0)
    low, high = jnp.maximum(table[:, LOW] - margin, 0.0), table[:, HIGH] + margin
    before = grid.read(cumulative, row, low)
    chance = jnp.where(
        role == CLAIM, (grid.read(cumulative, row, high) - before) / jnp.where(margin > 0, high - low, 1.0), 1 - before
    )
    if model.registers:
        unsold = survival(model.sales_lag, low)
        chance = jnp.where(role == UNREGISTERED, (1 - model.registered) * chance + model.registered * unsold, chance)
        chance = jnp.where(role == REGISTERED, model.registered * chance, chance)
    # Below the transform's rounding a chance is noise, and may be negative.
    return jnp.log(jnp.maximum(chance, jnp.finfo(chance.dtype).eps ** 1.25))


def _log_mileages(model: "Warranty", table: Float[Array, "terms columns"], patterns: Patterns) -> PerTerm:
    """Of claims with an age in an interval, and a mileage."""
    assert model.usage is not None
    rows, miles, middle = as_lives(model, table, patterns), table[:, MILEAGE], (table[:, LOW] + table[:, HIGH]) / 2
    logs = jnp.log1p(-model.dead_on_arrival)
    if model.retirement is not None:
        logs -= model.retirement.cumulative_hazard_at(Age.of(middle))
    if model.wears_by == "age":
        return logs + _log_lives(model, rows) + model.usage.log_density(Age.of(miles / middle)) - jnp.log(middle)
    use = _log_within(model.usage, miles / table[:, HIGH], miles / table[:, LOW])
    return logs + _log_lives(model, rows._replace(time=miles, upper=None)) + use


def runs_of(model: "Warranty", block: TermRows) -> list[TermRows]:
    """Ages, ages with a mileage, sales lags, and delays."""
    cuts = np.cumsum(model.shape.sizes)[:-1]
    pairs = zip(jnp.split(block.weight, cuts), jnp.split(block.table, cuts), strict=True)
    return [TermRows(weight, table, block.patterns) for weight, table in pairs]


def loglik(model: "Warranty", block: TermRows) -> Scalar:
    ages, mileages, *waits = runs_of(model, block)
    logs = (_log_ages if model.on_a_grid else _log_plain_ages)(model, *ages[1:])
    terms = [jnp.where(ages.table[:, ROLE] == ENTERED, -logs, logs)]
    terms += [_log_mileages(model, *mileages[1:])] if len(mileages.weight) else []
    for law, run in zip((model.sales_lag, model.reporting_delay), waits, strict=True):
        terms += (
            [_log_within(law, run.table[:, LOW], run.table[:, HIGH])] if law is not None and len(run.weight) else []
        )
    each = jnp.concatenate(terms)
    return jnp.sum(block.weight * jnp.where((block.weight != 0) | jnp.isfinite(each), each, 0.0))
