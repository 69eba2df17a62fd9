"""Other ways to count a policy's cost: at its present value, or over a calendar that has downtime in it."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ..arrays import Amount, Scalar
from ..data.clock import TIME_UNITS
from ..data.table import evolve, is_traced, one_number
from ..errors import InputError
from ..models.base.policy import DerivedPolicy, Policy
from ..models.repairable.policies import FAR
from ..wording import shown


class _Recounted(DerivedPolicy):
    @property
    def inner(self) -> Policy:
        return evolve(self.form, model=self.model)


class Discounted(_Recounted):
    discount: Scalar

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        return self.inner.discounted(interval, planned_cost, failure_cost, self.discount)

    def rate_without(self) -> Scalar:
        rate = jnp.where(self.discount > 0, self.discount, 1.0)
        never = self.inner.discounted(FAR / rate, 0 * rate, 1 + 0 * rate, rate)
        return jnp.where(self.discount > 0, never, self.inner.rate_without())

    def rests_on_the_tail(self) -> Bool[Array, ""]:
        return self.inner.rests_on_the_tail() & (self.discount == 0)


class WithDowntime(_Recounted):
    """A unit does not age while it is down."""

    downtimes: tuple[Scalar, Scalar]

    def cost_rate(self, interval: Scalar, planned_cost: Scalar, failure_cost: Scalar) -> Scalar:
        down = self.inner.cost_rate(interval, *self.downtimes)
        return self.inner.cost_rate(interval, planned_cost, failure_cost) / (1 + down)

    def rate_without(self) -> Scalar:
        return 1 / (1 / self.inner.rate_without() + self.downtimes[1])


class Accounting(NamedTuple):
    """See `best_interval`."""

    discount: Amount = 0.0
    planned_downtime: Amount | None = None
    failure_downtime: Amount | None = None
    averaged: bool = False

    @property
    def downtimes(self) -> tuple | None:
        if self.planned_downtime is None and self.failure_downtime is None:
            return None
        if self.planned_downtime is None or self.failure_downtime is None:
            raise InputError("give both planned_downtime and failure_downtime (--planned-downtime, --failure-downtime)")
        return tuple(one_number(name, getattr(self, name)) for name in ("planned_downtime", "failure_downtime"))

    @property
    def discounts(self) -> bool:
        return is_traced(self.discount) or bool(one_number("discount", self.discount) > 0)

    def applied(self, policy: Policy, priced: bool) -> Policy:
        """Unless it is `priced`, the downtimes are the costs."""
        form = evolve(policy, model=policy.model.skeleton())
        if self.discounts and self.downtimes is not None:
            raise InputError("give a discount or downtimes, not both; to discount downtime, put its price in the costs")
        if self.discounts:
            return Discounted(policy.model, form, cast(Scalar, one_number("discount", self.discount)))
        return WithDowntime(policy.model, form, self.downtimes) if priced and self.downtimes is not None else policy

    def in_words(self, time_unit: str | None) -> str:
        if not self.discounts or is_traced(self.discount):
            return ""
        return on_discount(float(self.discount), time_unit)


PLAIN = Accounting()


def on_discount(discount: float, time_unit: str | None) -> str:
    said = f"Costs are discounted at {shown(discount, 3)} per {(time_unit or 'unit of time').removesuffix('s')}"
    if time_unit not in TIME_UNITS or time_unit == "years":
        return f"{said}."
    yearly = discount * TIME_UNITS["years"] / TIME_UNITS[time_unit]
    if yearly > 1:
        raise InputError(
            f"discount is per {time_unit[:-1]}, so {discount:g} is {yearly:,.0%} a year. For {discount:g} a year, give "
            f"{discount * discount / yearly:.4g}"
        )
    return f"{said}, which is {yearly:,.1%} a year."
