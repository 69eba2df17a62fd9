"""The planned work that a table shows, and the longest interval of which it can speak."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Data, Events
from ..data.exposure import RESETS, last_reset
from ..data.groups import Groups
from ..data.kinds import FAILURE, PM, REPLACE
from ..data.table import Index

PerGroup = Float[np.ndarray, "groups"]
ENOUGH = 5  # spans that must reach a length, for it to count as seen; or a quarter of all, if that is fewer


class Practice(NamedTuple):
    interval: PerGroup  # the mean one between planned acts; infinite if there are none
    longest: PerGroup


def _longest(spans: np.ndarray, counts: np.ndarray, group: Index, size: int) -> PerGroup:
    order, totals = np.lexsort((-spans, group)), np.bincount(group, counts, size)
    reached = np.cumsum(totals) - totals + np.minimum(ENOUGH, totals / 4)
    return np.where(totals > 0, np.append(spans[order], 0)[np.searchsorted(np.cumsum(counts[order]), reached)], np.nan)


def practice_in(data: Data, groups: Groups, policy: str) -> Practice:
    """Parts are taken to run until they fail. In a log, a replacement that comes without a failure is an overhaul."""
    if not isinstance(data, Events):
        ended = data.counts * ~data.labels.continued
        return Practice(np.full(groups.size, np.inf), _longest(data.unit_ends(), ended, groups.of_units(), groups.size))
    resets, unit = RESETS["pm" if policy == "pm" else "age"], data.unit_of_rows()
    spans, group = data.ages() - last_reset(data, resets), groups.of_units()[unit]
    forced = (data.gap == 0) & (np.roll(data.kind, 1) == FAILURE) & (policy != "pm")
    planned = (data.kind == (PM if policy == "pm" else REPLACE)) & ~forced & (spans > 0)
    count, total = (np.bincount(group[planned], each, groups.size) for each in (None, spans[planned]))
    closing = (np.isin(data.kind, resets) | (np.diff(unit, append=-1) != 0)) & (spans > 0)
    # A few replacements among many lives are not a practice.
    usual = count >= np.maximum(1, np.bincount(group[closing], minlength=groups.size) / 4 * (policy != "pm"))
    interval = np.divide(total, count, np.full(groups.size, np.inf), where=usual)
    longest = _longest(spans[closing], np.ones(closing.sum()), group[closing], groups.size)
    return Practice(interval, np.fmax(longest, np.where(usual, interval, np.nan)))
