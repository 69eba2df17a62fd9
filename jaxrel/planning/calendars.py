"""The calendars of one job that a unit may be given: a row for each, with a flag at the start of each period."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

Calendars = Bool[np.ndarray, "calendars periods"]
EVERY_CHOICE, EVERY_SIMULATED, PAIRS = 6, 4, 16  # the periods up to which those are tried


def _rows(periods: int, choices: set[tuple[int, ...]]) -> Calendars:
    return np.array([np.isin(np.arange(periods), each) for each in sorted(choices, key=lambda c: (len(c), c))])


def calendars(periods: int, simulated: bool) -> Calendars:
    """The job once, or at an even step; and with few periods, in any of them. Fewer are tried if each is
    `simulated`."""
    if periods <= (EVERY_SIMULATED if simulated else EVERY_CHOICE):
        return _rows(periods, {c for n in range(1, periods + 1) for c in itertools.combinations(range(periods), n)})
    steps = np.unique(np.append(np.round(1.45 ** np.arange(12)).astype(int), periods))
    steps = (
        steps[(steps <= periods / 2) | (steps == periods)] if simulated or periods > PAIRS else range(1, periods + 1)
    )
    late = not simulated and periods <= PAIRS
    found = {tuple(range(first, periods, step)) for step in steps for first in range(periods if late else step)}
    return _rows(periods, found | set(itertools.combinations(range(periods), 2) if late else ()))


def longest_spans(
    flags: Calendars, since: Float[np.ndarray, "units"], length: float
) -> Float[np.ndarray, "units calendars"]:
    """The most time that passes without the job, for units that have gone so long `since` their last."""
    edges = [np.append(np.flatnonzero(each), len(each)) * length for each in flags]
    first, later = np.array([(each[0], np.diff(each).max(initial=0)) for each in edges]).T
    return np.maximum(since[:, None] * (first > 0) + first, later)
