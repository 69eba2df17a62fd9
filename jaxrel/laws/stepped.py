"""A life under covariates that follow a known path, as in a step-stress test or a mission profile."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..arrays import Amount
from ..data.table import evolve
from ..models.base.course import Course
from ..models.base.parameters import Value, parameter
from ..models.base.sample import Age
from ..solvers.space import Domain
from .distribution import Distribution, Result
from .law import Law


class Stepped(Distribution):
    """A `law` whose time is stretched, and whose hazard is multiplied, anew from each of the `starts`."""

    law: Distribution
    starts: Value = parameter(Domain.NON_NEGATIVE)
    log_stretch: Value = parameter(Domain.REAL)
    log_factor: Value = parameter(Domain.REAL)

    @classmethod
    def of(cls, law: Distribution, course: Course, **more: int) -> Self:
        log_factor = 0 * course.log_stretch if course.log_factor is None else course.log_factor
        own = {"starts": course.starts, "log_stretch": course.log_stretch, "log_factor": log_factor}
        return evolve(object.__new__(cls), law=law, **own, **more)

    @property
    def _course(self) -> Course:
        return Course(*map(jnp.asarray, (self.starts, self.log_stretch, self.log_factor)))

    def batch_shape(self) -> tuple[int, ...]:
        return ()

    def cumulative_hazard_at(self, age: Age) -> Result:
        return self._course.cumulative_hazard(self.law.cumulative_hazard_by, age.t)

    def log_hazard(self, age: Age) -> Result:
        course = self._course
        shift = (self.log_factor - course.log_stretch)[course.spell_of(age.t)]
        return self.law.log_hazard(Age.of(course.exposure(age.t))) + shift

    def log_anchor(self) -> Array | float:
        return self.law.log_anchor() + self.log_stretch[0]

    def kinks(self) -> list[Array]:
        return [*self._course.starts[1:], *(self._time_of(jnp.asarray(kink)) for kink in self.law.kinks())]

    def _time_of(self, exposure: Result) -> Result:
        course = self._course
        reached = course.exposure_at_starts()
        spell = jnp.searchsorted(reached[1:], exposure, method="compare_all")
        return course.starts[spell] + (exposure - reached[spell]) * jnp.exp(course.log_stretch[spell])

    def inverse_cumulative_hazard(self, cum_hazard: Result) -> Result:
        course = self._course
        plain = self.law.cumulative_hazard_by(course.exposure_at_starts())
        reached = course.hazard_at_starts(plain)
        spell = jnp.searchsorted(reached[1:], cum_hazard, method="compare_all")
        rest = (cum_hazard - reached[spell]) * jnp.exp(-jnp.asarray(self.log_factor)[spell])
        return self._time_of(self.law.inverse_cumulative_hazard(plain[spell] + rest))


class SteppedLaw(Stepped, Law):
    """The same, as a model."""

    name = "stepped"
    spells: int = eqx.field(static=True, default=1)

    @property
    def broadcasts(self) -> bool:
        return False

    def shape_of(self, name: str) -> tuple[int, ...]:
        return () if name == "law" else (self.spells,)

    def stretched(self, factor: Amount) -> Self:
        return evolve(self, law=self.law.stretched(factor), starts=self.starts * factor)  # type: ignore[attr-defined]
