"""The calendars of one job that a unit may be given: a row for each, with a flag at the start of each period."""

import itertools

import numpy as np
from jaxtyping import Bool, Float

Calendars = Bool[np.ndarray, "calendars periods"]
EVERY_CHOICE, EVERY_SIMULATED = 6, 4  # the periods up to which every calendar is tried
MOST_CHOICES = 2_000_000


def _rows(periods: int, choices: set[tuple[int, ...]]) -> Calendars:
    return np.array([np.isin(np.arange(periods), each) for each in sorted(choices, key=lambda c: (len(c), c))])


def calendars(periods: int, simulated: bool, units: int = 1) -> Calendars:
    """With few periods, the job in any of them; or else once, twice, or at an even step. Fewer are tried if each is
    `simulated`, or for very many `units`."""
    if periods <= (EVERY_SIMULATED if simulated else EVERY_CHOICE):
        return _rows(periods, {c for n in range(1, periods + 1) for c in itertools.combinations(range(periods), n)})
    if not simulated and units * periods**2 <= MOST_CHOICES:
        even = {tuple(range(first, periods, step)) for step in range(1, periods + 1) for first in range(periods)}
        return _rows(periods, even | set(itertools.combinations(range(periods), 2)))
    steps = np.unique(np.round((1.45 if simulated else 1.25) ** np.arange(20)).astype(int))
    steps = np.append(steps[steps <= periods / (2 if simulated else 1.25)], periods)
    return _rows(periods, {tuple(range(first, periods, step)) for step in steps for first in range(step)})


def longest_spans(
    flags: Calendars, since: Float[np.ndarray, "units"], length: float
) -> Float[np.ndarray, "units calendars"]:
    """The most time that passes without the job, for units that have gone so long `since` their last."""
    edges = [np.append(np.flatnonzero(each), len(each)) * length for each in flags]
    first, later = np.array([(each[0], np.diff(each).max(initial=0)) for each in edges]).T
    return np.maximum(since[:, None] * (first > 0) + first, later)
