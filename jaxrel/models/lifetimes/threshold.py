"""Lives that cannot end before some age: the three-parameter Weibull, and the like for any law."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Given, Scalar
from ...data import Data
from ...data.table import evolve
from ...laws.distribution import Result
from ...laws.families import Weibull
from ...laws.law import Law, check_law
from ...laws.lives import Lives
from ...solvers.space import Domain, Slot, Space, Values
from ..base.cases import SpecialCase
from ..base.maxima import Maxima
from ..base.narration import Description, Proposal
from ..base.parameters import Parametric, Value, as_parameter, parameter
from ..base.sample import Age, Summable, Tally, location_and_spread
from .composite import Composite

NEGLIGIBLE, TOUCHING = 1e-4, 1e-7  # as shares of the first failure's age: from 0, and from that failure
JUST_AFTER = 1e-3  # as a share of the threshold


class Threshold(Composite):
    """R(t) = R₀(t - threshold), where R₀ is the `lifetime` law. No part fails before the threshold.

    Args:
        lifetime: The law of the life beyond the threshold; Weibull by default.
        threshold: An age of at least 0.
    """

    name: ClassVar[str] = "threshold"

    lifetime: Law
    threshold: Value = parameter(Domain.NON_NEGATIVE)

    def __init__(self, lifetime: Law | None = None, threshold: Given = None) -> None:
        self.lifetime, self.threshold = Weibull() if lifetime is None else lifetime, as_parameter(threshold)
        check_law(self.lifetime)

    @property
    def broadcasts(self) -> bool:
        return True

    def slots(self, leading: tuple[int, ...] | None = ()) -> tuple[Slot, ...]:
        *others, own = super().slots(leading)
        return *others, dataclasses.replace(own, domain=Domain.POSITIVE, vanishes=True)

    def bind(self, data: Data) -> Self:
        return Law.bind(self, data)  # type: ignore[return-value]

    # ---- the law

    def _beyond(self, age: Age) -> tuple[Age, Bool[Array, "*times"]]:
        past = age.t > self.threshold
        return Age.of(jnp.where(past, age.t - self.threshold, jnp.exp(self.lifetime.log_anchor()))), past

    def cumulative_hazard_at(self, age: Age) -> Result:
        beyond, past = self._beyond(age)
        return jnp.where(past, self.lifetime.cumulative_hazard_at(beyond), 0.0)

    def log_hazard(self, age: Age) -> Result:
        beyond, past = self._beyond(age)
        return jnp.where(past, self.lifetime.log_hazard(beyond), -jnp.inf)

    def log_density(self, age: Age) -> Result:
        beyond, past = self._beyond(age)
        return jnp.where(past, self.lifetime.log_density(beyond), -jnp.inf)

    def log_anchor(self) -> Float[Array, "..."]:
        return jnp.log(self.threshold + jnp.exp(self.lifetime.log_anchor()))

    def kinks(self) -> list[Float[Array, "..."]]:
        return [self.threshold + kink for kink in [jnp.zeros(()), *self.lifetime.kinks()]]

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        return self.threshold + self.lifetime.inverse_cumulative_hazard(cum_hazard)

    def expected_life(self) -> Float[Array, "..."]:
        return self.threshold + self.lifetime.expected_life()

    def stretched(self, factor: Amount) -> Self:
        threshold = None if self.threshold is None else self.threshold * factor
        return evolve(self, lifetime=self.lifetime.stretched(factor), threshold=threshold)

    # ---- fitting

    def tally(self, block: Lives) -> Tally:
        sums, peaks = super().tally(block)
        lead = jnp.sum(jnp.where(block.failed, block.weight * block.typical.t**2, 0.0))
        return Tally(sums | {"squared time": lead}, peaks)

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        inner = space.part("lifetime")
        return self.lifetime.estimability(tally, inner) if inner.size else super(Law, self).estimability(tally, space)

    def _start_at(self, tally: Tally, space: Space, gap: Scalar | float) -> Values:
        """With the threshold `gap` standard deviations before the first failure, or as near that as is positive."""
        sums, first = tally.sums, -tally.peaks["minus_dead"]
        mean = sums["time"] / sums["failures"]
        deviation = jnp.sqrt(jnp.maximum(sums["squared time"] / sums["failures"] - mean**2, (1e-3 * mean) ** 2))
        threshold = jnp.where(space["threshold"].mask, first / (1 + gap * deviation / first), self.threshold)
        beyond = jnp.maximum(mean - threshold, deviation / 2)
        variance = 1.3 * jnp.log1p((deviation / beyond) ** 2)
        log = jnp.log(beyond) - variance / 2
        exposure = jnp.maximum(sums["exposure"] - sums["observations"] * threshold, sums["failures"] * beyond)
        shifted = {"failures": jnp.ones_like(log), "time": beyond, "log": log, "square": variance + log**2}
        law = self.lifetime.guess(*location_and_spread(shifted | {"exposure": exposure / sums["failures"]}))
        return space.lift("lifetime", law) | {"threshold": threshold}

    def start(self, tally: Tally, space: Space) -> Values:
        return self._start_at(tally, space, 0.25)

    # ---- among other models, and in words

    def special_cases(self) -> dict[str, SpecialCase[Self]]:
        return {"none": SpecialCase("no threshold", self.holding(threshold=0.0), self.threshold is None)}

    def restated(self, other: Parametric) -> Self | None:
        if isinstance(other, Law) and other.goes_inside:
            return evolve(self, lifetime=other, threshold=np.float64(0))
        return super().restated(other)

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(cls(), "a Weibull life that begins after a threshold", cls.name, ("wear",))

    def describe(self) -> Description:
        title = f"{self.lifetime.name} with a threshold"
        return Description(self.name, title, profiled=("threshold",), paper=self.lifetime.name)

    def maxima(self) -> Maxima:
        return ThresholdMaxima(self)


class ThresholdMaxima(Maxima[Threshold]):
    regular = False

    def default_starts(self) -> int:
        return 1 if type(self.model.lifetime) is Weibull or self.model.threshold is not None else 4

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values:
        return self.model._start_at(tally, space, 0.02 * 200 ** uniform[0])

    def can_spike(self, space: Space) -> bool:
        return bool(space["threshold"].size)

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        model = self.model
        # Inspections bound the likelihood, but a law may only near that bound, by one jump just after one of them.
        early, late = (model.lifetime.cumulative_hazard_by(model.threshold * each) for each in (JUST_AFTER, 1.0))
        jumps = (model.threshold > 0) & (early > late / 2)

        def touching(lives: Lives) -> Array:
            inspected = jnp.abs(lives.time.t - model.threshold) < JUST_AFTER * model.threshold
            return jnp.sum(lives.exact & (lives.time.t * (1 - TOUCHING) < model.threshold) | jumps & inspected)

        return sample.total(touching) > 0

    def canonical(self, tally: Tally, space: Space) -> Threshold:
        model = self.model
        gone = space["threshold"].mask & (model.threshold < -NEGLIGIBLE * tally.peaks["minus_dead"])
        return evolve(model, threshold=jnp.where(gone, 0.0, model.threshold))

    def off_zero(self) -> Threshold:
        model = self.model
        least = 1e-3 * NEGLIGIBLE * model.lifetime.inverse_cumulative_hazard(jnp.asarray(1e-3))
        return evolve(model, threshold=jnp.where(model.threshold == 0, least, model.threshold))
