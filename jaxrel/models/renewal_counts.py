"""Expected failures when PMs and repairs each renew a unit by chance: over a horizon, and in the long run."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..arrays import Scalar
from ..core.sample import Age
from ..laws.distribution import expected_age
from ..laws.law import Law
from .hidden_ages import Chances
from .paths import Standing
from .policies import Overhaul, final_hazard

FORECAST_STEPS = 1024  # the grid on which renewals by repair are followed
PERIODS = 192  # since a renewal, that are summed one by one; the rest are integrated
PHASES = 48  # moments within a period at which a repair may renew the unit
_TAIL_POINTS, _TAIL_WEIGHTS = np.polynomial.laguerre.laggauss(24)


def _until_renewed(hazard: Float[Array, "*cells"], perfect_repair: Scalar) -> Float[Array, "*cells"]:
    """The failures to expect in a stretch of this much `hazard`, counting none after a repair that renews."""
    renewing = perfect_repair * hazard
    return hazard * jnp.where(renewing > 1e-8, -jnp.expm1(-renewing) / jnp.maximum(renewing, 1e-8), 1 - renewing / 2)


def failures_ahead(law: Law, chances: Chances, now: Standing, horizon: Scalar, pm_times: Array, steps: int) -> Scalar:
    """Follows cohorts by their time of renewal. Exact if repairs are minimal; otherwise second order in the grid."""
    perfect_pm, perfect_repair = chances
    stops = jnp.concatenate([jnp.minimum(pm_times, horizon), horizon * jnp.arange(1, steps + 1) / steps])
    order = jnp.argsort(stops)
    stops = stops[order]
    starts, renewal = jnp.append(0.0, stops[:-1]), jnp.where((order < len(pm_times)) & (stops < horizon), perfect_pm, 0)
    # The cohorts are today's possible ages, then those renewed by repair within each step, then by PM at its end.
    births = jnp.concatenate([-now.age, (starts + stops) / 2, stops])
    cohort = jnp.arange(len(births)) - len(now.age)

    def step(carry: tuple[Array, Array], inputs: tuple) -> tuple[tuple[Array, Array], Scalar]:
        (mass, spent_before), (number, start, stop, renewal) = carry, inputs
        spent = law.spent_by(stop - births)
        hazard = jnp.where(mass > 0, spent - spent_before, 0.0)
        failures = jnp.sum(mass * _until_renewed(hazard, perfect_repair))
        mass = mass * jnp.exp(-perfect_repair * hazard) + (cohort == number) * perfect_repair * failures
        # Units renewed within the step fail again in the rest of it.
        failures = failures * jnp.exp(perfect_repair * law.spent_by((stop - start) / 2))
        return (mass * (1 - renewal) + (cohort == len(stops) + number) * renewal, spent), failures

    first = (jnp.concatenate([now.chance, jnp.zeros(2 * len(stops))]), law.spent_by(-births))
    return jnp.sum(lax.scan(step, first, (jnp.arange(len(stops)), starts, stops, renewal))[1])


def _spared(perfect_pm: Scalar, periods: int) -> Float[Array, "periods"]:
    """The chance that 0, 1, 2, ... PMs in a row do nothing."""
    return jnp.cumprod(jnp.append(1.0, jnp.full(periods - 1, 1 - perfect_pm)))


def _with_minimal_repair(law: Law, p: Scalar, interval: Scalar) -> Scalar:
    """p² Σ (1 - p)**(j - 1) H(j T) over j >= 1, where p is the chance that a PM renews."""
    terms = _spared(p, PERIODS + 2) * law.spent(Age.of(jnp.arange(1.0, PERIODS + 3) * interval))
    # Euler-Maclaurin: the rest of the sum is an integral from half a step on, plus a twenty-fourth of the slope there.
    decay = -jnp.log1p(-jnp.clip(p, 1e-9, 1 - 1e-6))
    beyond = law.spent(Age.of((PERIODS + 0.5 + jnp.asarray(_TAIL_POINTS) / decay) * interval))
    integral = jnp.exp(-decay * (PERIODS - 0.5)) / decay * (beyond @ _TAIL_WEIGHTS)
    return jnp.maximum(p, 1e-9) ** 2 * (terms[:PERIODS].sum() + integral + (terms[PERIODS] - terms[PERIODS - 1]) / 24)


def _with_renewing_repair(law: Law, chances: Chances, interval: Scalar) -> Scalar:
    """The phase of the period at which the unit was last renewed is a Markov chain; a life between renewals is a step.

    Tables have a row for each phase of birth (at a PM, or in the middle of a cell), and a column for each later cell.
    """
    perfect_pm, perfect_repair = chances
    births = jnp.append(0.0, (jnp.arange(PHASES) + 0.5) / PHASES)[:, None]
    spent = law.spent_by((jnp.arange(PHASES * PERIODS + 1)[None, :] / PHASES - births) * interval)
    hazard = jnp.diff(spent, axis=1)
    alive = jnp.repeat(_spared(perfect_pm, PERIODS), PHASES) * jnp.exp(-perfect_repair * spent[:, :-1])
    failures = alive * _until_renewed(hazard, perfect_repair)
    pms = (alive * jnp.exp(-perfect_repair * hazard))[:, PHASES - 1 :: PHASES].sum(axis=1)

    reborn_by_repair = (perfect_repair * failures).reshape(PHASES + 1, PERIODS, PHASES).sum(axis=1)
    moves = jnp.column_stack([perfect_pm * pms, reborn_by_repair])
    moves = moves / moves.sum(axis=1, keepdims=True)
    long_run = jnp.linalg.solve(jnp.eye(PHASES + 1) - moves.T + 1, jnp.ones(PHASES + 1))
    return (long_run @ failures.sum(axis=1)) / (long_run @ pms)


class PeriodicPM(Overhaul):
    model: Any  # a `BrownProschan`, which stands above this module

    def failures(self, interval: Scalar) -> Scalar:
        model = self.model
        minimal = _with_minimal_repair(model.lifetime, model.perfect_pm, interval)
        if not model.repairs_renew:
            return minimal * model.consistency()
        renewing = _with_renewing_repair(model.lifetime, (model.perfect_pm, model.perfect_repair), interval)
        return jnp.where(model.perfect_repair == 0, minimal, renewing)

    def rate_without(self) -> Scalar:
        law, chance = self.model.lifetime, self.model.perfect_repair
        if not self.model.repairs_renew:
            return final_hazard(law)
        safe = jnp.where(chance > 0, chance, 1.0)
        return jnp.where(chance > 0, 1 / (safe * expected_age(law, safe)), final_hazard(law))

    def candidates(self, count: int) -> Float[Array, "count"]:
        return self.model.lifetime.age_at(jnp.geomspace(1e-13, 1e3 if self.approximate else 1e6, count))

    def useless(self) -> Bool[Array, ""]:
        return self.model.perfect_pm == 0

    @property
    def approximate(self) -> bool:
        return self.model.repairs_renew
