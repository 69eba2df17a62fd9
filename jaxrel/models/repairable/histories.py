"""Sums along the rows of a log, and the checks that models of repairable units share."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ...data import Events
from ...data.events import EventRows
from ...data.groups import Groups
from ...data.kinds import FAILURE, PAD, PM, REPLACE, START
from ...data.table import UNDATED, is_traced, refuse
from ...errors import InputError
from ...kernels.runs import running_sum
from ..base.records import Compensator, Residuals


def opens_unit(rows: EventRows) -> Bool[Array, "rows"]:
    return jnp.arange(len(rows.gap)) == 0 if rows.first is None else rows.first


def closes_unit(rows: EventRows) -> Bool[Array, "rows"]:
    return (rows.kind != PAD) & jnp.append((rows.kind == PAD)[1:] | opens_unit(rows)[1:], True)


def event_before(rows: EventRows) -> Int[Array, "rows"]:
    """The kind of event at which each row begins. A unit's first begins as after a replacement."""
    return jnp.where(opens_unit(rows), REPLACE, jnp.append(REPLACE, rows.kind[:-1]))


def log_tie_order(rows: EventRows) -> Float[Array, "rows"]:
    """log j for the j-th failure in one tick of the clock: n failures in a tick could have come in n! orders."""
    failed = rows.kind == FAILURE
    return jnp.log(
        jnp.maximum(running_sum(failed.astype(rows.gap.dtype), opens_unit(rows) | (rows.gap > 0) | ~failed), 1)
    )


def rounding_shows(data: Events, groups: Groups) -> Bool[np.ndarray, "groups"]:
    """Two gaps share a reading, so their covariance is -tick² / 12. Is that over a standard error of its estimate?"""
    if data.resolution is None:
        return np.zeros(groups.size, bool)
    failed, ticks = data.kind == FAILURE, data.gap / data.resolution
    count, total, square = (groups.reduce(data.unit_sums(failed * ticks**power)) for power in range(3))
    return 12 * (square - total**2 / np.maximum(count, 1)) < count**1.5


def compensator(rows: EventRows, cum_hazard: Float[Array, "rows"]) -> Compensator:
    before = jnp.where(rows.kind == PAD, PAD, event_before(rows))
    return Compensator(cum_hazard, rows.kind == FAILURE, closes_unit(rows), before == PM, before == REPLACE)


def residuals(compensator: Compensator) -> Residuals:
    """From each failure to the next."""
    stops = compensator.failed | compensator.ends
    return running_sum(compensator.cum_hazard, jnp.append(True, stops[:-1])), compensator.failed, stops.astype(float)


def refuse_unknown_age(data: Events, needs: str) -> None:
    if data.labels.undated is not None:
        raise InputError(
            f"unit {data.labels.undated} has dates but no install row, so its age is unknown, and {needs} needs it. "
            f"Add an install row with the date on which it was new, or give a register= (--register). {UNDATED}"
        )


def refuse_late_start(data: Events, cause: str, unless_replaced: bool = False) -> None:
    if START in data.kinds and not is_traced(data.gap, data.kind):
        kind, gap = np.asarray(data.kind), np.asarray(data.gap)
        replaced = np.append((kind[1:] == REPLACE) & (gap[1:] == 0), False) & unless_replaced
        refuse((kind == START) & (gap > 0) & ~replaced, data.place, cause)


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
