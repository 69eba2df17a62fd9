"""What a model hands to the engine, besides numbers: a law of life, and residuals."""

from typing import NamedTuple, Protocol

from jax import Array
from jaxtyping import Bool, Float

from ...aliases import keep_released_members, with_released_fields
from ...arrays import Numbers
from .sample import Age

Residuals = tuple[Float[Array, "rows"], Bool[Array, "rows"], Float[Array, "rows"]]


class Life(Protocol):
    """The law of a time to failure, as the layers below `laws` know it."""

    def cumulative_hazard_at(self, age: Age) -> Array: ...

    def inverse_cumulative_hazard(self, cum_hazard: Array) -> Array: ...

    def cumulative_hazard(self, t: Numbers) -> Array: ...

    def hazard(self, t: Numbers) -> Array: ...

    def quantile(self, p: Numbers) -> Array: ...

    def mean(self) -> Array: ...

    def cumulative_hazard_by(self, t: Array) -> Array: ...

    def averaged(self, variance: Array) -> "Life": ...

    def remaining(self, age: Array) -> "Life": ...

    def scale_time(self, factor: Array) -> "Life": ...


class Compensator(NamedTuple):
    """The increments of each unit's compensator: the integral of its intensity, given its past, over each row."""

    cum_hazard: Float[Array, "rows"]  # -log P(no failure during the row | the past); 0 where it was not watched
    failed: Bool[Array, "rows"]
    ends: Bool[Array, "rows"]  # the unit's last row
    after_pm: Bool[Array, "rows"]  # the row begins at a PM
    anew: Bool[Array, "rows"]  # it begins with a unit that is known to be new


keep_released_members(Life)
with_released_fields(Compensator)
