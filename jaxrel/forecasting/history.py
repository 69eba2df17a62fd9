"""Where to cut a record for a back-test, and what followed each cut."""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float, Int

from ..data import Data, Events, Lifetimes
from ..data.cuts import Ages, Failures, as_it_stood, entry_ages, is_after, present_ages, tick_of, watched_until
from ..data.kinds import PM, REPLACE
from ..data.table import Index, evolve, with_labels
from ..errors import InputError
from ..models.base.plans import LifePlan
from .scenario import Service
from .upkeep import Upkeep, corrective

KNOWN_AT_FIRST = 0.2  # the share of the failures that the earliest cut has
STILL_WATCHED = 0.25  # the share of a log's units that reach the end of the last period, if it has no dates
IMPUTED = (
    "The table has no dates, so the age that each failed part would have reached by now was inferred from the "
    "survivors' ages."
)


class Work(NamedTuple):
    """The planned acts that were in fact done, in running time from a cut."""

    stops: Float[np.ndarray, "units stops"]
    acts: Int[np.ndarray, "units stops"]


class Cut(NamedTuple):
    moment: float  # from today; or an age
    by_age: bool
    units: Index  # those that had been watched by then
    ages: Ages
    times: Float[np.ndarray, "failures"]  # of those that followed, from the cut
    counts: Float[np.ndarray, "failures"]
    naive: float
    watched: Ages | None = None  # for how long each could still be seen to fail, where the forecast may know that
    work: Work | None = None
    notes: tuple[str, ...] = ()

    def applied_to(self, service: Service) -> Service:
        """The service, given what is known of the time after the cut: how long units were watched, and any work."""
        if self.watched is None:
            return service
        watched = np.pad(self.watched, (0, len(service.counts) - len(self.watched)))
        service = service._replace(usage=np.maximum(watched / service.horizon, 1), room=np.fmin(service.room, watched))
        if isinstance(service.data, Lifetimes):  # any taking out of parts is in how long they were watched
            return service._replace(upkeep=Upkeep())
        if self.work is None:
            return service
        upkeep = Upkeep(renewing=service.upkeep.renewing)
        return service._replace(stops=self.work.stops, acts=self.work.acts, upkeep=upkeep)


def work_after(log: Events, units: Index, ages: Ages) -> Work:
    """For each of the `units`, which must differ; -1 stands for one that the log lacks."""
    position = np.full(log.size, -1)
    position[units[units >= 0]] = np.flatnonzero(units >= 0)
    owner, age = position[log.unit_of_rows()], log.ages()
    planned = np.isin(log.kind, (PM, REPLACE)) & ~corrective(log)
    rows = np.flatnonzero((owner >= 0) & is_after(age, ages[owner]) & planned)
    rows = rows[np.argsort(owner[rows], kind="stable")]
    place = np.arange(len(rows)) - np.searchsorted(owner[rows], owner[rows])
    stops = np.full((len(units), place.max(initial=-1) + 1), np.inf)
    acts = np.zeros(stops.shape, np.int8)
    stops[owner[rows], place], acts[owner[rows], place] = age[rows] - ages[owner[rows]], log.kind[rows]
    return Work(stops, acts)


class History:
    """A record on one scale of time, with today at zero; or, `by_age`, on the scale of age."""

    def __init__(self, data: Data, by_age: bool = False) -> None:
        self.notes: tuple[str, ...] = ()
        if (origin := present_ages(data)) is None:
            assert isinstance(data, Lifetimes)
            if np.any(data.labels.continued):
                raise InputError("lives in spells can be cut at an earlier time only if they have dates")
            origin, self.notes = np.minimum(LifePlan.like(data).until, data.unit_ends().max()), (IMPUTED,)
            data = evolve(data.take(np.repeat(np.arange(data.size), data.counts.astype(int))), count=None)
        self.data, self.by_age, self.dated = data, by_age, data.labels.reach is not None
        self.origin, self.entry, self.ends = 0 * origin if by_age else origin, entry_ages(data), watched_until(data)
        if data.labels.claims is not None and cast(Lifetimes, data).terms is not None:
            self.entry = self.entry - data.labels.claims.tick / 2  # a unit that was made on the day of a cut is there
        self.failures, self.noun = Failures.of(data), "unit" if isinstance(data, Events) else "part"
        self.moments = self.failures.age - self.origin[self.failures.unit]
        self.tick = tick_of(self.moments) if self.dated and isinstance(data, Lifetimes) else 0.0

    def on_ticks(self, time: float, rounding: np.ufunc = np.rint) -> float:
        """The time rounded to whole ticks, at least one: a monthly chart can be cut only between its months."""
        return self.tick * max(float(rounding(round(time / self.tick, 6))), 1) if self.tick else time

    def as_it_stood(self, cuts: list[Cut]) -> Data:
        """The record as it was at each cut, one after another in one table."""
        units, ages = np.concatenate([cut.units for cut in cuts]), np.concatenate([cut.ages for cut in cuts])
        stacked = as_it_stood(self.data, units, ages)  # type: ignore[type-var]
        if (part := stacked.labels.part) is None:
            return stacked
        copy = np.repeat(np.arange(len(cuts)), [len(cut.units) for cut in cuts])  # each has parts of its own
        return with_labels(stacked, part=np.where(part < 0, part, part + copy * (part.max() + 1)))

    def _last_looks(self, ages: Ages) -> Ages:
        """A part is known to work only up to its last inspection."""
        data = self.data
        if self.dated or isinstance(data, Events) or not data.intervals.any():
            return ages
        looks = np.unique([0.0, *data.time[data.intervals], *self.ends[data.intervals]])
        latest = np.searchsorted(looks, np.maximum(ages, 0) * (1 + 1e-12), side="right") - 1
        return np.maximum(looks[latest], self.entry)

    def _watched(self, first: Ages, last: Ages) -> Ages:
        """Each unit's watched time between these ages. A part that failed in between counts until `last`."""
        ends = self.ends
        if isinstance(self.data, Lifetimes):
            ends = np.where(self.data.failed & is_after(ends, first), last, ends)
        return np.maximum(np.minimum(ends, last) - np.maximum(first, self.entry), 0)

    def _followed(self, present: np.ndarray, ages: Ages) -> np.ndarray:
        """Whose failures count: those `present` at the cut, and any parts that took their places."""
        labels = self.data.labels
        if labels.part is not None:
            present = np.isin(labels.part, labels.part[present])
        if not self.dated or labels.replaced is None:
            return present
        if (column := labels.columns.get("unit")) is None or np.bincount(column.codes + 1).max() == 1:
            return np.ones(len(present), bool)  # places have no names, and nearly every later part is a replacement
        places = column.codes
        return present | np.isin(places, places[present & is_after(self.ends, ages)])

    def cut(self, moment: float, horizon: float) -> Cut:
        at = self.origin + moment
        present, ages, last = is_after(at, self.entry), self._last_looks(at), at + horizon
        if not present.any():
            raise InputError(f"no {self.noun} was watched for longer than the horizon, {horizon:g}")
        after = self.failures.between(ages, np.where(self._followed(present, ages), last, -np.inf))
        naive, watched = self.failures.between(at - horizon, at).counts.sum(), self._watched(ages, last) * present
        if self.by_age:  # records end at all ages, so the rate is carried on, and not the count
            naive *= watched.sum() / max(self._watched(at - horizon, at).sum(), 1e-300)
        else:
            naive *= max(horizon / np.max(at - self.entry), 1)
        notes = self.notes
        if (
            younger := self.data.counts @ (~self._followed(present, ages) & ~self.data.labels.continued)
        ) and isinstance(self.data, Events):
            notes += (f"{younger:,.0f} units with shorter records are left out.",)
        elif younger:
            notes += (f"{younger:,.0f} parts that were not yet watched at the cut are left out.",)
        times, units = np.clip(after.age - at[after.unit], 1e-9 * horizon, horizon), np.flatnonzero(present)
        told = None if self.dated else watched[units]
        return Cut(moment, self.by_age, units, ages[units], times, after.counts, float(naive), told, None, notes)

    def last_period(self, horizon: float) -> Cut:
        """The cut one horizon ago, with the planned work that has been done since."""
        cut = self.cut(-self.on_ticks(horizon, np.ceil), horizon)
        if isinstance(self.data, Lifetimes):
            return cut
        watched = np.clip(self.ends[cut.units] - cut.ages, 0, horizon)
        return cut._replace(watched=watched, work=work_after(self.data, cut.units, cut.ages))

    def rolling(self, horizon: float, count: int, shorten: bool) -> tuple[float, list[Cut]]:
        """The horizon that is tried, and the cuts: a horizon apart, or closer if the record is too short for that."""
        if not len(self.moments):
            raise InputError("nothing has failed, so there is no forecast to try")
        end = float(np.quantile(self.ends, 1 - STILL_WATCHED, method="higher")) if self.by_age else 0.0
        order, start = np.argsort(self.moments), np.min(self.entry - self.origin)
        known = np.cumsum(self.failures.counts[order]) >= KNOWN_AT_FIRST * self.failures.counts.sum()
        first = float(self.moments[order][np.argmax(known)])
        if shorten and end > first:
            horizon = min(horizon, float(f"{(end - first) / 2:.2g}"))
        horizon = self.on_ticks(horizon)
        last = end - horizon
        first = first if first < last else (start + last) / 2
        step = self.on_ticks(min(horizon, max(last - first, 0) / max(count - 1, 1)), np.floor)
        moments = np.unique(last - step * np.arange(count))
        return horizon, [self.cut(float(each), horizon) for each in moments if each > start or each == last]
