"""The long-run failures of a unit with a virtual age, under a PM at fixed intervals."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool

from ...arrays import Scalar
from ...data.kinds import FAILURE, PM
from ...kernels import loops
from ...kernels.roots import bisect
from ...solvers.differences import Stencil, with_wide_differences
from ...solvers.implicit import gate
from ..base.sample import Age
from .expected import parameter_stencils
from .policies import Overhaul, final_failures, final_hazard, spread_over_period

PATHS, EVENTS, SETTLING = 256, 256, 32
STEP = 0.1  # in log interval, over which slopes and curvatures are taken


class OverhaulInstead(Overhaul):
    @property
    def note(self) -> str:
        return (
            'The planned act is an overhaul to new, with no PM between. A PM with memory "last" only slows ageing, '
            "so it has no long run; and a log without PMs does not show what one would do."
        )


class PartialPM(Overhaul):
    """For PMs whose memory is "all"."""

    def _balanced_age(self, interval: Scalar) -> Scalar:
        """About where ageing and maintenance cancel."""
        model, law = lax.stop_gradient((self.model, self.model.lifetime))
        by_pm = -jnp.log1p(-jnp.clip(model.pm_effect, 0.0, 0.9)) / interval

        def grows(log: Scalar) -> Bool[Array, ""]:
            age, rate = jnp.exp(log), jnp.exp(law.log_hazard(Age(jnp.exp(log), log)))
            if model.memories[0] == "all":
                return age * (by_pm + model.repair_effect * rate) < 1
            return age * by_pm < 1 - model.repair_effect * rate * interval / (2 + rate * interval)

        return jnp.exp(bisect(grows, jnp.zeros_like(interval) + law.log_anchor() - 40, 50.0, 24))

    def _on_paths(self, interval: Scalar) -> Scalar:
        """Each failure has its own random number, and the hazard left of it carries over a PM. So paths at nearby
        parameters stay close, even where a failure and a PM change places."""
        model, law, share = self.model, self.model.lifetime, (jnp.arange(PATHS) + 0.5) / PATHS
        uniform = jax.random.uniform(jax.random.key(0), (EVENTS + 1, PATHS // 2))
        budgets = -jnp.log(jnp.clip(jnp.hstack([uniform, 1 - uniform]), 1e-7, 1 - 1e-7))

        def step(carry: tuple, _: None) -> tuple[tuple, tuple[Scalar, Scalar]]:
            memory, age, left, budget, failures = carry
            before = law.cumulative_hazard_by(age)
            wait = jnp.maximum(law.inverse_cumulative_hazard(before + budget) - age, 0.0)
            gap, fails = jnp.minimum(wait, left), wait < left
            cum_hazard, failures = law.cumulative_hazard_by(age + gap) - before, failures + fails
            budget = jnp.where(fails, budgets[failures, jnp.arange(PATHS)], jnp.maximum(budget - cum_hazard, 0.0))
            state = model.after(memory, age + gap, jnp.where(fails, FAILURE, PM), share)
            return (*state, jnp.where(fails, left - gap, interval), budget, failures), (cum_hazard.sum(), gap.sum())

        age = self._balanced_age(interval) + 0 * share
        first = (age, age, share * interval, budgets[0], jnp.zeros(PATHS, int))
        cum_hazard, time = loops.scan(step, first, length=EVENTS)[1]
        # A window with soft edges hardly feels an event that moves across them.
        window = np.append(np.zeros(SETTLING), np.hanning(EVENTS - SETTLING)).astype(time.dtype)
        return (window @ cum_hazard) / (window @ time)

    def _simulated_rate(self, interval: Scalar) -> Scalar:
        """With derivatives in the parameters, but none in the interval."""
        skeleton, interval = self.model.skeleton(), lax.stop_gradient(interval)
        return with_wide_differences(
            lambda inputs: PartialPM(skeleton.with_values(inputs[0]))._on_paths(inputs[1]),
            (self.model.values(), interval),
            (parameter_stencils(self.model), Stencil(interval)),
        )

    def _repairs_hold_the_age(self) -> Bool[Array, ""]:
        return self.model.repair_effect > 0 if self.model.memories[0] == "all" else self.model.repair_effect == 1

    def _without_repairs(self, interval: Scalar) -> Scalar:
        law, effect = self.model.lifetime, self.model.pm_effect
        oldest = interval / jnp.where(effect > 0, effect, 1.0)
        return law.cumulative_hazard_by(oldest) - law.cumulative_hazard_by(oldest - interval)

    def failures(self, interval: Scalar) -> Scalar:
        """Exact if repairs do nothing; otherwise from seeded paths."""
        law, effect, at = self.model.lifetime, self.model.pm_effect, lax.stop_gradient(interval)
        exact = self._without_repairs(interval)
        idle, values = self.model.repair_effect == 0, self.model.values()
        # Where repairs do nothing, the paths give only the slope in their effect.
        policy = PartialPM(self.model.with_values(gate(~idle, values) | {"repair_effect": values["repair_effect"]}))
        logs = jnp.log(jax.vmap(policy._simulated_rate)(at * jnp.exp(jnp.array([-STEP, 0.0, STEP]))))

        def interpolated(low: Scalar, middle: Scalar, high: Scalar) -> Scalar:
            steps = jnp.log(interval / at) / STEP
            return interval * jnp.exp(middle + steps * (high - low + steps * (high + low - 2 * middle)) / 2)

        simulated = interpolated(*logs)
        exact += jnp.nan_to_num(simulated - interpolated(*lax.stop_gradient(logs)))
        settles = (effect > 0) | self._repairs_hold_the_age()
        endless = final_failures(gate(~settles, law), interval, effect)
        return jnp.where(settles, jnp.where(idle, exact, simulated), endless)

    def _failures_by(self, t: Array, interval: Scalar) -> Array:
        age = interval * (1 / jnp.clip(self.model.pm_effect, 0.02, 1) - 1)
        return self.failures(interval) * spread_over_period(self.model.lifetime, age[None], jnp.ones(1), t, interval)

    def rate_without(self) -> Scalar:
        never = 1e12 * lax.stop_gradient(self.candidates(2)[-1])
        return jnp.where(self._repairs_hold_the_age(), self._simulated_rate(never), final_hazard(self.model.lifetime))

    def rests_on_the_tail(self) -> Bool[Array, ""]:
        return ~self._repairs_hold_the_age()

    def useless(self) -> Bool[Array, ""]:
        return self.model.pm_effect == 0


class PartialPMAlone(PartialPM):
    """For repairs that are known to do nothing. With no slope in their effect to find, no path is needed."""

    def failures(self, interval: Scalar) -> Scalar:
        law, effect = self.model.lifetime, self.model.pm_effect
        endless = final_failures(gate(~(effect > 0), law), interval, effect)
        return jnp.where(effect > 0, self._without_repairs(interval), endless)

    def rate_without(self) -> Scalar:
        return final_hazard(self.model.lifetime)
