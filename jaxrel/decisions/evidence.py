"""What a log tells a power-law posterior: its failures' number and log ages, and the windows that were watched."""

import numpy as np

from ..data import Events
from ..data.groups import group_by
from ..data.kinds import FAILURE, START
from ..data.table import is_traced
from ..errors import InputError
from ..models.repairable.power_law import PowerLaw
from .belief import Belief


def evidence(data: Events, by: str | None) -> tuple[Belief, np.ndarray, np.ndarray | None]:
    """The data's share of each group's belief, each group's oldest age, and the groups' names."""
    PowerLaw().bind(data)
    if is_traced(data):
        raise InputError("update reads the log on the host; pass the log itself, and trace the prior and the costs")
    groups, names = group_by(data, by)
    kind, (lives, unit) = np.asarray(data.kind), data.cut_at_replacements()  # each life is one window
    age, failed = lives.ages(), kind == FAILURE
    stop, start = age[lives.offsets[1:] - 1], lives.unit_sums(np.where(kind == START, age, 0.0))
    owner = groups.of_units()[unit]
    order = np.argsort(owner, kind="stable")
    place = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    windows = np.ones((2, groups.size, place.max() + 1))
    windows[:, owner[order], place] = np.where(stop > start, [start, stop], 1.0)[:, order]
    oldest = np.zeros(groups.size)
    latest = np.append(unit[1:] != unit[:-1], True)
    np.maximum.at(oldest, owner[latest], stop[latest])
    count = groups.reduce(data.unit_sums(failed * 1.0))
    log_sum = groups.reduce(data.unit_sums(np.log(np.where(failed, age, 1.0))))
    with np.errstate(divide="ignore"):
        found = Belief._make((count, log_sum, *np.log(windows)))
    return (Belief(*(leaf[0] for leaf in found)), oldest[0], None) if by is None else (found, oldest, names)
