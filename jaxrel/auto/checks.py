"""What looks wrong in the data themselves, beyond what the reader has said."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..data import Data, Events, failures_in
from ..data.exposure import Exposure
from ..data.kinds import FAILURE, PM, START
from ..data.spells import origins
from ..data.table import SAME_DAY
from ..wording import roughly, shown, unit_of
from .screening import calendar_edges, clock, pooled_variance, screen

NEIGHBOURS, SILENCE = 10, 9.0  # a gap must be this much longer than chance allows, in the failures that it lacks
UNUSUAL = 1.3  # the least ratio of rates, either way, that is worth a caution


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


def unusual_spell(log: Events, points: Exposure) -> Iterator[str]:
    """A caution if the rate in some run of calendar periods is far from what the units and their ages explain."""
    seen, time = (np.append(0, np.bincount(points.period, each).cumsum()) for each in (points.failures, points.time))
    first, last = np.triu_indices(len(seen), 1)
    inside, share = seen[last] - seen[first], (time[last] - time[first]) / time[-1]
    if not (short := (share > 0) & (share <= 0.5)).any() or not seen[-1]:
        return
    best = np.argmax(np.where(short, (inside - seen[-1] * share) ** 2 / (share * (1 - share) + 1e-12), -1))
    during = (points.period >= first[best]) & (points.period < last[best])
    clocks = [clock(points, each) for each in ("age", "repair", *["pm"] * log.holds(PM))]
    found = screen(points, [1.0 * during[:, None], *clocks], pooled_variance(log))
    effect, error = found.coefficient[0], found.stderr[0]
    if abs(effect) > np.log(UNUSUAL) and 2 * special.ndtr(-abs(effect) / error) * short.sum() < 0.01:
        today = (origins(log) + log.labels.reach).max()
        begins, ends = today - np.r_[origins(log).min(), calendar_edges(log), today][[first[best], last[best]]]
        unit = unit_of(log)
        when = f"From {roughly(begins)} to {roughly(ends)}{unit} before the end" if ends else ""
        when = f"Until {roughly(ends)}{unit} before the end" if not first[best] else when
        yield (
            f"{when or f'In the last {roughly(begins)}{unit}'} of the record, failures were logged about "
            f"{shown(np.exp(effect), 2)} times as often as at other times, given the units' ages. What was different "
            "then? The fitted model takes all periods to be alike."
        )


def data_checks(data: Data) -> Iterator[str]:
    yield from data.labels.cautions
    if not failures_in(data):
        yield "Nothing has failed. With a known shape, life still has a lower bound: jaxrel fit weibull --fix shape=."
    if not isinstance(data, Events):
        complete = data.failed.all() and data.limit is None
        if complete and not data.intervals.any() and not any("Every part" in c for c in data.labels.cautions):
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
