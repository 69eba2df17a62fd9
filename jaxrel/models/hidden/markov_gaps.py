"""An event log as the Markov switching model sees it: a sequence of gaps, each ended by a failure or cut short."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from ...data.events import EventRows
from ...data.kinds import CHANGE, FAILURE, PAD, PM, REPLACE, START
from ...data.table import Layout
from ...kernels import loops
from ...kernels.runs import running_sum
from ..base.sample import Age
from ..repairable.histories import closes_unit, opens_unit

# Bits of one integer. It is as wide as a float, because a loop over mixed widths vectorises badly.
USED, FAILED, AGED, BRIEF, FRESH, LINKS, RESTARTS = (1 << n for n in range(7))


def _goes_on(rows: EventRows) -> Bool[Array, "rows"]:
    return (rows.kind == PM) | (rows.kind == CHANGE)


def opens_gap(rows: EventRows) -> Bool[Array, "rows"]:
    return opens_unit(rows) | jnp.append(False, ~_goes_on(rows)[:-1])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gaps:
    t: Float[Array, "rows"]
    log: Float[Array, "rows"] | None  # None where the law has no use for it
    flags: Int[Array, "rows"]
    cause: Int[Array, "rows"] | None
    weight: Float[Array, "rows"] | None
    own_tick: Float[Array, "rows"] | None  # where covariates stretch time, so that the layout has no one resolution
    layout: Layout = dataclasses.field(metadata={"static": True})

    def has(self, flag: int) -> Bool[Array, "rows"]:
        return (self.flags & flag) != 0

    def weighted(self, terms: Float[Array, "rows"]) -> Float[Array, "rows"]:
        return terms if self.weight is None else jnp.where(self.weight != 0, terms, 0.0) * self.weight

    @property
    def used(self) -> Int[Array, ""]:
        """The rows up to the last gap."""
        return jnp.max(jnp.where(self.has(USED), jnp.arange(len(self.t)) + 1, 0))

    @property
    def tick(self) -> Float[Array, "rows"] | float | None:
        return self.layout.resolution if self.own_tick is None else self.own_tick

    @property
    def age(self) -> Age:
        return Age(self.t, jnp.zeros_like(self.t) if self.log is None else self.log)

    @property
    def restarts(self) -> bool:
        """Whether the chain can start afresh inside the block."""
        return self.layout.joined or REPLACE in self.layout.kinds

    @classmethod
    def of(cls, rows: EventRows, layout: Layout, logs: bool, compact: bool = True) -> "Gaps":
        """PM and start rows end no gap. `compact` moves them to the back, which the scaled recursion needs."""
        kind, t = rows.kind, rows.gap
        failed, used = kind == FAILURE, kind != PAD
        fresh = opens_unit(rows) | jnp.append(False, kind[:-1] == REPLACE)
        holes = bool(layout.kinds & {PM, START, CHANGE})
        if holes:
            used = used & (kind != START) & (~_goes_on(rows) | closes_unit(rows))
            t = running_sum(t, opens_gap(rows))
            _, fresh = loops.scan(
                lambda due, row: ((due | row[0]) & ~row[1], due | row[0]), jnp.array(False), (fresh, used)
            )
        own_tick = rows.tick if layout.resolution is None else None
        tick = (layout.resolution or 0.0) if own_tick is None else own_tick
        brief = failed & (t < tick / 2)
        # Two failures in one tick of the clock are a third of it apart, on average.
        t = jnp.where(brief, tick / 3, jnp.where(used, t, 0.0))
        if layout.resolution is not None or own_tick is not None:
            t = jnp.where(failed & ~brief, jnp.maximum(t, tick), t)
        cause = None if rows.cause is None else jnp.where(failed, rows.cause, -1)
        flags = USED * used + FAILED * failed + AGED * (t != 0) + BRIEF * brief + FRESH * (fresh & used)
        weight = rows.weight
        if holes and compact:
            order = jnp.argsort(~used, stable=True)
            t, flags, cause, weight, own_tick = jax.tree.map(lambda v: v[order], (t, flags, cause, weight, own_tick))
        following = jnp.append(flags[1:], 0) & (USED | FRESH)
        flags = flags + LINKS * (following == USED) + RESTARTS * (following == (USED | FRESH))
        return cls(t, Age.where(t != 0, t).log if logs else None, flags.astype(int), cause, weight, own_tick, layout)
