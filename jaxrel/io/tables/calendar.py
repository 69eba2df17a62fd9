"""What a dated log says of today: when that is, how old each unit then is, and which have left."""

import numpy as np

from ...data import Events
from ...data.clock import DAY
from ...data.kinds import END
from ...data.service import ended_early
from ...data.table import evolve
from .history import History, PerUnit
from .window import Window


def with_calendar(log: Events, history: History, retired_on: PerUnit, window: Window, unit_length: float) -> Events:
    """`history` has the log's rows on the calendar, and `retired_on` the dates of a register."""
    firsts = np.flatnonzero(history.opens)
    lasts = np.append(firsts[1:], len(history.unit)) - 1
    retired_on = retired_on[history.unit[firsts]]
    if not np.isnan(window.end.age):  # each record ends on another day, so there is no one today
        return evolve(log, labels=evolve(log.labels, retired=retired_on <= history.moment[lasts]))
    today = float(np.fmax(window.end.moment, history.moment.max()))
    ago, retired = today - history.moment[lasts], retired_on <= today
    ended = ~retired & (history.kind[lasts] == END)
    retired[ended] = ended_early(ago[ended], today - history.moment[firsts].min(), DAY)
    reach = log.unit_ends() + ago / unit_length
    return evolve(log, labels=evolve(log.labels, today=today, reach=reach, retired=retired))
