"""What covariates will do to one unit, spell by spell."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ...arrays import Scalar

Times = Float[Array, "*times"]


class CovariatePath(NamedTuple):
    starts: Float[Array, "*units spells"]  # in running time; the first is 0, and spare ones are infinite
    covariates: Float[Array, "*units spells covariates"]  # as a model has met them


class Course(NamedTuple):
    starts: Float[Array, "spells"]
    log_stretch: Float[Array, "spells"]  # of time
    log_factor: Float[Array, "spells"] | None = None  # on the hazard
    past: Float[Array, "rows"] | None = None  # the same in each row of the unit's history

    @property
    def stops(self) -> Float[Array, "spells"]:
        return jnp.append(self.starts[1:], jnp.inf)

    def in_spell(self, spell: Int[Array, ""]) -> tuple[Scalar, Scalar | float, Scalar]:
        """The pace of ageing, the factor on the hazard, and the spell's end."""
        factor = 1.0 if self.log_factor is None else jnp.exp(self.log_factor[spell])
        return jnp.exp(-self.log_stretch[spell]), factor, self.stops[spell]

    def spell_of(self, t: Times) -> Int[Array, "*times"]:
        return jnp.searchsorted(self.starts[1:], t, method="compare_all")

    def _lengths(self) -> Float[Array, "spells-1"]:
        return jnp.diff(jnp.where(jnp.isfinite(self.starts), self.starts, 0.0)) * jnp.isfinite(self.starts[1:])

    def exposure_at_starts(self) -> Float[Array, "spells"]:
        return jnp.append(0.0, jnp.cumsum(self._lengths() * jnp.exp(-self.log_stretch[:-1])))

    def exposure(self, t: Times) -> Times:
        """The age gained in effect by time `t`."""
        spell = self.spell_of(t)
        return self.exposure_at_starts()[spell] + (t - self.starts[spell]) * jnp.exp(-self.log_stretch[spell])

    def hazard_at_starts(self, unscaled: Float[Array, "spells"]) -> Float[Array, "spells"]:
        assert self.log_factor is not None
        return jnp.append(0.0, jnp.cumsum(jnp.diff(unscaled) * jnp.exp(self.log_factor[:-1])))

    def cumulative_hazard(self, plain: Callable[[Times], Times], t: Times) -> Times:
        """By time `t`, from the `plain` one, which is a function of the exposure."""
        reached = plain(self.exposure(t))
        if self.log_factor is None:
            return reached
        spell, before = self.spell_of(t), plain(self.exposure_at_starts())
        return self.hazard_at_starts(before)[spell] + (reached - before[spell]) * jnp.exp(self.log_factor[spell])
