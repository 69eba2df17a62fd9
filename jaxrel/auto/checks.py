"""What looks wrong in the data themselves, beyond what the reader has said."""

from collections.abc import Iterator

import numpy as np

from ..data import Data, Events, failures_in
from ..data.kinds import FAILURE, START
from ..data.table import SAME_DAY
from ..wording import shown, unit_of

NEIGHBOURS, SILENCE = 10, 9.0  # a gap must be this much longer than chance allows, in the failures that it lacks


def _silence(log: Events) -> Iterator[str]:
    """A caution if the whole fleet has a stretch without failures that is too long for chance.

    Records are lined up at their ends, as those of one export are.
    """
    ends, failed = log.unit_ends(), log.kind == FAILURE
    ago = np.unique((ends[log.unit_of_rows()] - log.ages())[failed])
    if len(ago) <= 2 * NEIGHBOURS + 2:
        return
    spans = np.sort(ends - log.unit_sums(np.where(log.kind == START, log.gap, 0.0)))
    shorter = np.searchsorted(spans, ago)
    watched = np.diff(np.append(0, np.cumsum(spans))[shorter] + ago * (len(spans) - shorter))
    around = np.convolve(watched, np.ones(NEIGHBOURS), "valid") / NEIGHBOURS
    lacking = watched[NEIGHBOURS:-NEIGHBOURS] / np.maximum(around[: -NEIGHBOURS - 1], around[NEIGHBOURS + 1 :])
    if lacking.max() > 1.5 * np.log(len(ago)) + SILENCE:
        at = NEIGHBOURS + int(np.argmax(lacking))
        yield (
            f"No unit has a failure from {shown(ago[at + 1], 4)} to {shown(ago[at], 4)}{unit_of(log)} before the "
            f"end of its record, where about {lacking.max():.0f} would be usual. Is part of the record missing?"
        )


def data_checks(data: Data) -> Iterator[str]:
    yield from data.labels.cautions
    if not failures_in(data):
        yield "Nothing has failed. With a known shape, life still has a lower bound: jaxrel fit weibull --fix shape=."
    if not isinstance(data, Events):
        if data.failed.all() and not data.intervals.any() and not any("Every part" in c for c in data.labels.cautions):
            yield "Every part has failed. If those still running were left out, lives come out short."
        return
    repeats = (data.kind == FAILURE) & (np.roll(data.kind, 1) == FAILURE) & (data.gap == 0)
    if repeats.any() and data.resolution is None and not any(c.startswith(SAME_DAY) for c in data.labels.cautions):
        yield (
            f"{repeats.sum():,} of the failures come at the very moment of the one before (the first at "
            f"{data.place(int(np.argmax(repeats)))}). They may be duplicates. If not, give the clock's tick with "
            "--resolution, without which some models cannot be fitted."
        )
    yield from _silence(data)
