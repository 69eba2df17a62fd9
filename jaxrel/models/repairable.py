"""What models of repairable units share: a simulator that follows a plan, and answers for each unit."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..core.model import Model
from ..core.plans import EventPlan
from ..core.precision import precise_with
from ..core.sample import each_block
from ..data import Events
from ..data.events import EventRows
from ..data.kinds import FAILURE, PAD, REPLACE, START
from ..data.packing import traced_layout, traced_stack
from ..data.table import Layout, is_traced, refuse
from ..errors import InputError
from ..laws.distribution import unit_exponentials
from ..laws.law import Law
from ..solvers.driver import Scalar


class Repairable(Model):
    """A simulated unit's hidden state is (cause, age)."""

    reads: ClassVar[type] = Events

    def law_in(self, cause: Array) -> Law:
        raise NotImplementedError

    def fresh(self, luck: Scalar) -> tuple[Array, Scalar]:
        """The state of a new unit; `luck` is uniform."""
        return jnp.int32(0), jnp.zeros_like(luck)

    def after(self, cause: Array, age: Scalar, kind: Array, luck: Scalar) -> tuple[Array, Scalar]:
        """The state after an event at this age."""
        raise NotImplementedError

    def design_like(self, data: Events) -> EventPlan:
        return EventPlan.like(data)

    def draw(self, key: Array, plan: EventPlan, capacity: int) -> EventRows:
        # Steps lead the random arrays, so a larger capacity extends the same histories.
        waits, lucks = jax.random.split(key)
        spent = unit_exponentials(waits, (capacity, len(plan.gap)))
        luck = jax.random.uniform(lucks, (capacity + 1, len(plan.gap), 1 if plan.recorded is None else 2))
        return jax.vmap(self._draw_unit, (0, 1, 1))(plan._replace(covariates=None), spent, luck)

    def _draw_unit(self, plan: EventPlan, spent: Float[Array, "rows"], luck: Float[Array, "rows+1 _"]) -> EventRows:
        gaps, kinds = jnp.append(plan.gap, 0.0), jnp.append(plan.kind, jnp.int8(PAD))

        def step(carry: tuple, draws: tuple[Scalar, Array]) -> tuple[tuple, EventRows]:
            (cause, age), stop, elapsed = carry
            law, planned, left = self.law_in(cause), kinds[stop], jnp.maximum(gaps[stop] - elapsed, 0.0)
            wait = jnp.maximum(law.age_at(law.spent_by(age) + draws[0]) - age, 0.0)
            early = (planned != FAILURE) & (planned != START) & (wait < left)
            kind = jnp.where(early, FAILURE, planned).astype(jnp.int8)
            gap = jnp.where(kind == FAILURE, wait, left)
            shown = None
            if plan.recorded is not None:
                shown = jnp.where((kind == FAILURE) & (draws[1][1] < plan.recorded), cause, -1).astype(jnp.int8)
            stop = stop + (~early & (planned != PAD))
            carry = self.after(cause, age + gap, kind, draws[1][0]), stop, jnp.where(early, elapsed + gap, 0.0)
            return carry, EventRows(gap, kind, cause=shown)

        first = (self.fresh(luck[0, 0]), jnp.int32(0), jnp.zeros_like(gaps[0]))
        (_, stop, _), rows = lax.scan(step, first, (spent, luck[1:]))
        unfinished = (kinds[stop] != PAD) & (jnp.arange(len(spent)) == len(spent) - 1)
        return rows._replace(gap=jnp.where(unfinished, jnp.nan, rows.gap))

    def each_unit(self, function: Callable[..., Any], data: Events, **arguments: Any) -> Any:
        """`function(model, rows, layout, **arguments)` for each unit, stacked.

        The parameters may have a leading axis with one entry per unit, as the model of a fit by unit has.
        """
        values, shapes = self.values(), self.skeleton().space()
        batched = any(np.ndim(value) > len(shapes[name].shape) for name, value in values.items())
        if batched and any(len(value) != data.size for value in values.values()):
            raise InputError(f"the model's parameters must have one entry for each of the {data.size} units")
        model = self.bind(data)
        layout = traced_layout(data, model.known_extents(data), apart=True)
        return _each_unit(model, data, arguments, function, layout, batched)


@precise_with("function", "layout", "batched")
def _each_unit(model: Model, data: Events, extra: dict, function: Any, layout: Layout, batched: bool) -> Any:
    stack = traced_stack(data, layout)
    if batched:
        return each_block(lambda pair: function(*pair, layout, **extra), (model, stack))
    model = model.completed()
    return each_block(lambda rows: function(model, rows, layout, **extra), stack)


def opens_unit(rows: EventRows) -> Bool[Array, "rows"]:
    return jnp.arange(len(rows.gap)) == 0 if rows.first is None else rows.first


def closes_unit(rows: EventRows) -> Bool[Array, "rows"]:
    return (rows.kind != PAD) & jnp.append((rows.kind == PAD)[1:] | opens_unit(rows)[1:], True)


def running_sum(gap: Float[Array, "rows"], reset: Bool[Array, "rows"]) -> Float[Array, "rows"]:
    """Sums of `gap` that begin again at each row where `reset` holds."""
    return lax.scan(lambda t, row: (jnp.where(row[1], 0.0, t) + row[0],) * 2, jnp.zeros_like(gap[0]), (gap, reset))[1]


def log_tie_order(rows: EventRows) -> Float[Array, "rows"]:
    """log j for the j-th failure in one tick of the clock: n failures in a tick could have come in n! orders."""
    failed = rows.kind == FAILURE
    return jnp.log(
        jnp.maximum(running_sum(failed.astype(rows.gap.dtype), opens_unit(rows) | (rows.gap > 0) | ~failed), 1)
    )


def refuse_unknown_age(data: Events, needs: str) -> None:
    if data.labels.undated is not None:
        raise InputError(
            f"unit {data.labels.undated} has dates but no install row, so its age is unknown, and {needs} needs it. "
            "Add an install row with the date on which it was new, or give a register= (--register)."
        )


def refuse_late_start(data: Events, cause: str, excused: Any = False) -> None:
    if START in data.kinds and not is_traced(data.gap, data.kind):
        refuse((np.asarray(data.kind) == START) & (np.asarray(data.gap) > 0) & ~np.asarray(excused), data.place, cause)


def check_law(lifetime: Any) -> None:
    if not isinstance(lifetime, Law):
        raise InputError(f"lifetime must be a law such as jaxrel.Weibull(), not {lifetime!r}")
    lifetime.require_smooth()


def refuse_failure_at_zero(data: Events) -> None:
    if data.resolution is not None or is_traced(data.gap, data.kind, data.offsets):
        return
    kind, gap = np.asarray(data.kind), np.asarray(data.gap)
    if not np.any(instant := (kind == FAILURE) & (gap == 0)):
        return
    new = np.append(True, kind[:-1] == REPLACE)
    new[np.asarray(data.offsets)[:-1][np.diff(data.offsets) > 0]] = True
    born, aged = (np.maximum.accumulate(np.where(each, np.arange(len(gap)), -1)) for each in (new, gap > 0))
    cause = "a failure at age zero, where the hazard is zero or infinite; if the clock is coarse, give resolution="
    refuse(instant & (aged < born), data.place, cause)


def between_failures(
    spent: Float[Array, "rows"], failed: Bool[Array, "rows"], ends: Bool[Array, "rows"]
) -> tuple[Array, Array, Array]:
    """Residuals from the cumulative hazard spent in each row, added up from one failure to the next."""
    stops = failed | ends
    return running_sum(spent, jnp.append(True, stops[:-1])), failed, stops.astype(float)
