"""Cheap signs in a log of the form of hidden health that would suit it."""

import numpy as np

from ...data import Events
from ...data.kinds import END, FAILURE, REPLACE

FEWEST_GAPS, CLEAR = 30, 2.0  # a count, and a normal score


def bursts(data: Events) -> bool:
    """Whether the gaps between a unit's failures are more uneven than at a constant rate of its own.

    It is Moran's test ("The Random Division of an Interval"), summed over the units.
    """
    from scipy import special

    rows = np.flatnonzero(data.kind == FAILURE)
    unit, gap = data.unit_of_rows()[rows], np.diff(data.ages()[rows])
    kept = (np.diff(unit) == 0) & (gap > 0)
    unit, gap = np.unique(unit[1:][kept], return_inverse=True)[1], gap[kept]
    count = np.bincount(unit)
    if np.sum(count - 1) < FEWEST_GAPS:
        return False
    unevenness = -np.log(gap / np.bincount(unit, gap)[unit]).sum()
    mean = count @ (special.digamma(count) - special.digamma(1))
    variance = np.sum(count * special.polygamma(1, 1) - count**2 * special.polygamma(1, count))
    return bool(unevenness - mean > CLEAR * np.sqrt(variance))


def failures_are_final(data: Events) -> bool:
    """Whether there are several units with failures, and none ran on after one unless it was replaced."""
    unit, failed = data.unit_of_rows(), np.asarray(data.kind) == FAILURE
    after = np.flatnonzero(failed[:-1] & (unit[1:] == unit[:-1])) + 1
    stopped = (data.kind[after] == REPLACE) | ((data.kind[after] == END) & (data.gap[after] == 0))
    return bool(len(np.unique(unit[failed])) > 2 and np.all(stopped))
