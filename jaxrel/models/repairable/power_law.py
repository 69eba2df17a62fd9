"""The power-law process: every failure gets a minimal repair, and maintenance changes nothing."""

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...arrays import Amount, Numbers, Scalar
from ...data import Data, Events
from ...data.events import EventRows
from ...data.kinds import FAILURE, PAD, REPLACE, START
from ...data.table import Layout
from ...kernels.runs import running_sum
from ...laws.families import Weibull
from ...laws.ticks import log_mean_rate
from ...solvers.power_sums import PowerSums, UnitSums
from ...solvers.space import Space, Values
from ..base.accelerators import Bounds, ClosedForm, OnPowerSums
from ..base.narration import FOR_A_CONSTANT, Proposal
from ..base.parameters import Value, parameter
from ..base.plans import EventPlan
from ..base.sample import Age, Tally
from .histories import closes_unit, event_before, log_tie_order
from .paths import State
from .process import CLOSED_FORMS, Process


class AgedRows(NamedTuple):
    """A prepared block."""

    age: Age
    failed: Bool[Array, "rows"]
    ends: Bool[Array, "rows"]  # a life's observation ends here
    begins: Bool[Array, "rows"]  # it begins here, after age zero
    weight: Float[Array, "rows"]
    tick: Float[Array, "rows"] | None
    tie_order: Float[Array, "rows"] | None


@np.errstate(divide="ignore")
def unit_sums(data: Events) -> UnitSums:
    """All that a power law's likelihood needs of a log."""
    (lives, unit), failed = data.cut_at_replacements(), data.kind == FAILURE
    ages, sign = lives.ages(), np.where(data.kind == START, -1.0, 0.0)
    sign[lives.offsets[1:] - 1] += 1
    edges, logs = np.flatnonzero((sign != 0) & (ages > 0)), np.log(ages, where=failed, out=np.zeros(len(ages)))
    owner = unit[np.searchsorted(lives.offsets, edges, side="right") - 1]
    sums = (data.unit_sums(each).astype(float) for each in (failed, logs, (ages > 0) & (data.kind != PAD)))
    return UnitSums(np.log(ages[edges]), sign[edges], owner, *sums)


class PowerLaw(Process):
    """Failures of a unit form a Poisson process with mean count (t / scale) ** shape by age t.

    A `start` row begins observation late, and a `replace` row sets the age back to zero.

    Args:
        shape: Above 1, failures come ever more often.
        scale: The age by which one failure is expected.
    """

    name: ClassVar[str] = "power-law"
    _closed_forms: ClassVar[Mapping[str, tuple[str, ...]]] = CLOSED_FORMS
    _affine: ClassVar[bool] = True
    usual_forms: ClassVar[tuple[str, ...]] = ("", "frailty")
    shape: Value = parameter()
    scale: Value = parameter()

    def law_in(self, memory: None, /) -> Weibull:
        return Weibull().with_values(self.values())

    def after(self, cause: None, age: Scalar, kind: Array, luck: Scalar) -> State:
        return super().after(cause, age, kind, luck)

    @property
    def minimal(self) -> bool:
        return True

    def stretched(self, factor: Amount) -> Self:
        return self.with_values({"scale": self.scale * factor})

    def scale_hazard(self, log_factor: Amount) -> Self:
        return self.with_values(self.life().scale_hazard(log_factor).values())

    def life(self) -> Weibull:
        return self.law_in(None)

    def expected_failures(self, start: Numbers, stop: Numbers) -> Float[Array, "..."]:
        """The mean number of failures between two ages.

        Args:
            start: The earlier age.
            stop: The later one.

        Returns:
            The mean, broadcast over ages and parameters.
        """
        return self.life().cumulative_hazard(stop) - self.life().cumulative_hazard(start)

    # ---- the likelihood, with the logarithms of ages taken once

    def prepare(self, rows: EventRows, layout: Layout) -> AgedRows:
        t = running_sum(rows.gap, event_before(rows) == REPLACE)
        t = jnp.where(rows.kind == PAD, 0.0, t)
        weight = jnp.ones_like(t) if rows.weight is None else rows.weight
        ends = closes_unit(rows) | (rows.kind == REPLACE)
        age, order = Age(t, Age.where(t != 0, t).log), None if rows.tick is None else log_tie_order(rows)
        return AgedRows(age, rows.kind == FAILURE, ends, rows.kind == START, weight, rows.tick, order)

    def block_loglik(self, block: AgedRows) -> Scalar:
        law = self.life()
        cum_hazard = law.cumulative_hazard_where(block.age, (block.ends != block.begins) & (block.age.t != 0))
        if block.tick is None or block.tie_order is None:
            log_hazards = jnp.where(block.failed, jnp.where(block.age.t == 0, jnp.nan, law.log_hazard(block.age)), 0.0)
        else:
            log_hazards = log_mean_rate(law, block.age.t, block.tick, block.failed) - block.tie_order
        return jnp.sum(block.weight * (log_hazards + jnp.where(block.ends, -cum_hazard, cum_hazard)))

    def tally(self, block: AgedRows) -> Tally:
        t = block.age.t
        sums = {"failures": block.failed.sum(dtype=float), "lives": block.ends.sum(dtype=float)}
        sums |= {"exposure": jnp.sum(t * block.ends - t * block.begins), "observations": jnp.sum(t > 0)}
        dead_by = t if block.tick is None else jnp.maximum(t, block.tick / 3)
        return Tally(sums, {"alive": t.max(), "minus_dead": jnp.max(jnp.where(block.failed, -dead_by, -jnp.inf))})

    def closed_form(self) -> ClosedForm:
        return PowerLawSums(self)

    unit_heterogeneity = Process.unit_heterogeneity  # its terms are those of this likelihood

    def estimability(self, tally: Tally, space: Space) -> Int[Array, ""]:
        return self.life().estimability(tally, space)

    def start(self, tally: Tally, space: Space) -> Values:
        shape, oldest = jnp.where(space["shape"].mask, 1.0, self.shape), tally.peaks["alive"]
        return {
            "shape": shape,
            "scale": oldest * (tally.sums["exposure"] / oldest / tally.sums["failures"]) ** (1 / shape),
        }

    @classmethod
    def proposals(cls, data: Data) -> Iterator[Proposal]:
        yield Proposal(
            cls().holding(shape=1.0), "a constant rate of failures", f"{cls.name} --fix shape=1", fewest=FOR_A_CONSTANT
        )
        yield Proposal(cls(), "a rate of failures that changes with age", cls.name, ("wear",))

    def meanings(self) -> dict[str, type]:
        return self.life().meanings()

    def design(self, units: int = 1, failures: int | None = None, until: Numbers | None = None) -> EventPlan:  # type: ignore[override]
        """The arguments of `simulate`.

        Args:
            units: How many histories.
            failures: The failure at which each ends.
            until: In place of that, the age to which each is watched.

        Returns:
            The plan.
        """
        return EventPlan.until(units, failures, until)


class PowerLawSums(OnPowerSums[PowerLaw]):
    def applies(self, data: Data) -> bool:
        return data.resolution is None and super().applies(data)

    def sums(self, data: Events, bounds: Bounds) -> PowerSums:
        return unit_sums(data).by_group(bounds)
