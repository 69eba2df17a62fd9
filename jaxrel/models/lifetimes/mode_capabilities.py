"""The capabilities of competing modes: their maxima, causes, forecasts, and a factor on their hazards."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Scalar
from ...data import Lifetimes
from ...data.lifetimes import LifeRows
from ...data.table import Layout
from ...laws.distribution import unit_exponentials
from ...laws.law import SharedFactors
from ...laws.lives import Lives
from ...solvers.space import Space, Values
from ..base.forecasting import Forecasting
from ..base.maxima import MixtureMaxima
from ..base.modes import FailureModes
from ..base.sample import Summable, Tally
from . import masking
from .composite import spread_out

if TYPE_CHECKING:
    from .competing_modes import CompetingModes


class CompetingMaxima(MixtureMaxima["CompetingModes"]):
    leaves_out = True

    @property
    def several(self) -> bool:  # type: ignore[override]
        return not isinstance(self.model.lifetime, tuple)  # laws by name keep their places

    def default_starts(self) -> int:
        model = self.model
        return 8 if model.hidden else max(law.maxima().default_starts() for law in map(model._field, model._own()))

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values:
        shift, width = spread_out(uniform, 2, self.model.causes or 1)
        return self.model._start_at(tally, space, 1.5 * shift - 0.75, 0.15 * 12**width)

    def left_out(self, tally: Tally, space: Space) -> dict[str, Bool[Array, "..."]]:
        model = self.model
        flags = zip(model._too_few(tally, space), model._laws(), strict=True)
        return model._by_mode(
            space,
            [
                jax.tree.map(functools.partial(jnp.full_like, fill_value=few, dtype=bool), law.values())
                for few, law in flags
            ],
        )

    def can_spike(self, space: Space) -> bool:
        model = self.model
        return model.hidden and any(np.any(model._field(name).can_sharpen(space.part(name))) for name in model._own())

    def runaway(self, space: Space) -> Bool[Array, ""]:
        return jnp.any(jnp.array([self.model._field(name).closing_in(space.part(name)) for name in self.model._own()]))

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        model = self.model

        def of_block(lives: Lives) -> Float[Array, "modes"]:
            return jax.nn.softmax(model._series().log_shares(lives), axis=0) @ (lives.weight * lives.failed)

        owned = sample.total(of_block)
        each = zip(model._own(), owned if isinstance(model.lifetime, tuple) else [owned], strict=True)
        return jnp.any(jnp.array([model._field(name).closed_in(own, space.part(name)) for name, own in each]))

    def typical_lives(self) -> Float[Array, "modes"]:
        return self.model.lifetime.inverse_cumulative_hazard(jnp.asarray(0.01))

    def canonical(self, tally: Tally, space: Space) -> "CompetingModes":
        """Returns modes that no cause in the `tally` tells apart in the order in which they first strike, if `space`
        allows."""
        return self.relabelled(None, space) if self.model.hidden else self.model


class Causes(FailureModes["CompetingModes"]):
    ranks_with_causes = True

    def names(self) -> tuple[str, ...]:
        return self.model._names()

    def ended_by(self, age: Scalar) -> Float[Array, "modes"]:
        return self.model._series().cumulative_incidence(jnp.zeros_like(age), age[None])[:, 0]

    def candidates(self, data: Lifetimes) -> Bool[np.ndarray, "rows modes"]:
        cause = np.full(data.size, -1) if data.cause is None else data.cause
        return masking.membership(self.model.causes or 1, self.model.sets)[cause] & data.failed[:, None]

    def causes_by_chance(self, data: Lifetimes) -> tuple[float, int]:
        model = self.model
        return masking.at_fixed_shares(data, model.causes or 1, model.sets), (model.causes or 1) - 1

    def log_responsibility(self, row: LifeRows) -> Float[Array, "modes"]:
        model = self.model
        lives = model.prepare(row, Layout(1))
        return jnp.where(jnp.stack(model._allowed(lives)), model._series().log_shares(lives), -jnp.inf)


class FirstFailure(Forecasting["CompetingModes"]):
    def cumulative_incidence(self, age: Scalar, ahead: Float[Array, "times"]) -> Float[Array, "kinds times"]:
        return self.model._series().cumulative_incidence(age, ahead)

    def sample_failure(
        self, key: Array, age: Scalar, log_factor: Scalar | None = None
    ) -> tuple[Scalar, Int[Array, ""]]:
        lives = self.model._series().lives(
            age, unit_exponentials(key, (self.model.causes or 1,)) * jnp.exp(0.0 if log_factor is None else -log_factor)
        )
        return lives.min(), lives.argmin().astype(jnp.int32)


class ModeFactors(SharedFactors):
    """One factor on the hazards of all modes."""

    model: "CompetingModes"

    def check_effect(self, effect: str) -> None:
        pass

    def log_rows(self, lives: Lives, log_factor: Float[Array, "rows"]) -> Float[Array, "rows"]:
        model = self.model.scale_hazard(log_factor)
        return model.log_rows(lives if model.inspected else lives._replace(upper=None))
