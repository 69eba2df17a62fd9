"""Expected failures when PMs and repairs each renew a unit by chance: over a horizon, and in the long run."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...data.table import is_traced
from ...errors import check_limit
from ...kernels import loops
from ...laws.distribution import expected_age
from ...laws.law import Law
from ...solvers.implicit import gate
from ..base.policy import Policy
from ..base.sample import Age
from ..repairable.paths import FilteredState
from ..repairable.policies import Overhaul, final_failures, final_hazard, spread_over_period
from .hidden_ages import Chances

TOLERANCE = 1e-3  # the most by which a grid may differ from one with two thirds of its steps
PERIODS = 192  # since a renewal, that are summed one by one; the rest are integrated
_TAIL_POINTS, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(24)


def _until_renewed(hazard: Float[Array, "*cells"], perfect_repair: Scalar) -> Float[Array, "*cells"]:
    """The failures to expect in a stretch of this much `hazard`, counting none after a repair that renews."""
    renewing = perfect_repair * hazard
    return hazard * jnp.where(renewing > 1e-8, -jnp.expm1(-renewing) / jnp.maximum(renewing, 1e-8), 1 - renewing / 2)


class Grid(NamedTuple):
    """For following renewals by repair over a horizon."""

    steps: int = 1024
    memory: int = 1024  # steps for which the units renewed in one step are followed


class Estimate(NamedTuple):
    failures: Scalar
    change: Scalar  # relative, on a grid with two thirds of the steps
    lost: Scalar  # the share of units that outlived the memory


def _follow(
    law: Law, chances: Chances, now: FilteredState, horizon: Scalar, pm_times: Array, grid: Grid
) -> tuple[Array, Array]:
    """Follows cohorts by their time of renewal. Exact if repairs are minimal; otherwise second order in the step."""
    perfect_pm, perfect_repair = chances
    stops = jnp.concatenate([jnp.minimum(pm_times, horizon), horizon * jnp.arange(1, grid.steps + 1) / grid.steps])
    order = jnp.argsort(stops)
    stops = stops[order]
    starts, renewal = jnp.append(0.0, stops[:-1]), jnp.where((order < len(pm_times)) & (stops < horizon), perfect_pm, 0)
    # The cohorts are today's possible ages, then those renewed by repair within a step, then by PM at its end.
    memory = len(stops) if grid.memory >= grid.steps else grid.memory
    cohort = jnp.arange(len(now.age) + 2 * memory) - len(now.age)

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, tuple[Scalar, Scalar]]:
        (births, mass, hazard_before), (slot, start, stop, renewal) = carry, inputs
        by_repair, by_pm = cohort == slot, cohort == memory + slot
        lost, mass = jnp.sum(mass * (by_repair | by_pm)), jnp.where(by_repair | by_pm, 0.0, mass)
        births = jnp.select([by_repair, by_pm], [(start + stop) / 2, stop], births)
        cum_hazard = law.cumulative_hazard_by(stop - births)
        hazard = cum_hazard - hazard_before
        # An empty cohort may fill at the least change of a chance that is 0, so it counts wherever it is finite.
        hazard = jnp.where((mass > 0) | (jnp.isfinite(hazard) & ~by_repair & ~by_pm), hazard, 0.0)
        failures = jnp.sum(mass * _until_renewed(hazard, perfect_repair))
        mass = mass * jnp.exp(-perfect_repair * hazard) + by_repair * perfect_repair * failures
        # Units renewed within the step fail again in the rest of it.
        failures = failures * jnp.exp(perfect_repair * law.cumulative_hazard_by((stop - start) / 2))
        return (births, mass * (1 - renewal) + by_pm * renewal, cum_hazard), (failures, lost)

    births, mass = (jnp.concatenate([each, jnp.zeros(2 * memory)]) for each in (-now.age, now.chance))
    rows = (jnp.arange(len(stops)) % memory, starts, stops, renewal)
    failures, lost = loops.scan(step, (births, mass, law.cumulative_hazard_by(-births)), rows)[1]
    return failures.sum(), lost.sum()


def failures_ahead(
    law: Law, chances: Chances, now: FilteredState, horizon: Scalar, pm_times: Array, grid: Grid
) -> Estimate:
    failures, lost = _follow(law, chances, now, horizon, pm_times, grid)
    if grid.steps == 1:
        return Estimate(failures, 0 * lost, lost)
    rough = _follow(law, chances, now, horizon, pm_times, grid._replace(steps=2 * grid.steps // 3))[0]
    change = jnp.where(failures == rough, 0.0, jnp.abs(rough / failures - 1))
    # Two grids whose steps are both longer than a life could agree by accident.
    return Estimate(
        failures, jnp.where(chances[1] * law.cumulative_hazard_by(horizon / grid.steps) < 1, change, jnp.inf), lost
    )


def refined(estimate: Callable[[Grid], Estimate], wanted: np.ndarray, lives: float) -> Float[Array, "units"]:
    """The failures on the first grid that passes its own check, for the `wanted` units. Under a trace, NaN if not.

    The horizon spans so many `lives` of the shortest-lived unit.
    """
    grid = Grid()
    while grid.steps < 4 * lives:
        grid = Grid(4 * grid.steps, 256)
    while True:
        advice = "The horizon spans too many lives to follow; use a shorter one, or the long-run `cost_rate`."
        check_limit("cells in a unit's forecast", grid.steps * min(grid), advice)
        failures, change, lost = estimate(grid)
        if is_traced(failures):
            return jnp.where((change <= TOLERANCE) & (lost <= TOLERANCE / 10), failures, jnp.nan)
        if np.any(wanted & ~(np.asarray(change) <= TOLERANCE) & (~(np.asarray(lost) > 0.01) | np.isinf(change))):
            grid = Grid(4 * grid.steps, max(grid.memory // 2, 256))
        elif np.any(wanted & (np.asarray(lost) > TOLERANCE / 10)):
            grid = grid._replace(memory=4 * grid.memory)
        else:
            return failures


def _spared(perfect_pm: Scalar, periods: int) -> Float[Array, "periods"]:
    """The chance that 0, 1, 2, ... PMs in a row do nothing."""
    return jnp.cumprod(jnp.append(1.0, jnp.full(periods - 1, 1 - perfect_pm)))


def _with_minimal_repair(law: Law, p: Scalar, interval: Scalar) -> Scalar:
    """p² Σ (1 - p)**(j - 1) H(j T) over j >= 1, where p is the chance that a PM renews."""
    terms = _spared(p, PERIODS + 2) * law.cumulative_hazard_at(Age.of(jnp.arange(1.0, PERIODS + 3) * interval))
    # Euler-Maclaurin: the rest of the sum is an integral from half a step on, plus a twenty-fourth of the slope there.
    decay = -jnp.log1p(-jnp.clip(p, 1e-9, 1 - 1e-6))
    beyond = law.cumulative_hazard_at(Age.of((PERIODS + 0.5 + jnp.asarray(_TAIL_POINTS) / decay) * interval))
    integral = jnp.exp(-decay * (PERIODS - 0.5)) / decay * (beyond @ _TAIL_WEIGHTS)
    return jnp.maximum(p, 1e-9) ** 2 * (terms[:PERIODS].sum() + integral + (terms[PERIODS] - terms[PERIODS - 1]) / 24)


def _slope_in_repair(law: Law, p: Scalar, interval: Scalar, listed: int = 32, cells: int = 16) -> Scalar:
    """Of the failures in a period, in the chance that a repair renews, where that is 0.

    A renewal at age t, with s to go until a PM works, changes the failures by H(s) + H(t) - H(t + s). The whole
    periods in t and in s are both geometric: the first few are `listed`, and the rest integrated.
    """
    decay = -jnp.log1p(-jnp.clip(p, 1e-9, 1 - 1e-6))
    periods = jnp.append(jnp.arange(listed), listed - 0.5 + _TAIL_POINTS / decay)
    chance = p * jnp.append(_spared(p, listed), jnp.exp(-decay * (listed - 0.5)) / decay * _TAIL_WEIGHTS)
    phase = jnp.arange(cells + 1)[None] / cells
    behind = law.cumulative_hazard_by((periods[:, None] + phase) * interval)
    ahead = law.cumulative_hazard_by((periods[:, None] + 1 - 0.5 / cells - phase[:, :-1]) * interval)
    both = law.cumulative_hazard_by((periods[:, None] + periods[None] + 1) * interval)
    renewed = (chance @ jnp.diff(behind)) @ (chance @ ahead) + chance @ (behind[:, -1] ** 2 - behind[:, 0] ** 2) / 2
    return renewed - (chance * (behind[:, -1] - behind[:, 0])) @ both @ chance


def _with_renewing_repair(
    law: Law, chances: Chances, interval: Scalar, phases: int, periods: int
) -> tuple[Scalar, Scalar]:
    """The failures in a period, and the share of lives that outlast the table.

    The phase of the period at which the unit was last renewed is a Markov chain; a life between renewals is a step.
    A life begins at a PM, or in the middle of one of the period's cells. The latter differ only in when their PMs fall.
    """
    perfect_pm, perfect_repair = chances
    ages = (np.arange(phases * periods + 1) - np.array([[0.0], [0.5]])) / phases
    cum_hazard = law.cumulative_hazard_by(ages.astype(jnp.result_type(interval)) * interval)
    unrepaired, spared = jnp.exp(-perfect_repair * cum_hazard), _spared(perfect_pm, periods)
    in_cell = unrepaired[:, :-1] * _until_renewed(jnp.diff(cum_hazard, axis=1), perfect_repair)
    # By the cells that have passed since the birth, less whole periods.
    failing, surviving = (spared @ each.reshape(2, periods, phases) for each in (in_cell, unrepaired[:, 1:]))
    later = np.arange(phases)[None] - np.arange(phases)[:, None]
    failures = jnp.vstack([failing[0], failing[1][later % phases] * jnp.where(later < 0, 1 - perfect_pm, 1.0)])
    pms = jnp.append(surviving[0, -1], surviving[1, ::-1])

    moves = jnp.column_stack([perfect_pm * pms, perfect_repair * failures])
    moves = moves / moves.sum(axis=1, keepdims=True)
    long_run = jnp.linalg.solve(jnp.eye(phases + 1) - moves.T + 1, jnp.ones(phases + 1))
    return (long_run @ failures.sum(axis=1)) / (long_run @ pms), (1 - perfect_pm) * spared[-1] * unrepaired[0, -1]


class PeriodicPM(Overhaul):
    model: Any  # a `BrownProschan`, which stands above this module
    phases: int = eqx.field(static=True, default=48)  # moments within a period at which a repair may renew the unit
    periods: int = eqx.field(static=True, default=PERIODS)

    def failures(self, interval: Scalar) -> Scalar:
        """NaN where the grid fails its own check."""
        law, chances = self.model.lifetime, (self.model.perfect_pm, self.model.perfect_repair)
        renews = chances[0] > 0
        minimal = _with_minimal_repair(law, chances[0], interval)
        minimal = jnp.where(renews, minimal, final_failures(gate(~renews, law), interval, chances[0]))
        if not self.model.repairs_renew:
            return minimal * self.model.consistency()
        renewing, lost = _with_renewing_repair(law, chances, interval, self.phases, self.periods)
        frozen = lax.stop_gradient((law, chances, interval))
        rough = _with_renewing_repair(*frozen, 2 * self.phases // 3, self.periods)[0]
        sound = (jnp.abs(rough - renewing) <= TOLERANCE * renewing) & (lost <= TOLERANCE / 10)
        # Where repairs are minimal the formula is exact, but has no slope in their chance.
        sloped = minimal + chances[1] * jnp.nan_to_num(_slope_in_repair(frozen[0], frozen[1][0], frozen[2]))
        minimal = jnp.where(sound, renewing + lax.stop_gradient(minimal - renewing), sloped)
        return jnp.where(chances[1] == 0, minimal, renewing + jnp.where(sound, 0.0, jnp.nan))

    def _failures_by(self, t: Array, interval: Scalar) -> Array:
        chances = jnp.cumprod(jnp.append(1.0, jnp.full(127, 1 - self.model.perfect_pm)))
        ages = interval * jnp.arange(len(chances))
        return self.failures(interval) * spread_over_period(self.model.lifetime, ages, chances, t, interval)

    def refinements(self) -> list[Policy]:
        """For intervals of many lives, and for lives of many intervals."""
        grids = [(192, 24), (18, 3072), (768, 3), (6, 49152)] if self.approximate else []
        return [PeriodicPM(self.model, *grid) for grid in grids]

    def rate_without(self) -> Scalar:
        law, chance = self.model.lifetime, self.model.perfect_repair
        if not self.model.repairs_renew:
            return final_hazard(law)
        safe = jnp.where(chance > 0, chance, 1.0)
        return jnp.where(chance > 0, 1 / (safe * expected_age(law, safe)), final_hazard(law))

    def rests_on_the_tail(self) -> Bool[Array, ""]:
        return self.model.perfect_repair == 0

    def candidates(self, count: int) -> Float[Array, "count"]:
        return self.model.lifetime.inverse_cumulative_hazard(
            jnp.geomspace(1e-13, 1e3 if self.approximate else 1e6, count)
        )

    def kinks(self) -> list[Scalar]:
        """A unit reaches a kink of its law just as a PM is due, after a few that did not work."""
        return [kink / periods for kink in self.model.lifetime.kinks() for periods in range(1, 9)]

    def useless(self) -> Bool[Array, ""]:
        return self.model.perfect_pm == 0

    @property
    def approximate(self) -> bool:
        return self.model.repairs_renew
