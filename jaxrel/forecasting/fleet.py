"""The fleet as it stands today: who is in service, at what age, and what has lately happened to it."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from ..data import Data, Events, Lifetimes
from ..data.calendar import as_recorded
from ..data.cuts import Ages, Failures, entry_ages, present_ages, truncated, watched_until
from ..data.table import evolve, value_names
from .upkeep import Upkeep, upkeep_of_parts, upkeep_of_units


class Fleet:
    """`data` have met the model."""

    def __init__(self, data: Data) -> None:
        self.data, self.dated = data, data.labels.reach is not None
        self.noun = "unit" if isinstance(data, Events) else "part"
        self._in_service, self._recorded, self._watched = data.in_service, data.unit_ends(), watched_until(data)

    @cached_property
    def _silence(self) -> tuple[Ages, Bool[np.ndarray, "units"]]:
        if isinstance(self.data, Events):
            return self.data._silence()
        return self._recorded, np.zeros(self.data.size, bool)

    @property
    def silent(self) -> Bool[np.ndarray, "units"]:
        """Not known to have left, but quiet for implausibly long."""
        return self._silence[1]

    @cached_property
    def quiet_for(self) -> Ages:
        return self._watched - self._silence[0]

    @cached_property
    def departed(self) -> Bool[np.ndarray, "units"]:
        """Retired or taken out, or with a record that ended early."""
        data = self.data
        return ~self._in_service & ~(self.silent if isinstance(data, Events) else data.failed | data.labels.continued)

    def present(self, keep_silent: bool) -> Bool[np.ndarray, "units"]:
        return self._in_service | self.silent if keep_silent else self._in_service & ~self.silent

    @cached_property
    def ends(self) -> Ages:
        """The age up to which each is believed to have run."""
        return np.where(self.silent, self._silence[0], self._watched)

    @cached_property
    def revised(self) -> bool:
        """Whether that differs from the time that a fit takes as watched."""
        return not np.allclose(self.ends, self._recorded, rtol=1e-9, atol=0)

    def _until(self, data: Data, ages: Ages) -> Data:
        same = np.allclose(ages, self._recorded, rtol=1e-9, atol=0)
        return data if same else truncated(data, np.arange(data.size), ages, labelled=True)  # type: ignore[type-var]

    @cached_property
    def upkeep(self) -> Upkeep:
        if isinstance(self.data, Lifetimes):
            return upkeep_of_parts(self.data)
        return upkeep_of_units(self._until(as_recorded(self.data), self.ends))  # type: ignore[arg-type]

    @cached_property
    def names(self) -> np.ndarray:
        """Parts go by their column of units if there is one, and otherwise by their place in the file."""
        data = self.data
        if isinstance(data, Events):
            return data.units
        if (column := data.labels.columns.get("unit")) is not None and column.codes.min() >= 0:
            return value_names(column.values)[column.codes]
        lines = np.arange(data.size) if data.labels.lines is None else data.labels.lines
        return np.char.add("row ", lines.astype(str))

    @cached_property
    def holders(self) -> np.ndarray:
        """The rows that stand for new parts with no row of their own."""
        unlisted = self.data.labels.unlisted
        return np.zeros(0, int) if unlisted is None else np.flatnonzero(unlisted[:, 0])

    @cached_property
    def today(self) -> Data:
        """Every record carried on to today, and then a row for any new parts."""
        data, reach, unlisted = self.data, self.data.labels.reach, self.data.labels.unlisted
        if isinstance(data, Events):
            return self._until(data, self._watched)
        time = data.time if reach is None else np.where(self._in_service, np.maximum(reach, data.time), data.time)
        count, failed = data.count, data.failed
        if unlisted is not None and len(new := self.holders):
            time, failed = np.append(time, unlisted[new, 1]), np.append(failed, np.zeros(len(new), bool))
            count = np.append(data.counts, unlisted[new, 0])
            data = data.take(np.append(np.arange(data.size), new), labelled=False)
            if data.part is not None:  # they have no past in common with their holders
                data.part[-len(new) :] = data.part.max() + 1 + np.arange(len(new))
        return evolve(
            data,
            time=time,
            failed=failed,
            count=count,
            upper=None if data.upper is None else np.where(failed, data.upper, time),
            entry=None if data.entry is None else np.minimum(data.entry, time),
            cause=None if data.cause is None else np.where(failed, data.cause, np.int8(-1)),
        )

    @cached_property
    def failures(self) -> Failures:
        """Up to today."""
        return Failures.of(self.data).between(np.full(self.data.size, -np.inf), self._watched)

    def watched(self, first: Ages, last: Ages) -> Float[np.ndarray, "units"]:
        """The running time of each row's units between these ages."""
        return self.data.counts * np.maximum(np.minimum(last, self.ends) - np.maximum(first, entry_ages(self.data)), 0)

    def just_past(self, length: Ages | float) -> tuple[Ages, Ages] | None:
        """The ages between which the period of this `length` before today lies, if the data tell."""
        now = present_ages(self.data)
        return None if now is None else (now - length, now)
