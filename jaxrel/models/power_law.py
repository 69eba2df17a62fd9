"""The power-law process: every failure gets a minimal repair, and maintenance changes nothing."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..core.model import Findings
from ..core.parameters import Value, parameter
from ..core.plans import EventPlan
from ..core.sample import Age, Tally
from ..data import Data, Events
from ..data.events import EventRows
from ..data.kinds import FAILURE, PAD, PM, REPLACE, START
from ..data.table import Layout
from ..laws.families import Weibull
from ..laws.ticks import log_mean_rate
from ..solvers.driver import Scalar
from ..solvers.space import Space, Values
from .repairable import (
    Repairable,
    between_failures,
    closes_unit,
    log_tie_order,
    opens_unit,
    refuse_failure_at_zero,
    refuse_unknown_age,
    running_sum,
)


class Stops(NamedTuple):
    """A prepared block."""

    age: Age
    failed: Bool[Array, "rows"]
    ends: Bool[Array, "rows"]  # a life's observation ends here
    begins: Bool[Array, "rows"]  # it begins here, after age zero
    weight: Float[Array, "rows"]
    tick: Float[Array, "rows"] | None
    tie_order: Float[Array, "rows"] | None


class PowerLaw(Repairable):
    """Failures of a unit form a Poisson process with mean count (t / scale) ** shape by age t.

    A `start` row begins observation late, and a `replace` row sets the age back to zero.
    """

    name: ClassVar[str] = "power-law"
    shape: Value = parameter()
    scale: Value = parameter()

    def life(self) -> Weibull:
        """The law of the time to a new unit's first failure."""
        return Weibull().with_values(self.values())

    def expected_failures(self, start: Any, stop: Any) -> Float[Array, "..."]:
        """The mean number of failures between two ages."""
        return self.life().cumulative_hazard(stop) - self.life().cumulative_hazard(start)

    def bind(self, data: Data) -> Self:
        super().bind(data)
        assert isinstance(data, Events)
        refuse_unknown_age(data, self.name)
        refuse_failure_at_zero(data)
        return self

    def prepare(self, rows: EventRows, layout: Layout) -> Stops:
        t = running_sum(rows.gap, opens_unit(rows) | jnp.append(False, rows.kind[:-1] == REPLACE))
        t = jnp.where(rows.kind == PAD, 0.0, t)
        weight = jnp.ones_like(t) if rows.weight is None else rows.weight
        ends = closes_unit(rows) | (rows.kind == REPLACE)
        age, order = Age(t, Age.where(t != 0, t).log), None if rows.tick is None else log_tie_order(rows)
        return Stops(age, rows.kind == FAILURE, ends, rows.kind == START, weight, rows.tick, order)

    def block_loglik(self, block: Stops) -> Scalar:
        law = self.life()
        spent = law.spent_where(block.age, (block.ends != block.begins) & (block.age.t != 0))
        if block.tick is None or block.tie_order is None:
            log_rates = jnp.where(block.failed, jnp.where(block.age.t == 0, jnp.nan, law.log_rate(block.age)), 0.0)
        else:
            log_rates = log_mean_rate(law, block.age.t, block.tick, block.failed) - block.tie_order
        return jnp.sum(block.weight * (log_rates + jnp.where(block.ends, -spent, spent)))

    def tally(self, block: Stops) -> Tally:
        t = block.age.t
        sums = {"failures": block.failed.sum(dtype=float), "lives": block.ends.sum(dtype=float)}
        sums |= {"exposure": jnp.sum(t * block.ends - t * block.begins), "observations": jnp.sum(t > 0)}
        dead_by = t if block.tick is None else jnp.maximum(t, block.tick / 3)
        return Tally(sums, {"alive": t.max(), "minus_dead": jnp.max(jnp.where(block.failed, -dead_by, -jnp.inf))})

    def screen(self, tally: Tally, space: Space) -> Int[Array, ""]:
        return self.life().screen(tally, space)

    def start(self, tally: Tally, space: Space) -> Values:
        shape, oldest = jnp.where(space["shape"].mask, 1.0, self.shape), tally.peaks["alive"]
        return {
            "shape": shape,
            "scale": oldest * (tally.sums["exposure"] / oldest / tally.sums["failures"]) ** (1 / shape),
        }

    def notes(self, findings: Findings) -> Iterator[str]:
        if findings.status == "unbounded":
            yield "The likelihood has no maximum: the failures all fall at one end of the observation. Fix the shape."
        if findings.status == "converged" and np.any(np.asarray(findings.data.kind) == PM):
            yield "This model takes PM to change nothing. See brown-proschan."

    def residuals(self, block: Stops) -> tuple[Array, Array, Array]:
        spent = self.life().spent_where(block.age, block.age.t > 0)
        before = jnp.append(0.0, jnp.where(block.ends, 0.0, spent)[:-1])
        return between_failures(
            jnp.where(block.begins | (block.age.t == 0), 0.0, spent - before), block.failed, block.ends
        )

    def design(self, units: int = 1, failures: int | None = None, until: Any = None) -> EventPlan:  # type: ignore[override]
        """`units` histories, each up to its `failures`-th failure or watched to age `until`."""
        return EventPlan.until(units, failures, until)

    def law_in(self, cause: Array) -> Weibull:
        return self.life()

    def after(self, cause: Array, age: Scalar, kind: Array, luck: Scalar) -> tuple[Array, Scalar]:
        return cause, jnp.where(kind == REPLACE, 0.0, age)
