"""What a dated log says of today: when that is, how old each unit then is, and which have left."""

import numpy as np

from ...data.clock import DAY
from ...data.kinds import END, FAILURE, PM, REPLACE
from ...data.plain_events import PlainEvents
from ...data.service import ended_early, last_busy_day
from ...data.table import with_cautions, with_labels
from ..cells.table import counted
from .fleet import Fleet, Watch
from .history import History


def _before_strays(history: History, today: float) -> tuple[float, tuple[str, ...]]:
    """The end of a log that no one has given an end, with a caution if that is before its last row."""
    moments = history.moment[np.isin(history.kind, (FAILURE, PM, REPLACE))]
    day = last_busy_day((moments // DAY).astype(int))
    if day is None or history.moment[history.opens].max() >= (end := moments[moments // DAY <= day].max()):
        return today, ()
    busy, last = (np.datetime64(int(each // DAY), "D") for each in (end, today))
    return float(end), (
        f"The log all but stops after {busy}: the {(today - end) / DAY:,.0f} days to {last} have only "
        f"{counted(int(np.sum(moments > end)), 'row')}. Forecasts take the record to end on {busy}. If the export is "
        f"complete, give end={last} (--end).",
    )


def with_calendar(log: PlainEvents, fleet: Fleet, watch: Watch) -> PlainEvents:
    """The log with `today`, `reach` and `retired` in its labels."""
    history, window = watch.history, fleet.window
    firsts = np.flatnonzero(history.opens)
    lasts = np.append(firsts[1:], len(history.unit)) - 1
    retired_on = watch.retired_on[history.unit[firsts]]
    if not np.isnan(window.end.age):  # each record ends on another day, so there is no one today
        return with_labels(log, retired=retired_on <= history.moment[lasts])
    today = float(np.fmax(window.end.moment, history.moment.max()))
    today, doubts = _before_strays(history, today) if watch.open_ended else (today, ())
    ago, retired = today - history.moment[lasts], retired_on <= today
    ended = ~retired & (history.kind[lasts] == END)
    retired[ended] = ended_early(ago[ended], today - history.moment[firsts].min(), DAY)
    reach = log.unit_ends() + ago / fleet.unit_length
    return with_cautions(with_labels(log, today=today, reach=reach, retired=retired), *doubts)
