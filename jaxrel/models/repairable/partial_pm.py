"""The long-run failures of a unit with a virtual age, under a PM at fixed intervals."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from ...arrays import Scalar
from ...data.kinds import FAILURE, PM
from ...kernels.roots import bisect
from ..base.sample import Age
from .policies import Overhaul, final_hazard

PATHS, EVENTS, SETTLING = 256, 256, 64
STEP = 0.1  # in log interval, over which slopes are taken: a path's own would miss the events that change places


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

    def _simulated_rate(self, interval: Scalar) -> Scalar:
        model, law, share = self.model, self.model.lifetime, (jnp.arange(PATHS) + 0.5) / PATHS

        def step(carry: tuple, number: Array) -> tuple[tuple, tuple[Scalar, Scalar]]:
            memory, age, left = carry
            luck = jax.random.uniform(jax.random.fold_in(jax.random.key(0), number), (PATHS // 2,))
            luck = jnp.clip(jnp.concatenate([luck, 1 - luck]), 1e-7, 1 - 1e-7)
            before = law.cumulative_hazard_by(age)
            wait = jnp.maximum(law.inverse_cumulative_hazard(before - jnp.log(luck)) - age, 0.0)
            gap, kind = jnp.minimum(wait, left), jnp.where(wait < left, FAILURE, PM)
            onward = (*model.after(memory, age + gap, kind, luck), jnp.where(wait < left, left - gap, interval))
            return onward, (jnp.sum(law.cumulative_hazard_by(age + gap) - before), gap.sum())

        age = self._balanced_age(lax.stop_gradient(interval)) + 0 * share
        cum_hazard, time = lax.scan(step, (age, age, share * interval), jnp.arange(EVENTS))[1]
        return cum_hazard[SETTLING:].sum() / time[SETTLING:].sum()

    def _repairs_hold_the_age(self) -> Bool[Array, ""]:
        return self.model.repair_effect > 0 if self.model.memories[0] == "all" else self.model.repair_effect == 1

    def failures(self, interval: Scalar) -> Scalar:
        """Exact if repairs do nothing; otherwise from seeded paths."""
        law, effect, at = self.model.lifetime, self.model.pm_effect, lax.stop_gradient(interval)
        oldest = interval / jnp.where(effect > 0, effect, 1.0)
        exact = law.cumulative_hazard_by(oldest) - law.cumulative_hazard_by(oldest - interval)
        low, middle, high = jnp.log(jax.vmap(self._simulated_rate)(at * jnp.exp(jnp.array([-STEP, 0.0, STEP]))))
        steps = jnp.log(interval / at) / STEP
        simulated = interval * jnp.exp(middle + steps * (high - low + steps * (high + low - 2 * middle)) / 2)
        settles = (effect > 0) | self._repairs_hold_the_age()
        endless = lax.stop_gradient(final_hazard(law) * interval)
        return jnp.where(settles, jnp.where(self.model.repair_effect == 0, exact, simulated), endless)

    def rate_without(self) -> Scalar:
        never = 1e12 * lax.stop_gradient(self.candidates(2)[-1])
        return jnp.where(self._repairs_hold_the_age(), self._simulated_rate(never), final_hazard(self.model.lifetime))

    def rests_on_the_tail(self) -> Bool[Array, ""]:
        return ~self._repairs_hold_the_age()

    def useless(self) -> Bool[Array, ""]:
        return self.model.pm_effect == 0
