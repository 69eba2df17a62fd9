"""Orders that come so soon after a failure that they may be for the same one."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from .kinds import END, FAILURE, REPLACE
from .table import Index, with_labels

if TYPE_CHECKING:
    from .events import Events

Mask = Bool[np.ndarray, "rows"]


def follow_ups(renewed: Mask, moment: Float[np.ndarray, "rows"], failed: Mask, within: float) -> tuple[Index, Index]:
    """The failures that come so soon after their unit's last, with no renewal between; and the first of each run.

    A unit's first row counts as `renewed`.
    """
    rows, part = np.flatnonzero(failed), np.cumsum(renewed)
    soon = np.append(False, (np.diff(part[rows]) == 0) & (np.diff(moment[rows]) <= within * (1 + 1e-9)))
    soon = soon[: len(rows)]
    return rows[soon], rows[~soon][np.cumsum(~soon)[soon] - 1]


def merged(log: "Events", within: float) -> "Events":
    """As the readers' `merge_within` would have given it."""
    from .calendar import with_rows

    unit, ages = log.unit_of_rows(), log.ages()
    opens = np.diff(unit, prepend=-1) != 0
    later, first = follow_ups(opens | (log.kind == REPLACE), ages, log.kind == FAILURE, within)
    if (costs := log.labels.costs) is not None:
        costs = costs + np.bincount(first, costs[later], log.rows)
        costs[later] = 0.0
        log = with_labels(log, costs=costs)
    kind, gone = log.kind.copy(), later[~np.roll(opens, -1)[later]]  # a unit's last row still ends its record
    kind[later], kept = END, np.delete(np.arange(log.rows), gone)
    gap = np.where(opens[kept], ages[kept], np.diff(ages[kept], prepend=0.0))
    return with_rows(log, kept, -np.bincount(unit[gone], minlength=log.size), gap, kind[kept])
