"""Planned work, as `best_interval` needs it."""

import equinox as eqx
from jax import Array
from jaxtyping import Bool, Float

from ...arrays import Scalar
from ...data.table import evolve
from ...errors import InputError
from .capability import forwarded
from .parameters import Parametric


class Policy(eqx.Module):
    """Planned work at a fixed interval, and what it costs in the long run."""

    model: Parametric

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        raise NotImplementedError

    def discounted(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar, discount: Scalar) -> Scalar:
        """The steady rate of spending that has the same present value, at this continuous rate of `discount`."""
        raise InputError(f"{self.model.name} has no discounted cost; jaxrel.plan takes a discount for any model")

    def rate_without(self) -> Scalar:
        """Failures per unit of time if the work is never done."""
        raise NotImplementedError

    def candidates(self, count: int) -> Float[Array, "count"]:
        """Rising intervals that span those at which the work could matter."""
        raise NotImplementedError

    def kinks(self) -> list[Scalar]:
        """Intervals at which the cost rate has a corner."""
        return []

    def rests_on_the_tail(self) -> Bool[Array, ""] | bool:
        """Whether that rate is the hazard's limit at infinite age, of which no data can speak."""
        return False

    def refinements(self) -> list["Policy"]:
        """The same on other grids, to try in turn where `cost_rate` is NaN."""
        return []

    @property
    def note(self) -> str:
        """What users should know of the planned work, if it is not the obvious one."""
        return ""

    def useless(self) -> Bool[Array, ""] | bool:
        return False

    @property
    def approximate(self) -> bool:
        """Whether `cost_rate` is a costly approximation, and not a formula."""
        return False


class DerivedPolicy(Policy):
    """A wrapper's policy, which has the form of a plain model's."""

    form: Policy  # without its numbers

    @property
    def inner(self) -> Policy:
        """With them."""
        raise NotImplementedError

    cost_rate, rate_without, candidates = map(forwarded, ("cost_rate", "rate_without", "candidates"))
    discounted = forwarded("discounted")
    kinks, rests_on_the_tail, useless = map(forwarded, ("kinks", "rests_on_the_tail", "useless"))

    def refinements(self) -> list[Policy]:
        return [evolve(self, form=each) for each in self.form.refinements()]

    @property
    def note(self) -> str:
        return self.form.note

    @property
    def approximate(self) -> bool:
        return self.form.approximate
