"""Lives that cannot end before some age: the three-parameter Weibull, and the like for any law."""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Given, Scalar
from ...data import Data, Lifetimes
from ...data.table import evolve
from ...laws.distribution import Result
from ...laws.families import Weibull
from ...laws.law import Law, check_law, lives_in_words
from ...laws.lives import Lives
from ...solvers.space import Domain, Slot, Space, Values
from ..base.cases import SpecialCase
from ..base.narration import Description, Findings, Proposal, shown, unit_of, with_range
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
    regular: ClassVar[bool] = False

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

    def scattered_start(self, tally: Tally, space: Space, uniform: Float[Array, "free"]) -> Values:
        return self._start_at(tally, space, 0.02 * 200 ** uniform[0])

    def default_starts(self) -> int:
        return 1 if type(self.lifetime) is Weibull or self.threshold is not None else 4

    def can_spike(self, space: Space) -> bool:
        return bool(space["threshold"].size)

    def is_spike(self, sample: Summable, space: Space) -> Bool[Array, ""]:
        # Inspections bound the likelihood, but a law may only near that bound, by one jump just after one of them.
        early, late = (self.lifetime.cumulative_hazard_by(self.threshold * each) for each in (JUST_AFTER, 1.0))
        jumps = (self.threshold > 0) & (early > late / 2)

        def touching(lives: Lives) -> Array:
            inspected = jnp.abs(lives.time.t - self.threshold) < JUST_AFTER * self.threshold
            return jnp.sum(lives.exact & (lives.time.t * (1 - TOUCHING) < self.threshold) | jumps & inspected)

        return sample.total(touching) > 0

    def canonical(self, tally: Tally, space: Space) -> Self:
        gone = space["threshold"].mask & (self.threshold < -NEGLIGIBLE * tally.peaks["minus_dead"])
        return evolve(self, threshold=jnp.where(gone, 0.0, self.threshold))

    def off_zero(self) -> Self:
        least = 1e-3 * NEGLIGIBLE * self.lifetime.inverse_cumulative_hazard(jnp.asarray(1e-3))
        return evolve(self, threshold=jnp.where(self.threshold == 0, least, self.threshold))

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

    def sentences(self, findings: Findings) -> Iterator[str]:
        if findings.space["threshold"].size and self.threshold > 0:
            doubt = " The data allow for no threshold at all." * (not findings.intervals["threshold"].lower > 0)
            age = with_range(findings.intervals["threshold"], unit=unit_of(findings.data))
            yield f"No part fails before age {age}.{doubt}"
        yield from self.lifetime.trend(findings.part("lifetime"))
        yield lives_in_words(findings)

    def notes(self, findings: Findings) -> Iterator[str]:
        data, free = findings.data, findings.space["threshold"].size
        assert isinstance(data, Lifetimes)
        ages = np.unique(data.unit_ends()[data.failed & (data.counts > 0)])
        if findings.status == "unbounded" and free and len(ages) and not np.any(data.failed & ~data.intervals):
            yield (
                "The likelihood has no maximum: these inspections are best explained by a jump in failures at one "
                f"age. Fit {self.lifetime.name} without a threshold."
            )
            return
        if findings.status == "unbounded" and free and len(ages) > 1 and ages[0] > 0:
            yield (
                "There is no interior maximum: the likelihood keeps rising as the threshold nears the first failure, "
                f"at {shown(ages[0])}. Fit {self.lifetime.name} without a threshold, give the threshold, or give the "
                "clock's resolution."
            )
            return
        if findings.status == "converged" and free and self.threshold == 0:
            yield "There is no interior maximum: the data are best described with no threshold."
        if findings.status == "non_finite" and not free and len(ages) and ages[0] <= self.threshold:
            yield f"The first failure, at {shown(ages[0])}, is not after the threshold."
        yield from super().notes(findings)
