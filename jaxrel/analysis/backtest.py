"""A forecast made from an earlier part of the data, beside what then happened."""

import dataclasses
from typing import NamedTuple

import numpy as np
import polars as pl
from jaxtyping import Float

from ..core.findings import unit_of
from ..core.plans import LifePlan
from ..data import Data, Events, Lifetimes
from ..data.groups import Groups
from ..data.kinds import END, FAILURE, PM, REPLACE, START
from ..data.table import evolve, ranges
from ..errors import InputError
from ..fitting.fleet import fit_groups
from ..forecasting.group import GroupForecast
from ..forecasting.scenario import Scenario
from ..inference.fitted import Fitted
from .answers import Answers
from .forecast import Forecast

IMPUTED = (
    "The table has no dates, so the age that each failed part would have reached by now was inferred from the "
    "survivors' ages."
)


class Cut(NamedTuple):
    """The data as they stood, and what came after. Times run from the cut."""

    data: Data
    watched: Float[np.ndarray, "units"]  # for how long each could still be seen to fail
    stops: Float[np.ndarray, "units stops"]
    acts: np.ndarray
    times: Float[np.ndarray, "failures"]
    counts: Float[np.ndarray, "failures"]
    notes: tuple[str, ...] = ()


def _cut_log(log: Events, horizon: float) -> Cut:
    """Each record loses its last `horizon`. A unit that was not yet watched then is left out."""
    begins = log.unit_sums(np.where(log.kind == START, log.gap, 0.0))
    if not len(kept := np.flatnonzero(log.unit_ends() - horizon > begins)):
        raise InputError(f"no unit was watched for longer than the horizon, {horizon:g}")
    notes = (f"{log.size - len(kept):,} units with shorter records are left out.",) * (len(kept) < log.size)
    log = log.take(kept)
    unit = log.unit_of_rows()
    since = log.ages() - (log.unit_ends() - horizon)[unit]
    sizes = log.unit_sums(since <= 0) + 1  # the first later row becomes the end
    rows, offsets = ranges(log.offsets[:-1], sizes), np.append(0, np.cumsum(sizes))
    gap, kind, cause = log.gap[rows], log.kind[rows], None if log.cause is None else log.cause[rows]
    ends = offsets[1:] - 1
    gap[ends], kind[ends] = np.maximum(gap[ends] - since[rows][ends], 0.0), END
    cause = None if cause is None else np.where(kind == END, np.int8(-1), cause)
    labels = log.labels.take(np.arange(log.size), rows)
    before = Events(gap, kind, offsets, cause, resolution=log.resolution, labels=labels)
    planned = np.flatnonzero((since > 0) & np.isin(log.kind, (PM, REPLACE)))
    place = np.arange(len(planned)) - np.searchsorted(unit[planned], unit[planned])
    stops = np.full((log.size, place.max(initial=-1) + 1), np.inf)
    acts, times = np.zeros(stops.shape, np.int8), since[(since > 0) & (log.kind == FAILURE)]
    stops[unit[planned], place], acts[unit[planned], place] = since[planned], log.kind[planned]
    before = evolve(before, covariates=log.covariates)
    return Cut(before, np.full(log.size, horizon), stops, acts, times, np.ones(len(times)), notes)


def present_ages(parts: Lifetimes) -> np.ndarray | None:
    """The age that each row's parts would have by the end of the record, if the table tells."""
    waiting = np.unique(parts.time[~parts.failed])
    if parts.labels.reach is None and len(waiting) <= 1 and np.all(waiting >= parts.unit_ends().max()):
        return np.full(parts.size, parts.unit_ends().max())
    return parts.labels.reach


def _cut_parts(parts: Lifetimes, horizon: float) -> Cut:
    notes: tuple[str, ...] = ()
    if (reach := present_ages(parts)) is None:
        reach, notes = np.minimum(LifePlan.like(parts).until, parts.unit_ends().max()), (IMPUTED,)
        parts = evolve(parts.take(np.repeat(np.arange(parts.size), parts.counts.astype(int))), count=None)
    kept = np.flatnonzero(reach - horizon > (0 if parts.entry is None else parts.entry))
    if not len(kept):
        raise InputError(f"no part was watched for longer than the horizon, {horizon:g}")
    if younger := parts.counts.sum() - parts.counts[kept].sum():
        notes += (f"{younger:,.0f} parts that were not yet watched at the cut are left out.",)
    parts, reach = parts.take(kept), reach[kept]
    ends, age = parts.unit_ends(), reach - horizon
    if parts.intervals.any():  # a part is known to work only up to its last inspection
        looks = np.unique([0.0, *parts.time[parts.intervals], *ends[parts.intervals]])
        age = np.maximum(
            looks[np.searchsorted(looks, age * (1 + 1e-12), side="right") - 1],
            0 if parts.entry is None else parts.entry,
        )
    later = ends > age
    time, failed = np.where(later, np.minimum(parts.time, age), parts.time), parts.failed & ~later
    before = evolve(
        parts,
        time=time,
        failed=failed,
        upper=None if parts.upper is None else np.where(later, time, parts.upper),
        cause=None if parts.cause is None else np.where(failed, parts.cause, np.int8(-1)),
        labels=evolve(parts.labels, reach=reach - horizon),
    )
    seen, none = parts.failed & later, np.zeros((parts.size, 0))
    times = np.clip(ends - reach + horizon, 1e-9 * horizon, horizon)[seen]
    watched = np.where(later, np.where(parts.failed, reach, ends) - time, 0.0)
    return Cut(before, watched, none, none.astype(np.int8), times, parts.counts[seen], notes)


@dataclasses.dataclass(frozen=True)
class Backtest:
    """A forecast from an earlier time, with the PMs that were in fact done.

    Attributes:
        forecast: It has the `fit` to the earlier data.
        actual: The failures that then came.
        times: When each row of them did, from the cut.
        counts: The failures in each such row.
    """

    forecast: Forecast
    actual: float
    times: Float[np.ndarray, "failures"]
    counts: Float[np.ndarray, "failures"]

    @property
    def held(self) -> bool:
        """Whether the range held what happened."""
        return bool(self.forecast.lower <= self.actual <= self.forecast.upper)

    def by_period(self, periods: int) -> pl.DataFrame:
        """The forecast's table, with what happened.

        Args:
            periods: How many equal parts the horizon has.

        Returns:
            A row for each, with the `actual` count and its running sum.
        """
        table = self.forecast.by_period(periods)
        period = np.searchsorted(table["end"].to_numpy() * (1 + 1e-9), self.times)
        actual = np.bincount(np.minimum(period, periods - 1), self.counts, periods)
        return table.with_columns(actual=actual, cumulative_actual=np.cumsum(actual))

    def summary(self) -> str:
        """Returns the outcome in a sentence."""
        ahead = self.forecast
        ago = f"{ahead.horizon:g}{unit_of(ahead.fit.data)} ago"
        if np.isnan(ahead.expected):
            return f"The data up to {ago} give no forecast. {' '.join(ahead._sentences())}"
        return (
            f"From the data up to {ago}, the forecast was {ahead.expected:,.1f} failures "
            f"({ahead.lower:,.0f} to {ahead.upper:,.0f}). There were {self.actual:,.0f}, "
            f"{'inside' if self.held else 'outside'} that {ahead.level:.0%} range."
        )


def backtest(fit: Answers, horizon: float, level: float, uncertainty: str, refits: int, seed: int) -> Backtest:
    if fit.by is not None:
        raise InputError("a back-test is of one fit; choose a group with fits[name]")
    scenario, old = Scenario(horizon), fit._fitted
    cut = _cut_log(fit.data, horizon) if isinstance(fit.data, Events) else _cut_parts(fit.data, horizon)
    model, data = old.model.meet(cut.data)
    groups = Groups.of_size(data.size)
    model, arrays = fit_groups(model, data, groups, old.settings, old.resources.lasting())
    earlier = type(fit)(Fitted(model, data, groups, old.names, arrays, old.settings, old.resources), None)
    ahead = Forecast._of(earlier, scenario, level, uncertainty, refits, seed)
    own = ahead._groups[0]
    service = own.service._replace(
        usage=np.maximum(cut.watched / horizon, 1), room=cut.watched, stops=cut.stops, acts=cut.acts
    )
    draws = own.draws._replace(notes=own.draws.notes + cut.notes)
    ahead._groups[0] = GroupForecast(own.fitted, draws, scenario, seed, service)
    return Backtest(ahead, float(cut.counts.sum()), cut.times, cut.counts)
