"""A block of lives as the laws see it: prepared from rows, tallied, and watched under a plan."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ..arrays import EitherArray
from ..data.lifetimes import LifeRows
from ..data.table import library_of
from ..models.base.plans import LifePlan
from ..models.base.sample import Age, Tally, time_sums

Flags = Bool[Array, "rows"]


class Lives(NamedTuple):
    """A prepared block. An age of zero, or of padding, is stored as t = 0 with log 0."""

    weight: Float[Array, "rows"]
    failed: Flags
    time: Age
    upper: Age | None  # positive only where the failure lies in an interval
    entry: Age | None
    cause: Int[Array, "rows"] | None
    limit: Age | None = None  # positive only where there is one

    @classmethod
    def of(cls, rows: LifeRows) -> "Lives":
        used = rows.weight != 0

        def age(t: Array, used: Flags) -> Age:
            return Age(jnp.where(used, t, 0.0), Age.where(used & (t != 0), t).log)

        upper = None if rows.upper is None else age(rows.upper, used & rows.failed & ~rows.exact)
        entry = None if rows.entry is None else age(rows.entry, used)
        limit = None if rows.limit is None else age(rows.limit, used & (rows.limit < jnp.inf))
        return cls(rows.weight, rows.failed & used, age(rows.time, used), upper, entry, rows.cause, limit)

    @property
    def exact(self) -> Flags:
        return self.failed if self.upper is None else self.failed & (self.upper.t == 0)

    @property
    def typical(self) -> Age:
        """One age for each row: an interval's middle."""
        if self.upper is None:
            return self.time
        middle = jnp.where(self.upper.t > 0, (self.time.t + self.upper.t) / 2, self.time.t)
        return Age(middle, Age.where(middle > 0, middle).log)


def tally_lives(lives: Lives, weight: Float[Array, "rows"]) -> Tally:
    used, typical = weight > 0, lives.typical
    exposure = typical.t if lives.entry is None else typical.t - lives.entry.t
    sums = time_sums(typical, jnp.where(lives.failed, weight, 0.0), weight * exposure)
    dead_by = lives.time.t if lives.upper is None else jnp.maximum(lives.time.t, lives.upper.t)
    peaks = {
        "alive": jnp.max(jnp.where(used, lives.time.t, 0.0)),
        "minus_dead": jnp.max(jnp.where(used & lives.failed, -dead_by, -jnp.inf)),
    }
    return Tally(sums | {"observations": weight.sum()}, peaks)


def watch(life: Float[EitherArray, "*copies parts"], plan: LifePlan) -> LifeRows:
    """What is seen of these lives under a plan."""
    xp = library_of(life)
    until = plan.until if plan.failures is None else xp.sort(life)[..., plan.failures - 1, None]
    failed = life <= until
    time, upper = xp.where(failed, life, until), None
    if plan.inspections is not None and plan.inspected is not None:
        grid = xp.concatenate([xp.zeros(1), plan.inspections, xp.full(1, np.inf)])
        after = xp.clip(xp.searchsorted(grid, time), 1, len(grid) - 1)
        found, hidden = xp.minimum(grid[after], plan.until), failed & plan.inspected
        lower = grid[after - 1] if plan.entry is None else xp.maximum(grid[after - 1], plan.entry)
        failed = failed & ~(hidden & (found == np.inf))
        time = xp.where(hidden, lower, time)
        upper = xp.where(hidden & failed, found, time)
    entry = None if plan.entry is None else xp.broadcast_to(plan.entry, time.shape)
    return LifeRows(time, failed, xp.broadcast_to(1.0, time.shape), upper, entry)  # type: ignore[arg-type]
