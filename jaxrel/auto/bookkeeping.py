"""Signs that a table's times are those of the paperwork, such as faults that are logged at PMs, or follow-ups."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from scipy import special

from ..data import Events, Lifetimes
from ..data.exposure import RESETS, last_reset
from ..data.kinds import FAILURE, PM, REPLACE, START
from .screening import length_of

CHANCE = 1e-3  # below which either is reported
WINDOWS = (1, 2, 3, 5, 7)  # days within which an order may be a follow-up, or the write-up of what a PM found


class AtPMs(NamedTuple):
    rows: Bool[np.ndarray, "rows"]
    expected: float  # of those, at the rate of the days around
    lag: float = 0.0  # how long after a PM they reach, if that is more than its own day


class FollowUps(NamedTuple):
    days: int
    within: float  # the same in the unit of the ages
    orders: int
    expected: float  # at the rate of the days after that


def _excess_chance(count: float, others: float, odds: float) -> float:
    """Of so many or more of all, if each falls among them at these odds."""
    return float(special.bdtrc(count - 1, int(count + others), odds / (1 + odds))) if count else 1.0


def _lag(since: np.ndarray, near: float, day: float, usual: float) -> tuple[float, float]:
    """How long after a PM failures still crowd, from the times `since` one; and how many would be usual until then."""
    edges = [near, *(each * day for each in WINDOWS if near < each * day <= usual / 8)]
    band, lag = usual / 4, 0.0
    others = float(np.sum((since > edges[-1]) & (since <= edges[-1] + band)))
    for low, high in itertools.pairwise(edges):
        last, all_of_them = (float(np.sum((since > each) & (since <= high))) for each in (low, near))
        crowded = _excess_chance(all_of_them, others, 1.5 * (high - near) / band) < CHANCE
        lag = high if crowded and _excess_chance(last, others, (high - low) / band) < 0.02 else lag
    return lag, others * max(lag - near, 0.0) / band


def failures_at_pms(log: Events) -> AtPMs | None:
    """If far more are logged on the day of a PM, or in the next few, than even steep wear would bring."""
    ages, unit, failed, pms = log.ages(), log.unit_of_rows(), log.kind == FAILURE, log.kind == PM
    spans = (ages - last_reset(log, RESETS["pm"]))[pms]
    if not len(spans := spans[spans > 0]):
        return None
    usual, day = float(np.median(spans)), length_of(log, "days") if log.labels.today is not None else None
    near = min(day or usual / 200, usual / 40) if log.resolution is None else log.resolution / 2
    following = np.minimum.accumulate(np.where(pms, np.arange(log.rows), log.rows - 1)[::-1])[::-1]
    until = np.where(pms[following] & (unit[following] == unit), ages[following] - ages, np.inf)
    since = np.where((before := last_reset(log, (PM,))) > 0, ages - before, np.inf)
    rows, band = failed & ((until <= near) | (since <= near)), max(usual / 5, 2 * near)
    others, odds = np.sum(failed & ~rows & (until <= near + band)), 2 * near / band
    lag, usual_then = _lag(since[failed], near, (day or usual / 200) * (1 + 1e-9), usual)
    if lag or _excess_chance(rows.sum(), others, 1.5 * odds) < CHANCE:
        return AtPMs(rows | (failed & (since <= lag)), others * odds + usual_then, lag)
    return None


def follow_up_orders(log: Events, ignored: AtPMs | None) -> FollowUps | None:
    """If failures come several times as often in the few days after one as in the days after those."""
    rows = np.flatnonzero((log.kind == FAILURE) & (True if ignored is None else ~ignored.rows))
    if (day := length_of(log, "days")) is None or len(rows) < 2:
        return None
    ages, life = log.ages(), np.cumsum((np.diff(log.unit_of_rows(), prepend=-1) != 0) | (log.kind == REPLACE))
    again = np.append(np.diff(life[rows]) == 0, False)
    end = np.searchsorted(life, life[rows], side="right") - 1
    end += (end + 1 < log.rows) & (np.append(log.kind, 0)[end + 1] == REPLACE)
    wait = np.maximum(np.where(again, np.roll(ages[rows], -1), ages[end]) - ages[rows], 0)
    mean_gap, half_tick = np.sum(log.gap * (log.kind != START)) / len(rows), (log.resolution or 0.0) / 2
    best, found = 0.0, None
    for days in (each for each in WINDOWS if half_tick <= each * day <= mean_gap / 4):
        within, reach = days * day * (1 + 1e-9), min(5 * WINDOWS[-1] * day, mean_gap)
        soon, later = np.sum(again & (wait <= within)), np.sum(again & (wait > within) & (wait <= reach))
        early = np.minimum(wait + half_tick, within + half_tick).sum()
        odds = early / max((np.minimum(wait, reach) - within).clip(min=0).sum(), 1e-300)
        if _excess_chance(soon, later, 1.5 * odds) < CHANCE and soon > 3 * later * odds:
            gain = special.xlogy(soon, soon * (1 + 1 / odds)) + special.xlogy(later, later * (1 + odds))
            if (gain := gain - special.xlogy(soon + later, soon + later)) > best:
                best, found = gain, FollowUps(days, days * day, int(soon), later * odds)
    return found


def upper_limit(parts: Lifetimes) -> str | None:
    """Where all have failed, a column of ages that many come near and none passes: the table may be cut off there."""
    for name, (codes, values, _) in parts.labels.columns.items() if parts.failed.all() and parts.limit is None else ():
        if values.dtype.kind in "fi" and len(values) > 3 and codes.min() >= 0 and values.min() > 0:
            shares = parts.unit_ends() / values[codes]
            if shares.max() <= 1 and np.quantile(shares, 0.95) > 0.9 > np.median(shares):
                return name
    return None


def are_years(parts: Lifetimes) -> bool:
    ages = parts.unit_ends()
    return bool(parts.failed.all() and parts.labels.age_unit is None and ages.min() > 1800 and ages.max() < 2100)
